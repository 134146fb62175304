"""Times that differ by rounding alone, and formulas that would read the future."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import twophase
from twophase._input.times import tied

SPOILT = {
    "subtracted": lambda t, age: (age + t).round(1) - age,
    "calendar": lambda t, age: (1950 + age + t) - (1950 + age),
    "multiplied": lambda t, age: (10 * t).round() * 0.1,
    "float32": lambda t, age: t.astype("f4"),
    "float32 subtracted": lambda t, age: (age + t).astype("f4") - age.astype("f4"),
    "float32 years": lambda t, age: (1930 + age + t).astype("f4") - (1930 + age).astype("f4"),
    "float32 in other units": lambda t, age: (t / 7).astype("f4").astype(float) * 7,
}
ROLES = {"outcome": "event", "treatment": "a", "time": "t", "horizon": 0.7, "methods": "eem"}
ROLES["covariates"] = ["age"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a, age = rng.integers(2, size=800), rng.uniform(20, 90, 800).round(1)
    due, left = np.ceil(rng.exponential(5 + 3 * a)), rng.integers(1, 12, 800)
    time = np.minimum(due, left)
    entry = rng.integers(0, time + (due > left))
    return pd.DataFrame(
        {"a": a, "age": age, "event": 1 * (due <= left), "t": time / 10, "start": entry / 10}
    )


@pytest.mark.parametrize("how", SPOILT)
def test_rounding_moves_no_risk_and_no_number_at_risk(data, how):
    spoilt = data.assign(t=SPOILT[how](data["t"], data["age"]))
    clean, fit = (twophase.estimate(each, **ROLES) for each in (data, spoilt))
    np.testing.assert_allclose(
        fit.curves(times=[0.1 * 3, 0.6, 0.7])["risk"],
        clean.curves(times=[0.3, 0.6, 0.7])["risk"],
        atol=1e-5,
    )
    ax = fit.plot("curves")
    shown = [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()]
    times, ticks = data.groupby("a")["t"], ax.get_xticks().round(3)
    assert shown == [(times.get_group(a) >= tick).sum() for a in (1, 0) for tick in ticks]
    pyplot.close("all")


@pytest.mark.parametrize("how", SPOILT)
def test_rounding_moves_no_hazard_ratio(data, how):
    spoilt = data.assign(t=SPOILT[how](data["t"], data["age"]))
    clean, fit = (
        twophase.regress("event ~ a", each, family="cox", time="t", entry="start")
        for each in (data, spoilt)
    )
    assert fit.params["a"] == pytest.approx(clean.params["a"], rel=1e-9)


@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.array([0, 1, 2, 1e8, 1e8 + 1, 3e8]),
        1.7e12 + np.arange(100),
        1.7e9 + np.arange(100) / 4,
        (1.7e9 + np.arange(1000)) / 86_400,
        np.geomspace(1e-6, 1e3, 1000),
        np.linspace(0, 1, 200_001, dtype="f4"),
    ],
)
def test_distinct_times_stay_so(times):
    np.testing.assert_array_equal(tied(times, [0]), times)


@pytest.mark.parametrize(
    "term", ["a:np.log(t)", "offset(t)", "strata(t > 0.5)", "a:I(event == 1)", "I(code > 0.5)"]
)
def test_a_cox_formula_cannot_use_the_end_of_follow_up(data, term):
    options = {"family": "cox", "time": "t", "proxies": {"t": "code"}}
    with pytest.raises(ValueError, match="how or when follow-up ended.*entry="):
        twophase.regress(f"event ~ a + {term}", data.assign(code=data["t"]), **options)


def test_a_cox_formula_may_use_the_entry(data):
    fit = twophase.regress("event ~ a + start", data, family="cox", time="t", entry="start")
    assert fit.params.notna().all()
