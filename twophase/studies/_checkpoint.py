"""A study's checkpoint in JSON Lines, and the checks that a study which resumes is unchanged."""

import json
import math
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from textwrap import shorten
from typing import Any

from twophase import datasets
from twophase._files import file_to_write, has_content, replace_file
from twophase._version import __version__
from twophase.studies._replicate import OPAQUE, Protocol, Record, changed_parts, plain

_FORMAT = "twophase-study"
_VERSION = 4
_FIRST_WITH_DIGESTS = 3
_NO_MESSAGE = "It failed. The message is not kept, since it may quote a patient's values."
_FIRST_RELEASE = "0.1.0"  # its records do not name it
_ABSENT = "not given"
_ROUNDING = 1e-6  # relative
_SHARE_OF_SE = 1e-4  # by which rounding may move an estimate
_NO_DIGEST = (
    "This checkpoint is of an older format, which holds no digest of the data. Its settings and "
    "truths match, but the generator and the learners could not be checked in full. If you have "
    "changed them, choose another path."
)
_OTHER_RELEASE = (
    "Another release wrote this checkpoint, so the functions and objects among the options could "
    "not be checked. If you have changed them, choose another path."
)
_RANDOM_DATA = (
    "The generator gives other data each time for the same random_state, so it could not be "
    "checked against the checkpoint. Draw every random number from random_state."
)
_RANDOM_FIT = (
    "The analysis gives other results each time for the same data, so the learners could not be "
    "checked against the checkpoint. Give each learner a random_state."
)


class Checkpoint:
    """Finished replicates by (cell, replicate). With no path, they are kept in memory alone.

    ``old_generator`` is how formats 1 and 2 described the generator.
    """

    def __init__(self, path: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        self.path = None if path is None else Path(path)
        self.done: dict[tuple[int, int], Record] = {}
        self.old_generator: Any = None
        if self.path is None:
            return
        if has_content(self.path):
            self._resume(self.path, settings)
        else:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            header = {"format": _FORMAT, "version": _VERSION, "settings": plain(settings)}
            replace_file(file_to_write(self.path), _line(header))

    def waiting(self, keys: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """The replicates to run: the new ones, and those that can tell what the file lacks.

        That is the message of each failure and, from one replicate of a cell, a scale that an
        older format did not state.
        """
        stored = {key: self.done[key] for key in keys if key in self.done}
        again = {key for key, record in stored.items() if _NO_MESSAGE in record["errors"].values()}
        again |= {*{key[0]: key for key, record in stored.items() if _lacks_scale(record)}.values()}
        return [key for key in keys if key not in stored or key in again]

    def add(self, record: Record) -> None:
        """Keep a new replicate. One that was run again keeps its stored numbers."""
        key, is_transient = (record["cell"], record["replicate"]), record.pop("is_transient", False)
        if key in self.done:
            errors = self.done[key]["errors"]
            errors |= {stage: text for stage, text in record["errors"].items() if stage in errors}
            self.done[key]["estimands"] |= record["estimands"]
            return
        self.done[key] = record | {"release": __version__}
        if self.path is not None and not is_transient:
            errors = dict.fromkeys(record["errors"], _NO_MESSAGE)
            with self.path.open("ab") as file:
                file.write(_line(self.done[key] | {"errors": errors}))

    def releases(self, keys: list[tuple[int, int]]) -> set[str]:
        """The releases that computed these replicates, or that will."""
        return {self.done[key]["release"] if key in self.done else __version__ for key in keys}

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} was written with different settings: {reason}. If you "
            "changed the study, restore it; or else choose another path."
        )

    def _resume(self, path: Path, settings: dict[str, Any]) -> None:
        *lines, unfinished = path.read_bytes().split(b"\n")
        header = _parse(lines[0]) if lines else {}
        _check_header(path, header)
        stored, is_old = header.get("settings", {}), header["version"] < _FIRST_WITH_DIGESTS
        self.old_generator = stored.pop("generator", None)
        if changed := changed_settings(stored, settings, is_old):
            raise self.refusal("; ".join(changed))
        for number, line in enumerate(lines[1:], start=2):
            record = _parse(line)
            if not {"cell", "replicate", "results", "truth", "errors"} <= record.keys():
                raise ValueError(
                    f"Line {number} of the checkpoint {path} is damaged. Delete that line, and "
                    "its replicate will be run again."
                )
            self.done[record["cell"], record["replicate"]] = _migrated(record)
        if unfinished:  # the study was killed while writing
            os.truncate(path, path.stat().st_size - len(unfinished))


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False).encode() + b"\n"


def _lacks_scale(record: Record) -> bool:
    keys = (key for effects in record["results"].values() for key in effects)
    return any(record["estimands"][key]["scale"] is None for key in keys)


def _migrated(record: Record) -> Record:
    """Bring a record up to format 4. A file may mix formats, so its own fields tell which it has.

    Format 1 names no release. Formats 1 and 2 wrote the truth of an arm 1 under 1.0. Formats 1 to
    3 do not say what their keys stand for.
    """
    estimated = {key for effects in record["results"].values() for key in effects}
    if "digest" not in record:
        truth = {
            key if key in estimated else re.sub(r"( \| -?\d+)\.0$", r"\1", key): value
            for key, value in record["truth"].items()
        }
        record = {"release": _FIRST_RELEASE} | record | {"truth": truth}
    if "estimands" not in record:
        record["estimands"] = {key: _read_old_key(key) for key in {*record["truth"], *estimated}}
    return record


def _read_old_key(key: str) -> dict[str, Any]:
    """Take apart "ate | low", but not a regression's term such as "I(u | v)".

    An arm "a / b" may be a ratio or the name of one group, so its scale is left for a fit to say.
    """
    match = re.fullmatch(r"(\w+) \| (.*)", key, re.DOTALL)
    estimand, arm = match.groups() if match else (key, None)
    scale = "log" if estimand in ("risk_ratio", "odds_ratio") else "identity"
    return {"estimand": estimand, "arm": arm, "scale": None if " / " in (arm or "") else scale}


def _parse(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}


def _check_header(path: Path, header: dict[str, Any]) -> None:
    if header.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a study checkpoint. Choose another path.")
    if header.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"The checkpoint {path} has format version {header.get('version')}, and this release "
            f"reads up to version {_VERSION}. Upgrade twophase, or choose another path."
        )


def changed_settings(stored: dict[str, Any], settings: dict[str, Any], is_old: bool) -> list[str]:
    """Say which settings have changed. Each option counts as a setting of its own.

    Formats 1 and 2 describe arrays and objects in their own ways, so any description may be right.
    """

    def is_same(old: Any, new: Any) -> bool:
        if is_old and new == OPAQUE:
            return isinstance(old, str | list | dict)
        if isinstance(old, dict) and isinstance(new, dict):
            return old.keys() == new.keys() and all(is_same(old[k], new[k]) for k in new)
        if isinstance(old, list) and isinstance(new, list):
            return len(old) == len(new) and all(map(is_same, old, new))
        if isinstance(old, float) and isinstance(new, float):
            return math.isclose(old, new, rel_tol=1e-12)
        return bool(old == new)

    stored, now = _with_options(stored), _with_options(plain(settings, reads_arrays=not is_old))
    pairs = {name: (stored.get(name, _ABSENT), now.get(name, _ABSENT)) for name in stored | now}
    return [
        f"{name} was {shorten(str(old), 60)} and is {shorten(str(new), 60)}"
        for name, (old, new) in pairs.items()
        if (name in stored) != (name in now) or not is_same(old, new)
    ]


def _with_options(settings: dict[str, Any]) -> dict[str, Any]:
    names = {"seed": "random_state"}
    own = {names.get(key, key): value for key, value in settings.items() if key != "options"}
    return own | settings.get("options", {})


def check_stored(store: Checkpoint, protocol: Protocol, cells: list[dict[str, Any]]) -> list[str]:
    """Refuse a study that has changed, and say what could not be checked."""
    records = [store.done[key] for key in sorted(store.done)]
    problems = [_NO_DIGEST] if any("digest" not in record for record in records) else []
    if records and _is_another_generator(store.old_generator, protocol):
        raise store.refusal("the generator or its data changed")

    def could_confirm(record: Record, compare: Callable[..., str], fits: bool) -> bool:
        """A difference is refused, unless two new runs differ too: then nothing can be told."""
        again = partial(protocol.run, record["cell"], cells[record["cell"]], record["replicate"])
        first = again(fits)
        if first.get("is_transient"):
            raise ValueError(f"The checkpoint could not be checked: {first['errors']}. Try again.")
        if not (change := compare(record, first)):
            return True
        if compare(first, again(fits)):
            return False
        raise store.refusal(f"{change} in replicate {record['replicate']} of cell {record['cell']}")

    for cell in range(len(cells)):
        for record in _some_of([record for record in records if record["cell"] == cell]):
            if not could_confirm(record, partial(changed_data, protocol), fits=False):
                return [*problems, _RANDOM_DATA]
    current = [r for r in records if r.get("digest") and r["release"] == __version__]
    has_objects = OPAQUE in json.dumps(plain(protocol.options))
    if records and not current and has_objects and not problems:
        problems.append(_OTHER_RELEASE)
    # A change inside an object may show in some cells only.
    soundest = {r["cell"] if has_objects else 0: r for r in sorted(current, key=_n_errors)[::-1]}
    for record in soundest.values():
        if not could_confirm(record, changed_results, fits=True):
            return [*problems, _RANDOM_FIT]
    return problems


def changed_data(protocol: Protocol, stored: Record, now: Record) -> str:
    if ("data" in stored["errors"]) != ("data" in now["errors"]):
        return "the generator's failure came or went"
    if "digest" in stored and (parts := changed_parts(stored["digest"], now["digest"])):
        return f"the generator's {' and '.join(parts)} changed"
    old, new = (_known(record["truth"]) for record in (stored, now))
    if len(old) != len(new):
        return "the truth changed"
    if old.keys() != new.keys():  # the same arms, spelt otherwise
        old = dict(zip(new, old.values(), strict=True))
    for key, value in new.items():
        margin = protocol.redraw.truth_margin(key) if protocol.redraw else 1e-12
        if not math.isclose(old[key], value, rel_tol=_ROUNDING, abs_tol=margin):
            return f"the truth of {key!r} changed from {old[key]:.6g} to {value:.6g}"
    return ""


def changed_results(stored: Record, now: Record) -> str:
    old, new = (_numbers(record) for record in (stored, now))
    is_same = stored["errors"].keys() == now["errors"].keys() and old.keys() == new.keys()
    if is_same and all(abs(old[key][0] - value) <= slack for key, (value, slack) in new.items()):
        return ""
    return "the analysis or its learners changed"


def _numbers(record: Record) -> dict[Any, tuple[float, float]]:
    """A record's numbers, each with the change that rounding could explain."""
    numbers: dict[Any, tuple[float, float]] = {}
    for method, effects in record["results"].items():
        for name, (estimate, se, *limits) in effects.items():
            slack = _SHARE_OF_SE * (se or 0) + _ROUNDING * abs(estimate or 0) + 1e-12
            values = enumerate([estimate, se, *limits])
            numbers |= {(method, name, k): (v, slack) for k, v in values if v is not None}
    return numbers


def _n_errors(record: Record) -> int:
    return len(record["errors"])


def _known(truth: dict[str, float | None]) -> dict[str, float]:
    return {key: value for key, value in truth.items() if value is not None}


def _some_of(records: list[Record]) -> list[Record]:
    """The first, the middle, the last, and one that failed."""
    failed = [k for k, record in enumerate(records) if record["errors"]]
    places = {0, len(records) // 2, len(records) - 1, *failed[:1]} if records else set()
    return [records[k] for k in sorted(places)]


def _is_another_generator(old: Any, protocol: Protocol) -> bool:
    """Compare with what formats 1 and 2 held: the name of our generator, or a plasmode's data."""
    if isinstance(old, str) and old in datasets.__all__:
        name = getattr(protocol.generator, "__name__", old)
        return name != old and getattr(datasets, name, None) is protocol.generator
    if isinstance(old, dict) and "frame" in old and protocol.redraw:
        now = protocol.redraw.old_description()
        return old | {"hidden": sorted(old.get("hidden", []), key=str)} != now
    return False
