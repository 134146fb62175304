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


@pytest.mark.parametrize(("risk", "power"), [(0.04, 1), (0.25, 0.5)])
def test_an_odds_ratio_is_converted_if_the_outcome_is_common(risk, power):
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=4000)
    data = pd.DataFrame({"a": a, "y": rng.binomial(1, risk * (1 + a))})
    fit = twophase.regress("y ~ a", data, family="binomial", progress=False)
    result, effect = fit.sensitivity("confounding", term="a"), fit.effect("a")
    assert bias_factor(result.e_value) == pytest.approx(np.exp(power * effect.estimate))
    assert bias_factor(result.table["e_value_ci"][0]) == pytest.approx(
        np.exp(power * effect.ci_low)
    )
    x, y = result.plot().lines[0].get_data()
    np.testing.assert_allclose(x * y / (x + y - 1), np.exp(power * effect.estimate))
    pyplot.close("all")


def test_a_hazard_ratio_of_a_common_event_is_drawn_towards_one():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=1000)
    data = pd.DataFrame({"a": a, "y": rng.binomial(1, 0.8, 1000), "t": rng.exponential(1 + a)})
    fit = twophase.regress("y ~ a", data, family="cox", time="t", progress=False)
    ratio = np.exp(-fit.params["a"])
    assert ratio**0.5 < bias_factor(fit.sensitivity("confounding", term="a").e_value) < ratio


def test_a_time_to_event_gets_the_e_value_of_its_risk_ratio():
    study = twophase.datasets.clinic_follow_up()
    fit = twophase.estimate(study.data, **study.roles, methods="eem", progress=False)
    ratio = fit.effect("risk_ratio").estimate
    assert bias_factor(fit.sensitivity("confounding").e_value) == pytest.approx(
        max(ratio, 1 / ratio)
    )
    with pytest.raises(ValueError, match="leave them out"):
        fit.sensitivity("confounding", strengths=[0.1])
