"""A short digest of a data set, which survives the rounding that differs between machines.

It is a hash of all that is exact, and one weighted sum of all the floats.
"""

import hashlib
import json
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twophase._input.frames import as_frame
from twophase._types import Array
from twophase.datasets import Dataset
from twophase.studies._settings import plain

Digest: TypeAlias = dict[str, tuple[str, float]]  # by the part of the data set
_TOLERANCE = 1e-7
_SINGLE_PRECISION = 1e-2  # such floats count for less, since they are rounded far more


def digest(dataset: Dataset, skipped: list[str]) -> Digest:
    parts = {"data": _of_frame(dataset.data, skipped), "roles": _of_roles(dataset.roles)}
    if dataset.complete is not None:
        parts["complete"] = _of_frame(dataset.complete, skipped)
    return parts


def changed_parts(stored: Digest, now: Digest) -> list[str]:
    def is_same(part: str) -> bool:
        if part not in stored or part not in now:
            return False
        (old_hash, old_sum), (new_hash, new_sum) = stored[part], now[part]
        return old_hash == new_hash and abs(old_sum - new_sum) <= _TOLERANCE

    return [part for part in stored | now if not is_same(part)]


def _of_roles(roles: dict[str, Any]) -> tuple[str, float]:
    floats: list[str] = []
    # Parsing moves each float to the list, and leaves None in its place.
    exact = json.loads(json.dumps(plain(roles), sort_keys=True), parse_float=floats.append)
    total = _weighted_sum(np.arcsinh(np.array(floats, dtype=float)), 0)
    return hashlib.sha256(json.dumps(exact).encode()).hexdigest()[:16], total


def _of_frame(data: Any, skipped: list[str]) -> tuple[str, float]:
    frame = data if isinstance(data, pd.DataFrame) else as_frame(data)
    exact, total = hashlib.sha256(), 0.0
    columns = [(str(name), column) for name, column in frame.items() if name not in skipped]
    for position, (name, column) in enumerate(sorted(columns, key=lambda pair: pair[0])):
        if column.dtype.kind == "f":
            values = column.to_numpy(float, na_value=np.nan)
            is_finite, labels = np.isfinite(values), ["float"]
            codes = np.where(is_finite, 0, np.nan_to_num(values, nan=1, posinf=2, neginf=3))
            weight = 1.0 if column.dtype.itemsize == 8 else _SINGLE_PRECISION
            total += weight * _of_floats(values[is_finite], position)
        else:
            codes, labels = _coded(column)
        exact.update(json.dumps([name, labels]).encode() + codes.astype("<i8").tobytes())
    return exact.hexdigest()[:16], total


def _coded(column: pd.Series) -> tuple[Array, list[Any]]:
    """The width of an integer and the storage of text differ between systems, and are left out."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "category"
        return column.cat.codes.to_numpy(), [kind, *map(_label, column.cat.categories)]
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy("i8"), ["integer"]
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells that cannot be hashed
        codes, values = pd.factorize(column.map(str))
    return codes, ["labels", *map(_label, values.tolist())]


def _label(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.9g}"
    return f"'{value}'" if isinstance(value, str) else str(value)


def _of_floats(values: Array, position: int) -> float:
    """Each value counts on its column's scale, and on one that no outlier can flatten."""
    if not (size := np.abs(values).max(initial=0)):
        return 0.0
    scaled = values / size
    spread = max(scaled.std(), 1e-6)
    standard = (scaled - scaled.mean()) / spread
    level = np.array([np.log(size), np.log(spread), np.arcsinh(scaled.mean() / spread)])
    return _weighted_sum(standard + np.arcsinh(values), position) + _weighted_sum(level, position)


def _weighted_sum(values: Array, position: int) -> float:
    """The weights are scrambled by integer arithmetic, which no library's version can change."""
    cell = np.arange(1, len(values) + 1, dtype=np.uint64) + np.uint64(1_000_003 * position)
    weights = (cell * cell * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) / 2**24 - 0.5
    return float(values @ weights / np.sqrt(max(len(values), 1)))
