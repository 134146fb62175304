"""The two means that bound the bias from a missing confounder (Chernozhukov et al. 2022)."""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.target import Needs, Scores, Target
from twophase._core.views import Model, T, View, true_outcome
from twophase._input.sample import Sample
from twophase._targets.aipw import Response, fit_outcome_mean, fit_propensity, true_arms
from twophase._targets.populations import tilt
from twophase._types import Approach, Array


@dataclass(frozen=True)
class Nuisances(Generic[T]):
    mean: T
    propensity: T


class BiasScale(Target):
    """σ², the variance of the outcome's residual, and ν², that of the weights of one contrast."""

    methods = ("eem",)
    columns = ("residual", "weights")

    def __init__(self, sample: Sample, arm: int, population: str) -> None:
        super().__init__(sample)
        self.pair, self.population = [arm, -1], population

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances[Model]]:
        response = Response(true_outcome, self.sample.true.family)
        mean = fit_outcome_mean(fitter, "weighting", response)
        return {"weighting": Nuisances(mean, fit_propensity(fitter, "weighting", true_arms))}

    def scores(self, view: View, nuisances: Nuisances[Array]) -> Scores:
        true = view.sample.true
        residual = true.outcome - (true.arms * nuisances.mean).sum(axis=-2)
        inverse = 1 / nuisances.propensity[..., self.pair, :]
        weights = (inverse * (2 - true.arms[self.pair] * inverse)).sum(axis=-2)
        share = tilt(self.population, nuisances.propensity)
        weights *= (share[..., 0, :] / view.cohort_mean(share)) ** 2
        return Scores(chi=np.stack([residual**2, weights], axis=-2))
