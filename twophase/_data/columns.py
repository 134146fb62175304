"""The caller's frame, with each column read once."""

from typing import Any

import numpy as np
import pandas as pd

from twophase._data.frames import describe_rows, get_column, is_tall
from twophase._data.variable import Variable
from twophase._types import Array

_IDENTIFIERS = ("cluster", "fold_groups")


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
            if is_plain and np.array_equal(self.frame[name], values):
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
