"""Loss functions: each gives row-wise values, and the robust ones a convex objective for cvxpy."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import huber, xlogy

from superlearn._data.families import EDGE, Family
from superlearn._types import Array


class Loss:
    """Squared error, and the interface of the other losses.

    ``held_out`` has the learners' cross-validated predictions on its last axis.
    """

    is_quadratic, is_deviance = True, False
    units: Array | None = None  # if rows share their values, the folds that they share them in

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
    is_quadratic, quantile = False, 0.5

    def _values(self, response: Array, mean: Array) -> Array:
        return np.abs(response - mean)

    def objective(self, cvxpy: Any, response: Array, means: Array, mix: Any, total: Any) -> Any:
        scale = np.abs(response[:, None] - means).mean(axis=0).min() or 1.0
        residual = _residual(response, means, mix, total, scale)
        return cvxpy.abs(residual) + (2 * self.quantile - 1) * residual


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


class Pinball(Absolute):
    def __init__(self, quantile: float) -> None:
        self.quantile = quantile

    def _values(self, response: Array, mean: Array) -> Array:
        return (response - mean) * (self.quantile - (response < mean))


class Searched(Loss):
    """A function of which nothing is known. If it gives one number, it is taken in each fold."""

    is_quadratic = False

    def __init__(self, function: Callable[..., Any], weight: Array, fold: Array) -> None:
        self.function, self.weight, self.fold = function, weight, pd.factorize(fold)[0]
        self.folds = [np.flatnonzero(self.fold == k) for k in range(self.fold.max() + 1)]

    def __call__(self, response: Array, mean: Array) -> Array:
        if np.isnan(mean).any():  # a learner that was dropped
            return np.full(len(mean), np.nan)
        if self.units is None and np.ndim(values := self.function(response, mean)):
            if np.shape(values)[0] != len(mean) or np.isnan(values).any():
                raise ValueError("loss must give one number, or one for each row, and never NaN.")
            return np.asarray(values, dtype=float).reshape(len(mean), -1).sum(axis=1)
        self.units = self.fold
        scores = np.array([self._score(response[k], mean[k], self.weight[k]) for k in self.folds])
        if (is_undefined := np.isnan(scores)).all():
            raise ValueError(
                "The loss is undefined in every fold. An AUC needs both classes there."
            )
        weights = np.bincount(self.fold, self.weight)[~is_undefined]
        return np.nan_to_num(scores, nan=np.average(scores[~is_undefined], weights=weights))[
            self.fold
        ]

    def _score(self, response: Array, mean: Array, weight: Array) -> float:
        return float(
            self.function(response, mean, **{"sample_weight": weight} if np.ptp(weight) else {})
        )


def one_minus_auc(response: Array, mean: Array, sample_weight: Any = 1.0) -> float:
    """With several classes, the average of each against the rest. NaN if only one is there."""
    areas = []
    for is_case, score in zip(np.atleast_2d(response.T), np.atleast_2d(mean.T), strict=True):
        rank = np.unique(score, return_inverse=True)[1]
        cases, others = (np.bincount(rank, sample_weight * own) for own in (is_case, 1 - is_case))
        if cases.any() and others.any():
            areas.append(cases @ (others.cumsum() - others / 2) / cases.sum() / others.sum())
    return 1 - float(np.mean(areas)) if areas else np.nan


_LOSSES = {"squared": Loss, "log": Deviance, "absolute": Absolute, "huber": Huber}


def quantile_of(loss: Any) -> float | None:
    is_quantile = isinstance(loss, tuple) and len(loss) == 2 and loss[0] == "quantile"
    return float(loss[1]) if is_quantile and isinstance(loss[1], Real) else None


def check_loss(loss: Any, response: Array, weight: Array) -> None:
    is_named = isinstance(loss, str) and loss in (*_LOSSES, "auc")
    if not (is_named or callable(loss) or 0 < (quantile_of(loss) or 0) < 1):
        raise ValueError(
            f"loss must be one of {[*_LOSSES, 'auc']}, ('quantile', q) with q between 0 and 1, or "
            f"a function of y and the predictions; not {loss!r}."
        )
    has_classes = np.isin(response, (0, 1)).all()
    if loss == "auc" and not has_classes:
        raise ValueError("loss='auc' needs classes, or a y of 0 and 1.")
    if quantile_of(loss) and has_classes:
        raise ValueError("A quantile needs a numeric y, not classes.")
    if callable(loss):
        _try_function(Searched(loss, weight, np.zeros(len(weight))), response)


def _try_function(loss: Searched, response: Array) -> None:
    """Before any learner is fitted: it must prefer nearly perfect predictions to the mean."""
    flat = np.broadcast_to(response.mean(axis=0), response.shape)
    try:
        good, poor = (loss.weight @ loss(response, k) for k in (0.9 * response + 0.1 * flat, flat))
    except TypeError as error:
        raise ValueError(
            "loss must be a function of y and the predictions. One that gives an average must "
            f"also take sample_weight=, if there are weights. It raised: {error}"
        ) from error
    if good > poor:
        raise ValueError("loss is higher for better predictions. Pass a function that negates it.")


def make_loss(
    loss: Any, family: Family, response: Array, held_out: Array, weight: Array, fold: Array
) -> Loss:
    if callable(loss) or loss == "auc":
        return Searched(loss if callable(loss) else one_minus_auc, weight, fold)
    quantile = quantile_of(loss)
    return _LOSSES[loss](family, response, held_out) if quantile is None else Pinball(quantile)


def mean_and_se(values: Array, weight: Array, groups: Array | None) -> tuple[Array, Array]:
    """Weighted column means and their standard errors, robust to grouping."""
    share = weight / weight.sum()
    mean = share @ values
    terms = share[:, None] * (values - mean)
    if groups is not None:
        terms = np.column_stack([np.bincount(groups, column) for column in terms.T])
    with np.errstate(
        over="ignore", divide="ignore", invalid="ignore"
    ):  # a learner that extrapolates wildly has an infinite error
        return mean, np.sqrt((terms**2).sum(axis=0) * len(terms) / (len(terms) - 1))
