"""Meta-learners: from held-out predictions to weights that are non-negative and sum to one."""

import warnings

import numpy as np
from scipy.optimize import nnls

from superlearn._data.families import Family
from superlearn._stacking.losses import Loss
from superlearn._types import Array

_META_LEARNERS = ("convex", "nnls", "discrete")
_HOPELESS = 1e6  # times the best risk: such a learner gets no weight, and would stall the solver
_SOLVER_NOISE = 1e-6  # interior-point solvers stop just short of zero
_MAX_ROUNDS, _SETTLED = 50, 1e-4


def check_meta(name: str) -> None:
    if not isinstance(name, str) or name not in _META_LEARNERS:
        raise ValueError(f"meta must be one of {list(_META_LEARNERS)}, not {name!r}.")


def solve_weights(
    meta: str, loss: Loss, held_out: Array, response: Array, weight: Array, risk: Array
) -> Array:
    """Weights for the learners on the last axis of ``held_out``; ``risk`` is each one's own."""
    best = (np.arange(len(risk)) == risk.argmin()).astype(float)
    if meta == "discrete" or len(risk) == 1 or risk.min() == 0:
        return best
    means, target = held_out.reshape(-1, len(risk)), response.ravel()
    share = np.repeat(weight / weight.sum(), len(target) // len(weight))
    if not loss.is_quadratic:
        mix, usable = np.zeros(len(risk)), risk < _HOPELESS * risk.min()
        mix[usable] = _convex_program(loss, means[:, usable], target, share, meta == "convex")
    elif meta == "convex":
        mix = _simplex_least_squares(np.sqrt(share)[:, None] * (means - target[:, None]))
    else:
        mix = _nonnegative_least_squares(np.sqrt(share)[:, None] * means, np.sqrt(share) * target)
    # NNLS gives nothing to any learner when all are negatively correlated with the response.
    return mix / mix.sum() if mix.sum() > 0 else best


def convex_weights(residuals: Array, weight: Array) -> Array:
    """Least-squares weights on the simplex for many stacks; learners are on the middle axis."""
    with np.errstate(over="ignore", invalid="ignore"):  # a hopeless learner may overflow
        products = (residuals * weight[:, None]) @ residuals.swapaxes(1, 2)
    risk = np.fmin(products.diagonal(0, 1, 2), np.finfo(float).max)
    least = risk.min(axis=1, keepdims=True)
    usable = (risk < _HOPELESS * least) | (risk == least)
    products = np.where(usable[:, None] & usable[..., None], products, 0.0)
    # The roots of the cross-products stand in for the residuals, over a row of ones.
    sizes, directions = np.linalg.eigh(products / np.where(least > 0, least, 1.0)[..., None])
    roots = np.sqrt(np.maximum(sizes, 0))[..., None] * directions.swapaxes(1, 2)
    systems = np.concatenate([roots, np.ones_like(roots[:, :1])], axis=1) * usable[:, None]
    target = np.eye(systems.shape[1])[-1]
    mix = np.array([nnls(system, target, maxiter=1000)[0] for system in systems])
    return mix / mix.sum(axis=1, keepdims=True)


def deviance_weights(residuals: Array, weight: Array, response: Array, family: Family) -> Array:
    """The same for the deviance: least squares, weighted by one over the mix's own variance."""
    # The median starts where no wild learner can pull it.
    mean, mix = response + np.median(residuals, axis=1), np.zeros(residuals.shape[:2])
    for _ in range(_MAX_ROUNDS):
        precision = weight / family.variance(family.interior(mean))
        previous, mix = mix, convex_weights(residuals, precision)
        if np.abs(mix - previous).max() < _SETTLED:
            break
        mean = (mean + response + (mix[:, None] @ residuals)[:, 0]) / 2  # a whole step can cycle
    return mix


def _nonnegative_least_squares(columns: Array, target: Array) -> Array:
    # Unit columns stop one wild learner from setting the solver's tolerance for the rest.
    length = np.linalg.norm(columns, axis=0)
    length[length == 0] = 1.0
    return nnls(columns / length, target, maxiter=100 * len(length))[0] / length


def _simplex_least_squares(residuals: Array) -> Array:
    """The minimiser on the simplex, up to scale: NNLS on residuals over a row of ones."""
    unit = np.linalg.norm(residuals, axis=0).min() or 1.0
    target = np.zeros(len(residuals) + 1)
    target[-1] = 1.0
    return _nonnegative_least_squares(
        np.vstack([residuals / unit, np.ones(residuals.shape[1])]), target
    )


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
