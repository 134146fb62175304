"""How a fit would predict each fold's rows without that fold, by one Newton step and no refit.

For a fold of one row, that is the approximate leave-one-out of Rad and Maleki (2020), which is
exact for least squares. For larger folds, conjugate gradients find all the steps at once.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from superlearn._learners.design import Design
from superlearn._learners.matrices import cholesky
from superlearn._types import Array

_N_ROUNDS, _SETTLED = 3, 1e-12
_LEAST_LEFT = 1e-3  # of the information in the direction of a step


def left_out_shift(
    design: Design, hessian: Array, score: Array, curvature: Array, fold: Array
) -> Array:
    """The change in each row's linear predictor. ``fold`` is sorted, and counts from 0.

    ``score`` and ``curvature`` are each row's, with its weight.
    """
    are_rows = fold[-1] + 1 == len(fold)
    pull = _make_pull(design, hessian, fold, are_rows)
    shift, residual, before = np.zeros(len(fold)), score, np.full(len(fold), np.inf)
    direction = moved = np.zeros(len(fold))

    def totals(values: Array) -> Array:
        return np.maximum(np.bincount(fold, values), 1e-300)[fold]

    for _ in range(1 if are_rows else _N_ROUNDS):
        pulled = pull(residual)
        size = totals(residual * pulled)
        # A fold is done once its step is found, or if its scores cancel to within rounding.
        is_open = size > _SETTLED * totals(abs(score * shift) + abs(residual * pulled)) + 1e-300
        residual, pulled, size = (
            residual * is_open,
            pulled * is_open,
            np.where(is_open, size, 1e-300),
        )
        direction, moved = residual + size / before * direction, pulled + size / before * moved
        whole = totals(direction * moved)
        length = size / np.maximum(whole - totals(curvature * moved**2), _LEAST_LEFT * whole)
        shift -= length * moved
        residual, before = residual - length * (direction - curvature * moved), size
    return shift


def _make_pull(
    design: Design, hessian: Array, fold: Array, are_rows: bool
) -> Callable[[Array], Array]:
    """It gives each row's terms, times the inverse Hessian, times its fold's total of scores."""
    size, terms = design.n_terms - design.n_levels, design.dense
    value, cell = np.zeros(len(fold)), fold
    if size > len(terms):
        terms = np.vstack([terms, design.sparse[:, : size - len(terms)].T.toarray()])
    if design.n_levels:  # they are eliminated first, as in `factorise`
        levels = design.sparse[:, -design.n_levels :]
        crossed, diagonal = hessian[size:, :size], hessian[size:, -1]
        terms = terms - (levels @ (crossed / diagonal[:, None])).T
        hessian = hessian[:size, :size] - (crossed.T / diagonal) @ crossed
        value, level = levels @ diagonal**-0.5, levels.astype(bool) @ np.arange(design.n_levels)
        cell = np.unique(fold * design.n_levels + level, return_inverse=True)[1]
    white = terms.T @ solve_triangular(cholesky(hessian), np.eye(size), lower=True).T
    starts = np.append(np.flatnonzero(np.diff(fold, prepend=-1)), len(fold))

    def pull(score: Array) -> Array:
        within = value * np.bincount(cell, value * score)[cell]
        if are_rows:
            return within + score * np.einsum("ij,ij->i", white, white)
        totals = csr_array((score, np.arange(len(fold)), starts)) @ white
        return within + np.einsum("ij,ij->i", white, totals[fold])

    return pull
