"""Search the covariates for a step or a quick wave that a cubic cannot follow.

The responses come in groups, and each is regressed on the covariates and on the groups before it.
Their residuals are then uncorrelated, so the squared score statistics of one shape add up.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from twophase._types import Array

_LEVEL = 0.02  # shared out over all covariates and shapes; they overlap, so false finds are rarer
_MOST_TERMS = 6
_N_BINS = 48
_SMOOTH_VALUES = 8  # with no more distinct values, the learners fit a straight line
_WAVE_BINS = 24  # ties leave too few to tell a wave from a step
_HALF_PERIODS = np.arange(3, 11)
_PHASES = np.arange(4) * np.pi / 4
_STEP_PRICE, _CURVE_PRICE = 15, 30  # in deviance: more than either takes from noise
_RIDGE = 1e-9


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


def find_terms(covariates: Array, groups: list[Array], clusters: Array | None = None) -> list[Term]:
    """The terms that stand out, the clearest first. A response is NaN where it is unseen."""
    terms = _pursue(covariates, groups, clusters, with_waves=True)
    if all(term.heights is None for term in terms):
        return terms
    # A curve outdoes either edge of a band, but not the two together.
    steps = _pursue(covariates, groups, clusters, with_waves=False)
    return min(terms, steps, key=lambda some: _misfit(some, covariates, groups))


def _pursue(
    covariates: Array, groups: list[Array], clusters: Array | None, with_waves: bool
) -> list[Term]:
    ordered = np.sort(covariates, axis=1)
    n_values = 1 + np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1)
    if not len(scanned := np.flatnonzero(n_values > 2)):
        return []
    bins = _Bins(covariates[scanned], n_values[scanned] > _SMOOTH_VALUES, with_waves)
    design, terms = _standardised(covariates), list[Term]()
    while len(terms) < _MOST_TERMS and (fits := list(_regress(design, groups))):
        statistics = sum((bins.statistics(residual) for residual, _ in fits), np.zeros(()))
        least = chdtri(len(fits), _LEVEL / statistics.size)
        shapes, sizes = statistics.argmax(axis=1), statistics.max(axis=1)
        if clusters is not None:  # or steps would pick out single clusters
            for j in np.flatnonzero(sizes >= least).tolist():
                both = [bins.clustered(j, shapes[j], residual, clusters) for residual, _ in fits]
                sizes[j] = min(sizes[j], np.sum(both, axis=0).max())
        if sizes[j := int(sizes.argmax())] < least:
            break
        terms.append(Term(int(scanned[j]), *bins.refine(j, int(shapes[j]), design, groups)))
        values = _standardised(terms[-1].at(covariates)[None])
        design = np.vstack([design, values])
        bins.allow(j, values)
    return terms


def _misfit(terms: list[Term], covariates: Array, groups: list[Array]) -> float:
    """The deviance, and a price for each term."""
    design = _standardised(np.vstack([covariates, *(term.at(covariates) for term in terms)]))
    seen = [residual[~np.isnan(residual)] for residual, _ in _regress(design, groups)]
    deviance = sum(len(residual) * np.log(residual.var()) for residual in seen)
    return deviance + sum(_STEP_PRICE if t.heights is None else _CURVE_PRICE for t in terms)


class _Bins:
    """Each covariate's rows, in bins of about equal size. Shapes are tested on the bins' totals."""

    def __init__(self, columns: Array, is_smooth: Array, with_waves: bool) -> None:
        self.columns, ranks = columns, np.array([_ranks(column) for column in columns])
        self.number = (ranks * _N_BINS).astype(int)
        self._cells = self.number + _N_BINS * np.arange(len(columns))[:, None]
        self.sizes = self._totals(1.0)
        self.rank, straight = self._means(ranks), _standardised(columns)
        # As in the GAM, a skewed column bends in its normal scores.
        is_skewed = np.abs((straight * straight * straight).mean(axis=1, keepdims=True)) > 1
        straight = self._means(straight)
        bent = np.where(is_skewed, ndtri(self.rank.clip(1e-3, 1 - 1e-3)), straight)
        bent *= is_smooth[:, None]
        self.allowed = np.stack([np.ones_like(bent), straight, bent, bent**2, bent**3], axis=1)

        steps = 1.0 * (np.arange(_N_BINS) > np.arange(_N_BINS - 1)[:, None])
        angles = np.pi * _HALF_PERIODS[:, None, None] * self.rank[:, None, None] + _PHASES[:, None]
        waves = np.cos(angles).reshape(len(columns), -1, _N_BINS)
        waves *= with_waves & (np.count_nonzero(self.sizes, axis=1) >= _WAVE_BINS)[:, None, None]
        self.shapes = np.hstack([np.broadcast_to(steps, (len(columns), *steps.shape)), waves])

    def statistics(self, residual: Array) -> Array:
        """The squared score statistics, by covariate and shape."""
        seen = np.flatnonzero(~np.isnan(residual))
        residual = residual[seen]
        sizes, sums, squares = (self._totals(v, seen) for v in (1.0, residual, residual**2))
        weighted = (self.allowed * sizes[:, None]).swapaxes(1, 2)
        rest = self.shapes - self.shapes @ weighted @ _solve(self.allowed @ weighted, self.allowed)
        # The larger of the plain and the robust variance, so that rare events find nothing.
        plain, squared = sizes * (residual @ residual) / len(seen), rest * rest
        variance = np.maximum(squared @ plain[..., None], squared @ squares[..., None])
        return ((rest @ sums[..., None]) ** 2 / (variance + 1e-3 * plain.max()))[..., 0]

    def clustered(self, j: int, shape: int, residual: Array, clusters: Array) -> Array:
        """One of those statistics, from whole clusters and from the contrasts within them."""
        seen = ~np.isnan(residual)
        number, clusters = self.number[j, seen], clusters[seen]
        allowed = self.allowed[j][:, number]
        pair = np.array([self.shapes[j, shape, number], residual[seen]])
        pair -= _solve(allowed @ allowed.T, allowed @ pair.T).T @ allowed
        size = np.bincount(clusters)[clusters]
        centred = pair - [np.bincount(clusters, values)[clusters] / size for values in pair]
        whole, within = np.bincount(clusters, pair.prod(axis=0)), centred.prod(axis=0)
        variances = np.array([whole @ whole, size / np.maximum(size - 1, 1) @ within**2])
        floor = 1e-9 * variances.max() or np.inf  # rounding error is no evidence
        return np.array([whole.sum(), within.sum()]) ** 2 / (variances + floor)

    def refine(
        self, j: int, shape: int, design: Array, groups: list[Array]
    ) -> tuple[Array, Array | None]:
        """The knots and heights of the step or curve that fits the rows best, near this shape."""
        column, number, is_step = self.columns[j], self.number[j], shape < _N_BINS - 1
        rough = self.shapes[j, shape, number]
        design = np.vstack([design, *[self.allowed[j][1:, number]] * is_step, rough])
        # The responses are pooled, each by the size of its own move with the rough shape.
        pull, weight = np.zeros((2, len(column)))
        for residual, coef in _regress(design, groups):
            size, spread = coef[len(design) - 1], np.nanmean(residual**2)
            pull += np.nan_to_num(residual + size * rough) * size / spread
            weight += ~np.isnan(residual) * size**2 / spread
        if is_step:
            values, place = np.unique(column, return_inverse=True)
            below = np.cumsum(np.bincount(place, pull - weight / 2))[:-1]
            best = below.argmin()
            return np.array([values[best : best + 2].mean()]), None
        filled = self.sizes[j] > 0
        basis = np.cos(np.pi * np.arange(_HALF_PERIODS[-1] + 1)[:, None] * self.rank[j, filled])
        pull, weight, totals = (
            np.bincount(number, v, _N_BINS)[filled] for v in (pull, weight, column)
        )
        heights = _solve(basis * weight @ basis.T, basis @ pull) @ basis
        return totals / self.sizes[j, filled], heights

    def allow(self, j: int, values: Array) -> None:
        """Let later tests of this covariate take a found term for granted."""
        term = np.zeros_like(self.rank)
        term[j] = self._means(values)[j]
        self.allowed = np.hstack([self.allowed, term[:, None]])

    def _totals(self, values: Array | float, rows: Array | slice = slice(None)) -> Array:
        cells = self._cells[:, rows]
        weights = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), weights, len(cells) * _N_BINS).reshape(-1, _N_BINS)

    def _means(self, values: Array) -> Array:
        return self._totals(values) / np.maximum(self.sizes, 1)


def _regress(design: Array, groups: list[Array]) -> Iterator[tuple[Array, Array]]:
    """Residuals and coefficients, for each response with rows to spare and anything left over."""
    for group in groups:
        seen = ~np.isnan(group[0])
        if seen.sum() > 2 * (len(design) + 1):
            known = np.vstack([design[:, seen], np.ones(seen.sum())])
            coefs = _solve(known @ known.T, known @ group[:, seen].T).T
            residuals = np.full(group.shape, np.nan)
            residuals[:, seen] = left = group[:, seen] - coefs @ known
            varies = (left**2).mean(axis=1) > 1e-8
            yield from zip(residuals[varies], coefs[varies], strict=True)
        design = np.vstack([design, np.nan_to_num(group)])


def _solve(products: Array, sides: Array) -> Array:
    """Least squares that tolerates copied and empty terms."""
    size = np.trace(products, axis1=-2, axis2=-1)[..., None, None] / products.shape[-1]
    return np.linalg.solve(products + _RIDGE * size * np.eye(products.shape[-1]), sides)


def _ranks(column: Array) -> Array:
    """Between 0 and 1, with ties at their middle."""
    _, place, counts = np.unique(column, return_inverse=True, return_counts=True)
    return ((counts.cumsum() - counts / 2) / len(column))[place]


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=1, keepdims=True)
    spread = np.sqrt((centred**2).mean(axis=1, keepdims=True))
    return centred / np.where(spread > 0, spread, 1.0)
