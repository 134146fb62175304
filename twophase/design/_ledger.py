"""A review's file: one JSON document, written atomically."""

import hashlib
import json
import math
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.labels import as_written
from twophase._version import __version__
from twophase.design._fields import Field

_FORMAT = "twophase-review"
_VERSION = 1


@dataclass
class Ledger:
    """Everything that is stored. IDs are text, and probabilities follow the order of ``ids``."""

    id: str
    fields: dict[str, Field]
    columns: dict[str, str]
    ids: list[str]
    ineligible: list[dict[str, Any]] = field(default_factory=list)
    waves: list[dict[str, Any]] = field(default_factory=list)
    answers: dict[str, dict[str, Any]] = field(default_factory=dict)
    unobtainable: list[str] = field(default_factory=list)
    corrections: list[dict[str, Any]] = field(default_factory=list)


def write_ledger(ledger: Ledger, path: Path) -> None:
    document = {"format": _FORMAT, "version": _VERSION, "release": __version__} | vars(ledger)
    document["fields"] = {
        name: {"values": f.values}
        if f.values
        else {"range": [v if math.isfinite(v) else None for v in (f.low, f.high)]}
        for name, f in ledger.fields.items()
    }
    document["ids"] = document.pop("ids")  # the longest line goes last
    lines = [f" {_dump(key)}: {_lay_out(value)}" for key, value in document.items()]
    handle, scratch = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(handle, "w", encoding="utf-8", newline="\n") as file:
            file.write("{\n" + ",\n".join(lines) + "\n}\n")
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            os.chmod(scratch, path.stat().st_mode)
        os.replace(scratch, path)
    finally:
        Path(scratch).unlink(missing_ok=True)


def _dump(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _lay_out(value: Any) -> str:
    """A line for each entry of a table, and one for a plain list."""
    if isinstance(value, dict) and value:
        return "{\n" + ",\n".join(f"  {_dump(k)}: {_dump(v)}" for k, v in value.items()) + "\n }"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(f"  {_dump(entry)}" for entry in value) + "\n ]"
    return _dump(value)


def read_ledger(path: Path) -> Ledger:
    try:
        document = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path} is not a saved review, or is damaged ({error}). Use a backup."
        ) from error
    if not isinstance(document, dict) or document.pop("format", None) != _FORMAT:
        raise ValueError(f"{path} is not a saved review. Pass the file that Review.save wrote.")
    if (version := document.pop("version", None)) != _VERSION:
        raise ValueError(
            f"The review {path} has format version {version}, and this release reads version "
            f"{_VERSION}. Upgrade twophase."
        )
    try:
        ledger = Ledger(**{name: document[name] for name in Ledger.__dataclass_fields__})
        ledger.fields = {name: _read_field(entry) for name, entry in document["fields"].items()}
        _check(ledger)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"The review {path} is damaged ({error!r}). Use a backup.") from error
    return ledger


def _read_field(entry: dict[str, Any]) -> Field:
    if "values" in entry:
        return Field(entry["values"])
    low, high = entry["range"]
    return Field(None, -math.inf if low is None else low, math.inf if high is None else high)


def _check(ledger: Ledger) -> None:
    """A file that can be read can be edited, so what it says is checked."""
    drawn = [key for wave in ledger.waves for key in wave["drawn"]]
    excluded = {key for entry in ledger.ineligible for key in entry["ids"]}
    if len({*drawn} - excluded) < len(drawn) or not {*ledger.ids} >= {*drawn, *excluded}:
        raise ValueError("a drawn ID is repeated, ineligible or unknown")
    if not {*drawn} >= {*ledger.answers, *ledger.unobtainable}:
        raise ValueError("an answer belongs to no drawn chart")
    for wave in ledger.waves:
        prob = np.array(wave["sampling_prob"], dtype=float)
        if len(prob) != len(ledger.ids) - len(excluded) or not ((prob >= 0) & (prob <= 1)).all():
            raise ValueError("the probabilities do not fit the cohort")
    for key, answers in ledger.answers.items():
        if any(ledger.fields[name].read(value, ".") != value for name, value in answers.items()):
            raise ValueError(f"an answer for ID {key} is not allowed")


def id_text(value: Any) -> str:
    return str(as_written(value)).strip()


def digest(column: pd.Series) -> str:
    """A column's fingerprint, which survives a change of dtype or a trip through a CSV file."""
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
        exact = np.append(values.to_numpy(float), np.nan)[codes]
        with np.errstate(over="ignore"):
            rounded = np.where(exact == np.round(exact), exact, exact.astype(np.float32)) + 0.0
        content = np.nan_to_num(rounded, nan=-1.5e308).astype("<f8").tobytes()
    else:
        content = "\x1f".join(np.append(values.fillna("").to_numpy(object), "")[codes]).encode()
    return hashlib.sha256(content).hexdigest()[:16]
