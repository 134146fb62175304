"""What a target must say: how to learn its models, how to score rows, and what to estimate."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.leverage import Shortfall
from twophase._core.views import View
from twophase._input.sample import Sample
from twophase._types import Approach, Array, Remark


@dataclass(frozen=True)
class OutcomeModel:
    """Y, A, m and g, for the first columns of χ: those that are m + 1(A=a) (Y - m) / g."""

    outcome: Array
    arms: Array
    mean: Array
    propensity: Array
    imputed_arms: Array | None  # λ, if the projection starts from it


@dataclass(frozen=True)
class Scores:
    """``chi`` is χ, with a row for each of a target's columns. Only validated rows are read,
    except by the naive method, which leaves out the rows that are NaN. So in a large view, it may
    have those rows alone.

    ``guess`` is a guess at χ from Z, on every row. It need not be right.
    """

    chi: Array
    guess: Array | None = None
    n_main: int | None = None  # raking matches the totals of so many columns, if not of all
    plug_in: Array | None = None  # what the models alone give for the means
    outcome_model: OutcomeModel | None = None  # what TMLE moves
    unknown: Array | None = None  # marks the columns of which the data say nothing
    sums_to_one: bool = False  # on each row, as φ then must
    # For a χ that was fitted with the sampling weights: how far each validated row pulls its own
    # value, and the scores under other probabilities.
    leverage: Array | float = 0.0
    reweighted: Callable[[Array], "Scores"] | None = None
    # For a regression: vectors whose outer products sum to its information, and their rows.
    information: Callable[[], tuple[Array, Array]] | None = None
    shortfall: Shortfall | None = None


@dataclass(frozen=True)
class Moments:
    """The mean of χ given Z, and factors whose outer products sum to its variance.

    To that, each row may add its ``multiple`` of one ``common`` matrix.
    """

    mean: Array
    factors: Array
    common: Array | float = 0.0
    multiple: Array | float = 0.0

    def variance(self, gradient: Array) -> Array:
        """Of one combination, by row."""
        common = np.sum(np.outer(gradient, gradient) * self.common)
        return ((gradient @ self.factors) ** 2).sum(axis=0) + common * self.multiple

    def total(self, weight: Array) -> Array:
        """The weighted sum of the rows' variances."""
        common = self.common * np.sum(weight * self.multiple) + np.zeros((len(self.mean),) * 2)
        return sum(((each * weight) @ each.T for each in self.factors), common)


@dataclass(frozen=True)
class YesNo:
    """A yes or no that the charts answer, on the validated rows.

    ``slopes`` say how χ moves from no to yes, and ``cell`` numbers the groups of like rows.
    """

    is_yes: Array
    slopes: Array
    cell: Array


@dataclass(frozen=True)
class Estimand:
    """A function of the means of the score columns. A ratio's ``value`` is its logarithm.

    ``arm`` says which of several it is about: an arm, a class, a quantile or a record. A risk lies
    from ``lowest`` to 1, and ``base`` gives the part of the rows that it is a share of. One that
    compares two others on the same charts has them as its ``parts``. ``in_range`` moves means that
    noise has carried out of their range back to it.
    """

    name: str
    value: Callable[[Array], Any]
    arm: Any = None
    is_risk: bool = False
    is_ratio: bool = False
    has_null: bool = False  # whether it compares, so that zero means no difference
    is_defined: Callable[[Array], bool] | None = None
    lowest: float = 0.0
    base: Callable[[Array], Any] | None = None
    is_time: bool = False
    parts: tuple["Estimand", ...] = ()
    in_range: Callable[[Array], Array] = np.asarray

    def for_method(self, method: str) -> "Estimand":
        return self

    def value_at(self, means: Array) -> float:
        if np.isnan(means).any() or (self.is_defined and not self.is_defined(means)):
            return np.nan
        value = self.value(self.in_range(means))
        return float(np.clip(value, self.lowest, 1) if self.is_risk else value)

    def linearise(self, means: Array) -> tuple[float, Array]:
        """The value and its gradient, by the complex step, which is exact to rounding."""
        if np.isnan(value := self.value_at(means)):
            return value, np.full(len(means), np.nan)
        stepped = self.in_range(means)[:, None] + 1e-100j * np.eye(len(means))
        return value, self.value(stepped).imag * 1e100


def column(position: int, means: Array) -> Array:
    return means[position]


@dataclass(frozen=True)
class Needs:
    """What the chosen methods will read. A target may skip any model that serves nothing else."""

    approaches: list[Approach]
    guess: bool  # of the weighting approach
    moments: bool
    projection: bool  # or else that guess serves only the moments

    @property
    def imputations(self) -> bool:
        """Whether the true values must be predicted from Z."""
        return "imputation" in self.approaches or self.guess


@dataclass(frozen=True)
class Predictions:
    """What a fit shows of its nuisances: columns by name, and how many rows were at each bound."""

    columns: dict[str, Array] = field(default_factory=dict)
    bounded: dict[str, int] = field(default_factory=dict)
    propensity: Array | None = None  # of each arm, on the validated rows
    floor: tuple[float, ...] = ()  # of each arm's propensity
    is_scaled: bool = False  # so that each arm's weights sum to the cohort
    are_imputed: bool = False  # whether g and m were fitted on imputed covariates


@dataclass(frozen=True)
class Evidence:
    """What the validated rows can carry. ``events`` counts each kind that an interval needs."""

    events: dict[str, int] = field(default_factory=dict)
    has_variance: bool = True  # with no event, a variance of zero would be a false claim
    is_bounded: bool = False  # so that no value of the outcome can be wild
    only_positives: bool = False  # no row was read that the outcome's record leaves unflagged
    problems: list[Remark] = field(default_factory=list)


class Target:
    """A quantity that is a smooth function of the means of some complete-data scores.

    A subclass sets ``columns`` and ``names``, and writes `fit`, `scores` and `estimands`.
    """

    methods: tuple[str, ...] = ("eem", "onestep_weighting", "raking", "ipw", "naive")
    on_request: tuple[str, ...] = ()  # methods that are not fitted until a result is asked for them
    columns: tuple[str, ...]  # of χ
    names: Sequence[str]  # of the estimands that were asked for
    is_logarithm = False  # whether each mean is one, as a regression's coefficient may be
    has_final_guess = False  # or else a projection learns what the guess misses

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @cached_property
    def contrasts(self) -> Array:
        """The combinations of columns that the ensemble's weight and the warnings look at."""
        return np.eye(len(self.columns))

    @cached_property
    def planned(self) -> Sequence[str]:
        """The estimands that matter most, such as for a further wave."""
        return self.names

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Any]:
        """Do all the learning. For each approach, return a frozen dataclass of its models."""
        raise NotImplementedError

    def scores(self, view: View, nuisances: Any) -> Scores:
        """Compute χ from that dataclass, in which the models' predictions now stand."""
        raise NotImplementedError

    def estimands(self, name: str) -> list[Estimand]:
        """Return the estimands of this name, one for each arm that has it."""
        raise NotImplementedError

    def moments(self, view: View, nuisances: Any) -> Moments | None:
        """Return those of χ given Z. None leaves them to be learnt from the residuals."""
        return None

    def binary_parts(self, view: View, nuisances: Any) -> list[YesNo]:
        """List each yes or no in χ whose rarer side an interval must allow for, seen or not."""
        return []

    def predictions(self, view: View, approach: Approach, nuisances: Any) -> Predictions:
        """Choose what a fit shows of one approach's models."""
        return Predictions()

    def evidence(self) -> Evidence:
        """Say what the validated rows can carry."""
        true, events = self.sample.true, {}
        if true.is_binary:
            n_events = int(true.outcome[self.sample.validated].sum())
            events = {"events": n_events, "non-events": int(self.sample.validated.sum()) - n_events}
        return Evidence(events, true.outcome_varies, only_positives=self.sample.assumed is not None)

    def on(self, sample: Sample, groups: Array | None = None, group: int = 0) -> Self:
        """Ask the same of a sample in which other rows are eligible, or of one of its ``groups``.

        Most scores serve every group alike, so the groups' codes are of no concern to them.
        """
        if sample is self.sample:
            return self
        target = copy(self)
        target.sample = sample
        return target


def all_estimands(target: Target) -> list[Estimand]:
    return [estimand for name in target.names for estimand in target.estimands(name)]


def planned_gradients(target: Target, means: Array) -> Array:
    """A ratio with next to no events has none, and the contrasts then stand in."""
    estimands = [estimand for name in target.planned for estimand in target.estimands(name)]
    gradients = np.array([estimand.linearise(means)[1] for estimand in estimands])
    return target.contrasts[: len(estimands)] if np.isnan(gradients).any() else gradients
