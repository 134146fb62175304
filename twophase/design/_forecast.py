"""Allocate by the learned variance, and forecast the standard error that will follow."""

import numpy as np

from twophase._inference import standard_error
from twophase._types import Array
from twophase.design._allocation import Pool
from twophase.design._variance import VarianceModel


class Forecast:
    """Forecasts from n Var = Var(φ) + E[σ² / κ], with the level of σ² checked on held-out rows."""

    def __init__(
        self, estimand: str, pool: Pool, models: list[VarianceModel], cluster: Array | None
    ) -> None:
        self.estimand, self.pool, self.models, self.cluster = estimand, pool, models, cluster
        main = models[0]
        residual = np.zeros(len(pool.prior))
        for model in models[1:]:
            residual[model.serves] = model.residual[model.serves]
        self.held_out_ratio = max((residual**2 / pool.prior).sum() / main.variance.sum(), 1.0)
        scores = main.projection + residual / pool.prior
        clustered, plain = (standard_error([scores - scores.mean()], c) for c in (cluster, None))
        self.cluster_variance = max(clustered**2 - plain**2, 0.0)  # validation cannot remove it

    def allocate(self, budget: float) -> Array:
        wave = np.empty(len(self.pool.prior))
        for model in self.models:
            wave[model.serves] = self.pool.allocate(model.variance, budget)[model.serves]
        return wave

    def _standard_error(self, wave: Array) -> float:
        main, prob = self.models[0], self.pool.cumulative(wave)
        # Fitted residuals are too small by about as much as held-out ones are too large, and
        # the excess of the latter falls in proportion as more rows are validated.
        excess = (self.held_out_ratio - 1) / 2
        level = 1 + excess + excess * self.pool.prior.sum() / prob.sum()
        per_row = main.projection.var() + level * np.mean(main.variance / prob)
        return float(np.sqrt(per_row / len(prob) + self.cluster_variance))

    def planned_se(self, budget: float) -> float:
        return self._standard_error(self.pool.allocate(self.models[0].variance, budget))

    def random_se(self, budget: float) -> float:
        return self._standard_error(self.pool.even(budget))
