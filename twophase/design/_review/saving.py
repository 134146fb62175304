"""Save a ledger without losing what its file holds, and erase withdrawn patients from backups."""

import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import pandas as pd

from twophase._files import backups_of, has_content, locked, replace_file, write_backup
from twophase.design._review.cohort import Records, renew_check
from twophase.design._review.ledger import Ledger, LogError
from twophase.design._review.sheets import read_sheet, without_rows
from twophase.design._review.stored import NewerFormatError, dump_form, dump_ledger, read_ledger
from twophase.design._review.worklists import sheets_that_hold

Relation = Literal["copy", "rerun", "other"]


@dataclass(frozen=True)
class Saved:
    """``merged`` is what the file now holds, if it is about the cohort that the copy has."""

    relation: Relation
    merged: Ledger | None
    problems: list[str]


def save_ledger(mine: Ledger, records: Records, path: Path, is_own_file: bool) -> Saved:
    """``is_own_file`` says that this copy was loaded from the file, or saved to it."""
    with locked(path):
        theirs = _read_if_review(path)
        if theirs is None:
            return _displace(mine, records, path, n_charts=0)
        take_withdrawals(mine, theirs)
        relation, n_charts = _relate(mine, theirs, is_own_file), _count_only_in(theirs, mine)
        if relation == "other":
            return _displace(mine, records, path, n_charts)
        try:
            _merge(mine, theirs)
        except LogError as conflict:
            if is_own_file or n_charts:
                raise _refusal(mine, path, conflict, relation) from None
            return _displace(mine, records, path, n_charts)  # no answer leaves the file
        merged = theirs if _have_same_cohort(mine, theirs) else None
        if merged is not None:
            renew_check(records, merged)
        replace_file(path, dump_ledger(theirs))
    return Saved(relation, merged, _remarks(path, relation, merged))


def _relate(mine: Ledger, theirs: Ledger, is_own_file: bool) -> Relation:
    """A rerun is a new review with no answers, set up as the file's was."""
    if is_own_file or theirs.setup.identity == mine.setup.identity:
        return "copy"
    if mine.has_answers or not theirs.has_answers:
        return "other"
    is_alike = _have_same_fields(mine, theirs) and _have_same_patients(mine, theirs)
    return "rerun" if is_alike else "other"


def _count_only_in(theirs: Ledger, mine: Ledger) -> int:
    """The charts with an answer that this copy lacks."""
    return sum(
        any(entry["key"] not in mine.entries for entry in chart.entries)
        for chart in theirs.charts.values()
    )


def _read_if_review(path: Path) -> Ledger | None:
    try:
        return read_ledger(path) if has_content(path) else None
    except NewerFormatError:
        raise
    except ValueError:
        return None


def _displace(mine: Ledger, records: Records, path: Path, n_charts: int) -> Saved:
    renew_check(records, mine)
    backup = replace_file(path, dump_ledger(mine), back_up=has_content(path))
    if backup is None:
        return Saved("other", None, [])
    problem = f"{path} held something else, and is kept as {backup.name}."
    if n_charts:
        problem = (
            f"{path} held a review with answers for {n_charts:,} charts that this one lacks. They "
            f"are now only in the backup: it is kept as {backup.name}. If that was not meant, "
            "rename it back, and go on with Review.load."
        )
    return Saved("other", None, [problem])


def _merge(mine: Ledger, theirs: Ledger) -> None:
    if mine.setup.id != theirs.setup.id or not _have_same_fields(mine, theirs):
        raise LogError("it now holds a review with other fields")
    if mine.setup.ids.equals(theirs.setup.ids):
        theirs.merge(mine)
    elif mine.entries.keys() - theirs.entries.keys() or not _have_same_patients(mine, theirs):
        raise LogError("it began with other patients, or with their IDs in another order")


def _refusal(mine: Ledger, path: Path, conflict: LogError, relation: Relation) -> ValueError:
    problem = f"This review cannot be merged with {path}, which is unchanged: {conflict}."
    if relation == "rerun":
        return ValueError(f"{problem} It has answers: open it with Review.load.")
    backup = write_backup(path, dump_ledger(mine))
    return ValueError(
        f"{problem} This copy is kept as {backup.name}. Load the file, and repeat there what you "
        "recorded, corrected or withdrew since your last save. Only the file's draw counts."
    )


def _remarks(path: Path, relation: Relation, merged: Ledger | None) -> list[str]:
    if relation == "rerun":
        return [
            f"{path} already holds this review, with answers, and keeps them. This new Review "
            "lacks them: to go on, open the file with Review.load."
        ]
    if merged is None:
        return [
            f"Your work is saved, but {path} is about another extract of the cohort. Load it with "
            "that extract to see the others' work, or with yours and refresh=True if it is newer."
        ]
    return []


def hidden_disputes(mine: Ledger, merged: Ledger) -> list[str]:
    """For a copy that does not take in the file: a warning if its answers are disputed there."""
    keys = [
        k for k, chart in mine.charts.items() if merged.charts[k].disputed and not chart.disputed
    ]
    if not keys:
        return []
    return [
        f"For {len(keys):,} charts, such as {keys[:5]}, the file has other answers than this "
        "Review, so they are disputed there. Load it, and rule on them."
    ]


def take_withdrawals(mine: Ledger, theirs: Ledger) -> None:
    """Whatever else happens, no copy may write a withdrawn patient's answers again."""
    if mine.setup.id != theirs.setup.id or mine.form.fields.keys().isdisjoint(theirs.form.fields):
        return  # another study, whose IDs may be other people
    for entry in theirs.entries.values():
        if entry["kind"] == "withdrawal" and entry["key"] not in mine.entries:
            known = [key for key in entry["ids"] if key in mine.ids]
            if known == entry["ids"]:
                mine.apply(entry)
            elif known:
                mine.add("withdrawal", ids=known, reason=entry["reason"])


def is_same_study(one: Ledger, other: Ledger) -> bool:
    """A copy, or a review that was set up again with the same fields and patients."""
    is_alike = _have_same_fields(one, other) and _have_same_patients(other, one)
    return is_alike or one.setup.identity == other.setup.identity


def _have_same_fields(one: Ledger, other: Ledger) -> bool:
    return dump_form(one.form) == dump_form(other.form)


def _have_same_patients(mine: Ledger, theirs: Ledger) -> bool:
    """At the file's start or after a refresh, and apart from those who withdrew."""
    if mine.setup.id != theirs.setup.id:
        return False
    if mine.setup.ids.equals(theirs.setup.ids):
        return True
    added: list[list[str]] = [[], *(entry["added"] for entry in theirs.refreshes)]
    ids = theirs.setup.ids
    for more in added:
        ids = ids.append(pd.Index(more, dtype=object))
        if set(ids.symmetric_difference(mine.setup.ids, sort=False)) <= theirs.withdrawn:
            return True
    return False


def _have_same_cohort(mine: Ledger, merged: Ledger) -> bool:
    return (
        len(mine.refreshes) == len(merged.refreshes)
        and mine.setup.columns == merged.setup.columns
        and mine.ids.equals(merged.ids)
    )


def clean_backups(ledger: Ledger, keys: set[str], files: list[Path]) -> list[Path]:
    """Returns the files that are left. ``files`` are the ledger's own; a save reaches just one."""
    ledger_backups, logged = [b for file in files for b in backups_of(file).values()], ledger.sheets
    for path in (path for path in ledger_backups if _holds(path, keys)):
        with suppress(OSError, ValueError):  # it is then named below
            if is_same_study(ledger, backup := read_ledger(path)):
                take_withdrawals(backup, ledger)
                replace_file(path, dump_ledger(backup))
                logged = logged + backup.sheets
    sheets = list(dict.fromkeys(Path(entry["path"]) for entry in logged))
    sheet_backups = [backup for sheet in sheets for backup in backups_of(sheet).values()]
    for path in sheets_that_hold(ledger, keys, sheet_backups):
        with suppress(OSError):
            replace_file(path, _without(path, ledger, keys))
    copies = dict.fromkeys([*files, *ledger_backups] if len(files) > 1 else ledger_backups)
    left = sorted(path for path in copies if _holds(path, keys))
    return left + sheets_that_hold(ledger, keys, sheets + sheet_backups)


def describe_leftovers(paths: list[Path]) -> list[str]:
    if not paths:
        return []
    return [
        "These files may still hold the answers of patients who withdrew: "
        f"{', '.join(map(str, paths))}. Save again to a ledger that is in use. Delete the others, "
        "or those rows."
    ]


def _without(path: Path, ledger: Ledger, keys: set[str]) -> bytes:
    sheet, gone = read_sheet(path, ledger.setup), defaultdict(list)
    for row in (row for row in sheet.rows if ledger.find_id(row.id) in keys):
        gone[row.title].append(row.position)
    return without_rows(path, sheet.separator, gone)


def _holds(path: Path, keys: set[str]) -> bool:
    if not path.is_file():
        return False
    try:
        charts = read_ledger(path).charts
    except ValueError:  # a damaged ledger can still be read by eye
        content = path.read_bytes()
        return any(json.dumps(key, ensure_ascii=False).encode() in content for key in keys)
    except OSError:  # someone else's, so we cannot tell
        return True
    return any(charts[key].entries for key in keys & charts.keys())
