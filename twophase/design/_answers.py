"""Check a returned sheet against a review's ledger, and gather every fault in it."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from twophase._data.labels import fold
from twophase.design._fields import Field, find_decimal_mark, unguard
from twophase.design._ledger import Ledger, id_text
from twophase.design._sheets import STATUS, Sheet, is_blank

_STATUSES = {None: "", "pending": "", "reviewed": "reviewed", "done": "reviewed"}
_STATUSES |= {"unobtainable": "unobtainable", "lost": "unobtainable"}


@dataclass
class Entries:
    """What a sheet adds to the ledger, and what is wrong with it."""

    answers: dict[str, dict[str, Any]] = field(default_factory=dict)
    unobtainable: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)


def check_sheet(sheet: Sheet, ledger: Ledger) -> Entries:
    drawn = {key for wave in ledger.waves for key in wave["drawn"]}
    lost, find, entries = set(ledger.unobtainable), id_finder(ledger.ids), Entries()
    cells = (row[name] for _, row in sheet.rows for name in ledger.fields)
    mark = find_decimal_mark(cells) or sheet.decimal_mark
    places: dict[str, str] = {}
    for place, row in sheet.rows:
        if is_blank(row[ledger.id]):
            entries.faults.append(f"{place}: has answers but no ID")
            continue
        key = find(row[ledger.id])
        faults = [f"is repeated, on {places[key]} and {place}"] if key in places else []
        if key is None or key not in drawn:
            faults.append("was not drawn" if key else f"is not in the cohort ({place})")
        earlier = ledger.answers.get(key or "", {})
        new = _read_row(row, ledger.fields, mark, earlier, faults)
        is_whole = len(earlier | new) == len(ledger.fields)
        status = _STATUSES.get(None if is_blank(row.get(STATUS)) else fold(row[STATUS]))
        if status is None:
            faults.append(
                f"status reads {row[STATUS]!r}, but must be blank, 'reviewed' or 'unobtainable'"
            )
        elif status == "reviewed" and not is_whole and not faults:
            faults.append("is marked reviewed, but has gaps; fill them, or mark it unobtainable")
        elif status == "unobtainable" and is_whole:
            faults.append("is marked unobtainable, but has every answer")
        elif key in lost and new:
            faults.append("was recorded as unobtainable; add its answers with correct()")
        entries.faults += [f"ID {key or unguard(row[ledger.id])}: {fault}" for fault in faults]
        if key is not None:
            places[key] = place
            entries.answers |= {key: earlier | new} if new else {}
            entries.unobtainable += [key] * (status == "unobtainable" and key not in lost)
    return entries


def _read_row(
    row: dict[str, Any],
    fields: dict[str, Field],
    mark: str | None,
    earlier: dict[str, Any],
    faults: list[str],
) -> dict[str, Any]:
    new = {}
    for name, allowed in fields.items():
        try:
            value = allowed.read(row[name], mark)
        except ValueError as error:
            faults.append(f"{name} {error}")
            continue
        if value is not None and name not in earlier:
            new[name] = value
        elif value is not None and not _is_same(value, earlier[name]):
            faults.append(
                f"{name} was recorded as {earlier[name]!r}, and now reads {value!r}; change it "
                "with correct()"
            )
    return new


def _is_same(value: Any, earlier: Any) -> bool:
    """Spreadsheets keep fifteen digits."""
    return value == earlier or (
        isinstance(value, float) and abs(value - earlier) < 1e-13 * abs(value)
    )


def id_finder(ids: list[str]) -> Callable[[Any], str | None]:
    """Finds an ID as written or, if only one fits, after a spreadsheet has changed its look."""
    exact = set(ids)
    loose: dict[str, list[str]] = defaultdict(list)

    def blurred(text: str) -> str:
        return text.removesuffix(".0").lstrip("0").casefold()

    def find(cell: Any) -> str | None:
        # A number may have lost its zeros, so it is not taken as exact.
        for text in (id_text(unguard(cell)), cell.strip()) if isinstance(cell, str) else ():
            if text in exact:
                return text
        if not loose:
            for key in ids:
                loose[blurred(key)].append(key)
        matches = loose.get(blurred(id_text(unguard(cell))), [])
        return matches[0] if len(matches) == 1 else None

    return find
