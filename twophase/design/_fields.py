"""What reviewers may answer, and how to read what they typed."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.labels import answer, fold, is_number, is_yes_no
from twophase._data.variable import Variable, find_among

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+(?:e[-+]?\d+)?")


@dataclass(frozen=True)
class Field:
    """Either a list of allowed ``values``, or a range from ``low`` to ``high``."""

    values: list[Any] | None = None
    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        if self.values is None:
            return f"a number from {self.low:g} to {self.high:g}"
        return f"one of {self.values}"

    @property
    def is_numeric(self) -> bool:
        """Whether floats can hold its values. They would shorten a long code."""
        return all(isinstance(v, Real) and abs(float(v)) < 2**53 for v in self.values or [])

    def read(self, cell: Any, decimal_mark: str | None) -> Any:
        """The answer in a cell, or None if it is blank. A ValueError says what is wrong with it."""
        if cell is None or pd.isna(cell) is True:
            return None
        text = unguard(cell)
        for allowed in self.values or []:  # an allowed value may be spelled like a missing one
            if isinstance(text, str) and str(allowed).casefold() == text.casefold():
                return allowed
        if fold(text) is None:
            return None
        readings = _numbers(text, decimal_mark)
        if self.values is None:
            found = [number for number in readings if self.low <= number <= self.high]
        else:
            # A plain number is looked up as it was typed: a float would shorten a long code.
            plain = float(fold(text)) if is_number(fold(text)) else None
            others = [number for number in readings if number != plain]
            places = {find_among(self.values, number) for number in others}
            places.add(self._place_of(text))
            found = [value for place, value in enumerate(self.values) if place in places]
        if len(found) > 1:
            raise ValueError(
                f"reads {cell!r}, which could be {found[0]} or {found[1]}; type it without a "
                "thousands mark"
            )
        if not found:
            raise ValueError(f"reads {cell!r}, but must be {self}")
        return found[0]

    def _place_of(self, text: Any) -> int | None:
        """Any spelling of yes or no will do, unless it would merge F with N, or T with Y."""
        allowed, key = self.values or [], fold(text)
        words = [fold(value) for value in allowed if answer(fold(value)) is not None]
        if answer(key) is None or key in words:
            return find_among(allowed, text)
        if key in ("f", "n", "t", "y") and not is_yes_no([*words, key]):
            return None
        same = [k for k, value in enumerate(allowed) if answer(fold(value)) == answer(key)]
        # Beside M, an F is not 'false'.
        is_level = words == ["f"] and len(allowed) > 1
        return same[0] if len(same) == 1 and not is_level else None


def read_fields(fields: Any) -> dict[str, Field]:
    if not isinstance(fields, Mapping) or not fields or not all(isinstance(k, str) for k in fields):
        raise ValueError("fields must be a dict by name, as {'event': [0, 1], 'cd4': (0, 3000)}.")
    read = {}
    for name, allowed in fields.items():
        items = (
            [v.item() if isinstance(v, np.generic) else v for v in allowed]
            if isinstance(allowed, list | tuple)
            else []
        )
        is_plain = all(isinstance(value, str | int | float) and value == value for value in items)
        if (
            isinstance(allowed, tuple)
            and len(items) == 2
            and all(isinstance(v, Real) for v in items)
            and items[0] < items[1]
        ):
            read[name] = Field(None, float(items[0]), float(items[1]))
        elif isinstance(allowed, list) and items and is_plain and _are_distinct(items):
            read[name] = Field(items)
        else:
            raise ValueError(
                f"The field {name!r} must have a list of distinct values, as [0, 1], or a range, "
                f"as (0, 3000), not {allowed!r}."
            )
    return read


def _are_distinct(values: list[Any]) -> bool:
    """One value may be spelled like a gap, such as 'NA'."""
    return len({*Variable.of(values).codes.tolist()}) == len(values)


def find_decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that a sheet's unambiguous numbers use, if they agree."""
    texts = [cell.strip().lower() for cell in cells if isinstance(cell, str)]
    marks = {
        found[1] for t in texts if (found := _DECIMAL.fullmatch(t)) and not _GROUPED.fullmatch(t)
    }
    return marks.pop() if len(marks) == 1 else None


def unguard(cell: Any) -> Any:
    """Text without stray spaces, or the marks that keep a spreadsheet from reinterpreting it."""
    if not isinstance(cell, str):
        return cell
    text = re.sub("[\u200b\ufeff]", "", cell).strip()
    return wrapped[1] if (wrapped := re.fullmatch(r'="(.*)"', text)) else text.removeprefix("'")


def _numbers(cell: Any, decimal_mark: str | None) -> list[float]:
    """Every number that a cell could mean."""
    label = fold(cell.replace("\u2212", "-") if isinstance(cell, str) else cell)
    plain = [float(label)] if is_number(label) and math.isfinite(label) else []
    if not isinstance(cell, str):
        return plain
    text, readings = " ".join(cell.replace("\u2212", "-").lower().split()), []
    grouped, decimal = _GROUPED.fullmatch(text), _DECIMAL.fullmatch(text)
    if decimal and not (grouped and decimal_mark not in (None, decimal[1])):
        readings.append(float(text.replace(",", ".")))
    if grouped and not (decimal and decimal_mark == grouped[1]):
        readings.append(float(text.replace(grouped[1], "").replace(",", ".")))
    return readings or plain
