"""Accuracy, the first table, sensitivity analyses, the methods paragraph and the report."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import precision_score
from statsmodels.stats.proportion import proportion_confint

import twophase
from superlearn import GLM
from twophase import TwoPhaseWarning
from twophase.datasets import clinic_cohort, clinic_follow_up, paper_simulation

pytestmark = pytest.mark.filterwarnings("error::twophase.TwoPhaseWarning")


@pytest.fixture(scope="module")
def fit(clinic, analyse):
    return analyse(clinic, learners=None, cross_fit="auto", random_state=7)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_accuracy_is_weighted_to_the_cohort(fit, clinic):
    table, seen = fit.accuracy(), clinic.data.dropna()
    assert table.iloc[0][["variable", "group", "measure"]].tolist() == [
        "event",
        "overall",
        "sensitivity",
    ]
    row = table.set_index(["variable", "group", "measure"]).loc["event", "treated", "ppv"]
    seen = seen.query("early_art == 1")
    assert row["estimate"] == pytest.approx(
        precision_score(seen["event"], seen["event_ehr"], sample_weight=1 / seen["kappa"])
    )
    assert [row["count"], row["n"]] == [
        (seen["event"] * seen["event_ehr"]).sum(),
        seen["event_ehr"].sum(),
    ]


def test_with_even_sampling_the_intervals_are_the_textbooks(clinic, paper, analyse):
    row = analyse(clinic, clinic.complete, sampling_prob=None).accuracy().iloc[0]
    assert_allclose(
        row[["ci_low", "ci_high"]].astype(float),
        proportion_confint(row["count"], row["n"], method="wilson"),
        1e-3,
    )
    table = analyse(paper, paper.complete, sampling_prob=None).accuracy().set_index("measure")[:2]
    error = paper.complete["y_star"] - paper.complete["y"]
    assert table.loc["bias", "ci_high"] == pytest.approx(error.mean() + 1.959964 * error.sem())
    r = paper.complete["y"].corr(paper.complete["y_star"])
    assert table.loc["correlation", "ci_low"] == pytest.approx(
        np.tanh(np.arctanh(r) - 1.96 / 797**0.5), abs=0.003
    )


def test_the_first_table(fit, clinic):
    table, data = fit.baseline(), clinic.data
    treated = data.query("early_art == 1")
    assert table.loc["n", ("cohort", "recorded treated")] == str(data["early_art_ehr"].sum())
    assert (
        table.loc["age, mean (SD)", ("validated", "treated")]
        == f"{treated.age.mean():.1f} ({treated.age.std():.1f})"
    )
    black = data["race"] == "black"
    assert (
        table.loc["race: black, n (%)", ("cohort", "all")]
        == f"{black.sum()} ({100 * black.mean():.1f})"
    )


def test_the_confounding_bound_agrees_with_doubleml(analyse):
    from doubleml import DoubleMLData, DoubleMLIRM

    study = paper_simulation(4000, random_state=1)
    theirs = DoubleMLIRM(
        DoubleMLData(study.complete, "y", "a", ["x1", "x2", "x3"]),
        LinearRegression(),
        LogisticRegression(C=1e9),
        draw_sample_splitting=False,
    )
    fold = np.arange(4000) % 10
    theirs.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(10)]
    )
    theirs.fit().sensitivity_analysis(cf_y=0.1, cf_d=0.2, level=0.975)
    learners = {"default": [GLM()], "outcome": [GLM(interactions=True)]}
    fit = analyse(study, study.complete, sampling_prob=None, learners=learners)
    ours, expected = (
        fit.sensitivity("confounding", strengths=[(0.1, 0.2)]),
        theirs.sensitivity_params,
    )
    limits = [
        expected[kind][side].item() for kind in ("theta", "ci") for side in ("lower", "upper")
    ]
    assert_allclose(ours.table[["low", "high", "ci_low", "ci_high"]].iloc[0], limits, atol=0.01)
    assert ours.tipping_point == pytest.approx(expected["rv"].item(), rel=0.01)


def test_the_true_strength_of_a_hidden_confounder_recovers_the_truth(rng):
    n = 30_000
    x, hidden = rng.normal(size=(2, n))
    a = rng.binomial(1, expit(0.3 * x + 0.4 * hidden))
    y, seen = a + x + 0.7 * hidden + rng.normal(size=n), rng.random(n) < 0.3
    data = pd.DataFrame(
        {
            "x": x,
            "u": hidden,
            "a": a,
            "y": np.where(seen, y, np.nan),
            "y_rec": y + rng.normal(size=n),
        }
    )
    options = {"outcome": "y", "treatment": "a", "outcome_proxy": "y_rec", "sampling_prob": 0.3}
    options |= {"learners": [GLM()], "methods": "eem", "estimands": "ate"}
    long = twophase.estimate(data, covariates=["x", "u"], **options).sensitivity(
        "confounding", benchmarks="u"
    )
    c_y, odds = long.table.iloc[-1][["outcome_strength", "treatment_strength"]]
    # A benchmark is relative to the model that has it, and a strength to the one without.
    strengths = [(c_y / (1 + c_y), odds / (1 + odds))]
    row = (
        twophase.estimate(data, covariates="x", **options)
        .sensitivity("confounding", strengths=strengths)
        .table.iloc[0]
    )
    assert row["ci_low"] < 1
    assert row["low"] == pytest.approx(1, abs=0.06)
    assert (row["low"] + row["high"]) / 2 > 1.2
    assert long.plot().has_data()


def test_the_e_value_and_the_robustness_value(fit):
    result, ratio = fit.sensitivity("confounding"), fit.effect("risk_ratio").estimate
    ratio = max(ratio, 1 / ratio)
    assert result.e_value**2 / (2 * result.e_value - 1) == pytest.approx(ratio)
    at_tip = fit.sensitivity("confounding", strengths=[result.tipping_point]).table
    assert at_tip[["low", "high"]].abs().min(axis=None) == pytest.approx(0, abs=1e-9)


def test_the_true_shift_of_lost_charts_recovers_the_truth(analyse, rng):
    study = paper_simulation(20_000, 0.4, random_state=3)
    data = study.data.assign(drawn=study.data["y"].notna())
    is_lost = rng.random(20_000) < 0.15 + 0.3 * data["x1"]
    data[["y", "a"]] = data[["y", "a"]].mask(is_lost, axis=0)
    # Three charts in ten are lost. Unseen, they are 1.5 higher if treated, and 0.5 lower if not.
    truth = 2.5 + 0.3 * (1.5 + 0.5)
    fit = analyse(
        study, data, selected="drawn", learners=None, cross_fit="auto", methods="ensemble"
    )
    result = fit.sensitivity("lost_charts", shifts=[0, (1.5, -0.5)])
    plain, shifted = result.table.itertuples()
    assert plain.estimate == fit.effect().estimate < plain.ci_high < truth - 0.3
    assert shifted.ci_low < truth < shifted.ci_high
    at_tip = fit.sensitivity("lost_charts", shifts=(result.tipping_point, 0)).table
    assert at_tip["estimate"].item() == pytest.approx(0, abs=1e-9)


def test_the_true_accuracy_of_reviewers_recovers_the_truth(analyse, rng):
    study = clinic_cohort(40_000, 0.5, random_state=2)
    data = study.data
    chance = np.where(data["event"] == 1, 0.8, np.where(data["early_art"] == 1, 0.06, 0.01))
    fit = analyse(
        study, data.assign(event=(rng.random(40_000) < chance) + 0 * data["event"]), methods="eem"
    )
    for name in ("ate", "risk_ratio"):
        result = fit.sensitivity(
            "reviewer_error", estimand=name, sensitivity=0.8, specificity=(0.94, 0.99)
        )
        assert result.table["ci_low"].item() < study.truth[name] < result.table["ci_high"].item()
        assert fit.effect(name).ci_low > study.truth[name]
    at_tip = fit.sensitivity("reviewer_error", specificity=(result.tipping_point, 1)).table
    assert at_tip["estimate"].item() == pytest.approx(0, abs=1e-9)
    assert len(fit.sensitivity("reviewer_error").plot().texts) == 6


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("lost_charts", {}, "No chart was lost"),
        ("confounding", {"benchmarks": "kappa"}, "must name covariates"),
        ("confounding", {"strengths": [1.5]}, r"in \[0, 1\)"),
        ("reviewer_error", {"sensitivity": 0.3, "specificity": 0.5}, "sum to more than 1"),
    ],
)
def test_refused(kind, options, message, fit):
    with pytest.raises(ValueError, match=message):
        fit.sensitivity(kind, **options)


def test_the_methods_paragraph_says_what_was_done(fit, clinic, analyse):
    for fact in (
        f"{fit.n_validated} of 1,000",
        "age and cd4",
        "known probabilities",
        "seed 7",
        twophase.__version__,
        "each row left out",
    ):
        assert fact in fit.methods_text()
    other = analyse(clinic, methods="tmle", sampling_prob=None).methods_text()
    assert all(
        fact in other for fact in ("targeted maximum", "estimated prob", "without cross-fitting")
    )
    assert not any(fact in other for fact in ("blended", "additive"))


def test_a_report_holds_no_row_and_no_markup_of_the_users(clinic, analyse, tmp_path):
    data = clinic.data.rename(index="MRN{}".format, columns={"age": "<script>$x_$"})
    data.loc["MRN3", "cd4"], data["race"] = 987654, "<b>" + data["race"]
    with pytest.warns(TwoPhaseWarning, match="987654 on row 3 by position"):
        fit = analyse(clinic, data, covariates=["<script>$x_$", "race", "cd4"])
    pickle.loads(pickle.dumps(fit)).report(tmp_path / "report.html")
    page = re.sub(r"base64,[^\"]*", "", (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not re.search("MRN|987654|<script|<b>|http[s:]", page)
    assert "has some extreme values" in page
    assert page.count("<img") == 5


def test_other_kinds_of_fit_have_reports(clinic, tmp_path):
    timed, common = (
        clinic_follow_up(1000, 0.4),
        {"sampling_prob": "kappa", "learners": [GLM(alpha=1)]},
    )
    fits = {
        "Risk over time": twophase.estimate(timed.data, **timed.roles | common),
        "odds ratio": twophase.regress(
            "event ~ early_art + race",
            clinic.data,
            family="binomial",
            proxies={"event": "event_ehr"},
            **common,
        ),
        "Prevalence of event": twophase.mean(clinic.data, "event", proxy="event_ehr", **common),
    }
    for words, fit in fits.items():
        fit.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert words in page
        assert "positive predictive value" in page


def test_the_forest_plot_has_plain_labels_and_the_numbers(fit):
    ax = fit.plot(estimand="risk_ratio")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Corrected", "Uncorrected"]
    assert ax.texts[0].get_text().startswith(f"{fit.effect('risk_ratio').estimate:.2f} (")
    assert ax.get_xscale() == "log"
    assert len(fit.plot(estimand=["ate", "att"], methods=["tmle", "ipw"]).texts) == 4
    assert len(fit.subgroups("sex").plot().texts) == 3
