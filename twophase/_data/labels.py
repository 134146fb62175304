"""What makes two values the same label, and which labels mean yes and no."""

import re
import unicodedata
from collections.abc import Collection
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

STATA_MISSING = ((2.0**127, 1.72e38), (2.0**1023, np.inf))  # as floats and as doubles
DATES = (date, time, np.datetime64, pd.Period)
DURATIONS = (timedelta, np.timedelta64)
UNSURE = {"unsure", "not sure", "unclear", "uncertain", "unknown", "unk", "indeterminate", "?"}
UNSURE |= {"equivocal", "maybe", "possible", "undetermined", "missing", "don't know"}

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_EXTENDED_MISSING = re.compile(r"\.[a-z_]")  # Stata's and SAS's
_WHOLE_NUMBER = re.compile(r"([-+]?\d{1,300})(\.0*)?")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)")
_YES: set[Any] = {1, "yes", "y", "true", "t", "checked"}
_NO: set[Any] = {0, "no", "n", "false", "f", "unchecked"}
_LETTER_PAIRS = ({"y", "n"}, {"t", "f"})


def fold(value: Any) -> Any:
    """A label's identity: an exact number, or text without case or stray spaces. None is a gap."""
    if isinstance(value, str):
        return _fold_text(_tidy_text(value))
    if value is None or isinstance(value, (*DATES, *DURATIONS)):
        return None if pd.isna(value) else value
    if isinstance(value, Integral | np.bool_):
        return int(value)
    if isinstance(value, Real):
        return _fold_float(float(str(value) if isinstance(value, np.floating) else value))
    return _fold_text(_tidy_text(value))


def fold_level(value: Any) -> Any:
    """As `fold`, for what the caller calls a level or a code. 'NA' is then just a word."""
    key = fold(value)
    return (_tidy_text(value) or None) if key is None and isinstance(value, str | bytes) else key


def _fold_float(number: float) -> int | float | None:
    is_large = not number < STATA_MISSING[0][0]
    if is_large and (np.isnan(number) or any(a <= number < b for a, b in STATA_MISSING)):
        return None
    return int(number) if number.is_integer() else number


def _fold_text(text: str) -> Any:
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return int(whole[1])
    if _NUMBER.fullmatch(text):
        return _fold_float(float(text))
    return None if text in _MISSING or _EXTENDED_MISSING.fullmatch(text) else text


def spelling(value: Any, key: Any) -> str:
    """What tells apart codes that are equal as numbers, such as '007' and '7', or '1.10' and '1.1'.

    It is empty for a number as Python would print it, with or without '.0'. ``key`` is the
    folded value.
    """
    if not isinstance(value, str | bytes) or not is_number(key) or as_written(value) == str(key):
        return ""
    text = _tidy_text(value)
    text = whole[1] if (whole := _WHOLE_NUMBER.fullmatch(text)) else text
    return "" if text == str(key) else text


def are_yes_no(labels: Collection[Any]) -> bool:
    keys = set(map(fold, labels))
    return len(labels) == 2 and bool(keys & _YES) and bool(keys & _NO)


def is_number(key: Any) -> bool:
    return isinstance(key, int | float)


def as_written(value: Any) -> Any:
    """A label to show: bytes, as SAS gives them, become text, and 2.0 becomes 2."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def answer(key: Any) -> int | None:
    """1 or 0 for a folded label that could spell yes or no."""
    return 1 if key in _YES else 0 if key in _NO else None


def is_yes_no(keys: Collection[Any]) -> bool:
    """Whether all spell yes or no, and no bare letters of different pairs would be merged."""
    merges_letters = {"f", "n"} <= {*keys} or {"t", "y"} <= {*keys}
    return all(answer(key) is not None for key in keys) and not merges_letters


def answers(keys: Collection[Any]) -> list[int | None]:
    """What each says, if it is yes or no. Among other labels, a bare letter needs its partner."""
    pairs = [pair for pair in _LETTER_PAIRS if pair <= {*keys}]
    letters = set().union(*_LETTER_PAIRS) - (pairs[0] if len(pairs) == 1 else set())
    plain_letters = set() if is_yes_no(keys) else letters
    return [None if key in plain_letters else answer(key) for key in keys]


def _tidy_text(value: Any) -> str:
    text = format(value, "f") if isinstance(value, Decimal) else str(as_written(value))
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()
