"""A review as a log of what happened, and the state of each chart that replaying it gives."""

import base64
import hashlib
import json
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import PureWindowsPath
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from twophase._types import Array
from twophase.design._review.cells import IdFinder
from twophase.design._review.form import LOST, STATUS, Findings, Form, read_field

Entry: TypeAlias = dict[str, Any]  # one line of the log, as it is stored
CHART_KINDS = ("reading", "correction", "ruling", "retraction")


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

    def __init__(self, form: Form, is_withdrawn: bool) -> None:
        self._form = self._form_when_lost = form
        self.entries: list[Entry] = []
        self.counting: list[Entry] = []  # those that are not retracted
        self.standing: dict[str, list[Answer]] = {}
        self.is_withdrawn = is_withdrawn
        self._findings: Findings | None = None

    def apply(self, entry: Entry) -> None:
        self.entries.append(entry)
        if entry["kind"] == "retraction":
            self.counting = [own for own in self.counting if own["key"] not in entry["retracted"]]
        else:
            self.counting.append(entry)
            if entry["values"].get(STATUS):
                self._form_when_lost = self._form
        self.standing, self._findings = {}, None
        for own in self.counting:
            self._replace_answers(own)

    def _replace_answers(self, entry: Entry) -> None:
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

    def ask(self, form: Form) -> None:
        self._form, self._findings = form, None

    @property
    def findings(self) -> Findings:
        if self._findings is None:
            self._findings = self._form.resolve(self.answers_of(None))
        return self._findings

    @property
    def disputed(self) -> list[str]:
        """The fields. One reviewer may also have read a chart that another could not obtain."""
        is_lost = self.standing.get(STATUS)
        if is_lost and self._form_when_lost.resolve(self.answers_of(None)).is_whole:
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
    def readings(self) -> list[Entry]:
        return [entry for entry in self.counting if entry["kind"] == "reading"]

    @property
    def readers(self) -> list[str | None]:
        return list(dict.fromkeys(entry["reviewer"] for entry in self.readings))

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

    def shown(self, reviewer: str | None, path: str) -> dict[str, Answer]:
        """What a worklist shows: its reviewer's own answers, and any that were typed in it."""
        return {
            name: each
            for name, answers in self.standing.items()
            for each in answers
            if each.entry["kind"] != "ruling"
            and (each.reviewer == reviewer or (not reviewer and each.entry.get("sheet") == path))
        }

    def typed_by(self, reviewer: str | None) -> dict[str, list[Any]]:
        """The values ever read, in order, though they may have been replaced since."""
        typed: dict[str, list[Any]] = {}
        for entry in self.readings:
            if reviewer in (None, entry["reviewer"]):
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
    """What a review began with, and any added fields. Its copies share ``identity``."""

    identity: str
    id: str
    form: Form
    columns: dict[str, str]  # digests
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
        self.spellings: dict[str, str] = {}  # each reviewer's first, so that 'R1' is 'r1'
        self.is_new = np.zeros(len(setup.ids), dtype=bool)  # no wave has reached their extract
        self.check: Entry = {"refreshes": 0, "columns": setup.columns, "without": []}
        for entry in entries:
            # A sheet's entry holds no data, and stored files have had its path changed.
            if entry["kind"] != "sheet" and entry["key"] != _key_of_entry(entry):
                raise LogError(f"a {entry['kind']} of {entry['at']} no longer matches its key")
            self.apply(entry)

    @property
    def has_answers(self) -> bool:
        return any(chart.entries for chart in self.charts.values())

    def add(self, kind: str, **content: Any) -> None:
        """Log something now. The key follows from the content, so that a rerun adds nothing."""
        now = datetime.now(UTC).isoformat(timespec="seconds")
        entry = {"kind": kind, "at": now, **content}
        self.apply(entry | {"key": _key_of_entry(entry)})

    def add_answers(self, kind: str, key: str, values: dict[str, Any], **content: Any) -> None:
        seen = [entry["key"] for entry in self.charts[key].entries]
        self.add(kind, id=key, values=values, **content, seen=seen)

    def apply(self, entry: Entry) -> None:
        kind = entry["kind"]
        if entry["key"] in self.entries or (kind in CHART_KINDS and entry["id"] in self.withdrawn):
            return
        steps = dict.fromkeys(CHART_KINDS, self._answer) | {
            "ineligible": self._exclude,
            "field": self._add_field,
            "wave": self._draw,
            "assignment": self._assign,
            "sheet": self.sheets.append,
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

    def _add_field(self, entry: Entry) -> None:
        try:
            field = read_field(entry["field"])
            self.form = self.form.with_field(entry["name"], field, entry["takes_column"])
        except ValueError as error:
            raise LogError(f"the field {entry['name']!r} does not fit the others") from error
        self.setup = replace(self.setup, form=self.form)
        for chart in self.charts.values():
            chart.ask(self.form)

    def _draw(self, entry: Entry) -> None:
        drawn, prob = entry["drawn"], unpack(entry["sampling_prob"])
        if entry["number"] != len(self.waves) + 1 or not ((prob >= 0) & (prob <= 1)).all():
            raise LogError("a wave is missing, or has impossible chances")
        if not len(self.setup.ids) <= len(prob) <= len(self.ids):
            raise LogError("the probabilities do not fit the cohort")
        self.is_new[: len(prob)] &= bool(self.waves)
        prob = np.append(prob, self.prob[len(prob) :])  # rows that its author had not seen added
        self.places(drawn)
        if prob[self.places(list(self.ineligible))].any() or self.ineligible.keys() & drawn:
            raise LogError("patients who had a chance in a wave are marked ineligible")
        if len({*drawn} - self.charts.keys()) < len(drawn):
            raise LogError("a chart is drawn twice")
        self.waves.append(entry)
        self.prob = prob
        for added in (self.places(refresh["added"]) for refresh in self.refreshes):
            self.is_new[added] &= not prob[added].any()
        self.charts |= {key: Chart(self.form, key in self.withdrawn) for key in drawn}

    def _answer(self, entry: Entry) -> None:
        self.charts[entry["id"]].apply(entry)
        if reviewer := entry.get("reviewer"):
            self.spellings.setdefault(reviewer.casefold(), reviewer)

    def _assign(self, entry: Entry) -> None:
        self.assigned |= entry["readers"]
        names = {name.casefold(): name for names in entry["readers"].values() for name in names}
        self.spellings = names | self.spellings

    def _withdraw(self, entry: Entry) -> None:
        self.places(entry["ids"])
        self.withdrawn.update(entry["ids"])
        for key in self.charts.keys() & set(entry["ids"]):
            for erased in self.charts[key].entries:
                del self.entries[erased["key"]]
            self.charts[key] = Chart(self.form, is_withdrawn=True)

    def _refresh(self, entry: Entry) -> None:
        ids = self.ids.append(pd.Index(entry["added"], dtype=object)).astype(object)
        if entry["number"] != len(self.refreshes) + 1 or not ids.is_unique:
            raise LogError("a refresh is missing, or adds a patient twice")
        self.refreshes.append(entry)
        self.ids, self.find_id = ids, IdFinder(ids)
        self.prob = np.append(self.prob, np.zeros(len(entry["added"])))
        self.is_new = np.append(self.is_new, np.ones(len(entry["added"]), dtype=bool))
        self._renew_check(entry | {"refreshes": entry["number"]})

    def _renew_check(self, entry: Entry) -> None:
        self.check = max(self.check, entry, key=lambda e: (e["refreshes"], len(e["without"])))


def _key_of_entry(entry: Entry) -> str:
    """A sheet counts by its name, since colleagues reach one folder by different paths."""
    content = {k: v for k, v in entry.items() if k not in ("kind", "key", "at", "sheet")}
    sheet = {"sheet": file_name(entry["sheet"])} if entry.get("sheet") else {}
    return key_of([entry["kind"], content | sheet])


def file_name(path: str) -> str:
    return PureWindowsPath(path).name  # which splits at either slash


def key_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def pack(prob: Array) -> str:
    """Write the probabilities as text, exactly and quickly even for a million rows."""
    return base64.b64encode(zlib.compress(prob.astype("<f8").tobytes(), 1)).decode()


def unpack(text: str) -> Array:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8")


def _agree(one: Entry, other: Entry) -> bool:
    """Whether two waves, or two refreshes, are the same event."""
    if one["key"] == other["key"]:
        return True
    if one["kind"] == "refresh":
        is_same_extract = "extract" in one and one["extract"] == other.get("extract")
        return one["added"] == other["added"] and (
            is_same_extract or one["columns"] == other["columns"]
        )
    probs = [unpack(wave["sampling_prob"]) for wave in (one, other)]  # machines round differently
    return (
        {*one["drawn"]} == {*other["drawn"]}
        and len(probs[0]) == len(probs[1])
        and np.allclose(probs[0], probs[1], rtol=1e-6, atol=0)
    )
