"""A study's checkpoint: JSON Lines, with the settings first and then a line for each replicate."""

import json
import os
import re
from pathlib import Path
from typing import Any

from twophase._files import file_to_write, has_content, replace_file
from twophase._version import __version__
from twophase.studies._replicate import Record
from twophase.studies._settings import changed_settings, plain

_FORMAT = "twophase-study"
_VERSION = 3
_NO_MESSAGE = "It failed. The message is not kept, since it may quote a patient's values."
_FIRST_RELEASE = "0.1.0"  # its records do not name it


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

    def needs(self, key: tuple[int, int]) -> bool:
        """A replicate that failed is run again for its message, which the file does not hold."""
        return key not in self.done or _NO_MESSAGE in self.done[key]["errors"].values()

    def add(self, record: Record) -> None:
        key, is_transient = (record["cell"], record["replicate"]), record.pop("is_transient", False)
        if key in self.done:
            errors = self.done[key]["errors"]
            errors |= {stage: text for stage, text in record["errors"].items() if stage in errors}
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
        stored, is_old = header.get("settings", {}), header["version"] < _VERSION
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


def _migrated(record: Record) -> Record:
    """Format 1 names no release. Formats 1 and 2 wrote the truth of an arm 1 under 1.0."""
    if "digest" in record:
        return record
    estimated = {key for effects in record["results"].values() for key in effects}
    truth = {
        key if key in estimated else re.sub(r"( \| -?\d+)\.0$", r"\1", key): value
        for key, value in record["truth"].items()
    }
    return {"release": _FIRST_RELEASE} | record | {"truth": truth}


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
