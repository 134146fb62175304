"""An estimate and a test as the user gets them, and how they are written."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtrc

from twophase._results.rounding import NEGLIGIBLE, p_value_in_print, places_for
from twophase._types import Label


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

    def __str__(self) -> str:
        test = f"chi-squared {self.statistic:.3g} on {self.df} df, {_p_in_words(self.p_value)}"
        is_f = self.p_value > (1 + 1e-9) * chdtrc(self.df, self.statistic)
        return f"{test} by an F test that allows for few clusters" if is_f else test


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
