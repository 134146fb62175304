"""Deal the charts among reviewers, with a random share to be read twice."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from twophase._helpers import as_list
from twophase.design._review.answers import Reviewers
from twophase.design._review.chart import Chart, Entry
from twophase.design._review.ledger import Ledger


def read_team(ledger: Ledger, reviewers: Any, double: Any) -> list[str]:
    """Empty if the worklist is not to be split."""
    given = as_list(reviewers)
    team = [name for name in dict.fromkeys(map(Reviewers(ledger), given)) if name is not None]
    if reviewers is not None and (not team or len(team) < len(given)):
        raise ValueError(f"reviewers must be a list of different names, not {reviewers!r}.")
    if not isinstance(double, Real) or not 0 <= float(double) <= 1:
        raise ValueError(f"double is the share read twice, from 0 to 1, not {double!r}.")
    if double and len(team) < 2:
        raise ValueError(
            "A chart can be read twice only by two reviewers. Name them in reviewers=."
        )
    return team


def deal(ledger: Ledger, team: list[str], double: float) -> dict[str, list[str]]:
    """Each chart's readers, in the waves that are not finished.

    The deal rests on a wave's seed and on no answer, so the same call gives it again, and a larger
    share only adds to the charts that are read twice.
    """
    readers = {}
    for wave in ledger.waves:
        keys = [k for k in wave["drawn"] if k in ledger.assigned or _is_pending(ledger, k)]
        if any(_is_pending(ledger, key) or still_to_read(ledger, key) for key in keys):
            for key, dealt in _deal_wave(wave, keys, sorted(team), double):
                n_readers = max(len(dealt), min(len(ledger.assigned.get(key, [])), len(team)))
                readers[key] = _keep_begun(ledger.charts[key], dealt, team, n_readers)
    return readers


def still_to_read(ledger: Ledger, key: str, readers: list[str] | None = None) -> list[str]:
    """Those of a chart's readers who have not finished it. One is enough to make it reviewed."""
    chart = ledger.charts[key]
    readers = ledger.assigned.get(key, []) if readers is None else readers
    if chart.is_withdrawn:
        return []
    unfinished = [name for name in readers if not chart.is_finished_by(name)]
    if chart.status == "pending":
        return unfinished or readers[:1]  # a correction has emptied an answer
    return unfinished if len(readers) > 1 else []


def _is_pending(ledger: Ledger, key: str) -> bool:
    return ledger.charts[key].status == "pending"


def _deal_wave(
    wave: Entry, keys: list[str], team: list[str], double: float
) -> Iterator[tuple[str, list[str]]]:
    """In turn, and so that every pair of reviewers shares some charts."""
    rng = np.random.default_rng([wave["seed"], wave["number"], 1])
    shuffled, wanted = rng.permutation(wave["drawn"]).tolist(), set(keys)
    n_twice = round(double * len(keys))
    for turn, key in enumerate(key for key in shuffled if key in wanted):
        rounds, first = divmod(turn, len(team))
        dealt = [team[first]]
        if turn < n_twice:
            dealt.append(team[(first + 1 + rounds % (len(team) - 1)) % len(team)])
        yield key, dealt


def _keep_begun(chart: Chart, dealt: list[str], team: list[str], n_readers: int) -> list[str]:
    """A chart stays with whoever has read it, or has begun to and is still in the team."""
    named = [name for name in chart.readers if name is not None]
    begun = [name for name in named if name in team or chart.is_finished_by(name)]
    return list(dict.fromkeys([*begun, *dealt, *sorted(team)]))[:n_readers]
