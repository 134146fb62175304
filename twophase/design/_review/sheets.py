"""Find a review's columns and rows in a returned worklist, or in an export from REDCap."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twophase._input.frames import as_frame
from twophase.design._review import redcap
from twophase.design._review.cells import header_key, is_blank
from twophase.design._review.form import STATUS
from twophase.design._review.ledger import Setup
from twophase.design._review.tables import Table, ways_to_read

_HEADER_ROWS = 50


@dataclass(frozen=True)
class Row:
    """``cells`` are by field, with the status. ``is_held``: some were left out as unfinished."""

    title: str  # of its Excel sheet
    position: int
    id: Any
    cells: dict[str, Any]
    reviewer: Any = None
    is_exported: bool = False
    is_held: bool = False

    @property
    def place(self) -> str:
        return _place(self.title, self.position)


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]
    separator: str | None

    @property
    def decimal_mark(self) -> str | None:
        """Commas separate columns only where they are not the decimal mark."""
        return "." if self.separator == "," else None


def read_sheet(source: Any, setup: Setup) -> Sheet:
    """From a path or a frame. Every Excel sheet that has the header is read."""
    ways = (
        ways_to_read(source) if isinstance(source, Path) else [({"": _cells(source, setup)}, ",")]
    )
    spellings = _spellings(setup)
    for tables, separator in ways:
        starts = {title: _find_header(table, setup, spellings) for title, table in tables.items()}
        parts = [
            _rows(tables[title], start, title, setup, spellings)
            for title, start in starts.items()
            if start is not None
        ]
        if parts:
            return Sheet([row for part in parts for row in part], separator)
    raise ValueError(
        f"No header with the columns {[setup.id, *setup.form.fields]} was found in the first "
        f"{_HEADER_ROWS} rows. Keep the worklist's header, or rename the columns to match it."
    )


def _cells(data: Any, setup: Setup) -> Table:
    frame = as_frame(data)
    if header_key(setup.id) not in map(header_key, frame.columns):
        frame = frame.reset_index()
    return [list(frame.columns), *frame.astype(object).to_numpy().tolist()]


def _spellings(setup: Setup) -> dict[str, list[str]]:
    """The headers that each column may have: its name, its label, and its name in REDCap."""
    variables = redcap.variable_names(setup)
    labels = {name: field.label for name, field in setup.form.fields.items()}
    names = [setup.id, *setup.form.fields, STATUS]
    taken = set(map(header_key, names))
    spellings = {}
    for name in names:
        others = (header_key(text) for text in (labels.get(name), variables.get(name)) if text)
        spellings[name] = [header_key(name), *(key for key in others if key not in taken)]
    return spellings


def _find_header(table: Table, setup: Setup, spellings: dict[str, list[str]]) -> int | None:
    for number, row in enumerate(table[:_HEADER_ROWS]):
        keys = set(map(header_key, row))
        present = {name for name, headers in spellings.items() if keys.intersection(headers)}
        if setup.id in present and len(present) > 1:
            return number
    return None


def _positions(header: list[Any], setup: Setup, spellings: dict[str, list[str]]) -> dict[str, int]:
    keys = [*map(header_key, header)]
    known = {redcap.REVIEWER, "", "none", *(key for keys in spellings.values() for key in keys)}
    # A field that some charts skip needs no column, unless a strange one may hold its answers.
    is_plain = redcap.has_own_columns(header) or known.issuperset(keys)
    skippable = [k for k, field in setup.form.fields.items() if field.only_if or not field.required]
    positions: dict[str, int] = {}
    for name, headers in spellings.items():
        key = next((key for key in headers if key in keys), None)
        if key is None and (name == STATUS or (name in skippable and is_plain)):
            continue
        if key is None or keys.count(key) > 1 or keys.index(key) in positions.values():
            raise ValueError(
                f"The sheet needs exactly one column named {name!r}, but its header is {header}. "
                "Restore the worklist's header."
            )
        positions[name] = keys.index(key)
    return positions


def _rows(
    table: Table, start: int, title: str, setup: Setup, spellings: dict[str, list[str]]
) -> Iterator[Row]:
    header = table[start]
    positions = _positions(header, setup, spellings)
    others = {header_key(cell): k for k, cell in enumerate(header) if k not in positions.values()}
    body = dict(_body(table, start, title, positions))
    completion = redcap.completion_columns(header, list(body.values()), positions)
    is_exported = bool(completion) or redcap.has_own_columns(header)
    flags = {
        name: others[header_key(flag)]
        for name, spelled in redcap.unclear_flags(setup).items()
        for flag in spelled
        if header_key(flag) in others
    }
    for position, row in body.items():
        cells = {name: row[k] for name, k in positions.items() if not is_blank(row[k])}
        for name in (name for name, k in flags.items() if redcap.is_ticked(row[k])):
            both = f"{cells.get(name)}, but is also marked unclear"  # which no field will accept
            cells[name] = both if name in cells else setup.form.fields[name].unclear
        key = cells.pop(setup.id, None)
        unfinished = {name for name, k in completion.items() if not redcap.is_complete(row[k])}
        held = set() if STATUS in cells else unfinished & cells.keys()
        cells = {name: cell for name, cell in cells.items() if name not in held}
        reviewer = row[others[redcap.REVIEWER]] if redcap.REVIEWER in others else None
        yield Row(title, position, key, cells, reviewer, is_exported, bool(held))


def _body(
    table: Table, start: int, title: str, positions: dict[str, int]
) -> Iterator[tuple[int, list[Any]]]:
    """The rows that say something, each as long as the header, by position."""
    header = table[start]
    for position, cells in enumerate(table[start + 1 :], start=start + 1):
        if not all(map(is_blank, cells[len(header) :])):
            raise ValueError(
                f"In the sheet, {_place(title, position)} has more cells than the header: {cells}. "
                "Quote any value that holds the separator, such as a number with a decimal comma."
            )
        row = [*cells, *[None] * (len(header) - len(cells))]
        is_header = all(header_key(row[k]) == header_key(header[k]) for k in positions.values())
        if not is_header and not all(is_blank(row[k]) for k in positions.values()):
            yield position, row


def _place(title: str, position: int) -> str:
    return f"sheet {title!r}, row {position + 1}" if title else f"row {position + 1}"
