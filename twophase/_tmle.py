"""Targeting: fluctuate κ and m until the plug-in solves the influence equation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from twophase._sample import Sample
from twophase._scores import arms, average_over_cohort, two_phase_scores
from twophase._types import Array

_MAX_ROUNDS = 50
_NEGLIGIBLE = 1e-3  # of a standard error
_EDGE = 1e-5  # keeps logits finite


def target_arm(
    sample: Sample, arm: int, outcome_mean: Array, propensity: Array, projection: Array, prob: Array
) -> tuple[float, Array, bool]:
    """The targeted mean of column ``arm``, its scores, and whether the equation was solved."""
    true, validated, everyone = sample.true, sample.validated, np.ones(len(sample), dtype=bool)
    low = 0.0 if true.is_binary else np.nanmin(true.outcome)
    width = 1.0 if true.is_binary else np.nanmax(true.outcome) - low
    outcome, projection = (true.outcome - low) / width, (projection[:, arm] - low) / width
    linear = logit(np.clip((outcome_mean[:, arm] - low) / width, _EDGE, 1 - _EDGE))
    in_arm, direction = arms(true.treatment)[:, arm], 1 / arms(propensity)[:, arm]
    rows = validated & (in_arm == 1)
    mean = expit(linear)
    estimate = average_over_cohort(sample, mean, prob, everyone)
    for _ in range(_MAX_ROUNDS):
        # φ is centred at what the plug-in averages; no other centre solves the equation.
        centre = mean if sample.covariates_always_seen else estimate
        prob = _fluctuate_sampling(validated, prob, projection - centre)
        linear = linear + direction * _logistic_step(
            outcome[rows], linear[rows], direction[rows], 1 / prob[rows]
        )
        mean = expit(linear)
        estimate = average_over_cohort(sample, mean, prob, everyone)
        complete = mean + in_arm * direction * (outcome - mean)
        scores, solved = _check(sample, complete, projection, prob, estimate)
        if solved:
            break
    return float(low + width * estimate), low + width * scores, solved


def target_mean(
    sample: Sample, complete: Array, projection: Array, prob: Array
) -> tuple[float, Array, bool]:
    """The same for the mean of a complete-data score, which needs only κ to be fluctuated."""
    validated = sample.validated
    estimate = np.average(complete[validated], weights=1 / prob[validated])
    for _ in range(_MAX_ROUNDS):
        prob = _fluctuate_sampling(validated, prob, projection - estimate)
        estimate = np.average(complete[validated], weights=1 / prob[validated])
        scores, solved = _check(sample, complete, projection, prob, estimate)
        if solved:
            break
    return float(estimate), scores, solved


def _check(
    sample: Sample, complete: Array, projection: Array, prob: Array, estimate: Array
) -> tuple[Array, bool]:
    scores = two_phase_scores(sample, complete[:, None], projection[:, None], prob)[:, 0]
    tolerance = _NEGLIGIBLE * scores.std() / np.sqrt(len(scores))
    return scores, bool(abs(scores.mean() - estimate) <= tolerance)


def _fluctuate_sampling(validated: Array, prob: Array, centred: Array) -> Array:
    """Move logit κ along ``centred / κ`` until the weighted total of ``centred`` is the cohort's.

    Repeated maximum likelihood aims at this equation too, but can drive κ to zero on the way.
    """
    rows = validated & (prob < 1)
    odds_against, direction = 1 / prob[rows] - 1, (centred / prob)[rows]
    unvalidated_total = centred[~validated].sum()

    def tilted(shift: Array) -> Array:
        return odds_against * np.exp(np.minimum(-shift, 50))

    shift = _solve_shift(lambda s: centred[rows] @ tilted(s) - unvalidated_total, direction)
    updated = prob.copy()
    updated[rows] = 1 / (1 + tilted(shift * direction))
    return updated


def _logistic_step(response: Array, linear: Array, direction: Array, weight: Array) -> float:
    """The coefficient of a weighted one-term logistic regression with offset ``linear``."""
    weighted = weight * direction
    return _solve_shift(lambda shift: weighted @ (response - expit(linear + shift)), direction)


def _solve_shift(score: Callable[[Array], Any], direction: Array) -> float:
    """The multiple of ``direction`` at which a falling score is zero.

    Bracketing finds it where Newton's method may diverge.
    """
    unit = np.abs(direction).max(initial=0.0)
    sign = np.sign(score(0 * direction))
    if unit == 0 or sign == 0:
        return 0.0
    for reach in sign * 4.0 ** np.arange(6) / unit:
        if sign * score(reach * direction) <= 0:
            return brentq(lambda step: score(step * direction), 0.0, reach, xtol=1e-11 / unit)
    return reach  # separation, as in an arm with no event: the limit is the boundary
