"""Fit each learner on the folds and on all rows, and record those that fail.

Each function gives, for each learner, its member and its held-out predictions by stack and row.
"""

from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from superlearn._data.families import EDGE
from superlearn._data.features import Features
from superlearn._data.task import Task
from superlearn._learners.shared import Batch
from superlearn._stacking.jobs import run_jobs
from superlearn._stacking.members import (
    FitsByStack,
    Member,
    SharedFit,
    as_shares,
    describe,
    fit_single,
    is_native,
    of_family,
    one_each,
)
from superlearn._stacking.problem import Problem
from superlearn._types import Array, Split

_ROWS_FOR_THREADS = 10_000
_CHECKED_ROWS = 200  # on which the final model must be able to predict

Library = Sequence[tuple[str, Any]]
Fitted = tuple[Member, Array]


def shares_work(learner: Any, problem: Problem) -> bool:
    """Its knots and scales then come from all rows, which rolling folds cannot allow."""
    is_able = is_native(learner, problem.task.family) and learner._shares_work_between_folds()
    return is_able and problem.fold is not None


def fit_together(
    library: Library, problem: Problem, is_weighed: Array, n_jobs: int | None
) -> list[Fitted]:
    """Built-in learners, whose folds and stacks share designs, cross-products and starts."""
    if not library:
        return []
    task, fold, train = problem.task, problem.fold, problem.train
    assert fold is not None
    assert train is not None
    is_sorted = bool((fold[1:] >= fold[:-1]).all())
    order: Any = slice(None) if is_sorted else np.argsort(fold, kind="stable")
    features, offset = (
        task.features.take(order),
        None if task.offset is None else task.offset[order],
    )
    present, starts = np.unique(fold[order], return_index=True)
    response, weight, train = task.response[:, order], task.weight[:, order], train[:, present]
    if problem.has_classes:
        response = response[0].T
        weight, train, is_weighed = (
            v.repeat(len(response), 0) for v in (weight, train, is_weighed)
        )
    bounds = np.append(starts, len(fold))
    folds = train, is_weighed, bounds
    if not problem.refits:
        folds = train[:, :1], np.zeros_like(is_weighed), bounds[[0, -1]]
    batch = Batch(response, weight, offset, *folds, task.family)

    def solve(learner: Any) -> tuple[SharedFit, Array]:
        learner = of_family(learner, task.family)
        design = learner._prepare(features, batch.typical_weight, task.family, offset is not None)
        penalty = learner._basis.penalty()
        if learner._learns_its_penalty:
            shared = offset, task.family
            each = batch.each_pair()
            penalty = np.array([learner._basis.penalty_for(design, *own, *shared) for own in each])
        coef = batch.solve(design, penalty)
        if problem.refits:
            means = batch.held_out(design, coef)
        else:
            numbers = np.arange(len(present)).repeat(np.diff(bounds))
            means = batch.left_out(design, penalty, coef, numbers)[is_weighed]
        means = one_each(means, is_weighed.sum())
        if not is_sorted:
            means[:, order] = means.copy()
        model = SharedFit(learner, coef[batch.final], problem.has_classes)
        return model, as_shares(means.T)[None] if problem.has_classes else means

    def fit(entry: tuple[str, Any]) -> Fitted:
        (model, means), failure = attempt(features, solve, entry[1])
        means = np.zeros((1, *task.response.shape[1:])) if failure else means
        return Member(*entry, model, [failure] * len(problem)), means

    if n_jobs in (None, 1) or len(fold) <= _ROWS_FOR_THREADS:
        return list(map(fit, library))
    with ThreadPoolExecutor(effective_n_jobs(n_jobs)) as pool:
        # In the caller's context, so that its handler of warnings knows whose they are.
        jobs = [pool.submit(copy_context().run, fit, entry) for entry in library]
        return [job.result() for job in jobs]


def fit_apart(
    library: Library,
    problem: Problem,
    seed: int,
    n_jobs: int | None,
    title: str,
    postponed: Collection[str] = (),
) -> list[Fitted]:
    """Any learners, with a job for each stack and fold. The ``postponed`` keep a fold's model."""
    jobs: list[tuple[int, int, Any]] = []
    calls: list[tuple[Any, ...]] = []
    for stack in range(len(problem) if library else 0):
        task, splits = problem.task_of(stack), problem.splits_of(stack)
        rows = np.flatnonzero(problem.is_used[stack])
        for position, (name, learner) in enumerate(library):
            own: list[tuple[Any, Any, Any]] = [(_fit_fold, split, split[1]) for split in splits]
            if name in postponed:
                own[-1] = _fit_keeping, *own[-1][1:]
            else:
                own.append((_fit_final, rows, None))
            jobs += [(position, stack, tested) for _, _, tested in own]
            calls += [(task.features, work, learner, task, part, seed) for work, part, _ in own]
    family, shape = problem.task.family, problem.task.response.shape
    models: list[list[Any]] = [[None] * len(problem) for _ in library]
    failures = [[""] * len(problem) for _ in library]
    means = np.zeros((len(library), *shape))
    results = run_jobs(attempt, calls, n_jobs, title) if calls else []
    for ((model, mean), failure), (position, stack, tested) in zip(results, jobs, strict=True):
        failures[position][stack] = failures[position][stack] or failure
        models[position][stack] = model or models[position][stack]
        if mean is not None:
            means[position, stack, tested] = mean
    bounded = means.clip(family.low, family.high)
    fitted = []
    for k, entry in enumerate(library):
        kept = [None if why else model for model, why in zip(models[k], failures[k], strict=True)]
        n_clipped = int((np.abs(bounded[k] - means[k]) > EDGE).sum())
        member = Member(*entry, FitsByStack(kept), failures[k], n_clipped)
        fitted.append((replace(member, keeps_fold_fit=entry[0] in postponed), bounded[k]))
    return fitted


def finish(
    member: Member, problem: Problem, is_needed: Array, seed: int, n_jobs: int | None
) -> Member:
    """Make the postponed fit on all rows, for the stacks that give it weight."""
    if not (member.keeps_fold_fit and is_needed.any() and isinstance(member.model, FitsByStack)):
        return member
    models, stacks = list(member.model.models), np.flatnonzero(is_needed).tolist()
    calls = [
        (member.learner, problem.task_of(k), np.flatnonzero(problem.is_used[k]), seed)
        for k in stacks
    ]
    for stack, (model, _) in zip(
        stacks, run_jobs(_fit_final, calls, n_jobs if len(calls) > 1 else 1), strict=True
    ):
        models[stack] = model
    return replace(member, model=FitsByStack(models), keeps_fold_fit=False)


def _fit_fold(learner: Any, task: Task, split: Split, seed: int) -> tuple[None, Array]:
    task = replace(task, features=task.features.with_levels_ordered_by(split[0]))
    return None, _fit_keeping(learner, task, split, seed)[1]


def _fit_keeping(learner: Any, task: Task, split: Split, seed: int) -> tuple[Any, Array]:
    """The levels keep the stack's codes, so that the model can predict new rows too."""
    model, test = fit_single(learner, task.take(split[0]), seed), task.take(split[1])
    return model, one_each(model.predict(test.features, test.offset), len(test.weight))


def _fit_final(learner: Any, task: Task, rows: Array, seed: int) -> tuple[Any, None]:
    task = task if len(rows) == len(task.weight) else task.take(rows)
    model, some = (
        fit_single(learner, task, seed),
        task.take(np.arange(min(len(rows), _CHECKED_ROWS))),
    )
    one_each(model.predict(some.features, some.offset), len(some.weight))
    return model, None


def attempt(features: Features, work: Callable[..., Any], *arguments: Any) -> tuple[Any, str]:
    try:
        return work(*arguments), ""
    except MemoryError:  # not the learner's fault, and a stack without it would differ by machine
        raise
    except Exception as error:
        return (None, None), describe(error, features)
