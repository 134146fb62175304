"""What the public calls do alike: gather their arguments, and analyse a cohort."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from twophase._core.gaps import without_outcome_gaps
from twophase._core.settings import Options, Settings, settle
from twophase._inference.analysis import (
    Analysis,
    TargetT,
    analyse,
    choose_methods,
    find_unused,
    idle_learners,
)
from twophase._inference.groups import check_levels
from twophase._input.codes import blank_missing_codes
from twophase._input.cohort import Cohort, assume_none_missed, read_cohort
from twophase._input.design import Design
from twophase._input.frames import Columns, get_column
from twophase._input.parts import is_completed
from twophase._input.reading import read_sample
from twophase._input.responses import read_horizon
from twophase._input.roles import Domain, Roles, check_roles, read_domain
from twophase._input.sample import Sample
from twophase._input.sampling import read_design, stated_chances, with_hidden_steering
from twophase._input.times import with_tied_times
from twophase._input.validated import STRAY_SHARE, is_in_charts_alone, read_eligible
from twophase._threads import gathering_warnings

_Record = TypeVar("_Record", Roles, Options)


def gather(kind: type[_Record], arguments: Mapping[str, Any], **others: Any) -> _Record:
    """The roles or the options, from those of a call's ``arguments`` that have their names."""
    named = {part.name: arguments[part.name] for part in fields(kind) if part.name in arguments}
    return kind(**named | others)


def check_follow_up_roles(roles: Roles, horizon: Any) -> None:
    if (roles.time is None) != (horizon is None):
        raise ValueError("time= and horizon= go together. Pass both, or neither.")
    if (roles.time is None and (roles.time_proxy, roles.competing) != (None, None)) or (
        roles.competing is None and roles.competing_proxy is not None
    ):
        raise ValueError(
            "time_proxy= and competing= need time=, and competing_proxy= needs competing=."
        )


def with_horizon(cohort: Cohort, horizon: Any) -> tuple[Cohort, float | None]:
    """The cohort, with its follow-up settled; and the horizon in the units of its times."""
    if (time := cohort.roles.time) is not None:
        horizon = read_horizon(horizon, cohort.recoded, cohort.roles)
        cohort = with_tied_times(cohort, [time], horizon)
    return assume_none_missed(cohort, time), horizon


def read_variable(
    frame: pd.DataFrame,
    arguments: Mapping[str, Any],
    proxies: list[Any],
    domain: Domain | None = None,
    **others: Any,
) -> Cohort:
    """The cohort for a question about one variable, overall and by group."""
    by, (first, *rest) = arguments.get("by"), proxies or [None]
    roles = gather(Roles, arguments, outcome_proxy=first, other_proxies=rest, **others)
    if by is not None and get_column(frame, by).name not in roles.records:
        check_roles(frame, replace(roles, covariates=[by]))
        roles = _with_groups((domain or read_domain(frame, roles)).take(frame), roles)
    cohort = read_cohort(frame, roles, domain)
    if by is not None:
        check_levels(cohort.columns[by])
    return cohort


def _with_groups(columns: Columns, roles: Roles) -> Roles:
    """Groups that the records hold may have steered the sampling, so they are a covariate."""
    columns = blank_missing_codes(columns, roles)[0]
    as_covariate = replace(roles, covariates=[roles.by], categories=[roles.by])
    gaps, unread = columns[roles.by].gaps, columns[roles.outcome].gaps
    charts = ~unread
    if roles.eligible is not None:
        eligible = read_eligible(columns, roles)
        unread = np.isnan(eligible) | (unread & (eligible == 1))
        charts &= eligible == 1
    if unread.any():
        # Its values on unread rows can be ignored only if the chances are known without them.
        is_open = gaps.any() and not (roles.confirmed_only or roles.by in roles.stray_gaps)
        prob = stated_chances(columns, roles, ~unread) if is_open else None
        is_ignored = prob is not None and is_completed(gaps, charts, prob)
        return roles if is_ignored or is_in_charts_alone(gaps, unread) else as_covariate
    # All else is on every row. So if a sample was drawn, it was to learn the groups.
    return replace(as_covariate, by_is_validated=roles.is_sampled and gaps.mean() > STRAY_SHARE)


def run(
    cohort: Cohort, make_target: Callable[[Sample, Design, Settings], TargetT], options: Options
) -> Analysis[TargetT]:
    """Read the sample and the design, and analyse them.

    Learners that turn out to fit nothing must decide no "auto", so it is then done without them.
    """
    analysis = _run_once(cohort, make_target, options)
    unused = find_unused(analysis, options)
    if idle := idle_learners(analysis, options):
        learners = {**options.learners_by_key, **dict.fromkeys(idle)}
        options = replace(options, learners=learners, random_state=analysis.settings.seed)
        analysis = _run_once(cohort, make_target, options)
    return replace(analysis, problems=list(dict.fromkeys([*analysis.problems, *unused])))


def _run_once(
    cohort: Cohort, make_target: Callable[[Sample, Design, Settings], TargetT], options: Options
) -> Analysis[TargetT]:
    settings, n_jobs = settle(options), options.n_jobs
    if settings.refine_sampling and cohort.roles.sampling_prob is None:
        raise ValueError("refine_sampling adjusts known probabilities. Pass sampling_prob too.")
    with gathering_warnings() as relayed:
        sample, sample_problems = read_sample(cohort, n_jobs)
        design, design_problems, design_notes = read_design(cohort, sample, n_jobs)
        sample = replace(sample, notes=(*cohort.notes, *sample.notes, *design_notes))
        settings = _with_possible_folds(settings, design)
        sample, gap_problems = without_outcome_gaps(sample, design, settings)
        if settings.add_log_probability:
            sample = with_hidden_steering(sample, design)
        target = make_target(sample, design, settings)
        sample, methods = target.sample, choose_methods(options.methods, target)
        problems = cohort.problems + sample_problems + design_problems + gap_problems
        if options.methods is None and "naive" in target.methods:
            problems += sample.doubts
        for columns in (cohort.columns, cohort.recoded):
            columns.save_memory(dict(zip(sample.phase_one_names, sample.phase_one, strict=False)))
        analysis = analyse(cohort, target, design, settings, methods, n_jobs, options.progress)
    return replace(analysis, problems=[*problems, *analysis.problems, *relayed])


def _with_possible_folds(settings: Settings, design: Design) -> Settings:
    """A fold holds whole groups, so there are no more folds than those."""
    if settings.n_folds > (n_charts := int(design.validated.sum())):
        raise ValueError(
            f"n_folds={settings.n_folds} exceeds the {n_charts} validated rows. Use 5 or 10."
        )
    n_groups = n_charts if design.fold_groups is None else int(design.fold_groups.max()) + 1
    return replace(settings, n_folds=min(settings.n_folds, max(n_groups, 2)))
