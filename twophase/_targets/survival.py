"""Each arm's risk by a horizon, and its mean event-free time up to it.

Hazards turn follow-up into outcomes that are free of censoring. The models for arms do the rest.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._core.fitter import Fitter
from twophase._core.target import Estimand, Needs, Predictions, Target, column
from twophase._core.views import Model, T, View
from twophase._helpers import as_list, capitalised
from twophase._input.frames import Columns
from twophase._input.sample import Sample, Variables
from twophase._input.values import Variable
from twophase._targets.aipw import ArmNuisances, Response, fit_arms
from twophase._targets.arms import AMONG_ONE_ARM, Arms, against_reference, if_all_had
from twophase._targets.hazards import Hazards, exit_kinds, fit_hazards, recorded_ratios
from twophase._types import Approach, Array, Remark, StackFamily

_EARLY_SHARE, _EARLY_FACTOR = 0.1, 10  # of the events, and of the typical time
_SMALL_UNCENSORED = 0.05
_UNIT = re.compile(r"(?<![a-z])(hour|day|week|month|year)s(?![a-z])")
_N_TIMES, _MAX_TIMES = 16, 200  # of a curve


@dataclass(frozen=True)
class SurvivalNuisances(ArmNuisances[T]):
    follow_up: T | None = None  # of the validated rows


class Survival(Arms):
    """The columns are each arm's risk, and then its time; or its risk by each of ``times``."""

    has_curves = True
    has_bias_bound = False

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
        is_default = fitter.settings.libraries["hazard"] is None
        borrows_ratios = can_borrow and is_default and not sample.unseen_covariates
        if "naive" in needs.approaches or borrows_ratios or (can_borrow and needs.imputations):
            recorded = fit_hazards(fitter, "naive", self.horizon)
        if is_corrected:
            ratios = recorded_ratios(fitter, recorded) if recorded and borrows_ratios else None
            true = fit_hazards(fitter, "weighting", self.horizon, ratios)
        naive = [_response(recorded, *key) for key in self.outcomes] if recorded else []
        responses = []
        for k, (until, is_time) in enumerate(self.outcomes if true else []):
            assert true is not None
            guides = partial(_first_set, naive[k].values) if naive else partial(_reached, until)
            response = _response(true, until, is_time)
            responses.append(replace(response, is_always_seen=sample.is_complete, guides=guides))
        return {
            approach: SurvivalNuisances(own.treatment, own.outcomes, follow_up=true)
            for approach, own in fit_arms(fitter, needs, responses, naive).items()
        }

    def estimands(self, name: str) -> list[Estimand]:
        lived, count = f"restricted mean time to {self._horizon_in_words()}", len(self.labels)
        if name == "rmst_difference":
            differences = against_reference(
                name, f"Difference in {lived}", np.positive, self.labels, self.arm_words, count
            )
            return [replace(each, is_time=True) for each in differences]
        if name == "rmst":
            return [
                Estimand(
                    name,
                    capitalised(lived),
                    partial(column, count + k),
                    if_all_had(self.arm_words, k),
                    label,
                    is_time=True,
                )
                for k, label in enumerate(self.labels)
            ]
        return [replace(each, measure=self._by_horizon(each)) for each in super().estimands(name)]

    def predictions(self, view: View, nuisances: dict[Approach, Any]) -> Predictions:
        shown, follow_ups = super().predictions(view, nuisances), [*nuisances.values()][0].follow_up
        if follow_ups:
            small = max(_SMALL_UNCENSORED, follow_ups[0].least_uncensored)
            shown.bounded["uncensored_prob"] = int((follow_ups[0].uncensored() < small).sum())
        return shown

    def planning_for(self, names: list[str]) -> Target:
        return Target.planning_for(self, names)

    @property
    def has_variance(self) -> bool:
        return bool(exit_kinds(self.sample.true, self.horizon)["event"].any())

    def count_events(self) -> dict[str, int]:
        is_event = exit_kinds(self.sample.true, self.horizon)["event"]
        return {"events": int(is_event[self.sample.validated].sum())}

    def problems(self) -> list[Remark]:
        true = self.sample.true
        events = true.arms[:, exit_kinds(true, self.horizon)["event"]].sum(axis=1)
        ever = true.arms[:, true.is_seen & (true.outcome == 1)].sum(axis=1)
        fact = (
            "has no validated event by the horizon, so its risk and the intervals are unreliable."
        )
        advice = "Validate more, or choose a later horizon."
        return self._check_units() + [
            Remark(f"The {name} arm {fact} {advice}", f"An arm {fact}")
            for name, count, total in zip(self.arm_words, events, ever, strict=True)
            if total and not count
        ]

    def why_unavailable(self, method: str) -> str:
        if method == "tmle":
            return (
                "it would have to target every hazard, which is not implemented for a time to event"
            )
        return super().why_unavailable(method)

    def why_unknown(self, rows: Array) -> str:
        true = self.sample.true
        assert true.time is not None
        censored = exit_kinds(true, self.horizon)["censoring"]
        for in_arm, name in zip((true.arms == 1) & rows, self.arm_words, strict=True):
            longest = true.time[in_arm & true.is_seen].max(initial=0)
            if (censored & in_arm & (true.time == longest)).any():
                return (
                    f"horizon={self.horizon:g} is beyond the follow-up of the {name} arm, whose "
                    f"longest validated time in {self.sample.roles.time!r} is {longest:g}"
                )
        return ""

    def curve_times(self, times: Any, columns: Columns) -> tuple[float, ...]:
        if times is None:
            return tuple(np.linspace(0, self.horizon, _N_TIMES).tolist())
        given, name = Variable(pd.Series(as_list(times), name="times")), self.sample.roles.time
        if given.kind == "duration" and columns[name].kind != "duration":
            raise ValueError(f"Give times as numbers, in the units of column {name!r}.")
        values = np.unique(given.numbers())
        if not 0 < len(values) <= _MAX_TIMES or not (values[0] >= 0 and values[-1] <= self.horizon):
            raise ValueError(
                f"times must be 1 to {_MAX_TIMES} numbers from 0 to the horizon, {self.horizon:g}."
            )
        return tuple(values.tolist())

    def risks_by(self, times: tuple[float, ...], method: str) -> tuple[Target, list[float]]:
        seen = self.sample.variables(recorded=method == "naive")
        has_events_at_zero = exit_kinds(seen, 0.0)["event"].any()
        needed = [time for time in times if time > 0 or has_events_at_zero]
        target = Survival(self.sample, "ate", self.horizon, needed)
        return target, [until for until, _ in target.outcomes]

    def heading(self, measure: str) -> str:
        return super().heading(f"{measure}: the effect")

    def axis_label(self, estimand: Estimand) -> str:
        return estimand.measure

    def counted_events(self, seen: Variables) -> Array:
        assert seen.time is not None
        return (seen.outcome == 1) & (seen.time <= self.horizon)

    def assumptions(self) -> list[str]:
        return [
            *super().assumptions(),
            "Given the treatment and the covariates, censoring was assumed to say nothing of the "
            "event.",
        ]

    def describe_models(self, predictions: Predictions, is_complete_data: bool) -> list[str]:
        return [
            *super().describe_models(predictions, is_complete_data),
            "Censoring was allowed to depend on the treatment and the covariates, through models "
            "of the hazards.",
        ]

    def _outcome_in_words(self) -> str:
        roles = self.sample.roles
        risk = f"the risk of {self.outcome_name} {self._when()}"
        if roles.competing is None:
            return risk
        if roles.competing == f"{roles.outcome} (competing)":  # a note says how it was read
            return f"{risk}, allowing for competing events"
        return f"{risk}, with {self.voice.name(roles.competing)} as a competing event"

    def _outcome_columns(self, approach: Approach, own: ArmNuisances[Array]) -> dict[str, Array]:
        return {}

    def _horizon_in_words(self) -> str:
        """In the unit that the name of the time gives, if it gives one."""
        time = self.sample.roles.time
        units = {*_UNIT.findall(self.voice.name(time).lower())} or {
            *_UNIT.findall(str(time).lower())
        }
        if len(units) != 1:
            return f"{self.horizon:g}"
        return f"{self.horizon:g} {units.pop()}{'' if self.horizon == 1 else 's'}"

    def _when(self) -> str:
        horizon = self._horizon_in_words()
        return f"within {horizon}" if " " in horizon else f"by time {horizon}"

    def _by_horizon(self, estimand: Estimand) -> str:
        when = self._when()
        if not estimand.has_null:
            return estimand.measure.replace("Risk", f"Risk {when}", 1)
        return f"{'Risk difference' if estimand.name == 'ate' else estimand.measure} {when}"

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
