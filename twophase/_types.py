"""Type aliases and the package's warning class."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Blocks: TypeAlias = dict[Any, dict[str, Array]]  # the numbers for each column, by its name
# True and recorded values: by the true column, and by what each of the two rows is called.
ProxyPairs: TypeAlias = dict[tuple[Any, str, str], Array]


class TwoPhaseWarning(UserWarning):
    """Something in the data or the fit may make the numbers unreliable.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", TwoPhaseWarning)  # a doubtful analysis now stops
    """


class RowProblem(str):
    """A warning that names rows or their values, with a ``public`` wording that does not."""

    public = "A warning that names single rows was raised. See fit.warnings."

    def shared_as(self, public: str) -> "RowProblem":
        self.public = public
        return self


class Unused(str):
    """A warning that an argument has no effect on the call."""
