"""X, checked: a number or a level's code in each cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from superlearn._types import Array

MANY_LEVELS = 20  # beyond this, a category's indicators are not worth storing
_MOST_DENSE_CELLS = 10**8
_RARE, _PROBE_ROWS = 0.15, 1000  # a commoner flag is quicker dense


@dataclass(frozen=True)
class Column:
    """``levels`` are a category's, the most common first. A column that nobody reads is skipped.

    So is one with a ``problem`` that keeps it from being encoded, if no built-in learner needs it.
    """

    name: Any
    levels: pd.Index | None = None
    is_skipped: bool = False
    problem: str = ""
    dtype: Any = None  # in the fit

    @property
    def width(self) -> int:
        """As indicators against the first level."""
        return 0 if self.is_skipped else 1 if self.levels is None else max(len(self.levels) - 1, 1)

    @property
    def has_many_levels(self) -> bool:
        return self.levels is not None and len(self.levels) > MANY_LEVELS

    @property
    def labels(self) -> list[str]:
        if self.levels is None or len(self.levels) < 2:
            return [str(self.name)][: self.width]
        return [f"{self.name}={level}" for level in self.levels[1:]]


@dataclass(frozen=True)
class Features:
    """``stored`` has a column for each of the caller's, and may be a sparse matrix.

    A category holds the position of its level: NaN for a gap, and -1 for a level not met in the
    fit. Without ``columns``, all are numbers with no names. ``frame`` is the caller's, if any;
    texts are a Series.
    """

    stored: Any
    columns: tuple[Column, ...] = ()
    frame: Any = None
    is_fold: bool = False

    def __len__(self) -> int:
        return self.stored.shape[0]

    @property
    def n_columns(self) -> int:
        return self.stored.shape[1]

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.stored, np.ndarray)

    @property
    def can_be_dense(self) -> bool:
        return not self.is_sparse or len(self) * self.n_columns <= _MOST_DENSE_CELLS

    @property
    def has_categories(self) -> bool:
        return any(column.levels is not None for column in self.columns)

    def column(self, position: int) -> Column:
        return self.columns[position] if self.columns else Column(position)

    def take(self, rows: Array | slice) -> "Features":
        frame = None if self.frame is None else self.frame.iloc[rows]
        is_by_column = not self.is_sparse and self.stored.flags.f_contiguous
        if is_by_column and not isinstance(rows, slice):
            stored = self.stored.T.take(rows, axis=1).T
        else:
            stored = self.stored[rows]
        return replace(self, stored=stored, frame=frame, is_fold=True)

    def frame_with_every_level(self) -> pd.DataFrame:
        """The first rows, made to show even the levels that this fold lacks."""
        rows = np.arange(1 + max(column.width for column in self.columns)) % len(self)
        frame = self.frame.iloc[rows].reset_index(drop=True)
        for j, column in enumerate(self.columns):
            if column.levels is not None and len(column.levels):
                levels = pd.Series(np.resize(column.levels, len(rows)))
                frame.isetitem(j, levels.astype(column.dtype))
        return frame

    def with_levels_ordered_by(self, rows: Array) -> "Features":
        """The most common level is the reference, so no other rows may decide which that is."""
        if not self.has_categories:
            return self
        stored, columns = self.stored.copy(order="F"), list(self.columns)
        for j, column in enumerate(columns):
            if column.levels is not None:
                codes, is_known = stored[:, j], stored[:, j] >= 0
                which, seen = pd.factorize(codes[rows][is_known[rows]].astype(int))
                seen = seen[np.argsort(-np.bincount(which), kind="stable")]
                order = np.append(seen, np.setdiff1d(np.arange(len(column.levels)), seen))
                codes[is_known] = np.argsort(order)[codes[is_known].astype(int)]
                columns[j] = replace(column, levels=column.levels[order])
        return replace(self, stored=stored, columns=tuple(columns))

    @cached_property
    def values(self) -> Array:
        """``stored``, dense."""
        if not self.can_be_dense:
            raise ValueError(
                f"it needs dense columns, and a sparse X of over {_MOST_DENSE_CELLS:,} cells is "
                "too large for that"
            )
        return self.stored.toarray(order="F") if self.is_sparse else self.stored

    def indicators(self, positions: Sequence[int] | None = None) -> Array:
        """These columns, with each category as indicators against its first level."""
        values = self.values
        chosen = list(range(self.n_columns) if positions is None else positions)
        own = [self.columns[j] for j in chosen] if self.columns else []
        if not any(column.levels is not None or column.is_skipped for column in own):
            is_leading = chosen == list(range(len(chosen)))
            return values[:, : len(chosen)] if is_leading else values[:, chosen]
        matrix, start = np.empty((sum(column.width for column in own), len(self))), 0
        for j, column in zip(chosen, own, strict=True):
            block, start = matrix[start : start + column.width], start + column.width
            if column.levels is None:
                block[:] = values[:, j]
            else:
                block[:] = values[:, j] == np.arange(1, column.width + 1)[:, None]
                block[:, np.isnan(values[:, j])] = np.nan
        return matrix.T

    def in_place(self) -> pd.DataFrame:
        """The indicators by name. Each column keeps its position, and further ones go last."""
        names = [label for column in self.columns for label in column.labels]
        first = np.cumsum([0, *(column.width for column in self.columns[:-1])])
        order = np.append(first, np.delete(np.arange(len(names)), first))
        return pd.DataFrame(self.indicators()[:, order], columns=[names[k] for k in order])

    def as_codes(self) -> Array:
        """A new level is the most common one."""
        is_coded = [self.column(j).levels is not None for j in range(self.n_columns)]
        return np.where(is_coded, np.maximum(self.values, 0), self.values)

    def as_categories(self, least_levels: int = 1) -> pd.DataFrame:
        """A frame for a learner that takes categories. A new level is the most common one.

        A category with under ``least_levels`` is its code, as a number.
        """
        parts = {}
        for j, column in enumerate(self.columns):
            parts[j] = values = self.values[:, j]
            if column.levels is not None:
                parts[j] = values = np.maximum(values, 0)
                if len(column.levels) >= least_levels:
                    codes = np.nan_to_num(values, nan=-1).astype(int)
                    parts[j] = pd.Categorical.from_codes(codes, _plain_labels(column.levels))
        return pd.DataFrame(parts).set_axis([str(column.name) for column in self.columns], axis=1)

    @cached_property
    def rare_flags(self) -> dict[int, Array]:
        """By position, the rows at 1 in each numeric column that is 0 or, rarely, 1."""
        values = self.values
        probe = values[:: 1 + len(self) // _PROBE_ROWS]
        is_likely = ((probe == 0) | (probe == 1)).all(axis=0) & (probe.mean(axis=0) < _RARE)
        flags = {}
        for j in np.flatnonzero(is_likely).tolist():
            rows = np.flatnonzero(values[:, j] != 0)
            if self.column(j).levels is None and (values[rows, j] == 1).all():
                flags[j] = rows
        return flags

    def names_where(self, is_true: Array) -> list[Any]:
        return [self.column(j).name for j in np.flatnonzero(is_true).tolist()]

    def incomplete_columns(self) -> list[Any]:
        return self.names_where(self.has_gaps)

    @cached_property
    def has_gaps(self) -> Array:
        """For each column."""
        if self.is_sparse:
            cells = self.stored.indices[np.isnan(self.stored.data)]
            return np.bincount(cells, minlength=self.n_columns) > 0
        return np.isnan(self.stored.min(axis=0, initial=0.0))

    def require_complete(self, who: str, positions: Sequence[int] | None = None) -> None:
        if not self.has_gaps.any():
            return
        is_read = True if positions is None else np.isin(np.arange(self.n_columns), positions)
        if columns := self.names_where(self.has_gaps & is_read):
            raise ValueError(
                f"{who} cannot use the missing values (NaN) in column(s) {columns}. Impute them "
                "in a Pipeline, or use a library that accepts them, such as 'default' or 'fast'."
            )


def _plain_labels(levels: pd.Index) -> Any:
    """Boosters take labels that are all text, or all whole numbers."""
    if all(type(level) is int and abs(level) < 2**31 for level in levels):
        return list(levels)
    texts = [str(level) for level in levels]
    return texts if len({*texts}) == len(texts) else range(len(texts))
