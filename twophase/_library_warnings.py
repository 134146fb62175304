"""Gather what libraries warn of while an analysis runs, to say it once and in our own words."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from twophase._types import Remark, TwoPhaseWarning

_MOST_SHOWN = 3

# Python keeps one set of filters for all threads, so overlapping analyses share one hook.
_lock = threading.Lock()
_hook = ExitStack()
_listeners: dict[int, dict[str, str]] = {}


@contextmanager
def gathering_warnings() -> Iterator[list[Remark]]:
    """The list is filled on leaving."""
    heard: dict[str, str] = {}
    problems: list[Remark] = []
    with _lock:
        if not _listeners:
            _hook.enter_context(warnings.catch_warnings())
            _pass_all_but_ignored()
            warnings.showwarning = partial(_hear, warnings.showwarning)
        _listeners[id(heard)] = heard
    try:
        yield problems
    finally:
        with _lock:
            del _listeners[id(heard)]
            if not _listeners:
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
    if issubclass(category, TwoPhaseWarning):  # from a call that has ended in another thread
        show(message, category, *where)
    elif not issubclass(category, ResourceWarning):  # about whatever was collected just then
        text = str(message).strip().partition("\n")[0]
        for heard in list(_listeners.values()):
            heard[category.__name__] = min(text, heard.get(category.__name__, text))
