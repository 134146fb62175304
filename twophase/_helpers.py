"""Small helpers for every part: checks of arguments, English, warnings, progress and draws."""

import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq
from tqdm import tqdm

from twophase._types import Array, TwoPhaseWarning

MIN_CLUSTERS = 5  # an analysis refuses fewer
_BLOCK_CELLS, _LEAST_BLOCK = 2**20, 10_000
# As measured, by analysis: the copies of each column, and the cost of fitting beside the plain one.
_NEEDS = {"plain": (4, 1.0), "time": (4, 2.5), "regression": (7, 1.0), "cox": (8, 1.3)}
_PER_ARM = 25  # numbers for each row
UNVALIDATED_ROWS = 100_000  # models gain nothing from more
# Unlike the warnings module's filters, this belongs to one thread.
_is_quiet = ContextVar("is_quiet", default=False)
_DELAY = 3.0  # seconds; quick work shows no bar


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")


def as_seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        check_count("random_state", random_state, least=0)
        return int(random_state)
    return int(as_generator(random_state).integers(2**31))


def as_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):  # numpy before 2.2 does not convert one
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")


def blocks(n_rows: int, n_terms: int) -> Iterator[slice]:
    size = max(_BLOCK_CELLS // n_terms, _LEAST_BLOCK)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def check_memory(n_rows: int, n_columns: int, n_arms: int = 2, kind: str = "plain") -> None:
    """Refuse at once what could only end in swapping, or in being killed."""
    copies, cost = _NEEDS[kind]
    held = n_rows * (copies * n_columns + _PER_ARM * max(n_arms, 2))
    fitting = cost * min(n_rows, UNVALIDATED_ROWS) * (10 * n_columns + 100)
    needed, installed = 8 * (held + fitting), _memory()
    if needed > installed:
        raise ValueError(
            f"An analysis of {n_rows:,} rows like these needs about {needed / 1e9:,.1f} GB of "
            f"memory, and this machine has {installed / 1e9:,.1f}. Use fewer columns or levels. Or "
            "keep the validated rows and a random part of the rest, with the probabilities that "
            "follow."
        )


@cache
def _memory() -> float:
    limits = [np.inf]
    with suppress(AttributeError, ValueError):  # Windows does not say
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):  # a container's own limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str) or not hasattr(names, "__iter__") else list(names)


def listed(items: Iterable[Any], joint: str = "and") -> str:
    """Semicolons part the items, if commas would not."""
    *others, last = map(str, items)
    if len(others) > 1 and any(", " in item for item in [*others, last]):
        return f"{'; '.join(others)}; {joint} {last}"
    return f"{', '.join(others)} {joint} {last}" if others else last


def capitalised(text: str) -> str:
    """Unlike ``str.capitalize``, it keeps the case of a user's label further on."""
    return text[:1].upper() + text[1:]


def quoted(labels: Iterable[Any]) -> str:
    return listed(
        [f"'{label}'" if isinstance(label, str) else label for label in labels] or ["none"]
    )


def warn(problems: Iterable[str], depth: int = 1) -> None:
    """Warn at the line that made the public call, which is ``depth`` calls above this one."""
    for problem in () if _is_quiet.get() else problems:
        warnings.warn(problem, TwoPhaseWarning, stacklevel=2 + depth)


@contextmanager
def quietly() -> Iterator[None]:
    """For a study, which keeps each fit's problems in its record."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def progress_bar(title: str, is_wanted: bool, **options: Any) -> tqdm:
    is_watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    return tqdm(desc=title, disable=not (is_wanted and is_watched), delay=_DELAY, **options)


def proportional_prob(
    score: Array, total: float, low: Array | float = 0.0, price: Array | float = 1.0
) -> Array:
    """``clip(c * score, low, 1)``, with c such that the probabilities times prices make ``total``.

    Scores must be positive. A total out of reach gives the nearer limit.
    """

    def at(log_scale: float) -> Array:
        return np.clip(np.exp(log_scale) * score, low, 1.0)

    def excess(log_scale: float) -> float:
        return float((price * at(log_scale)).sum() - total)

    smallest, largest = -np.log(score.max()) - 50, -np.log(score.min()) + 1
    if excess(largest) <= 1e-12 * total:
        return at(largest)
    if excess(smallest) >= 0:
        return at(smallest)
    return at(brentq(excess, smallest, largest, xtol=1e-14))


def systematic_sample(prob: Array, order: Array, rng: np.random.Generator) -> Array:
    """Select each row with its probability, and as many rows as the probabilities sum to.

    Any run of rows in ``order`` whose probabilities sum to a whole number gets that number.
    """
    reached = np.floor(np.round(np.cumsum(prob[order]), 7) + rng.random())
    selected = np.zeros(len(prob), dtype=bool)
    selected[order] = np.diff(reached, prepend=0) > 0
    return selected
