"""One group's risk by a horizon, and its mean event-free time up to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, Self

import numpy as np

from twophase._core.fitter import Fitter, Regression
from twophase._core.target import Estimand, Needs, Predictions, Scores, YesNo, column
from twophase._core.views import Model, T, View
from twophase._helpers import check_choice
from twophase._input.sample import Sample
from twophase._targets.aipw import Response, by_event
from twophase._targets.follow_up import TimeToEvent, count_bounded, outcomes_to
from twophase._targets.hazards import exit_kinds
from twophase._types import Approach, Array


@dataclass(frozen=True)
class Nuisances(Generic[T]):
    outcomes: list[T]  # as if nobody had been censored
    imputed: list[T]  # their means given Z
    follow_up: T | None = None  # of the validated rows


class Risk(TimeToEvent):
    """The columns are the risk and the time lived; or the risk by each of ``times``."""

    names = ("risk", "rmst")

    def __init__(
        self, sample: Sample, horizon: float, times: Sequence[float] | None = None
    ) -> None:
        super().__init__(sample)
        self.horizon, self.outcomes = horizon, outcomes_to(horizon, times)
        self.columns = tuple(f"{kind}_{k}" for k, (_, kind) in enumerate(self.outcomes))
        self.planned, self.contrasts = ["risk"], np.eye(1, len(self.columns))

    def at_times(self, times: Sequence[float]) -> Self:
        return type(self)(self.sample, self.horizon, times)

    def risks(self, until: float) -> list[Estimand]:
        place = self.outcomes.index((until, "risk"))
        return [Estimand("risk", partial(column, place), is_risk=True)]

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances[Model]]:
        hazards, true, recorded = self._responses(fitter, needs)
        imputed = [_fit_mean(fitter, response) for response in true if needs.guess]
        return {
            "weighting": Nuisances([each.values for each in true], imputed, hazards),
            "naive": Nuisances([each.values for each in recorded], []),
        }

    def scores(self, view: View, nuisances: Nuisances[Array]) -> Scores:
        guess = np.concatenate(nuisances.imputed, axis=-2) if nuisances.imputed else None
        return Scores(np.concatenate(nuisances.outcomes, axis=-2), guess, n_main=1)

    def binary_parts(self, view: View, nuisances: Nuisances[Array]) -> list[YesNo]:
        known = view.design.known
        is_event = 1.0 * exit_kinds(view.sample.true, self.horizon)["event"][known]
        slopes = by_event(np.concatenate(nuisances.outcomes)[:, known], is_event)[1]
        cell = nuisances.imputed[0][0, known] > 0.5 if nuisances.imputed else is_event < 0
        return [YesNo(is_event, slopes.repeat(len(known), axis=1), cell)]

    def estimands(self, name: str) -> list[Estimand]:
        check_choice("estimand", name, self.names)
        (risk,) = self.risks(self.horizon)
        lived = replace(risk, name=name, value=partial(column, 1), is_risk=False, is_time=True)
        return [risk if name == "risk" else lived]

    def predictions(self, view: View, approach: Approach, nuisances: Any) -> Predictions:
        return Predictions(bounded=count_bounded(nuisances.follow_up))


def _fit_mean(fitter: Fitter, response: Response) -> Model:
    values, rows = fitter.view.predict(response.values), fitter.sample.validated
    request = Regression("outcome_imputation", response.label, values, response.family, "Z", rows)
    return fitter.regress(replace(request, extra_features=response.extra_features))
