"""How a GAM's columns are spread: which have stray values, and which are skewed."""

import numpy as np
from scipy.special import ndtr, ndtri

from superlearn._types import Array

_TAIL_ROWS = 200  # one row in this many, at each end, may be a stray
_LEAST_ROWS = 50  # fewer say too little about a shape
_CROWDED = 0.6  # of the rows, within a fifth of the range
_QUANTILES_A_SIDE = 10


class Shapes:
    """Limits that hold stray values at the edge of the rest, and normal scores for skewed columns.

    A column is smooth if it has more than ``n_values`` distinct values.
    """

    def __init__(self, matrix: Array, n_values: int) -> None:
        ordered = np.sort(np.ascontiguousarray(matrix.T), axis=1)
        n_rows = len(matrix)
        low, high = _usual_range(ordered)
        self.floor = np.where(low > ordered[:, 0], low, -np.inf)
        self.ceiling = np.where(high < ordered[:, -1], high, np.inf)
        self._limited = np.flatnonzero(np.isfinite(self.floor) | np.isfinite(self.ceiling))

        ordered = self.limit(ordered.T).T
        self.is_smooth = (ordered[:, 1:] != ordered[:, :-1]).sum(axis=1) >= n_values
        run = int(_CROWDED * n_rows)
        narrowest = (ordered[:, run:] - ordered[:, : n_rows - run]).min(axis=1)
        is_skewed = (5 * narrowest < high - low) & (n_rows >= _LEAST_ROWS)
        skewed = np.flatnonzero(self.is_smooth & is_skewed)
        self.scores = {j: _normal_scores(ordered[j]) for j in skewed.tolist()}

    def limit(self, matrix: Array) -> Array:
        if not len(self._limited):
            return matrix
        limited = matrix.copy(order="F")
        for j in self._limited:
            limited[:, j].clip(self.floor[j], self.ceiling[j], out=limited[:, j])
        return limited

    def spread(self, matrix: Array) -> Array:
        """The limited columns, skewed ones as normal scores; then the skewed ones as they were."""
        limited = self.limit(matrix)
        if not self.scores:
            return limited
        spread = np.hstack([limited, limited[:, list(self.scores)]])
        for j, (values, scores) in self.scores.items():
            spread[:, j] = np.interp(limited[:, j], values, scores)
        return spread


def _usual_range(ordered: Array) -> tuple[Array, Array]:
    """The ends of each sorted column, but for strays."""
    n_rows, low, high = ordered.shape[1], ordered[:, 0].copy(), ordered[:, -1].copy()
    if n_rows < _LEAST_ROWS:
        return low, high
    tail = 1 + n_rows // _TAIL_ROWS
    first, last = ordered[:, tail], ordered[:, -1 - tail]
    reach = (last - first) / 2
    floor, ceiling = first - reach, last + reach
    for j in ((reach > 0) & ((low < floor) | (high > ceiling))).nonzero()[0]:
        column = ordered[j]
        low[j] = column[column.searchsorted(floor[j])]
        high[j] = column[column.searchsorted(ceiling[j], "right") - 1]
    return low, high


def _normal_scores(ordered: Array) -> tuple[Array, Array]:
    """Quantiles of a sorted column and their normal scores, to interpolate between."""
    last = len(ordered) - 1
    # Counted from the nearer end, so that reversing a column's sign mirrors its scores.
    lower = ndtr(np.linspace(ndtri(0.5 / len(ordered)), 0, _QUANTILES_A_SIDE))
    ranks = (lower * last).astype(int)
    values = np.unique(ordered[np.concatenate([ranks, last - ranks])])
    below, through = (np.searchsorted(ordered, values, side) for side in ("left", "right"))
    return values, ndtri((below + through) / (2 * len(ordered)))
