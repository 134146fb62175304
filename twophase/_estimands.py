"""Estimands, as functions of the estimated means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from twophase._types import Array

_NO_RISK = 1e-8  # a logistic fit to no events falls below this, but never reaches zero


@dataclass(frozen=True)
class Estimand:
    """``value`` takes the means in the order of the score columns. A ratio's is its logarithm."""

    title: str
    value: Callable[[Array], Any]
    is_ratio: bool = False
    needs_att_scores: bool = False
    is_defined: Callable[[Array], bool] = lambda means: True

    def linearise(self, means: Array) -> tuple[float, Array]:
        """The value and its gradient, by the complex step, which is exact to rounding."""
        if np.isnan(means).any() or not self.is_defined(means):
            return np.nan, np.full(len(means), np.nan)
        stepped = self.value(means[:, None] + 1e-100j * np.eye(len(means)))
        return float(self.value(means)), stepped.imag * 1e100


def _log_odds(risk: Array) -> Array:
    return np.log(risk / (1 - risk))


def _are_risks(means: Array) -> bool:
    return bool(means[:2].min() > _NO_RISK and means[:2].max() < 1 - _NO_RISK)


def _has_both_arms(means: Array) -> bool:
    return bool(0 < means[3] < 1)


ESTIMANDS = {
    "ate": Estimand("Average treatment effect", lambda m: m[0] - m[1]),
    "mean_treated": Estimand("Mean if all were treated", lambda m: m[0]),
    "mean_control": Estimand("Mean if none were treated", lambda m: m[1]),
    "risk_ratio": Estimand(
        "Risk ratio", lambda m: np.log(m[0] / m[1]), is_ratio=True, is_defined=_are_risks
    ),
    "odds_ratio": Estimand(
        "Odds ratio",
        lambda m: _log_odds(m[0]) - _log_odds(m[1]),
        is_ratio=True,
        is_defined=_are_risks,
    ),
    "att": Estimand(
        "Effect on the treated",
        lambda m: (m[2] - m[1]) / m[3],
        needs_att_scores=True,
        is_defined=_has_both_arms,
    ),
    "atc": Estimand(
        "Effect on the controls",
        lambda m: (m[0] - m[2]) / (1 - m[3]),
        needs_att_scores=True,
        is_defined=_has_both_arms,
    ),
}
