"""Read a returned worklist or a REDCap export, from a CSV or Excel file as people save it."""

import csv
import io
import math
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from charset_normalizer import from_bytes

from twophase._input.frames import as_frame
from twophase.design._review import redcap
from twophase.design._review.cells import Table, Uncalculated, header_key, is_blank
from twophase.design._review.form import STATUS
from twophase.design._review.ledger import Setup

_HEADER_ROWS = 50
_MAX_BYTES = 200 * 10**6
# UTF-16 and 32 need their mark, since almost any even number of bytes could pass for them.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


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
        """The mark that the separator implies: where commas part the columns, it is a point."""
        return "." if self.separator == "," else None


def read_sheet(source: Any, setup: Setup) -> Sheet:
    """Read the rows of a file or a frame, from every Excel sheet that has the header."""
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
        f"{_HEADER_ROWS} rows. Keep the worklist's header, or rename the columns to match it. If "
        "the header is there, the file's encoding was not known: save it as CSV UTF-8."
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


def import_openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("Excel files need openpyxl: pip install openpyxl. Or use .csv.") from None
    return openpyxl


def ways_to_read(path: Path) -> Iterator[tuple[dict[str, Table], str | None]]:
    """Each way's tables, by the name of their Excel sheet; and its separator, if it is CSV."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(
            f"{path} is over {_MAX_BYTES // 10**6} MB, which no worklist is. Check the path."
        )
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        try:
            yield _excel_tables(path, content), None
        except (zipfile.BadZipFile, KeyError, ParseError) as error:
            raise ValueError(f"The workbook {path} is damaged. Save it again.") from error
        return
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    text = _decode(path, content).rstrip("\x1a")  # DOS ends a file with that mark
    for separator in ",;\t|":
        lines = csv.reader(
            io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True
        )
        try:
            table = list(lines)
        except csv.Error as error:
            raise ValueError(f"{path} cannot be read as CSV ({error}). Save it again.") from error
        _check_quotes(path, table, separator)
        yield {"": table}, separator


def without_rows(path: Path, separator: str | None, gone: dict[str, list[int]]) -> bytes:
    """The file, read in that way, with these rows of each table emptied."""
    if separator is None:
        book, file = import_openpyxl().load_workbook(path), io.BytesIO()
        for cell in (c for title, rows in gone.items() for k in rows for c in book[title][k + 1]):
            if cell.value is not None or cell.comment:  # a merged cell has neither, and is fixed
                cell.value = cell.comment = None
        book.save(file)
        return file.getvalue()
    table, text = next(t[""] for t, way in ways_to_read(path) if way == separator), io.StringIO()
    csv.writer(text, delimiter=separator).writerows(
        [] if k in gone[""] else row for k, row in enumerate(table)
    )
    return text.getvalue().encode("utf-8-sig")


def _check_quotes(path: Path, table: Table, separator: str) -> None:
    """Refuse a quote that is never closed, which would pass the rows after it off as a note."""
    n_separators = max(map(len, table), default=0) - 1
    for number, row in enumerate(table, start=1):
        lines = [line for cell in row if "\n" in cell for line in cell.splitlines()[1:]]
        if n_separators > 1 and any(_is_row(line, separator, n_separators) for line in lines):
            raise ValueError(
                f"In {path}, a quote on row {number} is not closed, so a cell runs on over other "
                "rows. Close it, or remove it."
            )


def _is_row(line: str, separator: str, n_separators: int) -> bool:
    """Whether a line is a row and not prose, which has a space after its commas."""
    return len(re.findall(rf"{re.escape(separator)}(?! )", line)) >= n_separators


def _excel_tables(path: Path, content: bytes) -> dict[str, Table]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError(f"{path} is not an Excel workbook. Save it as .xlsx or .csv.")
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
            raise ValueError(
                f"{path} unpacks to over {_MAX_BYTES // 10**6} MB. Save the worklist alone."
            )
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    openpyxl = import_openpyxl()
    book = openpyxl.load_workbook(io.BytesIO(content))
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = {sheet.title: [list(row) for row in sheet.values] for sheet in sheets}
    formulas = [cell for sheet in sheets for row in sheet for cell in row if cell.data_type == "f"]
    if formulas:
        calculated = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
        results = [calculated[cell.parent.title][cell.coordinate] for cell in formulas]
        # Some programs store 0 for every formula, and leave the sums to the next spreadsheet.
        are_placeholders = awaits_calculation and all(result.value == 0 for result in results)
        for cell, result in zip(formulas, results, strict=True):
            is_stored = result.value is not None or result.data_type == "str"  # "" has a type
            value = result.value
            if are_placeholders or not is_stored:
                value = Uncalculated(getattr(cell.value, "text", cell.value))
            tables[cell.parent.title][cell.row - 1][cell.column - 1] = value
    return tables


def _decode(path: Path, content: bytes) -> str:
    """Turn a sheet's bytes into text.

    The whole file must decode, but only its first few bytes are scored for how much they look like
    prose. Rows do not: scored whole, a short sheet is rejected, and "≥5 mg" in UTF-8 is garbled.
    """
    match = from_bytes(
        content, steps=1, chunk_size=16, threshold=math.inf, cp_isolation=_ENCODINGS
    ).best()
    if match is None:
        raise ValueError(
            f"{path} is not text in Unicode or in Windows-1252: save it as CSV UTF-8, or as .xlsx."
        )
    return str(match)
