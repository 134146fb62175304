"""Patients' IDs as text, and how to find one after a program has changed its look."""

import re
from collections import defaultdict
from decimal import Decimal
from functools import cached_property
from typing import Any

import pandas as pd

from twophase._input.values import as_written
from twophase.design._review.cells import unguard

_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+?\d{1,2}")
_GROUPED = re.compile(r"\d{1,3}([, '\u00a0\u202f])\d{3}(?:\1\d{3})*")
_EXCEL_DIGITS = 11  # it writes a longer number as 1.23457E+11, and the rest is gone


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
    if _GROUPED.fullmatch(text):
        return re.sub(r"\D", "", text)
    number = _scientific(text)
    if number is None or number != int(number) or is_shortened(text):
        return None
    return str(int(number))


def _scientific(text: str) -> Decimal | None:
    return Decimal(text.replace(",", ".")) if _SCIENTIFIC.fullmatch(text) else None
