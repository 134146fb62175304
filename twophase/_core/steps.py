"""Add a covariate for each threshold or quick wave, which smooth learners would miss."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata

from twophase._core.fitter import WINSOR
from twophase._core.settings import Settings
from twophase._input.design import Design
from twophase._input.sample import Sample, Variables, free_arms, is_binary
from twophase._types import Array, Remark

_N_BINS = 48
_SMOOTH_VALUES = 8  # with no more distinct values, the learners fit a straight line
_WAVE_BINS = 24  # ties leave too few to tell a wave from a step
_HALF_PERIODS = np.arange(3, 11)
_PHASES = np.arange(4) * np.pi / 4
_RIDGE = 1e-9
_LEVEL = 0.02  # shared out over all covariates and shapes; they overlap, so false finds are rarer
_MOST_TERMS = 6
_STEP_PRICE, _CURVE_PRICE = 15, 30  # in deviance: more than either takes from noise
_MOST_ROWS = 10_000  # of the validated rows, and of the others


class Shapes:
    """Each covariate's rows are put in bins of about equal size, so that a test needs only totals.

    ``tried`` are the shapes, by covariate, shape and bin: first a step after each bin, and then the
    waves. ``granted`` are the shapes that a test takes for granted: the learners can fit them.
    """

    def __init__(self, columns: Array, n_values: Array, with_waves: bool) -> None:
        ranks = np.empty(columns.shape)
        for own, column in zip(ranks, columns, strict=True):
            order = column.argsort()  # rankdata's own sort is stable, and three times as slow
            own[order] = (rankdata(column[order]) - 0.5) / len(column)
        self.columns, self.bins = columns, (ranks * _N_BINS).astype(int)
        self._cells = self.bins + _N_BINS * np.arange(len(columns))[:, None]
        self.sizes = self._totals(1.0)
        self.ranks = self._means(ranks)
        self.granted = self._cubics(is_smooth=n_values > _SMOOTH_VALUES)
        self.tried = np.hstack([self._steps(), self._waves(with_waves)])

    def is_step(self, shape: int) -> bool:
        return shape < _N_BINS - 1

    def by_row(self, j: int, shape: int) -> Array:
        return self.tried[j, shape, self.bins[j]]

    def granted_by_row(self, j: int) -> Array:
        return self.granted[j][:, self.bins[j]]

    def grant(self, j: int, values: Array) -> None:
        """Let later tests of this covariate take a term for granted."""
        term = np.zeros_like(self.ranks)
        term[j] = self._means(values)[j]
        self.granted = np.hstack([self.granted, term[:, None]])

    def statistics(self, residual: Array) -> Array:
        """The squared score statistics, by covariate and shape."""
        seen = np.flatnonzero(~np.isnan(residual))
        residual = residual[seen]
        sizes, sums, squares = (self._totals(v, seen) for v in (1.0, residual, residual**2))
        # Only the part of a shape that the granted ones cannot follow is tested.
        weighted = (self.granted * sizes[:, None]).swapaxes(1, 2)
        new = self.tried - self.tried @ weighted @ least_squares(
            self.granted @ weighted, self.granted
        )
        # The larger of the plain and the robust variance, so that rare events find nothing.
        plain, new_squared = sizes * (residual @ residual) / len(seen), new * new
        variance = np.maximum(new_squared @ plain[..., None], new_squared @ squares[..., None])
        return ((new @ sums[..., None]) ** 2 / (variance + 1e-3 * plain.max()))[..., 0]

    def clustered(self, j: int, shape: int, residual: Array, clusters: Array) -> Array:
        """One of those statistics, from whole clusters and from the contrasts within them."""
        seen = ~np.isnan(residual)
        granted, clusters = self.granted_by_row(j)[:, seen], clusters[seen]
        pair = np.array([self.by_row(j, shape), residual])[:, seen]
        pair -= least_squares(granted @ granted.T, granted @ pair.T).T @ granted
        size = np.bincount(clusters)[clusters]
        centred = pair - [np.bincount(clusters, values)[clusters] / size for values in pair]
        whole, within = np.bincount(clusters, pair.prod(axis=0)), centred.prod(axis=0)
        variances = np.array([whole @ whole, size / np.maximum(size - 1, 1) @ within**2])
        floor = 1e-9 * variances.max() or np.inf  # rounding error is no evidence
        return np.array([whole.sum(), within.sum()]) ** 2 / (variances + floor)

    def best_curve(self, j: int, total: Array, weight: Array) -> tuple[Array, Array]:
        """Knots and heights of the sum of cosines that fits the response ``total / weight``."""
        filled = self.sizes[j] > 0
        basis = np.cos(np.pi * np.arange(_HALF_PERIODS[-1] + 1)[:, None] * self.ranks[j, filled])
        total, weight = (np.bincount(self.bins[j], v, _N_BINS)[filled] for v in (total, weight))
        heights = least_squares(basis * weight @ basis.T, basis @ total) @ basis
        return self._means(self.columns)[j, filled], heights

    def _cubics(self, is_smooth: Array) -> Array:
        """As in the GAM, a skewed column bends in its normal scores."""
        standard = standardised(self.columns)
        is_skewed = np.abs((standard * standard * standard).mean(axis=1, keepdims=True)) > 1
        line = self._means(standard)
        bent = np.where(is_skewed, ndtri(self.ranks.clip(1e-3, 1 - 1e-3)), line)
        bent[~is_smooth] = 0.0
        return np.stack([np.ones_like(line), line, bent, bent**2, bent**3], axis=1)

    def _steps(self) -> Array:
        steps = 1.0 * (np.arange(_N_BINS) > np.arange(_N_BINS - 1)[:, None])
        return np.broadcast_to(steps, (len(self.columns), *steps.shape))

    def _waves(self, are_wanted: bool) -> Array:
        """Those that are not tried are zero, so that each search has the same critical value."""
        angles = np.pi * _HALF_PERIODS[:, None, None] * self.ranks[:, None, None] + _PHASES[:, None]
        waves = np.cos(angles).reshape(len(self.columns), -1, _N_BINS)
        has_bins = np.count_nonzero(self.sizes, axis=1) >= _WAVE_BINS
        waves[~(has_bins & are_wanted)] = 0.0
        return waves

    def _totals(self, values: Array | float, rows: Array | slice = slice(None)) -> Array:
        cells = self._cells[:, rows]
        weights = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), weights, len(cells) * _N_BINS).reshape(-1, _N_BINS)

    def _means(self, values: Array) -> Array:
        return self._totals(values) / np.maximum(self.sizes, 1)


def least_squares(products: Array, sides: Array) -> Array:
    """From the normal equations, with a ridge that tolerates copied and empty terms."""
    size = np.trace(products, axis1=-2, axis2=-1)[..., None, None] / products.shape[-1]
    return np.linalg.solve(products + _RIDGE * size * np.eye(products.shape[-1]), sides)


def standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=1, keepdims=True)
    spread = np.sqrt((centred**2).mean(axis=1, keepdims=True))
    return centred / np.where(spread > 0, spread, 1.0)


@dataclass(frozen=True)
class Term:
    """A step in one covariate at ``knots[0]``, or a curve through ``heights`` at the knots."""

    column: int
    knots: Array
    heights: Array | None = None

    def at(self, covariates: Array) -> Array:
        if self.heights is None:
            return 1.0 * (covariates[self.column] > self.knots[0])
        return np.interp(covariates[self.column], self.knots, self.heights)


class _Fit(NamedTuple):
    residual: Array
    coef: Array


def find_terms(covariates: Array, groups: list[Array], clusters: Array | None = None) -> list[Term]:
    """The terms that stand out, the clearest first. A response is NaN where it is unseen."""
    terms = _select(covariates, groups, clusters, with_waves=True)
    if all(term.heights is None for term in terms):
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
    while len(terms) < _MOST_TERMS:
        clearest = _clearest(shapes, [fit.residual for fit in _regress(design, groups)], clusters)
        if clearest is None:
            break
        j, shape = clearest
        # Shapes are tested on bins. The term itself is fitted to the rows.
        rough = shapes.by_row(j, shape)
        if shapes.is_step(shape):
            smooth = np.vstack([design, shapes.granted_by_row(j)[1:]])
            term = _best_step(covariates, scanned[j], *_pool(rough, smooth, groups))
        else:
            knots, heights = shapes.best_curve(j, *_pool(rough, design, groups))
            term = Term(int(scanned[j]), knots, heights)
        terms.append(term)
        values = standardised(term.at(covariates)[None])
        design = np.vstack([design, values])
        shapes.grant(j, values)
    return terms


def _clearest(
    shapes: Shapes, residuals: list[Array], clusters: Array | None
) -> tuple[int, int] | None:
    """The covariate and shape with the largest statistic, if that passes Bonferroni's test."""
    if not residuals:
        return None
    statistics = np.sum([shapes.statistics(residual) for residual in residuals], axis=0)
    critical = chdtri(len(residuals), _LEVEL / statistics.size)
    best, sizes = statistics.argmax(axis=1), statistics.max(axis=1)
    if clusters is not None:  # or steps would pick out single clusters
        for j in np.flatnonzero(sizes >= critical).tolist():
            both = [shapes.clustered(j, best[j], residual, clusters) for residual in residuals]
            sizes[j] = min(sizes[j], np.sum(both, axis=0).max())
    j = int(sizes.argmax())
    return (j, int(best[j])) if sizes[j] >= critical else None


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


def _best_step(covariates: Array, column: int, total: Array, weight: Array) -> Term:
    """The cut at which a step of height one fits the pooled response best."""
    values, place = np.unique(covariates[column], return_inverse=True)
    loss = np.cumsum(np.bincount(place, total - weight / 2))[:-1]
    last_below = loss.argmin()
    return Term(int(column), np.array([values[last_below : last_below + 2].mean()]))


def _priced_deviance(terms: list[Term], covariates: Array, groups: list[Array]) -> float:
    design = standardised(np.vstack([covariates, *(term.at(covariates) for term in terms)]))
    residuals = [fit.residual[~np.isnan(fit.residual)] for fit in _regress(design, groups)]
    deviance = sum(len(residual) * np.log(residual.var()) for residual in residuals)
    return deviance + sum(_STEP_PRICE if t.heights is None else _CURVE_PRICE for t in terms)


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
    terms = [replace(term, column=seen[term.column]) for term in terms]
    if not terms:
        return sample
    values = np.array([term.at(sample.true.covariates) for term in terms])
    labels, phrases = zip(*(_describe(t, sample.covariate_names) for t in terms), strict=True)
    # X is the head of Z unless some of it is unseen, and is then not stored twice.
    is_head = sample.true.covariates.base is sample.phase_one
    place = len(sample.covariate_names) if is_head else len(sample.phase_one_names)
    phase_one = np.vstack([sample.phase_one[:place], values, sample.phase_one[place:]])
    names, recorded = sample.phase_one_names, sample.recorded
    if is_head:
        true = replace(sample.true, covariates=phase_one[: place + len(values)])
    else:
        true = _extended(sample.true, values)
    if recorded is not None and recorded.covariates is sample.true.covariates:
        recorded = replace(recorded, covariates=true.covariates)
    elif recorded is not None:
        recorded = _extended(recorded, values)
    note = f"A search of the data added these covariates: {'; '.join(phrases)}."
    return replace(
        sample,
        true=true,
        recorded=recorded,
        covariate_names=[*sample.covariate_names, *labels],
        covariate_sources=[
            *sample.covariate_sources,
            *(sample.covariate_sources[term.column] for term in terms),
        ],
        phase_one=phase_one,
        phase_one_names=[*names[:place], *labels, *names[place:]],
        notes=(
            *sample.notes,
            Remark(note, "A search of the data added steps or waves in covariates."),
        ),
    )


def _scanned_rows(design: Design, seed: int) -> Array:
    rng, parts = np.random.default_rng(seed), []
    for is_in in (design.validated, ~design.validated):
        rows = np.flatnonzero(is_in)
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


def _extended(variables: Variables, values: Array) -> Variables:
    return replace(variables, covariates=np.vstack([variables.covariates, values]))


def _describe(term: Term, names: list[str]) -> tuple[str, str]:
    """A label for the term's column, and words for the note."""
    name = names[term.column]
    if term.heights is None:
        return f"{name} is above {term.knots[0]:.6g}", f"a step in {name!r} at {term.knots[0]:.6g}"
    return f"{name} is curved", f"a flexible curve in {name!r}"
