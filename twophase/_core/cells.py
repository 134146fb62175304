"""Binomial limits for a yes or no in each cell of like rows.

Where few read charts or none contradict the records, the variance misses how many unread ones may.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from twophase._core.correction import on_rows
from twophase._core.target import YesNo
from twophase._input.design import Design, totals_by
from twophase._types import Array

_MOST_BEND = 3.0  # or a ratio's limit would jump as a risk's nears zero
_ROUNDING = 1e-9  # of a slope, beside the largest


@dataclass(frozen=True)
class Cells:
    """Each cell's ``share`` of yes, its effective number of charts, and how far the means of the
    score columns would move if that share went from 0 to 1."""

    share: Array
    size: Array
    slopes: Array

    def variance(self, gradient: Array) -> float:
        return float((gradient @ self.slopes) ** 2 @ (self.share * (1 - self.share) / self.size))

    def margins(
        self,
        value: Callable[[Array], Array],
        means: Array,
        gradient: Array,
        kept: float,
        tail: float,
    ) -> Array:
        """How far ``value`` moves, down and up, as each cell's share goes to its limits.

        The models explain all but ``kept`` of the cells' variance, so the rest is no surprise.
        """
        moves = np.hstack([self.slopes * step for step in self._steps(kept, tail)])
        with np.errstate(all="ignore"):
            changes = value(means[:, None] + moves) - value(means)
        linear = gradient @ moves
        changes = np.sign(linear) * np.fmin(np.abs(changes), _MOST_BEND * np.abs(linear))
        changes = changes.reshape(2, -1)
        return np.linalg.norm([changes.min(axis=0), changes.max(axis=0)], axis=1)

    def _steps(self, kept: float, tail: float) -> tuple[Array, Array]:
        """The rarer answer goes up to its mid-p limit, or to Jeffreys's, which is nearly that.

        Its way down is short, so it costs little to go on half way to Clopper and Pearson's.
        """
        spread, size = self.share * (1 - self.share) * kept, self.size
        rarer = 2 * spread / (1 + np.sqrt(np.maximum(1 - 4 * spread, 0)))  # p (1 - p) = spread
        shapes = rarer * size + np.array([[0.25], [0.5]])
        low, high = betaincinv(shapes, size + 1 - shapes, [[tail], [1 - tail]])
        less, more = rarer - low, np.maximum(high, 1 - (2 * tail) ** (1 / size)) - rarer
        down, up = np.where(self.share <= 0.5, [less, more], [more, less])
        return -down.clip(0, self.share), up.clip(0, 1 - self.share)


@dataclass(frozen=True)
class Answers:
    """The ``questions`` on the working rows, whose positions in the cohort are ``kept``."""

    design: Design
    prob: Array
    questions: list[YesNo]
    kept: Array | None = None

    def cells(self, gradient: Array, rows: Array | None, eligible_share: float) -> Cells | None:
        """A question's cells are split by which way a yes moves the estimand, as arms do.

        Rows that were sure to be read leave no doubt, and are in no cell.
        """
        known = self.design.known
        share = self.design.share(None if rows is None else on_rows(rows, self.kept))
        unread = np.maximum(1 - self.prob[known], 0)
        weight, parts = (unread > 0) * share[known] / self.prob[known] / eligible_share, []
        for each in self.questions:
            slope = gradient @ each.slopes
            own = weight * (np.abs(slope) > _ROUNDING * np.abs(slope).max())
            # A chart tells of its cell's error rate whatever its slope. But one with next to
            # none is of another kind, so the size goes half way to ignoring the slopes.
            pull, evidence = own * np.abs(slope), own * np.sqrt(np.abs(slope))
            terms = np.vstack([pull, pull * each.is_yes, evidence, evidence**2 * unread])
            parts.append(
                totals_by(2 * each.cell + (slope > 0), np.vstack([terms, each.slopes * own]))
            )
        sums = np.hstack(parts)
        sums = sums[:, sums[3] > 0]
        if not sums.size:
            return None
        return Cells((sums[1] / sums[0]).clip(0, 1), sums[2] ** 2 / sums[3], sums[4:])
