"""Regressions whose charts lack a level, a range of values, or nearly all events."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from twophase import regress
from twophase._core.methods import METHODS, rake
from twophase._core.target import Scores
from twophase._input.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
COX = {"family": "cox", "time": "time"}


@pytest.fixture
def cohort(rng):
    a, x = rng.integers(2, size=4000), rng.lognormal(size=4000)
    due = rng.exponential(8 * np.exp(-0.5 * a - 0.5 * np.log(x)))
    data = pd.DataFrame({"a": a, "x": x, "case": 1 * (due < 2), "time": np.minimum(due, 2)})
    data["code"] = data["case"] | (rng.random(4000) < 0.03)
    data["coded"] = data["time"] * rng.lognormal(0, 0.2, 4000)
    data["record"] = np.where(rng.random(4000) < 0.05, 1 - a, a)
    return data.assign(is_read=rng.random(4000) < 0.08)


def hidden(data, *names):
    return data.assign(**{name: data[name].where(data["is_read"]) for name in names})


@pytest.mark.parametrize("model", [{}, {"family": "binomial"}, COX])
def test_a_reference_level_with_no_chart_leaves_the_other_terms(cohort, model):
    is_rare = ~cohort["is_read"] & (cohort.index < 12)
    cohort["kind"] = np.where(is_rare, "first", np.where(cohort.index % 2, "odd", "later"))
    options = model | {"sampling_prob": 0.08, "methods": "ipw"}
    fit = regress("case ~ a + kind", hidden(cohort, "case"), **options)
    read = regress("case ~ a + kind", cohort[cohort["is_read"]], **model)
    assert fit.params["a"] == pytest.approx(read.params["a"])
    assert fit.params.filter(like="kind").isna().all()
    if not model:
        right = smf.ols("case ~ a + kind", cohort[cohort["is_read"]]).fit()
        assert fit.params["a"] == pytest.approx(right.params["a"])


def test_far_values_on_unread_rows_do_not_swamp_a_cox_models_variance(cohort):
    cohort.loc[cohort.index[~cohort["is_read"]][:5], "x"] = [60, 70, 85, 100, 120]
    options = COX | {"proxies": {"case": "code", "time": "coded"}, "missing_codes": {"x": []}}
    fit = regress("case ~ a + x", hidden(cohort, "case", "time"), **options, sampling_prob=0.08)
    read = regress("case ~ a + x", cohort[cohort["is_read"]], **COX, missing_codes={"x": []})
    assert fit.bse["a"] < 1.5 * read.bse["a"]


def test_the_rounding_in_an_undefined_terms_guess_moves_no_other_term(rng):
    guess, design = rng.normal(size=(1, 1000)), Design(np.arange(1000) < 300, None)
    chi, prob = guess + rng.normal(size=1000), np.full(1000, 0.3)
    both = (np.vstack([v, -27 + 1e-10 * guess]) for v in (chi, guess))
    raking = METHODS["raking"].correct
    found = raking(design, prob, Scores(*both, unknown=np.array([False, True])))
    assert found.means[0] == pytest.approx(raking(design, prob, Scores(chi, guess)).means[0])


def test_raking_deletes_no_chart_to_match_a_total():
    design = Design(np.arange(1000) < 20, None)
    # Half of the charts stand for one row in a thousand, if the second total is to be matched.
    control = np.concatenate([np.zeros(10), np.ones(10), np.full(980, 1.009)])
    controls = np.array([np.ones(1000), control])
    raked, matched = rake(design, np.full(1000, 0.02), controls)
    assert matched.tolist() == [0]
    np.testing.assert_allclose(raked, 0.02)


@pytest.mark.filterwarnings("error::twophase.TwoPhaseWarning")
@pytest.mark.parametrize("prob", [None, 0.8])
def test_the_times_of_a_few_unread_events_are_no_stray_gaps(cohort, prob):
    cohort["is_read"] = (cohort["code"] == 0) | (cohort.index % 5 > 0)
    options = COX | {"proxies": {"case": "code", "time": "coded"}, "confirmed_only": True}
    data = hidden(
        cohort.assign(coded=cohort["time"].where(cohort["case"] == cohort["code"], 1)),
        "case",
        "time",
    )
    effect = regress("case ~ a", data, **options, sampling_prob=prob).effect("a")
    assert abs(effect.estimate - regress("case ~ a", cohort, **COX).params["a"]) < effect.se


@pytest.mark.parametrize("has_entry", [False, True])
def test_a_huge_risk_in_one_stratum_reaches_no_other(rng, has_entry):
    site, x = np.arange(2000) // 10, rng.normal(size=2000)
    due, start = rng.exponential(np.exp(-x)), has_entry * rng.uniform(0, 0.2, 2000)
    data = pd.DataFrame({"site": site, "x": x, "case": 1, "time": start + due, "start": start})
    options = COX | {"entry": "start", "missing_codes": {"x": []}}
    # It has the first event of its stratum, as all but certain, so it tells nothing.
    far = pd.DataFrame({"site": [100], "x": 45.0, "case": 1, "time": 1e-7, "start": 0.0})
    fit, plain = (
        regress("case ~ x + strata(site)", rows, **options)
        for rows in (pd.concat([data, far]), data)
    )
    assert fit.params["x"] == pytest.approx(plain.params["x"], rel=1e-6)
    assert fit.bse["x"] == pytest.approx(plain.bse["x"], rel=1e-3)


@pytest.mark.filterwarnings("error::twophase.TwoPhaseWarning")
def test_a_cox_model_with_no_censoring_has_its_standard_error(rng):
    x = rng.normal(size=800)
    data = pd.DataFrame({"x": x, "case": 1, "time": rng.exponential(np.exp(-x))})
    right = smf.phreg("time ~ x", data).fit()
    assert regress("case ~ x", data, **COX).bse["x"] == pytest.approx(right.bse[0], rel=0.15)
