"""The range beyond which a learner's prediction is an accident of extrapolation."""

from dataclasses import dataclass

import numpy as np

from superlearn._data.task import Task
from superlearn._types import Array

_REACH = 2.0


@dataclass(frozen=True)
class Fence:
    """Limits on a mean, at an offset of zero."""

    low: Array
    high: Array
    is_rate: bool

    def hold(self, mean: Array, offset: Array | None) -> Array:
        if offset is None:
            return mean.clip(self.low, self.high)
        if self.is_rate:
            return np.minimum(mean, self.high * np.exp(np.minimum(offset, 300.0)))
        return np.clip(mean, self.low + offset, self.high + offset)

    def take(self, which: slice) -> "Fence":
        return Fence(self.low[which], self.high[which], self.is_rate)


def make_fence(task: Task, rows: Array | bool = True) -> Fence | None:
    """Twice the largest count or rate; or twice the response's range beyond each of its ends.

    With a row of responses for each of several stacks, the limits are columns.
    """
    if task.family.name == "binomial":
        return None
    is_rate, values = task.family.name == "poisson", task.response
    if task.offset is not None:
        values = (
            values * np.exp(np.minimum(-task.offset, 300.0)) if is_rate else values - task.offset
        )
    low = values.min(axis=-1, keepdims=True, where=rows, initial=np.inf)
    high = values.max(axis=-1, keepdims=True, where=rows, initial=-np.inf)
    reach = np.where(high > low, _REACH * (high - low), np.inf)
    if is_rate:
        return Fence(0 * low, np.where(high > 0, _REACH * high, np.inf), is_rate)
    return Fence(low - reach, high + reach, is_rate)
