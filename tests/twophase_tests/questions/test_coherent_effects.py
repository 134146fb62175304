"""An estimate, its range, its interval and its p-value must tell one story."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import twophase

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
LEVELS = [0.5, 0.8, 0.95, 0.999]


def check(effect):
    assert effect.ci_low <= effect.estimate <= effect.ci_high
    holds_null = effect.ci_low <= (effect.scale == "log") <= effect.ci_high
    assert (effect.p_value < 1 - effect.level) != holds_null


def pressures(rng, n):
    return np.round(rng.normal(130, 20, n))


def costs(rng, n):
    return np.where(rng.random(n) < 0.48, 0, rng.lognormal(7, 0.5, n))


@pytest.mark.parametrize(
    ("draw", "q", "truth"),
    [
        (pressures, 0.9, np.ceil(norm.ppf(0.9, 130, 20) - 0.5)),
        (costs, 0.5, np.exp(norm.ppf(0.02 / 0.52, 7, 0.5))),
    ],
)
def test_tied_quantiles_are_covered_when_the_records_are_finer_than_the_charts(draw, q, truth):
    options = {"proxy": "record", "sampling_prob": 0.005, "methods": "onestep_weighting"}
    missed = 0
    for rng in map(np.random.default_rng, range(500, 520)):
        values, is_read = draw(rng, 20_000), rng.random(20_000) < 0.005
        data = pd.DataFrame({"y": np.where(is_read, values, np.nan), "record": values})
        effect = twophase.quantile(data, "y", q, progress=False, **options).effect()
        check(effect)
        missed += not effect.ci_low <= truth <= effect.ci_high
    assert missed <= 3  # more has a chance of 1.6% at the nominal level


@pytest.mark.parametrize("unit", [1, 0.1])
def test_a_limit_on_the_null_holds_it(unit):
    on_null = 0
    for rng in map(np.random.default_rng, range(8)):
        side = rng.integers(0, 2, 200)
        data = pd.DataFrame({"side": side, "days": unit * rng.poisson(2.2 + side)})
        fit = twophase.quantile(data, "days", by="side", progress=False)
        for ratio in (False, True):
            effects = [fit.effect(group=1, versus=0, ratio=ratio, level=k) for k in LEVELS]
            for effect in effects:
                check(effect)
                on_null += effect.ci_low == ratio
            assert_allclose([e.p_value for e in effects], effects[0].p_value, rtol=1e-6)
    assert on_null


def test_rare_classes_have_shares_in_range_that_sum_to_one():
    rng, n = np.random.default_rng(0), 2000
    site = rng.choice(list("pqr"), n, p=[0.5, 0.3, 0.2])
    kind = rng.choice(list("ABC"), n, p=[0.6, 0.38, 0.02])
    guess = np.where(rng.random(n) < 0.15, rng.choice(list("ABC"), n), kind)
    data = pd.DataFrame({"site": site, "kind": np.where(rng.random(n) < 0.1, kind, None)})
    fit = twophase.mean(
        data.assign(guess=guess), "kind", proxy="guess", by="site", sampling_prob=0.1, methods="eem"
    )
    table = fit.summary()
    assert table["estimate"].min() == 0
    assert_allclose(table.groupby("group")["estimate"].sum(), 1)
    for category in "ABC":
        effect = partial(fit.effect, category=category)
        for one, other in ("pq", "qr", "rp"):
            gap = effect(group=one, versus=other)
            assert gap.estimate == effect(group=one).estimate - effect(group=other).estimate
            check(gap)
            check(effect(group=one))


def test_a_risk_difference_is_that_of_the_risks_shown():
    at_zero = 0
    for rng in map(np.random.default_rng, range(6)):
        x, a = rng.normal(size=1500), rng.integers(0, 2, 1500)
        y = 1.0 * (rng.random(1500) < np.where(a, 0.004, 0.15))
        record = np.where(rng.random(1500) < 0.1, 1 - y, y)
        data = pd.DataFrame({"x": x, "a": a, "y": y, "record": record})
        fit = twophase.estimate(
            data.assign(y=data["y"].where(rng.random(1500) < 0.1)),
            treatment="a",
            outcome="y",
            outcome_proxy="record",
            covariates="x",
            sampling_prob=0.1,
            methods=["eem", "onestep_weighting"],
            progress=False,
        )
        for method in ("eem", "onestep_weighting"):
            names = ["ate", "mean_treated", "mean_control"]
            ate, treated, control = effects = [fit.effect(name, method) for name in names]
            assert ate.estimate == pytest.approx(treated.estimate - control.estimate)
            at_zero += treated.estimate == 0
            for effect in effects:
                check(effect)
    assert at_zero
