"""What every question about a time to event shares: outcomes that are free of censoring."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.settings import Settings
from twophase._core.target import Estimand, Evidence, Needs, Target
from twophase._core.views import Model, View
from twophase._input.sample import arms_in_words
from twophase._input.times import tied
from twophase._targets.aipw import Response
from twophase._targets.hazards import (
    FollowUp,
    Hazards,
    Kind,
    exit_kinds,
    fit_hazards,
    recorded_ratios,
)
from twophase._types import Array, Remark, StackFamily

_EARLY_SHARE, _EARLY_FACTOR = 0.1, 10  # of the events, and of the typical time
_SMALL_UNCENSORED = 0.05


class TimeToEvent(Target):
    """``outcomes`` say until when, and what is measured. The first is the risk by the horizon."""

    horizon: float
    outcomes: list[tuple[float, Kind]]
    # A list that the parts of a curve share, so that only the first fits the hazards.
    shared_hazards: list[Hazards | None] | None = None

    def at_times(self, times: Sequence[float]) -> Self:
        """Ask for the risks by these times."""
        raise NotImplementedError

    def risks(self, until: float) -> list[Estimand]:
        """Return the risk by one of those times, for each arm."""
        raise NotImplementedError

    def evidence(self) -> Evidence:
        true = self.sample.true
        is_event = exit_kinds(true, self.horizon)["event"]
        events = true.arms[:, is_event].sum(axis=1)
        ever = true.arms[:, true.is_seen & (true.outcome == 1)].sum(axis=1)
        fact = "has no validated event by the horizon, so its risk and intervals are unreliable."
        advice, names = "Validate more, or choose a later horizon.", self._arm_words()
        problems = [
            Remark(f"The {name} arm {fact} {advice}", f"An arm {fact}")
            for name, count, total in zip(names, events, ever, strict=True)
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
        true, name = self.sample.true, self.sample.roles.time
        assert true.time is not None
        censored = exit_kinds(true, self.horizon)["censoring"]
        arms = zip((f"the {k} arm" for k in self._arm_words()), true.arms == 1, strict=True)
        for who, in_arm in [*arms] or [("the patients", rows)]:
            longest = true.time[rows & in_arm & true.is_seen].max(initial=0)
            if (censored & rows & in_arm & (true.time == longest)).any():
                return (
                    f"horizon={self.horizon:g} is beyond the follow-up of {who}, whose longest "
                    f"validated time in {name!r} is {longest:g}"
                )
        return ""

    def checked(self) -> Self:
        if reason := self.why_unknown(np.ones(len(self.sample), dtype=bool)):
            raise ValueError(
                f"{reason}. Choose an earlier horizon, in the same units as the times."
            )
        return self

    def _responses(
        self, fitter: Fitter, needs: Needs
    ) -> tuple[Hazards | None, list[Response], list[Response]]:
        """The hazards of the validated rows; their outcomes; and those of the records."""
        shared = [] if self.shared_hazards is None else self.shared_hazards
        shared[:] = true, recorded = shared or self._fit_hazards(fitter, needs)
        outcomes, responses = self._tied_outcomes(), []
        naive = [_response(recorded, *key) for key in outcomes] if recorded else []
        for k, (until, kind) in enumerate(outcomes if true else []):
            assert true is not None
            extra = partial(_first_set, naive[k].values) if naive else partial(reached, until)
            response = _response(true, until, kind)
            responses.append(
                replace(response, is_always_seen=self.sample.is_complete, extra_features=extra)
            )
        return true, responses, naive

    def _fit_hazards(self, fitter: Fitter, needs: Needs) -> list[Hazards | None]:
        sample, true, recorded = self.sample, None, None
        is_corrected = needs.approaches != ["naive"]
        can_borrow = is_corrected and sample.recorded is not None and not sample.is_complete
        borrows_ratios = is_corrected and self.borrows_ratios(fitter.settings)
        if "naive" in needs.approaches or borrows_ratios or (can_borrow and needs.imputations):
            recorded = fit_hazards(fitter, "naive", self.horizon)
        if is_corrected:
            ratios = recorded_ratios(fitter, recorded) if recorded and borrows_ratios else None
            true = fit_hazards(fitter, "weighting", self.horizon, ratios)
        return [true, recorded]

    def _tied_outcomes(self) -> list[tuple[float, Kind]]:
        """A curve's time takes the value that the data have for it."""
        times = [each.time for each in (self.sample.true, self.sample.recorded) if each is not None]
        fixed = np.unique(np.append(np.array(times), [0, self.horizon]))
        return [
            (until if until == self.horizon else tied([until], fixed).item(), kind)
            for until, kind in self.outcomes
        ]

    def _arm_words(self) -> list[str]:
        return arms_in_words(self.sample.arm_labels)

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


def outcomes_to(horizon: float, times: Sequence[float] | None) -> list[tuple[float, Kind]]:
    """The risk by the horizon; and then the time lived up to it, or the risks by these times."""
    if times is None:
        return [(horizon, "risk"), (horizon, "time")]
    return [(until, "risk") for until in dict.fromkeys([horizon, *times])]


def count_bounded(follow_ups: list[FollowUp] | None) -> dict[str, int]:
    if not follow_ups:
        return {}
    small = max(_SMALL_UNCENSORED, follow_ups[0].least_uncensored)
    return {"uncensored_prob": int((follow_ups[0].uncensored() < small).sum())}


def _response(hazards: Hazards, until: float, kind: Kind) -> Response:
    """As if nobody had been censored."""

    def uncensored(view: View) -> Array:
        follow_ups, rows = view.predict(hazards), hazards.rows(view)
        values = np.full((len(follow_ups), 1, len(rows)), np.nan)
        values[:, 0, rows] = [each.outcome(until, kind) for each in follow_ups]
        return values if view.training_set is None else values[0]

    family: StackFamily = "gaussian" if kind == "time" or hazards.models else "binomial"
    return Response(uncensored, family, f"{kind} to {until:.12g}")


def _first_set(recorded: Model, view: View) -> Array:
    """The same outcome from the records. No validated value has touched it, so one set will do."""
    return np.nan_to_num(view.predict(recorded).reshape(-1, len(view.sample))[:1])


def reached(until: float, view: View) -> Array:
    """What a recorded time says of the outcome, where the records have no whole follow-up."""
    time, event = view.sample.seen_time, view.sample.seen_outcome
    if time is None:
        return np.empty((0, len(view.sample)))
    has_ended = (time <= until) * (1.0 if event is None else event)
    return np.nan_to_num([np.minimum(time, until), has_ended])
