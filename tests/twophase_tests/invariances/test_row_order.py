"""Whatever is still drawn at random follows what the rows hold, and not their order or labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor

import twophase

ROLES = {"outcome": "y", "treatment": "a", "outcome_proxy": "record", "sampling_prob": 0.3}


@pytest.fixture
def data(rng):
    """The arms, the sexes, the wards and the clinics are each exactly balanced."""
    row, x, u = np.arange(1200), *rng.normal(size=(2, 1200))
    y, read = rng.binomial(1, expit(x + u)), np.where(rng.random(1200) < 0.3, 1, np.nan)
    balanced = {"a": row % 2, "sex": row // 2 % 2, "ward": np.array([*"pqr"])[row % 3]}
    records = {"record": y ^ (rng.random(1200) < 0.1), "days": rng.integers(1, 99, 1200)}
    return pd.DataFrame(
        balanced | records | {"clinic": row // 8, "x": x, "u": u * read, "y": y * read}
    )


def numbers(data, **options):
    fit = twophase.estimate(data, **ROLES | options, methods="ensemble", estimands="ate")
    return fit.summary()[["estimate", "se", "ci_low", "ci_high"]]


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["sex", "ward"], "cross_fit": "full"},
        {"covariates": [], "cross_fit": "full", "cluster": "clinic"},
        {"covariates": ["x", "u"]},
        {"covariates": ["x", "u"], "time": "days", "horizon": 50},
        {
            "covariates": ["x"],
            "learners": RandomForestRegressor(2, min_samples_leaf=30),
            "n_folds": 2,
        },
    ],
    ids=["no measurement", "clusters", "draws", "draws with a time", "forest"],
)
def test_sorting_changes_nothing(data, options):
    shuffled = data.sample(frac=1, random_state=0)
    assert_allclose(numbers(shuffled, **options), numbers(data, **options), rtol=1e-6)


def test_units_and_labels_move_no_fold(data):
    options = {"covariates": ["x", "sex", "ward"], "cross_fit": "full"}
    other = data.assign(x=3 - 1.8 * data.x, sex=1 - data.sex, ward=data.ward.replace("p", "z"))
    assert_allclose(numbers(other[::-1], **options), numbers(data, **options), rtol=1e-6)


def test_the_subsamples_of_a_large_cohort_follow_their_rows(data, monkeypatch):
    for name in ("fitter.UNVALIDATED_ROWS", "fitter._MOST_LEFT_OUT", "steps._MOST_ROWS"):
        monkeypatch.setattr(f"twophase._core.{name}", 200)
    monkeypatch.setattr("twophase._core.fitter._FITTED_ROWS", 400)
    assert_allclose(numbers(data[::-1], covariates="x"), numbers(data, covariates="x"), rtol=1e-6)


def test_imputed_risk_sets_follow_their_rows(data):
    options = {"family": "cox", "time": "days", "proxies": {"y": "record"}, "sampling_prob": 0.3}
    fits = (twophase.regress("y ~ x + strata(clinic)", d, **options) for d in (data, data[::-1]))
    assert_allclose(*(fit.summary()[["estimate", "se"]] for fit in fits), rtol=1e-6)
