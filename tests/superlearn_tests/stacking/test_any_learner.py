import numpy as np
import pandas as pd
import polars
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, VotingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from superlearn import GLM, LearnerWarning, Mean, SuperLearnerClassifier, SuperLearnerRegressor

pytestmark = pytest.mark.filterwarnings("error::superlearn.LearnerWarning")


class Unreliable(RegressorMixin, BaseEstimator):
    """Predicts perfectly from the first column, unless fitted on ``bad_size`` rows."""

    def __init__(self, bad_size=0, raises=True):
        self.bad_size, self.raises = bad_size, raises

    def fit(self, X, y):
        self.broken_ = len(X) == self.bad_size
        if self.broken_ and self.raises:
            raise RuntimeError("out of luck")
        return self

    def predict(self, X):
        return X[:, 0] * (np.nan if self.broken_ else 1)


@pytest.fixture
def frame(rng):
    return pd.DataFrame(
        {
            "x": rng.normal(size=200),
            "site": rng.choice(["north", "south", "east"], 200, p=[0.6, 0.2, 0.2]),
            "grade": pd.Categorical(rng.choice([1, 2, 3], 200)),
        }
    )


def assert_same_as_glm(learner, family, X, y, **arguments):
    stack = SuperLearnerRegressor([GLM(), learner], family=family).fit(X, y, **arguments)
    assert_allclose(*stack.cv_predictions_.T, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "learner",
    [
        LinearRegression(),
        LinearRegression(copy_X=False),
        make_pipeline(SelectKBest(f_regression, k="all"), LinearRegression()),
        make_pipeline(StandardScaler(), make_pipeline(StandardScaler(), LinearRegression())),
        make_pipeline(StandardScaler(), GLM()),
        VotingRegressor([("only", LinearRegression())]),
        GridSearchCV(
            make_pipeline(LinearRegression()), {"linearregression__n_jobs": [None, 1]}, cv=2
        ),
    ],
)
def test_weights_and_offsets_reach_the_last_step(learner, rng):
    X, y, offset = rng.normal(size=(100, 2)), rng.normal(size=100), rng.normal(size=100)
    original = X.copy()
    assert_same_as_glm(learner, "gaussian", X, y, sample_weight=rng.random(100), offset=offset)
    assert (original == X).all()


def test_a_poisson_offset_becomes_an_exposure(rng):
    X, offset = rng.normal(size=(200, 2)), rng.normal(size=200)
    y = rng.poisson(np.exp(X[:, 0] / 2 + offset))
    assert_same_as_glm(PoissonRegressor(alpha=0, tol=1e-10), "poisson", X, y, offset=offset)


def test_a_classifier_learns_a_weighted_fraction(rng):
    X = rng.normal(size=(200, 2))
    y = expit(X[:, 0] + rng.normal(size=200))
    logistic = LogisticRegression(C=1e12, tol=1e-10)
    assert_same_as_glm(logistic, "binomial", X, y, sample_weight=rng.random(200))


def test_lightgbm_learns_a_step_that_the_glm_cannot(rng):
    X, weight = rng.normal(size=(400, 2)), rng.uniform(1, 2, 400)
    y, settings = np.abs(X[:, 0]) > 0.7, {"n_estimators": 30, "verbose": -1, "n_jobs": 1}
    classifier = SuperLearnerClassifier([GLM(), LGBMClassifier(**settings)]).fit(X, y, weight)
    regressor = SuperLearnerRegressor([GLM(), LGBMRegressor(**settings)]).fit(X, 3.0 * y, weight)
    assert min(classifier.weights_[1], regressor.weights_[1]) > 0.9


def test_a_learner_is_never_fitted_without_its_weights_or_offset(rng):
    X, y = rng.normal(size=(100, 2)), rng.integers(0, 2, 100)
    with pytest.warns(LearnerWarning, match="takes no sample_weight"):
        stack = SuperLearnerRegressor([GLM(), KNeighborsRegressor()]).fit(X, y, rng.random(100))
    assert stack.learners_[1] is None
    assert not stack.fit(X, y, np.full(100, 2.0)).failures_
    with pytest.warns(LearnerWarning, match="takes no offset"):
        SuperLearnerClassifier([GLM(), LogisticRegression()]).fit(X, y, offset=X[:, 0])


@pytest.mark.parametrize("bad_size", [80, 100], ids=["folds", "final"])
@pytest.mark.parametrize(("raises", "cause"), [(True, "out of luck"), (False, "NaN")])
def test_a_failing_learner_is_dropped_with_one_warning(bad_size, raises, cause, rng):
    X = rng.normal(size=(100, 2))
    y, bad = X[:, 0] + rng.normal(size=100), Unreliable(bad_size, raises)
    with pytest.warns(LearnerWarning, match=f"'unreliable'.*{cause}") as caught:
        stack = SuperLearnerRegressor([Mean(), bad, GLM()], random_state=0).fit(X, y)
    assert len(caught) == 1
    without = SuperLearnerRegressor([Mean(), GLM()], random_state=0).fit(X, y)
    assert_allclose(stack.predict(X), without.predict(X))
    assert cause in stack.summary().loc["unreliable", "note"]
    with pytest.raises(ValueError, match=f"(?s)All learners failed.*{cause}"):
        SuperLearnerRegressor([bad]).fit(X, y)


def test_predictions_outside_the_family_are_clipped_and_counted(rng):
    X = rng.normal(size=(100, 1))
    stack = SuperLearnerRegressor([LinearRegression()], family="binomial").fit(X, X[:, 0] > 0)
    assert_allclose(stack.predict([[-9], [9]]), [0, 1])
    assert "clipped" in stack.summary()["note"].item()


def test_text_and_categories_equal_indicator_columns(frame, rng):
    frame.loc[0, "site"] = "seen once"
    y = frame["x"] + (frame["site"] == "east") + rng.normal(size=200)
    dummies = pd.get_dummies(frame, dtype=float)
    expected = LinearRegression().fit(dummies, y).predict(dummies)
    for learner in (GLM(), make_pipeline(StandardScaler(), LinearRegression())):
        stack = SuperLearnerRegressor([learner]).fit(frame, y)
        assert_allclose(stack.predict(frame), expected, atol=1e-6)
        assert np.isfinite(stack.cv_predictions_).all()
    as_polars = polars.from_pandas(frame.astype({"grade": str}))
    assert_allclose(GLM().fit(as_polars, y).predict(as_polars), expected, atol=1e-6)


def test_a_new_level_is_predicted_as_the_most_common_with_a_warning(frame):
    stack = SuperLearnerRegressor().fit(frame, frame["x"] + (frame["site"] == "east"))
    with pytest.warns(LearnerWarning, match="'site'.*west"):
        predicted = stack.predict(frame.assign(site="west"))
    assert_allclose(predicted, stack.predict(frame.assign(site="north")))
    assert stack.learners_[1].predict(frame).shape == (200,)


def test_a_pipeline_that_names_columns_gets_the_frame(frame):
    encode = make_column_transformer((OneHotEncoder(), ["site"]))
    y = (frame["site"] == "east").astype(float)
    stack = SuperLearnerRegressor([make_pipeline(encode, LinearRegression())]).fit(frame, y)
    assert_allclose(stack.predict(frame), y, atol=1e-5)


def test_gaps_go_to_learners_that_accept_them(frame):
    y = frame["x"].copy()
    complete = SuperLearnerRegressor([Mean(), GLM()]).fit(frame, y)
    frame.loc[:5, "x"] = np.nan
    accepting = [HistGradientBoostingRegressor(max_iter=5), make_pipeline(SimpleImputer(), GLM())]
    with pytest.warns(LearnerWarning, match=r"column\(s\) \['x'\]") as caught:
        stack = SuperLearnerRegressor([GLM(), LinearRegression(), *accepting]).fit(frame, y)
    assert len(caught) == 2
    assert list(stack.failures_) == ["glm", "linearregression"]
    assert stack.score(frame, y) > 0.8
    for attempt in (lambda: complete.predict(frame), lambda: complete.fit(frame, y)):
        with pytest.raises(ValueError, match=r"column\(s\) \['x'\]"):
            attempt()


def test_damaged_columns_are_named(frame):
    damaged = {
        "numbers as text.*pending": ["pending", *frame["x"][1:].astype(str)],
        "'x' holds datetime": pd.date_range("2020-01-01", periods=200),
        r"infinite values in column\(s\) \['x'\]": np.inf,
    }
    for message, values in damaged.items():
        with pytest.raises(ValueError, match=message):
            SuperLearnerRegressor().fit(frame.assign(x=values), frame["x"])
