import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import ElasticNet
from sklearn.preprocessing import scale

from superlearn import GLM, GLMNet, SuperLearnerRegressor

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("l1_ratio", [1.0, 0.4, 0.0])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_optimum_meets_its_conditions_with_weights_and_offsets(family, l1_ratio, rng):
    X, weight, offset = (
        rng.normal(2, 3, (200, 12)),
        rng.uniform(0.2, 3, 200),
        rng.normal(0, 0.5, 200),
    )
    linear = 0.2 * X[:, 0] - 0.1 * X[:, 1] + offset
    draws = {"gaussian": rng.normal(linear), "binomial": rng.binomial(1, expit(linear))}
    y = draws.get(family, rng.poisson(np.exp(linear)))
    model = GLMNet(family=family, l1_ratio=l1_ratio, alpha=0.05).fit(X, y, weight, offset)
    spread = sm.stats.DescrStatsW(X, weight).std
    residual, slopes = weight / weight.sum() * (y - model.predict(X, offset)), model.coef_ * spread
    pull = residual @ X / spread - 0.05 * (1 - l1_ratio) * slopes
    assert abs(residual.sum()) < 1e-6
    assert_allclose(pull[slopes != 0], 0.05 * l1_ratio * np.sign(slopes[slopes != 0]), atol=1e-5)
    assert (abs(pull[slopes == 0]) <= 0.05 * l1_ratio).all()
    assert (slopes == 0).any() == (l1_ratio > 0)


def test_it_equals_scikit_learn_and_without_a_penalty_the_glm(rng):
    X = scale(rng.normal(size=(80, 6)))
    y = X[:, 0] + rng.normal(size=80)
    expected = ElasticNet(0.1, l1_ratio=0.7, tol=1e-12).fit(X, y)
    assert_allclose(GLMNet(alpha=0.1, l1_ratio=0.7).fit(X, y).coef_, expected.coef_, atol=1e-6)
    plain = GLM(family="binomial").fit(X, y > 0).coef_
    assert_allclose(GLMNet(alpha=0, family="binomial").fit(X, y > 0).coef_, plain, atol=1e-5)


def test_the_penalty_is_chosen_with_groups_whole(rng):
    groups = np.repeat(np.arange(30), 6)
    X, y = rng.normal(size=(30, 60))[groups], rng.normal(size=30)[groups]
    assert GLMNet().fit(X, y, groups=groups).alpha_ > 10 * GLMNet().fit(X, y).alpha_
    stack = SuperLearnerRegressor([GLMNet()]).fit(X, y, groups=groups)
    assert stack.learners_[0].alpha_ == GLMNet().fit(X, y, groups=groups).alpha_


def test_the_default_library_gains_the_lasso_on_wide_data_even_after_set_params(rng):
    X = rng.normal(size=(600, 120))
    truth = X[:, :3].sum(axis=1)
    y = truth[:80] + rng.normal(size=80)
    stack = SuperLearnerRegressor(random_state=0).set_params(glm__alpha=1.0).fit(X[:80], y)
    assert stack.learner_names_ == ["mean", "glm", "glmnet"]
    errors = [np.mean((m.predict(X[80:]) - truth[80:]) ** 2) for m in (stack, stack.learners_[1])]
    assert errors[0] < errors[1] / 2
    assert "glmnet" not in stack.fit(X[:, :3], truth).learner_names_


@pytest.mark.parametrize("n_others", [0, 30])
def test_a_signal_in_the_difference_of_two_columns_is_found(rng, n_others):
    pair = rng.normal(size=(1200, 1)) + 0.03 * rng.normal(size=(1200, 2))
    X = np.hstack([pair, rng.normal(size=(1200, n_others))])
    y = (pair[:, 0] - pair[:, 1]) / 0.03 + 0.45 * rng.normal(size=1200)
    assert GLMNet().fit(X[:200], y[:200]).score(X[200:], y[200:]) > 0.85


def test_times_at_risk_carry_the_signal_when_every_row_has_an_event(rng):
    X = rng.normal(size=(1000, 3))
    model = GLMNet(family="poisson").fit(
        X, np.ones(1000), offset=np.log(rng.exponential(np.exp(-X[:, 0])))
    )
    assert_allclose(model.coef_, [1, 0, 0], atol=0.1)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize("n_columns", [40, 300])
def test_smooth_curves_meet_the_conditions_for_an_optimum(rng, family, n_columns):
    scores, shapes = (
        rng.normal(size=(150, 8)),
        np.cos(np.outer(range(8), np.linspace(0, 3, n_columns))),
    )
    X = (scores * 0.5 ** np.arange(8)) @ shapes + 0.01 * rng.normal(size=(150, n_columns))
    y = np.exp(scores.sum(axis=1) / 4 + 0.3 * rng.normal(size=150))
    y = 1.0 * (y > 1) if family == "binomial" else y
    factor = np.append(0, rng.uniform(0.5, 2, n_columns - 1))
    model = GLMNet(family=family, penalty_factor=factor).fit(X, y)
    mean = model.predict(X)
    score = (y - mean) / (mean if family == "gamma" else 1)
    slope, bound = score @ ((X - X.mean(0)) / X.std(0)) / 150, model.alpha_ * factor / factor.mean()
    is_used = model.coef_ != 0
    assert is_used[0]
    assert_allclose(slope[is_used], (bound * np.sign(model.coef_))[is_used], atol=1e-6)
    assert (np.abs(slope) <= bound + 1e-6).all()


def test_the_path_the_rule_and_the_plots(rng):
    X = pd.DataFrame(rng.normal(size=(200, 8)), columns=list("abcdefgh"))
    y = X["a"] + 0.3 * X["b"] + rng.normal(size=200)
    model = GLMNet(rule="1se").fit(X, y)
    table, best = model.cv_path_, model.cv_path_["deviance"].idxmin()
    assert best == GLMNet().fit(X, y).alpha_ < model.alpha_
    assert (
        model.alpha_
        == table.index[table["deviance"] <= table.loc[best, ["deviance", "se"]].sum()].max()
    )
    for alpha in table.index[[3, 12]]:
        assert_allclose(
            model.path_.loc[alpha], GLMNet(alpha=alpha).fit(X, y).named_coef_, atol=1e-8
        )
    assert model.plot().get_legend().get_texts()[0].get_text() == "a"
    assert model.plot("cv").has_data()
    assert GLMNet(alpha=9.0, penalty_factor={"h": 0}).fit(X, y).named_coef_.ne(0).tolist() == [
        False
    ] * 7 + [True]
