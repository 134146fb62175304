"""Exact limits for a yes or no in each cell of like rows.

Where few read charts or none contradict the records, the variance misses how many unread ones may.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr

from twophase._core.correction import on_rows
from twophase._core.target import YesNo
from twophase._input.design import Design
from twophase._types import Array

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Cells:
    """Each cell's ``share`` of yes, its effective number of charts, and how far the means of the
    score columns would move if that share went from 0 to 1.

    ``are_all`` says that they hold all the doubt of phase two.
    """

    share: Array
    size: Array
    slopes: Array
    are_all: bool

    def reach(
        self,
        value: Callable[[Array], Array],
        means: Array,
        gradient: Array,
        variance: float,
        tail: float,
    ) -> tuple[float, float]:
        """The least and greatest ``value`` when one cell's share goes to an exact limit."""
        steps = self._steps(gradient, variance, tail)
        moves = np.hstack([self.slopes * step for step in steps])
        with np.errstate(all="ignore"):
            values = value(means[:, None] + moves)
        centre = float(value(means))
        values = np.where(np.isfinite(values), values, centre + gradient @ moves)
        return float(values.min(initial=centre)), float(values.max(initial=centre))

    def joint_margins(
        self, gradient: Array, observed: float, quantile: float, margins: Callable[[float], Array]
    ) -> Array:
        """How far all cells and the rest of the variance reach together, down and up.

        This is Zou and Donner's method of variance estimates recovery. ``margins`` gives those of
        the rest, from its standard error. A share that nothing moves, such as the sensitivity of a
        record that flags nobody, gets no limits here.
        """
        moves = gradient @ self.slopes * np.array(self._steps(gradient, np.inf, ndtr(-quantile)))
        rest = max(observed - self._variance(gradient), 0)
        squares = np.array([moves.min(axis=0), moves.max(axis=0)]) ** 2
        joint = np.sqrt(squares.sum(axis=1) + margins(np.sqrt(rest)) ** 2)
        return np.full(2, np.inf) if joint.max() <= _ROUNDING else joint

    def _variance(self, gradient: Array) -> float:
        return float((gradient @ self.slopes) ** 2 @ (self.share * (1 - self.share) / self.size))

    def _steps(self, gradient: Array, variance: float, tail: float) -> tuple[Array, Array]:
        """From each share down and up to Clopper and Pearson's limits."""
        spread, total = self.share * (1 - self.share), self._variance(gradient)
        if total > variance:  # the models explain the rest, so it is no surprise
            spread = spread * variance / total
        # The lesser root of p (1 - p) = spread.
        rarer = 2 * spread / (1 + np.sqrt(np.maximum(1 - 4 * spread, 0)))
        count = rarer * self.size
        less = rarer - np.nan_to_num(betaincinv(count, self.size - count + 1, tail))
        more = betaincinv(count + 1, self.size - count, 1 - tail) - rarer
        is_yes_rarer = self.share <= 0.5
        down, up = np.where(is_yes_rarer, less, more), np.where(is_yes_rarer, more, less)
        return -down.clip(0, self.share), up.clip(0, 1 - self.share)


@dataclass(frozen=True)
class Answers:
    """The ``questions`` on the working rows, whose positions in the cohort are ``kept``."""

    design: Design
    prob: Array
    questions: list[YesNo]
    kept: Array | None = None

    def cells(self, rows: Array | None) -> Cells:
        working = None if rows is None else on_rows(rows, self.kept)
        return _tally(self.design, self.prob, self.questions, working)


def _tally(design: Design, prob: Array, answers: list[YesNo], rows: Array | None) -> Cells:
    """Rows that were sure to be read leave no doubt, and are in no cell."""
    known = design.known
    weight, unread = design.share(rows)[known] / prob[known], np.maximum(1 - prob[known], 0)
    charts, shares, sizes, slopes = np.flatnonzero((weight > 0) & (unread > 0)), [], [], []
    for each in answers:
        order = charts[np.argsort(each.cell[charts], kind="stable")]
        starts = np.unique(each.cell[order], return_index=True)[1]
        moves = each.slopes[:, order] * weight[order]
        pull = np.abs(moves).max(axis=0)
        terms = np.vstack([pull, pull * each.is_yes[order], pull**2 * unread[order], moves])
        sums = np.add.reduceat(terms, starts, axis=1)
        sums = sums[:, sums[2] > 0]
        shares += [*sums[1] / sums[0]]
        sizes += [*sums[0] ** 2 / sums[2]]
        slopes += [*sums[3:].T]
    # Where the validated rows lack the heavy weights that the design has, some kind was not read.
    own = design.share(rows) ** 2 / (1 if design.copies is None else design.copies)
    is_typical = weight**2 @ unread >= own @ (1 / prob - 1) / 2
    return Cells(
        share=np.clip(shares, 0, 1),
        size=np.array(sizes),
        slopes=np.reshape(slopes, (-1, len(answers[0].slopes))).T,
        are_all=bool(shares) and is_typical and all(each.is_alone for each in answers),
    )
