"""The cells of a CSV or Excel file, as people save it."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias
from xml.etree.ElementTree import ParseError

from twophase.design._review.cells import Uncalculated

Table: TypeAlias = list[list[Any]]
_MAX_BYTES = 200 * 10**6
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    text = _decode(path, content)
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
    """A quote that is never closed would pass the rows after it off as a note."""
    n_separators = max(map(len, table), default=0) - 1
    for number, row in enumerate(table, start=1):
        lines = [line for cell in row if "\n" in cell for line in cell.splitlines()[1:]]
        if n_separators > 1 and any(_is_row(line, separator, n_separators) for line in lines):
            raise ValueError(
                f"In {path}, a quote on row {number} is not closed, so a cell runs on over other "
                "rows. Close it, or remove it."
            )


def _is_row(line: str, separator: str, n_separators: int) -> bool:
    """Prose has a space after its commas."""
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
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or .csv.")
    encodings = [name for mark, name in _MARKS if content.startswith(mark)][:1]
    if not encodings and content[:100].count(0) > 1:
        is_big_endian = content[:100:2].count(0) > content[1:100:2].count(0)
        encodings = ["utf-16-be" if is_big_endian else "utf-16-le"]
    for encoding in [*encodings, "utf-8-sig", "cp1252"]:
        try:
            return content.decode(encoding).rstrip("\x1a")
        except UnicodeDecodeError:
            continue
    # A wrong guess can garble only free text: every ID and other answer must match a known one.
    return content.decode("latin-1")
