"""How many charts to read, and which, from assumptions alone."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from functools import partial
from itertools import product
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr

from twophase._core.target import Estimand, column
from twophase._display import Block, Report
from twophase._helpers import as_list, check_choice, check_count, check_level, warn
from twophase._inference.effects import Measured
from twophase._inference.error_rates import (
    ErrorRates,
    check_better_than_chance,
    rates_by_arm,
    shares_of,
)
from twophase._input.sample import MIN_VALIDATED
from twophase._targets.arms import arm_estimands
from twophase._targets.populations import Layout
from twophase._types import Array, Axes
from twophase.design._plan import draw_forecast
from twophase.design._table import Table

Goal: TypeAlias = Literal[
    "prevalence", "sensitivity", "specificity", "ppv", "npv", "ate", "risk_ratio", "odds_ratio"
]
_OF_ONE_GROUP = {
    "prevalence": "prevalence",
    "sensitivity": "record's sensitivity",
    "specificity": "record's specificity",
    "ppv": "record's positive predictive value",
    "npv": "record's negative predictive value",
}
_OF_TWO_ARMS = {"ate": "risk difference", "risk_ratio": "risk ratio", "odds_ratio": "odds ratio"}
_CELL_WORDS = {
    "treatment": ("untreated", "treated"),
    "outcome": ("without the outcome", "with the outcome"),
}
_SHOWN_BUDGETS = (100, 200, 500, 1000, 2000)


def sample_size(
    n: int,
    risk: float,
    *,
    outcome: ErrorRates | Mapping[Any, ErrorRates] | None = None,
    treatment: ErrorRates | None = None,
    risk_ratio: float | None = None,
    treated_share: float | None = None,
    estimand: Goal | None = None,
    design_effect: float = 1.0,
    level: float = 0.95,
) -> "SampleSize":
    """Forecast what a review can tell, before any chart is read.

    Parameters
    ----------
    n : int
        The patients in the cohort.
    risk : float
        The true share with the outcome. In a comparison, that of the controls.
    outcome : ErrorRates or dict, optional
        Those of the outcome's record; or ``{1: the treated's, 0: the controls'}``.
    treatment : ErrorRates, optional
        Those of the treatment's record. Without rates, a variable is taken as known.
    risk_ratio, treated_share : float, optional
        For a comparison of two arms: the true ratio, and the true share that is treated.
    estimand : str, optional
        For one group, "prevalence" (the default), "sensitivity", "specificity", "ppv" or "npv".
        For a comparison, "ate" (the default), "risk_ratio" or "odds_ratio".
    design_effect : float, default 1
        The factor by which confounding or clusters raise the variance.
    level : float, default 0.95

    Returns
    -------
    SampleSize

    Examples
    --------
    >>> size = sample_size(20_000, 0.05, outcome=ErrorRates(sensitivity=0.85, specificity=0.98))
    >>> size.budget_for(width=0.02) < size.budget_for(width=0.01)
    True
    """
    n = _read_count("n", n)
    check_level(level)
    _check_between("risk", risk, 1)
    _check_between("design_effect", design_effect, np.inf)
    if (risk_ratio is None) != (treated_share is None) or (treatment and risk_ratio is None):
        raise ValueError("A comparison of two arms needs both risk_ratio= and treated_share=.")
    if outcome is None and treatment is None:
        raise ValueError("Records without error need no charts. Pass outcome= or treatment=.")
    risks, shares, names = np.array([risk]), np.ones(1), _OF_ONE_GROUP
    assumed = [f"a true prevalence of {_percent(risk)}"]
    if risk_ratio is not None and treated_share is not None:
        _check_between("risk_ratio", risk_ratio, 1 / risk)
        _check_between("treated_share", treated_share, 1)
        risks, names = np.array([risk * risk_ratio, risk]), _OF_TWO_ARMS
        shares = np.array([treated_share, 1 - treated_share])
        assumed = [
            f"that {_percent(treated_share)} are treated, with a true risk of {_percent(risks[0])} "
            f"against {_percent(risk)} in the controls"
        ]
    name = next(iter(names)) if estimand is None else estimand
    check_choice("estimand", name, names)
    of_outcome, of_treatment = np.eye(2)[[1] * len(risks)], np.eye(2)[1]
    if outcome is not None:
        rates = rates_by_arm(outcome, [1, 0][: 2 * len(risks) - 2], "outcome")
        own = risks if isinstance(outcome, Mapping) else [shares @ risks] * len(risks)
        of_outcome = np.array([*map(_chances_of_yes, rates, own)])
        by_arm = "{} in the treated, and {} in the controls" if len({*rates}) > 1 else "{}"
        assumed.append(f"that the outcome's record has {by_arm.format(*rates)}")
    if treatment is not None:
        of_treatment = _chances_of_yes(rates_by_arm(treatment, [], "treatment")[0], shares[0])
        assumed.append(f"that the treatment's record has {treatment}")
    table, cells = _tabulate(n, shares, risks, of_outcome, of_treatment, name, outcome is not None)
    return SampleSize(table, cells, names[name], assumed, design_effect, level)


def _read_count(name: str, value: Any) -> int:
    count = int(value) if isinstance(value, float) and value.is_integer() else value
    check_count(name, count, least=MIN_VALIDATED)
    return count


def _check_between(name: str, value: Any, most: float) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < most):
        raise ValueError(f"{name} must be a number above 0 and below {most:.3g}, not {value!r}.")


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _chances_of_yes(rates: ErrorRates, risk: float) -> Array:
    """That the record says yes, if the truth is no and if it is yes."""
    shares = shares_of(rates)
    found = shares["sensitivity"]
    if "specificity" in shares:
        return np.array([1 - shares["specificity"], found])
    check_better_than_chance(rates, risk)
    return np.array([found * risk / (1 - risk) * (1 / shares["ppv"] - 1), found])


def _tabulate(
    n: int,
    shares: Array,
    risks: Array,
    of_outcome: Array,
    of_treatment: Array,
    name: str,
    has_outcome_errors: bool,
) -> tuple[Table, pd.Index]:
    """Return the table, and the labels of its recorded cells. The records err independently."""

    def chance(value: Array, of_yes: Array) -> Array:
        return np.where(value, of_yes, 1 - of_yes)

    kinds = np.array([*product(range(len(risks)), (0, 1), (0, 1), (0, 1))]).T
    arm, y, treated, flagged = kinds
    share = shares[arm] * chance(y, risks[arm]) * chance(flagged, of_outcome[arm, y])
    share *= chance(treated, of_treatment[1 - arm])
    (arm, y, treated, flagged), share = kinds[:, share > 0], share[share > 0]
    records = pd.MultiIndex.from_arrays([treated, flagged], names=["treatment", "outcome"])
    cell, labels = records.factorize(sort=True)
    labels = labels.set_names(records.names)
    if len(risks) == 2:
        arms = np.eye(2)[:, arm]
        score = partial(Layout("all", 2, (0.0,)).scores, 0)
        chi = partial(score, arms=arms, mean=risks[:, None], g=shares[:, None])
        (estimand,) = arm_estimands(name, [1, 0], is_risk=True)
    else:
        chi, labels = partial(_parts_of_share, name, flagged), labels.droplevel("treatment")
        estimand = Estimand(name, _quotient, is_risk=True, base=partial(column, 1))
    return Table(n, share, 1.0 * y, cell, chi, estimand, has_outcome_errors), labels


def _parts_of_share(name: str, flagged: Array, y: Array) -> Array:
    """Its numerator and its denominator."""
    found, cleared = y * flagged, (1 - y) * (1 - flagged)
    parts = {"prevalence": (y, 1 + 0 * y), "sensitivity": (found, y), "ppv": (found, flagged)}
    parts |= {"specificity": (cleared, 1 - y), "npv": (cleared, 1 - flagged)}
    return np.array(parts[name], dtype=float)


def _quotient(means: Array) -> Array:
    return means[0] / means[1]


class SampleSize(Report):
    """The result of `sample_size`. Print it for its assumptions, and a few budgets.

    A width is the upper limit minus the lower; for a ratio, on the log scale.
    """

    def __init__(
        self,
        table: Table,
        cells: pd.Index,
        subject: str,
        assumed: list[str],
        design_effect: float,
        level: float,
    ) -> None:
        self._table, self._cells, self._subject, self._assumed = table, cells, subject, assumed
        self._n, self._design_effect, self._level = int(table.n_rows), design_effect, level
        self._complete = self._planned(self._n)

    def budget_for(self, width: float) -> float:
        """Find the fewest charts that give an interval of this width, half of the time.

        If no number will do, it is ``math.inf``. A warning then gives the width with all read.
        """
        _check_between("width", width, np.inf)
        if (least := self._width(self._complete)) > width:
            problem = (
                f"No budget reaches a width of {width:g}: with all {self._n:,} charts read, it is "
                f"{least:.3g}. That needs a larger cohort."
            )
            warn([problem])
            return math.inf
        budgets = range(MIN_VALIDATED, self._n + 1)
        return budgets[
            bisect_left(budgets, True, key=lambda k: self._width(self._planned(k)) <= width)
        ]

    def power(self, budget: int) -> float:
        """Return the chance that a comparison's interval excludes the null, on this budget."""
        if not self._table.estimand.has_null:
            raise ValueError("Power is for a comparison. Pass risk_ratio= and treated_share=.")
        return self._power(self._planned(budget))

    def allocation(self, budget: int) -> pd.DataFrame:
        """Share this budget among the cells of the records.

        Returns
        -------
        DataFrame
            For each recorded ``treatment`` and ``outcome``: the ``expected`` patients, how many of
            them ``to_validate``, and their ``sampling_prob``.
        """
        chances, counts = self._chances(budget), self._table.counts
        whole = np.diff(np.round(np.cumsum(chances * counts)), prepend=0).astype(int)
        expected = np.maximum(np.diff(np.round(np.cumsum(counts)), prepend=0).astype(int), whole)
        table = {"expected": expected, "to_validate": whole, "sampling_prob": chances}
        return pd.DataFrame(table, self._cells)

    def curve(self, budgets: int | Iterable[int] | None = None) -> pd.DataFrame:
        """Forecast the interval at these budgets; by default, 25 that span the possible range.

        Returns
        -------
        DataFrame
            By budget: the ``width``, and a comparison's ``power``. ``random_width`` is that of a
            simple random sample, and ``gain`` the square of its ratio to ``width``.
        """
        if budgets is None:
            budgets = np.unique(np.geomspace(min(50, self._n), self._n, 25).round().astype(int))
        rows = {}
        for budget in as_list(budgets):
            planned = self._planned(budget)
            width, even = self._width(planned), np.full(len(self._cells), budget / self._n)
            random = self._width(self._table.measured(even, self._design_effect))
            power = {"power": self._power(planned)} if self._table.estimand.has_null else {}
            rows[budget] = {
                "width": width,
                **power,
                "random_width": random,
                "gain": (random / width) ** 2,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("budget")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the width against the budget, beside random sampling's. Needs the ``plot`` extra."""
        curve = self.curve()
        ax = draw_forecast(curve["width"], curve["random_width"], ax)
        ax.set(xlabel="Charts", ylabel="Expected width of the interval", xscale="log")
        ax.xaxis.set_major_formatter("{x:,g}")
        return ax

    def protocol_text(self, budget: int) -> str:
        """Return a paragraph for a protocol or a grant, on a review of so many charts."""
        row, cells = self.curve([budget]).iloc[0], []
        for key, count in self.allocation(budget)["to_validate"].items():
            pairs = zip(self._cells.names, np.ravel(key), strict=True)
            cells.append(f"{count:,} {' '.join(_CELL_WORDS[name][k] for name, k in pairs)}")
        power = ""
        if "power" in row:
            share = "over 99%" if row["power"] > 0.99 else f"{row['power']:.0%}"
            power = f" The power is {share}, in a two-sided test."
        return (
            f"{self._assumptions()} We will read {budget:,.0f} charts, drawn at random by what the "
            f"records show: {'; '.join(cells)}. We expect {self._interval()} to be "
            f"{row['width']:.3g} wide, against {row['random_width']:.3g} for a simple random "
            f"sample.{power}"
        )

    def _chances(self, budget: Any) -> Array:
        if _read_count("budget", budget) > self._n:
            raise ValueError(
                f"budget={budget:,} exceeds the cohort's {self._n:,} patients. Lower it."
            )
        if budget == self._n:
            return np.ones(len(self._cells))
        return self._table.best_chances(budget)

    def _planned(self, budget: int) -> Measured:
        return self._table.measured(self._chances(budget), self._design_effect)

    def _power(self, effect: Measured) -> float:
        low, high = effect.limits(1 - self._level)
        return float(ndtr(low / effect.se) + ndtr(-high / effect.se))

    def _width(self, effect: Measured) -> float:
        """Near a full review the limits take another form, but nothing less is promised for it."""
        return float(max(np.ptp(k.limits(1 - self._level)) for k in (effect, self._complete)))

    def _interval(self) -> str:
        scale = ", on the log scale," * self._table.estimand.is_ratio
        return f"the {100 * self._level:g}% interval of the {self._subject}{scale}"

    def _assumptions(self) -> str:
        allowance = "We allow nothing for confounding." * self._table.estimand.has_null
        if self._design_effect != 1:
            allowance = f"We multiply the variance by a design effect of {self._design_effect:g}."
        sentences = [f"The cohort has {self._n:,} patients."]
        sentences += [f"We assume {each}." for each in self._assumed]
        return " ".join([*sentences, "The charts are taken as correct.", allowance]).strip()

    def _blocks(self) -> list[Block]:
        budgets = [*(k for k in _SHOWN_BUDGETS if k < self._n), self._n]
        lead = f"By the number of charts read, we expect {self._interval()} to have these widths."
        return [f"{self._assumptions()} {lead}", self.curve(budgets)]
