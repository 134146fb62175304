"""One design and response, solved on all rows."""

import numpy as np

from superlearn._data.families import Family
from superlearn._learners.design import Design
from superlearn._learners.matrices import add_penalties, factorise, solve_factored, times_penalties
from superlearn._learners.newton import FIT_TOLERANCE, RIDGE_FLOOR, Problems
from superlearn._types import Array


class Solver:
    """Weights are rescaled to sum to their effective sample size."""

    def __init__(
        self, design: Design, response: Array, weight: Array, offset: Array | None, family: Family
    ) -> None:
        self.design, self.response, self.family = design, response, family
        average = np.asarray(weight @ response / weight.sum())
        self.n_effective = weight.sum() ** 2 / (weight @ weight)
        self.weight = weight * (self.n_effective / weight.sum() / family.penalty_unit(average))
        # The null model rides in the offset, so the ridge floor pulls toward it and not to zero.
        self.baseline = float(family.link(average))
        if offset is not None:
            self.baseline -= float(weight @ offset / weight.sum())
        self.offset = self.baseline + (0.0 if offset is None else offset)
        inside = family.interior(average)
        curvature = 1.0 if inside != average else family.curvature(inside, inside)
        self.information = self.weight.sum() * curvature
        self.floor = RIDGE_FLOOR * self.information

    def fit(self, penalty: Array) -> Array:
        """The coefficients. ``mean`` is then the fitted one."""
        self.penalty, design, weight = penalty, self.design, self.weight[None]
        ridge = penalty + self.floor * (1.0 if penalty.ndim == 1 else np.eye(len(penalty)))
        coef, offset = np.zeros((1, design.n_terms)), np.atleast_2d(self.offset)
        if self.family.name == "gaussian":
            factors = factorise(add_penalties(design.gram(weight), ridge[None]))
            for _ in range(2):  # a second step removes rounding error from the first
                totals = design.totals(weight * (self.response - offset - design.linear(coef)))
                gradient = totals - times_penalties(ridge[None], coef)
                coef = coef + solve_factored(factors, gradient[..., None])[..., 0]
        else:
            limit = np.atleast_1d(FIT_TOLERANCE * self.information)
            shared = design, self.family, self.response[None], offset
            coef = Problems(*shared, weight, ridge[None], limit).solve(coef)
        self.mean = self.family.mean(design.linear(coef) + offset)[0]
        return np.concatenate([[coef[0, 0] + self.baseline], coef[0, 1:]])

    def hessian(self) -> Array:
        """At the last fit, without the penalty."""
        return self.design.gram(
            self.weight * self.family.curvature(self.response, self.mean)[None]
        )[0]

    def is_nearly_singular(self) -> bool:
        """Whether the ridge floor visibly shrinks a direction that the data do determine."""
        if self.penalty[1:].all():
            return False
        size = len(self.design.dense)
        products = Design(self.design.dense).gram(self.weight[None])
        spectrum = np.linalg.eigvalsh(add_penalties(products, self.penalty[None, :size])[0])
        relative = spectrum / self.weight.sum()
        is_real = spectrum > 1e-14 * spectrum[-1]
        return bool((is_real & (relative < 1000 * RIDGE_FLOOR)).any())
