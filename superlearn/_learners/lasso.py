"""The lasso and elastic net, with the penalty chosen by cross-validation."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from superlearn._axes import axes_or_new
from superlearn._data.features import Features
from superlearn._data.folds import resolve_splits
from superlearn._data.task import Task
from superlearn._learners.bases import LinearBasis
from superlearn._learners.design import compress
from superlearn._learners.lasso_path import Path
from superlearn._learners.models import LinearLearner, check_penalty
from superlearn._types import (
    Array,
    Axes,
    FamilyChoice,
    Folds,
    Matrix,
    Seed,
    Split,
)

_PER_DECADE, _DECADES = 12, 7
_NEGLIGIBLE = 0.003  # of the least held-out deviance
_SEARCH_TOLERANCE, _FINAL_TOLERANCE = 1e-4, 1e-14
_MOST_LABELLED = 10


class GLMNet(LinearLearner):
    """A generalised linear model with a lasso or elastic-net penalty.

    It minimises half the weighted mean deviance plus ``alpha`` times
    ``l1_ratio * |b| + (1 - l1_ratio) * b² / 2``, summed over the coefficients of the standardised
    columns (Friedman, Hastie and Tibshirani 2010).

    Parameters
    ----------
    family : {"gaussian", "binomial", "poisson", "gamma", "tweedie"} or ("tweedie", power)
        By default the stack's, or "gaussian" alone.
    l1_ratio : float in [0, 1], default 1
        1 is the lasso, and 0 is a ridge.
    alpha : float, optional
        By default, the penalty is chosen by cross-validation.
    rule : {"min", "1se"}, default "min"
        The penalty with the least deviance, or the largest within one standard error of that.
    penalty_factor : list or dict, optional
        A multiplier of the penalty for each column of X, or ``{column: multiplier}`` with 1 for
        the rest. 0 keeps a column in the model. As in glmnet, they are rescaled to a mean of 1.
    cv : int, splitter or list of (train, test) index pairs, default 5
        The folds for the choice. They keep ``groups`` whole.
    random_state : int, default 0
        Seeds those folds.

    Attributes
    ----------
    alpha_ : float
    coef_ : ndarray
        In the units of X.
    named_coef_ : Series
        The same, by name.
    intercept_ : float
    path_ : DataFrame
        The coefficients at each penalty, from the largest down to where no more could be gained.
    cv_path_ : DataFrame
        At the same penalties: ``n_terms`` in use, the held-out ``deviance``, and its ``se`` over
        the folds. The last two are NaN if ``alpha`` was given.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(60, 100))
    >>> GLMNet().fit(X, 3 * X[:, 7]).named_coef_.idxmax()
    'x7'
    """

    alpha_: float
    _alphas: Array
    _path: Array
    _risks: Array  # the held-out deviance at each penalty, and its standard error

    def __init__(
        self,
        *,
        family: FamilyChoice = None,
        l1_ratio: float = 1.0,
        alpha: float | None = None,
        rule: Literal["min", "1se"] = "min",
        penalty_factor: ArrayLike | Mapping[Any, float] | None = None,
        cv: Folds = 5,
        random_state: Seed = 0,
    ) -> None:
        self.family = family
        self.l1_ratio = l1_ratio
        self.alpha = alpha
        self.rule = rule
        self.penalty_factor = penalty_factor
        self.cv = cv
        self.random_state = random_state

    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the penalty, and fit the model.

        Parameters
        ----------
        X, y, sample_weight, offset
            As in `GLM`.
        groups : array of shape (n_rows,), optional
            Rows of one group are held out together.

        Returns
        -------
        self
        """
        self._fit_task(self._read_task(X, y, sample_weight, offset).with_groups(groups))
        return self

    @property
    def path_(self) -> pd.DataFrame:
        """The coefficients at each penalty."""
        names = self.named_coef_.index
        rows = [self._in_original_units(coef)[1:] for coef in self._path]
        return pd.DataFrame(rows, pd.Index(self._alphas, name="alpha"), names)

    @property
    def cv_path_(self) -> pd.DataFrame:
        """The size and the held-out deviance of the model at each penalty."""
        check_is_fitted(self, "_coef")
        columns = {"n_terms": np.count_nonzero(self._path[:, 1:], axis=1)}
        columns |= dict(zip(["deviance", "se"], self._risks, strict=True))
        return pd.DataFrame(columns, pd.Index(self._alphas, name="alpha"))

    def plot(self, kind: Literal["path", "cv"] = "path", *, ax: Axes | None = None) -> Axes:
        """Draw the path against the penalty, with a line at the chosen one. Needs matplotlib.

        Parameters
        ----------
        kind : {"path", "cv"}, default "path"
            The coefficients of the standardised columns, or the held-out deviance.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        if kind not in ("path", "cv") or (kind == "cv" and self.alpha is not None):
            raise ValueError(f"kind must be 'path' or, without alpha, 'cv'; not {kind!r}.")
        names, ax = self.named_coef_.index[self._basis.used], axes_or_new(ax, (6, 4))
        if kind == "cv":
            ax.errorbar(self._alphas, *self._risks, fmt="o", markersize=3, ecolor="0.7")
            ax.set_ylabel("Held-out deviance, with its standard error")
        else:
            sizes = np.abs(self._coef[1:])
            leading = [j for j in np.argsort(-sizes)[:_MOST_LABELLED] if sizes[j]]
            ax.plot(self._alphas, np.delete(self._path[:, 1:], leading, axis=1), color="0.8")
            lines = [ax.plot(self._alphas, self._path[:, 1 + j])[0] for j in leading]
            for text in ax.legend(lines, names[leading], frameon=False).get_texts():
                text.set_parse_math(False)
            ax.set_ylabel("Coefficient of the standardised column")
        ax.axvline(self.alpha_, color="0.4", linestyle=":")
        ax.set(xscale="log", xlabel="Penalty (alpha)")
        return ax

    def _make_basis(self, matrix: Array, weight: Array) -> LinearBasis:
        return LinearBasis(matrix, weight, alpha=0.0, product_alpha=None)

    def _shares_work_between_folds(self) -> bool:
        return False

    def _fit_task(self, task: Task) -> Any:
        if not isinstance(self.l1_ratio, Real) or not 0 <= self.l1_ratio <= 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1, not {self.l1_ratio!r}.")
        if self.rule not in ("min", "1se"):
            raise ValueError(f"rule must be 'min' or '1se', not {self.rule!r}.")
        splits = [] if self.alpha is not None else resolve_splits(self.cv, task, self.random_state)
        task = task.without_weightless_rows()
        design = self._prepare(task.features, task.weight, task.family, task.offset is not None)
        factor, back = self._read_multipliers(task.features), None
        if self.l1_ratio == 0:
            design, factor, back = compress(design, factor)
        problem = _Problem(design.dense, task, self.l1_ratio, factor)
        whole = problem.path(slice(None))
        n_decades = _DECADES + 3 if self.l1_ratio < 0.1 else _DECADES  # a ridge starts higher
        steps = np.arange(n_decades * _PER_DECADE + 1)
        alphas = whole.largest_penalty() * 0.1 ** (steps / _PER_DECADE)
        if self.alpha is None:
            self._risks = problem.cross_validate(alphas, splits)
            self._alphas = alphas[: self._risks.shape[1]]
            chosen = self._choose(*self._risks)
        else:
            alpha = check_penalty("alpha", self.alpha)
            self._alphas = np.append(alphas[alphas > alpha][::2], alpha)
            self._risks, chosen = np.full((2, len(self._alphas)), np.nan), len(self._alphas) - 1
        tolerances = np.where(np.arange(len(self._alphas)) == chosen, _FINAL_TOLERANCE, 1e-7)
        path = np.array([whole.fit(*step) for step in zip(self._alphas, tolerances, strict=True)])
        self._path = path if back is None else path @ back
        self.alpha_, self._coef = float(self._alphas[chosen]), self._path[chosen]

    def _choose(self, risk: Array, se: Array) -> int:
        best = int(risk.argmin())
        return best if self.rule == "min" else int(np.argmax(risk <= risk[best] + se[best]))

    def _read_multipliers(self, features: Features) -> Array:
        """For each term of the basis."""
        given: Any = self.penalty_factor
        names = [features.column(j).name for j in range(features.n_columns)]
        if given is None:
            return np.append(0.0, np.ones(len(self._basis.used)))
        if isinstance(given, Mapping | pd.Series):
            if not features.columns and all(isinstance(name, str) for name in dict(given)):
                names = [f"x{j}" for j in names]
            if strays := [name for name in dict(given) if name not in names]:
                raise ValueError(f"penalty_factor names {strays}, which X does not have.")
            given = [given.get(name, 1.0) for name in names]
        factors = np.asarray(given, dtype=float)
        if factors.shape != (len(names),) or not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(
                f"penalty_factor needs a finite number, 0 or more, for each of the {len(names)} "
                "columns of X."
            )
        factors = factors[self._selection.sources()]
        return np.append(0.0, factors[self._basis.used] / (factors.mean() or 1.0))


class _Problem:
    def __init__(self, terms: Array, task: Task, l1_ratio: float, factor: Array) -> None:
        self.terms, self.task, self.settings = terms, task, (task.family, l1_ratio, factor)
        self.offset = np.zeros(len(task.weight)) if task.offset is None else task.offset

    def path(self, rows: Any) -> Path:
        terms = self.terms[:, rows] if isinstance(rows, slice) else self.terms.take(rows, axis=1)
        task = self.task
        return Path(
            terms, task.response[rows], task.weight[rows], self.offset[rows], *self.settings
        )

    def cross_validate(self, alphas: Array, splits: list[Split]) -> Array:
        """The held-out deviance and its standard error, for as many penalties as can matter.

        A flat or rising stretch does not end the search, since a signal may lie in the difference
        of two columns. So the gain left on the training rows is taken as a bound on the held-out
        gain. The search ends when even that would not beat the best penalty so far.
        """
        task, paths = self.task, [self.path(train) for train, _ in splits]
        tested = np.concatenate([test for _, test in splits])
        blocks = [self.terms.take(test, axis=1) for _, test in splits]
        response, weight, offset = task.response[tested], task.weight[tested], self.offset[tested]
        starts = np.cumsum([0, *(len(test) for _, test in splits[:-1])])
        sizes = np.add.reduceat(weight, starts)
        share, by_fold, least = sizes / sizes.sum(), [], np.inf
        for alpha in alphas:
            pairs = zip(paths, blocks, strict=True)
            linear = np.concatenate(
                [path.fit(alpha, _SEARCH_TOLERANCE) @ own for path, own in pairs]
            )
            deviance = task.family.deviance(response, task.family.mean(linear + offset))
            by_fold.append(np.add.reduceat(weight * deviance, starts) / sizes)
            least = min(least, risk := by_fold[-1] @ share)
            unexplained = sum(path.unexplained() for path in paths) / len(paths)
            if unexplained <= max(risk - least, _NEGLIGIBLE * least):
                break
        risks = np.array(by_fold) @ share
        spread = (np.array(by_fold) - risks[:, None]) ** 2 @ share
        return np.array([risks, np.sqrt(spread / max(len(splits) - 1, 1))])
