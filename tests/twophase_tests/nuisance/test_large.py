"""What a large cohort gets: fits on a subsample, predictions in blocks, and a check of memory."""

import pickle

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import twophase
from twophase.datasets import clinic_follow_up, paper_simulation
from twophase.design import next_wave

pytestmark = pytest.mark.filterwarnings("ignore:Row .* alone makes")


@pytest.fixture(scope="module")
def study():
    return paper_simulation(9000, 0.07, random_state=2)


def thin(monkeypatch):
    monkeypatch.setattr("twophase._core.fitter.UNVALIDATED_ROWS", 4000)
    monkeypatch.setattr("twophase._core.fitter._BLOCK_ROWS", 1000)


CALLS = {
    "default": lambda s: twophase.estimate(s.data, **s.roles),
    "full": lambda s: twophase.estimate(s.data, **s.roles, cross_fit="full", methods="ensemble"),
    "estimated": lambda s: twophase.estimate(
        s.data, **s.roles | {"sampling_prob": None}, auxiliary="kappa", cluster="site"
    ),
    "regress": lambda s: twophase.regress(
        "y ~ a + x1", s.data, proxies={"y": "y_star", "a": "a_star"}, sampling_prob="kappa"
    ),
    "mean": lambda s: twophase.mean(
        s.data, "y", proxy="y_star", by="a_star", sampling_prob="kappa"
    ),
    "survival": lambda _: twophase.estimate(
        (s := clinic_follow_up(9000, 0.07)).data, **s.roles, methods="ensemble"
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_subsample_changes_little(call, study, monkeypatch):
    study.data["site"] = np.arange(9000) % 300
    whole = call(study).summary().dropna(subset="se")
    thin(monkeypatch)
    part = call(study).summary().dropna(subset="se")
    scale = np.where(
        whole.get("estimand", whole["method"]).str.endswith("ratio"), whole["estimate"], 1
    )
    assert (part["estimate"] != whole["estimate"]).any() or call is not CALLS["default"]
    # So small a subsample is far rougher than the real one; benchmarks/scale.py measures that.
    # Full cross-fitting deals other inner folds, and a time to event refits the records' hazards.
    most = 0.5 if call in (CALLS["full"], CALLS["survival"]) else 0.15
    # No projection makes up for the noise of estimated chances in plain weighting.
    limit = np.where((whole["method"] == "ipw") & (call is CALLS["estimated"]), 0.5, most)
    assert (abs(part["estimate"] - whole["estimate"]) / scale < limit * whole["se"]).all()
    assert np.allclose(part["se"], whole["se"], rtol=0.3 * most)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_saving_memory_changes_nothing(call, study, monkeypatch):
    study.data["site"] = np.arange(9000) % 300
    thin(monkeypatch)
    kept = call(study)
    monkeypatch.setattr("twophase._core.views._LARGE", 1)
    lean = call(study)
    for fit in (lean, pickle.loads(pickle.dumps(lean))):
        assert_frame_equal(fit.summary(), kept.summary(), rtol=1e-12)
        if isinstance(fit, twophase.Fit):
            assert_frame_equal(fit.nuisances, kept.nuisances, check_exact=True)


def test_a_large_fit_predicts_its_nuisances_on_request(study, monkeypatch):
    thin(monkeypatch)
    monkeypatch.setattr("twophase._core.views._LARGE", 1)
    fit = twophase.estimate(study.data.assign(unnamed_secret=1.0), **study.roles)
    first, second = (fit.nuisances["propensity_naive"].to_numpy() for _ in range(2))
    assert np.array_equal(first, second)
    assert not np.shares_memory(first, second)
    assert b"unnamed_secret" not in pickle.dumps(fit)


def test_threads_subgroups_and_waves_on_a_subsample(study, monkeypatch):
    thin(monkeypatch)
    data = study.data.assign(half=study.data["x1"] > 0.5)
    one, two = (twophase.estimate(data, **study.roles, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_frame_equal(one.summary(), two.summary(), check_exact=True)
    table = one.subgroups("half").table
    assert (abs(table["estimate"] - [2.25, 2.75]) < 3 * table["se"]).all()
    plan = next_wave(one, 500)
    assert plan.expected_se < plan.random_se < one.effect().se


def test_too_much_for_memory_is_refused(study, monkeypatch):
    monkeypatch.setattr("twophase._helpers._memory", lambda: 5e6)
    with pytest.raises(ValueError, match="9,000 rows .* GB of memory"):
        twophase.estimate(study.data, **study.roles)
