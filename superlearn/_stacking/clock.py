"""Fit the learners that fit in a time limit, the cheapest first."""

import heapq
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from superlearn._stacking.fitting import Fitted, Library, attempt, shares_work
from superlearn._stacking.members import Member, fit_single, is_constant
from superlearn._stacking.problem import Problem

_LEAST_ROWS, _STEP = 100, 4  # of a trial fit; and from one trial to the next
_SHARED_COST = 2.5  # of all of a smooth learner's folds, in single fits


def fit_in_time(
    library: Library,
    problem: Problem,
    fit: Callable[[Library], list[Fitted]],
    seconds: float,
    seed: int,
    n_jobs: int | None,
) -> list[Fitted]:
    """A fit cannot be interrupted, so each learner is first timed on ever more of the rows.

    Whichever looks cheapest takes the next step. One learner that reads X always runs.
    """
    deadline, task = perf_counter() + seconds, problem.task_of(0)
    rows = np.random.default_rng(seed).permutation(len(task.weight))
    sizes = [max(len(rows) // 2, 1)]
    while sizes[0] // _STEP >= _LEAST_ROWS:
        sizes.insert(0, sizes[0] // _STEP)
    rounds = -(-(len(problem.splits_of(0)) + 1) // effective_n_jobs(n_jobs))

    def trial(learner: Any, size: int) -> float:
        some, start = task.take(rows[:size]), perf_counter()
        attempt(
            some.features,
            lambda: fit_single(learner, some, seed).predict(some.features, some.offset),
        )
        return perf_counter() - start

    fitted: list[Fitted] = []
    queue: list[tuple[float, int, list[float]]] = [(0.0, k, []) for k in range(len(library))]
    while queue:
        needed, position, times = heapq.heappop(queue)
        name, learner = library[position]
        has_a_model = any(not (is_constant(own.learner) or own.failures[0]) for own, _ in fitted)
        if has_a_model and not is_constant(learner) and needed > deadline - perf_counter():
            need = f"it needs {needed:.2g} seconds or more, and " if times else ""
            why = f"{need}time_limit={seconds:g} leaves too little"
            member = Member(name, learner, None, [why], is_skipped=True)
            fitted.append((member, np.zeros(problem.task.response.shape)))
        elif is_constant(learner) or len(times) == len(sizes):
            fitted += fit([library[position]])
        else:
            times = [*times, trial(learner, sizes[len(times)])]
            growth = _growth(times, is_last=len(times) == len(sizes))
            n_fits = _SHARED_COST if shares_work(learner, problem) else rounds
            heapq.heappush(queue, (n_fits * times[-1] * growth, position, times))
    return fitted


def _growth(times: list[float], is_last: bool) -> float:
    """From the latest trial to the next, with four times the rows; or to a real fit, with twice."""
    if len(times) == 1:
        return 1.5 if is_last else 1.0
    return max(times[-1] / times[-2], 1) ** (0.5 if is_last else 1)
