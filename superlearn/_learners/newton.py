"""Newton's method for many penalised, weighted problems on one design at once.

Each objective is the weighted deviance plus ``coef @ penalty @ coef``.

A singular Hessian needs no separate path. A vanishing ridge makes the optimum unique under
collinearity, separation and more terms than rows, so a warm start cannot carry a held-out
response into the fit that predicts it.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from superlearn._data.families import Family
from superlearn._learners.design import Design
from superlearn._learners.matrices import add_penalties, factorise, solve_factored, times_penalties
from superlearn._types import Array

RIDGE_FLOOR = 1e-10
FIT_TOLERANCE = 1e-16  # on the Newton decrement, per unit of information
FOLD_TOLERANCE = 1e-12
_MAX_STEPS = 200
_SLOW = 0.1  # a decrement that falls by less than this factor calls for a new Hessian
_MAX_HALVINGS = 60


@dataclass
class Problems:
    """With a row for each problem; one ``response``, ``offset`` or ``tolerance`` may serve all."""

    design: Design
    family: Family
    response: Array
    offset: Array
    weights: Array
    penalties: Array
    tolerance: Array

    def solve(self, coef: Array, factors: Array | None = None) -> Array:
        """The optima, from these starts. Factorised Hessians are reused while they serve.

        Problems drop out as they converge, so this can be called only once.
        """
        solution, active = coef.copy(), np.arange(len(coef))
        linear, previous = self.design.linear(coef) + self.offset, np.full(len(coef), np.inf)
        is_stale = np.full(len(coef), is_cold := factors is None)
        factors = np.empty((len(coef), *self.design.hessian_shape)) if factors is None else factors
        for _ in range(_MAX_STEPS):
            mean = self.family.mean(linear)
            if is_stale.any():
                factors[is_stale] = self._factorise(is_stale, mean)
            score = self.design.totals(self.weights * self.family.score(self.response, mean))
            gradient = score - times_penalties(self.penalties, coef)
            step = solve_factored(factors, gradient[..., None])[..., 0]
            decrement = np.abs((step * gradient).sum(axis=1))
            solution[active] = coef + step
            is_open, is_stale = decrement >= self.tolerance, decrement > _SLOW * previous
            if not is_open.any():
                return solution
            if not is_open.all():
                self._keep(is_open)
                active, coef, step, linear, factors, is_stale = (
                    values[is_open] for values in (active, coef, step, linear, factors, is_stale)
                )
            change = self.design.linear(step)
            size = np.abs(change).max(axis=1)
            # A step that moves no linear predictor by more than 1 is sure to descend.
            # Least squares needs no guard: after a poor step, a new Hessian ends it in one.
            if self.family.name != "gaussian" and (is_long := size > 1).any():
                length = self._step_length(is_long, coef, step, linear, change)
                step[is_long] *= length
                change[is_long] *= length
            if is_cold:
                is_stale |= size > 0.5
            coef, previous = coef + step, decrement[is_open]
            linear += change
        warnings.warn(
            f"The {self.family.name} fit did not converge in {_MAX_STEPS} steps. "
            "Add a penalty (alpha > 0), or look for extreme values, weights or offsets.",
            ConvergenceWarning,
            stacklevel=2,
        )
        solution[active] = coef
        return solution

    def _factorise(self, which: Array, mean: Array) -> Array:
        response = self.response if len(self.response) == 1 else self.response[which]
        curvature = self.weights[which] * self.family.curvature(response, mean[which])
        return factorise(add_penalties(self.design.gram(curvature), self.penalties[which]))

    def _keep(self, kept: Array) -> None:
        for name in ("response", "offset", "weights", "penalties", "tolerance"):
            if len(values := getattr(self, name)) == len(kept):
                setattr(self, name, values[kept])

    def _step_length(self, which: Array, *state: Array) -> Array:
        coef, step, linear, change = (values[which] for values in state)
        response = self.response if len(self.response) == 1 else self.response[which]
        weights, penalties = self.weights[which], self.penalties[which]

        def objective(coef: Array, linear: Array) -> Array:
            loss = np.einsum("ij,ij->i", weights, self.family.loss(response, linear))
            return loss + (coef * times_penalties(penalties, coef)).sum(axis=1) / 2

        current = objective(coef, linear)
        ceiling = current + 1e-13 * np.abs(current)  # rounding is not an ascent
        length = np.ones((len(coef), 1))
        for _ in range(_MAX_HALVINGS):
            worse = objective(coef + length * step, linear + length * change) > ceiling
            if not worse.any():
                break
            length[worse] /= 2
        return length
