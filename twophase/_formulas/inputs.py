"""A formula's variables, which travel as arrays: numbers, or the positions of their levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.variable import Variable
from twophase._formulas.expressions import LABEL, POSITION, VALUE
from twophase._types import Array


@dataclass(frozen=True)
class Input:
    variable: Variable
    has_positions: bool

    @property
    def labels(self) -> list[Any]:
        if self.variable.is_declared:
            return self.variable.labels
        return [k.strip() if isinstance(k, str) else k for k in self.variable.labels]

    def read(self) -> Array:
        variable = self.variable
        if not self.has_positions:
            return variable.numbers()
        return np.where(variable.gaps, np.nan, variable.codes)

    def read_proxy(self, proxy: Variable) -> Array:
        """NaN where the proxy has a label that the variable lacks."""
        if not self.has_positions:
            if proxy.has_numbers:
                return proxy.numbers()
            return np.full(len(proxy.codes), np.nan)
        places = proxy.positions_in(self.variable)
        if None in places and len({*places}) > len(self.variable.levels):
            strays = [k for k, place in zip(proxy.labels, places, strict=True) if place is None]
            raise ValueError(
                f"No validated row of {self.variable.name!r} has the levels {strays[:6]} of its "
                f"proxy {proxy.name!r}. Validate some, merge them with another level, or pass a "
                "code for 'unknown' in missing_codes={column: codes}."
            )
        return proxy.by_level(places)

    def numbers(self, values: Array) -> Array:
        if not self.has_positions:
            return values
        return self._level_numbers[_as_codes(values)]

    @cached_property
    def _level_numbers(self) -> Array:
        """The number that each level stands for, and last a NaN for the gaps."""
        first_rows = np.unique(self.variable.codes, return_index=True)[1]
        of_levels = self.variable.numbers()[first_rows[-len(self.variable.levels) :]]
        return np.append(of_levels, np.nan)

    def view(self, kind: str, values: Array) -> Any:
        """What an alias of this kind stands for. Text and categories behave as in pandas."""
        variable = self.variable
        if kind == POSITION:
            return _as_codes(values)
        if not self.has_positions or (kind == VALUE and not variable.is_category):
            return pd.Series(self.numbers(values), copy=False)
        labels = pd.Index(self.labels, dtype=object)
        series = pd.Series(
            pd.Categorical.from_codes(_as_codes(values), labels, variable.kind == "ordered")
        )
        is_categorical = kind == LABEL or (kind == VALUE and variable.is_declared)
        return series if is_categorical else series.astype(object)


def _as_codes(values: Array) -> Array:
    return np.nan_to_num(values, nan=-1).astype(int)
