"""Add a covariate for each threshold, rule or quick wave, which smooth learners would miss."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from twophase._core.added import with_covariates
from twophase._core.fitter import WINSOR
from twophase._core.settings import Settings
from twophase._core.shapes import Binned, Corners, Shapes, least_squares, standardised
from twophase._input.design import Design
from twophase._input.sample import Sample, free_arms, is_binary
from twophase._types import Array, Remark

_LEVEL = 0.02  # shared out over all covariates and shapes; they overlap, so false finds are rarer
_MOST_TERMS = 6
_MOST_PAIRED = 4  # covariates; those of a rule show in the responses by themselves too
_STEP_PRICE, _CURVE_PRICE = 15, 30  # in deviance: more than either takes from noise
_MOST_ROWS = 10_000  # of the validated rows, and of the others


@dataclass(frozen=True)
class Step:
    column: int
    cut: float
    is_above: bool = True

    def at(self, covariates: Array) -> Array:
        return 1.0 * ((covariates[self.column] > self.cut) == self.is_above)

    def describe(self, names: list[str]) -> tuple[str, str]:
        """A label for its column, and words for the note."""
        name, side = names[self.column], "above" if self.is_above else "below"
        return f"{name} is {side} {self.cut:.6g}", f"a step in {name!r} at {self.cut:.6g}"


@dataclass(frozen=True)
class Rule:
    first: Step
    second: Step

    def at(self, covariates: Array) -> Array:
        return self.first.at(covariates) * self.second.at(covariates)

    def describe(self, names: list[str]) -> tuple[str, str]:
        label = " and ".join(step.describe(names)[0] for step in (self.first, self.second))
        return label, f"the rule that {label}"


@dataclass(frozen=True)
class Curve:
    column: int
    knots: Array
    heights: Array

    def at(self, covariates: Array) -> Array:
        return np.interp(covariates[self.column], self.knots, self.heights)

    def describe(self, names: list[str]) -> tuple[str, str]:
        return f"{names[self.column]} is curved", f"a flexible curve in {names[self.column]!r}"


Term = Step | Rule | Curve


class _Fit(NamedTuple):
    residual: Array
    coef: Array


def find_terms(covariates: Array, groups: list[Array], clusters: Array | None = None) -> list[Term]:
    """The terms that stand out, the clearest first. A response is NaN where it is unseen."""
    terms = _select(covariates, groups, clusters, with_waves=True)
    if not any(isinstance(term, Curve) for term in terms):
        return terms
    # A curve outdoes either edge of a band, but not the two together.
    steps = _select(covariates, groups, clusters, with_waves=False)
    return min(terms, steps, key=lambda some: _priced_deviance(some, covariates, groups))


def _select(
    covariates: Array, groups: list[Array], clusters: Array | None, with_waves: bool
) -> list[Term]:
    ordered = np.sort(covariates, axis=1)
    n_values = 1 + np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1)
    scanned = np.flatnonzero(n_values > 2)
    if not len(scanned):
        return []
    shapes = Shapes(covariates[scanned], n_values[scanned], with_waves)
    design, terms = standardised(covariates), list[Term]()
    corners = _likeliest_corners(covariates, list(_regress(design, groups)), n_values > 1)
    while len(terms) < _MOST_TERMS:
        residuals = [fit.residual for fit in _regress(design, groups)]
        excess, j, shape = _clearest(shapes, residuals, clusters)
        of_corner = _clearest(corners, residuals, clusters) if corners else (-np.inf, 0, 0)
        if max(excess, of_corner[0]) < 0:
            break
        # Shapes are tested on bins. The term itself is fitted to the rows.
        rough = shapes.by_row(j, shape)
        term: Term
        if corners and of_corner[0] > excess:
            term = _best_rule(covariates, corners, *of_corner[1:], design, groups)
        elif shapes.is_step(shape):
            smooth = np.vstack([design, shapes.granted_by_row(j)[1:]])
            term = _best_step(covariates, scanned[j], *_pool(rough, smooth, groups))
        else:
            term = Curve(int(scanned[j]), *shapes.best_curve(j, *_pool(rough, design, groups)))
        terms.append(term)
        values = standardised(term.at(covariates)[None])
        design = np.vstack([design, values])
        if not isinstance(term, Rule):
            shapes.grant(j, values)
    return terms


def _likeliest_corners(covariates: Array, fits: list[_Fit], varies: Array) -> Corners | None:
    size = len(covariates)
    signal = sum(fit.coef[:size] ** 2 / np.nanmean(fit.residual**2) for fit in fits) + np.zeros(
        size
    )
    chosen = np.sort(np.flatnonzero(varies)[np.argsort(-signal[varies])[:_MOST_PAIRED]])
    return Corners(covariates, chosen) if len(chosen) > 1 else None


def _clearest(
    shapes: Binned, residuals: list[Array], clusters: Array | None
) -> tuple[float, int, int]:
    """How far the largest statistic passes Bonferroni's test; and its covariate and shape."""
    if not residuals:
        return -np.inf, 0, 0
    statistics = np.sum([shapes.statistics(residual) for residual in residuals], axis=0)
    critical = chdtri(len(residuals), _LEVEL / statistics.size)
    best, sizes = statistics.argmax(axis=1), statistics.max(axis=1)
    if clusters is not None:  # or steps would pick out single clusters
        for j in np.flatnonzero(sizes >= critical).tolist():
            both = [shapes.clustered(j, best[j], residual, clusters) for residual in residuals]
            sizes[j] = min(sizes[j], np.sum(both, axis=0).max())
    j = int(sizes.argmax())
    return sizes[j] - critical, j, int(best[j])


def _best_rule(
    covariates: Array, corners: Corners, j: int, shape: int, design: Array, groups: list[Array]
) -> Rule:
    """Each cut is fitted on the rows that the other one lets in."""
    smooth = np.vstack([design, corners.granted_by_row(j)[1:]])
    total, weight = _pool(corners.by_row(j, shape), smooth, groups)
    (first_up, _), (second_up, inside) = corners.sides(j, shape)
    steps = []
    for column, is_above in zip(corners.pairs[j], (first_up, second_up), strict=True):
        steps.append(_best_step(covariates, column, total * inside, weight * inside, is_above))
        inside = steps[0].at(covariates)
    return Rule(*steps)


def _pool(shape: Array, design: Array, groups: list[Array]) -> tuple[Array, Array]:
    """One response for all: its values times their weights, and those weights.

    Each response is put on the scale of its own move with ``shape``, and counts by its precision.
    """
    total, weight = np.zeros((2, len(shape)))
    for fit in _regress(np.vstack([design, shape]), groups):
        move, variance = fit.coef[len(design)], np.nanmean(fit.residual**2)
        total += np.nan_to_num(fit.residual + move * shape) * move / variance
        weight += ~np.isnan(fit.residual) * move**2 / variance
    return total, weight


def _best_step(
    covariates: Array, column: int, total: Array, weight: Array, is_above: bool = True
) -> Step:
    """The cut at which a step of height one fits the pooled response best."""
    values, place = np.unique(covariates[column], return_inverse=True)
    loss = np.cumsum(np.bincount(place, total - weight / 2))[:-1]
    last_below = loss.argmin() if is_above else loss.argmax()
    return Step(int(column), values[last_below : last_below + 2].mean(), is_above)


def _priced_deviance(terms: list[Term], covariates: Array, groups: list[Array]) -> float:
    design = standardised(np.vstack([covariates, *(term.at(covariates) for term in terms)]))
    residuals = [fit.residual[~np.isnan(fit.residual)] for fit in _regress(design, groups)]
    deviance = sum(len(residual) * np.log(residual.var()) for residual in residuals)
    return deviance + sum(_STEP_PRICE if isinstance(t, Step) else _CURVE_PRICE for t in terms)


def _regress(design: Array, groups: list[Array]) -> Iterator[_Fit]:
    """For each response that has rows to spare, and that the design does not explain wholly."""
    for group in groups:
        seen = ~np.isnan(group[0])
        if seen.sum() > 2 * (len(design) + 1):
            features = np.vstack([design.compress(seen, axis=1), np.ones(seen.sum())])
            coefs = least_squares(features @ features.T, features @ group[:, seen].T).T
            residuals = np.full(group.shape, np.nan)
            residuals[:, seen] = group[:, seen] - coefs @ features
            varies = (residuals[:, seen] ** 2).mean(axis=1) > 1e-8
            yield from map(_Fit, residuals[varies], coefs[varies])
        design = np.vstack([design, np.nan_to_num(group)])


def with_sharp_terms(sample: Sample, design: Design, settings: Settings) -> Sample:
    """The sample, with the terms in X and Z and a note on them."""
    seen = sample.seen_covariates
    if not seen or not settings.find_steps:
        return sample
    rows = _scanned_rows(design, settings.seed)
    groups = _responses(sample, rows, with_validated=settings.cross_fit != "full")
    clusters = None if design.fold_groups is None else design.fold_groups[rows]
    terms = find_terms(sample.true.covariates.take(rows, axis=1)[seen], groups, clusters)
    if not terms:
        return sample
    covariates, names = sample.true.covariates[seen], [sample.covariate_names[j] for j in seen]
    values = np.array([term.at(covariates) for term in terms])
    labels, phrases = zip(*(term.describe(names) for term in terms), strict=True)
    steps = [(term.first, term.second) if isinstance(term, Rule) else (term,) for term in terms]
    sources = [tuple(sample.covariate_sources[seen[k.column]][0] for k in own) for own in steps]
    note = f"A search of the data added these covariates: {'; '.join(phrases)}."
    public = "A search of the data added steps, rules or waves in covariates."
    return with_covariates(sample, values, list(labels), sources, Remark(note, public))


def _scanned_rows(design: Design, seed: int) -> Array:
    rng, parts = np.random.default_rng(seed), []
    for is_in in (design.validated, ~design.validated):
        rows = design.in_order(is_in)
        parts.append(
            rng.choice(rows, _MOST_ROWS, replace=False) if len(rows) > _MOST_ROWS else rows
        )
    return np.sort(np.concatenate(parts))


def _responses(sample: Sample, rows: Array, with_validated: bool) -> list[Array]:
    """The records, then the true values. Given the records, validated rows need no weights."""
    arms = None if sample.seen_arms is None else free_arms(sample.seen_arms)
    responses, true = [arms, sample.seen_outcome, sample.seen_time], sample.true
    if with_validated and not sample.is_complete:
        responses += [free_arms(true.arms), true.outcome, true.time]
    groups = [np.atleast_2d(values[..., rows]) for values in responses if values is not None]
    return [_scaled(group) for group in groups if not np.isnan(group[0]).all()]


def _scaled(group: Array) -> Array:
    seen = group[:, ~np.isnan(group[0])]
    if is_binary(seen):
        return group
    ordered, tail = np.sort(seen[0]), int(WINSOR * seen.shape[1])
    low, high = ordered[tail], ordered[-1 - tail]
    return (group.clip(low, high) - low) / (high - low or 1.0)
