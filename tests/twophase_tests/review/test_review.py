import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from reviews import FILES, visible

import twophase
from twophase import TwoPhaseWarning
from twophase.design import Review, first_wave, next_wave

pytestmark = pytest.mark.filterwarnings("error")

FIELDS = {"event": [0, 1], "grade": ["léger", "sévère"], "cd4": (0, 3000)}
STORED = FILES / "review-v1.json"


def make_cohort():
    ids = [f"{k:04d}" for k in range(38)] + ["=1+1", "-5"]
    row = np.arange(40)
    return pd.DataFrame({"mrn": ids, "flag": row % 2, "age": 20 + row / 7, "site": list("ab") * 20})


def started(cohort=None, budget=10):
    review = Review(make_cohort() if cohort is None else cohort, id="mrn", fields=FIELDS)
    review.draw(first_wave(review.data, outcome_proxy="flag", budget=budget), random_state=3)
    return review


def answers(review):
    ids = review.data.query("selected").index
    k = np.arange(len(ids))
    columns = {
        "event": k % 2,
        "grade": np.array(FIELDS["grade"])[k // 2 % 2],
        "cd4": 250.5 * (k % 10),
    }
    return pd.DataFrame(columns, index=ids).reset_index().assign(status=None)


def test_the_draw_does_not_depend_on_the_order_of_rows():
    assert_frame_equal(started(make_cohort().sample(frac=1, random_state=1)).data, started().data)


def test_plans_that_do_not_belong_are_refused():
    review = started()
    for data, message in (
        (review.data, "already drawn"),
        (make_cohort(), "other rows"),
        (review.data[1:], "other rows"),
    ):
        with pytest.raises(ValueError, match=message):
            review.draw(first_wave(data, outcome_proxy="flag", budget=10))
    assert review.waves[["seed", "drawn"]].to_numpy().tolist() == [[3, 10]]


def test_an_excel_worklist_is_blind_shuffled_and_safe(tmp_path):
    review, path = started(budget=40), tmp_path / "list.xlsx"
    review.worklist(path)
    book = openpyxl.load_workbook(path)
    sheet = book.active
    assert [cell.value for cell in sheet[1]] == ["mrn", *FIELDS, "status"]
    ids = [cell.value for cell in sheet["A"][1:]]
    assert ids != sorted(ids) == list(review.data.index)
    assert {cell.data_type for cell in sheet["A"]} == {"s"}
    assert [rule.formula1 for rule in sheet.data_validations.dataValidation][:2] == [
        '"0,1"',
        '"léger,sévère"',
    ]
    for row in range(2, 12):
        sheet[f"B{row}"], sheet[f"C{row}"], sheet[f"D{row}"] = 1, "LÉGER", row
    book.save(path)
    with pytest.raises(ValueError, match="not recorded"):
        review.worklist(path)
    assert review.record(path)["pending"] == 30
    assert review.data.loc[ids[:10], "cd4"].tolist() == list(range(2, 12))
    review.worklist(path)
    assert openpyxl.load_workbook(path).active.max_row == 31


def test_a_csv_worklist_guards_formulas_and_reads_back(tmp_path):
    review, path = started(budget=40), tmp_path / "list.csv"
    review.worklist(path)
    sheet = pd.read_csv(path, dtype=str)
    assert {"'=1+1", "'-5", "0007"} < set(sheet["mrn"])
    sheet.assign(status="Unobtainable").to_csv(path, index=False)
    assert review.record(path)["unobtainable"] == 40


SAVED = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0).iloc[:, ::-1].to_csv().encode(),
    "european": lambda d: d.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "unicode text": lambda d: d.to_csv(index=False, sep="\t").encode("utf-16"),
    "title": lambda d: ("Wave 1 at site A\n\n" + d.to_csv(index=False) + ",,,,\n\n").encode(
        "utf-8-sig"
    ),
    "upper case": lambda d: (
        d.assign(event=d.event.map({1: "Yes", 0: " no"})).to_csv().upper().encode()
    ),
    "zeros lost": lambda d: d.assign(mrn=d.mrn.str.lstrip("0").replace("", "0")).to_csv().encode(),
    "thousands": lambda d: d.assign(cd4=d.cd4.map("{:,.1f}".format)).to_csv().encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_sheets_as_people_save_them(save, tmp_path):
    review, clean = started(), started()
    (tmp_path / "back.csv").write_bytes(save(answers(review)))
    review.record(tmp_path / "back.csv")
    clean.record(answers(clean))
    assert_frame_equal(review.data, clean.data)
    assert review.data["cd4"].dropna().tolist() == answers(review)["cd4"].tolist()


def test_an_ambiguous_number_is_not_guessed(tmp_path):
    review = started()
    answers(review).assign(cd4="1,250").to_csv(tmp_path / "back.csv", sep=";")
    with pytest.raises(ValueError, match="could be 1.25 or 1250"):
        review.record(tmp_path / "back.csv")


def test_every_fault_is_listed_and_nothing_is_recorded():
    review = started()
    sheet, undrawn = answers(review), review.data.query("not selected").index[0]
    review.record(sheet[:1])
    before, ids = review.data, sheet["mrn"].tolist()
    sheet.loc[0, "event"], sheet.loc[1, "cd4"], sheet.loc[2, "status"] = 1, 9999, "maybe"
    sheet.loc[3:5, "mrn"] = ["nobody", undrawn, ids[6]]
    with pytest.raises(ValueError, match="Nothing was recorded") as caught:
        review.record(sheet)
    for fault in (
        f"{ids[0]}: event was recorded as 0",
        f"{ids[1]}: cd4 reads 9999",
        f"{ids[2]}: status reads 'maybe'",
        "nobody: is not in the cohort",
        f"{undrawn}: was not drawn",
        f"{ids[6]}: is repeated",
    ):
        assert fault in str(caught.value)
    assert_frame_equal(review.data, before)
    review.correct(ids[0], {"event": 1}, reason="read twice")
    assert review.data.loc[ids[0], "event"] == 1


def finished():
    review = Review(make_cohort(), id="mrn", fields=FIELDS)
    with pytest.warns(TwoPhaseWarning, match="2 of 40 .* eligible patients alone"):
        review.mark_ineligible(["0001", "0002"], "paper charts destroyed")
    review.draw(first_wave(review.data, outcome_proxy="flag", budget=10), random_state=3)
    sheet = answers(review)[:8]
    sheet.loc[7, ["cd4", "status"]] = [np.nan, "unobtainable"]
    review.record(sheet)
    review.correct(sheet["mrn"][0], {"cd4": 12}, "typing error")
    return review


def test_a_review_survives_saving_and_holds_no_phase_one_values(tmp_path):
    review, path = finished(), tmp_path / "review.json"
    review.save(path)
    cohort = pd.read_csv(io.StringIO(make_cohort()[::-1].to_csv(index=False)), dtype={"mrn": str})
    loaded = Review.load(path, cohort.astype({"site": "category", "flag": float}))
    assert_frame_equal(loaded.data, review.data, check_dtype=False, check_categorical=False)
    assert "20.14" not in path.read_text(encoding="utf-8")
    assert visible(tmp_path) == ["review.json"]
    with pytest.raises(ValueError, match="before the first wave"):
        review.mark_ineligible(["0003"])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = Path(shutil.copy(STORED, tmp_path))
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        Review.load(path, make_cohort()).save(path)
    assert [(tmp_path / name).read_bytes() for name in visible(tmp_path)] == [STORED.read_bytes()]


def test_a_version_1_file_opens():
    review, stored = Review.load(STORED, make_cohort()), json.loads(STORED.read_bytes())
    assert review.waves.loc[1].tolist() == [3, 10, 7, 1, 2]
    assert review.data["sampling_prob"].tolist() == stored["waves"][0]["sampling_prob"]
    assert review.data["cd4"].dropna().to_dict() == {
        k: v["cd4"] for k, v in stored["answers"].items() if "cd4" in v
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[1:], r"1 IDs are gone \['0000'\]"),
        (lambda d: d.assign(age=d.age + (d.index == 3)), r"\['age'\] have other values"),
        (lambda d: d.assign(mrn=d.mrn.to_numpy()[::-1]), "have other values"),
        (lambda d: d.drop(columns="site"), r"\['site'\] are gone"),
        (lambda d: d.assign(mrn="1"), "is repeated"),
    ],
)
def test_a_changed_cohort_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Review.load(STORED, change(make_cohort()))


def test_two_waves_with_pending_and_lost_charts(clinic):
    names = ["event", "early_art"]
    charts = clinic.complete[names].rename_axis("mrn")
    review = Review(
        clinic.complete.drop(columns=names).rename_axis("mrn"), "mrn", dict.fromkeys(names, [0, 1])
    )
    roles = clinic.roles | {
        "sampling_prob": "sampling_prob",
        "selected": "selected",
        "methods": "eem",
    }
    first = review.draw(first_wave(review.data, outcome_proxy="event_ehr", budget=200), 0)
    review.record(charts.loc[first[10:]])
    with pytest.warns(TwoPhaseWarning, match="10 drawn charts are still pending"):
        twophase.estimate(review.data, **roles)
    review.record(
        pd.DataFrame({"mrn": first[:10], "status": "unobtainable"} | dict.fromkeys(names))
    )
    plan = next_wave(twophase.estimate(review.data, **roles), 150)
    second = review.draw(plan, 1)
    review.record(charts.loc[second[::-1]])
    assert first.intersection(second).empty
    assert review.data["sampling_prob"].equals(plan.draw(1)["sampling_prob"])
    assert_frame_equal(
        review.data[names].dropna().astype(int), charts.loc[first[10:].union(second)]
    )
    assert twophase.estimate(review.data, **roles).n_lost == 10
    with pytest.raises(ValueError, match="already drawn"):
        review.draw(plan, 1)


def test_the_data_carry_plain_facts_that_an_analysis_can_do_without():
    cohort = pd.DataFrame({"mrn": range(400), "flag": [0, 0, 0, 1] * 100})
    review = Review(cohort, "mrn", {"event": [0, 1]})
    with pytest.warns(twophase.TwoPhaseWarning, match="ineligible"):
        review.mark_ineligible(range(7), "paper chart")
    with pytest.warns(twophase.TwoPhaseWarning, match="ineligible"):
        review.mark_ineligible(range(5, 10))
    plan = first_wave(review.data, outcome_proxy="flag", budget=120)
    assert not plan.so_far.to_numpy().any()
    ids = review.draw(plan, 0)
    answers = pd.DataFrame({"mrn": ids, "event": (ids % 4 == 3) ^ (ids % 7 == 0), "status": None})
    answers = answers.astype(object)
    answers.loc[::10, ["event", "status"]] = None, "unobtainable"
    review.record(answers)
    data = review.data
    assert json.loads(json.dumps(data.attrs)) == {
        "review_design": {"selected": "selected", "sampling_prob": "sampling_prob"},
        "set_aside": {"paper chart": 7, "": 3},
    }
    merged = data.reset_index().merge(cohort[["mrn"]])
    from_csv = pd.read_csv(io.StringIO(data.to_csv()))
    assert merged.attrs == from_csv.attrs == {}
    fits = [
        twophase.mean(frame, "event", proxy="flag", sampling_prob="sampling_prob", methods="ipw")
        for frame in (data, merged, from_csv)
    ]
    assert [fit.n_lost for fit in fits] == [12] * 3
    assert [fit.effect().se for fit in fits] == pytest.approx([fits[0].effect().se] * 3)
    assert b"paper chart" not in pickle.dumps(fits[0])
    so_far = next_wave(fits[0], 20).so_far
    pd.testing.assert_frame_equal(so_far, data[["selected", "sampling_prob"]])
