"""Solutions of the positive definite systems that cross-products make.

A Hessian is square, or else *packed*: the last terms are the levels of one factor, whose block is
diagonal. A packed one has a row for every term, a column for each of the other terms, and a last
column with that diagonal. The levels are eliminated first, at a cost linear in their number.
A penalty is the diagonal of its matrix or, with one axis more, the matrix itself.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from superlearn._types import Array

_TERMS_FOR_CHOLESKY = 26  # with fewer, a loop over the matrices costs more than it saves
_JITTERS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)  # of the trace, where rounding hides a small ridge


def add_penalties(hessians: Array, penalties: Array) -> Array:
    """In place."""
    if penalties.ndim == hessians.ndim:
        hessians += penalties
        return hessians
    terms = np.arange(hessians.shape[-2])
    hessians[..., terms, np.minimum(terms, hessians.shape[-1] - 1)] += penalties
    return hessians


def times_penalties(penalties: Array, coef: Array) -> Array:
    return (
        penalties * coef if penalties.ndim == coef.ndim else (penalties @ coef[..., None])[..., 0]
    )


def factorise(hessians: Array) -> Array:
    """What `solve_factored` needs of each: its inverse or, if large, its Cholesky factor."""
    if _is_packed(hessians):
        size, factors = hessians.shape[-1] - 1, hessians.copy()
        crossed = factors[:, size:, :size]
        crossed /= np.sqrt(hessians[:, size:, size:])
        factors[:, :size, :size] = factorise(
            hessians[:, :size, :size] - crossed.swapaxes(1, 2) @ crossed
        )
        return factors
    if hessians.shape[-1] < _TERMS_FOR_CHOLESKY:
        return np.linalg.inv(hessians)
    return np.array([cholesky(matrix).T for matrix in hessians])


def solve_factored(factors: Array, sides: Array) -> Array:
    if _is_packed(factors):
        size = factors.shape[-1] - 1
        crossed, root = factors[:, size:, :size], np.sqrt(factors[:, size:, size:])
        scaled = sides[:, size:] / root
        others = solve_factored(
            factors[:, :size, :size], sides[:, :size] - crossed.swapaxes(1, 2) @ scaled
        )
        return np.concatenate([others, (scaled - crossed @ others) / root], axis=1)
    if factors.shape[-1] < _TERMS_FOR_CHOLESKY:
        return factors @ sides
    return np.array([dpotrs(f.T, side, lower=1)[0] for f, side in zip(factors, sides, strict=True)])


def solve(hessians: Array, sides: Array) -> Array:
    if hessians.shape[-1] < _TERMS_FOR_CHOLESKY and not _is_packed(hessians):
        return np.linalg.solve(hessians, sides)
    return solve_factored(factorise(hessians), sides)


def cholesky(matrix: Array) -> Array:
    """The lower factor, over whatever stood in the upper triangle."""
    for jitter in _JITTERS:
        lifted = matrix + jitter * matrix.trace() * np.eye(len(matrix)) if jitter else matrix
        factor, failed = dpotrf(lifted.T, lower=1, clean=0)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The cross-products are not positive definite.")


def _is_packed(hessians: Array) -> bool:
    return hessians.shape[-2] > hessians.shape[-1]
