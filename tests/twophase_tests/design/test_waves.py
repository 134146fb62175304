import math
from itertools import product

import cvxpy
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from twophase.datasets import clinic_cohort
from twophase.design import first_wave, next_wave
from twophase.design._allocation import Pool, StratifiedPool, _best_subset, _knapsack

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")

PROXIES = {"outcome_proxy": "event_ehr", "treatment_proxy": "early_art_ehr"}
CELLS = list(PROXIES.values())


@pytest.fixture(scope="module")
def cohort():
    return clinic_cohort(1500, random_state=3)


@pytest.fixture(scope="module")
def records(cohort):
    return cohort.complete.set_axis([f"p{k // 2}" for k in range(1500)])


def reveal(records, validated, prob):
    hidden = {name: records[name].where(validated.to_numpy()) for name in ("event", "early_art")}
    return records.assign(**hidden, kappa=prob.to_numpy(), price=1 + 3 * records["msm"])


@pytest.fixture(scope="module")
def pilot(records):
    drawn = first_wave(records, **PROXIES, budget=100).draw(0)
    return reveal(records, drawn["selected"], drawn["sampling_prob"])


@pytest.fixture(scope="module")
def fit(cohort, pilot, analyse):
    return analyse(cohort, pilot, methods="ensemble")


@pytest.fixture(scope="module")
def plan(fit):
    return next_wave(fit, 200)


def test_the_pilot_spreads_by_the_root_of_cell_size(pilot):
    cells = pilot.groupby(CELLS)
    root = np.sqrt(cells.size())
    assert_allclose(cells["event"].count(), 100 * root / root.sum(), atol=1)
    assert_allclose(cells["kappa"].sum(), cells["event"].count())


def test_a_continuous_proxy_is_banded(paper):
    plan = first_wave(paper.data, outcome_proxy="y_star", treatment_proxy="a_star", budget=80)
    assert len(plan.allocation) == 8
    assert plan.draw()["selected"].sum() == 80
    with pytest.raises(ValueError, match="no forecast"):
        plan.budget_for(0.5)


def test_draws_are_exact_and_follow_their_probabilities(plan, pilot):
    draws = np.array([plan.draw(seed)["selected"] for seed in range(1000)])
    prob, remaining = plan.wave_prob.to_numpy(), pilot["event"].isna().to_numpy()
    assert (draws.sum(axis=1) == 200).all()
    assert not draws[:, ~remaining].any()
    assert (abs(draws.mean(axis=0) - prob) <= 5 * np.sqrt(prob * (1 - prob) / 1000) + 1e-9).all()
    drawn = plan.draw(0)
    assert drawn.index.equals(pilot.index)
    cumulative = pilot["kappa"].to_numpy() + (1 - pilot["kappa"].to_numpy()) * prob
    assert_allclose(drawn["sampling_prob"][remaining], cumulative[remaining])
    assert prob[remaining].min() >= 0.2 * 200 / 1400 - 1e-12
    flagged = pilot["event_ehr"].to_numpy() == 1
    assert prob[flagged & remaining].mean() > 2 * prob[~flagged & remaining].mean()


@pytest.mark.parametrize("options", [{}, {"strata": CELLS}, {"estimand": "risk_ratio"}])
def test_a_rows_own_values_do_not_reach_its_probability(options, cohort, pilot, analyse):
    row, changed = np.flatnonzero(pilot["event"] == 1)[0], pilot.copy()
    changed.iloc[row, pilot.columns.get_indexer(["event", "early_art"])] = 0, 1
    before, after = (
        next_wave(analyse(cohort, data, methods="ipw"), 200, **options).draw(0)["sampling_prob"]
        for data in (pilot, changed)
    )
    assert before.iloc[row] == after.iloc[row]
    assert (before != after).mean() > 0.5


@pytest.mark.parametrize("estimand", ["ate", "risk_ratio"])
@pytest.mark.parametrize("n_events", [0, 1, 3])
def test_a_pilot_with_next_to_no_events_still_gives_a_sound_plan(
    n_events, estimand, cohort, pilot, analyse
):
    is_kept = (pilot["event"] * pilot["event_ehr"]).cumsum().to_numpy() <= n_events
    fit = analyse(cohort, pilot.assign(event=pilot["event"] * pilot["event_ehr"] * is_kept))
    plan = next_wave(fit, 200, estimand=estimand)
    prob, remaining = plan.wave_prob.to_numpy(), pilot["event"].isna().to_numpy()
    flagged = pilot["event_ehr"].to_numpy() == 1
    assert plan.draw(0)["selected"].sum() == 200
    assert prob[flagged & remaining].mean() > prob[~flagged & remaining].mean() > 0.05
    assert np.isnan(plan.expected_se) == np.isnan(fit.effect(estimand).se)
    assert np.isnan(fit.effect().se) == (n_events == 0)


def test_waves_chain_until_nothing_remains(cohort, records, pilot, analyse):
    data = pilot
    for wave, budget in enumerate([100, 300, 1000]):
        drawn = next_wave(analyse(cohort, data, methods="ensemble"), budget).draw(wave)
        assert drawn["selected"].sum() == budget
        assert (drawn["sampling_prob"] >= data["kappa"]).all()
        data = reveal(records, data["event"].notna() | drawn["selected"], drawn["sampling_prob"])
    assert_allclose(data["kappa"], 1)
    assert data["event"].notna().all()


def test_allocation_equals_a_general_convex_solver(rng):
    prior, cost, variance = rng.uniform([0.02, 1, 0.1], [0.3, 3, 30], (60, 3)).T
    load = variance / (1 - prior)  # each open row stands for this many in the cohort
    wave = cvxpy.Variable(60)
    best = cvxpy.Problem(
        cvxpy.Minimize(load @ cvxpy.inv_pos(prior + cvxpy.multiply(1 - prior, wave))),
        [wave <= 1, wave >= 0.2 * 60 / cost.sum(), cost @ wave == 60],
    ).solve()
    found = Pool(np.ones(60, dtype=bool), prior, cost).allocate(variance, 60)
    assert found @ cost == pytest.approx(60)
    assert np.sum(load / (prior + (1 - prior) * found)) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("prices", [(1, 1, 1), (1, 2.5, 4)])
def test_whole_number_allocation_equals_brute_force(prices, rng):
    strata, least, most = np.repeat([0, 1, 2], 12), np.array([0, 3, 1]), np.array([12, 12, 6])
    prior, variance = np.array([0.1, 0.2, 0.05])[strata], rng.uniform(1, 9, 36) * 2.0**strata
    cost = np.array(prices, dtype=float)[strata]
    pool = StratifiedPool(
        np.ones(36, dtype=bool), prior, cost, strata, pd.RangeIndex(3), least, most
    )
    options = [
        np.array(n) for n in product(*map(range, least, most + 1)) if np.dot(n, prices) <= 25
    ]
    best = min(options, key=lambda n: np.sum(variance / (prior + (1 - prior) * n[strata] / 12)))
    assert_allclose(pool.allocate(variance, 25), best[strata] / 12)


@pytest.mark.parametrize(("n_strata", "spread"), [(8, 0.01), (8, 1.0), (60, 0.01), (60, 1.0)])
def test_whole_numbers_come_within_one_row_of_buying_fractions(n_strata, spread, rng):
    """Prices that are nearly alike make the hardest search."""
    owner, prices = np.repeat(np.arange(n_strata), 40), rng.lognormal(0, spread, n_strata)
    gain = rng.uniform(1, 3, n_strata)[owner] / (20 + np.arange(len(owner)) % 40) ** 2
    budget = 15.5 * prices.sum()
    counts = _knapsack(gain, owner, prices, budget)
    found = gain[np.arange(len(owner)) % 40 < counts[owner]].sum()
    relaxed = linprog(-1e3 * gain, [prices[owner]], [budget], bounds=(0, 1))
    assert counts @ prices <= budget
    assert found >= gain[relaxed.x > 1 - 1e-9].sum() * (1 - 1e-12)
    assert found <= gain @ relaxed.x * (1 + 1e-9)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_search_among_near_prices_is_within_its_gap_of_brute_force(unit, rng):
    subsets = np.array(list(product([0, 1], repeat=12)))
    for price in rng.uniform(1.9, 2.1, (20, 12)):
        gain, budget = price * rng.uniform(0.98, 1.02, 12), rng.uniform(3, 20)
        best = (subsets @ gain)[subsets @ price <= budget].max()
        bought, again = (_best_subset(gain / unit, price * unit, budget * unit) for _ in range(2))
        assert gain @ bought == pytest.approx(best, rel=0.01)
        assert price @ bought <= budget
        assert (bought == again).all()


def test_a_budget_a_hair_short_of_a_better_choice_is_not_overspent():
    gain, owner, prices = np.array([1.0, 1.9]), np.array([0, 1]), np.array([1.0, 2.0])
    assert _knapsack(gain, owner, prices, 2.0).tolist() == [0, 1]
    assert _knapsack(gain, owner, prices, 2.0 - 1e-8).tolist() == [1, 0]


@pytest.mark.parametrize("cost", [None, "price"])
def test_strata_keep_the_floor_unless_limits_replace_it(cost, fit, pilot):
    def counts(**limits):
        # Those recorded as controls say little about the treated, so they would be starved.
        plan = next_wave(fit, 60, estimand="mean_treated", cost=cost, strata=CELLS, **limits)
        return plan.allocation["to_validate"]

    rest = pilot[pilot["event"].isna()]
    even = 60 / (len(rest) if cost is None else rest[cost].sum())
    floor = np.floor(0.2 * even * rest.groupby(CELLS).size())
    assert (counts(min_count=0) < floor).any()
    assert (counts() >= floor).all()
    assert counts(max_count={(0, 0): 1})[0, 0] == 1


def test_costs_and_limits(fit, pilot, plan):
    priced, dear = next_wave(fit, 500, cost="price"), pilot["msm"] == 1
    assert priced.wave_prob @ pilot["price"].to_numpy() == pytest.approx(500)
    assert abs(pilot["price"][priced.draw(1)["selected"]].sum() - 500) <= 4
    assert priced.wave_prob[dear].sum() / priced.wave_prob.sum() < plan.wave_prob[dear].sum() / 200
    limited = next_wave(fit, 150, strata="race", min_count=40, max_count={"white": 40, "other": 45})
    counts = pilot["race"][limited.draw(2)["selected"]].value_counts().to_dict()
    assert counts == limited.allocation["to_validate"].to_dict()
    assert (counts["white"], sum(counts.values())) == (40, 150)
    assert 40 <= counts["other"] <= 45


def test_forecasts(plan):
    curve = plan.curve()
    assert curve["expected_se"].is_monotonic_decreasing
    assert (curve["expected_se"] <= curve["random_se"] * (1 + 1e-9)).all()
    assert plan.budget_for(2 * 1.959964 * plan.expected_se * (1 + 1e-6)) == 200
    assert plan.budget_for(2) == 0
    assert plan.budget_for(0.001) == math.inf
    assert len(plan.plot().lines) == 3
    assert f"{plan.random_se:.3g}" in str(plan)


@pytest.mark.parametrize("hidden", [["y", "a"], ["y"], ["a"], ["y", "x1"]])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_forecast_for_full_validation_is_the_oracles_error(hidden, estimand, paper, analyse):
    data = paper.complete.assign(kappa=paper.data["kappa"])
    data.loc[paper.data["y"].isna(), hidden] = np.nan
    rest = int(paper.data["y"].isna().sum())
    plan = next_wave(analyse(paper, data, methods="ipw"), rest, estimand=estimand)
    oracle = analyse(paper, paper.complete, sampling_prob=None).effect(estimand)
    assert plan.expected_se == pytest.approx(oracle.se, rel=0.2)


@pytest.mark.parametrize(
    ("budget", "options", "message"),
    [
        (1401, {}, "more than .* 1,400 rows that remain"),
        (0, {}, "above zero"),
        (10.5, {}, "whole"),
        (50, {"strata": "race", "min_count": 20}, "allow 60 to"),
        (50, {"strata": "race", "max_count": 10}, "allow 0 to 30"),
        (900, {"strata": "race", "min_count": {"other": 800}}, "'other' must get at least 800"),
        (50, {"strata": "race", "min_count": {"Martian": 1}}, "not among the strata"),
        (50, {"min_count": 5}, "Pass strata"),
        (50, {"cost": "msm"}, "above zero"),
        (50, {"estimand": "rr"}, "must be one of"),
    ],
)
def test_impossible_plans_are_refused(budget, options, message, fit):
    with pytest.raises(ValueError, match=message):
        next_wave(fit, budget, **options)
