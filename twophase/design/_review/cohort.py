"""A review's cohort, and the check that it is still the one that was drawn from."""

import hashlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twophase._input.frames import as_frame, get_column
from twophase._input.values import describe_rows
from twophase._types import Array
from twophase.design._review.cells import id_text
from twophase.design._review.ledger import Ledger, key_of


@dataclass(frozen=True)
class Records:
    """The phase-one data, indexed and sorted by ID. ``ids`` has the index as text."""

    frame: pd.DataFrame
    ids: pd.Index
    is_as_given: bool = False  # whether the caller's rows were in this order

    @classmethod
    def of(cls, cohort: Any, name: str) -> "Records":
        frame = as_frame(cohort)
        if not isinstance(name, str):
            raise ValueError(f"id must be the name of a column, as text, not {name!r}.")
        if name not in frame.columns and name in frame.index.names:
            frame = frame.reset_index(name)
        column = get_column(frame, name)
        texts = pd.Index([id_text(value) for value in column.tolist()], dtype=object)
        for fault, rows in (
            ("missing", column.isna().to_numpy() | (texts == "")),
            ("repeated", texts.duplicated()),
        ):
            if rows.any():
                raise ValueError(
                    f"Column {name!r} (id) is {fault} on {describe_rows(frame.index, rows)}, where "
                    f"it reads {column[rows].tolist()[0]!r}. Give each patient one row, and an ID."
                )
        order = np.argsort(
            column.to_numpy() if column.dtype.kind in "iuf" else texts.to_numpy().astype(str)
        )
        return cls(
            frame.set_index(name).iloc[order], texts[order], bool((np.diff(order) > 0).all())
        )

    def without(self, keys: Collection[str]) -> "Records":
        if not keys:
            return self
        kept = ~self.ids.isin(list(keys))
        return Records(self.frame[kept], self.ids[kept])

    def in_order_of(self, ids: pd.Index) -> "Records":
        """Those of ``ids`` that are here. Text and numbers sort apart, so a ledger has its own."""
        if self.ids.equals(ids):
            return self
        places = self.ids.get_indexer(ids)
        return Records(self.frame.iloc[places[places >= 0]], ids[places >= 0])

    def digests(self, names: Iterable[str] | None = None) -> dict[str, str]:
        columns = {str(name): column for name, column in self.frame.items()}
        return {name: digest(columns[name]) for name in (columns if names is None else names)}


def compare_patients(records: Records, ledger: Ledger) -> tuple[list[str], list[str]]:
    """The IDs that are gone, though they did not withdraw, and those that are new."""
    if records.ids.equals(ledger.ids):
        return [], []
    gone = ledger.ids[records.ids.get_indexer(ledger.ids) < 0]
    new = records.ids[ledger.ids.get_indexer(records.ids) < 0]
    return [key for key in gone if key not in ledger.withdrawn], new.tolist()


def check_unchanged(records: Records, ledger: Ledger) -> list[str]:
    """Refuse a cohort that has changed. Returns a warning if that cannot be told."""
    gone, new = compare_patients(records, ledger)
    remedy = "Pass the cohort that the review last had or, for a new extract, refresh=True"
    if gone or new:
        raise ValueError(
            f"The cohort has changed: {len(gone):,} IDs are gone {sorted(gone)[:5]}, and "
            f"{len(new):,} are new {sorted(new)[:5]}. {remedy}. Read IDs as text if they have "
            "leading zeros."
        )
    stored, names = ledger.check["columns"], set(map(str, records.frame.columns))
    checked = records.in_order_of(ledger.ids).without(ledger.check["without"])
    can_compare = len(checked.ids) == len(ledger.ids) - len(ledger.check["without"])
    digests = checked.digests(name for name in stored if name in names and can_compare)
    for name, times in checked.frame.select_dtypes("datetimetz").items():
        if digest(times.dt.tz_convert(None)) == stored.get(str(name)):
            digests.pop(str(name), None)  # version 2 took polars' times in UTC
    changes = {
        "are gone": [name for name in stored if name not in names],
        "have other values": [name for name in digests if digests[name] != stored[name]],
    }
    if changed := [f"the columns {names} {how}" for how, names in changes.items() if names]:
        raise ValueError(f"The cohort has changed: {' and '.join(changed)}. {remedy}.")
    if can_compare:
        return []
    return [
        "The cohort's values could not be checked, since it lacks a patient who was withdrawn "
        "from an older extract. Make sure that it is the latest; the next save renews the check."
    ]


def renew_check(records: Records, ledger: Ledger) -> None:
    """Digest the cohort without those who withdrew, so that it may lack their rows."""
    if ledger.withdrawn - set(ledger.check["without"]):
        checked = records.in_order_of(ledger.ids).without(ledger.withdrawn)
        ledger.add(
            "check",
            refreshes=len(ledger.refreshes),
            columns=checked.digests(ledger.check["columns"]),
            without=sorted(ledger.withdrawn),
        )


def log_refresh(records: Records, ledger: Ledger) -> list[str]:
    """Returns a warning if this takes the review back to an earlier extract."""
    gone, new = compare_patients(records, ledger)
    if gone:
        raise ValueError(
            f"The new extract lacks {len(gone):,} patients, such as {sorted(gone)[:5]}, and "
            "dropping them would bias the weights. Keep their rows, or withdraw() them first. "
            "Read IDs as text if they have leading zeros."
        )
    ids = ledger.ids.append(pd.Index(new, dtype=object))
    columns = records.in_order_of(ids).without(ledger.withdrawn).digests()
    if not new and columns == ledger.check["columns"]:
        return []
    earlier = [ledger.setup.columns, *(entry["columns"] for entry in ledger.refreshes)]
    number, without = len(ledger.refreshes) + 1, sorted(ledger.withdrawn)
    # A copy that knows of other withdrawals digests other rows, and must still know this extract.
    extract = key_of(records.in_order_of(ids).digests() if without else columns)
    ledger.add(
        "refresh", number=number, added=new, columns=columns, without=without, extract=extract
    )
    if columns not in earlier:
        return []
    return [
        "This is an earlier extract, which a refresh had replaced. Unless you mean to go back to "
        "it, do not save: load the review with the latest extract."
    ]


def digest(column: pd.Series) -> str:
    """A column's fingerprint, which survives a change of dtype or a trip through a CSV file."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return _digest_numbers(column.to_numpy(float))
    codes, levels = pd.factorize(
        column.map(str, na_action="ignore") if column.dtype == object else column
    )
    values = pd.Series(np.asarray(levels))
    if values.dtype.kind not in "biuf":
        values = values.astype(str).str.strip().replace({"True": "1", "False": "0"})
        values = values.str.removesuffix(" 00:00:00").mask(values == "")
        if pd.to_numeric(values[:100], errors="coerce").notna().any():
            numbers = pd.to_numeric(values, errors="coerce")
            values = numbers if numbers.count() == values.count() else values
    if values.dtype.kind in "biuf":
        return _digest_numbers(np.append(values.to_numpy(float), np.nan)[codes])
    return _hash("\x1f".join(np.append(values.fillna("").to_numpy(object), "")[codes]).encode())


def _digest_numbers(exact: Array) -> str:
    with np.errstate(over="ignore"):
        rounded = np.where(exact == np.round(exact), exact, exact.astype(np.float32)) + 0.0
    return _hash(np.nan_to_num(rounded, nan=-1.5e308).astype("<f8").tobytes())


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
