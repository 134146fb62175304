import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import twophase
from twophase.design import Review, first_wave, next_wave
from twophase.studies import plasmode

pytestmark = pytest.mark.filterwarnings("error")
ROLES = {"outcome": "bleed", "outcome_proxy": "coded", "treatment": "drug", "covariates": "x"}
ROLES |= {"methods": "ensemble", "progress": False}


def cohort(n, share, seed=0):
    """The record misses no event, and has more false alarms among the treated."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    drug, last_seen = 1 * (rng.random(n) < expit(x)), rng.uniform(1, 4, n)
    due, alarm = rng.exponential(1 / np.array([0.05 + 0.03 * drug, 0.02 + 0.06 * drug]))
    whole = pd.DataFrame({"x": x, "drug": drug, "bleed": 1.0 * (due < last_seen)})
    whole["years"], whole["coded"] = np.minimum(due, last_seen), np.minimum(due, alarm) < last_seen
    whole["years_coded"] = np.minimum(whole["years"], alarm)
    data = whole.assign(prob=whole["coded"] * share * (1 - 0.3 * drug * (share < 1)))
    data[["bleed", "years"]] = data[["bleed", "years"]].where(rng.random(n) < data["prob"], axis=0)
    return data, whole


@pytest.fixture(scope="module")
def sampled():
    return cohort(20_000, 0.4)


def confirmed(data, **options):
    return twophase.estimate(data, **ROLES | options, confirmed_only=True)


def test_with_every_event_read_it_is_the_complete_analysis():
    data, whole = cohort(3000, 1)
    fit = confirmed(data)
    assert fit.effect() == twophase.estimate(whole, **ROLES).effect()
    assert fit.n_validated == data["coded"].sum()
    assert "assumed to miss no event" in " ".join(str(fit).split())
    assert "assumed to miss no event" in fit.methods_text()
    assert set(fit.accuracy()["measure"]) == {"ppv"}


@pytest.mark.parametrize("design", [{"sampling_prob": "prob"}, {"strata": "drug"}, {}])
def test_a_sample_of_the_events_finds_the_effect(sampled, design):
    data, whole = sampled
    effect = confirmed(data, **design).effect()
    assert (
        abs(effect.estimate - twophase.estimate(whole, **ROLES).effect().estimate)
        < 2.5 * effect.se
        < 0.025
    )


def test_a_time_to_event_a_prevalence_and_a_cox_model(sampled):
    data, whole = sampled
    timed = {"time": "years", "time_proxy": "years_coded", "horizon": 2}
    effect = confirmed(data, **timed, sampling_prob="prob").effect()
    assert abs(effect.estimate - (np.exp(-0.1) - np.exp(-0.16))) < 3 * effect.se < 0.03
    options = {"confirmed_only": True, "sampling_prob": "prob", "progress": False}
    fit = twophase.mean(data, "bleed", proxy="coded", **options)
    assert abs(fit.effect().estimate - whole["bleed"].mean()) < 3 * fit.effect().se < 0.015
    halved = fit.sensitivity("missed_events", sensitivity=0.5).table
    assert halved["ci_high"].item() == pytest.approx(2 * fit.effect().ci_high)
    proxies = {"bleed": "coded", "years": "years_coded"}
    model = twophase.regress(
        "bleed ~ drug", data, family="cox", time="years", proxies=proxies, **options
    )
    assert abs(model.params["drug"] - np.log(1.6)) < 3 * model.bse["drug"] < 0.2


def test_the_right_sensitivities_undo_missed_events(rng):
    whole = cohort(60_000, 1)[1]
    is_missed = (whole["bleed"] == 1) & (rng.random(60_000) < np.where(whole["drug"], 0.05, 0.4))
    data = whole.assign(coded=whole["coded"] & ~is_missed)
    fit = confirmed(data.assign(bleed=data["bleed"].where(data["coded"])))
    result = fit.sensitivity("missed_events", sensitivity=[1, (0.95, 0.6)])
    truth, (plain, mended) = (
        twophase.estimate(whole, **ROLES).effect().estimate,
        result.table["estimate"],
    )
    assert abs(mended - truth) < 0.007 < 0.03 < plain - truth
    tipped = fit.sensitivity("missed_events", sensitivity=[(1, result.tipping_point)])
    assert tipped.table["estimate"].item() == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="above the confirmed risk"):
        fit.sensitivity("missed_events", sensitivity=0.05)


@pytest.mark.parametrize("design", [{"sampling_prob": "prob"}, {"strata": "coded"}, {}])
def test_without_the_flag_the_refusal_points_to_it(sampled, design):
    with pytest.raises(ValueError, match="confirmed_only=True"):
        twophase.estimate(sampled[0], **ROLES, **design)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: {"drug": d["drug"].where(d["bleed"].notna())}, {}, r"but \['drug'\] is too"),
        (lambda d: {"x": d["x"].where(d["bleed"].notna())}, {}, r"but \['x'\] is too"),
        (lambda d: {"ok": d["bleed"] * 0 + 1}, {"eligible": "ok"}, r"but \['ok'\] is too"),
        (
            lambda d: {"bleed": d["bleed"].mask(d.index == d["coded"].idxmin(), 1)},
            {},
            "has one on row",
        ),
        (lambda d: {"coded": 0.9 * d["coded"]}, {}, "a yes/no proxy"),
        (lambda d: {"coded": d["coded"].where(d.index > 0)}, {}, "on every row"),
        (lambda d: {"bleed": d["bleed"].where(d.index < 100)}, {}, "Read at least 20"),
        (
            lambda d: {"years": d["years"].where(d["bleed"] == 1)},
            {"time": "years", "time_proxy": "years_coded", "horizon": 2},
            "end of its follow-up",
        ),
    ],
)
def test_refusals(sampled, change, options, message):
    with pytest.raises(ValueError, match=message):
        confirmed(sampled[0].assign(**change(sampled[0])), **options)


def test_waves_and_studies_draw_recorded_events_alone():
    whole = cohort(4000, 1)[1].rename_axis("id")
    review = Review(whole.drop(columns="bleed"), id="id", fields={"bleed": [0, 1]})
    plan = first_wave(review.data, treatment_proxy="drug", where="coded", budget=100)
    for seed in range(2):
        review.record(whole.loc[review.draw(plan, seed), ["bleed"]])
        fit = confirmed(review.data, sampling_prob="sampling_prob", selected="selected")
        plan = next_wave(fit, 150)
    assert fit.n_validated == 250
    assert not review.data.query("not coded")["sampling_prob"].any()
    options = ROLES | {"methods": ["eem"], "confirmed_only": True, "n_replicates": 1}
    again = plasmode(whole, None, 0.5, **options).rerun(0)
    assert again.fit.n_validated == pytest.approx(0.5 * whole["coded"].sum(), rel=0.2)
    model = {"formula": "bleed ~ drug", "family": "binomial", "proxies": {"bleed": "coded"}}
    study = plasmode(whole, None, 0.5, **model, confirmed_only=True, n_replicates=1, progress=False)
    assert not study.table["failures"].any()


@pytest.mark.parametrize(
    ("response", "event", "sign"),
    [
        ("I(y == 0)", None, -1),
        ("I(y < 1)", None, -1),
        ("I(1 - y)", None, -1),
        ("I(y == 1)", None, 1),
        ("I(answer == 'no')", None, -1),
        ("I(status == 'died')", None, 1),
        ("I(status == 'alive')", "died", -1),
        ("I(1 - status)", "died", -1),
    ],
)
@pytest.mark.parametrize("is_flag", [True, False])
def test_a_response_may_mark_the_event_or_its_absence(rng, response, event, sign, is_flag):
    a = rng.integers(2, size=2000)
    y = rng.binomial(1, 0.1 + 0.1 * a)
    code = pd.Series(y | (rng.random(2000) < 0.05))
    labels = {"answer": ["no", "yes"], "status": ["alive", "died"], "y": [0, 1]}
    name = next(name for name in labels if name in response)
    data = pd.DataFrame({"a": a, name: pd.Series(np.take(labels[name], y)).where(code == 1)})
    data["code"] = code if is_flag else np.take(labels[name], code)
    options = {"family": "binomial", "proxies": {name: "code"}, "confirmed_only": True}
    fit = twophase.regress(f"{response} ~ a", data, **options, event=event)
    low, high = (np.log(y[a == k].sum() / (1 - y[a == k]).sum()) for k in (0, 1))
    assert fit.params["a"] == pytest.approx(sign * (high - low))
