"""Wrapped learners, boosters, frames that only a pipeline reads, and other shapes of input."""

import numpy as np
import pandas as pd
import pygam
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from superlearn import (
    GAM,
    GLM,
    LearnerWarning,
    Mean,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    nested_cv,
)

pytestmark = pytest.mark.filterwarnings("error::superlearn.LearnerWarning")


def piped(model):
    return make_pipeline(StandardScaler(), model)


WRAPPED = {
    "search": GridSearchCV(piped(Ridge()), {"ridge__alpha": [1, 1e6]}),
    "search with a scorer": GridSearchCV(
        piped(Ridge()), {"ridge__alpha": [1, 1e6]}, scoring="neg_mean_absolute_error"
    ),
    "piped search": piped(GridSearchCV(Ridge(), {"alpha": [1, 1e6]})),
    "stacking": StackingRegressor([("a", piped(Ridge()))]),
    "voting": VotingRegressor([("a", piped(Ridge()))]),
    "transformed": TransformedTargetRegressor(piped(Ridge()), transformer=StandardScaler()),
    "pygam": pygam.LinearGAM(pygam.l(0) + pygam.l(1)),
    "calibrated": CalibratedClassifierCV(piped(LogisticRegression())),
    "pygam logistic": pygam.LogisticGAM(pygam.l(0) + pygam.l(1)),
}


@pytest.mark.parametrize("learner", WRAPPED.values(), ids=WRAPPED)
def test_weights_reach_every_part(learner, rng):
    """The heavy rows follow the first column. The more common light ones mislead."""
    X, is_heavy = rng.normal(size=(800, 2)), rng.random(800) < 0.4
    y = np.where(is_heavy, 2 * X[:, 0], 3 * X[:, 1] - 2 * X[:, 0]) + 0.5 * rng.normal(size=800)
    family, y = ("binomial", y > 0) if hasattr(learner, "predict_proba") else ("gaussian", y)
    stack = SuperLearnerRegressor([GLM(), learner], family=family, cv=KFold(3))
    plain, wrapped = stack.fit(X, y, 1 + 49 * is_heavy).cv_risk_
    assert wrapped < 1.1 * plain


def test_a_part_that_cannot_be_weighted_drops_its_learner(rng):
    X, learner = rng.normal(size=(100, 2)), CalibratedClassifierCV(KNeighborsClassifier())
    with pytest.warns(LearnerWarning, match="KNeighborsClassifier inside it cannot be weighted"):
        SuperLearnerClassifier([GLM(), learner]).fit(X, X[:, 0] > 0, rng.random(100))
    with pytest.raises(ValueError, match="All learners but the mean failed"):
        SuperLearnerClassifier([Mean(), learner]).fit(X, X[:, 0] > 0, rng.random(100))


def test_inner_cross_validation_keeps_groups_whole(rng):
    groups = np.repeat(np.arange(60), 5)
    X, y = rng.normal(size=(60, 3))[groups], rng.normal(size=60)[groups]
    order = rng.permutation(300)
    search = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [1, 100]})
    stack = SuperLearnerRegressor([search, piped(LassoCV())], cv=2)
    assert stack.fit(X[order], y[order]).learners_[0].best_params_ == {"n_neighbors": 1}
    search, lasso = stack.fit(X[order], y[order], groups=groups[order]).learners_
    assert search.best_params_ == {"n_neighbors": 100}
    assert not any({*groups[order][a]} & {*groups[order][b]} for a, b in lasso[-1].cv)


@pytest.mark.parametrize("package", ["lightgbm", "xgboost"])
@pytest.mark.parametrize(
    "kind", ["gaussian", "poisson", "poisson objective", "binomial", "binomial classifier"]
)
def test_offsets_reach_the_boosters(kind, package, rng):
    family, X = kind.split()[0], rng.uniform(-1, 1, (4000, 1))
    offset, step = X[:, 0] + rng.normal(0, 0.7, 4000) - 0.5, 1.0 * (X[:, 0] > 0)
    link = {"gaussian": np.positive, "poisson": np.exp, "binomial": expit}[family]
    mean = link(step + offset)
    y = (
        rng.normal(mean)
        if family == "gaussian"
        else rng.poisson(mean)
        if family == "poisson"
        else rng.binomial(1, mean)
    )
    kinds, settings = (LGBMRegressor, LGBMClassifier), {"verbose": -1}
    if package == "xgboost":
        xgboost = pytest.importorskip("xgboost")
        kinds, settings = (xgboost.XGBRegressor, xgboost.XGBClassifier), {}
    if kind.endswith("objective"):
        settings["objective"] = "poisson" if package == "lightgbm" else "count:poisson"
    learner = kinds[kind.endswith("classifier")](
        n_estimators=30, max_depth=1, learning_rate=0.3, n_jobs=1, **settings
    )
    stack = SuperLearnerRegressor([piped(learner)], family=family, cv=2).fit(
        X, y, 1 + rng.random(4000), offset
    )
    assert_allclose(
        stack.predict([[-0.5], [0.5]], offset=[0.5, -1]), link([0.5, 0.0]), rtol=0.15, atol=0.1
    )


def test_columns_that_only_a_pipeline_reads_are_not_encoded(rng):
    y = rng.integers(0, 2, 400)
    notes = [f"w{k} {'fever' if sick else 'well'}" for k, sick in enumerate(y)]
    frame = pd.DataFrame({"note": notes, "x": rng.normal(size=400), "day": pd.Timestamp("2020")})
    text = make_pipeline(make_column_transformer((TfidfVectorizer(), "note")), LogisticRegression())
    stack = SuperLearnerClassifier([Mean(), text, GLM(columns=[1])]).fit(frame[:300], y[:300])
    assert stack.score(frame[300:], y[300:]) == 1
    with pytest.raises(ValueError, match="'note' has 400 levels in 400 rows"):
        SuperLearnerClassifier().fit(frame[["note", "x"]], y)


def test_factor_codes_with_gaps():
    codes = np.tile([1, 2, 9, 1], 75)[:, None]
    model = GAM(pygam.f(0, lam=1e-6)).fit(codes, 5.0 * (codes[:, 0] == 2))
    assert_allclose(model.predict([[1], [2], [9]]), [0, 5, 0], atol=1e-4)
    with pytest.warns(LearnerWarning, match=r"codes not met in fit: \[3.0\]"):
        assert model.predict([[3]]) == model.predict([[1]])


def test_sparse_input_reaches_the_learners_that_take_it(rng, monkeypatch):
    X = sparse.random(300, 5000, 0.01, format="csr", rng=rng)
    y = X @ rng.normal(size=5000)
    monkeypatch.setattr("superlearn._data.features._MOST_DENSE_CELLS", 10**6)
    with pytest.warns(LearnerWarning, match="'glm'.*too large"):
        stack = SuperLearnerRegressor([GLM(), Ridge()]).fit(X, y)
    assert_allclose(stack.predict(X), Ridge().fit(X, y).predict(X))
    small = SuperLearnerRegressor(random_state=0)
    assert_allclose(
        clone(small).fit(X[:, :3], y).predict(X[:, :3]),
        small.fit(X[:, :3].toarray(), y).predict(X[:, :3]),
    )


def test_rolling_folds_are_weighed_on_the_tested_rows(rng):
    X = rng.normal(size=(120, 2))
    y, cv = X[:, 0] + rng.normal(size=120), TimeSeriesSplit(5)
    stack = SuperLearnerRegressor([Mean(), GLM(), LinearRegression()], cv=cv).fit(X, y)
    assert np.isnan(stack.cv_predictions_[:20]).all()
    assert_allclose(*stack.cv_predictions_[20:, 1:].T, atol=1e-6)
    assert_allclose(stack.cv_risk_, ((stack.cv_predictions_[20:].T - y[20:]) ** 2).mean(axis=1))
    assert nested_cv(stack, X, y, cv=cv).predictions["glm"].count() == 100


@pytest.mark.parametrize("n_classes", [2, 3])
def test_nested_cv_gives_its_predictions_auc_and_calibration(n_classes, rng):
    X = pd.DataFrame(rng.normal(size=(300, 2)), index=np.arange(300) * 2)
    y = pd.qcut(X[0] + rng.normal(size=300), n_classes, labels=False)
    stack = SuperLearnerClassifier(random_state=0)
    result = nested_cv(stack, X, y, cv=KFold(3))
    expected = cross_val_predict(stack, X, y, cv=KFold(3), method="predict_proba")
    expected = expected[:, 1] if n_classes == 2 else expected
    assert result.predictions.index.equals(X.index)
    assert_allclose(result.predictions["super learner"], expected)
    areas = [roc_auc_score(y.iloc[k], expected[k], multi_class="ovr") for _, k in KFold(3).split(X)]
    assert result.table["auc"].iloc[0] == pytest.approx(np.mean(areas))
    assert result.plot("calibration").has_data()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_thorough_library_takes_gaps_and_categories(family, rng):
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=300),
            "z": rng.normal(size=300),
            "site": rng.choice(["a", "b", None], 300),
        }
    )
    y = (frame["x"].abs() > 0.7) & (frame["site"] != "a")
    stack = SuperLearnerRegressor("thorough", family=family, cv=2, random_state=0)
    stack.set_params(boosting__max_iter=60, forest__n_estimators=10)
    stack.fit(frame.assign(x=frame["x"].mask(frame.index < 10))[:200], y[:200], 1 + rng.random(200))
    assert stack.learner_names_[-3:] == ["glmnet", "boosting", "forest"]
    assert stack.score(frame.assign(z=np.nan)[200:], y[200:]) > 0.7
