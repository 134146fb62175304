"""From the cohort to the validated rows, in counts and as a diagram."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import capitalised, listed
from twophase._inference.analysis import Analysis
from twophase._input.reviewed import count_absent, has_status
from twophase._report.canvas import axes_or_new
from twophase._report.words import HIDDEN, Voice, Words
from twophase._types import Axes

STEPS = ["cohort", "drawn", "lost", "ineligible", "pending", "validated"]
# Why a chart may be lost, and its status in a review.
_CAUSES = {"unobtainable": "unobtainable", "unclear": "reviewed", "withdrawn": "withdrawn"}
_LEFT, _RIGHT, _BOX_INCHES = 0.27, 0.74, 1.25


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


def flow_diagram(words: Words, ax: Axes | None, n_set_aside: int = 0) -> Axes:
    """``n_set_aside`` patients were kept out of the review, before the cohort was sampled."""
    flow, voice = count_flow(words.analysis), words.voice
    shown = flow.shown(voice)
    names = {step: capitalised(flow.in_words(step)) for step in ("lost", "pending")}
    names["ineligible"] = "Found ineligible"
    exits = [
        f"{names[step]}: {shown[step]}" for step in STEPS if step in names and getattr(flow, step)
    ]
    # Each box has its words and its count, and those who leave on the way to it.
    steps = [
        ("Cohort", shown["cohort"], ""),
        ("Drawn for review", shown["drawn"], ""),
        ("Validated", shown["validated"], "\n".join(exits)),
    ]
    if n_set_aside and not words.analysis.cohort.domain.is_part:
        aside, assessed = f"{n_set_aside:,}", f"{flow.cohort + n_set_aside:,}"
        if voice.is_small(n_set_aside):
            aside = assessed = HIDDEN
        elif shown["cohort"] == HIDDEN:
            assessed = HIDDEN
        steps[:1] = [("Assessed", assessed, ""), (*steps[0][:2], f"Set aside: {aside}")]
    ax = axes_or_new(ax, _BOX_INCHES * len(steps))
    x, above = _LEFT if any(leaving for *_, leaving in steps) else 0.5, None
    heights = np.linspace(0.91, 0.09, len(steps))
    for y, (step, count, leaving) in zip(heights, steps, strict=True):
        box = _box(ax, x, y, f"{step}\nn = {count}")
        if above is not None:
            _arrow(ax, above, (0.5, 0), box, (0.5, 1))
        if leaving:
            between = y + (heights[0] - heights[1]) / 2
            _arrow(ax, ax.transAxes, (x, between), _box(ax, _RIGHT, between, leaving), (0, 0.5))
        above = box
    ax.set_axis_off()
    return ax


def _box(ax: Axes, x: float, y: float, text: str) -> Any:
    frame = {"boxstyle": "square,pad=0.6", "facecolor": "white", "edgecolor": "0.3"}
    return ax.text(x, y, text, ha="center", va="center", bbox=frame, transform=ax.transAxes)


def _arrow(
    ax: Axes, source: Any, start: tuple[float, float], target: Any, end: tuple[float, float]
) -> None:
    """The places are on the boxes' text, so the arrow stops short by their padding."""
    padding = 0 if source is ax.transAxes else 6
    style = {"arrowstyle": "-|>", "color": "0.3", "shrinkA": padding, "shrinkB": 6}
    ax.annotate("", end, start, xycoords=target, textcoords=source, arrowprops=style)
