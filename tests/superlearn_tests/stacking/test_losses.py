"""A quantile, the AUC and the user's own loss, each against a grid of weights."""

from itertools import product

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import (
    make_scorer,
    mean_absolute_error,
    mean_pinball_loss,
    r2_score,
    roc_auc_score,
)
from sklearn.model_selection import KFold

from superlearn import (
    GLM,
    LearnerWarning,
    Mean,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    nested_cv,
)

pytestmark = pytest.mark.filterwarnings("error")
GRID = [np.array([a, b, 20 - a - b]) / 20 for a, b in product(range(21), repeat=2) if a + b <= 20]
BY_COLUMN = [GLM(columns=[j]) for j in range(3)]


def assert_best(stack, risk, slack=1e-7):
    found = risk(stack.cv_predictions_ @ stack.weights_)
    assert found <= min(risk(stack.cv_predictions_ @ mix) for mix in GRID) + slack
    assert stack.cv_risk_ == pytest.approx([risk(own) for own in stack.cv_predictions_.T])
    assert stack.weights_.sum() == pytest.approx(1)


def test_a_quantile(rng):
    X, weight = rng.normal(size=(300, 3)), rng.random(300)
    y = X[:, 0] + rng.normal(size=300)
    library = [QuantileRegressor(quantile=q, alpha=a) for q, a in ((0.7, 0), (0.97, 0), (0.9, 1))]
    stack = SuperLearnerRegressor(library, loss=("quantile", 0.9), cv=2).fit(X, y, weight)
    assert_best(stack, lambda mean: mean_pinball_loss(y, mean, alpha=0.9, sample_weight=weight))
    with pytest.warns(LearnerWarning, match="lie below this stack, not 90%"):
        stack.set_params(learners=[GLM()]).fit(X, y)


@pytest.mark.parametrize("library", ["default", "fast"])
def test_a_named_library_predicts_the_quantile(library, rng):
    X = rng.normal(size=(1000, 2))
    stack = SuperLearnerRegressor(library, loss=("quantile", 0.9), random_state=0)
    stack.fit(X, X[:, 0] + rng.normal(size=1000))
    assert norm.cdf(stack.predict(X) - X[:, 0]).mean() == pytest.approx(0.9, abs=0.03)
    with pytest.raises(ValueError, match="fitted for its quantile"):
        stack.reweight(loss="squared")


def test_a_quantile_of_costs_follows_the_exposure(rng):
    X, offset = rng.normal(size=(2000, 1)), rng.uniform(0, 6, 2000)
    stack = SuperLearnerRegressor(family="gamma", loss=("quantile", 0.9), random_state=0)
    stack.fit(X, rng.exponential(np.exp(offset)), offset=offset)
    for each in (0.0, 6.0):
        rate = stack.predict(X, offset=each).mean() / np.exp(each)
        assert rate == pytest.approx(np.log(10), rel=0.1)


def test_the_auc_is_taken_within_the_folds(rng):
    X, weight, folds = rng.normal(size=(600, 3)), rng.random(600), KFold(3)
    y = rng.random(600) < expit(X @ [1.5, 0.7, 0])
    tests = [test for _, test in folds.split(X)]

    def risk(mean):
        areas = [roc_auc_score(y[k], mean[k], sample_weight=weight[k]) for k in tests]
        return 1 - np.average(areas, weights=[weight[k].sum() for k in tests])

    stack = SuperLearnerClassifier(BY_COLUMN, loss="auc", cv=folds).fit(X, y, weight)
    assert_best(stack, risk, slack=1e-3)  # a step function, which no search is sure to top
    stack.set_params(learners=[Mean(), GLM()]).fit(X, y)
    assert (stack.weights_.tolist(), stack.cv_risk_[0]) == ([0, 1], pytest.approx(0.5))


def test_nested_cv_gives_the_mean_no_skill_among_sites_that_differ(rng):
    X, site = rng.normal(size=(600, 1)), np.arange(600) // 150
    y = rng.random(600) < expit(site - 2 + X[:, 0])
    result = nested_cv(SuperLearnerClassifier([Mean(), GLM()], loss="auc"), X, y, groups=site, cv=4)
    within = np.mean([roc_auc_score(y[site == k], X[site == k, 0]) for k in range(4)])
    assert result.table.loc[["mean", "glm"], "auc"].tolist() == pytest.approx([0.5, within])
    assert result.table["risk"].tolist() == pytest.approx((1 - result.table["auc"]).tolist())


def lopsided(y, mean):
    return np.expm1(y - mean) - (y - mean)


@pytest.mark.parametrize(
    ("loss", "by_row"), [(lopsided, lopsided), (mean_absolute_error, lambda y, m: abs(y - m))]
)
def test_the_users_own_function(loss, by_row, rng):
    X, weight = rng.normal(size=(300, 3)), rng.random(300)
    y = X @ [1, 0.7, 0.5] + rng.normal(size=300)
    stack = SuperLearnerRegressor(BY_COLUMN, loss=loss).fit(X, y, weight)
    assert_best(stack, lambda mean: np.average(by_row(y, mean), weights=weight))


@pytest.mark.parametrize(
    "loss",
    ["auc", ("quantile", 90), "quantile", lambda y, mean: y[:3], r2_score, make_scorer(r2_score)],
)
def test_a_loss_that_does_not_suit_is_refused(loss, rng):
    with pytest.raises(ValueError, match="loss"):
        SuperLearnerRegressor(loss=loss).fit(rng.normal(size=(50, 2)), rng.normal(size=50))
