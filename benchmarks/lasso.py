"""GLMNet's CPU time and held-out risk, as ratios to scikit-learn's cross-validated lasso."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import parse_options, show
from scipy.signal import lfilter
from scipy.special import expit
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tables import load
from threadpoolctl import threadpool_limits

from superlearn import GLMNet

# Rows, columns, the correlation of neighbours and that of all pairs, and columns with an effect.
SIMULATED = {
    "independent": (2000, 500, 0.0, 0.0, 20),
    "independent, all matter": (2000, 500, 0.0, 0.0, 500),
    "neighbours 0.5": (2000, 500, 0.5, 0.0, 20),
    "neighbours 0.95": (2000, 500, 0.95, 0.0, 20),
    "all pairs 0.5": (2000, 500, 0.0, 0.5, 20),
    "wide": (200, 2000, 0.5, 0.0, 10),
    "small": (300, 20, 0.5, 0.0, 5),
}


def tables(name: str) -> tuple[np.ndarray, np.ndarray, int]:
    """X, y, and how many of the rows are for training."""
    if name == "spectra":
        X, y = load("meats", 3000)
        return X.to_numpy(), y, 160
    n_rows, n_columns, near, shared, n_effects = SIMULATED[name]
    rng = np.random.default_rng(0)
    X = lfilter([np.sqrt(1 - near**2)], [1, -near], rng.normal(size=(n_rows + 5000, n_columns)))
    X = np.sqrt(1 - shared) * X + np.sqrt(shared) * rng.normal(size=(len(X), 1))
    signal = X[:, rng.permutation(n_columns)[:n_effects]] @ rng.normal(size=n_effects)
    return X, 1.5 * signal / signal.std() + rng.normal(size=len(X)), n_rows


def measure(model: Any, X: np.ndarray, y: np.ndarray, n_rows: int) -> np.ndarray:
    """The least of three times, and the squared error on the other rows."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        model.fit(X[:n_rows], y[:n_rows])
        seconds.append(time.process_time() - start)
    return np.array([min(seconds), np.mean((model.predict(X[n_rows:]) - y[n_rows:]) ** 2)])


def compare(name: str) -> dict[str, Any]:
    X, y, n_rows = tables(name)
    with warnings.catch_warnings(action="ignore"):
        peer = measure(make_pipeline(StandardScaler(), LassoCV()), X, y, n_rows)
    seconds, risk = measure(GLMNet(), X, y, n_rows) / peer
    row = {"data": name, "LassoCV's seconds": peer[0], "time": seconds, "risk": risk}
    standard, rng = (y - y.mean()) / y.std(), np.random.default_rng(1)
    others = {
        "binomial": rng.binomial(1, expit(2 * standard)),
        "poisson": rng.poisson(np.exp(standard)),
    }
    for family, response in others.items():
        row[f"time, {family}"] = measure(GLMNet(family=family), X, response, n_rows)[0] / peer[0]
    return row


if __name__ == "__main__":
    options = parse_options(__doc__, [*SIMULATED, "spectra"])
    with threadpool_limits(1):
        show("The lasso", pd.DataFrame(map(compare, options.studies)))
