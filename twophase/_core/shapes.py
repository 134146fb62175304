"""Score tests for the shapes that smooth learners miss: steps, waves and corners."""

from itertools import combinations, product

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from twophase._types import Array

_N_BINS, _CORNER_BINS = 48, 12
_SMOOTH_VALUES = 8  # with no more distinct values, the learners fit a straight line
_WAVE_BINS = 24  # ties leave too few to tell a wave from a step
_HALF_PERIODS = np.arange(3, 11)
_PHASES = np.arange(4) * np.pi / 4
_RIDGE = 1e-9


class Binned:
    """Rows are put in bins, in several ways, so that a test needs only totals.

    ``tried`` are the shapes, by way, shape and bin. ``granted`` are the shapes that a test takes
    for granted: the learners can fit them.
    """

    tried: Array
    granted: Array

    def __init__(self, bins: Array, n_bins: int) -> None:
        self.bins, self._n_bins = bins, n_bins
        self._cells = bins + n_bins * np.arange(len(bins))[:, None]
        self.sizes = self._totals(1.0)

    def by_row(self, j: int, shape: int) -> Array:
        return self.tried[j, shape, self.bins[j]]

    def granted_by_row(self, j: int) -> Array:
        return self.granted[j][:, self.bins[j]]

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
        clusters = clusters[seen]
        size = np.bincount(clusters)[clusters]
        plain = np.vstack([self.by_row(j, shape), residual, self.granted_by_row(j)])[:, seen]
        centred = plain - [np.bincount(clusters, values)[clusters] / size for values in plain]
        centred[2] = 1.0  # the constant, which keeps the equations regular
        pair, contrasts = (
            v[:2] - least_squares(v[2:] @ v[2:].T, v[2:] @ v[:2].T).T @ v[2:]
            for v in (plain, centred)
        )
        whole, within = np.bincount(clusters, pair.prod(axis=0)), contrasts.prod(axis=0)
        variances = np.array([whole @ whole, size / np.maximum(size - 1, 1) @ within**2])
        # What a fit leaves of a response that is constant in each cluster is no evidence.
        floor = 0.01 * (pair**2).sum(axis=1).prod() / len(size) or np.inf
        return np.array([whole.sum(), within.sum()]) ** 2 / (variances + floor)

    def _totals(self, values: Array | float, rows: Array | slice = slice(None)) -> Array:
        cells = self._cells[:, rows]
        weights = np.broadcast_to(values, cells.shape).ravel()
        return np.bincount(cells.ravel(), weights, len(cells) * self._n_bins).reshape(
            -1, self._n_bins
        )

    def _means(self, values: Array) -> Array:
        return self._totals(values) / np.maximum(self.sizes, 1)


class Shapes(Binned):
    """Of one covariate, in bins of about equal size: a step after each bin, and then the waves."""

    def __init__(self, columns: Array, n_values: Array, with_waves: bool) -> None:
        ranks = _ranks(columns)
        super().__init__((ranks * _N_BINS).astype(int), _N_BINS)
        self.columns, self.ranks = columns, self._means(ranks)
        self.granted = self._cubics(is_smooth=n_values > _SMOOTH_VALUES)
        self.tried = np.hstack([self._steps(), self._waves(with_waves)])

    def is_step(self, shape: int) -> bool:
        return shape < _N_BINS - 1

    def grant(self, j: int, values: Array) -> None:
        """Let later tests of this covariate take a term for granted."""
        term = np.zeros_like(self.ranks)
        term[j] = self._means(values)[j]
        self.granted = np.hstack([self.granted, term[:, None]])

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


class Corners(Binned):
    """Of two covariates, as in a rule such as "over 65 and a high marker"."""

    def __init__(self, covariates: Array, chosen: Array) -> None:
        self.pairs = list(combinations(chosen.tolist(), 2))
        first, second = np.triu_indices(len(chosen), 1)
        ranks = _ranks(covariates[chosen])
        self._own = (ranks * _CORNER_BINS).astype(int)[[first, second]]
        super().__init__(self._own[0] * _CORNER_BINS + self._own[1], _CORNER_BINS**2)
        line, bent = standardised(covariates[chosen]), ndtri(ranks)
        granted = [np.ones(1), line[first] * line[second], bent[first] * bent[second]]
        granted += [v[k] for v in (line, line**2, bent, bent**2, bent**3) for k in (first, second)]
        self.granted = np.stack([self._means(values) for values in granted], axis=1)
        self._sides = list(product((True, False), range(_CORNER_BINS - 1)))
        sides = np.array([(np.arange(_CORNER_BINS) > k) == up for up, k in self._sides], float)
        corners = np.kron(sides, sides)
        self.tried = np.broadcast_to(corners, (len(self.pairs), *corners.shape))

    def sides(self, j: int, shape: int) -> list[tuple[bool, Array]]:
        """For each of the pair: whether the corner lies above its cut, and the rows that side."""
        chosen = [self._sides[k] for k in divmod(shape, len(self._sides))]
        return [(up, (own[j] > k) == up) for own, (up, k) in zip(self._own, chosen, strict=True)]


def _ranks(columns: Array) -> Array:
    ranks = np.empty(columns.shape)
    for own, column in zip(ranks, columns, strict=True):
        order = column.argsort()  # rankdata's own sort is stable, and three times as slow
        own[order] = (rankdata(column[order]) - 0.5) / len(column)
    return ranks


def least_squares(products: Array, sides: Array) -> Array:
    """From the normal equations, with a ridge that tolerates copied and empty terms."""
    size = np.trace(products, axis1=-2, axis2=-1)[..., None, None] / products.shape[-1]
    return np.linalg.solve(products + _RIDGE * size * np.eye(products.shape[-1]), sides)


def standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=1, keepdims=True)
    spread = np.sqrt((centred**2).mean(axis=1, keepdims=True))
    return centred / np.where(spread > 0, spread, 1.0)
