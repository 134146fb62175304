"""The hazards of the event and of censoring, and the outcomes free of censoring that they give."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from twophase._core.fitter import Fitter, RegressionModel, predict_cases
from twophase._core.settings import USUAL_BOUND
from twophase._core.views import View
from twophase._input.sample import Variables, free_arms
from twophase._targets.aipw import on_covariates
from twophase._targets.means import group_codes
from twophase._types import Approach, Array

# The event by a time; the event-free time up to it; and the event or a competing one by then.
Kind: TypeAlias = Literal["risk", "time", "either"]

_MAX_INTERVALS = 6
_EXITS_PER_INTERVAL = 15
_MOST_CENSORED = 0.99  # at one time; all of them would leave nobody to stand for them
_BLOCK_ROWS = 2**15
_LEAST_EXPOSURE = 1e-3  # of an interval, for a row that leaves at its very start


def cut_points(seen: Variables, horizon: float) -> Array:
    """From 0 to the horizon, with about as many rows leaving in each interval."""
    assert seen.time is not None
    exits = seen.time[seen.is_seen & (seen.time < horizon) & (seen.time > 0)]
    count = min(len(exits) // _EXITS_PER_INTERVAL, _MAX_INTERVALS)
    inner = np.sort(exits)[np.arange(1, count) * len(exits) // max(count, 1)]
    return np.unique([0.0, *inner, horizon])


def exit_kinds(seen: Variables, horizon: float) -> dict[str, Array]:
    """Who leaves by the horizon, by each way of leaving."""
    assert seen.time is not None
    competing = np.zeros(len(seen.time)) if seen.competing is None else seen.competing
    return {
        "event": seen.is_seen & (seen.outcome == 1) & (seen.time <= horizon),
        "competing": seen.is_seen & (competing == 1) & (seen.time <= horizon),
        "censoring": seen.is_seen & (seen.outcome + competing == 0) & (seen.time < horizon),
    }


def interval_of(time: Array, cuts: Array) -> Array:
    return np.clip(np.searchsorted(cuts, time) - 1, 0, len(cuts) - 2)


@dataclass(frozen=True)
class FollowUp:
    """Rows whose follow-up is seen, with their hazards in each interval under their own arm.

    Within an interval, censoring runs on each arm's own ``clock``, which jumps when someone is
    censored. That handles ties, and gives the Kaplan-Meier answer when covariates say nothing.
    With no treatment, the groups stand for the arms.
    """

    cuts: Array
    time: Array
    arm: Array
    exits: dict[str, Array]
    hazards: dict[str, Array]
    clock: list[tuple[Array, Array]]
    bound: float

    @cached_property
    def least_uncensored(self) -> float:
        """A floor that falls as the rows grow (Gruber et al. 2022), and spares typical rows.

        Hazards from a few exits can give an unusual row a weight that swamps all the others.
        """
        count, chance = len(self.time), self.uncensored()
        typical = min(np.median(chance[self.arm == a]) for a in np.unique(self.arm))
        return max(self.bound, min(5 / (np.sqrt(count) * np.log(count)), typical / 2))

    def uncensored(self) -> Array:
        """The chance of reaching the horizon uncensored."""
        ends = np.diff(self._clock_at(self.cuts), axis=1)[self.arm].T
        return np.exp(-(self.hazards["censoring"] * ends).sum(axis=0))

    def outcome(self, until: float, kind: Kind) -> Array:
        """As if nobody had been censored."""
        if until == 0:  # an event comes before a censoring at the same time
            return self._seen(slice(None), 0.0, kind)
        cuts = np.append(self.cuts[self.cuts < until], until)
        censored = self.time[self.exits["censoring"] & (self.time < until)]
        where = interval_of(censored, cuts)
        # Q is taken as constant in an interval, at the mean of the times when it is needed.
        typical = np.bincount(where, censored, len(cuts) - 1) + 1e-9 * cuts[1:]
        typical /= np.bincount(where, minlength=len(cuts) - 1) + 1e-9
        blocks = (slice(k, k + _BLOCK_ROWS) for k in range(0, len(self.time), _BLOCK_ROWS))
        return np.concatenate([self._outcome(rows, cuts, typical, kind) for rows in blocks])

    def _seen(self, rows: slice, until: float, kind: Kind) -> Array:
        if kind == "time":
            return np.minimum(self.time[rows], until)
        has_event = self.exits["event"][rows] | (self.exits["competing"][rows] & (kind == "either"))
        return 1.0 * (has_event & (self.time[rows] <= until))

    def _outcome(self, rows: slice, cuts: Array, typical: Array, kind: Kind) -> Array:
        time, arm, count = np.minimum(self.time[rows], cuts[-1]), self.arm[rows], len(cuts) - 1
        own = self._clock_before(time)[arm, np.arange(len(time))]
        ticks = np.diff(np.minimum(self._clock_at(cuts)[arm].T, own), axis=0)
        lost = np.cumsum(self.hazards["censoring"][:count, rows] * ticks, axis=0)
        inverse = np.exp(np.minimum(lost, -np.log(self.least_uncensored)))
        expected, value = (
            self._expected(rows, cuts, typical, kind),
            self._seen(rows, cuts[-1], kind),
        )
        is_censored = self.exits["censoring"][rows] & (time < cuts[-1])
        value = np.where(
            is_censored, expected[interval_of(time, cuts), np.arange(len(time))], value
        )
        return value * inverse[-1] - (expected * np.diff(inverse, axis=0, prepend=1.0)).sum(axis=0)

    def _expected(self, rows: slice, cuts: Array, typical: Array, kind: Kind) -> Array:
        """Q in each interval, from the last to the first."""
        event, is_time = self.hazards["event"][:, rows], kind == "time"
        either = event + self.hazards["competing"][:, rows]
        total = np.maximum(either, 1e-12 / cuts[-1])
        gain = (1.0 if is_time else event if kind == "risk" else either) / total
        expected, later = np.empty((len(typical), event.shape[1])), 0.0
        for j in reversed(range(len(typical))):
            part, whole = (-np.expm1(-total[j] * (cuts[j + 1] - u)) for u in (typical[j], cuts[j]))
            expected[j] = is_time * typical[j] + part * gain[j] + (1 - part) * later
            later = whole * gain[j] + (1 - whole) * later
        return expected

    def _clock_before(self, time: Array) -> Array:
        return np.array([total[np.searchsorted(times, time)] for times, total in self.clock])

    def _clock_at(self, cuts: Array) -> Array:
        """An interval holds its right end, except the last; and the first holds 0."""
        return self._clock_before(
            np.concatenate([[-1], np.nextafter(cuts[1:-1], np.inf), cuts[-1:]])
        )


def censoring_clock(
    time: Array, is_censored: Array, hazard: Array, weight: Array, cuts: Array
) -> tuple[Array, Array]:
    """One arm's censoring times, and its clock before the first and after each.

    An event comes before a censoring at the same time.
    """
    times, which = np.unique(time[is_censored], return_inverse=True)
    stop = np.where(
        is_censored, np.searchsorted(times, time, "right"), np.searchsorted(times, time)
    )

    def at_risk(values: Array) -> Array:
        return np.cumsum(np.bincount(stop, values, len(times) + 1)[::-1])[::-1][1:]

    size = np.maximum(at_risk(weight), 1e-300)
    rates = np.array([at_risk(weight * row) for row in hazard])
    rate = rates[interval_of(times, cuts), np.arange(len(times))] / size
    share = np.minimum(np.bincount(which, weight[is_censored], len(times)) / size, _MOST_CENSORED)
    return times, np.append(0.0, np.cumsum(-np.log1p(-share) / np.maximum(rate, 1e-300)))


@dataclass(frozen=True, eq=False)
class Hazards:
    """Of the validated rows or of the records. Each is a guess times a stack on time, A and X.

    Called with a view, it gives the rows' follow-up for each of the view's training sets.
    """

    is_recorded: bool
    horizon: float
    cuts: Array
    guesses: dict[str, Array]  # for each kind of exit, by interval and perhaps by row
    models: dict[str, RegressionModel]

    def rows(self, view: View) -> Array:
        return view.sample.variables(True).is_seen if self.is_recorded else view.sample.validated

    def __call__(self, view: View) -> list[FollowUp]:
        seen, rows = view.sample.variables(self.is_recorded), self.rows(view)
        assert seen.time is not None
        codes = seen.arms.argmax(axis=0) if len(seen.arms) else group_codes(view.sample) + 1
        time, arm = seen.time[rows], codes[rows]
        exits = {kind: leaves[rows] for kind, leaves in exit_kinds(seen, self.horizon).items()}
        n_sets = len(view.split.train) if view.training_set is None else 1
        rates: dict[str, Array | float] = dict.fromkeys(exits, 0.0)
        rates |= {k: model(view)[..., rows] * self.guesses[k] for k, model in self.models.items()}
        shape = (n_sets, len(self.cuts) - 1, len(time))
        by_set = {kind: np.broadcast_to(rate, shape) for kind, rate in rates.items()}
        weight = view.design.mass if self.is_recorded else view.design.mass / view.prob
        weight = (weight if view.usable is None else weight * view.usable)[..., rows]
        in_arms = [arm == k for k in range(arm.max() + 1)]
        bound, follow_ups = view.split.settings.propensity_bound or USUAL_BOUND, []
        for number, own in enumerate(np.broadcast_to(weight, (n_sets, len(time)))):
            hazards = {kind: rate[number] for kind, rate in by_set.items()}
            censored, hazard = exits["censoring"], hazards["censoring"]
            clock = [
                censoring_clock(time[k], censored[k], hazard[:, k], own[k], self.cuts)
                for k in in_arms
            ]
            follow_ups.append(FollowUp(self.cuts, time, arm, exits, hazards, clock, bound))
        return follow_ups


def fit_hazards(
    fitter: Fitter, approach: Approach, horizon: float, ratios: dict[str, Array] | None = None
) -> Hazards:
    """``ratios`` scale the guesses. Without censoring, no hazard is needed."""
    is_recorded = approach == "naive"
    cohort, seen = (each.variables(is_recorded) for each in (fitter.split.cohort, fitter.sample))
    rows = seen.is_seen if is_recorded else fitter.sample.validated
    cuts, exits = cut_points(cohort, horizon), exit_kinds(cohort, horizon)
    kinds = [kind for kind in exits if exits[kind].any() and exits["censoring"].any()]
    guesses, models = {}, {}
    for kind in kinds:
        guesses[kind] = _crude_rates(cohort, exits[kind], cuts)[:, None] * (ratios or {}).get(
            kind, 1
        )
        leaves = exit_kinds(seen, horizon)[kind]
        request = replace(
            on_covariates(fitter, approach, "hazard", np.zeros(()), "poisson"),
            label=f"{kind}, {approach}",
            varied=np.zeros((1, len(rows))),
            cases=_interval_codes(cuts),
            extra_features=lambda view: free_arms(view.sample.variables(is_recorded).arms),
            offset=lambda view: np.broadcast_to(0.0, len(view.sample)),
            periods=_periods(seen, rows, leaves, cuts, guesses[kind]),
        )
        models[kind] = fitter.regress(request)
    return Hazards(is_recorded, horizon, cuts, guesses, models)


def recorded_ratios(fitter: Fitter, recorded: Hazards) -> dict[str, Array]:
    """How the covariates scale each of the records' hazards, by interval and validated row.

    A stack on few exits is shrunk toward these, where no effect would leave the censoring partly
    informative.
    """
    sample, seen = fitter.sample, fitter.sample.variables(recorded=True)
    times = _interval_codes(cut_points(fitter.split.cohort.true, recorded.horizon))
    average_arms = fitter.view.design.mean(free_arms(np.nan_to_num(seen.arms)))
    cases = np.column_stack([times, np.tile(average_arms, (len(times), 1))])
    parts = [seen.covariates[:, sample.validated], seen.factors[:, sample.validated]]
    offset, ratios = np.zeros(sample.validated.sum()), {}
    for kind, model in recorded.models.items():
        rates = predict_cases(model.stacks, cases, parts, offset, fitter.n_jobs)[0] + 1e-12
        ratios[kind] = rates / rates.mean(axis=1, keepdims=True)
    return ratios


def _interval_codes(cuts: Array) -> Array:
    return np.linspace(0, 1, len(cuts) - 1)[:, None]


def _periods(seen: Variables, rows: Array, leaves: Array, cuts: Array, guess: Array) -> Array:
    """For each interval that a row enters: whether it leaves, and the log of its expected exits."""
    assert seen.time is not None
    time, interval = seen.time[rows], np.arange(len(cuts) - 1)[:, None]
    last, widths = interval_of(time, cuts), np.diff(cuts)[:, None]
    exposure = np.clip(time - cuts[:-1, None], _LEAST_EXPOSURE * widths, widths)
    periods = np.full((2, len(interval), len(rows)), np.nan)
    entered = [leaves[rows] & (interval == last), np.log(exposure * guess)]
    periods[..., rows] = np.where(interval <= last, entered, np.nan)
    return periods


def _crude_rates(seen: Variables, leaves: Array, cuts: Array) -> Array:
    """Exits over time at risk in each interval, with half an exit of pull toward their average."""
    assert seen.time is not None
    time = seen.time[seen.is_seen]
    exposure = np.diff([np.minimum(time, cut).sum() for cut in cuts])
    exits = np.bincount(interval_of(seen.time[leaves], cuts), minlength=len(exposure))
    return (exits + 0.5) / (exposure + 0.5 * exposure.sum() / exits.sum())
