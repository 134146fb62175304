"""Meta-learners: from held-out predictions to weights that are non-negative and sum to one."""

import warnings
from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations
from math import comb
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from superlearn._data.families import Family, get_family
from superlearn._stacking.losses import Loss, Searched, make_loss, one_minus_auc
from superlearn._types import Array

_META_LEARNERS = ("convex", "nnls", "discrete")
_HOPELESS = 1e6  # times the best risk: such a learner gets no weight, and would stall the solver
_SOLVER_NOISE = 1e-6  # interior-point solvers stop just short of zero
_GRID_POINTS, _LEAST_STEP = 300, 1e-3
_MAX_ROUNDS, _SETTLED = 100, 1e-7


@dataclass(frozen=True)
class HeldOut:
    """Each array has a leading axis of stacks. ``means`` is then by learner, row and any class.

    Untested rows have no weight, and a learner that failed is not alive. A pickle leaves the
    response empty, since models are shared that way.
    """

    means: Array
    response: Array
    weight: Array
    is_alive: Array
    family: Family
    fold: Array  # by row alone

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"response": np.empty(0)}

    def __deepcopy__(self, memo: object) -> "HeldOut":
        return self

    def of(self, stack: int) -> tuple[Array, Array, Array]:
        """The living learners' means, on the last axis; the response; and the weights."""
        rows = self.weight[stack] > 0
        means = self.means[stack][self.is_alive[stack]].compress(rows, axis=1)
        return np.moveaxis(means, 0, -1), self.response[stack][rows], self.weight[stack][rows]

    def loss(self, choice: Any, stack: int) -> Loss:
        means, response, weight = self.of(stack)
        return make_loss(
            choice, self.family, response, means, weight, self.fold[self.weight[stack] > 0]
        )


def check_meta(name: str) -> None:
    if not isinstance(name, str) or name not in _META_LEARNERS:
        raise ValueError(f"meta must be one of {list(_META_LEARNERS)}, not {name!r}.")


def solve_weights(meta: str, loss: Any, held_out: HeldOut) -> Array:
    """By stack and learner."""
    is_squared = loss == "squared" or (loss == "log" and held_out.family.name == "gaussian")
    if meta == "convex" and is_squared:
        return _convex_weights(held_out)
    weights = np.zeros(held_out.is_alive.shape)
    for stack, is_alive in enumerate(held_out.is_alive):
        weights[stack, is_alive] = _solve_one(meta, held_out.loss(loss, stack), *held_out.of(stack))
    return weights


def _convex_weights(held_out: HeldOut) -> Array:
    """Least squares on the simplex, for all stacks at once."""
    n_stacks, n_learners = held_out.is_alive.shape
    residuals = (held_out.means - held_out.response[:, None]).reshape(n_stacks, n_learners, -1)
    weight = held_out.weight.repeat(residuals.shape[2] // held_out.weight.shape[1], axis=1)
    with np.errstate(over="ignore", invalid="ignore"):  # a hopeless learner may overflow
        products = (residuals * weight[:, None]) @ residuals.swapaxes(1, 2)
    risk = np.fmin(products.diagonal(0, 1, 2), np.finfo(float).max)
    least = risk.min(axis=1, keepdims=True, where=held_out.is_alive, initial=np.inf)
    usable = held_out.is_alive & (risk / _HOPELESS <= least)
    products = np.where(usable[:, None] & usable[..., None], products, 0.0)
    # The roots of the cross-products stand in for the residuals, over a row of ones.
    sizes, directions = np.linalg.eigh(products / np.where(least > 0, least, 1.0)[..., None])
    roots = np.sqrt(np.maximum(sizes, 0))[..., None] * directions.swapaxes(1, 2)
    systems = np.concatenate([roots, np.ones_like(roots[:, :1])], axis=1) * usable[:, None]
    target = np.eye(systems.shape[1])[-1]
    mix = np.array([nnls(system, target, maxiter=1000)[0] for system in systems])
    return mix / mix.sum(axis=1, keepdims=True)


def _solve_one(meta: str, loss: Loss, held_out: Array, response: Array, weight: Array) -> Array:
    risk = weight @ loss.of_each(response, held_out)
    best = (np.arange(len(risk)) == risk.argmin()).astype(float)
    if meta != "discrete" and isinstance(loss, Searched):
        return _search(loss, held_out, response, weight)
    if meta == "discrete" or len(risk) == 1 or risk.min() <= 0:
        return best
    means, target = held_out.reshape(-1, len(risk)), response.ravel()
    share = np.repeat(weight / weight.sum(), len(target) // len(weight))
    mix, usable = np.zeros(len(risk)), risk < _HOPELESS * risk.min()
    if loss.is_quadratic:
        mix = _nonnegative_least_squares(np.sqrt(share)[:, None] * means, np.sqrt(share) * target)
    elif loss.is_deviance:
        # Chances that must sum to one gain nothing from weights that need not.
        on_simplex = meta == "convex" or not loss.family.has_log_link
        family = get_family("poisson") if response.ndim == 2 else loss.family
        mix[usable] = _least_deviance(family, means.T[usable], target, share, on_simplex)
    else:
        mix[usable] = _convex_program(loss, means[:, usable], target, share, meta == "convex")
    # NNLS gives nothing to any learner when all are negatively correlated with the response.
    return mix / mix.sum() if mix.sum() > 0 else best


def _search(loss: Searched, held_out: Array, response: Array, weight: Array) -> Array:
    """The best point of a coarse grid, then moved between pairs of learners in finer steps."""
    usable = np.arange(held_out.shape[-1])
    if loss.function is one_minus_auc:  # a constant would leave the ranks, and flatten the chances
        spreads = [np.ptp(held_out[rows], axis=0).reshape(-1, len(usable)) for rows in loss.folds]
        usable = (
            np.flatnonzero(varies) if (varies := np.vstack(spreads).any(axis=0)).any() else usable
        )
    corners = np.eye(held_out.shape[-1])[usable]

    def risk(mix: Array) -> float:
        return float(weight @ loss(response, held_out @ mix))

    parts = max(k for k in range(1, 51) if k == 1 or comb(len(usable) + k - 1, k) <= _GRID_POINTS)
    mix = min(
        (np.mean(each, 0) for each in combinations_with_replacement(corners, parts)), key=risk
    )
    least, step = risk(mix), 0.5 / parts
    while step > _LEAST_STEP:
        before = least
        for giver, taker in permutations(corners, 2):
            moved = mix + min(step, mix @ giver) * (taker - giver)
            if mix @ giver > 0 and (trial := risk(moved)) < least:
                mix, least = moved, trial
        step /= 1 if least < before else 2
    return mix / mix.sum()


def _least_deviance(
    family: Family, means: Array, response: Array, share: Array, on_simplex: bool
) -> Array:
    """Newton's method, each step of which is a small least-squares problem. Learners are rows."""
    means, mix = family.interior(means), np.full(len(means), 1 / len(means))

    def risk(mix: Array) -> float:
        return float(share @ family.deviance(response, mix @ means))

    current = risk(mix)
    for _ in range(_MAX_ROUNDS):
        mean = family.interior(mix @ means)
        variance, spread = family.variance(mean), means - mean if on_simplex else means
        pull = (response - mean) / variance
        curvature = np.maximum(1 / variance + pull * family.variance_slope(mean) / variance, 0)
        hessian, gradient = (spread * (share * curvature)) @ spread.T, -spread @ (share * pull)
        ridge = 1e-9 * (hessian.diagonal() + np.abs(gradient)) + 1e-15 * current
        root = np.linalg.cholesky(hessian + np.diag(ridge)).T
        goal = root @ mix - solve_triangular(root, gradient, trans="T")
        if on_simplex:
            step = _simplex_least_squares(root - goal[:, None]) - mix
        else:
            step = _nonnegative_least_squares(root, goal) - mix
        while np.abs(step).max() > _SETTLED and not (trial := risk(mix + step)) <= current:
            step /= 2
        if np.abs(step).max() <= _SETTLED:
            break
        mix, current = mix + step, trial
    return np.where(mix > _SOLVER_NOISE * mix.sum(), mix, 0.0)


def _nonnegative_least_squares(columns: Array, target: Array) -> Array:
    # Unit columns stop one wild learner from setting the solver's tolerance for the rest.
    length = np.linalg.norm(columns, axis=0)
    length[length == 0] = 1.0
    return nnls(columns / length, target, maxiter=100 * len(length))[0] / length


def _simplex_least_squares(residuals: Array) -> Array:
    """The minimiser on the simplex: NNLS on residuals over a row of ones."""
    unit = np.linalg.norm(residuals, axis=0).min() or 1.0
    target = np.zeros(len(residuals) + 1)
    target[-1] = 1.0
    mix = _nonnegative_least_squares(
        np.vstack([residuals / unit, np.ones(residuals.shape[1])]), target
    )
    return mix / mix.sum()


def _convex_program(
    loss: Loss, means: Array, target: Array, share: Array, on_simplex: bool
) -> Array:
    import cvxpy  # slow to load, and most stacks never need it

    mix = cvxpy.Variable(means.shape[1], nonneg=True)
    total = 1 if on_simplex else cvxpy.sum(mix)
    problem = cvxpy.Problem(
        cvxpy.Minimize(share @ loss.objective(cvxpy, target, means, mix, total)),
        [cvxpy.sum(mix) == 1] if on_simplex else [],
    )
    for solver, options in ((cvxpy.CLARABEL, {}), (cvxpy.SCS, {"eps": 1e-7, "max_iters": 20_000})):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=solver, **options)
        except cvxpy.SolverError:
            continue
        if problem.status == cvxpy.OPTIMAL:
            solution = np.asarray(mix.value)
            return np.where(solution > _SOLVER_NOISE, solution, 0.0)
    raise RuntimeError(
        f"The stacking weights could not be solved (solver status: {problem.status}). Remove "
        "learners with extreme predictions, or use loss='squared' or meta='discrete'."
    )
