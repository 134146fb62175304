"""The named libraries on tables as they come, and the time limit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from superlearn import GLM, Mean, SuperLearnerClassifier, SuperLearnerRegressor

pytestmark = pytest.mark.filterwarnings("error")


def untidy(rng, n):
    x, z, site = *rng.normal(size=(2, n)), rng.integers(0, 40, n)
    X = pd.DataFrame({"x": np.where(rng.random(n) < 0.05, np.nan, x), "z": z, "empty": np.nan})
    X["site"], X["sex"] = [f"s{k}" for k in site], rng.choice(["f", "m", None], n)
    return X, np.sign(x * z) + np.cos(site) + (X["sex"] == "f").to_numpy()


@pytest.mark.parametrize("n", [600, 3000])
def test_fast_takes_a_table_as_it_comes(n, rng):
    (X, mean), (new, truth) = untidy(rng, n), untidy(rng, 3000)
    y, weight = mean + rng.normal(size=n), rng.uniform(0.5, 1.5, n)
    stack = SuperLearnerRegressor("fast", random_state=0).fit(
        X, y, weight, groups=np.arange(n) // 3
    )
    # No smooth learner can follow the sign, which alone has a variance of 1.
    assert np.mean((stack.predict(new) - truth) ** 2) < (0.8 if n == 600 else 0.3)
    assert stack.n_folds_ == (3 if n == 600 else 2)


@pytest.mark.parametrize("library", ["default", "fast"])
def test_gaps_and_classes(library, rng):
    X, mean = untidy(rng, 400)
    labels = pd.qcut(mean, 3, labels=["low", "middle", "high"]).astype(str)
    stack = SuperLearnerClassifier(library, random_state=0).fit(X, labels)
    each = stack.predict_each(X)
    total = sum(
        each[name] * w for name, w in zip(stack.learner_names_, stack.weights_, strict=True)
    )
    assert list(total) == list(stack.classes_)
    assert_allclose(total, stack.predict_proba(X))
    assert stack.score(X, labels) > 0.5


def test_a_rare_level_does_not_tell_boosting_its_own_response(rng):
    X = pd.DataFrame({"x": rng.normal(size=2000), "code": pd.Categorical(np.arange(2000) // 3)})
    y = np.sign(X["x"]) + rng.normal(size=2000)
    stack = SuperLearnerRegressor("fast", random_state=0).fit(X, y)
    assert stack.summary().loc["boosting", "cv_risk"] < 1.3  # of noise with a variance of 1


def test_boosting_with_no_weight_is_not_fitted_again(rng):
    X = rng.normal(size=(300, 3))
    stack = SuperLearnerRegressor("fast", meta="discrete", random_state=0).fit(X, X @ [1, 2, 3])
    assert "last fold" in stack.summary().loc["boosting", "note"]
    is_held_out = np.isclose(stack.predict_each(X)["boosting"], stack.cv_predictions_[:, -1])
    assert is_held_out.mean() == pytest.approx(1 / 3, abs=0.01)


def test_a_named_library_can_be_extended_and_set(rng):
    X = rng.normal(size=(200, 2))
    mine = HistGradientBoostingRegressor(max_iter=3)
    stack = SuperLearnerRegressor(["fast", ("mine", mine), Ridge()], random_state=0)
    stack = clone(stack.set_params(boosting__max_iter=7, mine__max_iter=4)).fit(X, X[:, 0])
    assert stack.learner_names_[-3:] == ["boosting", "mine", "ridge"]
    assert [learner.n_iter_ for learner in stack.learners_[-3:-1]] == [7, 4]
    assert (mine.max_iter, stack.learners_[-2].max_leaf_nodes) == (3, 31)
    for learners in (["fast", "thorough"], ["fast", ("glm", GLM())], "quick"):
        with pytest.raises(ValueError, match="learners must be|Rename"):
            SuperLearnerRegressor(learners).fit(X, X[:, 0])


def test_a_wide_table_gets_no_gam(rng):
    X = rng.normal(size=(100, 200))
    assert SuperLearnerRegressor().fit(X, X[:, 0]).learner_names_ == ["mean", "glm", "glmnet"]


NOW = [0.0]


class Costly(RegressorMixin, BaseEstimator):
    """It moves a clock that nothing else does, by so many seconds for a thousand rows."""

    def __init__(self, seconds=1.0, power=1):
        self.seconds, self.power = seconds, power

    def fit(self, X, y):
        NOW[0] += self.seconds * (len(y) / 1000) ** self.power
        self.model_ = Ridge(self.seconds).fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)


@pytest.mark.parametrize(
    ("limit", "skipped"),
    [(1000, []), (150, ["cubic"]), (30, ["cubic", "slow"]), (0.01, ["cubic", "slow"])],
)
def test_a_time_limit_skips_what_would_not_finish(limit, skipped, rng, monkeypatch):
    monkeypatch.setattr("superlearn._stacking.clock.perf_counter", lambda: NOW[0])
    X, start = rng.normal(size=(4000, 2)), NOW[0]
    library = [("cubic", Costly(1, 3)), ("slow", Costly(3)), ("quick", Costly(0.5)), Mean()]
    stack = SuperLearnerRegressor(library, time_limit=limit, random_state=0).fit(X, X[:, 0])
    notes = stack.summary()["note"]
    assert notes.index[notes.str.startswith("skipped")].tolist() == skipped
    assert NOW[0] - start < limit or limit == 0.01  # the cheapest always runs
    kept = [entry for entry in library[:3] if entry[0] not in skipped]
    plain = SuperLearnerRegressor([*kept, Mean()], random_state=0).fit(X, X[:, 0])
    assert_allclose(stack.predict(X), plain.predict(X))
    assert stack.predict_each(X)[skipped].isna().all(axis=None)


def test_without_a_limit_no_clock_is_read(rng, monkeypatch):
    monkeypatch.setattr("superlearn._stacking.clock.perf_counter", None)
    X, y = untidy(rng, 200)
    fits = [SuperLearnerRegressor("fast", random_state=0, n_jobs=k).fit(X, y) for k in (1, 2)]
    assert_array_equal(*(fit.predict(X) for fit in fits))


def test_a_setting_that_the_user_gives_holds_at_any_size(rng):
    X = rng.normal(size=(200, 2))
    stack = SuperLearnerRegressor("fast").set_params(boosting__max_iter=140).fit(X, X[:, 0] ** 2)
    assert (stack.learners_[-1].max_iter, stack.learners_[-1].max_leaf_nodes) == (140, 5)
