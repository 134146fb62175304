"""One design and response, solved on all rows and then on all training folds at once."""

from collections.abc import Sequence

import numpy as np

from superlearn._data.families import Family
from superlearn._learners.matrices import factorise, gram, solve
from superlearn._learners.newton import FIT_TOLERANCE, FOLD_TOLERANCE, RIDGE_FLOOR, Problems
from superlearn._types import Array, Split


class Solver:
    """Weights are rescaled to sum to their effective sample size."""

    def __init__(
        self, design: Array, response: Array, weight: Array, offset: Array | None, family: Family
    ) -> None:
        self.design, self.response, self.family = design, response, family
        self.weight = weight * (weight.sum() / (weight @ weight))
        average = np.asarray(self.weight @ response / self.weight.sum())
        # The null model rides in the offset, so the ridge floor pulls toward it and not to zero.
        self.baseline = float(family.link(average))
        if offset is not None:
            self.baseline -= float(self.weight @ offset / self.weight.sum())
        self.offset = self.baseline + (0.0 if offset is None else offset)
        is_constant = response.min() == response.max()
        self.information = self.weight.sum() * (1.0 if is_constant else family.variance(average))
        self.floor = RIDGE_FLOOR * self.information * np.eye(len(design))

    def fit(self, penalty: Array) -> Array:
        """Return the coefficients on all rows, and keep what the folds start from."""
        self.penalty = penalty
        ridge = penalty + self.floor
        if self.family.name == "gaussian":
            self.hessian, coef = gram(self.design, self.weight), np.zeros(len(self.design))
            for _ in range(2):  # a second step removes rounding error from the first
                residual = self.weight * (self.response - self.offset - coef @ self.design)
                coef = coef + np.linalg.solve(
                    self.hessian + ridge, self.design @ residual - ridge @ coef
                )
            self.curvature = self.weight
        else:
            start = np.zeros((1, len(self.design)))
            coef = self._problems(self.weight[None], ridge[None], FIT_TOLERANCE).solve(start)[0]
            mean = self.family.mean(coef @ self.design + self.offset)
            self.curvature = self.weight * self.family.variance(mean)
            self.hessian = gram(self.design, self.curvature)
        self.centred_coef = coef
        return np.concatenate([[coef[0] + self.baseline], coef[1:]])

    def is_nearly_singular(self) -> bool:
        """Whether the ridge floor visibly shrinks a direction that the data do determine."""
        if self.penalty[1:, 1:].diagonal().all():
            return False
        spectrum = np.linalg.eigvalsh(gram(self.design, self.weight) + self.penalty)
        relative = spectrum / self.weight.sum()
        is_real = spectrum > 1e-14 * spectrum[-1]
        return bool((is_real & (relative < 1000 * RIDGE_FLOOR)).any())

    def cross_predict(self, splits: Sequence[Split]) -> Array:
        """Predict each test fold from its training rows, starting at the fit on all rows."""
        weights = np.zeros((len(splits), len(self.weight)))
        hessians = np.empty((len(splits), *self.hessian.shape))
        for fold, (train, _) in enumerate(splits):
            weights[fold, train] = self.weight[train]
            left_out = np.flatnonzero(weights[fold] == 0)
            removed = gram(self.design.take(left_out, axis=1), self.curvature[left_out])
            hessians[fold] = self.hessian - removed
        # Scaling the penalty is the same as rescaling each fold to its own effective size.
        scale = weights @ self.weight / weights.sum(axis=1)
        penalties = scale[:, None, None] * self.penalty + self.floor
        start = np.tile(self.centred_coef, (len(splits), 1))
        if self.family.name == "gaussian":
            residual = weights * (self.response - self.offset - self.centred_coef @ self.design)
            gradient = residual @ self.design.T - penalties @ self.centred_coef
            coef = start + solve(hessians + penalties, gradient[..., None])[..., 0]
        else:
            factors = factorise(hessians + penalties)
            coef = self._problems(weights, penalties, FOLD_TOLERANCE).solve(start, factors)
        linear, held_out = coef @ self.design + self.offset, np.zeros(len(self.weight))
        for fold, (_, test) in enumerate(splits):
            held_out[test] = linear[fold, test]
        return self.family.mean(held_out)

    def _problems(self, weights: Array, penalties: Array, tolerance: float) -> Problems:
        shared = self.response[None], np.atleast_2d(self.offset)
        limit = np.atleast_1d(tolerance * self.information)
        return Problems(self.design, self.family, *shared, weights, penalties, limit)
