"""The one correction, D = φ + (R / κ) (χ - φ): for a cohort, and for the eligible part of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from twophase._core.target import Moments, Scores
from twophase._input.design import Design
from twophase._types import Array

_MOST_LEVERAGE = 0.75


@dataclass(frozen=True)
class Line:
    """A linear function of a few arrays, for each column of φ."""

    intercept: Array  # (columns, 1)
    slopes: Array  # (columns, arrays)
    centre: Array  # (arrays, 1)

    def at(self, arrays: Array) -> Array:
        return self.intercept + self.slopes @ (arrays - self.centre)

    def combined(self, gradients: Array) -> "Line":
        return Line(gradients @ self.intercept, gradients @ self.slopes, self.centre)


@dataclass(frozen=True)
class Corrected:
    """D in its parts: φ and κ on every row, and χ - φ and its weight on the validated rows.

    ``basis`` is φ itself, unless φ draws on another method's, which is then held once. It may be a
    ``line`` in that, or have its last columns as the ``rest``.

    Two estimators are ratios, which a subgroup must take anew: a weighted mean of the validated
    rows (``is_weighted_mean``), and a mean of ``recorded`` values that have gaps.
    """

    basis: Array
    residual: Array
    weight: Array
    prob: Array
    is_weighted_mean: bool = False
    recorded: Array | None = None
    line: Line | None = None
    rest: Array | None = None

    @property
    def projection(self) -> Array:
        return self.projection_on(None)

    def projection_on(self, rows: Array | None) -> Array:
        return self._projected(lambda values: on_rows(values, rows))

    def _projected(self, reduce: Callable[[Array], Array]) -> Array:
        """φ after a choice or a mean of its rows, which is taken first."""
        basis = reduce(self.basis)
        if self.rest is not None:
            return np.vstack([basis, reduce(self.rest)])
        return self.line.at(basis) if self.line else basis

    def values(self, design: Design, gradients: Array | None = None) -> Array:
        """D, or the given combinations of its columns."""
        gradients = np.eye(len(self.residual)) if gradients is None else gradients
        if self.line:
            values = self.line.combined(gradients).at(self.basis)
        else:
            values = gradients[:, : len(self.basis)] @ self.basis
        if self.rest is not None:
            values += gradients[:, len(self.basis) :] @ self.rest
        if values.shape[1] == 1:
            values = values.repeat(len(design), axis=1)
        values[:, design.known] += gradients @ (self.weight * self.residual)
        return values

    def mean(self, design: Design, rows: Array | None = None) -> Array:
        share = design.share(rows)
        level = self._projected(lambda v: v if v.shape[1] == 1 else v @ share[:, None])[:, 0]
        return level + (self.weight * self.residual) @ share[design.known]

    def influence(self, design: Design, gradients: Array, rows: Array | None) -> Array:
        """What each row adds to the error of these combinations of the means."""
        residual = gradients @ self.residual / design.obtained(self.prob)
        return design.influence(self.values(design, gradients), residual, rows)

    def in_group(self, design: Design, rows: Array) -> "Corrected":
        if self.recorded is not None:
            return replace(self, basis=without_gaps(design, self.recorded, rows))
        if not self.is_weighted_mean:
            return self
        weight = self.weight * design.share(rows)[design.known]
        shift = (self.residual @ weight / weight.sum())[:, None]
        residual = (self.residual - shift) / weight.sum()
        return replace(self, basis=self.basis + shift, residual=residual)

    def within(self, whole: "Corrected", kept: Array, known: Array) -> "Corrected":
        """These values of the working rows, with the ``whole`` cohort's on unvalidated rows."""
        own, theirs = self.projection_on(known), whole.projection_on(kept[known])
        residual = self.residual + (own - theirs) / self.weight
        return replace(whole, residual=residual, weight=self.weight)


@dataclass(frozen=True)
class Mixture:
    """An average of two estimators' D, which have the same κ."""

    first: Corrected
    second: Corrected
    share: float

    @property
    def projection(self) -> Array:
        return mixed(self.first.projection, self.second.projection, self.share)

    @property
    def prob(self) -> Array:
        return self.first.prob

    @property
    def residual(self) -> Array:
        return mixed(self.first.residual, self.second.residual, self.share)

    def mean(self, design: Design, rows: Array | None = None) -> Array:
        return mixed(self.first.mean(design, rows), self.second.mean(design, rows), self.share)

    def influence(self, design: Design, gradients: Array, rows: Array | None) -> Array:
        first, second = (d.influence(design, gradients, rows) for d in (self.first, self.second))
        return mixed(first, second, self.share)

    def in_group(self, design: Design, rows: Array) -> "Mixture":
        return self


@dataclass(frozen=True)
class Result:
    """Estimated means, and the D that gives their variance. A plug-in has none.

    ``leverage`` is the share by which each validated row's residual is too small.
    """

    means: Array
    corrected: Corrected | None
    problem: str = ""
    leverage: Array | float = 0.0

    def left_out(self) -> Corrected:
        """D as if each row had been left out of the fits that no fold undoes."""
        assert self.corrected is not None
        residual = self.corrected.residual / (1 - np.minimum(self.leverage, _MOST_LEVERAGE))
        return replace(self.corrected, residual=residual)


def correct(design: Design, prob: Array, chi: Array, projection: Array) -> Corrected:
    known = design.known
    residual = design.on_known(chi) - on_rows(projection, known)
    return Corrected(projection, residual, 1 / prob[known], prob)


def on_rows(values: Array, rows: Array | None) -> Array:
    """Some rows of values that may be one constant for all."""
    return values if rows is None or values.shape[-1] == 1 else values[..., rows]


def mixed(first: Array, second: Array, share: float) -> Array:
    values = first - second
    values *= share
    values += second
    return values


def without_gaps(design: Design, values: Array, rows: Array | None = None) -> Array:
    """Scores whose mean in ``rows`` is that of the values seen there; NaN if there are none."""
    is_seen = ~np.isnan(values.sum(axis=0))
    share = design.share(rows) * is_seen
    if not share.any():
        return np.full(values.shape, np.nan)
    values = np.where(is_seen, values, 0.0)
    mean = (values @ share)[:, None] / share.sum()
    return mean + is_seen * (values - mean) / share.sum()


def correct_among_eligible(
    method: Callable[[Design, Array, Scores], Result],
    design: Design,
    prob: Array,
    scores: Scores,
    chance: Array,
) -> Result:
    """The totals, for a ``chance`` e(Z) of being eligible.

    A method sees the eligible population: each row counts e times, and is validated with chance
    κ e. The charts then correct e itself.
    """
    if (reweighted := scores.reweighted) is not None:
        scores = replace(scores, reweighted=lambda tilted: reweighted(tilted / chance))
    weight = chance if design.weight is None else design.weight * chance
    result = method(replace(design, weight=weight, ineligible=None), prob * chance, scores)
    if (inner := result.corrected) is None:
        return result
    whole = design.as_read
    read, is_eligible = whole.known, design.validated[whole.known]
    surplus = inner.weight * inner.residual * (prob * chance)[design.known]  # E (χ - φ), tilted
    if inner.is_weighted_mean:
        chance = whole.validated_mean(1.0 * design.validated[None], prob)
    projection = as_totals(inner.projection, chance)
    error = is_eligible - np.broadcast_to(chance, len(design))[read]
    guess = np.broadcast_to(inner.projection, (len(surplus), len(design)))[:, read]
    residual = as_totals(guess, error)
    residual[:-1, is_eligible] += surplus
    leverage = np.zeros(len(read))
    leverage[is_eligible] = result.leverage
    totals = Corrected(projection, residual, 1 / prob[read], prob, inner.is_weighted_mean)
    return Result(totals.mean(whole), totals, result.problem, leverage)


def as_totals(values: Array, eligible: Array) -> Array:
    """E times each column, and then E."""
    eligible = eligible[..., None, :]
    products = values * eligible
    last = np.broadcast_to(eligible, (*products.shape[:-2], 1, products.shape[-1]))
    return np.concatenate([products, last], axis=-2)


def moments_of_totals(moments: Moments, chance: Array) -> Moments:
    """From those of χ given Z among the eligible."""
    within = np.pad(moments.factors * np.sqrt(chance), [(0, 0), (0, 1), (0, 0)])
    between = as_totals(moments.mean, np.sqrt(chance * (1 - chance)))
    common = np.pad(moments.common, (0, 1)) if np.ndim(moments.common) else 0.0
    factors = np.concatenate([within, between[None]])
    return Moments(as_totals(moments.mean, chance), factors, common, moments.multiple * chance)


def gradients_of_totals(gradients: Array, means: Array, share: float) -> Array:
    """By the quotient rule. ``share`` of the cohort is eligible, and has these ``means``."""
    return np.column_stack([gradients, -gradients @ means]) / share


def counted_eligible(design: Design, prob: Array, chance: Array | None) -> Array:
    """Each row's corrected E, which is 1 if all are eligible."""
    if chance is None:
        return np.ones(len(design))
    return chance + design.as_read.validated * (design.validated - chance) / prob
