"""Records and charts of unusual kinds: ratings, ties, rounding, and charts that tell nothing."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn import metrics

import twophase
from twophase._input.design import Design

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
N = 2000
GRADES = ["normal", "benign", "suspicious", "malignant"]


@pytest.fixture
def data(rng):
    score = expit(rng.normal(-1, 1.5, N))
    true = 1.0 * (rng.random(N) < score)
    columns = {"true": true, "y": np.where(rng.random(N) < 0.3, true, np.nan), "score": score}
    frame = pd.DataFrame(columns | {"g": rng.choice(["p", "q"], N), "x": rng.normal(size=N)})
    frame["word"] = frame["y"].map({1: "septic", 0: "stable"})
    return frame.assign(rank=np.digitize(score, [0.1, 0.3, 0.6]))


def sampled(data, proxy, outcome="y", call=twophase.accuracy, **options):
    return call(data, outcome, proxy=proxy, sampling_prob=0.3, random_state=0, **options)


def line_of(fit, kind):
    line = next(k for k in fit.plot(kind).lines if k.get_label().startswith("score"))
    pyplot.close("all")
    return line.get_data()


@pytest.mark.parametrize("method", ["onestep_weighting", "ipw"])
@pytest.mark.parametrize(("lacking", "share"), [(1, "sensitivity"), (0, "specificity")])
def test_charts_with_one_answer_give_no_auc(data, method, lacking, share):
    data["g"] = np.where(data.index < 100, "q", "p")
    in_q, is_read = data["g"] == "q", data["y"].notna()
    data["y"] = data["y"].mask(in_q & is_read, 1 - lacking)
    # No chart of the group is flagged, so the models alone put both answers among those that are.
    data["score"] = data["score"].mask(in_q & is_read, data["score"].clip(upper=0.49))
    fit = sampled(data, ["score", "rank"], by="g", threshold={"rank": 1})
    for name in ("auc", share):
        for versus in (None, "p", "rank"):
            assert np.isnan(fit.effect(name, method, proxy="score", group="q", versus=versus).se)
        assert np.isnan(fit.effect(name, method, proxy="score", group="q").estimate)
    table = fit.summary(method=method).dropna(subset="estimate")
    assert (table["ci_low"] < table["ci_high"]).all()


def test_a_record_that_no_chart_of_a_group_has_gets_no_measure_there(data):
    data["g"] = np.where(data.index < 40, "q", "p")
    data["score"] = data["score"].mask((data["g"] == "q") & data["y"].notna())
    table = sampled(data, "score", by="g").summary().query("group == 'q'")
    assert table.dropna(subset="estimate")["estimand"].tolist() == ["prevalence"]


def test_a_record_that_flags_nobody_in_a_group_keeps_its_intervals(data):
    data["score"] = data["score"].mask(data["g"] == "q", 0.3)
    table = sampled(data, "score", by="g").summary().query("group == 'q'").set_index("estimand")
    assert table["estimate"][["sensitivity", "auc"]].tolist() == pytest.approx([0, 0.5])
    assert (table["ci_high"] - table["ci_low"]).drop("ppv").min() > 0.001


def test_a_flag_whose_charts_are_all_ineligible_has_no_predictive_value(data):
    data["flag"] = data["score"] > 0.85
    data["ok"] = (~data["flag"]).astype(float).where(data["y"].notna())
    fit = sampled(data.assign(y=data["y"].mask(data["flag"])), "flag", eligible="ok")
    assert np.isnan(fit.effect("ppv").estimate)


@pytest.mark.parametrize("ties", [{0: 0.9}, {1: 0.9}, {0.5: 0.9}, {0: 0.45, 1: 0.45}])
def test_a_heavy_tie_has_a_band_of_its_own(data, rng, ties):
    tied = rng.choice([*ties, np.nan], N, p=[*ties.values(), 0.1])
    data["score"] = np.where(np.isnan(tied), data["score"], tied)
    data["true"] = 1.0 * (rng.random(N) < 0.05 + 0.9 * data["score"])
    x, y = line_of(twophase.accuracy(data, "true", proxy="score"), "calibration")
    assert 6 <= len(x) <= 10
    for tie in ties:
        assert y[np.isclose(x, tie)] == pytest.approx(data["true"][data["score"] == tie].mean())


def test_a_thinned_roc_curve_keeps_both_ends_of_a_tie(rng):
    score = np.where(rng.random(20_000) < 0.5, 0.4, rng.random(20_000))
    frame = pd.DataFrame({"score": score, "y": rng.random(20_000) < score})
    points = np.transpose(line_of(twophase.accuracy(frame, "y", proxy="score"), "roc"))
    for flag in (score > 0.4, score >= 0.4):
        corner = [flag[~frame["y"]].mean(), flag[frame["y"]].mean()]
        assert np.isclose(points, corner).all(axis=1).any()


@pytest.mark.parametrize("proxies", [["code", "rest"], ["rest", "code"], ["all", "code"]])
def test_with_every_row_read_no_flag_chose_the_charts(data, proxies):
    data = data.assign(code=data["score"] > 0.3, all=True)
    data["rest"] = ~data["code"] | (data["true"] == 1) | (data["x"] > -1)
    fit = twophase.accuracy(data, "true", proxy=proxies)
    for name in proxies:
        expected = metrics.recall_score(data["true"], data[name])
        assert fit.effect("sensitivity", proxy=name).estimate == pytest.approx(expected)


def test_flags_that_cover_everyone_between_them_keep_their_measures(data):
    data["code"] = data["score"] > 0.3
    data["rest"] = ~data["code"] | (data["y"] == 1) | (data["x"] > -1)
    assert "sensitivity" in sampled(data, ["code", "rest"]).estimands


def test_where_may_keep_the_flagged_rows_and_all_of_them_be_read(data):
    data["code"] = data["score"] > 0.3
    assert twophase.accuracy(data, "true", proxy="code", where="code").estimands == ["ppv"]
    assert twophase.accuracy(data[data["code"]], "true", proxy="code").estimands == ["ppv"]


def rated(data, labels):
    return data.assign(rating=pd.Categorical.from_codes(data["rank"], labels, ordered=True))


@pytest.mark.parametrize(
    "labels",
    [
        GRADES,
        ["no", "possible", "probable", "yes"],
        ["stable", "mild", "worse", "septic"],
        [4, 3, 2, 1],
        [0, 1, 2, 3],
        ["1", "2", "3", "4"],
    ],
)
@pytest.mark.parametrize("coding", [{}, {"outcome": "word", "event": "septic"}])
def test_an_ordered_category_is_a_score(data, labels, coding):
    read = data.dropna()
    fit = sampled(rated(data, labels), "rating", threshold=labels[2], methods="ipw", **coding)
    assert fit.effect("auc").estimate == pytest.approx(metrics.roc_auc_score(read.y, read["rank"]))
    expected = metrics.recall_score(read["y"], read["rank"] >= 2)
    assert fit.effect("sensitivity").estimate == pytest.approx(expected)
    assert f"flagged from {labels[2]}" in str(fit)


@pytest.mark.parametrize("threshold", ["normal", "other", 2])
def test_a_ratings_threshold_is_one_of_its_later_labels(data, threshold):
    with pytest.raises(ValueError, match="must be a label after the first"):
        sampled(rated(data, GRADES), "rating", threshold=threshold)


def test_unknown_at_the_end_of_a_rating_is_refused_until_it_is_settled(data):
    data = rated(data, [*GRADES[:3], "unknown"])
    with pytest.raises(ValueError, match="'unknown' at one end"):
        sampled(data, "rating")
    for codes, rows in (([], data["rank"] < 4), (["unknown"], data["rank"] < 3)):
        fit = twophase.accuracy(data, "true", proxy="rating", missing_codes={"rating": codes})
        expected = metrics.roc_auc_score(data["true"][rows], data["rank"][rows])
        assert fit.effect("auc").estimate == pytest.approx(expected)


def test_ordered_labels_for_yes_and_no_stay_a_flag(data):
    answers = np.array(["no", "not done", "yes", "yes"])[data["rank"]]
    data["flag"] = pd.Categorical(answers, ["yes", "no", "not done"], ordered=True)
    plain = data.assign(flag=answers)
    assert_frame_equal(sampled(data, "flag").summary(), sampled(plain, "flag").summary())


def test_every_call_corrects_by_a_rating_and_gives_no_naive_answer(data):
    data = rated(data, GRADES).assign(a=data["g"] == "p")
    design = {"sampling_prob": 0.3, "random_state": 0}
    fits = [
        sampled(data, "rating", call=twophase.mean),
        twophase.regress("y ~ x", data, proxies={"y": "rating"}, family="binomial", **design),
        twophase.estimate(
            data, outcome="y", treatment="a", covariates=["x"], outcome_proxy="rating", **design
        ),
    ]
    assert not any("naive" in fit.methods for fit in fits)
    effect = fits[0].effect()
    assert abs(effect.estimate - data["true"].mean()) < 3 * effect.se


@pytest.mark.parametrize("values", [(0.1, 0.8), (0, 0.8), (0.2, 1), (10, 90)])
@pytest.mark.parametrize("labels", [("stable", "septic"), ("no", "yes"), (1, 2)])
def test_a_score_with_two_values_is_a_score_with_event(data, values, labels):
    data["two"] = np.where(data["score"] > 0.4, values[1], values[0])
    data["word"] = data["y"].map(dict(enumerate(labels)))
    named = sampled(data, "two", "word", event=labels[1], threshold=values[1])
    assert_frame_equal(named.summary(), sampled(data, "two", threshold=values[1]).summary())
    fit = sampled(data, "two", "word", twophase.mean, event=labels[1])
    assert ("naive" in fit.methods) == (values[1] <= 1)


@pytest.mark.parametrize("dtype", ["float64", "float32", "Float32"])
def test_rounding_past_the_bounds_changes_nothing(data, dtype):
    tiny = np.finfo(dtype.lower()).eps
    exact = data.assign(score=data["score"].round(1).astype(dtype))
    off = (exact["score"] == 1).astype(float) - (exact["score"] == 0).astype(float)
    off = exact.assign(score=(exact["score"] + tiny * off).astype(dtype))
    assert off["score"].max() > 1
    assert_frame_equal(*(sampled(k, "score", threshold=0.7).summary() for k in (exact, off)))
    proxy = {"septic": "score", "stable": "rest"}
    shares = (
        sampled(k.assign(rest=1 - k.score), proxy, "word", twophase.mean) for k in (exact, off)
    )
    assert_allclose(*(fit.summary()["estimate"] for fit in shares), atol=1e-5)
    with pytest.raises(ValueError, match="'score' reads -1"):
        sampled(off.assign(score=off["score"].mask(off.index < 30, -1)), "score")


def test_a_score_in_tiny_units_is_not_taken_for_rounding(data):
    fit = twophase.accuracy(data.assign(tiny=(data["score"] - 0.5) * 1e-9), "true", proxy="tiny")
    expected = metrics.roc_auc_score(data["true"], data["score"])
    assert fit.effect("auc").estimate == pytest.approx(expected)


def test_a_table_computes_each_groups_implied_covariance_once(data, monkeypatch):
    fit, calls, plain = sampled(data, ["score", "rank"], by="g"), [], Design.implied_covariance
    monkeypatch.setattr(Design, "implied_covariance", lambda *a: calls.append(1) or plain(*a))
    str(fit), fit.summary()
    assert len(calls) <= 3
