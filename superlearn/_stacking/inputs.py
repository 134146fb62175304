"""The form in which an outside learner gets X: a frame, categories, a sparse matrix or numbers."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils import get_tags

from superlearn._data.features import Features
from superlearn._stacking.routing import is_from, parameters

_FRAME_READERS = (
    ColumnTransformer,
    FunctionTransformer,
    OneHotEncoder,
    OrdinalEncoder,
    TargetEncoder,
)
_BY_COLUMN = re.compile("monoton|interaction_c|categorical_feature|feature_(types|weights|contri)")
_UNSAFE = re.compile(r'[\[\]{}<":,]')  # in a column's name, for LightGBM and XGBoost


class Input:
    """Chosen once from the training rows, so that predictions do not depend on how X is stored."""

    def __init__(self, estimator: Any, features: Features) -> None:
        first = _first_reader(estimator)
        self.form, settings = "numbers", _settings_by_column(estimator)
        # Histogram boosting breaks ties by the labels' order, and XGBoost misreads their accents.
        self.hides_labels = _is_histogram_boosting(first) or is_from(first, "xgboost")
        self.suffix = "" if settings else " (codes)"  # a setting may name the column
        self.least_levels = 3 if settings else 1  # a constraint can hold for a 0/1 column
        if features.frame is not None and reads_frame(estimator):
            self.form = "frame"
        elif features.is_sparse and (_keeps_sparse(estimator) or not features.can_be_dense):
            self.form = "sparse"
        elif is_from(first, "superlearn") and features.has_categories:
            self.form = "categories" if features.frame is None else "frame"
        elif _is_set_for_indicators(settings, features):
            self.form = "numbers"
        elif features.columns and _takes_categories(first, features):
            self.form = "categories"
            _check_monotone(settings, features)
            if is_from(first, "xgboost"):
                first.set_params(enable_categorical=True)
        elif settings and any(column.width > 1 for column in features.columns):
            raise ValueError(
                f"{next(iter(settings))} is a constraint or setting by column, but categories "
                "reach it as indicators, which moves the columns. Encode them first"
            )
        # Histogram boosting fails on a column that is empty, as one may be in a fold.
        self.empty: Any = None
        if _is_histogram_boosting(first) and features.has_gaps.any() and self.form != "sparse":
            self.empty = np.isnan(features.values).all(axis=0)

    def of(self, features: Features) -> Any:
        """A copy, since some estimators scale or centre their input in place."""
        if self.form == "frame" and features.frame is not None:
            return features.frame.copy()
        if self.form == "sparse":
            return csr_matrix(features.stored, copy=True)
        if self.empty is not None and self.empty.any():
            features = replace(features, stored=np.where(self.empty, 0.0, features.values))
        if self.form == "categories":
            frame = features.as_categories(self.least_levels)
            frame = _without_labels(frame, self.suffix) if self.hides_labels else frame
            names = [_UNSAFE.sub("_", name) for name in frame.columns]
            is_distinct = len({name.replace(" ", "_") for name in names}) == len(names)
            return frame.set_axis(names if is_distinct else range(len(names)), axis=1)
        return features.indicators().copy()


def reads_frame(learner: Any) -> bool:
    return any(
        isinstance(part, _FRAME_READERS) for part in [learner, *parameters(learner).values()]
    )


def _without_labels(frame: pd.DataFrame, suffix: str) -> pd.DataFrame:
    """With a suffix on such a column, the fitted learner refuses a frame that has the labels."""
    parts = [
        column.cat.rename_categories(range(len(column.cat.categories))).rename(f"{name}{suffix}")
        if isinstance(column.dtype, pd.CategoricalDtype)
        else column
        for name, column in frame.items()
    ]
    return pd.concat(parts, axis=1)


def _first_reader(estimator: Any) -> Any:
    """The part that X reaches unchanged."""
    if isinstance(estimator, Pipeline):
        return _first_reader(estimator.steps[0][1])
    if isinstance(estimator, TransformedTargetRegressor):
        return _first_reader(estimator.regressor)
    is_search = hasattr(estimator, "cv") and hasattr(getattr(estimator, "estimator", None), "fit")
    if is_search and not hasattr(estimator, "get_support"):  # a selector drops columns
        return _first_reader(estimator.estimator)
    return estimator


def _takes_categories(learner: Any, features: Features) -> bool:
    """Or needs the columns' names, for a setting that uses them."""
    if not features.has_categories and not _settings_by_column(learner):
        return False
    if is_from(learner, "lightgbm"):
        return True
    if is_from(learner, "xgboost"):
        return learner.booster != "gblinear" and learner.tree_method != "exact"
    if not _is_histogram_boosting(learner):
        return False
    most = max(0 if column.levels is None else len(column.levels) for column in features.columns)
    return learner.categorical_features is not None and most <= learner.max_bins


def _is_histogram_boosting(learner: Any) -> bool:
    return any(kind.__name__ == "BaseHistGradientBoosting" for kind in type(learner).__mro__)


def _settings_by_column(estimator: Any) -> dict[str, Any]:
    return {
        name: value
        for name, value in parameters(estimator).items()
        if _BY_COLUMN.search(name) and hasattr(value, "__len__") and not _is_a_word(value)
    }


def _monotone(settings: dict[str, Any]) -> list[list[Any]]:
    """The constraints that have an entry for each column."""
    return [
        re.findall(r"-?\d", value) if isinstance(value, str) else list(value)
        for name, value in settings.items()
        if re.search("monoton(e|ic)_c", name) and not isinstance(value, dict)
    ]


def _is_set_for_indicators(settings: dict[str, Any], features: Features) -> bool:
    width = sum(column.width for column in features.columns)
    return width != features.n_columns and any(len(k) == width for k in _monotone(settings))


def _check_monotone(settings: dict[str, Any], features: Features) -> None:
    """LightGBM would end the whole process."""
    for signs in _monotone(settings):
        for sign, column in zip(signs, features.columns, strict=False):
            if int(sign) and column.width > 1:
                raise ValueError(
                    f"a monotone constraint cannot hold for the category {column.name!r}"
                )


def _is_a_word(value: Any) -> bool:
    """Such as "from_dtype". XGBoost also takes its constraints as text, in brackets."""
    return isinstance(value, str) and value.isidentifier()


def _keeps_sparse(estimator: Any) -> bool:
    """XGBoost would read each zero that is not stored as a missing value."""
    if any(is_from(part, "xgboost") for part in [estimator, *parameters(estimator).values()]):
        return False
    return isinstance(estimator, BaseEstimator) and get_tags(estimator).input_tags.sparse
