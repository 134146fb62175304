"""From an estimate and its standard error to intervals and tests."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import chdtrc, expit, fdtrc, ndtri, stdtr, stdtrit

from twophase._core.cells import Cells
from twophase._core.target import Estimand
from twophase._core.variance import Estimate, Spread, observed_covariance, unit_spectrum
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
_MOST_MEASURED = 100  # distinct rows of one prediction
_HUGE = 1e15  # more digits than a number holds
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
    return [
        "undefined" if np.isnan(value) else format(value, style if abs(value) < _HUGE else ".3g")
        for value in numbers
    ]


@dataclass(frozen=True)
class Measured:
    """An estimate, and its limits at any level. A ratio's are those of its logarithm."""

    value: float
    se: float
    freedom: float = np.inf
    reach: Reach | None = None  # or else Student's

    def limits(self, tail: float) -> tuple[float, float]:
        """They hold the estimate, and leave this probability in the two tails together."""
        if self.reach is None:
            margin = _critical(tail, self.freedom) * self.se
            return self.value - margin, self.value + margin
        low, high = self.reach(tail)
        return float(min(low, self.value)), float(max(high, self.value))

    def p_value(self, level: float = _USUAL_LEVEL) -> float:
        """It is read from the limits, so that it cannot disagree with those at this level."""
        with np.errstate(divide="ignore", invalid="ignore"):
            students = float(2 * stdtr(self.freedom, -abs(np.float64(self.value) / self.se)))
        if self.reach is None:
            return students
        return _tail_that_reaches_zero(cache(self.limits), 1 - level, np.nan_to_num(students))

    def effect(self, estimand: Estimand, method: str, level: float) -> Effect:
        check_level(level)
        numbers = self.value, self.se, *self.limits(1 - level), self.p_value(level)
        effect = Effect(
            method, estimand.name, *numbers, level, estimand.arm, is_comparison=estimand.has_null
        )
        return exponentiated(effect) if estimand.is_ratio else effect


def measure(
    estimate: Estimate, estimand: Estimand, method: str, level: float, rows: Array | None = None
) -> Effect:
    """One estimand of one method, in the cohort or in a subgroup."""
    return measured(estimate, estimand, method, rows).effect(estimand, method, level)


def measured(estimate: Estimate, estimand: Estimand, method: str, rows: Array | None) -> Measured:
    estimate = estimate if rows is None else estimate.in_group(rows)
    estimand = estimand.for_method(method)
    value, gradient = estimand.linearise(estimate.means)
    spread = estimate.spread(gradient, rows)
    if isinstance(estimand, Inverse):
        return _inverted(estimate, estimand, spread.of_units, rows)
    if estimate.is_unknown(gradient[None]).item():
        value = np.nan
    if not np.isfinite([value, spread.variance]).all():
        return Measured(value, float(np.sqrt(spread.variance)))
    if estimate.is_logarithm:  # which takes the skewness out
        spread = spread._replace(skewness=0.0)
    n_rows = (len(estimate.design) if rows is None else rows.sum()) * (estimate.eligible_share or 1)
    if estimate.answers and estimate.answers.is_complete:  # its cells have counted them
        n_rows = np.inf
    cells = estimate.cells(gradient, rows)
    return with_limits(estimand, estimate.means, gradient, spread, cells, n_rows, estimate.is_wald)


def with_limits(
    estimand: Estimand,
    means: Array,
    gradient: Array,
    spread: Spread,
    cells: Cells | None,
    n_rows: float,
    is_wald: bool = False,
) -> Measured:
    """The one routine for an interval. The margins of the cells of a yes or no are joined with
    those of the rest of the variance, by Zou and Donner's (2008) method."""
    value, se = estimand.value_at(means), float(np.sqrt(spread.variance))
    if estimand.is_risk and abs(value) < ROUNDING:
        value = 0.0
    n_rows *= 1.0 if estimand.base is None else estimand.base(means)
    means, rest, kept = estimand.in_range(means), se, 1.0
    if cells:
        of_cells = cells.variance(gradient)
        rest = np.sqrt(max(spread.observed - of_cells, 0))
        kept = min(spread.observed / (of_cells or np.inf), 1)
    if cells or estimand.is_risk:  # binomial limits allow for few events, and for their skewness
        spread = spread._replace(freedom=spread.of_units, skewness=0.0)
    if estimand.is_ratio:
        spread = spread._replace(skewness=0.0)

    def reach(tail: float) -> tuple[float, float]:
        quantile = _critical(tail, spread.freedom)
        if estimand.is_risk and not is_wald:
            margins = _wilsons_margins(value, rest, estimand.lowest, n_rows, quantile)
        else:
            margins = rest * np.maximum(quantile, _halls_margins(tail, spread.skewness))
        if cells:
            own = cells.margins(estimand.value, means, gradient, kept, tail / 2)
            margins = np.hypot(margins, own)
            # What the models imply guards against the same errors, so it is not added to them.
            margins *= max(quantile * se / (margins.max() or np.inf), 1)
        low, high = value - margins[0], value + margins[1]
        return (max(low, estimand.lowest), min(high, 1.0)) if estimand.is_risk else (low, high)

    is_plain = is_wald and not estimand.is_risk
    return Measured(value, se, spread.freedom, None if is_plain else reach)


def _halls_margins(tail: float, skewness: float) -> Array:
    """In standard errors, down and up, by the cubic that makes the estimate normal (Hall 1992)."""
    normal = _critical(tail, np.inf)
    if abs(skewness) < 1e-6:
        return np.full(2, normal)
    signed = skewness * np.array([-1, 1])
    return 3 / signed * (1 - np.cbrt(1 - signed * (normal + signed / 6)))


def _wilsons_margins(risk: float, se: float, low: float, n_rows: float, quantile: float) -> Array:
    """On the number of complete rows that would give this standard error, if there are so many.

    The risk lies from ``low`` to 1.
    """
    share, se = (risk - low) / (1 - low), max(se / (1 - low), ROUNDING)
    # A risk within a standard error of an end says little about that number.
    steady = np.clip(share, min(se, 0.5), max(1 - se, 0.5))
    size = min(steady * (1 - steady) / se**2, n_rows)
    return (1 - low) * np.abs(wilson(share, size, quantile) - share)


def combined(parts: list[Measured], weights: Array, correlations: Array) -> Measured:
    """A weighted sum, from each part's own limits, which need not be symmetric."""
    values, se = np.array([(part.value, part.se) for part in parts]).T
    value, used = float(weights @ values), np.flatnonzero(weights)

    def margin(moves: Array) -> float:
        if np.isinf(moves).any():
            return np.inf
        return float(np.sqrt(max(moves @ correlations[np.ix_(used, used)] @ moves, 0)))

    def reach(tail: float) -> tuple[float, float]:
        down, up = np.abs(np.array([parts[k].limits(tail) for k in used]).T - values[used])
        own = weights[used]
        margins = [
            -margin(own * np.where(own > 0, down, up)),
            margin(own * np.where(own > 0, up, down)),
        ]
        limits = value + np.array(margins)
        limits[np.abs(limits) < ROUNDING * abs(value)] = 0  # tied values can meet exactly
        return limits[0], limits[1]

    if np.isnan(value + se.sum()) or not len(used):
        return Measured(value, np.nan)
    return Measured(value, margin((weights * se)[used]), reach=reach)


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


def joint_test(
    gaps: Array, covariance: Array, freedom: float, along: Callable[[Array], Measured]
) -> JointTest:
    """Wald's test is that of the combination of the gaps that stands out most.

    ``along`` measures that one, so the test makes every allowance that an interval does.
    """
    df = len(gaps)
    if np.isnan(gaps).any() or np.isnan(covariance).any() or freedom < df:
        return JointTest(np.nan, df, np.nan)
    size, values, directions = unit_spectrum(covariance)
    directions = directions / np.where(size > 0, size, 1.0)[:, None]
    clearest = along(directions @ (gaps @ directions / np.maximum(values, 1e-12)))
    if np.isnan(clearest.se):
        return JointTest(np.nan, df, np.nan)
    p_value = clearest.p_value() if gaps.any() else 1.0
    statistic = (_critical(p_value, freedom) if p_value > 0 else clearest.value / clearest.se) ** 2
    if freedom == np.inf:
        return JointTest(statistic, df, float(chdtrc(df, statistic)))
    # Hotelling's correction for a covariance that is estimated from few clusters.
    spare = freedom - df + 1
    p_value = float(fdtrc(df, spare, statistic * spare / (df * freedom)))
    return JointTest(statistic, df, p_value, _is_f=True)


def _combination(estimate: Estimate, weights: Array, constant: float = 0.0) -> Measured:
    return measured(estimate, Estimand("", lambda means: weights @ means + constant), "", None)


def contrasts_test(estimate: Estimate, contrasts: Array, constants: Any = 0.0) -> JointTest:
    """That these combinations of the means, with the constants added, are all zero."""

    def along(weights: Array) -> Measured:
        return _combination(estimate, weights @ contrasts, np.sum(weights * constants))

    covariance = observed_covariance(estimate.design, estimate.influence(contrasts))
    gaps = np.where(estimate.lacks_variance(contrasts), np.nan, contrasts @ estimate.means)
    return joint_test(gaps + constants, covariance, estimate.design.degrees_of_freedom(), along)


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
    x, row = np.unique(table.x, axis=1, return_inverse=True)
    linear = np.where(estimate.is_unknown(x.T), np.nan, np.nan_to_num(estimate.means) @ x)
    se, down, up = _by_row(estimate, x, linear, level)[:, row.ravel()]
    points = linear[row.ravel()] + table.offset + np.array([np.zeros(len(se)), -down, up])
    if family == "binomial":
        points = expit(points)
        se *= points[0] * (1 - points[0])
    elif family != "gaussian":
        with np.errstate(over="ignore", invalid="ignore"):
            points = np.exp(points)
            se *= points[0]
    return np.array([points[0], se, *points[1:]])


def _by_row(estimate: Estimate, x: Array, linear: Array, level: float) -> Array:
    """Standard errors and margins. Of many rows, only some are measured.

    Each of the rest is stretched from its observed error as much as its neighbours are.
    """
    check_level(level)
    covariance = observed_covariance(estimate.design, estimate.influence(np.eye(len(x))))
    plain = np.sqrt(np.maximum((x * (covariance @ x)).sum(axis=0), 1e-300))
    rows = np.flatnonzero(~estimate.lacks_variance(x.T))
    rows, numbers = rows[np.argsort(linear[rows], kind="stable")], np.full((3, len(plain)), np.nan)
    places = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_MEASURED)).round().astype(int)
    for k in rows[places]:
        own = _combination(estimate, x[:, k])
        numbers[:, k] = own.se, *np.abs(np.subtract(own.limits(1 - level), own.value))
    for values in numbers if len(rows) else []:
        stretch = (values / plain)[rows[places]]
        values[rows] = plain[rows] * np.interp(np.arange(len(rows)), places, stretch)
    return numbers
