"""The influence-value algebra that every estimator shares.

Scores have one column for each mean that an estimand is built from: E[Y(1)] and E[Y(0)], then,
for the effects on the treated and the controls, E[Y] and E[A].
"""

import numpy as np

from twophase._sample import Sample, Variables
from twophase._types import Array


def arms(treated: Array) -> Array:
    """Columns for the treated and control arms, from a probability or indicator of treatment."""
    return np.column_stack([treated, 1 - treated])


def complete_scores(seen: Variables, outcome_mean: Array, propensity: Array, att: bool) -> Array:
    """χ: the AIPW scores, NaN on rows that are not validated."""
    return expected_scores(seen.outcome[:, None], seen.treatment, outcome_mean, propensity, att)


def expected_scores(
    outcome: Array, treatment: Array, outcome_mean: Array, propensity: Array, att: bool
) -> Array:
    """χ at the given outcome and treatment. At their imputations μ and λ, this is φ."""
    share = arms(treatment)
    scores = outcome_mean + share * (outcome - outcome_mean) / arms(propensity)
    if not att:
        return scores
    return np.column_stack([scores, (share * outcome).sum(axis=1), treatment])


def plug_in_scores(outcome_mean: Array, propensity: Array, att: bool) -> Array:
    """What the models alone expect χ to be, given the covariates."""
    return expected_scores(outcome_mean, propensity, outcome_mean, propensity, att)


def two_phase_scores(sample: Sample, complete: Array, projection: Array, prob: Array) -> Array:
    """D = φ + (R / κ) (χ - φ), known on every row."""
    residual = np.where(sample.validated[:, None], complete - projection, 0.0)
    scores = projection + residual / prob[:, None]
    return scores if sample.strata is None else scores + _fixed_size_term(sample, residual)


def average_over_cohort(sample: Sample, values: Array, prob: Array, rows: Array) -> Array:
    """The mean over ``rows`` of a function of the covariates, weighted if they are phase two."""
    if sample.covariates_always_seen:
        return values[rows].mean(axis=0)
    rows = rows & sample.validated
    return np.average(values[rows], axis=0, weights=1 / prob[rows])


def _fixed_size_term(sample: Sample, residual: Array) -> Array:
    """Sums to zero, and removes the variance between strata that a fixed-size sample lacks."""
    assert sample.strata is not None
    assert sample.sampling_prob is not None
    strata, validated = sample.strata, sample.validated
    count = np.bincount(strata, validated)
    centre = np.column_stack([(np.bincount(strata, r) / count)[strata] for r in residual.T])
    lost_freedom = (np.sqrt(count / np.maximum(count - 1, 1)) - 1)[strata] * validated
    surplus = validated / sample.sampling_prob - 1
    return surplus[:, None] * (lost_freedom[:, None] * (residual - centre) - centre)
