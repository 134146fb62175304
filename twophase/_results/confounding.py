"""Sensitivity to a confounder that was not measured."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._core.variance import Estimate, observed_covariance
from twophase._helpers import as_list, listed
from twophase._inference.effects import Effect, critical_value
from twophase._input.sample import Sample
from twophase._report import check_plots as plots
from twophase._results.e_value import e_value, e_values
from twophase._results.sensitivity import Question, Sensitivity


def confounding(question: Question, strengths: Any = None, benchmarks: Any = None) -> Sensitivity:
    sample, voice = question.analysis.sample, question.analysis.target.voice
    if question.estimand.is_ratio or not question.analysis.target.has_bias_bound:
        if strengths is not None or benchmarks is not None:
            raise ValueError(
                "strengths= and benchmarks= bound the difference 'ate', without time=. A ratio or "
                "a time to event gets an E-value: leave them out."
            )
        return e_values(_risk_ratio(question), "risk ratio")
    effect, scale = question.effect(), _bias_scale(question, sample)
    if not (scale.means > 0).all():
        raise ValueError(
            "The propensities are too extreme for the bound to be estimated. See the overlap."
        )
    odds = abs(effect.estimate) / np.sqrt(scale.means.prod())
    robustness = (np.sqrt(odds**4 + 4 * odds**2) - odds**2) / 2
    rows = [["", *pair] for pair in _read_strengths(strengths, robustness)]
    lost_in_noise = []
    for name in as_list(benchmarks):
        short = _bias_scale(question, _without(sample, name)).means
        gains = [short[0] / scale.means[0] - 1, scale.means[1] / short[1] - 1]
        rows.append([voice.name(name), *np.clip(gains, 0, 0.999)])
        if min(gains) < 0:
            lost_in_noise.append(voice.name(name))
    table = pd.DataFrame(rows, columns=["benchmark", "outcome_strength", "treatment_strength"])
    table = _with_bounds(table, question, effect, scale)

    sentence = (
        f"A missing confounder would have to explain {robustness:.1%} of what is left of the "
        "variation in both the outcome and the treatment to bring the estimated effect to zero"
    )
    of_ratio = e_value(_risk_ratio(question).estimate) if sample.true.is_binary else np.nan
    if np.isfinite(of_ratio):
        sentence += f" (the risk ratio's E-value is {of_ratio:.2f})"
    if effect.ci_low < 0 < effect.ci_high:
        sentence += ", though its interval holds zero already"
    if lost_in_noise:
        sentence += (
            f". The strength of {listed(lost_in_noise)} came out below zero, and is shown as zero: "
            "these data cannot measure it, which does not show that it is small"
        )
    draw = partial(plots.bias_bounds, table, question.axis_label, question.level)
    return Sensitivity(table, f"{sentence}.", float(robustness), of_ratio, draw)


def _bias_scale(question: Question, sample: Sample) -> Estimate:
    target = question.analysis.target.bias_scale(sample, question.arm)
    return question.analysis.of_other(target, ["eem"], interval="observed").estimates["eem"]


def _read_strengths(strengths: Any, robustness: float) -> list[Any]:
    if strengths is None:
        strengths = np.arange(7) * float(f"{max(robustness, 1e-3) / 4:.1g}")
        strengths = strengths[strengths < 1]
    pairs: list[Any] = [(s, s) if np.isscalar(s) else s for s in as_list(strengths)]
    if not all(np.shape(pair) == (2,) and 0 <= min(pair) <= max(pair) < 1 for pair in pairs):
        raise ValueError(
            "strengths must list numbers in [0, 1), or (outcome, treatment) pairs of them."
        )
    return pairs


def _with_bounds(
    table: pd.DataFrame, question: Question, effect: Effect, scale: Estimate
) -> pd.DataFrame:
    """The limits allow for the error of the bound's size too."""
    design, estimate = question.analysis.design, question.analysis.estimates[question.method]
    size = np.sqrt(scale.means.prod())
    of_effect = estimate.influence(question.estimand.linearise(estimate.means)[1][None])
    of_size = scale.influence(size / 2 / scale.means[None])
    joint = [np.vstack(pair) for pair in zip(of_effect, of_size, strict=True)]
    (_, shared), (_, own) = observed_covariance(design, joint)
    c_y, c_d = table.iloc[:, 1:].to_numpy(float).T
    factor, sign = np.sqrt(c_y * c_d / (1 - c_d)), np.array([[-1], [1]])
    bounds = effect.estimate + sign * factor * size
    se = np.sqrt(np.maximum(effect.se**2 + 2 * sign * factor * shared + factor**2 * own, 0))
    limits = bounds + sign * critical_value(question.level, design.degrees_of_freedom()) * se
    return table.assign(low=bounds[0], high=bounds[1], ci_low=limits[0], ci_high=limits[1])


def _risk_ratio(question: Question) -> Effect:
    ratio = question.analysis.target.estimands("risk_ratio")[question.arm]
    return replace(question, estimand=ratio).effect()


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
