"""What the public calls do alike: read their options, and analyse a cohort."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from twophase._checks import check_level
from twophase._corrections.analysis import Analysis, analyse, choose_methods
from twophase._corrections.unused import find_unused
from twophase._data.cohort import Cohort
from twophase._data.frames import as_list
from twophase._data.reading import read_sample
from twophase._data.sample import Sample
from twophase._library_warnings import gathering_warnings
from twophase._nuisance.settings import Settings, read_settings
from twophase._nuisance.sharp import with_sharp_terms
from twophase._sampling.design import Design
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


@dataclass(frozen=True)
class Options:
    """The arguments of a call that name no column."""

    settings: Settings
    methods: Any
    level: float
    n_jobs: int | None
    progress: bool


def run(
    cohort: Cohort, make_target: Callable[[Sample, Design], Target], options: Options
) -> Analysis:
    with gathering_warnings() as relayed:
        analysis = _analyse(cohort, make_target, options)
    return replace(analysis, problems=[*analysis.problems, *find_unused(analysis), *relayed])


def _analyse(
    cohort: Cohort, make_target: Callable[[Sample, Design], Target], options: Options
) -> Analysis:
    settings, n_jobs = options.settings, options.n_jobs
    if settings.refine_sampling and cohort.roles.sampling_prob is None:
        raise ValueError("refine_sampling adjusts known probabilities. Pass sampling_prob too.")
    sample, sample_problems = read_sample(cohort, n_jobs)
    design, design_problems, design_notes = read_design(cohort.columns, sample, n_jobs)
    sample = replace(sample, notes=(*cohort.notes, *sample.notes, *design_notes))
    target = make_target(with_sharp_terms(sample, design, settings), design)
    methods = choose_methods(options.methods, target)
    problems = cohort.problems + sample_problems + design_problems + target.problems()
    return analyse(
        cohort.columns, target, design, settings, methods, problems, n_jobs, options.progress
    )


def read_options(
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
    **roles: Any,
) -> tuple[Options, dict[str, Any]]:
    """The arguments that an analysis with no treatment shares with `estimate`; roles apart."""
    check_level(level)
    if unknown := sorted(roles.keys() - {*_LISTS, *_SINGLE}):
        raise TypeError(
            f"Unknown arguments {unknown}. See help(twophase.regress) for those allowed."
        )
    settings = read_settings(
        learners, cross_fit, n_folds, n_repeats, interval, refine_sampling, random_state
    )
    settings = replace(settings, eem_fit="validated")  # "auto" may mean the paper's, for effects
    roles = {k: as_list(v) if k in _LISTS else v for k, v in roles.items()}
    return Options(settings, methods, level, n_jobs, progress), roles
