"""What was typed gives one answer by every route, or is refused by every route."""

import csv
import re
import tempfile
import warnings
from datetime import date
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from reviews import begun, patients, sheet

from twophase import TwoPhaseWarning
from twophase.design import Field

pytestmark = pytest.mark.filterwarnings("error")
FIELDS = {
    "yes": Field([0, 1], unclear="?"),
    "nodes": Field(["0", "1-3", "T", "50%", "NA"]),
    "number": Field((-5000, 5000), unclear=9999),
    "day": Field("date", unclear=99),
    "note": Field("text"),
}
TEXTS = st.one_of(
    st.sampled_from(
        ["Yes", " n", "TRUE", "?", "1-3", "t", "NA", "9999", "99", "=1", "5²", "a\r\nb"]
    ),
    st.from_regex(r"-?[0-9]{1,4}([.,][0-9]{1,4})?%?", fullmatch=True),
    st.builds(date.strftime, st.dates(date(1890, 1, 1), date(2110, 1, 1)), st.just("%Y-%m-%d")),
    st.from_regex(r"[0-3]?[0-9]/[01]?[0-9]/20[0-9]{2}", fullmatch=True),
)


def as_a_spreadsheet_stores(text):
    """The value and its format, if it is typed in a General cell in the United States."""
    if re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?%?", text) and text != "-0":
        return (float(text[:-1]) / 100, "0.00%") if "%" in text else (float(text), "General")
    if re.fullmatch(r"(19[1-9]|20[0-9])[0-9]-..-..", text):
        return date.fromisoformat(text), "yyyy-mm-dd"
    return {"TRUE": True}.get(text, text), "General"


def write_csv(path, *rows, delimiter=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def write_book(path, header, *rows):
    """A cell may be a pair of its value and its format."""
    book = openpyxl.Workbook()
    book.active.append(header)
    for row, cells in enumerate(rows, start=2):
        for column, cell in enumerate(cells, start=1):
            value, style = cell if isinstance(cell, tuple) else (cell, None)
            written = book.active.cell(row, column, value)
            written.number_format = style or written.number_format
            written.data_type = "s" if isinstance(value, str) else written.data_type
    book.save(path)
    return path


def by_every_route(folder, key, name, text):
    header, export = ["mrn", name], ["mrn", "redcap_event_name", name, "chart_review_complete"]
    sources = [
        sheet([key], [name], **{name: text}),
        write_csv(folder / "a.csv", header, [key, text]),
        write_csv(folder / "b.csv", export, [key, "base_arm_1", text, 2]),
        write_book(folder / "c.xlsx", header, [key, text]),
    ]
    if name != "note":  # whose cells we format as text
        sources.append(write_book(folder / "d.xlsx", header, [key, as_a_spreadsheet_stores(text)]))
    yield from (lambda review, source=source: review.record(source) for source in sources)
    yield lambda review: review.correct(key, {name: text})


@settings(max_examples=8 * settings().max_examples)
@given(st.sampled_from([*FIELDS]), TEXTS)
@example("number", "55%")
@example("number", "1,250")
@example("number", "1.250")
@example("number", "TRUE")
@example("nodes", "50%")
def test_the_same_text_gives_the_same_answer_by_every_route(name, text):
    answers, cohort = [], patients(4)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for enter in by_every_route(Path(folder), 1000, name, text):
            review, _ = begun({name: FIELDS[name]}, 4, cohort=cohort)
            try:
                enter(review)
                answers.append(review.history()["value"].dropna().tolist())
            except ValueError:
                answers.append("refused")
    assert answers == answers[:1] * len(answers)


def entered(field, cells, write, path, **options):
    review, drawn = begun({"x": field})
    review.record(write(path, ["mrn", "x"], *zip(drawn, cells, strict=False), **options))
    return review.history()["value"].tolist()


@pytest.mark.parametrize(
    ("cells", "delimiter", "wanted"),
    [
        (["1.250"], ",", [1.25]),
        (["1,250"], ",", "1.25 or 1250"),
        (["1.250"], ";", "1.25 or 1250"),
        (["1,250", "0,04"], ",", [1.25, 0.04]),
        (["1,250", "22.1"], ",", [1250, 22.1]),
        (["1.250", "0,04"], ";", [1250, 0.04]),
        (["1,250", "0,04", "22.1"], ",", "1.25 or 1250"),
        (["55%"], ",", "55 or 0.55"),
        (["10³"], ",", "must be a number"),
    ],
)
def test_only_its_own_column_settles_a_number(cells, delimiter, wanted, tmp_path):
    arguments = (0, 5000), cells, write_csv, tmp_path / "a.csv"
    if isinstance(wanted, list):
        assert entered(*arguments, delimiter=delimiter) == wanted
    else:
        with pytest.raises(ValueError, match=f"cell B2, ID .*{wanted}"):
            entered(*arguments, delimiter=delimiter)


def test_another_columns_points_say_nothing():
    review, drawn = begun(fields := {"troponin": (0, 50000), "bmi": (10, 80)})
    review.record(sheet(drawn[:2], fields, troponin=["0,04", "1,250"], bmi="22.1"))
    assert review.data.loc[drawn[:2], "troponin"].tolist() == [0.04, 1.25]


@pytest.mark.parametrize(
    ("field", "cells", "wanted"),
    [
        ((0, 100), [(0.55, "0%")], "55 or 0.55"),
        ((0, 100), [(55, '0"%"')], [55]),
        ("date", [(2019, "yyyy-mm-dd")], "could be 1905-07-11 or the number 2019"),
        ("date", ["1905-07-11"], "the number 2019"),
        ("date", [(date(2019, 3, 1), "mmm-yy")], "'Mar 2019', but must be a date"),
        ("date", [(date(2019, 3, 4), "d-mmm")], "'04 Mar', but must be a date"),
        ("date", [(9, "yyyy-mm-dd")], "the number 9;"),
        ("date", [(9999, "yyyy-mm-dd")], "the number 9999"),
        ("date", [date(1921, 3, 4), "11 July 1905"], ["1921-03-04", "1905-07-11"]),
        *[(Field("date", unclear=k), [(k, "yyyy-mm-dd")], [k]) for k in (9, 99, -99, 9999)],
        ("date", [date(2021, 3, 4), "25/04/2021"], "2021-03-04 or 2021-04-03"),
        ("date", [date(2021, 3, 14), "25/04/2021"], ["2021-03-14", "2021-04-25"]),
        ("text", ["seen_x000D_\nwell"], ["seen\nwell"]),
    ],
)
def test_what_a_spreadsheet_made_of_a_cell(field, cells, wanted, tmp_path):
    if isinstance(wanted, list):
        assert entered(field, cells, write_book, tmp_path / "a.xlsx") == wanted
    else:
        with pytest.raises(ValueError, match=f"cell B2 of 'Sheet', ID .*{wanted}"):
            entered(field, cells, write_book, tmp_path / "a.xlsx")


def test_a_worklist_keeps_a_spreadsheet_from_changing_what_is_typed(tmp_path):
    review, _ = begun(FIELDS)
    review.worklist(path := tmp_path / "w.xlsx")
    styles = [cell.number_format for cell in openpyxl.load_workbook(path).active[2][1:-1]]
    assert styles == ["General", "@", "General", "[>2100]yyyy-mm-dd;General", "@"]


def test_every_bad_cell_is_listed_with_its_address(tmp_path):
    review, drawn = begun(fields := {"a": [0, 1], "b": (0, 9)}, 200)
    rows = [[key, "x", 10] for key in drawn] + [["nobody", "x", 1], [*drawn[:1], 1, 1, "more"]]
    with pytest.raises(ValueError, match="row 203 has too many cells") as caught:
        review.record(write_csv(tmp_path / "a.csv", ["mrn", *fields], *rows))
    wanted = {f"{letter}{row}" for letter in "BC" for row in range(2, 202)} | {"A202", "B202"}
    assert set(re.findall(r"cell (\w+)", str(caught.value))) == wanted
    assert review.history().empty


@pytest.mark.parametrize(("write", "name"), [(write_csv, "a.csv"), (write_book, "a.xlsx")])
def test_a_sort_may_put_the_header_anywhere(write, name, tmp_path):
    review, drawn = begun(budget=120)
    rows = [[key, key % 2] for key in drawn]
    review.record(write(tmp_path / name, ["Wave 1"], *rows, ["mrn", "event"]))
    assert review.data["event"].dropna().to_dict() == dict(rows)


def test_every_other_filled_cell_is_named(tmp_path):
    review, (one, other, *_) = begun()
    rows = [["mrn", "event", "doubts"], [one, 1, "see p. 2"], [other, "n/a", None, None, "call"]]
    book = openpyxl.load_workbook(write_book(path := tmp_path / "a.xlsx", ["nobody", 1], *rows))
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.create_sheet("more").append([other, 1])
    book.save(path)
    with pytest.warns(TwoPhaseWarning) as said:
        assert review.record(path)["reviewed"] == 1
    (text,) = (str(each.message) for each in said)
    for place in ("row 1 ", "C of 'Sheet' (doubts)", "column E", "B4", "'Sheet Copy'", "'more'"):
        assert place in text


def test_a_decimal_comma_without_quotes_shifts_no_cell(tmp_path):
    review, (one, other, *_) = begun({"dose": (0, 9), "note": Field("text", required=False)})
    (path := tmp_path / "a.csv").write_text(f"mrn,dose,note\n{one},1,5,\n{other},2,\n")
    with pytest.raises(ValueError, match="row 2 has too many cells"):
        review.record(path)


def test_a_far_cell_is_named_and_not_walked_to(tmp_path):
    review, drawn = begun()
    book = openpyxl.load_workbook(write_book(tmp_path / "a.xlsx", ["mrn", "event"], [drawn[0], 1]))
    book.active["XFD1048576"] = "x"
    book.save(path := tmp_path / "a.xlsx")
    with pytest.warns(TwoPhaseWarning, match="column XFD"):
        assert review.record(path)["reviewed"] == 1


def test_a_damaged_workbook_is_refused_or_read_rightly(tmp_path, rng):
    review, drawn = begun()
    path = write_book(tmp_path / "a.xlsx", ["mrn", "event"], *([key, key % 2] for key in drawn))
    content, clean, refused = path.read_bytes(), review.preview(path), 0
    for place in rng.integers(len(content), size=60):
        path.write_bytes(content[:place] + bytes(8) + content[place + 8 :])
        try:
            pd.testing.assert_frame_equal(review.preview(path), clean)
        except ValueError:
            refused += 1
    assert refused > 20


def test_stacked_sheets_may_repeat_their_header_but_not_in_another_order(tmp_path):
    review, (one, other, *_) = begun({"a": [0, 1], "b": [0, 1]})
    first = ["mrn", "a", "b"], [one, 1, 0]
    with pytest.raises(ValueError, match="cell A3, ID mrn"):
        review.record(write_csv(tmp_path / "a.csv", *first, ["mrn", "b", "a"], [other, 1, 0]))
    assert (
        review.record(write_csv(tmp_path / "a.csv", *first, first[0], [other, 0, 1]))["reviewed"]
        == 2
    )


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_an_early_date_comes_back_from_a_worklist_and_may_stand_in_the_cohort(ending, tmp_path):
    fields = {"born": Field("date", since="start"), "event": [0, 1]}
    review, drawn = begun(fields, cohort=patients().assign(start="1900-01-01"))
    review.record(sheet(drawn[:2], fields, born=["3 Jan 1900", "2020-03-04"]))
    review.worklist(path := tmp_path / f"w.{ending}")
    assert review.preview(path).empty
    assert review.data.loc[drawn[0], "born"].days == 2
