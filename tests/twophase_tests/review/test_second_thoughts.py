"""Previews, changed and cleared cells, retractions, and questions that are added later."""

import shutil

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from reviews import DESIGN, FORM, begun, patients, recorded, sheet

import twophase
from twophase import TwoPhaseWarning
from twophase.design import Field, Review

pytestmark = pytest.mark.filterwarnings("error")
TWO = {"event": [0, 1], "art": [0, 1]}


def written(path, frame):
    frame.to_csv(path, index=False)
    return path


def fill(path, **columns):
    return written(path, pd.read_csv(path).assign(**columns))


def test_a_preview_is_what_record_then_enters():
    review, (one, other, *_) = begun(TWO)
    review.record(sheet([one], TWO, event=0), reviewer="ana")
    answers, before = sheet([one, other], TWO, event="yes", art=[None, 0]), review.history()
    table = review.preview(answers, reviewer="ben")
    assert list(table) == ["id", "field", "before", "after"]
    rows = [[one, "event", 0, 1], [other, "event", None, 1], [other, "art", None, 0]]
    assert table.to_numpy().tolist() == rows
    with pytest.raises(ValueError, match="was recorded as 0"):
        review.preview(answers, reviewer="ana")
    assert_frame_equal(review.history(), before)
    review.record(answers, reviewer="ben")
    assert review.history()["value"][1:].tolist() == table["after"].tolist()
    assert review.preview(answers, reviewer="ben").empty


def test_a_cleared_answer_is_never_kept_in_silence(tmp_path):
    review, (one, other, *_) = begun()
    review.record(path := written(tmp_path / "w.csv", sheet([one, other], event=[1, None])))
    with pytest.raises(
        ValueError, match=f"B2, ID {one}: event was recorded as 1, and now is blank"
    ):
        review.record(fill(path, event=[None, 1]))
    with pytest.warns(TwoPhaseWarning, match=f"B2, ID {one}: the ledger holds another answer"):
        review.preview(shutil.copy(path, tmp_path / "copy.csv"))
    review.retract(path, "the wrong row")
    review.record(path)
    assert review.data["event"].dropna().to_dict() == {other: 1}


@pytest.mark.parametrize("name", ["week1.csv", "week2.csv"])
@pytest.mark.parametrize("typed", [1, None])
def test_an_answer_that_is_changed_back_on_a_new_worklist(name, typed, tmp_path):
    review, _ = begun(TWO, 4)
    review.worklist(old := tmp_path / "week1.csv")
    review.record(fill(old, event=1))
    review.correct(key := pd.read_csv(old)["mrn"][0], {"event": 0})
    review.record(old)
    review.worklist(new := tmp_path / name)
    with pytest.raises(ValueError, match=f"ID {key}: event was recorded as 0, and now"):
        review.record(fill(new, event=[typed, 1, 1, 1], art=0))


def test_a_retracted_sheet_leaves_the_review_as_it_was(tmp_path):
    review, drawn = begun()
    review.record(written(tmp_path / "right.csv", sheet(drawn[:10], event=0)), reviewer="ana")
    before, agreement = review.data, review.agreement()
    wrong = written(tmp_path / "wrong.csv", sheet(drawn[5:20], event=1))
    assert review.record(wrong, reviewer="ben")["disputed"] == 5
    review.save(path := tmp_path / "review.json")
    stale = Review.load(path, patients())
    assert review.retract(wrong, "another study's")["pending"] == 30
    review.save(path)
    stale.save(path)
    for copy in (review, stale, Review.load(path, patients())):
        assert_frame_equal(copy.data, before)
        assert_frame_equal(copy.agreement(), agreement)
    history = review.history()
    assert history["kind"].value_counts().to_dict() == {"reading": 25, "retraction": 15}
    assert history["reason"].iloc[-1] == "another study's"
    with pytest.raises(ValueError, match=r"No answer that counts.*right\.csv"):
        review.retract(wrong)
    assert review.record(fill(wrong, event=0), reviewer="ben")["reviewed"] == 20


@pytest.mark.parametrize(("name", "count"), [("wrong.csv", 0), ("mended.csv", 40)])
def test_a_retraction_reaches_a_colleagues_copy_of_that_sheet_alone(name, count, tmp_path):
    review, drawn = begun()
    review.save(path := tmp_path / "review.json")
    colleague = Review.load(path, patients())
    (tmp_path / "there").mkdir()
    colleague.record(written(tmp_path / "there" / name, sheet(drawn, event=1)))
    review.record(wrong := written(tmp_path / "wrong.csv", sheet(drawn, event=1)))
    review.retract(wrong)
    review.save(path)
    colleague.save(path)
    assert len(recorded(path)) == count


def test_a_reviewer_or_a_frame_is_retracted_and_the_charts_are_dealt_again(tmp_path):
    review, drawn = begun()
    review.record(sheet(drawn[:10], event=1), reviewer="ana")
    review.correct(drawn[0], {"event": 0}, reviewer="ana")
    review.correct(drawn[1], {"event": 0}, "checked by the coordinator")
    review.record(frame := sheet(drawn[10:15], event=1))
    review.record(sheet(drawn[15:16], event=1))
    with pytest.raises(ValueError, match="No answer that counts"):
        review.retract()
    review.retract(reviewer="Ana")
    review.retract(frame)
    assert review.data["event"].dropna().to_dict() == {drawn[1]: 0, drawn[15]: 1}
    review.worklist(path := tmp_path / "w.csv")
    assert pd.read_csv(path)["event"].isna().tolist() == [True] * 38


def test_a_retraction_takes_only_what_it_names(tmp_path):
    review, drawn = begun()
    review.record(path := written(tmp_path / "w.csv", sheet(drawn[:30], event=1)))
    review.record(frame := sheet(drawn[30:], event=1), reviewer="ana")
    path.unlink()
    for other in (tmp_path / "b" / "w.csv", sheet(drawn, event="garbage"), sheet(drawn, event=0)):
        with pytest.raises(ValueError, match="No answer that counts"):
            review.retract(other)
    assert review.retract(frame)["pending"] == 10
    assert review.retract(path)["pending"] == 40


def test_a_withdrawal_leaves_no_key_of_a_retracted_answer(tmp_path):
    review, (key, *_) = begun()
    review.record(sheet([key], event=1), reviewer="ana")
    review.retract(reviewer="ana", reason="Mrs Quill")
    review.withdraw([key])
    review.save(path := tmp_path / "review.json")
    assert "retract" not in path.read_text()


def test_a_sheet_under_a_second_name_is_no_second_reading(tmp_path):
    review, _ = begun()
    paths = review.worklist(tmp_path / "w.csv", reviewers=["r1", "r2"], double=0.2)
    review.record(fill(paths["r1"], event=1))
    copy = shutil.copy(paths["r1"], tmp_path / "final.csv")
    for name in ("R-1", "r2"):
        with pytest.raises(ValueError, match="the sheet of 'r1', answer for answer"):
            review.record(copy, reviewer=name)
    review.record(fill(copy, reviewer="r3"))
    assert review.agreement()["n"].tolist() == [24]


def test_charts_are_pending_for_an_added_field(tmp_path):
    review, drawn = begun()
    review.worklist(first := tmp_path / "first.csv")
    review.record(fill(first, event=[1] * 10 + [0] * 29 + [None], status=["reviewed"] * 39 + [""]))
    review.save(path := tmp_path / "review.json")
    stale, before = Review.load(path, patients()), review.data
    review.add_field("stage", Field(["I", "II"], only_if={"event": 1}, otherwise="none"))
    assert review.record(first)["pending"] == 11
    review.save(path)
    stale.save(path)
    assert_frame_equal(stale.data, review.data)
    with pytest.warns(TwoPhaseWarning, match="1 drawn charts are still pending"):
        fits = [twophase.mean(data, "event", **DESIGN) for data in (before, stale.data)]
    assert fits[0].effect() == fits[1].effect()
    stale.worklist(second := tmp_path / "second.csv")
    assert pd.read_csv(second)["event"].sum() == 10
    assert stale.record(fill(second, event=1, stage="II"))["reviewed"] == 40
    assert stale.data["stage"].value_counts().to_dict() == {"none": 29, "II": 11}


def test_an_added_field_may_take_a_later_column_and_ends_no_dispute(tmp_path):
    review, (one, other, *_) = begun()
    review.record(sheet([one, other], event=0), reviewer="ana")
    review.record(sheet([one], status="unobtainable"), reviewer="ben")
    review.refresh(cohort := patients().assign(later="I"))
    review.add_field("stage", Field(["I", "II"], only_if={"event": 1}, otherwise="later"))
    review.add_field("smoker", [0, 1])
    review.save(path := tmp_path / "review.json")
    data = Review.load(path, cohort).data
    assert (data.loc[one, "review_status"], data.loc[other, "stage"]) == ("disputed", "I")


@pytest.mark.parametrize(
    ("name", "field", "message"),
    [
        ("event", [0, 1, 2], "another field named"),
        ("Event", [0, 1], "another field's too"),
        ("flag", [0, 1], "are taken"),
        (" ", [0, 1], "by name"),
        ("reviewer", "text", "already means another"),
        ("years_unclear", [0, 1], "already means another"),
        ("x", Field([0, 1], only_if={"y": 1}), "must be another field"),
    ],
)
def test_a_field_that_does_not_fit_is_not_added(name, field, message):
    review, _ = begun(FORM)
    with pytest.raises(ValueError, match=message):
        review.add_field(name, field)
    assert_frame_equal(review.data, begun(FORM)[0].data)


def test_two_meanings_of_one_added_field_are_not_merged(tmp_path):
    review, _ = begun()
    review.save(path := tmp_path / "review.json")
    other = Review.load(path, patients())
    review.add_field("stage", [1, 2])
    other.add_field("stage", [1, 2, 3])
    review.save(path)
    with pytest.raises(ValueError, match="the field 'stage' does not fit"):
        other.save(path)
