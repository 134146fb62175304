"""What the engine is asked: stacks on one X, each with its own response, weights and folds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from superlearn._data.task import Task
from superlearn._types import Array, Split


@dataclass(frozen=True)
class Problem:
    """The response and the weights of ``task`` have a leading axis of stacks.

    Usually each row has a ``fold``, and ``train`` marks the folds that each stack may use. One
    stack may have any ``splits`` instead. Unless it ``refits``, a smooth learner is fitted once.
    """

    task: Task
    fold: Array | None = None
    train: Array | None = None
    splits: list[Split] | None = None
    refits: bool = True

    @classmethod
    def of_one(cls, task: Task, splits: list[Split]) -> "Problem":
        n_rows = len(task.weight)
        stacked = replace(task, response=task.response[None], weight=task.weight[None])
        fold = np.full(n_rows, -1)
        for number, (train, test) in enumerate(splits):
            is_rest = len(train) + len(test) == n_rows and np.bincount(train).max() == 1
            fold[test] = number if is_rest else -1
        if fold.min() < 0:
            return cls(stacked, splits=splits)
        return cls(stacked, fold, np.ones((1, len(splits)), dtype=bool))

    def __len__(self) -> int:
        return len(self.task.weight)

    @property
    def has_classes(self) -> bool:
        """More than two."""
        return self.task.response.ndim == 3

    def task_of(self, stack: int) -> Task:
        task = self.task
        return replace(task, response=task.response[stack], weight=task.weight[stack])

    @cached_property
    def is_used(self) -> Array:
        """By stack and row."""
        has_weight = self.task.weight > 0
        return has_weight if self.train is None else has_weight & self.train[:, self.fold]

    @cached_property
    def is_tested(self) -> Array:
        """Rolling folds never test their first rows."""
        if self.splits is None:
            return self.is_used
        tested = np.concatenate([test for _, test in self.splits])
        return np.bincount(tested, minlength=self.is_used.shape[1])[None] > 0

    @cached_property
    def test_fold(self) -> Array:
        """The number of the fold that tests each row."""
        fold = np.zeros(self.is_used.shape[1], dtype=int) if self.fold is None else self.fold
        for number, (_, test) in enumerate(self.splits or []):
            fold[test] = number
        return fold

    def splits_of(self, stack: int) -> list[Split]:
        if self.fold is None:
            return self.splits or []
        rows = np.flatnonzero(self.is_used[stack])
        fold = self.fold[rows]
        if len(numbers := np.unique(fold)) < 2:
            raise ValueError("Each stack needs rows with a positive weight in two folds or more.")
        return [(rows[fold != number], rows[fold == number]) for number in numbers]
