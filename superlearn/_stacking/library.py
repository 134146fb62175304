"""Name and check the learners of a stack."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from superlearn._data.task import Task
from superlearn._learners.models import GLM, BasisLearner
from superlearn._stacking.inputs import reads_frame
from superlearn._stacking.presets import Preset, make_preset

_RESERVED = {"learners", "family", "meta", "loss", "cv", "n_jobs", "random_state", "progress"}


def library_for(learners: Any, task: Task) -> list[tuple[str, Any]]:
    library = named_library(learners)
    if isinstance(library, Preset):
        n_rows = np.count_nonzero(task.weight, axis=-1).max()
        return library.adapted(task.features, n_rows, task.family)
    return library


def named_library(learners: Any) -> list[tuple[str, Any]]:
    """(name, estimator) pairs for a ``learners`` argument; repeated classes are numbered."""
    if learners is None or (isinstance(learners, str) and learners == "thorough"):
        return make_preset(learners)
    if isinstance(learners, Preset):
        return learners
    if not isinstance(learners, list | tuple) or not learners:
        raise ValueError(
            "learners must be 'thorough', or a non-empty list of estimators or (name, estimator) "
            f"pairs, not {learners!r}."
        )
    given = [entry[0] for entry in learners if _is_pair(entry)]
    for name in given:
        if "__" in name or name in _RESERVED or given.count(name) > 1:
            raise ValueError(
                f"Rename the learner {name!r}. Names must be unique, have no '__', and differ "
                "from the stack's own parameters."
            )
    library, taken = [], set(given)
    for entry in learners:
        name, learner = entry if _is_pair(entry) else (_free_name(entry, taken), entry)
        if isinstance(learner, type) or not hasattr(learner, "fit"):
            raise ValueError(f"{learner!r} is not an estimator. Pass an instance, such as GLM().")
        library.append((name, learner))
        taken.add(name)
    return library


def needed_columns(learners: Any) -> set[int] | None:
    """The positions of those to encode; None for all. A reader of the frame itself needs none."""
    needed: set[int] = set()
    for _, learner in named_library(learners):
        if not reads_frame(learner):
            own = learner._needed_columns() if isinstance(learner, BasisLearner) else None
            if own is None:
                return None
            needed |= own
    return needed


def is_textbook(library: Sequence[tuple[str, Any]]) -> bool:
    """Whether the library is one model that the user has spelled out."""
    return len(library) == 1 and getattr(library[0][1], "_is_textbook", bool)()


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[0], str)


def _free_name(learner: Any, taken: set[str]) -> str:
    stem = type(learner).__name__.lower()
    if isinstance(learner, GLM) and learner.interactions:
        stem += "_interactions"
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name
