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
from twophase._inference.analysis import Analysis
from twophase._inference.effects import critical_value, measure, tabulate
from twophase._targets.arms import Arms
from twophase._types import Array

_N_DRAWS = 20_000


@dataclass(frozen=True)
class Curves:
    """``risks`` has a column for each of ``fitted_times`` and each arm. The others have none."""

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


def fit_curves(analysis: Analysis[Arms], times: tuple[float, ...], method: str) -> Curves:
    target, fitted_times = analysis.target.risks_by(times, method)
    risks = analysis.of_other(target, [method]).estimates[method]
    return Curves(risks, fitted_times, times, analysis.target.labels)


def _never_falling(risks: Estimate, columns: Array) -> Estimate:
    """The last point is the reported risk. The others are the nearest that never fall."""
    means = risks.means.copy()
    top = np.clip(means[columns[-1]], 0, 1)
    means[columns] = np.append(np.clip(isotonic_regression(means[columns]).x[:-1], 0, top), top)
    return replace(risks, means=means)


def _intervals(risks: Estimate, columns: Array, level: float) -> pd.DataFrame:
    estimands = [Estimand("risk", "", partial(column, k), is_risk=True) for k in columns]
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
