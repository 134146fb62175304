"""From an estimate and its standard error to intervals and tests."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr, stdtrit

from twophase._checks import check_level
from twophase._corrections.cells import Cells
from twophase._corrections.estimates import Estimate
from twophase._results.effect import Effect, JointTest
from twophase._results.limits import Reach, risk_limits, tail_that_reaches_zero, wilson
from twophase._targets.base import Estimand
from twophase._targets.grids import Inverse
from twophase._types import Array

NUMBERS = ["estimate", "se", "ci_low", "ci_high", "p_value"]
ROUNDING = 1e-12  # of a risk
_USUAL_LEVEL = 0.95  # of the interval whose width gives a quantile's standard error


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
        title=estimand.title,
        is_comparison=estimand.has_null,
    )
    return exponentiated(effect) if estimand.is_ratio else effect


def exponentiated(effect: Effect) -> Effect:
    with np.errstate(over="ignore"):
        estimate, low, high = np.exp([effect.estimate, effect.ci_low, effect.ci_high]).tolist()
    return replace(effect, estimate=estimate, ci_low=low, ci_high=high)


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
    return JointTest(statistic, df, float(fdtrc(df, spare, statistic * spare / (df * freedom))))
