"""Name and check the learners of a stack."""

from collections.abc import Sequence
from typing import Any

from superlearn._data.task import Task
from superlearn._learners.models import GLM, BasisLearner
from superlearn._stacking.inputs import reads_frame
from superlearn._stacking.losses import quantile_of
from superlearn._stacking.presets import NAMES, Preset, make_preset

_RESERVED = "learners family meta loss cv time_limit n_jobs random_state progress"


def library_for(learners: Any, task: Task, loss: Any = None) -> list[tuple[str, Any]]:
    library = named_library(learners)
    return library.adapted(task, quantile_of(loss)) if isinstance(library, Preset) else library


def named_library(learners: Any) -> list[tuple[str, Any]]:
    """(name, estimator) pairs for a ``learners`` argument; repeated classes are numbered."""
    if isinstance(learners, Preset):
        return learners
    entries = (
        ["default"] if learners is None else [learners] if isinstance(learners, str) else learners
    )
    is_list = isinstance(entries, list | tuple) and len(entries) > 0
    names = [entry for entry in entries if isinstance(entry, str)] if is_list else []
    if not is_list or len(names) > 1 or not {*names} <= {*NAMES}:
        raise ValueError(
            f"learners must be one of {list(NAMES)}, or a non-empty list of estimators or (name, "
            f"estimator) pairs, which may have one of those names too; not {learners!r}."
        )
    library = make_preset(names[0]) if names else []
    learners = [entry for entry in entries if not isinstance(entry, str)]
    given = [entry[0] for entry in [*library, *learners] if _is_pair(entry)]
    for name in given:
        if "__" in name or name in _RESERVED.split() or given.count(name) > 1:
            raise ValueError(
                f"Rename the learner {name!r}. Names must be unique, have no '__', and differ "
                "from the stack's own parameters."
            )
    taken = set(given)
    for entry in learners:
        name, learner = entry if _is_pair(entry) else (_free_name(entry, taken), entry)
        if isinstance(learner, type) or not hasattr(learner, "fit"):
            raise ValueError(f"{learner!r} is not an estimator. Pass an instance, such as GLM().")
        library.append((name, learner))
        taken.add(name)
    return library


def needed_columns(learners: Any) -> set[int] | None:
    """The positions of those that must be encoded, for built-in learners; None for all."""
    own = [k._needed_columns() for _, k in named_library(learners) if isinstance(k, BasisLearner)]
    return None if None in own else {j for positions in own for j in positions or ()}


def may_need_all_columns(learners: Any) -> bool:
    """Another learner does, if it turns out not to take the frame."""
    others = [k for _, k in named_library(learners) if not isinstance(k, BasisLearner)]
    return not all(map(reads_frame, others))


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
