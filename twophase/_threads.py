"""What an analysis shares with the process: threads, BLAS, and the warnings of libraries."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Any

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from twophase._types import Remark

_lock = threading.Lock()
_limit = ExitStack()
_n_users = 0
_MOST_SHOWN = 3
_hook = ExitStack()
_n_listeners = 0
_heard: ContextVar[dict[str, str]] = ContextVar("heard")  # by the analysis that this thread serves


def in_threads(work: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None) -> list[Any]:
    if n_jobs in (None, 1) or len(items) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(effective_n_jobs(n_jobs)) as pool:
        jobs = [pool.submit(copy_context().run, work, item) for item in items]
        return [job.result() for job in jobs]


def once(work: Callable[[], Any]) -> Callable[[], Any]:
    """The first thread to ask does the work, and the others wait for its result."""
    lock, remembered = threading.Lock(), cache(work)

    def result() -> Any:
        with lock:
            return remembered()

    return result


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Sums then run in one order whatever n_jobs is, and workers do not fight for cores."""
    global _n_users
    with _lock:
        if not _n_users:
            _limit.enter_context(_pools().limit(limits=1, user_api="blas"))
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if not _n_users:
                _limit.close()


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def gathering_warnings() -> Iterator[list[Remark]]:
    """Gather what this thread and its workers warn of. The list is filled on leaving."""
    global _n_listeners
    heard: dict[str, str] = {}
    problems: list[Remark] = []
    with _lock:
        if not _n_listeners:
            _hook.enter_context(warnings.catch_warnings())
            _pass_all_but_ignored()
            warnings.showwarning = partial(_hear, warnings.showwarning)
        _n_listeners += 1
    token = _heard.set(heard)
    try:
        yield problems
    finally:
        _heard.reset(token)
        with _lock:
            _n_listeners -= 1
            if not _n_listeners:
                _hook.close()
    for kind, text in sorted(heard.items())[:_MOST_SHOWN]:
        lead = f"A learner or a library raised a {kind} while the models were fitted"
        advice = "If you chose the learners, check their settings."
        problems.append(Remark(f'{lead}: "{text}" {advice}', f"{lead}."))


def _pass_all_but_ignored() -> None:
    """As an error, a warning would drop a learner; and "once" would hide it from the next fit."""
    filters: Any = warnings.filters
    filters[:] = [("ignore" if act == "ignore" else "always", *rest) for act, *rest in filters]
    warnings.simplefilter("always", append=True)


def _hear(show: Any, message: Any, category: type[Warning], *where: Any) -> None:
    if (heard := _heard.get(None)) is None:
        show(message, category, *where)
    elif not issubclass(category, ResourceWarning):  # about whatever was collected just then
        text = str(message).strip().partition("\n")[0]
        heard[category.__name__] = min(text, heard.get(category.__name__, text))
