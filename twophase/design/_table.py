"""An assumed table of true and recorded values, and the interval that a review of it would give."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twophase._core.cells import Cells
from twophase._core.target import Estimand
from twophase._core.variance import Spread, freedom_of_rows
from twophase._inference.effects import Measured, with_limits
from twophase._input.design import totals_by
from twophase._types import Array
from twophase.design._allocation import Pool

_ROUNDS, _LEAST_OF_CELL = 6, 2


@dataclass(frozen=True)
class Table:
    """Its entries are the kinds of patient. ``chi`` gives their scores, for any outcome.

    ``cell`` numbers their records, which decide their chances of review.
    """

    n_rows: float
    share: Array
    outcome: Array
    cell: Array
    chi: Callable[[Array], Array]
    estimand: Estimand
    has_outcome_errors: bool  # or else it is known, and no chart can contradict it

    @cached_property
    def counts(self) -> Array:
        return self.n_rows * np.bincount(self.cell, self.share)

    def best_chances(self, budget: float) -> Array:
        """They follow the SD of χ in each cell, with one error imagined among its charts.

        Without that, a cell with no errors would get too few charts to show as much.
        """
        prior = np.minimum(_LEAST_OF_CELL / self.counts, 1)  # every cell is sure of a few charts
        pool = Pool(prior < 1, prior, self.counts * (1 - prior) + 1e-9)
        budget -= prior @ self.counts
        within, chances = self._in_cells(self._residual**2), pool.cumulative(pool.even(budget))
        imagined = self._in_cells((self._gradient @ self._slopes) ** 2) * self.has_outcome_errors
        for _ in range(_ROUNDS):
            variance = within + imagined / (1 + chances * self.counts)
            variance += 1e-9 * variance.max() + 1e-30
            chances = pool.cumulative(pool.allocate(pool.cost * variance, budget))
        return chances

    def measured(self, chances: Array, design_effect: float) -> Measured:
        """The estimate at the truth, with the limits that the expected charts would give it."""
        prob, n_rows = chances[self.cell], self.n_rows / design_effect
        error = self._residual / prob  # of a row that is read
        variance = self.share @ (self._influence**2 + (prob - prob**2) * error**2) / n_rows
        terms = (
            (self._influence + (1 - prob) * error) * (1 - prob) / n_rows / np.sqrt(variance or 1)
        )
        third, fourth = (n_rows * self.share * prob @ terms**power for power in (3, 4))
        spread = Spread(variance, variance, np.inf, freedom_of_rows(1.0, fourth), third)
        is_complete = bool((chances >= 1).all())
        cells = self._cells(prob, n_rows, is_complete)
        most = np.inf if is_complete else n_rows
        return with_limits(self.estimand, self._means, self._gradient, spread, cells, most)

    def _cells(self, prob: Array, n_rows: float, is_complete: bool) -> Cells | None:
        """As `Answers.cells` would find them."""
        slope, unread = self._gradient @ self._slopes, np.maximum(1 - prob, is_complete)
        pull, side = self.share * np.abs(slope) * (unread > 0), slope > 0
        if not (pull.any() and (self.has_outcome_errors or is_complete)):
            return None
        is_likely = (self._in_cells(self.outcome) > 0.5)[self.cell] & (not is_complete)
        evidence, squares = np.sqrt(pull * self.share), pull * unread / prob / n_rows
        terms = [pull, pull * self.outcome, evidence, squares, *self._slopes * self.share]
        sums = totals_by(2 * is_likely + side, np.array(terms) * (pull > 0))
        (pull, yes, evidence, squares), slopes = np.split(sums[:, sums[0] > 0], [4])
        return Cells((yes / pull).clip(0, 1), evidence**2 / squares, slopes, None)

    def _in_cells(self, values: Array) -> Array:
        return np.bincount(self.cell, self.share * values) / np.bincount(self.cell, self.share)

    @cached_property
    def _means(self) -> Array:
        return self.chi(self.outcome) @ self.share

    @cached_property
    def _slopes(self) -> Array:
        return self.chi(np.ones(len(self.share))) - self.chi(np.zeros(len(self.share)))

    @cached_property
    def _gradient(self) -> Array:
        return self.estimand.linearise(self._means)[1]

    @cached_property
    def _influence(self) -> Array:
        return self._gradient @ (self.chi(self.outcome) - self._means[:, None])

    @cached_property
    def _residual(self) -> Array:
        return self._influence - self._in_cells(self._influence)[self.cell]
