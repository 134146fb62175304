"""Sensitivity to a confounder that was not measured."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._corrections.analysis import Analysis, analyse
from twophase._corrections.estimates import Estimate, observed_covariance
from twophase._data.frames import as_list
from twophase._data.sample import Sample
from twophase._results import plots
from twophase._results.effects import critical_value, measure
from twophase._results.sensitivity import Question, Sensitivity
from twophase._targets.confounding import BiasScale


def confounding(question: Question, strengths: Any = None, benchmarks: Any = None) -> Sensitivity:
    analysis, sample = question.analysis, question.analysis.sample
    if sample.true.time is not None or question.estimand.name != "ate":
        raise ValueError(
            "'confounding' bounds the difference 'ate', and does not cover a time to event."
        )
    effect, scale = question.effect(), _bias_scale(analysis, sample, question.arm)
    if not (scale.means > 0).all():
        raise ValueError(
            "The propensities are too extreme for the bound to be estimated. See the overlap."
        )
    size = np.sqrt(scale.means.prod())
    odds = abs(effect.estimate) / size
    robustness = (np.sqrt(odds**4 + 4 * odds**2) - odds**2) / 2
    if strengths is None:
        strengths = np.arange(7) * float(f"{max(robustness, 1e-3) / 4:.1g}")
        strengths = strengths[strengths < 1]
    pairs: list[Any] = [(s, s) if np.isscalar(s) else s for s in as_list(strengths)]
    if not all(np.shape(pair) == (2,) and 0 <= min(pair) <= max(pair) < 1 for pair in pairs):
        raise ValueError(
            "strengths must list numbers in [0, 1), or (outcome, treatment) pairs of them."
        )
    rows = [["", *pair] for pair in pairs]
    for name in as_list(benchmarks):
        short = _bias_scale(analysis, _without(sample, name), question.arm).means
        gains = [short[0] / scale.means[0] - 1, scale.means[1] / short[1] - 1]
        rows.append([str(name), *np.clip(gains, 0, 0.999)])
    table = pd.DataFrame(rows, columns=["benchmark", "outcome_strength", "treatment_strength"])

    found = analysis.estimates[question.method]
    gradient = question.estimand.linearise(found.means)[1]
    splits = zip(
        found.influence(gradient[None]), scale.influence(size / 2 / scale.means[None]), strict=True
    )
    (_, shared), (_, own) = observed_covariance(
        analysis.design, [np.vstack(pair) for pair in splits]
    )
    c_y, c_d = table.iloc[:, 1:].to_numpy(float).T
    factor, quantile = (
        np.sqrt(c_y * c_d / (1 - c_d)),
        critical_value(question.level, analysis.design.degrees_of_freedom()),
    )
    for side, sign in (("low", -1), ("high", 1)):
        table[side] = effect.estimate + sign * factor * size
    for side, sign in (("low", -1), ("high", 1)):
        se = np.sqrt(np.maximum(effect.se**2 + 2 * sign * factor * shared + factor**2 * own, 0))
        table[f"ci_{side}"] = table[side] + sign * quantile * se

    sentence = (
        f"A missing confounder would have to explain {robustness:.1%} of what is left of the "
        "variation in both the outcome and the treatment to bring the estimated effect to zero"
    )
    e_value = np.nan
    if sample.true.is_binary:
        ratio = analysis.target.estimands("risk_ratio")[question.arm]
        value = measure(found, ratio, question.method, question.level).estimate
        e_value = (larger := max(value, 1 / value)) + np.sqrt(larger * (larger - 1))
        sentence += f" (the risk ratio's E-value is {e_value:.2f})" * bool(np.isfinite(e_value))
    if effect.ci_low < 0 < effect.ci_high:
        sentence += ", though its interval holds zero already"
    draw = partial(plots.bias_bounds, table, question.axis_label, question.level)
    return Sensitivity(table, f"{sentence}.", float(robustness), float(e_value), draw)


def _bias_scale(analysis: Analysis, sample: Sample, arm: int) -> Estimate:
    settings = replace(analysis.settings, interval="observed", eem_fit="validated")
    again = analyse(
        analysis.columns,
        BiasScale(sample, arm),
        analysis.design,
        settings,
        ["eem"],
        [],
        None,
        False,
    )
    return again.estimates["eem"]


def _without(sample: Sample, name: Any) -> Sample:
    """The sample without a covariate. It stays in Z, where the sampling may depend on it."""
    names = sample.covariate_names
    kept = [j for j, source in enumerate(sample.covariate_sources) if source != name]
    factors = [j for j, source in enumerate(sample.factor_sources) if source != name]
    if name not in [*sample.covariate_sources, *sample.factor_sources]:
        raise ValueError(
            f"benchmarks must name covariates that the fit used, from {sample.roles.covariates}; "
            f"not {name!r}."
        )
    covariates = sample.true.covariates[kept] if kept else np.zeros((1, len(sample)))
    return replace(
        sample,
        true=replace(sample.true, covariates=covariates, factors=sample.true.factors[factors]),
        factor_sources=[sample.factor_sources[j] for j in factors],
        covariate_names=[names[j] for j in kept],
        covariate_sources=[sample.covariate_sources[j] for j in kept],
        unseen_covariates=[k for k, j in enumerate(kept) if j in sample.unseen_covariates],
    )
