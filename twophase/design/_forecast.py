"""Forecast the standard error that a wave will leave, and how sure that is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from twophase._input.design import Design
from twophase._types import Array
from twophase.design._allocation import Pool
from twophase.design._variance import Present, VarianceModel

_LARGEST_PART = 0.95  # of a variance; something is always left for single rows to remove


@dataclass(frozen=True)
class Outlook:
    """Each estimand's forecast standard error, and the standard deviation of its logarithm.

    ``exact`` is the standard error that would give the width that exact limits still need.
    """

    se: Array
    doubt: Array
    exact: Array

    def largest(self, chance: float = 0.5) -> float:
        """What the largest standard error stays under, with this chance."""
        return float((self.se * np.exp(ndtri(chance) * self.doubt)).max())

    def widest(self, chance: float) -> float:
        """The same for the interval's half width, in critical values."""
        return float((np.fmax(self.se, self.exact) * np.exp(ndtri(chance) * self.doubt)).max())


class Forecast:
    """Forecasts from n Var = Var(φ) + E[σ² / κ], which start at the fit's own standard errors."""

    def __init__(
        self, title: str, pool: Pool, model: VarianceModel, design: Design, present: Present
    ) -> None:
        self.title, self.pool, self.freedom = title, pool, design.degrees_of_freedom()
        self._present, self._known = present, design.known
        self._need, self._variance = model.need, model.variance / len(design) ** 2
        spread = design.share() * (model.projection - design.mean(model.projection)[:, None])
        independent = (spread**2 + self._variance).sum(axis=1)
        # What is left when every row is validated.
        fixed = np.maximum(independent + present.of_design, self._variance.sum(axis=1))
        self._fixed = np.minimum(fixed, _LARGEST_PART * present.variance)
        removable = present.variance - self._fixed
        self._fleeting = np.clip(present.fleeting, -removable, _LARGEST_PART * removable)
        self._level = (removable - self._fleeting) / (self._variance @ (1 / pool.prior - 1))
        self._sd_at_start = np.sqrt(self._variance) @ (1 / pool.prior - 1)

    @property
    def widest_now(self) -> float:
        """The half width of the fit's own intervals, in critical values."""
        return float((np.sqrt(self._present.variance) * self._present.stretch).max())

    def planned(self, budget: float) -> Outlook:
        return self._outlook(self.pool.allocate(self._need, budget))

    def random(self, budget: float) -> Outlook:
        return self._outlook(self.pool.even(budget))

    def _outlook(self, wave: Array) -> Outlook:
        prob = self.pool.cumulative(wave)
        odds = 1 / prob - 1
        # The fleeting part comes from pairs of validated rows, so it fades as a square.
        sd = np.sqrt(self._variance)
        left = (sd @ odds) / self._sd_at_start
        of_rows = self._level * (self._variance @ odds)
        variance = self._fixed + of_rows + self._fleeting * left**2
        # The allowance for errors that no chart showed falls as one over the charts.
        now = np.sqrt(self._present.variance) * self._present.stretch
        exact = np.where(np.isfinite(now), now * left, 0.0)
        return Outlook(np.sqrt(variance), self._doubt(prob, variance), exact)

    def _doubt(self, prob: Array, variance: Array) -> Array:
        """Three squared relative errors of the variance, of which the charts so far fix a part."""
        prior, known = self.pool.prior, self._known
        terms = self._present.residual**2 / prior[known] / prob[known]
        n_effective = terms.sum(axis=1) ** 2 / np.maximum((terms**2).sum(axis=1), 1e-300)
        share_of_charts = np.minimum(self._level * (self._variance @ (1 / prob)) / variance, 1)
        of_residuals = share_of_charts**2 / np.maximum(n_effective, 1)
        of_few_clusters = 2 / self.freedom * (1 - (self._fixed / variance) ** 2).clip(0)
        of_design = np.minimum(self._present.design_se / variance, 1) ** 2
        unread = max(1 - prior.sum() / prob.sum(), 0)
        return np.sqrt(unread * (of_residuals + of_few_clusters + of_design)) / 2
