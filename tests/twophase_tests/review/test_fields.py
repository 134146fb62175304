import pickle
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reviews import DESIGN, FORM, begun, patients, sheet

import twophase
from twophase import TwoPhaseWarning
from twophase.design import Field, Review, first_wave

pytestmark = pytest.mark.filterwarnings("error")


def test_a_conditional_field_is_asked_only_where_it_applies():
    review, drawn = begun(FORM)
    answers = {
        "event": [0, 1, 1, "Unclear", 1],
        "years": [None, 2.5, 2.5, None, "?"],
        "onset": [None, "2021-03-04", None, None, "2021-03-04"],
    }
    review.record(sheet(drawn[:5], FORM, **answers))
    data = review.data.loc[drawn[:5]]
    assert data["review_status"].tolist() == ["reviewed"] * 2 + ["pending"] + ["reviewed"] * 2
    np.testing.assert_array_equal(data["event"], [0, 1, 1, np.nan, 1])
    np.testing.assert_array_equal(
        data["years"], [data["last_seen"].iloc[0], 2.5, 2.5, *[np.nan] * 2]
    )
    assert data["onset"].dropna().to_dict() == dict.fromkeys(drawn[1:5:3], pd.Timestamp(2021, 3, 4))
    assert data["review_unclear"].tolist() == [False, False, False, True, True]
    review.correct(drawn[1], {"event": 0})
    assert review.data.loc[drawn[1], "years"] == data["last_seen"].iloc[1]
    assert pd.isna(review.data.loc[drawn[1], "onset"])


def test_an_answer_to_a_question_that_is_not_asked_is_refused():
    review, drawn = begun(FORM)
    with pytest.raises(ValueError, match="years is answered, but is asked only if event is 1"):
        review.record(sheet(drawn[:1], FORM, event=0, years=3))
    with pytest.raises(ValueError, match="years is asked only if event is 1"):
        review.correct(drawn[0], {"event": 0, "years": 3})


def test_conditions_nest_in_any_order():
    fields = {
        "packs": Field((1, 9), only_if={"kind": ["pipe", "cigar"], "smoker": True}, otherwise=0),
        "kind": Field(["pipe", "cigar", "vape"], only_if={"smoker": "Y"}, otherwise="none"),
        "smoker": ["yes", "no"],
    }
    review, drawn = begun(fields)
    answers = {"smoker": [0, 1, 1, 1], "kind": [None, "vape", "pipe", "pipe"]}
    review.record(sheet(drawn[:4], fields, **answers, packs=[None, None, 2, None]))
    data = review.data.loc[drawn[:4]]
    np.testing.assert_array_equal(data["packs"], [0, 0, 2, np.nan])
    assert data["kind"].tolist() == ["none", "vape", "pipe", "pipe"]
    assert data["review_status"].tolist() == ["reviewed"] * 3 + ["pending"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Field("dates"), "list of distinct values"),
        (lambda: Field([0, 1], unclear=1), "no other answer"),
        (lambda: Field(["yes", "no"], unclear="N"), "no other answer"),
        (lambda: Field((0, 3000), unclear=999), "no other answer"),
        (lambda: Field((0, 1), otherwise=0), "needs only_if"),
        (lambda: Field((0, 1), since="last_seen"), "field of dates"),
        (lambda: Field((0, 1), only_if={"flag": 1}), "must be another field"),
        (lambda: Field((0, 1), only_if={"event": 2}), r"must be one of \[0, 1\]"),
        (lambda: Field([0, 1], only_if={"other": 1}), "depend on each other"),
        (lambda: Field((0, 9), only_if={"event": 1}, otherwise="last_sen"), "is no column"),
        (lambda: Field([0, 1], only_if={"event": 1}, otherwise="flg"), "is no column"),
        (lambda: Field((0, 1), only_if={"event": 1}, otherwise="last_seen"), "field's units"),
        (lambda: Field((0, 1), label="Event"), "another field's too"),
        (lambda: Field("date", only_if={"event": 1}, otherwise="last_seen"), "must be a date"),
    ],
)
def test_a_field_that_cannot_work_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        Review(patients(), "mrn", {"event": [0, 1], "other": make()})


def dates_read(cells, **options):
    review, drawn = begun(fields := {"onset": Field("date")})
    review.record(sheet(drawn[: len(cells)], fields, onset=cells), **options)
    return review.data.loc[drawn[: len(cells)], "onset"].dt.date.tolist()


def test_dates_as_people_write_them():
    cells = ["2021-03-04", "2021/3/4", "4 Mar 2021", "March 4th, 2021", "04MAR2021", 20210304]
    cells += ["2021-03-04T09:30:00", date(2021, 3, 4), pd.Timestamp("2021-03-04 23:00")]
    assert dates_read(cells) == [date(2021, 3, 4)] * 9
    assert dates_read(["04.03.2021", "25.03.2021"])[0] == date(2021, 3, 4)
    assert dates_read(["3/4/2021", "3/25/2021"])[0] == date(2021, 3, 4)
    assert dates_read(["3/4/2021"], dayfirst=True) == [date(2021, 4, 3)]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2021", "2021-03-25"], "could be 2021-03-04 or 2021-04-03"),
        (["03/04/2021", "25/03/2021", "03/25/2021"], "could be"),
        (["25/03/21"], "must be a date"),
        (["2021-02-30"], "must be a date"),
        ([44259], "must be a date"),
        (["2201-03-04"], "must be a date"),
    ],
)
def test_a_doubtful_date_is_not_guessed(cells, message):
    with pytest.raises(ValueError, match=message):
        dates_read(cells)


@pytest.fixture(scope="module")
def follow_up():
    study = twophase.datasets.clinic_follow_up(n=1500)
    cohort = study.complete.drop(columns=["early_art_ehr"]).rename_axis("mrn")
    charts = pd.DataFrame({name: cohort.pop(name) for name in ("event", "years")})
    cohort["last_seen"] = charts["years"].where(charts["event"] == 0, cohort["years_ehr"])
    roles = study.roles | DESIGN | {"treatment_proxy": None, "methods": "eem"}
    return cohort, charts, roles


def drawn_from(cohort, fields):
    review = Review(cohort, "mrn", fields)
    return review, review.draw(first_wave(review.data, outcome_proxy="event_ehr", budget=300), 0)


def test_a_date_goes_from_the_worklist_to_the_estimate(follow_up, tmp_path):
    cohort, charts, roles = follow_up
    start = pd.Timestamp("2010-01-01") + pd.to_timedelta(cohort.index.to_series(), "D")
    days = pd.to_timedelta(np.ceil(charts["years"] * 365), "D")
    cohort = cohort.assign(start=start + pd.Timedelta(hours=14), end=(start + days).astype(str))
    cohort.loc[charts["event"] == 1, "end"] = "2030-01-01"
    ended = Field("date", only_if={"event": 1}, otherwise="end", since="start")
    review, drawn = drawn_from(cohort, {"event": [0, 1], "ended": ended})
    review.worklist(path := tmp_path / "list.xlsx")
    book = openpyxl.load_workbook(path)
    for key, event, when, _ in book.active.iter_rows(min_row=2):
        event.value = int(charts.loc[int(key.value), "event"])
        when.value = (start + days)[int(key.value)].date() if event.value else None
    book.save(path)
    assert review.record(path)["reviewed"] == 300
    roles = roles | {"time": "ended", "time_proxy": None, "horizon": pd.Timedelta(days=1000)}
    by_hand = review.data.assign(event=charts["event"][drawn], ended=days[drawn])
    assert twophase.estimate(review.data, **roles).effect() == (
        twophase.estimate(by_hand, **roles).effect()
    )


def test_losing_every_chart_without_an_event_is_refused(follow_up):
    cohort, charts, roles = follow_up
    review, drawn = drawn_from(cohort, {"event": [0, 1], "years": (0, 10)})
    answers = charts.loc[drawn]
    is_event = answers["event"] == 1
    status = np.where(is_event, "reviewed", "unobtainable")
    review.record(answers.assign(years=answers["years"].where(is_event), status=status))
    with pytest.raises(ValueError, match=r"on which 'event' is 0 have a gap in \['years'\]"):
        twophase.estimate(review.data, **roles)


def test_an_unclear_answer_is_a_lost_chart_and_a_skipped_question_is_refused(follow_up):
    cohort, charts, _ = follow_up
    years = Field((0, 10), only_if={"event": 1})
    review, drawn = drawn_from(cohort, {"event": Field([0, 1], unclear=9), "years": years})
    answers = charts.loc[drawn].copy()
    answers.loc[drawn[:30], "event"] = 9
    review.record(answers.assign(years=answers["years"].where(answers["event"] == 1)))
    fit = twophase.mean(review.data, "event", proxy="event_ehr", **DESIGN)
    lost = review.data[["event_ehr", *DESIGN]].assign(event=charts["event"][drawn[30:]])
    assert fit.effect() == twophase.mean(lost, "event", proxy="event_ehr", **DESIGN).effect()
    assert fit.n_lost == 30
    assert "30 charts did not say what was asked" in fit.methods_text()
    unmarked = twophase.mean(review.data, "event", proxy="event_ehr", sampling_prob="sampling_prob")
    assert (unmarked.effect(), unmarked.n_lost) == (fit.effect(), 30)
    with pytest.raises(ValueError, match="'years' is empty on .* not asked.*otherwise="):
        twophase.mean(review.data, "years", proxy="years_ehr", **DESIGN)
    of_cases = twophase.mean(review.data, "years", eligible="event", **DESIGN).effect()
    assert of_cases.ci_low < charts.query("event == 1")["years"].mean() < of_cases.ci_high


NOTES = ["=HYPERLINK(1)", "'tis Mrs Quill", "NA", "-3, or\nso", "007"]


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_free_text_stays_text_through_a_worklist_and_the_file(ending, tmp_path):
    review, drawn = begun(FORM)
    review.record(sheet(drawn[:5], FORM, note=NOTES))
    review.worklist(path := tmp_path / f"list.{ending}")
    if ending == "xlsx":
        cells = openpyxl.load_workbook(path).active["F"][1:]
        assert {cell.data_type for cell in cells if cell.value} == {"s"}
        assert {cell.number_format for cell in cells} == {"@"}
    else:
        assert "'=HYPERLINK(1)" in path.read_text(encoding="utf-8")
    fresh, _ = begun(FORM)
    fresh.record(path)
    fresh.save(ledger := tmp_path / "review.json")
    assert Review.load(ledger, patients()).data.loc[drawn[:5], "note"].tolist() == NOTES


def test_free_text_reaches_no_fit_and_no_report(tmp_path):
    review, drawn = begun(fields := {"event": [0, 1], "note": Field("text")}, budget=80)
    review.record(sheet(drawn, fields, event=[key % 3 == 0 for key in drawn], note="Mrs Quill"))
    data = review.data.reset_index().merge(patients()[["mrn"]]).rename(columns={"note": "remark"})
    fit = twophase.mean(data, "event", proxy="flag", **DESIGN)
    fit.report(report := tmp_path / "report.html")
    converted = twophase.mean(review.data.convert_dtypes(), "event", proxy="flag", **DESIGN)
    assert b"Quill" not in pickle.dumps(converted)
    assert b"Quill" in pickle.dumps(data)
    assert b"Quill" not in pickle.dumps(fit) + report.read_bytes()
    with pytest.raises(ValueError, match="'remark' is a review's free text"):
        twophase.mean(data, "event", by="remark", **DESIGN)


def test_an_optional_column_may_be_absent_but_not_renamed():
    review, drawn = begun(FORM)
    assert review.record(sheet(drawn[:3], event=0))["reviewed"] == 3
    with pytest.raises(ValueError, match="one column named 'note'"):
        review.record(sheet(drawn[:3], FORM, event=0, note="p. 2").rename(columns={"note": "memo"}))


def test_one_reviewers_dates_do_not_settle_anothers():
    review, drawn = begun(fields := {"onset": Field("date")})
    dates = sheet(drawn[:2], fields, onset=["03/04/2021", "25/04/2021"], reviewer=["ana", "ben"])
    with pytest.raises(ValueError, match="could be"):
        review.record(dates)


def test_a_date_before_baseline_or_in_the_future_warns():
    fields = {"onset": Field("date", since="start")}
    review, drawn = begun(fields, cohort=patients().assign(start="2016-01-01"))
    with pytest.warns(TwoPhaseWarning, match=rf"2 charts, such as \['{drawn[0]}', '{drawn[2]}'\]"):
        review.record(sheet(drawn[:3], fields, onset=["2010-01-01", "2016-01-01", "2099-01-01"]))


def test_an_answer_that_hangs_on_an_empty_optional_field_keeps_the_chart_pending():
    optional = Field([0, 1], required=False)
    fields = {"event": [0, 1], "smoker": optional, "packs": Field((0, 9), only_if={"smoker": 1})}
    review, drawn = begun(fields)
    review.record(sheet(drawn[:2], fields, event=1, packs=[None, 2]))
    assert review.data.loc[drawn[:2], "review_status"].tolist() == ["reviewed", "pending"]
