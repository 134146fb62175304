"""The sampling design: the one place that takes means, covariances and folds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from superlearn import number_folds
from twophase._input.sample import Rows
from twophase._types import Array

_LEAST_LEFT = 0.01  # of a mean, beside one unit


@dataclass(frozen=True)
class Design(Rows):
    """Both phases of sampling. Values have the rows on their last axis.

    ``prob`` is κ where it is known, and ``strata`` are phase two's strata of fixed size. Rows of
    one ``fold_groups`` code share a fold. ``weight`` is the survey weight, with a mean of one.
    ``n_units`` counts each survey stratum's sampling units, those outside the domain too.
    ``drawn`` marks the rows selected for review, if some of their charts were lost.
    Rows that were read and found ``ineligible`` are not ``validated``; but see `as_read`.
    ``rank`` orders the rows by what they hold. Whatever is random follows it.
    In a subsample of the cohort, each row stands for so many ``copies`` of itself.
    Where a method takes ``rows``, they mark a subgroup.
    """

    validated: Array
    prob: Array | None
    strata: Array | None = None
    cluster: Array | None = None
    fold_groups: Array | None = None
    weight: Array | None = None
    survey_strata: Array | None = None
    n_units: tuple[int, ...] = ()
    drawn: Array | None = None
    copies: Array | None = None
    ineligible: Array | None = None
    rank: Array | None = None

    def __len__(self) -> int:
        return len(self.validated)

    @property
    def selected(self) -> Array:
        return self.as_read.validated if self.drawn is None else self.drawn

    @property
    def as_read(self) -> "Design":
        """The design in which every chart that was read is validated, eligible or not."""
        return self if self.ineligible is None else self._with_ineligible

    @cached_property
    def known(self) -> Array:
        """The positions of the validated rows."""
        return np.flatnonzero(self.validated)

    @cached_property
    def mass(self) -> Array:
        """How much of the population each row stands for."""
        weight = np.broadcast_to(1.0, len(self)) if self.weight is None else self.weight
        return weight if self.copies is None else weight * self.copies

    @property
    def units(self) -> Array:
        """Each row's independent unit: its cluster, or itself."""
        return np.arange(len(self)) if self.cluster is None else self.cluster

    @cached_property
    def has_unequal_weights(self) -> bool:
        return self.weight is not None and bool(np.ptp(self.weight))

    def share(self, rows: Array | None = None) -> Array:
        if rows is None:
            return self._share_of_cohort
        mass = self.mass * rows
        return mass / mass.sum(axis=-1, keepdims=True)

    def mean(self, values: Array, rows: Array | None = None) -> Array:
        return (values @ self.share(rows)[..., None])[..., 0]

    def on_known(self, values: Array) -> Array:
        """Cut values down to the validated rows, unless they have no others."""
        return values if values.shape[-1] == len(self.known) else values[..., self.known]

    def validated_mean(self, values: Array, prob: Array, rows: Array | None = None) -> Array:
        """The cohort's mean of something that only the validated rows show."""
        weight = (self.share(rows) / prob)[..., self.known]
        return (self.on_known(values) @ weight[..., None])[..., 0] / weight.sum(-1, keepdims=True)

    def cohort_mean(
        self, values: Array, prob: Array, rows: Array | None = None, eligible: Array | None = None
    ) -> Array:
        """Over all rows, each as likely as it is ``eligible``; or, if the values are unseen on
        some, over the validated ones."""
        counted = rows if eligible is None else eligible if rows is None else rows * eligible
        mean = self.mean(values, counted)
        return self.validated_mean(values, prob, rows) if np.isnan(mean).any() else mean

    def influence(self, values: Array, residual: Array, rows: Array | None = None) -> Array:
        """What each row adds to the error of the mean of ``values``, which are D.

        ``residual`` is χ - φ on the validated rows, over the chance of obtaining their charts.
        """
        share = self.share(rows)
        terms = values - (values @ share)[:, None]
        terms *= share
        if self.strata is None:
            return terms
        return terms + self._fixed_size_term(share[self.known] * residual)

    def obtained(self, prob: Array) -> Array | float:
        """The chance of obtaining each validated row's chart, if ``prob`` is its whole chance."""
        if self.drawn is None or self.prob is None:
            return 1.0
        return prob[self.known] / self.prob[self.known]

    def covariance(self, terms: Array, rows: Array | None = None) -> Array:
        """The covariance of the totals of ``terms``, with sampling units drawn within strata."""
        strata = self.survey_strata
        if self.cluster is not None:
            terms = totals_by(self.cluster, terms)
            strata = None if strata is None else strata[self._first_of_cluster]
        if strata is None:
            count = self._count_units(rows)
            return terms @ terms.T * count / (count - 1)
        units = np.array(self.n_units)
        centre, inflation = totals_by(strata, terms) / units, units / (units - 1)
        centred, n_empty = terms - centre[:, strata], units - np.bincount(strata)
        return (centred * inflation[strata]) @ centred.T + (centre * inflation * n_empty) @ centre.T

    def inflation(self, rows: Array | None = None) -> Array | float:
        """A unit pulls a mean by its share of it. `covariance` allows for equal shares alone."""
        is_even = rows is None and self.cluster is None and self.weight is None
        if is_even or self.survey_strata is not None:
            return 1.0
        left = np.maximum(1 - np.bincount(self.units, self.share(rows)), _LEAST_LEFT)
        return np.sqrt((1 - 1 / self._count_units(rows)) / left)[self.units]

    def thinned(self, n_unvalidated: int, seed: int) -> tuple[Array | None, "Design"]:
        """The positions and design of the selected rows and about so many of the others."""
        if np.count_nonzero(~self.selected) <= n_unvalidated:
            return None, self
        others = self.in_order(~self.selected)
        chosen = np.random.default_rng(seed).choice(others, n_unvalidated, replace=False)
        kept = np.sort(np.concatenate([np.flatnonzero(self.selected), chosen]))
        copies = np.where(self.selected[kept], 1.0, len(others) / n_unvalidated)
        return kept, replace(self.take(kept), copies=copies)

    def unclustered(self) -> "Design":
        return replace(self, cluster=None, survey_strata=None)

    def implied_covariance(
        self,
        mean: Array,
        total: Callable[[Array], Array],
        projection: Array,
        prob: Array,
        rows: Array | None = None,
    ) -> Array:
        """The covariance of the mean of D for independent rows, if χ given Z has this ``mean``,
        and ``total`` gives a weighted sum of the rows' variances."""
        copies = np.ones(len(self)) if self.copies is None else self.copies
        share = self.share(rows) / copies
        between, miss = share * (mean - self.mean(mean, rows)[:, None]), share * (mean - projection)
        if self.strata is not None:
            centre = totals_by(self.strata, miss * copies) / np.bincount(self.strata, copies)
            miss = miss - centre[:, self.strata]
        within = total(copies * share**2 / prob)
        return (between * copies) @ between.T + within + (miss * (copies / prob - copies)) @ miss.T

    def degrees_of_freedom(self, rows: Array | None = None) -> float:
        """Clusters less strata, counting those that hold a row; infinite without clusters."""
        if self.cluster is None:
            return np.inf
        strata = self.survey_strata
        n_strata = 1 if strata is None else len(np.unique(strata if rows is None else strata[rows]))
        return float(max(self._count_units(rows) - n_strata, 1))

    def in_order(self, rows: Array | None = None) -> Array:
        """The positions of the marked rows, by rank."""
        return self._order if rows is None else self._order[rows[self._order]]

    def folds(self, strata: Array, n_folds: int, seed: int, rows: Array) -> Array:
        """A fold for each of ``rows``, which are `in_order`, with ``strata`` spread evenly."""
        groups = None if self.fold_groups is None else self.fold_groups[rows]
        return number_folds(strata[rows], n_folds, groups=groups, random_state=seed)

    def own_folds(self, rows: Array) -> Array:
        """One for each of ``rows``, or for each of their groups."""
        if self.fold_groups is None:
            return np.arange(len(rows))
        return np.unique(self.fold_groups[rows], return_inverse=True)[1]

    @cached_property
    def _order(self) -> Array:
        return np.arange(len(self)) if self.rank is None else np.argsort(self.rank)

    def _count_units(self, rows: Array | None) -> int:
        if self.cluster is None:
            return len(self)
        return int(np.count_nonzero(np.bincount(self.cluster, rows)))

    @cached_property
    def _with_ineligible(self) -> "Design":
        assert self.ineligible is not None
        return replace(self, validated=self.validated | self.ineligible, ineligible=None)

    @cached_property
    def _share_of_cohort(self) -> Array:
        return self.mass / self.mass.sum()

    @cached_property
    def _first_of_cluster(self) -> Array:
        assert self.cluster is not None
        return np.unique(self.cluster, return_index=True)[1]

    def _fixed_size_term(self, residual: Array) -> Array:
        """Sums to zero, and removes the variance between strata that a fixed-size sample lacks."""
        assert self.strata is not None
        assert self.prob is not None
        drawn = np.flatnonzero(self.selected)
        strata, spread = self.strata[drawn], np.zeros((len(residual), len(drawn)))
        spread[:, self.validated[drawn]] = residual
        count = np.bincount(strata)
        centre = totals_by(strata, spread) / count
        lost_freedom = (np.sqrt(count / np.maximum(count - 1, 1)) - 1)[strata]
        term = -centre[:, self.strata]
        term[:, drawn] += lost_freedom * (spread - centre[:, strata])
        return (self.selected / self.prob - 1) * term


def totals_by(codes: Array, values: Array, n_codes: int = 0) -> Array:
    return np.array([np.bincount(codes, row, n_codes) for row in values])


def effective_size(weight: Array) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))
