"""Offsets for LightGBM and XGBoost, which take them under names of their own."""

from typing import Any

import numpy as np

from superlearn._data.task import Task
from superlearn._learners.models import Mean
from superlearn._stacking.routing import final_step, fit_keyword, is_from
from superlearn._types import Array

# By package: the keyword of the offset, and the objective for a fraction.
_PACKAGES = {
    "lightgbm": ("init_score", "cross_entropy"),
    "xgboost": ("base_margin", "reg:logistic"),
}
_DEFAULT_OBJECTIVES = (None, "regression", "reg:squarederror")
_ON_LOG_ODDS = ("binary", "cross_entropy", "xentropy", "binary:logistic", "reg:logistic")
_ON_LOG = ("poisson", "tweedie", "gamma", "count:poisson", "reg:tweedie", "reg:gamma")


class BoosterOffset:
    """Starts the trees from the offset, and an intercept that they would be slow to learn."""

    def __init__(self, estimator: Any, package: str, task: Task) -> None:
        self.package, self.keyword = package, str(fit_keyword(estimator, _PACKAGES[package][0]))
        null = Mean(family=task.family.spec)
        null._fit_task(task)
        self.intercept = float(null._coef[0])

    def linear(self, estimator: Any, X: Any, offset: Array) -> Array:
        start = offset + self.intercept
        if self.package == "lightgbm":
            return estimator.predict(X, raw_score=True) + start
        return estimator.predict(X, output_margin=True, base_margin=start).astype(float)


def booster_offset(estimator: Any, task: Task, is_classifier: bool) -> BoosterOffset | None:
    """None unless the learner is a booster that works, or can work, on the family's link."""
    final, family = final_step(estimator), task.family.name
    package = next((name for name in _PACKAGES if is_from(final, name)), None)
    if (
        package is None
        or task.offset is None
        or family == "gaussian"
        or (is_classifier and family != "binomial")
    ):
        return None
    if family == "binomial" and not is_classifier and final.objective in _DEFAULT_OBJECTIVES:
        final.set_params(objective=_PACKAGES[package][1])
    objective = "binary" if is_classifier and final.objective is None else final.objective
    is_on_link = objective in (_ON_LOG_ODDS if family == "binomial" else _ON_LOG)
    if not is_on_link or final.get_params().get("sigmoid", 1) != 1:
        if family == "binomial":
            raise ValueError(
                f"an offset is on the log odds, and its objective {objective!r} is not"
            )
        return None
    is_flat = not task.response.any() or (family == "binomial" and not np.ptp(task.response))
    return None if is_flat else BoosterOffset(estimator, package, task)
