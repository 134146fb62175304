"""What a wave is planned for, the variance that it has now, and σ²(Z) on every row."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearn import GLM, Mean, fit_stacks
from twophase._core.correction import as_totals, gradients_of_totals
from twophase._core.fitter import Fitter, inner_folds, make_fitter
from twophase._core.learning import learn
from twophase._core.methods import METHODS
from twophase._core.settings import Options, Settings, settle
from twophase._core.target import Estimand, Target
from twophase._core.variance import Estimate, design_variance
from twophase._core.views import View
from twophase._inference.analysis import Analysis, why_unavailable
from twophase._inference.comparisons import Quantity
from twophase._inference.effects import critical_value
from twophase._inference.groups import Group
from twophase._input.design import Design
from twophase._input.sample import Sample
from twophase._results.base import Results
from twophase._targets.arms import Arms
from twophase._threads import one_blas_thread
from twophase._types import Array

_WHOLE = 2  # times the pairs of a cluster's rows that drawing single rows would validate
_N_FOLDS = 5
_RIDGE = 0.1
_LEAST_VARIANCE = 1e-6  # of the average; no chart's need may be zero
_EVENTS_PER_COLUMN = 10


@dataclass(frozen=True)
class Part:
    estimand: Estimand
    rows: Array | None
    slope: float

    def gradient(self, means: Array) -> Array:
        return self.slope * self.estimand.linearise(means)[1]


@dataclass(frozen=True)
class Goal:
    """Its standard error now, and its interval's width over that of Wald's."""

    title: str
    parts: list[Part]
    is_on_log_scale: bool
    se: float
    stretch: float


def read_goals(
    fit: Results, names: list[str], which: dict[str, Any]
) -> tuple[Analysis, Target, list[Goal]]:
    """An analysis whose leading method is efficient, the target to learn, and the goals."""
    words, lookup = fit._words, fit._words.lookup
    if which:
        quantities = [each for name in names for each in lookup.quantities(name, **which)]
        analysis = _shared_analysis([group for each in quantities for group, _ in each.sides])
        own = [name for name in names if name in analysis.target.names]
        target = _planning_for(analysis.target, own or analysis.target.planned)
    else:
        analysis, target = lookup.analysis, _planning_for(lookup.target, names)
        everyone = Group(None, analysis, target)
        quantities = [Quantity([(everyone, e)]) for k in names for e in target.estimands(k)]
    lead = analysis.estimates[analysis.lead_method]
    is_efficient = lead.has_interval and analysis.lead_method not in ("naive", "ipw")
    if not is_efficient or len(lead.means) < len(target.columns):
        analysis = analysis.of_other(
            target, ["eem" if "eem" in target.methods else target.methods[0]]
        )
    return analysis, target, [_goal(q, words.title_of(q), analysis, fit.level) for q in quantities]


def _planning_for(target: Target, names: Sequence[str]) -> Target:
    """Return the target with these estimands planned, and with the columns that they need."""
    planned = copy(target)
    if isinstance(target, Arms) and not all(map(target.has_columns_for, names)):
        planned = target.with_estimands([*target.names, *names])
    planned.planned = names
    return planned


def _shared_analysis(groups: list[Group]) -> Analysis:
    if empty := [group.label for group in groups if not group.is_known]:
        raise ValueError(
            f"The group {empty[0]!r} has too few charts to plan from. Plan for the whole cohort, "
            "with strata= and min_count= to give it some."
        )
    if any(group.analysis is not groups[0].analysis for group in groups):
        raise ValueError(
            "A wave cannot be planned for two groups that only the charts define. Leave out "
            "versus=, and plan for the less precise one."
        )
    return groups[0].analysis


def _goal(quantity: Quantity, title: str, analysis: Analysis, level: float) -> Goal:
    method = analysis.lead_method
    sides = [(replace(group, analysis=analysis), estimand) for group, estimand in quantity.sides]
    effects = [group.effect(estimand, method, level) for group, estimand in sides]
    slopes, parts = quantity.slopes(np.array([effect.estimate for effect in effects])), []
    for (group, estimand), effect, slope in zip(sides, effects, slopes, strict=True):
        estimate = group.estimate(method)
        gradient = estimand.linearise(estimate.means)[1]
        # A quantile's standard error comes from its interval, and not from its gradient.
        of_gradient = np.sqrt(estimate.covariance(gradient[None], group.rows).item())
        parts.append(
            Part(estimand, group.rows, slope * (effect.se / of_gradient if of_gradient else 1))
        )
    whole = replace(quantity, sides=sides).effect(method, level)
    with np.errstate(all="ignore"):
        limits = np.array([whole.ci_low, whole.ci_high])
        width = np.ptp(np.log(limits) if quantity.is_on_log_scale else limits)
        stretch = width / 2 / critical_value(level, analysis.design.degrees_of_freedom()) / whole.se
    return Goal(title, parts, quantity.is_on_log_scale, whole.se, float(stretch))


@dataclass(frozen=True)
class Present:
    """Each has a value or a row for every estimand.

    ``of_design`` is what clusters and survey strata add in phase one, give or take ``design_se``.
    ``fleeting`` is the rest of what they add, which comes from how the charts fell in them, and
    the noise of the fitted models. ``residual`` is each validated row's χ - φ, weighted as the
    row is in a mean. ``stretch`` is the interval's width over that of Wald's.
    """

    variance: Array
    of_design: Array
    design_se: Array
    fleeting: Array
    residual: Array
    stretch: Array


def split_variance(estimate: Estimate, goals: list[Goal]) -> Present:
    design, prob = estimate.design, estimate.held_out[0].prob
    guess, residual, by_repeat, noise = map(
        np.array, zip(*(_terms(estimate, goal) for goal in goals), strict=True)
    )
    influence = list(by_repeat.swapaxes(0, 1))
    added = of_design = design_variance(design, influence)
    design_se = np.zeros(len(added))
    if design.cluster is not None:
        of_guess = design_variance(design, [guess])
        if _was_drawn_whole(design, prob):
            beyond, design_se = _from_whole_clusters(design, prob, guess, residual)
        else:
            beyond, design_se = _from_single_rows(
                design.cluster, influence[0], guess, added - of_guess
            )
        # Strata can lower a variance, and φ shows how far. That clusters seem to is mere noise.
        of_design = np.maximum(of_guess + beyond, np.minimum(of_guess, 0))
    se, stretch = np.array([(goal.se, goal.stretch) for goal in goals]).T
    return Present(se**2, of_design, design_se, added - of_design + noise, residual, stretch)


def _terms(estimate: Estimate, goal: Goal) -> tuple[Array, Array, Array, float]:
    """Each row's φ, and its χ - φ; its influence in each repeat; and the models' noise."""
    design, noise = estimate.design, 0.0
    guess, residual = np.zeros(len(design)), np.zeros(len(design.known))
    influence = np.zeros((len(estimate.held_out), len(design)))
    for part in goal.parts:
        own = estimate if part.rows is None else estimate.in_group(part.rows)
        gradient, share = part.gradient(own.means)[None], design.share(part.rows)
        of_scores, held_out = own.of_scores(gradient)[0], own.held_out[0]
        guess += share * (of_scores @ held_out.projection - of_scores @ own.totals)
        residual += share[design.known] * (of_scores @ held_out.residual)
        influence += np.vstack(own.influence(gradient, part.rows))
        noise += own.noise_of_models(gradient, part.rows).item()
    return guess, residual, influence, noise


def _from_single_rows(
    cluster: Array, influence: Array, guess: Array, seen: Array
) -> tuple[Array, Array]:
    """What clusters add beyond φ, and its error. What is ``seen`` counts if it is beyond chance."""
    by_chance = 2 * _pairs(cluster, (influence - guess) ** 2).sum(axis=1)
    shown = _pairs(cluster, influence) - _pairs(cluster, guess)
    error = np.sqrt(np.maximum(shown.shape[1] * shown.var(axis=1), by_chance))
    return np.where(seen**2 > by_chance, seen, 0.0), error


def _was_drawn_whole(design: Design, prob: Array) -> bool:
    assert design.cluster is not None
    seen, expected = (_pairs(design.cluster, v[None]).sum() for v in (1.0 * design.validated, prob))
    return bool(seen > _WHOLE * expected)


def _from_whole_clusters(
    design: Design, prob: Array, guess: Array, residual: Array
) -> tuple[Array, Array]:
    """What clusters add to the variance of χ, less what they add to that of φ; and its error.

    Validated pairs show the first. The second corrects them, as far as it predicts them.
    """
    assert design.cluster is not None
    cluster, known = design.cluster, design.known
    of_chi, of_guess, weights = (
        _pairs(cluster[known], values / prob[known])
        for values in (guess[:, known] + residual, guess[:, known], design.share()[None, known])
    )
    scale = _pairs(cluster, design.share()[None]).sum() / weights.sum()
    slope = (of_chi * of_guess).sum(axis=1) / np.maximum((of_guess**2).sum(axis=1), 1e-300)
    slope, whole = slope.clip(0, 1), _pairs(cluster, guess).sum(axis=1)
    terms = scale * (of_chi - slope[:, None] * of_guess)
    return terms.sum(axis=1) - (1 - slope) * whole, np.linalg.norm(terms, axis=1)


def _pairs(cluster: Array, values: Array) -> Array:
    """For each cluster, the sum of the products of its rows' values, two at a time."""
    return np.array([np.bincount(cluster, v) ** 2 - np.bincount(cluster, v**2) for v in values])


@dataclass(frozen=True)
class VarianceModel:
    """E[χ | Z] and σ² on every row, from the validated rows outside ``serves``.

    Each has a row for every estimand, and is weighted as the row is in a mean.
    """

    serves: Array
    projection: Array
    variance: Array

    @property
    def need(self) -> Array:
        """One σ² for all the estimands, in which each counts alike whatever its units."""
        return (self.variance / self.variance.mean(axis=1, keepdims=True)).mean(axis=0)


def learn_variance(
    analysis: Analysis, target: Target, goals: list[Goal], prob: Array
) -> list[VarianceModel]:
    """One model for the unvalidated rows, then one for each fold of the validated rows.

    A validated row thus gets the probability that it would have had without its own values.
    """
    design = replace(analysis.design, prob=prob.copy())
    settings = _settings_for_few_charts(analysis.settings)
    fold = np.full(len(design), -1)
    drawn = design.in_order(design.selected)
    fold[drawn] = design.folds(np.zeros(len(design)), _N_FOLDS, settings.seed, drawn)
    learned, fitter = [], make_fitter(target.sample, design, settings)
    with one_blas_thread():
        for number in np.unique(np.append(fold, -1)):
            train = (fold != number) | ~design.selected
            own = replace(
                settings, plain_imputation=_is_pilot(target.sample, train & design.validated)
            )
            moments = _learn(target, goals, fitter.only(train, own))
            learned.append(VarianceModel(fold == number, *moments))
    return learned


def _settings_for_few_charts(of_fit: Settings) -> Settings:
    """The default learners, with all that would be unsteady on a small pilot left out."""
    options = Options(
        cross_fit="none",
        eem_fit="validated",
        n_folds=of_fit.n_folds,
        propensity_bound=of_fit.propensity_bound or "auto",
        random_state=of_fit.seed,
    )
    return replace(
        settle(options),
        relaxed=("sampling",),
        impute_covariates=False,
        ridge=_RIDGE,
        imagined_row=True,
        thin_variance=False,
    )


def _is_pilot(sample: Sample, known: Array) -> bool:
    true = sample.true
    flags = [*true.arms, true.outcome] if true.is_binary else [*true.arms]
    counts = [count for flag in flags for count in (flag[known].sum(), (1 - flag[known]).sum())]
    return bool(min([known.sum(), *counts]) < _EVENTS_PER_COLUMN * len(sample.phase_one))


def _learn(target: Target, goals: list[Goal], fitter: Fitter) -> tuple[Array, Array]:
    # Imputation borrows most from the records, which a small pilot needs.
    method = "ipw" if why_unavailable(target, "onestep_imputation") else "onestep_imputation"
    learnt, approach = learn(target, fitter, [method], with_moments=True), METHODS[method].approach
    view, moments = learnt.views.implied, learnt.moments[approach]
    design, chi = view.design, view.predict(learnt.scores[approach]).chi
    read = design.in_order(design.as_read.validated & view.usable)
    seen = chi[:, read]
    if view.eligible is not None:
        seen = as_totals(np.nan_to_num(seen), 1.0 * design.validated[read])
    mean, variance = np.zeros((2, len(goals), len(design)))
    miss = np.zeros((len(goals), len(read)))
    for k, goal in enumerate(goals):
        # Where a ratio has no gradient, its arms' difference or the outcome itself must do.
        stand_in = target.contrasts[k % len(target.contrasts)]
        for part in goal.parts:
            gradient = _gradient(view, chi, part, stand_in)
            share = design.share(part.rows) / design.share()  # zero outside the group
            expected = gradient @ moments.mean
            mean[k] += share * (expected - design.mean(expected[None], part.rows))
            variance[k] += share**2 * moments.variance(gradient)
            miss[k] += share[read] * (gradient @ seen - expected[read])
    variance += _LEAST_VARIANCE * variance.mean(axis=1, keepdims=True) + 1e-300
    ratio = miss**2 / variance[:, read]
    # A chart that may be lost is worth less, and more like it must be drawn.
    effort = design.mass**2 * design.prob / view.prob
    return mean, variance * _correction(view, read, ratio.mean(axis=0)) * effort


def _gradient(view: View, chi: Array, part: Part, stand_in: Array) -> Array:
    """At the charts that this model may see. A ratio with next to no events among them has none."""
    rows = view.usable if part.rows is None else view.usable & part.rows
    with np.errstate(invalid="ignore"):
        means = view.design.validated_mean(chi, view.prob, rows)
    gradient = part.gradient(means)
    gradient = stand_in if np.isnan(gradient).any() else gradient
    if view.eligible is None:
        return gradient
    share = view.design.mean(view.eligible[None], part.rows).item()
    return gradients_of_totals(gradient[None], np.nan_to_num(means), share)[0]


def _correction(view: View, known: Array, ratio: Array) -> Array:
    """Stack the ratio of squared residuals to implied variance on Z, penalised for its noise."""
    sample = view.sample
    phase_one = np.vstack([sample.phase_one, sample.phase_one_factors]).T
    level = ratio.mean() or 1.0
    response = ratio / level
    strengths = (100,) if view.split.settings.plain_imputation else (100, 10)
    alphas = [strength * (1 + response.var()) for strength in strengths]
    library = [Mean(), *(GLM(alpha=alpha, level_alpha="auto") for alpha in alphas)]
    factors = range(len(sample.phase_one), phase_one.shape[1])
    testing = inner_folds(view.design, known, view.split.seed)
    stacks = fit_stacks(
        library, phase_one[known], response, **testing, categorical=factors, family="poisson"
    )
    # Beyond the validated rows, a log-linear model would extrapolate without limit.
    fitted = stacks.predict(phase_one)[:, 0]
    return level * np.clip(fitted, fitted[known].min(), fitted[known].max())
