"""Binomial limits for a yes or no in each cell of like rows.

Where few read charts or none contradict the records, the variance misses how many unread ones may.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, logit

from twophase._core.correction import on_rows
from twophase._core.target import YesNo
from twophase._input.design import Design, totals_by
from twophase._types import Array

_MOST_BEND = 3.0  # or a ratio's limit would jump as a risk's nears zero
_ROUNDING = 1e-9  # of a slope, beside the largest


@dataclass(frozen=True)
class Cells:
    """Each cell's ``share`` of yes, its effective number of charts, and how far the means of the
    score columns would move if that share went from 0 to 1.

    If those means are logarithms, ``sides`` has the total slope and the share of yes of all the
    charts that pull the same way as the cell.
    """

    share: Array
    size: Array
    slopes: Array
    sides: Array | None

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
        linear = gradient @ moves
        with np.errstate(all="ignore"):
            changes = value(means[:, None] + moves) - value(means)
            if self.sides is not None:  # a second event moves log odds less than the first
                total, share = np.tile(self.sides, 2)
                changes = (
                    total * share * (1 - share) * (logit(share + linear / total) - logit(share))
                )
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
    """The ``questions`` on the working rows, whose positions in the cohort are ``kept``.

    Rows that were sure to be read leave no doubt of the cohort, and are in no cell. But if the
    cohort ``is_complete``, the cells tell how it may differ from its population.
    """

    design: Design
    prob: Array
    questions: list[YesNo]
    kept: Array | None = None
    is_complete: bool = False

    def cells(
        self, gradient: Array, rows: Array | None, eligible_share: float, is_logarithm: bool
    ) -> Cells | None:
        """A question's cells are split by which way a yes moves the estimand, as arms do."""
        known, parts = self.design.known, []
        share = self.design.share(None if rows is None else on_rows(rows, self.kept))
        weight = share[known] / self.prob[known] / eligible_share
        unread = np.maximum(1 - self.prob[known], self.is_complete)
        for each in self.questions:
            slope = gradient @ each.slopes
            pull = weight * np.abs(slope) * (np.abs(slope) > _ROUNDING * np.abs(slope).max())
            is_open, side = (pull > 0) & (unread > 0), 1 * (slope > 0)
            # A chart tells of its cell's error rate whatever its slope. But one with next to
            # none is of another kind, so the size goes half way to ignoring the slopes.
            evidence = weight * np.sqrt(np.abs(slope))
            terms = [
                pull,
                pull * each.is_yes,
                evidence,
                evidence**2 * unread,
                *each.slopes * weight,
            ]
            sums = totals_by(2 * each.cell + side, np.array(terms) * is_open)
            total, yes = totals_by(side, np.array(terms[:2]), 2)
            sides = np.array([total * [-1, 1], yes / np.maximum(total, 1e-300)])
            parts.append(np.vstack([sides[:, np.arange(sums.shape[1]) % 2], sums])[:, sums[3] > 0])
        sides, (pull, yes, evidence, squares), slopes = np.split(np.hstack(parts), [2, 6])
        cells = Cells(
            (yes / pull).clip(0, 1), evidence**2 / squares, slopes, sides if is_logarithm else None
        )
        return cells if len(pull) else None
