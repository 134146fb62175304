"""Nothing that is shared holds a patient, and no file is destroyed."""

import ast
import os
import pickle
import re
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import twophase
from twophase.datasets import clinic_cohort
from twophase.design import Review
from twophase.studies import plasmode

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
N = 1200
ROW = np.arange(N)


@pytest.fixture(scope="module")
def study():
    return clinic_cohort(N, 0.25, random_state=2)


@pytest.fixture(scope="module")
def data(study):
    """With a record number, a name, a slip and a rare level."""
    frame = study.data.set_axis([f"MRN{k}" for k in ROW])
    frame["name"], frame["adult"] = [f"NAME{k}" for k in ROW], ROW >= 5
    frame.attrs["source"] = "NAME1"
    frame["cd4"] = frame["cd4"].mask(ROW == 7, 98765)
    is_rare = frame["event"].notna().cumsum().isin([9, 10]) & frame["event"].notna()
    return frame.assign(illness=np.where(is_rare, "Rarity", np.where(ROW % 2, "flu", "cold")))


@pytest.fixture(scope="module")
def fits(study, data):
    one = {"proxy": "event_ehr", "sampling_prob": "kappa", "by": "illness", "auxiliary": "cd4"}
    model = {"proxies": {"event": "event_ehr"}, "sampling_prob": "kappa", "family": "binomial"}
    return [
        twophase.estimate(data, **study.roles, where="adult", methods="ensemble"),
        twophase.mean(data, "event", **one),
        twophase.accuracy(data, "event", **one),
        twophase.regress("event ~ illness + age", data, **model, missing_codes=[77]),
    ]


def test_a_public_wording_has_no_count_value_level_or_row(fits, tmp_path):
    for fit in fits:
        assert re.search(r"Rarity|98765", " ".join(fit.warnings))
        public = " ".join(problem.public for problem in fit.warnings).replace("cd4", "")
        assert not re.search(r"\d|Rarity|flu|cold", public)
        fit.report(path := tmp_path / "report.html")
        page = re.sub(r"base64,[^\"]*", "", path.read_text(encoding="utf-8"))
        assert not re.search("Rarity|98765|MRN|NAME", page)


def test_no_remark_formats_a_number_into_its_public_wording():
    sources = (path.read_text("utf-8") for path in Path(twophase.__file__).parent.rglob("*.py"))
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    calls = [k for k in nodes if isinstance(k, ast.Call) and getattr(k.func, "id", "") == "Remark"]
    fields = [k for call in calls for k in ast.walk(call.args[-1]) if hasattr(k, "format_spec")]
    assert len(calls) > 30
    assert [ast.unparse(field) for field in fields if field.format_spec] == []


def test_text_names_rows_by_their_position_in_the_callers_frame(fits, study, data):
    checks = fits[0].diagnostics()
    assert "98765 on row 7 by position" in fits[0].warnings[0]
    assert "MRN" not in f"{fits[0]}{checks}{fits[0]._repr_html_()}{checks._repr_html_()}"
    top = checks.influential.index[0]
    assert top == fits[0].influence().abs().idxmax()
    assert re.search(rf"by position\n\n.*\n +{top.removeprefix('MRN')} ", str(checks))
    with pytest.raises(ValueError, match="infinite on row 9 by position"):
        twophase.mean(data.assign(age=data["age"].mask(ROW == 9, np.inf)), "age", where="adult")


def test_a_pickle_holds_the_named_columns_alone(fits):
    for fit in fits:
        stored = pickle.dumps(fit)
        assert b"NAME1" not in stored
        assert (str(loaded := pickle.loads(stored)), loaded.methods_text()) == (
            str(fit),
            fit.methods_text(),
        )
    assert len(deepcopy(fits[0]).subgroups("illness").table) == 3
    loaded = pickle.loads(pickle.dumps(fits[0]))
    assert loaded.subgroups("sex").table.equals(fits[0].subgroups("sex").table)
    with pytest.raises(ValueError, match="no column 'illness'"):
        loaded.subgroups("illness")


def test_a_checkpoint_holds_no_value_from_a_warning_or_an_error(study, tmp_path):
    complete = study.complete.assign(cd4=study.complete["cd4"].mask(ROW == 7, 98765))
    roles = {key: value for key, value in study.roles.items() if key != "sampling_prob"}

    def run():
        options = {"n_replicates": 3, "methods": ["ipw"], "checkpoint": tmp_path / "study.jsonl"}
        return plasmode(complete, validated_share=[0.005, 0.3], **roles, **options).replicates

    first = run()
    assert (
        first["error"].str.contains(r"validated rows: \d").sum() == 3 == (first["error"] > "").sum()
    )
    assert "validated rows: " not in (tmp_path / "study.jsonl").read_text("utf-8")
    assert first["warnings"].any()
    assert not re.search(r"(?<![\d.])98765", (tmp_path / "study.jsonl").read_text("utf-8"))
    assert run().equals(first)


def test_a_report_replaces_only_a_report_and_in_one_step(fits, tmp_path, monkeypatch):
    Review(pd.DataFrame({"id": range(9)}), "id", {"y": [0, 1]}).save(tmp_path / "review.json")
    (tmp_path / "index.html").write_text("<!DOCTYPE html><p>Our own page</p>", encoding="utf-8")
    for path in (tmp_path / "review.json", tmp_path / "index.html"):
        before = path.read_bytes()
        with pytest.raises(ValueError, match="is not a report"):
            fits[1].report(path)
        assert path.read_bytes() == before
    fits[1].report(path := tmp_path / "report.html")
    before = path.read_bytes()

    def full_disk(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fits[3].report(path)
    assert (path.read_bytes(), list(tmp_path.glob("*.part"))) == (before, [])
