"""One checked learning problem: features, response, weights and offset."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, column_or_1d

from superlearn._data.families import Family
from superlearn._data.features import Features
from superlearn._types import Array


@dataclass(frozen=True)
class Task:
    """The response is a vector or, for more than two classes, one indicator column for each."""

    features: Features
    response: Array
    weight: Array
    offset: Array | None
    family: Family
    groups: Array | None = None
    labels: Array | None = None  # the caller's, of the classes

    def take(self, rows: Array) -> "Task":
        return replace(
            self,
            features=self.features.take(rows),
            response=self.response[rows],
            weight=self.weight[rows],
            offset=None if self.offset is None else self.offset[rows],
            groups=None if self.groups is None else self.groups[rows],
        )

    def with_groups(self, groups: Any) -> "Task":
        if groups is None:
            return self
        return replace(self, groups=read_codes(groups, "groups", len(self.weight)))

    def without_weightless_rows(self) -> "Task":
        return self if self.weight.all() else self.take(np.flatnonzero(self.weight))


def read_vector(values: Any, name: str, n_rows: int) -> Array:
    """One finite number for each row."""
    if values is None:
        raise ValueError(f"fit requires {name} to be passed, but the target {name} is None.")
    if not (type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1):
        if np.isscalar(values):
            values = np.full(n_rows, values)
        values = check_array(
            values, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, input_name=name
        )
        if name == "y":
            values = column_or_1d(values, warn=True)
    if values.shape != (n_rows,):
        raise ValueError(
            f"{name} has shape {values.shape}, but X has {n_rows} rows. Give one value for each."
        )
    if not np.isfinite(values).all():
        rows = np.flatnonzero(~np.isfinite(values))[:5].tolist()
        raise ValueError(f"{name} has NaN or infinity at rows {rows}. Correct or remove them.")
    return values


def read_task(
    estimator: Any,
    features: Features,
    response: Array,
    sample_weight: Any,
    offset: Any,
    family: Family,
) -> Task:
    """``estimator`` is the one that has just read ``features``."""
    n_rows = len(features)
    family.check_response(response)
    weight = np.ones(n_rows)
    if sample_weight is not None:
        weight = read_vector(sample_weight, "sample_weight", n_rows)
        if weight.min() < 0:
            raise ValueError(
                f"sample_weight is negative at row {weight.argmin()}. Weights must be 0 or more."
            )
        if weight.max() == 0:
            raise ValueError("Every sample_weight is zero. Give some rows a positive weight.")
        weight = weight / weight.max()
        if not weight.all():
            features = features.with_levels_ordered_by(np.flatnonzero(weight))
            estimator._columns = features.columns
    if offset is not None:
        offset = read_vector(offset, "offset", n_rows)
    return Task(features, response, weight, offset, family)


def read_new_offset(offset: Any, n_rows: int, *, fitted_with_offset: bool) -> Array | None:
    """An offset left out at one end only would shift every prediction without a sign."""
    if fitted_with_offset and offset is None:
        raise ValueError(
            "The model was fitted with an offset, so predict needs one. Pass offset=0 for "
            "predictions without it."
        )
    if offset is None:
        return None
    if not fitted_with_offset:
        raise ValueError("The model was fitted without an offset. Pass offset to fit as well.")
    return read_vector(offset, "offset", n_rows)


def read_codes(labels: Any, name: str, n_rows: int) -> Array:
    values = np.asarray(labels)
    if values.shape != (n_rows,):
        raise ValueError(f"{name} has shape {values.shape}. Give one label for each of the rows.")
    codes = pd.factorize(values)[0]
    if (codes < 0).any():
        raise ValueError(f"{name} is missing at row {codes.argmin()}. Give every row a label.")
    return codes
