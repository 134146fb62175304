"""The variance that the models imply on every row, and its blend with the observed one.

The observed variance rests on the few validated rows that are wrong or heavily weighted, so it is
too small when the sample holds none. The implied one does not wait for such rows to be drawn.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twophase._sampling.design import Design
from twophase._types import Array

_MODEL_FREEDOM = 15.0  # the implied variance counts as much as an observed one on so many df


@dataclass(frozen=True)
class Doubt:
    """What is unknown of χ given Z: its mean, and factors whose outer products sum to its variance.

    ``projection`` and ``prob`` are the φ and κ of the estimator. All are on the working rows,
    whose positions in the cohort are ``kept``.
    """

    design: Design
    mean: Array
    factors: Array
    projection: Array
    prob: Array
    kept: Array | None
    unseen_errors: float

    def mix(self, other: "Doubt", share: float) -> "Doubt":
        return replace(
            self,
            mean=share * self.mean + (1 - share) * other.mean,
            factors=share * self.factors + (1 - share) * other.factors,
            projection=share * self.projection + (1 - share) * other.projection,
        )

    def allowance(self, rows: Array | None) -> float:
        """The variance that the unseen errors would add, on rows picked at random."""
        if not self.unseen_errors:
            return 0.0
        return self.unseen_errors * self.design.squared_weight(self.prob, self._working(rows))

    def _working(self, rows: Array | None) -> Array | None:
        return rows if rows is None or self.kept is None else rows[self.kept]

    def covariance(self, rows: Array | None) -> Array:
        return self._of_cohort if rows is None else self._of(rows)

    @cached_property
    def _of_cohort(self) -> Array:
        """Kept, since every coefficient of a regression asks for it."""
        return self._of(None)

    def _of(self, rows: Array | None) -> Array:
        parts = self.mean, self.factors, self.projection, self.prob
        return self.design.implied_covariance(*parts, self._working(rows))


def model_share(influence: Array) -> Array:
    """The implied variance's part in the blend, from the degrees of freedom of the observed one."""
    squares = influence**2
    squares /= np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
    scatter = np.einsum("ij,ij->i", squares, squares) - 1 / squares.shape[1]
    scatter = _MODEL_FREEDOM * np.maximum(scatter, 0)
    return scatter / (2 + scatter)
