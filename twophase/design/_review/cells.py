"""Read what was typed in one cell: a choice, a number, text, a date or a patient's ID."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twophase._input.values import answer, as_written, find_among, fold, is_number, is_yes_no

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+(?:e[-+]?\d+)?")
FIRST_DATE, LAST_DATE = date(1880, 1, 1), date(2100, 12, 31)
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_MONTHS += ["october", "november", "december"]
_TIME = re.compile(r"[ t]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m|z|utc|[-+]\d\d:?\d\d)?$")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+?\d{1,2}")
_GROUPED_ID = re.compile(r"\d{1,3}([, '\u00a0\u202f])\d{3}(?:\1\d{3})*")
_EXCEL_DIGITS = 11  # it writes a longer number as 1.23457E+11, and the rest is gone
Table: TypeAlias = list[list[Any]]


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
    """Case, spaces and underscores do not tell headers apart."""
    return re.sub(r"[\s_]+", " ", unguard(str(cell))).casefold()


def free_text(cell: Any) -> str:
    """As typed, but for a guard, and for line ends, which each system saves in its own way."""
    text = str(as_written(cell))
    if text == guard(text[1:]):
        text = text[1:]
    return text.replace("\r\n", "\n")


def spelled_as(values: Iterable[Any], text: Any) -> Any:
    """The value with this very spelling, case apart. It may look like a gap, as 'NA' does."""
    if not isinstance(text, str):
        return None
    return next((value for value in values if str(value).casefold() == text.casefold()), None)


def choices_meant(values: list[Any], text: Any, decimal_mark: str | None) -> list[Any]:
    """Every value that a cell could mean."""
    # A plain number is looked up as it was typed: a float would shorten a long code.
    plain = float(fold(text)) if is_number(fold(text)) else None
    others = [number for number in numbers_meant(text, decimal_mark) if number != plain]
    places = {find_among(values, number) for number in others} | {_place_among(values, text)}
    return [value for place, value in enumerate(values) if place in places]


def _place_among(values: list[Any], text: Any) -> int | None:
    """Any spelling of yes or no will do, unless it would merge F with N, or T with Y."""
    key = fold(text)
    words = [fold(value) for value in values if answer(fold(value)) is not None]
    if answer(key) is None or key in words:
        return find_among(values, text)
    if key in ("f", "n", "t", "y") and not is_yes_no([*words, key]):
        return None
    same = [k for k, value in enumerate(values) if answer(fold(value)) == answer(key)]
    # Beside M, an F is not 'false'.
    is_level = words == ["f"] and len(values) > 1
    return same[0] if len(same) == 1 and not is_level else None


def numbers_meant(cell: Any, decimal_mark: str | None) -> list[float]:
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
    return [number for number in readings if math.isfinite(number)] or plain


def find_decimal_mark(cells: Iterable[Any]) -> str | None:
    """The mark that a sheet's unambiguous numbers use, if they agree."""
    texts = {cell.strip().lower() for cell in cells if isinstance(cell, str)}
    decimals = [_DECIMAL.fullmatch(text) for text in texts if not _GROUPED.fullmatch(text)]
    marks = {match[1] for match in decimals if match}
    return marks.pop() if len(marks) == 1 else None


def is_same(one: Any, other: Any) -> bool:
    """Spreadsheets keep fifteen digits."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-13)
    return bool(one == other)


def dates_meant(cell: Any, dayfirst: bool | None) -> list[date]:
    """Every date that a cell could mean. A time of day is no part of a date."""
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, date):
        return [date(cell.year, cell.month, cell.day)]
    dates = []
    for year, month, day in _orders(_parts(cell), dayfirst):
        with suppress(ValueError, OverflowError):
            dates.append(date(int(year), _month_number(month), int(day)))
    return sorted(set(dates))


def find_dayfirst(cells: Iterable[Any]) -> bool | None:
    """The order that a sheet's unambiguous dates have, if they agree."""
    orders = set()
    for cell in {cell for cell in cells if isinstance(cell, str)}:
        fitting = [order for order in (True, False) if dates_meant(cell, order)]
        if len(fitting) == 1:
            orders.add(fitting[0])
    return orders.pop() if len(orders) == 1 else None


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


def is_shortened(cell: Any) -> bool:
    """Whether a spreadsheet may have cut an ID's last digits. R's 1e+11 has lost none."""
    number = _scientific(id_text(unguard(cell)))
    return number is not None and "E" in str(cell) and number >= 10**_EXCEL_DIGITS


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
        matches = self._by_look.get(_blurred(text)) or self._by_look.get(_digits(text), [])
        return matches[0] if len(matches) == 1 else None

    @cached_property
    def _by_look(self) -> dict[str | None, list[str]]:
        by_look: dict[str | None, list[str]] = defaultdict(list)
        for key in self._ids.tolist():
            by_look[_blurred(key)].append(key)
        return by_look


def _blurred(text: str) -> str:
    return text.removesuffix(".0").lstrip("0").casefold()


def _digits(text: str) -> str | None:
    """A whole number that was written with an exponent, or with thousands marks."""
    if _GROUPED_ID.fullmatch(text):
        return re.sub(r"\D", "", text)
    number = _scientific(text)
    if number is None or number != int(number) or is_shortened(text):
        return None
    return str(int(number))


def _scientific(text: str) -> Decimal | None:
    return Decimal(text.replace(",", ".")) if _SCIENTIFIC.fullmatch(text) else None
