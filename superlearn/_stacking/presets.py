"""The libraries that have names. Each adapts to the problem when it is fitted."""

from copy import copy
from typing import Any

from superlearn._data.families import Family
from superlearn._data.features import Features
from superlearn._learners.lasso import GLMNet
from superlearn._learners.models import GAM, GLM, Mean

_WIDE = 40  # columns; beyond this, all pairwise products would take minutes
_LASSO_COLUMNS, _LASSO_ROWS_PER_COLUMN = 15, 10
_LASSO_CELLS = 300_000
_LEAVES, _LEAST_LEAVES, _ROWS_PER_LEAF = 20, 8, 35


class Preset(list[tuple[str, Any]]):
    """(name, learner) pairs that stay adaptable after their parameters are set."""

    is_thorough = is_adapted = False

    def adapted(self, features: Features, n_rows: int, family: Family) -> "Preset":
        """A category of many levels is in no products, and so counts for no columns."""
        if self.is_adapted:
            return self
        plain = [j for j in range(features.n_columns) if not features.column(j).has_many_levels]
        width = sum(features.column(j).width for j in plain)
        n_indicators = sum(column.width for column in features.columns if column.has_many_levels)
        wants_lasso = self.is_thorough or _LASSO_COLUMNS <= width > n_rows / _LASSO_ROWS_PER_COLUMN
        library = Preset()
        library.is_thorough, library.is_adapted = self.is_thorough, True
        for name, learner in self:
            if name == "glm_interactions" and type(learner) is GLM and width > _WIDE:
                continue
            if name == "glmnet" and type(learner) is GLMNet:
                if not wants_lasso:
                    continue
                if n_rows * n_indicators > _LASSO_CELLS:  # it would hold them all dense
                    learner = copy(learner)
                    learner.columns = plain
            library.append(
                (name, _for_any_table(learner, family, n_rows) if self.is_thorough else learner)
            )
        return library


def make_preset(name: str | None) -> Preset:
    shrunk: dict[str, Any] = {"alpha": 1.0, "level_alpha": "auto"}
    products = GLM(interactions=True, interaction_alpha=20.0, interaction_limit=3.0, **shrunk)
    preset = Preset([("mean", Mean()), ("glm", GLM(**shrunk)), ("glm_interactions", products)])
    preset += [("gam", GAM(**shrunk)), ("glmnet", GLMNet())]
    if name == "thorough":
        from sklearn.ensemble import (
            ExtraTreesRegressor,
            HistGradientBoostingRegressor,
        )  # slow to load

        boosting = HistGradientBoostingRegressor(
            learning_rate=0.08,
            max_iter=140,
            max_leaf_nodes=_LEAVES,
            min_samples_leaf=8,
            l2_regularization=1.0,
            max_features=0.5,
            early_stopping=False,
            categorical_features=None,  # on real tables, its own splits overfitted the levels
        )
        preset += [
            ("boosting", boosting),
            ("forest", ExtraTreesRegressor(50, min_samples_leaf=2, max_features=0.6)),
        ]
        preset.is_thorough = True
    return preset


def _for_any_table(learner: Any, family: Family, n_rows: int) -> Any:
    """Linear learners fill gaps. Boosting gets the family's loss, and small trees for few rows."""
    from sklearn.base import clone
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    if type(learner) in (GLM, GAM, GLMNet):
        learner = copy(learner)
        learner._fills_gaps = True
    if type(learner) is HistGradientBoostingRegressor and learner.max_leaf_nodes == _LEAVES:
        leaves = min(max(n_rows // _ROWS_PER_LEAF, _LEAST_LEAVES), _LEAVES)
        learner = clone(learner).set_params(max_leaf_nodes=int(leaves))
    if type(learner) is HistGradientBoostingRegressor and learner.loss == "squared_error":
        if family.name == "binomial":
            settings = {
                k: v for k, v in learner.get_params().items() if k not in ("loss", "quantile")
            }
            return HistGradientBoostingClassifier(**settings)
        if family.has_log_link:
            return clone(learner).set_params(loss="gamma" if family.name == "gamma" else "poisson")
    return learner
