import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import twophase
from twophase.design import Field, Review, first_wave, next_wave
from twophase.studies import plasmode

pytestmark = pytest.mark.filterwarnings("error")
FOUND = {
    "eligible": "belongs",
    "eligible_proxy": "coded",
    "sampling_prob": "kappa",
    "progress": False,
}
EFFECT = {"outcome": "y", "treatment": "a", "covariates": "x"}
EFFECT |= {"outcome_proxy": "y_star", "treatment_proxy": "a_star"}
HIDDEN = ["y", "a", "sick", "stage"]


def cohort(n, share, seed=0):
    """The effect is 0.5 + x + 1(late) among the eligible. Among the others, a is confounded."""
    rng = np.random.default_rng(seed)
    x, unseen = rng.normal(size=(2, n))
    belongs, is_late = rng.random(n) < expit(0.5 + x + unseen), rng.random(n) < 0.4
    a = rng.random(n) < expit(0.6 * x + np.where(belongs, 0, 2 * unseen + 1))
    gain = 0.5 + x + is_late
    y = x + a * np.where(belongs, gain, 3) + 2 * ~belongs + rng.normal(size=n)
    whole = pd.DataFrame({"x": x, "a": 1.0 * a, "y": y, "belongs": 1.0 * belongs, "gain": gain})
    whole = whole.assign(
        stage=np.where(is_late, "late", "early"),
        side=np.where(x > 0, "high", "low"),
        sick=1.0 * (y > 1),
        days=rng.exponential(np.exp(-0.5 * a * belongs + ~belongs * a)),
        ended=rng.random(n) < 0.8,
        ward=rng.integers(n // 20, size=n),
        coded=belongs ^ (rng.random(n) < 0.15),
        a_star=a ^ (rng.random(n) < 0.1),
        y_star=y + rng.normal(size=n),
    )
    data = whole.assign(kappa=share * (0.5 + whole["a_star"]))
    data["belongs"] = data["belongs"].where(rng.random(n) < data["kappa"])
    data[HIDDEN] = data[HIDDEN].where(data["belongs"] == 1)
    return data, whole


@pytest.fixture(scope="module")
def large():
    data, whole = cohort(120_000, 0.06)
    return data, whole[whole["belongs"] == 1]


@pytest.fixture(scope="module")
def small():
    return cohort(2500, 0.25)


def assert_finds(effect, truth):
    assert abs(effect.estimate - truth) < 3.3 * effect.se


@pytest.mark.parametrize("cross_fit", ["variance", "full"])
def test_every_method_finds_the_effect_among_the_eligible(large, cross_fit):
    data, eligible = large
    fit = twophase.estimate(data, **EFFECT, **FOUND, cross_fit=cross_fit)
    truth, se = eligible["gain"].mean(), fit.effect().se
    assert se < 0.04
    for method in set(fit.methods) - {"naive"}:
        assert fit.effect(method=method).estimate == pytest.approx(truth, abs=4 * se)
    assert_finds(fit.effect("att"), eligible["gain"][eligible["a"] == 1].mean())
    assert "no effect on who is eligible" in fit.methods_text()
    assert (fit.n_ineligible, fit.n_validated, fit.n_lost) == (
        *data["belongs"].value_counts().sort_index(),
        0,
    )


def test_subgroups_in_the_records_and_in_the_charts(large):
    data, eligible = large
    fit = twophase.estimate(data, **EFFECT, **FOUND, methods="ensemble")
    for column in ("side", "stage"):
        groups = fit.subgroups(column)
        for label, truth in eligible.groupby(column)["gain"].mean().items():
            assert_finds(groups.table.loc[label], truth)
        assert groups.p_value < 1e-6
    assert_allclose(
        groups.table["n_rows"], eligible["stage"].value_counts().sort_index(), rtol=0.05
    )


def test_the_other_analyses_find_their_answers(large):
    data, eligible = large
    fit = twophase.mean(data, "y", proxy="y_star", by="stage", **FOUND)
    assert_finds(fit.effect(), eligible["y"].mean())
    assert_finds(
        fit.effect(group="late", versus="early"),
        eligible.groupby("stage")["y"].mean().diff()["late"],
    )
    assert_finds(
        twophase.quantile(data, "y", proxy="y_star", **FOUND).effect(), eligible["y"].median()
    )
    ours = twophase.accuracy(data, "sick", proxy="y_star", threshold=1, **FOUND)
    theirs = twophase.accuracy(eligible, "sick", proxy="y_star", threshold=1)
    for name in ours.estimands:
        assert_finds(ours.effect(name), theirs.effect(name).estimate)
    model = twophase.regress("y ~ a + x", data, proxies={"y": "y_star", "a": "a_star"}, **FOUND)
    for term, truth in twophase.regress("y ~ a + x", eligible).params.items():
        assert_finds(model.effect(term), truth)


@pytest.mark.parametrize("formula", ["ended ~ a", "ended ~ a + strata(ward % 8)"])
def test_cox_models_find_the_hazard_ratio(formula):
    options = {"family": "cox", "time": "days", "proxies": {"a": "a_star"}}
    effect = twophase.regress(formula, cohort(10_000, 0.3)[0], **options, **FOUND).effect("a")
    assert_finds(effect, 0.5)
    assert effect.se < 0.08


def test_a_risk_by_a_horizon():
    roles = {"outcome": "ended", "time": "days", "horizon": 0.5, "outcome_proxy": None}
    effect = twophase.estimate(
        cohort(20_000, 0.3)[0], **EFFECT | roles, **FOUND, methods="ensemble"
    ).effect()
    assert_finds(effect, np.exp(-0.4) - np.exp(-0.4 * np.exp(0.5)))
    assert effect.se < 0.02


def test_weighting_is_the_ratio_estimator_with_its_variance(small):
    data = small[0]
    effect = twophase.mean(data, "y", methods="ipw", interval="observed", **FOUND).effect()
    read = data[data["belongs"] == 1]
    share = 1 / read["kappa"] / (1 / read["kappa"]).sum()
    assert effect.estimate == pytest.approx(share @ read["y"])
    weighted_size = (data["belongs"].notna() / data["kappa"]).mean()  # the variance takes it as one
    expected = weighted_size * np.linalg.norm(share * (read["y"] - effect.estimate))
    assert effect.se == pytest.approx(expected, rel=1e-3)


def test_eligibility_alone_may_be_validated(large):
    data, eligible = large
    effect = twophase.mean(data, "y_star", **FOUND).effect()
    assert_finds(effect, eligible["y_star"].mean())


def test_nothing_in_an_ineligible_chart_is_used(small):
    data = small[0]
    is_out = data["belongs"] == 0
    filled = data.assign(
        y=data["y"].mask(is_out, 1e6), a=data["a"].astype(object).mask(is_out, "other drug")
    )
    one, other = (twophase.estimate(d, **EFFECT, **FOUND, methods="eem") for d in (data, filled))
    assert one.effect() == other.effect()


def test_a_column_with_no_gaps_is_a_domain(small):
    whole = small[1].assign(y=lambda d: d["y"].where(d["belongs"] == 1))
    ours = twophase.mean(whole, "y", eligible="belongs", cluster="ward")
    assert ours.effect() == twophase.mean(whole, "y", where="belongs", cluster="ward").effect()


def test_an_unticked_box_on_unread_rows_is_no_answer(small):
    data = small[0].assign(drawn=lambda d: d["belongs"].notna())
    unticked = twophase.mean(data.fillna({"belongs": 0}), "y", selected="drawn", **FOUND)
    assert unticked.effect() == twophase.mean(data, "y", **FOUND).effect()


def test_groups_may_be_all_that_the_charts_hold():
    data, whole = cohort(20_000, 0.2)
    data["stage"] = whole["stage"].where(data["belongs"].notna())
    fit = twophase.mean(data, "gain", by="stage", sampling_prob="kappa")
    assert fit.effect().estimate == pytest.approx(whole["gain"].mean())
    assert_finds(fit.effect(group="late", versus="early"), 1)


def test_a_review_asks_the_rest_of_the_eligible_alone(small):
    whole = small[1].rename_axis("id")
    fields = {"belongs": [0, 1], "y": Field((-20, 20), only_if={"belongs": 1})}
    review = Review(whole.drop(columns=list(fields)), id="id", fields=fields)
    answers = whole[["belongs"]].assign(y=whole["y"].where(whole["belongs"] == 1))
    options = FOUND | {"sampling_prob": "sampling_prob", "selected": "selected"}
    review.record(
        answers.loc[review.draw(first_wave(review.data, outcome_proxy="y_star", budget=300), 0)]
    )
    plan = next_wave(twophase.mean(review.data, "y", proxy="y_star", **options), 400)
    review.record(answers.loc[review.draw(plan, 1)])
    effect = twophase.mean(review.data, "y", proxy="y_star", **options).effect()
    assert_finds(effect, answers["y"].mean())
    assert effect.se == pytest.approx(plan.expected_se, rel=0.2)


def test_a_plasmode_hides_eligibility_and_reviews_the_ineligible_too(small):
    options = {"outcome": "y", "proxy": "y_star", "eligible": "belongs", "progress": False}
    study = plasmode(small[1], None, 0.3, n_replicates=2, methods=["eem"], **options)
    fit = study.rerun(0).fit
    assert fit.n_ineligible / (fit.n_ineligible + fit.n_validated) == pytest.approx(0.4, abs=0.08)
    assert study.table["rmse"].item() < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eligible": "stage"}, "must be yes or no"),
        ({"eligible": None}, "eligible_proxy= needs eligible="),
        ({"eligible": "y"}, "two roles"),
    ],
)
def test_refusals(small, options, message):
    with pytest.raises(ValueError, match=message):
        twophase.mean(small[0], "y", **FOUND | options)


def test_only_eligible_charts_can_be_lost_to_an_unclear_answer(large, rng):
    data, eligible = large
    data = data.assign(
        drawn=data["belongs"].notna(), y=data["y"].where(rng.random(len(data)) > 0.5)
    )
    options = FOUND | {"eligible_proxy": None, "auxiliary": "x"}
    fit = twophase.mean(data, "y", by="stage", selected="drawn", **options)
    assert_finds(fit.effect(), eligible["y"].mean())
    assert_finds(fit.effect(method="ipw"), eligible["y"].mean())
    assert_finds(fit.effect(group="late"), eligible["y"][eligible["stage"] == "late"].mean())


@pytest.mark.parametrize("placeholder", [0, 1])
def test_a_full_column_that_may_be_a_placeholder_is_refused(small, placeholder):
    with pytest.raises(ValueError, match="placeholder.*where="):
        twophase.mean(small[0].fillna({"belongs": placeholder}), "y", eligible="belongs")


def test_known_exclusions_are_no_charts(small):
    data = small[0].assign(drawn=lambda d: d["belongs"].notna())
    data.loc[~data["drawn"] & (data.index < 50), "belongs"] = 0
    with pytest.raises(ValueError, match="known to be ineligible with where="):
        twophase.mean(data, "y", selected="drawn", **FOUND)


def test_a_partly_filled_chart_leaves_the_groups_the_charts_own(small):
    data = small[0].assign(y=lambda d: d["y"].mask(d.index == d["y"].first_valid_index()))
    whole = twophase.mean(small[0], "y", by="stage", **FOUND).effect(group="late")
    partly = twophase.mean(data, "y", by="stage", **FOUND).effect(group="late")
    assert (partly.estimate, partly.se) == pytest.approx((whole.estimate, whole.se), abs=0.03)
