"""The plan for one wave of validation, and the forecast of the standard error that it leaves."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from twophase._display import Block, Report
from twophase._helpers import as_generator, check_level, systematic_sample
from twophase._inference.effects import critical_value
from twophase._input.design import Design
from twophase._input.roles import Domain
from twophase._report.canvas import axes_or_new
from twophase._types import Array, Axes, Seed
from twophase.design._allocation import Pool, StratifiedPool
from twophase.design._variance import Present, VarianceModel

_LARGEST_PART = 0.95  # of a variance; something is always left for single rows to remove
_RANGE = 0.8


@dataclass(frozen=True)
class Outlook:
    """Each estimand's forecast standard error, and the standard deviation of its logarithm.

    ``exact`` is the standard error that would give the width that exact limits still need.
    """

    se: Array
    doubt: Array
    exact: Array

    def largest(self, chance: float = 0.5) -> float:
        """What the largest standard error stays under, with this chance."""
        return float((self.se * np.exp(ndtri(chance) * self.doubt)).max())

    def widest(self, chance: float) -> float:
        """The same for the interval's half width, in critical values."""
        return float((np.fmax(self.se, self.exact) * np.exp(ndtri(chance) * self.doubt)).max())


class Forecast:
    """Forecasts from n Var = Var(φ) + E[σ² / κ], which start at the fit's own standard errors."""

    def __init__(
        self, title: str, pool: Pool, model: VarianceModel, design: Design, present: Present
    ) -> None:
        self.title, self.pool, self.freedom = title, pool, design.degrees_of_freedom()
        self._present, self._known = present, design.known
        self._need, self._variance = model.need, model.variance / len(design) ** 2
        spread = design.share() * (model.projection - design.mean(model.projection)[:, None])
        independent = (spread**2 + self._variance).sum(axis=1)
        # What is left when every row is validated.
        fixed = np.maximum(independent + present.of_design, self._variance.sum(axis=1))
        self._fixed = np.minimum(fixed, _LARGEST_PART * present.variance)
        removable = present.variance - self._fixed
        self._fleeting = np.clip(present.fleeting, -removable, _LARGEST_PART * removable)
        self._level = (removable - self._fleeting) / (self._variance @ (1 / pool.prior - 1))
        self._sd_at_start = np.sqrt(self._variance) @ (1 / pool.prior - 1)

    @property
    def widest_now(self) -> float:
        """The half width of the fit's own intervals, in critical values."""
        return float((np.sqrt(self._present.variance) * self._present.stretch).max())

    def planned(self, budget: float) -> Outlook:
        return self._outlook(self.pool.allocate(self._need, budget))

    def random(self, budget: float) -> Outlook:
        return self._outlook(self.pool.even(budget))

    def _outlook(self, wave: Array) -> Outlook:
        prob = self.pool.cumulative(wave)
        odds = 1 / prob - 1
        # The fleeting part comes from pairs of validated rows, so it fades as a square.
        sd = np.sqrt(self._variance)
        left = (sd @ odds) / self._sd_at_start
        of_rows = self._level * (self._variance @ odds)
        variance = self._fixed + of_rows + self._fleeting * left**2
        # The allowance for errors that no chart showed falls as one over the charts.
        now = np.sqrt(self._present.variance) * self._present.stretch
        exact = np.where(np.isfinite(now), now * left, 0.0)
        return Outlook(np.sqrt(variance), self._doubt(prob, variance), exact)

    def _doubt(self, prob: Array, variance: Array) -> Array:
        """Three squared relative errors of the variance, of which the charts so far fix a part."""
        prior, known = self.pool.prior, self._known
        terms = self._present.residual**2 / prior[known] / prob[known]
        n_effective = terms.sum(axis=1) ** 2 / np.maximum((terms**2).sum(axis=1), 1e-300)
        share_of_charts = np.minimum(self._level * (self._variance @ (1 / prob)) / variance, 1)
        of_residuals = share_of_charts**2 / np.maximum(n_effective, 1)
        of_few_clusters = 2 / self.freedom * (1 - (self._fixed / variance) ** 2).clip(0)
        of_design = np.minimum(self._present.design_se / variance, 1) ** 2
        unread = max(1 - prior.sum() / prob.sum(), 0)
        return np.sqrt(unread * (of_residuals + of_few_clusters + of_design)) / 2


class Plan(Report):
    """The result of `first_wave` or `next_wave`.

    Attributes
    ----------
    budget : float
    wave_prob : Series
        Each row's chance of being selected in this wave: zero if it is already validated, or is
        outside the domain.
    allocation : DataFrame or None
        With strata: the rows ``remaining`` and ``to_validate`` in each.
    expected_se, random_se : float
        The standard error forecast after this wave, and after a simple random wave of the same
        budget. They are NaN for a first wave, and while an estimand has no standard error.
    """

    def __init__(
        self,
        domain: Domain,
        pool: Pool,
        wave: Array,
        budget: float,
        forecast: Forecast | str,  # or why there is none
        outside_prob: Array | float,
        assumed: Array | None = None,  # the rows that are not open to review, and count as read
    ) -> None:
        self._domain, self._pool, self._wave, self._forecast = domain, pool, wave, forecast
        self._index, self._outside_prob = domain.whole.index, outside_prob
        self._is_open = np.ones(len(wave), dtype=bool) if assumed is None else ~assumed
        self.budget = budget
        self.wave_prob = pd.Series(
            domain.expand(wave * pool.remaining, 0.0), self._index, name="wave_prob"
        )
        self.expected_se = self.random_se = math.nan
        if isinstance(forecast, Forecast):
            self.expected_se = forecast.planned(budget).largest()
            self.random_se = forecast.random(budget).largest()
        self.allocation = None
        if isinstance(pool, StratifiedPool):
            counts = np.bincount(pool.strata, wave * pool.remaining).round()
            table = {"remaining": pool.open_counts, "to_validate": counts}
            self.allocation = pd.DataFrame(table, index=pool.labels).astype(int).sort_index()

    @property
    def so_far(self) -> pd.DataFrame:
        """The sample that this plan builds on, for the rows that are open to review.

        ``selected`` marks the rows of earlier waves, and ``sampling_prob`` is the chance that those
        waves gave each row. A `Review` checks them against its ledger before it draws.
        """
        columns = {"selected": ~self._pool.remaining, "sampling_prob": self._pool.prior}
        return pd.DataFrame(columns, self._index[self._domain.inside])[self._is_open]

    def draw(self, random_state: Seed = None) -> pd.DataFrame:
        """Select this wave's rows.

        Their number is exactly the budget. With costs, their expected total cost is the budget,
        or with strata as near below it as whole numbers allow.

        Parameters
        ----------
        random_state : int or numpy Generator, optional

        Returns
        -------
        DataFrame
            On the index of the data: ``selected`` marks this wave's rows, and ``sampling_prob``
            is every row's chance over all waves so far, ready for `twophase.estimate`.
        """
        rng = as_generator(random_state)
        selected = systematic_sample(self._wave, self._pool.draw_order(rng), rng)
        columns = {
            "selected": self._domain.expand(selected, False),
            "sampling_prob": self._domain.expand(
                self._is_open * self._pool.cumulative(self._wave), self._outside_prob
            ),
        }
        return pd.DataFrame(columns, index=self._index)

    def expected_range(self, level: float = _RANGE) -> tuple[float, float]:
        """Return the range in which the standard error after this wave should fall.

        Parameters
        ----------
        level : float, default 0.8
            The chance that it does.

        Returns
        -------
        tuple of float
        """
        return _range(self._require_forecast().planned(self.budget), level)

    def curve(
        self, budgets: Iterable[float] | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Forecast the standard error at other budgets.

        Parameters
        ----------
        budgets : list of numbers, optional
            By default, 25 that span the possible range.
        level : float, optional
            Add the columns ``low`` and ``high``, as `expected_range` gives them.

        Returns
        -------
        DataFrame
            ``expected_se`` and ``random_se``, indexed by budget.
        """
        forecast = self._require_forecast()
        if budgets is None:
            low, high = self._pool.budget_range()
            spaced = np.round(low + (high - low) * np.linspace(0, 1, 25) ** 2)
            budgets = np.unique(np.clip(spaced, low, high))
        index, rows = pd.Index(list(budgets), name="budget"), []
        for budget in index:
            self._pool.check_affordable(budget)
            planned = forecast.planned(budget)
            limits = () if level is None else _range(planned, level)
            rows.append([planned.largest(), forecast.random(budget).largest(), *limits])
        columns = ["expected_se", "random_se", *(() if level is None else ("low", "high"))]
        return pd.DataFrame(rows, index, columns)

    def budget_for(self, width: float, *, level: float = 0.95, assurance: float = 0.5) -> float:
        """Find how many more rows an interval of a given width needs.

        Parameters
        ----------
        width : float
            The upper limit minus the lower; for a ratio, on the log scale.
        level : float, default 0.95
        assurance : float, default 0.5
            The chance that the budget is enough, for each estimand. For a grant, ask for 0.9.

        Returns
        -------
        number or math.inf
            The smallest such budget. It is ``math.inf`` if no number will do: the cohort is too
            small even when fully validated, or ``max_count`` forbids it.
        """
        forecast = self._require_forecast()
        if not width > 0:
            raise ValueError(f"width must be above zero, not {width!r}.")
        if not 0 < assurance < 1:
            raise ValueError(f"assurance must lie between 0 and 1, not {assurance!r}.")
        goal = width / 2 / critical_value(level, forecast.freedom)
        low, high = self._pool.budget_range()
        # Costs in small units, such as thousands, need a budget finer than whole numbers.
        step = min(10 ** math.floor(math.log10(self._pool.cost.min())), 1)
        steps = range(math.ceil(low / step), math.ceil(high / step) + 1)

        def is_enough(k: int) -> bool:
            if k == 0:
                return forecast.widest_now <= goal * (1 + 1e-9)
            return forecast.planned(min(k * step, high)).widest(assurance) <= goal

        # The doubt is least with no new rows, so the search must not skip that budget.
        first = 0 if is_enough(steps[0]) else bisect_left(steps, True, key=is_enough)
        return min(steps[first] * step, high) if first < len(steps) else math.inf

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the forecast standard error against the budget, beside random sampling's.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        curve = self.curve(level=_RANGE)
        ax = draw_forecast(curve["expected_se"], curve["random_se"], ax)
        ax.fill_between(curve.index, curve["low"], curve["high"], color="C0", alpha=0.15, lw=0)
        ax.plot(self.budget, self.expected_se, "o", color="C0", label="this plan")
        ax.set(xlabel="Budget for this wave", ylabel="Expected standard error")
        ax.set_ylim(0, 1.05 * np.nanmax(curve))
        ax.legend(frameon=False)
        return ax

    def _require_forecast(self) -> Forecast:
        if isinstance(self._forecast, str):
            raise ValueError(
                f"There is no forecast {self._forecast}. Validate this wave, then call next_wave."
            )
        return self._forecast

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [
            f"Validate {self.wave_prob.sum():,.0f} of the {self._pool.remaining.sum():,} rows that "
            f"remain, on a budget of {self.budget:,g}."
        ]
        if isinstance(self._forecast, str):
            blocks.append(f"There is no forecast {self._forecast}.")
        else:
            now, best = (self._forecast.random(budget).largest() for budget in (0, math.inf))
            rows = {"this plan": self.expected_se, "random sampling": self.random_se}
            table = pd.Series(rows | {"no more rows": now, "every row": best}).to_frame(
                "standard error"
            )
            blocks += [f"{self._forecast.title}, forecast:", table]
            low, high = self.expected_range()
            blocks.append(f"This plan's {_RANGE:.0%} range is {low:.3g} to {high:.3g}.")
        return blocks if self.allocation is None else [*blocks, self.allocation]


def draw_forecast(planned: pd.Series, random: pd.Series, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.plot(random, "--", color="0.5", label="random sampling")
    ax.plot(planned, color="C0", label="planned")
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def _range(outlook: Outlook, level: float) -> tuple[float, float]:
    check_level(level)
    return outlook.largest((1 - level) / 2), outlook.largest((1 + level) / 2)
