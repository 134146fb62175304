import re
import warnings

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from reviews import FORM, begun, patients, sheet

from twophase import TwoPhaseWarning
from twophase.design import Field, Review

pytestmark = pytest.mark.filterwarnings("error")

HEADER = (
    'Variable / Field Name,Form Name,Section Header,Field Type,Field Label,"Choices, Calculations, '
    'OR Slider Labels",Field Note,Text Validation Type OR Show Slider Number,Text Validation Min,'
    "Text Validation Max,Identifier?,Branching Logic (Show field only if...),Required Field?,"
    "Custom Alignment,Question Number (surveys only),Matrix Group Name,Matrix Ranking?,"
    "Field Annotation"
)


def dictionary(review, path):
    review.redcap_dictionary(path)
    assert path.read_text(encoding="utf-8-sig").splitlines()[0] == HEADER
    return pd.read_csv(path, dtype=str, index_col=0).fillna("")


def test_the_dictionary_has_choices_ranges_and_branching(tmp_path):
    table = dictionary(begun(FORM)[0], tmp_path / "dictionary.csv")
    assert table.iloc[:, [2, 4, 6, 7, 8, 10, 11]].T.to_dict("list") == {
        "mrn": ["text", "", "", "", "", "", ""],
        "event": ["radio", "0, 0 | 1, 1 | unclear, unclear", "", "", "", "", "y"],
        "years_unclear": ["yesno", "", "", "", "", "[event] = '1'", ""],
        "years": ["text", "", "number", "0", "30", "[event] = '1' and [years_unclear] <> '1'", "y"],
        "onset": ["text", "", "date_ymd", "1880-01-01", "2100-12-31", "[event] = '1'", "y"],
        "grade": ["radio", "mild, mild | choice_2, very severe", "", "", "", "[event] = '1'", ""],
        "note": ["notes", "", "", "", "", "", ""],
        "status": ["radio", "unobtainable, unobtainable", "", "", "", "", ""],
        "reviewer": ["text", "", "", "", "", "", ""],
    }
    assert table.index[table["Identifier?"] == "y"].tolist() == ["mrn", "onset", "note"]


def test_odd_names_and_values_are_made_legal_and_read_back(tmp_path):
    fields = {"2nd Grade (é)": ["<5, or so", "choice_1", -1], "=x": [0.5, 1], "x": ["no", "yes"]}
    review = Review(patients().rename(columns={"mrn": "Study ID"}), "Study ID", fields)
    table = dictionary(review, tmp_path / "dictionary.csv")
    assert table.index.is_unique
    assert all(re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name) for name in table.index)
    assert not table.stack().str.startswith(("=", "+", "-")).any()
    with pytest.raises(ValueError, match="separates choices"):
        Review(patients(), "mrn", {"x": ["a|b"]}).redcap_dictionary(tmp_path / "other.csv")
    review, drawn = begun(fields)
    table = dictionary(review, tmp_path / "second.csv").iloc[1:4, 4]
    codes = {k: [choice.split(",")[0] for choice in v.split(" | ")][:2] for k, v in table.items()}
    review.record(pd.DataFrame({"mrn": drawn[:2]} | codes))
    assert review.data.loc[drawn[:2], list(fields)].to_dict("list") == {
        name: values[:2] for name, values in fields.items()
    }


RAW = """mrn,redcap_repeat_instrument,redcap_repeat_instance,sex,enrolment_complete,event,\
years_unclear,years,onset,grade,note,status,reviewer,chart_review_complete,weight,visit_complete
1000,,,1,0,1,0,2.5,2021-03-04,choice_2,"a, b",,,2,,
1000,visit,1,,,,,,,,,,,,71.5,0
1001,,,0,2,1,1,,2021-03-05,,,,,2,,
1002,,,0,2,unclear,,,,,,,,2,,
1003,,,0,2,,,,,,,unobtainable,,0,,
1004,,,0,2,0,,,,,,,,1,,
9999,,,1,2,,,,,,,,,0,,
"""
LABELLED = """mrn,"Repeat Instrument","Repeat Instance",Sex,Complete?,"Was there an event?",\
"years: the chart does not say",years,onset,grade,note,status,reviewer,Complete?,Weight,Complete?
1000,,,Male,Incomplete,1,No,2.5,2021-03-04,"very severe","a, b",,,Complete,,
1000,Visit,1,,,,,,,,,,,,71.5,Incomplete
1001,,,Female,Complete,1,Yes,,2021-03-05,,,,,Complete,,
1002,,,Female,Complete,unclear,,,,,,,,Complete,,
1003,,,Female,Complete,,,,,,,unobtainable,,Incomplete,,
1004,,,Female,Complete,0,,,,,,,,Unverified,,
9999,,,Male,Complete,,,,,,,,,Incomplete,,
"""


@pytest.mark.parametrize("through_pandas", [False, True])
@pytest.mark.parametrize("export", [RAW, LABELLED], ids=["raw", "labelled"])
def test_an_export_gives_what_a_worklist_would(export, through_pandas, tmp_path):
    (review, _), (plain, _) = begun(FORM, 200), begun(FORM, 200)
    (path := tmp_path / "export.csv").write_text(export, encoding="utf-8-sig")
    with pytest.warns(TwoPhaseWarning, match=r"(?is)D \(sex\), .*O \(weight\).*1004\): not marked"):
        review.record(pd.read_csv(path) if through_pandas else path)
    event = {"event": 1, "years": [2.5, "?"], "onset": ["2021-03-04", "2021-03-05"]}
    extras = {"grade": ["very severe", None], "note": ["a, b", None]}
    plain.record(sheet([1000, 1001], FORM, **event, **extras))
    plain.record(sheet([1002, 1003], FORM, event=["unclear", None], status=[None, "unobtainable"]))
    assert_frame_equal(review.data, plain.data)


def test_a_repeated_form_holds_one_reading_for_each_reviewer():
    review, _ = begun(budget=200)
    repeats = {"redcap_repeat_instrument": "chart_review", "redcap_repeat_instance": [1, 2]}
    export = sheet([1000, 1000], event=[0, 1], **repeats)
    with pytest.raises(ValueError, match="is repeated, on row 2 and row 3"):
        review.record(export)
    review.record(export.assign(reviewer=["ana", "ben"]))
    assert review.disagreements().to_numpy().tolist() == [[1000, "event", 0, 1]]


def test_answers_may_be_spread_over_events():
    review, _ = begun(fields := {"event": [0, 1], "cd4": Field((0, 3000))}, 200)
    events = ["baseline_arm_1", "year_1_arm_1"]
    export = sheet([1000] * 2, fields, event=[None, 1], cd4=[350, None], redcap_event_name=events)
    assert review.record(export)["reviewed"] == 1


def test_a_cohorts_own_flag_is_no_completion_column():
    review, drawn = begun(cohort=patients().assign(course_complete=1))
    with pytest.warns(TwoPhaseWarning, match="course_complete.: not read"):
        assert review.record(sheet(drawn, event=1, course_complete=1))["reviewed"] == 40


def exported(review, folder, *lines):
    (path := folder / "export.csv").write_text("\n".join(lines), encoding="utf-8")
    with warnings.catch_warnings(record=True, action="always") as said:
        review.record(path)
    return review.data.query("review_status != 'pending'"), " ".join(str(w.message) for w in said)


@pytest.mark.parametrize(
    ("header", "cells", "status", "named"),
    [
        ("event,abstraction_complete", "1,0", None, "not marked Complete in column C"),
        ("event,status,abstraction_complete", "1,,1", None, "not marked Complete in column D"),
        ("event,a_complete,weight,b_complete", "1,0,70,2", None, "Complete in column C"),
        ("event,chemo_complete,abstraction_complete", "1,1,2", "reviewed", "chemo_complete"),
        ("event,chemo_complete,x,chart_review_complete", "1,0,,2", "reviewed", "chemo_complete"),
        ("chart_review_complete,event", "0,1", None, "not marked Complete in column B"),
        ("status,a_complete,event,b_complete", "unobtainable,2,,0", None, r"B \(status\)"),
        ("Status,Complete?,event,Complete?", "Lost,Complete,1,Complete", "reviewed", "Status"),
        (
            "status,Complete?,event,status,Complete?",
            "x,Complete,,unobtainable,",
            "unobtainable",
            "B",
        ),
    ],
)
def test_only_our_forms_status_counts(header, cells, status, named, tmp_path):
    data, said = exported(begun(budget=200)[0], tmp_path, f"mrn,{header}", f"1000,{cells}")
    assert data["review_status"].to_dict() == ({1000: status} if status else {})
    assert re.search(named, said)


def as_redcap_exports(text):
    """It strips what PHP takes for a tag, and changes quotes and line ends."""
    return re.sub(r"<(?!\s)[^>]*>?", "", text).replace('"', "'").replace("\n", " ").strip()


LABELS = ['Does it say "sepsis"?', "CD4 <200 or >500", "On <b>day 1</b>", "a\nb", "Complete?"]


@pytest.mark.parametrize("label", [*LABELS, "Status", "Event Name"])
def test_labels_and_choices_survive_an_export(label, tmp_path):
    field = Field(["<5", 'a "b"'], required=False, label=label)
    review, _ = begun({"event": [0, 1], "size": field}, 200)
    table = dictionary(review, tmp_path / "dictionary.csv")
    header = [*map(as_redcap_exports, table["Field Label"]), "Complete?"]
    choices = [as_redcap_exports(c.split(",")[1]) for c in table.loc["size"].iloc[4].split("|")]
    rows = [[1000 + k, 1, choice, "", "r1", "Complete"] for k, choice in enumerate(choices)]
    data, said = exported(review, tmp_path, pd.DataFrame(rows, columns=header).to_csv(index=False))
    assert (data["size"].tolist(), said) == (field.allowed, "")


def test_a_reworded_label_loses_no_answers(tmp_path):
    review, _ = begun({"event": [0, 1], "cd4": Field((0, 3000), required=False)}, 200)
    with pytest.raises(ValueError, match="one column named 'cd4'"):
        exported(review, tmp_path, "mrn,Event Name,event,CD4/uL,Complete?", "1000,a,1,350,Complete")


def test_reserved_names_are_changed_and_read_back(tmp_path):
    names = ["case", "class", "event_id", "instance", "chart_review_complete"]
    review, _ = begun(dict.fromkeys(names, [0, 1]), 200)
    variables = dictionary(review, tmp_path / "dictionary.csv").index[:6]
    assert not {*variables} & {*names}
    assert len(exported(review, tmp_path, ",".join(variables), "1000,1,1,1,1,1")[0]) == 1
