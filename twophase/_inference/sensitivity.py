"""How far an assumption would have to fail before the answer changed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from twophase._core.target import Estimand
from twophase._core.variance import Estimate, observed_covariance, with_diagonal
from twophase._helpers import as_list
from twophase._inference.analysis import Analysis
from twophase._inference.effects import Effect, Measured, combined, measured
from twophase._input.sample import Sample, is_binary
from twophase._targets.arms import Arms
from twophase._targets.coefficients import Coefficients
from twophase._targets.confounding import BiasScale
from twophase._types import Array

Scenarios: TypeAlias = float | Sequence[float | tuple[float, float]] | None


@dataclass(frozen=True)
class Departures:
    """The effect in each scenario, whose numbers come in pairs: the compared arm, the reference."""

    scenarios: Array
    effects: list[Effect]
    tipping_point: float


@dataclass(frozen=True)
class Question:
    """One contrast of a fit: an arm against the reference."""

    analysis: Analysis[Arms]
    estimand: Estimand
    method: str
    level: float

    @property
    def arm(self) -> int:
        label = self.estimand.arm
        return 0 if label is None else self.analysis.target.labels.index(label)

    def effect(self, change: Callable[[Array], Array] | None = None) -> Effect:
        return self.measured(change).effect(self.estimand, self.method, self.level)

    def measured(self, change: Callable[[Array], Array] | None = None) -> Measured:
        """The estimand, after ``change`` to the arms' means."""
        estimand, layout = self.estimand, self.analysis.target.layout
        if change is not None:

            def changed(means: Array) -> Array:
                return layout.with_arm_means(means, change(layout.arm_means(means)))

            estimand = replace(
                estimand,
                value=lambda means: self.estimand.value(changed(means)),
                is_defined=lambda means: not np.isnan(self.estimand.value_at(changed(means))),
            )
        return measured(self.analysis.estimates[self.method], estimand, self.method, None)

    @property
    def arm_means(self) -> Array:
        means = self.estimand.in_range(self.analysis.estimates[self.method].means)
        return self.analysis.target.layout.arm_means(means)

    @property
    def means(self) -> Array:
        return self.arm_means[self.pair]

    @property
    def pair(self) -> list[int]:
        return [self.arm, len(self.analysis.sample.arm_labels) - 1]

    def risk_ratio(self) -> Effect:
        ratio = self.analysis.target.estimands("risk_ratio")[self.arm]
        return replace(self, estimand=ratio).effect()


def lost_charts(question: Question, shifts: Any = None) -> Departures:
    """A shift moves an arm's mean by itself times the share of that arm's charts that are lost."""
    analysis = question.analysis
    if analysis.sampling is None or analysis.sampling.obtained is None:
        raise ValueError("No chart was lost. If some were, mark the drawn rows with selected=.")
    obtained = analysis.sampling.obtained[analysis.design.known]
    share = analysis.arm_weights()[question.pair]
    share /= share.sum(axis=1, keepdims=True)
    lost, lost_variance = share @ (1 - obtained), share**2 @ (obtained**2 * (1 - obtained))
    if shifts is None:
        true = analysis.sample.true
        step = 0.05 if true.is_binary else float(f"{np.nanstd(true.outcome) / 4:.1g}")
        steps = step * np.array([-2, -1, 1, 2])
        shifts = [(0, 0), *((shift, 0) for shift in steps), *((0, shift) for shift in steps)]
    pairs, effects = _read_pairs("shifts", shifts), []
    for pair in pairs:
        change = partial(_rescale, question.pair, pair * lost, np.ones(2))
        # The shares of lost charts are estimates too.
        layout, means = analysis.target.layout, analysis.estimates[question.method].means
        gradient = question.estimand.linearise(
            layout.with_arm_means(means, change(question.arm_means))
        )[1]
        slopes = gradient[question.pair] * layout.base(means) * pair
        parts = [question.measured(change), Measured(0.0, np.sqrt(slopes**2 @ lost_variance))]
        shifted = combined(parts, np.ones(2), np.eye(2))
        effects.append(shifted.effect(question.estimand, question.method, question.level))
    return Departures(pairs, effects, _tipping_shift(question, share[0] * (1 - obtained)))


def _tipping_shift(question: Question, lost: Array) -> float:
    """Return NaN if the arm lost no chart, and ±inf if no risk in those lost would undo the effect.

    ``lost`` is, for each validated row, the compared arm's share in lost charts like it.
    """
    true = question.analysis.sample.true
    if not lost.any():
        return np.nan
    tip, risk = -np.subtract(*question.means) / lost.sum(), question.means[0]
    if question.analysis.target.has_yes_no_outcome:
        risk = lost @ true.outcome[question.analysis.design.known] / lost.sum()
    return float(np.copysign(np.inf, tip) if true.is_binary and not 0 <= risk + tip <= 1 else tip)


def reviewer_error(
    question: Question, sensitivity: Any = None, specificity: Any = None
) -> Departures:
    """Reviewers find 1 - specificity + (sensitivity + specificity - 1) times the true risk."""
    if question.analysis.sample.assumed is not None:
        raise ValueError(
            "'reviewer_error' needs reviewers to judge all kinds of row. With confirmed_only=True, "
            "events that they wrongly reject act as missed ones: use 'missed_events'."
        )
    if not question.analysis.target.has_yes_no_outcome:
        raise ValueError("'reviewer_error' needs a yes/no outcome, with no time to the event.")
    risks = question.means
    if sensitivity is None and specificity is None:
        slip = float(f"{max(risks.min(), 0.01) / 4:.1g}")
        uneven = [tuple(1 - slip * (np.arange(2) == arm)) for arm in (0, 1)]
        sensitivity, specificity = [1, 0.9, 0.8, 1, 1, 1], [1, 1, 1, 1 - slip, *uneven]
    detected = _read_pairs("sensitivity", 1 if sensitivity is None else sensitivity)
    cleared = _read_pairs("specificity", 1 if specificity is None else specificity)
    if len(detected) != len(cleared) and 1 not in (len(detected), len(cleared)):
        raise ValueError("sensitivity and specificity must list the same number of scenarios.")
    detected, cleared = np.broadcast_arrays(detected, cleared)
    if not ((detected <= 1) & (cleared <= 1) & (detected + cleared > 1)).all():
        raise ValueError("sensitivity and specificity must be at most 1, and sum to more than 1.")
    effects = [
        question.effect(partial(_rescale, question.pair, sp - 1, se + sp - 1))
        for se, sp in zip(detected, cleared, strict=True)
    ]
    tip = 1 - np.ptp(risks) / (1 - risks.min())
    return Departures(np.hstack([detected, cleared]), effects, float(tip))


def missed_events(question: Question, sensitivity: Any = None) -> Departures:
    """An arm's risk is its confirmed one, over the share of its events that the record holds."""
    _check_confirmed(question.analysis)
    risks = question.means
    if sensitivity is None:
        rates = [rate for rate in (0.9, 0.8) if rate > risks.max()]
        sensitivity = [1, *(pair for s in rates for pair in ((s, s), (s, 1), (1, s)))]
    pairs = _read_pairs("sensitivity", sensitivity)
    _check_rates(pairs, risks)
    effects = [question.effect(partial(_rescale, question.pair, np.zeros(2), k)) for k in pairs]
    return Departures(pairs, effects, float(risks.min() / (risks.max() or np.nan)))


def missed_cases(analysis: Analysis, found: Effect, sensitivity: Any) -> tuple[Array, list[Effect]]:
    """Divide a confirmed prevalence by each share of the events that the record may hold."""
    _check_confirmed(analysis)
    usual = [rate for rate in (1.0, 0.9, 0.8, 0.7) if rate > found.estimate]
    rates = np.array(as_list(sensitivity) or usual, dtype=float).ravel()
    _check_rates(rates, found.estimate)
    numbers = np.array([found.estimate, found.se, found.ci_low, found.ci_high]) / rates[:, None]
    return rates, [
        replace(found, estimate=estimate, se=se, ci_low=low, ci_high=min(high, 1.0))
        for estimate, se, low, high in numbers.tolist()
    ]


def _check_confirmed(analysis: Analysis) -> None:
    if analysis.sample.assumed is None:
        raise ValueError(
            "'missed_events' is for a fit with confirmed_only=True. This one corrects for missed "
            "events already."
        )


def _check_rates(sensitivities: Array, risks: Array | float) -> None:
    if not ((sensitivities > np.maximum(risks, 0)) & (sensitivities <= 1)).all():
        raise ValueError(
            "The record's sensitivity must be at most 1, and above the confirmed risk of "
            f"{np.max(risks):.3g}."
        )


def _rescale(pair: list[int], shift: Array, scale: Array, means: Array) -> Array:
    changed = means.copy()
    changed[pair] = ((means[pair].T + shift) / scale).T
    return changed


def _read_pairs(name: str, scenarios: Any) -> Array:
    """A row for each scenario. One number serves both arms."""
    listed = [scenarios] if isinstance(scenarios, tuple) else as_list(scenarios)
    pairs = [(item, item) if isinstance(item, Real) else item for item in listed]
    if not pairs or not all(np.shape(pair) == (2,) and np.isfinite(pair).all() for pair in pairs):
        raise ValueError(
            f"{name} must list numbers, or (compared arm, reference) pairs, not {scenarios!r}."
        )
    return np.array(pairs, dtype=float)


@dataclass(frozen=True)
class BiasBounds:
    """``table`` has the scenarios, and last the ``benchmarks``, each with the effect's bounds."""

    table: pd.DataFrame
    robustness: float
    lost_in_noise: list[Any]  # the benchmarks whose strength came out below zero


def bias_bounds(question: Question, strengths: Any, benchmarks: list[Any]) -> BiasBounds:
    """Bound the bias from a confounder that explains these shares of the remaining variation."""
    sample = question.analysis.sample
    effect, scale = question.effect(), _bias_scale(question, sample)
    if not (scale.means > 0).all():
        raise ValueError(
            "The propensities are too extreme for the bound to be estimated. See the overlap."
        )
    odds = abs(effect.estimate) / np.sqrt(scale.means.prod())
    robustness = (np.sqrt(odds**4 + 4 * odds**2) - odds**2) / 2
    rows, lost_in_noise = _read_strengths(strengths, robustness), []
    for name in benchmarks:
        short = _bias_scale(question, _without(sample, name)).means
        gains = [short[0] / scale.means[0] - 1, scale.means[1] / short[1] - 1]
        rows.append(np.clip(gains, 0, 0.999))
        if min(gains) < 0:
            lost_in_noise.append(name)
    table = pd.DataFrame(list(map(list, rows)), columns=["outcome_strength", "treatment_strength"])
    return BiasBounds(_with_bounds(table, question, scale), float(robustness), lost_in_noise)


def e_value(risk_ratio: float) -> float:
    """RR + √(RR (RR - 1)), for the ratio or its inverse (VanderWeele and Ding 2017)."""
    larger = np.exp(abs(np.log(risk_ratio)))
    return float(larger + np.sqrt(larger * (larger - 1)))


def as_risk_ratios(
    analysis: Analysis[Coefficients], term: str, method: str, ratios: Array
) -> tuple[Array, float]:
    """The risk ratios that these odds or hazard ratios of a term imply; and the share with events.

    Each is the ratio of the model's mean risks at two values of the term, a unit apart: from the
    lower, if it has only two; or else around each row's own. The baseline is that which gives the
    method's share of events.
    """
    model, is_naive = analysis.target.model, method == "naive"
    table, rows = (model.recorded if is_naive else model.validated)(analysis.sample)
    weight = analysis.design.mass[rows] if is_naive else analysis.validated_weights
    if "entry" in model.formula.special and analysis.design.cluster is not None:
        raise ValueError(
            "With entry= and cluster=, rows may be periods of one patient, so their share of "
            "events is no risk. Take the E-value from a fit with one row for each patient, and "
            "without cluster=."
        )
    if (table.y == 1).all():
        raise ValueError(
            "Every row has the event, so the hazard ratio implies no risk ratio and no E-value. "
            "Censor the follow-up at a horizon, or use twophase.estimate with horizon=."
        )
    share, is_own = float(np.average(table.y, weights=weight)), np.isin(model.terms.names, term)
    coef, x = np.nan_to_num(analysis.estimates[method].means), is_own @ table.x
    others = (coef * ~is_own) @ table.x + table.offset
    lower = x.min() if len(np.unique(x)) == 2 else x - 0.5
    # A coefficient speaks of the rows at no other level of its category, or of those it crosses.
    parts = [{*texts} for texts in model.terms.parts.values()]
    own = {*model.terms.parts.get(term, [term])}
    linked = set().union(*(texts for texts in parts if own <= texts))
    is_level = [
        bool(k) and k <= linked and is_binary(v) for k, v in zip(parts, table.x, strict=True)
    ]
    is_apart = table.x[is_level & ~is_own].any(axis=0)
    compared = weight if is_apart.all() else weight * ~is_apart

    def risk(linear: Array) -> Array:
        is_odds = model.family == "binomial"
        return expit(linear) if is_odds else -np.expm1(-np.exp(np.minimum(linear, 10)))

    def converted(slope: float) -> float:
        linear = others + slope * x
        reach = np.abs(linear).max() + 50
        shift = brentq(
            lambda k: np.average(risk(linear + k), weights=weight) - share, -reach, reach
        )
        high, low = (compared @ risk(others + shift + slope * (lower + k)) for k in (1, 0))
        return float(high / low)

    slopes = np.log(np.clip(ratios, 1e-300, 1e300))
    return np.array([np.nan if np.isnan(k) else converted(k) for k in slopes]), share


def _bias_scale(question: Question, sample: Sample) -> Estimate:
    target = BiasScale(sample, question.arm, question.analysis.target.layout.population)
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


def _with_bounds(table: pd.DataFrame, question: Question, scale: Estimate) -> pd.DataFrame:
    """The limits allow for the error of the bound's size too."""
    design, estimate = question.analysis.design, question.analysis.estimates[question.method]
    size = np.sqrt(scale.means.prod())
    of_effect = estimate.influence(question.estimand.linearise(estimate.means)[1][None])
    of_size = scale.influence(size / 2 / scale.means[None])
    joint = [np.vstack(pair) for pair in zip(of_effect, of_size, strict=True)]
    covariance = observed_covariance(design, joint)
    parts = [
        question.measured(),
        Measured(size, np.sqrt(covariance[1, 1]), design.degrees_of_freedom()),
    ]
    correlations, rows = with_diagonal(covariance, np.ones(2)), []
    for c_y, c_d in table.to_numpy(float):
        factor = np.sqrt(c_y * c_d / (1 - c_d))
        low, high = (combined(parts, np.array([1, k * factor]), correlations) for k in (-1, 1))
        tail = 1 - question.level
        rows.append([low.value, high.value, low.limits(tail)[0], high.limits(tail)[1]])
    return table.join(pd.DataFrame(rows, columns=["low", "high", "ci_low", "ci_high"], dtype=float))


def _without(sample: Sample, name: Any) -> Sample:
    """The sample without a covariate. It stays in Z, where the sampling may depend on it."""
    names = sample.covariate_names
    kept = [j for j, source in enumerate(sample.covariate_sources) if name not in source]
    factors = [j for j, source in enumerate(sample.factor_sources) if source != name]
    if len(kept) == len(names) and name not in sample.factor_sources:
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
