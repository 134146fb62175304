"""The words and the curves of any question about a time to event."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from twophase._report.plots import risk_curves
from twophase._report.words import Cite, Words
from twophase._targets.follow_up import TimeToEvent
from twophase._types import Axes

_UNIT = re.compile(r"(?<![a-z])(hour|day|week|month|year)s(?![a-z])")


class FollowUpWords(Words[Any]):
    @property
    def timed(self) -> TimeToEvent:
        return self.lookup.target

    @property
    def length(self) -> str:
        """The horizon, in the unit that the name of the time gives, if any."""
        unit, length = self._unit, self.timed.horizon
        return f"{length:g} {unit}{'' if length == 1 else 's'}" if unit else f"{length:g}"

    @property
    def deadline(self) -> str:
        return f"{'within' if self._unit else 'by time'} {self.length}"

    def the_risk(self) -> str:
        roles, risk = self.sample.roles, f"the risk of {self.outcome} {self.deadline}"
        if roles.competing is None:
            return risk
        if roles.has_split_status:  # a note says how it was read
            return f"{risk}, allowing for competing events"
        return f"{risk}, with {self.voice.name(roles.competing)} as a competing event"

    def censoring(self, given: str, method: str, cite: Cite) -> Iterator[str]:
        depends = f"allowed to depend on {given}," if given else "allowed for"
        yield (
            f"Censoring was {depends} through models of the hazards and a doubly robust "
            f"transformation ({cite('Rubin and van der Laan 2007')})."
        )
        if given and method != "naive" and self.timed.borrows_ratios(self.analysis.settings):
            yield "Their hazard ratios were shrunk toward those of the records."

    def curve_figure(self, caption: str) -> dict[str, Callable[[], Axes]]:
        has_interval = self.lookup.method(None)[1].has_interval
        return {caption: partial(risk_curves, self, None, False, None)} if has_interval else {}

    @property
    def _unit(self) -> str:
        time = self.sample.roles.time
        labelled, own = ({*_UNIT.findall(str(k).lower())} for k in (self.voice.name(time), time))
        return units.pop() if len(units := labelled or own) == 1 else ""
