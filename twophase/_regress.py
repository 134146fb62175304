"""The public call for regression models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from twophase._core.chances import sampling_weights
from twophase._core.settings import Options, Settings
from twophase._helpers import check_choice, warn
from twophase._input.cohort import assume_none_missed, read_cohort
from twophase._input.design import Design
from twophase._input.formulas.cohort import check_numbers, with_gap_terms, with_plain_response
from twophase._input.formulas.formula import Formula
from twophase._input.formulas.terms import NO_TIME
from twophase._input.frames import as_frame
from twophase._input.roles import Roles, first_and_rest
from twophase._input.sample import Sample
from twophase._input.times import with_tied_times
from twophase._results.regression import RegressionFit
from twophase._run import gather, run
from twophase._targets.coefficients import Coefficients
from twophase._targets.model_rows import ModelRows
from twophase._targets.small_strata import choose_target
from twophase._types import (
    Codes,
    CrossFit,
    Family,
    Frame,
    Interval,
    Label,
    Learners,
    Name,
    Names,
    RegressionMethod,
    Remark,
    Seed,
    Unused,
)


def regress(
    formula: str,
    data: Frame,
    *,
    family: Family = "gaussian",
    time: Name = None,
    entry: Name = None,
    offset: Name = None,
    proxies: Mapping[Any, Names] | None = None,
    methods: RegressionMethod | Sequence[RegressionMethod] | None = None,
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
    confirmed_only: bool = False,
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
) -> RegressionFit:
    """Fit a regression in which some variables are validated on a subsample only.

    Parameters
    ----------
    formula : str
        In the true variables, as ``"relapse ~ histology * C(stage) + bs(age, df=4)"``. It may hold
        ``offset(...)`` and, for a Cox model, ``strata(...)``. A formula is code that gets run:
        never take one from a stranger.
    data : pandas or polars DataFrame
        Phase-two columns are empty where a row is not validated.
    family : {"gaussian", "binomial", "poisson", "cox"}, default "gaussian"
        For "cox", the response marks the event, and ties follow Efron's method.
    time, entry : column name, optional
        For "cox": the time of the event or of censoring, and that of a delayed entry.
    offset : column name, optional
        On the scale of the link, such as the logarithm of person-years.
    proxies : dict, optional
        The error-prone record of each variable that has one, as ``{variable: proxy}``. Of a list of
        records, all help to predict it, and the first serves the naive model.
    methods : list of str, optional
        Of "onestep", "raking", "ipw" and "naive". The first is reported. By default that is
        "onestep" if the charts are few for the terms, and otherwise "raking".
    auxiliary, validated, selected, sampling_prob, strata, refine_sampling : optional
        How the rows were chosen for validation, as in `estimate`.
    event, missing_codes, stray_gaps : optional
        How values are coded, as in `estimate`.
    confirmed_only : bool, default False
        For a review of recorded events alone, as in `estimate`.
    where, eligible, eligible_proxy, cluster, survey_weight, survey_strata, fold_groups : optional
        Which rows to analyse, and how the cohort was sampled, as in `estimate`.
    learners, level, cross_fit, n_folds, n_repeats, interval, n_jobs, random_state, progress
        As in `estimate`.

    Returns
    -------
    RegressionFit

    Examples
    --------
    >>> from twophase.datasets import clinic_cohort
    >>> model = regress(
    ...     "event ~ early_art + age", clinic_cohort().data, family="binomial",
    ...     proxies={"event": "event_ehr", "early_art": "early_art_ehr"}, sampling_prob="kappa",
    ... )
    >>> list(model.params.index)
    ['Intercept', 'early_art', 'age']
    """
    options = gather(Options, locals())
    check_choice("family", family, get_args(Family))
    if (family == "cox") != (time is not None) or (entry is not None and time is None):
        raise ValueError("family='cox' needs time=, and no other family takes time= or entry=.")
    if not isinstance(proxies, Mapping | None):
        raise ValueError("proxies must be a dict, as {variable: its proxy}.")
    records = {name: first_and_rest(own) for name, own in (proxies or {}).items()}
    frame, proxies = as_frame(data), {name: first for name, (first, _) in records.items()}
    model = Formula(formula, frame, family == "cox", time=time, entry=entry, offset=offset)
    if strays := [name for name in proxies if name not in model.variables]:
        raise ValueError(
            f"proxies names {strays}, which the model does not use. Give it as {{variable: its "
            "proxy}."
        )
    model.check_no_follow_up(proxies)
    if has_no_time := offset is not None and frame[offset].isin([-np.inf]).any():
        frame[offset] = frame[offset].replace(-np.inf, NO_TIME)
    outcome, *covariates = model.variables
    problems: list[Remark] = []
    if model.response_reads_labels and event is not None and not confirmed_only:
        problems.append(Unused("event= has no effect: the response names its own. Leave it out."))
    roles = gather(
        Roles,
        locals(),
        outcome=outcome,
        covariates=covariates,
        event=None if model.response_reads_labels else event,
        time=None,  # it is one of the formula's variables
        outcome_proxy=proxies.pop(outcome, None),
        covariate_proxies=proxies,
        spare_records=[name for _, rest in records.values() for name in rest],
        has_formula=True,
        real=[offset] if has_no_time else [],
        categories=model.categories,
        may_be_count=family == "poisson" or not model.response.is_column,
        is_hazard=family == "cox",
    )
    cohort, model = with_gap_terms(read_cohort(frame, roles), model)
    cohort, model = with_plain_response(cohort, model, event)
    cohort = assume_none_missed(with_tied_times(cohort, [time, entry]), time)
    check_numbers(cohort, model)
    cohort = replace(cohort, problems=problems + cohort.problems)

    def make_target(sample: Sample, design: Design, settings: Settings) -> Coefficients:
        rows = ModelRows(cohort.recoded, model, family, sample, design, settings)
        return choose_target(rows, lambda: design.mass * sampling_weights(sample, design, settings))

    fit = RegressionFit(run(cohort, make_target, options), level)
    warn(fit.warnings)
    return fit
