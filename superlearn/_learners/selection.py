"""The columns of X that one built-in learner reads, and the form in which it reads them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from superlearn._data.features import Features
from superlearn._learners.levels import Table
from superlearn._types import Array

_LEAST_FLAGS = 20  # fewer are quicker dense


class Selection:
    """With ``keeps_factors``, a category of many levels stays a column of codes.

    With ``fills_gaps``, a gap gets the median or the most common level, and an indicator.
    """

    def __init__(
        self,
        features: Features,
        positions: Sequence[int] | None,
        keeps_factors: bool,
        fills_gaps: bool,
    ) -> None:
        count = features.n_columns
        self.positions = list(range(count) if positions is None else positions)
        if not all(isinstance(j, int | np.integer) and 0 <= j < count for j in self.positions):
            raise ValueError(f"columns must be positions from 0 to {count - 1}, not {positions!r}.")
        self._columns = features.columns
        kept = features.columns if keeps_factors else ()
        self.factors = [j for j in self.positions if kept and kept[j].has_many_levels]
        self.plain = [j for j in self.positions if j not in self.factors]
        self._typical = _typical(features) if fills_gaps else None
        self._marked = [j for j in self.positions if fills_gaps and features.has_gaps[j]]

    def table(self, features: Features, who: str) -> Table:
        marks = np.isnan(features.values[:, self._marked]) if self._marked else None
        if self._typical is not None and features.has_gaps.any():
            values = features.values
            features = replace(features, stored=np.where(np.isnan(values), self._typical, values))
        features.require_complete(who, self.positions)
        matrix = features.indicators(self.plain)
        return Table(
            matrix if marks is None else np.hstack([matrix, marks]),
            tuple(features.values[:, j].astype(int) for j in self.factors),
            tuple(self._columns[j].width + 1 for j in self.factors),
        )

    def flags(self, features: Features) -> dict[int, Array]:
        """`Features.rare_flags`, by position in a table's matrix; none unless there are many."""
        if len(self.plain) < _LEAST_FLAGS:
            return {}
        sources, rare = self.sources()[: -len(self._marked) or None], features.rare_flags
        flags = {k: rare[j] for k, j in enumerate(sources) if j in rare}
        return flags if len(flags) >= _LEAST_FLAGS else {}

    def in_order(self, slopes: Array, levels: list[Array]) -> Array:
        """The coefficients of a table's matrix and factors, in the order of the columns of X."""
        parts, start = [], 0
        for j in self.positions:
            if j in self.factors:
                parts.append(levels[self.factors.index(j)])
            else:
                parts.append(slopes[start : start + len(self._labels(j))])
                start += len(parts[-1])
        return np.concatenate([*parts, slopes[start:]])

    def sources(self) -> list[int]:
        """The position in X behind each column of a table's matrix."""
        return [j for j in self.plain for _ in self._labels(j)] + self._marked

    def term_names(self, n_terms: int) -> list[str]:
        """As `in_order`, and then the products, if there are so many terms."""
        marks = [f"{self._name(j)} is missing" for j in self._marked]
        names = [label for j in self.positions for label in self._labels(j)] + marks
        if len(names) == n_terms:
            return names
        plain = [label for j in self.plain for label in self._labels(j)] + marks
        return names + [f"{first}:{second}" for first, second in combinations(plain, 2)]

    def _name(self, position: int) -> str:
        return str(self._columns[position].name) if self._columns else f"x{position}"

    def _labels(self, position: int) -> list[str]:
        return self._columns[position].labels if self._columns else [self._name(position)]


def _typical(features: Features) -> Array:
    typical = np.zeros(features.n_columns)
    for j, values in enumerate(features.values.T):
        if features.column(j).levels is None and len(seen := values[~np.isnan(values)]):
            typical[j] = np.median(seen)
    return typical
