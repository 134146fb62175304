"""From the cohort to the validated rows, in counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from twophase._analysis.analysis import Analysis
from twophase._data.reviewed import count_absent, has_status
from twophase._voice import HIDDEN, Voice
from twophase._words import listed

STEPS = ["cohort", "drawn", "lost", "ineligible", "pending", "validated"]
# Why a chart may be lost, and its status in a review.
_CAUSES = {"unobtainable": "unobtainable", "unclear": "reviewed", "withdrawn": "withdrawn"}


@dataclass(frozen=True)
class Flow:
    """The last four steps sum to ``drawn``. ``causes`` divides the lost charts.

    Patients who withdrew with their records are in the cohort, and among the lost if drawn.
    """

    cohort: int
    drawn: int
    lost: int
    ineligible: int
    pending: int
    validated: int
    causes: dict[str, int]
    assumed: int
    disputed: int
    absent: int

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"step": STEPS, "n": [getattr(self, step) for step in STEPS]})

    def shown(self, voice: Voice) -> dict[str, str]:
        """Each step as text, and those "read". A sum is hidden if it would give a part away."""
        counts, open_rows = self._counts(), self.cohort - self.assumed
        telling = {name: [count] for name, count in counts.items()}
        telling["cohort"] += [self.absent]
        telling["lost"] += self.causes.values()
        telling["validated"] += [open_rows - self.validated]
        telling["read"] += [self.ineligible, open_rows - counts["read"], *telling["validated"]]
        telling["drawn"] += [*telling["read"], *telling["lost"], self.pending]
        telling["pending"] += [self.disputed, self.pending - self.disputed]
        telling["drawn"] += [open_rows - self.drawn]
        if self.drawn == open_rows and voice.is_small(telling["drawn"]):  # the cohort is their sum
            for name in ("lost", "ineligible", "pending", "validated", "read"):
                telling[name] = telling["drawn"]
        return {
            name: HIDDEN if count and voice.is_small(telling[name]) else f"{count:,}"
            for name, count in counts.items()
        }

    def in_words(self, step: str) -> str:
        """Charts that are lost or pending, with the causes that a reader would not assume."""
        if step == "pending":
            return "pending or disputed" if self.disputed else "pending"
        others = [cause for cause, n in self.causes.items() if n and cause != "unobtainable"]
        return listed(["lost", *others], "or")

    def _counts(self) -> dict[str, int]:
        steps = {step: getattr(self, step) for step in STEPS}
        return steps | {"read": self.validated + self.ineligible}


def count_flow(analysis: Analysis) -> Flow:
    """A chart with an open disagreement is pending too."""
    sample, frame = analysis.sample, analysis.columns.frame
    assumed = np.zeros(len(sample), dtype=bool) if sample.assumed is None else sample.assumed
    pending = has_status(frame, "pending", "disputed") & ~sample.was_read & ~assumed
    drawn = (sample.selected | pending | has_status(frame, "reviewed", "unobtainable")) & ~assumed
    lost = drawn & ~sample.was_read & ~pending
    causes = {word: int((lost & has_status(frame, name)).sum()) for word, name in _CAUSES.items()}
    absent, absent_drawn = count_absent(frame, "rows"), count_absent(frame, "drawn")
    causes["withdrawn"] += absent_drawn
    return Flow(
        cohort=len(sample) + absent,
        drawn=int(drawn.sum()) + absent_drawn,
        lost=int(lost.sum()) + absent_drawn,
        ineligible=sample.n_ineligible,
        pending=int(pending.sum()),
        validated=int(sample.charts.sum()),
        causes=causes,
        assumed=int(assumed.sum()),
        absent=absent,
        disputed=int((pending & has_status(frame, "disputed")).sum()),
    )
