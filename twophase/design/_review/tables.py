"""The cells of a CSV file or a workbook, as they were typed."""

import csv
import io
import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from charset_normalizer import from_bytes

from twophase.design._review.cells import Uncalculated

Table: TypeAlias = dict[int, dict[int, Any]]  # by row and column, from zero
END = "\n" * 20  # follows a CSV file's text, so that a quote which is never closed takes it in
_QUOTED = re.compile(r'"[^"]*"|\\.')  # in a number's format
_MAX_BYTES = 200 * 10**6
# UTF-16 and 32 need their mark, since almost any even number of bytes could pass for them.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


class Book(NamedTuple):
    """``tables`` are by the title of their Excel sheet. Only a CSV file has a ``separator``."""

    tables: dict[str, Table]
    separator: str | None = None
    hidden: tuple[str, ...] = ()


def as_table(rows: Any) -> Table:
    return {position: dict(enumerate(row)) for position, row in enumerate(rows) if len(row)}


def import_openpyxl() -> Any:
    try:
        import openpyxl
    except ImportError:
        raise ImportError("Excel files need openpyxl: pip install openpyxl. Or use .csv.") from None
    return openpyxl


def ways_to_read(path: Path) -> Iterator[Book]:
    """A workbook has one, and text has one for each separator."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is over {_MAX_BYTES // 10**6} MB, which no worklist is.")
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        openpyxl = import_openpyxl()
        try:
            book = _workbook(openpyxl, content)
        except Exception as error:  # damage shows as almost any error of zlib, XML or openpyxl
            raise ValueError(
                f"{path} is damaged, or is no Excel worklist ({error}). Save it as .xlsx or .csv."
            ) from error
        yield book
        return
    text = _decode(path, content).rstrip("\x1a")  # DOS ends a file with that mark
    for separator in ",;\t|":
        lines = io.StringIO(text + "\n" + END, newline="")
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(
                f"{path} cannot be read as CSV ({error}). Check its quotes."
            ) from error
        yield Book({"": as_table(rows)}, separator)


def without_rows(path: Path, separator: str | None, gone: dict[str, list[int]]) -> bytes:
    """The file, read in that way, with these rows of each table emptied."""
    if separator is None:
        book, file = import_openpyxl().load_workbook(path), io.BytesIO()
        for cell in (c for title, rows in gone.items() for k in rows for c in book[title][k + 1]):
            if cell.value is not None or cell.comment:  # a merged cell has neither, and is fixed
                cell.value = cell.comment = None
        book.save(file)
        return file.getvalue()
    table = next(way.tables[""] for way in ways_to_read(path) if way.separator == separator)
    kept = (row.values() for position, row in table.items() if position not in gone[""])
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(kept)
    return text.getvalue().encode("utf-8-sig")


def _workbook(openpyxl: Any, content: bytes) -> Book:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
            raise ValueError(f"it unpacks to over {_MAX_BYTES // 10**6} MB")
        awaits_calculation = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    cells = _stored_cells(openpyxl, content, data_only=False)
    formulas = [place for place, cell in cells.items() if cell.data_type == "f"]
    results = _stored_cells(openpyxl, content, data_only=True) if formulas else cells
    # Some programs store 0 for every formula, and leave the sums to the next spreadsheet.
    are_placeholders = awaits_calculation and all(results[k].value == 0 for k in formulas)
    tables: dict[str, Table] = defaultdict(lambda: defaultdict(dict))
    for (title, row, column), cell in cells.items():
        result, style = results[title, row, column], _QUOTED.sub("", cell.number_format).lower()
        value, is_stored = result.value, result.value is not None or result.data_type == "str"
        if cell.data_type == "f" and (are_placeholders or not is_stored):
            value = Uncalculated(getattr(cell.value, "text", cell.value))
        elif isinstance(value, str):
            value = openpyxl.utils.escape.unescape(value)
        elif type(value) in (int, float) and "%" in style:
            value = f"{100 * value:.13g}%"
        elif isinstance(value, date) and not {"d", "y"} <= {*style}:  # Excel made up the rest
            value = f"{value:%b %Y}" if "y" in style else f"{value:%d %b}"
        tables[title][row - 1][column - 1] = value
    hidden = {cell.parent.title for cell in cells.values() if cell.parent.sheet_state != "visible"}
    return Book(tables, None, tuple(hidden))


def _stored_cells(
    openpyxl: Any, content: bytes, data_only: bool
) -> dict[tuple[str, int, int], Any]:
    """Only the cells that the file holds, so that a far one costs nothing."""
    sheets = openpyxl.load_workbook(io.BytesIO(content), True, data_only=data_only).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()
    cells = (cell for sheet in sheets for row in sheet.iter_rows() for cell in row)
    return {(c.parent.title, c.row, c.column): c for c in cells if hasattr(c, "row")}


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
