import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from superlearn import GAM, GLM, Mean, SuperLearnerRegressor, fit_stacks

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_batch_equals_a_loop_of_stacks(family, outside, rng):
    X, folds = rng.normal(size=(300, 3)), rng.integers(0, 5, 300)
    linear = (0.5 * X[:, 0] + 0.2 * X[:, 1] * X[:, 2])[:, None] + np.zeros(3)
    draws = {"gaussian": rng.normal(linear), "binomial": rng.binomial(1, expit(linear))}
    y = draws.get(family, rng.poisson(np.exp(linear)))[:, [0, 0, 1, 2]]
    weight, train = rng.uniform(0.2, 2, (300, 2))[:, [0, 0, 0, 1]], ~np.eye(4, 5, 1, dtype=bool)
    train[0] = True
    offset = None if outside else rng.normal(0, 0.2, 300)
    library = [Mean(), GLM(), Ridge() if outside else GLM(interactions=True)]
    stacks = fit_stacks(
        library, X, y, folds=folds, train=train, family=family, sample_weight=weight, offset=offset
    )
    for k in range(4):
        rows = train[k][folds]
        cv = [(folds[rows] != fold, folds[rows] == fold) for fold in np.flatnonzero(train[k])]
        plain = SuperLearnerRegressor(library, family=family, cv=cv)
        plain.fit(X[rows], y[rows, k], weight[rows, k], None if outside else offset[rows])
        assert_allclose(stacks.weights[k], plain.weights_, atol=1e-4)
        assert_allclose(
            stacks[k : k + 1].predict(X, offset)[:, 0], plain.predict(X, offset), 1e-4, 1e-5
        )


def test_borrowed_weights(rng):
    X, folds = rng.normal(size=(100, 2)), np.arange(100) % 5
    y = X + rng.normal(size=(100, 2))
    own, borrowed = (fit_stacks(None, X, y, folds=folds, weights_from=k) for k in (None, [1, 1]))
    assert_allclose(borrowed.weights, own.weights[[1, 1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": np.zeros(10, dtype=int)}, "two folds or more"),
        ({"folds": np.arange(10) / 2}, "whole number"),
        ({"train": np.ones((3, 2), dtype=bool), "sample_weight": np.ones((10, 2))}, "must agree"),
        ({"sample_weight": -np.ones(10)}, "0 or more"),
        ({"loss": "huber"}, "'squared' or 'log'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_stacks(
            [GLM()], np.eye(10)[:, :2], np.arange(10), **{"folds": np.arange(10) % 2} | options
        )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_log_loss_weights_equal_the_convex_solvers(family, rng):
    X, folds = rng.normal(size=(400, 3)), np.arange(400) % 5
    linear = 0.5 * X[:, 0] + 0.2 * X[:, 1] * X[:, 2] - 1
    draws = {"gaussian": rng.normal(linear), "binomial": rng.binomial(1, expit(linear))}
    y, weight = draws.get(family, rng.poisson(np.exp(linear))), rng.uniform(0.2, 2, 400)
    library, options = [Mean(), GLM(), GLM(interactions=True)], {"family": family, "loss": "log"}
    stacks = fit_stacks(library, X, y, folds=folds, sample_weight=weight, **options)
    cv = [(folds != fold, folds == fold) for fold in range(5)]
    plain = SuperLearnerRegressor(library, cv=cv, **options).fit(X, y, weight)
    assert_allclose(stacks.weights[0], plain.weights_, atol=2e-3)


def test_log_loss_finds_a_hazard_ratio(rng):
    x = rng.normal(size=(5000, 1))
    time = rng.exponential(np.exp(-0.5 * x[:, 0]))
    exposure = np.log(np.minimum(time, 1))
    options = {"folds": np.arange(5000) % 5, "family": "poisson", "offset": exposure}
    stacks = fit_stacks([Mean(), GLM()], x, time < 1, loss="log", **options)
    low, high = stacks.predict([[-1], [1]], 0.0)[:, 0]
    assert np.log(high / low) / 2 == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_many_weights_on_a_wide_design_equal_one_fit_each(scale, rng):
    """Such a batch borrows Hessians, however unlike the weights are."""
    X, folds = rng.normal(size=(600, 200)), np.arange(600) % 5
    y, weight = scale * (X[:, 0] + rng.normal(size=600)), rng.lognormal(size=(600, 6))
    options = {"train": ~np.eye(6, 5, -1, dtype=bool), "weights_from": [0] * 6}
    stacks = fit_stacks([GLM(alpha=5.0)], X, y, folds=folds, sample_weight=weight, **options)
    share = (weight * options["train"][:, folds].T).T
    typical = weight[:, 0] / weight[:, 0].sum()
    unit = X / np.sqrt(typical @ (X - typical @ X) ** 2)
    for own, found in zip(share, stacks.predict(X).T, strict=True):
        ridge = Ridge(5.0).fit(unit, y, own * own.sum() / (own @ own))
        assert_allclose(found, ridge.predict(unit), atol=3e-3 * scale)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("is_rare", [False, True])
def test_a_start_from_some_rows_reaches_the_same_fit(family, is_rare, rng):
    X, folds = rng.normal(size=(15_000, 4)), np.arange(15_000) // 3000
    y = rng.binomial(1, expit(2 * X[:, 0] - 8 * is_rare))
    y[::3] *= not is_rare  # the rows that give the start then hold no event
    stacks = fit_stacks([GLM(alpha=1.0)], X, y, folds=folds, family=family)
    alone = GLM(alpha=1.0, family=family).fit(X, y)
    fenced = np.minimum(alone.predict(X), 2)  # a stack stops at twice the largest count
    assert_allclose(stacks.predict(X)[:, 0], fenced, rtol=1e-3)


def _held_out_shifts(learner, family, folds):
    """How far refits, and then one step, move the predictions of the rows that are left out."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(120, 3)), rng.integers(25, size=120)])
    y = X[:, 0] + X[:, 3] % 2 + rng.logistic(size=120)
    options = {"folds": folds, "family": family, "sample_weight": rng.uniform(1, 3, 120)}
    y = y if family == "gaussian" else 1.0 * (y > 1)
    both = (fit_stacks([learner], X, y, **options, categorical=[3], refit=k) for k in (True, False))
    return [(stacks.held_out - stacks.predict(X))[:, 0] for stacks in both]


@pytest.mark.parametrize("learner", [Mean(), GLM(columns=[0, 1, 2]), GLM()])
def test_one_step_leaves_a_row_out_of_least_squares_exactly(learner):
    refitted, stepped = _held_out_shifts(learner, "gaussian", np.arange(120))
    assert np.median(np.abs(stepped / refitted - 1)) < 1e-6


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_one_step_comes_close_to_refitting_a_penalised_learner(family, size):
    learner = GAM(alpha=1.0, interactions=True, interaction_alpha=20.0, level_alpha=2.0)
    refitted, stepped = _held_out_shifts(learner, family, np.arange(120) // size)
    assert np.linalg.norm(stepped - refitted) < 0.2 * np.linalg.norm(refitted)


def test_held_out_predictions_are_scikit_learns_and_untested_rows_have_none():
    X, y = np.random.default_rng(1).normal(size=(2, 60, 2))
    folds, train = np.arange(60) % 3, [[True, True, True], [True, True, False]]
    stacks = fit_stacks([GLM()], X, y[:, 0], folds=folds, train=train)
    expected = cross_val_predict(LinearRegression(), X, y[:, 0], cv=PredefinedSplit(folds))
    assert_allclose(stacks.held_out[:, 0], expected, atol=1e-8)
    assert (np.isnan(stacks[1:].held_out[:, 0]) == (folds == 2)).all()
    with pytest.raises(ValueError, match="Leave out train"):
        fit_stacks([GLM()], X, y[:, 0], folds=folds, train=train, refit=False)


def test_a_fold_whose_scores_cancel_moves_nothing():
    """Every fold has the same share of events, so to leave one out changes no mean."""
    rng = np.random.default_rng(0)
    for size in range(3, 60):
        folds, events = np.arange(200 * size) // size, np.arange(size) < rng.integers(1, size)
        y = rng.permuted(np.tile(events, (200, 1)), axis=1).ravel()
        stacks = fit_stacks([Mean()], y[:, None], y, folds=folds, family="binomial", refit=False)
        assert_allclose(stacks.held_out, y.mean(), atol=1e-9)
