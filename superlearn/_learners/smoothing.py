"""Outer loops around the solver: shape constraints, and smoothness chosen from the data."""

import numpy as np

from superlearn._learners.bases import TermBasis
from superlearn._learners.solver import Solver
from superlearn._types import Array

_MAX_ROUNDS = 60
_MULTIPLIER_RANGE = (1e-4, 1e7)


def choose_smoothness(solver: Solver, penalty: Array, blocks: list[slice]) -> Array:
    """Scale each smooth's penalty to maximise the restricted likelihood.

    The update is Fellner and Schall's, as generalised by Wood and Fasiolo (2017).
    """
    blocks = [block for block in blocks if penalty[block, block].any()]
    ranks = np.array([np.linalg.matrix_rank(penalty[block, block]) for block in blocks])
    multipliers = np.ones(len(blocks))
    scaled = penalty.copy()
    for _ in range(_MAX_ROUNDS if blocks else 0):
        coef = solver.fit(scaled)
        hessian = solver.hessian()
        inverse = np.linalg.inv(hessian + scaled + solver.floor * np.eye(len(scaled)))
        shrunk = np.array([(inverse[b, b] * scaled[b, b]).sum() for b in blocks])
        roughness = np.array([coef[b] @ scaled[b, b] @ coef[b] for b in blocks])
        dispersion = _dispersion(solver, n_parameters=(inverse * hessian).sum())
        ratio = dispersion * (ranks - shrunk) / np.maximum(roughness, 1e-300)
        previous, multipliers = multipliers, np.clip(multipliers * ratio, *_MULTIPLIER_RANGE)
        for block, multiplier in zip(blocks, multipliers, strict=True):
            scaled[block, block] = multiplier * penalty[block, block]
        if np.abs(np.log(multipliers / previous)).max() < 0.01:
            break
    return scaled


def fit_constrained(solver: Solver, penalty: Array, basis: TermBasis) -> Array:
    """Refit with a penalty on the broken constraints until the same ones stay active."""
    active = np.zeros_like(penalty)
    for attempt in range(2 * _MAX_ROUNDS):
        coef = solver.fit(penalty + active)
        broken = basis.constraint_penalty(coef)
        if np.array_equal(broken, active):
            break
        # If the active set cycles, stop releasing constraints, so that the shape still holds.
        active = broken if attempt < _MAX_ROUNDS else active + broken
    return coef


def _dispersion(solver: Solver, n_parameters: float) -> float:
    family = solver.family
    if family.name == "binomial":
        return 1.0
    variance = family.variance(family.interior(solver.mean))
    pearson = solver.weight @ ((solver.response - solver.mean) ** 2 / variance)
    return float(pearson / max(solver.n_effective - n_parameters, 1.0))
