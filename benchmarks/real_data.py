"""Held-out risk and CPU time on real tables: our stacks, beside scikit-learn's."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import parse_options, show
from joblib import Memory, Parallel, delayed
from sklearn import ensemble
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tables import FRESH, SOURCES, load
from threadpoolctl import threadpool_limits

from superlearn import SuperLearnerRegressor

MOST_ROWS = 3000
FOLDS = KFold(3, shuffle=True, random_state=0)
STACKS = ["peer", "default", "thorough"]


def peer(is_class: bool) -> Any:
    """Boosting, a forest and a cross-validated lasso, each with its defaults."""
    kind = "Classifier" if is_class else "Regressor"
    lasso = LogisticRegressionCV(l1_ratios=[1], solver="saga") if is_class else LassoCV()
    learners = [
        ("boosting", getattr(ensemble, f"HistGradientBoosting{kind}")(random_state=0)),
        ("forest", getattr(ensemble, f"RandomForest{kind}")(random_state=0)),
        ("lasso", make_pipeline(SimpleImputer(), StandardScaler(), lasso)),
    ]
    return getattr(ensemble, f"Stacking{kind}")(learners)


def score(name: str, stack: str) -> tuple[float, float]:
    """Squared error, which for classes is the Brier score; and the seconds of the fits."""
    X, y = load(name, MOST_ROWS)
    is_class, mean, seconds = len(set(y)) == 2, np.empty(len(y)), 0.0
    if stack == "peer":
        X, model = pd.get_dummies(X, drop_first=True).astype(float), peer(is_class)
    else:
        family = "binomial" if is_class else "gaussian"
        model = SuperLearnerRegressor(stack, family=family, random_state=0)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for train, test in FOLDS.split(X):
            start = time.process_time()
            model.fit(X.iloc[train], y[train])
            seconds += time.process_time() - start
            predicted = getattr(model, "predict_proba", model.predict)(X.iloc[test])
            mean[test] = predicted if predicted.ndim == 1 else predicted[:, 1]
    return float(np.mean((mean - y) ** 2)), seconds


def compare(name: str) -> dict[str, float]:
    (risk, seconds), default, thorough = (score(name, stack) for stack in STACKS)
    return {
        "peer's risk": risk,
        "default / peer": default[0] / risk,
        "thorough / peer": thorough[0] / risk,
        "thorough / default": thorough[0] / default[0],
        "time, thorough / peer": thorough[1] / seconds,
    }


if __name__ == "__main__":
    options = parse_options(__doc__, SOURCES)
    remembered = Memory(options.checkpoints, verbose=0).cache(compare)
    rows = Parallel(options.jobs)(delayed(remembered)(name) for name in options.studies)
    table = pd.DataFrame(rows, pd.Index(options.studies, name="data"))
    logs, is_fresh = np.log(table.iloc[:, 1:]), table.index.isin(FRESH)
    table.loc["geometric mean"] = np.exp(logs.mean())
    table.loc["of the fresh tables"] = np.exp(logs[is_fresh].mean())
    show("Real data", table.reset_index())
