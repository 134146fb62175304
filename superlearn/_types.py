"""Type aliases and the package's warning class."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Split: TypeAlias = tuple[Array, Array]


class LearnerWarning(UserWarning):
    """A learner was dropped from a stack, or met data that it cannot serve well.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", LearnerWarning)  # a dropped learner now stops the fit
    """
