"""Offsets and early stopping for boosters, which take them under names of their own."""

from typing import Any

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from superlearn._data.task import Task
from superlearn._learners.models import Mean
from superlearn._stacking.routing import final_step, fit_keyword, is_from, parameters
from superlearn._types import Array

# By package: the keyword of the offset, and the objective for a fraction.
_PACKAGES = {
    "lightgbm": ("init_score", "cross_entropy"),
    "xgboost": ("base_margin", "reg:logistic"),
}
_OBJECTIVE_ALIASES = ("objective_type", "app", "application", "loss")  # LightGBM's
_STOPPING_ALIASES = (
    "early_stopping_rounds",
    "early_stopping_round",
    "early_stopping",
    "n_iter_no_change",
)
_ROWS_FOR_AUTO = 10_000  # above which histogram boosting stops early by default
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
    settings = final.get_params()
    name = next((alias for alias in _OBJECTIVE_ALIASES if settings.get(alias)), "objective")
    if family == "binomial" and not is_classifier and settings[name] in _DEFAULT_OBJECTIVES:
        final.set_params(**{name: _PACKAGES[package][1]})
    objective = final.get_params()[name] or ("binary" if is_classifier else None)
    is_on_link = objective in (_ON_LOG_ODDS if family == "binomial" else _ON_LOG)
    if not is_on_link or final.get_params().get("sigmoid", 1) != 1:
        if family == "binomial":
            raise ValueError(
                f"an offset is on the log odds, and its objective {objective!r} is not"
            )
        return None
    is_flat = not task.response.any() or (family == "binomial" and not np.ptp(task.response))
    return None if is_flat else BoosterOffset(estimator, package, task)


def needs_stopping_rows(final: Any, n_rows: int, has_groups: bool) -> bool:
    """Histogram boosting sets its own aside, but would split the groups."""
    settings = parameters(final)
    if is_from(final, "lightgbm") or is_from(final, "xgboost"):
        callbacks = [type(each).__name__ for each in settings.get("callbacks") or []]
        return "EarlyStopping" in callbacks or any(
            (settings.get(k) or 0) > 0 for k in _STOPPING_ALIASES
        )
    if not (has_groups and has_fit_parameter(final, "X_val")):
        return False
    if final.early_stopping == "auto":
        final.set_params(early_stopping=n_rows > _ROWS_FOR_AUTO)
    return bool(final.early_stopping)


def stopping_keywords(
    final: Any, X: Any, y: Array, weight: Array, start: Array | None
) -> dict[str, Any]:
    weights, starts = [weight], None if start is None else [start]
    if is_from(final, "xgboost"):
        more = {"sample_weight_eval_set": weights, "base_margin_eval_set": starts, "verbose": False}
        return {"eval_set": [(X, y)]} | more
    if is_from(final, "lightgbm"):
        is_recent = has_fit_parameter(final, "eval_X")  # and then warns of eval_set
        rows = {"eval_X": X, "eval_y": y} if is_recent else {"eval_set": [(X, y)]}
        return rows | {"eval_sample_weight": weights, "eval_init_score": starts}
    return {"X_val": X, "y_val": y, "sample_weight_val": weight}
