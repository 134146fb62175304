"""Run jobs on any joblib backend, with a progress bar where someone is watching."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

_PROGRESS_DELAY = 3.0  # seconds; quick fits show no bar


def run_jobs(
    work: Callable[..., Any], calls: Sequence[tuple[Any, ...]], n_jobs: int | None, title: str = ""
) -> list[Any]:
    """The result of ``work(*call)`` for each call. With no title there is no bar."""
    results: Iterable[Any] = (work(*call) for call in calls)
    if n_jobs not in (None, 1):
        try:
            parallel = Parallel(n_jobs, return_as="generator")
        except ValueError:  # the multiprocessing backend cannot stream its results
            parallel = Parallel(n_jobs)
        jobs = (delayed(_with_warnings)(os.getpid(), work, *call) for call in calls)
        results = map(_warn_here, parallel(jobs))
    if title and (getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules):
        results = tqdm(results, title, len(calls), leave=False, delay=_PROGRESS_DELAY)
    return list(results)


def _with_warnings(caller: int, work: Callable[..., Any], *call: Any) -> tuple[Any, list[Any]]:
    """Another process would print its warnings, out of the caller's reach."""
    if os.getpid() == caller:
        return work(*call), []
    with warnings.catch_warnings(record=True) as caught:
        result = work(*call)
    return result, list(dict.fromkeys((str(each.message), each.category) for each in caught))


def _warn_here(outcome: tuple[Any, list[Any]]) -> Any:
    for message, category in outcome[1]:
        warnings.warn(message, category, stacklevel=2)
    return outcome[0]
