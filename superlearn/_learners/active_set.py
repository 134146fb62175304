"""The lasso on a Gram matrix, solved exactly by an active-set method.

Each step solves the linear system of the terms in use, so collinear columns cost no more than
others. The search over signs follows Lee, Battle, Raina and Ng (2007), with several terms
entering at a time.
"""

import numpy as np
from scipy.linalg.lapack import dpotrs

from superlearn._learners.matrices import cholesky
from superlearn._types import Array

_RIDGE = 1e-11  # of a term's own square: copies of a column then share its coefficient
_SLACK = 1e-9  # by which a gradient must pass its penalty, for the term to enter
_LEAST_ENTERING = 8


def solve_lasso(gram: Array, target: Array, l1: Array, l2: Array, start: Array) -> Array:
    """Minimise ``b @ (gram + diag(l2)) @ b / 2 - target @ b + l1 @ |b|``, from ``start``."""
    coef, is_free = start.copy(), l1 == 0
    l2, is_settled = l2 + _RIDGE * gram.diagonal() + 1e-300, False
    for _ in range(20 * len(coef) + 20):
        is_used = is_free | (coef != 0)
        gradient = target - gram @ coef
        excess = np.where(is_used, 0.0, np.abs(gradient) - l1 * (1 + _SLACK))
        entering = np.flatnonzero(excess > 0)
        if is_settled and not len(entering):
            break
        used = np.flatnonzero(is_used)
        if len(entering) > (most := max(_LEAST_ENTERING, len(used) // 2)):
            entering = entering[np.argpartition(-excess[entering], most)[:most]]
        terms = np.concatenate([used, entering])
        signs = np.sign(np.concatenate([coef[used], gradient[entering]])) * ~is_free[terms]
        system = gram.take(terms, axis=0).take(terms, axis=1)
        system.flat[:: len(terms) + 1] += l2[terms]
        moved = _descend(system, target[terms] - l1[terms] * signs, signs, coef[terms])
        if is_settled and not moved[len(used) :].any():  # they entered by rounding alone
            break
        coef[terms], is_settled = moved, True
    return coef


def _descend(system: Array, target: Array, signs: Array, coef: Array) -> Array:
    """An optimum among the terms that keep their signs. Each round drops one term or more."""
    kept, solution = np.arange(len(coef)), np.zeros(len(coef))
    while len(kept):
        goal = dpotrs(cholesky(system), target, lower=1)[0]
        flips = goal * signs < 0
        if not flips.any():
            solution[kept] = goal
            break
        stays = ~(flips & (coef == 0))
        if stays.all():
            coef, stays = _step_toward(system, target, coef, goal, flips)
        which = np.flatnonzero(stays)
        system = system.take(which, axis=0).take(which, axis=1)
        target, signs, coef, kept = target[which], signs[which], coef[which], kept[which]
    return solution


def _step_toward(
    system: Array, target: Array, coef: Array, goal: Array, flips: Array
) -> tuple[Array, Array]:
    """To the first change of sign, which is sure to descend; or past all, if that is lower."""
    reach = np.where(flips, coef / np.where(flips, coef - goal, 1.0), np.inf)
    stays = reach > reach.min()
    near, far = stays * (coef + reach.min() * (goal - coef)), ~flips * goal
    is_far_lower = far @ (system @ far / 2 - target) < near @ (system @ near / 2 - target)
    return (far, ~flips) if is_far_lower else (near, stays)
