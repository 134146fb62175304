import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit, huber
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_wine
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, cross_val_predict

from superlearn import (
    GAM,
    GLM,
    Mean,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    make_folds,
    nested_cv,
    number_folds,
)

pytestmark = pytest.mark.filterwarnings("error")

# Computed with R 4.2.2 and SuperLearner 2.0-40: weights, then predictions for rows 0 to 2.
R_RESULTS = {
    ("gaussian", "nnls"): (
        [0.01190875, 0.3666276, 0.62146365],
        [206.316247, 80.759603, 177.319444],
    ),
    ("gaussian", "convex"): (
        [0.01258868, 0.366532, 0.62087932],
        [206.27702, 80.809146, 177.300145],
    ),
    ("binomial", "nnls"): (
        [0.02738704, 0.49956634, 0.47304662],
        [0.82969257, 0.12465198, 0.66494776],
    ),
    ("binomial", "convex"): (
        [0.02820985, 0.49910479, 0.47268536],
        [0.82941485, 0.12496524, 0.66481036],
    ),
}
R_RISKS = {
    "gaussian": [5891.366259, 3118.502737, 3044.609658],
    "binomial": [0.25166673, 0.17139117, 0.17201744],
}


@pytest.fixture
def data(rng):
    X = rng.normal(size=(200, 3))
    linear = X[:, 0] + 0.4 * X[:, 1] * X[:, 2] + np.sin(2 * X[:, 1])
    responses = {
        "gaussian": linear + rng.standard_t(3, 200),
        "binomial": rng.binomial(1, expit(linear)),
        "poisson": rng.poisson(np.exp(linear / 2)),
    }
    return X, responses, rng.uniform(0.2, 3, 200)


@pytest.mark.parametrize(("family", "meta"), R_RESULTS)
def test_matches_r(family, meta):
    X, y = load_diabetes(scaled=False, return_X_y=True)
    X, row = X[:, [0, 1, 2, 3, 8]], np.arange(len(y))
    folds = [(row[row % 5 != k], row[row % 5 == k]) for k in range(5)]
    library = [Mean(), GLM(), GLM(interactions=True)]
    stack = SuperLearnerRegressor(library, family=family, meta=meta, cv=folds)
    stack.fit(X, y if family == "gaussian" else y > 140, sample_weight=1 + row % 3)
    weights, predictions = R_RESULTS[family, meta]
    assert_allclose(stack.weights_, weights, atol=1e-4)
    assert_allclose(stack.predict(X[:3]), predictions, rtol=1e-5)
    assert_allclose(stack.cv_risk_, R_RISKS[family], rtol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_shared_fold_work_equals_plain_refits(family, data, rng):
    X, responses, weight = data
    y, offset = responses[family], rng.normal(0, 0.3, len(X))
    library = [Mean(family=family), GLM(family=family, interactions=True)]
    stack = SuperLearnerRegressor(library, family=family, cv=KFold(4)).fit(X, y, weight, offset)
    for train, test in KFold(4).split(X):
        for position, learner in enumerate(library):
            refit = clone(learner).fit(X[train], y[train], weight[train], offset[train])
            expected = refit.predict(X[test], offset[test])
            assert_allclose(stack.cv_predictions_[test, position], expected, 1e-5, 1e-6)


@pytest.mark.parametrize("separated", [False, True])
def test_a_held_out_response_does_not_reach_its_prediction(separated, data):
    X, responses, weight = data
    y = (X[:, 0] > 0).astype(int) if separated else responses["binomial"]
    changed = np.append(1 - y[:40], y[40:])
    library = [Mean(), GLM(), GLM(interactions=True), GAM(), GAM(lam="auto", alpha=1)]
    stack = SuperLearnerRegressor(library, family="binomial", cv=KFold(5))
    before, after = (clone(stack).fit(X, v, weight).cv_predictions_ for v in (y, changed))
    assert_allclose(before[:40], after[:40], atol=5e-3 if separated else 1e-5)
    assert np.abs(before[40:] - after[40:]).max() > 0.1


@pytest.mark.parametrize(
    ("family", "loss"),
    [
        ("gaussian", "squared"),
        ("gaussian", "absolute"),
        ("gaussian", "huber"),
        ("binomial", "log"),
        ("poisson", "log"),
    ],
)
def test_weights_minimise_the_stated_loss(family, loss, data):
    X, responses, weight = data
    y = responses[family]
    stack = SuperLearnerRegressor(family=family, loss=loss, random_state=0).fit(X, y, weight)
    held_out = stack.cv_predictions_

    def risk(mix):
        mean = held_out @ mix
        if loss == "log" and family == "poisson":
            return mean_poisson_deviance(y, mean, sample_weight=weight)
        if loss == "log":
            return 2 * log_loss(y, np.clip(mean, 0, 1), sample_weight=weight)
        threshold = 1.345 / 0.6745 * np.median(np.abs(y[:, None] - held_out), axis=0).min()
        values = {"squared": (y - mean) ** 2, "absolute": abs(y - mean)}
        return np.average(values.get(loss, huber(threshold, y - mean)), weights=weight)

    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda w: sum(w) - 1}}
    best = minimize(risk, np.full(4, 0.25), tol=1e-12, **simplex)
    assert risk(stack.weights_) <= best.fun + 1e-6
    assert_allclose(stack.cv_risk_, [risk(corner) for corner in np.eye(4)], rtol=1e-6)
    for meta in ("convex", "nnls", "discrete"):
        weights = stack.reweight(meta=meta).weights_
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1)
    assert stack.reweight(meta="discrete").weights_[stack.cv_risk_.argmin()] == 1


@pytest.mark.parametrize("loss", ["squared", "absolute", "huber"])
def test_weights_do_not_depend_on_the_units_of_y(loss, data):
    X, responses, _ = data
    stack, y = SuperLearnerRegressor(loss=loss, random_state=0), responses["gaussian"]
    expected = stack.fit(X, y).weights_
    for changed in (1e-9 * y, 1e9 * y, 1e6 + y):
        assert_allclose(stack.fit(X, changed).weights_, expected, atol=1e-3)


@pytest.mark.parametrize("loss", ["squared", "log"])
def test_a_wild_extrapolation_is_held_at_the_limit_of_its_fold(loss, data):
    X, y = np.vstack([data[0], [900, 0, 0]]), np.append(data[1]["poisson"], 1)
    stack = SuperLearnerRegressor([Mean(), GLM()], family="poisson", loss=loss, cv=KFold(5))
    training = list(KFold(5).split(X))[-1][0]
    assert stack.fit(X, y).cv_predictions_[-1, 1] == 2 * y[training].max()
    assert stack.weights_[1] > 0


def test_an_unsolved_program_is_an_error(data, monkeypatch):
    monkeypatch.setattr("cvxpy.Problem.solve", lambda *args, **kwargs: None)
    with pytest.raises(RuntimeError, match="solver status"):
        SuperLearnerRegressor(loss="absolute").fit(data[0], data[1]["gaussian"])


def test_reweight_equals_a_refit_and_fits_nothing(data, monkeypatch):
    X, y = data[0], data[1]["gaussian"]
    stack = SuperLearnerRegressor(random_state=0).fit(X, y)
    expected = SuperLearnerRegressor(loss="huber", meta="nnls", random_state=0).fit(X, y)
    monkeypatch.setattr("superlearn._stacking.stack.fit_ensemble", None)
    assert_allclose(stack.reweight(loss="huber", meta="nnls").predict(X), expected.predict(X))
    assert (stack.loss, stack.meta) == ("squared", "convex")


def test_weights_are_never_all_zero(data):
    library = [DummyRegressor(strategy="constant", constant=c) for c in (-5, -1)]
    stack = SuperLearnerRegressor(library, meta="nnls").fit(data[0], data[2])
    assert_array_equal(stack.weights_, [0, 1])


def test_duplicates_noise_and_constants(data, rng):
    X, y = data[0], data[1]["gaussian"]
    once = SuperLearnerRegressor([Mean(), GLM()], random_state=0).fit(X, y)
    twice = SuperLearnerRegressor([Mean(), GLM(), GLM()], random_state=0).fit(X, y)
    assert twice.learner_names_ == ["mean", "glm", "glm_2"]
    assert_allclose(twice.predict(X), once.predict(X))
    noise = SuperLearnerRegressor(random_state=0).fit(X, rng.normal(size=200))
    assert noise.predict(X).std() < 0.2
    assert_allclose(SuperLearnerRegressor().fit(X, np.full(200, 3.0)).predict(X), 3)


def test_weightless_rows_are_as_if_absent(data):
    X, responses, weight = data
    weight[::3] = 0
    kept, y = weight > 0, responses["gaussian"]
    padded = SuperLearnerRegressor(random_state=0).fit(X, y, 1e6 * weight)
    plain = SuperLearnerRegressor(random_state=0).fit(X[kept], y[kept], weight[kept])
    assert_allclose(padded.predict(X), plain.predict(X))
    assert_allclose(padded.cv_predictions_[kept], plain.cv_predictions_)


def test_workers_do_not_change_the_result(data):
    X, y = data[0], data[1]["gaussian"]
    stack = SuperLearnerRegressor([GLM(), RandomForestRegressor(5)], random_state=3)
    assert_allclose(
        clone(stack).set_params(n_jobs=2).fit(X, y).predict(X), stack.fit(X, y).predict(X)
    )


def test_progress_bar_shows_on_slow_fits_only(data, capsys, monkeypatch):
    SuperLearnerRegressor([LinearRegression()]).fit(data[0], data[2])
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("superlearn._stacking.jobs._PROGRESS_DELAY", 0)
    SuperLearnerRegressor([LinearRegression()]).fit(data[0], data[2])
    assert capsys.readouterr().err == ""  # a log, not a terminal
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    SuperLearnerRegressor([LinearRegression()]).fit(data[0], data[2])
    assert "Stacking" in capsys.readouterr().err


def test_fold_numbers_are_those_of_the_pairs(rng):
    strata = rng.integers(300, size=900)  # more strata than a byte can count
    for groups in (None, rng.integers(3, size=900)):
        numbers = number_folds(strata, groups=groups, random_state=1)
        pairs = make_folds(strata, groups=groups, random_state=1)
        assert [set(numbers[test]) for _, test in pairs] == [{k} for k in range(len(pairs))]
        assert len(pairs) == (5 if groups is None else 3)
    counts = pd.crosstab(strata, number_folds(strata, random_state=1))
    assert (counts.max(axis=1) - counts.min(axis=1)).max() == 1


def test_folds_spread_rare_events_and_keep_groups_whole(rng):
    groups, event = rng.integers(0, 40, 400), np.arange(400) < 10
    assert [event[test].sum() for _, test in make_folds(event, 5, random_state=0)] == [2] * 5
    for train, test in make_folds(event, 5, groups=groups, random_state=0):
        assert not set(groups[train]) & set(groups[test])
        assert event[test].any()
    assert SuperLearnerClassifier().fit(rng.normal(size=(400, 2)), np.arange(400) < 3).n_folds_ == 3


def test_groups_stop_a_learner_from_memorising(rng):
    groups = np.repeat(np.arange(40), 5)
    X, y = rng.normal(size=(40, 2))[groups], rng.normal(size=40)[groups]
    stack = SuperLearnerRegressor([Mean(), RandomForestRegressor(10)], random_state=0)
    assert stack.fit(X, y).cv_risk_[1] < 0.3 * stack.cv_risk_[0]
    for cv in (5, GroupKFold(4)):
        assert (
            stack.set_params(cv=cv).fit(X, y, groups=groups).cv_risk_[1] > 0.8 * stack.cv_risk_[0]
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"meta": "best"}, "meta must be"),
        ({"loss": "hinge"}, "loss must be"),
        ({"cv": 1}, "2 folds"),
        ({"cv": ShuffleSplit(3)}, "exactly one test set"),
        ({"cv": [(np.arange(200), np.arange(200))]}, "same row or group"),
        ({"learners": []}, "non-empty"),
        ({"learners": [GLM]}, "instance"),
        ({"learners": [("a", GLM()), ("a", GAM())]}, "unique"),
    ],
)
def test_bad_settings_are_named(settings, message, data):
    with pytest.raises(ValueError, match=message):
        SuperLearnerRegressor(**settings).fit(data[0], data[2])


def test_binary_classifier_is_the_binomial_regressor(data):
    X, y = data[0], data[1]["binomial"]
    labels = np.array(["alive", "dead"])[y]
    classifier = SuperLearnerClassifier(random_state=0).fit(X, labels)
    risk = SuperLearnerRegressor(family="binomial", random_state=0).fit(X, y).predict(X)
    assert_allclose(classifier.predict_proba(X)[:, 1], risk)
    assert_array_equal(classifier.predict(X), np.where(risk > 0.5, "dead", "alive"))


@pytest.mark.parametrize("loss", ["squared", "log"])
def test_many_classes_with_one_seen_once(loss):
    X, y = load_wine(return_X_y=True)
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), np.append(y[:-1], 7)
    cv = KFold(3, shuffle=True, random_state=0)
    stack = SuperLearnerClassifier([Mean(), GLM(alpha=1), LogisticRegression()], loss=loss, cv=cv)
    assert stack.fit(X, y).score(X, y) > 0.97
    assert_allclose(stack.predict_proba(X).sum(axis=1), 1)
    with pytest.warns(RuntimeWarning, match="Number of classes"):
        expected = cross_val_predict(LogisticRegression(), X, y, cv=cv, method="predict_proba")
    assert_allclose(stack.cv_predictions_[..., 2], expected, atol=1e-8)


def test_summary_gives_the_standard_error_of_risk_and_escapes_names(data):
    X, y = data[0], data[1]["gaussian"]
    stack = SuperLearnerRegressor([("<b>x", GLM()), Mean()]).fit(X, y)
    losses = (y[:, None] - stack.cv_predictions_) ** 2
    assert_allclose(stack.summary()["cv_risk_se"], losses.std(axis=0, ddof=1) / np.sqrt(200))
    for html in (stack._repr_html_(), stack._repr_mimebundle_()["text/html"]):
        assert "&lt;b&gt;x" in html
        assert "cv_risk_se" in html


def test_nested_cv_equals_a_plain_outer_loop(data):
    X, responses, weight = data
    y, stack = responses["gaussian"], SuperLearnerRegressor(random_state=1)
    result = nested_cv(stack, X, y, sample_weight=weight, cv=KFold(3))
    plain = {
        "super learner": stack,
        "discrete choice": clone(stack).set_params(meta="discrete"),
        "glm": GLM(alpha=1.0),
    }
    for name, model in plain.items():
        held_out = cross_val_predict(model, X, y, cv=KFold(3), params={"sample_weight": weight})
        expected = np.average((y - held_out) ** 2, weights=weight)
        assert result.table.loc[name, "risk"] == pytest.approx(expected)
    assert result.table.loc["glm", "difference_se"] < result.table.loc["glm", "risk_se"]
    assert len(result.plot().get_yticklabels()) == 6
    assert not hasattr(stack, "weights_")


@pytest.mark.parametrize("n_classes", [0, 2, 3])
def test_a_pickle_holds_no_response_and_reweight_asks_for_it(n_classes, rng):
    X, weight = rng.normal(size=(200, 3)), np.arange(200) % 5
    y = X[:, 0] + rng.normal(size=200)
    y = np.array(["a", "b", "c"])[np.digitize(y, [0, 1][: n_classes - 1])] if n_classes else y
    kind = SuperLearnerClassifier if n_classes else SuperLearnerRegressor
    stack = kind(random_state=0).fit(X, y, sample_weight=weight)
    stored, expected = pickle.dumps(stack), stack.reweight(meta="nnls").weights_
    assert stack._held_out.response[0, :30].tobytes() not in stored
    loaded = pickle.loads(stored)
    assert (loaded.predict(X) == stack.predict(X)).all()
    with pytest.raises(ValueError, match="Pass that of the fit as y="):
        loaded.reweight(meta="nnls")
    with pytest.raises(ValueError, match="not the response of the fit"):
        loaded.reweight(meta="nnls", y=y[::-1])
    assert (loaded.reweight(meta="nnls", y=y).weights_ == expected).all()
    assert (deepcopy(stack).reweight(meta="nnls").weights_ == expected).all()
