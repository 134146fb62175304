"""Outcomes that allow for censoring: their mean given A and X is that of the uncensored outcome.

With W = 1 / G, the inverse chance of staying uncensored, and Q(u), the expected outcome of someone
who is event-free at u, the value is  Y W(T-) - ∫ Q dW  over (0, T), with Q(T) for Y if the row was
censored. It is right if either the censoring or the event hazards are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twophase._data.sample import Variables
from twophase._types import Array

_MAX_INTERVALS = 6
_EXITS_PER_INTERVAL = 15
_MOST_CENSORED = 0.99  # at one time; all of them would leave nobody to stand for them
_BLOCK_ROWS = 2**15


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

    def outcome(self, until: float, is_time: bool) -> Array:
        """The event by ``until``, or the event-free time up to it."""
        if until == 0:  # an event comes before a censoring at the same time
            return np.where(self.exits["event"] & (self.time == 0) & (not is_time), 1.0, 0.0)
        cuts = np.append(self.cuts[self.cuts < until], until)
        censored = self.time[self.exits["censoring"] & (self.time < until)]
        where = interval_of(censored, cuts)
        # Q is taken as constant in an interval, at the mean of the times when it is needed.
        typical = np.bincount(where, censored, len(cuts) - 1) + 1e-9 * cuts[1:]
        typical /= np.bincount(where, minlength=len(cuts) - 1) + 1e-9
        blocks = (slice(k, k + _BLOCK_ROWS) for k in range(0, len(self.time), _BLOCK_ROWS))
        return np.concatenate([self._outcome(rows, cuts, typical, is_time) for rows in blocks])

    def _outcome(self, rows: slice, cuts: Array, typical: Array, is_time: bool) -> Array:
        time, arm, count = np.minimum(self.time[rows], cuts[-1]), self.arm[rows], len(cuts) - 1
        own = self._clock_before(time)[arm, np.arange(len(time))]
        ticks = np.diff(np.minimum(self._clock_at(cuts)[arm].T, own), axis=0)
        lost = np.cumsum(self.hazards["censoring"][:count, rows] * ticks, axis=0)
        inverse = np.exp(np.minimum(lost, -np.log(self.least_uncensored)))
        expected = self._expected(rows, cuts, typical, is_time)
        value = (
            time if is_time else 1.0 * (self.exits["event"][rows] & (self.time[rows] <= cuts[-1]))
        )
        is_censored = self.exits["censoring"][rows] & (time < cuts[-1])
        value = np.where(
            is_censored, expected[interval_of(time, cuts), np.arange(len(time))], value
        )
        return value * inverse[-1] - (expected * np.diff(inverse, axis=0, prepend=1.0)).sum(axis=0)

    def _expected(self, rows: slice, cuts: Array, typical: Array, is_time: bool) -> Array:
        """Q in each interval, from the last to the first."""
        event = self.hazards["event"][:, rows]
        total = np.maximum(event + self.hazards["competing"][:, rows], 1e-12 / cuts[-1])
        gain = (1.0 if is_time else event) / total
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
