"""Type aliases and the package's warning class."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray, spmatrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from pygam.terms import Term, TermList
else:
    Axes = Term = TermList = object  # slow to load, and matplotlib is optional

Array: TypeAlias = NDArray[Any]
Split: TypeAlias = tuple[Array, Array]


class Estimator(Protocol):
    """A scikit-learn regressor or classifier."""

    def fit(self, *data: Any, **options: Any) -> Any: ...


class Splitter(Protocol):
    """A scikit-learn splitter, such as GroupKFold."""

    def split(self, *data: Any, **options: Any) -> Iterable[Split]: ...


# What the public calls take.
Matrix: TypeAlias = ArrayLike | pd.DataFrame | sparray | spmatrix
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
Folds: TypeAlias = int | Splitter | Iterable[tuple[ArrayLike, ArrayLike]]
LibraryName: TypeAlias = Literal["default", "fast", "thorough"]
Learners: TypeAlias = LibraryName | Sequence[LibraryName | Estimator | tuple[str, Estimator]] | None
FamilyChoice: TypeAlias = (
    Literal["gaussian", "binomial", "poisson", "gamma", "tweedie"]
    | tuple[Literal["tweedie"], float]
    | None
)
Meta: TypeAlias = Literal["convex", "nnls", "discrete"]
LossChoice: TypeAlias = (
    Literal["squared", "log", "absolute", "huber", "auc"]
    | tuple[Literal["quantile"], float]
    | Callable[..., Any]
)
NestedPlot: TypeAlias = Literal["risk", "calibration"]
Terms: TypeAlias = Term | TermList | None


class LearnerWarning(UserWarning):
    """A learner was dropped from a stack, or met data that it cannot serve well.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", LearnerWarning)  # a dropped learner now stops the fit
    """
