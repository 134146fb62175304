"""What the regressor and the classifier share: fitting, weighting and reporting a stack."""

import warnings
from copy import copy
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from superlearn._data.features import Column, Features
from superlearn._data.folds import as_generator, resolve_splits
from superlearn._data.reading import read_features
from superlearn._data.task import Task, read_new_offset, read_vector
from superlearn._learners.models import Mean
from superlearn._stacking.adapters import Adapter
from superlearn._stacking.engine import fit_ensemble
from superlearn._stacking.library import (
    library_for,
    may_need_all_columns,
    named_library,
    needed_columns,
)
from superlearn._stacking.losses import check_loss, mean_and_se, quantile_of
from superlearn._stacking.members import Member
from superlearn._stacking.meta import check_meta, solve_weights
from superlearn._stacking.on_frame import OnFrame
from superlearn._stacking.presets import Preset, default_folds
from superlearn._stacking.problem import Problem
from superlearn._types import (
    Array,
    LearnerWarning,
    LossChoice,
    Matrix,
    Meta,
)

_INPUT_ATTRIBUTES = ("_columns", "n_features_in_", "feature_names_in_")
_FOLD_FIT = "had no weight in the fit, so it keeps the model of its last fold"


class Stack(BaseEstimator):
    """Base class of the two super learners."""

    learners: Any
    classes_: Array
    _columns: tuple[Column, ...]
    meta: str
    loss: Any
    cv: Any
    time_limit: float | None
    n_jobs: int | None
    random_state: Any
    progress: bool

    def fit(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Cross-validate the learners, solve their weights, and fit each on all rows.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
            A frame may hold text and categorical columns.
        y : array of shape (n_rows,)
        sample_weight : array of shape (n_rows,), optional
            Used by the learners, the risk and the meta-learner. Only relative sizes matter.
        offset : array of shape (n_rows,), optional
            On the scale of the link.
        groups : array of shape (n_rows,), optional
            Rows of one group are held out together.

        Returns
        -------
        self
        """
        self.__dict__.pop("weights_", None)  # a failed refit must not leave the old model usable
        self._fit_task(self._read_task(X, y, sample_weight, offset).with_groups(groups))
        self._warn_of_failures()
        return self

    def _warn_of_failures(self) -> None:
        for name, failure in self.failures_.items():
            message = f"Learner {name!r} was dropped from the stack. {failure}."
            warnings.warn(message, LearnerWarning, stacklevel=3)
        self._warn_of_another_quantile()

    def _warn_of_another_quantile(self) -> None:
        if (quantile := quantile_of(self.loss)) is None:
            return
        means, response, weight = self._held_out.of(0)
        mixed = means @ self.weights_[self._held_out.is_alive[0]]
        below, through = (
            np.average(k, weights=weight) for k in (response < mixed, response <= mixed)
        )
        slack = 0.05 + 3 * np.sqrt(quantile * (1 - quantile) * (weight @ weight)) / weight.sum()
        if not below - slack < quantile < through + slack:
            warnings.warn(
                f"{below:.0%} of held-out responses lie below this stack, not {quantile:.0%}. The "
                "loss only weighs the learners: list some of that quantile, or fit 'fast'.",
                LearnerWarning,
                stacklevel=4,
            )

    def _fit_task(self, task: Task) -> Self:
        check_meta(self.meta)
        check_loss(self.loss, task.response, task.weight)
        if not (
            self.time_limit is None or (isinstance(self.time_limit, Real) and self.time_limit > 0)
        ):
            raise ValueError(
                f"time_limit must be a number of seconds above 0, not {self.time_limit!r}."
            )
        library, n_rows = library_for(self.learners, task, self.loss), len(task.weight)
        generator = as_generator(self.random_state)
        cv = (
            default_folds(library, int(np.count_nonzero(task.weight)), quantile_of(self.loss))
            if self.cv is None
            else self.cv
        )
        splits = resolve_splits(cv, task, generator)
        kept, task = np.flatnonzero(task.weight), task.without_weightless_rows()
        problem = Problem.of_one(task, splits)
        self._ensemble, self._held_out = fit_ensemble(
            library,
            problem,
            meta=self.meta,
            loss=self.loss,
            seed=int(generator.integers(2**31)),
            n_jobs=self.n_jobs,
            title="Stacking" if self.progress else "",
            time_limit=self.time_limit,
        )
        members, tested = self._ensemble.members, problem.is_tested[0]
        self._groups = None if task.groups is None else pd.factorize(task.groups[tested])[0]
        self._has_offset, self._kept = task.offset is not None, kept
        self.n_folds_ = len(splits)
        self.learner_names_ = [member.name for member in members]
        self.failures_ = {
            m.name: m.failures[0] for m in members if m.failures[0] and not m.is_skipped
        }
        self.learners_ = [self._standalone(member) for member in members]
        means = np.moveaxis(self._held_out.means[0], 0, -1)
        self.cv_predictions_ = np.full((n_rows, *means.shape[1:]), np.nan)
        self.cv_predictions_[kept[tested]] = np.where(
            self._held_out.is_alive[0], means[tested], np.nan
        )
        self._report_weights()
        return self

    def reweight(
        self,
        *,
        meta: Meta | None = None,
        loss: LossChoice | None = None,
        y: ArrayLike | None = None,
    ) -> Self:
        """Return a copy with another meta-learner or loss. No learner is fitted again.

        Parameters
        ----------
        meta, loss : optional
            As in the constructor. One that is left out keeps its current setting.
        y : array of shape (n_rows,), optional
            The response of the fit. It is needed if the stack was pickled, which drops it.

        Returns
        -------
        A fitted stack, which shares this one's learners and cross-validated predictions.
        """
        check_is_fitted(self, "weights_")
        other = copy(self) if y is None else self._with_response(y)
        if not other._held_out.response.size:
            raise ValueError("A pickled stack holds no response. Pass that of the fit as y=.")
        other.meta = self.meta if meta is None else meta
        other.loss = self.loss if loss is None else loss
        check_meta(other.meta)
        check_loss(other.loss, *other._held_out.of(0)[1:])
        if other.loss != self.loss and any(member.shift for member in self._ensemble.members):
            raise ValueError(
                "This library was fitted for its quantile. Fit it again for another loss."
            )
        weights = solve_weights(other.meta, other.loss, other._held_out)
        other._ensemble = replace(self._ensemble, weights=weights)
        other._report_weights()
        other._warn_of_another_quantile()
        for member, weight in zip(self._ensemble.members, other.weights_, strict=True):
            if weight and member.keeps_fold_fit:
                message = f"Learner {member.name!r} {_FOLD_FIT}. Fit again to use all rows."
                warnings.warn(message, LearnerWarning, stacklevel=2)
        return other

    def predict_each(self, X: Matrix, offset: ArrayLike | None = None) -> pd.DataFrame:
        """Predict with every learner, as the stack does before it weighs them.

        Parameters
        ----------
        X, offset
            As in ``predict``.

        Returns
        -------
        DataFrame
            A column for each learner; NaN for one that was dropped. For two classes it has the
            second's probability, and for more there is a column for each learner and class.
        """
        features, offset = self._read_new(X, offset)
        ensemble, names = self._ensemble, pd.Index(self.learner_names_, name="learner")
        means = np.full((len(features), len(names), *self.cv_predictions_.shape[1:-1]), np.nan)
        for k, (_, own) in ensemble.parts(features, offset, self._held_out.is_alive).items():
            means[:, k] = ensemble.hold(own, offset)[0]
        if means.ndim == 3:
            names = pd.MultiIndex.from_product([names, self.classes_], names=["learner", "class"])
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(means.reshape(len(features), -1), index, names)

    def summary(self) -> pd.DataFrame:
        """Tabulate the learners.

        Returns
        -------
        DataFrame
            Indexed by learner, with ``weight``, ``cv_risk``, ``cv_risk_se`` and a ``note`` that
            says why a learner was dropped or skipped, or how many predictions were out of range.
        """
        check_is_fitted(self, "weights_")
        return pd.DataFrame(
            {
                "weight": self.weights_,
                "cv_risk": self.cv_risk_,
                "cv_risk_se": self.cv_risk_se_,
                "note": [_note(member) for member in self._ensemble.members],
            },
            index=pd.Index(self.learner_names_, name="learner"),
        )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; if ``deep``, those of each learner too, as ``name__param``."""
        params = super().get_params(deep=False)
        for name, learner in self._library_if_valid() if deep else []:
            params[name] = learner
            if hasattr(learner, "get_params"):
                params |= {f"{name}__{key}": v for key, v in learner.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set the stack's parameters, a learner's as ``name__param``, or a learner by its name."""
        self.learners = params.pop("learners", self.learners)
        library = self._library_if_valid()
        addressed = {key.partition("__")[0] for key in params}
        if addressed & {name for name, _ in library}:
            # Copies, so that the caller's list and estimators stay as they were.
            self.learners = copy(library)
            self.learners[:] = [
                (k, clone(params.pop(k, learner), safe=False)) for k, learner in library
            ]
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "weights_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        library = self._library_if_valid()
        tags.input_tags.allow_nan = isinstance(library, Preset) or any(
            get_tags(learner).input_tags.allow_nan
            for _, learner in library
            if isinstance(learner, BaseEstimator) and not isinstance(learner, Mean)
        )
        return tags

    @property
    def _repr_html_(self) -> Any:
        if not hasattr(self, "weights_"):
            return super()._repr_html_
        return self._summary_html

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**kwargs)
        if hasattr(self, "weights_"):
            bundle["text/html"] = self._summary_html()
        return bundle

    def _summary_html(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, escape=True)
        return f"<p><b>{type(self).__name__}</b>, {self.n_folds_} folds</p>{table}"

    def _read_task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Task:
        raise NotImplementedError

    def _read_response(self, y: Any) -> Array:
        return read_vector(y, "y", len(self.cv_predictions_))

    def _with_response(self, y: Any) -> Self:
        """A copy that holds ``y``, if that gives the risks of the fit again."""
        other, response = copy(self), self._read_response(y)[self._kept]
        other._held_out = replace(self._held_out, response=response[None])
        other._report_weights()
        if not np.allclose(other.cv_risk_, self.cv_risk_, atol=0, equal_nan=True):
            raise ValueError("y is not the response of the fit. Pass that one, in the same order.")
        return other

    def _needed_columns(self) -> set[int] | None:
        return needed_columns(self.learners)

    def _may_need_all_columns(self) -> bool:
        return may_need_all_columns(self.learners)

    def _library_if_valid(self) -> list[tuple[str, Any]]:
        try:
            return named_library(self.learners)
        except ValueError:  # scikit-learn wants bad parameters reported by fit, and no sooner
            return []

    def _standalone(self, member: Member) -> Any:
        """The fitted estimator, taught to read X as the stack does."""
        if member.model is None or member.failures[0]:
            return None
        read = {name: getattr(self, name) for name in _INPUT_ATTRIBUTES if hasattr(self, name)}
        estimators = list(member.model.estimators())
        for k, model in enumerate(estimators):
            if isinstance(model, Adapter):
                is_plain = model.input.form == "frame" or not self._columns
                estimators[k] = model.estimator if is_plain else OnFrame(model, read)
            else:
                vars(model).update(read)
        return estimators[0] if len(estimators) == 1 else estimators

    def _report_weights(self) -> None:
        (means, response, weight), is_alive = self._held_out.of(0), self._held_out.is_alive[0]
        loss = self._held_out.loss(self.loss, 0)
        losses = loss.of_each(response, means)
        self.cv_risk_, self.cv_risk_se_ = np.full((2, len(is_alive)), np.nan)
        self.cv_risk_[is_alive], self.cv_risk_se_[is_alive] = mean_and_se(
            losses, weight, self._groups if loss.units is None else loss.units
        )
        self.weights_ = self._ensemble.weights[0]

    def _read_new(self, X: Any, offset: Any) -> tuple[Features, Array | None]:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        features = read_features(self, X, fitting=False)
        return features, read_new_offset(offset, len(features), fitted_with_offset=self._has_offset)

    def _predict_mean(self, X: Any, offset: Any) -> Array:
        features, offset = self._read_new(X, offset)
        ensemble = replace(self._ensemble, weights=np.asarray(self.weights_)[None])
        parts = ensemble.parts(features, offset).values()
        unlimited: Any = sum(share * means for share, means in parts)
        if (is_held := (ensemble.hold(unlimited, offset) != unlimited)[0]).any():
            warnings.warn(
                f"On {is_held.sum():,} rows, such as row {is_held.argmax()}, the learners "
                "predicted far outside the responses of the fit, and were held at a limit. "
                "Check those rows of X for unusual values.",
                LearnerWarning,
                stacklevel=3,
            )
        return ensemble.combine(parts, offset)[0]


def _note(member: Member) -> str:
    if member.failures[0]:
        return f"{'skipped' if member.is_skipped else 'dropped'}: {member.failures[0]}"
    if member.keeps_fold_fit:
        return _FOLD_FIT
    return (
        f"{member.n_clipped} predictions clipped to the family's range" if member.n_clipped else ""
    )
