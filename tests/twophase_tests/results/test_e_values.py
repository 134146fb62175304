"""E-values, against the bound that defines them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import twophase
from twophase._inference.sensitivity import e_value


def bias_factor(strength):
    """The most that a confounder with both risk ratios at this strength can do."""
    return strength**2 / (2 * strength - 1)


def test_the_smoking_example_of_vanderweele_and_ding():
    assert e_value(10.73) == pytest.approx(20.9, abs=0.05)
    assert e_value(1 / 10.73) == pytest.approx(e_value(10.73))


@pytest.mark.parametrize("risks", [(0.04, 0.08), (0.25, 0.5), (0.93, 0.975), (0.6, 0.3)])
@pytest.mark.parametrize("exposed", [0.1, 0.5])
def test_an_odds_ratio_gets_the_e_value_of_the_risk_ratio(risks, exposed):
    rng = np.random.default_rng(0)
    a = rng.binomial(1, exposed, 8000)
    y = rng.binomial(1, np.take(risks, a))
    fit = twophase.regress("y ~ a", pd.DataFrame({"a": a, "y": y}), family="binomial")
    result = fit.sensitivity("confounding", term="a")
    ratio = np.exp(abs(np.log(y[a == 1].mean() / y[a == 0].mean())))
    assert bias_factor(result.e_value) == pytest.approx(ratio)
    assert 1 < result.table["e_value_ci"][0] < result.e_value
    x, y = result.plot().lines[0].get_data()
    np.testing.assert_allclose(x * y / (x + y - 1), ratio, rtol=1e-6)
    pyplot.close("all")
    with pytest.raises(ValueError, match="intercept is no ratio"):
        fit.sensitivity("confounding", term="Intercept")


def test_a_level_is_set_against_the_reference_alone(rng):
    g = rng.integers(3, size=3000)
    y = rng.binomial(1, np.take([0.1, 0.3, 0.9], g))
    fit = twophase.regress("y ~ C(g)", pd.DataFrame({"g": g, "y": y}), family="binomial")
    found = fit.sensitivity("confounding", term="C(g)[T.1]").e_value
    assert bias_factor(found) == pytest.approx(y[g == 1].mean() / y[g == 0].mean())


def test_a_crossed_term_speaks_of_the_reference_rows(rng):
    a, old = rng.integers(2, size=(2, 4000))
    y = rng.binomial(1, np.where(old, 0.9, 0.1 + 0.1 * a))
    fit = twophase.regress(
        "y ~ a * old", pd.DataFrame({"a": a, "old": old, "y": y}), family="binomial"
    )
    low, high = (y[(a == k) & (old == 0)].mean() for k in (0, 1))
    assert bias_factor(fit.sensitivity("confounding", term="a").e_value) == pytest.approx(
        high / low
    )


def test_risks_around_a_half_give_the_root_of_the_odds_ratio():
    data = pd.DataFrame(
        {"a": np.repeat([0, 1], 100), "y": np.repeat([0, 1, 0, 1], [70, 30, 30, 70])}
    )
    fit = twophase.regress("y ~ a", data, family="binomial")
    found = fit.sensitivity("confounding", term="a").e_value
    assert bias_factor(found) == pytest.approx(np.exp(fit.params["a"] / 2))


@pytest.mark.parametrize("end", [0.1, 0.7, 2.5])
def test_a_hazard_ratio_gets_that_of_the_risks_by_the_end(rng, end):
    a = rng.integers(2, size=20_000)
    due = rng.exponential(1 / (1 + a))
    data = pd.DataFrame({"a": a, "y": 1 * (due < end), "t": np.minimum(due, end)})
    fit = twophase.regress("y ~ a", data, family="cox", time="t")
    low, high = data.groupby("a")["y"].mean()
    found = fit.sensitivity("confounding", term="a").e_value
    assert bias_factor(found) == pytest.approx(high / low, rel=0.02)
    to_the_last = twophase.regress("y ~ a", data.assign(y=1, t=due), family="cox", time="t")
    with pytest.raises(ValueError, match="Every row has the event"):
        to_the_last.sensitivity("confounding", term="a")


def test_the_other_methods_do_not_change_an_e_value(rng):
    a = rng.integers(2, size=3000)
    y = rng.binomial(1, 0.03 + 0.04 * a)
    code = np.where(rng.random(3000) < 0.01, 1 - y, y)
    data = pd.DataFrame({"a": a, "y": y, "code": code, "kappa": 0.05 + 0.85 * code})
    data["y"] = data["y"].where(rng.random(3000) < data["kappa"])
    options = {"family": "binomial", "proxies": {"y": "code"}, "sampling_prob": "kappa"}
    for methods in ("naive", ["ipw", "naive"]):
        fit = twophase.regress("y ~ a", data, **options, methods=methods)
        found = fit.sensitivity("confounding", term="a", method="naive").e_value
        assert bias_factor(found) == pytest.approx(code[a == 1].mean() / code[a == 0].mean())


def test_a_time_to_event_gets_the_e_value_of_its_risk_ratio():
    study = twophase.datasets.clinic_follow_up()
    fit = twophase.estimate(study.data, **study.roles, methods="eem", progress=False)
    ratio = fit.effect("risk_ratio").estimate
    assert bias_factor(fit.sensitivity("confounding").e_value) == pytest.approx(
        max(ratio, 1 / ratio)
    )
    with pytest.raises(ValueError, match="leave them out"):
        fit.sensitivity("confounding", strengths=[0.1])
