import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from superlearn import GLM
from twophase import TwoPhaseWarning, estimate
from twophase.datasets import paper_simulation
from twophase.design import next_wave

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:Row .* alone makes"
)  # the paper's κ can be tiny


@pytest.fixture(scope="module")
def study():
    return paper_simulation(8000, 0.3, random_state=4)


def lose(data, drawn, chance=None):
    """By default, half of the charts with a high recorded outcome cannot be found."""
    chance = np.where(data["y_star"] > 2, 0.5, 0.95) if chance is None else chance
    obtained = np.random.default_rng(1).random(len(data)) < chance
    return data.assign(**{k: data[k].where(drawn & obtained) for k in "ya"}, drawn=drawn)


def test_the_chance_of_obtaining_a_chart_is_modelled_on_drawn_rows(study, analyse):
    data = lose(study.data, study.data["y"].notna())
    fit = analyse(study, data, selected="drawn", learners=[GLM()], methods="ipw")
    Z, drawn = sm.add_constant(data[["x1", "x2", "x3", "y_star", "a_star"]]), data["drawn"]
    obtained = sm.Logit(data["y"].notna()[drawn], Z[drawn]).fit(disp=0).predict(Z)
    assert_allclose(fit.nuisances["sampling_prob"], data["kappa"] * obtained.clip(0.05), rtol=1e-6)
    assert fit.n_lost == drawn.sum() - data["y"].count()
    assert f"{fit.n_lost} were lost" in " ".join(str(fit).split())


@pytest.mark.parametrize("design", ["known", "estimated", "strata", "everyone"])
def test_lost_charts_are_allowed_for_under_each_design(design, study, analyse):
    data = study.complete.assign(kappa=1.0 if design == "everyone" else study.data["kappa"])
    drawn = study.data["y"].notna() | (design == "everyone")
    options = {"sampling_prob": None} if design in ("estimated", "strata") else {}
    if design == "strata":
        drawn, options["strata"] = data.groupby("a_star").cumcount() < 1000, "a_star"
    chance = expit(2 - 0.6 * data["y_star"])
    data = lose(data, drawn, chance)
    fit = analyse(study, data, selected="drawn", learners=None, cross_fit="auto", **options)
    assert abs(fit.nuisances["obtained_prob"] - chance).mean() < 0.03
    # Were the loss ignored, the rows with a high record would have half of their weight.
    weight = (data["y"].notna() / fit.nuisances["sampling_prob"]).groupby(data["y_star"] > 2)
    assert (abs(weight.mean() - 1) < 3 * weight.sem()).all()
    # Beside the complete data, only the error of phase two is left.
    whole = analyse(study, study.complete, sampling_prob=None, methods="ipw").effect("mean_treated")
    for method in ("ensemble", "tmle", "ipw", "raking"):
        effect = fit.effect("mean_treated", method)
        assert abs(effect.estimate - whole.estimate) < 3 * (effect.se**2 - whole.se**2) ** 0.5
    assert fit.effect("mean_treated").se < 3 * whole.se


def test_a_shortfall_points_to_selected(study, analyse):
    with pytest.raises(ValueError, match="selected="):
        analyse(study, lose(study.data, study.data["y"].notna()), methods="ipw")


def test_a_partly_obtained_chart_was_drawn_and_is_lost(study, analyse):
    data = study.data.assign(drawn=study.data["y"].notna())
    data.loc[data.index[data["drawn"] & (data["a_star"] == 1)][:300], "y"] = np.nan
    marked, unmarked = (analyse(study, data, selected=k, methods="ipw") for k in ("drawn", None))
    assert (unmarked.n_lost, unmarked.effect()) == (300, marked.effect())


def test_a_column_from_elsewhere_does_not_count_as_drawn(study, analyse):
    wider = study.complete["a"].where(study.data["y"].notna() | (study.data.index % 2 == 0))
    with pytest.warns(TwoPhaseWarning, match="'a' has values on .* not used"):
        fit = analyse(study, study.data.assign(a=wider), methods="ipw")
    assert fit.effect() == analyse(study, methods="ipw").effect()


def test_a_lost_chart_is_not_drawn_again(study, analyse):
    data = lose(study.data, study.data["y"].notna())
    fit = analyse(study, data, selected="drawn", methods="eem")
    plan = next_wave(fit, 500)
    drawn = plan.draw(0)
    assert not drawn["selected"][data["drawn"]].any()
    rest = data[~data["drawn"]]
    expected = rest["kappa"] + (1 - rest["kappa"]) * plan.wave_prob[rest.index]
    assert_allclose(drawn["sampling_prob"][rest.index], expected)
    assert plan.curve([0])["expected_se"].item() == pytest.approx(fit.effect().se)


@pytest.fixture
def few_lost(rng):
    n = 2400
    d = pd.DataFrame({"clinic": rng.integers(0, 8, n), "a": rng.integers(0, 2, n)})
    d["x"], d["drawn"] = rng.normal(size=n), rng.random(n) < 0.3
    y = rng.binomial(1, 0.2 + 0.3 * d.a)
    d["y"] = np.where(d.drawn & (rng.random(n) < 0.93), y, np.nan)
    roles = {"outcome": "y", "treatment": "a", "covariates": "x", "selected": "drawn"}
    return estimate(d, **roles, cluster="clinic", sampling_prob=0.3, methods="eem")


def test_a_tiny_shift_keeps_the_p_value_of_few_clusters(few_lost):
    table = few_lost.sensitivity("lost_charts", shifts=[(1e-7, 0)]).table
    assert table["p_value"][0] == pytest.approx(few_lost.effect().p_value, rel=1e-4)


def test_a_tipping_point_that_no_risk_reaches_is_empty(few_lost):
    result = few_lost.sensitivity("lost_charts")
    assert np.isnan(result.tipping_point)
    assert "even if none of them had the event" in result.sentence
