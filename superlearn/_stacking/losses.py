"""Loss functions: each gives row-wise values, and the robust ones a convex objective for cvxpy."""

from typing import Any

import numpy as np
from scipy.special import huber, xlogy

from superlearn._data.families import EDGE, Family
from superlearn._types import Array


class Loss:
    """Squared error, and the interface of the other losses.

    ``held_out`` has the learners' cross-validated predictions on its last axis.
    """

    is_quadratic, is_deviance = True, False

    def __init__(self, family: Family, response: Array, held_out: Array) -> None:
        self.family = family

    def __call__(self, response: Array, mean: Array) -> Array:
        values = self._values(response, mean)
        return values.sum(axis=1) if values.ndim == 2 else values

    def of_each(self, response: Array, held_out: Array) -> Array:
        """By row and learner."""
        return np.column_stack([self(response, mean) for mean in np.moveaxis(held_out, -1, 0)])

    def _values(self, response: Array, mean: Array) -> Array:
        return (response - mean) ** 2

    def objective(self, cvxpy: Any, response: Array, means: Array, mix: Any, total: Any) -> Any:
        """Row-wise losses of ``means @ mix``, up to constants and scaled to be near one.

        ``total`` is the sum of ``mix``: the number one on the simplex, otherwise an expression.
        """
        raise NotImplementedError


class Absolute(Loss):
    is_quadratic = False

    def _values(self, response: Array, mean: Array) -> Array:
        return np.abs(response - mean)

    def objective(self, cvxpy: Any, response: Array, means: Array, mix: Any, total: Any) -> Any:
        scale = np.abs(response[:, None] - means).mean(axis=0).min() or 1.0
        return cvxpy.abs(_residual(response, means, mix, total, scale))


class Huber(Loss):
    """Quadratic up to 1.345 robust standard deviations of the best learner's residuals."""

    is_quadratic = False

    def __init__(self, family: Family, response: Array, held_out: Array) -> None:
        errors = np.abs(response[..., None] - held_out).reshape(-1, held_out.shape[-1])
        spread = np.median(errors, axis=0).min() or errors.mean(axis=0).min() or 1.0
        self.threshold = 1.345 * spread / 0.6745

    def _values(self, response: Array, mean: Array) -> Array:
        return huber(self.threshold, response - mean)

    def objective(self, cvxpy: Any, response: Array, means: Array, mix: Any, total: Any) -> Any:
        return cvxpy.huber(_residual(response, means, mix, total, self.threshold), 1.0)


class Deviance(Loss):
    is_deviance = True

    def __init__(self, family: Family, response: Array, held_out: Array) -> None:
        self.family = family
        self.is_quadratic = family.name == "gaussian"
        self.is_multinomial = response.ndim == 2

    def _values(self, response: Array, mean: Array) -> Array:
        if self.is_multinomial:
            return -2 * xlogy(response, np.maximum(mean, EDGE))
        return self.family.deviance(response, mean)


def _residual(response: Array, means: Array, mix: Any, total: Any, scale: float) -> Any:
    # Written in the learners' own residuals, which stay well conditioned when y is far from zero.
    return (response[:, None] - means) / scale @ mix + response / scale * (1 - total)


_LOSSES = {"squared": Loss, "log": Deviance, "absolute": Absolute, "huber": Huber}


def get_loss(name: str) -> type[Loss]:
    if not isinstance(name, str) or name not in _LOSSES:
        raise ValueError(f"loss must be one of {list(_LOSSES)}, not {name!r}.")
    return _LOSSES[name]


def mean_and_se(values: Array, weight: Array, groups: Array | None) -> tuple[Array, Array]:
    """Weighted column means and their standard errors, robust to grouping."""
    share = weight / weight.sum()
    mean = share @ values
    terms = share[:, None] * (values - mean)
    if groups is not None:
        terms = np.column_stack([np.bincount(groups, column) for column in terms.T])
    with np.errstate(over="ignore"):  # a learner that extrapolates wildly has an infinite error
        return mean, np.sqrt((terms**2).sum(axis=0) * len(terms) / (len(terms) - 1))
