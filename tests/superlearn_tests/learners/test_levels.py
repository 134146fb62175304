import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

from superlearn import GAM, GLM, LearnerWarning, SuperLearnerRegressor, fit_stacks

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def sites(rng):
    site, doctor = rng.integers(80, size=1500), rng.integers(30, size=1500)
    X = pd.DataFrame({"site": [f"s{k}" for k in site], "age": rng.normal(size=1500)})
    X["doctor"] = pd.Categorical(doctor)
    return X, 0.5 * X["age"] + 0.3 * rng.normal(size=80)[site] + 0.1 * (doctor % 3)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("learner", [GLM(), GLM(alpha=5.0), GAM(alpha=1.0)])
def test_levels_and_rare_flags_equal_their_dense_indicators(sites, rng, learner, family):
    X, linear = sites
    X[[f"code {k}" for k in range(25)]] = 1.0 * (rng.random((len(X), 25)) < 0.05)
    y, weight = rng.poisson(5 * np.exp(linear)), rng.uniform(1, 3, len(X))
    commonest = [f"{k}_{X[k].value_counts(sort=False)[X[k]].idxmax()}" for k in ("site", "doctor")]
    dense = 2 + pd.get_dummies(X).drop(columns=commonest).astype(float)  # no longer flags
    learner.family = family
    expected = learner.fit(dense, y, weight).predict(dense)
    assert_allclose(learner.fit(X, y, weight).predict(X), expected, atol=1e-6)


def test_coefficients_are_named_and_are_those_of_statsmodels(sites, rng):
    X, y = sites[0], sites[1] + rng.normal(size=1500)
    model = GLM().fit(X, y)
    terms = pd.get_dummies(X, prefix_sep="=")[model.named_coef_.index].astype(float)
    expected = sm.OLS(y, sm.add_constant(terms)).fit().params
    assert_allclose([model.intercept_, *model.named_coef_], expected, atol=1e-6)
    products = GLM(interactions=True, level_alpha=1.0).fit(X.assign(dose=y**2), y).named_coef_
    assert products.index[-2:].tolist() == ["dose", "age:dose"]


def test_levels_are_shrunk_as_a_mixed_model_shrinks_them(sites, rng):
    X, y = sites[0][["site", "age"]], sites[1] + rng.normal(size=1500)
    mixed = sm.MixedLM(y, sm.add_constant(X["age"]), X["site"]).fit()
    model = GLM(level_alpha="auto").fit(X, y)
    assert_allclose(model.predict(X), mixed.fittedvalues, atol=0.03)
    assert np.abs(GLM().fit(X, y).predict(X) - mixed.fittedvalues).max() > 0.2
    with pytest.warns(LearnerWarning, match="not met in fit"):
        new = model.predict(pd.DataFrame({"site": ["new"], "age": [0.0]}))
    assert new[0] == pytest.approx(mixed.fe_params["const"], abs=0.01)


def test_coded_columns_of_an_array_equal_a_frames_categories(sites, rng):
    X, y = sites[0], sites[1] + rng.normal(size=1500)
    coded = np.column_stack([pd.factorize(X["site"])[0], X["age"], X["doctor"]])
    folds = np.arange(len(X)) % 5
    expected = fit_stacks(None, X, y, folds=folds).predict(X)
    assert_allclose(
        fit_stacks(None, coded, y, folds=folds, categorical=[0, 2]).predict(coded), expected
    )


def test_more_terms_than_rows_equal_scikit_learns_ridge(rng):
    X = sparse.random(100, 2500, 0.02, format="csr", rng=rng)
    y = X @ rng.normal(size=2500)
    scaled = StandardScaler().fit_transform(X.toarray())
    expected = Ridge(alpha=500).fit(scaled, y).predict(scaled)
    assert_allclose(GLM(alpha=500).fit(X, y).predict(X), expected, atol=1e-7)
    assert not SuperLearnerRegressor(random_state=0).fit(X, y).failures_


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
        ("tweedie", sm.families.Tweedie(var_power=1.5)),
        (("tweedie", 1.2), sm.families.Tweedie(var_power=1.2)),
    ],
)
def test_the_families_for_costs_equal_statsmodels(rng, family, theirs):
    X, offset, weight = rng.normal(size=(600, 3)), rng.normal(size=600), rng.uniform(1, 3, 600)
    y = rng.gamma(1.5, 900 * np.exp(0.5 * X[:, 0] + offset))
    y *= 1 if family == "gamma" else rng.random(600) < 0.6
    expected = sm.GLM(y, sm.add_constant(X), theirs, offset, var_weights=weight).fit(tol=1e-13)
    model = GLM(family=family).fit(X, y, weight, offset)
    assert_allclose([model.intercept_, *model.coef_], expected.params, rtol=1e-6)
    stack = SuperLearnerRegressor([GLM()], family=family, loss="log").fit(X, y, weight, offset)
    deviance = theirs.deviance(y, stack.cv_predictions_[:, 0], weight)
    assert stack.cv_risk_[0] == pytest.approx(deviance / weight.sum())
