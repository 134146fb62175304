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
from superlearn._data.task import Task
from superlearn._stacking.level_means import LevelMeans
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


def input_forms(learner: Any, features: Features) -> list[str]:
    """To be tried in turn: "frame" as the caller has it, and "encoded" as suits the learner."""
    if hasattr(learner, "_input_form"):  # a named library's tree
        return [learner._input_form]
    if features.frame is None:
        return ["encoded"]
    if reads_frame(learner) or features.frame.ndim == 1:
        return ["frame"]
    # A booster's own reading of categories depends on how they are stored.
    first, is_encoded = _first_reader(learner), not any(k.is_skipped for k in features.columns)
    is_booster = is_encoded and features.has_categories and _takes_categories(first, features)
    return ["encoded"] if is_booster else ["frame", "encoded"]


class Input:
    """Chosen once from the training rows, so that predictions do not depend on how X is stored."""

    def __init__(self, estimator: Any, task: Task, form: str) -> None:
        first, features = _first_reader(estimator), task.features
        settings = _settings_by_column(estimator)
        # Histogram boosting breaks ties by the labels' order, and XGBoost misreads their accents.
        self.hides_labels = _is_histogram_boosting(first) or is_from(first, "xgboost")
        self.least_levels = 3 if settings else 1  # a constraint can hold for a 0/1 column
        self.form = _encoding(estimator, features) if form == "encoded" else form
        self.levels = LevelMeans(task) if form == "means" else None
        if self.levels and (count := len(self.levels.common)):
            first.set_params(categorical_features=features.n_columns + np.arange(count))
        if self.form == "categories" and is_from(first, "xgboost"):
            first.set_params(enable_categorical=True)
        # Histogram boosting fails on a column that is empty, as one may be in a fold.
        self.empty: Any = None
        if _is_histogram_boosting(first) and features.has_gaps.any() and features.can_be_dense:
            self.empty = np.isnan(features.values).all(axis=0)

    def of(self, features: Features, training: Task | None = None) -> Any:
        """A copy, since some estimators scale or centre their input in place."""
        if self.form == "frame":
            return features.frame.copy()
        if self.form == "sparse":
            return csr_matrix(features.stored, copy=True)
        if self.empty is not None and self.empty.any():
            features = replace(features, stored=np.where(self.empty, 0.0, features.values))
        if self.form == "categories":
            frame = features.as_categories(self.least_levels)
            return _safely_named(_without_labels(frame) if self.hides_labels else frame)
        if self.levels:
            values, names = self.levels.of(features, training), self.levels.names(features)
            return _safely_named(pd.DataFrame(values, None, names, copy=False)) if names else values
        if self.form == "codes":
            return features.as_codes()
        if self.form == "numbers" and features.frame is not None:
            return _safely_named(features.in_place())
        return features.indicators().copy()


def _encoding(estimator: Any, features: Features) -> str:
    first, settings = _first_reader(estimator), _settings_by_column(estimator)
    if problems := [column.problem for column in features.columns if column.problem]:
        raise ValueError(problems[0])
    if features.is_sparse and (_keeps_sparse(estimator) or not features.can_be_dense):
        return "sparse"
    if is_from(first, "superlearn") and features.has_categories:
        return "categories" if features.frame is None else "frame"
    if _is_set_for_indicators(settings, features):
        return "indicators"
    if features.columns and _takes_categories(first, features):
        _check_monotone(settings, features)
        return "categories"
    if is_from(first, "pygam") and first.terms != "auto":  # whose f() wants one column
        return "codes"
    by_column = [*settings, *_possible_positions(estimator)]
    if by_column and any(column.width > 1 for column in features.columns):
        raise ValueError(
            f"{by_column[0]} is a constraint or setting that may be by column, but a category "
            "would reach it as several indicators. Encode it first"
        )
    return "numbers"


def categories_read_as_numbers(learner: Any, features: Features) -> list[Any]:
    """If it took the frame. Most of scikit-learn knows no categories, and converts what it can."""
    if reads_frame(learner) or not type(_first_reader(learner)).__module__.startswith("sklearn"):
        return []
    is_coded = [k.levels is not None and len(k.levels) > 2 for k in features.columns]
    return features.names_where(np.array(is_coded, dtype=bool))


def _possible_positions(estimator: Any) -> list[str]:
    """The settings with which a transformer that we do not know might pick its columns."""
    return [
        name
        for part in parameters(estimator).values()
        if hasattr(part, "transform") and not type(part).__module__.startswith("sklearn")
        for name, value in parameters(part).items()
        if type(value) in (int, list, tuple, slice, np.ndarray) and name != "random_state"
    ]


def _safely_named(frame: pd.DataFrame) -> pd.DataFrame:
    names = [_UNSAFE.sub("_", name) for name in frame.columns]
    is_distinct = len({name.replace(" ", "_") for name in names}) == len(names)
    return frame.set_axis(names if is_distinct else range(len(names)), axis=1)


def reads_frame(learner: Any) -> bool:
    return any(
        isinstance(part, _FRAME_READERS) for part in [learner, *parameters(learner).values()]
    )


def _without_labels(frame: pd.DataFrame) -> pd.DataFrame:
    parts = [
        column.cat.rename_categories(range(len(column.cat.categories)))
        if isinstance(column.dtype, pd.CategoricalDtype)
        else column
        for _, column in frame.items()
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
