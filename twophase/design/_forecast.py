"""Allocate by the learned variance, and forecast the standard error that will follow."""

from dataclasses import dataclass

import numpy as np

from twophase._types import Array
from twophase.design._allocation import Pool
from twophase.design._variance import VarianceModel


@dataclass(frozen=True)
class Forecast:
    estimand: str
    pool: Pool
    models: list[VarianceModel]
    cluster: Array | None

    def allocate(self, budget: float) -> Array:
        wave = np.empty(len(self.pool.prior))
        for model in self.models:
            wave[model.serves] = self.pool.allocate(model.variance, budget)[model.serves]
        return wave

    def standard_error(self, wave: Array) -> float:
        """From n Var = Var(φ) + E[σ² / κ]."""
        main, prob = self.models[0], self.pool.cumulative(wave)
        per_row = main.projection.var() + np.mean(main.variance / prob)
        return float(np.sqrt(per_row / len(prob) + 0))

    def planned_se(self, budget: float) -> float:
        return self.standard_error(self.allocate(budget))

    def random_se(self, budget: float) -> float:
        return self.standard_error(self.pool.even(budget))
