"""Categories as the boosting of "fast" takes them, which is far quicker than as indicators."""

import numpy as np

from superlearn._data.features import Features
from superlearn._data.task import Task
from superlearn._types import Array

_PRIOR_ROWS, _RARE_ROWS, _PARTS = 10, 30, 5
_LEAST_COMMON, _MOST_COMMON = 15, 255


class LevelMeans:
    """Each category becomes its levels' shrunk mean responses.

    One order cannot serve many levels that differ in their shapes. So a category with many common
    levels also follows the other columns as itself, in ``common``.
    """

    def __init__(self, task: Task) -> None:
        features = task.features
        categories = [j for j, column in enumerate(features.columns) if column.levels is not None]
        self.means = {j: _means(task, j, True) for j in categories}
        self.common = {}
        for j in categories:
            counts = np.bincount(_codes(features, j), minlength=len(self.means[j]))[:-2]
            if len(levels := np.flatnonzero(counts >= _RARE_ROWS)) >= _LEAST_COMMON:
                self.common[j] = levels[:_MOST_COMMON]

    def names(self, features: Features) -> list[str]:
        names = [str(column.name) for column in features.columns]
        return names + [f"{names[j]} (level)" for j in self.common]

    def of(self, features: Features, training: Task | None = None) -> Array:
        """In ``training``, a rare level's row would weigh on its own mean, so it gets others'."""
        values = np.empty((len(features), features.n_columns + len(self.common)), order="F")
        values[:, : features.n_columns] = features.values
        for j, means in self.means.items():
            values[:, j] = means[codes := _codes(features, j)]
            if training is not None and features.columns[j].has_many_levels:
                groups = np.arange(len(codes)) if training.groups is None else training.groups
                part, is_rare = groups % _PARTS, np.bincount(codes)[codes] < _RARE_ROWS
                by_part = np.array([_means(training, j, part != k) for k in range(_PARTS)])
                values[is_rare, j] = by_part[part, codes][is_rare]
        for k, (j, levels) in enumerate(self.common.items(), start=features.n_columns):
            values[:, k] = np.where(np.isin(codes := _codes(features, j), levels), codes, np.nan)
        return values


def _codes(features: Features, position: int) -> Array:
    """The last two are for a gap, and for a new level."""
    size = features.columns[position].width + 3
    return np.nan_to_num(features.values[:, position], nan=-2).astype(int) % size


def _means(task: Task, position: int, is_used: Array | bool) -> Array:
    response, weight = task.response, is_used * task.weight / task.weight.mean()
    if response.ndim == 2:  # the commonest class stands for all
        response = response[:, (task.weight @ response).argmax()]
    centred = response - np.average(response, weights=task.weight)
    codes, size = _codes(task.features, position), task.features.columns[position].width + 3
    totals, counts = (np.bincount(codes, own, size) for own in (weight * centred, weight))
    return totals / (counts + _PRIOR_ROWS)
