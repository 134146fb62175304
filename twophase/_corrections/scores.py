"""The one correction: D = φ + (R / κ) (χ - φ)."""

from dataclasses import dataclass, replace

import numpy as np

from twophase._sampling.design import Design
from twophase._types import Array

_MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class Scores:
    """D in its parts: φ and κ on every row, and χ - φ and its weight on the validated rows.

    Two estimators are ratios, which a subgroup must take anew: a weighted mean of the validated
    rows (``is_weighted_mean``), and a mean of ``recorded`` values that have gaps.
    """

    projection: Array
    residual: Array
    weight: Array
    prob: Array
    is_weighted_mean: bool = False
    recorded: Array | None = None

    def in_group(self, design: Design, rows: Array) -> "Scores":
        if self.recorded is not None:
            return replace(self, projection=without_gaps(design, self.recorded, rows))
        if not self.is_weighted_mean:
            return self
        weight = self.weight * design.share(rows)[design.known]
        shift = (self.residual @ weight / weight.sum())[:, None]
        residual = (self.residual - shift) / weight.sum()
        return replace(self, projection=self.projection + shift, residual=residual)

    def values(self, design: Design, gradients: Array | None = None) -> Array:
        """D, or the given combinations of its columns."""
        gradients = np.eye(len(self.residual)) if gradients is None else gradients
        values = np.empty((len(gradients), len(design)))
        values[:] = gradients @ self.projection
        values[:, design.known] += gradients @ (self.weight * self.residual)
        return values

    def mean(self, design: Design, rows: Array | None = None) -> Array:
        share, projection = design.share(rows), self.projection
        level = projection[:, 0] if projection.shape[1] == 1 else projection @ share
        return level + (self.weight * self.residual) @ share[design.known]

    def within(self, whole: "Scores", kept: Array, known: Array) -> "Scores":
        """These scores of the working rows, with the ``whole`` cohort's on unvalidated rows."""
        mine, theirs = (
            values if values.shape[1] == 1 else values[:, rows]
            for values, rows in ((self.projection, known), (whole.projection, kept[known]))
        )
        return replace(
            whole, residual=self.residual + (mine - theirs) / self.weight, weight=self.weight
        )

    def mix(self, other: "Scores", share: float) -> "Scores":
        """An average with another estimator's scores, which have the same κ."""
        projection = share * self.projection + (1 - share) * other.projection
        residual = share * self.residual + (1 - share) * other.residual
        return Scores(projection, residual, self.weight, self.prob)


def without_gaps(design: Design, values: Array, rows: Array | None = None) -> Array:
    """Scores whose mean in ``rows`` is that of the values seen there; NaN if there are none."""
    is_seen = ~np.isnan(values.sum(axis=0))
    share = design.share(rows) * is_seen
    if not share.any():
        return np.full(values.shape, np.nan)
    values = np.where(is_seen, values, 0.0)
    mean = (values @ share)[:, None] / share.sum()
    return mean + is_seen * (values - mean) / share.sum()


def correct(design: Design, complete: Array, projection: Array, prob: Array) -> Scores:
    known = design.known
    residual = complete[:, known] - np.broadcast_to(projection, complete.shape)[:, known]
    return Scores(projection, residual, 1 / prob[known], prob)


@dataclass(frozen=True)
class Result:
    """Estimated means, and the scores that give their variance (None for a plug-in).

    ``leverage`` is the share by which each validated row's residual is too small.
    """

    means: Array
    scores: Scores | None
    problem: str = ""
    leverage: Array | float = 0.0

    def left_out(self) -> Scores | None:
        """The scores as if each row had been left out of the fits that no fold undoes."""
        if self.scores is None or not np.any(self.leverage):
            return self.scores
        return replace(
            self.scores,
            residual=self.scores.residual / (1 - np.minimum(self.leverage, _MOST_LEVERAGE)),
        )
