"""A learner, fitted for each of several stacks."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.dummy import DummyClassifier, DummyRegressor

from superlearn._data.families import EDGE, Family
from superlearn._data.features import Features
from superlearn._data.task import Task
from superlearn._learners.lasso import GLMNet
from superlearn._learners.models import GAM, GLM, Mean
from superlearn._stacking.adapters import acts_as_classifier, fit_outside
from superlearn._stacking.routing import final_step
from superlearn._types import Array


@dataclass(frozen=True)
class SharedFit:
    """A built-in learner's basis, with a row of coefficients for each stack or each class."""

    learner: Any
    coef: Array
    has_classes: bool = False

    def predict(self, features: Features, offset: Array | None, _: Any = None) -> Array:
        means = self.learner._means(features, offset, self.coef)
        means = np.broadcast_to(means, (len(self.coef), len(features)))
        return as_shares(means.T)[None] if self.has_classes else means

    def take(self, which: Array) -> "SharedFit":
        return replace(self, coef=self.coef[which])

    def estimators(self) -> list[Any]:
        each = [copy(self.learner) for _ in self.coef]
        for estimator, coef in zip(each, self.coef, strict=True):
            estimator._coef = coef
        return each


@dataclass(frozen=True)
class SingleFit:
    """A learner that was fitted on its own to one response, or to each class against the rest."""

    models: list[Any]

    def predict(self, features: Features, offset: Array | None) -> Array:
        means = [model._predict_features(features, offset) for model in self.models]
        return means[0] if len(means) == 1 else as_shares(np.column_stack(means))


@dataclass(frozen=True)
class FitsByStack:
    """A model for each stack, or None where the learner failed."""

    models: list[SingleFit | None]

    def predict(self, features: Features, offset: Array | None, is_wanted: Array) -> Array:
        means = {
            k: one_each(model.predict(features, offset), len(features))
            for k, model in enumerate(self.models)
            if model is not None and is_wanted[k]
        }
        unused = np.zeros(next(iter(means.values())).shape)
        return np.array([means.get(k, unused) for k in range(len(self.models))])

    def take(self, which: Array) -> "FitsByStack":
        return FitsByStack([self.models[k] for k in which])

    def estimators(self) -> list[Any]:
        return self.models[0].models if self.models[0] else []


@dataclass(frozen=True)
class Member:
    """One learner's place in the stacks. ``failures`` has a reason, or nothing, for each."""

    name: str
    learner: Any
    model: SharedFit | FitsByStack | None
    failures: list[str]
    n_clipped: int = 0
    is_skipped: bool = False  # for lack of time, which its failure tells
    keeps_fold_fit: bool = False  # since it had no weight
    shift: float = 0.0  # from a mean to a quantile, for each unit of exposure

    def predict(
        self, features: Features, offset: Array | None, family: Family, is_wanted: Array
    ) -> Array:
        assert self.model is not None
        try:
            means = self.model.predict(features, offset, is_wanted)
        except Exception as error:
            raise ValueError(
                f"Learner {self.name!r} cannot predict: {describe(error, features)}"
            ) from error
        if isinstance(self.model, SharedFit) and not self.shift:
            return means
        shift = self.shift and self.shift * exposure(family, offset)
        return (means + shift).clip(family.low, family.high)

    def take(self, which: Array) -> "Member":
        model = None if self.model is None else self.model.take(which)
        return replace(self, model=model, failures=[self.failures[k] for k in which])


def exposure(family: Family, offset: Array | None) -> Any:
    return np.exp(offset) if family.has_log_link and offset is not None else 1.0


def is_built_in(learner: Any) -> bool:
    return type(learner) in (Mean, GLM, GAM, GLMNet)  # a subclass may have its own fit


def is_native(learner: Any, family: Family) -> bool:
    """Whether it is a built-in learner that names no other family than the stack's."""
    return is_built_in(learner) and learner.family in (None, family.spec)


def is_constant(learner: Any) -> bool:
    return isinstance(final_step(learner), Mean | DummyClassifier | DummyRegressor)


def of_family(learner: Any, family: Family) -> Any:
    """A copy of a built-in learner."""
    learner = copy(learner)
    learner.family = family.spec
    return learner


def fit_single(learner: Any, task: Task, seed: int) -> SingleFit:
    tasks: Sequence[Task] = [task]
    if task.response.ndim == 2 and not acts_as_classifier(learner):
        tasks = [replace(task, response=response) for response in task.response.T]
    if not is_native(learner, task.family):
        return SingleFit([fit_outside(learner, each, seed) for each in tasks])
    models = [of_family(learner, task.family) for _ in tasks]
    for model, each in zip(models, tasks, strict=True):
        model._fit_task(each)
    return SingleFit(models)


def as_shares(scores: Array) -> Array:
    """Each class's chance against the rest, rescaled to sum to one."""
    scores = np.clip(scores, EDGE, 1)
    return scores / scores.sum(axis=-1, keepdims=True)


def one_each(mean: Array, n_rows: int) -> Array:
    if len(mean) != n_rows:
        raise ValueError(f"it made {len(mean)} predictions for {n_rows} rows")
    if not np.isfinite(mean).all():
        raise ValueError("it predicted NaN or infinity")
    return mean


def describe(error: Exception, features: Features) -> str:
    lines = str(error).strip().split("\n")
    quotes_another = any(line.startswith("Traceback") for line in lines)  # as a search does
    cause = (lines[-1] if quotes_another else f"{type(error).__name__}: {lines[0]}").rstrip(".")
    columns = features.incomplete_columns()
    is_about_gaps = any(word in str(error).lower() for word in ("nan", "missing"))
    if columns and is_about_gaps and str(columns) not in cause:
        cause += f" (X has missing values in column(s) {columns})"
    return cause
