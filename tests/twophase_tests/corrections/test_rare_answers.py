"""Intervals where few read charts, or none, contradict the records."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import binom
from statsmodels.stats.proportion import proportion_confint

import twophase

N_ROWS, N_FLAGGED, N_READ = 20_000, 200, 150


def review(n_missed):
    """Every flagged row is read and confirmed, and 150 others are read."""
    row = np.arange(N_ROWS)
    flag = row < N_FLAGGED
    event = np.where(row < N_FLAGGED + N_READ, row < N_FLAGGED + n_missed, np.nan)
    prob = np.where(flag, 1, N_READ / (N_ROWS - N_FLAGGED))
    return pd.DataFrame({"flag": flag, "event": event, "prob": prob})


def prevalence(data, **options):
    return twophase.mean(data, "event", proxy="flag", sampling_prob="prob", **options).effect()


@pytest.fixture(scope="module")
def by_missed():
    return [prevalence(review(n_missed)) for n_missed in range(16)]


@pytest.mark.parametrize("n_missed", [0, 1, 2, 4])
def test_the_upper_limit_is_the_mid_p_one(by_missed, n_missed):
    def mid_p(rate):
        return binom.cdf([n_missed - 1, n_missed], N_READ, rate).mean() - 0.025

    expected = 0.01 + 0.99 * brentq(mid_p, 0, 1)
    assert by_missed[n_missed].ci_high == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("n_missed", [0, 1, 2])
def test_the_lower_limit_keeps_the_confirmed_events(by_missed, n_missed):
    assert 0.0085 < by_missed[n_missed].ci_low < 0.0125


def test_every_miss_rate_is_covered(by_missed):
    for rate in np.linspace(0, 0.03, 61):
        holds = [e.ci_low <= 0.01 + 0.99 * rate <= e.ci_high for e in by_missed]
        assert binom.pmf(range(len(holds)), N_READ, rate) @ holds > 0.93


def test_the_other_answer_mirrors_the_interval(by_missed):
    other = prevalence(review(1).assign(event=lambda d: 1 - d["event"], flag=lambda d: ~d["flag"]))
    assert 1 - other.ci_low == pytest.approx(by_missed[1].ci_high, rel=1e-3)
    assert 1 - other.ci_high == pytest.approx(by_missed[1].ci_low, rel=1e-3)


@pytest.fixture(scope="module")
def trial():
    """Three of four flagged rows are treated, and no read chart is a missed case."""
    data = review(0).assign(a=lambda d: np.where(d["flag"], d.index % 4 > 0, d.index % 2 > 0))
    roles = {"outcome": "event", "treatment": "a", "outcome_proxy": "flag", "covariates": []}
    return twophase.estimate(data, **roles, sampling_prob="prob", methods="ensemble")


def test_an_effect_allows_for_missed_cases_in_either_arm(trial):
    effect, unseen = trial.effect(), proportion_confint(0, N_READ / 2, 0.1, "beta")[1]
    assert effect.ci_high - effect.estimate == pytest.approx(unseen, rel=0.1)
    assert effect.estimate - effect.ci_low == pytest.approx(unseen, rel=0.1)


@pytest.mark.parametrize(("name", "null"), [("ate", 0), ("risk_ratio", 1), ("att", 0)])
def test_the_p_value_agrees_with_the_widened_interval(trial, name, null):
    p_value = trial.effect(name).p_value
    assert p_value > 0.05
    assert trial.effect(name, level=1 - p_value).ci_low == pytest.approx(null, abs=1e-6)


@pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
def test_a_group_whose_unflagged_rows_were_not_read_has_a_wide_interval():
    data = review(3).assign(far=lambda d: (d.index < 60) | (d.index >= 19_000))
    fit = twophase.mean(data, "event", proxy="flag", by="far", sampling_prob="prob")
    assert fit.effect(group=True).ci_high > 60 / 1060 + 0.05


@pytest.fixture(scope="module")
def followed():
    """The same trial, in which an event comes in the first year, and all others stay for two."""
    data = review(0).assign(a=lambda d: 1 * np.where(d["flag"], d.index % 4 > 0, d.index % 2 > 0))
    years = np.where(data["flag"], (data.index % 10 + 1) / 10, 2.0)
    return data.assign(recorded_years=years, years=years + 0 * data["event"])


def test_a_time_to_event_allows_for_missed_cases_as_a_yes_or_no_does(followed, trial):
    roles = {"outcome": "event", "treatment": "a", "outcome_proxy": "flag", "covariates": []}
    roles |= {"time": "years", "time_proxy": "recorded_years", "horizon": 1.5}
    fit = twophase.estimate(followed, **roles, sampling_prob="prob", methods="ensemble")
    effect, expected, time = fit.effect(), trial.effect(), fit.effect("rmst_difference")
    assert_allclose([effect.ci_low, effect.ci_high], [expected.ci_low, expected.ci_high], 0.05)
    lost_by_an_event = 1.5 - 0.55
    assert time.ci_high - time.ci_low == pytest.approx(
        lost_by_an_event * (effect.ci_high - effect.ci_low), rel=0.05
    )


@pytest.mark.parametrize(
    "model",
    [{"family": "gaussian"}, {"family": "binomial"}, {"family": "cox", "time": "recorded_years"}],
)
def test_a_regression_allows_for_missed_cases_in_either_arm(followed, model):
    """The records give a clear effect, but three cases missed in 75 charts would swamp it."""
    options = model | {"proxies": {"event": "flag"}, "sampling_prob": "prob"}
    fit = twophase.regress("event ~ a", followed, **options)
    assert fit.effect("a", "naive").p_value < 1e-6
    assert fit.effect("a").ci_low < 0 < fit.effect("a").ci_high
    assert fit.joint_test("a").p_value == pytest.approx(fit.effect("a").p_value)


def test_a_joint_test_and_the_bounds_for_confounding_make_the_same_allowance(trial):
    effect, bounds = trial.effect(), trial.sensitivity("confounding", strengths=[0]).table.iloc[0]
    assert trial.joint_test().p_value == pytest.approx(effect.p_value)
    assert_allclose(bounds[["ci_low", "ci_high"]].astype(float), [effect.ci_low, effect.ci_high])


def test_a_prediction_makes_the_allowance_of_its_coefficient(followed):
    options = {"family": "binomial", "proxies": {"event": "flag"}, "sampling_prob": "prob"}
    fit = twophase.regress("event ~ a", followed, **options)
    effect, (_, row) = (
        fit.effect("Intercept"),
        next(fit.predict(pd.DataFrame({"a": [0]})).iterrows()),
    )
    assert_allclose(row[["ci_low", "ci_high"]], expit([effect.ci_low, effect.ci_high]))
    assert row["ci_high"] == pytest.approx(0.005 + 1 - 0.05 ** (2 / N_READ), rel=0.1)
