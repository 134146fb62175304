"""Plan the pilot, and each wave after it."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twophase._helpers import as_list, check_count, listed, warn
from twophase._inference.analysis import Analysis
from twophase._input.cohort import Cohort
from twophase._input.frames import Columns, as_frame
from twophase._input.reviewed import awaiting_a_wave
from twophase._input.roles import Roles, read_domain
from twophase._input.values import Variable, find_among
from twophase._results.base import Results
from twophase._threads import gathering_warnings
from twophase._types import Array, Frame, Name, Names
from twophase.design._allocation import Pool, StratifiedPool
from twophase.design._plan import Forecast, Plan
from twophase.design._variance import learn_variance, read_goals, split_variance

_N_BANDS, _MOST_LABELS = 4, 20


def first_wave(
    data: Frame,
    *,
    budget: int,
    outcome_proxy: Name = None,
    treatment_proxy: Name = None,
    strata: Names = None,
    where: Name = None,
) -> Plan:
    """Plan a pilot that spreads over the cells of the error-prone columns.

    Each cell's count grows with the square root of its size, and is at least two. Rare cells
    are thus seen, and common ones are not starved.

    Parameters
    ----------
    data : pandas or polars DataFrame
        If it is the data of a `Review` that has gained rows, the plan is for those rows alone.
    budget : int
        How many rows to validate.
    outcome_proxy, treatment_proxy : column name, optional
        The error-prone records. For a variable without error, name the variable itself.
        A numeric column with many values is cut at its quartiles.
    strata : column name or list of them, optional
        Further columns that divide the cells.
    where : column name, optional
        A yes/no column that marks the rows to draw from.

    Returns
    -------
    Plan

    Examples
    --------
    >>> from twophase.datasets import clinic_cohort
    >>> records = clinic_cohort().data
    >>> plan = first_wave(
    ...     records, outcome_proxy="event_ehr", treatment_proxy="early_art_ehr", budget=100
    ... )
    >>> int(plan.draw(random_state=0)["selected"].sum())
    100
    """
    frame = as_frame(data)
    is_new = awaiting_a_wave(frame)
    frame = frame[is_new] if is_new.any() else frame
    domain = read_domain(frame, Roles(outcome=None, where=where))
    columns = domain.take(frame)
    proxies = [name for name in (treatment_proxy, outcome_proxy) if name is not None]
    names = list(dict.fromkeys(proxies + as_list(strata)))
    if not names:
        raise ValueError("Name outcome_proxy, treatment_proxy or strata to spread the pilot over.")
    columns = columns.with_values({name: _banded(columns[name]).array for name in proxies})
    everyone = Pool(
        np.ones(len(columns), dtype=bool), np.zeros(len(columns)), np.ones(len(columns))
    )
    pool = _stratify(everyone, columns, names, min_count=2, max_count=None)
    _check_budget(pool, budget, is_count=True)
    # The best allocation follows size times σ, so this variance gives the root of the size.
    wave = pool.allocate(1 / pool.open_counts[pool.strata], budget)
    return Plan(domain, pool, wave, budget, "for a first wave", outside_prob=0.0)


def next_wave(
    fit: Results,
    budget: float,
    *,
    estimand: str | Sequence[str] | None = None,
    cost: Name | ArrayLike = None,
    strata: Names = None,
    min_count: int | Mapping[Any, int] | None = None,
    max_count: int | Mapping[Any, int] | None = None,
    **which: Any,
) -> Plan:
    """Plan a further wave, favouring the rows whose true values would move the estimate most.

    Parameters
    ----------
    fit : Fit, RegressionFit, MeanFit or AccuracyFit
        The analysis of all rows validated so far.
    budget : int or float
        How many more rows to validate or, with ``cost``, how much to spend.
    estimand : str or list of str, optional
        The estimands whose variances are minimised, each relative to its size. By default "ate",
        for every arm; and for accuracy, "sensitivity" and "ppv". For a regression, name terms or
        contrasts, or all terms but the intercept are taken.
    cost : column name or array, optional
        The cost of validating each row.
    strata : column name or list of them, optional
        Give each stratum a whole number of rows, drawn evenly within it.
    min_count, max_count : int or dict, optional
        Limits on this wave's count in every stratum, or by stratum label (a tuple for several
        columns). A single ``min_count`` takes all of a stratum that has fewer rows left.
        Without ``min_count``, the least is a fifth of the stratum's even share, rounded down.
    **which
        Narrow the estimands as in the fit's ``effect``: by ``arm``, ``category``, ``q`` or
        ``proxy``; to a ``group``; or to a comparison, by ``versus`` and ``ratio``.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import twophase
    >>> pilot = twophase.datasets.clinic_cohort(validated_share=0.1)
    >>> plan = next_wave(twophase.estimate(pilot.data, **pilot.roles, methods="ensemble"), 150)
    >>> plan.expected_se < plan.random_se
    True
    """
    if not isinstance(fit, Results):
        raise ValueError(
            "next_wave needs the result of an analysis, such as estimate, of the rows so far."
        )
    analysis, design, columns = fit._analysis, fit._analysis.design, fit._analysis.columns
    prior = design.prob
    if prior is None and analysis.sampling is not None:
        prior = analysis.sampling.selected
    if prior is None or (prior[~design.selected] >= 1).any():
        raise ValueError("next_wave needs the probabilities so far. Refit with sampling_prob=.")
    pool = Pool(~design.selected, prior, _read_cost(analysis.cohort, cost))
    if strata is not None:
        pool = _stratify(pool, columns, as_list(strata), min_count, max_count)
    elif min_count is not None or max_count is not None:
        raise ValueError("min_count and max_count apply to strata. Pass strata= too.")
    _check_budget(pool, budget, is_count=cost is None)

    names = as_list(estimand) or list(analysis.target.planned)
    with gathering_warnings() as relayed:
        efficient, target, goals = read_goals(fit, names, which)
        models = learn_variance(efficient, target, goals, prior)
        present = split_variance(efficient.estimates[efficient.lead_method], goals)
    warn(relayed)
    wave = np.empty(len(prior))
    for model in models:
        wave[model.serves] = pool.allocate(model.need, budget)[model.serves]
    title = goals[0].title if len(goals) == 1 else f"The least precise of {', '.join(names)}"
    title += ", on the log scale" if any(goal.is_on_log_scale for goal in goals) else ""
    forecast: Forecast | str = Forecast(title, pool, models[0], design.as_read, present)
    if lacking := [goal.title for goal in goals if not goal.se > 0]:
        wait = (
            "the charts tell more" if efficient.evidence.is_bounded else "some events are validated"
        )
        forecast = f"until {wait}: {listed(lacking)} has no standard error yet"
        if len(lacking) < len(goals):
            argument = fit._words.lookup.choice if len(names) == 1 else "estimand"
            forecast += f", so name the others in {argument}="
    domain, assumed = analysis.cohort.domain, analysis.sample.assumed
    return Plan(domain, pool, wave, budget, forecast, _given_prob(analysis), assumed)


def _given_prob(analysis: Analysis) -> Array | float:
    """Rows outside the domain keep the probability that they were given, if any."""
    whole, given = analysis.cohort.domain.whole.frame, analysis.sample.roles.sampling_prob
    if given in whole.columns:
        return pd.to_numeric(whole[given], errors="coerce").to_numpy(float, na_value=np.nan)
    return float(given) if isinstance(given, Real) else np.nan


def _banded(variable: Variable) -> pd.Series:
    """A measurement is cut at its quartiles, and the gaps are a cell of their own."""
    banded = variable.column
    is_measured = variable.has_numbers and variable.has_more_levels(_N_BANDS)
    if is_measured or variable.has_more_levels(_MOST_LABELS):
        values = variable.numbers()
        cuts = np.unique(np.nanquantile(values, np.arange(1, _N_BANDS) / _N_BANDS))
        banded = pd.Series(pd.cut(values, [-np.inf, *cuts, np.inf]), banded.index)
    return banded.astype(str).where(~variable.gaps, "(missing)") if variable.gaps.any() else banded


def _read_cost(cohort: Cohort, cost: Any) -> Array:
    domain = cohort.domain
    problem = "cost must give every row, validated or not, a number above zero."
    if cost is None:
        return np.ones(len(cohort.columns))
    if isinstance(cost, pd.Series) and not cost.index.equals(domain.whole.index):
        raise ValueError("cost is a Series on another index than the data's. Align it first.")
    if pd.api.types.is_hashable(cost):
        values = cohort.columns[cost].numbers()
    elif len(cost) == len(domain.inside):
        values = Variable(
            pd.Series(cost, name="cost")[domain.inside], cohort.columns.positions
        ).numbers()
    else:
        raise ValueError(problem)
    if not (values > 0).all():
        raise ValueError(problem)
    return values


def _check_budget(pool: Pool, budget: Any, *, is_count: bool) -> None:
    if not isinstance(budget, Real) or not 0 < float(budget) < np.inf:
        raise ValueError(f"budget must be a number above zero, not {budget!r}.")
    if is_count and budget % 1:
        raise ValueError(f"budget is a number of rows, so it must be whole, not {budget!r}.")
    pool.check_affordable(float(budget))


def _stratify(
    pool: Pool, columns: Columns, names: list[Any], min_count: Any, max_count: Any
) -> StratifiedPool:
    codes = columns.groups(names, "strata")
    labels = columns.frame.iloc[np.unique(codes, return_index=True)[1]].set_index(names).index
    available = np.bincount(codes, pool.remaining).astype(int)
    least = _read_limit("min_count", min_count, labels, np.zeros_like(available))
    most = np.minimum(_read_limit("max_count", max_count, labels, available), available)
    if not isinstance(min_count, Mapping):
        least = np.minimum(least, available)
    if (least > most).any():
        k = (least > most).argmax()
        raise ValueError(
            f"The stratum {labels.tolist()[k]!r} must get at least {least[k]} rows but can get at "
            f"most {most[k]}, with {available[k]} left. Lower min_count or raise max_count."
        )
    return StratifiedPool(
        pool.remaining, pool.prior, pool.cost, codes, labels, least, most, min_count is None
    )


def _read_limit(name: str, limit: Any, labels: pd.Index, default: Array) -> Array:
    if limit is None:
        return default
    known, counts = labels.tolist(), default.copy()
    if not isinstance(limit, Mapping):
        check_count(name, limit, least=0)
        return np.full(len(known), limit)
    for label, count in limit.items():
        place = known.index(label) if label in known else find_among(known, label)
        if place is None:
            raise ValueError(f"{name} names {label!r}, which is not among the strata {known}.")
        check_count(name, count, least=0)
        counts[place] = count
    return counts
