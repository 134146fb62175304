"""Risk curves: the same correction at many horizons."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from twophase._core.variance import observed_covariance, unit_spectrum
from twophase._helpers import as_list, check_level
from twophase._inference.analysis import Analysis
from twophase._inference.effects import Measured, critical_value
from twophase._inference.groups import Group
from twophase._input.times import tied
from twophase._input.values import Variable
from twophase._targets.follow_up import TimeToEvent
from twophase._targets.hazards import exit_kinds
from twophase._types import Array

_N_DRAWS = 20_000
_N_TIMES, _MAX_TIMES = 16, 200
_CELLS_AT_ONCE = 100_000  # rows by time points, so that a large cohort needs little room


@dataclass(frozen=True)
class Curve:
    """``risks`` rise to the horizon's. A time that has none comes before any event."""

    group: Any
    arm: Any
    risks: dict[float, Measured]
    covariance: Array

    def table(self, times: tuple[float, ...], level: float, band: bool) -> pd.DataFrame:
        check_level(level)
        values, se = np.array([(risk.value, risk.se) for risk in self.risks.values()]).T
        columns = {"risk": _never_falling(values), "se": se}
        levels = {"ci": level} | ({"band": self._pointwise_level(level)} if band else {})
        for name, own in levels.items():
            low, high = np.transpose([risk.limits(1 - own) for risk in self.risks.values()])
            columns |= {f"{name}_low": _never_falling(low), f"{name}_high": _never_falling(high)}
        table = pd.DataFrame(columns, [*self.risks]).reindex(times, fill_value=0.0)
        return table.rename_axis("time").reset_index()

    def _pointwise_level(self, level: float) -> float:
        """The level at each time that covers all times together, by draws of the largest error."""
        _, sizes, directions = unit_spectrum(np.nan_to_num(self.covariance))
        normal = np.random.default_rng(0).normal(size=(len(sizes), _N_DRAWS))
        draws = directions * np.sqrt(np.abs(sizes)) @ normal
        largest = max(np.quantile(np.abs(draws).max(axis=0), level), critical_value(level))
        return float(2 * ndtr(largest) - 1)


def read_times(analysis: Analysis, times: Any) -> tuple[float, ...]:
    """Check the caller's times for a curve."""
    if not isinstance(target := analysis.target, TimeToEvent):
        raise ValueError("Curves need a time to event. Pass time= and horizon=.")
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


def fit_curves(groups: list[Group], times: tuple[float, ...], method: str) -> list[Curve]:
    """One for each arm of each group that has this method."""
    by_analysis: dict[int, list[Group]] = {}
    for group in (group for group in groups if group.has(method)):
        by_analysis.setdefault(id(group.analysis), []).append(group)
    return [curve for own in by_analysis.values() for curve in _fit_alike(own, times, method)]


def _fit_alike(groups: list[Group], times: tuple[float, ...], method: str) -> Iterator[Curve]:
    """For groups of one analysis. Of each few times, only the influence values are kept."""
    analysis, target = groups[0].analysis, groups[0].analysis.target
    assert isinstance(target, TimeToEvent)
    seen = analysis.sample.variables(recorded=method == "naive")
    has_events_at_zero = exit_kinds(seen, 0.0)["event"].any()
    early = [t for t in times if (t > 0 or has_events_at_zero) and t < target.horizon]
    risks: dict[tuple[Any, Any], dict[float, Measured]] = {}
    influences: dict[tuple[Any, Any], list[Array]] = {}
    hazards, count = list[Any](), max(_CELLS_AT_ONCE // len(analysis.sample), 1)

    def add(own: list[float]) -> None:
        part = target.at_times(own)
        part.shared_hazards = hazards
        fitted = analysis.of_other(part, [method])
        for group in (replace(group, analysis=fitted) for group in groups):
            estimate = group.estimate(method)
            for time, risk in [(t, each) for t in own for each in part.risks(t)]:
                key, gradient = (group.label, risk.arm), risk.linearise(estimate.means)[1]
                risks.setdefault(key, {})[time] = group.measured(risk, method)
                terms = estimate.influence(gradient[None], group.rows)[0][0]
                terms = terms if group.rows is None else terms[group.rows]
                influences.setdefault(key, []).append(terms.astype(np.float32))

    for start in range(0, len(early) or 1, count):  # the last part keeps the horizon too
        add(early[start : start + count] + [target.horizon] * (start + count >= len(early)))
    for (label, arm), own in risks.items():
        rows = next(group.rows for group in groups if group.label == label)
        terms = np.zeros((len(own), len(analysis.sample)))
        terms[:, slice(None) if rows is None else rows] = influences.pop((label, arm))
        yield Curve(label, arm, own, observed_covariance(analysis.design, [terms]))


def _never_falling(values: Array) -> Array:
    """The last is the reported one. The others are the nearest that never fall."""
    if np.isnan(values).any():
        return values
    return np.append(np.clip(isotonic_regression(values).x[:-1], 0, values[-1]), values[-1])
