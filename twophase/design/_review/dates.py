"""Read a typed date. The order of day and month is never guessed."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from twophase._input.values import as_written

FIRST_DATE, LAST_DATE = date(1880, 1, 1), date(2100, 12, 31)
_MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august", "september"]
_MONTHS += ["october", "november", "december"]
_TIME = re.compile(r"[ t]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m|z|utc|[-+]\d\d:?\d\d)?$")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")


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
