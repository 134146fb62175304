"""Risk curves: the same correction at many horizons."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from twophase._corrections.analysis import Analysis, analyse
from twophase._corrections.estimates import Estimate, observed_covariance
from twophase._data.frames import as_list
from twophase._data.variable import Variable
from twophase._results.effects import critical_value, measure, tabulate
from twophase._targets.base import Estimand, column
from twophase._targets.censoring import exit_kinds
from twophase._targets.survival import Survival
from twophase._types import Array

_N_TIMES, _MAX_TIMES = 15, 200
_N_DRAWS = 20_000


def read_times(times: Any, analysis: Analysis) -> tuple[float, ...]:
    target = analysis.target
    if not isinstance(target, Survival):
        raise ValueError("Curves need a time to event. Pass time= and horizon= to estimate.")
    if times is None:
        return tuple(np.linspace(0, target.horizon, _N_TIMES + 1).tolist())
    given, time = Variable(pd.Series(as_list(times), name="times")), target.sample.roles.time
    if given.kind == "duration" and analysis.columns[time].kind != "duration":
        raise ValueError(f"Give times as numbers, in the units of column {time!r}.")
    values = np.unique(given.numbers())
    if not 0 < len(values) <= _MAX_TIMES or not (values[0] >= 0 and values[-1] <= target.horizon):
        raise ValueError(
            f"times must be 1 to {_MAX_TIMES} numbers from 0 to the horizon, {target.horizon:g}."
        )
    return tuple(values.tolist())


def fit_curves(
    analysis: Analysis, times: tuple[float, ...], method: str
) -> tuple[Estimate, list[float]]:
    """The risks by each time, and the times in the order of their columns."""
    old: Any = analysis.target
    seen = old.sample.recorded if method == "naive" else old.sample.true
    has_events_at_zero = exit_kinds(seen, 0.0)["event"].any()
    target = Survival(
        old.sample, "ate", old.horizon, [t for t in times if t > 0 or has_events_at_zero]
    )
    again = analyse(
        analysis.columns, target, analysis.design, analysis.settings, [method], [], None, False
    )
    return again.estimates[method], [until for until, _ in target.outcomes]


def curve_table(
    found: Estimate,
    fitted_times: list[float],
    times: tuple[float, ...],
    labels: list[Any],
    level: float,
    band: bool,
) -> pd.DataFrame:
    order, tables = np.argsort(fitted_times), []
    for arm, label in enumerate(labels):
        columns = arm + len(labels) * order
        means = found.means.copy()
        # The last point is the reported risk. The others are the nearest that never fall.
        top = np.clip(means[columns[-1]], 0, 1)
        means[columns] = np.append(np.clip(isotonic_regression(means[columns]).x[:-1], 0, top), top)
        steady = replace(found, means=means)
        estimands = [Estimand("risk", "", partial(column, k), is_risk=True) for k in columns]
        table = _intervals(steady, estimands, level).rename(columns={"estimate": "risk"})
        if band:
            wider = _intervals(steady, estimands, _pointwise_level(found, columns, level))
            table[["band_low", "band_high"]] = wider[["ci_low", "ci_high"]]
        table.index = np.sort(fitted_times)
        table = table.reindex(times, fill_value=0.0).rename_axis("time").reset_index()
        tables.append(table.assign(arm=label)[["arm", *table.columns]])
    return pd.concat(tables, ignore_index=True)


def _intervals(found: Estimate, estimands: list[Estimand], level: float) -> pd.DataFrame:
    effects = [measure(found, estimand, "", level) for estimand in estimands]
    return tabulate(effects, ["estimate", "se", "ci_low", "ci_high"])


def _pointwise_level(found: Estimate, columns: Array, level: float) -> float:
    """The level at each time that covers all times together, by draws of their largest error."""
    covariance = observed_covariance(
        found.design, found.influence(np.eye(len(found.means))[columns])
    )
    spread = np.sqrt(np.maximum(np.diag(np.nan_to_num(covariance)), 1e-300))
    sizes, directions = np.linalg.eigh(np.nan_to_num(covariance) / np.outer(spread, spread))
    draws = (
        directions
        * np.sqrt(np.abs(sizes))
        @ np.random.default_rng(0).normal(size=(len(sizes), _N_DRAWS))
    )
    largest = max(np.quantile(np.abs(draws).max(axis=0), level), critical_value(level))
    return float(2 * ndtr(largest) - 1)
