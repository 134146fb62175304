"""Deal the charts among reviewers, and write their worklists."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import date
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from twophase._files import file_to_write, has_content, replace_file
from twophase._helpers import as_list
from twophase.design._review.answers import Recording, spelled
from twophase.design._review.cells import LAST_DATE, guard, serial
from twophase.design._review.form import STATUS, STATUS_QUESTION, Question
from twophase.design._review.ledger import Chart, Entry, Ledger, Setup
from twophase.design._review.sheets import LISTS, Sheet, read_sheet
from twophase.design._review.tables import import_openpyxl

_LIST_LENGTH = 255  # Excel's limit for a message, and for a list that is spelled out
_WIDEST, _LONGEST_NUMBER = 60, 11  # characters; a longer number is shown as 1.23457E+11
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")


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
            shown = chart.shown(name, os.path.realpath(paths[name]))
            charts[name][key] = {field: answer.value for field, answer in shown.items()}
    if not any(charts.values()):
        raise ValueError("No chart is pending. Draw a wave first.")
    contents = {name: render(path, ledger.setup, charts[name]) for name, path in paths.items()}
    files = {name: file_to_write(path) for name, path in paths.items()}
    was_typed_in = {name: _check_replaceable(paths[name], ledger, name) for name in paths}
    with ExitStack() as undo:  # or a file that is open in Excel would leave charts on no list
        for name, file in files.items():
            old = file.read_bytes() if file.exists() else None
            replace_file(file, contents[name], back_up=was_typed_in[name])
            undo.callback(file.unlink if old is None else partial(replace_file, file, old))
        undo.pop_all()
    for name, file in files.items():
        number = len(ledger.entries)  # so that the log shows what came before each writing
        ledger.add("sheet", path=str(file), reviewer=name, is_worklist=True, number=number)
    if changed := {
        key: names for key, names in readers.items() if names != ledger.assigned.get(key)
    }:
        ledger.add("assignment", number=len(ledger.entries), readers=changed)


def sheets_that_hold(ledger: Ledger, keys: set[str], paths: list[Path]) -> list[Path]:
    """Those that list these patients and have been typed in, or that cannot be made out."""
    holders = []
    for path in filter(has_content, dict.fromkeys(paths)):
        with suppress(OSError, ValueError):
            sheet = read_sheet(path, ledger)
            is_listed = any(ledger.find_id(row.id) in keys for row in sheet.rows)
            if not (is_listed or sheet.faults or sheet.unread) or _is_untouched(
                path, sheet, ledger
            ):
                continue
        holders.append(path)
    return holders


def _check_replaceable(path: Path, ledger: Ledger, reviewer: str | None) -> bool:
    """Whether the file needs a backup. One with answers that are not recorded is refused."""
    if not has_content(path):
        return False
    try:  # with either order of day and month, the dates may be those that were recorded
        ways = [Recording(ledger, path, reviewer, dayfirst) for dayfirst in (True, False)]
    except ValueError as error:
        raise ValueError(
            f"{path} is not this worklist, so what it holds is not recorded. Choose another path."
        ) from error
    if any(row.is_draft for row in ways[0].sheet.rows) or all(
        way.new or way.faults for way in ways
    ):
        raise ValueError(
            f"{path} holds something that is not recorded. Record it, load the review that has it, "
            "or choose another path."
        )
    return not _is_untouched(path, ways[0].sheet, ledger)


def _is_untouched(path: Path, sheet: Sheet, ledger: Ledger) -> bool:
    """Whether it is an empty worklist as we write it. A note could be anywhere in any other."""
    if any(row.filled for row in sheet.rows) or path.suffix.lower() not in (".csv", ".xlsx"):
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


def read_team(ledger: Ledger, reviewers: Any, double: Any) -> list[str]:
    """Empty if the worklist is not to be split."""
    given, spellings = as_list(reviewers), dict(ledger.spellings)
    team = [name for name in dict.fromkeys(spelled(each, spellings) for each in given) if name]
    if reviewers is not None and (not team or len(team) < len(given)):
        raise ValueError(f"reviewers must be a list of different names, not {reviewers!r}.")
    if not isinstance(double, Real) or not 0 <= float(double) <= 1:
        raise ValueError(f"double is the share read twice, from 0 to 1, not {double!r}.")
    if double and len(team) < 2:
        raise ValueError(
            "A chart can be read twice only by two reviewers. Name them in reviewers=."
        )
    return team


def deal(ledger: Ledger, team: list[str], double: float) -> dict[str, list[str]]:
    """Each chart's readers, in the waves that are not finished.

    The deal rests on a wave's seed and on no answer, so the same call gives it again, and a larger
    share only adds to the charts that are read twice.
    """
    readers, pending = {}, {k for k, chart in ledger.charts.items() if chart.status == "pending"}
    for wave in ledger.waves:
        keys = [key for key in wave["drawn"] if key in ledger.assigned or key in pending]
        if any(key in pending or still_to_read(ledger, key) for key in keys):
            for key, dealt in _deal_wave(wave, keys, sorted(team), double):
                n_readers = max(len(dealt), min(len(ledger.assigned.get(key, [])), len(team)))
                readers[key] = _keep_begun(ledger.charts[key], dealt, team, n_readers)
    return readers


def still_to_read(ledger: Ledger, key: str, readers: list[str] | None = None) -> list[str]:
    """Those of a chart's readers who have not finished it. One is enough to make it reviewed."""
    chart = ledger.charts[key]
    readers = ledger.assigned.get(key, []) if readers is None else readers
    if chart.is_withdrawn:
        return []
    unfinished = [name for name in readers if not chart.is_finished_by(name)]
    if chart.status == "pending":
        return unfinished or readers[:1]  # a correction has emptied an answer
    return unfinished if len(readers) > 1 else []


def _deal_wave(
    wave: Entry, keys: list[str], team: list[str], double: float
) -> Iterator[tuple[str, list[str]]]:
    """In turn, and so that every pair of reviewers shares some charts."""
    rng = np.random.default_rng([wave["seed"] or 0, wave["number"], 1])
    shuffled, wanted = rng.permutation(wave["drawn"]).tolist(), set(keys)
    n_twice = round(double * len(keys))
    for turn, key in enumerate(key for key in shuffled if key in wanted):
        rounds, first = divmod(turn, len(team))
        dealt = [team[first]]
        if turn < n_twice:
            dealt.append(team[(first + 1 + rounds % (len(team) - 1)) % len(team)])
        yield key, dealt


def _keep_begun(chart: Chart, dealt: list[str], team: list[str], n_readers: int) -> list[str]:
    """A chart stays with whoever has read it, or has begun to and is still in the team."""
    named = [name for name in chart.readers if name is not None]
    begun = [name for name in named if name in team or chart.is_finished_by(name)]
    return list(dict.fromkeys([*begun, *dealt, *sorted(team)]))[:n_readers]


def render(path: Path, setup: Setup, answers: dict[str, dict[str, Any]]) -> bytes:
    """``answers`` has a row for each chart, with what its reviewer has said so far."""
    names = list(setup.form.fields)
    table: list[list[Any]] = [[setup.id, *names, STATUS]]
    questions = setup.form.questions
    table += [
        [key, *(_cell(row.get(k), questions[k]) for k in names), None]
        for key, row in answers.items()
    ]
    if path.suffix.lower() == ".xlsx":
        return _workbook(table, setup)
    if path.suffix.lower() != ".csv":
        raise ValueError(f"A worklist must end in .xlsx or .csv, not {path.name!r}.")
    text = io.StringIO()
    csv.writer(text).writerows([guard(cell) for cell in row] for row in table)
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel that this is UTF-8


def _cell(value: Any, question: Question) -> Any:
    if question.kind != "date" or value in (None, question.unclear):
        return value
    day = date.fromisoformat(value)
    return day if serial(day) > 9999 else f"{day:%d %b %Y}"  # or it might be taken for a code


def _workbook(table: list[list[Any]], setup: Setup) -> bytes:
    openpyxl = import_openpyxl()
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "worklist", "B2"
    questions = setup.form.questions | {STATUS: STATUS_QUESTION}
    for column, (name, *values) in enumerate(zip(*table, strict=True), start=1):
        header = _put(sheet, 1, column, name)
        header.font = openpyxl.styles.Font(bold=True)
        width = max(12, *(len(str(value)) for value in [name, *values]))
        sheet.column_dimensions[header.column_letter].width = 4 + min(width, _WIDEST)
        question = questions.get(name)
        for row, value in enumerate(values, start=2):
            _put_answer(sheet, row, column, value, question)
        if question is not None:
            check = openpyxl.worksheet.datavalidation.DataValidation(
                **_rule(book, header, question),
                allow_blank=True,
                showErrorMessage=True,
                error=f"Enter {question}."[:_LIST_LENGTH],
                showInputMessage=True,
                prompt=_prompt(name, question, setup),
            )
            check.add(f"{header.column_letter}2:{header.column_letter}{max(len(table), 2)}")
            sheet.add_data_validation(check)
    book.save(content := io.BytesIO())
    return content.getvalue()


def _put(sheet: Any, row: int, column: int, value: Any) -> Any:
    if not isinstance(value, str):
        return sheet.cell(row, column, value)
    cell = sheet.cell(row, column, _NOT_IN_XML.sub("\ufffd", value))
    cell.data_type, cell.number_format = "s", "@"
    return cell


def _put_answer(sheet: Any, row: int, column: int, value: Any, question: Question | None) -> None:
    if question is not None and question.kind == "date":
        cell = _put(sheet, row, column, value)
        last_code = 9999 if question.unclear in range(2101, 10_000) else LAST_DATE.year
        cell.number_format = f"[>{last_code}]yyyy-mm-dd;General"  # a year or a code shows as typed
    elif question is not None and _is_text(question):
        _put(sheet, row, column, None if value is None else str(value)).number_format = "@"
    else:
        _put(sheet, row, column, value)


def _is_text(question: Question) -> bool:
    """A spreadsheet would make a date of 1-3, and would round a long code."""
    is_fragile = any(isinstance(v, str) or len(str(v)) > _LONGEST_NUMBER for v in question.values)
    return question.kind == "text" or is_fragile


def _prompt(name: str, question: Question, setup: Setup) -> str | None:
    """What Excel shows beside the cell, where the header does not say it all."""
    parts = [question.field.label] if question.field.label else []
    if setup.form.conditions.get(name):
        parts.append(f"Only if {setup.form.describe_condition(name)}.")
    if question.unclear is not None:
        parts.append(f"If the chart does not say: {question.unclear}.")
    if not question.field.required:
        parts.append("Optional.")
    return " ".join(parts)[:_LIST_LENGTH] or None


def _rule(book: Any, header: Any, question: Question) -> dict[str, Any]:
    if question.kind == "text":
        return {}
    if question.kind == "choice":
        return {"type": "list", "formula1": _choices(book, header, question)}
    if question.kind == "date":
        days = (serial(date.fromisoformat(day)) for day in (question.low, question.high))
        low, high = (max(1.0 * day, LAST_DATE.year + 1) for day in days)
    else:
        low, high = (max(min(limit, 1e300), -1e300) for limit in (question.low, question.high))
    if question.unclear is None:
        kind = "date" if question.kind == "date" else "decimal"
        return {"type": kind, "operator": "between", "formula1": low, "formula2": high}
    cell, word = f"{header.column_letter}2", str(question.unclear).replace('"', '""')
    in_range = f"AND(ISNUMBER({cell}),{cell}>={low},{cell}<={high})"
    return {"type": "custom", "formula1": f'OR({in_range},{cell}&""="{word}")'}


def _choices(book: Any, header: Any, question: Question) -> str:
    values = [*map(str, question.choices)] if _is_text(question) else question.choices
    listed = ",".join(map(str, values))
    is_awkward = any(isinstance(v, str) and re.search(r'[,"]|^[=+@-]', v) for v in values)
    if len(listed) <= _LIST_LENGTH and not is_awkward:
        return f'"{listed}"'
    lists = book[LISTS] if LISTS in book else book.create_sheet(LISTS)
    lists.sheet_state = "hidden"
    for row, value in enumerate(values, start=1):
        _put(lists, row, header.column, value)
    return f"{LISTS}!${header.column_letter}$1:${header.column_letter}${len(values)}"
