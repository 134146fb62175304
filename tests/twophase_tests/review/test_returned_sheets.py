import zipfile

import openpyxl
import pandas as pd
import pytest
from reviews import FORM, begun, patients, sheet, visible

from twophase import TwoPhaseWarning

pytestmark = pytest.mark.filterwarnings("error")


def with_ids(ids):
    return begun(budget=len(ids), cohort=patients(len(ids)).assign(mrn=ids))[0]


@pytest.mark.parametrize(
    ("key", "cell"),
    [(100_000, "1e+05"), (1_200_000, "1.2e+06"), (10**12, "1e+12"), (100_000, "100,000")],
)
def test_an_id_that_a_program_spelled_another_way(key, cell):
    review = with_ids([key - 1, key, key + 1, key + 2])
    review.record(sheet([cell], event=1))
    assert review.data["event"].dropna().to_dict() == {key: 1}


@pytest.mark.parametrize("cell", ["1.23457E+11", "1.20E+06"])
def test_an_id_that_lost_digits_is_matched_to_nobody(cell):
    review = with_ids([123_457_000_000, 123_456_789_012, 1_200_000, 1_204_321])
    with pytest.raises(ValueError, match="has lost digits"):
        review.record(sheet([cell], event=1))


def with_formula(path, cell):
    """``cell`` is how a program stores B2."""
    review, _ = begun()
    review.worklist(path)
    book = openpyxl.load_workbook(path)
    book.active["B2"] = 7
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part.replace(b'<c r="B2" t="n"><v>7</v></c>', cell))
    return review


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>"], ids=["nothing", "a placeholder"])
def test_a_formula_with_no_result_is_not_taken_for_an_answer(stored, tmp_path):
    review = with_formula(path := tmp_path / "w.xlsx", b'<c r="B2"><f>2-1</f>%s</c>' % stored)
    with pytest.raises(ValueError, match="is the formula =2-1, whose result is not stored"):
        review.record(path)
    with pytest.raises(ValueError, match="not recorded"):
        review.worklist(path)


@pytest.mark.parametrize(
    ("cell", "answers"),
    [(b'<c r="B2"><f>2-1</f><v>1</v></c>', [1]), (b'<c r="B2" t="str"><f>""</f><v/></c>', [])],
)
def test_a_calculated_formula_is_read(cell, answers, tmp_path):
    review = with_formula(path := tmp_path / "w.xlsx", cell)
    review.record(path)
    assert review.data["event"].dropna().tolist() == answers


def test_a_workbook_that_was_cut_short_is_named(tmp_path):
    review, _ = begun()
    review.worklist(path := tmp_path / "w.xlsx")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ValueError, match="is damaged"):
        review.record(path)


def comment(book):
    book.active["A2"].comment = openpyxl.comments.Comment("see page 2", "")


MARKS = {
    "a column": lambda book: book.active.cell(2, 9, "see page 2"),
    "a sheet": lambda book: book.create_sheet("notes").cell(1, 1, "see page 2"),
    "a comment": comment,
}


@pytest.mark.parametrize("mark", MARKS.values(), ids=MARKS)
def test_a_worklist_is_backed_up_only_if_someone_typed_in_it(mark, tmp_path):
    review, _ = begun()
    for _ in range(2):
        review.worklist(path := tmp_path / "w.xlsx")
    assert visible(tmp_path) == ["w.xlsx"]
    mark(book := openpyxl.load_workbook(path))
    book.save(path)
    typed = path.read_bytes()
    review.worklist(path)
    assert (tmp_path / "w.backup-1.xlsx").read_bytes() == typed


def test_no_worklist_is_written_unless_all_can_be(tmp_path):
    review, _ = begun()
    paths = review.worklist(tmp_path / "w.csv", reviewers=["ana", "ben"])
    pd.read_csv(paths["ben"]).assign(event=1).to_csv(paths["ben"], index=False)
    before = [path.read_bytes() for path in paths.values()]
    with pytest.raises(ValueError, match="w_ben.csv holds something that is not recorded"):
        review.worklist(tmp_path / "w.csv", reviewers=["ana", "ben"], double=0.5)
    assert [path.read_bytes() for path in paths.values()] == before


@pytest.mark.parametrize("reviewer", [None, "ana"])
def test_a_corrected_chart_takes_its_sheet_as_it_was_or_as_mended(reviewer):
    review, (key, *_) = begun(FORM)
    review.record(old := sheet([key], FORM, event=0), reviewer=reviewer)
    review.correct(key, pd.Series({"event": 1}))
    for answers in (old, old.assign(event=1, years=2, onset="2020-01-01"), old):
        review.record(answers, reviewer=reviewer)
    assert review.data.loc[key, ["event", "years", "review_status"]].tolist() == [1, 2, "reviewed"]
    trail = review.history().query("field == 'event'")
    assert trail[["id", "value", "kind"]].to_numpy().tolist() == [
        [key, 0, "reading"],
        [key, 1, "correction"],
    ]


def test_an_emptied_answer_comes_back_with_a_warning():
    review, drawn = begun()
    review.record(answers := sheet(drawn, event=1))
    review.correct(drawn[0], {"event": None})
    with pytest.warns(TwoPhaseWarning, match="a correction had emptied"):
        assert review.record(answers)["reviewed"] == 40


def test_a_note_leaves_a_chart_unobtainable():
    review, (key, *_) = begun(FORM)
    review.record(lost := sheet([key], FORM, status="unobtainable"))
    review.record(lost.assign(note="flooded"))
    review.correct(key, {"note": "burnt"})
    assert review.data.loc[key, ["note", "review_status"]].tolist() == ["burnt", "unobtainable"]


def test_an_open_quote_swallows_no_rows(tmp_path):
    review, (one, other, *_) = begun({"event": [0, 1], "note": FORM["note"]})
    path = tmp_path / "back.csv"
    path.write_text(f'mrn,event,note,status\n{one},1,"see letter,\n{other},0,,\n')
    with pytest.raises(ValueError, match="quote on row 2 is not closed"):
        review.record(path)
    path.write_text(f'mrn,event,note,status\n{one},1,"see\na, b, c, and d",\n{other},0,,\n')
    assert review.record(path)["reviewed"] == 2


UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-32"]
WESTERN = ["à", "décédé à l’hôpital", "38°C, 5 µg", "Müller: “£5 – €6”"]
NOTES = [(note, encoding) for note in WESTERN for encoding in [*UNICODE, "cp1252"]]
NOTES += [(note, encoding) for note in ("≥5 mg", "β-blocker", "Привет") for encoding in UNICODE]


@pytest.mark.parametrize(("note", "encoding"), NOTES)
def test_a_note_keeps_its_letters_in_a_short_sheet_and_a_long_one(note, encoding, tmp_path):
    fields, path = {"event": [0, 1], "note": "text"}, tmp_path / "sheet.csv"
    review, ids = begun(fields)
    for some in (ids[:1], ids[1:3], ids[3:]):
        path.write_bytes(
            sheet(some, fields, event=1, note=note).to_csv(index=False).encode(encoding)
        )
        review.record(path)
    assert review.data["note"].dropna().tolist() == [note] * len(ids)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("note", ["José", "José."])
@pytest.mark.parametrize("title", ["", "§§ ©© ±\n"])
def test_a_sheet_of_either_length_is_read(title, note, encoding, tmp_path):
    (review, ids), path = begun({"y": [0, 1], "note": "text"}), tmp_path / "sheet.csv"
    rows = "".join(f"{k},1,{note if k == ids[0] else ''}\n" for k in ids)
    path.write_bytes(f"{title}mrn,y,note\n{rows}".encode(encoding))
    review.record(path)
    assert review.data["note"].dropna().tolist() == [note]


def test_utf_16_without_its_mark_is_refused(tmp_path):
    (review, ids), path = begun(), tmp_path / "sheet.csv"
    path.write_bytes(f"mrn,event,note\n{ids[0]},1,a\n".encode("utf-16-le"))
    with pytest.raises(ValueError, match="save it as CSV UTF-8"):
        review.record(path)


def test_a_sheet_in_another_code_page_is_refused(tmp_path):
    (review, ids), path = begun(), tmp_path / "sheet.csv"
    path.write_bytes(f"mrn,event,note\n{ids[0]},1,はい。 \n".encode("shift-jis"))
    with pytest.raises(ValueError, match="save it as CSV UTF-8"):
        review.record(path)
