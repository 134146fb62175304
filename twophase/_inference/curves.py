"""Risk curves: the same correction at many horizons."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from twophase._core.target import Estimand, column
from twophase._core.variance import Estimate, observed_covariance, unit_spectrum
from twophase._helpers import as_list
from twophase._inference.analysis import Analysis
from twophase._inference.effects import critical_value, measure, tabulate
from twophase._input.times import tied
from twophase._input.values import Variable
from twophase._targets.arms import Arms
from twophase._targets.hazards import exit_kinds
from twophase._targets.survival import Survival
from twophase._types import Array

_N_DRAWS = 20_000
_N_TIMES, _MAX_TIMES = 16, 200


@dataclass(frozen=True)
class Curves:
    """``risks`` has a column for each of ``fitted_times`` and each arm. Others have no risk."""

    risks: Estimate
    fitted_times: list[float]
    times: tuple[float, ...]
    labels: list[Any]

    def table(self, level: float, band: bool) -> pd.DataFrame:
        tables = []
        for arm, label in enumerate(self.labels):
            columns = arm + len(self.labels) * np.argsort(self.fitted_times)
            rising = _never_falling(self.risks, columns)
            table = _intervals(rising, columns, level).rename(columns={"estimate": "risk"})
            if band:
                wider = _intervals(rising, columns, _pointwise_level(self.risks, columns, level))
                table[["band_low", "band_high"]] = wider[["ci_low", "ci_high"]]
            table.index = np.sort(self.fitted_times)
            table = table.reindex(self.times, fill_value=0.0).rename_axis("time").reset_index()
            tables.append(table.assign(arm=label)[["arm", *table.columns]])
        return pd.concat(tables, ignore_index=True)


def read_times(analysis: Analysis[Arms], times: Any) -> tuple[float, ...]:
    """Check the caller's times for a curve."""
    if not isinstance(target := analysis.target, Survival):
        raise ValueError("Curves need a time to event. Pass time= and horizon= to estimate.")
    if times is None:
        return tuple(np.linspace(0, target.horizon, _N_TIMES).tolist())
    given, name = Variable(pd.Series(as_list(times), name="times")), analysis.sample.roles.time
    if given.kind == "duration" and analysis.columns[name].kind != "duration":
        raise ValueError(f"Give times as numbers, in the units of column {name!r}.")
    values = np.unique(tied(given.numbers(), [0, target.horizon]))
    if not 0 < len(values) <= _MAX_TIMES or not (values[0] >= 0 and values[-1] <= target.horizon):
        raise ValueError(
            f"times must be 1 to {_MAX_TIMES} numbers from 0 to the horizon, {target.horizon:g}."
        )
    return tuple(values.tolist())


def fit_curves(analysis: Analysis[Arms], times: tuple[float, ...], method: str) -> Curves:
    assert isinstance(analysis.target, Survival)
    seen = analysis.sample.variables(recorded=method == "naive")
    has_events_at_zero = exit_kinds(seen, 0.0)["event"].any()
    needed = [time for time in times if time > 0 or has_events_at_zero]
    target = Survival(analysis.sample, "ate", analysis.target.horizon, needed)
    risks = analysis.of_other(target, [method]).estimates[method]
    return Curves(risks, [until for until, _ in target.outcomes], times, target.labels)


def _never_falling(risks: Estimate, columns: Array) -> Estimate:
    """The last point is the reported risk. The others are the nearest that never fall."""
    means = risks.means.copy()
    top = np.clip(means[columns[-1]], 0, 1)
    means[columns] = np.append(np.clip(isotonic_regression(means[columns]).x[:-1], 0, top), top)
    return replace(risks, means=means)


def _intervals(risks: Estimate, columns: Array, level: float) -> pd.DataFrame:
    estimands = [Estimand("risk", partial(column, k), is_risk=True) for k in columns]
    effects = [measure(risks, estimand, "", level) for estimand in estimands]
    return tabulate(effects, ["estimate", "se", "ci_low", "ci_high"])


def _pointwise_level(risks: Estimate, columns: Array, level: float) -> float:
    """The level at each time that covers all times together, by draws of their largest error."""
    influences = risks.influence(np.eye(len(risks.means))[columns])
    covariance = np.nan_to_num(observed_covariance(risks.design, influences))
    _, sizes, directions = unit_spectrum(covariance)
    normal = np.random.default_rng(0).normal(size=(len(sizes), _N_DRAWS))
    draws = directions * np.sqrt(np.abs(sizes)) @ normal
    largest = max(np.quantile(np.abs(draws).max(axis=0), level), critical_value(level))
    return float(2 * ndtr(largest) - 1)
