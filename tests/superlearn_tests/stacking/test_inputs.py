import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from threadpoolctl import threadpool_info, threadpool_limits
from xgboost import XGBClassifier, XGBRegressor

from superlearn import GAM, GLM, Mean, SuperLearnerClassifier, SuperLearnerRegressor, fit_stacks

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def doses(rng):
    X = pd.DataFrame({"site": rng.choice(list("abcd"), 400), "dose": rng.uniform(0, 3, 400)})
    return X, X["dose"] + np.sin(6 * X["dose"]) + (X["site"] == "b") + rng.normal(size=400)


@pytest.mark.parametrize(
    "booster",
    [
        XGBRegressor(n_estimators=20, monotone_constraints=(0, 1), n_jobs=1),
        XGBRegressor(n_estimators=20, monotone_constraints={"dose": 1}, n_jobs=1),
        LGBMRegressor(n_estimators=20, monotone_constraints=[0, 1], verbose=-1),
        HistGradientBoostingRegressor(max_iter=20, monotonic_cst={"dose": 1}),
        GridSearchCV(
            XGBRegressor(n_estimators=9, monotone_constraints="(0,1)"), {"max_depth": [3]}
        ),
    ],
)
def test_a_constraint_holds_for_the_column_that_it_names(doses, booster):
    grid = doses[0].iloc[[0] * 100].assign(dose=np.linspace(0, 3, 100))
    curve = SuperLearnerRegressor([booster], cv=2).fit(*doses).predict(grid)
    assert np.diff(curve).min() >= 0 < np.ptp(curve)


def test_a_constraint_that_indicators_would_move_is_refused(doses):
    scaled = make_pipeline(StandardScaler(), XGBRegressor(monotone_constraints=(0, 1)))
    with pytest.raises(ValueError, match="constraint or setting that may be by column"):
        SuperLearnerRegressor([scaled]).fit(*doses)


def test_an_objective_off_the_log_odds_takes_no_offset(rng):
    X, y = rng.normal(size=(100, 2)), rng.integers(2, size=100)
    stack = SuperLearnerClassifier([XGBClassifier(objective="reg:squarederror")])
    with pytest.raises(ValueError, match="objective 'reg:squarederror' is not"):
        stack.fit(X, y, offset=X[:, 0])


def test_fit_stacks_refuses_columns_in_another_order(doses):
    for X in (doses[0], doses[0].set_axis([0, 1], axis=1)):
        stacks = fit_stacks([GLM()], X, doses[1], folds=np.arange(400) % 3)
        with pytest.raises(ValueError, match="order"):
            stacks.predict(X.iloc[:, ::-1])


def test_rolling_folds_learn_nothing_from_the_future(rng):
    x = rng.uniform(0, 6, 300) + np.linspace(0, 30, 300) * (np.arange(300) > 200)
    X, y, cv = x[:, None], np.sin(x) + 0.2 * rng.normal(size=300), TimeSeriesSplit(2)
    train, test = next(cv.split(X))
    held_out = SuperLearnerRegressor([GAM()], cv=cv).fit(X, y).cv_predictions_[test, 0]
    assert_allclose(held_out, GAM().fit(X[train], y[train]).predict(X[test]))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: inner,
        lambda inner: make_pipeline(StandardScaler(), inner),
        TransformedTargetRegressor,
    ],
)
def test_a_nested_stack_keeps_groups_whole_when_it_has_weights(rng, wrap):
    groups = np.repeat(np.arange(60), 5)
    X, y = rng.normal(size=(60, 2))[groups], rng.normal(size=60)[groups]
    inner = SuperLearnerRegressor([Mean(), DecisionTreeRegressor()], cv=3)
    outer = SuperLearnerRegressor([wrap(inner)], cv=2, random_state=0)
    fitted = outer.fit(X, y, rng.uniform(1, 2, 300), groups=groups).learners_[0]
    fitted = fitted[-1] if hasattr(fitted, "steps") else getattr(fitted, "regressor_", fitted)
    assert fitted.weights_[1] < 0.5  # a tree only memorises the groups
    with pytest.raises(ValueError, match="groups cannot reach"):
        SuperLearnerRegressor([BaggingRegressor(inner)]).fit(X, y, groups=groups)


def test_a_transformed_forest_gets_the_weights(rng):
    X, y, weight = rng.normal(size=(200, 2)), rng.lognormal(size=200), rng.integers(1, 9, 200)
    forest = RandomForestRegressor(5, bootstrap=False, min_samples_leaf=20, random_state=0)
    learner = TransformedTargetRegressor(forest, func=np.log, inverse_func=np.exp)
    expected = learner.fit(X, y, sample_weight=weight).predict(X)
    assert_allclose(SuperLearnerRegressor([learner]).fit(X, y, weight).predict(X), expected)


def test_boosting_survives_a_column_that_is_empty_in_a_fold(rng):
    X = rng.normal(size=(100, 2))
    X[1:, 1] = np.nan
    stack = SuperLearnerRegressor([HistGradientBoostingRegressor(max_iter=5)], cv=2)
    assert not stack.fit(X, X[:, 0]).failures_


def test_a_small_fit_gets_one_thread(doses):
    seen = []

    class Spy(DecisionTreeRegressor):
        def fit(self, X, y):
            seen.extend(k["num_threads"] for k in threadpool_info() if k["user_api"] == "openmp")
            return super().fit(X, y)

    with threadpool_limits(2):
        SuperLearnerRegressor([Spy()], cv=2).fit(*doses)
    assert set(seen) == {1}


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie"])
def test_weights_by_deviance_equal_a_general_optimisers(rng, family):
    X = rng.normal(size=(800, 3))
    y = np.exp(
        0.5 * X[:, 0] + np.sin(2 * X[:, 1]) + 0.4 * X[:, 0] * X[:, 2] + rng.normal(size=800) / 2
    )
    y = 1.0 * (y > 3) if family == "binomial" else y
    stack = SuperLearnerRegressor(family=family, loss="log", random_state=0).fit(X, y)

    def risk(mix):
        return stack._held_out.family.deviance(y, stack.cv_predictions_ @ mix).mean()

    on_simplex = {
        "bounds": [(0, 1)] * 4,
        "constraints": {"type": "eq", "fun": lambda v: v.sum() - 1},
    }
    expected = minimize(risk, np.full(4, 0.25), tol=1e-13, **on_simplex)
    assert_allclose(stack.weights_, expected.x, atol=1e-4)


def test_thorough_extrapolates_as_the_default_stack_does(rng):
    X = rng.uniform(0, 2, size=(200, 2))
    y = 5 * X[:, 0] + 4 * (X[:, 1] > 1) * (X[:, 0] < 1) + rng.normal(size=200)
    far = np.array([[5.0, 1.5]])
    stack = SuperLearnerRegressor("thorough", cv=2, random_state=0).fit(X, y)
    plain = np.array([learner.predict(far)[0] for learner in stack.learners_]) @ stack.weights_
    default = SuperLearnerRegressor(cv=2, random_state=0).fit(X, y).predict(far)[0]
    assert default > 1.3 * y.max()
    assert abs(stack.predict(far)[0] - default) < abs(plain - default) / 2


def test_a_constraint_on_a_category_holds_for_two_levels_and_is_refused_for_more(doses):
    (X, y), stack = (
        doses,
        SuperLearnerRegressor([LGBMRegressor(monotone_constraints=[1, 1], verbose=-1)]),
    )
    two = X.assign(site=X["site"].where(X["site"] == "b", "other"))
    assert stack.fit(two, y).predict(two.assign(site="b")).mean() > y.mean() + 0.3
    with pytest.raises(ValueError, match="cannot hold for the category 'site'"):
        stack.fit(X, y)
    by_indicator = RandomForestRegressor(3, monotonic_cst=[0, 0, 0, 1])
    assert not SuperLearnerRegressor([by_indicator]).fit(X, y).failures_


def test_a_fitted_booster_reads_the_callers_own_labels(doses):
    X, y = doses[0].astype({"site": "category"}), doses[1]
    stack = SuperLearnerRegressor([LGBMRegressor(verbose=-1)], cv=2).fit(X, y)
    assert_allclose(stack.learners_[0].predict(X), stack.predict(X))
    stack = SuperLearnerRegressor([HistGradientBoostingRegressor(max_iter=9)], cv=2).fit(X, y)
    assert_allclose(stack.learners_[0].predict(X), stack.predict(X))


def test_gaps_in_a_column_that_no_learner_reads_do_not_matter(rng):
    X = np.column_stack([np.full(50, np.nan), rng.normal(size=50)])
    assert_allclose(SuperLearnerRegressor([GLM(columns=[1])]).fit(X, X[:, 1]).predict(X), X[:, 1])


def test_a_batch_takes_no_columns_and_no_rows(rng):
    y = rng.normal(size=20)
    stacks = fit_stacks([Mean()], np.empty((20, 0)), y, folds=np.arange(20) % 2)
    assert_allclose(stacks.predict(np.empty((3, 0))), y.mean())
    assert stacks.predict(np.empty((0, 0))).shape == (0, 1)


def test_later_rows_and_weightless_rows_do_not_choose_the_reference_level(doses):
    X, y = doses
    rarest = X["site"][:300].value_counts().idxmin()
    changed = X.assign(site=X["site"].where(X.index < 300, rarest))
    stack = SuperLearnerRegressor([GLM(alpha=50.0)], cv=TimeSeriesSplit(3))
    assert_allclose(*(stack.fit(frame, y).cv_predictions_[:300] for frame in (X, changed)))
    weighted = GLM(alpha=50.0).fit(changed, y, X.index < 300)
    assert_allclose(weighted.predict(X), GLM(alpha=50.0).fit(X[:300], y[:300]).predict(X))
