from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import norm
from statsmodels.stats.proportion import confint_proportions_2indep
from statsmodels.stats.weightstats import DescrStatsW

import twophase
from twophase.datasets import Dataset, heart_notes
from twophase.design import next_wave
from twophase.studies import simulate

pytestmark = pytest.mark.filterwarnings("error")
TOPICS = ["news", "sport", "arts"]
SCORES = {name: f"p_{name}" for name in reversed(TOPICS)}
mean = partial(twophase.mean, sampling_prob="kappa", progress=False)
quantile = partial(twophase.quantile, sampling_prob="kappa", progress=False)


def articles(n=4000, random_state=0):
    rng = np.random.default_rng(random_state)
    topic, is_long = rng.choice(3, n, p=[0.6, 0.3, 0.1]), rng.random(n) < 0.5
    chances = softmax(2 * np.eye(3)[topic] + rng.normal(size=(n, 3)), axis=1)
    d = pd.DataFrame(chances, columns=[f"p_{name}" for name in TOPICS])
    d["topic"], d["label"] = np.take(TOPICS, topic), np.take(TOPICS, chances.argmax(axis=1))
    d["size"], d["words"] = np.where(is_long, "long", "short"), rng.lognormal(5 + is_long, 0.8)
    d["counted"] = d["words"] * rng.lognormal(0.2, 0.3, n)
    kappa = np.where(d["label"] == "arts", 0.3, 0.1)
    is_read = rng.random(n) < kappa
    data = d.assign(topic=d["topic"].where(is_read), words=d["words"].where(is_read), kappa=kappa)
    return Dataset(data, {"sampling_prob": "kappa"}, {}, d)


@pytest.fixture(scope="module")
def study():
    return articles()


@pytest.mark.parametrize("proxy", ["label", SCORES])
def test_shares_sum_to_one_and_find_the_truth(study, proxy):
    fit = mean(study.data, "topic", proxy=proxy, by="size")
    assert_allclose(fit.summary().groupby(["method", "group"])["estimate"].sum(), 1)
    for name, share in study.complete["topic"].value_counts(normalize=True).items():
        effect = fit.effect(category=name.upper())
        assert (
            abs(effect.estimate - share)
            < 3 * effect.se
            < 3 * fit.effect(None, "ipw", category=name).se
        )
        record = study.data["label"] == name if proxy == "label" else study.data[proxy[name]]
        assert fit.effect(method="naive", category=name).estimate == pytest.approx(record.mean())
    with pytest.raises(ValueError, match="category= one of"):
        fit.effect()


def test_a_class_that_no_chart_shows_has_an_upper_limit(study):
    data = study.data.assign(label=lambda d: d["label"].mask(d.index % 100 == 0, "weather"))
    with pytest.warns(twophase.TwoPhaseWarning, match=r"the classes \['weather'\]"):
        effect = mean(data, "topic", proxy="label").effect(category="weather")
    assert effect.estimate == pytest.approx(0, abs=1e-4)
    assert 3 / 600 < effect.ci_high < 3 / 200


def test_declared_numbers_give_shares(study):
    numbers = dict(zip(TOPICS, [1, 5, 9], strict=True))
    data = study.complete.assign(topic=lambda d: d["topic"].map(numbers))
    fit = twophase.mean(data.astype({"topic": "category"}), "topic")
    assert fit.summary()["category"].unique().tolist() == [1, 5, 9]
    assert fit.effect(category=5).estimate == pytest.approx((data["topic"] == 5).mean())
    with pytest.raises(ValueError, match="astype"):
        twophase.mean(data, "topic").effect(category=5)


@pytest.mark.parametrize(
    ("proxy", "message"),
    [
        ({"news": "p_news", "sport": "p_sport"}, "one column for each class"),
        (SCORES | {"arts": "counted"}, "must hold probabilities"),
        ("size", "Spell them alike"),
    ],
)
def test_records_that_do_not_fit_the_classes_are_refused(study, proxy, message):
    with pytest.raises(ValueError, match=message):
        mean(study.data, "topic", proxy=proxy)


def test_a_comparison_of_means_is_a_robust_regression(study):
    data = study.complete.assign(
        clinic=lambda d: d.index % 400, long=lambda d: 1 * (d["size"] == "long")
    )
    fit = twophase.mean(data, "words", by="size", cluster="clinic")
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["clinic"]}}
    for is_ratio, model in ((False, smf.ols), (True, smf.poisson)):
        theirs = model("words ~ long", data).fit(**options, **({"disp": 0} if is_ratio else {}))
        ours = fit.effect(group="long", versus="short", ratio=is_ratio)
        assert (np.log(ours.estimate) if is_ratio else ours.estimate) == pytest.approx(
            theirs.params["long"]
        )
        assert ours.se == pytest.approx(theirs.bse["long"], rel=0.003)


def test_a_difference_of_shares_has_newcombes_interval():
    data = pd.DataFrame(
        {"sick": np.r_[np.arange(200) < 9, np.arange(300) < 3], "side": ["a"] * 200 + ["b"] * 300}
    )
    fit = twophase.mean(data, "sick", by="side")
    effect = fit.effect(group="a", versus="b")
    # Each variance has the divisor n - 1.
    expected = confint_proportions_2indep(0.045 * 199, 199, 0.01 * 299, 299, method="newcomb")
    assert_allclose([effect.ci_low, effect.ci_high], expected)
    at_p = fit.effect(group="a", versus="b", level=1 - effect.p_value)
    assert at_p.ci_low == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(
    "which", [{"versus": "long"}, {"ratio": True}, {"group": "long", "versus": "LONG"}]
)
def test_a_comparison_needs_two_groups(study, which):
    with pytest.raises(ValueError, match="two"):
        twophase.mean(study.complete, "words", by="size").effect(**which)


@pytest.mark.parametrize("digits", [5, -2])
def test_quantiles_of_complete_data_are_numpys(study, digits):
    data, shares = study.complete.round({"words": digits}), [0.05, 0.5, 0.75]
    table = twophase.quantile(
        data, "words", shares, by="size", methods="onestep_weighting"
    ).summary()
    for group, rows in [("overall", data), *data.groupby("size")]:
        expected = np.quantile(rows["words"], shares, method="inverted_cdf")
        assert_allclose(table[table["group"] == group]["estimate"], expected)


def test_a_complete_medians_interval_is_that_of_the_order_statistics(study):
    effect, ordered = (
        twophase.quantile(study.complete, "words").effect(),
        np.sort(study.complete["words"]),
    )
    reach = 1.96 * np.sqrt(4000) / 2
    assert_allclose(
        np.searchsorted(ordered, [effect.ci_low, effect.ci_high]),
        [2000 - reach, 2000 + reach],
        atol=1.5,
    )
    assert effect.se == pytest.approx((effect.ci_high - effect.ci_low) / 3.92, rel=1e-4)


def test_weighted_and_naive_quantiles(study):
    fit, read = quantile(study.data, "words", 0.3, proxy="counted"), study.data.dropna()
    weighted = DescrStatsW(read["words"], 1 / read["kappa"]).quantile(0.3).item()
    assert fit.effect(method="ipw").estimate == weighted
    assert fit.effect(method="naive").estimate == np.quantile(
        study.data["counted"], 0.3, method="inverted_cdf"
    )


def test_corrected_quantiles_find_the_truth_in_each_group():
    fit = quantile(articles(30_000).data, "words", 0.8, proxy="counted", by="size")
    for group, centre in {"short": 5, "long": 6}.items():
        effect, truth = fit.effect(group=group), np.exp(norm.ppf(0.8, centre, 0.8))
        assert (
            abs(effect.estimate - truth)
            < 3 * effect.se
            < 2.7 * fit.effect(None, "ipw", group=group).se
        )
    ratio = fit.effect(group="long", versus="short", ratio=True)
    assert abs(np.log(ratio.estimate) - 1) < 3 * ratio.se < 0.1


def test_a_quantile_among_many_zeros_is_zero(study):
    data = study.data.assign(words=lambda d: (d["words"] - 400).clip(lower=0))
    fit = quantile(data, "words", [0.5, 0.9], proxy="counted")
    assert (fit.effect(q=0.5).estimate, fit.effect(q=0.5).ci_high) == (0, 0)
    assert fit.effect(q=0.9).ci_low > 0


def test_a_quantile_beyond_the_charts_has_no_upper_limit(study):
    with pytest.warns(twophase.TwoPhaseWarning, match="lie beyond the 0.999 quantile"):
        assert quantile(study.data, "words", 0.999, proxy="counted").effect().ci_high == np.inf


@pytest.mark.parametrize("q", [0, 1, 50, [], "median", [0.1] * 10])
def test_q_must_be_a_share(study, q):
    with pytest.raises(ValueError, match="q must lie between 0 and 1"):
        quantile(study.data, "words", q)


def test_a_plan_for_one_group_starts_at_its_error_and_reads_it(study):
    for fit in (
        mean(study.data, "words", proxy="counted", by="size"),
        quantile(study.data, "words", proxy="counted", by="size"),
    ):
        plan = next_wave(fit, 200, group="short")
        assert plan.wave_prob[study.data["size"] == "short"].sum() > 160
        both = next_wave(fit, 200, group="long", versus="short", ratio=True)
        effect = fit.effect(group="long", versus="short", ratio=True)
        assert both.curve([0])["expected_se"].item() == pytest.approx(effect.se)


def test_no_more_charts_are_needed_only_if_the_interval_is_narrow_enough():
    study = heart_notes(validated_share=0.04)
    fit = twophase.accuracy(study.data, **study.roles)
    effect, plan = fit.effect("npv"), next_wave(fit, 100, estimand="npv")
    width = effect.ci_high - effect.ci_low
    assert width > 1.05 * 3.92 * effect.se
    assert plan.budget_for(1.001 * width) == 0 < plan.budget_for(0.99 * width)


def test_classes_groups_and_comparisons_are_studied():
    def generator(truth, random_state):
        study = articles(3000, random_state)
        return Dataset(study.data, study.roles, truth, study.complete)

    short = np.exp(5.32)
    means = {"short": short, "long - short": (np.e - 1) * short, "long / short": np.e}
    for truth, roles in [
        (
            {"share": {"news": 0.6, "sport": 0.3, "arts": 0.1}},
            {"outcome": "topic", "proxy": "label"},
        ),
        ({"mean": means}, {"outcome": "words", "proxy": "counted", "by": "size"}),
    ]:
        options = {"n_replicates": 2, "methods": ["eem", "oracle"], "progress": False}
        table = simulate(partial(generator, truth), **options | roles).table
        (expected,) = truth.values()
        assert len(table) == 6
        assert_allclose(table["mean_estimate"], table["arm"].map(expected), rtol=0.2)


def test_by_may_have_stray_gaps_and_must_be_one_column(study):
    data = study.data.assign(size=lambda d: d["size"].mask(d.index < 40))
    with pytest.warns(twophase.TwoPhaseWarning, match="missing on 40 rows"):
        assert mean(data, "words", by="size", stray_gaps="size").groups == ["long", "short"]
    with pytest.raises(ValueError, match="Expected the name of a column"):
        mean(data, "words", by=["size", "label"])
