"""Erase a withdrawn patient from our backups, and name the other files that may hold them."""

import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from twophase._files import backups_of, replace_file
from twophase.design._review.ledger import Ledger
from twophase.design._review.saving import is_same_study, take_withdrawals
from twophase.design._review.sheets import read_sheet
from twophase.design._review.stored import dump_ledger, read_ledger
from twophase.design._review.tables import without_rows
from twophase.design._review.worklists import sheets_that_hold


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
