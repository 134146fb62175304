"""The built-in learners: Mean, GLM and GAM."""

import warnings
from collections.abc import Sequence
from copy import copy, deepcopy
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from superlearn._data.families import Family, get_family
from superlearn._data.features import Features
from superlearn._data.reading import read_features
from superlearn._data.task import Task, read_new_offset, read_task, read_vector
from superlearn._learners.bases import ConstantBasis, LinearBasis, SplineBasis, TermBasis
from superlearn._learners.design import Design, compress
from superlearn._learners.levels import Table, WideBasis
from superlearn._learners.selection import Selection
from superlearn._learners.smoothing import choose_smoothness, fit_constrained
from superlearn._learners.solver import Solver
from superlearn._types import (
    Array,
    FamilyChoice,
    LearnerWarning,
    Matrix,
    Terms,
)


class OffsetRegressorMixin(RegressorMixin):
    """A regressor whose ``predict`` and ``score`` take an offset."""

    family: Any

    def score(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the weighted R² of ``predict(X, offset=offset)`` for ``y``."""
        return float(r2_score(y, self.predict(X, offset=offset), sample_weight=sample_weight))


class BasisLearner(OffsetRegressorMixin, BaseEstimator):
    """A penalised generalised linear model on the basis that a subclass builds."""

    columns: Sequence[int] | None = None
    level_alpha: float | Literal["auto"] | None = None
    _fills_gaps = False  # as those of a named library do

    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
            A frame may hold text and categorical columns.
        y : array of shape (n_rows,)
        sample_weight : array of shape (n_rows,), optional
            Only the relative sizes matter.
        offset : array of shape (n_rows,), optional
            Added to the linear predictor, so on the scale of the link.

        Returns
        -------
        self
        """
        task = self._read_task(X, y, sample_weight, offset)
        solver = self._fit_task(task.without_weightless_rows())
        if isinstance(self, GLM) and solver.is_nearly_singular():
            warnings.warn(
                "Some columns are almost, but not exactly, collinear, so part of the fit is lost "
                "to rounding. Centre columns before taking their powers or products.",
                LearnerWarning,
                stacklevel=2,
            )
        return self

    def predict(self, X: Matrix, offset: ArrayLike | None = None) -> Array:
        """Predict the mean response.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
        offset : array of shape (n_rows,) or float, optional
            Required if, and only if, ``fit`` had one.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        check_is_fitted(self, "_coef")
        features = read_features(self, X, fitting=False)
        offset = read_new_offset(offset, len(features), fitted_with_offset=self._has_offset)
        return self._predict_features(features, offset)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read_task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Task:
        features = read_features(self, X, fitting=True)
        response = read_vector(y, "y", len(features))
        return read_task(self, features, response, sample_weight, offset, get_family(self.family))

    def _needed_columns(self) -> set[int] | None:
        """The positions of the columns of X that it reads; None for all."""
        return None if self.columns is None else set(self.columns)

    def _make_basis(self, matrix: Array, weight: Array) -> Any:
        raise NotImplementedError

    def _sparse_penalties(self) -> tuple[float, Any] | None:
        """``alpha`` and ``level_alpha``, for terms that are kept sparse; None if none can be."""
        return None

    def _is_textbook(self) -> bool:
        """Whether the user has spelled out the model, so that nothing may be added to it."""
        return False

    def _solve(self, solver: Solver, penalty: Array) -> Array:
        return solver.fit(penalty)

    def _shares_work_between_folds(self) -> bool:
        return True

    def _table(self, features: Features) -> Table:
        return self._selection.table(features, type(self).__name__)

    def _prepare(
        self, features: Features, weight: Array, family: Family, has_offset: bool
    ) -> Design:
        """Learn the basis, which does not depend on the response, and return its design."""
        self._family, self._has_offset = family, has_offset
        penalties = self._sparse_penalties()
        keeps_flags = penalties is not None and not getattr(self, "interactions", False)
        keeps_factors = keeps_flags or (penalties is not None and self.level_alpha is not None)
        self._selection = Selection(features, self.columns, keeps_factors, self._fills_gaps)
        table = self._table(features)
        flags = self._selection.flags(features) if keeps_flags else {}
        if penalties is None or not (flags or table.factors):
            self._basis = self._make_basis(table.matrix, weight)
            return Design(self._basis.design(table.matrix))
        inner = self._make_basis(np.delete(table.matrix.T, list(flags), axis=0).T, weight)
        self._basis = WideBasis(inner, table, flags, weight, *penalties)
        return self._basis.design(table)

    @property
    def _learns_its_penalty(self) -> bool:
        basis = self._basis
        return isinstance(basis, WideBasis) and bool(basis.starts) and basis.level_alpha == "auto"

    def _fit_task(self, task: Task) -> Solver:
        design = self._prepare(task.features, task.weight, task.family, task.offset is not None)
        problem = task.response, task.weight, task.offset, task.family
        penalty, back = self._basis.penalty(), None
        if self._learns_its_penalty:
            penalty = self._basis.penalty_for(design, *problem)
        if self._shares_work_between_folds():
            design, penalty, back = compress(design, penalty)
        else:  # its outer loop needs the whole Hessian
            design = Design(design.to_dense())
        solver = Solver(design, *problem)
        coef = self._solve(solver, penalty)
        self._coef = coef if back is None else coef @ back
        return solver

    def _means(self, features: Features, offset: Array | None, coef: Array) -> Array:
        """For each row of coefficients."""
        table = self._table(features)
        linear = self._basis.linear(
            table if isinstance(self._basis, WideBasis) else table.matrix, coef
        )
        return self._family.mean(linear if offset is None else linear + offset)

    def _predict_features(self, features: Features, offset: Array | None) -> Array:
        return np.broadcast_to(
            self._means(features, offset, self._coef[None])[0], len(features)
        ).copy()


class Mean(BasisLearner):
    """The weighted mean; with an offset, the model with an intercept alone.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "gamma", "tweedie"} or ("tweedie", power)
        By default the stack's, or "gaussian" alone.

    Examples
    --------
    >>> Mean().fit([[0], [1]], [1, 4], sample_weight=[2, 1]).predict([[5]]).round(6)
    array([2.])
    """

    def __init__(self, *, family: FamilyChoice = None) -> None:
        self.family = family

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.regressor_tags.poor_score = True
        return tags

    def _table(self, features: Features) -> Table:
        return Table(np.empty((len(features), 0)))

    def _needed_columns(self) -> set[int]:
        return set()

    def _make_basis(self, matrix: Array, weight: Array) -> ConstantBasis:
        return ConstantBasis()


class LinearLearner(BasisLearner):
    """A learner whose coefficients can be read in the units of X."""

    @property
    def coef_(self) -> Array:
        """Coefficients in the units of X."""
        return self._in_original_units(None)[1:]

    @property
    def intercept_(self) -> float:
        """The linear predictor where every column is zero."""
        return float(self._in_original_units(None)[0])

    @property
    def named_coef_(self) -> pd.Series:
        """``coef_``, indexed by the names of the columns, levels and products."""
        coef = self.coef_
        return pd.Series(coef, self._selection.term_names(len(coef)), name="coef")

    def _in_original_units(self, coef: Array | None) -> Array:
        check_is_fitted(self, "_coef")
        coef = self._coef if coef is None else coef
        if not isinstance(self._basis, WideBasis):
            return self._basis.unstandardise(coef)
        intercept, slopes, levels, products = self._basis.unstandardise(coef)
        return np.concatenate([[intercept], self._selection.in_order(slopes, levels), products])


class GLM(LinearLearner):
    """A generalised linear model with an optional ridge penalty.

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "gamma", "tweedie"} or ("tweedie", power)
        By default the stack's, or "gaussian" alone. A binomial response may be any share.
    interactions : bool, default False
        Add the products of all pairs of columns.
    alpha : float, default 0
        The fit minimises the deviance plus ``alpha`` times the sum of squared coefficients of
        the standardised columns. Weights are first scaled to sum to their effective sample size.
    interaction_alpha : float, optional
        The same penalty for products of standardised columns. By default it is ``alpha``.
    interaction_limit : float, optional
        In products, columns are held within this many standard deviations of their means, so
        that a row which is unusual in two columns gets no enormous term. ``coef_`` then describes
        the fit within those limits.
    level_alpha : float or "auto", optional
        For a categorical column of over 20 levels: shrink the levels toward their average, with
        this penalty on their squared effects, and leave them out of any products. "auto"
        estimates it as for a random effect, at no less than ``alpha / 4``. By default they are
        indicators like any others.
    columns : list of int, optional
        Use only these columns of X, counted from 0.

    Attributes
    ----------
    coef_ : ndarray
        Coefficients in the units of X: the columns, then any products in the order
        (0, 1), (0, 2), ..., (1, 2), ... A categorical column has one for each level but its most
        common, in order of falling frequency.
    named_coef_ : Series
        The same, by name.
    intercept_ : float

    Examples
    --------
    >>> exposure = np.log([10, 20, 10, 20])
    >>> rate = GLM(family="poisson").fit([[0], [0], [1], [1]], [1, 2, 3, 6], offset=exposure)
    >>> np.exp(rate.coef_).round(4)
    array([3.])
    """

    def __init__(
        self,
        *,
        family: FamilyChoice = None,
        interactions: bool = False,
        alpha: float = 0.0,
        interaction_alpha: float | None = None,
        interaction_limit: float | None = None,
        level_alpha: float | Literal["auto"] | None = None,
        columns: Sequence[int] | None = None,
    ) -> None:
        self.family = family
        self.interaction_limit = interaction_limit
        self.columns = columns
        self.interactions = interactions
        self.alpha = alpha
        self.interaction_alpha = interaction_alpha
        self.level_alpha = level_alpha

    def _make_basis(self, matrix: Array, weight: Array) -> LinearBasis:
        limit = self.interaction_limit
        limit = None if limit is None else check_penalty("interaction_limit", limit)
        return LinearBasis(matrix, weight, *_ridge_penalties(self), limit)

    def _is_textbook(self) -> bool:
        return not any(_ridge_penalties(self)) and not self.level_alpha

    def _sparse_penalties(self) -> tuple[float, Any]:
        return _sparse_penalties(self)


class GAM(BasisLearner):
    """A generalised additive model of penalised cubic splines, as in pygam, with offsets.

    Parameters
    ----------
    terms : pygam terms, optional
        Such as ``s(0, constraints="monotonic_inc") + te(1, 2)``, counting the columns of X
        from 0. They carry their own sizes and penalties. By default every column with more than
        ``n_splines`` distinct values gets a smooth, and the others enter linearly. The
        smooth of a skewed column is in its normal scores, and a stray value far beyond the rest
        of its column counts as the nearest other value.
    family : {"gaussian", "binomial", "poisson", "gamma", "tweedie"} or ("tweedie", power)
        By default the stack's, or "gaussian" alone.
    n_splines : int, default 8
        B-splines in each default smooth. Beyond the range of the data, smooths are straight.
    lam : float or "auto", default 0.6
        The roughness penalty of each default smooth, on pygam's scale. "auto" chooses one for
        each smooth, those in ``terms`` too, by restricted maximum likelihood.
    interactions, alpha, interaction_alpha, level_alpha
        As in `GLM`, for the straight-line part of the default terms. ``interaction_limit`` is 3.
    columns : list of int, optional
        The default terms use only these columns of X, counted from 0.

    Examples
    --------
    >>> x = np.linspace(0, 3, 200)[:, None]
    >>> GAM(lam="auto").fit(x, np.sin(x[:, 0])).predict([[np.pi / 2]]).round(2)
    array([1.])
    """

    def __init__(
        self,
        terms: Terms = None,
        *,
        family: FamilyChoice = None,
        n_splines: int = 8,
        lam: float | Literal["auto"] = 0.6,
        interactions: bool = False,
        alpha: float = 0.0,
        interaction_alpha: float | None = None,
        level_alpha: float | Literal["auto"] | None = None,
        columns: Sequence[int] | None = None,
    ) -> None:
        self.terms = terms
        self.columns = columns
        self.family = family
        self.n_splines = n_splines
        self.lam = lam
        self.interactions = interactions
        self.alpha = alpha
        self.interaction_alpha = interaction_alpha
        self.level_alpha = level_alpha

    def __sklearn_clone__(self) -> Self:
        # pygam terms have get_params, but cannot be rebuilt from it as clone would try to.
        bare = copy(self)
        bare.terms = None
        twin = BaseEstimator.__sklearn_clone__(bare)
        twin.terms = deepcopy(self.terms)
        return twin

    def _table(self, features: Features) -> Table:
        if self.terms is None:
            return super()._table(features)
        features.require_complete("GAM")
        return Table(features.as_codes())

    def _sparse_penalties(self) -> tuple[float, Any] | None:
        return _sparse_penalties(self) if self.terms is None else None

    def _predict_features(self, features: Features, offset: Array | None) -> Array:
        if self.terms is not None and not features.is_fold:
            for problem in self._basis.unseen_codes(self._table(features).matrix):
                warnings.warn(problem, LearnerWarning, stacklevel=3)
        return super()._predict_features(features, offset)

    def _is_textbook(self) -> bool:
        return self.terms is not None

    def _make_basis(self, matrix: Array, weight: Array) -> SplineBasis | TermBasis:
        lam = 1.0 if self.lam == "auto" else check_penalty("lam", self.lam)
        if self.terms is not None:
            if self.columns is not None:
                raise ValueError("terms name their own columns. Leave out columns.")
            return TermBasis(matrix, self.terms)
        if not isinstance(self.n_splines, Integral) or self.n_splines < 4:
            raise ValueError(f"n_splines must be a whole number from 4 up, not {self.n_splines!r}.")
        return SplineBasis(matrix, weight, *_ridge_penalties(self), int(self.n_splines), lam)

    def _solve(self, solver: Solver, penalty: Array) -> Array:
        if self.lam == "auto":
            whole = np.diag(penalty) if penalty.ndim == 1 else penalty
            penalty = choose_smoothness(solver, whole, self._basis.blocks)
        if self.terms is not None and self._basis.terms.hasconstraint:
            return fit_constrained(solver, penalty, self._basis)
        return solver.fit(penalty)

    def _shares_work_between_folds(self) -> bool:
        # Smoothness and active constraints depend on y, so each fold must find its own.
        return self.terms is None and self.lam != "auto"


def _ridge_penalties(model: GLM | GAM) -> tuple[float, float | None]:
    """The penalties on main terms and on products; None if there are no products."""
    alpha = check_penalty("alpha", model.alpha)
    if model.interaction_alpha is None:
        return alpha, alpha if model.interactions else None
    product_alpha = check_penalty("interaction_alpha", model.interaction_alpha)
    return alpha, product_alpha if model.interactions else None


def _sparse_penalties(model: GLM | GAM) -> tuple[float, Any]:
    level_alpha: Any = model.level_alpha
    if level_alpha not in (None, "auto"):
        level_alpha = check_penalty("level_alpha, if not 'auto',", level_alpha)
    return check_penalty("alpha", model.alpha), level_alpha


def check_penalty(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be a finite number, 0 or more, not {value!r}.")
    return float(value)
