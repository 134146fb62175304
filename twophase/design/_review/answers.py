"""Check a returned sheet, a correction or a ruling against the ledger, and gather every fault."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import pandas as pd

from twophase._input.values import fold
from twophase.design._review.cells import (
    find_dayfirst,
    find_decimal_mark,
    id_text,
    is_blank,
    is_same,
    is_shortened,
    unguard,
)
from twophase.design._review.form import LOST, STATUS, Form
from twophase.design._review.ledger import Chart, Ledger
from twophase.design._review.sheets import Row, Sheet

_FAULTS_SHOWN = 200
_STATUSES = {None: None, "pending": None, "reviewed": "reviewed", "done": "reviewed"}
_STATUSES |= {LOST: LOST, "lost": LOST}


@dataclass
class Checked:
    """What a sheet adds, by ID and reviewer; its faults; and the IDs that need a warning."""

    readings: dict[tuple[str, str | None], dict[str, Any]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    withdrawn: list[str] = field(default_factory=list)
    restored: list[str] = field(default_factory=list)


class Reviewers:
    """Gives a name the spelling that it first had, so that 'R1' is not a second reader."""

    def __init__(self, ledger: Ledger) -> None:
        self._spellings = {name.casefold(): name for name in ledger.reviewers}

    def __call__(self, given: Any) -> str | None:
        if is_blank(given):
            return None
        name = " ".join(id_text(given).split())
        return self._spellings.setdefault(name.casefold(), name)


def check_sheet(
    sheet: Sheet, ledger: Ledger, reviewer: str | None, dayfirst: bool | None = None
) -> Checked:
    checked, read = Checked(), _CellReader(sheet, ledger.form, dayfirst)
    unattributed = []
    for (key, reader), rows in _group_rows(sheet, ledger, reviewer, checked).items():
        faults: list[str] = []
        chart, typed = ledger.charts[key], _merge_rows(rows, read, faults)
        if is_marked_reviewed := typed.get(STATUS) == "reviewed":
            del typed[STATUS]
        new = _new_answers(typed, chart, reader, ledger.form, faults)
        if not faults and (new or is_marked_reviewed):
            faults = _misfits(new, is_marked_reviewed, chart, reader, ledger.form)
        checked.faults += [f"ID {key}: {fault}" for fault in faults]
        if not new:
            continue
        checked.readings[key, reader] = new
        history = chart.typed_by(reader)
        if any(value in history.get(name, []) for name, value in new.items()):
            checked.restored.append(key)
        if reader is None and len(ledger.assigned.get(key, [])) > 1:
            unattributed.append(key)
    if unattributed:
        checked.faults.append(
            f"{len(unattributed):,} of the charts are read twice; say whose sheet this is, with "
            "reviewer="
        )
    return checked


def enter(checked: Checked, ledger: Ledger) -> list[str]:
    """Log the readings, unless there is a fault. Returns any warnings."""
    if faults := checked.faults:
        lines = faults[:_FAULTS_SHOWN]
        if len(faults) > _FAULTS_SHOWN:
            lines.append(f"and {len(faults) - _FAULTS_SHOWN:,} more")
        heading = "Nothing was recorded. Mend these, and record the sheet again:"
        raise ValueError("\n  ".join([heading, *lines]))
    for (key, reviewer), values in checked.readings.items():
        ledger.add_answers("reading", key, values, reviewer=reviewer)
    problems = []
    if ids := list(dict.fromkeys(checked.unfinished)):
        problems.append(
            f"The answers for {len(ids):,} charts, such as {ids[:5]}, were not recorded, since "
            "their form is not marked Complete. Mark it so, or drop that column from the export."
        )
    if ids := list(dict.fromkeys(checked.withdrawn)):
        problems.append(
            f"The sheet holds answers for {len(ids):,} patients who withdrew, such as {ids[:5]}. "
            "They were not recorded. Delete those rows."
        )
    if ids := checked.restored:
        problems.append(
            f"The sheet gives {len(ids):,} charts, such as {ids[:5]}, the very answer that a "
            "correction had emptied, and it was entered again. If it is wrong, empty it in the "
            "sheet too, and correct it once more."
        )
    return problems


def _group_rows(
    sheet: Sheet, ledger: Ledger, reviewer: str | None, checked: Checked
) -> dict[tuple[str, str | None], list[Row]]:
    groups, spell = defaultdict(list), Reviewers(ledger)
    for row in sheet.rows:
        key = None if row.id is None else ledger.find_id(row.id)
        if key in ledger.withdrawn:
            if row.cells:
                checked.withdrawn.append(key)
            continue
        if row.is_held:
            checked.unfinished.append(key or id_text(row.id))
        if row.is_exported and not row.cells:  # another form's row, or a patient not drawn
            continue
        if key in ledger.charts:
            groups[key, reviewer or spell(row.reviewer)].append(row)
        else:
            checked.faults.append(_why_unknown(row, key))
    return groups


def _why_unknown(row: Row, key: str | None) -> str:
    if row.id is None:
        return f"{row.place}: has answers but no ID"
    if key is not None:
        return f"ID {key}: was not drawn"
    if is_shortened(row.id):
        return (
            f"ID {unguard(row.id)}: has lost digits in a spreadsheet ({row.place}); copy it from "
            "the worklist as it was written, and use .xlsx"
        )
    return f"ID {unguard(row.id)}: is not in the cohort ({row.place})"


class _CellReader:
    """Reads with the decimal mark and the order of dates that the whole sheet shows."""

    def __init__(self, sheet: Sheet, form: Form, dayfirst: bool | None) -> None:
        def cells_of(*kinds: str) -> list[Any]:
            names = [name for name, question in form.questions.items() if question.kind in kinds]
            return [row.cells.get(name) for row in sheet.rows for name in names]

        self._form = form
        self._mark = find_decimal_mark(cells_of("choice", "number")) or sheet.decimal_mark
        # One typist's dates say nothing of the order in another's.
        is_one_hand = len({fold(row.reviewer) for row in sheet.rows if row.cells}) < 2
        if dayfirst is None and is_one_hand:
            dayfirst = find_dayfirst(cells_of("date"))
        self._dayfirst = dayfirst
        self._remembered = lru_cache(maxsize=None, typed=True)(self._read)

    def __call__(self, name: str, cell: Any) -> Any:
        is_plain = isinstance(cell, str | int | float)
        return self._remembered(name, cell) if is_plain else self._read(name, cell)

    def _read(self, name: str, cell: Any) -> Any:
        if name != STATUS:
            return self._form.questions[name].read(cell, self._mark, self._dayfirst)
        if fold(cell) not in _STATUSES:
            raise ValueError(f"reads {cell!r}, but must be blank, 'reviewed' or 'unobtainable'")
        return _STATUSES[fold(cell)]


def _merge_rows(rows: list[Row], read: _CellReader, faults: list[str]) -> dict[str, Any]:
    """An export may spread a patient's answers over several rows."""
    typed: dict[str, Any] = {}
    is_repeated = len(rows) > 1 and not all(row.is_exported for row in rows)
    for name, cell in (item for row in rows for item in row.cells.items()):
        try:
            value = read(name, cell)
        except ValueError as error:
            faults.append(f"{name} {error}")
            continue
        if value is not None and not is_same(typed.setdefault(name, value), value):
            is_repeated = True
    if is_repeated:
        faults.append(
            f"is repeated, on {' and '.join(row.place for row in rows)}; keep one, or say who read "
            "each in a column 'reviewer'"
        )
    return typed


def _new_answers(
    typed: dict[str, Any], chart: Chart, reviewer: str | None, form: Form, faults: list[str]
) -> dict[str, Any]:
    """What the reviewer had not said before. An unnamed one is taken to be any of the others."""
    standing, history, new = chart.view_of(reviewer), chart.typed_by(reviewer), {}
    for name, value in typed.items():
        now = standing.get(name, [])
        if any(is_same(value, other) for other in [*now, *history.get(name, [])]):
            if _is_emptied(chart, name):
                new[name] = value
        elif now and not form.is_note(name):
            remedy = "change it with correct()"
            if reviewer is None:
                remedy += ", or pass reviewer= if this is a second reading"
            faults.append(f"{name} was recorded as {now[-1]!r}, and now reads {value!r}; {remedy}")
        else:
            new[name] = value
    return new


def _misfits(
    new: dict[str, Any], is_marked_reviewed: bool, chart: Chart, reviewer: str | None, form: Form
) -> list[str]:
    """How the new answers conflict with each other, and with the reviewer's earlier ones."""
    standing = chart.view_of(reviewer)
    findings = form.resolve(standing | {name: [value] for name, value in new.items()})
    faults = [
        f"{name} is answered, but is asked only if {form.describe_condition(name)}"
        for name in form.not_asked(findings, new)
    ]
    if is_marked_reviewed and not (findings.is_whole or chart.is_finished_by(reviewer)):
        faults.append("is marked reviewed, but has gaps; fill them, or mark it unobtainable")
    elif STATUS in new and findings.is_whole:
        faults.append("is marked unobtainable, but has every answer")
    elif standing.get(STATUS) and not all(map(form.is_note, new)):
        faults.append("was recorded as unobtainable; add its answers with correct()")
    return faults


def _is_emptied(chart: Chart, name: str) -> bool:
    """Whether a correction took an answer away, so that the chart is waiting for it again."""
    is_asked = name == STATUS or chart.findings.states[name] == "missing"
    return chart.status == "pending" and is_asked and not chart.standing.get(name)


def read_change(
    ledger: Ledger, key: str, given: Any, reviewer: str | None, is_ruling: bool
) -> dict[str, Any]:
    """The values to log, with None for those that are emptied."""
    if key in ledger.withdrawn:
        raise ValueError(f"ID {key} has withdrawn, so no answer may be kept for them.")
    if key not in ledger.charts:
        raise ValueError(f"ID {key} was not drawn, so it has nothing to correct.")
    form, chart = ledger.form, ledger.charts[key]
    if is_ruling and not chart.entries:
        raise ValueError(f"ID {key} has no answers to rule on. Record them first.")
    if reviewer is not None and reviewer not in chart.readers:
        raise ValueError(f"ID {key} was not read by {reviewer!r}. Leave out reviewer=.")
    values = _read_values(form, key, given)
    is_lost = values.get(STATUS) == LOST
    if is_lost and is_ruling:  # those who read it had the wrong chart, say
        values = dict.fromkeys(form.fields) | values
    answers = chart.answers_of(reviewer)
    is_only_a_note = bool(values) and all(map(form.is_note, values))
    if answers.get(STATUS) and not is_only_a_note:
        values.setdefault(STATUS, None)
    findings = form.resolve(answers | {k: [] if v is None else [v] for k, v in values.items()})
    for name in form.not_asked(findings, [k for k, v in values.items() if v is not None]):
        raise ValueError(
            f"ID {key}: {name} is asked only if {form.describe_condition(name)}. Leave it out."
        )
    if is_lost and findings.is_whole:
        raise ValueError(f"ID {key} has every answer. To mark it unobtainable, set one to None.")
    return values


def _read_values(form: Form, key: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"values must be a dict by field, as {{'event': 1}}, not {given!r}.")
    values = {}
    for name, value in given.items():
        if name == STATUS and fold(value) in (LOST, "reviewed"):
            values[name] = LOST if fold(value) == LOST else None
        elif name not in form.fields:
            raise ValueError(f"{name!r} is not among the fields {list(form.fields)}.")
        else:
            try:
                values[name] = form.questions[name].read(value)
            except ValueError as error:
                raise ValueError(f"ID {key}: {name} {error}.") from None
    return values
