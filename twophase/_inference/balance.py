"""The true arms of the cohort, before and after weighting to the population of the effect."""

from dataclasses import dataclass

import numpy as np

from twophase._inference.analysis import Analysis
from twophase._targets.arms import Arms
from twophase._targets.populations import tilt
from twophase._types import Array


@dataclass(frozen=True)
class Balance:
    """Weights by stage (before and after), arm and row.

    ``of_cohort`` rests on λ + (R / κ) (A - λ), the corrected arm, so a few of them are negative.
    ``of_charts`` has the rows that are ``known``, for a variable that only they show.
    """

    of_cohort: Array
    of_charts: Array
    known: Array
    effective_sizes: Array  # of the arms, after weighting

    def of(self, values: Array, is_of_charts: bool) -> tuple[Array, Array]:
        """Return the values that are seen, and their weights, which sum to one in each arm."""
        values, weights = (
            (values[self.known], self.of_charts) if is_of_charts else (values, self.of_cohort)
        )
        if (gaps := np.isnan(values)).any():
            values, weights = values[~gaps], weights[..., ~gaps]
        with np.errstate(invalid="ignore"):
            return values, weights / weights.sum(axis=-1, keepdims=True)

    def moments(self, values: Array, is_of_charts: bool) -> tuple[Array, Array]:
        """Return the means and the variances, by stage and arm."""
        values, shares = self.of(values, is_of_charts)
        centred = values - values[0]  # so that a constant has no variance at all
        means = shares @ centred
        return means + values[0], np.maximum(shares @ centred**2 - means**2, 0)


def weigh_arms(analysis: Analysis[Arms]) -> Balance:
    target, sample, known = analysis.target, analysis.sample, analysis.design.known
    arms, weight, _ = analysis.validated_arms()
    of_charts, columns = np.array([arms * weight, analysis.arm_weights()]), analysis.nuisances()
    of_cohort = np.zeros((2, len(arms), len(sample)))
    of_cohort[..., known] = of_charts
    squares = of_charts[1] ** 2 @ analysis.prob[known]
    imputed, propensity = target.shares_in(columns)
    if imputed is not None:
        unread = 1 - sample.was_read / analysis.prob
        of_cohort[0] += analysis.design.mass * columns.get("eligible_prob", 1.0) * imputed * unread
    if imputed is not None and sample.covariates_always_seen:
        factor = tilt(target.weighted_to, propensity) / propensity
        of_cohort[1] = of_cohort[0] * factor
        squares = (of_cohort[1] * factor) @ analysis.design.mass
    return Balance(of_cohort, of_charts, known, of_cohort[1].sum(axis=1) ** 2 / squares)


def standardised_differences(means: Array, variances: Array) -> Array:
    """By stage: each arm against the reference, or the largest of several such differences.

    The spread is that before weighting. Further axes follow those of the stage and the arm.
    """
    gaps = means[:, :-1] - means[:, -1:]
    largest = np.take_along_axis(gaps, np.abs(gaps).argmax(axis=1, keepdims=True), axis=1)[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):  # a separating covariate is infinitely off
        return largest / np.sqrt(variances[0].mean(axis=0))
