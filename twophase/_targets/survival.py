"""Each arm's risk by a horizon, its mean event-free time up to it, and the ratio of their hazards.

Hazards turn follow-up into outcomes that are free of censoring. The models for arms do the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.target import Estimand, Needs, Predictions, column
from twophase._core.views import Model, T, View
from twophase._helpers import as_list
from twophase._input.sample import Sample, Variables
from twophase._targets.aipw import ArmNuisances
from twophase._targets.arms import NO_RISK, Arms, against_reference, as_risks
from twophase._targets.follow_up import TimeToEvent, count_bounded, outcomes_to
from twophase._targets.hazards import Kind, exit_kinds
from twophase._types import Approach, Array

_N_INTERVALS, _N_ROUNDS = 8, 50  # of a hazard ratio
_TIMES = ("rmst_difference", "rmst")


@dataclass(frozen=True)
class SurvivalNuisances(ArmNuisances[T]):
    follow_up: T | None = None  # of the validated rows


class Survival(TimeToEvent, Arms):
    """The outcomes are the risk and the time lived; or the risk by each of ``times``."""

    methods = tuple(name for name in Arms.methods if name != "tmle")
    late_estimands = ("att", "atc", "hazard_ratio")

    def __init__(
        self,
        sample: Sample,
        estimands: Any,
        population: str,
        horizon: float,
        times: Sequence[float] | None = None,
    ) -> None:
        self.horizon, self.outcomes = horizon, outcomes_to(horizon, times)
        self._grid: list[list[tuple[float, Kind]]] = []  # of the event, and of any event
        if "hazard_ratio" in as_list(estimands):
            kinds: list[Kind] = ["risk", "risk" if sample.true.competing is None else "either"]
            self._grid = [[(t, kind) for t in _grid_of(sample.true, horizon)] for kind in kinds]
            wanted = self.outcomes[: 1 + any(name in _TIMES for name in as_list(estimands))]
            self.outcomes = list(dict.fromkeys([*wanted, *self._grid[0], *self._grid[1]]))
        super().__init__(sample, estimands, population)
        self.has_yes_no_outcome = False

    def with_estimands(self, names: Sequence[str]) -> Self:
        return type(self)(self.sample, names, self.layout.population, self.horizon)

    def has_columns_for(self, name: str) -> bool:
        if name in _TIMES:
            return (self.horizon, "time") in self.outcomes
        return bool(self._grid) if name == "hazard_ratio" else super().has_columns_for(name)

    def at_times(self, times: Sequence[float]) -> Self:
        return type(self)(self.sample, "ate", self.layout.population, self.horizon, times)

    def risks(self, until: float) -> list[Estimand]:
        places = self._places((until, "risk"))
        own = [Estimand("risk", partial(column, k), v, True) for k, v in places.items()]
        return [*map(self.layout.of_columns, own)]

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, ArmNuisances[Model]]:
        hazards, true, recorded = self._responses(fitter, needs)
        return {
            approach: SurvivalNuisances(own.treatment, own.outcomes, follow_up=hazards)
            for approach, own in self._fit_arms(fitter, needs, true, recorded).items()
        }

    def predictions(self, view: View, approach: Approach, nuisances: Any) -> Predictions:
        shown = super().predictions(view, approach, nuisances)
        return replace(shown, bounded=shown.bounded | count_bounded(nuisances.follow_up))

    def _of_arm_means(self, name: str) -> list[Estimand]:
        if name not in _TIMES:
            own = self._hazard_ratios() if name == "hazard_ratio" else super()._of_arm_means(name)
            return [
                replace(each, is_defined=_never)
                if each.is_ratio and self._lacks_events(k)
                else each
                for k, each in enumerate(own)
            ]
        places = self._places((self.horizon, "time"))
        times = [Estimand(name, partial(column, k), label) for k, label in places.items()]
        if name == "rmst_difference":
            times = against_reference(name, np.positive, self.labels, min(places))
        return [replace(each, is_time=True) for each in times]

    def _lacks_events(self, arm: int) -> bool:
        """In this arm or the reference, by charts and records alike. Its risk is then noise."""
        kinds = [seen for seen in (self.sample.true, self.sample.recorded) if seen is not None]
        events = sum(k.arms[:, exit_kinds(k, self.horizon)["event"]].sum(axis=1) for k in kinds)
        return not np.take(events, [arm, -1]).all()

    def _hazard_ratios(self) -> list[Estimand]:
        places = np.array([[[*self._places(key)] for key in keys] for keys in self._grid])
        return [
            replace(
                each,
                value=partial(_log_hazard_ratio, places[..., [arm, -1]]),
                is_ratio=True,
                is_defined=partial(_have_events, places[0, -1, [arm, -1]]),
                in_range=partial(_risks_at, places.ravel()),
            )
            for arm, each in enumerate(against_reference("hazard_ratio", np.log, self.labels))
        ]

    def _places(self, outcome: tuple[float, Kind]) -> dict[int, Any]:
        """Each arm's position among the arms' means, and its label."""
        return dict(enumerate(self.labels, len(self.labels) * self.outcomes.index(outcome)))

    def _outcome(self, seen: Variables) -> Array:
        return np.where(seen.is_seen, exit_kinds(seen, self.horizon)["event"], np.nan)

    def _outcome_columns(self, approach: Approach, own: ArmNuisances[Array]) -> dict[str, Array]:
        return {}

    def _crude_means(self) -> dict[str, float]:
        true, means = self.sample.true.take(np.flatnonzero(self.sample.validated)), {}
        assert true.time is not None
        for k, (until, kind) in enumerate(self.outcomes):
            values = (
                true.time.clip(max=until) if kind == "time" else exit_kinds(true, until)["event"]
            )
            means[f"{kind}_" if until == self.horizon else f"{kind}_{k}_"] = values.mean()
        return means

    def _offered(self) -> list[str]:
        return [*super()._offered(), *_TIMES, "hazard_ratio"]


def _grid_of(true: Variables, horizon: float) -> list[float]:
    """The ends of intervals with about as many events each."""
    assert true.time is not None
    times = np.sort(true.time[exit_kinds(true, horizon)["event"]])
    times = np.append(times, horizon)
    return np.unique(
        times[np.arange(1, _N_INTERVALS + 1) * (len(times) - 1) // _N_INTERVALS]
    ).tolist()


def _log_hazard_ratio(places: Array, means: Array) -> Array:
    """The β that solves Σ (d₁ r₀ - e^β d₀ r₁) / (r₀ + e^β r₁) = 0, over the intervals.

    d is an arm's risk within one, and r its mean event-free share there, by Simpson's rule for a
    constant hazard. ``places`` have the risks of the event and of any event, by time and arm.
    """
    of_event, of_any = np.insert(means[places], 0, 0.0, axis=1)
    before, after = 1 - of_any[:-1], 1 - of_any[1:]
    middle = np.sqrt(before * after + 1e-4 * before**2 + 1e-12)  # smooth as a curve reaches one
    (d1, d0), (r1, r0) = (
        values.swapaxes(0, 1)
        for values in (np.diff(of_event, axis=0), (before + 4 * middle + after) / 6)
    )
    ratio = 1.0
    for _ in range(_N_ROUNDS):  # plain arithmetic, which the complex step can follow
        total = r0 + ratio * r1
        ratio = (d1 * r0 / total).sum(axis=0) / (d0 * r1 / total).sum(axis=0)
    return np.log(ratio)


def _never(means: Array) -> bool:
    return False


def _have_events(places: Array, means: Array) -> bool:
    return bool((means[places] > NO_RISK).all())


def _risks_at(places: Array, means: Array) -> Array:
    return np.where(np.isin(np.arange(len(means)), places), as_risks(means), means)
