"""Newton's method for many penalised, weighted problems on one design at once.

Each objective is the weighted deviance plus ``coef @ penalty @ coef``. A design has one row per
term, the intercept first, and one column per observation.

A singular Hessian needs no separate path. A vanishing ridge makes the optimum unique under
collinearity, separation and more terms than rows, so a warm start cannot carry a held-out
response into the fit that predicts it.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from superlearn._data.families import Family
from superlearn._learners.matrices import factorise, gram, solve_factored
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

    design: Array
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
        linear, previous = coef @ self.design + self.offset, np.full(len(coef), np.inf)
        is_stale = np.full(len(coef), is_cold := factors is None)
        factors = np.empty(self.penalties.shape) if factors is None else factors
        for _ in range(_MAX_STEPS):
            mean = self.family.mean(linear)
            if is_stale.any():
                curvature = self.weights[is_stale] * self.family.variance(mean[is_stale])
                factors[is_stale] = factorise(
                    gram(self.design, curvature) + self.penalties[is_stale]
                )
            score = (self.weights * (self.response - mean)) @ self.design.T
            gradient = score[..., None] - self.penalties @ coef[..., None]
            step = solve_factored(factors, gradient)[..., 0]
            decrement = np.abs((step * gradient[..., 0]).sum(axis=1))
            solution[active] = coef + step
            is_open, is_stale = decrement >= self.tolerance, decrement > _SLOW * previous
            if not is_open.any():
                return solution
            if not is_open.all():
                self._keep(is_open)
                active, coef, step, linear, factors, is_stale = (
                    values[is_open] for values in (active, coef, step, linear, factors, is_stale)
                )
            change = step @ self.design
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

    def _keep(self, kept: Array) -> None:
        for name in ("response", "offset", "weights", "penalties", "tolerance"):
            if len(values := getattr(self, name)) == len(kept):
                setattr(self, name, values[kept])

    def _step_length(self, which: Array, *state: Array) -> Array:
        coef, step, linear, change = (values[which] for values in state)
        response = self.response if len(self.response) == 1 else self.response[which]
        weights, penalties = self.weights[which], self.penalties[which]

        def objective(coef: Array, linear: Array) -> Array:
            loss = np.einsum("ij,ij->i", weights, self.family.cumulant(linear) - response * linear)
            return loss + (coef[:, None] @ penalties @ coef[..., None])[:, 0, 0] / 2

        current = objective(coef, linear)
        ceiling = current + 1e-13 * np.abs(current)  # rounding is not an ascent
        length = np.ones((len(coef), 1))
        for _ in range(_MAX_HALVINGS):
            worse = objective(coef + length * step, linear + length * change) > ceiling
            if not worse.any():
                break
            length[worse] /= 2
        return length
