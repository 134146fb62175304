"""Speed on one thread, as ratios to the same stack written plainly on statsmodels and pygam."""

import operator
import time
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import pygam
import statsmodels.api as sm
from common import show
from scipy.optimize import nnls
from scipy.special import expit
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer
from threadpoolctl import threadpool_limits

import twophase
from superlearn import GAM, GLM, SuperLearnerRegressor

N_ROWS, N_COLUMNS, ROUNDS = 2500, 5, 15


def baseline(X: np.ndarray, y: np.ndarray, weight: np.ndarray, family: str) -> np.ndarray:
    is_gaussian = family == "gaussian"
    model = sm.families.Gaussian() if is_gaussian else sm.families.Binomial()
    designs = [sm.add_constant(X), PolynomialFeatures(interaction_only=True).fit_transform(X)]

    def fit(rows: Any) -> tuple[list[Any], Any]:
        glms = [sm.GLM(y[rows], D[rows], model, var_weights=weight[rows]).fit() for D in designs]
        terms = reduce(operator.add, (pygam.s(j, n_splines=8) for j in range(N_COLUMNS)))
        gam = (pygam.LinearGAM if is_gaussian else pygam.LogisticGAM)(terms)
        return glms, gam.fit(X[rows], y[rows], weights=weight[rows])

    held_out = np.empty((len(y), 3))
    for train, test in KFold(5).split(X):
        glms, gam = fit(train)
        means = [glm.predict(D[test]) for glm, D in zip(glms, designs, strict=True)]
        held_out[test] = np.column_stack([*means, gam.predict_mu(X[test])])
    fit(slice(None))
    return nnls(held_out * np.sqrt(weight)[:, None], y * np.sqrt(weight))[0]


def ours(X: np.ndarray, y: np.ndarray, weight: np.ndarray, family: str) -> None:
    library = [GLM(), GLM(interactions=True), GAM()]
    SuperLearnerRegressor(library, family=family, meta="nnls").fit(X, y, weight)


def scikit_learn(X: np.ndarray, y: np.ndarray, weight: np.ndarray, family: str) -> None:
    """Without the weights, which its stacks do not pass into a Pipeline by default."""
    is_gaussian = family == "gaussian"
    final = Ridge if is_gaussian else LogisticRegression
    learners = [
        ("glm", final()),
        ("products", make_pipeline(PolynomialFeatures(interaction_only=True), final())),
        ("splines", make_pipeline(SplineTransformer(n_knots=6), final())),
    ]
    if is_gaussian:
        StackingRegressor(learners, LinearRegression(positive=True)).fit(X, y)
    else:
        StackingClassifier(learners).fit(X, y)


def median_times(tasks: dict[tuple[str, str], Callable[[], Any]]) -> pd.Series:
    """Tasks take turns, so that a slow spell of the machine touches all alike."""
    seconds: dict[tuple[str, str], list[float]] = {name: [] for name in tasks}
    for _ in range(ROUNDS):
        for name, task in tasks.items():
            start = time.perf_counter()
            task()
            seconds[name].append(time.perf_counter() - start)
    return pd.DataFrame(seconds).median()


def main() -> None:
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(N_ROWS, N_COLUMNS)), rng.uniform(0.5, 2, N_ROWS)
    linear = X[:, 0] + np.sin(2 * X[:, 1]) + 0.5 * X[:, 2] * X[:, 3]
    responses = {
        "gaussian": linear + rng.normal(size=N_ROWS),
        "binomial": rng.binomial(1, expit(linear)).astype(float),
    }
    tasks = {
        (family, name): partial(stack, X, y, weight, family)
        for family, y in responses.items()
        for name, stack in {
            "baseline": baseline,
            "superlearn": ours,
            "scikit-learn": scikit_learn,
        }.items()
    }
    study = twophase.datasets.paper_simulation(N_ROWS, 0.3)
    tasks["binomial", "whole analysis"] = lambda: twophase.estimate(
        study.data, **study.roles
    ).summary()
    with threadpool_limits(1):
        times = median_times(tasks)
    table = times.rename_axis(["family", "task"]).reset_index(name="seconds")
    table["baseline / task"] = table["family"].map(times[:, "baseline"]) / table["seconds"]
    show("Speed", table)


if __name__ == "__main__":
    main()
