"""The one way to write a file: in one step, so that nothing is lost whatever happens meanwhile."""

import glob
import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from twophase._types import FilePath

_WAIT_SECONDS = 120
_PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)  # in seconds


def file_to_write(path: FilePath) -> Path:
    """The file itself, if ``path`` is a link to it."""
    real = Path(os.path.realpath(path))
    if not real.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {real.parent}. Make it, or check the path.")
    if real.exists() and not real.is_file():
        raise ValueError(f"{path} is a folder or a device. Pass the path of a file.")
    return real


def has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """The system frees the lock when its holder dies. Its empty file stays, open to everyone."""
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=_WAIT_SECONDS, mode=0o666)
    try:
        lock.acquire()
    except Timeout:
        raise TimeoutError(
            f"Another program has been saving {path} for {_WAIT_SECONDS} seconds. Nothing is "
            "lost: save again when it has finished, or been stopped."
        ) from None
    try:
        for abandoned in path.parent.glob(f".{glob.escape(path.name)}.{'?' * 32}.part"):
            with suppress(OSError):  # a killed save left it, and it may hold withdrawn answers
                abandoned.unlink()
        yield
    finally:
        lock.release()


def replace_file(path: Path, content: bytes, back_up: bool = False) -> Path | None:
    """Write beside the file, and then rename. Returns the backup, if one was asked for."""
    with _scratch_like(path) as scratch:
        _write(scratch, content, like=path)
        backup = _keep_copy(path) if back_up else None
        _rename(scratch, path)
    with suppress(OSError):  # not every system can flush a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    return backup


def _rename(scratch: Path, path: Path) -> None:
    """Windows refuses for as long as anyone reads the file, be it only a virus scanner."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(scratch, path)
        time.sleep(pause)
    raise PermissionError(f"{path} is open in another program, or is read-only. Close it.")


def write_backup(path: Path, content: bytes) -> Path:
    """Keep ``content`` as the next backup of ``path``, and leave ``path`` alone."""
    with _scratch_like(path) as scratch:
        _write(scratch, content, like=path)
        _rename(scratch, backup := _next_backup(path))
    return backup


def backups_of(path: Path) -> dict[int, Path]:
    """By number: review.backup-1.json, and so on."""
    pattern = re.compile(rf"{re.escape(path.stem)}\.backup-(\d+){re.escape(path.suffix)}")
    siblings = path.parent.iterdir() if path.parent.is_dir() else []
    return {int(match[1]): file for file in siblings if (match := pattern.fullmatch(file.name))}


def _next_backup(path: Path) -> Path:
    return path.with_name(f"{path.stem}.backup-{max(backups_of(path), default=0) + 1}{path.suffix}")


def _keep_copy(path: Path) -> Path:
    try:
        os.link(path, backup := _next_backup(path))
    except OSError:  # not every file system has hard links
        return write_backup(path, path.read_bytes())
    return backup


@contextmanager
def _scratch_like(path: Path) -> Iterator[Path]:
    scratch = path.with_name(f".{path.name}.{uuid4().hex}.part")
    try:
        yield scratch
    finally:
        scratch.unlink(missing_ok=True)


def _write(scratch: Path, content: bytes, like: Path) -> None:
    with scratch.open("xb") as file:
        if like.exists():  # before the content, which only the old file's readers may see
            _copy_access(like, scratch)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _copy_access(source: Path, target: Path) -> None:
    """Only an administrator can keep the owner, and some file systems keep no access at all."""
    if hasattr(os, "chown"):
        status = source.stat()
        for owner in (-1, status.st_uid):
            with suppress(OSError):
                os.chown(target, owner, status.st_gid)
    with suppress(OSError):
        shutil.copystat(source, target)  # the mode, and any access list
