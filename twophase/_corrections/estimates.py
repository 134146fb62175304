"""One method's estimate of every score column's mean, and its covariance."""

from dataclasses import dataclass, replace

import numpy as np

from twophase._corrections.doubt import Doubt, model_share
from twophase._corrections.scores import Scores
from twophase._sampling.design import Design
from twophase._threads import in_threads
from twophase._types import Array

_ENSEMBLE_RIDGE = 0.01  # the paper's δ


@dataclass(frozen=True)
class Estimate:
    """``scores`` average to the ``means``, and ``held_out`` give the observed variance.

    Each has an entry for every split, and a plug-in has none. ``gradients`` are combinations of
    the columns, and ``rows`` a subgroup.
    """

    design: Design
    means: Array
    scores: list[Scores]
    held_out: list[Scores]
    doubt: Doubt | None = None
    is_wald: bool = True  # or else a risk gets Wilson's interval

    def in_group(self, rows: Array) -> "Estimate":
        """The estimate with the means of a subgroup. Pass the same ``rows`` for its variance."""
        scores, held_out = (
            [each.in_group(self.design, rows) for each in splits]
            for splits in (self.scores, self.held_out)
        )
        doubt = self.doubt
        if doubt is not None and scores[0].is_weighted_mean:
            doubt = replace(doubt, projection=scores[0].projection)
        means = self._average(scores, rows)
        return replace(self, means=means, scores=scores, held_out=held_out, doubt=doubt)

    def _average(self, splits: list[Scores], rows: Array | None) -> Array:
        return np.mean([scores.mean(self.design, rows) for scores in splits], axis=0)

    def influence(self, gradients: Array, rows: Array | None = None) -> list[Array]:
        """What each row adds to the error, in each split."""
        design = self.design
        return [
            design.influence(
                scores.values(design, gradients),
                gradients @ scores.residual / design.obtained(scores.prob),
                rows,
            )
            for scores in self.held_out
        ]

    def covariance(
        self, gradients: Array, rows: Array | None = None, pooled: bool = False
    ) -> Array:
        """Each variance has its own blend; or, if ``pooled``, all have their average one."""
        if not self.held_out:
            return np.full((len(gradients), len(gradients)), np.nan)
        influences = self.influence(gradients, rows)
        observed = observed_covariance(self.design, influences, rows)
        if self.doubt is None:
            return observed
        part = slice(None) if rows is None else rows
        share = np.mean([model_share(terms[:, part]) for terms in influences], axis=0)
        implied = gradients @ self.doubt.covariance(rows) @ gradients.T
        if self.design.cluster is not None or self.design.survey_strata is not None:
            # The models treat rows as independent, so what the design adds is kept as observed.
            added = observed - observed_covariance(self.design.unclustered(), influences, rows)
            implied = with_diagonal(
                observed, np.diag(implied) + np.maximum(np.diag(added), -np.diag(implied) / 2)
            )
        blend = (1 - share.mean()) * observed + share.mean() * implied
        if not pooled:
            variances = (1 - share) * np.diag(observed) + share * np.diag(implied)
            variances += self.doubt.allowance(rows) * (gradients**2).sum(axis=1)
            blend = with_diagonal(blend, variances)
        if not self.design.has_unequal_weights:
            return blend
        # A heavy row steers every model that predicts it. Cross-fitting shows the bias that leaves.
        shift = gradients @ (self._average(self.scores, rows) - self._average(self.held_out, rows))
        return blend + np.outer(shift, shift)

    def without_variance(self) -> "Estimate":
        unknown = [replace(s, residual=np.nan * s.residual) for s in self.held_out]
        return replace(self, held_out=unknown)


def observed_covariance(
    design: Design, influences: list[Array], rows: Array | None = None
) -> Array:
    return np.mean([design.covariance(terms, rows) for terms in influences], axis=0)


def with_diagonal(covariance: Array, variances: Array) -> Array:
    old = np.diag(covariance)
    stretch = np.sqrt(np.abs(variances) / np.where(old > 0, old, 1.0))
    stretched = covariance * np.outer(stretch, stretch)
    np.fill_diagonal(stretched, variances)
    return stretched


def ensemble(
    first: Estimate, second: Estimate, contrasts: Array, n_jobs: int | None
) -> tuple[Estimate, float]:
    """The mix with the least variance for the contrasts together, and its weight on ``first``."""
    pairs = zip(*in_threads(lambda e: e.influence(contrasts), [first, second], n_jobs), strict=True)
    # Clusters add the same to both, and a weight fitted to a few would flatter the variance.
    joint = observed_covariance(first.design.unclustered(), [np.vstack(pair) for pair in pairs])
    blocks = joint.reshape(2, len(contrasts), 2, len(contrasts))
    (var_first, shared), (_, var_second) = np.trace(blocks, axis1=1, axis2=3)
    total = var_first + var_second
    ridge = _ENSEMBLE_RIDGE * total
    ratio = (var_second - shared + ridge) / (total - 2 * shared + 2 * ridge) if total else 0.5
    weight = float(np.clip(ratio, 0, 1))

    def mix(pair: tuple[list[Scores], list[Scores]]) -> list[Scores]:
        return [a.mix(b, weight) for a, b in zip(*pair, strict=True)]

    scores, held_out = in_threads(
        mix, [(first.scores, second.scores), (first.held_out, second.held_out)], n_jobs
    )
    mixed = replace(
        first,
        means=weight * first.means + (1 - weight) * second.means,
        scores=scores,
        held_out=held_out,
        doubt=first.doubt.mix(second.doubt, weight) if first.doubt and second.doubt else None,
    )
    return mixed, weight
