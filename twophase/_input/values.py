"""The one reader of values: a column becomes a variable, with its labels, codes, kind and gaps."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from datetime import date, time, timedelta
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from twophase._types import Array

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
Kind = Literal["number", "yes/no", "ordered", "unordered", "date", "duration"]
Matching = Literal["folded", "identifier", "exact"]
DAY = pd.Timedelta(days=1)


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


def describe_rows(mask: Array, positions: Array | None = None) -> str:
    """By position in the caller's frame, since its index is often the record number."""
    found = np.flatnonzero(mask) if positions is None else positions[mask]
    if len(found) == 1:
        return f"row {found[0]} by position"
    more = ", ..." if len(found) > 5 else ""
    return f"{len(found):,} rows ({', '.join(map(str, found[:5]))}{more}) by position"


class Level(NamedTuple):
    """``label`` is the first spelling in the column, and ``key`` the folded one.

    ``answer`` is 1 or 0 if the level says yes or no.
    """

    label: Any
    key: Any
    answer: int | None


class _Coding(NamedTuple):
    codes: Array
    levels: list[Level]
    by_key: dict[Any, dict[str, int]]  # for each folded value, the position of each spelling


class Variable:
    """A column as every role reads it. Its levels are sorted, unless it declares their order.

    Labels are matched without case or stray spaces. Those of an "identifier" keep their case.
    Declared levels are "exact": none is joined to another, and only a blank one is a gap.
    """

    def __init__(
        self,
        column: pd.Series,
        positions: Array | None = None,
        matching: Matching = "folded",
    ) -> None:
        self.column, self.name, self._positions = column, column.name, positions
        self.is_declared = isinstance(column.dtype, pd.CategoricalDtype)
        self._matching = "exact" if self.is_declared else matching
        self._is_stored_as_numbers = column.dtype.kind in "biuf"

    @classmethod
    def of(cls, labels: Iterable[Any], matching: Matching = "folded") -> "Variable":
        return cls(pd.Series(list(labels), dtype=object), matching=matching)

    @cached_property
    def kind(self) -> Kind:
        if (values := self._plain_numbers()) is not None:
            return "yes/no" if (np.isin(values, (0, 1)) | np.isnan(values)).all() else "number"
        if self.column.dtype.kind in "mM":
            return "duration" if self.column.dtype.kind == "m" else "date"
        keys = [level.key for level in self.levels]
        if keys and all(isinstance(key, DURATIONS) for key in keys):
            return "duration"
        if keys and all(isinstance(key, DATES) for key in keys):
            return "date"
        if self.is_declared:
            return "ordered" if self.column.cat.ordered else "unordered"
        if not self.has_numbers:
            return "unordered"
        return "yes/no" if {*keys} <= {0, 1} else "number"

    @property
    def is_category(self) -> bool:
        return not self._is_stored_as_numbers and self.kind in ("ordered", "unordered")

    @property
    def is_yes_no(self) -> bool:
        """As ``kind``, but a declared category may be too."""
        if not self.is_declared:
            return self.kind == "yes/no"
        return all(level.key in (0, 1) for level in self.levels)

    @property
    def has_numbers(self) -> bool:
        """Whether every label is a number or a duration, or the column is yes and no."""
        if self._is_stored_as_numbers or self.column.dtype.kind == "m":
            return True
        if self._held_numbers is not None:
            return True
        keys = [level.key for level in self.levels]
        return all(map(is_number, keys)) or all(isinstance(key, DURATIONS) for key in keys)

    @property
    def levels(self) -> list[Level]:
        return self._coding.levels

    @property
    def labels(self) -> list[Any]:
        return [level.label for level in self.levels]

    @cached_property
    def codes(self) -> Array:
        """Each row's position in ``levels``, or -1 for a gap."""
        if not self._is_stored_as_numbers:
            return self._coding.codes
        codes = np.full(len(self.column), -1)
        codes[~self.gaps] = pd.factorize(self.column[~self.gaps], sort=True)[0]
        return codes

    @cached_property
    def gaps(self) -> Array:
        if (values := self._plain_numbers()) is not None:
            return np.isnan(values)
        return self.column.isna().to_numpy() if self.column.dtype.kind in "mM" else self.codes < 0

    def has_more_levels(self, count: int) -> bool:
        """Quick for a measurement, whose levels need not be listed."""
        if self._is_stored_as_numbers:
            return len(pd.unique(self.column[~self.gaps])) > count
        if self._held_numbers is not None and len(pd.unique(self._held_numbers)) > count + 1:
            return True
        return len(self.levels) > count

    @property
    def needs_labels(self) -> bool:
        """Whether some of its labels are lost as floats: long codes, or '1.10' beside '1.1'."""
        if self.column.dtype.kind in "bfmM" or not self.has_numbers:
            return False
        values = self.numbers()[~self.gaps]
        is_long = np.abs(values).max(initial=0) >= 2**53
        return is_long or len(np.unique(values)) <= self.codes.max()

    def numbers(self) -> Array:
        """Floats, with NaN for a gap. Yes and no are 1 and 0, and a duration is in days."""
        if (values := self._plain_numbers()) is None:
            values = self._converted_numbers()
        if np.isinf(values).any():
            raise ValueError(
                f"Column {self.name!r} is infinite on {self.describe(np.isinf(values))}. Correct "
                "those values."
            )
        return values

    def by_level(self, values: Iterable[Any]) -> Array:
        """A number for each row, from one for each level. None and gaps give NaN."""
        return np.array([*values, None], dtype=float)[self.codes]

    def find(self, label: Any) -> int | None:
        """The position of the level that the caller means by ``label``."""
        key = fold(label)
        if (position := self._position_of(label)) is not None:
            return position
        is_bare_letter = isinstance(key, str) and len(key) == 1
        if is_bare_letter and any(level.answer is None for level in self.levels):
            return None
        return self._position_of_answer(answer(key))

    def positions_in(self, other: "Variable") -> list[int | None]:
        """For each level, the position of the same level in ``other``."""
        spelled = [other._position_of(level.label) for level in self.levels]
        return [
            other._position_of_answer(level.answer) if position is None else position
            for level, position in zip(self.levels, spelled, strict=True)
        ]

    def describe(self, rows: Array) -> str:
        return describe_rows(rows, self._positions)

    def first_value(self, rows: Array) -> Any:
        return self.column.iloc[[rows.argmax()]].tolist()[0]

    def require_no_gaps(self, role: str) -> None:
        if self.gaps.any():
            raise ValueError(
                f"Column {self.name!r} ({role}) must be seen on every row, but is missing on "
                f"{self.describe(self.gaps)}, where it reads {self.first_value(self.gaps)!r}. "
                "Fill the gaps from the source, or leave the column out."
            )

    def text_error(self) -> ValueError:
        texts = [k for k, level in enumerate(self.levels) if not is_number(level.key)]
        odd = [k for k in texts if answer(self.levels[k].key) is None]
        rows = np.isin(self.codes, odd or texts)
        value = self.first_value(rows)
        remedy = (
            "Read the file with decimal=',' or thousands=','"
            if re.search(r"\d,\d", str(value))
            else "Correct the value, leave it empty, or pass it in missing_codes="
        )
        if not self.is_declared:
            remedy += (
                ". If this is a covariate with categories, declare it with .astype('category')"
            )
        return ValueError(
            f"Column {self.name!r} should hold numbers (or yes and no), but has text such as "
            f"{value!r} on {self.describe(rows)}. {remedy}."
        )

    def date_error(self) -> ValueError:
        return ValueError(
            f"Column {self.name!r} holds dates or times, such as "
            f"{str(self.first_value(~self.gaps))!r}. Derive a number from it, such as age, or "
            "subtract the date of baseline."
        )

    def _converted_numbers(self) -> Array:
        if self.kind == "duration":
            durations = self.column.astype(object) if self.is_declared else self.column
            days = pd.to_timedelta(durations.where(~self.gaps)) / DAY
            return days.to_numpy(dtype=float, na_value=np.nan)
        if not self.has_numbers:
            raise self.date_error() if self.kind == "date" else self.text_error()
        return self.by_level([level.key for level in self.levels])

    def _plain_numbers(self) -> Array | None:
        if not self._is_stored_as_numbers:
            return self._held_numbers
        if isinstance(self.column.dtype, np.dtype):  # pandas would first search it for gaps
            values = self.column.to_numpy(dtype=float)
        else:
            values = self.column.to_numpy(dtype=float, na_value=np.nan)
        if not (values >= STATA_MISSING[0][0]).any():
            return values
        is_code = [(values >= low) & (values < high) for low, high in STATA_MISSING]
        return np.where(np.logical_or(*is_code), np.nan, values)

    def _position_of(self, label: Any) -> int | None:
        key = fold_level(label)
        positions = self._coding.by_key.get(key, {})
        if (position := positions.get(self._spelling(label, key))) is not None:
            return position
        if is_number(key):  # as Python would print it, if there is such a label
            return positions.get(str(key), next(iter(positions.values()), None))
        return next(iter(positions.values())) if len(positions) == 1 else None

    def _spelling(self, value: Any, key: Any) -> str:
        """What tells apart values that fold alike."""
        if self._matching == "exact" and isinstance(value, str | bytes):
            return as_written(value)
        is_cased = self._matching == "identifier" and isinstance(key, str)
        return str(as_written(value)).strip() if is_cased else spelling(value, key)

    def _position_of_answer(self, wanted: int | None) -> int | None:
        matches = [k for k, level in enumerate(self.levels) if level.answer == wanted]
        return matches[0] if wanted is not None and len(matches) == 1 else None

    @cached_property
    def _coding(self) -> _Coding:
        raw_codes, raw = distinct_values(self.column)
        folded = map(fold_level if self._matching == "exact" else fold, raw)
        keys = {k: key for k, key in enumerate(folded) if key is not None}
        are_answers = is_yes_no(keys.values()) and self._matching != "identifier"
        levels: dict[Any, Level] = {}
        identities: dict[int, Any] = {}
        spellings = {k: (key, self._spelling(raw[k], key)) for k, key in keys.items()}
        for (k, key), says in zip(keys.items(), answers(keys.values()), strict=True):
            identities[k] = (
                k if self._matching == "exact" else says if are_answers else spellings[k]
            )
            level = Level(as_written(raw[k]), says if are_answers else key, says)
            levels.setdefault(identities[k], level)
        order = list(levels) if self.is_declared else sorted(levels, key=lambda i: _rank(levels[i]))
        place = {identity: position for position, identity in enumerate(order)}
        table, by_key = np.full(len(raw) + 1, -1), dict[Any, dict[str, int]]()
        for k, (key, spelled) in spellings.items():
            table[k] = by_key.setdefault(key, {})[spelled] = place[identities[k]]
        return _Coding(table[raw_codes], [levels[identity] for identity in order], by_key)

    @cached_property
    def _held_numbers(self) -> Array | None:
        """A column of plain numbers held as text, read without a level for each of them."""
        if self._matching == "exact" or self.column.dtype.kind in "mM":
            return None
        codes, raw = distinct_values(self.column)
        keys = [*map(fold, raw), None]
        is_plain = all(key is None or is_number(key) for key in keys)
        return np.array(keys, dtype=float)[codes] if is_plain else None


def find_among(labels: list[Any], wanted: Any) -> int | None:
    """The place in a list of the label that the caller means."""
    variable = Variable.of(labels, "exact")
    level = variable.find(wanted)
    return None if level is None else variable.codes.tolist().index(level)


def distinct_values(column: pd.Series) -> tuple[Array, list[Any]]:
    """A code for each row, -1 where pandas sees a gap, and the values that the codes stand for."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        codes, values = pd.factorize(column, sort=is_declared)
    except TypeError:  # Stata's missing values cannot be hashed
        codes, values = pd.factorize(column.map(str, na_action="ignore"))
    if values.dtype.kind == "f" and (size := values.dtype.itemsize) < 8:
        # Widened as it is, a float32 0.1 would be 0.10000000149.
        return codes, [float(str(value)) for value in np.asarray(values, dtype=f"f{size}")]
    return codes, values.tolist()


def _rank(level: Level) -> tuple[int, Any, str]:
    """Numbers in order, and then text."""
    if is_number(level.key):
        return 0, level.key, str(level.label)
    if isinstance(level.key, DURATIONS):
        return 0, pd.Timedelta(level.key) / DAY, ""
    return 1, str(level.key), str(level.label)
