"""Make any scikit-learn estimator answer a task: its weights, offset, family and response."""

from copy import deepcopy
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from superlearn._data.families import Family, Power, get_family
from superlearn._data.features import Features
from superlearn._data.folds import number_folds
from superlearn._data.task import Task
from superlearn._learners.models import OffsetRegressorMixin
from superlearn._stacking.boosters import booster_offset, needs_stopping_rows, stopping_keywords
from superlearn._stacking.inputs import Input, input_forms
from superlearn._stacking.presets import is_presets_tree
from superlearn._stacking.routing import (
    final_step,
    fit_keyword,
    group_keywords,
    is_from,
    keep_groups_whole,
    needs_routing,
    parameters,
    request_weights,
    weight_keyword,
)
from superlearn._stacking.threads import threads_for
from superlearn._types import Array

_STOPPING_FOLDS = 8  # one of which tells a booster when to stop


def fit_outside(learner: Any, task: Task, seed: int) -> "Adapter":
    """With the caller's own frame and labels if the learner takes them, and else with ours."""
    own = parameters(learner)
    names_classes = any("class_weight" in k and isinstance(v, dict) for k, v in own.items())
    has_labels = acts_as_classifier(learner) and not is_presets_tree(learner)
    labellings = [True] if names_classes else [True, False] if has_labels else [False]
    *earlier, last = product(input_forms(learner, task.features), labellings)
    for form, has_own_labels in earlier:
        try:
            adapter = Adapter(learner, task, seed, form, has_own_labels)
            if form != last[0] and task.features.has_categories:  # so that the folds agree
                frame = task.features.frame_with_every_level()
                some = task.take(np.arange(len(frame)) % len(task.weight))
                adapter._predict_features(replace(some.features, frame=frame), some.offset)
            return adapter
        except MemoryError:
            raise
        except Exception:
            continue
    return Adapter(learner, task, seed, *last)


class Adapter:
    """A fitted copy of an outside estimator."""

    def __init__(
        self, learner: Any, task: Task, seed: int, form: str, has_own_labels: bool
    ) -> None:
        # clone cannot rebuild pygam's terms.
        self.estimator = (
            deepcopy(learner) if is_from(learner, "pygam") else clone(learner, safe=False)
        )
        self.family, self.seed = task.family, seed
        own = parameters(self.estimator)
        self.input = Input(self.estimator, task, form)
        self.is_classifier = acts_as_classifier(learner)
        # A classifier's offset is on the log odds.
        is_on_link = not self.is_classifier or task.family.name == "binomial"
        if isinstance(final := final_step(learner), OffsetRegressorMixin) and final.family:
            if task.offset is not None and _link(get_family(final.family)) != _link(task.family):
                raise ValueError(
                    f"its family {final.family!r} has another link than the stack's, so the "
                    "offset has two readings. Set family= on the stack"
                )
            is_on_link = True
        self.takes_offset = is_on_link and fit_keyword(learner, "offset") is not None
        self.booster = booster_offset(self.estimator, task, self.is_classifier)
        ours = [k for k in [self.estimator, *own.values()] if isinstance(k, OffsetRegressorMixin)]
        nested = [id(inner) for part in ours for inner in parameters(part).values()]
        # A transformed target is no longer of the family, and a stack passes on its own.
        if not isinstance(final_step(learner), TransformedTargetRegressor):
            for part in (part for part in ours if id(part) not in nested):
                part.family = part.family or task.family.spec
        unseeded = [k for k, v in own.items() if k.endswith("random_state") and v is None]
        if unseeded:
            self.estimator.set_params(**dict.fromkeys(unseeded, seed))
        self.typical_offset = 0.0
        if task.offset is not None and not self.takes_offset and self.booster is None:
            task, self.typical_offset = _absorb_offset(task)
        with threads_for(task.features, self.estimator):
            if self.is_classifier:
                self._fit_classifier(task, has_own_labels)
            else:
                self._fit(task, task.response)

    def _predict_features(self, features: Features, offset: Array | None) -> Array:
        keywords = {"offset": offset} if offset is not None and self.takes_offset else {}
        with config_context(enable_metadata_routing=False), threads_for(features):
            if self.booster is not None and offset is not None:
                return self.family.mean(
                    self.booster.linear(self.estimator, self.input.of(features), offset)
                )
            if self.is_classifier:
                mean = self._class_mean(features, keywords)
            else:
                mean = np.ravel(self.estimator.predict(self.input.of(features), **keywords))
        mean = np.asarray(mean, dtype=float)
        if offset is None or self.takes_offset:
            return mean
        offset = offset - self.typical_offset
        return mean * np.exp(offset) if self.family.has_log_link else mean + offset

    def _fit(self, task: Task, target: Array) -> None:
        estimator, keywords = self.estimator, dict[str, Any]()
        has_groups = task.groups is not None and len(np.unique(task.groups)) < len(target)
        X = self.input.of(task.features, task)
        if needs_stopping_rows(final_step(estimator), len(target), has_groups):
            rows, keywords = self._set_aside(task, X, target)
            task, X, target = task.take(rows), _take(X, rows), target[rows]
        is_weighted = task.weight.min() < task.weight.max()
        is_routed = is_weighted and needs_routing(estimator)
        if task.offset is not None and self.booster is not None:
            keywords[self.booster.keyword] = task.offset + self.booster.intercept
        elif task.offset is not None:
            keywords[str(fit_keyword(estimator, "offset"))] = task.offset
        if has_groups and task.groups is not None:
            keep_groups_whole(estimator, target, task.groups, self.is_classifier, self.seed)
            keywords |= group_keywords(estimator, task.groups)
        # Routing is on where it is needed and off elsewhere, whatever the caller's settings.
        with config_context(enable_metadata_routing=bool(is_routed)):
            if is_routed:
                request_weights(estimator)
            if is_weighted:
                keyword = "sample_weight" if is_routed else weight_keyword(estimator)
                keywords[keyword] = task.weight / task.weight.mean()
            estimator.fit(X, target.copy(), **keywords)

    def _set_aside(self, task: Task, X: Any, target: Array) -> tuple[Array, dict[str, Any]]:
        """The rows to learn from, and the keywords that pass the others to stop by."""
        strata = pd.factorize(target)[0] * self.is_classifier
        fold = number_folds(strata, _STOPPING_FOLDS, groups=task.groups, random_state=self.seed)
        is_aside = (fold == fold.max()) & np.isin(strata, strata[fold < fold.max()])
        train, aside = np.flatnonzero(~is_aside), np.flatnonzero(is_aside)
        X_train, X_aside, final, prefix = _take(X, train), _take(X, aside), self.estimator, ""
        while isinstance(final, Pipeline):  # whose steps would not reach those rows
            if len(final) > 1:
                X_train = (head := clone(final[:-1])).fit_transform(X_train, target[train])
                X_aside = head.transform(X_aside)
            prefix, final = f"{prefix}{final.steps[-1][0]}__", final[-1]
        weight, start = task.weight[aside] / task.weight.mean(), None
        if self.booster is not None and task.offset is not None:
            start = task.offset[aside] + self.booster.intercept
        keywords = stopping_keywords(final, X_aside, target[aside], weight, start)
        return train, {prefix + name: value for name, value in keywords.items()}

    def _fit_classifier(self, task: Task, has_own_labels: bool) -> None:
        """Learn a mean as a mixture of classes: ``self.values`` says what each class is worth."""
        if not hasattr(self.estimator, "predict_proba"):
            raise ValueError("it has no predict_proba; wrap it in CalibratedClassifierCV")
        response = task.response
        if response.ndim == 2:
            present, labels = np.unique(response.argmax(axis=1), return_inverse=True)
            self.values = np.eye(response.shape[1])[present]
            names = present if task.labels is None else task.labels[present]
        elif len(distinct := np.unique(response)) <= 2:
            self.values, labels = distinct, np.searchsorted(distinct, response)
            names = distinct if task.labels is None else task.labels[distinct.astype(int)]
        else:
            # Each row appears in both classes, weighted by where its response lies between them.
            self.values = np.array([0.0, 1.0]) if task.family.high == 1 else distinct[[0, -1]]
            share = (response - self.values[0]) / np.ptp(self.values)
            weight = np.concatenate([(1 - share) * task.weight, share * task.weight])
            labels, rows = np.divmod(np.flatnonzero(weight), len(response))
            groups = rows if task.groups is None else task.groups[rows]
            task = replace(task.take(rows), weight=weight[weight > 0], groups=groups)
            names = np.arange(2)
        if len(self.values) > 1:
            self._fit(task, names[labels] if has_own_labels else labels)

    def _class_mean(self, features: Features, keywords: dict[str, Array]) -> Array:
        if len(self.values) == 1:
            return np.repeat(self.values, len(features), axis=0)
        chances = self.estimator.predict_proba(self.input.of(features), **keywords)
        if chances.ndim == 1:  # pygam gives the second class alone
            chances = np.column_stack([1 - chances, chances])
        return chances @ self.values


def acts_as_classifier(learner: Any) -> bool:
    if isinstance(learner, BaseEstimator) and is_classifier(learner):
        return True
    return hasattr(learner, "predict_proba")


def _take(X: Any, rows: Array) -> Any:
    return getattr(X, "iloc", X)[rows]


def _link(family: Family) -> str:
    return "log" if family.has_log_link else family.name


def _absorb_offset(task: Task) -> tuple[Task, float]:
    """The same likelihood with no offset: differences, or rates weighted by exposure.

    They are taken at a typical offset, the second result, so that its unit does not matter.
    """
    offset, family = task.offset, task.family
    assert offset is not None
    if family.name == "gaussian":
        typical = float(np.average(offset, weights=task.weight))
        return replace(task, response=task.response - (offset - typical), offset=None), typical
    if not isinstance(family, Power):
        raise ValueError(
            "its fit takes no offset on the log odds, and such an offset cannot be absorbed in y"
        )
    typical = float(logsumexp(offset, b=task.weight / task.weight.sum()))
    exposure = np.exp(offset - typical)
    weight = task.weight * exposure ** (2 - family.power)
    return replace(task, response=task.response / exposure, weight=weight, offset=None), typical
