"""Many stacks on one X, each with its own response, weights and training folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from superlearn._data.families import get_family
from superlearn._data.features import Column, Features
from superlearn._data.folds import as_generator
from superlearn._data.reading import learn_coded_columns, read_features, with_coded_columns
from superlearn._data.task import Task, read_new_offset, read_vector
from superlearn._stacking.engine import Ensemble, fit_ensemble
from superlearn._stacking.library import library_for, may_need_all_columns, needed_columns
from superlearn._stacking.members import SharedFit
from superlearn._stacking.problem import Problem
from superlearn._types import (
    Array,
    FamilyChoice,
    Learners,
    Matrix,
    Seed,
)

_LEAST_ROWS, _MOST_ROWS = 2**11, 2**15  # in a block of predictions; fewer for more stacks


class FitStacks(BaseEstimator):
    """Remembers the columns of X, as an estimator does. scikit-learn's messages give its name."""

    _coded: tuple[Column, ...]

    def __init__(self, learners: Learners, categorical: Sequence[int] | None) -> None:
        self.learners, self.categorical = learners, categorical

    def read(self, X: Matrix, *, fitting: bool) -> Features:
        if np.ndim(X) == 2 and 0 in np.shape(X):  # scikit-learn refuses what has no cells
            features = Features(np.empty(np.shape(X)))
            if fitting:
                self._columns, self._coded, self.n_features_in_ = (), (), features.n_columns
            if features.n_columns != self.n_features_in_:
                raise ValueError(f"X has {features.n_columns} columns, but had others in the fit.")
            return features
        features = read_features(self, X, fitting=fitting)
        if fitting:
            self._coded = self._learn_codes(features)
        return with_coded_columns(features, self._coded) if self._coded else features

    def _needed_columns(self) -> set[int] | None:
        return needed_columns(self.learners)

    def _may_need_all_columns(self) -> bool:
        return may_need_all_columns(self.learners)

    def _learn_codes(self, features: Features) -> tuple[Column, ...]:
        positions = [] if self.categorical is None else list(self.categorical)
        if positions and (features.columns or not {*positions} <= {*range(features.n_columns)}):
            raise ValueError(
                "categorical must list positions of an array's columns. In a frame, declare them "
                "with .astype('category')."
            )
        return learn_coded_columns(features, positions) if positions else ()


@dataclass(frozen=True, eq=False, repr=False)
class Stacks:
    """The result of `fit_stacks`. Slice it, as ``stacks[:2]``, for some of the stacks.

    Attributes
    ----------
    weights : ndarray of shape (n_stacks, n_learners)
    held_out : ndarray of shape (n_rows, n_stacks)
        Each stack's cross-validated predictions. NaN where it did not test a row.
    learner_names : list of str
    failures : dict
        Why a learner was dropped from any stack, by name. No warning is raised.
    """

    weights: Array
    held_out: Array
    learner_names: list[str]
    failures: dict[str, str]
    _ensemble: Ensemble
    _reader: FitStacks
    _has_offset: bool

    def __getitem__(self, which: slice) -> "Stacks":
        chosen = np.atleast_1d(np.arange(len(self.weights))[which])
        weights, ensemble = self.weights[chosen], self._ensemble.take(chosen)
        return replace(self, weights=weights, held_out=self.held_out[:, chosen], _ensemble=ensemble)

    def predict(self, X: Matrix, offset: ArrayLike | None = None) -> Array:
        """Predict every stack's mean response.

        Parameters
        ----------
        X : array, sparse matrix or DataFrame of shape (n_rows, n_columns)
        offset : array of shape (n_rows,) or float, optional
            Required if, and only if, the stacks were fitted with one.

        Returns
        -------
        ndarray of shape (n_rows, n_stacks)
        """
        features, ensemble = self._reader.read(X, fitting=False), self._ensemble
        offset = read_new_offset(offset, len(features), fitted_with_offset=self._has_offset)
        if not all(isinstance(member.model, SharedFit) for member in ensemble.members):
            return ensemble.predict(features, offset).T
        mean = np.empty((len(self.weights), len(features)))
        size = min(max(2 * _MOST_ROWS // len(self.weights), _LEAST_ROWS), _MOST_ROWS)
        for rows in (slice(start, start + size) for start in range(0, len(features), size)):
            mean[:, rows] = ensemble.predict(
                features.take(rows), None if offset is None else offset[rows]
            )
        return mean.T


def fit_stacks(
    learners: Learners,
    X: Matrix,
    y: ArrayLike,
    *,
    folds: ArrayLike,
    refit: bool = True,
    train: ArrayLike | None = None,
    weights_from: ArrayLike | None = None,
    categorical: Sequence[int] | None = None,
    family: FamilyChoice = "gaussian",
    loss: Literal["squared", "log"] = "squared",
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> Stacks:
    """Fit many stacks on one X at once: for several responses, for cross-fitting, or both.

    Each has convex weights. `Mean`, `GLM` and `GAM` share their designs, cross-products and
    starting values between all stacks and folds, which is many times quicker than a loop. Their
    column scales and knots come from all rows of X. Stacks with the same response and weights also
    share how far a large category's levels are shrunk.

    Parameters
    ----------
    learners : a library's name, a list of estimators or (name, estimator) pairs, or None
        As in `SuperLearnerRegressor`.
    X : array, sparse matrix or DataFrame of shape (n_rows, n_columns)
    y : array of shape (n_rows,) or (n_rows, n_stacks)
    folds : array of shape (n_rows,)
        Each row's fold, counted from 0. A stack cross-validates over the folds that it uses.
    refit : bool, default True
        If False, `Mean`, `GLM` and `GAM` are fitted once, and leave out each fold by one Newton
        step. Every row can then be its own fold. That is exact for least squares, and close for
        other families if the learners have a penalty. Any other learner is refitted for each fold.
    train : boolean array of shape (n_stacks, n_folds), optional
        The folds that each stack may use; by default, all.
    weights_from : array of shape (n_stacks,), optional
        The stack whose learner weights each stack may borrow, which saves its inner folds. Only
        a library of built-in learners does so.
    categorical : list of int, optional
        The columns of an array that hold the codes of categories. A code that the fit did not meet
        is predicted as a new level is, but with no warning.
    family : str or tuple, default "gaussian"
        As in `SuperLearnerRegressor`.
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
    reader, kind = FitStacks(learners, categorical), get_family(family)
    features = reader.read(X, fitting=True)
    if loss not in ("squared", "log"):
        raise ValueError(f"loss must be 'squared' or 'log' in a batch of stacks, not {loss!r}.")
    folds, train = _read_folds(folds, train, len(features))
    if not (refit or train.all()):
        raise ValueError("With refit=False, every stack uses all folds. Leave out train.")
    if not (refit or np.ptp(folds)):
        raise ValueError("Each stack needs rows in two folds or more.")
    response = _read_columns(y, "y", len(features))
    weight = _read_columns(
        np.ones(len(features)) if sample_weight is None else sample_weight,
        "sample_weight",
        len(features),
    )
    kind.check_response(response.T)
    if weight.min() < 0 or not weight.any(axis=1).all():
        raise ValueError("sample_weight must be 0 or more, and above 0 somewhere for each stack.")
    n_stacks = max(len(response), len(weight), len(train))
    if {len(response), len(weight), len(train)} - {1, n_stacks}:
        raise ValueError("y, sample_weight and train must agree on the number of stacks.")
    offset = None if offset is None else read_vector(offset, "offset", len(features))

    rows = np.flatnonzero(weight.any(axis=0))
    rows = rows[np.argsort(folds[rows], kind="stable")]
    weight = weight.take(rows, axis=1) / weight.max(axis=1, keepdims=True)
    response, weight, train = (
        np.broadcast_to(v, (n_stacks, v.shape[1]))
        for v in (response.take(rows, axis=1), weight, train)
    )
    task = Task(
        features.take(rows), response, weight, None if offset is None else offset[rows], kind
    )
    lender = np.arange(n_stacks) if weights_from is None else np.asarray(weights_from)
    if lender.shape != (n_stacks,) or not set(lender.tolist()) <= set(range(n_stacks)):
        raise ValueError(f"weights_from must name one of the {n_stacks} stacks for each of them.")
    ensemble, tested = fit_ensemble(
        library_for(learners, task),
        Problem(task, folds[rows], train, refits=refit),
        meta="convex",
        loss=loss,
        seed=int(as_generator(random_state).integers(2**31)),
        n_jobs=n_jobs,
        lender=lender,
    )
    names = [member.name for member in ensemble.members]
    failures = {m.name: why for m in ensemble.members for why in m.failures if why}
    held_out = np.full((len(features), n_stacks), np.nan)
    weighed = np.arange(n_stacks) if len(tested.means) == n_stacks else np.unique(lender)
    means = (ensemble.weights[weighed, None] @ tested.means)[:, 0]
    held_out[np.ix_(rows, weighed)] = np.where(tested.weight > 0, means, np.nan).T
    return Stacks(ensemble.weights, held_out, names, failures, ensemble, reader, offset is not None)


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
