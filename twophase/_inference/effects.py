"""From an estimate and its standard error to intervals and tests."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, expit, fdtrc, ndtr, ndtri, stdtr, stdtrit
from statsmodels.stats.proportion import proportion_confint

from twophase._core.cells import Cells
from twophase._core.target import Estimand
from twophase._core.variance import Estimate
from twophase._display import NEGLIGIBLE, p_value_in_print, places_for
from twophase._helpers import check_level
from twophase._input.formulas.terms import Table
from twophase._targets.quantiles import Inverse
from twophase._types import Array, Label

NUMBERS = ["estimate", "se", "ci_low", "ci_high", "p_value"]
ROUNDING = 1e-12  # of a risk
_USUAL_LEVEL = 0.95  # of the interval whose width gives a quantile's standard error
Reach: TypeAlias = Callable[[float], tuple[float, float]]  # two limits, for a tail probability
_FAR = 1e100  # stands for an endless limit
_LEAST_TAIL = 1e-15  # a beta quantile beyond this is lost to rounding


@dataclass(frozen=True)
class Effect:
    """One estimate with its uncertainty.

    Attributes
    ----------
    method, estimand : str
    estimate : float
    se : float
        The standard error; for a ratio, that of its logarithm. NaN for a plug-in.
    ci_low, ci_high : float
        The confidence interval at ``level``.
    p_value : float
        Two-sided, against zero, or against one for a ratio.
    level : float
    arm : label or None
        Of several arms, classes, proxies or quantiles, the one that this is about.
    title : str
        The estimand in words.
    is_comparison : bool
        Whether zero, or one for a ratio, means no difference. If not, no p-value is printed.
    group, versus : label or None
        Its level of ``by``; and the level, or the proxy, that it is compared with.
    scale : {"identity", "log"}
        That of ``se``, and of the test: "log" for a ratio.
    """

    method: str
    estimand: str
    estimate: float
    se: float
    ci_low: float
    ci_high: float
    p_value: float
    level: float
    arm: Label = None
    title: str = field(default="", repr=False, compare=False)
    is_comparison: bool = field(default=True, repr=False)
    group: Label = field(default=None, repr=False)
    versus: Label = field(default=None, repr=False)
    scale: Literal["identity", "log"] = field(default="identity", repr=False)

    def __str__(self) -> str:
        estimate, low, high = rounded(self, decimals([self]))
        title = f"{self.title or self.estimand} ({self.method}): {estimate}"
        if np.isnan(self.se):
            return f"{title}, with no standard error"
        test = f", {_p_in_words(self.p_value)}" if self.is_comparison else ""
        return f"{title}, {100 * self.level:g}% CI {low} to {high}{test}"


@dataclass(frozen=True)
class JointTest:
    """A Wald test: ``statistic`` on ``df`` degrees of freedom, and its ``p_value``.

    With clusters, the p-value refers ``statistic / df`` to an F distribution.
    """

    statistic: float
    df: int
    p_value: float
    _is_f: bool = field(default=False, repr=False, compare=False)

    def __str__(self) -> str:
        test = f"chi-squared {self.statistic:.3g} on {self.df} df, {_p_in_words(self.p_value)}"
        return f"{test} by an F test that allows for few clusters" if self._is_f else test


def _p_in_words(p_value: float) -> str:
    return f"p = {p_value_in_print(p_value)}".replace("= <", "< ")


def decimals(
    effects: Sequence[Effect], is_report: bool = False, is_ratio: bool = False
) -> int | None:
    """One number of decimals for these effects, from those that are corrected.

    Three figures of the standard error are all that the data can support. Journals take two, and
    give a ratio two decimals.
    """
    if is_report and is_ratio:
        return max(_decimals(effects, 1) or 0, 2)
    return _decimals(effects, 2 if is_report else 3)


def _decimals(effects: Sequence[Effect], figures: int) -> int | None:
    corrected = [effect for effect in effects if effect.method != "naive"]
    for some in (corrected, effects):
        if spreads := [spread for spread in map(_spread, some) if NEGLIGIBLE < spread < np.inf]:
            return places_for(min(spreads), figures)
    return None


def _spread(effect: Effect) -> float:
    spread = min(effect.estimate - effect.ci_low, effect.ci_high - effect.estimate) / 2
    return spread if 0 < spread < np.inf else effect.se


def rounded(effect: Effect, places: int | None) -> list[str]:
    """The estimate and its limits."""
    style = ".4g" if places is None else f"z.{places}f"
    numbers = effect.estimate, effect.ci_low, effect.ci_high
    return ["undefined" if np.isnan(value) else format(value, style) for value in numbers]


def measure(
    estimate: Estimate, estimand: Estimand, method: str, level: float, rows: Array | None = None
) -> Effect:
    """One estimand of one method, in the cohort or in a subgroup."""
    estimate = estimate if rows is None else estimate.in_group(rows)
    estimand, freedom = estimand.for_method(method), estimate.design.degrees_of_freedom(rows)
    if isinstance(estimand, Inverse):
        return _inverted(estimate, estimand, method, level, rows)
    value, gradient = estimand.linearise(estimate.means)
    if estimate.is_unknown(gradient[None]).item():
        value = np.nan
    if estimand.is_risk and abs(value) < ROUNDING:
        value = 0.0
    se = float(np.sqrt(estimate.covariance(gradient[None], rows).item()))
    effect = wald_effect(estimand, method, value, se, level, freedom)
    is_finite = np.isfinite([value, se]).all()
    cells = estimate.cells(rows) if is_finite else None
    if estimand.is_risk and not estimate.is_wald and is_finite:
        limits = _share_limits(estimate, estimand, se, critical_value(level, freedom), cells, rows)
        effect = _with_limits(effect, limits)
    if cells:
        reach = partial(cells.reach, estimand.value, estimate.means, gradient, se**2)
        effect = _stretched(effect, estimand, reach)
    if estimand.is_risk:
        effect = _with_limits(effect, np.clip([effect.ci_low, effect.ci_high], estimand.lowest, 1))
    return effect


def _share_limits(
    estimate: Estimate,
    estimand: Estimand,
    se: float,
    quantile: float,
    cells: Cells | None,
    rows: Array | None,
) -> Array:
    """Wilson's. With no standard error, they are those of all the rows that it is a share of."""
    (value, gradient), low = estimand.linearise(estimate.means), estimand.lowest
    n_rows = (len(estimate.design) if rows is None else rows.sum()) * (estimate.eligible_share or 1)
    n_rows *= 1.0 if estimand.base is None else estimand.base(estimate.means)

    def limits(se: float) -> Array:
        share = (value - low) / (1 - low)
        if se <= ROUNDING:
            return low + (1 - low) * wilson(share, n_rows, quantile)
        return low + (1 - low) * risk_limits(share, se / (1 - low), quantile)

    if cells is None or not cells.are_all:
        return limits(se)

    def margins(se: float) -> Array:
        return np.abs(limits(se) - value) if se > ROUNDING else np.zeros(2)

    # The models' part of the variance need not make it wider than the exact interval.
    observed = estimate.observed_variance(gradient, rows)
    down, up = cells.joint_margins(gradient, observed, quantile, margins)
    return limits(se).clip(value - down, value + up)


def _inverted(
    estimate: Estimate, estimand: Inverse, method: str, level: float, rows: Array | None
) -> Effect:
    """Woodruff's (1952) interval: the values whose share below could be the wanted one."""
    means, freedom = estimate.means, estimate.design.degrees_of_freedom(rows)
    if np.isnan(value := estimand.value_at(means)):
        return wald_effect(estimand, method, value, np.nan, level)
    share_se = np.sqrt(estimate.covariance(estimand.share_gradient(means)[None], rows).item())

    def limits(level: float) -> tuple[Array, Array]:
        shares = estimand.share + critical_value(level, freedom) * share_se * np.array([-1, 1])
        return shares, np.array([estimand.grid.inverse(means, s) for s in shares.clip(0, 1)])

    shares, ends = limits(_USUAL_LEVEL)
    se = float(np.ptp(ends) * share_se / np.ptp(shares.clip(0, 1))) if share_se else 0.0
    shares, ends = limits(level)
    ends = np.where([shares[0] < 0, shares[1] > 1], [-np.inf, np.inf], ends)
    return _with_limits(wald_effect(estimand, method, value, se, level, freedom), ends)


def _stretched(effect: Effect, estimand: Estimand, reach: Reach) -> Effect:
    """An interval that holds all that the cells reach, and the p-value to match."""
    # A Wald interval all but never errs on a rare count's short side, so the long one gets it all.
    limits = np.array(reach((1 - effect.level) / (2 if estimand.is_risk else 1)))
    with np.errstate(over="ignore"):
        low, high = np.exp(limits) if estimand.is_ratio else limits
    if estimand.has_null:
        effect = replace(effect, p_value=tail_that_reaches_zero(reach, effect.p_value))
    return _with_limits(effect, np.array([min(effect.ci_low, low), max(effect.ci_high, high)]))


def _with_limits(effect: Effect, limits: Array) -> Effect:
    return replace(effect, ci_low=float(limits[0]), ci_high=float(limits[1]))


def wald_effect(
    estimand: Estimand, method: str, value: float, se: float, level: float, freedom: float = np.inf
) -> Effect:
    """A ratio's ``value`` and ``se`` are those of its logarithm."""
    margin = critical_value(level, freedom) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        z = abs(np.float64(value) / se)
    effect = Effect(
        method=method,
        estimand=estimand.name,
        estimate=value,
        se=se,
        ci_low=value - margin,
        ci_high=value + margin,
        p_value=float(2 * (ndtr(-z) if freedom == np.inf else stdtr(freedom, -z))),
        level=level,
        arm=estimand.arm,
        is_comparison=estimand.has_null,
    )
    return exponentiated(effect) if estimand.is_ratio else effect


def exponentiated(effect: Effect) -> Effect:
    with np.errstate(over="ignore"):
        estimate, low, high = np.exp([effect.estimate, effect.ci_low, effect.ci_high]).tolist()
    return replace(effect, estimate=estimate, ci_low=low, ci_high=high, scale="log")


def tabulate(effects: list[Effect], columns: list[str], index: Any = None) -> pd.DataFrame:
    rows = [[getattr(effect, name) for name in columns] for effect in effects]
    return pd.DataFrame(rows, index, columns)


def critical_value(level: float, freedom: float = np.inf) -> float:
    check_level(level)
    tail = (1 + level) / 2
    return float(ndtri(tail) if freedom == np.inf else stdtrit(freedom, tail))


def wald_test(gaps: Array, covariance: Array, freedom: float) -> JointTest:
    df = len(gaps)
    if np.isnan(gaps).any() or np.isnan(covariance).any() or freedom < df:
        return JointTest(np.nan, df, np.nan)
    statistic = float(gaps @ np.linalg.solve(covariance, gaps))
    if freedom == np.inf:
        return JointTest(statistic, df, float(chdtrc(df, statistic)))
    # Hotelling's correction for a covariance that is estimated from few clusters.
    spare = freedom - df + 1
    p_value = float(fdtrc(df, spare, statistic * spare / (df * freedom)))
    return JointTest(statistic, df, p_value, _is_f=True)


def risk_limits(risk: float, se: float, quantile: float) -> Array:
    """Wilson's interval, on the number of complete rows that would give this standard error."""
    # A risk within a standard error of an end says little about that number.
    steady = np.clip(risk, min(se, 0.5), max(1 - se, 0.5))
    return wilson(risk, steady * (1 - steady) / se**2, quantile)


def wilson(share: float, size: float, quantile: float) -> Array:
    """The ``quantile`` may be Student's, so it is handed over as the normal's tail beyond it."""
    count, tail = np.clip(share, 0, 1) * size, 2 * ndtr(-quantile)
    return np.clip(proportion_confint(count, size, max(tail, 1e-300), "wilson"), 0, 1)


def tail_that_reaches_zero(reach: Reach, least: float) -> float:
    """The largest tail whose limits hold zero, if that is above ``least``."""

    def gap(log_tail: float) -> float:
        low, high = reach(math.exp(log_tail))
        return max(low, -high, -_FAR)

    start = math.log(max(least, _LEAST_TAIL))
    if gap(start) >= 0:
        return least
    return math.exp(brentq(gap, start, 0)) if gap(0) > 0 else 1.0


def predictions(estimate: Estimate, table: Table, family: str, level: float) -> Array:
    """Rows of the estimate, its standard error, and the two limits."""
    # Pooled, so that the answer does not depend on how the terms are centred.
    covariance = estimate.covariance(np.eye(len(table.x)), pooled=True)
    is_known = ~np.isnan(np.diag(covariance))
    x, covariance = table.x[is_known], covariance[np.ix_(is_known, is_known)]
    linear = estimate.means[is_known] @ x + table.offset
    linear[table.x[~is_known].any(axis=0)] = np.nan
    se = np.sqrt(np.maximum((x * (covariance @ x)).sum(axis=0), 0))
    margin = critical_value(level, estimate.design.degrees_of_freedom()) * se
    points = linear + margin * np.array([[0], [-1], [1]])
    if family == "binomial":
        points = expit(points)
        se *= points[0] * (1 - points[0])
    elif family != "gaussian":
        with np.errstate(over="ignore"):
            points = np.exp(points)
        se *= points[0]
    return np.array([points[0], np.where(np.isnan(linear), np.nan, se), *points[1:]])
