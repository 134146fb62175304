"""Take the caller's frame, and read each of its columns once."""

import re
from copy import deepcopy
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import check_memory
from twophase._input.values import Variable, describe_rows
from twophase._types import ABSENT, DESIGN, FREE_TEXT, Array

_KEPT_ATTRS = (DESIGN, FREE_TEXT, ABSENT)  # any other may hold text that a fit should not share
_TALL_ROWS = 100_000
_FEW_COLUMNS = 64  # pandas warns of a frame in a hundred pieces
_IDENTIFIERS = ("cluster", "fold_groups")


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas copy, so that later edits by the caller cannot reach a fit."""
    if isinstance(data, pd.DataFrame):
        check_memory(len(data), 0)
        frame = _copy_by_column(data) if is_tall(data) else data.copy()
        frame.attrs = {k: deepcopy(v) for k, v in data.attrs.items() if k in _KEPT_ATTRS}
        return frame
    if type(data).__module__.startswith("polars") and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    raise ValueError(f"data must be a pandas or polars DataFrame, not {type(data).__name__}.")


def is_tall(frame: pd.DataFrame) -> bool:
    return len(frame) > _TALL_ROWS and 0 < frame.shape[1] <= _FEW_COLUMNS


def _copy_by_column(data: pd.DataFrame) -> pd.DataFrame:
    """``copy`` goes on to merge the columns, which takes two more copies."""
    columns = [pd.Series(c.array, dtype=c.dtype, copy=True) for _, c in data.items()]
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.index, frame.columns = data.index.copy(), data.columns.copy()
    return frame


def _is_same(first: Array, second: Array) -> bool:
    """Bit for bit, so that gaps match too."""
    return np.array_equal(first.view(np.int64), second.view(np.int64))


def _from_polars(column: Any) -> Any:
    dtype = str(column.dtype)
    if dtype.startswith("Enum"):
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if dtype.startswith("Categorical"):
        return pd.Categorical(column.to_list())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    if column.dtype.is_integer() and column.null_count():  # as floats, long codes would merge
        values = column.fill_null(0).to_numpy()
        return pd.arrays.IntegerArray(values.copy(), column.is_null().to_numpy())
    return column.to_numpy()


def get_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    if not pd.api.types.is_hashable(name):
        raise ValueError(
            f"Expected the name of a column, not a {type(name).__name__}. Add the values to the "
            "frame, and pass their name."
        )
    if name not in frame.columns:
        if len(frame.columns) == 1 and (mark := re.search(r"[;,\t|]", str(frame.columns[0]))):
            raise ValueError(
                f"There is no column {name!r}: the frame has one column, {frame.columns[0]!r}. The "
                f"file was read with the wrong separator. Read it with sep={mark[0]!r}."
            )
        known = {str(column).casefold(): column for column in frame.columns}
        nearest = get_close_matches(str(name).casefold(), known, n=1, cutoff=0.5)
        hint = f"Did you mean {known[nearest[0]]!r}?" if nearest else ""
        raise ValueError(
            f"There is no column {name!r}. {hint or f'Choose from {list(frame.columns[:20])}.'}"
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"Several columns are named {name!r}. Rename or drop all but one.")
    return column


def aligned(values: Any, index: pd.Index, needed: Array, subject: str) -> Any:
    """A Series that has the ``needed`` rows, in the order of ``index``; all else as it is."""
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    if not (index.is_unique and values.index.is_unique and index[needed].isin(values.index).all()):
        raise ValueError(
            f"{subject} is a Series whose index is not the data's, or has repeated labels. Give it "
            "the data's index, or pass an array in the order of the rows."
        )
    return values.reindex(index)


def is_column(frame: pd.DataFrame, sampling_prob: Any) -> bool:
    """Whether ``sampling_prob`` names a column. A whole number does only if it is a label."""
    if isinstance(sampling_prob, int | np.integer):
        return sampling_prob in frame.columns
    return sampling_prob is not None and not isinstance(sampling_prob, Real)


class Columns:
    """``columns[name]`` is the variable in that column of ``frame``.

    If that is a part of the caller's frame, ``positions`` say where its rows stand there.
    """

    def __init__(self, frame: pd.DataFrame, positions: Array | None = None) -> None:
        self.frame, self.index, self.positions = frame, frame.index, positions
        self._variables: dict[Any, Variable] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: Any) -> Variable:
        column = get_column(self.frame, name)
        if name not in self._variables:
            self._variables[name] = Variable(column, self.positions)
        return self._variables[name]

    def describe(self, rows: Array) -> str:
        return describe_rows(rows, self.positions)

    def only(self, names: list[Any]) -> "Columns":
        return Columns(self.frame.loc[:, [name in names for name in self.frame]], self.positions)

    def with_values(self, values: dict[Any, Any]) -> "Columns":
        """A copy in which these columns are added or replaced."""
        frame = self.frame.copy(deep=False)
        for name, column in values.items():
            frame[name] = column
        changed = Columns(frame, self.positions)
        changed._variables = {k: v for k, v in self._variables.items() if k not in values}
        return changed

    def save_memory(self, copies: dict[Any, Array]) -> None:
        """If the frame is tall, forget what was read, and let equal ``copies`` replace columns."""
        if not is_tall(self.frame):
            return
        self._variables.clear()
        for name, values in copies.items():
            is_plain = name in self.frame and get_column(self.frame, name).dtype == np.float64
            if is_plain and _is_same(self.frame[name].to_numpy(), values):
                self.frame[name] = pd.Series(values, self.index, copy=False)

    def unused_name(self, name: str) -> str:
        while name in self.frame.columns:
            name += "'"
        return name

    def groups(self, names: list[Any], role: str) -> Array:
        """A code for each combination of these columns, in order of appearance."""
        combined = np.zeros(len(self), dtype=int)
        for name in names:
            variable = self[name]
            if role in _IDENTIFIERS:
                variable = Variable(variable.column, self.positions, "identifier")
            variable.require_no_gaps(role)
            combined = pd.factorize(combined * (variable.codes.max() + 1) + variable.codes)[0]
        return combined
