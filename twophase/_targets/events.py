"""Each arm's patients, events and person-time up to a horizon, adjusted for nothing."""

from dataclasses import dataclass
from functools import partial
from typing import Generic

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.target import Estimand, Needs, Scores, Target, YesNo, column
from twophase._core.views import Model, T, View
from twophase._input.sample import Sample, Variables
from twophase._targets.aipw import Response, fit_arm_imputation, fit_outcome_imputation
from twophase._targets.follow_up import reached
from twophase._types import Approach, Array


@dataclass(frozen=True)
class Nuisances(Generic[T]):
    arms: T | None  # λ
    outcomes: list[T]  # μ, of the event and of the time


class Events(Target):
    """χ has 1(A=a) for each arm; then that times the event; and then times the follow-up."""

    methods = ("onestep_weighting",)
    has_final_guess = True

    def __init__(self, sample: Sample, horizon: float | None) -> None:
        super().__init__(sample)
        self.horizon, self.labels = horizon, sample.arm_labels
        self.names = ["patients", "events", "person_time"][: 2 + (horizon is not None)]
        self.columns = tuple(f"{name}_{arm}" for name in self.names for arm in self.labels)

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances[Model]]:
        if not needs.guess:
            return {"weighting": Nuisances(None, [])}
        extra = None if self.horizon is None else partial(reached, self.horizon)
        outcomes = [
            Response(
                partial(self._true_outcome, k),
                "binomial" if name == "events" else "gaussian",
                name,
                is_always_seen=not np.isnan(self._outcomes(self.sample.true)[k]).any(),
                extra_features=extra,
            )
            for k, name in enumerate(self.names[1:])
        ]
        imputed = [fit_outcome_imputation(fitter, response) for response in outcomes]
        return {"weighting": Nuisances(fit_arm_imputation(fitter), imputed)}

    def scores(self, view: View, nuisances: Nuisances[Array]) -> Scores:
        arms, guess = nuisances.arms, None
        if arms is not None:
            guess = np.concatenate([arms, *(arms * own for own in nuisances.outcomes)], axis=-2)
        return Scores(self.counted(view.sample.true), guess)

    def counted(self, seen: Variables) -> Array:
        return np.vstack([seen.arms, *(seen.arms * own for own in self._outcomes(seen))])

    def binary_parts(self, view: View, nuisances: Nuisances[Array]) -> list[YesNo]:
        """The event; and each arm, which brings a row's event and time with it."""
        sample, known, parts = view.sample, view.design.known, []
        arms, (is_event, *time) = sample.true.arms[:, known], self._outcomes(sample.true)[:, known]
        if sample.is_complete or not sample.outcome_always_seen:
            risk = (arms * nuisances.outcomes[0][:, known]).sum(0) if nuisances.outcomes else 0.0
            slopes = np.kron(np.eye(len(self.names))[:, 1:2], arms)
            parts.append(YesNo(is_event, slopes, np.broadcast_to(risk, len(known)) > 0.5))
        if nuisances.arms is not None and not sample.treatment_always_seen:
            brought = np.array([np.ones(len(known)), is_event, *time])
            for k, unit in enumerate(np.eye(len(arms))[..., None]):
                parts.append(YesNo(arms[k], np.kron(brought, unit), nuisances.arms[k, known] > 0.5))
        return parts

    def estimands(self, name: str) -> list[Estimand]:
        """Each is for one row of the cohort. "rate" is of events to the last of the totals."""
        n_arms = len(self.labels)
        if name == "rate":
            over = 0 if self.horizon is None else 2 * n_arms
            pairs = [[n_arms + k, over + k] for k in range(n_arms)]
            return [
                Estimand(name, partial(_log_ratio, k), is_ratio=True, is_defined=partial(_has, k))
                for k in pairs
            ]
        places = range(start := n_arms * self.names.index(name), start + n_arms)
        return [Estimand(name, partial(column, k), is_risk=name != "person_time") for k in places]

    def _outcomes(self, seen: Variables) -> Array:
        if self.horizon is None:
            return seen.outcome[None]
        assert seen.time is not None
        time = np.minimum(seen.time, self.horizon)
        return np.array([seen.outcome * (seen.time <= self.horizon) + 0 * time, time])

    def _true_outcome(self, k: int, view: View) -> Array:
        return self._outcomes(view.sample.true)[k, None]


def _log_ratio(pair: list[int], means: Array) -> Array:
    return np.log(means[pair[0]] / means[pair[1]])


def _has(pair: list[int], means: Array) -> bool:
    return bool((means[pair] > 1e-12).all())
