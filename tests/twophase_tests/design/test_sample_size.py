"""Before any chart is read: sample sizes, a protocol's own draw, and another study's rates."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import proportion_confint

import twophase
from twophase import ErrorRates, TwoPhaseWarning
from twophase.design import Review, next_wave, sample_size

pytestmark = pytest.mark.filterwarnings("error")

COLE = ErrorRates(sensitivity=(203, 241), specificity=(71, 89))
CODE = ErrorRates(0.8, 0.96)
ARMS = {"risk_ratio": 1.5, "treated_share": 0.3}


def cohort(rng, n=20_000, risk=0.1, ratio=1.5):
    a = 1 * (rng.random(n) < 0.3)
    y = 1 * (rng.random(n) < risk * ratio**a)
    code, pharmacy = (1 * (rng.random(n) < np.where(k, 0.8, 0.04)) for k in (y, a))
    return pd.DataFrame({"a": a, "y": y, "outcome": code, "treatment": pharmacy})


def test_with_many_charts_the_width_is_that_of_neymans_allocation():
    size, n, budget = sample_size(10**7, 0.1, outcome=CODE), 10**7, 10**5
    flagged, true = np.array([0.884, 0.116]), np.array([0.02, 0.08])
    sd = np.sqrt(true / flagged * (1 - true / flagged))
    variance = (flagged @ sd) ** 2 / budget + (0.09 - flagged @ sd**2) / n
    random = flagged @ sd**2 / budget + (0.09 - flagged @ sd**2) / n
    row = size.curve([budget]).iloc[0]
    assert row["width"] == pytest.approx(3.92 * variance**0.5, rel=0.005)
    assert row["gain"] == pytest.approx(random / variance, rel=0.01)
    assert_allclose(
        size.allocation(budget)["to_validate"], budget * flagged * sd / (flagged @ sd), 0.005
    )


@pytest.mark.parametrize("hidden", [["y"], ["a"], ["a", "y"]])
def test_a_study_at_the_advised_budget_has_the_promised_width(hidden, rng):
    errors = {role: CODE for name, role in (("y", "outcome"), ("a", "treatment")) if name in hidden}
    size, data = sample_size(20_000, 0.1, **errors, **ARMS), cohort(rng)
    data = data.assign(
        **{k: data[v] for k, v in (("outcome", "y"), ("treatment", "a")) if k not in errors}
    )
    budget, strata = size.budget_for(width=0.035), ["treatment", "outcome"]
    cells = size.allocation(budget)
    assert cells["to_validate"].sum() == budget
    is_read = data.groupby(strata).cumcount() < data.join(cells, on=strata)["to_validate"]
    data = data.assign(**{name: data[name].where(is_read) for name in hidden})
    roles = {"outcome": "y", "treatment": "a", "covariates": [], "strata": strata}
    effect = twophase.estimate(data, **roles, **{f"{k}_proxy": k for k in errors}).effect()
    assert effect.ci_high - effect.ci_low == pytest.approx(0.035, rel=0.15)
    assert size.curve([budget - 1, budget])["width"].tolist()[0] > 0.035
    assert f"We will read {budget:,} charts" in size.protocol_text(budget)


def test_a_width_out_of_reach_is_told_with_that_of_every_chart():
    low, high = proportion_confint(100, 1000, method="jeffreys")
    size = sample_size(1000, 0.1, outcome=CODE)
    assert size.curve([1000])["width"].item() == pytest.approx(high - low, rel=0.02)
    with pytest.warns(TwoPhaseWarning, match="with all 1,000 charts read, it is 0.037"):
        assert size.budget_for(width=0.02) == math.inf


def test_perfect_records_still_need_charts_to_show_it():
    size = sample_size(10**6, 0.1, outcome=ErrorRates(1, 1))
    assert 1 / 100 < size.curve([100])["width"].item() < 8 / 100


def test_power_has_its_limits_and_a_design_effect_shrinks_the_study():
    null = sample_size(10**6, 0.3, outcome=CODE, risk_ratio=1, treated_share=0.5)
    assert null.power(50_000) == pytest.approx(0.05, abs=0.002)
    doubled, halved = (
        sample_size(n, 0.1, outcome={1: CODE, 0: COLE}, **ARMS, design_effect=k)
        for n, k in ((40_000, 2), (20_000, 1))
    )
    assert doubled.power(2000) == pytest.approx(halved.power(1000), abs=0.005)
    assert "203 of 241" in str(doubled)
    assert len(doubled.plot().lines) == 2


def test_a_predictive_value_stands_for_the_specificity_that_it_implies():
    by_ppv = sample_size(5000, 0.1, outcome=ErrorRates(0.8, ppv=0.08 / 0.116), estimand="npv")
    assert_allclose(by_ppv.curve(), sample_size(5000, 0.1, outcome=CODE, estimand="npv").curve())


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda: ErrorRates(0.9), "either specificity= or ppv="),
        (lambda: ErrorRates(90, 95), "must be a share"),
        (lambda: ErrorRates((241, 203), 0.9), "two whole numbers"),
        (lambda: ErrorRates(0.1, 0.05), "no better than chance"),
        (lambda: sample_size(1000, 5, outcome=CODE), "risk must be"),
        (lambda: sample_size(1000, 0.1), "need no charts"),
        (lambda: sample_size(1000, 0.1, outcome=0.9), "must be a twophase.ErrorRates"),
        (lambda: sample_size(1000, 0.1, outcome={1: CODE}, **ARMS), "one for each of the arms"),
        (lambda: sample_size(1000, 0.1, outcome=CODE, risk_ratio=2), "needs both"),
        (lambda: sample_size(1000, 0.8, outcome=CODE, **ARMS), "risk_ratio must be"),
        (lambda: sample_size(1000, 0.5, outcome=ErrorRates(0.9, ppv=0.4)), "than chance"),
        (lambda: sample_size(1000, 0.1, outcome=CODE).power(100), "for a comparison"),
        (lambda: sample_size(1000, 0.1, outcome=CODE).allocation(1001), "exceeds the cohort"),
    ],
)
def test_assumptions_that_cannot_hold_are_refused(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()


def test_coles_example_and_the_delta_method():
    fit = twophase.mean(pd.DataFrame({"code": np.arange(950) < 680}), "code")
    effect, shares = fit.adjusted(COLE), np.array([680 / 950, 203 / 241, 71 / 89])
    assert round(effect.estimate, 2) == 0.80
    slopes = np.array([1, effect.estimate, 1 - effect.estimate]) / (shares[1:].sum() - 1)
    se = np.sqrt(slopes**2 @ (shares * (1 - shares) / [950, 241, 89]))
    assert effect.se == pytest.approx(se, rel=0.05)
    assert "if the record has a sensitivity of 84.2% (203 of 241)" in str(effect)
    exact, plain = fit.adjusted(ErrorRates(1, 1)), fit.effect()
    assert_allclose([exact.ci_low, exact.ci_high], [plain.ci_low, plain.ci_high], atol=1e-4)
    assert fit.adjusted(ErrorRates(0.9, ppv=0.6)).estimate == pytest.approx(680 / 950 * 0.6 / 0.9)
    with pytest.raises(ValueError, match="no better than chance"):
        fit.adjusted(ErrorRates(0.5, ppv=0.6))
    with pytest.raises(ValueError, match="implies a true one of 1.03"):
        fit.adjusted(ErrorRates(0.7, 0.9))


def test_arms_that_share_their_counts_share_their_noise(rng):
    data = cohort(rng)
    fit = twophase.estimate(data, outcome="outcome", treatment="a", covariates=[])
    rates, other = ErrorRates((80, 100), (192, 200)), ErrorRates((84, 105), (216, 225))
    shared, apart = fit.adjusted(rates), fit.adjusted({1: rates, 0: other})
    assert shared.estimate == pytest.approx(fit.effect().estimate / 0.76) == apart.estimate
    assert shared.ci_low < 0.05 < shared.ci_high
    assert apart.se > 2 * shared.se
    ratio, one = fit.adjusted(rates, "risk_ratio"), fit.adjusted(rates, "mean_treated")
    assert ratio.estimate == pytest.approx(one.estimate / (one.estimate - shared.estimate))
    assert (ratio.ci_low > 1, ratio.p_value < 0.001) == (True, True)
    read = data.assign(y=data["y"].where(data.index < 500))
    for charts in (read, data):
        with pytest.raises(ValueError, match="corrected 'y' already"):
            twophase.mean(charts, "y", proxy="outcome").adjusted(rates)


@pytest.fixture
def patients(rng):
    return cohort(rng, 2000).set_axis(pd.Index(rng.permutation(2000), name="id"))


def review_of(patients):
    return Review(patients.drop(columns="y"), id="id", fields={"y": [0, 1]})


def papers_rule(records):
    rule = 1 + 0.5 * records["treatment"] + records["outcome"]
    return 0.1 * rule / rule.mean()


def test_a_review_moves_here_and_later_waves_have_the_cumulative_chances(patients, rng, tmp_path):
    review, chances = review_of(patients), papers_rule(patients)  # in another order than its data
    elsewhere = patients.index[rng.random(2000) < chances]
    assert {*review.draw(chances, drawn=elsewhere)} == {*elsewhere}
    second = review.draw(0.05, random_state=0)
    assert abs(len(second) - 0.05 * (2000 - len(elsewhere))) < 1
    review.worklist(tmp_path / "list.csv", reviewers=["a", "b"])
    review.record(patients.loc[[*elsewhere, *second], ["y"]].reset_index())
    review.save(tmp_path / "review.json")
    review = Review.load(tmp_path / "review.json", patients.drop(columns="y"))
    assert_allclose(review.data["sampling_prob"], (1 - 0.95 * (1 - chances)).sort_index())
    fit = twophase.mean(review.data, "y", proxy="outcome", sampling_prob="sampling_prob")
    assert len(review.draw(next_wave(fit, 50), 0)) == 50
    assert review.waves["seed"].isna().tolist() == [True, False, False]


def test_each_kind_of_patient_is_drawn_at_its_own_chance(patients):
    review, chances = review_of(patients), papers_rule(patients)
    drawn = review.draw(chances, random_state=1)
    counts = chances.groupby(chances).sum() - chances[drawn].value_counts()
    assert (counts.abs() < 1).all()


def test_impossible_chances_and_draws_are_refused_and_leave_no_wave(patients):
    review, chances, ids = review_of(patients), papers_rule(patients), patients.index
    flagged = ids[patients["outcome"] == 1]
    for given, drawn, reason in [
        (10 * chances, None, "a chance from 0 to 1"),
        (chances[1:], None, "1 lack one"),
        (chances.to_numpy(), None, "not indexed by 'id'"),
        (chances.reset_index(drop=True), None, "not indexed by 'id'"),
        (0, None, "has no chart"),
        (chances, ids[:400], "contradicts the chances"),
        (chances, flagged[:200], "contradicts the chances"),
        (chances, [*ids[:200], ids[0]], "listed twice"),
        (chances * patients["outcome"], ids[:30], "with no chance of it"),
        (chances.mask(ids == ids[-1], 1), ids[:200], "though their chance is 1"),
    ]:
        with pytest.raises(ValueError, match=reason):
            review.draw(given, drawn=drawn)
    assert review.waves.empty
    with pytest.raises(ValueError, match="in an earlier wave"):
        review.draw(chances, drawn=review.draw(chances, 0))
    with pytest.raises(ValueError, match="that they would have had"):
        review.draw(chances.mask(review.data["selected"], 0))
    assert len(review.draw(chances * patients["outcome"])) > 0


def test_no_recorded_event_leaves_room_for_some():
    with pytest.warns(TwoPhaseWarning, match="does not vary"):
        fit = twophase.mean(pd.DataFrame({"code": [0] * 100}), "code")
    assert fit.adjusted(ErrorRates(0.9, 1)).ci_high == pytest.approx(
        fit.effect().ci_high / 0.9, 0.01
    )
    assert (
        sample_size(2e3, 0.1, outcome=ErrorRates(1, 0.9), estimand="sensitivity")
        .curve(100.0)["width"]
        .item()
        > 0.1
    )
