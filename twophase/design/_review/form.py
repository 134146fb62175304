"""A review's questions: what each allows, which are asked on a chart, and what answers come to."""

import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, MISSING, dataclass, fields, replace
from datetime import date
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from twophase._input.values import Variable, fold
from twophase._types import Label
from twophase.design._review.cells import (
    FIRST_DATE,
    LAST_DATE,
    Habits,
    Uncalculated,
    choices_meant,
    dates_meant,
    free_text,
    header_key,
    is_blank,
    is_same,
    lasting_label,
    numbers_meant,
    serial,
    unguard,
)

Value: TypeAlias = str | int | float
Allowed: TypeAlias = list[Any] | tuple[float, float] | tuple[date, date] | Literal["date", "text"]
STATUS, LOST = "status", "unobtainable"  # the one question that every form has, and its answer
_NO_HABITS = Habits()
# "undecided": the field that it depends on is missing or disputed.
State = Literal["answered", "unclear", "not asked", "missing", "undecided", "disputed"]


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


_OPTIONS = {each.name: each.default for each in fields(Field) if each.default is not MISSING}


def dump_field(field: Field) -> dict[str, Any]:
    allowed: Any = field.allowed
    entry: dict[str, Any]
    if isinstance(allowed, str):
        entry = {"kind": allowed}
    elif isinstance(allowed, list):
        entry = {"values": allowed}
    elif isinstance(allowed[0], date):
        entry = {"dates": [limit.isoformat() for limit in allowed]}
    else:
        entry = {"range": [limit if math.isfinite(limit) else None for limit in allowed]}
    options = {name: getattr(field, name) for name in _OPTIONS}
    return entry | {name: value for name, value in options.items() if value is not _OPTIONS[name]}


def read_field(entry: dict[str, Any]) -> Field:
    allowed: Any
    if "range" in entry:
        low, high = entry["range"]
        allowed = -math.inf if low is None else low, math.inf if high is None else high
    elif "dates" in entry:
        allowed = tuple(map(date.fromisoformat, entry["dates"]))
    else:
        allowed = entry["values"] if "values" in entry else entry["kind"]
    return Field(allowed, **{name: entry[name] for name in _OPTIONS if name in entry})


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

    @cached_property
    def _spellings(self) -> dict[str, Any]:
        """A choice's very spelling may look like a gap, as 'NA' does."""
        labels = {lasting_label(str(value)): value for value in self.choices}
        spellings = self.codes | labels | {str(value): value for value in self.choices}
        return {text.casefold(): value for text, value in spellings.items()}

    def read(self, cell: Any, habits: Habits = _NO_HABITS) -> Any:
        """The one way from a cell to an answer: None for a gap, and a ValueError if in doubt."""
        if is_blank(cell):
            return None
        if isinstance(cell, Uncalculated):
            raise ValueError(
                f"is the formula {cell}, whose result is not stored; open the file in a "
                "spreadsheet and save it, or write the value"
            )
        if self.kind == "text":
            return free_text(cell)
        text = pd.Timestamp(cell) if isinstance(cell, np.datetime64) else unguard(cell)
        if isinstance(text, str) and text.casefold() in self._spellings:
            return self._spellings[text.casefold()]
        if fold(text) in (None, fold(self.unclear)):
            return None if fold(text) is None else self.unclear
        meanings = self.meanings(text, habits)
        remedy = "type it with no thousands mark, or add a fourth decimal"
        if self.kind == "date":
            days, remedy = (
                dates_meant(text, habits.dayfirst),
                "put the year first, or pass dayfirst=",
            )
            # A spreadsheet shows any number as a date, and takes day and month in its own order.
            if len(days) == 1 and not re.search("[a-z]{3}", str(text).lower()):
                if (number := serial(day := days[0])) == fold(self.unclear):
                    return self.unclear
                if abs(number) <= LAST_DATE.year or number in (7777, 8888, 9999):
                    meanings = [day, f"the number {number}"]
                    remedy = "type the whole date and, if it is that early, name its month"
                elif (
                    isinstance(text, date) and habits.has_text_dates and day.month != day.day <= 12
                ):
                    meanings = [day, date(day.year, day.day, day.month)]
                    remedy = "since the spreadsheet left other dates as text, put each year first"
        elif str(text).endswith("%") and (shares := numbers_meant(text[:-1], habits.marks)):
            meanings = meanings or [shares[0], shares[0] / 100]
            remedy = "type it without %, in a cell whose format is General"
        shown = repr(cell) if isinstance(cell, str) else cell
        if len(meanings) > 1:
            one, other = (f"{k:.15g}" if isinstance(k, float) else k for k in meanings[:2])
            raise ValueError(f"reads {shown}, which could be {one} or {other}; {remedy}")
        if not meanings and self.kind == "date" and self.meanings(text):
            raise ValueError(f"reads {shown}, which is no date with dayfirst={habits.dayfirst}")
        if not meanings:
            raise ValueError(f"reads {shown}, but must be {self}")
        return meanings[0]

    def meanings(self, text: Any, habits: Habits = _NO_HABITS) -> list[Any]:
        if self.kind == "choice":
            return choices_meant(self.values, text, habits.marks)
        readings: list[Any]
        if self.kind == "date":
            readings = [day.isoformat() for day in dates_meant(text, habits.dayfirst)]
        else:
            readings = numbers_meant(text, habits.marks)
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
    return _are_distinct(question.choices) and not question.meanings(unclear)


@dataclass(frozen=True)
class Findings:
    """What the answers for one chart come to. ``values`` has those that count, unclear or not."""

    values: dict[str, Any]
    states: dict[str, State]
    is_whole: bool

    def fields_that_are(self, state: State) -> list[str]:
        return [name for name, its_state in self.states.items() if its_state == state]


class Form:
    """``conditions`` has, for each field, the values that others must have for it to be asked.

    ``added`` says, of each field that came later, whether its ``otherwise`` is a column.
    """

    def __init__(self, fields: Mapping[str, Field], added: dict[str, bool] | None = None) -> None:
        self.added = added or {}
        self.questions = {name: Question(field) for name, field in fields.items()}
        self.conditions = {name: self._conditions_of(name) for name in fields}
        self.fields = {
            name: replace(field, only_if=self.conditions[name]) if field.only_if else field
            for name, field in fields.items()
        }
        try:
            self._order = list(TopologicalSorter(self.conditions).static_order())
        except CycleError as error:
            raise ValueError(
                f"The fields {error.args[1][1:]} depend on each other, so none could be asked "
                "first. Remove an only_if=."
            ) from None

    @classmethod
    def of(cls, fields: Any, added: dict[str, bool] | None = None) -> "Form":
        """From the caller's dict."""
        is_named = isinstance(fields, Mapping) and all(
            isinstance(k, str) and k.strip() for k in fields
        )
        if not is_named or not fields:
            raise ValueError(
                "fields must be a dict by name, as {'event': [0, 1], 'cd4': (0, 3000)}."
            )
        read = {}
        for name, given in fields.items():
            try:
                read[name] = given if isinstance(given, Field) else Field(given)
                if any(map(is_blank, Question(read[name]).values)):
                    raise ValueError("An empty cell is no answer. Give that value a name.")
            except ValueError as error:
                raise ValueError(f"Check the field {name!r}. {error}") from None
        owners: dict[str, str] = {}
        for name, text in ((k, text) for k, field in read.items() for text in (k, field.label)):
            if text and owners.setdefault(header_key(text), name) != name:
                raise ValueError(f"The name or label {text!r} is another field's too. Change it.")
        return cls(read, added)

    def with_field(self, name: str, field: Any, takes_column: bool) -> "Form":
        if name in self.fields:
            raise ValueError(f"The review has another field named {name!r}. Choose a new name.")
        return Form.of(self.fields | {name: field}, self.added | {name: takes_column})

    def is_note(self, name: str) -> bool:
        return name in self.questions and self.questions[name].kind == "text"

    def describe_condition(self, name: str) -> str:
        return " and ".join(
            f"{parent} is {' or '.join(map(repr, wanted))}"
            for parent, wanted in self.conditions[name].items()
        )

    def resolve(self, answers: Mapping[str, list[Any]]) -> Findings:
        """``answers`` has everyone's, by field. Notes that differ are joined, not disputed."""
        values: dict[str, Any] = {}
        states: dict[str, State] = {}
        for name in self._order:
            question, given = self.questions[name], answers.get(name, [])
            if self.is_note(name) and given:
                given = ["\n".join(dict.fromkeys(given))]
            state = self._state_if_not_asked(name, values, states)
            if state in ("not asked", "unclear"):
                states[name] = state
            elif any(not is_same(value, given[0]) for value in given[1:]):
                states[name] = "disputed"
            elif state or not given:
                states[name] = state or "missing"
            else:
                values[name] = given[0]
                states[name] = "unclear" if given[0] == question.unclear else "answered"
        is_open = any(
            state == "disputed"
            or (state == "missing" and self.fields[name].required)
            or (state == "undecided" and answers.get(name))
            for name, state in states.items()
        )
        return Findings(values, states, bool(values) and not is_open)

    def not_asked(self, findings: Findings, names: Any) -> list[str]:
        """Those of ``names`` that the other answers rule out."""
        return [
            name
            for name in names
            if name not in findings.values and findings.states.get(name) in ("not asked", "unclear")
        ]

    def _state_if_not_asked(
        self, name: str, values: dict[str, Any], states: dict[str, State]
    ) -> State | None:
        unmet = {
            states[parent]
            for parent, wanted in self.conditions[name].items()
            if values.get(parent) not in wanted
        }
        if unmet & {"answered", "not asked"}:
            return "not asked"
        if "unclear" in unmet:
            return "unclear"
        return "undecided" if unmet else None

    def _conditions_of(self, name: str) -> dict[str, list[Any]]:
        conditions = {}
        for parent, wanted in (self.questions[name].field.only_if or {}).items():
            question = self.questions.get(parent)
            if question is None or question.kind != "choice":
                raise ValueError(
                    f"The field {name!r} depends on {parent!r}, which must be another field with "
                    "a list of values. Reviewers do not see the cohort's columns."
                )
            listed = wanted if isinstance(wanted, list | tuple | set) else [wanted]
            try:
                chosen = [question.read(plain(value)) for value in listed]
            except ValueError as error:
                raise ValueError(f"In only_if= of {name!r}, {parent} {error}.") from None
            if not chosen or None in chosen:
                raise ValueError(f"In only_if= of {name!r}, {parent} must be {question}.")
            conditions[parent] = [value for value in question.choices if value in chosen]
        return conditions


STATUS_QUESTION = Question(Field(["reviewed", LOST]))
