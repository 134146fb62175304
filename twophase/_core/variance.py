"""One method's estimate of every score column's mean, and its variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from twophase._core.cells import Answers, Cells
from twophase._core.correction import Corrected, Mixture, gradients_of_totals, mixed
from twophase._core.leverage import Leverage, Shortfall
from twophase._core.target import Moments
from twophase._input.design import Design, totals_by
from twophase._types import Array

_MODEL_FREEDOM = 5.0  # the implied variance counts as much as an observed one on so many df
_ENSEMBLE_RIDGE = 0.01  # the paper's δ
_CHANCE_Z, _SURE_Z = 2.0, 3.0  # between these, the ensemble moves from its mix to EEM
_HARMLESS = 0.05  # a difference of so many standard errors counts as noise
# For each row's worth of variance. Normal errors would allow three; those of records have tails.
_FREEDOM_OF_ROW, _LEAST_FREEDOM = 1.5, 2.0
_T = TypeVar("_T")


def _once(owner: Any, compute: Callable[[Any], _T], rows: Array | None) -> _T:
    """Kept on its frozen ``owner``, since every number of a table asks for it again."""
    key = compute.__name__, None if rows is None else np.packbits(rows).tobytes()
    kept = vars(owner).setdefault("_by_rows", {})
    if key not in kept:
        kept[key] = compute(rows)
    return kept[key]


@dataclass(frozen=True)
class ImpliedVariance:
    """The variance that the models imply on every row, for an estimator with this φ and κ.

    All are on the working rows, whose positions in the cohort are ``kept``.
    """

    design: Design
    moments: Moments
    projection: Array
    prob: Array
    kept: Array | None
    fold_noise: Array | None = None  # how each fold's φ departs from the mean of all folds'

    def mix(self, other: "ImpliedVariance", share: float) -> "ImpliedVariance":
        pairs = zip(vars(self.moments).values(), vars(other.moments).values(), strict=True)
        moments = Moments(*(mixed(ours, theirs, share) for ours, theirs in pairs))
        projection = mixed(self.projection, other.projection, share)
        fold_noise = None
        if self.fold_noise is not None and other.fold_noise is not None:
            fold_noise = mixed(self.fold_noise, other.fold_noise, share)
        return replace(self, moments=moments, projection=projection, fold_noise=fold_noise)

    def shared_noise(self, gradients: Array, rows: Array | None) -> Array:
        """What the folds' errors share under full cross-fitting, since each trains the others.

        It is about the variance that the noise of φ adds, and unvalidated rows show that noise.
        """
        if self.fold_noise is None:
            return np.zeros((len(gradients), len(gradients)))
        design = self.design
        share = design.share(self._working(rows))
        weight = ~design.validated * share**2 / self.prob
        weight = weight if design.copies is None else weight / design.copies
        noise = gradients @ self.fold_noise
        return ((noise * weight) @ noise.swapaxes(1, 2)).sum(axis=0)

    def covariance(self, rows: Array | None) -> Array:
        return _once(self, self._of, rows)

    def _of(self, rows: Array | None) -> Array:
        return self.design.implied_covariance(
            self.moments.mean, self.moments.total, self.projection, self.prob, self._working(rows)
        )

    def _working(self, rows: Array | None) -> Array | None:
        return rows if rows is None or self.kept is None else rows[self.kept]


def blended_covariance(
    design: Design,
    influences: list[Array],
    implied_variance: ImpliedVariance,
    gradients: Array,
    rows: Array | None,
) -> Array:
    """Each variance moves toward the implied one, if that is the larger."""
    observed = observed_covariance(design, influences, rows)
    implied = np.einsum("ij,ij->i", gradients @ implied_variance.covariance(rows), gradients)
    if design.cluster is not None or design.survey_strata is not None:
        # The models treat rows as independent, so what the design adds is kept as observed.
        implied += design_variance(design, influences, rows)
    shares = [_model_share(terms if rows is None else terms[:, rows]) for terms in influences]
    added = np.mean(shares, axis=0) * np.maximum(implied - np.diag(observed), 0)
    return with_diagonal(observed, np.diag(observed) + added)


def observed_covariance(
    design: Design, influences: list[Array], rows: Array | None = None
) -> Array:
    return np.mean([design.covariance(terms, rows) for terms in influences], axis=0)


def design_variance(design: Design, influences: list[Array], rows: Array | None = None) -> Array:
    """What clusters and survey strata add to each variance."""
    whole, independent = (
        observed_covariance(each, influences, rows) for each in (design, design.unclustered())
    )
    return np.diag(whole - independent)


def with_diagonal(covariance: Array, variances: Array) -> Array:
    """The same correlations, with other variances."""
    old = np.diag(covariance)
    stretch = np.sqrt(np.abs(variances) / np.where(old > 0, old, 1.0))
    stretched = covariance * np.outer(stretch, stretch)
    np.fill_diagonal(stretched, variances)
    return stretched


def unit_spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The columns' sizes, and the eigenvalues and directions once each has a size of one.

    So a large column's rounding cannot swamp a small one. An empty column keeps its size of zero.
    """
    size = np.sqrt(np.maximum(np.diag(matrix), 0))
    divisor = np.where(size > 0, size, 1.0)
    values, directions = np.linalg.eigh(matrix / np.outer(divisor, divisor))
    return size, values, directions


def _model_share(influence: Array) -> Array:
    """The implied variance's part in the blend, from the degrees of freedom of the observed one."""
    squares = influence**2
    squares /= np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
    scatter = np.einsum("ij,ij->i", squares, squares) - 1 / squares.shape[1]
    scatter = _MODEL_FREEDOM * np.maximum(scatter, 0)
    return np.where(squares.any(axis=1), scatter / (2 + scatter), 1.0)


def freedom_of_rows(squares: float, fourths: float) -> float:
    """Satterthwaite's degrees of freedom, from the sums of those powers of the rows' influence."""
    return max(_FREEDOM_OF_ROW * squares**2 / fourths, _LEAST_FREEDOM) if fourths else np.inf


class Spread(NamedTuple):
    """An estimate's variance, and Satterthwaite's degrees of freedom for it.

    ``of_units`` allows for few clusters, and for a regression's leverage. ``freedom`` allows for
    few rows that carry the variance too.
    """

    variance: float
    observed: float  # its part that no model implies
    of_units: float
    freedom: float
    skewness: float


@dataclass(frozen=True)
class Estimate:
    """``corrected`` is D, which averages to the ``means``. ``held_out`` gives its variance.

    A plug-in has neither. With unequal survey weights, half of ``corrected`` is the full-sample
    D, and the rest is ``crossed``, the cross-fitted one. ``gradients`` are
    combinations of the columns, and ``rows`` a subgroup.

    With an ``eligible_share``, the scores are of the totals, and the means are their ratios.
    """

    design: Design
    means: Array
    corrected: Sequence[Corrected | Mixture]
    held_out: Sequence[Corrected | Mixture]
    implied: ImpliedVariance | None = None
    is_wald: bool = True  # or else its intervals allow for few units
    has_variance: bool = True
    unknown: Array | None = None  # marks the columns whose means are no estimates
    crossed: Sequence[Corrected | Mixture] = ()
    answers: Answers | None = None
    eligible_share: float | None = None
    is_binary: bool = False  # the outcome
    is_logarithm: bool = False  # each mean, as a regression's coefficient may be
    leverage: Leverage | None = None  # of a regression; a mean's units have their shares
    shortfall: Shortfall | None = None

    @property
    def has_interval(self) -> bool:
        return bool(self.corrected)

    def with_totals(self, totals: Array) -> "Estimate":
        """The estimate whose scores average to these."""
        if self.eligible_share is None:
            return replace(self, means=totals)
        share = float(totals[-1]) if totals[-1] > 0 else np.nan
        return replace(self, means=totals[:-1] / share, eligible_share=share)

    @property
    def totals(self) -> Array:
        share = self.eligible_share
        return self.means if share is None else np.append(self.means, 1.0) * share

    def of_scores(self, gradients: Array) -> Array:
        """The same combinations, of the scores' own columns."""
        share = self.eligible_share
        return gradients if share is None else gradients_of_totals(gradients, self.means, share)

    def cells(self, gradient: Array, rows: Array | None) -> Cells | None:
        share = self.eligible_share or 1.0
        return (
            self.answers.cells(gradient, rows, share, self.is_logarithm) if self.answers else None
        )

    def is_unknown(self, gradients: Array) -> Array:
        if self.unknown is None:
            return np.zeros(len(gradients), dtype=bool)
        return (gradients[:, self.unknown] != 0).any(axis=1)

    def lacks_variance(self, gradients: Array) -> Array:
        is_lost = self.leverage is not None and self.leverage.is_lost(gradients)
        return self.is_unknown(gradients) | is_lost

    def covariance(self, gradients: Array, rows: Array | None = None) -> Array:
        return self._covariance(self.influence(gradients, rows), gradients, rows)

    def spread(self, gradient: Array, rows: Array | None = None) -> Spread:
        influences, design = self.influence(gradient[None], rows), self.design
        variance = self._covariance(influences, gradient[None], rows).item()
        freedom = design.degrees_of_freedom(rows)
        if self.is_wald or not variance > 0:
            return Spread(variance, variance, freedom, freedom, 0.0)
        terms = np.vstack(influences) / np.sqrt(variance)
        squares = np.mean(terms * terms, axis=0)
        observed = observed_covariance(design, influences, rows).item()
        total = max(squares.sum(), observed / variance) or 1.0
        observed += self.noise_of_models(gradient[None], rows).item()
        if self.leverage is not None:
            freedom = min(freedom, self.leverage.freedom(gradient))
        elif design.cluster is not None and squares.any():
            own = np.bincount(design.cluster, squares)
            pairs = max(own @ own - squares @ squares, 1e-300)  # single rows are counted below
            freedom = min(freedom, max(own.sum() ** 2 / pairs - 1, _LEAST_FREEDOM))
        if self.is_binary:  # the number of events tells their variance, unless they were sampled
            terms = terms * (design.validated * (1 - self.held_out[0].prob))
        squares = terms * terms
        of_rows = np.inf
        if self.leverage is None or design.cluster is not None:
            of_rows = freedom_of_rows(total, (squares * squares).sum() / len(terms))
        skewness = (squares * terms).sum() / len(terms) / total**1.5
        return Spread(variance, observed, freedom, min(freedom, of_rows), skewness)

    def _covariance(self, influences: list[Array], gradients: Array, rows: Array | None) -> Array:
        if not influences:
            return np.full((len(gradients), len(gradients)), np.nan)
        if self.implied is None:
            covariance = observed_covariance(self.design, influences, rows)
        else:
            own = self.of_scores(gradients)
            covariance = blended_covariance(self.design, influences, self.implied, own, rows)
            covariance += self.noise_of_models(gradients, rows)
        is_unknown = self.lacks_variance(gradients)
        return np.where(is_unknown | is_unknown[:, None], np.nan, covariance)

    def noise_of_models(self, gradients: Array, rows: Array | None = None) -> Array:
        """The parts for shared noise, for heavy rows, and for too few charts."""
        if self.implied is None:
            return np.zeros((len(gradients), len(gradients)))
        lacking = np.diag(self.shortfall.variances(gradients)) if self.shortfall else 0.0
        gradients = self.of_scores(gradients)
        added = self.implied.shared_noise(gradients, rows) + lacking
        if not self.crossed:
            return added
        half = gradients @ (self._average(self.corrected, rows) - self._average(self.crossed, rows))
        return added + np.outer(2 * half, 2 * half)

    def influence(self, gradients: Array, rows: Array | None = None) -> list[Array]:
        """What each row adds to the error, in each repeat."""
        terms, design = self._fitted_influence(gradients, rows), self.design
        if self.leverage is not None:
            along, counts = self.leverage.along(gradients), np.bincount(design.units)
            for own, pulls in zip(terms, self._pulls, strict=True):
                hidden = totals_by(self.leverage.unit, along * pulls, len(counts)) / counts
                own += hidden.take(design.units, axis=1)
                own *= np.sqrt(1 - 1 / len(counts))  # which undoes the plain allowance
        elif not self.is_wald:
            terms = [own * design.inflation(rows) for own in terms]
        return terms if self.has_variance else [np.nan * each for each in terms]

    def _fitted_influence(self, gradients: Array, rows: Array | None) -> list[Array]:
        gradients = self.of_scores(gradients)
        return [each.influence(self.design, gradients, rows) for each in self.held_out]

    @cached_property
    def _pulls(self) -> list[Array]:
        assert self.leverage is not None
        every = self._fitted_influence(np.eye(len(self.means)), None)
        return [self.leverage.pulls(totals_by(self.design.units, own)) for own in every]

    def in_group(self, rows: Array) -> "Estimate":
        """The estimate with the means of a subgroup. Pass the same ``rows`` for its variance."""
        if any(isinstance(k, Corrected) and k.recorded is not None for k in self.corrected):
            return self._in_group(rows)  # it has scores of its own on every row, too many to keep
        return _once(self, self._in_group, rows)

    def _in_group(self, rows: Array) -> "Estimate":
        scores = [each.in_group(self.design, rows) for each in self.corrected]
        held_out = [each.in_group(self.design, rows) for each in self.held_out]
        crossed = [each.in_group(self.design, rows) for each in self.crossed]
        implied = self.implied
        if implied is not None and isinstance(scores[0], Corrected) and scores[0].is_weighted_mean:
            implied = replace(implied, projection=scores[0].projection)
        own = replace(self, corrected=scores, held_out=held_out, implied=implied, crossed=crossed)
        return own.with_totals(self._average(scores, rows))

    def _average(self, repeats: Sequence[Corrected | Mixture], rows: Array | None) -> Array:
        return np.mean([each.mean(self.design, rows) for each in repeats], axis=0)


def disagreement(first: Estimate, second: Estimate, contrasts: Array) -> Array:
    """For each contrast, from 0 to 1, as their difference passes what chance can do."""
    pairs = zip(first.influence(contrasts), second.influence(contrasts), strict=True)
    noise = np.sqrt(np.diag(observed_covariance(first.design, [a - b for a, b in pairs])))
    se = np.sqrt(np.diag(second.covariance(contrasts)))
    z = np.abs(contrasts @ (first.means - second.means)) / np.hypot(noise, _HARMLESS * se + 1e-300)
    return np.interp(np.nan_to_num(z), [_CHANCE_Z, _SURE_Z], [0, 1])


def ensemble(first: Estimate, second: Estimate, contrasts: Array) -> tuple[Estimate, float]:
    """The mix with the least variance for the contrasts together, and its weight on ``first``.

    Known probabilities protect ``second`` alone, so it takes over where the two disagree.
    """
    pairs = zip(first.influence(contrasts), second.influence(contrasts), strict=True)
    # Clusters add the same to both, and a weight fitted to a few would flatter the variance.
    joint = observed_covariance(first.design.unclustered(), [np.vstack(pair) for pair in pairs])
    blocks = joint.reshape(2, len(contrasts), 2, len(contrasts))
    (var_first, shared), (_, var_second) = np.trace(blocks, axis1=1, axis2=3)
    total = var_first + var_second
    ridge = _ENSEMBLE_RIDGE * total
    ratio = (var_second - shared + ridge) / (total - 2 * shared + 2 * ridge) if total else 0.5
    weight = float(np.clip(ratio, 0, 1) * (1 - disagreement(first, second, contrasts).max()))

    def mix(ours: Sequence[Any], theirs: Sequence[Any]) -> list[Mixture]:
        return [Mixture(one, other, weight) for one, other in zip(ours, theirs, strict=True)]

    implied = (
        first.implied.mix(second.implied, weight) if first.implied and second.implied else None
    )
    estimate = replace(
        first,
        means=mixed(first.means, second.means, weight),
        corrected=mix(first.corrected, second.corrected),
        held_out=mix(first.held_out, second.held_out),
        crossed=mix(first.crossed, second.crossed),
        implied=implied,
        answers=second.answers,
    )
    return estimate, weight
