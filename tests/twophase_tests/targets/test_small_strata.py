"""Cox models whose strata hold few rows, down to matched pairs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from twophase import TwoPhaseWarning, regress

pytestmark = pytest.mark.filterwarnings("error")

COX = {"family": "cox", "time": "time"}
FORMULA = "case ~ x + strata(pair)"


@pytest.fixture(scope="module")
def pairs():
    """The case of each pair is chosen by the conditional logistic model, with a slope of 0.5."""
    rng, n_pairs = np.random.default_rng(0), 3000
    x = rng.normal(size=(n_pairs, 2))
    is_first = rng.random(n_pairs) < expit(0.5 * (x[:, 0] - x[:, 1]))
    columns = {"case": 1 * np.column_stack([is_first, ~is_first]).ravel(), "x": x.ravel()}
    record = x.ravel() + 0.3 * columns["case"] + rng.normal(0, 0.6, 2 * n_pairs)
    return pd.DataFrame(
        columns | {"record": record, "pair": np.arange(2 * n_pairs) // 2, "time": 1}
    )


@pytest.fixture(scope="module")
def whole(pairs):
    gaps = (pairs["x"] * (2 * pairs["case"] - 1)).groupby(pairs["pair"]).sum()
    return sm.Logit(np.ones(len(gaps)), gaps.to_numpy()).fit(disp=0, cov_type="HC0")


def test_complete_pairs_give_the_conditional_logistic_fit(pairs, whole):
    fit = regress(FORMULA, pairs, **COX)
    assert fit.params["x"] == pytest.approx(whole.params[0], rel=1e-6)
    assert fit.bse["x"] == pytest.approx(whole.bse[0], rel=0.01)


@pytest.mark.parametrize("unit", ["row", "pair"])
def test_a_fifth_of_the_rows_recover_it(unit, pairs, whole):
    chance = np.random.default_rng(1).random(len(pairs))
    is_read = (chance if unit == "row" else chance[pairs["pair"]]) < 0.2
    data = pairs.assign(x=pairs["x"].where(is_read))
    fit = regress(FORMULA, data, **COX, proxies={"x": "record"}, sampling_prob=0.2)
    effect = fit.effect("x")
    assert whole.bse[0] < effect.se < 2 * whole.bse[0]
    assert abs(effect.estimate - whole.params[0]) < 3 * (effect.se**2 - whole.bse[0] ** 2) ** 0.5
    assert "risk sets were imputed" in fit.methods_text()


def test_whole_pairs_with_no_proxy_are_no_surer_than_their_own_fit(pairs):
    shift = np.random.default_rng(2).normal(0, 2, len(pairs))[pairs["pair"]]
    is_read = (np.random.default_rng(1).random(len(pairs)) < 0.2)[pairs["pair"]]
    data = pairs.assign(x=(pairs["x"] + shift).where(is_read))
    fit = regress(FORMULA, data, **COX, sampling_prob=0.2, cluster="pair")
    own = regress(FORMULA, data[is_read], **COX)
    assert fit.bse["x"] > own.bse["x"]
    assert abs(fit.params["x"] - 0.5) < 3 * fit.bse["x"]


def clinics(rng, n_sites):
    """A treatment that whole clinics give, in sites that cut across them."""
    clinic, x = np.arange(3000) // 50, rng.normal(size=3000)
    a, site = (np.arange(60) % 2)[clinic], rng.integers(n_sites, size=3000)
    due = rng.exponential(np.exp(-0.4 * a - 0.3 * x))
    columns = {"clinic": clinic, "site": site, "a": a, "x": x, "case": 1 * (due < 1)}
    return pd.DataFrame(columns | {"time": np.minimum(due, 1), "is_read": rng.random(3000) < 0.15})


@pytest.mark.parametrize(("n_sites", "share"), [(8, 0.15), (200, 1)])
def test_clusters_that_add_nothing_leave_the_standard_error(rng, n_sites, share):
    data = clinics(rng, n_sites).assign(record=lambda d: d["x"] + rng.normal(0, 0.4, 3000))
    data["x"] = data["x"].where(data["is_read"] | (share == 1))
    options = {"proxies": {"x": "record"}, "sampling_prob": share} if share < 1 else {}
    clustered, plain = (
        regress("case ~ a + x + strata(site)", data, **COX, **options, cluster=name).bse["a"]
        for name in ("clinic", None)
    )
    assert clustered == pytest.approx(plain, rel=0.25)


def test_a_level_with_no_validated_row_has_no_coefficient(rng):
    data = clinics(rng, 8).assign(record=lambda d: d["case"], rare=np.arange(3000) % 50 == 0)
    data["case"] = data["case"].where(data["is_read"] & ~data["rare"])
    options = {"proxies": {"case": "record"}, "sampling_prob": 0.15}
    with pytest.warns(TwoPhaseWarning) as caught:
        fit = regress("case ~ a + rare + strata(site)", data, **COX, **options)
    assert any("Separation" in str(warning.message) for warning in caught)
    assert fit.params.isna().to_dict() == {"a": False, "rare": True}


@pytest.mark.parametrize(
    ("hidden", "options", "reason"),
    [
        ("time", {}, "'time' decides who is at risk"),
        ("ok", {"eligible": "ok"}, "'ok' decides who is at risk"),
        ("x", {}, "'x' has no proxy"),
        ("x", {"proxies": {"x": "faint"}}, "'x' has no proxy whose correlation"),
    ],
)
def test_small_strata_that_cannot_be_imputed_are_refused(rng, hidden, options, reason):
    data = clinics(rng, 300).assign(ok=rng.integers(2, size=3000))
    data["faint"] = data["x"] + rng.normal(0, 3, 3000)
    data[hidden] = data[hidden].where(data["is_read"])
    with pytest.raises(ValueError, match=f"{reason}.*whole strata"):
        regress("case ~ a + x + strata(site)", data, **COX, **options, sampling_prob=0.15)


def confirmed(rng, n_sites, chance):
    """The fit to the whole cohort, and the call on a review of some recorded events."""
    site, a = rng.integers(n_sites, size=8000), rng.integers(2, size=8000)
    due = rng.exponential(np.exp(1.8 - a))
    whole = pd.DataFrame({"site": site, "a": a, "case": 1 * (due < 1), "time": np.minimum(due, 1)})
    is_false = (due >= 1) & (rng.random(8000) < 0.03)
    data = whole.assign(code=(due < 1) | is_false, coded=np.where(is_false, 0.5, whole["time"]))
    is_read = data["code"] & (rng.random(8000) < chance)
    data[["case", "time"]] = data[["case", "time"]].where(is_read)
    options = {"proxies": {"case": "code", "time": "coded"}, "confirmed_only": True}
    formula = "case ~ a + strata(site)"
    fit = regress(formula, data, **COX, **options, sampling_prob=chance)
    return regress(formula, whole, **COX).params["a"], fit.effect("a")


def test_unread_rows_do_not_make_strata_large(rng):
    with pytest.raises(ValueError, match="too few for a weighted Cox model"):
        confirmed(rng, 85, 0.04)


@pytest.mark.parametrize(("n_sites", "chance"), [(4, 0.04), (8, 0.15), (30, 0.5)])
def test_confirmed_events_in_large_risk_sets_are_weighted(rng, n_sites, chance):
    truth, effect = confirmed(rng, n_sites, chance)
    assert abs(effect.estimate - truth) < 3 * effect.se


def test_an_exposure_that_varies_by_stratum_is_imputed_from_its_stratum(rng):
    site = np.arange(60_000) // 20
    a = 1 * (rng.random(60_000) < rng.random(3000)[site])
    due = rng.exponential(np.exp(0.7 - a))
    data = pd.DataFrame({"site": site, "a": a, "case": 1 * (due < 1), "time": np.minimum(due, 1)})
    data["record"] = np.where(rng.random(60_000) < 0.12, 1 - a, a)
    data["a"] = data["a"].where(rng.random(60_000) < 0.25)
    options = {"proxies": {"a": "record"}, "sampling_prob": 0.25}
    effect = regress("case ~ a + strata(site)", data, **COX, **options).effect("a")
    assert abs(effect.estimate - 1) < 3 * effect.se


def test_a_validated_time_in_larger_strata_keeps_the_weighted_fit(rng):
    data = clinics(rng, 15)
    read = data[data["is_read"]]
    right = sm.PHReg(read["time"], read[["x"]], read["case"], strata=read["site"]).fit().params
    data["time"] = data["time"].where(data["is_read"])
    fit = regress("case ~ x + strata(site)", data, **COX, sampling_prob=0.15, methods="ipw")
    assert fit.params["x"] == pytest.approx(right[0], rel=1e-6)


def test_one_lost_chart_in_strata_that_were_drawn_whole_moves_little(rng):
    site, x = np.arange(5400) // 60, rng.normal(size=5400)
    due = rng.exponential(6 * np.exp(-0.5 * x - 0.7 * rng.normal(size=90)[site]))
    data = pd.DataFrame({"site": site, "x": x, "case": 1 * (due < 3), "time": np.minimum(due, 3)})
    data = data.assign(coded=data["time"] * rng.lognormal(0, 0.1, 5400), drawn=site % 3 == 0)
    options = {"proxies": {"time": "coded"}, "cluster": "site", "selected": "drawn"}
    whole, but_one = (
        regress(
            "case ~ x + strata(site)",
            data.assign(time=data["time"].where(is_read)),
            **COX | options,
            sampling_prob=1 / 3,
        ).effect("x")
        for is_read in (data["drawn"], data["drawn"] & (data.index > 0))
    )
    assert abs(but_one.estimate - whole.estimate) < but_one.se
