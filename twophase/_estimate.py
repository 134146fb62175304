"""The public call for a treatment effect."""

from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, get_args

from twophase._core.added import with_level_shares
from twophase._core.settings import Options, Settings
from twophase._core.steps import with_sharp_terms
from twophase._helpers import check_choice, warn
from twophase._input.cohort import read_cohort
from twophase._input.design import Design
from twophase._input.frames import as_frame
from twophase._input.roles import Roles
from twophase._input.sample import Sample
from twophase._results.fit import Fit
from twophase._run import check_follow_up_roles, gather, run, with_horizon
from twophase._targets.arms import Arms
from twophase._targets.survival import Survival
from twophase._types import (
    Codes,
    CrossFit,
    EemFit,
    EffectMethod,
    EffectName,
    Frame,
    ImputationFit,
    Interval,
    Label,
    Learners,
    Name,
    Names,
    Population,
    Seed,
)


def estimate(
    data: Frame,
    *,
    outcome: Name,
    treatment: Name,
    covariates: Names,
    outcome_proxy: Name = None,
    treatment_proxy: Name = None,
    time: Name = None,
    time_proxy: Name = None,
    horizon: float | timedelta | None = None,
    competing: Name = None,
    competing_proxy: Name = None,
    covariate_proxies: Mapping[Any, Name] | None = None,
    auxiliary: Names = None,
    validated: Name = None,
    selected: Name = None,
    sampling_prob: Name | float = None,
    strata: Names = None,
    refine_sampling: bool = Options.refine_sampling,
    treated: Label = None,
    reference: Label = None,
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
    methods: EffectMethod | Sequence[EffectMethod] | None = None,
    estimands: EffectName | Sequence[EffectName] | None = None,
    population: Population = "all",
    level: float = Options.level,
    cross_fit: CrossFit = Options.cross_fit,
    n_folds: int = Options.n_folds,
    n_repeats: int = Options.n_repeats,
    find_steps: bool | Literal["auto"] = Options.find_steps,
    imputation_fit: ImputationFit = Options.imputation_fit,
    eem_fit: EemFit = Options.eem_fit,
    interval: Interval = Options.interval,
    propensity_bound: float | Literal["auto"] = Options.propensity_bound,
    n_jobs: int | None = Options.n_jobs,
    random_state: Seed = Options.random_state,
    progress: bool = Options.progress,
) -> Fit:
    """Estimate a treatment effect from error-prone records and a validated subsample.

    Parameters
    ----------
    data : pandas or polars DataFrame
        One row for each subject. Phase-two columns are empty where a row is not validated.
    outcome, treatment : column name
        The true values. The outcome is numeric or yes/no; the treatment has 2 to 20 levels.
    covariates : list of column names
        The confounders. Any of these may be measured in phase two only.
    outcome_proxy, treatment_proxy : column name, optional
        The error-prone records. Gaps in them are used as information.
    time, time_proxy : column name, optional
        The time from baseline to the first event or to censoring, and its error-prone record. The
        outcome then marks the event. A difference of dates is read in days.
    horizon : float or timedelta, optional
        With ``time``: risks are those by this time, and restricted means are up to it. A number
        is in the units of ``time``.
    competing, competing_proxy : column name, optional
        Marks an event that rules the outcome out, such as death. Risks are then cumulative
        incidences, and the restricted mean is the time free of both events.
    covariate_proxies : dict, optional
        The error-prone record of each phase-two covariate, as ``{covariate: proxy}``.
    auxiliary : list of column names, optional
        Other columns seen on every row that predict the true values or steered the sampling.
    validated : column name, optional
        1 on validated rows, and 0 or blank elsewhere. By default, the rows with nothing missing.
    selected : column name, optional
        1 on the rows that were drawn for review. A drawn row with gaps is a lost chart.
    sampling_prob : column name or float, optional
        Each row's chance of being validated. By default it is estimated.
    strata : column name or list of them, optional
        For a sample of fixed size in each stratum. It takes the place of ``sampling_prob``.
    refine_sampling : bool, default False
        Adjust the given probabilities by a logistic regression with their logit as offset.
    treated : label, optional
        The treated level, where it is not 1, True or "yes".
    reference : label, optional
        The arm that the others are compared with. It is needed for more than two arms.
    event : label, optional
        The outcome's label for an event, where it is not 1, True or "yes". With ``time``, the
        outcome may be a status such as 0, 1 and 2: 0 is censored, and the other events compete.
    missing_codes : list or dict, optional
        Values that mean "unknown" in the phase-two columns; or ``{column: codes}`` for any.
    stray_gaps : list of column names, optional
        Covariates whose gaps are accidents. They get the median and an indicator, which assumes
        that a value confounds nothing where it is missing. It may also name an outcome that needs
        no chart, whose gaps then count as censoring.
    cluster : column name, optional
        The sampling unit. Folds keep clusters whole, and standard errors are cluster-robust.
    where : column name, optional
        A yes/no column, seen on every row, that marks the rows to analyse. Of the others, only
        ``cluster`` and ``survey_strata`` are read, for the variance.
    eligible, eligible_proxy : column name, optional
        Whether the chart shows that the patient belongs in the study, and its record. The answer
        is for all who do. An ineligible row may leave the other phase-two columns empty.
    confirmed_only : bool, default False
        Only recorded events were open to review, and the record is assumed to miss none. The
        outcome and its follow-up must be all that is validated.
    survey_weight : column name, optional
        How many people each row of the cohort stands for.
    survey_strata : column name or list of them, optional
        The strata of the survey that gave the cohort. Clusters are nested in them.
    fold_groups : column name, optional
        Rows that must share a fold but count as independent, such as the copies in a bootstrap.
    learners : list of estimators, "paper", "fast", "thorough" or dict, optional
        The super learner's library. A dict sets one for any of "outcome", "propensity",
        "projection", "outcome_imputation", "treatment_imputation", "sampling" and "hazard", and
        "default" for the rest.
    methods : list of str, optional
        Of "ensemble", "onestep_imputation", "onestep_weighting", "eem", "tmle",
        "plugin_imputation", "plugin_weighting", "naive", "ipw" and "raking". By default, all
        that the data allow. Only the models that they need are fitted.
    estimands : list of str, optional
        Of "ate", "mean_treated", "mean_control", "risk_ratio" and "odds_ratio"; and "att" and
        "atc", which are "ate" among the treated and among the controls. With more than two arms,
        of "ate", "mean" and the ratios. With ``time``, also "rmst_difference", "rmst" and
        "hazard_ratio". By default, all that the data allow; but with ``time``, "att", "atc" and
        "hazard_ratio" are fitted when first asked for.
    population : {"all", "treated", "control", "overlap"}, default "all"
        The patients whom every estimand is about. "control" are those in the reference arm.
        "overlap" counts each patient by how likely they were to be in either arm.
    level : float, default 0.95
        The confidence level that tables and plots use unless told another.
    cross_fit : {"auto", "variance", "full", "none"}, default "auto"
        "variance" takes estimates from full-sample fits, and standard errors from rows that are
        left out of them; "full" cross-fits both; "none" neither. "auto" is "variance" if every
        learner is a GLM, GAM or Mean, and "full" otherwise.
    n_folds : int, default 5
        At most 50. They serve ``cross_fit="full"``, your own learners, and fits on over 25,000
        rows. Otherwise one row or cluster is left out at a time.
    n_repeats : int, default 1
        Splits to average over under ``cross_fit="full"``; at most 200.
    find_steps : bool or "auto", default "auto"
        Search the covariates for thresholds, rules on two, and quick waves, and add a covariate for
        each. "auto" does so unless you choose the learners of the outcome or of the propensity.
    imputation_fit : {"weighted", "ratio"}, default "weighted"
        How the imputation approach fits its outcome model; "ratio" is the paper's way.
    eem_fit : {"auto", "validated", "paper"}, default "auto"
        How EEM fits its projection. The paper's way fails when some probabilities are just under
        1. "auto" is "paper" under ``cross_fit="none"``, and otherwise "validated".
    interval : {"auto", "blended", "observed"}, default "auto"
        "observed" gives Wald's intervals, from the influence values alone. "blended" allows for
        few rows or clusters that carry the variance, and for errors that no chart showed. "auto"
        is "observed" under ``cross_fit="none"``, and otherwise "blended".
    propensity_bound : float or "auto", default "auto"
        Propensities are kept this far from 0 and 1. "auto" is 0.01, and less for a rare arm. The
        diagnostics count the rows affected.
    n_jobs : int, optional
        Workers. Results do not depend on their number.
    random_state : int, default 0
        The same seed gives the same numbers, whatever ``n_jobs``, ``methods`` and the order of
        the rows are. Most default analyses draw nothing at random.
    progress : bool, default True
        Show a progress bar once the fit has run for three seconds.

    Returns
    -------
    Fit

    Raises
    ------
    ValueError
        For data or settings that cannot be used. The message names the cause and a remedy.

    Examples
    --------
    >>> from twophase.datasets import paper_simulation
    >>> data = paper_simulation(n=1000, validated_share=0.3).data
    >>> fit = estimate(
    ...     data, outcome="y", treatment="a", covariates=["x1", "x2", "x3"],
    ...     outcome_proxy="y_star", treatment_proxy="a_star", sampling_prob="kappa",
    ... )
    >>> effect = fit.effect("ate")
    >>> effect.method, effect.ci_low < effect.estimate < effect.ci_high
    ('ensemble', True)
    """
    options, roles = gather(Options, locals()), gather(Roles, locals())
    if outcome is None or treatment is None:
        raise ValueError("Name the outcome and the treatment. Without a treatment, use mean.")
    check_choice("population", population, get_args(Population))
    check_follow_up_roles(roles, horizon)
    if isinstance(where, Hashable) and where is not None and where in roles.after_baseline:
        raise ValueError(
            f"Column {where!r} (where) depends on treatment or outcome, so its rows have no causal "
            "effect to estimate. Choose a baseline column; for the treated, use population=."
        )
    cohort, until = with_horizon(read_cohort(as_frame(data), roles), horizon)

    def make_target(sample: Sample, design: Design, settings: Settings) -> Arms:
        sample = with_level_shares(with_sharp_terms(sample, design, settings), settings)
        if until is None:
            return Arms(sample, estimands, population)
        return Survival(sample, estimands, population, until).checked()

    fit = Fit(run(cohort, make_target, options), level)
    warn(fit.warnings)
    return fit
