"""The libraries that have names. Each adapts to the problem when it is fitted."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np
from sklearn.base import clone

from superlearn._data.families import Family
from superlearn._data.features import Features
from superlearn._data.task import Task
from superlearn._learners.lasso import GLMNet
from superlearn._learners.models import GAM, GLM, Mean

NAMES = ("default", "fast", "thorough")
_USUAL_FOLDS = 5
_BY_SIZE = "by size"  # a setting that the table decides, unless the user does
_WIDE, _FAST_WIDE = 40, 20  # columns; beyond this, all pairwise products would take minutes
_MOST_TERMS, _FAST_TERMS = 800, 400  # a smooth learner's time grows with their square and cube
_LASSO_COLUMNS, _LASSO_ROWS_PER_COLUMN = 15, 10
_LASSO_CELLS = 300_000
_ROWS_PER_LEAF, _ROWS_FOR_TWO_FOLDS, _ROWS_TO_STOP_EARLY = 35, 1500, 10_000


class Preset(list[tuple[str, Any]]):
    """(name, learner) pairs that stay adaptable after their parameters are set.

    ``own`` has the library's learners as it made them. The user may have added others.
    """

    def __init__(self, name: str, pairs: Iterable[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.name, self.own, self.is_adapted = name, dict(self), False

    def adapted(self, task: Task, quantile: float | None) -> "Preset":
        if self.is_adapted:
            return self
        n_rows, library = int(np.count_nonzero(task.weight, axis=-1).max()), copy(self)
        library.is_adapted, library[:] = True, []
        left_out = self._left_out(task.features, n_rows)
        for name, learner in self:
            if type(learner) is type(self.own.get(name)):
                if name in left_out:
                    continue
                learner = self._for_table(name, learner, task, n_rows, quantile)
            library.append((name, learner))
        return library

    def _left_out(self, features: Features, n_rows: int) -> set[str]:
        """A category of many levels is in no products, and so counts for no columns."""
        width = sum(features.column(j).width for j in _plain(features))
        most_terms = _FAST_TERMS if self.name == "fast" else _MOST_TERMS
        probe = features.take(slice(None, None, 1 + len(features) // 1000))
        is_dense = probe.can_be_dense and width <= most_terms
        n_splines = self.own["gam"].n_splines
        n_smooth = sum(len(np.unique(v)) > n_splines for v in probe.values.T) if is_dense else 0
        is_wide = _LASSO_COLUMNS <= width > n_rows / _LASSO_ROWS_PER_COLUMN
        rules = {
            "glm_interactions": width > (_FAST_WIDE if self.name == "fast" else _WIDE),
            "gam": width + (n_splines - 2) * n_smooth > most_terms,
            "glmnet": self.name != "thorough" and not is_wide,
        }
        return {name for name, applies in rules.items() if applies}

    def _for_table(
        self, name: str, learner: Any, task: Task, n_rows: int, quantile: float | None
    ) -> Any:
        """Linear learners fill gaps. Trees get numbers, and are smaller for few rows."""
        learner, features = copy(learner), task.features
        if name == "boosting":
            sized = _tree_sizes(self.name, n_rows)
            unset = [name for name, value in learner.get_params().items() if str(value) == _BY_SIZE]
            learner = clone(learner).set_params(**{name: sized[name] for name in unset})
            learner = _with_loss(learner, task.family, quantile)
        if name in ("boosting", "forest"):
            learner._input_form = "means" if self.name == "fast" else "numbers"
        else:
            learner._fills_gaps = True
        n_indicators = sum(column.width for column in features.columns if column.has_many_levels)
        if name == "glmnet" and n_rows * n_indicators > _LASSO_CELLS:  # it would hold them dense
            learner.columns = _plain(features)
        return learner


def _tree_sizes(library: str, n_rows: int) -> dict[str, Any]:
    """A tree's cost is mostly by the leaf. Only many rows can spare some to stop by."""
    if library == "thorough":
        return {"max_leaf_nodes": min(max(n_rows // _ROWS_PER_LEAF, 8), 20)}
    size = (n_rows >= _ROWS_FOR_TWO_FOLDS) + (n_rows >= _ROWS_TO_STOP_EARLY)
    return {
        "max_leaf_nodes": min(max(n_rows // _ROWS_PER_LEAF, 5), 31),
        "max_iter": (100, 115, 200)[size],
        "min_samples_leaf": (8, 12, 20)[size],
        "max_features": (0.5, 0.4, 0.5)[size],
        "early_stopping": (False, False, True)[size],
    }


def make_preset(name: str) -> Preset:
    shrunk: dict[str, Any] = {"alpha": 1.0, "level_alpha": "auto"}
    products = GLM(interactions=True, interaction_alpha=20.0, interaction_limit=3.0, **shrunk)
    pairs: list[tuple[str, Any]] = [("mean", Mean()), ("glm", GLM(**shrunk))]
    pairs += [("glm_interactions", products), ("gam", GAM(**shrunk)), ("glmnet", GLMNet())]
    if name == "default":
        return Preset(name, pairs)
    from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor  # slow to load

    boosting = HistGradientBoostingRegressor(
        learning_rate=0.12 if name == "fast" else 0.08,
        max_iter=140,
        min_samples_leaf=8,
        l2_regularization=1.0,
        max_features=0.5,
        early_stopping=False,
        n_iter_no_change=8,
        categorical_features=None,  # on real tables, its own splits overfitted the levels
    ).set_params(**dict.fromkeys(_tree_sizes(name, 0), _BY_SIZE))
    forest = ExtraTreesRegressor(50, min_samples_leaf=2, max_features=0.6)
    trees = [("boosting", boosting)] + [("forest", forest)] * (name == "thorough")
    return Preset(name, pairs + trees)


def default_folds(library: Any, n_rows: int, quantile: float | None) -> int:
    """A quantile comes from held-out residuals, which few folds would make too large."""
    if quantile or not (isinstance(library, Preset) and library.name == "fast"):
        return _USUAL_FOLDS
    return 3 if n_rows < _ROWS_FOR_TWO_FOLDS else 2


def is_presets_tree(learner: Any) -> bool:
    return hasattr(learner, "_input_form")


def _plain(features: Features) -> list[int]:
    return [j for j in range(features.n_columns) if not features.column(j).has_many_levels]


def _with_loss(boosting: Any, family: Family, quantile: float | None) -> Any:
    from sklearn.ensemble import HistGradientBoostingClassifier

    if boosting.loss != "squared_error":
        return boosting
    if quantile is not None:
        return boosting.set_params(loss="quantile", quantile=quantile)
    if family.name == "binomial":
        settings = {k: v for k, v in boosting.get_params().items() if k not in ("loss", "quantile")}
        return HistGradientBoostingClassifier(**settings)
    if family.has_log_link:
        return boosting.set_params(loss="gamma" if family.name == "gamma" else "poisson")
    return boosting
