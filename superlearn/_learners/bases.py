"""Design matrices and penalties for the built-in learners, one row per term.

A penalty is the diagonal of its matrix, except for pygam's terms.
"""

import os
from collections.abc import Iterator
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np
from pygam import penalties, terms
from pygam.utils import b_spline_basis

from superlearn._learners.shapes import Shapes
from superlearn._types import Array

_DEGREE = 3
_GAM_PRODUCT_LIMIT = 3.0  # standard deviations
_CELLS_AT_A_TIME = 2**16  # fewer make threads wait on each other, and more miss the cache
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say
_HESSIAN_COPIES = 30  # Hessians, penalties and their factorisations over five folds


class ConstantBasis:
    """An intercept alone."""

    def design(self, matrix: Array) -> Array:
        return np.ones((1, len(matrix)))

    def linear(self, matrix: Array, coef: Array) -> Array:
        return coef  # a column, which broadcasts over the rows

    def penalty(self) -> Array:
        return np.zeros(1)


class LinearBasis:
    """An intercept, the standardised columns that vary and, given their penalty, their products."""

    def __init__(
        self,
        matrix: Array,
        weight: Array,
        alpha: float,
        product_alpha: float | None,
        product_limit: float | None = None,
        n_factors: int | None = None,
    ) -> None:
        columns = np.ascontiguousarray(matrix.T)
        self.low, self.high = columns.min(axis=1), columns.max(axis=1)
        # A spread within rounding error is a constant, not a signal to be magnified.
        self.used = np.flatnonzero(self.high - self.low > 1e-14 * np.abs(self.high))
        columns = columns[self.used]
        share = weight / weight.sum()
        self.centre = columns @ share
        self.scale = np.sqrt((columns - self.centre[:, None]) ** 2 @ share)
        self.blocks: list[slice] = []
        self.n_linear = 1 + len(self.used)
        self.ridge = [0.0] + [alpha] * len(self.used)
        self.has_products = product_alpha is not None
        self.product_limit, self.n_factors = product_limit, 0
        if product_alpha is not None:
            self.n_factors = len(self.used) if n_factors is None else (self.used < n_factors).sum()
            n_products = self.n_factors * (self.n_factors - 1) // 2
            remedy = "Screen the columns first in a Pipeline, or set interactions=False."
            _check_memory(len(matrix), self.n_linear + n_products, remedy)
            self.ridge += [product_alpha] * n_products

    def design(self, matrix: Array) -> Array:
        design = np.empty((len(self.ridge), len(matrix)))
        design[0] = 1.0
        start, factors = self.n_linear, self._factors(self._main(matrix, design[1 : self.n_linear]))
        for first in range(len(factors) - 1):
            partners = factors[first + 1 :]
            np.multiply(factors[first], partners, out=design[start : start + len(partners)])
            start += len(partners)
        return design

    def linear(self, matrix: Array, coef: Array) -> Array:
        """``coef @ design``, for rows of coefficients, without the cost of the design."""
        main = self._main(matrix, np.empty((len(self.used), len(matrix))))
        linear = coef[:, 1 : self.n_linear] @ main
        linear += coef[:, :1]
        if (size := self.n_factors) > 1:
            factors, forms = self._factors(main), np.zeros((len(coef), size, size))
            first, second = _pairs(size)
            forms[:, first, second] = coef[:, self.n_linear : self.n_linear + len(first)]
            linear += np.einsum("kin,in->kn", forms @ factors, factors)
        return linear

    def penalty(self) -> Array:
        return np.array(self.ridge)

    def unstandardise(self, coef: Array) -> Array:
        """The intercept, slopes and any products' coefficients, in the columns' own units."""
        slopes, centre = np.zeros((2, len(self.low)))
        slopes[self.used], centre[self.used] = coef[1 : self.n_linear] / self.scale, self.centre
        if not self.has_products:
            return np.concatenate([[coef[0] - slopes @ centre], slopes])
        first, second = _pairs(len(self.used))
        products = np.zeros((len(slopes), len(slopes)))
        products[self.used[first], self.used[second]] = coef[self.n_linear :] / (
            self.scale[first] * self.scale[second]
        )
        intercept = coef[0] - slopes @ centre + centre @ products @ centre
        slopes -= (products + products.T) @ centre
        return np.concatenate([[intercept], slopes, products[_pairs(len(slopes))]])

    def _main(self, matrix: Array, out: Array) -> Array:
        columns = matrix.T if len(self.used) == matrix.shape[1] else matrix.T[self.used]
        np.subtract(columns, self.centre[:, None], out=out)
        out *= 1 / self.scale[:, None]
        return out

    def _factors(self, main: Array) -> Array:
        factors, limit = main[: self.n_factors], self.product_limit
        return factors if limit is None else factors.clip(-limit, limit)


class SplineBasis(LinearBasis):
    """The linear basis and, for each column with many values, the curved part of a P-spline."""

    def __init__(
        self,
        matrix: Array,
        weight: Array,
        alpha: float,
        product_alpha: float | None,
        n_splines: int,
        lam: float,
    ) -> None:
        self.shapes, n_columns = Shapes(matrix, n_splines), matrix.shape[1]
        spread = self.shapes.spread(matrix)
        super().__init__(spread, weight, alpha, product_alpha, _GAM_PRODUCT_LIMIT, n_columns)
        self.n_splines = n_splines
        self.smooth = [j for j in self.used.tolist() if j < n_columns and self.shapes.is_smooth[j]]
        self._start = self.low[self.smooth, None]
        self._width = self.high[self.smooth, None] - self._start
        for _ in self.smooth:
            self.blocks.append(slice(len(self.ridge), len(self.ridge) + n_splines - 2))
            self.ridge += [lam] * (n_splines - 2)

    def design(self, matrix: Array) -> Array:
        matrix = self.shapes.spread(matrix)
        design = super().design(matrix)
        for rows, powers in self._powers(matrix):
            curves = design[self.blocks[0].start :].reshape(len(self.smooth), -1, len(matrix))
            np.matmul(_curves(self.n_splines), powers.swapaxes(0, 1), out=curves[..., rows])
        return design

    def linear(self, matrix: Array, coef: Array) -> Array:
        matrix = self.shapes.spread(matrix)
        linear = super().linear(matrix, coef)
        if self.smooth:
            curved = coef[:, self.blocks[0].start :].reshape(len(coef), len(self.smooth), -1)
            by_power = (curved @ _curves(self.n_splines)).swapaxes(1, 2).reshape(len(coef), -1)
            for rows, powers in self._powers(matrix):
                linear[:, rows] += by_power @ powers.reshape(-1, powers.shape[-1])
        return linear

    def _powers(self, matrix: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of rows, with the truncated powers of their smooth columns."""
        if not self.smooth:
            return
        position = matrix.T[self.smooth]
        position -= self._start
        position /= self._width
        size = max(_CELLS_AT_A_TIME // len(position), 512)
        for rows in (slice(start, start + size) for start in range(0, len(matrix), size)):
            yield rows, _truncated_powers(position[:, rows], self.n_splines)


class TermBasis:
    """An intercept and the user's own pygam terms."""

    def __init__(self, matrix: Array, user_terms: Any) -> None:
        if not isinstance(user_terms, terms.Term | terms.TermList):
            raise ValueError(
                f"terms must be pygam terms, such as s(0) + te(1, 2), not {user_terms!r}."
            )
        listed = terms.TermList(deepcopy(user_terms))
        self.terms = terms.TermList(terms.Intercept(), *(t for t in listed if not t.isintercept))
        # pygam takes a factor's codes for evenly spaced bins, so it gets their ranks instead.
        self.factors: list[tuple[int, Array, int]] = []
        for term in (
            part for whole in self.terms for part in (whole if whole.istensor else [whole])
        ):
            for role in ("feature", "by"):
                if (position := getattr(term, role, None)) is not None:
                    if not -matrix.shape[1] <= position < matrix.shape[1]:
                        raise ValueError(f"{term} is beyond the {matrix.shape[1]} columns of X.")
                    setattr(term, role, position % matrix.shape[1])  # before any are appended
            if isinstance(term, terms.FactorTerm):
                codes, counts = np.unique(matrix[:, term.feature], return_counts=True)
                self.factors.append((term.feature, codes, int(counts.argmax())))
                term.feature = matrix.shape[1] + len(self.factors) - 1
        for tensor in (term for term in self.terms if term.istensor and term.by is not None):
            vars(tensor)["by"] = tensor.by % matrix.shape[1]
        self.terms.compile(self._with_ranks(matrix))
        _check_memory(len(matrix), self.terms.n_coefs, "Give each tensor fewer splines or columns.")
        ends = np.cumsum([term.n_coefs for term in self.terms])
        self.blocks = [
            slice(start, end)
            for term, start, end in zip(list(self.terms)[1:], ends[:-1], ends[1:], strict=True)
            if not isinstance(term, terms.LinearTerm)
        ]

    def design(self, matrix: Array) -> Array:
        return np.ascontiguousarray(self.terms.build_columns(self._with_ranks(matrix)).toarray().T)

    def linear(self, matrix: Array, coef: Array) -> Array:
        return coef @ self.design(matrix)

    def unseen_codes(self, matrix: Array) -> list[str]:
        return [
            f"Column {j} has codes not met in fit: {np.unique(matrix[unseen, j])[:5].tolist()}. "
            f"Those {unseen.sum()} rows are predicted as the most common level."
            for j, codes, _ in self.factors
            if (unseen := ~np.isin(matrix[:, j], codes)).any()
        ]

    def _with_ranks(self, matrix: Array) -> Array:
        ranks = [
            np.where(np.isin(matrix[:, j], codes), np.searchsorted(codes, matrix[:, j]), commonest)
            for j, codes, commonest in self.factors
        ]
        return np.column_stack([matrix, *ranks])

    def penalty(self) -> Array:
        return self.terms.build_penalties().toarray()

    def constraint_penalty(self, coef: Array) -> Array:
        """A steep penalty on the shape constraints that ``coef`` breaks, at pygam's strength."""
        return self.terms.build_constraints(coef, 1e9, 1e-3).toarray()


def _truncated_powers(position: Array, n_splines: int) -> Array:
    """A basis for cubic splines on [0, 1], continued as straight lines. Quicker than B-splines."""
    powers, n_pieces = np.empty((n_splines, *position.shape)), n_splines - _DEGREE
    flat, knots = powers.reshape(n_splines, -1), np.arange(n_pieces) / n_pieces
    powers[0], powers[1] = 1.0, position
    past = np.minimum(flat[1], 1.0) - knots[:, None]
    np.maximum(past, 0.0, out=past)
    cubes = np.multiply(past, past, out=flat[3:])
    flat[2] = cubes[0]
    cubes *= past
    if len(beyond := np.flatnonzero(flat[1] > 1)):
        flat[2:, beyond] += np.outer([2, *3 * (1 - knots) ** 2], flat[1, beyond] - 1)
    return powers


@cache
def _pairs(n_columns: int) -> tuple[Array, ...]:
    return np.triu_indices(n_columns, 1)


@cache
def _curves(n_splines: int) -> Array:
    """pygam's B-splines from truncated powers, rotated so that their penalty is the identity.

    The two unpenalised directions are the straight lines, which the linear basis already holds.
    """
    roughness, directions = np.linalg.eigh(penalties.derivative(n_splines, None).toarray())
    grid = np.linspace(0, 1, 4 * n_splines)
    splines = b_spline_basis(grid, [0, 1], n_splines, _DEGREE, sparse=False, periodic=False)
    curves = splines @ (directions[:, 2:] / np.sqrt(roughness[2:]))
    return np.linalg.lstsq(_truncated_powers(grid, n_splines).T, curves, rcond=1e-15)[0].T


def _check_memory(n_rows: int, n_terms: int, remedy: str) -> None:
    needed = 8 * n_terms * (n_rows + _HESSIAN_COPIES * n_terms)
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        installed = _ASSUMED_MEMORY
    if needed > installed / 2:
        raise ValueError(
            f"The model has {n_terms:,} terms, which need about {needed / 2**30:,.0f} GB of memory "
            f"for {n_rows:,} rows. {remedy}"
        )
