import shutil

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from reviews import DESIGN, EVENT, FORM, begun, draw, patients, recorded, sheet

import twophase
from twophase import TwoPhaseWarning
from twophase.design import Field, Review, first_wave, next_wave

pytestmark = pytest.mark.filterwarnings("error")


def finished():
    review, drawn = begun(budget=80)
    review.record(sheet(drawn, event=[key % 3 == 0 for key in drawn]))
    return review, drawn


def prevalence(data):
    return twophase.mean(data, "event", proxy="flag", **DESIGN)


def test_a_withdrawal_erases_and_no_stale_copy_undoes_it(tmp_path):
    review, (key, other, *_) = begun(FORM)
    answers = sheet([key, other], FORM, event=0, note=["Mrs Quill", "kept"])
    review.record(answers)
    review.correct(key, {"note": "Quill again"}, "Quill rang")
    review.save(path := tmp_path / "review.json")
    stale = Review.load(path, patients())
    restored = Review.load(shutil.copy(path, tmp_path / "old.json"), patients())
    assert review.withdraw([key], "asked to leave") == []
    review.save(path)
    stale.correct(key, {"note": "Quill once more"})
    stale.save(path)
    with pytest.warns(TwoPhaseWarning, match=r"may still hold .*old\.json"):
        restored.save(path)
    assert "Quill" not in path.read_text()
    for copy in (stale, restored):
        assert copy.data["note"].dropna().to_dict() == {other: "kept"}
    with pytest.warns(TwoPhaseWarning, match="row 2: the patient withdrew"):
        review.record(answers)
    with pytest.raises(ValueError, match="has withdrawn"):
        review.correct(key, {"event": 1})
    rebuilt, _ = begun(FORM, 201, cohort=patients(201))
    rebuilt.record(answers)
    with pytest.raises(ValueError, match=rf"IDs \['{key}'\] withdrew from it"):
        rebuilt.save(path)
    rebuilt.withdraw([key])
    with pytest.warns(TwoPhaseWarning, match="kept as"):
        rebuilt.save(path)
    assert recorded(path, "note", patients(201)) == {other: "kept"}


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_withdrawal_cleans_our_backups_and_names_the_other_files(tmp_path, kind):
    review, drawn = begun(EVENT | {"note": Field("text", required=False)})
    review.worklist(worklist := tmp_path / f"list.{kind}")
    answers = sheet(drawn[:3], event=1, note=["secret", "a; b", "c"])
    answers.to_csv(worklist, index=False, sep=";") if kind == "csv" else answers.to_excel(worklist)
    review.record(worklist)
    review.record(shutil.copy(worklist, returned := tmp_path / f"returned.{kind}"))
    review.worklist(worklist)
    review.save(path := tmp_path / "review.json")
    shutil.copy(path, backup := tmp_path / "review.backup-1.json")
    other = begun({"stroke": [0, 1]})[0]
    other.record(sheet(drawn[:1], ["stroke"], stroke=1))
    other.save(foreign := tmp_path / "review.backup-2.json")
    before = foreign.read_bytes()

    with pytest.warns(TwoPhaseWarning, match=r"review\.backup-2\.json, .*returned"):
        assert review.withdraw(drawn[:1]) == [foreign, returned]
    assert (recorded(backup), foreign.read_bytes()) == (dict.fromkeys(drawn[1:3], 1), before)
    assert b"secret" not in backup.read_bytes()
    again = begun(EVENT | {"note": Field("text", required=False)})[0]
    again.record(tmp_path / f"list.backup-1.{kind}")
    assert again.data["note"].dropna().to_dict() == {drawn[1]: "a; b", drawn[2]: "c"}
    assert review.withdraw(drawn[-1:]) == []


def test_a_drawn_patient_who_withdraws_is_a_lost_chart():
    review, drawn = finished()
    before = review.data
    review.withdraw(drawn[:3])
    assert_frame_equal(review.data[list(DESIGN)], before[list(DESIGN)])
    lost = before.assign(event=before["event"].drop(drawn[:3])).drop(columns="review_status")
    fit = prevalence(review.data)
    assert (fit.effect(), fit.n_lost) == (prevalence(lost).effect(), 3)
    assert "3 drawn patients withdrew" in fit.methods_text()


def test_a_patient_who_withdrew_is_on_no_worklist(tmp_path):
    review = Review(patients(), "mrn", EVENT)
    review.withdraw([1005])
    assert draw(review, 200) == [key for key in patients()["mrn"] if key != 1005]
    review.worklist(path := tmp_path / "list.csv")
    assert len(pd.read_csv(path)) == 199


def test_the_cohort_may_lack_those_who_withdrew(tmp_path):
    review, drawn = finished()
    review.save(path := tmp_path / "review.json")
    gone = [drawn[0], review.data.query("not selected").index[0]]
    for copy, key in [(Review.load(path, patients()), key) for key in gone]:
        copy.withdraw([key])
        copy.refresh(patients()[patients()["mrn"] != key])
        copy.save(path)
    fewer = patients().query("mrn not in @gone")
    loaded = Review.load(path, fewer)
    assert_frame_equal(loaded.data, review.data.drop(gone))
    fit = prevalence(loaded.data)
    assert (fit.n_lost, prevalence(loaded.data[:150]).n_lost) == (1, 0)
    assert fit.flow()["n"].tolist()[:3] == [len(patients()), len(drawn), 1]
    fit.report(report := tmp_path / "report.html")
    assert f"of {len(patients())} rows" in fit.methods_text()
    assert f"of {len(patients())} rows" not in report.read_text("utf-8")
    assert "2 patients who withdrew with their records are not in" in fit.methods_text()
    assert loaded.record(sheet(loaded.draw(next_wave(fit, 10), 0), event=0))["drawn"] == 90
    with pytest.raises(ValueError, match=r"\['flag'\] have other values"):
        Review.load(path, fewer.assign(flag=1 - fewer["flag"]))
    loaded.withdraw(drawn[1:9])
    loaded.refresh(fewer[~fewer["mrn"].isin(drawn[:9])])
    with pytest.warns(TwoPhaseWarning, match="9 drawn patients withdrew with their records"):
        prevalence(loaded.data)


def grown():
    """The new patients' IDs sort before and after the old."""
    more = patients(60).assign(mrn=[*range(30), *range(2000, 2030)])
    return pd.concat([patients(), more]).assign(last_seen=lambda d: d["last_seen"] + 1), more["mrn"]


def test_new_rows_need_a_wave_and_old_rows_keep_their_chance(tmp_path):
    (review, _), (cohort, new) = finished(), grown()
    before = review.data
    review.refresh(cohort)
    assert review.data.index.is_monotonic_increasing
    assert set(review.data.loc[new, "review_status"]) == {"new"}
    with pytest.raises(ValueError, match="60 rows are new since the last wave"):
        prevalence(review.data)
    with pytest.warns(TwoPhaseWarning, match="1 of 260"):
        review.mark_ineligible([0])
    plan = first_wave(review.data, outcome_proxy="flag", budget=20)
    drawn = review.draw(plan, 0)
    assert set(drawn) < set(new)
    with pytest.raises(ValueError, match="other rows"):
        review.draw(plan, 1)
    review.record(sheet(drawn, event=drawn % 2))
    review.save(path := tmp_path / "review.json")
    data = Review.load(path, cohort).data
    assert_frame_equal(data, review.data)
    assert_frame_equal(data.drop(new[1:]), before.assign(last_seen=before["last_seen"] + 1))
    assert_series_equal(data.loc[new[1:], "sampling_prob"], plan.wave_prob, check_names=False)
    assert len(review.draw(next_wave(prevalence(data), 10), 0)) == 10
    with pytest.raises(ValueError, match="60 IDs are gone"):
        Review.load(path, patients())


def test_a_wave_for_the_old_rows_merges_with_a_refresh(tmp_path):
    (review, _), (cohort, new) = finished(), grown()
    review.save(path := tmp_path / "review.json")
    Review.load(path, cohort, refresh=True).save(path)
    review.record(sheet(review.draw(next_wave(prevalence(review.data), 10), 0), event=1))
    with pytest.warns(TwoPhaseWarning, match="another extract"):
        review.save(path)
    columns = ["event", *DESIGN]
    assert_frame_equal(Review.load(path, cohort).data.drop(new)[columns], review.data[columns])


def test_an_extract_that_drops_patients_or_needed_columns_is_refused():
    review, _ = begun(FORM)
    with pytest.raises(ValueError, match=r"lacks 1 patients, such as \['1000'\]"):
        review.refresh(patients()[1:])
    with pytest.raises(ValueError, match="one column named 'last_seen'"):
        review.refresh(patients().drop(columns="last_seen"))
    assert_frame_equal(review.data, begun(FORM)[0].data)


def test_going_back_to_an_earlier_extract_warns():
    review, _ = begun()
    review.refresh(patients().assign(last_seen=1))
    with pytest.warns(TwoPhaseWarning, match="earlier extract"):
        review.refresh(patients())


def test_with_two_ledgers_the_one_not_saved_again_is_named(tmp_path):
    review, drawn = finished()
    review.save(live := tmp_path / "live.json")
    review.save(archive := tmp_path / "archive.json")
    with pytest.warns(TwoPhaseWarning, match="Save again"):
        assert review.withdraw(drawn[:1]) == [archive, live]
    with pytest.warns(TwoPhaseWarning, match=r"withdrew: [^,]*archive\.json\. Save"):
        review.save(live)


@pytest.mark.parametrize("first", [0, 1])
def test_one_extract_is_one_refresh_whoever_knew_of_a_withdrawal(tmp_path, first):
    path, review = tmp_path / "review.json", Review(patients(12), "mrn", {"dose": (0, 9)})
    drawn = draw(review, 4)
    review.save(path)
    copies = [review, Review.load(path, patients(12))]
    review.withdraw(drawn[:1])
    for copy in (copies[first], copies[1 - first]):
        copy.refresh(patients(20))
        copy.save(path)
    for cohort in (patients(20), patients(20).query(f"mrn != {drawn[0]}")):
        assert Review.load(path, cohort).data["review_status"].eq("pending").sum() == 3


def test_rows_outside_a_domain_are_not_new():
    cohort = patients().assign(adult=lambda d: d["last_seen"] > 5)
    more = cohort[:70].assign(mrn=range(70))
    review, roles = Review(cohort, "mrn", EVENT), {"outcome_proxy": "flag", "where": "adult"}
    review.draw(first_wave(review.data, **roles, budget=20), 0)
    review.refresh(pd.concat([cohort, more]))
    assert review.data.query("review_status == 'new'").index.tolist() == list(range(70))
    assert review.draw(first_wave(review.data, **roles, budget=10), 0).max() < 70
    assert "new" not in {*review.data["review_status"]}


def test_a_sheet_that_cannot_be_made_out_is_named(tmp_path):
    review, drawn = begun()
    sheet(drawn, event=1).to_csv(path := tmp_path / "back.csv", index=False)
    review.record(path)
    path.write_text(path.read_text().replace("mrn", "patient"))
    with pytest.warns(TwoPhaseWarning, match="may still hold"):
        assert review.withdraw(drawn[:1]) == [path]
