"""Raking: tilt the sampling weights until they reproduce known cohort totals."""

import numpy as np
from scipy.linalg import orth
from scipy.optimize import root

from twophase._types import Array


def raked_prob(validated: Array, prob: Array, controls: Array) -> Array | None:
    """One over the calibrated weights, or None if no positive weights match the totals.

    Rows sampled with certainty keep the weight one.
    """
    free = (prob < 1) | ~validated
    if not free.any():
        return prob
    basis = orth(controls[free], rcond=1e-8) * np.sqrt(free.sum())
    sampled, weight = basis[validated[free]], 1 / prob[free & validated] / free.sum()
    goal = basis.mean(axis=0)

    def shortfall(tilt: Array) -> tuple[Array, Array]:
        tilted = sampled.T * (weight * np.exp(np.minimum(sampled @ tilt, 50)))
        return tilted.sum(axis=1) - goal, tilted @ sampled

    solution = root(shortfall, np.zeros(len(goal)), jac=True, method="lm")
    if np.abs(solution.fun).max() > 1e-7:
        return None
    raked = prob.copy()
    raked[free] *= np.exp(-np.clip(basis @ solution.x, -50, 50))
    return raked
