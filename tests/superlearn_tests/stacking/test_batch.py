import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import Ridge

from superlearn import GLM, Mean, SuperLearnerRegressor, fit_stacks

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
