"""Read what was typed in one cell: a choice, a number or text."""

import math
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from twophase._input.values import answer, as_written, find_among, fold, is_number, is_yes_no

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL = re.compile(r"[-+]?\d*([.,])\d+(?:e[-+]?\d+)?")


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
