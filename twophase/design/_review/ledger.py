"""A review as a log of what happened, and the state of each chart that replaying it gives."""

import base64
import hashlib
import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from twophase._types import Array
from twophase.design._review.cells import IdFinder
from twophase.design._review.form import LOST, STATUS, Findings, Form

Entry: TypeAlias = dict[str, Any]  # one line of the log, as it is stored
CHART_KINDS = ("reading", "correction", "ruling")


class Answer(NamedTuple):
    value: Any
    entry: Entry

    @property
    def reviewer(self) -> str | None:
        return self.entry.get("reviewer")


class Chart:
    """An entry replaces only answers that its author had seen, so two people's cannot erase each
    other. A reading, or a correction that names a reviewer, replaces only that reviewer's.
    """

    def __init__(self, form: Form) -> None:
        self._form = form
        self.entries: list[Entry] = []
        self.standing: dict[str, list[Answer]] = {}
        self.is_withdrawn = False
        self._findings: Findings | None = None

    def apply(self, entry: Entry) -> None:
        is_personal = entry["kind"] == "reading" or entry.get("reviewer") is not None
        for name, value in entry["values"].items():
            self.standing[name] = [
                answer
                for answer in self.standing.get(name, [])
                if answer.entry["key"] not in entry["seen"]
                or (is_personal and answer.reviewer != entry.get("reviewer"))
            ]
            if value is not None:
                self.standing[name].append(Answer(value, entry))
        self.entries.append(entry)
        self._findings = None

    def erase(self) -> None:
        self.entries, self.standing, self._findings, self.is_withdrawn = [], {}, None, True

    @property
    def findings(self) -> Findings:
        if self._findings is None:
            self._findings = self._form.resolve(self.answers_of(None))
        return self._findings

    @property
    def disputed(self) -> list[str]:
        """The fields. One reviewer may also have read a chart that another could not obtain."""
        if self.standing.get(STATUS) and self.findings.is_whole:
            return [STATUS]
        return self.findings.fields_that_are("disputed")

    @property
    def status(self) -> str:
        if self.is_withdrawn:
            return "withdrawn"
        if self.disputed:
            return "disputed"
        if self.standing.get(STATUS):
            return LOST
        return "reviewed" if self.findings.is_whole else "pending"

    @property
    def readers(self) -> list[str | None]:
        readings = (entry for entry in self.entries if entry["kind"] == "reading")
        return list(dict.fromkeys(entry["reviewer"] for entry in readings))

    def answers_of(self, reviewer: str | None) -> dict[str, list[Any]]:
        """The values that stand, by field. With no reviewer, everyone's."""
        return {
            name: [answer.value for answer in answers if reviewer in (None, answer.reviewer)]
            for name, answers in self.standing.items()
        }

    def view_of(self, reviewer: str | None) -> dict[str, list[Any]]:
        """As `answers_of`, with the corrections and rulings that replaced the reviewer's own."""
        own = self.answers_of(reviewer)
        for name in self.typed_by(reviewer):
            changes = (a.value for a in self.standing[name] if a.entry["kind"] != "reading")
            own[name] = own[name] or list(changes)
        return own

    def typed_by(self, reviewer: str | None) -> dict[str, list[Any]]:
        """The values ever read, in order, though they may have been replaced since."""
        typed: dict[str, list[Any]] = {}
        for entry in self.entries:
            if entry["kind"] == "reading" and reviewer in (None, entry["reviewer"]):
                for name, value in entry["values"].items():
                    typed.setdefault(name, []).append(value)
        return typed

    def is_finished_by(self, reviewer: str | None) -> bool:
        typed = {name: values[-1:] for name, values in self.typed_by(reviewer).items()}
        return STATUS in typed or self._form.resolve(typed).is_whole


class LogError(ValueError):
    """An entry does not fit those before it."""


@dataclass(frozen=True)
class Setup:
    """What a review began with. Its copies share ``identity``; ``columns`` has digests."""

    identity: str
    id: str
    form: Form
    columns: dict[str, str]
    ids: pd.Index


class Ledger:
    """Everything but ``setup`` and ``entries`` follows from those two.

    ``prob`` is in the order of ``ids``, which only grow. ``charts`` are in the worklists' order.
    ``check`` has the digests of the cohort's columns, over all rows but those ``without``.
    """

    def __init__(self, setup: Setup, entries: Iterable[Entry] = ()) -> None:
        self.setup, self.form = setup, setup.form
        self.entries: dict[str, Entry] = {}
        self.ids, self.find_id = setup.ids, IdFinder(setup.ids)
        self.prob = np.zeros(len(setup.ids))
        self.waves: list[Entry] = []
        self.refreshes: list[Entry] = []
        self.charts: dict[str, Chart] = {}
        self.ineligible: dict[str, str] = {}  # the reason, by ID
        self.withdrawn: set[str] = set()
        self.assigned: dict[str, list[str]] = {}
        self.sheets: list[Entry] = []
        self.check: Entry = {"refreshes": 0, "columns": setup.columns, "without": []}
        for entry in entries:
            self.apply(entry)

    @property
    def has_answers(self) -> bool:
        return any(chart.entries for chart in self.charts.values())

    @property
    def reviewers(self) -> list[str]:
        names = [name for names in self.assigned.values() for name in names]
        readers = [name for chart in self.charts.values() for name in chart.readers]
        return sorted({name for name in [*names, *readers] if name is not None})

    def add(self, kind: str, **content: Any) -> None:
        """Log something now. The key follows from the content, so that a rerun adds nothing."""
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self.apply({"kind": kind, "at": now, **content, "key": key_of([kind, content])})

    def add_answers(self, kind: str, key: str, values: dict[str, Any], **content: Any) -> None:
        seen = [entry["key"] for entry in self.charts[key].entries]
        self.add(kind, id=key, values=values, **content, seen=seen)

    def apply(self, entry: Entry) -> None:
        """Check an entry, since a file may have been edited, and then replay it."""
        kind = entry["kind"]
        if entry["key"] in self.entries or (kind in CHART_KINDS and entry["id"] in self.withdrawn):
            return
        steps = dict.fromkeys(CHART_KINDS, self._answer) | {
            "ineligible": self._exclude,
            "wave": self._draw,
            "assignment": self._assign,
            "sheet": self._note_sheet,
            "withdrawal": self._withdraw,
            "refresh": self._refresh,
            "check": self._renew_check,
        }
        steps[kind](entry)
        self.entries[entry["key"]] = entry

    def merge(self, other: "Ledger") -> None:
        """Add what is new in another copy. A LogError says why the two cannot be one."""
        for entry in other.entries.values():
            earlier = {"wave": self.waves, "refresh": self.refreshes}.get(entry["kind"])
            if earlier is None or entry["number"] > len(earlier):
                self.apply(entry)
            elif not _agree(entry, earlier[entry["number"] - 1]):
                raise LogError(f"{entry['kind']} {entry['number']} is not the same in both")

    def places(self, keys: list[str]) -> Array:
        places = self.ids.get_indexer(pd.Index(keys, dtype=object))
        if (places < 0).any():
            raise LogError(f"ID {keys[places.argmin()]} is not in the cohort")
        return places

    def _exclude(self, entry: Entry) -> None:
        if self.prob[self.places(entry["ids"])].any():
            raise LogError("patients who had a chance in a wave are marked ineligible")
        for key in entry["ids"]:
            self.ineligible.setdefault(key, entry.get("reason", ""))

    def _draw(self, entry: Entry) -> None:
        drawn, prob = entry["drawn"], unpack(entry["sampling_prob"], len(self.ids))
        if entry["number"] != len(self.waves) + 1 or not {"seed", "budget"} <= entry.keys():
            raise LogError("a wave is missing or incomplete")
        if len(prob) < len(self.setup.ids) or not ((prob >= 0) & (prob <= 1)).all():
            raise LogError("the probabilities do not fit the cohort")
        prob = np.append(prob, self.prob[len(prob) :])  # rows that its author had not seen added
        self.places(drawn)
        if prob[self.places(list(self.ineligible))].any() or self.ineligible.keys() & drawn:
            raise LogError("patients who had a chance in a wave are marked ineligible")
        if len({*drawn} - self.charts.keys()) < len(drawn):
            raise LogError("a chart is drawn twice")
        self.waves.append(entry)
        self.prob = prob
        self.charts |= {key: Chart(self.form) for key in drawn}
        for key in self.withdrawn.intersection(drawn):
            self.charts[key].erase()

    def _answer(self, entry: Entry) -> None:
        if entry["id"] not in self.charts:
            raise LogError(f"ID {entry['id']} has answers, but was not drawn")
        reviewer = entry["reviewer"] if entry["kind"] == "reading" else entry.get("reviewer")
        if not isinstance(reviewer, str | None) or not isinstance(entry["seen"], list):
            raise LogError(f"an entry for ID {entry['id']} is malformed")
        for name, value in entry["values"].items():
            if value is None or (name, value) == (STATUS, LOST):
                continue
            if not self.form.questions[name].allows(value):
                raise LogError(f"an answer for ID {entry['id']} is not allowed")
        self.charts[entry["id"]].apply(entry)

    def _assign(self, entry: Entry) -> None:
        if not entry["readers"].keys() <= self.charts.keys():
            raise LogError("a chart that was not drawn has readers")
        self.assigned |= entry["readers"]

    def _note_sheet(self, entry: Entry) -> None:
        if not isinstance(entry["path"], str) or not isinstance(entry["reviewer"], str | None):
            raise LogError("a sheet's entry is malformed")
        self.sheets.append(entry)

    def _withdraw(self, entry: Entry) -> None:
        self.places(entry["ids"])
        self.withdrawn.update(entry["ids"])
        for key in self.charts.keys() & set(entry["ids"]):
            for erased in self.charts[key].entries:
                del self.entries[erased["key"]]
            self.charts[key].erase()

    def _refresh(self, entry: Entry) -> None:
        ids = self.ids.append(pd.Index(entry["added"], dtype=object)).astype(object)
        if entry["number"] != len(self.refreshes) + 1 or not ids.is_unique:
            raise LogError("a refresh is missing, or adds a patient twice")
        self.refreshes.append(entry)
        self.ids, self.find_id = ids, IdFinder(ids)
        self.prob = np.append(self.prob, np.zeros(len(entry["added"])))
        self._renew_check(entry | {"refreshes": entry["number"]})

    def _renew_check(self, entry: Entry) -> None:
        def age(check: Entry) -> tuple[int, int]:
            return check["refreshes"], len(check["without"])

        if age(entry) > age(self.check):
            self.check = entry | {"columns": dict(entry["columns"])}


def key_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def pack(prob: Array) -> str:
    """Write the probabilities as text, exactly and quickly even for a million rows."""
    return base64.b64encode(zlib.compress(prob.astype("<f8").tobytes(), 1)).decode()


def unpack(text: str, most: int) -> Array:
    reader = zlib.decompressobj()
    try:
        content = reader.decompress(base64.b64decode(text), 8 * most + 1)
    except zlib.error:
        content = b""
    if not reader.eof or len(content) % 8:
        raise LogError("the probabilities cannot be read, or do not fit the cohort")
    return np.frombuffer(content, "<f8")


def _agree(one: Entry, other: Entry) -> bool:
    """Whether two waves, or two refreshes, are the same event."""
    if one["key"] == other["key"]:
        return True
    if one["kind"] == "refresh":
        is_same_extract = "extract" in one and one["extract"] == other.get("extract")
        return one["added"] == other["added"] and (
            is_same_extract or one["columns"] == other["columns"]
        )
    # Both were checked when they were applied. Rounding may differ between machines.
    probs = [unpack(wave["sampling_prob"], 2**40) for wave in (one, other)]
    return (
        {*one["drawn"]} == {*other["drawn"]}
        and len(probs[0]) == len(probs[1])
        and np.allclose(probs[0], probs[1], rtol=1e-6, atol=0)
    )
