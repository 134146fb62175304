import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import twophase
from superlearn import GLM
from twophase._core.steps import find_terms

ROLES = {
    "outcome": "y",
    "treatment": "a",
    "covariates": ["age", "dose"],
    "outcome_proxy": "y_star",
    "treatment_proxy": "a_star",
    "sampling_prob": 0.25,
}


def cohort(pull, share=0.25, blur=1.0):
    rng, n = np.random.default_rng(0), 2000
    age, dose = rng.integers(30, 91, n), rng.lognormal(size=n)
    a = rng.binomial(1, expit(pull(age) - 0.5))
    y = a + 2 * pull(age) + 0.2 * np.log(dose) + rng.normal(0, 0.5, n)
    records = {"a_star": a ^ (rng.random(n) < 0.2), "y_star": y + rng.normal(0, blur, n)}
    seen = np.where(rng.random(n) < share, 1, np.nan)
    return pd.DataFrame({"age": age, "dose": dose, "a": a * seen, "y": y * seen} | records)


def at_65(age):
    return 2.0 * (age >= 65)


def analysed(data, **options):
    return twophase.estimate(data, **ROLES | {"methods": "ensemble"} | options)


def added(fit):
    return list(fit.diagnostics().balance.index[2:])


@pytest.fixture(scope="module")
def stepped():
    return analysed(cohort(at_65))


def test_a_threshold_is_found_and_serves_as_if_declared(stepped):
    data = cohort(at_65).eval("old = age >= 65")
    declared = analysed(data, covariates=["age", "dose", "old"])
    assert added(declared) == ["old"]
    assert added(stepped) == ["age is above 64.5"]
    assert abs(stepped.effect().estimate - declared.effect().estimate) < 0.02 * declared.effect().se
    assert stepped.effect().ci_low < 1 < stepped.effect().ci_high


def test_the_reader_is_told(stepped):
    assert "a step in 'age' at 64.5" in " ".join(str(stepped).split())
    assert "a step in 'age' at 64.5" in stepped.methods_text()


def test_a_benchmark_for_confounding_takes_its_covariates_step_along(stepped):
    table = stepped.sensitivity("confounding", benchmarks="age").table
    assert table.query("benchmark == 'age'")["outcome_strength"].item() > 0.5


def test_a_wave_leaves_no_confounding():
    fit = analysed(cohort(lambda age: np.sin(age / 3.5)))
    assert added(fit) == ["age is curved"]
    assert fit.effect().ci_low < 1 < fit.effect().ci_high


def test_a_study_with_every_row_validated_is_searched_too():
    roles = {k: ROLES[k] for k in ("outcome", "treatment", "covariates")}
    assert added(twophase.estimate(cohort(at_65, share=1), **roles)) == ["age is above 64.5"]


def test_a_users_library_sees_the_users_columns_alone():
    assert added(analysed(cohort(at_65), learners={"outcome": [GLM()]})) == []


def test_full_cross_fitting_searches_no_validated_value():
    data = cohort(at_65, blur=1e3).assign(a_star=np.arange(2000) % 2)
    usual, full = analysed(data), analysed(data, cross_fit="full")
    assert (added(usual), added(full)) == (["age is above 64.5"], [])


@pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
@pytest.mark.parametrize("n_sites", [8, 40])
def test_steps_do_not_pick_out_the_clusters_that_were_treated(n_sites):
    rng, site = np.random.default_rng(3), np.arange(3000) % n_sites
    age, a, beds = rng.integers(30, 91, 3000), site % 2, rng.random(n_sites)[site]
    y = a + at_65(age) + rng.normal(size=n_sites)[site] + rng.normal(size=3000)
    data = pd.DataFrame({"site": site, "beds": beds, "age": age, "a": a, "y": y})
    roles = {"outcome": "y", "treatment": "a", "covariates": ["age", "beds"]}
    assert added(twophase.estimate(data, **roles, cluster="site")) == ["age is above 64.5"]


@pytest.mark.parametrize("units", [1.0, -1e-7, 1e9])
def test_both_edges_of_a_band_are_found_in_any_units(units):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, 3000))
    y = 1.0 * (np.abs(x[1]) < 0.3) + x[0] + rng.normal(0, 0.5, 3000)
    terms = find_terms(units * x, [y[None]])
    assert [term.column for term in terms] == [1, 1]
    assert sorted(term.cut / units for term in terms) == pytest.approx([-0.3, 0.3], abs=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rule_on_two_covariates_is_found_on_either_side(sign):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(6, 3000))
    is_hit = (x[1] > 0.5) & (x[4] > 0.3)
    treated = 1.0 * (rng.random(3000) < np.where(is_hit, 0.8, 0.2))
    x[4] = sign * np.exp(x[4])
    (term,) = find_terms(x, [treated[None]])
    assert (term.at(x) != is_hit).mean() < 0.01


SMOOTH = {
    "a product": lambda rng, x: x[0] * x[3] + rng.normal(size=len(x[0])),
    "a parabola": lambda rng, x: x[0] ** 2 + rng.normal(size=len(x[0])),
    "rare events": lambda rng, x: 1.0 * (rng.random(len(x[0])) < expit(x[0] - 5)),
    "uneven, skewed noise": lambda rng, x: np.exp(x[0] / 2) * rng.lognormal(size=len(x[0])),
    "few rows seen": lambda rng, x: np.where(
        rng.random(len(x[0])) < 0.03, np.sign(x[0] + rng.normal(size=len(x[0]))), np.nan
    ),
}


@pytest.mark.parametrize("shape", SMOOTH)
def test_smooth_data_seldom_get_a_term(shape):
    rng, n_found = np.random.default_rng(2), 0
    for _ in range(100):
        x = rng.normal(size=(4, 1000))
        x[1], x[2], x[3] = np.exp(2 * x[1]), np.maximum(x[2], 1), x[3].round()
        n_found += bool(find_terms(x, [SMOOTH[shape](rng, x)[None]]))
    assert n_found <= 5


def test_a_benchmark_for_confounding_takes_a_rule_along_from_either_side():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["x", "z"])
    is_hit = (data.x > 0.3) & (data.z > 0.3)
    data["a"], data["y"] = (
        rng.random(3000) < 0.25 + 0.5 * is_hit,
        3 * is_hit + rng.normal(size=3000),
    )
    fit = twophase.estimate(data, outcome="y", treatment="a", covariates=["x", "z"])
    table = fit.sensitivity("confounding", strengths=[], benchmarks=["x", "z"]).table
    assert (table["outcome_strength"] > 0.4).all()
