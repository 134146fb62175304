"""From an estimate and its standard error to intervals and tests."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, expit, fdtrc, ndtr, ndtri, stdtr, stdtrit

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
_FARTHEST_QUANTILE = 37.0  # the normal tail beyond it is under 1e-299
_FAR = 1e100  # stands for an endless limit
_LEAST_TAIL, _GREATEST_TAIL = 1e-15, 1 - 1e-9  # beyond these, limits are lost to rounding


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
        Two-sided, against zero, or against one for a ratio. It is under ``1 - level`` just when
        the interval leaves that value out.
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


@dataclass(frozen=True)
class Measured:
    """An estimate, and its limits at any level. A ratio's are those of its logarithm."""

    value: float
    se: float
    freedom: float = np.inf
    reach: Reach | None = None  # or else Wald's

    def limits(self, tail: float) -> tuple[float, float]:
        """They hold the estimate, and leave this probability in the two tails together."""
        if self.reach is None:
            margin = _critical(tail, self.freedom) * self.se
            return self.value - margin, self.value + margin
        low, high = self.reach(tail)
        return float(min(low, self.value)), float(max(high, self.value))

    def effect(self, estimand: Estimand, method: str, level: float) -> Effect:
        """The p-value is read from the limits, so the two cannot disagree."""
        wald = wald_effect(estimand, method, self.value, self.se, level, self.freedom)
        if self.reach is None:
            return wald
        reach = cache(self.limits)
        limits = reach(1 - level)
        with np.errstate(over="ignore"):
            low, high = np.exp(limits).tolist() if estimand.is_ratio else limits
        p_value = _tail_that_reaches_zero(reach, 1 - level, np.nan_to_num(wald.p_value))
        return replace(wald, ci_low=low, ci_high=high, p_value=p_value)


def measure(
    estimate: Estimate, estimand: Estimand, method: str, level: float, rows: Array | None = None
) -> Effect:
    """One estimand of one method, in the cohort or in a subgroup."""
    return measured(estimate, estimand, method, rows).effect(estimand, method, level)


def measured(estimate: Estimate, estimand: Estimand, method: str, rows: Array | None) -> Measured:
    estimate = estimate if rows is None else estimate.in_group(rows)
    estimand, freedom = estimand.for_method(method), estimate.design.degrees_of_freedom(rows)
    if isinstance(estimand, Inverse):
        return _inverted(estimate, estimand, freedom, rows)
    value, gradient = estimand.linearise(estimate.means)
    if estimate.is_unknown(gradient[None]).item():
        value = np.nan
    if estimand.is_risk and abs(value) < ROUNDING:
        value = 0.0
    se = float(np.sqrt(estimate.covariance(gradient[None], rows).item()))
    wald = Measured(value, se, freedom)
    if not np.isfinite([value, se]).all() or not (estimate.answers or estimand.is_risk):
        return wald
    cells, means, plain = estimate.cells(rows), estimand.in_range(estimate.means), wald.limits
    wilsons = estimand.is_risk and not estimate.is_wald
    start = _share_limits(estimate, estimand, wald, cells, rows) if wilsons else plain

    def reach(tail: float) -> tuple[float, float]:
        low, high = start(tail)
        if cells:
            # Wald's all but never errs on a rare count's short side, so the long one gets it all.
            own = tail / 2 if estimand.is_risk else tail
            least, most = cells.reach(estimand.value, means, gradient, se**2, own)
            low, high = min(low, least), max(high, most)
        return (max(low, estimand.lowest), min(high, 1.0)) if estimand.is_risk else (low, high)

    return replace(wald, reach=reach)


def _share_limits(
    estimate: Estimate, estimand: Estimand, wald: Measured, cells: Cells | None, rows: Array | None
) -> Reach:
    """Wilson's. With no standard error, they are those of all the rows that it is a share of."""
    value, gradient, low = wald.value, estimand.linearise(estimate.means)[1], estimand.lowest
    n_rows = (len(estimate.design) if rows is None else rows.sum()) * (estimate.eligible_share or 1)
    n_rows *= 1.0 if estimand.base is None else estimand.base(estimate.means)
    observed = estimate.observed_variance(gradient, rows) if cells and cells.are_all else np.nan

    def limits(quantile: float, se: float) -> Array:
        share = (value - low) / (1 - low)
        if se <= ROUNDING:
            return low + (1 - low) * wilson(share, n_rows, quantile)
        return low + (1 - low) * risk_limits(share, se / (1 - low), quantile)

    def margins(quantile: float, se: float) -> Array:
        return np.abs(limits(quantile, se) - value) if se > ROUNDING else np.zeros(2)

    def reach(tail: float) -> tuple[float, float]:
        ends = limits(quantile := _critical(tail, wald.freedom), wald.se)
        if cells and cells.are_all:
            # The models' part of the variance need not make it wider than the exact interval.
            down, up = cells.joint_margins(gradient, observed, quantile, partial(margins, quantile))
            ends = ends.clip(value - down, value + up)
        return ends[0], ends[1]

    return reach


def _inverted(
    estimate: Estimate, estimand: Inverse, freedom: float, rows: Array | None
) -> Measured:
    """Woodruff's (1952) interval: the values whose share below could be the wanted one."""
    if np.isnan(value := estimand.value_at(estimate.means)):
        return Measured(value, np.nan)
    share, grid = estimand.share, estimand.grid
    curve = grid.curve(estimate.means)
    share_se = grid.share_se(estimate.means, share, partial(estimate.covariance, rows=rows))
    if np.isnan(share_se):
        return Measured(value, np.nan)

    def reach(tail: float) -> tuple[float, float]:
        return curve.limits(share, share_se, _critical(tail, freedom))

    usual = _critical(1 - _USUAL_LEVEL, freedom)
    width = np.ptp(np.clip(curve.limits(share, share_se, usual), *curve.points[[0, -1]]))
    shares = np.clip(share + usual * share_se * np.array([-1, 1]), 0, 1)
    se = float(width * share_se / np.ptp(shares)) if np.ptp(shares) else 0.0
    return Measured(value, se, freedom, reach)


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
    return _critical(1 - level, freedom)


def _critical(tail: float, freedom: float) -> float:
    return -float(ndtri(tail / 2) if freedom == np.inf else stdtrit(freedom, tail / 2))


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
    """Written out, since a table asks for thousands. The ``quantile`` may be Student's."""
    share, pull = min(max(share, 0.0), 1.0), min(quantile, _FARTHEST_QUANTILE) ** 2 / size
    centre, margin = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = (centre - margin) / (1 + pull), (centre + margin) / (1 + pull)
    return np.array([low if share > 0 else 0.0, high if share < 1 else 1.0]).clip(0, 1)


def _tail_that_reaches_zero(reach: Reach, asked: float, walds: float) -> float:
    """The largest tail whose limits hold zero. It is under ``asked`` just if those leave it out.

    Where it is too small to find, Wald's p-value may say how small.
    """

    def gap(tail: float) -> float:
        """A limit may rest on zero over a range of tails, none of which is the root."""
        low, high = reach(tail)
        return min(max(low, -high, -_FAR), _FAR) or -min(high - low, _FAR) or -1.0

    if is_held := gap(asked) < 0:
        start, end = asked, _GREATEST_TAIL
        if gap(end) < 0:
            return 1.0
    else:
        start, end = _LEAST_TAIL, asked
        if gap(start) > 0:
            return float(min(walds, start))
    try:
        root = math.exp(brentq(lambda x: gap(math.exp(x)), *np.log([start, end]), disp=False))
    except ValueError:  # the root is at an end, and rounding has hidden it
        root = asked
    return max(root, asked) if is_held else min(root, math.nextafter(asked, 0))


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
