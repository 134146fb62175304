"""The public call for the accuracy of a code, a flag or a score."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from twophase._core.settings import Options
from twophase._helpers import as_list, listed, warn
from twophase._input.cohort import Cohort
from twophase._input.frames import as_frame
from twophase._input.responses import read_outcome
from twophase._input.sample import is_binary
from twophase._input.screens import Screen, read_screens
from twophase._input.validated import read_flags
from twophase._results.accuracy import AccuracyFit
from twophase._run import gather, read_variable, run
from twophase._targets.accuracy import Accuracy
from twophase._types import (
    AccuracyMethod,
    Array,
    Codes,
    CrossFit,
    Frame,
    Interval,
    Label,
    Learners,
    Name,
    Names,
    Seed,
)

_MOST_PROXIES = 10
_PLAINLY = 3  # charts expected among rows that have none: chance does that once in twenty


def accuracy(
    data: Frame,
    outcome: Name,
    *,
    proxy: Names,
    threshold: Label | Mapping[Any, Label] = None,
    by: Name = None,
    methods: AccuracyMethod | Sequence[AccuracyMethod] | None = None,
    auxiliary: Names = None,
    validated: Name = None,
    selected: Name = None,
    sampling_prob: Name | float = None,
    strata: Names = None,
    refine_sampling: bool = Options.refine_sampling,
    event: Label = None,
    missing_codes: Codes = None,
    stray_gaps: Names = None,
    where: Name = None,
    eligible: Name = None,
    eligible_proxy: Name = None,
    cluster: Name = None,
    survey_weight: Name = None,
    survey_strata: Names = None,
    fold_groups: Name = None,
    learners: Learners = Options.learners,
    level: float = Options.level,
    cross_fit: CrossFit = Options.cross_fit,
    n_folds: int = Options.n_folds,
    n_repeats: int = Options.n_repeats,
    interval: Interval = Options.interval,
    n_jobs: int | None = Options.n_jobs,
    random_state: Seed = Options.random_state,
    progress: bool = Options.progress,
) -> AccuracyFit:
    """Estimate how well a code, a flag or a score tells a yes/no outcome, in the whole cohort.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : column name
        The true yes or no. It is empty where a row is not validated.
    proxy : column name, or a list of up to 10
        The records to judge: yes/no flags, or scores that are higher for a yes. An ordered
        category is a score. A record is judged on the rows that have it.
    threshold : float, label or dict, optional
        A score flags the rows at or above this; a dict gives one for each proxy. By default it is
        0.5 for a score within 0 and 1. Any other score then gets only its AUC. For an ordered
        category, give one of its labels.
    by : column name, optional
        Also estimate in each level of this column, as in `mean`.
    methods : list of str, optional
        Of "onestep_weighting" and "ipw". The first is reported.
    auxiliary, validated, selected, sampling_prob, strata, refine_sampling : optional
        How the rows were chosen for validation, as in `estimate`. Columns in ``auxiliary``
        that predict the outcome add precision.
    event, missing_codes, stray_gaps : optional
        How values are coded, as in `estimate`.
    where, eligible, eligible_proxy, cluster, survey_weight, survey_strata, fold_groups : optional
        Which rows to analyse, and how the cohort was sampled, as in `estimate`.
    learners, level, cross_fit, n_folds, n_repeats, interval, n_jobs, random_state, progress
        As in `estimate`.

    Returns
    -------
    AccuracyFit
        If only flagged rows were read, it has the positive predictive value alone.

    Examples
    --------
    >>> from twophase.datasets import clinic_cohort
    >>> check = accuracy(clinic_cohort().data, "event", proxy="event_ehr", sampling_prob="kappa")
    >>> check.effect("ppv").ci_high < check.effect("npv").ci_low
    True
    """
    arguments, proxies = dict(locals()), as_list(proxy)
    options, frame = gather(Options, arguments), as_frame(data)
    if not 0 < len(proxies) <= _MOST_PROXIES or isinstance(proxy, Mapping):
        raise ValueError(f"proxy must name a column, or list up to {_MOST_PROXIES}; not {proxy!r}.")
    cohort = read_variable(frame, arguments, proxies)
    values = read_outcome(cohort.recoded, cohort.roles)
    if not is_binary(true := values.pop(outcome)):
        raise ValueError(
            f"Column {outcome!r} must be yes or no, but has {cohort.recoded[outcome].labels[:6]}. "
            "Pass a code for 'cannot tell' in missing_codes=, or name the yes in event=. For one "
            "of several classes, make a yes/no column of it."
        )
    screens = read_screens(cohort, values, threshold)
    flagged = _flagged_if_all_read_were(cohort, screens, values, true)
    if flagged is not None:
        named = [screen.with_threshold(repr(screen.name)) for screen in screens]
        words = f"{listed(named, 'or')} is positive"
        domain = cohort.domain.narrowed(frame, cohort.roles, flagged, words)
        cohort = read_variable(frame, arguments, proxies, domain)
    analysis = run(
        cohort, lambda sample, *_: Accuracy(sample, screens, flagged is not None), options
    )
    fit = AccuracyFit(analysis, level, by)
    warn(fit.warnings)
    return fit


def _flagged_if_all_read_were(
    cohort: Cohort, screens: list[Screen], records: dict[Any, Array], true: Array
) -> Array | None:
    roles = cohort.roles
    was_read = ~np.isnan(true)
    for role, name in (("validated", roles.validated), ("selected", roles.selected)):
        if (marks := read_flags(cohort.recoded, name, role)) is not None:
            was_read &= marks
    flags = {screen.name: screen.flag(records[screen.name]) == 1 for screen in screens}
    flagged = np.logical_or.reduce(list(flags.values()))
    if not was_read.any() or (was_read & ~flagged).any():
        return None
    by_chance = was_read.sum() / flagged.sum()  # of a row's being read, had all been open to it
    for name, flag in flags.items():
        if flag[was_read].all() and (flagged & ~flag).sum() * by_chance >= _PLAINLY:
            raise ValueError(
                f"Only rows that {name!r} flags were read, so the other proxies cannot be judged. "
                "Pass it alone, or review rows that only the others flag."
            )
    are_all_positive = all(flag.all() for flag in flags.values())  # the rest were left out
    return flagged if are_all_positive or (~flagged).sum() * by_chance >= _PLAINLY else None
