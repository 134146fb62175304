"""Read what was typed in one cell: a choice, a number, text, a date or a patient's ID."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from twophase._input.values import (
    answer,
    answers,
    as_written,
    find_among,
    fold,
    is_number,
    is_yes_no,
)

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_UNGROUPED = re.compile(r"[-+]?(?:\d+\.?|\d*([.,])\d+)(?:e[-+]?\d+)?")
_PLAIN_SIGNS = str.maketrans("\u2212\uff0d\uff0e", "--.")
FIRST_DATE, LAST_DATE = date(1880, 1, 1), date(2100, 12, 31)
_DAY_ZERO, _LAST_OF_1900S_FAULT = date(1899, 12, 30), 60  # spreadsheets count a 29 February 1900
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_MONTHS += ["october", "november", "december"]
_TIME = re.compile(r"[ t]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m|z|utc|[-+]\d\d:?\d\d)?$")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
SHORTENED = re.compile(r"\d([.,]\d+)?E\+\d+")  # by a spreadsheet. R's 1e+05 has lost no digit


class Habits(NamedTuple):
    """What one typist's unmistakable cells show."""

    marks: str = ""  # that stand before decimals
    has_text_dates: bool = False  # that show their order
    dayfirst: bool | None = None

    @classmethod
    def of(cls, cells: Iterable[Any], dayfirst: bool | None, is_local: bool) -> "Habits":
        """A file ``is_local`` if its separator says that a comma may be the decimal mark."""
        marks, orders = set(), set()
        for cell in {unguard(cell) for cell in cells if isinstance(cell, str)}:
            if len(numbers_meant(cell, ",.")) == 1 and (last := re.search(r"([.,])\d+$", cell)):
                marks |= {last[1]} if cell.count(last[1]) == 1 else set()
            if len(fitting := [order for order in (True, False) if dates_meant(cell, order)]) == 1:
                orders.add(fitting[0])
        dayfirst = True in orders if dayfirst is None and len(orders) == 1 else dayfirst
        return cls("".join(sorted(marks)) or ",." * is_local, bool(orders), dayfirst)


class Uncalculated(str):
    """The text of a formula whose result the workbook does not hold."""


def is_blank(cell: Any) -> bool:
    return cell is None or pd.isna(cell) is True or not str(unguard(cell))


def guard(cell: Any) -> Any:
    """Text that a spreadsheet would run gets the apostrophe that keeps it text."""
    is_risky = isinstance(cell, str) and cell.startswith((*FORMULA_STARTS, "'"))
    return f"'{cell}" if is_risky else cell


def unguard(cell: Any) -> Any:
    """Text without stray spaces, or the marks that keep a spreadsheet from reinterpreting it."""
    if not isinstance(cell, str):
        return cell
    text = re.sub("[\u200b\ufeff]", "", cell).strip()
    return wrapped[1] if (wrapped := re.fullmatch(r'="(.*)"', text)) else text.removeprefix("'")


def header_key(cell: Any) -> str:
    """Case, spaces, underscores and what REDCap does to a label do not tell headers apart."""
    return re.sub(r"[\s_]+", " ", lasting_label(unguard(str(cell)))).casefold()


def lasting_label(label: str) -> str:
    """Text that a REDCap export keeps: it changes double quotes, and drops what looks like HTML."""
    return re.sub(r"< ?", "< ", " ".join(label.replace('"', "'").split())).strip()


def free_text(cell: Any) -> str:
    """As typed, but for a guard, and for the spaces and line ends that programs change."""
    text = str(as_written(cell)).strip()
    return re.sub("\r\n?", "\n", text[1:] if text == guard(text[1:]) else text)


def choices_meant(values: list[Any], text: Any, marks: str) -> list[Any]:
    """Every value that a cell could mean."""
    # A plain number is looked up as it was typed: a float would shorten a long code.
    plain = float(fold(text)) if is_number(fold(text)) else None
    others = [number for number in numbers_meant(text, marks) if number != plain]
    places = {find_among(values, number) for number in others} | {_place_among(values, text)}
    return [value for place, value in enumerate(values) if place in places]


def _place_among(values: list[Any], text: Any) -> int | None:
    """Any spelling of yes or no will do, for values that have both and are no grades or counts."""
    key, keys = fold(text), [*map(fold, values)]
    if answer(key) is None or key in keys:
        return find_among(values, text)
    said = answers(keys)
    words = [word for word, its_answer in zip(keys, said, strict=True) if its_answer is not None]
    is_pair = said.count(0) == said.count(1) == 1 and 2 not in keys
    return said.index(answer(key)) if is_pair and is_yes_no([*words, key]) else None


def numbers_meant(cell: Any, marks: str) -> list[float]:
    """Every number that a cell could mean. In 1.250 the point may part thousands only if the
    typist's ``marks`` have a decimal comma. The comma in 1,250 is in doubt unless they settle it.
    """
    text = " ".join(str(as_written(cell)).translate(_PLAIN_SIGNS).lower().split())
    is_ungrouped, groups = bool(_UNGROUPED.fullmatch(text)), _GROUPED.fullmatch(text)
    mark = groups[1] if groups else ""  # between thousands
    if is_ungrouped and mark:
        marks = (marks or {".": ".", ",": ",."}[mark]) if isinstance(cell, str) else "."
        is_ungrouped, mark = mark in marks, "" if marks == mark else mark
    readings = [float(text.replace(",", "."))] if is_ungrouped else []
    readings += [float(text.replace(mark, "").replace(",", "."))] if mark else []
    return [number for number in readings if math.isfinite(number)]


def is_same(one: Any, other: Any) -> bool:
    """Spreadsheets keep fifteen digits."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-13)
    return bool(one == other)


def dates_meant(cell: Any, dayfirst: bool | None) -> list[date]:
    """Every date that a cell could mean. A time of day is no part of a date."""
    if isinstance(cell, date):
        return [date(cell.year, cell.month, cell.day)]
    dates = []
    for year, month, day in _orders(_parts(cell), dayfirst):
        with suppress(ValueError, OverflowError):
            dates.append(date(int(year), _month_number(month), int(day)))
    return sorted(set(dates))


def serial(day: date) -> int:
    """The number that a spreadsheet shows as this date, if it is typed in a cell for dates."""
    days = day.toordinal() - _DAY_ZERO.toordinal()
    return days - (1 < days <= _LAST_OF_1900S_FAULT)


def _parts(cell: Any) -> list[str]:
    text = _ORDINAL.sub("", _TIME.sub("", str(as_written(cell)).strip().lower()))
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]]
    return re.findall(r"\d+|[^\d\s,./-]+", text)


def _orders(parts: list[str], dayfirst: bool | None) -> list[tuple[str, str, str]]:
    """Each way to take the parts as a year, a month and a day. The year must be in full."""
    if len(parts) != 3:
        return []
    first, second, last = parts
    if len(first) == 4 and first.isdigit():
        return [(first, second, last)]
    if len(last) != 4:
        return []
    day_first, month_first = (last, second, first), (last, first, second)
    if dayfirst is None or not (first + second).isdigit():
        return [day_first, month_first]
    return [day_first if dayfirst else month_first]


def _month_number(text: str) -> int:
    if text.isdigit():
        return int(text)
    named = [k for k, name in enumerate(_MONTHS, 1) if len(text) >= 3 and name.startswith(text)]
    return named[0] if named else 0


def id_text(value: Any) -> str:
    return str(as_written(value)).strip()


class IdFinder:
    """Finds an ID as written or, if only one fits, in another spelling."""

    def __init__(self, ids: pd.Index) -> None:
        self._ids = ids

    def __call__(self, cell: Any) -> str | None:
        text = id_text(unguard(cell))
        # A number may have lost its zeros, so it is not taken as exact.
        for spelling in (text, cell.strip()) if isinstance(cell, str) else ():
            if spelling in self._ids:
                return spelling
        matches = self._by_look.get(_blurred(text), [])
        if (
            not matches
            and not SHORTENED.fullmatch(text)
            and len(n := numbers_meant(text, ".")) == 1
        ):
            matches = self._by_look.get(_blurred(f"{n[0]:.15g}"), [])
        return matches[0] if len(matches) == 1 else None

    @cached_property
    def _by_look(self) -> dict[str, list[str]]:
        by_look: dict[str, list[str]] = defaultdict(list)
        for key in self._ids.tolist():
            by_look[_blurred(key)].append(key)
        return by_look


def _blurred(text: str) -> str:
    return text.removesuffix(".0").lstrip("0").casefold()
