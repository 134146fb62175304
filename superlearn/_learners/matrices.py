"""Cross-products, and solutions of the positive definite systems that they make."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from superlearn._types import Array

_BLOCK_CELLS = 2**19  # bounds memory, and stays in cache
_TERMS_FOR_CHOLESKY = 26  # with fewer, a loop over the matrices costs more than it saves
_JITTERS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8)  # of the trace, where rounding hides a small ridge


def gram(design: Array, weights: Array) -> Array:
    """Weighted cross-products of the terms; a leading axis of weights gives one matrix each."""
    root = np.sqrt(weights)[..., None, :]
    size = max(_BLOCK_CELLS // (len(design) * (len(weights) if weights.ndim > 1 else 1)), 512)
    block = design[:, :size] * root[..., :size]
    total = block @ block.swapaxes(-1, -2)
    for start in range(size, design.shape[1], size):
        block = design[:, start : start + size] * root[..., start : start + size]
        total += block @ block.swapaxes(-1, -2)
    return total


def factorise(matrices: Array) -> Array:
    """What `solve_factored` needs of each matrix: its inverse or, if large, its Cholesky factor."""
    if matrices.shape[-1] < _TERMS_FOR_CHOLESKY:
        return np.linalg.inv(matrices)
    return np.array([_cholesky(matrix).T for matrix in matrices])


def solve_factored(factors: Array, sides: Array) -> Array:
    if factors.shape[-1] < _TERMS_FOR_CHOLESKY:
        return factors @ sides
    return np.array([dpotrs(f.T, side, lower=1)[0] for f, side in zip(factors, sides, strict=True)])


def solve(matrices: Array, sides: Array) -> Array:
    if matrices.shape[-1] < _TERMS_FOR_CHOLESKY:
        return np.linalg.solve(matrices, sides)
    return solve_factored(factorise(matrices), sides)


def _cholesky(matrix: Array) -> Array:
    for jitter in _JITTERS:
        lifted = matrix + jitter * matrix.trace() * np.eye(len(matrix)) if jitter else matrix
        factor, failed = dpotrf(lifted.T, lower=1, clean=0)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The cross-products are not positive definite.")
