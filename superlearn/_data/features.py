"""Turn X, as the caller holds it, into a numeric matrix."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype
from scipy.sparse import issparse
from sklearn.utils import get_tags
from sklearn.utils.validation import validate_data

from superlearn._types import Array, LearnerWarning

_NUMERIC_KINDS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_DENSE_CELLS, _DENSE_COLUMNS, _MANY_LEVELS = 2 * 10**7, 2000, 100
_TEXT_KINDS = {"string", "categorical", "mixed", "mixed-integer", "bytes"}


@dataclass(frozen=True)
class Features:
    """X as numbers (NaN where missing), and as the caller's frame if there was one.

    Sparse input is kept as it is. ``matrix`` then has it too, or no columns if that is too large.
    """

    matrix: Array
    frame: pd.DataFrame | None = None
    encoder: "Encoder | None" = None
    sparse: Any = None
    is_fold: bool = False

    def __len__(self) -> int:
        return len(self.matrix)

    def take(self, rows: Array) -> "Features":
        frame = None if self.frame is None else self.frame.iloc[rows]
        sparse = None if self.sparse is None else self.sparse[rows]
        return Features(self.matrix[rows], frame, self.encoder, sparse, is_fold=True)

    @property
    def shape(self) -> tuple[int, int]:
        return (self.matrix if self.sparse is None else self.sparse).shape

    def columns_where(self, cells: Array) -> list[Any]:
        """The caller's names for the columns in which any of ``cells`` is true."""
        found = np.flatnonzero(cells.any(axis=0)).tolist()
        if self.encoder is None:
            return found
        return list(dict.fromkeys(self.encoder.sources[j] for j in found))

    def incomplete_columns(self) -> list[Any]:
        return self._incomplete_columns

    @cached_property
    def _incomplete_columns(self) -> list[Any]:
        missing = np.isnan(self.matrix)
        return self.columns_where(missing) if missing.any() else []

    def require_complete(self, who: str) -> None:
        if self.matrix.shape != self.shape:
            raise ValueError(f"{who} needs dense columns, and this sparse X is too large for that")
        if columns := self.incomplete_columns():
            raise ValueError(
                f"{who} cannot use the missing values (NaN) in column(s) {columns}. Impute them "
                "in a Pipeline, or use a learner that accepts them, such as HistGradientBoosting."
            )

    def select(self, columns: Any) -> Array:
        """The numbers that stand for the caller's columns at these positions."""
        widths = [1] * self.matrix.shape[1] if self.encoder is None else self.encoder.widths
        if not all(isinstance(j, int | np.integer) and 0 <= j < len(widths) for j in columns):
            raise ValueError(
                f"columns must be positions from 0 to {len(widths) - 1}, not {columns!r}."
            )
        starts = [0, *accumulate(widths)]
        chosen = [k for j in columns for k in range(starts[j], starts[j + 1])]
        is_leading = chosen == list(range(len(chosen)))
        return self.matrix[:, : len(chosen)] if is_leading else self.matrix[:, chosen]

    def by_position(self) -> Array:
        """One column for each of the caller's, with categories as codes."""
        if self.encoder is None:
            return self.matrix
        parts = np.split(self.matrix, np.cumsum(self.encoder.widths)[:-1], axis=1)
        return np.column_stack([part @ np.arange(1, part.shape[1] + 1) for part in parts])


class Encoder:
    """Indicator columns for text and categories, against the most common level."""

    def __init__(self, frame: pd.DataFrame, needed: set[int] | None) -> None:
        """Columns outside ``needed`` are left alone, and get no numbers."""
        is_needed = [needed is None or j in needed for j in range(frame.shape[1])]
        self.names = list(frame.columns)
        self.levels = [
            _levels(frame.iloc[:, j]) if wanted else None for j, wanted in enumerate(is_needed)
        ]
        self.widths = [
            int(wanted) if levels is None else max(len(levels) - 1, 1)
            for levels, wanted in zip(self.levels, is_needed, strict=True)
        ]
        self.sources = [
            name for name, width in zip(self.names, self.widths, strict=True) for _ in range(width)
        ]

    def encode(self, frame: pd.DataFrame) -> Features:
        parts = [
            _numbers(column) if levels is None else _indicators(column, levels, width)
            for (_, column), levels, width in zip(
                frame.items(), self.levels, self.widths, strict=True
            )
            if width
        ]
        return Features(np.column_stack([np.empty((len(frame), 0)), *parts]), frame, self)


def read_features(estimator: Any, X: Any, *, fitting: bool) -> Features:
    """Check X against the estimator; when fitting, record its columns and levels there."""
    if type(X).__module__.startswith("polars") and hasattr(X, "get_columns"):
        X = pd.DataFrame({column.name: column.to_numpy() for column in X.get_columns()})
    if fitting:
        vars(estimator).pop("_is_dense_too", None)
        estimator._encoder = (
            Encoder(X, estimator._needed_columns())
            if isinstance(X, pd.DataFrame) and X.size
            else None
        )
    encoder = estimator._encoder
    if encoder is not None:
        if not isinstance(X, pd.DataFrame):
            X = _as_frame(estimator, X)
        validate_data(estimator, X, reset=fitting, skip_check_array=True)
        features = encoder.encode(X)
    elif issparse(X) and get_tags(estimator).input_tags.sparse:
        X = validate_data(
            estimator,
            X,
            reset=fitting,
            accept_sparse="csr",
            dtype=np.float64,
            ensure_all_finite="allow-nan",
        )
        if fitting:
            estimator._is_dense_too = (
                X.shape[0] * X.shape[1] <= _DENSE_CELLS and X.shape[1] <= _DENSE_COLUMNS
            )
        is_dense_too = getattr(estimator, "_is_dense_too", True)
        features = Features(X.toarray() if is_dense_too else np.empty((X.shape[0], 0)), sparse=X)
    elif _needs_no_conversion(estimator, X, fitting):
        if fitting:
            estimator.n_features_in_ = X.shape[1]
        features = Features(X)
    else:
        features = Features(
            validate_data(estimator, X, reset=fitting, dtype=np.float64, ensure_all_finite=False)
        )
    infinite = np.isinf(features.matrix)
    if infinite.any():
        raise ValueError(
            f"X has infinite values in column(s) {features.columns_where(infinite)}. "
            "Correct them, or transform the column."
        )
    return features


def _as_frame(estimator: Any, X: Any) -> pd.DataFrame:
    array = validate_data(estimator, X, reset=False, dtype=None, ensure_all_finite=False)
    return pd.DataFrame(array, columns=estimator._encoder.names)


def _needs_no_conversion(estimator: Any, X: Any, fitting: bool) -> bool:
    # scikit-learn's validation would take longer than fitting a small GLM.
    return (
        type(X) is np.ndarray
        and X.dtype == np.float64
        and X.ndim == 2
        and X.size > 0
        and not hasattr(estimator, "feature_names_in_")
        and (fitting or X.shape[1] == estimator.n_features_in_)
    )


def _levels(column: pd.Series) -> pd.Index | None:
    """A column's levels, most common first; None for a numeric column."""
    if is_bool_dtype(column) or is_numeric_dtype(column):
        return None
    kind = infer_dtype(column, skipna=True)
    if kind in _NUMERIC_KINDS:
        return None
    if kind not in _TEXT_KINDS:
        raise ValueError(
            f"Column {column.name!r} holds {kind} values. Convert them to numbers or categories."
        )
    levels = pd.Index(column.astype(object).value_counts(sort=False).pipe(_by_frequency))
    is_number = pd.notna(pd.to_numeric(levels.to_numpy(), errors="coerce"))
    if kind != "categorical" and is_number.sum() > max(20, len(levels) / 2):
        words = f", and {list(levels[~is_number][:3])}" if not is_number.all() else ""
        raise ValueError(
            f"Column {column.name!r} holds numbers as text{words}. Convert it with "
            "pandas.to_numeric, or with .astype('category') if these are codes."
        )
    if len(levels) > max(_MANY_LEVELS, len(column) / 2):
        raise ValueError(
            f"Column {column.name!r} has {len(levels):,} levels in {len(column):,} rows, as an ID "
            "or free text does. Drop it; or read it in a Pipeline, and give the other learners "
            "columns=."
        )
    return levels


def _by_frequency(counts: pd.Series) -> Array:
    ranked = sorted(counts.items(), key=lambda item: (-item[1], str(item[0])))
    return np.array([level for level, _ in ranked], dtype=object)


def _numbers(column: pd.Series) -> Array:
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {column.name!r}.")
    try:
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {column.name!r} was numeric in fit and must be numeric here: {error}"
        ) from error


def _indicators(column: pd.Series, levels: pd.Index, width: int) -> Array:
    codes = levels.get_indexer(column.astype(object))
    missing = column.isna().to_numpy()
    unseen = (codes < 0) & ~missing
    if unseen.any():
        warnings.warn(
            f"Column {column.name!r} has levels not met in fit: {list(column[unseen].unique()[:5])}"
            f". Those {unseen.sum()} rows are predicted as the most common level.",
            LearnerWarning,
            stacklevel=2,
        )
    indicators = (codes[:, None] == np.arange(1, width + 1)).astype(float)
    indicators[missing] = np.nan
    return indicators
