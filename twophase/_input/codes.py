"""What stands for 'unknown': the caller's codes become gaps, and what may be one is found."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import as_list
from twophase._input.frames import Columns
from twophase._input.roles import Roles
from twophase._input.validated import STRAY_SHARE, is_in_charts_alone
from twophase._input.values import Variable, answer, as_written, distinct_values, fold, fold_level
from twophase._types import Array

_FEW = 5  # values: yes, no and three codes
_LONG_CODES = [
    code
    for nines in (10**digits - 1 for digits in range(2, 8))
    for code in (nines, nines - 1, nines - 2, nines - 3, nines + 0.9, nines + 0.99)
    + (nines * 8 // 9, nines * 7 // 9, nines * 6 // 9)
]
_USUAL_CODES = [7, 8, 9, *range(-9, 0), *_LONG_CODES, *(-code for code in _LONG_CODES)]
_MOST_CODES, _TAIL, _SURPRISE = 4, 6, np.log(1e4)
_FAR, _MEASURED = 3, 12  # times the range of the other values; and how many of them there are
_HEAP, _FAR_OUT = 10, 0.05  # times the rows of any other value, in a tail of this share
_SYMBOL = re.compile(r"[^\W\d]{1,2}|(([^\W\d])\2+)+")  # as a genotype is: 'Aa', or 'AaBb'
_ONE_READING = re.compile(r"[mfu]|i[iv]|vi|iii")  # the sexes, and stages
_MAY_BE_LEVELS = {"NA", "Na", "na", "null", "Null"}
_DECLARE = "declare the column with .astype('category')"


def blank_missing_codes(columns: Columns, roles: Roles) -> tuple[Columns, dict[Any, int]]:
    """The columns with ``missing_codes`` as gaps, and how many there were in each."""
    by_column = roles.missing_codes
    if by_column is None:
        return columns, {}
    if not isinstance(by_column, Mapping):
        by_column = dict.fromkeys(_phase_two_columns(columns, roles), by_column)
    blanked, counts = {}, {}
    for name, codes in by_column.items():
        column = columns[name].column
        if name in roles.real and columns[name].is_category:
            blanked[name] = column.astype("category").array
        elif (rows := _is_missing_code(column, codes)).any():
            # As floats, long whole numbers would lose their last digits.
            column = column.convert_dtypes() if column.dtype.kind in "biu" else column
            blanked[name], counts[name] = column.where(~rows).array, int(rows.sum())
    return columns.with_values(blanked), counts


def _is_missing_code(column: pd.Series, codes: Any) -> Array:
    """By spelling, since a code may keep the other labels from being read as what they are."""
    if column.dtype.kind == "f":
        numbers = [key for key in map(fold, as_list(codes)) if isinstance(key, int | float)]
        values = column.to_numpy(f"f{column.dtype.itemsize}", na_value=np.nan)
        return np.isin(values, np.array(numbers, values.dtype))
    which, distinct = distinct_values(column)
    exact = [code for code in as_list(codes) if column.dtype == "category" and code in distinct]
    wanted = {fold_level(code) for code in as_list(codes) if code not in exact} - {None}
    return np.array([k in exact or fold_level(k) in wanted for k in distinct] + [False])[which]


def _phase_two_columns(columns: Columns, roles: Roles) -> list[Any]:
    """Those with a proxy or with gaps. A 9 in a column seen on every row is just a 9."""
    gaps = {name: columns[name].gaps for name in roles.analysed}
    unseen = np.logical_or.reduce(list(gaps.values()))

    def is_phase_two(name: Any) -> bool:
        least_share = STRAY_SHARE if name in roles.covariates else 0
        if name in roles.proxies or gaps[name].mean() > least_share:
            return True
        is_coded = _is_missing_code(columns[name].column, roles.missing_codes)
        return bool(unseen.mean() > STRAY_SHARE and is_coded[unseen].all())

    found = [] if roles.eligible is None else [roles.eligible]
    if roles.by is not None:
        by, outcome = columns[roles.by], columns[roles.outcome]
        unread = unseen | _is_missing_code(outcome.column, roles.missing_codes)
        is_empty = by.gaps | _is_missing_code(by.column, roles.missing_codes)
        found += [roles.by] if is_in_charts_alone(is_empty, unread) else []
    return [*(list(filter(is_phase_two, gaps)) or roles.responses), *found]


def few_values(values: Array) -> list[float]:
    """The distinct values, if they are whole numbers and no more than a pair and a few codes."""
    for part in (values[:1000], values):
        distinct = pd.unique(part[~np.isnan(part)])
        if len(distinct) > _FEW or (distinct % 1).any():
            return []
    return sorted(distinct.tolist())


def third_codes(values: Array, rare: float = 0.1, proxy: Array | None = None) -> list[float]:
    """The values beside 0 and 1, or 1 and 2, in what looks like yes and no.

    No count skips to 7 or to -2. One nearer value may be a count's, unless its share is ``rare``,
    or the ``proxy`` is a record of yes and no.
    """
    distinct = few_values(values)
    for pair in ((0, 1), (1, 2)) if len(distinct) > 1 else ():
        others = [value for value in distinct if value not in pair]
        near = [value for value in others if -2 < value < 7]
        if proxy is not None and not ((proxy < pair[0]) | (proxy > pair[1])).any():
            return others
        is_rare = not near or (values == near[0]).sum() < rare * np.isfinite(values).sum()
        if len(distinct) - len(others) == 2 and len(near) < 2 and is_rare:
            return others
    return []


def is_usual_code(values: Array) -> Array:
    return np.isin(values.clip(-1e30, 1e30).astype("f4"), np.array(_USUAL_CODES, "f4"))


def far_codes(columns: Columns, name: Any, roles: Roles) -> list[float]:
    """The values that are repeated beyond a gap at either end, or heaped far out in a tail."""
    values = columns[name].numbers()
    if roles.fold_groups is not None:  # the copies in a bootstrap are no repeats
        copies = pd.DataFrame({0: columns.groups([roles.fold_groups], "fold_groups"), 1: values})
        values = values[~copies.duplicated()]
    distinct, counts = np.unique(values := values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 3:
        return []
    codes = _beyond_gap(distinct, counts) + _beyond_gap(distinct[::-1], counts[::-1])
    outside = distinct[(distinct < 0) | (distinct > 1)]
    if name in roles.outcome_proxies and len(outside) < 3 <= len(distinct) - len(outside):
        codes += [] if (outside % 1).any() else outside.tolist()  # beside probabilities
    heaps = np.flatnonzero((counts >= _HEAP) & (np.abs(distinct) >= 99))
    heaps = heaps[np.abs(distinct[heaps]) % 10 >= 8]  # 666 and 777 need a gap
    # At either end, and with no gap, a heap is a top code.
    for k in heaps[is_usual_code(distinct[heaps]) & (heaps % (len(distinct) - 1) > 0)]:
        low, high = np.quantile(values[values != distinct[k]], [_FAR_OUT, 1 - _FAR_OUT])
        in_tail = distinct > high if distinct[k] > 0 else distinct < low
        if in_tail[k] and counts[k] > _HEAP * np.sort(counts[in_tail])[:-1].max(initial=0):
            codes.append(float(distinct[k]))
    return sorted({*codes})


def _beyond_gap(distinct: Array, counts: Array) -> list[float]:
    """From the outermost value in. Zero is never a code, since many real amounts are zero."""
    for k in range(min(_MOST_CODES, len(distinct) - 2), 0, -1):
        codes, rest = distinct[:k], distinct[k:]
        gap, spread = abs(codes[-1] - rest[0]), abs(rest[0] - rest[-1])
        # Real values could have fallen in any of so many places within the gap.
        places = gap / np.abs(np.diff(rest[:_TAIL])).max()
        is_below_floor = codes.max() < 0 <= min(rest[0], rest[-1]) and rest[-1] > 1
        if is_below_floor and k == 1:
            places = max(places, 2)
        repeats = counts[:k].sum() - k
        if places < 2 or not repeats or (repeats + 1) * np.log(places) < _SURPRISE or 0 in codes:
            continue
        is_usual = is_usual_code(codes).all() and codes[0] not in (7, 8)
        if is_usual and (is_below_floor or gap > spread / 10):
            return codes.tolist()
        if gap > _FAR * spread and len(rest) >= _MEASURED and counts[:k].min() > 1:
            return codes.tolist()
    return []


def code_error(variable: Variable, codes: list[float], why: str, remedy: str = "") -> ValueError:
    """It names both readings, and the argument that settles each."""
    name, rows = variable.name, np.isin(variable.numbers(), codes)
    shown = sorted(map(fold, distinct_values(variable.column[rows])[1]))
    return ValueError(
        f"Column {name!r} reads {', '.join(map(str, shown))} on {variable.describe(rows)}, {why}. "
        f"If that stands for 'unknown', pass missing_codes={{{name!r}: {shown}}}. If the values "
        f"are real, pass missing_codes={{{name!r}: []}}.{remedy}"
    )


def check_text_columns(columns: Columns, roles: Roles) -> None:
    gaps = {name: columns[name].gaps for name in roles.analysed}
    for name in dict.fromkeys([*roles.analysed, *roles.records, *roles.strata, roles.by]):
        if name is None or not (variable := columns[name]).is_category:
            continue
        unread = [rows for k, rows in gaps.items() if k != name and rows.mean() > STRAY_SHARE]
        may_have_gaps = name in (*roles.records, *roles.proxies, *roles.stray_gaps)
        if unread:
            may_have_gaps |= is_in_charts_alone(variable.gaps, np.logical_and.reduce(unread))
        check_spellings(variable, not (may_have_gaps or (roles.is_sampled and not unread)))


def check_spellings(variable: Variable, is_on_every_row: bool) -> None:
    if variable.is_declared or not variable.is_category:
        return
    name, spellings = variable.name, defaultdict(set)
    for value in distinct_values(variable.column)[1]:
        if isinstance(text := as_written(value), str):
            spellings[fold(text)].add(" ".join(text.split()))
    words = spellings.pop(None, set()) & _MAY_BE_LEVELS
    for key, texts in spellings.items():
        is_symbol = len(texts) > 1 and _SYMBOL.fullmatch(re.sub(r"\W", "", str(key)))
        if is_symbol and answer(key) is None and not _ONE_READING.fullmatch(str(key)):
            raise ValueError(
                f"Column {name!r} has the labels {sorted(texts)}, which differ only in case. If "
                f"they are different levels, {_DECLARE}. If not, spell them alike, as with "
                ".str.lower()."
            )
    shapes = {_shape(text) for texts in spellings.values() for text in texts}
    for word in sorted(words):
        if is_on_every_row or (len(word) == 2 and _shape(word) in shapes - {"aa"}):
            raise ValueError(
                f"Column {name!r} reads {word!r} beside labels such as {variable.labels[:3]}. If "
                f"that is a level, {_DECLARE}. If it is a gap, pass "
                f"missing_codes={{{name!r}: [{word!r}]}}."
            )


def _shape(text: str) -> str:
    """'NA' has the shape of 'EU', and 'Na' that of 'Cl'. 'No' is a word, and has none."""
    if answer(fold(text)) is not None:
        return ""
    return re.sub("[a-z]", "a", re.sub("[A-Z]", "A", text))
