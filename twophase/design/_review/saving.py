"""Save a ledger without losing what its file holds, and erase withdrawn patients from backups."""

import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from twophase._files import backups_of, has_content, locked, replace_file, write_backup
from twophase.design._review.cohort import Records, renew_check
from twophase.design._review.ledger import Ledger, LogError
from twophase.design._review.sheets import read_sheet
from twophase.design._review.stored import NewerFormatError, dump_form, dump_ledger, read_ledger
from twophase.design._review.tables import without_rows
from twophase.design._review.worklists import sheets_that_hold

Relation = Literal["copy", "rerun", "other"]


class Saved(NamedTuple):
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
        relation, n_charts = _relate(mine, theirs, is_own_file), _count_only_in(theirs, mine)
        if relation == "other":
            _check_displaceable(mine, theirs, path, is_own_file)
            return _displace(mine, records, path, n_charts)
        take_withdrawals(mine, theirs)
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
    problems = []
    if relation == "rerun":
        problems.append(f"{path} already holds this review, with answers. Go on with Review.load.")
    elif merged is None:
        problems.append(
            f"Your work is saved, but {path} is about another extract of the cohort. Load it with "
            "that extract to see the others' work, or with yours and refresh=True if it is newer."
        )
    return Saved(relation, merged, problems)


def _relate(mine: Ledger, theirs: Ledger, is_own_file: bool) -> Relation:
    """A rerun is a new review with no answers, set up as the file's was."""
    if not is_same_study(mine, theirs):
        return "other"
    if is_own_file or theirs.setup.identity == mine.setup.identity:
        return "copy"
    return "rerun" if theirs.has_answers and not mine.has_answers else "other"


def _check_displaceable(mine: Ledger, theirs: Ledger, path: Path, is_own_file: bool) -> None:
    """Refuse where we cannot tell whether the two are about the same people."""
    gone = sorted(k for k in theirs.withdrawn if k in mine.charts and mine.charts[k].entries)
    if is_own_file:
        remedy = "Put your own file back from its backup, or save this review to a new path"
    elif gone:
        remedy = f"The IDs {gone} withdrew from it. If they are yours too, withdraw() them first"
    elif theirs.has_answers and not mine.has_answers and _are_set_up_alike(mine, theirs):
        remedy = "If yours is only a new extract, open the file with Review.load and refresh=True"
    else:
        return
    raise ValueError(f"{path} holds another review, and is unchanged. Check the path. {remedy}.")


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
    loss = f"a review with answers for {n_charts:,} charts that this one lacks"
    problem = (
        f"{path} {f'held {loss}' if n_charts else 'was damaged, or held something else'}, and is "
        f"kept as {backup and backup.name}. If that was not meant, rename it back."
    )
    return Saved("other", None, [problem] if backup else [])


def _merge(mine: Ledger, theirs: Ledger) -> None:
    is_in_order = mine.setup.ids.equals(theirs.setup.ids)
    if not _are_set_up_alike(mine, theirs) or not (
        is_in_order or {*mine.entries} <= {*theirs.entries}
    ):
        raise LogError("it began with other fields or patients, or with the IDs in another order")
    theirs.merge(mine)


def _refusal(mine: Ledger, path: Path, conflict: LogError, relation: Relation) -> ValueError:
    problem = f"This review cannot be merged with {path}, which is unchanged: {conflict}."
    if relation == "rerun":
        return ValueError(f"{problem} It has answers: open it with Review.load.")
    backup = write_backup(path, dump_ledger(mine))
    return ValueError(
        f"{problem} This copy is kept as {backup.name}. Load the file, and repeat there what you "
        "recorded, corrected or withdrew since your last save. Only the file's draw counts."
    )


def take_withdrawals(mine: Ledger, theirs: Ledger) -> None:
    """Even if the two cannot be merged, no copy may write a withdrawn patient's answers again."""
    for entry in theirs.entries.values():
        if entry["kind"] == "withdrawal" and (known := [k for k in entry["ids"] if k in mine.ids]):
            mine.add("withdrawal", ids=known, reason=entry["reason"])


def is_same_study(mine: Ledger, theirs: Ledger) -> bool:
    """A copy, or a review that was set up again with the same fields, patients and values."""
    own, extracts = mine.setup.columns.items(), [*theirs.refreshes, theirs.check]
    digests = [theirs.setup.columns.items(), *(each["columns"].items() for each in extracts)]
    is_alike = any(own >= each or own <= each for each in digests) and _are_set_up_alike(
        mine, theirs
    )
    return is_alike or mine.setup.identity == theirs.setup.identity


def _are_set_up_alike(mine: Ledger, theirs: Ledger) -> bool:
    """The patients may be those of a later extract, and may lack those who withdrew."""
    own, first = mine.setup, theirs.setup
    if own.id != first.id or dump_form(mine.form) != dump_form(theirs.form):
        return False
    return own.ids.isin(theirs.ids).all() and {*first.ids.difference(own.ids)} <= theirs.withdrawn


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
            if is_same_study(backup := read_ledger(path), ledger):
                take_withdrawals(backup, ledger)
                replace_file(path, dump_ledger(backup))
                logged = logged + backup.sheets
    sheets = list(dict.fromkeys(Path(entry["path"]) for entry in logged))
    sheet_backups = [backup for sheet in sheets for backup in backups_of(sheet).values()]
    for path in sheets_that_hold(ledger, keys, sheet_backups):
        with suppress(OSError, ValueError):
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
    sheet, gone = read_sheet(path, ledger), defaultdict(list)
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
