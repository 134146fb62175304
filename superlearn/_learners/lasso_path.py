"""One lasso problem, solved for falling penalties, each from the solution before."""

import numpy as np
from scipy.linalg.lapack import dpotrs

from superlearn._data.families import Family
from superlearn._learners.active_set import solve_lasso
from superlearn._learners.design import gram
from superlearn._learners.matrices import cholesky
from superlearn._types import Array

_MAX_ROUNDS = 100
_MOST_WHOLE_TERMS = 1000  # with more, or with more than rows, only likely terms get a Hessian
_SLOW = 0.1  # a step that shrinks by less than this factor calls for a new Hessian


class Path:
    """``terms`` has a row for each, the intercept first. ``factor`` scales each one's penalty."""

    _score: Array
    _root: Array | None  # of the Hessian, once it is needed

    def __init__(
        self,
        terms: Array,
        response: Array,
        weight: Array,
        offset: Array,
        family: Family,
        l1_ratio: float,
        factor: Array,
    ) -> None:
        self.terms, self.response, self.share = terms, response, weight / weight.sum()
        self.family, self.l1_ratio, self.factor = family, l1_ratio, factor
        self.coef = np.zeros(len(terms))
        average = np.asarray(self.share @ response)
        self.coef[0] = family.link(average) - self.share @ offset
        self.is_flat = bool(family.interior(average) != average)  # no event, or nothing else
        self._is_whole = len(terms) <= min(_MOST_WHOLE_TERMS, len(response) - 1)
        self._working = np.arange(len(terms)) if self._is_whole else np.flatnonzero(factor == 0)
        self._linear = self.coef[0] + offset
        self._update()
        self.null = self.deviance()
        self._refresh()
        self.fit(np.inf, 1e-12)

    def largest_penalty(self) -> float:
        """Where the first term enters. Call it before any fit."""
        is_penalised = self.factor > 0
        ratios = np.abs(self._score[is_penalised]) / self.factor[is_penalised]
        return float(ratios.max(initial=0.0)) / max(self.l1_ratio, 1e-3) or 1.0

    def deviance(self) -> float:
        return float(self.share @ self.family.deviance(self.response, self._mean))

    def unexplained(self) -> float:
        """About how far the deviance would still fall, if the penalty fell to nothing."""
        if not self._is_whole:
            return self.deviance()
        if self._root is None:
            self._root = cholesky(self._hessian + 1e-12 * np.diag(self._hessian.diagonal()))
        return float(self._score @ dpotrs(self._root, self._score, lower=1)[0])

    def fit(self, alpha: float, tolerance: float) -> Array:
        """``tolerance`` is on the last step's gain, as a share of the null deviance."""
        size = min(alpha, 1e100) * self.factor
        l1, l2 = size * (1.0 if alpha == np.inf else self.l1_ratio), size * (1 - self.l1_ratio)
        previous = np.inf
        for _ in range(0 if self.is_flat else _MAX_ROUNDS):
            self._admit(l1)
            own, hessian = self._working, self._hessian
            start = self.coef[own]
            step = solve_lasso(hessian, self._score[own] + hessian @ start, l1[own], l2[own], start)
            step -= start
            fall = step @ hessian @ step
            self._move(step, l1[own], l2[own])
            is_exact = self.family.name == "gaussian"
            if (is_exact or fall <= tolerance * self.null) and not self._outsiders(l1).any():
                break
            if not is_exact and fall > _SLOW * previous:
                self._refresh()
            previous = fall
        return self.coef.copy()

    def _move(self, step: Array, l1: Array, l2: Array) -> None:
        own = self._working
        if self._is_whole and self.family.name == "gaussian":  # the Gram matrix says it all
            self.coef += step
            self._score = self._score - self._hessian @ step
            return
        change, start = step @ self._own_terms, self.coef[own]

        def objective(length: float) -> float:
            coef, linear = start + length * step, self._linear + length * change
            penalty = l1 @ np.abs(coef) + l2 @ coef**2 / 2
            return self.share @ self.family.loss(self.response, linear) + penalty

        length = 1.0
        if self.family.name != "gaussian" and np.abs(change).max() > 0.1:
            current = objective(0.0)
            while length > 1e-9 and objective(length) > current + 1e-13 * abs(current):
                length /= 2
        self.coef[own] = start + length * step
        self._linear = self._linear + length * change
        self._update()

    def _update(self) -> None:
        self._mean = self.family.mean(self._linear)
        self._score = self.terms @ (self.share * self.family.score(self.response, self._mean))

    def _outsiders(self, l1: Array) -> Array:
        """The terms without a Hessian that would enter."""
        if self._is_whole:
            return np.zeros(1, dtype=bool)
        would_enter = np.abs(self._score) > l1 * (1 + 1e-9)
        would_enter[self._working] = False
        return would_enter

    def _admit(self, l1: Array) -> None:
        """Make the working terms those in use, and as many more of the nearest to entering."""
        if self._outsiders(l1).any():
            is_used = (self.coef != 0) | (l1 == 0)
            nearness = np.where(is_used, np.inf, np.abs(self._score) / np.where(is_used, 1.0, l1))
            self._working = np.sort(np.argsort(-nearness, kind="stable")[: 2 * is_used.sum() + 20])
            self._refresh()

    def _refresh(self) -> None:
        self._own_terms = self.terms if self._is_whole else self.terms[self._working]
        curvature = self.family.curvature(self.response, self.family.interior(self._mean))
        self._hessian = gram(self._own_terms, self.share * curvature)
        self._hessian.flat[:: len(self._hessian) + 1] += 1e-14 * self._hessian[0, 0]
        self._root = None
