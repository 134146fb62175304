"""The public call for a mean, a prevalence, the shares of classes, or a risk over time."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

from twophase._core.settings import Options
from twophase._core.target import Target
from twophase._helpers import warn
from twophase._input.classes import has_classes, with_classes
from twophase._input.frames import as_frame
from twophase._input.roles import Roles, first_and_rest
from twophase._input.sample import Sample
from twophase._results.mean import MeanFit
from twophase._run import check_follow_up_roles, gather, read_variable, run, with_horizon
from twophase._targets.means import Average, Shares, with_groups
from twophase._targets.risk import Risk
from twophase._types import (
    Codes,
    CrossFit,
    Frame,
    Interval,
    Label,
    Learners,
    MeanMethod,
    Name,
    Names,
    Seed,
)


def mean(
    data: Frame,
    outcome: Name,
    *,
    proxy: Names | Mapping[Any, Name] = None,
    by: Name = None,
    time: Name = None,
    time_proxy: Name = None,
    horizon: float | timedelta | None = None,
    competing: Name = None,
    competing_proxy: Name = None,
    methods: MeanMethod | Sequence[MeanMethod] | None = None,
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
) -> MeanFit:
    """Estimate a mean, a prevalence, the shares of classes or a risk, from a validated subsample.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : column name
        The true values: numbers, yes and no, or the labels of classes, which a declared category
        of numbers is too. It is empty where a row is not validated.
    proxy : column name, list or dict, optional
        The error-prone record, such as a classifier's label or score. Of a list, all help to
        predict the outcome, and the first serves the naive mean. For classes, it may be
        ``{class: the column of its probability}``.
    by : column name, optional
        Also estimate the mean in each level of this column, which the charts alone may hold. Rows
        with a gap in it count only overall, and a level with too few validated rows is left empty.
    time, time_proxy, horizon, competing, competing_proxy : optional
        The follow-up, as in `estimate`. The outcome then marks the event, and the estimands are
        its "risk" by the horizon and the restricted mean "rmst".
    methods : list of str, optional
        Of "eem", "onestep_weighting", "raking", "ipw" and "naive". The first is reported.
    auxiliary, validated, selected, sampling_prob, strata, refine_sampling : optional
        How the rows were chosen for validation, as in `estimate`. Columns in ``auxiliary``
        that predict the outcome add precision.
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
    MeanFit

    Examples
    --------
    >>> from twophase.datasets import clinic_cohort
    >>> fit = mean(clinic_cohort().data, "event", proxy="event_ehr", sampling_prob="kappa")
    >>> fit.effect().ci_high < fit.effect(method="naive").ci_low
    True
    """
    arguments, scored = locals(), list(proxy) if isinstance(proxy, Mapping) else None
    options = gather(Options, arguments)
    first, spare = first_and_rest(proxy)
    proxies, spare = (list(proxy.values()), []) if isinstance(proxy, Mapping) else ([first], spare)
    check_follow_up_roles(gather(Roles, arguments), horizon)
    cohort = read_variable(as_frame(data), arguments, proxies, spare_records=spare)
    if time is not None and scored is not None:
        raise ValueError("With time=, the outcome marks an event. Pass its record as proxy=.")
    if are_classes := time is None and (scored is not None or has_classes(cohort)):
        if event is not None:
            raise ValueError("event= is for a yes or no. With classes, pass category= to effect().")
        cohort = with_classes(cohort, scored)
    cohort, until = with_horizon(cohort, horizon)

    def make_target(sample: Sample, *_: Any) -> Target:
        if until is None:
            return (Shares if are_classes else Average)(sample)
        is_grouped = by in sample.roles.covariates and by not in sample.phase_two
        codes = cohort.columns[by].codes if is_grouped else None
        return Risk(with_groups(sample, codes), until).checked()

    analysis = run(cohort, make_target, options)
    fit = MeanFit(analysis, level, by)
    warn(fit.warnings)
    return fit
