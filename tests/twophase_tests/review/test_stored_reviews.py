import json
import re
import shutil
from datetime import datetime

import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from reviews import FILES, begun, patients, sheet, visible

from twophase import TwoPhaseWarning
from twophase.design import Field, Review

pytestmark = pytest.mark.filterwarnings("error")
CLINIC = FILES / "review-v1-clinic.json"


def clinic(part="cohort"):
    path = FILES / f"review-v1-clinic-{part}.csv"
    return pd.read_csv(path, dtype={"mrn": str})


def test_version_1_opens_whole_and_saves_as_the_latest(tmp_path):
    path, old = shutil.copy(CLINIC, tmp_path), json.loads(CLINIC.read_bytes())
    Review.load(path, clinic()).save(path)
    for source in (CLINIC, path):
        data = Review.load(source, clinic()).data
        assert_frame_equal(data, clinic("data").set_index("mrn"), rtol=1e-14, atol=0)
    new = json.loads((tmp_path / CLINIC.name).read_bytes())
    assert new["version"] == 3
    reasons = [entry["reason"] for entry in new["log"] if "reason" in entry]
    assert sorted(reasons) == sorted(e["reason"] for e in old["ineligible"] + old["corrections"])
    assert old["corrections"]
    for change in old["corrections"]:
        entries = [entry["values"] for entry in new["log"] if entry.get("id") == change["id"]]
        kept = {item for values in entries for item in values.items()}
        assert {*change["before"].items(), *change["after"].items()} <= kept
    assert visible(tmp_path) == [CLINIC.name]


def test_two_people_who_opened_version_1_merge(tmp_path):
    path = shutil.copy(CLINIC, tmp_path)
    copies = [Review.load(path, clinic()) for _ in range(2)]
    ids = copies[0].data.query("review_status == 'reviewed'").index[:2]
    for review, key in zip(copies, ids, strict=True):
        review.correct(key, {"cd4": 7})
        review.save(path)
    expected = clinic("data").set_index("mrn")
    expected.loc[ids, "cd4"] = 7
    assert_frame_equal(Review.load(path, clinic()).data, expected)


@pytest.mark.parametrize("version", [2, 3])
def test_later_versions_open_whole(version):
    """The files have every kind of entry and of field."""
    cohort = patients(24).query("mrn != 1002")
    review = Review.load(FILES / f"review-v{version}.json", cohort)
    if version == 3:
        assert review.data["stage"].dropna().to_dict() == {1001: "II"}
        assert review.history()["kind"].iloc[-1] == "retraction"
    columns = ["event", "years", "onset", "grade", "note", "review_status"]
    rows = review.data.loc[[1001, 1003, 1004, 1005, 1006, 1007, 1008, 1023], columns]
    assert rows.astype(object).where(rows.notna(), None).to_numpy().tolist() == [
        [0, 6, None, None, "=see page 2", "reviewed"],
        [1, 2.5, pd.Timestamp("2021-03-04"), "very severe", None, "reviewed"],
        [None, None, None, None, None, "reviewed"],
        [None, None, None, None, None, "disputed"],
        [0, 11, None, None, None, "reviewed"],
        [None, None, None, None, None, "unobtainable"],
        [None, None, None, None, None, "pending"],
        [None, None, None, None, None, "new"],
    ]
    assert review.data["sampling_prob"].tolist() == [1] * 18 + [0] * 4
    assert review.waves.loc[1].tolist() == [0, 19, 4, 1, 12, 1, 1]
    assert review.agreement().loc[0, ["n", "agreement"]].tolist() == [2, 0]


@pytest.fixture
def saved(tmp_path):
    review, drawn = begun()
    review.record(sheet(drawn, event=1))
    review.save(path := tmp_path / "review.json")
    return review, path


RESAVED = {
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "powershell": lambda text: text.encode("utf-16"),
    "one line": lambda text: json.dumps(json.loads(text), sort_keys=True).encode(),
    "version as text": lambda text: text.replace('"version": 3', '"version": "3"').encode(),
}


@pytest.mark.parametrize("resave", RESAVED.values(), ids=RESAVED)
def test_a_ledger_that_an_editor_saved_opens(saved, resave):
    review, path = saved
    path.write_bytes(resave(path.read_text()))
    assert_frame_equal(Review.load(path, patients()).data, review.data)


DAMAGE = {
    "cut short": (lambda text: text[: len(text) // 2], "is damaged"),
    "emptied": (lambda text: "", "is damaged: it is empty"),
    "no version": (lambda text: text.replace('"version"', '"v"'), "is damaged: its version"),
    "bad answer": (lambda text: text.replace('{"event": 1}', '{"event": 0}'), "its key"),
    "bad probabilities": (lambda t: t.replace('prob": "e', 'prob": "f'), "is damaged: a wave"),
    "a lost line": (lambda text: re.sub(r'.*"reading".*\n', "", text, count=1), "its digest"),
    "other fields": (lambda text: text.replace("[0, 1]", "[2, 1]"), "its digest"),
    "no log": (lambda text: text.replace('"log"', '"lag"'), "is damaged: 'log' is missing"),
    "another file": (lambda text: "mrn,flag\n1,0", "is not a saved review"),
    "other JSON": (lambda text: '{"a": 1}', "is not a saved review"),
}


@pytest.mark.parametrize(("damage", "message"), DAMAGE.values(), ids=DAMAGE)
def test_damage_is_named(saved, damage, message):
    _, path = saved
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        Review.load(path, patients())


def test_an_open_copy_restores_a_damaged_file_and_keeps_it(saved):
    review, path = saved
    path.write_text(damaged := path.read_text()[:-20])
    with pytest.warns(TwoPhaseWarning, match="kept as"):
        review.save(path)
    assert path.with_name("review.backup-1.json").read_text() == damaged
    assert_frame_equal(Review.load(path, patients()).data, review.data)


def test_a_newer_file_is_neither_opened_nor_replaced(saved):
    review, path = saved
    path.write_text(newer := path.read_text().replace('"version": 3', '"version": 4'))
    for call in (lambda: Review.load(path, patients()), lambda: review.save(path)):
        with pytest.raises(ValueError, match="newer release.*Upgrade"):
            call()
    assert path.read_text() == newer


def test_no_flipped_bit_changes_what_opens(saved, rng):
    review, path = saved
    content, refused = path.read_bytes(), 0
    for place, bit in rng.integers([len(content), 8], size=(300, 2)):
        path.write_bytes(
            content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]
        )
        try:
            opened = Review.load(path, patients())
        except ValueError:
            refused += 1
            continue
        assert_frame_equal(opened.data, review.data)
        assert_frame_equal(opened.history(), review.history())
    assert refused > 250


def test_a_changed_answer_in_version_2_is_refused_and_wins_no_merge(tmp_path):
    path, cohort = tmp_path / "review.json", patients(24)
    review = Review.load(shutil.copy(FILES / "review-v2.json", path), cohort)
    path.write_text(path.read_text().replace('"years": 2.5', '"years": 3.5'))
    with pytest.raises(ValueError, match="no longer matches its key"):
        Review.load(path, cohort)
    with pytest.warns(TwoPhaseWarning, match="was damaged|may still hold"):
        review.save(path)
    assert Review.load(path, cohort).data.loc[1003, "years"] == 2.5


def test_a_sheet_that_version_2_recorded_can_be_retracted(tmp_path):
    review, drawn = begun()
    sheet(drawn[:5], event=1).to_csv(back := tmp_path / "back.csv", index=False)
    review.record(sheet(drawn[:8], event=1))
    review.record(back)  # version 2 logged a file apart from its readings
    review.save(path := tmp_path / "review.json")
    old = json.loads(path.read_bytes()) | {"version": 2}
    for part in [old, *old["log"]]:
        part.pop("digest", None), part.pop("sheet", None)
    path.write_text(json.dumps(old))
    assert Review.load(path, patients()).retract(back)["reviewed"] == 3


def test_polars_times_count_from_their_local_day_and_version_2_still_opens(tmp_path):
    times = pl.Series([datetime(2020, 3, 1)] * 200).dt.replace_time_zone("Europe/Berlin")
    cohort = pl.DataFrame(patients().to_dict("list")).with_columns(start=times)
    review, drawn = begun(fields := {"onset": Field("date", since="start")}, cohort=cohort)
    review.record(sheet(drawn, fields, onset="2020-03-11"))
    assert review.data["onset"].dropna().dt.days.tolist() == [10] * 40
    in_utc = patients().assign(start=times.to_numpy())  # as version 2 digested them
    begun(fields, cohort=in_utc)[0].save(path := tmp_path / "review.json")
    assert Review.load(path, cohort).data["selected"].sum() == 40
