import errno
import multiprocessing
import os
import signal
import stat
import warnings

import pandas as pd
import pytest
from reviews import DESIGN, EVENT, begun, draw, patients, recorded, sheet, visible

import twophase
from twophase import TwoPhaseWarning
from twophase.design import Review, next_wave

pytestmark = pytest.mark.filterwarnings("error::twophase.TwoPhaseWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, modes and links")


@pytest.fixture
def shared(tmp_path):
    review, drawn = begun(budget=80)
    review.save(path := tmp_path / "review.json")
    return path, drawn


def two_copies(path):
    return Review.load(path, patients()), Review.load(path, patients())


def second_wave(review, seed):
    fit = twophase.mean(review.data, "event", proxy="flag", **DESIGN)
    return review.draw(next_wave(fit, 20), seed).tolist()


def test_two_people_keep_each_others_answers(shared):
    path, drawn = shared
    first, second = two_copies(path)
    first.record(sheet(drawn[:50], event=1))
    second.record(sheet(drawn[49:], event=0))
    first.save(path)
    second.save(path)
    assert recorded(path) == dict.fromkeys(drawn[:49], 1) | dict.fromkeys(drawn[50:], 0)
    assert second.disagreements().to_numpy().tolist() == [[drawn[49], "event", 1, 0]]
    assert visible(path.parent) == ["review.json"]


def test_a_correction_replaces_only_what_its_author_saw(shared):
    path, (key, *_) = shared
    first, second = two_copies(path)
    first.record(sheet([key], event=1))
    first.correct(key, {"event": 0})
    second.record(sheet([key], event=1), reviewer="ana")
    first.save(path)
    second.save(path)
    row = second.disagreements().iloc[0]
    assert (row["correction"], row["ana"]) == (0, 1)


def test_the_set_up_script_run_again_changes_nothing(shared):
    path, drawn = shared
    review = Review.load(path, patients())
    review.record(sheet(drawn, event=1))
    review.save(path)
    for again in (Review(patients(), "mrn", EVENT), begun(budget=80)[0]):
        with pytest.warns(TwoPhaseWarning, match="already holds this review"):
            again.save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="wave 1 is not the same"):
        begun(budget=80, seed=1)[0].save(path)
    assert path.read_bytes() == before
    assert recorded(path) == dict.fromkeys(drawn, 1)
    assert visible(path.parent) == ["review.json"]


def test_a_whole_script_run_again_draws_no_further_wave(tmp_path):
    def script():
        review, drawn = begun(budget=80)
        review.save(path := tmp_path / "review.json")
        review.record(sheet(drawn, event=[key % 3 == 0 for key in drawn]))
        review.save(path)
        review.record(sheet(second_wave(review, 1), event=0))
        review.save(path)
        return review.data, path.read_bytes()

    data, content = script()
    with pytest.warns(TwoPhaseWarning, match="already holds this review"):
        again, content_again = script()
    pd.testing.assert_frame_equal(again, data)
    assert content_again == content


def test_two_draws_of_one_wave_are_refused_and_both_kept(shared):
    path, drawn = shared
    review = Review.load(path, patients())
    review.record(sheet(drawn, event=[key % 3 == 0 for key in drawn]))
    review.save(path)
    first, second = two_copies(path)
    first.record(sheet(ours := second_wave(first, 1), event=1))
    second.record(sheet(theirs := second_wave(second, 2), event=0))
    first.save(path)
    with pytest.raises(ValueError, match=r"wave 2 is not the same.*review\.backup-1\.json"):
        second.save(path)
    assert recorded(path).keys() == {*drawn, *ours}
    assert recorded(path.with_name("review.backup-1.json")).keys() == {*drawn, *theirs}


def test_marking_ineligible_does_not_merge_with_a_wave_that_ignored_it(tmp_path):
    Review(patients(), "mrn", EVENT).save(path := tmp_path / "review.json")
    first, second = two_copies(path)
    draw(first, 40)
    first.save(path)
    with pytest.warns(TwoPhaseWarning, match="ineligible"):
        second.mark_ineligible([1001])
    with pytest.raises(ValueError, match="marked ineligible"):
        second.save(path)


def test_any_other_file_is_kept_as_a_numbered_backup(tmp_path):
    patients().to_csv(path := tmp_path / "cohort.csv")
    contents = []
    for value in (0, 1):
        contents.append(path.read_bytes())
        review, drawn = begun()
        review.record(sheet(drawn, event=value))
        with pytest.warns(TwoPhaseWarning, match=f"kept as cohort.backup-{value + 1}.csv"):
            review.save(path)
    assert [(tmp_path / f"cohort.backup-{k}.csv").read_bytes() for k in (1, 2)] == contents
    assert recorded(path) == dict.fromkeys(drawn, 1)


def test_a_rebuilt_review_says_how_many_answers_it_displaces(shared):
    path, drawn = shared
    for review, count in ((Review.load(path, patients()), 30), (begun(budget=80)[0], 4)):
        review.record(sheet(drawn[:count], event=1))
        with warnings.catch_warnings(record=True, action="always") as said:
            review.save(path)
    assert "answers for 26 charts that this one lacks" in str(said[0].message)


def test_a_reruns_other_answer_is_a_dispute_in_the_file(shared):
    path, drawn = shared
    review, again = Review.load(path, patients()), begun(budget=80)[0]
    review.record(sheet(drawn[:1], event=1))
    review.save(path)
    with pytest.warns(TwoPhaseWarning, match="already holds"):
        again.save(path)
    again.record(sheet(drawn[:1], event=0))
    again.save(path)
    assert Review.load(path, patients()).disagreements()["id"].tolist() == drawn[:1]


def test_a_copy_from_elsewhere_with_another_draw_displaces_no_answers(tmp_path):
    review = Review(patients(), "mrn", EVENT)
    review.save(home := tmp_path / "home.json")
    review.record(sheet(draw(review, 40), event=1))
    review.save(path := tmp_path / "review.json")
    drawn = draw(away := Review.load(home, patients()), 40, seed=1)
    with pytest.raises(ValueError, match="wave 1 is not the same"):
        away.save(path)
    assert len(recorded(path)) == 40
    kept = Review.load(tmp_path / "review.backup-1.json", patients())
    assert kept.data.query("selected").index.tolist() == drawn


def test_a_copy_taken_home_merges_when_it_comes_back(shared):
    path, drawn = shared
    Review.load(path, patients()).save(home := path.with_name("home.json"))
    away, there = Review.load(home, patients()), Review.load(path, patients())
    for review, key in ((there, drawn[0]), (away, drawn[1])):
        review.record(sheet([key], event=1))
        review.save(path)
    assert recorded(path).keys() == set(drawn[:2])


@posix
def test_links_modes_and_groups_are_kept(tmp_path):
    review, drawn = begun()
    mask = os.umask(0o027)
    try:
        review.save(path := tmp_path / "team.json")
    finally:
        os.umask(mask)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert stat.S_IMODE((tmp_path / ".team.json.lock").stat().st_mode) == 0o666
    group = 12345 if os.geteuid() == 0 else os.getgroups()[-1]
    os.chown(path, -1, group)
    path.chmod(0o664)
    (link := tmp_path / "mine.json").symlink_to(path)
    review.record(sheet(drawn, event=1))
    review.save(link)
    assert link.is_symlink()
    assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) == (0o664, group)
    assert len(recorded(path)) == 40


def in_processes(task, arguments):
    context = multiprocessing.get_context("fork")
    processes = [context.Process(target=task, args=(argument,)) for argument in arguments]
    for process in processes:
        process.start()
    for process in processes:
        process.join(60)
    return [process.exitcode for process in processes]


@posix
def test_eight_processes_save_at_once(shared):
    path, drawn = shared
    together = multiprocessing.get_context("fork").Barrier(8)

    def work(number):
        review = Review.load(path, patients())
        for key in drawn[number::8]:
            review.record(sheet([key], event=key % 2), reviewer=f"r{number}")
            together.wait(60)
            review.save(path)

    assert in_processes(work, range(8)) == [0] * 8
    assert recorded(path) == {key: key % 2 for key in drawn}
    assert visible(path.parent) == ["review.json"]


@posix
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_killed_save_blocks_nobody(shared, step):
    path, drawn = shared
    doomed, survivor = two_copies(path)

    def die(_):
        setattr(os, step, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        doomed.record(sheet(drawn[:1], event=1))
        doomed.save(path)

    assert in_processes(die, [None]) == [-signal.SIGKILL]
    assert recorded(path) == {}
    assert len(visible(path.parent)) == 2
    survivor.record(sheet(drawn[1:2], event=0))
    survivor.save(path)
    assert recorded(path) == {drawn[1]: 0}
    assert visible(path.parent) == ["review.json"]


@posix
def test_a_full_disk_harms_no_file_and_the_save_can_be_repeated(shared):
    import resource

    path, drawn = shared
    review = Review.load(path, patients())
    review.worklist(worklist := path.with_name("list.csv"))
    review.record(sheet(drawn[:5], event=1))
    before = path.read_bytes(), worklist.read_bytes()

    def fill(_):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        for write, target in ((review.save, path), (review.worklist, worklist)):
            with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
                write(target)
        assert (path.read_bytes(), worklist.read_bytes()) == before
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        review.save(path)

    assert in_processes(fill, [None]) == [0]
    assert len(recorded(path)) == 5
    assert visible(path.parent) == ["list.csv", "review.json"]


def test_a_path_that_cannot_be_a_file_is_refused(tmp_path):
    review, _ = begun()
    with pytest.raises(ValueError, match="is a folder"):
        review.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        review.save(tmp_path / "absent" / "review.json")


def test_another_studys_file_is_never_merged_and_erases_nothing(tmp_path):
    others = patients().assign(last_seen=1)  # other people, with the same numbers
    (ours, drawn), (theirs, _) = begun(), begun(cohort=others)
    ours.record(sheet(drawn, event=1))
    theirs.record(sheet(drawn, event=0))
    theirs.save(path := tmp_path / "theirs.json")
    with pytest.raises(ValueError, match="holds another review.*new extract"):
        begun()[0].save(path)
    with pytest.warns(TwoPhaseWarning, match="kept as"):
        ours.save(path)
    theirs.withdraw(drawn[:3])
    with pytest.raises(ValueError, match="holds another review.*own file back"):
        theirs.save(path)
    with pytest.warns(TwoPhaseWarning, match="may still hold"):
        theirs.save(new := tmp_path / "new.json")
    with pytest.raises(ValueError, match="withdrew from it"):
        ours.save(new)
    assert ours.data["event"].sum() == sum(recorded(path).values()) == 40
    assert recorded(new, cohort=others) == dict.fromkeys(drawn[3:], 0)


def refuse_renames(monkeypatch, ending, times):
    replace, refused = os.replace, []

    def as_windows_does(source, target):
        if str(target).endswith(ending) and len(refused) < times:
            refused.append(target)
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr("os.replace", as_windows_does)
    monkeypatch.setattr("time.sleep", lambda _: None)


def test_a_rename_that_is_refused_for_a_moment_is_tried_again(shared, monkeypatch):
    path, drawn = shared
    review = Review.load(path, patients())
    review.record(sheet(drawn, event=1))
    refuse_renames(monkeypatch, ".json", times=3)
    review.save(path)
    assert len(recorded(path)) == 80


def test_a_worklist_that_is_open_in_excel_leaves_all_as_they_were(tmp_path, monkeypatch):
    review, _ = begun()
    review.worklist(tmp_path / "w.csv", reviewers=["r1", "r3"])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    refuse_renames(monkeypatch, "r3.csv", times=99)
    with pytest.raises(PermissionError, match="w_r3.csv is open in another program"):
        review.worklist(tmp_path / "w.csv", reviewers=["r1", "r2", "r3"])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert "r1 20, r3 20" in str(review)
