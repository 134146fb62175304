"""Columns that the charts complete, parts with no chance of review, and options of absurd size."""

import numpy as np
import pandas as pd
import pytest

import twophase
from twophase._input.parts import check_sampling

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
ROLES = {"outcome": "y", "outcome_proxy": "record", "treatment": "a", "methods": "eem"}
DESIGNS = [{"sampling_prob": "kappa"}, {"strata": "flag"}, {}]
CALLS = {
    "mean": lambda d, **k: twophase.mean(d, "y", proxy="record", **k),
    "quantile": lambda d, **k: twophase.quantile(d, "y", proxy="record", **k),
    "accuracy": lambda d, **k: twophase.accuracy(d, "high", proxy="flag", **k),
    "regress": lambda d, **k: twophase.regress("y ~ a", d, proxies={"y": "record"}, **k),
    "estimate": lambda d, **k: twophase.estimate(d, **ROLES, **{"covariates": "x"} | k),
}


def cohort(rng, n=6000, chance=lambda d: 1.0):
    """The effect of a is 0 where g is 0, and 1 where it is 1."""
    d = pd.DataFrame({"x": rng.normal(size=n), "site": rng.integers(0, 40, n)})
    d = d.assign(a=rng.integers(0, 2, n), g=rng.integers(0, 2, n), u=rng.random(n))
    d["true"] = d["x"] + d["a"] * d["g"] + rng.normal(size=n)
    d["record"] = d["true"] + 2 * rng.normal(size=n)
    d["flag"] = 1 * (d["record"] > 2)
    d["kappa"] = 0.08 + 0.2 * d["flag"]
    d["read"] = rng.random(n) < d["kappa"] * chance(d)
    d["y"] = d["true"].where(d["read"])
    return d.assign(high=(1.0 * (d["true"] > 1)).where(d["read"]))


def completed(d, share):
    return d.assign(g=d["g"].where(d["read"] | (d["u"] < share)))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("share", [0.15, 0.8])
def test_subgroups_ignore_what_unread_rows_hold_of_a_completed_column(rng, share, design):
    d = completed(cohort(rng), share)
    fit = CALLS["estimate"](d.assign(bare=d["g"].where(d["read"])), **design)
    table = fit.subgroups("g").table
    np.testing.assert_allclose(table, fit.subgroups("bare").table)
    assert (abs(table["estimate"] - [0, 1]) < 4 * table["se"]).all()


@pytest.mark.parametrize("call", ["mean", "quantile", "accuracy"])
def test_by_ignores_them_too_unless_they_may_have_steered_the_review(rng, call):
    d = cohort(rng)
    for design in DESIGNS[:2]:
        one, other = (CALLS[call](completed(d, k), by="g", **design) for k in (0.5, 0))
        pd.testing.assert_frame_equal(one.summary(), other.summary())
    with pytest.raises(ValueError, match="'g' .* follows who was read"):
        CALLS[call](completed(d, 0.5), by="g")


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("role", [{"auxiliary": "g"}, {"covariates": "g", "stray_gaps": "g"}])
def test_a_completed_column_is_no_phase_one_column(rng, role, design):
    d = completed(cohort(rng), 0.5)
    with pytest.raises(ValueError, match="'g' .* follows who was read"):
        CALLS["estimate"](d.assign(g=d["g"].mask(d["u"] > 0.97)), **role, **design)


def test_gaps_on_ineligible_charts_do_not_hide_a_completed_column(rng):
    d = completed(cohort(rng), 0.5)
    d["ok"] = (1.0 * (d["x"] > 0)).where(d["read"])
    with pytest.raises(ValueError, match="follows who was read"):
        CALLS["mean"](d.assign(g=d["g"].mask(d["ok"] == 0)), by="g", eligible="ok")


def test_a_completed_covariate_is_a_phase_two_covariate(rng):
    d = cohort(rng)
    d["g"] = d["g"].mask(d["u"] > 0.95)  # so some charts are lost
    one, other = (
        CALLS["estimate"](completed(d, k), covariates=["x", "g"], sampling_prob="kappa").effect()
        for k in (0.5, 0)
    )
    assert one.estimate == pytest.approx(other.estimate)


def test_gaps_that_were_a_stratum_leave_a_phase_one_column(rng):
    d = cohort(rng, chance=lambda d: np.where(d["u"] < 0.3, 0.1, 1))
    d = d.assign(g=d["g"].mask(d["u"] < 0.3), kappa=d["kappa"] * np.where(d["u"] < 0.3, 0.1, 1))
    fit = CALLS["mean"](d, by="g", sampling_prob="kappa")
    naive = fit.effect(group=1, method="naive").estimate
    assert naive == pytest.approx(d["record"][d["g"] == 1].mean())
    table = CALLS["estimate"](d, sampling_prob="kappa").subgroups("g").table
    assert table["n_rows"].tolist() == d.groupby("g").size().tolist()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("dtype", [int, str])
def test_sites_with_no_chance_are_refused_in_any_role(rng, dtype, design):
    d = cohort(rng, chance=lambda d: 2 * (d["site"] % 2)).astype({"site": dtype})
    attempts = [
        lambda: CALLS["estimate"](d, covariates="site", **design),
        lambda: CALLS["estimate"](d, **design).subgroups("site"),
        lambda: CALLS["regress"](d, survey_strata="site", **design),
        lambda: CALLS["quantile"](d, survey_strata=["a", "site"], **design),
        lambda: CALLS["accuracy"](d, auxiliary="site", **design),
        lambda: CALLS["mean"](d, by="site", **design),
    ]
    for attempt in attempts:
        with pytest.raises(ValueError, match="no chance of review"):
            attempt()


def test_a_large_part_with_a_token_probability_is_refused(rng):
    d = cohort(rng, chance=lambda d: d["u"] < 0.5)
    with pytest.raises(ValueError, match="no chance of review"):
        CALLS["mean"](d.assign(kappa=d["kappa"].where(d["u"] < 0.5, 1e-9)), sampling_prob="kappa")


def test_sites_that_were_drawn_or_missed_by_chance_are_not_refused(rng):
    for _ in range(100):
        site = rng.integers(0, rng.choice([20, 200, 1000]), 4000)
        prob = np.full(4000, 0.1)
        for read, cluster in ((rng.random(4000) < 0.1, None), (rng.random(1000)[site] < 0.1, site)):
            for given in (prob, None) if read.any() else ():
                check_sampling({}, {"site": 1.0 * site}, read, given, cluster)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("size", [{"n_folds": 50}, {"n_folds": 10**9}, {"n_repeats": 10**9}])
def test_absurd_sizes_are_refused(rng, call, size):
    with pytest.raises(ValueError, match=next(iter(size))):
        CALLS[call](cohort(rng, 300), **size)


def test_there_are_no_more_folds_than_clusters(rng):
    d = cohort(rng, 2000).assign(site=lambda d: d["site"] % 8)
    one, other = (CALLS["mean"](d, cluster="site", cross_fit="full", n_folds=k) for k in (8, 40))
    assert one.effect().se == other.effect().se


def test_a_probability_above_one_by_rounding_is_one(rng):
    d = cohort(rng, 1000, chance=lambda d: 1 + 9 * d["flag"])
    one, other = (
        CALLS["mean"](d.assign(kappa=d["kappa"].mask(d["flag"] == 1, k)), sampling_prob="kappa")
        for k in (1.0, 1 + 2**-23)
    )
    assert one.effect().estimate == other.effect().estimate


def test_a_box_that_only_reviewers_tick_is_no_domain(rng):
    d = cohort(rng)
    for is_in in (~d["read"] | (d["u"] < 0.7), d["read"] & (d["u"] < 0.7)):
        for call in CALLS.values():
            with pytest.raises(ValueError, match="placeholder"):
                call(d.assign(is_in=is_in), eligible="is_in", strata="flag")


def test_dummies_of_a_measurement_are_refused_before_they_are_made(rng, monkeypatch):
    sizes, make = [], pd.get_dummies
    monkeypatch.setattr(pd, "get_dummies", lambda v: sizes.append(len(v)) or make(v))
    data = pd.DataFrame(rng.normal(size=(9000, 2)), columns=["y", "x"])
    with pytest.raises(ValueError, match="over 2,000 columns"):
        twophase.regress("y ~ pd.get_dummies(x)", data)
    assert sizes == [4000]
    assert len(twophase.regress("y ~ 0 + pd.get_dummies(x > 0)", data).params) == 2


@pytest.mark.parametrize("role", ["survey_strata", "auxiliary"])
def test_sites_whose_charts_were_all_lost_are_refused(rng, role):
    site, y = rng.integers(20, size=4000), rng.integers(2, size=4000)
    drawn, is_lost = rng.random((2, 4000)) < [[0.2], [0.3]]
    data = pd.DataFrame({"site": site, "drawn": drawn})
    options = {role: "site", "selected": "drawn", "sampling_prob": 0.2}
    at_random = twophase.mean(data.assign(y=np.where(drawn & ~is_lost, y, np.nan)), "y", **options)
    assert abs(at_random.effect().estimate - 0.5) < 3 * at_random.effect().se
    with pytest.raises(ValueError, match="always lost.*'site'"):
        twophase.mean(data.assign(y=np.where(drawn & (site >= 6), y, np.nan)), "y", **options)
