"""Times that differ by the rounding of floats alone are the same time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twophase._input.cohort import Cohort
from twophase._types import Array

# Relative rounding: what any time may carry, and what cancellation or a change of type may leave.
_DOUBLE, _SINGLE = (1e-11, 3e-7), (3e-7, 2e-5)
_CLEAR = 5  # times the rounding; a wider gap is plainly something else


def with_tied_times(cohort: Cohort, names: list[Any], horizon: float = 0.0) -> Cohort:
    """Tie these columns and their proxies to one another, to zero and to the horizon."""
    columns, names = cohort.recoded, [*names, *map(cohort.roles.proxies.get, names)]
    given = {k: columns[k].numbers() for k in names if k is not None and columns[k].has_numbers}
    if not given:
        return cohort
    pairs = zip(given, tied(np.array([*given.values()]), [0.0, horizon]), strict=True)
    moved = {k: v for k, v in pairs if not np.array_equal(v, given[k], equal_nan=True)}
    return replace(cohort, recoded=columns.with_values(moved)) if moved else cohort


def tied(times: Array | Sequence[float], fixed: Array | Sequence[float]) -> Array:
    """Give each run of all but equal times one value: one of the ``fixed``, if it has any."""
    times, fixed = np.asarray(times, dtype=float), np.unique(fixed)
    distinct = np.union1d(times, fixed)
    distinct = distinct[~np.isnan(distinct)]
    rounding, is_whole = _rounding(distinct), distinct % 1 == 0
    is_apart = (np.diff(distinct) > rounding[1:]) | (is_whole[1:] & is_whole[:-1])
    first = np.flatnonzero(np.append(True, is_apart))
    run = np.append(0, np.cumsum(is_apart))
    # Many close times in a row are a fine scale, and not one time.
    is_one = np.maximum.reduceat(distinct, first) - distinct[first] <= _CLEAR * rounding[first]
    value, is_fixed = distinct[first], np.isin(distinct, fixed)
    value[run[is_fixed]] = distinct[is_fixed]
    values = np.where(is_one[run] & ~is_fixed, value[run], distinct)
    return np.append(values, np.nan)[np.searchsorted(distinct, times)]


def _rounding(distinct: Array) -> Array:
    """At each of these sorted times. A float32 is known by its digits, however it is held now.

    The coarser rounding is taken only if the times fall in clumps that stand well apart.
    """
    fine_grained = distinct[distinct % 2.0**-8 != 0]
    singles = fine_grained[fine_grained == fine_grained.astype("f4")]
    is_single = 10 * len(singles) > len(fine_grained)  # a few are so by chance
    fine, coarse = _SINGLE if is_single else _DOUBLE
    middle, gaps = np.median(distinct), np.diff(distinct)
    coarse *= 2 * np.median(np.abs(distinct - middle))
    if is_single:  # a difference of large numbers, such as calendar years, keeps their last digit
        digits = 2.0 ** -np.arange(9, 24)
        coarse = max(coarse, 2 * digits[~(singles % digits[:, None]).any(axis=1)].max(initial=0))
    is_clumped = not ((gaps > coarse) & (gaps < _CLEAR * coarse)).any()
    return np.maximum(fine * np.maximum(np.abs(distinct), abs(middle)), coarse * is_clumped)
