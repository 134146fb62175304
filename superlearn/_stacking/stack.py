"""What the regressor and the classifier share: fitting, weighting and reporting a stack."""

import warnings
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from superlearn._data.folds import as_generator, resolve_splits
from superlearn._data.reading import read_features
from superlearn._data.task import Task, read_new_offset, read_vector
from superlearn._learners.models import Mean
from superlearn._stacking.engine import fit_ensemble
from superlearn._stacking.library import library_for, named_library, needed_columns
from superlearn._stacking.losses import get_loss, mean_and_se
from superlearn._stacking.members import Member, is_built_in
from superlearn._stacking.meta import check_meta, solve_weights
from superlearn._stacking.problem import Problem
from superlearn._types import (
    Array,
    LearnerWarning,
    LossName,
    Matrix,
    Meta,
)

_INPUT_ATTRIBUTES = ("_columns", "n_features_in_", "feature_names_in_")


class Stack(BaseEstimator):
    """Base class of the two super learners."""

    learners: Any
    meta: str
    loss: str
    cv: Any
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

    def _fit_task(self, task: Task) -> Self:
        check_meta(self.meta)
        get_loss(self.loss)
        library, n_rows = library_for(self.learners, task), len(task.weight)
        generator = as_generator(self.random_state)
        splits = resolve_splits(self.cv, task, generator)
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
        )
        members, tested = self._ensemble.members, problem.is_tested[0]
        self._groups = None if task.groups is None else pd.factorize(task.groups[tested])[0]
        self._has_offset, self._kept = task.offset is not None, kept
        self.n_folds_ = len(splits)
        self.learner_names_ = [member.name for member in members]
        self.failures_ = {m.name: m.failures[0] for m in members if m.failures[0]}
        self.learners_ = [self._standalone(member) for member in members]
        means = np.moveaxis(self._held_out.means[0], 0, -1)
        self.cv_predictions_ = np.full((n_rows, *means.shape[1:]), np.nan)
        self.cv_predictions_[kept[tested]] = np.where(
            self._held_out.is_alive[0], means[tested], np.nan
        )
        self._report_weights()
        return self

    def reweight(
        self, *, meta: Meta | None = None, loss: LossName | None = None, y: ArrayLike | None = None
    ) -> Self:
        """Return a copy with another meta-learner or loss. No learner is fitted again.

        Parameters
        ----------
        meta, loss : str, optional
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
        weights = solve_weights(other.meta, other.loss, other._held_out)
        other._ensemble = replace(self._ensemble, weights=weights)
        other._report_weights()
        return other

    def summary(self) -> pd.DataFrame:
        """Tabulate the learners.

        Returns
        -------
        DataFrame
            Indexed by learner, with ``weight``, ``cv_risk``, ``cv_risk_se`` and a ``note`` that
            says why a learner was dropped, or how many of its predictions were out of range.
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
        tags.input_tags.allow_nan = any(
            get_tags(learner).input_tags.allow_nan
            for _, learner in self._library_if_valid()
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

    def _library_if_valid(self) -> list[tuple[str, Any]]:
        try:
            return named_library(self.learners)
        except ValueError:  # scikit-learn wants bad parameters reported by fit, and no sooner
            return []

    def _standalone(self, member: Member) -> Any:
        """The fitted estimator. A built-in learner is taught to read X as the stack does."""
        if member.model is None or member.failures[0]:
            return None
        estimators = member.model.estimators()
        for estimator in estimators if is_built_in(member.learner) else []:
            for name in _INPUT_ATTRIBUTES:
                vars(estimator).pop(name, None)
                if hasattr(self, name):
                    setattr(estimator, name, getattr(self, name))
        return estimators[0] if len(estimators) == 1 else estimators

    def _report_weights(self) -> None:
        (means, response, weight), is_alive = self._held_out.of(0), self._held_out.is_alive[0]
        losses = get_loss(self.loss)(self._held_out.family, response, means).of_each(
            response, means
        )
        self.cv_risk_, self.cv_risk_se_ = np.full((2, len(is_alive)), np.nan)
        self.cv_risk_[is_alive], self.cv_risk_se_[is_alive] = mean_and_se(
            losses, weight, self._groups
        )
        self.weights_ = self._ensemble.weights[0]

    def _predict_mean(self, X: Any, offset: Any) -> Array:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        features = read_features(self, X, fitting=False)
        offset = read_new_offset(offset, len(features), fitted_with_offset=self._has_offset)
        ensemble = replace(self._ensemble, weights=np.asarray(self.weights_)[None])
        parts = ensemble.parts(features, offset)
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
        return f"dropped: {member.failures[0]}"
    return (
        f"{member.n_clipped} predictions clipped to the family's range" if member.n_clipped else ""
    )
