"""Many stacks on one X, each with its own response, weights and training folds."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from superlearn._data.families import Family, get_family
from superlearn._data.features import Features
from superlearn._data.task import Task, read_new_offset, read_vector
from superlearn._learners.shared import Batch
from superlearn._stacking.estimators import SuperLearnerRegressor
from superlearn._stacking.fence import Fence, make_fence
from superlearn._stacking.library import is_textbook, library_for
from superlearn._stacking.members import shares_work
from superlearn._stacking.meta import convex_weights, deviance_weights
from superlearn._types import Array

_LEAST_ROWS, _MOST_ROWS = 2**11, 2**15  # in a block of predictions; fewer for more stacks
_ROWS_FOR_THREADS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Stacks:
    """The result of `fit_stacks`. Slice it, as ``stacks[:2]``, for some of the stacks.

    Attributes
    ----------
    weights : ndarray of shape (n_stacks, n_learners)
    learner_names : list of str
    failures : dict
        Why a learner was dropped from any stack, by name. No warning is raised.
    """

    weights: Array
    learner_names: list[str]
    failures: dict[str, str]
    _fitted: Any
    _n_columns: int
    _has_offset: bool

    def __getitem__(self, which: slice) -> "Stacks":
        return replace(self, weights=self.weights[which], _fitted=self._fitted[which])

    def predict(self, X: Any, offset: Any = None) -> Array:
        """Predict every stack's mean response.

        Parameters
        ----------
        X : array of shape (n_rows, n_columns)
        offset : array of shape (n_rows,) or float, optional
            Required if, and only if, the stacks were fitted with one.

        Returns
        -------
        ndarray of shape (n_rows, n_stacks)
        """
        matrix = _read_matrix(X)
        if matrix.shape[1] != self._n_columns:
            raise ValueError(
                f"X has {matrix.shape[1]} columns, but had {self._n_columns} in the fit."
            )
        offset = read_new_offset(offset, len(matrix), fitted_with_offset=self._has_offset)
        if isinstance(self._fitted, list):
            return np.array([s._combine(Features(matrix), offset)[0] for s in self._fitted]).T
        mean = np.empty((len(self.weights), len(matrix)))
        size = min(max(2 * _MOST_ROWS // len(self.weights), _LEAST_ROWS), _MOST_ROWS)
        for start in range(0, len(matrix), size):
            rows = slice(start, start + size)
            block = None if offset is None else offset[rows]
            mean[:, rows] = self._fitted.predict(Features(matrix[rows]), block, self.weights)
        return mean.T


@dataclass(frozen=True)
class _Shared:
    """Built-in learners, each with its basis and a row of coefficients for every stack."""

    learners: list[Any]
    coefs: list[Array]
    family: Family
    fence: Fence | None

    def __getitem__(self, which: slice) -> "_Shared":
        coefs = [coef[which] for coef in self.coefs]
        return replace(self, coefs=coefs, fence=self.fence and self.fence.take(which))

    def predict(self, features: Features, offset: Array | None, weights: Array) -> Array:
        total: Array = np.zeros(())
        for learner, coef, share in zip(self.learners, self.coefs, weights.T, strict=True):
            if share.any():
                linear = learner._basis.linear(learner._matrix(features), coef)
                mean = self.family.mean(linear if offset is None else linear + offset)
                total = total + share[:, None] * (
                    self.fence.hold(mean, offset) if self.fence else mean
                )
        return np.minimum(total, self.family.high)


def fit_stacks(
    learners: Any,
    X: Any,
    y: Any,
    *,
    folds: Any,
    train: Any = None,
    weights_from: Any = None,
    family: str = "gaussian",
    loss: str = "squared",
    sample_weight: Any = None,
    offset: Any = None,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Stacks:
    """Fit many stacks on one X at once: for several responses, for cross-fitting, or both.

    Each has convex weights. A library of `Mean`, `GLM` and `GAM` shares its
    designs, cross-products and starting values between all stacks and folds, which is many times
    quicker than a loop. Its column scales and knots then come from all rows of X.

    Parameters
    ----------
    learners : list of estimators or (name, estimator) pairs, "thorough" or None
        As in `SuperLearnerRegressor`.
    X : array of shape (n_rows, n_columns)
        Numbers only.
    y : array of shape (n_rows,) or (n_rows, n_stacks)
    folds : array of shape (n_rows,)
        Each row's fold, counted from 0. A stack cross-validates over the folds that it uses.
    train : boolean array of shape (n_stacks, n_folds), optional
        The folds that each stack may use; by default, all.
    weights_from : array of shape (n_stacks,), optional
        The stack whose learner weights each stack may borrow, which saves its inner folds. Only
        a library of built-in learners does so.
    family : {"gaussian", "binomial", "poisson"}, default "gaussian"
    loss : {"squared", "log"}, default "squared"
        What the weights minimise. Hazards need "log": an event ends a row's time at risk, so
        squared error favours rates that are too low and too flat.
    sample_weight : array of shape (n_rows,) or (n_rows, n_stacks), optional
    offset : array of shape (n_rows,), optional
    n_jobs : int, optional
        Workers. The result does not depend on their number.
    random_state : int, optional
        Seeds every learner whose own ``random_state`` is None.

    Returns
    -------
    Stacks

    Examples
    --------
    Cross-fitted predictions, in which stack ``k`` leaves out fold ``k``:

    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> folds = np.arange(len(y)) % 5
    >>> stacks = fit_stacks(None, X, y, folds=folds, train=~np.eye(5, dtype=bool))
    >>> stacks.predict(X)[np.arange(len(y)), folds].shape
    (442,)
    """
    matrix, kind = _read_matrix(X), get_family(family)
    if loss not in ("squared", "log"):
        raise ValueError(f"loss must be 'squared' or 'log' in a batch of stacks, not {loss!r}.")
    folds, train = _read_folds(folds, train, len(matrix))
    response = _read_columns(y, "y", len(matrix))
    weight = _read_columns(
        np.ones(len(matrix)) if sample_weight is None else sample_weight,
        "sample_weight",
        len(matrix),
    )
    kind.check_response(response.T)
    if weight.min() < 0 or not weight.any(axis=1).all():
        raise ValueError("sample_weight must be 0 or more, and above 0 somewhere for each stack.")
    n_stacks = max(len(response), len(weight), len(train))
    if {len(response), len(weight), len(train)} - {1, n_stacks}:
        raise ValueError("y, sample_weight and train must agree on the number of stacks.")
    offset = None if offset is None else read_vector(offset, "offset", len(matrix))

    rows = np.flatnonzero(weight.any(axis=0))
    rows = rows[np.argsort(folds[rows], kind="stable")]
    weight = weight.take(rows, axis=1) / weight.max(axis=1, keepdims=True)
    response, weight, train = (
        np.broadcast_to(v, (n_stacks, v.shape[1]))
        for v in (response.take(rows, axis=1), weight, train)
    )
    task = Task(
        Features(matrix.T.take(rows, axis=1).T),
        response,
        weight,
        None if offset is None else offset[rows],
        kind,
    )
    library = library_for(learners, task)
    lender = np.arange(n_stacks) if weights_from is None else np.asarray(weights_from)
    if lender.shape != (n_stacks,) or not set(lender.tolist()) <= set(range(n_stacks)):
        raise ValueError(f"weights_from must name one of the {n_stacks} stacks for each of them.")
    failures: dict[str, str] = {}
    if all(shares_work(learner) for _, learner in library):
        fitted, weights = _fit_shared(
            [pair[1] for pair in library], task, folds[rows], train, lender, loss, n_jobs
        )
    else:
        template = SuperLearnerRegressor(
            library,
            family=family,
            loss=loss,
            n_jobs=n_jobs,
            random_state=random_state,
            progress=False,
        )
        fitted = [_fit_one(template, task, k, folds[rows], train[k]) for k in range(n_stacks)]
        weights = np.array([stack.weights_ for stack in fitted])
        failures = {name: why for stack in fitted for name, why in stack.failures_.items()}
    names = [name for name, _ in library]
    return Stacks(weights, names, failures, fitted, matrix.shape[1], offset is not None)


def _fit_one(template: Any, task: Task, k: int, folds: Array, train: Array) -> Any:
    rows = np.flatnonzero(train[folds])
    own, folds = replace(task, response=task.response[k], weight=task.weight[k]), folds[rows]
    stack = copy(template)
    stack.cv = [(folds != fold, folds == fold) for fold in np.unique(folds)]
    return stack._fit_task(own.take(rows))


def _fit_shared(
    learners: list[Any],
    task: Task,
    folds: Array,
    train: Array,
    lender: Array,
    loss: str,
    n_jobs: int | None,
) -> tuple[Any, Array]:
    present, starts = np.unique(folds, return_index=True)
    train, bounds = train[:, present], np.append(starts, len(folds))
    is_weighed = np.bincount(lender, minlength=len(lender)) > 0
    batch = Batch(task.response, task.weight, task.offset, train, is_weighed, bounds, task.family)

    def fit(learner: Any) -> tuple[Any, Array, Array]:
        learner = copy(learner)
        matrix = learner._prepare(replace(task, weight=batch.typical_weight))
        design = learner._basis.design(matrix)
        coef = batch.solve(design, learner._basis.penalty())
        return learner, coef[batch.final], batch.held_out(design, coef) - task.response[is_weighed]

    results = _in_threads(fit, learners, n_jobs if len(folds) > _ROWS_FOR_THREADS else 1)
    fitted, coefs, residuals = zip(*results, strict=True)
    weight = task.weight * np.repeat(train, batch.sizes, axis=1)
    fence = None if is_textbook(learners) else make_fence(task, weight > 0)
    errors, weight = np.stack(residuals, axis=1), weight[is_weighed]
    if loss == "log":
        weights = deviance_weights(errors, weight, task.response[is_weighed], task.family)
    else:
        weights = convex_weights(errors, weight)
    weights = weights[np.cumsum(is_weighed)[lender] - 1]
    return _Shared(list(fitted), list(coefs), task.family, fence), weights


def _in_threads(work: Callable[[Any], Any], items: Sequence[Any], n_jobs: int | None) -> list[Any]:
    if n_jobs in (None, 1):
        return list(map(work, items))
    with ThreadPoolExecutor(effective_n_jobs(n_jobs)) as pool:
        return list(pool.map(work, items))


def _read_matrix(X: Any) -> Array:
    matrix = np.asarray(X, dtype=float)
    if matrix.ndim != 2 or np.isinf(matrix).any():
        raise ValueError("X must be a matrix of numbers, with no infinity.")
    return matrix


def _read_columns(values: Any, name: str, n_rows: int) -> Array:
    """With the stacks on the first axis."""
    columns = np.atleast_2d(np.asarray(values, dtype=float).T)
    if columns.ndim != 2 or columns.shape[1] != n_rows or not np.isfinite(columns).all():
        raise ValueError(f"{name} needs finite numbers, with one row for each of X's {n_rows}.")
    return columns


def _read_folds(folds: Any, train: Any, n_rows: int) -> tuple[Array, Array]:
    folds = np.asarray(folds)
    if folds.shape != (n_rows,) or folds.dtype.kind not in "iu" or not n_rows or folds.min() < 0:
        raise ValueError("folds must give each row of X a whole number, counted from 0.")
    train = np.ones((1, folds.max() + 1), dtype=bool) if train is None else np.asarray(train)
    if train.dtype != bool or train.ndim != 2 or train.shape[1] <= folds.max():
        raise ValueError("train must be true or false for each stack and each fold.")
    return folds, train
