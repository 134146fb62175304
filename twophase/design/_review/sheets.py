"""Find the answers in a worklist or a REDCap export, and account for every other filled cell."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from twophase._input.frames import as_frame
from twophase._input.values import answer, fold
from twophase.design._review import redcap
from twophase.design._review.cells import header_key, is_blank
from twophase.design._review.form import LOST, STATUS
from twophase.design._review.ledger import Ledger
from twophase.design._review.tables import END, Book, Table, as_table, ways_to_read

Columns = dict[int, list[Any]]  # the filled cells of each
_TITLE_ROWS = 50
LISTS = "lists"  # the hidden sheet with a worklist's choices


class Row(NamedTuple):
    """``cells`` are by field, with the status, and None if blank. A draft's are left out."""

    title: str  # of its Excel sheet
    position: int
    columns: dict[Any, int]
    id: Any
    cells: dict[str, Any]
    reviewer: Any
    is_exported: bool
    is_draft: bool

    @property
    def filled(self) -> dict[str, Any]:
        return {name: cell for name, cell in self.cells.items() if cell is not None}

    def place(self, name: str | None = None) -> str:
        return _place(self.title, self.position, self.columns.get(name))


@dataclass
class Sheet:
    """``skipped`` has the places that are not taken, by the reason."""

    separator: str | None
    unread: list[str]  # Excel sheets
    rows: list[Row] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    skipped: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


def read_sheet(source: Any, ledger: Ledger) -> Sheet:
    """Read a file or a frame, from every visible Excel sheet that has the header."""
    setup, headers = ledger.setup, redcap.headers(ledger.setup)
    for book in ways_to_read(source) if isinstance(source, Path) else [_as_book(source, setup.id)]:
        found = {k: _find_header(table, headers, ledger) for k, table in book.tables.items()}
        if starts := {
            k: row for k, row in found.items() if row is not None and k not in book.hidden
        }:
            own = {LISTS} & {*book.hidden}
            sheet = Sheet(book.separator, [k for k in found if k not in (*starts, *own)])
            for title in sheet.unread:
                sheet.skipped["not read, since it is hidden or lacks the header"].append(
                    f"sheet {title!r}"
                )
            for title, start in starts.items():
                _Table(sheet, title, ledger).read(book.tables[title], start, headers)
            return sheet
    raise ValueError(
        f"No header with the columns {[setup.id, *setup.form.fields]} was found. Keep the "
        "worklist's header, or rename the columns to match it. If the header is there, the file's "
        "encoding was not known: save it as CSV UTF-8."
    )


def _as_book(data: Any, id: str) -> Book:
    frame = as_frame(data)
    if header_key(id) not in map(header_key, frame.columns):
        frame = frame.reset_index()
    return Book({"": as_table([frame.columns, *frame.astype(object).to_numpy().tolist()])})


def _find_header(table: Table, headers: dict[str, Any], ledger: Ledger) -> int | None:
    """A sort can put it below every chart's row."""
    for position in list(table)[: _TITLE_ROWS + 2 * len(ledger.charts)]:
        names = {headers.get(header_key(cell)) for cell in table[position].values()}
        if ledger.setup.id in names and len(names - {None, redcap.REVIEWER}) > 1:
            return position
    return None


@dataclass
class _Table:
    sheet: Sheet
    title: str
    ledger: Ledger

    def read(self, table: Table, start: int, headers: dict[str, Any]) -> None:
        """Add the rows to the sheet. Those above the header are titles, unless they have an ID."""
        filled = {k: {j: c for j, c in row.items() if not is_blank(c)} for k, row in table.items()}
        keys = {k: header_key(cell) for k, cell in filled[start].items()}
        for k, key in keys.items():  # pandas numbers the twins of a header
            keys[k] = twin if (twin := re.sub(r"\.\d+$", "", key)) in keys.values() else key
        names = {k: headers[key] for k, key in keys.items() if key in headers}
        id_column = next(k for k, name in names.items() if name == self.ledger.setup.id)
        body, by_column = {}, defaultdict(list)
        for position, row in filled.items():
            if position == start or [*map(str, row.items())] == [*map(str, filled[start].items())]:
                continue  # a header in another order goes on to be refused, as an unknown ID
            if position > start or self.ledger.find_id(row.get(id_column)):
                body[position] = row
                for k, cell in row.items():
                    by_column[k].append(cell)
            elif len(row) > 1:
                self._skip(
                    "not read, since it is above the header and has no known ID", position, None
                )
        forms = redcap.Forms(keys, names, by_column, self.ledger.setup)
        columns = self._choose_columns(filled[start], names, by_column, forms)
        if self.sheet.separator:
            self._check_lines({k: table[k] for k in body}, len(table[start]), id_column)
        rows = (self._row(position, row, columns, forms) for position, row in body.items())
        self.sheet.rows += [row for row in rows if row.id is not None or row.filled or row.is_draft]

    def _skip(self, reason: str, row: int | None, column: int | None, detail: str = "") -> None:
        self.sheet.skipped[reason].append(_place(self.title, row, column) + detail)

    def _choose_columns(
        self, header: dict[int, Any], names: dict[int, Any], cells: Columns, forms: redcap.Forms
    ) -> dict[Any, int]:
        """A field may lack its column only if no strange one could be it, and no chart needs it."""
        form, id = self.ledger.form, self.ledger.setup.id
        ours = {k: name for k, name in names.items() if name == id or forms.is_ours(k)}
        strange = cells.keys() - ours.keys() - forms.own_columns
        is_unnamed = header_key(header.get(0, "")) in ("", "unnamed: 0")
        if is_unnamed and all(isinstance(fold(cell), int) for cell in cells[0]):
            strange -= {0}  # the row numbers of pandas or R
        wanted = [k for k, own in form.fields.items() if own.required and not own.only_if]
        if any(map(forms.is_ours, strange)):
            wanted = [*form.fields]
        elif form.added:  # a sheet may be from before a field was added, or for that field alone
            wanted = []
        for name in [*wanted, *ours.values()]:
            if [*ours.values()].count(name) != 1:
                raise ValueError(
                    f"The sheet needs exactly one column named {name!r}, even if it is empty, but "
                    f"its header is {[*header.values()]}. Restore the worklist's header."
                )
        for k in sorted(strange):
            self._skip(
                "not read, since it is no field of our form",
                None,
                k,
                f" ({header.get(k, 'no header')})",
            )
        return {name: k for k, name in ours.items()}

    def _check_lines(self, body: Table, width: int, id_column: int) -> None:
        """A stray separator shifts a row's cells, and a stray quote swallows the next rows."""
        find, separator, faults = self.ledger.find_id, self.sheet.separator, self.sheet.faults
        padded = max(width, min(map(len, body.values()), default=0))
        unlisted = self.ledger.charts.keys() - {find(row.get(id_column)) for row in body.values()}
        for position, row in body.items():
            lines = [line.split(separator) for c in row.values() for line in c.splitlines()[1:]]
            swallowed = {find(line[id_column]) for line in lines if len(line) >= width}
            if row[len(row) - 1].endswith(END) or swallowed & unlisted:
                faults.append(f"a quote on row {position + 1} is not closed; close it, or drop it")
            elif any(k >= (padded if is_blank(cell) else width) for k, cell in row.items()):
                faults.append(
                    f"row {position + 1} has too many cells; quote any with {separator!r}"
                )

    def _row(
        self, position: int, filled: dict[int, Any], columns: dict[Any, int], forms: redcap.Forms
    ) -> Row:
        cells, fields = (
            {name: filled.get(k) for name, k in columns.items()},
            self.ledger.form.fields,
        )
        key = cells.pop(self.ledger.setup.id)
        reviewer = None if redcap.REVIEWER in fields else cells.pop(redcap.REVIEWER, None)
        drafts = set()
        for name in [] if fold(cells.get(STATUS)) == LOST else [*cells]:
            status = forms.unfinished(columns[name], filled)
            if status is not None and cells[name] is not None:
                drafts.add(status)
            if status is not None and (cells[name] is not None or status not in filled):
                del cells[name]  # a blank on another form's row clears nothing
        for status in drafts:
            place = _place(self.title, None, status)
            reason = f"not marked Complete in {place}, so not read. Mark it, if that is a status"
            self._skip(reason, position, None, f" (ID {key})")
        for flag in [name for name in cells if isinstance(name, redcap.Flag)]:
            is_ticked = answer(said := fold(cells.pop(flag)))
            if is_ticked and fold(cells.get(flag.field)) is None:
                cells[flag.field] = fields[flag.field].unclear
            elif said is not None and is_ticked != 0:
                place = _place(self.title, position, columns[flag])
                self.sheet.faults.append(
                    f"{place}, ID {key}: must be no, unless {flag.field} is empty"
                )
        is_exported = bool(forms.own_columns)
        return Row(self.title, position, columns, key, cells, reviewer, is_exported, bool(drafts))


def _place(title: str, row: int | None, column: int | None) -> str:
    letters, rest = "", 0 if column is None else column + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(ord("A") + letter) + letters
    kind = "column" if row is None else "cell" if letters else "row"
    return f"{kind} {letters}{'' if row is None else row + 1}" + (title and f" of {title!r}")
