"""A ledger as one JSON document, in each of its formats. docs/review-file.md describes them."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from twophase._version import __version__
from twophase.design._review.form import LOST, STATUS, Form, dump_field, read_field
from twophase.design._review.ledger import Ledger, LogError, Setup, key_of, pack

_FORMAT, _VERSION = "twophase-review", 3


class NewerFormatError(ValueError):
    """A later release wrote the file."""


def dump_ledger(ledger: Ledger) -> bytes:
    """A line for each entry, so that a person or a diff can read it."""
    setup = ledger.setup
    document: dict[str, Any] = {
        "format": _FORMAT,
        "version": _VERSION,
        "release": __version__,
        "identity": setup.identity,
        "id": setup.id,
        "fields": dump_form(setup.form),
        "columns": setup.columns,
        "log": [*ledger.entries.values()],
        "ids": setup.ids.tolist(),
    }
    text = json.dumps(document | {"digest": _digest(document)}, ensure_ascii=False, allow_nan=False)
    text = text.replace('{"kind": ', '\n{"kind": ').replace('], "ids": [', '],\n"ids": [') + "\n"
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
        form = Form({name: read_field(entry) for name, entry in document["fields"].items()})
        name, columns, ids = document["id"], dict(document["columns"]), document["ids"]
        index = pd.Index(ids, dtype=object)
        if index.inferred_type not in ("string", "empty") or not index.is_unique:
            raise ValueError("an ID is repeated, or is not text")
        if int(number) == 1:
            identity = key_of([name, document["fields"], columns, ids])
            return migrate(Setup(identity, name, form, columns, index), document)
        ledger = Ledger(Setup(document["identity"], name, form, columns, index), document["log"])
        if (int(number) > 2 or "digest" in document) and document["digest"] != _digest(document):
            raise ValueError("it no longer matches its digest")
        return ledger
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise _damaged(path, cause) from error


def _digest(document: dict[str, Any]) -> str:
    return key_of([document[key] for key in ("identity", "id", "fields", "columns", "log", "ids")])


def _read_document(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        start = file.read(1024).replace(b"\0", b"")  # a cohort, given by mistake, may be huge
    try:
        document = json.loads(path.read_bytes()) if b"{" in start[:9] or not start.strip() else {}
    except (ValueError, RecursionError) as error:
        raise _damaged(path, str(error) if start.strip() else "it is empty") from error
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a saved review. Pass the file that Review.save wrote.")
    return document


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"The review {path} is damaged: {cause}. Restore it from a backup, or save over it from a "
        "copy that is still open."
    )


def dump_form(form: Form) -> dict[str, Any]:
    """As the review began. The log has the fields that were added."""
    return {k: dump_field(field) for k, field in form.fields.items() if k not in form.added}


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
    for name in wanted.keys() - {STATUS}:  # version 1 has no keys to show damage
        ledger.form.questions[name].read(wanted[name])
    return {name: wanted.get(name) for name in now | wanted if wanted.get(name) != now.get(name)}
