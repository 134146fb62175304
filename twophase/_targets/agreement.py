"""The measures of a record's accuracy, as functions of the means of a few columns.

The first column is the outcome Y. Each record then has a block of them, all linear in Y.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from twophase._core.target import Estimand
from twophase._types import Array

BLOCK = ("tp", "fp", "fn", "tn", "placed_cases", "placed_others", "squared_error")
_NOBODY = 1e-12  # of the rows


@dataclass(frozen=True)
class Measure:
    """``part`` over ``whole``, which are functions of a block's means.

    It rests on charts from the rows with these ``flags``. ``base`` is the part of the rows that
    decides its precision, if that is not ``whole``.
    """

    part: Callable[..., Any]
    whole: Callable[..., Any]
    flags: tuple[int, ...] = (0, 1)
    lowest: float = 0.0
    base: Callable[..., Any] | None = None

    def is_shown_by(self, charts: Array, unread: set[int]) -> bool:
        """Whether the two-by-two table of the ``charts`` tells of it. Else only the models would.

        ``unread`` are the flags that some rows have, but no chart.
        """
        return bool(not unread & {*self.flags} and charts.any() and self.whole(*charts) > 0)


def _chance_errors(tp: Any, fp: Any, fn: Any, tn: Any, *_: Any) -> Any:
    """Those of a record that flags as many rows, at random."""
    return ((tp + fp) * (fp + tn) + (fn + tn) * (tp + fn)) / _recorded(tp, fp, fn, tn)


def _recorded(tp: Any, fp: Any, fn: Any, tn: Any, *_: Any) -> Any:
    return tp + fp + fn + tn


OF_FLAGS = {
    "sensitivity": Measure(lambda tp, *_: tp, lambda tp, fp, fn, *_: tp + fn),
    "specificity": Measure(lambda tp, fp, fn, tn, *_: tn, lambda tp, fp, fn, tn, *_: fp + tn),
    "ppv": Measure(lambda tp, *_: tp, lambda tp, fp, *_: tp + fp, (1,)),
    "npv": Measure(
        lambda tp, fp, fn, tn, *_: tn,
        lambda tp, fp, fn, tn, *_: fn + tn,
        (0,),
    ),
    "accuracy": Measure(lambda tp, fp, fn, tn, *_: tp + tn, _recorded),
    "f1": Measure(lambda tp, *_: 2 * tp, lambda tp, fp, fn, *_: 2 * tp + fp + fn),
    "kappa": Measure(
        lambda tp, fp, fn, tn, *_: _chance_errors(tp, fp, fn, tn) - fp - fn,
        _chance_errors,
        lowest=-1.0,
        base=lambda *block: 2 * _chance_errors(*block),
    ),
}
OF_SCORES = {
    "auc": Measure(
        lambda tp, fp, fn, tn, cases, others, _: cases * (fp + tn) + others * (tp + fn),
        lambda tp, fp, fn, tn, *_: (tp + fn) * (fp + tn),
        flags=(),
    ),
    "brier": Measure(lambda *block: block[-1], _recorded, flags=()),
}
MEASURES = OF_FLAGS | OF_SCORES


def two_by_two(outcome: Array | float, flag: Array) -> list[Array]:
    """The first four columns of a block. A row whose flag is a gap is in none."""
    return [is_flagged * y for is_flagged in (flag == 1, flag == 0) for y in (outcome, 1 - outcome)]


def measure_of(name: str, start: int, arm: Any = None, is_known: bool = True) -> Estimand:
    """For the record whose block begins at ``start``."""
    return Estimand(
        name,
        partial(_value, name, start),
        arm,
        is_risk=True,
        is_defined=partial(_is_defined, name, start, is_known),
        lowest=MEASURES[name].lowest,
        base=partial(_base, name, start),
    )


def _value(name: str, start: int, means: Array) -> Array:
    """An estimate that noise has carried past its bound stays there, and keeps its slope."""
    measure, block = MEASURES[name], means[start : start + len(BLOCK)]
    value = measure.part(*block) / measure.whole(*block)
    return value + (np.clip(value.real, measure.lowest, 1) - value.real)


def _base(name: str, start: int, means: Array) -> Any:
    measure = MEASURES[name]
    return (measure.base or measure.whole)(*means[start : start + len(BLOCK)])


def _is_defined(name: str, start: int, is_known: bool, means: Array) -> bool:
    has_rows = _recorded(*means[start : start + 4]) > _NOBODY
    return is_known and has_rows and _base(name, start, means) > _NOBODY
