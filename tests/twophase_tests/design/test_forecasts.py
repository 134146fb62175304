"""Forecasts beside the standard errors that are then reached."""

import numpy as np
import pandas as pd
import pytest

import twophase
from twophase.design import next_wave

pytestmark = pytest.mark.filterwarnings("error")

N_ROWS = 6000
UNIT = np.arange(N_ROWS) // 10


def fit(data, is_read, prob, **design):
    data = data.assign(y=data["y"].where(is_read), prob=prob)
    return twophase.mean(data, "y", proxy="record", sampling_prob="prob", methods="eem", **design)


@pytest.mark.parametrize("shared", ["truth", "error"])
@pytest.mark.parametrize("is_whole", [True, False])
def test_only_phase_one_is_out_of_reach_with_clusters(rng, shared, is_whole):
    level, own = rng.normal(size=600)[UNIT], rng.normal(size=(2, N_ROWS))
    y = own[0] + (level if shared == "truth" else 0)
    record = y + 0.5 * own[1] + (level if shared == "error" else 0)
    data, luck = pd.DataFrame({"y": y, "record": record, "unit": UNIT}), rng.random(N_ROWS)
    is_read = (luck[UNIT] if is_whole else luck) < 0.2
    pilot = fit(data, is_read, 0.2, cluster="unit")
    plan = next_wave(pilot, 1500)
    drawn = plan.draw(rng)
    reached = fit(data, is_read | drawn["selected"], drawn["sampling_prob"], cluster="unit")
    now, best = plan.curve([0, (~is_read).sum()])["expected_se"]
    assert now == pytest.approx(pilot.effect().se)
    assert plan.expected_se == pytest.approx(reached.effect().se, rel=0.15)
    assert best == pytest.approx(twophase.mean(data, "y", cluster="unit").effect().se, rel=0.2)


def test_informative_survey_strata_lower_the_floor(rng):
    area = np.arange(N_ROWS) % 4
    y = 2 * area + rng.normal(size=N_ROWS)
    data = pd.DataFrame({"y": y, "record": y + rng.normal(size=N_ROWS), "area": area})
    plan = next_wave(fit(data, np.arange(N_ROWS) < 600, 0.1, survey_strata="area"), 100)
    assert plan.curve([5400])["expected_se"].item() == pytest.approx(N_ROWS**-0.5, rel=0.15)


@pytest.fixture(scope="module")
def plans():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=N_ROWS), "record": rng.normal(size=N_ROWS)})
    return {n: next_wave(fit(data, np.arange(N_ROWS) < n, n / N_ROWS), 3 * n) for n in (100, 900)}


@pytest.mark.parametrize("n", [100, 900])
def test_the_range_is_that_of_a_standard_deviation_from_the_pilot(plans, n):
    """Beside the SD of 4n normal values, that of their first n has a known error."""
    low, high = plans[n].expected_range(0.6827)
    assert np.log(high / low) / 2 == pytest.approx(np.sqrt(0.75 / (2 * n)), rel=0.35)
    assert low < plans[n].expected_se < high


def test_an_assured_budget_reaches_the_width_at_the_top_of_the_range(plans):
    plan = plans[100]
    high = plan.expected_range(0.8)[1]
    assert plan.curve([300], level=0.8)["high"].item() == high
    assert plan.budget_for(2 * 1.959964 * high * (1 + 1e-6), assurance=0.9) == 300
    assert f"{high:.3g}" in str(plan)
    with pytest.raises(ValueError, match="assurance"):
        plan.budget_for(0.1, assurance=90)


def test_a_term_without_a_standard_error_is_named(rng):
    data = pd.DataFrame({"x": rng.normal(size=2000), "rare": np.arange(2000) >= 1995})
    data["y"] = np.where(np.arange(2000) < 200, rng.normal(size=2000), np.nan)
    with pytest.warns(twophase.TwoPhaseWarning, match="Separation"):
        model = twophase.regress("y ~ x + rare", data, sampling_prob=0.1)
    assert "rare has no standard error" in " ".join(str(next_wave(model, 100)).split())
    assert next_wave(model, 100, estimand="x").expected_se < model.bse["x"]


def test_few_clusters_widen_the_range_but_a_width_that_is_met_needs_no_budget(rng):
    data = pd.DataFrame({"y": rng.normal(size=N_ROWS), "record": rng.normal(size=N_ROWS)})
    data, is_read = data.assign(unit=np.arange(N_ROWS) % 10), np.arange(N_ROWS) < 900
    pilot = fit(data, is_read, 0.15, cluster="unit")
    few, plain = (next_wave(each, 900) for each in (pilot, fit(data, is_read, 0.15)))
    assert np.ptp(np.log(few.expected_range())) > 3 * np.ptp(np.log(plain.expected_range()))
    effect = pilot.effect()
    assert few.budget_for(1.001 * (effect.ci_high - effect.ci_low), assurance=0.99) == 0
