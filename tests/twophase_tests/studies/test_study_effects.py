"""A study knows each effect by what the fit says of it, and never by its name."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twophase
from twophase.datasets import Dataset, paper_simulation
from twophase.studies import plasmode, simulate

FILES = Path(__file__).parents[2] / "files"
# The last is one group, though it is spelt like a ratio.
MEANS = {"a": 10.0, "a / b": 5.0, "a - b": 8.0, "c / d": 4.0}


def groups(random_state):
    rng = np.random.default_rng(random_state)
    group = rng.choice(["a", "b", "c / d"], 600)
    y = pd.Series(group).map({"a": 10, "b": 2, "c / d": 4}) + rng.normal(size=600)
    data = pd.DataFrame({"y": y.where(rng.random(600) < 0.5), "group": group})
    return Dataset(data, {"outcome": "y", "by": "group", "sampling_prob": 0.5}, {"mean": MEANS})


def either(random_state):
    rng = np.random.default_rng(random_state)
    u, v = rng.random((2, 400)) < 0.3
    y = np.where(rng.random(400) < 0.5, (u | v) + rng.normal(size=400), np.nan)
    roles = {"formula": "y ~ I(u | v)", "sampling_prob": 0.5}
    return Dataset(pd.DataFrame({"y": y, "u": u, "v": v}), roles, {"I(u | v)": 1.0})


def risks(random_state):
    rng = np.random.default_rng(random_state)
    a = rng.random(600) < 0.5
    y = np.where(rng.random(600) < 0.5, rng.random(600) < 0.2 + 0.4 * a, np.nan)
    roles = {"outcome": "y", "treatment": "a", "covariates": [], "sampling_prob": 0.5}
    return Dataset(pd.DataFrame({"a": a, "y": y}), roles, {"risk_ratio": 3.0})


run = partial(simulate, n_replicates=3, methods=["ipw"], progress=False)


def assert_on_their_scales(study):
    assert study.table["arm"].tolist() == list(MEANS)
    for row in study.table.itertuples():
        scaled = np.log if row.arm == "a / b" else np.positive
        estimates = study.replicates["estimate"][study.replicates["arm"] == row.arm]
        errors = scaled(estimates) - scaled(MEANS[row.arm])
        expected = errors.mean(), np.sqrt((errors**2).mean()), errors.std()
        assert_allclose([row.bias, row.rmse, row.empirical_se], expected)


def test_a_ratio_of_groups_is_summarised_on_the_log_scale():
    assert_on_their_scales(run(groups))


def test_a_term_with_a_bar_is_one_estimand():
    study = run(either)
    assert study.table["estimand"].tolist() == ["I(u | v)"]
    assert "arm" not in study.table
    slopes = [study.rerun(k).fit.params["I(u | v)"] for k in range(3)]
    assert study.table["bias"].item() == pytest.approx(np.mean(slopes) - 1)


@pytest.mark.parametrize(
    ("generator", "estimands"), [(groups, None), (either, None), (risks, "risk_ratio")]
)
@pytest.mark.parametrize("n_stored", [3, 2])
def test_format_3_resumes_to_the_same_table(generator, estimands, n_stored, tmp_path):
    path = tmp_path / "study.jsonl"
    again = partial(run, generator, estimands=estimands)
    again(checkpoint=path, n_replicates=n_stored)
    header, *records = map(json.loads, path.read_text().splitlines())
    lines = [header | {"version": 3}]
    lines += [{k: v for k, v in record.items() if k != "estimands"} for record in records]
    path.write_text(before := "".join(f"{json.dumps(line)}\n" for line in lines))
    expected = again().table
    for _ in range(2):  # the second time, the file may mix formats
        assert again(checkpoint=path).table.equals(expected)
    assert path.read_text().startswith(before)
    assert len(path.read_text().splitlines()) == 4


def test_a_stored_checkpoint_of_format_4_opens_whole_in_a_later_release(tmp_path, monkeypatch):
    monkeypatch.setattr("twophase.studies._checkpoint.__version__", "later")
    path = Path(shutil.copy(FILES / "study-v4.jsonl", tmp_path))
    before = path.read_text()
    header, *records = map(json.loads, before.splitlines())
    assert header["version"] == 4
    about = {"estimand": "mean", "arm": "a / b", "scale": "log"}
    assert records[0]["estimands"]["mean | a / b"] == about
    study = run(groups, checkpoint=path)
    stored = [numbers[0] for record in records for numbers in record["results"]["ipw"].values()]
    assert study.replicates["estimate"].tolist() == stored
    assert_on_their_scales(study)
    assert path.read_text() == before


@pytest.mark.parametrize(("q", "truth"), [(0.5, {0.5: 4.0}), ([0.1, 0.9], {0.1: 1.5, 0.9: 10.5})])
def test_quantiles_are_keyed_like_arms_even_if_there_is_one(q, truth):
    def generator(random_state):
        data = groups(random_state).data
        return Dataset(data, {"outcome": "y", "sampling_prob": 0.5}, {"quantile": truth})

    table = run(generator, analysis=twophase.quantile, q=q).table
    assert table["arm"].tolist() == [*map(str, truth)]
    assert_allclose(table["mean_estimate"], [*truth.values()], atol=0.4)


def test_a_plasmode_finds_the_roles_of_a_partial_call():
    data = paper_simulation(400).complete.assign(unit=np.arange(400) // 4)
    roles = {"outcome": "y", "proxy": "y_star", "cluster": "unit"}
    again = partial(plasmode, data, validated_share=0.5, n_replicates=2, methods=["ipw"])
    assert again(analysis=partial(twophase.mean, **roles)).table.equals(again(**roles).table)


@pytest.mark.parametrize(
    "question",
    [
        {"outcome": "y"},
        {"formula": "y ~ 1"},
        {"outcome": "gain", "treatment": "a", "covariates": []},
    ],
)
@pytest.mark.filterwarnings("ignore:Only .* clusters")
def test_a_plasmode_pairs_the_strata_that_are_alike(question, rng):
    area = np.arange(2400) // 200
    level = rng.permutation(np.repeat(np.arange(6), 2))[area]
    data = pd.DataFrame({"area": area, "unit": np.arange(2400) // 100, "a": np.arange(2400) % 2})
    data = data.assign(y=level + rng.normal(0, 0.1, 2400), gain=lambda d: d["a"] * d["y"])
    design = {"cluster": "unit", "survey_strata": "area", "phase_two": ["y", "gain"]}
    study = plasmode(data, None, 0.5, **question, **design, methods=["oracle"], n_replicates=1)
    drawn = study.rerun(0).dataset.complete
    levels = drawn["y"].round().groupby(drawn["plasmode stratum"]).nunique()
    assert levels.tolist() == [1] * 6


def test_a_plasmode_of_confirmed_events_reads_the_events_label(rng):
    flag = rng.random(900) < 0.4
    words = np.array(["well", "bled"])
    data = pd.DataFrame(
        {"y": words[1 * (flag & (rng.random(900) < 0.8))], "coded": words[1 * flag]}
    )
    roles = {"outcome": "y", "proxy": "coded", "event": "bled", "confirmed_only": True}
    study = plasmode(data, None, 0.5, **roles, resample=False, methods=["ipw"], n_replicates=1)
    assert_allclose(study.rerun(0).dataset.data["plasmode sampling probability"], 0.5 * flag)


def test_a_plasmode_has_the_truth_of_an_estimand_that_is_not_a_default():
    data = paper_simulation(400).complete
    roles = {"outcome": "y", "treatment": "a", "covariates": "x1", "outcome_proxy": "y_star"}
    roles |= {"estimands": "att", "methods": ["ipw"]}
    truth = twophase.estimate(data, **roles, random_state=0).effect("att").estimate
    table = plasmode(data, None, 0.5, **roles, n_replicates=1).table
    assert table["truth"].item() == pytest.approx(truth)
