"""Make any scikit-learn estimator answer a task: its weights, offset, family and response."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import TransformedTargetRegressor

from superlearn._data.families import Power
from superlearn._data.features import Features
from superlearn._data.task import Task
from superlearn._learners.models import OffsetRegressorMixin
from superlearn._stacking.boosters import booster_offset
from superlearn._stacking.inputs import Input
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


class Adapter:
    """A fitted copy of an outside estimator."""

    def __init__(self, learner: Any, task: Task, seed: int) -> None:
        # clone cannot rebuild pygam's terms.
        self.estimator = (
            deepcopy(learner) if is_from(learner, "pygam") else clone(learner, safe=False)
        )
        self.family, self.seed = task.family, seed
        own = parameters(self.estimator)
        self.input, self.is_classifier = (
            Input(self.estimator, task.features),
            acts_as_classifier(learner),
        )
        # A classifier's offset is on the log odds.
        is_on_link = not self.is_classifier or task.family.name == "binomial"
        self.takes_offset = is_on_link and fit_keyword(learner, "offset") is not None
        self.booster = booster_offset(self.estimator, task, self.is_classifier)
        for part in [self.estimator, *own.values()]:
            # A transformed target is no longer of the family.
            if isinstance(part, OffsetRegressorMixin) and not isinstance(
                final_step(learner), TransformedTargetRegressor
            ):
                part.family = task.family.spec
        unseeded = [k for k, v in own.items() if k.endswith("random_state") and v is None]
        if unseeded:
            self.estimator.set_params(**dict.fromkeys(unseeded, seed))
        self.typical_offset = 0.0
        if task.offset is not None and not self.takes_offset and self.booster is None:
            task, self.typical_offset = _absorb_offset(task)
        with threads_for(task.features, self.estimator):
            if self.is_classifier:
                self._fit_classifier(task)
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
        estimator, keywords = self.estimator, {}
        is_weighted = task.weight.min() < task.weight.max()
        is_routed = is_weighted and needs_routing(estimator)
        if task.offset is not None and self.booster is not None:
            keywords[self.booster.keyword] = task.offset + self.booster.intercept
        elif task.offset is not None:
            keywords[str(fit_keyword(estimator, "offset"))] = task.offset
        if task.groups is not None and len(np.unique(task.groups)) < len(target):
            keep_groups_whole(estimator, target, task.groups, self.is_classifier, self.seed)
            keywords |= group_keywords(estimator, task.groups)
        # Routing is on where it is needed and off elsewhere, whatever the caller's settings.
        with config_context(enable_metadata_routing=bool(is_routed)):
            if is_routed:
                request_weights(estimator)
            if is_weighted:
                keyword = "sample_weight" if is_routed else weight_keyword(estimator)
                keywords[keyword] = task.weight / task.weight.mean()
            estimator.fit(self.input.of(task.features), target.copy(), **keywords)

    def _fit_classifier(self, task: Task) -> None:
        """Learn a mean as a mixture of classes: ``self.values`` says what each class is worth."""
        if not hasattr(self.estimator, "predict_proba"):
            raise ValueError("it has no predict_proba; wrap it in CalibratedClassifierCV")
        response = task.response
        if response.ndim == 2:
            present, labels = np.unique(response.argmax(axis=1), return_inverse=True)
            self.values = np.eye(response.shape[1])[present]
        elif len(distinct := np.unique(response)) <= 2:
            self.values, labels = distinct, np.searchsorted(distinct, response)
        else:
            # Each row appears in both classes, weighted by where its response lies between them.
            self.values = np.array([0.0, 1.0]) if task.family.high == 1 else distinct[[0, -1]]
            share = (response - self.values[0]) / np.ptp(self.values)
            weight = np.concatenate([(1 - share) * task.weight, share * task.weight])
            labels, rows = np.divmod(np.flatnonzero(weight), len(response))
            groups = rows if task.groups is None else task.groups[rows]
            task = replace(task.take(rows), weight=weight[weight > 0], groups=groups)
        if len(self.values) > 1:
            self._fit(task, labels)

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
