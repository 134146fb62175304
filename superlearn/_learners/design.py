"""A design matrix whose rare terms are kept sparse, and its products."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from superlearn._types import Array

_BLOCK_CELLS = 2**19  # bounds memory, and stays in cache
_MOST_PAIRS = 2 * 10**7


@dataclass(frozen=True)
class Design:
    """``dense`` has a row for each term, the intercept first, and a column for each observation.

    Further terms are the columns of ``sparse``. Its last ``n_levels`` never share an observation.
    If it has ``parts``, which are its rows in runs, its cross-products are the sum of theirs.
    """

    dense: Array
    sparse: Any = None
    n_levels: int = 0
    parts: tuple["Design", ...] = ()

    @property
    def n_rows(self) -> int:
        return self.dense.shape[1]

    @property
    def n_terms(self) -> int:
        return len(self.dense) + (0 if self.sparse is None else self.sparse.shape[1])

    @property
    def hessian_shape(self) -> tuple[int, int]:
        return self.n_terms, self.n_terms - max(self.n_levels - 1, 0)

    def take(self, rows: slice) -> "Design":
        dense = self.dense[:, rows] if rows.step is None else self.dense[:, rows].copy()
        return Design(dense, None if self.sparse is None else self.sparse[rows], self.n_levels)

    def in_parts(self, runs: list[slice]) -> "Design":
        return replace(self, parts=tuple(map(self.take, runs)))

    def to_dense(self) -> Array:
        return (
            self.dense if self.sparse is None else np.vstack([self.dense, self.sparse.T.toarray()])
        )

    def linear(self, coef: Array) -> Array:
        """The linear predictor for each row of coefficients."""
        linear = coef[:, : len(self.dense)] @ self.dense
        if self.sparse is not None:
            linear += (self.sparse @ coef[:, len(self.dense) :].T).T
        return linear

    def totals(self, values: Array) -> Array:
        """Each term's sum of products with each row of values."""
        totals = values @ self.dense.T
        return totals if self.sparse is None else np.hstack([totals, (self.sparse.T @ values.T).T])

    def gram(self, weights: Array) -> Array:
        """Weighted cross-products, for each row of weights; packed, if there are levels."""
        if self.parts:
            shares = np.split(weights, np.cumsum([part.n_rows for part in self.parts]), axis=1)
            return sum(map(Design.gram, self.parts, shares), np.zeros(()))
        if self.sparse is None:
            return gram(self.dense, weights)
        n_dense, n_others = len(self.dense), self.n_terms - self.n_levels
        products = np.zeros((len(weights), *self.hessian_shape))
        products[:, :n_dense, :n_dense] = gram(self.dense, weights)
        by_term = self._by_term.copy()
        for own, weight in zip(products, weights, strict=True):
            by_term.data = self._by_term.data * weight[by_term.indices]
            own[n_dense:, :n_dense] = by_term @ self._by_row
            own[:n_dense, n_dense:n_others] = own[n_dense:n_others, :n_dense].T
            if n_others > n_dense:
                own[n_dense:, n_dense:n_others] = self._crossed(by_term, weight)
            if self.n_levels:
                by_term.data *= self._by_term.data
                own[n_others:, -1] = (by_term @ np.ones(self.n_rows))[-self.n_levels :]
        return products

    def _crossed(self, weighted: Any, weight: Array) -> Array:
        """The sparse terms, already ``weighted``, times those of them that are not levels."""
        if self._pairs is None:
            return (weighted @ self._without_levels).toarray()
        crossed = (self._pairs @ weight).reshape(self.sparse.shape[1], -1)
        square = crossed[: crossed.shape[1]]
        square += np.tril(square, -1).T
        return crossed

    @cached_property
    def _pairs(self) -> Any:
        """Those products on each observation, which makes every weighting quicker.

        Each pair is taken once, so they fill the lower triangle.
        """
        first, second = self.sparse, self._without_levels
        assert first.has_sorted_indices
        assert second.has_sorted_indices
        in_first, in_second = np.diff(first.indptr), np.diff(second.indptr)
        if in_first.astype(float) @ in_second > _MOST_PAIRS:
            return None
        place = np.arange(first.nnz) - first.indptr[:-1].repeat(in_first)
        counts = np.minimum(place + 1, in_second.repeat(in_first))  # for each cell of the first
        before = np.append(0, np.cumsum(counts))
        partner = (second.indptr[:-1].repeat(in_first) - before[:-1]).repeat(counts)
        partner += np.arange(len(partner))
        cells = (first.indices * second.shape[1]).repeat(counts) + second.indices[partner]
        ends = before[first.indptr]
        products = first.data.repeat(counts) * second.data[partner]
        return csc_array((products, cells, ends), (first.shape[1] * second.shape[1], self.n_rows))

    @cached_property
    def _by_row(self) -> Array:
        return np.ascontiguousarray(self.dense.T)

    @cached_property
    def _by_term(self) -> Any:
        return self.sparse.T.tocsr()

    @cached_property
    def _without_levels(self) -> Any:
        return self.sparse[:, : -self.n_levels] if self.n_levels else self.sparse


def gram(terms: Array, weights: Array) -> Array:
    """Weighted cross-products of the terms; a leading axis of weights gives one matrix each."""
    root = np.sqrt(weights)[..., None, :]
    size = max(_BLOCK_CELLS // (len(terms) * (len(weights) if weights.ndim > 1 else 1)), 512)
    block = terms[:, :size] * root[..., :size]
    total = block @ block.swapaxes(-1, -2)
    for start in range(size, terms.shape[1], size):
        block = terms[:, start : start + size] * root[..., start : start + size]
        total += block @ block.swapaxes(-1, -2)
    return total


def compress(design: Design, penalty: Array) -> tuple[Design, Array, Array | None]:
    """For more terms than rows: the same ridge problem on as many terms as rows.

    Its optimum lies in the span of the rows. The last result takes coefficients back.
    """
    is_wide = design.n_terms - design.n_levels > 1.5 * design.n_rows + 1
    if not is_wide or penalty.ndim > 1 or not penalty[1:].all():
        return design, penalty, None
    terms, root = design.to_dense(), np.sqrt(penalty[1:])
    rotation, reduced = np.linalg.qr(terms[1:] / root[:, None])
    back = np.zeros((1 + len(reduced), len(terms)))
    back[0, 0], back[1:, 1:] = 1.0, rotation.T / root
    return Design(np.vstack([terms[:1], reduced])), np.append(0.0, np.ones(len(reduced))), back
