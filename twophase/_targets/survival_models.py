"""Hazards turn follow-up into outcomes free of censoring; the models for arms do the rest."""

from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from twophase._data.sample import Variables, free_arms
from twophase._nuisance.nuisances import fitted
from twophase._nuisance.requests import Regression
from twophase._targets.arm_models import ArmModels
from twophase._targets.base import Models
from twophase._targets.censoring import FollowUp, censoring_clock, exit_kinds, interval_of
from twophase._targets.treatment_models import TreatmentModels
from twophase._types import Array

_LEAST_EXPOSURE = 1e-3  # of an interval, for a row that leaves at its very start
_SHARED = (
    "sampling_prob",
    "treatment_imputation",
    "propensity_weighting",
    "propensity_scaled",
    "propensity_imputation",
    "propensity_naive",
    "propensity_given_records",
)


def _joined(name: str) -> Any:
    """A cached property that stacks the rows of every part."""

    def join(self: "SurvivalModels") -> Array:
        values = np.concatenate([getattr(part, name) for part in self.parts], axis=-2)
        for part, rows in zip(self.parts, np.split(values, len(self.parts), axis=-2), strict=True):
            vars(part)[name] = rows  # one copy is enough
        return values

    return cached_property(join)


class SurvivalModels(TreatmentModels):
    complete = _joined("complete")
    complete_imputation = _joined("complete_imputation")
    naive = _joined("naive")
    projection_eem = _joined("projection_eem")
    projection_imputation = _joined("projection_imputation")
    projection_weighting = _joined("projection_weighting")

    @cached_property
    def parts(self) -> list["_Part"]:
        """The models for each of the target's outcomes."""
        if self.training is None:
            parts = [
                _Part(self.engine, _OneOutcome(self.target, *key)) for key in self.target.outcomes
            ]
        else:
            is_whole = self.sample is self.engine.cohort[0]
            parts = [part.view(self._owner, is_whole) for part in self.training.parts]
        for part in parts:
            part.parent = self
        return parts

    def close(self) -> None:
        super().close()
        vars(self).pop("parts", None)

    def plug_in(self, is_imputation: bool = False) -> Array:
        return np.concatenate([part.plug_in(is_imputation) for part in self.parts], axis=-1)

    def moments(self, held_out: Models, is_imputation: bool = False) -> tuple[Array, Array]:
        assert isinstance(held_out, SurvivalModels)
        pairs = zip(self.parts, held_out.parts, strict=True)
        means, factors = zip(
            *(part.moments(other, is_imputation) for part, other in pairs), strict=True
        )
        return np.concatenate(means), np.concatenate(factors, axis=1)

    @fitted
    def follow_up(self) -> list[FollowUp]:
        """Of the validated rows, for each training set."""
        return self._follow_up("weighting", self.sample.true, self.sample.validated)

    @fitted
    def follow_up_naive(self) -> list[FollowUp]:
        assert self.sample.recorded is not None
        return self._follow_up("naive", self.sample.recorded, self.sample.recorded.is_seen)

    def _follow_up(self, label: str, seen: Variables, rows: Array) -> list[FollowUp]:
        assert seen.time is not None
        cuts, is_weighted = self.target.cuts[label], label == "weighting"
        exits, shape = exit_kinds(seen, self.target.horizon), (len(cuts) - 1, int(rows.sum()))
        sets = (1,) if self.training is not None else (len(self.engine.train),)
        hazards = {
            kind: self._hazard(kind, label, seen, leaves, rows)
            if kind in self.target.kinds[label]
            else np.broadcast_to(0.0, shape)
            for kind, leaves in exits.items()
        }
        weight = self.design.mass / (self.sampling_prob if is_weighted else 1.0)
        weight = (weight if self.train is None else weight * self.train)[..., rows]
        time, arm = seen.time[rows], seen.arms[:, rows].argmax(axis=0)
        exits, found = {kind: leaves[rows] for kind, leaves in exits.items()}, []
        for t, own in enumerate(np.broadcast_to(weight, (*sets, len(time)))):
            rates = {kind: np.broadcast_to(v, (*sets, *shape))[t] for kind, v in hazards.items()}
            clock = [
                censoring_clock(
                    time[k], exits["censoring"][k], rates["censoring"][:, k], own[k], cuts
                )
                for k in (arm == a for a in range(len(seen.arms)))
            ]
            found.append(
                FollowUp(cuts, time, arm, exits, rates, clock, self.settings.propensity_bound)
            )
        return found

    def _hazard(self, kind: str, label: str, seen: Variables, leaves: Array, rows: Array) -> Array:
        """On these rows: a guess for each interval, times a stack on time, the arm and X."""
        assert seen.time is not None
        cuts, name = self.target.cuts[label], f"{kind}, {label}"
        guess = self.target.crude_rates[name][:, None]
        if label == "weighting":
            guess = guess * self.recorded_ratios.get(kind, 1.0)
        periods = None
        if self.training is None:
            time, step = seen.time[rows], np.arange(len(guess))[:, None]
            last, widths = interval_of(time, cuts), np.diff(cuts)[:, None]
            exposure = np.clip(time - cuts[:-1, None], _LEAST_EXPOSURE * widths, widths)
            periods = np.full((2, len(guess), len(rows)), np.nan)
            periods[..., rows] = np.where(
                step <= last, [leaves[rows] & (step == last), np.log(exposure * guess)], np.nan
            )
        arms = free_arms(seen.arms)
        request = replace(
            self.on_covariates("hazard", name, seen, np.zeros(()), "poisson", label == "weighting"),
            leading=np.vstack([arms[:1], arms]),  # the first is overwritten by the time
            cases=np.linspace(0, 1, len(guess))[:, None],
            periods=periods,
            offset=np.broadcast_to(0.0, len(leaves)),
        )
        return self.regress(request)[..., rows] * guess

    @fitted
    def recorded_ratios(self) -> dict[str, Array]:
        """How the covariates scale each of the records' hazards, by interval and validated row.

        A stack on few exits is shrunk toward these, where no effect would leave the censoring
        partly informative.
        """
        if self.training is not None:
            return self.training.recorded_ratios
        sample = self.sample
        if sample.recorded is None or sample.is_complete or sample.unseen_covariates:
            return {}
        if self.settings.libraries["hazard"] is not None:
            return {}
        _ = self.follow_up_naive  # fits the hazards that are read below
        arms = self.design.mean(free_arms(np.nan_to_num(sample.recorded.arms)))
        times = np.linspace(0, 1, len(self.target.cuts["weighting"]) - 1)
        cases = np.column_stack([times, np.tile(arms, (len(times), 1))])
        covariates = np.vstack([sample.recorded.covariates, sample.recorded.factors])[
            :, sample.validated
        ]
        ratios = {}
        for kind in self.target.kinds["naive"]:
            rates = self.engine.predict_at(f"hazard ({kind}, naive)", cases, covariates) + 1e-12
            ratios[kind] = rates / rates.mean(axis=1, keepdims=True)
        return ratios


class _OneOutcome:
    """What the models for arms need of a target."""

    with_totals = False

    def __init__(self, target: Any, until: float, is_time: bool) -> None:
        self.until, self.is_time, self.whole = until, is_time, target
        self.arm_names = self.columns = target.arm_names
        self.label = f"{'time' if is_time else 'risk'} to {until:.12g}"


class _Part(ArmModels):
    parent: SurvivalModels

    def regress(self, request: Regression) -> Array:
        label = ", ".join(filter(None, [self.target.label, request.label]))
        return super().regress(replace(request, label=label))

    @cached_property
    def outcome(self) -> Array:
        return self._spread_out(self.parent.follow_up, self.sample.validated)

    @cached_property
    def naive_outcome(self) -> Array:
        assert self.sample.recorded is not None
        return self._spread_out(self.parent.follow_up_naive, self.sample.recorded.is_seen)

    def family(self, label: str = "weighting") -> str:
        is_binary = not self.target.is_time and not self.target.whole.kinds[label]
        return "binomial" if is_binary else "gaussian"

    @property
    def outcome_always_seen(self) -> bool:
        return self.sample.is_complete

    @cached_property
    def outcome_guides(self) -> Array:
        """The same outcome from the records, which no validated value has touched."""
        if self.sample.recorded is not None:
            return np.nan_to_num(self.naive_outcome.reshape(-1, len(self.sample))[:1])
        time, event = self.sample.seen_time, self.sample.seen_outcome
        if time is None:
            return np.empty((0, len(self.sample)))
        reached = np.minimum(time, self.target.until)
        return np.nan_to_num(
            [reached, (time <= self.target.until) * (1.0 if event is None else event)]
        )

    def _spread_out(self, follow_ups: list[FollowUp], rows: Array) -> Array:
        values = np.full((len(follow_ups), 1, len(rows)), np.nan)
        values[:, 0, rows] = [
            each.outcome(self.target.until, self.target.is_time) for each in follow_ups
        ]
        return values if self.training is None else values[0]


for _name in _SHARED:
    setattr(_Part, _name, property(attrgetter(f"parent.{_name}")))
