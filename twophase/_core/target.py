"""What a target must say: how to learn its models, how to score rows, and what to estimate."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.views import View
from twophase._input.sample import Sample, arms_in_words
from twophase._input.values import Variable
from twophase._report.voice import Voice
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
    except by the naive method, which leaves out the rows that are NaN.

    ``guess`` is a guess at χ from Z, on every row. It need not be right.
    """

    chi: Array
    guess: Array | None = None
    n_main: int | None = None  # raking matches the totals of so many columns, if not of all
    plug_in: Array | None = None  # what the models alone give for the means
    outcome_model: OutcomeModel | None = None  # what TMLE moves
    unknown: Array | None = None  # marks the columns of which the data say nothing
    # For a χ that was fitted with the sampling weights: how far each validated row pulls its own
    # value, and the scores under other probabilities.
    leverage: Array | float = 0.0
    reweighted: Callable[[Array], "Scores"] | None = None


@dataclass(frozen=True)
class Moments:
    """The mean of χ given Z, and factors whose outer products sum to its variance."""

    mean: Array
    factors: Array


@dataclass(frozen=True)
class YesNo:
    """A yes or no that the charts answer, on the validated rows.

    ``slopes`` say how χ moves from no to yes, and ``cell`` numbers the groups of like rows.
    ``is_alone`` says that the charts tell nothing else.
    """

    is_yes: Array
    slopes: Array
    cell: Array
    is_alone: bool


@dataclass(frozen=True)
class Estimand:
    """A function of the means of the score columns. A ratio's ``value`` is its logarithm.

    ``measure`` says what it is, and ``detail`` which of several, such as a pair of arms.
    A risk lies from ``lowest`` to 1, and ``base`` gives the part of the rows that it is a share of.
    """

    name: str
    measure: str
    value: Callable[[Array], Any]
    detail: str = ""
    arm: Any = None
    is_risk: bool = False
    is_ratio: bool = False
    has_null: bool = False  # whether it compares, so that zero means no difference
    is_defined: Callable[[Array], bool] | None = None
    lowest: float = 0.0
    base: Callable[[Array], Any] | None = None
    is_time: bool = False

    @property
    def title(self) -> str:
        return f"{self.measure}, {self.detail}" if self.detail else self.measure

    def for_method(self, method: str) -> "Estimand":
        return self

    def value_at(self, means: Array) -> float:
        if np.isnan(means).any() or (self.is_defined and not self.is_defined(means)):
            return np.nan
        return float(self.value(means))

    def linearise(self, means: Array) -> tuple[float, Array]:
        """The value and its gradient, by the complex step, which is exact to rounding."""
        if np.isnan(value := self.value_at(means)):
            return value, np.full(len(means), np.nan)
        return value, self.value(means[:, None] + 1e-100j * np.eye(len(means))).imag * 1e100


def column(position: int, means: Array) -> Array:
    return means[position]


@dataclass(frozen=True)
class Needs:
    """What the chosen methods will read. A target may skip any model that serves nothing else."""

    approaches: list[Approach]
    guess: bool  # of the weighting approach
    moments: bool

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
    floor: str = ""  # of the propensity, in words
    are_imputed: bool = False  # whether g and m were fitted on imputed covariates


class Target:
    """A quantity that is a smooth function of the means of some complete-data scores.

    A subclass sets the first five attributes, and writes `fit`, `scores`, `estimands` and `aim`.
    """

    methods: tuple[str, ...]  # the first leads
    columns: tuple[str, ...]  # of the scores
    names: list[str]  # of the estimands that were asked for
    planned: list[str]  # those that a wave is planned for by default
    contrasts: Array  # combinations of the columns, for the ensemble's weight and for warnings

    has_final_guess = False  # or else a projection learns what the guess misses
    has_bounded_scores = False  # so that no value of the outcome can be wild
    always_seen: tuple[str, ...] = ()  # the columns that need no chart
    choice = "arm"  # the argument that picks one of several estimands of a name,
    labels: Sequence[Any] = ()  # and what it may be
    voice = Voice()

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @property
    def outcome_name(self) -> str:
        return self.voice.name(self.sample.roles.outcome)

    @property
    def arm_words(self) -> list[str]:
        """The arms' own labels. Those of a yes/no treatment say nothing, unless they are named."""
        treatment, labels = self.sample.roles.treatment, self.sample.arm_labels
        return arms_in_words([self.voice.level(treatment, label) for label in labels])

    def in_voice(self, voice: Voice) -> Self:
        target = copy(self)
        target.voice = voice
        return target

    def counts_behind(self, estimand: Estimand, charts: Array) -> list[float]:
        """The numbers among these ``charts`` that it would give away, for a report to check."""
        return []

    def label_in_words(self, label: Any) -> str:
        """One of its ``labels``, for the row of a table."""
        return self.voice.level(self.sample.roles.outcome, label)

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Any]:
        """All learning. For each approach, a frozen dataclass of the models that it needs."""
        raise NotImplementedError

    def scores(self, view: View, nuisances: Any) -> Scores:
        """Algebra on that dataclass, in which the models' predictions now stand."""
        raise NotImplementedError

    def estimands(self, name: str) -> list[Estimand]:
        """The estimands of this name, one for each arm that has it; an error if there is none."""
        raise NotImplementedError

    def aim(self) -> str:
        """What is estimated, to follow "We estimated"."""
        raise NotImplementedError

    def assumptions(self) -> list[str]:
        """Sentences on what this question needs, beyond a valid validation sample."""
        return []

    def constrained(self, projection: Array) -> Array:
        """φ, made to keep a rule that ties the columns of χ together."""
        return projection

    def moments(self, view: View, nuisances: Any) -> Moments | None:
        """Those of χ given Z. None leaves them to be learnt from the projection's residuals."""
        return None

    def answers(self, view: View, nuisances: Any) -> list[YesNo]:
        """Each yes or no in χ whose rarer side an interval must allow for, seen or not."""
        return []

    def predictions(self, view: View, nuisances: dict[Approach, Any]) -> Predictions:
        return Predictions()

    def planning_for(self, names: list[str]) -> "Target":
        """The same target, with these estimands planned, and with the columns that they need."""
        target = copy(self)
        target.planned = names
        return target

    def on(self, sample: Sample) -> Self:
        """The same question, where other rows are eligible."""
        target = copy(self)
        target.sample = sample
        return target

    def for_groups(self, codes: Array) -> "Target":
        """One whose scores are right within each group, if these are not. -1 is in none."""
        return self

    def of_group(self, code: int) -> "Target":
        """That target, with the estimands of one of its groups."""
        return self

    @property
    def only_positives(self) -> bool:
        """Whether no row was read that the outcome's record leaves unflagged."""
        return self.sample.assumed is not None

    @property
    def has_variance(self) -> bool:
        """With no event, a variance of zero would be a false claim."""
        return self.sample.true.outcome_varies

    def count_events(self) -> dict[str, int]:
        """Each kind of validated row of which an interval needs several."""
        true, known = self.sample.true, self.sample.validated
        if not true.is_binary:
            return {}
        n_events = int(true.outcome[known].sum())
        return {"events": n_events, "non-events": int(known.sum()) - n_events}

    def problems(self) -> list[Remark]:
        return []

    def why_unavailable(self, method: str) -> str:
        if method not in self.methods:
            return f"this analysis offers {list(self.methods)}"
        if method == "naive" and self.sample.doubts:
            return self.sample.doubts[0].removesuffix(".")
        if method == "naive" and self.sample.recorded is None:
            roles = self.sample.roles
            lacking = [
                k for k in self.sample.phase_two if k not in (*roles.proxies, roles.eligible)
            ]
            need = "it needs a proxy, and one that varies, for every variable measured in phase two"
            return f"{need}, and there is none for {lacking}" if lacking else need
        return ""

    def why_unknown(self, rows: Array) -> str:
        """Why these rows cannot tell of the target, though each arm has validated ones."""
        return ""

    def check_groups(self, variable: Variable, is_refitted: bool) -> list[Remark]:
        """Refuse a column whose groups have no meaning here, and return any problems with it."""
        return []

    def describe_models(self, predictions: Predictions, is_complete_data: bool) -> list[str]:
        """Sentences for the methods. ``is_complete_data`` says that nothing needed correcting."""
        return []

    def planned_gradients(self, means: Array) -> Array:
        """A ratio with next to no events has none, and the contrasts then stand in."""
        estimands = [estimand for name in self.planned for estimand in self.estimands(name)]
        gradients = np.array([estimand.linearise(means)[1] for estimand in estimands])
        return self.contrasts[: len(estimands)] if np.isnan(gradients).any() else gradients

    def all_estimands(self) -> list[Estimand]:
        return [estimand for name in self.names for estimand in self.estimands(name)]
