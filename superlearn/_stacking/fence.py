"""The range beyond which a learner's prediction is an accident of extrapolation."""

from dataclasses import dataclass

import numpy as np

from superlearn._stacking.problem import Problem
from superlearn._types import Array

_REACH, _MARGIN = 2.0, 0.1


@dataclass(frozen=True)
class Fence:
    """Limits on a mean at an offset of zero, by stack; and by row, or else in one column."""

    low: Array
    high: Array
    is_rate: bool

    def hold(self, mean: Array, offset: Array | None) -> Array:
        if offset is None:
            return mean.clip(self.low, self.high)
        if self.is_rate:
            return np.minimum(mean, self.high * np.exp(np.minimum(offset, 300.0)))
        return np.clip(mean, self.low + offset, self.high + offset)

    def near_the_responses(self) -> "Fence":
        """The same limits, drawn in to a tenth beyond the responses."""
        if self.is_rate:
            return Fence(self.low, self.high / _REACH * (1 + _MARGIN), self.is_rate)
        width = np.where(np.isfinite(self.high), self.high - self.low, 0.0) / (1 + 2 * _REACH)
        inward = (_REACH - _MARGIN) * width
        return Fence(self.low + inward, self.high - inward, self.is_rate)

    def take(self, which: slice | Array) -> "Fence":
        return Fence(self.low[which], self.high[which], self.is_rate)


def make_fences(problem: Problem) -> tuple[Fence, Fence] | tuple[None, None]:
    """For new rows, and for held-out ones, whose limits come from their training rows.

    A limit is twice the largest count or rate; or twice the response's range beyond an end.
    """
    task, is_rate = problem.task, problem.task.family.has_log_link
    if task.family.name == "binomial":
        return None, None
    values = task.response
    if task.offset is not None and is_rate:
        values = values * np.exp(np.minimum(-task.offset, 300.0))
    elif task.offset is not None:
        values = values - task.offset
    (low, low_by_row), (high, high_by_row) = (_largest(problem, sign * values) for sign in (-1, 1))
    return _fence(-low, high, is_rate), _fence(-low_by_row, high_by_row, is_rate)


def _largest(problem: Problem, values: Array) -> tuple[Array, Array]:
    """Of each stack's rows, and of each row's training rows."""
    values = np.where(problem.is_used, values, -np.inf)
    largest = values.max(axis=1, keepdims=True)
    if problem.fold is None:
        by_row = np.full(values.shape, largest)
        for train, test in problem.splits_of(0):
            by_row[0, test] = values[0, train].max()
        return largest, by_row
    is_with_largest = problem.fold == problem.fold[values.argmax(axis=1), None]
    elsewhere = np.where(is_with_largest, -np.inf, values).max(axis=1, keepdims=True)
    return largest, np.where(is_with_largest, elsewhere, largest)


def _fence(low: Array, high: Array, is_rate: bool) -> Fence:
    if is_rate:
        return Fence(np.zeros((len(high), 1)), np.where(high > 0, _REACH * high, np.inf), is_rate)
    is_open, reach = ~(high > low), _REACH * (high - low)
    return Fence(
        np.where(is_open, -np.inf, low - reach), np.where(is_open, np.inf, high + reach), False
    )
