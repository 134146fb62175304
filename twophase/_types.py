"""Type aliases, the names in a review's frame, and the kinds of warning."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, TypeAlias, Union

import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    import polars
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is optional, and slow to load

Array: TypeAlias = NDArray[Any]
Blocks: TypeAlias = dict[Any, dict[str, Array]]  # the numbers for each column, by its name


class Estimator(Protocol):
    """A scikit-learn regressor or classifier."""

    def fit(self, *data: Any, **options: Any) -> Any: ...


# What the public calls take.
Frame: TypeAlias = Union[pd.DataFrame, "polars.DataFrame"]
Name: TypeAlias = Hashable  # of a column
Names: TypeAlias = Name | Sequence[Name]
Label: TypeAlias = Hashable  # a value in a column
Codes: TypeAlias = Label | Sequence[Label] | Mapping[Any, Label | Sequence[Label]]
Labels: TypeAlias = Mapping[Any, str] | None  # by column, or by (column, level)
FilePath: TypeAlias = str | PathLike[str]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Nuisance: TypeAlias = Literal[
    "outcome",
    "propensity",
    "projection",
    "outcome_imputation",
    "treatment_imputation",
    "sampling",
    "hazard",
]
Library: TypeAlias = (
    Literal["paper", "fast", "thorough"]
    | Estimator
    | Sequence[str | Estimator | tuple[str, Estimator]]
    | None
)
Learners: TypeAlias = Library | Mapping[Nuisance | Literal["default"], Library]
CrossFit: TypeAlias = Literal["auto", "variance", "full", "none"]
ImputationFit: TypeAlias = Literal["weighted", "ratio"]
EemFit: TypeAlias = Literal["auto", "validated", "paper"]
Interval: TypeAlias = Literal["auto", "blended", "observed"]
StackFamily: TypeAlias = Literal["gaussian", "binomial", "poisson"]
Family: TypeAlias = Literal["gaussian", "binomial", "poisson", "cox"]
EffectMethod: TypeAlias = Literal[
    "ensemble",
    "onestep_imputation",
    "onestep_weighting",
    "eem",
    "tmle",
    "plugin_imputation",
    "plugin_weighting",
    "naive",
    "ipw",
    "raking",
]
MeanMethod: TypeAlias = Literal["eem", "onestep_weighting", "raking", "ipw", "naive"]
AccuracyMethod: TypeAlias = Literal["onestep_weighting", "ipw"]
QuantileMethod: TypeAlias = Literal["onestep_weighting", "ipw", "naive"]
MeasureName: TypeAlias = Literal[
    "sensitivity",
    "specificity",
    "ppv",
    "npv",
    "accuracy",
    "f1",
    "kappa",
    "auc",
    "brier",
    "prevalence",
]
RegressionMethod: TypeAlias = Literal["onestep", "raking", "ipw", "naive"]
EffectName: TypeAlias = Literal[
    "ate",
    "mean_treated",
    "mean_control",
    "mean",
    "risk_ratio",
    "odds_ratio",
    "att",
    "atc",
    "rmst_difference",
    "rmst",
    "hazard_ratio",
]
Population: TypeAlias = Literal["all", "treated", "control", "overlap"]

# Which models a method rests on: the paper's two approaches, or the records as if they were true.
Approach: TypeAlias = Literal["naive", "imputation", "weighting"]

# All that the frame of a review tells an analysis. First, the columns that it adds to the fields.
DESIGN_COLUMNS = {"selected": "selected", "sampling_prob": "sampling_prob"}  # by their role
STATUS_COLUMN, UNCLEAR_COLUMN = "review_status", "review_unclear"
# Then the keys of its attrs. A merge or a CSV file loses those, so none may be required.
DESIGN = "review_design"  # the design's columns, by their role
FREE_TEXT = "free_text"  # the columns that hold notes
ABSENT = "withdrawn_and_absent"  # counts of such "rows", those "drawn", and the rows "remaining"
SET_ASIDE = "set_aside"  # counts of the patients who were marked ineligible, by reason


class FreeText(str):
    """A reviewer's note, which may identify a patient. The type marks it where attrs are lost."""


class TwoPhaseWarning(UserWarning):
    """Something in the data or the fit may make the numbers unreliable.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", TwoPhaseWarning)  # a doubtful analysis now stops
    """


class Remark(str):
    """A warning or a note for the analyst, which may give counts, values, levels and rows.

    Its ``public`` wording has none of those, and is all that a report or a checkpoint gets. A
    fixed sentence needs no second wording.
    """

    public: str

    def __new__(cls, private: str, public: str | None = None) -> Self:
        remark = super().__new__(cls, private)
        remark.public = private if public is None else public
        return remark


class Unused(Remark):
    """A warning that an argument has no effect on the call."""
