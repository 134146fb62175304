import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import twophase
from twophase._core.calibration import _fit_line


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_line_is_a_weighted_regression_on_the_predictions(family, rng):
    linear, weight = rng.normal(1, 0.5, 20_000), rng.uniform(1, 3, 20_000)
    y = rng.binomial(1, expit(2 * linear - 1.5)).astype(float)
    kind = getattr(sm.families, family.title())()
    expected = sm.GLM(y, sm.add_constant(linear), kind, var_weights=weight).fit().params
    line = _fit_line(linear[None], y[None], weight[None], family, is_cautious=False)
    assert_allclose(np.ravel(line), expected, atol=2e-3)


def test_a_cautious_line_ignores_a_change_within_its_standard_error(rng):
    linear, noise = rng.normal(size=(2, 400))
    noise -= np.polyval(np.polyfit(linear, noise, 1), linear)
    se = noise.std() / linear.std() / 20
    for z, kept in ((0.9, 0), (2, 0.75)):
        y = linear * (1 + z * se) + noise
        slope = _fit_line(linear[None], y[None], np.ones((1, 400)), "gaussian", True)[1]
        assert slope.item() - 1 == pytest.approx(kept * z * se, rel=0.02, abs=1e-12)


def test_an_estimated_probability_is_not_shrunk(rng):
    x = rng.normal(size=(1500, 8))
    is_read = rng.random(1500) < expit(0.4 * x[:, :4].sum(axis=1) - 3)
    data = pd.DataFrame(x).add_prefix("x").assign(y=np.where(is_read, x[:, 0], np.nan))
    prob = twophase.mean(data, "y", auxiliary=list(data)[:8], methods="ipw")._analysis.prob
    slope = sm.Logit(is_read, sm.add_constant(logit(prob))).fit(disp=0).params[1]
    assert slope == pytest.approx(1, abs=0.02)


def test_the_probability_of_a_random_sample_stays_flat(rng):
    spreads = []
    for _ in range(7):
        x = rng.normal(size=(2000, 12))
        data = (
            pd.DataFrame(x)
            .add_prefix("x")
            .assign(y=np.where(np.arange(2000) < 100, x[:, 0], np.nan))
        )
        prob = twophase.mean(data, "y", auxiliary=list(data)[:12], methods="ipw")._analysis.prob
        spreads.append(np.quantile(prob, 0.99) / np.quantile(prob, 0.01))
    assert np.median(spreads) < 2
