import json
from functools import partial

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

from superlearn import GLM
from twophase import TwoPhaseWarning
from twophase.datasets import paper_simulation
from twophase.studies import plasmode, simulate

QUICK = {"learners": [GLM()], "cross_fit": "none", "progress": False}
GRID = {"n": [300], "validated_share": [0.3, 0.5]}
run = partial(simulate, n_replicates=6, methods=["eem", "plugin_weighting", "oracle"], **QUICK)


@pytest.fixture(scope="module")
def study():
    return run(paper_simulation, GRID)


def test_table_summarises_the_replicates(study):
    row = study.table.query("method == 'eem' and validated_share == 0.5").iloc[0]
    part = study.replicates.query("method == 'eem' and validated_share == 0.5")
    error = part["estimate"].to_numpy() - 2.5
    assert len(set(error)) == row["replicates"] == 6
    assert_allclose(
        row[["bias", "bias_mcse", "rmse", "mean_se", "coverage"]].astype(float),
        [
            error.mean(),
            error.std(ddof=1) / np.sqrt(6),
            np.sqrt(np.mean(error**2)),
            part["se"].mean(),
            np.mean(abs(error) < 1.959964 * part["se"]),
        ],
    )
    assert study.table["failures"].sum() == 0
    assert study.table.query("method == 'plugin_weighting'")["coverage"].isna().all()
    assert [ax.get_ylabel() for ax in study.plot().axes] == ["Bias", "Coverage", "RMSE"]


def test_workers_give_identical_results(study):
    assert_frame_equal(
        run(paper_simulation, GRID, n_jobs=2).replicates, study.replicates, check_exact=True
    )


def test_dask_gives_identical_results(study):
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            result = run(paper_simulation, GRID)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_frame_equal(result.replicates, study.replicates, check_exact=True)


def test_fits_use_one_blas_thread():
    seen = set()

    class Spy(GLM):
        def fit(self, X, y, sample_weight=None):
            seen.update(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")
            return super().fit(X, y, sample_weight)

    with threadpool_limits(2):
        run(paper_simulation, n_replicates=1, methods=["ipw"], learners=[Spy()])
    assert seen == {1}


def test_resuming_after_a_kill_runs_only_what_is_missing(study, tmp_path, monkeypatch):
    path = tmp_path / "study.jsonl"
    run(paper_simulation, GRID, checkpoint=path, n_replicates=4)
    lines = path.read_text().splitlines()
    assert json.loads(lines[0])["version"] == 4
    # Mark one finished replicate, and cut the file in the middle of a line.
    marked = json.loads(lines[1]) | {"warnings": ["kept"]}
    path.write_text("\n".join([lines[0], json.dumps(marked), *lines[2:6], lines[6][:30]]))
    resumed = run(paper_simulation, GRID, checkpoint=path)
    assert_frame_equal(resumed.table, study.table, check_exact=True)
    assert resumed.replicates["warnings"][0] == 1
    assert len([json.loads(line) for line in path.read_text().splitlines()]) == 13


def test_a_version_1_checkpoint_opens(tmp_path):
    path = tmp_path / "study.jsonl"
    path.write_text(
        '{"format": "twophase-study", "version": 1, "settings": {"grid": [{"n": 300}], '
        '"generator": "paper_simulation", "estimands": ["ate"], "methods": ["eem"], '
        '"options": {"learners": [{"GLM": {"alpha": 2}}]}, "seed": 0}}\n'
        '{"cell": 0, "replicate": 0, "truth": {"ate": 2.5}, "errors": {}, "warnings": [], '
        '"results": {"eem": {"ate": [2.0, 0.5, 1.0, 3.0]}}}\n'
    )
    options = {"methods": ["eem"], "learners": [GLM(alpha=2)], "checkpoint": path}
    assert (
        simulate(paper_simulation, {"n": 300}, n_replicates=1, **options).table["bias"][0] == -0.5
    )


def sized(n):
    log = []

    def generator(random_state):
        log.append(random_state)
        return paper_simulation(n, 0.5, random_state)

    return generator


@pytest.mark.parametrize(
    "change",
    [{"random_state": 1}, {"learners": [GLM(alpha=1)]}, {"generator": sized(301)}, {"level": 0.9}],
)
def test_a_checkpoint_with_other_settings_is_refused(change, tmp_path):
    again = partial(run, checkpoint=tmp_path / "study.jsonl", n_replicates=1)
    used = sized(300)
    again(generator=used)
    again(generator=used)
    with pytest.raises(ValueError, match="different settings"):
        again(**{"generator": sized(300)} | change)


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\n1,2", "not a study"), ('{"format": "twophase-study", "version": 9}\n', "version 9")],
)
def test_a_foreign_file_is_refused_and_left_alone(text, message, tmp_path):
    path = tmp_path / "precious"
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        run(paper_simulation, checkpoint=path)
    assert path.read_text() == text


def test_failures_are_counted_shown_and_never_redrawn():
    seeds = []

    def sometimes_too_small(random_state):
        seeds.append(random_state)
        return paper_simulation(200, 0.01 if len(seeds) % 3 == 0 else 0.5, random_state)

    with pytest.warns(TwoPhaseWarning, match="2 of 6 replicates failed"):
        study = run(sometimes_too_small)
    assert len(seeds) == 6
    assert study.table["failures"].tolist() == [2, 2, 0]
    assert "failed: ValueError" in str(study)


def test_misspellings_are_caught_before_the_run():
    for arguments in ({"methods": ["eme"]}, {"crossfit": "none"}, {"grid": {"rho": [0.1]}}):
        with pytest.raises(ValueError, match="eme|crossfit|rho"):
            run(paper_simulation, **arguments)


def test_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("twophase._helpers._DELAY", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    run(paper_simulation, n_replicates=2, progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize("resample", [True, False])
def test_plasmode_has_phase_one_variance_only_if_resampled(resample, wilms_complete, wilms_roles):
    study = plasmode(
        wilms_complete,
        lambda d: 1 + 4 * (d["local"] | (d["relapse"] == 1)),
        0.2,
        resample=resample,
        methods=["eem", "oracle"],
        n_replicates=30,
        **wilms_roles,
        **QUICK,
    )
    table = study.table.set_index("method")
    assert_allclose(table["truth"], 0.28028951, atol=1e-6)
    assert abs(table.loc["eem", "bias"]) < 3 * table.loc["eem", "bias_mcse"]
    oracle = table.loc["oracle"]
    assert abs(oracle["rmse"] - resample * oracle["mean_se"]) < 3 * oracle["rmse_mcse"] + 1e-9


def test_plasmode_resamples_whole_clusters_and_knows_its_data(paper, tmp_path):
    roles = paper.roles | {"sampling_prob": None, "cluster": "family"}
    again = partial(plasmode, validated_share=0.5, checkpoint=tmp_path / "p", **roles, **QUICK)
    data = paper.complete.loc[np.repeat(np.arange(200), 4)].reset_index(names="family")
    oracle = again(data, methods=["oracle"], n_replicates=40).table.iloc[0]
    assert abs(oracle["rmse"] - oracle["mean_se"]) < 3 * oracle["rmse_mcse"]
    with pytest.raises(ValueError, match="different settings"):
        again(data.assign(y=data["y"] + 1), methods=["oracle"])
    with pytest.raises(ValueError, match="fully validated"):
        again(paper.data.assign(family=np.arange(800)))
