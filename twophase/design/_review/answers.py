"""Check a returned sheet, a correction or a ruling against the ledger, and gather every fault."""

import os
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandas as pd

from twophase.design._review.cells import SHORTENED, Habits, id_text, is_blank, is_same, unguard
from twophase.design._review.form import LOST, STATUS, STATUS_QUESTION, Form, Question
from twophase.design._review.ledger import Chart, Entry, Ledger, file_name
from twophase.design._review.redcap import REVIEWER
from twophase.design._review.sheets import Row, read_sheet

_PLACES_SHOWN = 20
_MEND = "use correct() or, if an older sheet gave it, retract() that"
_FEWEST_IN_A_COPY = 5  # two people may well agree on fewer charts


def spelled(given: Any, spellings: dict[str, str]) -> str | None:
    """A reviewer's name as it was first written, so that 'R1' is not a second reader."""
    name = " ".join(id_text(given).split())
    return None if is_blank(given) else spellings.setdefault(name.casefold(), name)


class Recording:
    """What a sheet holds, and what of that is new: both by ID and reviewer. It changes nothing."""

    def __init__(self, ledger: Ledger, source: Any, reviewer: Any, dayfirst: bool | None) -> None:
        self._ledger, self._spellings = ledger, dict(ledger.spellings)
        self._reviewer = spelled(reviewer, self._spellings)
        self.path = os.path.realpath(source) if isinstance(source, str | os.PathLike) else None
        self._order = {key: number for number, key in enumerate(ledger.entries)}
        lists = {entry["path"]: entry for entry in ledger.sheets if entry["is_worklist"]}
        by_name = {file_name(path): entry for path, entry in lists.items()}
        self._own_list = lists.get(self.path, by_name.get(file_name(self.path or "")))
        owner = self._own_list["reviewer"] if self._own_list else None
        if owner and self._reviewer not in (None, owner):
            raise ValueError(
                f"{source} was written for {owner!r}, not for {self._reviewer!r}. Check reviewer=. "
                "If they took it over, rename the file."
            )
        self._reviewer = self._reviewer or owner
        self.sheet = read_sheet(Path(source) if self.path else source, ledger)
        self.faults, self._skipped = self.sheet.faults, self.sheet.skipped
        self._questions = ledger.form.questions | {STATUS: STATUS_QUESTION}
        self._habits = self._find_habits(dayfirst)
        self._remembered = lru_cache(maxsize=None, typed=True)(Question.read)
        self.typed: dict[tuple[str, str | None], dict[str, Any]] = {}
        self.new: dict[tuple[str, str | None], dict[str, Any]] = {}
        for (key, reader), rows in self._group_rows().items():
            self._compare(key, reader, rows)
        self._check_credit()

    def check(self) -> list[str]:
        """Raise all the faults. Else return a warning of the cells that are not taken, if any."""
        if self.faults:
            heading = "Nothing was recorded. Mend these, and record the sheet again:"
            raise ValueError("\n  ".join([heading, *self.faults]))
        lines = ["Check these parts of the sheet:"]
        for reason, places in self._skipped.items():
            more = f" and {n:,} more" if (n := len(places) - _PLACES_SHOWN) > 0 else ""
            lines.append(f"{', '.join(places[:_PLACES_SHOWN])}{more}: {reason}.")
        return ["\n  ".join(lines)] if self._skipped else []

    def enter(self) -> None:
        for (key, reader), values in self.new.items():
            self._ledger.add_answers("reading", key, values, reviewer=reader, sheet=self.path)
        if self.path:  # so that a withdrawal can say where else a patient's answers are
            self._ledger.add("sheet", path=self.path, reviewer=self._reviewer, is_worklist=False)

    def _find_habits(self, dayfirst: bool | None) -> dict[Any, Habits]:
        """One typist's cells say nothing of another's, nor one column's numbers of the next."""
        cells, is_local = defaultdict(list), self.sheet.separator not in (None, ",")
        for row in self.sheet.rows:
            for name, cell in row.cells.items():
                cells[self._hand(row, name)].append(cell)
        return {hand: Habits.of(own, dayfirst, is_local) for hand, own in cells.items()}

    def _hand(self, row: Row, name: str) -> Any:
        return str(row.reviewer).casefold().strip(), None if self._questions[
            name
        ].kind == "date" else name

    def _group_rows(self) -> dict[tuple[str, str | None], list[Row]]:
        groups, ledger = defaultdict(list), self._ledger
        for row in self.sheet.rows:
            key, named = ledger.find_id(row.id), spelled(row.reviewer, self._spellings)
            if key in ledger.withdrawn:
                if row.filled:
                    self._skipped["the patient withdrew, so it is not recorded"].append(row.place())
            elif key in ledger.charts:
                groups[key, self._reviewer or named].append(row)
                if named and self._reviewer not in (None, named):
                    reason = f"the row is recorded as read by {self._reviewer!r}"
                    self._skipped[reason].append(row.place(REVIEWER))
            elif row.filled or not row.is_exported:
                self.faults.append(f"{row.place(ledger.setup.id)}, {_why_unknown(row, key)}")
                self._read_cells(unguard(row.id) or "missing", [row])
        return groups

    def _read_cells(self, key: Any, rows: list[Row]) -> dict[str, Any]:
        """The answers, with None for a bad cell. An export may spread them over several rows."""
        typed: dict[str, Any] = {}
        is_repeated = sum(not row.is_exported for row in rows) > 1
        for row, name, cell in ((own, *item) for own in rows for item in own.filled.items()):
            read = self._remembered if isinstance(cell, Hashable) else Question.read
            try:
                value = read(self._questions[name], cell, self._habits[self._hand(row, name)])
            except ValueError as error:
                self.faults.append(f"{row.place(name)}, ID {key}: {name} {error}")
                typed[name] = None
                continue
            if value is not None:
                is_repeated |= not is_same(typed.setdefault(name, value), value)
            elif name != STATUS:
                self._skipped[f"{cell!r} is no answer, and counts as blank"].append(row.place(name))
        if is_repeated:
            self.faults.append(
                f"ID {key}: is repeated, on {' and '.join(row.place() for row in rows)}; keep one, "
                "or say who read each in a column 'reviewer'"
            )
        return typed

    def _compare(self, key: str, reader: str | None, rows: list[Row]) -> None:
        """An unnamed reviewer is taken to be any of the others."""
        chart, form, n_faults = self._ledger.charts[key], self._ledger.form, len(self.faults)
        typed = self.typed[key, reader] = self._read_cells(key, rows)
        if is_marked := typed.get(STATUS) == "reviewed":
            del typed[STATUS]
        standing, new = chart.view_of(reader), {}
        findings = form.resolve(standing | {k: [v] for k, v in typed.items() if v is not None})
        by_name = {name: row for row in rows for name in row.cells}
        by_name |= {name: row for row in rows for name in row.filled}
        for name, row in by_name.items():
            now, value = standing.get(name, []), typed.get(name)
            is_cleared = name not in typed and now and not form.not_asked(findings, [name])
            is_other = value is not None and not any(is_same(value, each) for each in now)
            if (is_cleared or is_other) and self._account_for(key, reader, row, name, value):
                new[name] = value
        if new:
            self.new[key, reader] = new
        if (new or is_marked) and len(self.faults) == n_faults:  # else bad cells may be the cause
            for name, fault in _misfits(new, is_marked, chart, reader, form):
                self.faults.append(f"{rows[0].place(name)}, ID {key}: {fault}")

    def _account_for(self, key: str, reader: str | None, row: Row, name: str, value: Any) -> bool:
        """Refuse, name or take a cell that differs from what stands. True if it is taken."""
        chart, place = self._ledger.charts[key], f"{row.place(name)}, ID {key}"
        now = chart.view_of(reader).get(name)
        own = [e for e in chart.readings if name in e["values"] and reader in (None, e["reviewer"])]
        sources = [entry.get("sheet") for entry in own if is_same(entry["values"][name], value)]
        is_old = value is None or bool(sources)
        if not is_old and (not now or self._ledger.form.is_note(name)):
            return True
        is_waiting = name == STATUS or chart.findings.states[name] == "missing"
        if not now and is_waiting and chart.status == "pending":
            self._skipped["a correction had emptied it, and it is recorded again"].append(place)
            return True
        if now and (not is_old or self._was_in_file(chart, reader, name)):
            second = "" if reader or is_old else "; for a second reading, pass reviewer="
            reads = "is blank" if value is None else f"reads {value!r}"
            fault = f"{name} was recorded as {now[-1]!r}, and now {reads}; {_MEND}{second}"
            self.faults.append(f"{place}: {fault}")
        elif self.path not in sources and any(entry["reviewer"] == reader for entry in own):
            self._skipped[f"the ledger holds another answer, which stands; {_MEND}"].append(place)
        return False

    def _was_in_file(self, chart: Chart, reader: str | None, name: str) -> bool:
        """Whether the answer that stands was recorded from this file, or was written in it."""
        sources = [a.entry.get("sheet") for a in chart.standing[name] if a.reviewer == reader]
        own = self._own_list
        if own and (chart.status == "pending" or not chart.is_finished_by(own["reviewer"])):
            shown = chart.shown(own["reviewer"], own["path"]).get(name)
            if shown and self._order[shown.entry["key"]] < self._order[own["key"]]:
                return True
        return self.path is not None and self.path in sources

    def _check_credit(self) -> None:
        """A sheet under a second name would agree with itself, and flatter the reviewers."""
        ledger, name = self._ledger, self._reviewer
        dealt = {key: ledger.assigned.get(key, []) for key, _ in self.new}
        if n := sum(reader is None and len(dealt[key]) > 1 for key, reader in self.new):
            self.faults.append(
                f"{n:,} of the charts are read twice; say whose sheet this is, with reviewer="
            )
        is_undealt = any(names and name not in names for names in dealt.values())
        earlier = defaultdict(list)
        for entry in (entry for chart in ledger.charts.values() for entry in chart.readings):
            earlier[entry["reviewer"], entry.get("sheet")].append(entry)
        for (other, path), entries in earlier.items():
            is_suspect = other not in (None, name) and (is_undealt or path == (self.path or ""))
            is_large = name and self.new and len(entries) >= _FEWEST_IN_A_COPY
            if is_suspect and is_large and all(self.repeats(entry, name) for entry in entries):
                self.faults.append(
                    f"this is the sheet of {other!r}, answer for answer; if that name was wrong, "
                    f"retract() it, and if {name!r} read the charts too, say so in a column "
                    "'reviewer' and not in reviewer="
                )

    def repeats(self, reading: Entry, reader: str | None) -> bool:
        """Whether this reader's row holds the reading. Version 2 took cells that we now refuse."""
        typed = self.typed.get((reading["id"], reader), {})
        return all(
            is_same(typed.get(name), value)
            or (typed.get(name, 0) is None and "sheet" not in reading)
            for name, value in reading["values"].items()
        )


def _misfits(
    new: dict[str, Any], is_marked_reviewed: bool, chart: Chart, reader: str | None, form: Form
) -> Iterator[tuple[str, str]]:
    """How the new answers conflict with each other, and with the reviewer's earlier ones."""
    standing = chart.view_of(reader)
    findings = form.resolve(standing | {name: [value] for name, value in new.items()})
    for name in form.not_asked(findings, new):
        yield name, f"{name} is answered, but is asked only if {form.describe_condition(name)}"
    gaps = [k for k in findings.fields_that_are("missing") if form.fields[k].required]
    if is_marked_reviewed and {*gaps} - {*form.added, *chart.typed_by(reader)}:
        yield STATUS, "is marked reviewed, but has gaps; fill them, or mark it unobtainable"
    elif STATUS in new and findings.is_whole:
        yield STATUS, "is marked unobtainable, but has every answer; clear one or the other"
    elif standing.get(STATUS) and not all(map(form.is_note, new)):
        yield STATUS, "was recorded as unobtainable; add its answers with correct()"


def _why_unknown(row: Row, key: str | None) -> str:
    if row.id is None:
        return "no ID: the row has answers, so fill it in"
    if key is None and SHORTENED.fullmatch(str(unguard(row.id))):
        return f"ID {unguard(row.id)}: has lost digits in a spreadsheet; retype it, and use .xlsx"
    return f"ID {key}: was not drawn" if key else f"ID {unguard(row.id)}: is not in the cohort"


def retract(ledger: Ledger, sheet: Any, reviewer: Any, reason: str) -> None:
    """Log it by chart, so that a withdrawal erases it with the rest."""
    name, by_chart = spelled(reviewer, dict(ledger.spellings)), defaultdict(list)
    paths = sorted({entry["path"] for entry in ledger.sheets if not entry["is_worklist"]})
    for entry in () if sheet is None and name is None else _entries_of(ledger, sheet, name, paths):
        by_chart[entry["id"]].append(entry)
    if not by_chart:
        raise ValueError(
            "No answer that counts is from that sheet or reviewer: it may be retracted already. "
            f"The files recorded are {paths}, and the reviewers {[*ledger.spellings.values()]}."
        )
    for key, entries in by_chart.items():
        values = {name: None for entry in entries for name in entry["values"]}
        keys = [entry["key"] for entry in entries]
        ledger.add_answers("retraction", key, values, retracted=keys, reason=reason)


def _entries_of(ledger: Ledger, sheet: Any, name: str | None, paths: list[str]) -> list[Entry]:
    """A sheet's readings; or a reviewer's, with the corrections made in their name."""
    every = [entry for chart in ledger.charts.values() for entry in chart.counting]
    entries = [entry for entry in every if name is None or entry.get("reviewer") == name]
    if sheet is None:
        return entries
    entries, found = [entry for entry in entries if entry["kind"] == "reading"], []
    if isinstance(sheet, str | os.PathLike):
        path = os.path.realpath(sheet)
        found = [entry for entry in entries if entry.get("sheet") == path]
        entries = [entry for entry in entries if "sheet" not in entry and path in paths]
    if entries:  # a frame, like a reading of version 2, is known by what it holds
        held = Recording(ledger, sheet, name, None)
        found += [e for e in entries if held.repeats(e, e["reviewer"]) or held.repeats(e, None)]
    return found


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
    if reviewer is not None and all(e.get("reviewer") != reviewer for e in chart.counting):
        raise ValueError(f"ID {key} was not read by {reviewer!r}. Leave out reviewer=.")
    values = _read_values(ledger, key, given)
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


def _read_values(ledger: Ledger, key: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"values must be a dict by field, as {{'event': 1}}, not {given!r}.")
    values, questions = {}, ledger.form.questions | {STATUS: STATUS_QUESTION}
    for name, cell in given.items():
        if name not in questions:
            raise ValueError(f"{name!r} is not among the fields {list(ledger.form.fields)}.")
        try:
            values[name] = questions[name].read(cell)
        except ValueError as error:
            raise ValueError(f"ID {key}: {name} {error}.") from None
    return values | {STATUS: None} if values.get(STATUS) == "reviewed" else values
