"""The public call for a mean or a prevalence."""

from collections.abc import Sequence
from typing import Any

from twophase._data.cohort import read_cohort
from twophase._data.frames import as_frame
from twophase._data.roles import Roles
from twophase._results.groups import check_levels
from twophase._results.mean import MeanFit
from twophase._run import read_options, run
from twophase._targets.average import Average
from twophase._warnings import warn


def mean(
    data: Any,
    outcome: Any,
    *,
    proxy: Any = None,
    by: Any = None,
    methods: str | Sequence[str] | None = None,
    **options: Any,
) -> MeanFit:
    """Estimate the mean or prevalence of a variable that is validated on a subsample only.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : column name
        The true values: numbers, or yes and no. It is empty where a row is not validated.
    proxy : column name, optional
        The error-prone record, such as a classifier's label or score.
    by : column name, optional
        Also estimate the mean in each level of this phase-one column. Rows with a gap in it count
        only overall, and a level with too few validated rows is left empty.
    methods : list of str, optional
        Of "eem", "onestep_weighting", "raking", "ipw" and "naive". The first is reported.
    **options
        As in `regress`. Columns in ``auxiliary`` that predict the outcome add precision.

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
    chosen, design_roles = read_options(methods, **options)
    is_own = by is not None and by not in [proxy, *design_roles.get("auxiliary", [])]
    covariates = [by] if is_own else []
    roles = Roles(
        outcome=outcome,
        treatment=None,
        covariates=covariates,
        outcome_proxy=proxy,
        categories=covariates,
        by=by,
        **design_roles,
    )
    cohort = read_cohort(as_frame(data), roles)
    if by is not None:
        check_levels(cohort.columns[by])
    fit = MeanFit(run(cohort, lambda sample, _: Average(sample), chosen), chosen.level, by)
    warn(fit.warnings)
    return fit
