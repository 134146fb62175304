"""What must hold of every learner and stack in MODELS, on generated problems."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit
from xgboost import XGBRegressor

from superlearn import (
    GAM,
    GLM,
    GLMNet,
    Mean,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    fit_stacks,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore::superlearn.LearnerWarning")
N_ROWS = 240
FAMILIES = ["gaussian", "binomial", "poisson", "gamma", ("tweedie", 1.3)]


@dataclass(frozen=True)
class Problem:
    X: object
    y: np.ndarray
    weight: np.ndarray
    offset: np.ndarray | None
    fold: np.ndarray
    family: object

    def __repr__(self):
        return f"Problem({self.family}, {self.X.shape}, has_offset={self.offset is not None})"


def simulate(seed, family, n_flags, n_sites, has_offset):
    """A skewed column, a mostly zero one, rare flags, and any categories."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"dose": rng.lognormal(0, 0.6, N_ROWS), "age": rng.normal(60, 9, N_ROWS)})
    X["stay"] = rng.exponential(size=N_ROWS) * (rng.random(N_ROWS) < 0.4)
    X[[f"flag {k}" for k in range(n_flags)]] = 1.0 * (rng.random((N_ROWS, n_flags)) < 0.12)
    offset = 0.3 * rng.normal(size=N_ROWS)
    linear = 0.4 * np.log(X.dose) + 0.03 * (X.age - 60) - 0.2 * X.stay + has_offset * offset
    if n_sites:
        site = rng.permutation(N_ROWS) % n_sites
        X["site"], linear = [f"s{k}" for k in site], linear + 0.4 * rng.normal(size=n_sites)[site]
    linear = linear.to_numpy()
    y = {
        "gaussian": linear + rng.normal(size=N_ROWS),
        "binomial": (rng.binomial(2, expit(linear)) + 0.5) / 3,  # a fraction, so none separates
        "poisson": rng.poisson(3 * np.exp(linear)),
        "gamma": rng.gamma(2, 500 * np.exp(linear)),
    }.get(family, rng.gamma(rng.poisson(2 * np.exp(linear)), 100))
    weight, fold = rng.integers(1, 4, N_ROWS), rng.permutation(N_ROWS) % 4
    return Problem(X, 1.0 * y, 1.0 * weight, offset if has_offset else None, fold, family)


def problems(n_sites=(0, 3, 24), has_offset=(False, True)):
    parts = (FAMILIES, (0, 22), n_sites, has_offset)
    return st.builds(simulate, st.integers(0, 1000), *map(st.sampled_from, parts))


def alone(learner):
    def predict(p):
        model = clone(learner).set_params(family=p.family)
        if hasattr(model, "cv"):
            model.cv = PredefinedSplit(p.fold)
        return model.fit(p.X, p.y, p.weight, p.offset).predict(p.X, p.offset)

    return predict


def stacked(library, **options):
    return alone(SuperLearnerRegressor(library, random_state=0, **options))


def batched(library):
    def predict(p):
        options = {"family": p.family, "sample_weight": p.weight, "offset": p.offset}
        stacks = fit_stacks(library, p.X, p.y, folds=p.fold, random_state=0, **options)
        return stacks.predict(p.X, p.offset)[:, 0]

    return predict


def classified(p):
    stack = SuperLearnerClassifier(cv=PredefinedSplit(p.fold))
    return stack.fit(p.X, p.y > np.median(p.y), p.weight, p.offset).predict_proba(p.X, p.offset)


def in_three_classes(p):
    classes = np.digitize(p.y, np.quantile(p.y, [0.3, 0.7]), right=True)
    return (
        SuperLearnerClassifier(cv=PredefinedSplit(p.fold))
        .fit(p.X, classes, p.weight)
        .predict_proba(p.X)
    )


def thorough(p):
    """Without its forest, whose random splits follow how X is stored."""
    stack = SuperLearnerRegressor("thorough", random_state=0)
    return alone(stack.set_params(forest=Mean(), boosting__max_iter=5, boosting__max_features=1.0))(
        p
    )


LEARNERS = {
    "mean": Mean(),
    "glm": GLM(),
    "ridge": GLM(alpha=3.0, level_alpha="auto"),
    "products": GLM(interactions=True, alpha=5.0, level_alpha=2.0),
    "gam": GAM(alpha=1.0),
    "smoothed gam": GAM(alpha=1.0, lam="auto"),
    "lasso": GLMNet(),
    "elastic net": GLMNet(alpha=0.02, l1_ratio=0.5),
}
BOOSTERS = [
    HistGradientBoostingRegressor(max_iter=10),
    XGBRegressor(n_estimators=5, max_depth=2, n_jobs=1),
]
# By name: a function from a problem to its predictions. One line adds a model.
MODELS = {name: alone(learner) for name, learner in LEARNERS.items()} | {
    "default stack": stacked(None),
    "stack by deviance": stacked(None, loss="log"),
    "classifier": classified,
    "three classes": in_three_classes,
    "thorough": thorough,
    "batch": batched(None),
    "unpenalised stack": stacked([Mean(), GLM()]),
    "unpenalised batch": batched([Mean(), GLM()]),
    "outside learners": stacked([Mean(), Ridge(solver="lsqr", tol=1e-12), *BOOSTERS]),
}
WITH_TREES = {"outside learners", "thorough"}
every_model = pytest.mark.parametrize("model", MODELS)


def assert_same(model, changed, problem, rtol=1e-4):
    takes_no_offset = model in WITH_TREES and problem.family == "binomial"
    assume(not (takes_no_offset and problem.offset is not None))
    expected = MODELS[model](problem)
    assert_allclose(MODELS[model](changed)[:N_ROWS], expected, rtol, rtol * np.abs(expected).max())


@every_model
@given(problems(), st.sampled_from([1e-9, 7.0, 1e12]))
def test_scaling_all_weights_changes_nothing(model, problem, scale):
    assert_same(model, replace(problem, weight=scale * problem.weight), problem)


@pytest.mark.parametrize("model", ["mean", "glm", "unpenalised stack", "unpenalised batch"])
@given(problems())
def test_whole_weights_equal_copies_in_one_fold(model, p):
    rows = np.append(np.arange(N_ROWS), np.repeat(np.arange(N_ROWS), p.weight.astype(int) - 1))
    offset = None if p.offset is None else p.offset[rows]
    copies = Problem(p.X.iloc[rows], p.y[rows], np.ones(len(rows)), offset, p.fold[rows], p.family)
    assert_same(model, copies, p)


@every_model
@given(problems(n_sites=[0]), st.sampled_from([sparse.csr_matrix, sparse.csc_array]))
def test_dense_equals_sparse(model, problem, kind):
    assert_same(model, replace(problem, X=kind(problem.X.to_numpy())), problem)


@every_model
@given(problems(has_offset=[True]), st.sampled_from([17.3, -20.0, 2.0]))
def test_a_shifted_offset_is_absorbed(model, problem, shift):
    assert_same(model, replace(problem, offset=problem.offset + shift), problem)


@every_model
@given(problems(n_sites=[3, 24]), st.permutations(range(24)), st.booleans())
def test_the_names_of_labels_and_columns_change_nothing(model, problem, codes, is_declared):
    site = problem.X["site"].map(lambda label: 10**7 + codes[int(label[1:])])
    site = site.astype("category") if is_declared else site.map("[{}], é".format)
    renamed = problem.X.assign(site=site).rename(columns=lambda name: f"<{name[::-1]}>")
    assert_same(model, replace(problem, X=renamed), problem)


@pytest.mark.parametrize("model", sorted(MODELS.keys() - WITH_TREES))
@given(problems(), st.integers(0, 100))
def test_the_order_of_columns_changes_nothing(model, problem, seed):
    assert_same(
        model, replace(problem, X=problem.X.sample(frac=1, axis=1, random_state=seed)), problem
    )


# A lasso's given penalty is in the response's units, as in glmnet.
@pytest.mark.parametrize("model", sorted(MODELS.keys() - WITH_TREES - {"elastic net"}))
@given(st.integers(0, 1000), st.sampled_from(FAMILIES[3:]), st.sampled_from([1e-3, 1e4]))
def test_the_unit_of_a_cost_changes_only_the_unit(model, seed, family, unit):
    costs = simulate(seed, family, 0, 24, True)
    expected = MODELS[model](costs) * (1 if "class" in model else unit)
    assert_allclose(MODELS[model](replace(costs, y=unit * costs.y)), expected, rtol=1e-3)


# In a stack, the cross-validated lasso deals its own folds.
@pytest.mark.parametrize("name", [name for name in LEARNERS if name != "lasso"])
@pytest.mark.parametrize("engine", [stacked, batched])
@given(problems())
def test_a_stack_of_one_is_that_learner_within_the_limit(name, engine, p):
    expected = MODELS[name](p)
    is_inside = (expected >= p.y.min()) & (expected <= p.y.max())
    predicted = engine([LEARNERS[name]])(p)
    assert_allclose(predicted[is_inside], expected[is_inside], 1e-4, 1e-4 * p.y.std())


@given(problems(), st.integers(0, 1000))
def test_a_stack_in_a_batch_is_that_stack_alone(p, seed):
    """Its scales come from all rows, so the ridge here is on the levels only."""
    library = [Mean(), GLM(level_alpha="auto", columns=[0, 1, p.X.shape[1] - 1])]
    y = np.column_stack([np.random.default_rng(seed).permutation(p.y), p.y])
    train = np.array([[True] * 4, [False, True, True, True]])
    options = {"folds": p.fold, "family": p.family, "sample_weight": p.weight}
    together = fit_stacks(library, p.X, y, train=train, **options)[[1]].predict(p.X)
    expected = fit_stacks(library, p.X, p.y, train=train[1:], **options).predict(p.X)
    assert_allclose(together, expected, rtol=1e-3, atol=1e-3 * p.y.std())
