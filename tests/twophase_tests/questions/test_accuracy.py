import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.stats import beta
from sklearn import metrics
from statsmodels.stats.proportion import proportion_confint

import twophase
from twophase.datasets import heart_notes
from twophase.design import next_wave
from twophase.studies import plasmode, simulate

pytestmark = pytest.mark.filterwarnings("error")
Y = "heart_failure"


@pytest.fixture(scope="module")
def notes():
    return heart_notes(3000, 0.15, random_state=1)


def check(data, proxy="score", **options):
    design = {"sampling_prob": "kappa"} if "kappa" in data else {}
    return twophase.accuracy(data, Y, proxy=proxy, **design | options)


def scikit_learns(y, score, threshold=0.5, weight=None):
    flag, weighted = 1 * (score >= threshold), {"sample_weight": weight}
    return {
        "sensitivity": metrics.recall_score(y, flag, **weighted),
        "specificity": metrics.recall_score(y, flag, pos_label=0, **weighted),
        "ppv": metrics.precision_score(y, flag, **weighted),
        "npv": metrics.precision_score(y, flag, pos_label=0, **weighted),
        "accuracy": metrics.accuracy_score(y, flag, **weighted),
        "f1": metrics.f1_score(y, flag, **weighted),
        "kappa": metrics.cohen_kappa_score(y, flag, **weighted),
        "auc": metrics.roc_auc_score(y, score, **weighted),
        "brier": metrics.brier_score_loss(y, score, **weighted),
        "prevalence": np.average(y, weights=weight),
    }


def estimates(fit, group="overall", **options):
    table = fit.summary(**options).query("group == @group")
    return dict(zip(table["estimand"], table["estimate"], strict=True))


@pytest.mark.parametrize("is_weighted", [False, True])
def test_complete_data_equal_scikit_learn_in_each_group(notes, rng, is_weighted):
    data = notes.complete.assign(score=notes.complete["score"].round(1), w=1.0)  # with ties
    data["w"] += is_weighted * rng.exponential(size=len(data))
    fit = check(data, threshold=0.3, by="site", survey_weight="w")
    for group, rows in [("overall", data), *data.groupby("site")]:
        expected = scikit_learns(rows[Y], rows["score"], 0.3, rows["w"])
        assert estimates(fit, group) == pytest.approx(expected)


def test_weighting_equals_scikit_learn_on_the_weighted_charts(notes):
    read = notes.data.dropna()
    expected = scikit_learns(read[Y], read["score"], weight=1 / read["kappa"])
    assert estimates(check(notes.data), method="ipw") == pytest.approx(expected)


def test_the_variance_of_an_auc_and_of_a_difference_are_delongs(notes):
    data = notes.complete[:600].assign(old=lambda d: (d["score"] + d["code"]).round(1))

    def placements(score):
        wins = np.sign(score[data[Y] == 1].to_numpy()[:, None] - score[data[Y] == 0].to_numpy())
        return (wins.mean(axis=1) + 1) / 2, (wins.mean(axis=0) + 1) / 2

    def se(cases, others):
        return np.sqrt((cases.var() / len(cases) + others.var() / len(others)) * 600 / 599)

    fit, new, old = check(data, ["score", "old"]), placements(data.score), placements(data.old)
    assert fit.effect("auc", proxy="score").se == pytest.approx(se(*new))
    gap = fit.effect("auc", proxy="score", versus="old")
    assert gap.se == pytest.approx(se(new[0] - old[0], new[1] - old[1]))
    assert gap.estimate == pytest.approx(new[0].mean() - old[0].mean())


def test_a_flag_alone_gives_begg_and_greenes(notes):
    data = notes.data.assign(flag=notes.data["score"] >= 0.5)
    cases = data.groupby("flag")[Y].mean() * data.groupby("flag").size()
    fit = check(data, "flag")
    assert fit.effect("sensitivity").estimate == pytest.approx(cases[True] / cases.sum())
    assert fit.effect("ppv").estimate == pytest.approx(data[Y][data["flag"]].mean())


@pytest.mark.parametrize("cross_fit", ["variance", "full"])
def test_a_large_cohort_finds_the_truth_more_precisely_than_weighting(cross_fit):
    study = heart_notes(120_000, 0.05)
    fit = twophase.accuracy(study.data, **study.roles, cross_fit=cross_fit, progress=False)
    for name, truth in study.truth.items():
        effect = fit.effect(name)
        assert abs(effect.estimate - truth) < 3 * effect.se < 3 * fit.effect(name, "ipw").se


def test_the_fits_own_table_has_the_weighted_measures(notes):
    table = twophase.mean(notes.data, Y, proxy="code", sampling_prob="kappa").accuracy()
    theirs = check(notes.data, "code").summary(method="ipw")[:4]
    assert table["measure"].tolist() == theirs["estimand"].tolist()
    assert_allclose(table["estimate"], theirs["estimate"])
    assert_allclose(
        table[["ci_low", "ci_high"]], theirs[["ci_low", "ci_high"]], atol=0.03
    )  # no model here


def test_charts_that_all_agree_leave_room_for_missed_cases():
    flag = np.arange(5000) < 200
    is_read = np.where(flag, np.arange(5000) % 2 == 0, np.arange(5000) % 48 == 0)
    data = pd.DataFrame({"flag": flag, Y: np.where(is_read, flag, np.nan)})
    fit = check(data, "flag", strata="flag")
    missed = 4800 * beta.ppf(0.95, 1, 100 / (1 - 1 / 48))  # mid-p
    assert fit.effect("sensitivity").estimate == 1
    assert fit.effect("sensitivity").ci_low == pytest.approx(200 / (200 + missed), abs=0.01)
    assert (fit.summary()["ci_low"] < fit.summary()["ci_high"] - 0.0004).all()


def test_complete_agreement_has_wilsons_interval_on_the_cases():
    flag = np.arange(1000) < 30
    fit = check(pd.DataFrame({"flag": flag, Y: flag}), "flag")
    assert fit.effect("sensitivity").ci_low == pytest.approx(
        proportion_confint(30, 30, method="wilson")[0]
    )
    assert 0.85 < fit.effect("kappa").ci_low < 0.97


@pytest.mark.parametrize(
    "design", [{}, {"sampling_prob": "prob"}, {"strata": "code"}, {"where": "code"}]
)
def test_positives_alone_give_the_predictive_value(notes, design):
    data = notes.complete.assign(prob=0.5 * notes.complete["code"])
    data[Y] = data[Y].where((data["code"] == 1) & (data.index % 2 == 0))
    fit = check(data, "code", **design)
    assert fit.estimands == ["ppv"]
    assert fit.effect("ppv").estimate == pytest.approx(data[Y].mean())
    assert "There is no sensitivity" in str(fit)
    assert fit.accuracy()["measure"].tolist() == ["ppv"]
    with pytest.raises(ValueError, match="only flagged rows were read"):
        fit.effect("sensitivity")


def test_one_proxys_positives_cannot_judge_another(notes):
    data = notes.complete.assign(**{Y: lambda d: d[Y].where(d["code"] == 1)})
    with pytest.raises(ValueError, match="Only rows that 'code' flags"):
        check(data, ["code", "score"])


def test_a_flag_with_no_chart_has_no_predictive_value(notes):
    data = notes.data.assign(rare=notes.data[Y].isna() & (notes.data.index < 9))
    with pytest.warns(twophase.TwoPhaseWarning, match="No row that 'rare' flags was read"):
        fit = check(data, "rare")
    assert np.isnan(fit.effect("ppv").estimate)
    assert np.isfinite(fit.effect("npv").ci_low)


def test_a_record_is_judged_where_it_is_present(notes):
    data = notes.complete.assign(code=lambda d: d["code"].map({1: "yes", 0: "no"}))
    data.loc[data["score"] < 0.01, "code"] = "unsure"
    rows = notes.complete[data["code"] != "unsure"]
    found = check(data, ["score", "code"]).effect("specificity", proxy="code")
    assert found.estimate == pytest.approx(scikit_learns(rows[Y], rows["code"])["specificity"])


def test_a_score_in_other_units_needs_a_threshold(notes):
    data = notes.data.assign(points=100 * notes.data["score"])
    fit = check(data, "points")
    assert fit.estimands == ["auc", "prevalence"]
    assert fit.effect("auc", "ipw").estimate == pytest.approx(
        check(data).effect("auc", "ipw").estimate
    )
    with pytest.raises(ValueError, match="needs a threshold"):
        fit.effect("ppv")
    both = check(data, ["score", "points"], threshold={"points": 50})
    assert both.effect("f1", proxy="score", versus="points").estimate == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 50}, "flags no row of 'score'"),
        ({"threshold": "high"}, "threshold must be a number"),
        ({"threshold": {"other": 1}}, "threshold names"),
        ({"proxy": "code", "threshold": 2}, "is yes or no"),
        ({"proxy": []}, "proxy must name"),
        ({"proxy": ["code", "code"]}, "two roles"),
    ],
)
def test_refusals(notes, options, message):
    with pytest.raises(ValueError, match=message):
        check(notes.data, **options)


def test_the_plots_of_complete_data_are_scikit_learns(notes):
    data, fit = notes.complete[:900], check(notes.complete[:900])
    curve = next(line for line in fit.plot("roc").lines if "AUC" in line.get_label())
    expected = metrics.roc_curve(data[Y], data["score"], drop_intermediate=False)[:2]
    assert_allclose(curve.get_data(), expected, atol=1e-9)
    line = next(line for line in fit.plot("calibration").lines if line.get_label() == "score")
    bands = data.groupby(pd.qcut(data["score"], 10), observed=True)[["score", Y]].mean()
    assert_allclose(line.get_xydata(), bands, atol=1e-9)
    pyplot.close("all")


def test_it_is_planned_for_studied_reported_and_pickled(notes, tmp_path):
    fit = pickle.loads(pickle.dumps(check(notes.data, ["score", "code"], by="site")))
    fit.report(tmp_path / "report.html")
    assert "Positive predictive value" in (tmp_path / "report.html").read_text()
    flagged = notes.data["score"] >= 0.5
    for name, rows in {"ppv": flagged, "npv": ~flagged}.items():
        plan = next_wave(fit, 100, estimand=name, proxy="score")
        assert plan.wave_prob[rows].sum() > 75
        assert plan.curve([0])["expected_se"].item() == pytest.approx(
            fit.effect(name, proxy="score").se
        )
    study = simulate(heart_notes, n_replicates=3, analysis=twophase.accuracy, progress=False)
    assert (study.table["rmse"] < 0.1).all()
    options = {"outcome": Y, "proxy": ["score", "code"], "estimands": "ppv", "n_replicates": 2}
    study = plasmode(
        notes.complete, None, 0.2, analysis=twophase.accuracy, progress=False, **options
    )
    assert set(study.table["arm"]) == {"score", "code"}
    assert (study.table["rmse"] < 0.15).all()


def test_a_record_that_flags_nearly_all_leaves_the_others_their_measures(notes):
    data = notes.data.assign(broad=notes.data[Y].notna() | (notes.data.index > 6))
    with pytest.warns(twophase.TwoPhaseWarning, match="'broad' leaves unflagged"):
        fit = check(data, ["code", "broad"])
    alone = check(data, "code").effect("sensitivity", "ipw")
    assert fit.effect("sensitivity", "ipw", proxy="code").estimate == pytest.approx(alone.estimate)


def test_a_float32_score_at_the_threshold_is_flagged(notes):
    data = notes.complete.assign(score=lambda d: d["score"].round(1).astype("float32"))
    expected = metrics.recall_score(data[Y], data["score"].astype(float).round(1) >= 0.7)
    assert check(data, threshold=0.7).effect("sensitivity").estimate == pytest.approx(expected)


def test_a_code_among_probabilities_is_refused(notes):
    with pytest.raises(ValueError, match="'score' reads -1.*missing_codes"):
        check(notes.data.assign(score=lambda d: d["score"].mask(d.index < 30, -1)))


def test_a_review_of_flagged_rows_names_the_flag_that_defines_them():
    rows = np.arange(1000)
    data = pd.DataFrame({"y": np.where(rows < 60, rows % 2, np.nan), "flag": 1 * (rows < 100)})
    text = twophase.accuracy(data, "y", proxy="flag", progress=False).methods_text()
    assert "those where 'flag' is positive." in text
