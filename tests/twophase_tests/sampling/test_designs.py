from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

import twophase
from superlearn import GLM, Mean
from twophase import TwoPhaseWarning
from twophase.datasets import clinic_cohort, paper_simulation

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def large():
    return paper_simulation(12_000, 0.3, random_state=2)


def assert_near_truth(fit, truth):
    table = fit.summary().query("method != 'naive' and not method.str.startswith('plugin')")
    assert len(table) >= 5
    assert (abs(table["estimate"] - table["estimand"].map(truth)) < 4 * table["se"]).all()


@pytest.mark.parametrize(
    ("hidden", "proxies"),
    list(product([["y"], ["a"], ["x3"], ["y", "a"], ["y", "x3"], ["y", "a", "x3"]], [True, False])),
)
def test_any_variable_may_be_phase_two(hidden, proxies, large, analyse, rng):
    data = large.complete.assign(x3_star=large.complete["x3"] + rng.normal(0, 0.3, 12_000))
    data["kappa"] = 0.15 + 0.3 * data["x1"]
    data.loc[rng.random(12_000) > data["kappa"], hidden] = np.nan
    options = {"outcome_proxy": None, "treatment_proxy": None}
    if proxies:
        options = {"covariate_proxies": {"x3": "x3_star"}}
    fit = analyse(large, data, **options)
    assert_near_truth(fit, large.truth)
    assert ("naive" in fit.methods) == proxies
    assert ("onestep_imputation" in fit.methods) == ("x3" not in hidden)
    assert ("EEM alone" in " ".join(str(fit).split())) == ("x3" in hidden)


@pytest.mark.parametrize("refine", [False, True])
def test_certain_and_tiny_probabilities(refine, large, analyse, rng):
    data = large.complete.copy()
    data["kappa"] = np.select([data["y_star"] > 4, data["x1"] < 0.1], [1, 0.008], 0.2)
    data.loc[rng.random(len(data)) > data["kappa"], ["y", "a"]] = np.nan
    fit = analyse(large, data, refine_sampling=refine, cross_fit="variance")
    assert_near_truth(fit, large.truth)
    kept = (data["kappa"] == 1) | (not refine)
    assert (fit.nuisances["sampling_prob"] == data["kappa"])[kept].all()


def test_strata_give_the_textbook_two_phase_variance(large, analyse):
    data = large.complete.assign(high=large.complete["y_star"] > 3)
    chosen = data.groupby(["high", "a_star"]).sample(400, random_state=0).index
    data.loc[~data.index.isin(chosen), ["y", "a"]] = np.nan
    fit = analyse(large, data, strata=["high", "a_star"], sampling_prob=None)
    assert_near_truth(fit, large.truth)
    size = data.groupby(["high", "a_star"])["x1"].transform("size")
    assert_allclose(fit.nuisances["sampling_prob"], 400 / size)

    m, g = fit.nuisances["outcome_mean_weighting_treated"], fit.nuisances["propensity_weighting"]
    by_stratum = (m + data["a"] * (data["y"] - m) / g).groupby([data["high"], data["a_star"]])
    share, effect = by_stratum.size() / len(data), fit.effect("mean_treated", "ipw")
    between = share @ (by_stratum.mean() - effect.estimate) ** 2 / len(data)
    assert effect.estimate == pytest.approx(share @ by_stratum.mean())
    assert effect.se**2 == pytest.approx(between + share**2 @ by_stratum.var() / 400, rel=2e-3)


def test_cluster_errors_equal_statsmodels_and_see_through_copies(paper, analyse):
    copies = pd.concat([paper.data] * 3).reset_index()
    fit, single = (
        analyse(paper, copies, cluster="index", learners=[GLM()]),
        analyse(paper, learners=[GLM()]),
    )
    robust = sm.OLS(fit.influence(), np.ones(2400)).fit(
        "pinv", "cluster", {"groups": copies["index"]}
    )
    assert fit.effect().se == pytest.approx(robust.bse.item())
    assert fit.effect().se == pytest.approx(single.effect().se)


def test_subgroups_recover_their_true_effects(large, analyse):
    data = large.data.assign(half=np.where(large.data["x1"] > 0.5, "upper", "lower"))
    fit = analyse(large, data)
    result = fit.subgroups("half")
    table = result.table
    assert list(table.index) == ["lower", "upper"]
    assert (abs(table["estimate"] - [2.25, 2.75]) < 3 * table["se"]).all()
    assert np.average(table["estimate"], weights=table["n_rows"]) == pytest.approx(
        fit.effect().estimate
    )
    z = np.ptp(table["estimate"]) / np.hypot(*table["se"])
    assert result.p_value == pytest.approx(2 * norm.sf(z))


def test_doubtful_subgroups(clinic, analyse):
    fit = analyse(clinic, covariates=["age", "cd4"])
    with pytest.warns(TwoPhaseWarning, match="'sex' is not a covariate"):
        fit.subgroups("sex")
    no_event = clinic.data["event"] * (1 - clinic.data["msm"] * clinic.data["early_art"])
    with pytest.warns(TwoPhaseWarning, match=r"\['1'\] have .* no event"):
        analyse(clinic, clinic.data.assign(event=no_event)).subgroups("msm")
    for column, message in (("event_ehr", "depends on treatment"), ("cd4", "pandas.cut")):
        with pytest.raises(ValueError, match=message):
            fit.subgroups(column)


def test_a_constant_proxy_gives_no_naive_answer(clinic, analyse):
    assert "naive" not in analyse(clinic, clinic.data.assign(early_art_ehr=0)).methods


def test_no_covariates_gives_the_difference_in_means(paper, analyse):
    fit = analyse(paper, paper.complete, covariates=[], sampling_prob=None, learners=[Mean()])
    means = paper.complete.groupby("a")["y"].mean()
    assert fit.effect().estimate == pytest.approx(means[1] - means[0])


def test_the_simulated_clinic_has_the_published_facts(analyse):
    cohort = clinic_cohort(300_000)
    data = cohort.complete
    assert (data["early_art"] != data["early_art_ehr"]).mean() == pytest.approx(0.041, abs=0.002)
    assert (data["event"] != data["event_ehr"]).mean() == pytest.approx(0.125, abs=0.002)
    fit = analyse(cohort, data, sampling_prob=None, methods=["ipw", "naive"], learners=GLM())
    for method, published in (("ipw", -0.0112), ("naive", 0.0394)):
        assert (
            abs(fit.effect(method=method).estimate - published) < 3 * fit.effect(method=method).se
        )
    assert_allclose(
        cohort.data["kappa"] / cohort.data["kappa"].min(),
        1 + data.eval("0.5 * early_art_ehr + event_ehr"),
    )


def test_probabilities_that_follow_an_unnamed_column_reach_the_models():
    data = twophase.datasets.heart_notes(40_000).data.assign(flag=lambda d: d["score"] >= 0.5)
    options = {"proxy": "code", "sampling_prob": "kappa", "methods": "eem"}
    hidden = twophase.mean(data, "heart_failure", **options).effect()
    named = twophase.mean(data, "heart_failure", auxiliary="flag", **options).effect()
    assert (hidden.estimate, hidden.se) == pytest.approx((named.estimate, named.se), rel=1e-3)


def test_zeros_on_unread_rows_contradict_the_probabilities(clinic):
    filled = clinic.data.fillna({"event": 0}).assign(read=clinic.data["event"].notna())
    options = {"proxy": "event_ehr", "sampling_prob": "kappa"}
    with pytest.raises(ValueError, match="all rows have every value.*validated="):
        twophase.mean(filled, "event", **options)
    with pytest.raises(ValueError, match="all rows have every value.*validated="):
        twophase.mean(filled, "event", strata="event_ehr")
    marked = twophase.mean(filled, "event", **options, validated="read")
    assert marked.effect() == twophase.mean(clinic.data, "event", **options).effect()


def test_a_rare_flag_is_not_called_a_placeholder_by_chance(clinic):
    row = np.arange(1000)
    data = clinic.complete.assign(
        event=clinic.complete["event"].mask(row < 12), flag=row % 20 == 19
    )
    roles = {"outcome": "event", "treatment": "early_art", "covariates": ["flag", "age"]}
    for marks in ({}, {"validated": "read"}):
        fit = twophase.estimate(data.assign(read=row >= 12), **roles, **marks, methods="eem")
        assert "one value on every row" not in fit.methods_text() + " ".join(fit.warnings)


def test_stray_gaps_are_lost_charts_if_the_probabilities_are_known_and_else_refused(
    clinic, analyse
):
    data = clinic.data.assign(drawn=clinic.data["event"].notna())
    data.loc[::15, "cd4"] = np.nan
    with pytest.warns(twophase.TwoPhaseWarning, match="stray_gaps"):
        fits = [analyse(clinic, data, selected=name, methods="eem") for name in (None, "drawn")]
    assert fits[0].effect() == fits[1].effect()
    with pytest.raises(ValueError, match=r"stray_gaps=\['cd4'\]"):
        analyse(clinic, data, sampling_prob=None)
