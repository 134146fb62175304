"""A stack of one learner predicts as that learner does, or refuses."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from pygam import LinearGAM, f, s, te
from sklearn.base import BaseEstimator, TransformerMixin, clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
)
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from xgboost import XGBClassifier, XGBRegressor

from superlearn import GAM, GLM, Mean, SuperLearnerClassifier, SuperLearnerRegressor, nested_cv

SMALL = {"n_estimators": 8, "n_jobs": 1, "random_state": 0}


class Pick(TransformerMixin, BaseEstimator):
    def __init__(self, which=(), is_early=False):
        self.which, self.is_early = which, is_early

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        if isinstance(self.which[0], str):
            return X[list(self.which)]
        return np.asarray(X, dtype=float if self.is_early else None)[:, self.which].astype(float)


def table(seed, kind="text", n=150):
    rng = np.random.default_rng(seed)
    code, noise, dose = rng.choice(4, n, p=[0.1, 0.2, 0.3, 0.4]), *rng.normal(size=(2, n))
    wards = {
        "number": code,
        "text": np.array(list("dbca"))[code],
        "category": pd.Categorical(np.array(list("dbca"))[code]),
        "coded category": pd.Categorical(10 * code),
        "digits": code.astype(str),
        "date": pd.to_datetime(code, unit="D"),
        "id": [f"p{k}" for k in range(n)],
    }
    X = pd.DataFrame({"ward": wards[kind], "noise": noise, "dose": dose}, rng.permutation(n))
    return X, np.exp(0.5 * dose + 0.3 * (code % 2) + 0.2 * rng.normal(size=n))


def learners(labels):
    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["ward"]))
    weight = {labels[0]: 10, labels[1]: 1}
    return [
        Ridge(),
        RandomForestRegressor(**SMALL),
        HistGradientBoostingRegressor(max_iter=8),
        LGBMRegressor(**SMALL, verbose=-1),
        XGBRegressor(**SMALL),
        GLM(family="gamma"),
        make_pipeline(StandardScaler(), GLM(family="poisson", columns=[2])),
        SuperLearnerRegressor([GLM()], family="gamma"),
        LinearGAM(s(2, n_splines=5) + f(0)),
        *(make_pipeline(Pick(k), Ridge()) for k in ([2], [-1], [0, 2], ("dose",))),
        make_pipeline(encoder, Ridge()),
        LogisticRegression(class_weight=weight),
        make_pipeline(Pick([2]), LogisticRegression(class_weight=weight)),
        HistGradientBoostingClassifier(max_iter=8),
        LGBMClassifier(**SMALL, class_weight=weight, verbose=-1),
        XGBClassifier(**SMALL),
        DummyClassifier(strategy="constant", constant=labels[0]),
    ]


KINDS = ["number", "text", "category", "coded category", "digits", "date", "id"]
LABELS = [[0, 1], [1, 2], [1, 0, 5], ["no", "maybe"]]


@settings(max_examples=40 * settings().max_examples)
@given(st.integers(0, 19), st.sampled_from(KINDS), st.sampled_from(LABELS), st.integers(0, 9))
@pytest.mark.filterwarnings("ignore")
def test_a_stack_of_one_is_that_learner(number, kind, labels, seed):
    learner, (X, y), new = learners(labels)[number], table(seed, kind), table(seed, kind)[0][:60]
    stack, method = SuperLearnerRegressor([learner], cv=2, random_state=0), "predict"
    if is_classifier(learner) if isinstance(learner, BaseEstimator) else False:
        y, method = np.array(labels)[pd.qcut(y, len(labels), labels=False)], "predict_proba"
        stack = SuperLearnerClassifier([learner], cv=2, random_state=0)
    try:
        alone = getattr(learners(labels)[number].fit(X, y), method)(new)
    except Exception:
        return  # what the stack makes of such a frame is tested below
    assert_allclose(getattr(stack.fit(X, y), method)(new), alone, rtol=1e-4, atol=1e-6)


def test_where_a_learner_needs_numbers_no_position_shifts():
    X, y = table(0)
    scaled = make_pipeline(StandardScaler(), GLM(columns=[2]))
    stack = SuperLearnerRegressor([scaled, LinearGAM(s(2) + f(0)), LinearRegression()]).fit(X, y)
    coded = np.column_stack([pd.factorize(X["ward"])[0], X["noise"], X["dose"]])
    alone = [
        GLM(columns=[2]).fit(X, y).predict(X),
        LinearGAM(s(2) + f(0)).fit(coded, y).predict(coded),
    ]
    assert_allclose(stack.predict_each(X).T, [*alone, GLM().fit(X, y).predict(X)], atol=1e-5)
    for which in ([-1], [0, 2]):
        with pytest.raises(ValueError, match="which is a constraint or setting.*Encode it first"):
            SuperLearnerRegressor([make_pipeline(Pick(which, True), Ridge())]).fit(X, y)


def test_a_category_that_a_learner_takes_for_numbers_is_noted():
    stack = SuperLearnerRegressor([GLM(), Ridge()])
    with pytest.warns(UserWarning, match=r"'ridge' reads the categories \['ward'\] as numbers"):
        stack.fit(*table(0, "coded category"))


@pytest.mark.parametrize("levels", [["1", "2", "3"], ["01", "02", "1.5"], [10, 20, 30]])
@pytest.mark.parametrize("as_text", [False, True])
def test_codes_that_come_back_as_another_type(levels, as_text, rng):
    X = pd.DataFrame({"stage": pd.Categorical(rng.choice(levels, 90)), "age": rng.normal(size=90)})
    y = 3.0 * (X["stage"] == levels[1]) + X["age"]
    encoder = make_column_transformer((OneHotEncoder(handle_unknown="ignore"), ["stage"]))
    stack = SuperLearnerRegressor([GLM(), make_pipeline(encoder, Ridge())]).fit(X, y)
    again = pd.read_csv(io.StringIO(X.to_csv(index=False)), dtype=str if as_text else None)
    assert_allclose(stack.predict_each(again), stack.predict_each(X))
    again.loc[0, "stage"] = "77" if as_text else 77
    with pytest.warns(UserWarning, match="levels not met"):
        assert_allclose(stack.predict_each(again)[1:], stack.predict_each(X)[1:])
    if as_text != isinstance(levels[0], str):
        with pytest.raises(ValueError, match="'stage' held .* in the fit"):
            SuperLearnerRegressor([make_pipeline(encoder, Ridge())]).fit(X, y).predict(again)


@pytest.mark.parametrize("levels", [["001", "002", "003"], ["1", "2", "3", "4+"]])
def test_a_learner_that_cannot_predict_some_level_gets_indicators(levels, rng):
    text = pd.Categorical([*rng.choice(levels[:3], 99), levels[-1]])
    X, y = pd.DataFrame({"text": text, "x": rng.normal(size=100)}), 3.0 * (text == levels[1])
    stack = SuperLearnerRegressor([LinearRegression()]).fit(X, y)
    assert_allclose(stack.predict(X), y, atol=1e-8)


def test_a_number_that_could_be_two_codes_is_refused(rng):
    X = pd.DataFrame({"code": rng.choice(["1.1", "1.10", "x"], 60)})
    with pytest.raises(ValueError, match="'code' has 1.1, which could be any"):
        GLM().fit(X, rng.normal(size=60)).predict(pd.DataFrame({"code": [1.1]}))


def test_a_learners_own_family_holds_with_an_offset(rng):
    X, offset = rng.normal(size=(200, 2)), rng.normal(size=200)
    y, gamma = rng.gamma(2, np.exp(X[:, 0] + offset)), GLM(family="gamma")
    stack = SuperLearnerRegressor([gamma], family="poisson").fit(X, y, offset=offset)
    assert_allclose(
        stack.predict(X, offset), clone(gamma).fit(X, y, offset=offset).predict(X, offset)
    )
    with pytest.raises(ValueError, match="Set family= on the stack"):
        SuperLearnerRegressor([gamma]).fit(X, y, offset=offset)


def test_pygams_positions_may_count_from_the_end(rng):
    X = np.column_stack([rng.integers(0, 4, 300), rng.uniform(0, 6, 300)])
    y = X[:, 0] % 2 + np.sin(X[:, 1]) + rng.normal(0, 0.3, 300)
    ours = GAM(s(-1) + f(-2)).fit(X, y).predict(X)
    assert_allclose(ours, LinearGAM(s(1) + f(0)).fit(X, y).predict(X), atol=1e-4)
    with pytest.raises(ValueError, match="beyond the 2 columns"):
        GAM(s(2) + f(0)).fit(X, y)


def test_what_cannot_fit_in_memory_is_refused(rng):
    X = rng.normal(size=(2000, 6))
    with pytest.raises(ValueError, match="1,000,001 terms"):
        GAM(te(*range(6))).fit(X, X[:, 0])
    with pytest.raises(ValueError, match="1,000 classes"):
        SuperLearnerClassifier().fit(X, np.arange(2000) // 2)


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
def test_texts_reach_a_text_pipeline(container, rng):
    texts = [" ".join(rng.choice(["tax", "war", "art", "law", "sea"], 4)) for _ in range(80)]
    y, learner = ["tax" in k for k in texts], make_pipeline(TfidfVectorizer(), LogisticRegression())
    stack = SuperLearnerClassifier([Mean(), ("words", learner)]).fit(container(texts), y)
    alone = learner.fit(texts, y).predict_proba(texts)[:, 1]
    assert_allclose(pickle.loads(pickle.dumps(stack)).predict_each(texts)["words"], alone)
    assert nested_cv(stack, container(texts), y, cv=2).table.loc["words", "auc"] > 0.9
    with pytest.raises(ValueError, match="starts with a vectorizer"):
        SuperLearnerClassifier().fit(container(texts), y)


def test_a_fitted_learner_predicts_the_frame_and_names_its_importances():
    X, y = table(0)
    stack = SuperLearnerRegressor(["fast", ("forest", RandomForestRegressor(**SMALL))]).fit(X, y)
    stack, each = pickle.loads(pickle.dumps(stack)), stack.predict_each(X)
    assert each.index.equals(X.index)
    assert_allclose(each @ stack.weights_, stack.predict(X))
    for name, learner in zip(stack.learner_names_, stack.learners_, strict=True):
        assert_allclose(learner.predict(X), each[name])
    forest = stack.learners_[-1]
    importances = pd.Series(forest.feature_importances_, forest.feature_names_in_)
    assert (importances.idxmax(), len(importances)) == ("dose", 5)
    assert permutation_importance(forest, X, y, n_repeats=2).importances_mean.argmax() == 2


def test_an_objective_is_known_by_its_other_names(rng):
    X, offset = rng.normal(size=(100, 2)), rng.normal(size=100)
    stack = SuperLearnerRegressor([LGBMRegressor(loss="huber", verbose=-1)], family="binomial")
    with pytest.raises(ValueError, match="objective 'huber' is not"):
        stack.fit(X, X[:, 0] > 0, offset=offset)


STOPPING = {"n_estimators": 500, "learning_rate": 0.3, "early_stopping_rounds": 3, "n_jobs": 1}


@pytest.mark.parametrize("is_piped", [False, True])
@pytest.mark.parametrize(
    "booster",
    [
        LGBMRegressor(**STOPPING, objective="poisson", verbose=-1),
        XGBRegressor(**STOPPING, objective="count:poisson"),
        HistGradientBoostingRegressor(max_iter=500, learning_rate=0.3, early_stopping=True),
    ],
)
def test_a_booster_stops_early_by_whole_groups_of_its_training_rows(booster, is_piped, rng):
    """Each group repeats one row, so a split group would reward learning it by heart."""
    groups = np.arange(600) // 4
    X, offset = 100 + rng.normal(size=(150, 3))[groups], rng.normal(0, 0.3, 150)[groups]
    y = rng.poisson(3 * np.exp(offset[::4]))[groups]
    learner = make_pipeline(StandardScaler(), booster) if is_piped else booster
    stack = SuperLearnerRegressor([learner], family="poisson", cv=2, random_state=0)
    fitted = stack.fit(X, y, offset=offset, groups=groups).learners_[0]
    fitted = fitted[-1] if is_piped else fitted
    names = ("n_iter_", "best_iteration")
    assert next(getattr(fitted, name) for name in names if hasattr(fitted, name)) < 50
    folds = [(np.arange(300), np.arange(300, 600))]
    held_out = [
        stack.set_params(cv=folds).fit(X, own, offset=offset, groups=groups).cv_predictions_[300:]
        for own in (y, np.where(groups < 75, y, 0))
    ]
    assert_allclose(*held_out)
