"""Each arm's risk by a horizon, and its mean event-free time up to it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from twophase._data.sample import Sample, Variables
from twophase._nuisance.engine import Engine
from twophase._targets.arms import Arms, gap
from twophase._targets.base import Estimand, Models, Target, column
from twophase._targets.censoring import cut_points, exit_kinds, interval_of
from twophase._targets.survival_models import SurvivalModels
from twophase._types import Array

_EARLY_SHARE, _EARLY_FACTOR = 0.1, 10  # of the events, and of the typical time
_TIMES = ["rmst_difference", "rmst"]


class Survival(Arms):
    """The columns are each arm's risk, and then its time; or its risk by each of ``times``."""

    def __init__(self, sample: Sample, estimands: Any, horizon: Any, times: Any = None) -> None:
        self.horizon = float(horizon)
        later = [(self.horizon, True)] if times is None else [(float(t), False) for t in times]
        self.outcomes = list(dict.fromkeys([(self.horizon, False), *later]))
        super().__init__(sample, estimands)
        self.cuts, self.kinds, self.crude_rates = {}, {}, {}
        for label, seen in (("weighting", sample.true), ("naive", sample.recorded)):
            if seen is not None:
                self.cuts[label], exits = (
                    cut_points(seen, self.horizon),
                    exit_kinds(seen, self.horizon),
                )
                # Without censoring the outcome is seen as it is, and no hazard is needed.
                self.kinds[label] = [
                    k for k, v in exits.items() if v.any() and exits["censoring"].any()
                ]
                for kind in self.kinds[label]:
                    self.crude_rates[f"{kind}, {label}"] = _crude_rates(
                        seen, exits[kind], self.cuts[label]
                    )

    def estimands(self, name: str) -> list[Estimand]:
        if name not in _TIMES:
            found = super().estimands(name)
            return [replace(e, title=self._title(e.title)) for e in found]
        labels, count, title = (
            self.labels,
            len(self.labels),
            f"Restricted mean time to {self.horizon:g}",
        )
        if name == "rmst":
            return [
                Estimand(name, f"{title}, if all had {k}", partial(column, count + a), k)
                for a, k in enumerate(labels)
            ]
        title = f"Difference in restricted mean time to {self.horizon:g}"
        return [
            Estimand(
                name,
                title if count == 2 else f"{title}, {k} against {labels[-1]}",
                partial(gap, np.positive, count + a, 2 * count - 1),
                None if count == 2 else k,
            )
            for a, k in enumerate(labels[:-1])
        ]

    def planning_for(self, names: list[str]) -> Target:
        return self

    def models(self, engine: Engine) -> Models:
        return SurvivalModels(engine, self)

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
        for in_arm, name in zip((true.arms == 1) & rows, self.arm_names, strict=True):
            longest = true.time[in_arm & true.is_seen].max(initial=0)
            if (censored & in_arm & (true.time == longest)).any():
                return (
                    f"horizon={self.horizon:g} is beyond the follow-up of the {name} arm, whose "
                    f"longest validated time in {self.sample.roles.time!r} is {longest:g}"
                )
        return ""

    @property
    def has_variance(self) -> bool:
        return bool(exit_kinds(self.sample.true, self.horizon)["event"].any())

    def problems(self) -> list[str]:
        true = self.sample.true
        events = true.arms[:, exit_kinds(true, self.horizon)["event"]].sum(axis=1)
        ever = true.arms[:, true.is_seen & (true.outcome == 1)].sum(axis=1)
        return self._check_units() + [
            f"The {name} arm has no validated event by the horizon, so its risk and the intervals "
            "are unreliable. Validate more, or choose a later horizon."
            for name, count, total in zip(self.arm_names, events, ever, strict=True)
            if total and not count
        ]

    def _title(self, title: str) -> str:
        title = title.replace("Average treatment effect", "Risk difference", 1)
        if title.startswith("Mean if"):
            return title.replace("Mean", f"Risk by time {self.horizon:g}", 1)
        head, comma, arms = title.partition(", ")
        return f"{head} by time {self.horizon:g}{comma}{arms}"

    def _columns(self) -> tuple[str, ...]:
        kinds = [
            f"{'time' if is_time else 'risk'}_{k}" for k, (_, is_time) in enumerate(self.outcomes)
        ]
        kinds = ["risk", "time"] if self.outcomes[-1][1] else kinds
        return tuple(f"{kind}_{arm}" for kind in kinds for arm in self.arm_names)

    def _offered(self) -> list[str]:
        return [name for name in super()._offered() if name not in ("att", "atc")] + _TIMES

    def _check_units(self) -> list[str]:
        """A horizon in years on times in days comes before nearly every event."""
        true = self.sample.true
        assert true.time is not None
        times, is_event = true.time[true.is_seen], true.outcome[true.is_seen] == 1
        n_early = (times[is_event] <= self.horizon).sum()
        is_far = np.median(times) > _EARLY_FACTOR * self.horizon
        if not is_far or n_early > _EARLY_SHARE * is_event.sum():
            return []
        return [
            f"horizon={self.horizon:g} may be in other units than {self.sample.roles.time!r}, "
            f"whose median is {np.median(times):.4g}: only {n_early:,} of {is_event.sum():,} "
            "validated events come by then. Give both in the same units; a duration is in days."
        ]


def _crude_rates(seen: Variables, leaves: Array, cuts: Array) -> Array:
    """Exits over time at risk in each interval, with half an exit of pull toward their average."""
    assert seen.time is not None
    time = seen.time[seen.is_seen]
    exposure = np.diff([np.minimum(time, cut).sum() for cut in cuts])
    exits = np.bincount(interval_of(seen.time[leaves], cuts), minlength=len(exposure))
    return (exits + 0.5) / (exposure + 0.5 * exposure.sum() / exits.sum())
