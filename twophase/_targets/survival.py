"""Each arm's risk by a horizon, and its mean event-free time up to it.

Hazards turn follow-up into outcomes that are free of censoring. The models for arms do the rest.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.settings import Settings
from twophase._core.target import Estimand, Evidence, Needs, Predictions, column
from twophase._core.views import Model, T, View
from twophase._input.sample import Sample, Variables, arms_in_words
from twophase._input.times import tied
from twophase._targets.aipw import ArmNuisances, Response
from twophase._targets.arms import AMONG_ONE_ARM, Arms, against_reference
from twophase._targets.hazards import Hazards, exit_kinds, fit_hazards, recorded_ratios
from twophase._types import Approach, Array, Remark, StackFamily

_EARLY_SHARE, _EARLY_FACTOR = 0.1, 10  # of the events, and of the typical time
_SMALL_UNCENSORED = 0.05


@dataclass(frozen=True)
class SurvivalNuisances(ArmNuisances[T]):
    follow_up: T | None = None  # of the validated rows


class Survival(Arms):
    """The columns are each arm's risk, and then its time; or its risk by each of ``times``."""

    methods = tuple(name for name in Arms.methods if name != "tmle")

    def __init__(self, sample: Sample, estimands: Any, horizon: Any, times: Any = None) -> None:
        self.horizon = float(horizon)
        later = [(self.horizon, True)] if times is None else [(float(t), False) for t in times]
        # Until when, and whether it is the time lived or the risk.
        self.outcomes = list(dict.fromkeys([(self.horizon, False), *later]))
        super().__init__(sample, estimands)
        self.has_yes_no_outcome = False

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, ArmNuisances[Model]]:
        sample, true, recorded = self.sample, None, None
        is_corrected = needs.approaches != ["naive"]
        can_borrow = is_corrected and sample.recorded is not None and not sample.is_complete
        borrows_ratios = is_corrected and self.borrows_ratios(fitter.settings)
        if "naive" in needs.approaches or borrows_ratios or (can_borrow and needs.imputations):
            recorded = fit_hazards(fitter, "naive", self.horizon)
        if is_corrected:
            ratios = recorded_ratios(fitter, recorded) if recorded and borrows_ratios else None
            true = fit_hazards(fitter, "weighting", self.horizon, ratios)
        outcomes = self._tied_outcomes()
        naive = [_response(recorded, *key) for key in outcomes] if recorded else []
        responses = []
        for k, (until, is_time) in enumerate(outcomes if true else []):
            assert true is not None
            extra_features = (
                partial(_first_set, naive[k].values) if naive else partial(_reached, until)
            )
            response = _response(true, until, is_time)
            responses.append(
                replace(response, is_always_seen=sample.is_complete, extra_features=extra_features)
            )
        return {
            approach: SurvivalNuisances(own.treatment, own.outcomes, follow_up=true)
            for approach, own in self._fit_arms(fitter, needs, responses, naive).items()
        }

    def estimands(self, name: str) -> list[Estimand]:
        start = len(self.labels)
        if name == "rmst_difference":
            times = against_reference(name, np.positive, self.labels, start)
        elif name == "rmst":
            times = [
                Estimand(name, partial(column, k), v) for k, v in enumerate(self.labels, start)
            ]
        else:
            return super().estimands(name)
        return [replace(each, is_time=True) for each in times]

    def predictions(self, view: View, approach: Approach, nuisances: Any) -> Predictions:
        shown, follow_ups = super().predictions(view, approach, nuisances), nuisances.follow_up
        if follow_ups:
            small = max(_SMALL_UNCENSORED, follow_ups[0].least_uncensored)
            shown.bounded["uncensored_prob"] = int((follow_ups[0].uncensored() < small).sum())
        return shown

    def evidence(self) -> Evidence:
        true = self.sample.true
        is_event = exit_kinds(true, self.horizon)["event"]
        events = true.arms[:, is_event].sum(axis=1)
        ever = true.arms[:, true.is_seen & (true.outcome == 1)].sum(axis=1)
        fact = "has no validated event by the horizon, so its risk and intervals are unreliable."
        advice = "Validate more, or choose a later horizon."
        problems = [
            Remark(f"The {name} arm {fact} {advice}", f"An arm {fact}")
            for name, count, total in zip(arms_in_words(self.labels), events, ever, strict=True)
            if total and not count
        ]
        return replace(
            super().evidence(),
            events={"events": int(is_event[self.sample.validated].sum())},
            has_variance=bool(is_event.any()),
            problems=self._check_units() + problems,
        )

    def borrows_ratios(self, settings: Settings) -> bool:
        """Whether the hazard ratios of the charts are shrunk toward those of the records."""
        sample = self.sample
        has_records = sample.recorded is not None and not sample.is_complete
        return has_records and settings.borrow_hazards and not sample.unseen_covariates

    def why_unknown(self, rows: Array) -> str:
        """Say why these rows cannot tell of the horizon, if they cannot."""
        true = self.sample.true
        assert true.time is not None
        censored = exit_kinds(true, self.horizon)["censoring"]
        for in_arm, name in zip((true.arms == 1) & rows, arms_in_words(self.labels), strict=True):
            longest = true.time[in_arm & true.is_seen].max(initial=0)
            if (censored & in_arm & (true.time == longest)).any():
                return (
                    f"horizon={self.horizon:g} is beyond the follow-up of the {name} arm, whose "
                    f"longest validated time in {self.sample.roles.time!r} is {longest:g}"
                )
        return ""

    def _tied_outcomes(self) -> list[tuple[float, bool]]:
        """A curve's time takes the value that the data have for it."""
        times = [each.time for each in (self.sample.true, self.sample.recorded) if each is not None]
        fixed = np.unique(np.append(np.array(times), [0, self.horizon]))
        return [
            (until if until == self.horizon else tied([until], fixed).item(), is_time)
            for until, is_time in self.outcomes
        ]

    def _outcome(self, seen: Variables) -> Array:
        return np.where(seen.is_seen, exit_kinds(seen, self.horizon)["event"], np.nan)

    def _outcome_columns(self, approach: Approach, own: ArmNuisances[Array]) -> dict[str, Array]:
        return {}

    def _columns(self) -> tuple[str, ...]:
        is_curve = not self.outcomes[-1][1]
        kinds = [f"risk_{k}" for k in range(len(self.outcomes))] if is_curve else ["risk", "time"]
        return tuple(f"{kind}_{arm}" for kind in kinds for arm in self.arm_names)

    def _offered(self) -> list[str]:
        risks = [name for name in super()._offered() if name not in AMONG_ONE_ARM]
        return [*risks, "rmst_difference", "rmst"]

    def _check_units(self) -> list[Remark]:
        """A horizon in years on times in days comes before nearly every event."""
        true = self.sample.true
        assert true.time is not None
        times, is_event = true.time[true.is_seen], true.outcome[true.is_seen] == 1
        n_early = (times[is_event] <= self.horizon).sum()
        is_far = np.median(times) > _EARLY_FACTOR * self.horizon
        if not is_far or n_early > _EARLY_SHARE * is_event.sum():
            return []
        problem = (
            f"horizon={self.horizon:g} may be in other units than {self.sample.roles.time!r}, "
            f"whose median is {np.median(times):.4g}: only {n_early:,} of {is_event.sum():,} "
            "validated events come by then. Give both in the same units; a duration is in days."
        )
        return [Remark(problem, "The horizon comes before nearly every event.")]


def _response(hazards: Hazards, until: float, is_time: bool) -> Response:
    """The event by ``until``, or the time lived up to it, as if nobody had been censored."""

    def uncensored(view: View) -> Array:
        follow_ups, rows = view.predict(hazards), hazards.rows(view)
        values = np.full((len(follow_ups), 1, len(rows)), np.nan)
        values[:, 0, rows] = [each.outcome(until, is_time) for each in follow_ups]
        return values if view.training_set is None else values[0]

    family: StackFamily = "gaussian" if is_time or hazards.models else "binomial"
    return Response(uncensored, family, f"{'time' if is_time else 'risk'} to {until:.12g}")


def _first_set(recorded: Model, view: View) -> Array:
    """The same outcome from the records. No validated value has touched it, so one set will do."""
    return np.nan_to_num(view.predict(recorded).reshape(-1, len(view.sample))[:1])


def _reached(until: float, view: View) -> Array:
    """What a recorded time says of the outcome, where the records have no whole follow-up."""
    time, event = view.sample.seen_time, view.sample.seen_outcome
    if time is None:
        return np.empty((0, len(view.sample)))
    has_ended = (time <= until) * (1.0 if event is None else event)
    return np.nan_to_num([np.minimum(time, until), has_ended])
