"""Hand out worklists without harm to those already out, and know them when they come back."""

import io
import os
import re
import zipfile
from pathlib import Path, PureWindowsPath
from typing import Any

from twophase._files import file_to_write, has_content, replace_file
from twophase.design._review.answers import check_sheet
from twophase.design._review.assignment import deal, still_to_read
from twophase.design._review.chart import Chart
from twophase.design._review.ledger import Ledger
from twophase.design._review.rendering import render
from twophase.design._review.sheets import Sheet, read_sheet


def paths_for(path: Path, team: list[str]) -> dict[str, Path]:
    endings = {name: re.sub(r"[^\w.-]+", "_", name) for name in team}
    if len({ending.casefold() for ending in endings.values()}) < len(team):
        raise ValueError(f"The reviewers {team} would share a file. Tell them apart by letters.")
    return {
        name: path.with_name(f"{path.stem}_{end}{path.suffix}") for name, end in endings.items()
    }


def write_worklists(ledger: Ledger, paths: dict[Any, Path], team: list[str], double: float) -> None:
    """``paths`` is by reviewer, or by None if there is no team. All are checked first."""
    readers = deal(ledger, team, double) if team else {}
    charts: dict[str | None, dict[str, Any]] = {name: {} for name in paths}
    for key, chart in ledger.charts.items():
        names: list[Any] = still_to_read(ledger, key, readers[key]) if key in readers else []
        if not team and chart.status == "pending":
            names = [None]
        for name in charts.keys() & names:
            charts[name][key] = _begun(chart, name)
    if not any(charts.values()):
        raise ValueError("No chart is pending. Draw a wave first.")
    contents = {name: render(path, ledger.setup, charts[name]) for name, path in paths.items()}
    files = {name: file_to_write(path) for name, path in paths.items()}
    was_typed_in = {name: _check_replaceable(paths[name], ledger, name) for name in paths}
    for name, file in files.items():
        replace_file(file, contents[name], back_up=was_typed_in[name])
        log_sheet(ledger, paths[name], name, is_worklist=True)
    if changed := {
        key: names for key, names in readers.items() if names != ledger.assigned.get(key)
    }:
        ledger.add("assignment", number=len(ledger.entries), readers=changed)


def log_sheet(ledger: Ledger, path: Path, reviewer: str | None, is_worklist: bool) -> None:
    """So that a withdrawal can say where else a patient's answers are."""
    ledger.add("sheet", path=os.path.realpath(path), reviewer=reviewer, is_worklist=is_worklist)


def whose_sheet(ledger: Ledger, path: Path, reviewer: str | None) -> str | None:
    """A sheet recorded under a second name would agree with itself, and flatter the reviewers."""
    owners = {
        PureWindowsPath(entry["path"]).name: entry["reviewer"]  # it splits at either slash
        for entry in ledger.sheets
        if entry["is_worklist"]
    }
    owner = owners.get(path.name)
    if None not in (owner, reviewer) and owner != reviewer:
        raise ValueError(
            f"{path.name} was written for {owner!r}, not for {reviewer!r}. Check reviewer=. If "
            f"{reviewer!r} took it over, rename the file."
        )
    return reviewer or owner


def sheets_that_hold(ledger: Ledger, keys: set[str], paths: list[Path]) -> list[Path]:
    """Those that list these patients, and have been typed in."""
    holders = []
    for path in dict.fromkeys(paths):
        try:
            sheet = read_sheet(path, ledger.setup)
        except (OSError, ValueError):
            continue
        is_listed = any(ledger.find_id(row.id) in keys for row in sheet.rows)
        if is_listed and not _is_untouched(path, sheet, ledger):
            holders.append(path)
    return holders


def _begun(chart: Chart, reviewer: str | None) -> dict[str, Any]:
    """The reviewer's own answers, and nobody else's."""
    return {
        name: answer.value
        for name, answers in chart.standing.items()
        for answer in answers
        if answer.reviewer == reviewer and answer.entry["kind"] != "ruling"
    }


def _check_replaceable(path: Path, ledger: Ledger, reviewer: str | None) -> bool:
    """Whether the file needs a backup. One with answers that are not recorded is refused."""
    if not has_content(path):
        return False
    try:
        sheet = read_sheet(path, ledger.setup)
    except ValueError as error:
        raise ValueError(
            f"{path} is not a worklist of this review, so what it holds is not recorded. Choose "
            "another path."
        ) from error
    # With either order of day and month, the dates may be those that were recorded.
    checks = (check_sheet(sheet, ledger, reviewer, dayfirst) for dayfirst in (True, False))
    if all(checked.readings or checked.faults or checked.unfinished for checked in checks):
        raise ValueError(
            f"{path} holds something that is not recorded. Record it, load the review that has it, "
            "or choose another path."
        )
    return not _is_untouched(path, sheet, ledger)


def _is_untouched(path: Path, sheet: Sheet, ledger: Ledger) -> bool:
    """Whether it is an empty worklist as we write it. A note could be anywhere in any other."""
    if any(row.cells for row in sheet.rows) or path.suffix.lower() not in (".csv", ".xlsx"):
        return False
    empty = render(path, ledger.setup, {ledger.find_id(row.id) or "": {} for row in sheet.rows})
    return _parts(empty) == _parts(path.read_bytes())


def _parts(content: bytes) -> dict[str, bytes]:
    """A workbook's parts, but for the one with the time of writing."""
    if not zipfile.is_zipfile(io.BytesIO(content)):
        return {"": content}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {
            name: archive.read(name) for name in archive.namelist() if name != "docProps/core.xml"
        }
