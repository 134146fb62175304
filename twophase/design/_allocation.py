"""Spend a budget where it removes the most variance: row by row, or in whole numbers by stratum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint, milp

from twophase._helpers import proportional_prob
from twophase._types import Array

_SEARCHED_ROWS = 4  # of each stratum, on either side of where the money runs out
_MOST_SEARCHED = 8  # of all strata together
# The gap is a share of the gain of the searched rows alone. No limit is on time, which would make
# a plan depend on the machine.
_SEARCH_LIMITS = {"mip_rel_gap": 0.01, "node_limit": 100, "presolve": False}
_FLOOR = 0.2  # of the even probability


@dataclass(frozen=True)
class Pool:
    """The rows to choose from: which are still open, their chance so far (κ₁), and their cost."""

    remaining: Array
    prior: Array
    cost: Array

    def budget_range(self) -> tuple[float, float]:
        return 0.0, float(self.cost[self.remaining].sum())

    def check_affordable(self, budget: float) -> None:
        (low, high), everything = self.budget_range(), self.cost[self.remaining].sum()
        if budget > everything * (1 + 1e-12):
            raise ValueError(
                f"The budget of {budget:,g} is more than the {everything:,g} needed to validate "
                f"all {self.remaining.sum():,} rows that remain. Lower the budget."
            )
        if not low * (1 - 1e-12) <= budget <= high * (1 + 1e-12):
            raise ValueError(
                f"The budget of {budget:,g} cannot be met: the minimum and maximum counts of the "
                f"strata allow {low:,g} to {high:,g}. Change the budget, the limits or the strata."
            )

    def even(self, budget: float) -> Array:
        return np.full(len(self.prior), min(budget / self.cost[self.remaining].sum(), 1.0))

    def cumulative(self, wave: Array) -> Array:
        return np.where(wave < 1, self.prior + (1 - self.prior) * wave, 1.0)

    def allocate(self, variance: Array, budget: float) -> Array:
        """This wave's probabilities (κ₂), such that the cumulative ones follow σ / √cost."""
        if budget == 0:
            return np.zeros(len(self.prior))
        room = 1 - self.prior
        price = np.divide(self.cost, room, out=np.zeros(len(room)), where=self.remaining)
        floor = self.cumulative(_FLOOR * self.even(budget))
        score = np.sqrt(variance / self.cost)
        target = proportional_prob(score, budget + price @ self.prior, floor, price)
        return np.divide(target - self.prior, room, out=np.ones(len(room)), where=room > 0)

    def draw_order(self, rng: np.random.Generator) -> Array:
        """Open rows, shuffled within runs of equal cost so that the bill stays near the budget."""
        rows = rng.permutation(np.flatnonzero(self.remaining))
        return rows[np.argsort(self._runs()[rows], kind="stable")]

    def _runs(self) -> Array:
        return self.cost


@dataclass(frozen=True)
class StratifiedPool(Pool):
    """A pool in which each stratum gets a whole number of rows, from ``least`` to ``most``."""

    strata: Array
    labels: pd.Index
    least: Array
    most: Array
    uses_floor: bool = False  # in place of ``least``; it grows with the budget

    @cached_property
    def open_counts(self) -> Array:
        return np.bincount(self.strata, self.remaining)

    @cached_property
    def unit_cost(self) -> Array:
        total = np.bincount(self.strata, self.cost * self.remaining)
        return np.where(total > 0, total / np.maximum(self.open_counts, 1), self.cost.max())

    def budget_range(self) -> tuple[float, float]:
        return float(self.least @ self.unit_cost), float(self.most @ self.unit_cost)

    def allocate(self, variance: Array, budget: float) -> Array:
        least = self.least
        if self.uses_floor:
            floor = (_FLOOR * self.even(budget)[0] * self.open_counts).astype(int)
            least = np.minimum(floor, self.most)
        spare = budget - least @ self.unit_cost
        affordable = np.maximum(spare / self.unit_cost + 1e-9, 0).astype(int)
        owner = np.repeat(np.arange(len(least)), np.minimum(self.most - least, affordable))
        gain, price = self._gains(variance, least, owner), self.unit_cost[owner]
        if len(owner) == 0 or np.ptp(price) <= 1e-12 * price.max():
            # Gains fall within each stratum, so at one price the largest are the optimum.
            count = int(spare / price[0] + 1e-9) if len(owner) else 0
            extra = np.bincount(owner[np.argsort(-gain)[:count]], minlength=len(least))
        else:
            extra = _knapsack(gain, owner, self.unit_cost, spare)
        return ((least + extra) / np.maximum(self.open_counts, 1))[self.strata]

    def _gains(self, variance: Array, least: Array, owner: Array) -> Array:
        """The fall in Σ σ² / κ from each further row of its ``owner`` stratum, in turn."""
        total = np.bincount(self.strata, variance)
        # The stratum's κ₁ is the one that gives its present variance; before any wave, zero.
        prior = total / np.bincount(self.strata, variance / np.maximum(self.prior, 1e-12))
        taken = least[owner] + _place_in_stratum(owner)
        step = (1 - prior[owner]) / self.open_counts[owner]
        before = prior[owner] + taken * step
        return total[owner] * step / (before * (before + step))

    def _runs(self) -> Array:
        return self.strata


def _place_in_stratum(owner: Array) -> Array:
    return np.arange(len(owner)) - np.searchsorted(owner, owner)


def _knapsack(gain: Array, owner: Array, unit_cost: Array, budget: float) -> Array:
    """Whole numbers for each stratum, with the greatest gain that the budget can buy.

    Taking rows by gain for their price is right but for the last few, so only those are searched.
    Given many rows at prices that are nearly alike, the solver can take minutes.
    """
    price = unit_cost[owner]
    order = np.argsort(-gain / price, kind="stable")
    n_greedy = np.searchsorted(np.cumsum(price[order]), budget + 1e-9, side="right")
    counts = np.bincount(owner[order[:n_greedy]], minlength=len(unit_cost))
    if n_greedy == len(owner):
        return counts
    beyond = _place_in_stratum(owner) - counts[owner]
    core = np.flatnonzero((beyond >= -_SEARCHED_ROWS) & (beyond < _SEARCHED_ROWS))
    surplus = gain[core] - price[core] * (gain / price)[order[n_greedy]]
    core = core[np.argsort(np.abs(surplus), kind="stable")[:_MOST_SEARCHED]]
    greedy = core[beyond[core] < 0]
    sure = counts - np.bincount(owner[greedy], minlength=len(unit_cost))
    spare = max(budget - sure @ unit_cost, 0) + 1e-9
    best = core[_best_subset(gain[core], price[core], spare)]
    if gain[best].sum() <= gain[greedy].sum() or price[best].sum() > spare:
        return counts  # within its tolerances, the solver may fall short or overspend
    return sure + np.bincount(owner[best], minlength=len(unit_cost))


def _best_subset(gain: Array, price: Array, budget: float) -> Array:
    """Mark the items to buy. Both scales are removed, since the solver's tolerances are fixed."""
    bill = LinearConstraint(price / price.mean(), ub=budget / price.mean())
    loss = -gain / (gain.mean() or 1.0)
    found = milp(loss, integrality=1, bounds=(0, 1), constraints=bill, options=dict(_SEARCH_LIMITS))
    return np.zeros(len(gain), dtype=bool) if found.x is None else found.x > 0.5
