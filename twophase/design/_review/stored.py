"""A ledger as one JSON document, in either format. docs/review-file.md describes them."""

import json
import math
from collections import defaultdict
from dataclasses import MISSING, fields
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twophase._version import __version__
from twophase.design._review.form import LOST, STATUS, Field, Form
from twophase.design._review.ledger import Ledger, LogError, Setup, key_of, pack

_FORMAT, _VERSION = "twophase-review", 2
_OPTIONS = {each.name: each.default for each in fields(Field) if each.default is not MISSING}


class NewerFormatError(ValueError):
    """A later release wrote the file."""


def dump_ledger(ledger: Ledger) -> bytes:
    """A line for each field and entry, so that a person or a diff can read it."""
    setup = ledger.setup
    parts = {
        "format": _dump(_FORMAT),
        "version": _dump(_VERSION),
        "release": _dump(__version__),
        "identity": _dump(setup.identity),
        "id": _dump(setup.id),
        "fields": _lines(
            "{}", [f"{_dump(k)}: {_dump(v)}" for k, v in dump_form(setup.form).items()]
        ),
        "columns": _dump(setup.columns),
        "log": _lines("[]", [*map(_dump, ledger.entries.values())]),
        "ids": _dump(setup.ids.tolist()),
    }
    text = "{\n" + ",\n".join(f' "{key}": {part}' for key, part in parts.items()) + "\n}\n"
    return text.encode(errors="backslashreplace")  # half of a surrogate pair stays valid JSON


def read_ledger(path: Path) -> Ledger:
    document = _read_document(path)
    version = document.get("version")
    number = str(version).strip().removesuffix(".0")  # an editor may have made it text
    if not number.isdecimal() or int(number) < 1:
        raise _damaged(path, f"its version reads {version!r}")
    if int(number) > _VERSION:
        raise NewerFormatError(
            f"The review {path} is from a newer release: it has format version {number}, and this "
            f"release reads up to {_VERSION}. Upgrade twophase."
        )
    try:
        form = Form({name: _read_field(entry) for name, entry in document["fields"].items()})
        name, columns, ids = document["id"], dict(document["columns"]), document["ids"]
        index = pd.Index(ids, dtype=object)
        if index.inferred_type not in ("string", "empty") or not index.is_unique:
            raise ValueError("an ID is repeated, or is not text")
        if int(number) == 1:
            identity = key_of([name, document["fields"], columns, ids])
            return migrate(Setup(identity, name, form, columns, index), document)
        return Ledger(Setup(document["identity"], name, form, columns, index), document["log"])
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise _damaged(path, cause) from error


def _read_document(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(1024)
        if content.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"{"):
            content += file.read()  # a cohort, given by mistake, may be huge
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        if not content.strip(b"\0 \r\n"):
            raise _damaged(path, "it is empty") from error
        if _FORMAT.encode() in content.replace(b"\0", b""):
            raise _damaged(path, str(error)) from error
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a saved review. Pass the file that Review.save wrote.")
    return document


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"The review {path} is damaged: {cause}. Restore it from a backup, or save over it from a "
        "copy that is still open."
    )


def dump_form(form: Form) -> dict[str, Any]:
    return {name: _dump_field(field) for name, field in form.fields.items()}


def _dump_field(field: Field) -> dict[str, Any]:
    allowed: Any = field.allowed
    entry: dict[str, Any]
    if isinstance(allowed, str):
        entry = {"kind": allowed}
    elif isinstance(allowed, list):
        entry = {"values": allowed}
    elif isinstance(allowed[0], date):
        entry = {"dates": [limit.isoformat() for limit in allowed]}
    else:
        entry = {"range": [limit if math.isfinite(limit) else None for limit in allowed]}
    options = {name: getattr(field, name) for name in _OPTIONS}
    return entry | {name: value for name, value in options.items() if value is not _OPTIONS[name]}


def _read_field(entry: dict[str, Any]) -> Field:
    allowed: Any
    if "range" in entry:
        low, high = entry["range"]
        allowed = -math.inf if low is None else low, math.inf if high is None else high
    elif "dates" in entry:
        allowed = tuple(map(date.fromisoformat, entry["dates"]))
    else:
        allowed = entry["values"] if "values" in entry else entry["kind"]
    return Field(allowed, **{name: entry[name] for name in _OPTIONS if name in entry})


def _dump(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def _lines(brackets: str, lines: list[str]) -> str:
    return brackets[0] + ",".join(f"\n  {line}" for line in lines) + "\n " + brackets[1]


def migrate(setup: Setup, document: dict[str, Any]) -> Ledger:
    """Keys follow from content, so two people who open one file get logs that merge."""
    ledger = Ledger(setup)
    for entry in document["ineligible"]:
        ledger.add("ineligible", ids=entry["ids"], reason=entry["reason"])
    is_eligible = ~setup.ids.isin(list(ledger.ineligible))
    for number, wave in enumerate(document["waves"], start=1):
        if len(wave["sampling_prob"]) != is_eligible.sum():
            raise LogError("the probabilities do not fit the cohort")
        prob = np.zeros(len(is_eligible))
        prob[is_eligible] = wave["sampling_prob"]
        ledger.add("wave", number=number, **wave | {"sampling_prob": pack(prob)})

    corrections, lost = defaultdict(list), set(document["unobtainable"])
    for change in document["corrections"]:
        corrections[change["id"]].append(change)
    if not ledger.charts.keys() >= {*document["answers"], *lost, *corrections}:
        raise LogError("an answer belongs to no drawn chart")
    for key in ledger.charts:
        for change in corrections[key]:
            _read_up_to(ledger, key, change["before"], is_lost=change["status"] == LOST)
            values = _changes(ledger, key, change["after"])
            ledger.add_answers("correction", key, values, reason=change["reason"])
        _read_up_to(ledger, key, document["answers"].get(key, {}), is_lost=key in lost)
    for entry in ledger.entries.values():
        entry["at"] = None  # version 1 kept no times
    return ledger


def _read_up_to(ledger: Ledger, key: str, answers: dict[str, Any], is_lost: bool) -> None:
    wanted = answers | {STATUS: LOST} if is_lost else answers
    values, standing = _changes(ledger, key, wanted), ledger.charts[key].standing
    if any(standing.get(name) for name in values):
        ledger.add_answers("correction", key, values, reason="edited in the file")
    elif values:
        ledger.add_answers("reading", key, values, reviewer=None)


def _changes(ledger: Ledger, key: str, wanted: dict[str, Any]) -> dict[str, Any]:
    now = {
        name: values[0] for name, values in ledger.charts[key].answers_of(None).items() if values
    }
    return {name: wanted.get(name) for name in now | wanted if wanted.get(name) != now.get(name)}
