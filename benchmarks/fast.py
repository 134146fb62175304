"""The library "fast" beside scikit-learn's histogram boosting with its defaults, on one thread."""

import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from common import parse_options, show
from joblib import Memory, Parallel, delayed
from sklearn.datasets import make_friedman1
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.model_selection import KFold
from tables import FRESH, SOURCES, load
from threadpoolctl import threadpool_limits

from superlearn import SuperLearnerClassifier, SuperLearnerRegressor

LEAST_ROWS, MOST_ROWS = 300, 50_000
FOLDS = KFold(5, shuffle=True, random_state=1)


def make(name: str, is_class: bool) -> Any:
    if name == "fast":
        return (SuperLearnerClassifier if is_class else SuperLearnerRegressor)(name, random_state=0)
    kind = HistGradientBoostingClassifier if is_class else HistGradientBoostingRegressor
    return kind(random_state=0)


def score(name: str, X: pd.DataFrame, y: Any, splits: Any) -> tuple[float, float]:
    """The squared error, which for classes is the Brier score; and the CPU seconds of the fits."""
    is_class, errors, seconds = len(set(y)) == 2, [], 0.0
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for train, test in splits:
            start = time.process_time()
            model = make(name, is_class).fit(X.iloc[train], y[train])
            seconds += time.process_time() - start
            new = X.iloc[test]
            errors += [
                *(model.predict_proba(new)[:, 1] if is_class else model.predict(new)) - y[test]
            ]
    return float(np.mean(np.square(errors))), seconds


def compare(table: str) -> dict[str, Any]:
    X, y = load(table, MOST_ROWS)
    X = X.astype({name: "category" for name in X if X[name].dtype.kind not in "biuf"})
    ours, theirs = (score(name, X, y, FOLDS.split(X)) for name in ("fast", "boosting"))
    return {"rows": len(X), "error": ours[0] / theirs[0], "time": ours[1] / theirs[1]}


def tables(options: Any) -> None:
    names = [name for name in SOURCES if len(load(name, MOST_ROWS)[1]) >= LEAST_ROWS]
    remembered = Memory(options.checkpoints, verbose=0).cache(compare)
    table = pd.DataFrame(Parallel(options.jobs)(map(delayed(remembered), names)), names)
    table = table.assign(fresh=table.index.isin(FRESH)).sort_values("rows")
    show("Ratios to boosting", table.rename_axis("table").reset_index())
    logs = np.log(table[["error", "time"]])
    for title, own in {"All": logs, "Fresh": logs[table["fresh"]]}.items():
        show(f"{title}: {len(own)} tables", np.exp(own.agg(["mean", "max"])).reset_index())


def grow(name: str, n_rows: int) -> list[float]:
    """Friedman's simulated surface, with a category and some gaps."""
    values, y = make_friedman1(n_rows + MOST_ROWS, noise=1, random_state=0)
    X = pd.DataFrame(values).rename(columns=str)
    X["site"], X["9"] = pd.Categorical((50 * X["8"]).astype(int)), X["9"].where(X["7"] > 0.1)
    rows = np.arange(len(y))
    error, seconds = score(name, X, y, [(rows[:n_rows], rows[n_rows:])])
    return [error, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


def growth(_: Any) -> None:
    rows = []
    for n_rows in (10**4, 10**5, 10**6):
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            ours, theirs = pool.map(grow, ["fast", "boosting"], [n_rows] * 2)
        rows.append([n_rows, *ours[1:], *np.divide(ours, theirs)])
    columns = ["rows", "seconds", "peak GB", "error ratio", "time ratio", "memory ratio"]
    show("Growth", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    studies = {"tables": tables, "growth": growth}
    options = parse_options(__doc__, studies)
    for study in options.studies:
        studies[study](options)
