"""Each part of the variance, beside a formula or beside another part that must agree with it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import twophase
from superlearn import Mean
from twophase._core import variance

pytestmark = pytest.mark.filterwarnings("error")

N_ROWS = 12_000
EFFECT = {"treatment": "a", "covariates": ["x"], "treatment_proxy": "a_star"}
CALLS = {
    "effect": lambda data, **options: twophase.estimate(
        data, outcome="y", outcome_proxy="y_star", **EFFECT, **options
    ).effect("mean_treated"),
    "share": lambda data, **options: twophase.mean(
        data, "event", proxy="y_star", **options
    ).effect(),
    "mean": lambda data, **options: twophase.mean(data, "y", proxy="y_star", **options).effect(),
    "coefficient": lambda data, **options: twophase.regress(
        "event ~ x", data, family="binomial", proxies={"event": "y_star"}, **options
    ).effect("x"),
}
DESIGNS = {
    "independent": {"sampling_prob": 0.4},
    "fixed strata": {"strata": "band"},
}


@pytest.fixture(scope="module")
def data():
    rng, site = np.random.default_rng(0), np.arange(N_ROWS) // 20
    x = rng.normal(size=N_ROWS)
    a = rng.binomial(1, expit(0.3 * x))
    y = x + a + rng.normal(size=N_ROWS) + rng.normal(0, 0.6, N_ROWS)[site]
    records = {"y_star": y + rng.normal(size=N_ROWS), "a_star": a ^ (rng.random(N_ROWS) < 0.1)}
    frame = pd.DataFrame({"x": x, "site": site} | records)
    frame["band"] = pd.qcut(frame["y_star"], 4, labels=False)
    is_read = frame.index.isin(frame.groupby("band").sample(frac=0.4, random_state=rng).index)
    true = {"a": a, "y": y, "event": rng.binomial(1, expit(y - 1))}
    return frame.assign(**{name: np.where(is_read, v, np.nan) for name, v in true.items()})


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("call", CALLS)
def test_in_a_large_sample_the_implied_variance_is_the_observed(call, design, data, monkeypatch):
    ratios, blend = [], variance.blended_covariance

    def spy(design, influences, implied, gradients, rows):
        if len(gradients) == 1:
            observed = variance.observed_covariance(design.unclustered(), influences)
            ratios.append((gradients @ implied.covariance(rows) @ gradients.T / observed).item())
        return blend(design, influences, implied, gradients, rows)

    monkeypatch.setattr(variance, "blended_covariance", spy)
    for method in ("ipw", "raking"):
        CALLS[call](data, **DESIGNS[design], methods=method)
        assert np.sqrt(ratios.pop()) == pytest.approx(1, rel=0.03)


def test_fixed_strata_remove_the_variance_of_the_draw_but_not_of_the_loss(data):
    is_drawn = data["y"].notna()
    is_kept = is_drawn & (np.random.default_rng(1).random(N_ROWS) < 0.5)
    frame = data.assign(y=data["y"].where(is_kept), drawn=is_drawn)
    options = {"strata": "band", "selected": "drawn", "learners": [Mean()], "cross_fit": "none"}
    effect = twophase.mean(frame, "y", methods="ipw", **options).effect()
    y = frame["y"].dropna()
    within = y.groupby(frame["band"]).var().mean()
    expected = y.var() + (1 / 0.4 - 1) * within + (1 / 0.5 - 1) / 0.4 * y.var()
    assert effect.se**2 == pytest.approx(expected / N_ROWS, rel=0.03)


def test_leverage_gives_a_weighted_regression_the_hc3_errors(data):
    frame = data[:300].assign(kappa=np.where(data["x"][:300] > 0, 0.45, 0.35))
    formula, read = "y ~ x + I(x ** 2) + I(x ** 3)", frame.dropna()
    fit = twophase.regress(
        formula, frame, sampling_prob="kappa", methods="ipw", interval="observed"
    )
    expected = smf.wls(formula, read, weights=1 / read["kappa"]).fit(cov_type="HC3").bse
    total = (1 / read["kappa"]).sum()  # we divide by the cohort's size, and statsmodels by this
    assert_allclose(fit.bse, expected * total / len(frame), rtol=0.01)


def test_the_default_propensity_is_scaled_so_that_each_arm_stands_for_the_cohort(data):
    frame = data[:500]
    fit = twophase.estimate(frame, outcome="y", outcome_proxy="y_star", **EFFECT, sampling_prob=0.4)
    fitted = fit.nuisances
    mean, propensity = fitted["outcome_mean_weighting_treated"], fitted["propensity_weighting"]
    scale = (fitted["treatment_imputation"] / propensity).mean()
    chi = mean + frame["a"] * (frame["y"] - mean) / (propensity * scale)
    assert fit.effect("mean_treated", "ipw").estimate == pytest.approx(chi.mean(), rel=1e-9)


def test_full_cross_fitting_counts_the_noise_of_the_projection_again(rng):
    """With the mean as φ, that noise is the variance of a mean of the validated rows."""
    y = rng.normal(size=4000)
    data = pd.DataFrame({"y": np.where(np.arange(4000) < 40, y, np.nan), "x": y})
    options = {"learners": [Mean()], "cross_fit": "full", "n_folds": 40, "methods": "eem"}
    fit = twophase.mean(data, "y", auxiliary="x", sampling_prob=0.01, **options)
    noise = fit._analysis.estimates["eem"].implied.shared_noise(np.eye(1), None).item()
    assert noise == pytest.approx(y[:40].var(ddof=1) / 40 * 99 / 4000, rel=0.1)
