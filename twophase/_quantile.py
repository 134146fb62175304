"""The public call for quantiles."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

from twophase._core.chances import sampling_weights
from twophase._core.settings import Options, Settings
from twophase._helpers import as_list, warn
from twophase._input.design import Design
from twophase._input.frames import as_frame
from twophase._input.sample import Sample
from twophase._results.mean import MeanFit
from twophase._run import gather, read_variable, run
from twophase._targets.quantiles import Quantiles
from twophase._types import (
    Codes,
    CrossFit,
    Frame,
    Interval,
    Learners,
    Name,
    Names,
    QuantileMethod,
    Seed,
)

_MOST_QUANTILES = 9


def quantile(
    data: Frame,
    outcome: Name,
    q: float | Sequence[float] = 0.5,
    *,
    proxy: Name = None,
    by: Name = None,
    methods: QuantileMethod | Sequence[QuantileMethod] | None = None,
    auxiliary: Names = None,
    validated: Name = None,
    selected: Name = None,
    sampling_prob: Name | float = None,
    strata: Names = None,
    refine_sampling: bool = Options.refine_sampling,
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
) -> MeanFit:
    """Estimate the median, or other quantiles, of a number that is validated on a subsample.

    Parameters
    ----------
    data : pandas or polars DataFrame
    outcome : column name
        The true values. It is empty where a row is not validated.
    q : float or list of up to 9, default 0.5
        The quantile is the least value with this share of the cohort at or below it.
    proxy : column name, optional
        The error-prone record.
    by : column name, optional
        Also estimate in each level of this column, as in `mean`.
    methods : list of str, optional
        Of "onestep_weighting", "ipw" and "naive". The first is reported.
    auxiliary, validated, selected, sampling_prob, strata, refine_sampling : optional
        How the rows were chosen for validation, as in `estimate`. Columns in ``auxiliary``
        that predict the outcome add precision.
    missing_codes, stray_gaps : optional
        How values are coded, as in `estimate`.
    where, eligible, eligible_proxy, cluster, survey_weight, survey_strata, fold_groups : optional
        Which rows to analyse, and how the cohort was sampled, as in `estimate`.
    learners, level, cross_fit, n_folds, n_repeats, interval, n_jobs, random_state, progress
        As in `estimate`.

    Returns
    -------
    MeanFit

    Examples
    --------
    >>> from twophase.datasets import paper_simulation
    >>> data = paper_simulation(n=2000, validated_share=0.2).data
    >>> fit = quantile(data, "y", [0.25, 0.75], proxy="y_star", sampling_prob="kappa")
    >>> fit.effect(q=0.25).ci_high < fit.effect(q=0.75).ci_low
    True
    """
    options, shares = gather(Options, locals()), _read_shares(q)
    cohort = read_variable(as_frame(data), locals(), [proxy], may_be_count=True)

    def make_target(sample: Sample, design: Design, settings: Settings) -> Quantiles:
        if sample.true.is_binary:
            raise ValueError(
                f"Column {outcome!r} is yes or no, and has no useful quantile. Use mean."
            )
        return Quantiles(sample, shares, design, sampling_weights(sample, design, settings))

    fit = MeanFit(run(cohort, make_target, options), level, by)
    warn(fit.warnings)
    return fit


def _read_shares(q: Any) -> list[float]:
    shares = as_list(q)
    are_shares = all(isinstance(share, Real) and 0 < float(share) < 1 for share in shares)
    if not are_shares or not 0 < len(shares) <= _MOST_QUANTILES:
        raise ValueError(
            f"q must lie between 0 and 1, as 0.5 does for the median, or list up to "
            f"{_MOST_QUANTILES} such numbers; not {q!r}."
        )
    return list(dict.fromkeys(round(float(share), 12) for share in shares))
