"""One question of a review, and what reviewers may answer."""

import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import date
from functools import cached_property
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from twophase._input.values import Variable, fold
from twophase._types import Label
from twophase.design._review.cells import (
    Uncalculated,
    choices_meant,
    free_text,
    is_blank,
    numbers_meant,
    spelled_as,
    unguard,
)
from twophase.design._review.dates import FIRST_DATE, LAST_DATE, dates_meant

Value: TypeAlias = str | int | float
Allowed: TypeAlias = list[Any] | tuple[float, float] | tuple[date, date] | Literal["date", "text"]


@dataclass(frozen=True)
class Field:
    """A question on a review's form, where a plain list or range does not say enough.

    Parameters
    ----------
    allowed : list, (low, high), "date" or "text"
        The values to choose from, a range of numbers or of dates, any date, or free text.
    only_if : dict, optional
        The question is asked only if each of these fields has this value, or one of a list.
    otherwise : column name or constant, optional
        What `Review.data` holds where the question is not asked. By default it is empty.
    unclear : str or number, optional
        The answer for "the chart does not say". It finishes the chart, and is a gap in the data.
    required : bool, default True
        Whether a chart stays pending without this answer.
    since : column name, optional
        For a date: the cohort's date of baseline. `Review.data` then holds the time since it.
    label : str, optional
        The question in words, for the reviewers. A sheet may have it as the column's header.

    Examples
    --------
    >>> print(Field((0, 30), only_if={"event": 1}, otherwise="last_seen", unclear="unclear"))
    a number from 0 to 30, or 'unclear'
    """

    allowed: Allowed
    _: KW_ONLY
    only_if: Mapping[str, Any] | None = None
    otherwise: Label = None
    unclear: Value | None = None
    required: bool = True
    since: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "allowed", _read_allowed(self.allowed))
        object.__setattr__(self, "unclear", plain(self.unclear))
        object.__setattr__(self, "otherwise", plain(self.otherwise))
        if not isinstance(self.only_if, Mapping | None):
            raise ValueError(f"only_if must be a dict, as {{'event': 1}}, not {self.only_if!r}.")
        if not isinstance(self.required, bool):
            raise ValueError(f"required must be True or False, not {self.required!r}.")
        if not isinstance(self.label, str | None):
            raise ValueError(f"label must be text, not {self.label!r}.")
        if self.otherwise is not None and (not self.only_if or self.allowed == "text"):
            raise ValueError("otherwise= needs only_if=, and a field that is not free text.")
        if self.since is not None and (kind_of(self) != "date" or not isinstance(self.since, str)):
            raise ValueError("since= names a column of the cohort, for a field of dates.")
        if self.unclear is not None and not _is_apart(self):
            raise ValueError(
                f"unclear={self.unclear!r} must be a word or a code that is no other answer, in a "
                "field that is not free text. Leave it out of the allowed values."
            )

    def __str__(self) -> str:
        return str(Question(self))


def kind_of(field: Field) -> Literal["choice", "number", "date", "text"]:
    if isinstance(field.allowed, list):
        return "choice"
    if isinstance(field.allowed, tuple):
        return "date" if isinstance(field.allowed[0], date) else "number"
    return field.allowed


class Question:
    """Reads the answers to a field. A date is held as ISO text, which sorts as dates do."""

    def __init__(self, field: Field) -> None:
        self.field, self.kind, self.unclear = field, kind_of(field), field.unclear
        self.values: list[Any] = field.allowed if isinstance(field.allowed, list) else []
        self.choices = self.values if self.unclear is None else [*self.values, self.unclear]
        limits = field.allowed if isinstance(field.allowed, tuple) else (FIRST_DATE, LAST_DATE)
        self.low: Any = limits[0].isoformat() if isinstance(limits[0], date) else limits[0]
        self.high: Any = limits[1].isoformat() if isinstance(limits[1], date) else limits[1]

    def __str__(self) -> str:
        if self.kind == "choice":
            return f"one of {self.choices}"
        if self.kind == "text":
            return "free text"
        if self.kind == "number":
            wanted = f"a number from {self.low:g} to {self.high:g}"
        else:
            wanted = f"a date, written as 2024-01-31, from {self.low} to {self.high}"
        return wanted if self.unclear is None else f"{wanted}, or {self.unclear!r}"

    @cached_property
    def codes(self) -> dict[str, Any]:
        """Each choice by its code in REDCap: itself if it can be, so that exports are legible."""
        codes, prefix = {}, "choice_"
        while any(str(value).casefold().startswith(prefix) for value in self.choices):
            prefix += "0"
        for number, value in enumerate(self.choices, start=1):
            is_code = re.fullmatch(r"[A-Za-z0-9_]+|-?[0-9]+", str(value))
            codes[str(value) if is_code else f"{prefix}{number}"] = value
        return codes

    def allows(self, value: Any) -> bool:
        """Whether `read` could have given this value."""
        if value in self.choices:
            return True
        if self.kind == "number":
            return isinstance(value, int | float) and self.low <= value <= self.high
        if self.kind == "date":
            return self.low <= date.fromisoformat(value).isoformat() == value <= self.high
        return self.kind == "text" and isinstance(value, str)

    def read(self, cell: Any, decimal_mark: str | None = ".", dayfirst: bool | None = None) -> Any:
        """The answer in a cell, or None if it is blank. A ValueError says what is wrong with it."""
        if is_blank(cell):
            return None
        if self.kind == "text":
            return free_text(cell)
        if isinstance(cell, Uncalculated):
            raise ValueError(
                f"is the formula {cell}, whose result is not stored; open the file in a "
                "spreadsheet and save it, or write the value"
            )
        text = unguard(cell)
        if (value := spelled_as(self.choices, text)) is not None:
            return value
        if (code := spelled_as(self.codes, text)) is not None:
            return self.codes[code]
        if fold(text) is None:
            return None
        if fold(text) == fold(self.unclear):
            return self.unclear
        meanings = self.meanings(text, decimal_mark, dayfirst)
        if len(meanings) > 1:
            remedy = "type it without a thousands mark"
            if self.kind == "date":
                remedy = "write the year first or, for a sheet, pass dayfirst="
            raise ValueError(
                f"reads {cell!r}, which could be {meanings[0]} or {meanings[1]}; {remedy}"
            )
        if not meanings and self.kind == "date" and self.meanings(text, None, None):
            raise ValueError(f"reads {cell!r}, which is no date with dayfirst={dayfirst}")
        if not meanings:
            raise ValueError(f"reads {cell!r}, but must be {self}")
        return meanings[0]

    def meanings(self, text: Any, decimal_mark: str | None, dayfirst: bool | None) -> list[Any]:
        if self.kind == "choice":
            return choices_meant(self.values, text, decimal_mark)
        readings: list[Any]
        if self.kind == "date":
            readings = [day.isoformat() for day in dates_meant(text, dayfirst)]
        else:
            readings = numbers_meant(text, decimal_mark)
        return [reading for reading in readings if self.low <= reading <= self.high]


def plain(value: Any) -> Any:
    """As JSON holds it."""
    if isinstance(value, date | np.datetime64):
        return str(value)[:10]
    return value.item() if isinstance(value, np.generic) else value


def is_value(value: Any) -> bool:
    """Whether JSON can hold it."""
    return isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))


def _read_allowed(allowed: Any) -> Any:
    if isinstance(allowed, str) and allowed in ("date", "text"):
        return allowed
    if isinstance(allowed, list):
        values = [*map(plain, allowed)]
        if values and all(map(is_value, values)) and _are_distinct(values):
            return values
    if isinstance(allowed, tuple) and len(allowed) == 2:
        if all(isinstance(limit, Real) for limit in allowed) and allowed[0] < allowed[1]:
            return float(allowed[0]), float(allowed[1])
        if all(isinstance(limit, date) for limit in allowed):
            low, high = (date(limit.year, limit.month, limit.day) for limit in allowed)
            if FIRST_DATE <= low < high <= LAST_DATE:
                return low, high
    raise ValueError(
        "A field must have a list of distinct values, as [0, 1], a range, as (0, 3000), 'date' or "
        f"'text', not {allowed!r}."
    )


def _are_distinct(values: list[Any]) -> bool:
    """One value may be spelled like a gap, such as 'NA'."""
    return len({*Variable.of(values).codes.tolist()}) == len(values)


def _is_apart(field: Field) -> bool:
    """Whether the unclear answer can be told from all others."""
    question, unclear = Question(field), field.unclear
    if question.kind == "text" or not is_value(unclear) or is_blank(unclear):
        return False
    return _are_distinct(question.choices) and not question.meanings(unclear, ".", None)
