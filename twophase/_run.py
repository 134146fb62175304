"""What the public calls do alike: read the frame, and analyse it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from twophase._checks import check_level
from twophase._corrections.analysis import Analysis, analyse, choose_methods
from twophase._data.codes import blank_missing_codes
from twophase._data.frames import as_list
from twophase._data.reading import read_sample
from twophase._data.roles import Roles, check_roles
from twophase._data.sample import Sample
from twophase._nuisance.settings import Settings, read_settings
from twophase._nuisance.sharp import with_sharp_terms
from twophase._sampling.reading import read_design
from twophase._targets.base import Target

_LISTS = ("auxiliary", "strata", "survey_strata", "stray_gaps")
_SINGLE = (
    "validated",
    "selected",
    "sampling_prob",
    "cluster",
    "fold_groups",
    "survey_weight",
    "event",
    "missing_codes",
)


def run(
    frame: pd.DataFrame,
    roles: Roles,
    make_target: Callable[[Sample, pd.DataFrame], Target],
    settings: Settings,
    methods: Any,
    n_jobs: int | None,
    progress: bool,
) -> Analysis:
    if settings.refine_sampling and roles.sampling_prob is None:
        raise ValueError("refine_sampling adjusts known probabilities. Pass sampling_prob too.")
    check_roles(frame, roles)
    frame, notes = blank_missing_codes(frame, roles)
    sample, problems = read_sample(frame, roles, n_jobs)
    design, design_problems, design_notes = read_design(frame, sample, n_jobs)
    sample = replace(sample, notes=(*notes, *sample.notes, *design_notes))
    target = make_target(with_sharp_terms(sample, design, settings), frame)
    methods, problems = (
        choose_methods(methods, target),
        problems + design_problems + target.problems(),
    )
    return analyse(frame, target, design, settings, methods, problems, n_jobs, progress)


def run_with_options(
    frame: pd.DataFrame,
    roles: dict[str, Any],
    make_target: Callable[[Sample, pd.DataFrame], Target],
    methods: Any,
    *,
    learners: Any = None,
    level: float = 0.95,
    cross_fit: str = "auto",
    n_folds: int = 5,
    n_repeats: int = 1,
    interval: str = "auto",
    refine_sampling: bool = False,
    n_jobs: int | None = None,
    random_state: Any = 0,
    progress: bool = True,
    **columns: Any,
) -> tuple[Analysis, float]:
    """An analysis with no treatment, from the arguments that it shares with `estimate`."""
    check_level(level)
    if unknown := sorted(columns.keys() - {*_LISTS, *_SINGLE}):
        raise TypeError(
            f"Unknown arguments {unknown}. See help(twophase.regress) for those allowed."
        )
    roles = roles | {k: as_list(v) if k in _LISTS else v for k, v in columns.items()}
    settings = read_settings(
        learners, cross_fit, n_folds, n_repeats, interval, refine_sampling, random_state
    )
    return run(
        frame, Roles(treatment=None, **roles), make_target, settings, methods, n_jobs, progress
    ), level
