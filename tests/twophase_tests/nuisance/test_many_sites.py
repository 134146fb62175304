import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import twophase
from superlearn import GLM

ROLES = {"outcome": "y", "treatment": "a", "outcome_proxy": "record", "sampling_prob": 0.3}


def cohort(rng, n_rows, n_sites):
    """The treatment does nothing, and the sites confound it."""
    site = rng.integers(n_sites, size=n_rows)
    effect, x = rng.normal(size=n_sites)[site], rng.normal(size=n_rows)
    d = pd.DataFrame(
        {"site": [f"s{k}" for k in site], "x": x, "a": rng.binomial(1, expit(0.6 * effect))}
    )
    y = effect + x + rng.normal(size=n_rows)
    d["record"], d["days"] = y + rng.normal(size=n_rows) / 2, rng.exponential(size=n_rows)
    return d.assign(y=np.where(rng.random(n_rows) < 0.3, y, np.nan))


def test_a_factor_equals_its_indicators_for_a_plain_library(rng):
    d = cohort(rng, 3000, 25)
    marks = pd.get_dummies(d["site"], prefix="site", prefix_sep="=")
    marks = marks.drop(columns=marks.sum().idxmax())
    options = ROLES | {"learners": [GLM(alpha=5.0)], "methods": "eem"}
    fit = twophase.estimate(d, covariates=["x", "site"], **options)
    expected = twophase.estimate(d.join(marks), covariates=["x", *marks], **options)
    balance = [each.diagnostics().balance.sort_index() for each in (fit, expected)]
    assert fit.effect().estimate == pytest.approx(expected.effect().estimate, abs=1e-3)
    assert_allclose(balance[0]["before"], balance[1]["before"])
    assert balance[0].index.equals(balance[1].index)


def test_many_sites_are_adjusted_for_in_every_analysis(rng):
    d = cohort(rng, 9000, 60)
    fit = twophase.estimate(d, covariates=["x", "site"], **ROLES, methods="ensemble")
    assert twophase.estimate(d, covariates="x", **ROLES, methods="eem").effect().estimate > 0.4
    assert abs(fit.effect().estimate) < 3 * fit.effect().se
    table = fit.sensitivity("confounding", strengths=[], benchmarks=["site"]).table
    assert table["outcome_strength"].item() > 0.3
    events = d.assign(y=(d["y"] > 0).where(d["y"].notna()), record=d["record"] > 0)
    options = {"time": "days", "horizon": 1, "methods": "eem"}
    risk = twophase.estimate(events, covariates=["site"], **ROLES, **options).effect()
    assert abs(risk.estimate) < 3 * risk.se


def test_text_may_have_over_500_levels_and_a_site_with_no_review_is_seen(rng):
    d = cohort(rng, 8000, 700)
    fit = twophase.mean(d, "y", proxy="record", auxiliary=["site"], sampling_prob=0.3)
    assert abs(fit.effect().estimate - d["record"].mean()) < 3 * fit.effect().se
    d.loc[:1500, ["site", "y"]] = "closed", np.nan
    with pytest.raises(ValueError, match="'site' at 'closed' was validated"):
        twophase.mean(d, "y", proxy="record", auxiliary=["site"])


def test_a_wave_favours_the_noisy_sites(rng):
    d = cohort(rng, 6000, 24)
    is_noisy = d["site"].isin(["s0", "s1", "s2", "s3"])
    d["y"] += 4 * is_noisy * rng.normal(size=len(d))
    fit = twophase.mean(d, "y", proxy="record", auxiliary=["x", "site"], sampling_prob=0.3)
    prob = twophase.design.next_wave(fit, 600).wave_prob
    assert prob[is_noisy].mean() > 3 * prob[~is_noisy].mean()


def test_small_sites_leave_no_confounding(rng):
    """Least squares within sites is unbiased, and shares nearly all of our noise."""
    site, gaps = np.arange(3000) // 6, []
    for _ in range(8):
        effect = rng.normal(size=500)[site]
        a = rng.binomial(1, expit(effect))
        d = pd.DataFrame({"a": a, "y": effect + 0.5 * a + rng.normal(size=3000)})
        within = d - d.groupby(site).transform("mean")
        d["site"] = pd.Categorical(site)
        fit = twophase.estimate(d, outcome="y", treatment="a", covariates="site", methods="eem")
        gaps.append(fit.effect().estimate - within.a @ within.y / (within.a @ within.a))
    assert abs(np.mean(gaps)) < fit.effect().se / 3
