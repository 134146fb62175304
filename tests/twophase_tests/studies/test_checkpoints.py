"""What a checkpoint notices, and what a study leaves as it found it."""

import json
import shutil
import types
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from pygam import s
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_info, threadpool_limits

import twophase
from superlearn import GAM, GLM
from twophase import TwoPhaseWarning
from twophase.datasets import Dataset, curved_surfaces, paper_simulation, weak_overlap
from twophase.studies import plasmode, simulate

FILES = Path(__file__).parents[2] / "files"
RELEASED = {"grid": {"n": 500, "validated_share": 0.3}, "methods": ["ensemble", "oracle"]}
QUICK = {"n_replicates": 1, "methods": ["eem"], "learners": [GLM()], "cross_fit": "none"}
SCALE, CONFIG = 1, types.SimpleNamespace(n=300)


def resumed(version, tmp_path, generator=paper_simulation, **options):
    path = Path(shutil.copy(FILES / f"study-v{version}.jsonl", tmp_path))
    with warnings.catch_warnings(record=True, action="always") as caught:
        study = simulate(generator, **RELEASED | {"n_replicates": 3} | options, checkpoint=path)
    return study, " ".join(str(warning.message) for warning in caught), path


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_opens_whole(version, tmp_path):
    before = (FILES / f"study-v{version}.jsonl").read_bytes()
    stored = [json.loads(line)["results"]["ensemble"]["ate"][0] for line in before.splitlines()[1:]]
    study, said, path = resumed(version, tmp_path)
    assert study.replicates.query("method == 'ensemble'")["estimate"].tolist() == stored
    assert path.read_bytes() == before
    assert ("could not be checked in full" in said) == (version < 3)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_checkpoint_is_extended_with_a_warning_and_then_knows_its_data(version, tmp_path):
    study, said, path = resumed(version, tmp_path, n_replicates=4)
    assert study.table["replicates"].tolist() == [4, 4]
    assert f"mixes replicates from the releases ['0.{version}.0', '{twophase.__version__}']" in said
    with pytest.raises(ValueError, match="data and complete changed in replicate 3"):
        simulate(moved(y=1, truth=0), **RELEASED, n_replicates=4, checkpoint=path)


def moved(y, truth):
    def generator(**setting):
        study = paper_simulation(**setting)
        data, complete = (d.assign(y=d["y"] + y) for d in (study.data, study.complete))
        return Dataset(data, study.roles, {"ate": 2.5 + truth}, complete)

    return generator


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": moved(y=0, truth=1)}, "truth of 'ate' changed from 2.5 to 3.5"),
        ({"generator": curved_surfaces}, "generator or its data|generator's data"),
        ({"n_folds": 3}, "n_folds"),
        ({"random_state": 1}, "random_state"),
    ],
)
def test_a_stored_checkpoint_refuses_another_study(version, change, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        resumed(version, tmp_path, **change)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_plasmode_opens_and_knows_its_data(version, tmp_path):
    data, path = paper_simulation(400).complete.round(3), tmp_path / "plasmode.jsonl"
    roles = {
        "outcome": "y",
        "treatment": "a",
        "covariates": ["x1", "x2"],
        "outcome_proxy": "y_star",
    }
    again = partial(plasmode, validated_share=0.5, **roles, methods=["eem"], checkpoint=path)
    stored = Path(shutil.copy(FILES / f"plasmode-v{version}.jsonl", path)).read_text().splitlines()
    with warnings.catch_warnings(action="ignore"):
        estimates = again(data, n_replicates=2).replicates["estimate"].tolist()
    assert estimates == [json.loads(line)["results"]["eem"]["ate"][0] for line in stored[1:]]
    with pytest.raises(ValueError, match="different settings"):
        again(data.assign(y_star=data["y_star"] + 1), n_replicates=2)


def scaled(random_state):
    study = paper_simulation(300, 0.5, random_state)
    return replace(study, data=study.data.assign(y=lambda frame: frame["y"] * SCALE))


def configured(random_state):
    return paper_simulation(CONFIG.n, 0.5, random_state)


def wrapped(inner):
    return lambda random_state: inner(random_state=random_state)


CHANGES = {
    "global in a lambda": ({"generator": scaled}, {}),
    "config object": ({"generator": configured}, {}),
    "helper's global": ({"generator": wrapped(scaled)}, {}),
    "wrapped": ({"generator": wrapped(paper_simulation)}, {"generator": wrapped(weak_overlap)}),
    "terms": (
        {"generator": paper_simulation, "learners": [GAM(s(0) + s(1))]},
        {"learners": [GAM(s(0) + s(1, lam=9))]},
    ),
}


@pytest.mark.parametrize(("first", "second"), CHANGES.values(), ids=CHANGES)
def test_a_change_out_of_sight_is_noticed(first, second, tmp_path, monkeypatch):
    again = partial(simulate, checkpoint=tmp_path / "study.jsonl", **QUICK | first)
    assert again().table.equals(again().table)
    monkeypatch.setitem(globals(), "SCALE", 10)
    monkeypatch.setattr(CONFIG, "n", 400)
    with pytest.raises(ValueError, match="different settings"):
        again(**second)


def of_another_release(path):
    path.write_text(path.read_text().replace(twophase.__version__, "0.2.9"))


def test_after_an_upgrade_arrays_are_compared_and_objects_are_doubted(tmp_path):
    path = tmp_path / "study.jsonl"
    again = partial(
        simulate, paper_simulation, checkpoint=path, **QUICK, analysis=twophase.estimate
    )
    again(covariates=pd.Index(["x1", "x2"]))
    of_another_release(path)
    with pytest.raises(ValueError, match="covariates"):
        again(covariates=pd.Index(["x1"]))
    with pytest.warns(TwoPhaseWarning, match="objects among the options could not be checked"):
        study = again(covariates=["x1", "x2"])
    with pytest.warns(TwoPhaseWarning, match="Release 0.2.9 ran this replicate"):
        study.rerun(0)


def test_a_format_2_survey_with_zero_weights_and_a_rule_opens(tmp_path):
    data = paper_simulation(400).complete.round(3)
    data = data.assign(w=np.arange(400) % 5, unit=np.arange(400) // 5, area=np.arange(400) // 10)
    roles = {"outcome": "y", "proxy": "y_star", "survey_weight": "w", "survey_strata": "area"}
    path = Path(shutil.copy(FILES / "plasmode-survey-v2.jsonl", tmp_path))
    with pytest.warns(TwoPhaseWarning, match="older format"):
        study = plasmode(
            data,
            lambda d: 1 + d["x1"],
            0.5,
            **roles,
            cluster="unit",
            n_replicates=1,
            checkpoint=path,
        )
    stored = json.loads(path.read_text().splitlines()[1])["results"]["eem"]["mean"][0]
    assert study.replicates.query("method == 'eem'")["estimate"].item() == stored


def test_an_old_truth_under_a_float_meets_its_estimate(tmp_path):
    path = tmp_path / "study.jsonl"
    settings = {"grid": [{"flip": {"(0, 1)": 0.1}}], "estimands": ["ate"], "methods": ["eem"]}
    header = {"format": "twophase-study", "version": 2, "settings": settings | {"seed": 0}}
    record = {"cell": 0, "replicate": 0, "truth": {"ate | 1.0": 2.5}, "errors": {}, "warnings": []}
    record |= {"results": {"eem": {"ate | 1": [2.0, 0.5, 1.0, 3.0]}}, "release": "0.2.0"}
    path.write_text(f"{json.dumps(header)}\n{json.dumps(record)}\n")

    def generator(flip, random_state):
        return replace(paper_simulation(300), truth={"ate": {1.0: 2.5}})

    options = {"methods": "eem", "n_replicates": 1, "checkpoint": path}
    with pytest.warns(TwoPhaseWarning, match="older format"):
        assert (
            simulate(generator, [{"flip": {(0, 1): 0.1}}], **options).table["bias"].item() == -0.5
        )


def test_a_learner_with_its_own_randomness_resumes_with_a_warning(paper, tmp_path, rng):
    class Noisy(GLM):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X, y + rng.normal(0, 0.1, len(y)), sample_weight)

    options = QUICK | {"learners": {"default": [GLM()], "outcome": [Noisy()]}}
    roles = paper.roles | {"sampling_prob": None, "checkpoint": tmp_path / "study.jsonl"}
    again = partial(plasmode, paper.complete, validated_share=0.5, **roles, **options)
    first = again()
    with pytest.warns(TwoPhaseWarning, match="other results each time"):
        assert again().table.equals(first.table)


def edited(edit):
    def generator(random_state):
        study = paper_simulation(300, 0.5, random_state)
        data = study.data.assign(site=np.arange(300) % 4, note=list("ab") * 150)
        return replace(study, data=edit(data))

    return generator


def one_cell(data):
    data.loc[200, "x1"] += 0.01
    return data


EDITS = {
    "one cell": one_cell,
    "a shift": lambda data: data.assign(x1=data["x1"] + 1e-3),
    "tiny units": lambda data: data.assign(x1=data["x1"] * 1e-12),
    "a category": lambda data: data.astype({"site": "category"}),
    "codes as text": lambda data: data.astype({"site": str}),
    "a label": lambda data: data.replace({"note": {"a": "c"}}),
    "order of rows": lambda data: data[::-1],
    "swapped columns": lambda data: data.rename(columns={"x1": "x2", "x2": "x1"}),
}
HARMLESS = {
    "rounding": lambda data: data.assign(x1=data["x1"] * (1 + 1e-13 * np.sin(np.arange(300)))),
    "narrower integers": lambda data: data.astype({"site": "int32"}),
    "text stored otherwise": lambda data: data.astype({"note": object}),
    "order of columns": lambda data: data[data.columns[::-1]],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*EDITS, *HARMLESS])
def test_a_study_is_known_by_its_data(name, tmp_path):
    again = partial(simulate, checkpoint=tmp_path / "study.jsonl", **QUICK)
    first = again(edited(lambda data: data))
    if name in HARMLESS:
        assert again(edited(HARMLESS[name])).table.equals(first.table)
        return
    with pytest.raises(ValueError, match="generator's data changed in replicate 0"):
        again(edited(EDITS[name]))


def test_a_change_in_a_later_cell_is_noticed(tmp_path):
    def generator(shift, n, random_state):
        return paper_simulation(n + shift * (n > 300), 0.5, random_state)

    again = partial(simulate, grid={"n": [300, 310]}, checkpoint=tmp_path / "study.jsonl", **QUICK)
    again(partial(generator, 0))
    with pytest.raises(ValueError, match="of cell 1"):
        again(partial(generator, 1))


def test_a_learners_change_that_one_cell_alone_feels_is_noticed(tmp_path):
    def generator(covariates, random_state):
        study = paper_simulation(300, 0.5, random_state)
        return replace(study, roles=study.roles | {"covariates": covariates})

    def again(n_columns):
        first = FunctionTransformer(lambda X: X[:, :n_columns])
        learners = {"default": [GLM()], "outcome": [make_pipeline(first, LinearRegression())]}
        grid = [{"covariates": ["x1", "x2", "x3"][:k]} for k in (1, 3, 1)]
        simulate(generator, grid, checkpoint=tmp_path / "s", **QUICK | {"learners": learners})

    again(2)
    with pytest.raises(ValueError, match="learners changed in replicate 0 of cell 1"):
        again(9)


def test_a_learner_that_changed_inside_is_noticed(tmp_path, monkeypatch):
    class Shifted(GLM):
        def fit(self, X, y, sample_weight=None):
            return super().fit(X * SCALE, y, sample_weight)

    options = QUICK | {"learners": {"default": [GLM()], "outcome": [Shifted()]}}
    again = partial(simulate, paper_simulation, checkpoint=tmp_path / "study.jsonl", **options)
    again()
    monkeypatch.setitem(globals(), "SCALE", 2)
    with pytest.raises(ValueError, match="analysis or its learners changed"):
        again()


def test_a_generator_with_its_own_randomness_resumes_with_a_warning(tmp_path, rng):
    def generator(random_state):
        return paper_simulation(300, 0.5, rng)

    again = partial(simulate, generator, checkpoint=tmp_path / "study.jsonl", **QUICK)
    first = again()
    with pytest.warns(TwoPhaseWarning, match="other data each time"):
        assert again().table.equals(first.table)


def test_lack_of_memory_is_tried_again(tmp_path, monkeypatch):
    def fail(*args, **kwargs):
        raise MemoryError

    again = partial(simulate, paper_simulation, checkpoint=tmp_path / "study.jsonl", **QUICK)
    with monkeypatch.context() as patch:
        patch.setattr(np.linalg, "solve", fail)
        patch.setattr(np.linalg, "inv", fail)
        with pytest.warns(TwoPhaseWarning, match="MemoryError"):
            assert again().table["failures"].item() == 1
    assert again().table["failures"].item() == 0


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_other_backends_agree_and_leave_global_state_alone(backend, paper):
    def state():
        return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]

    run = partial(simulate, paper_simulation, **QUICK | {"n_replicates": 8})
    expected = run().table
    with threadpool_limits(2, "blas"), joblib.parallel_config(backend=backend):
        before = state()
        assert run(n_jobs=2).table.equals(expected)
        with pytest.warns(TwoPhaseWarning, match="has no effect"):
            twophase.estimate(paper.data, **paper.roles, missing_codes=[99], methods="ipw")
        assert state() == before


@pytest.mark.parametrize("name", ["error", "bias", "method"])
def test_a_setting_named_like_a_column(name):
    study = simulate(lambda random_state, **_: paper_simulation(300, 0.5), {name: [1, 2]}, **QUICK)
    assert study.table[f"{name} (setting)"].tolist() == [1, 2]
    assert "eem" in str(study)


def test_plasmode_keeps_a_cluster_that_is_also_a_covariate(rng):
    site = rng.integers(0, 30, 1500)
    level = rng.normal(size=30)[site]
    a = rng.binomial(1, 1 / (1 + np.exp(-level)))
    y = a + 2 * level + rng.normal(size=1500)
    data = pd.DataFrame({"site": pd.Categorical(site), "a": a, "y": y, "y_rec": y})
    roles = {"outcome": "y", "treatment": "a", "outcome_proxy": "y_rec", "covariates": "site"}
    options = QUICK | {"n_replicates": 5, "methods": ["oracle"], "cluster": "site"}
    assert plasmode(data, validated_share=0.5, **roles, **options).table["rmse"].item() < 0.2


def test_plasmode_keeps_copies_of_a_row_in_one_fold(paper):
    """A learner that memorises would otherwise predict its held-out rows perfectly."""
    learners = {"default": [GLM()], "outcome": [KNeighborsRegressor(1)]}
    options = {"learners": learners, "methods": ["oracle"], "n_replicates": 5}
    roles = paper.roles | {"sampling_prob": None, "validated_share": 0.5}
    resampled, fixed = (
        plasmode(paper.complete, resample=resample, **roles, **options).table["mean_se"].item()
        for resample in (True, False)
    )
    assert resampled == pytest.approx(fixed, rel=0.15)


def test_a_legacy_random_state_is_a_seed():
    one, other = (paper_simulation(50, random_state=np.random.RandomState(1)) for _ in range(2))
    assert one.data.equals(other.data)
