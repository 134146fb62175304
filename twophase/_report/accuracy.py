"""The accuracy of records: its table, the ROC curve and the calibration."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from twophase._core.target import Estimand, all_estimands
from twophase._display import Block, Caption
from twophase._helpers import capitalised, listed
from twophase._inference.effects import measure
from twophase._inference.groups import Group
from twophase._input.screens import OF_SCORES
from twophase._report.canvas import axes_or_new, legend_above
from twophase._report.summaries import GroupWords
from twophase._report.text import describe_analysis, with_interval
from twophase._report.words import HIDDEN, Cite, Figures, Voice
from twophase._targets.accuracy import WHY_ONLY_PPV, Accuracy
from twophase._targets.means import outcome_record
from twophase._types import Array, Axes, Name

_MOST_POINTS = 2000
_MOST_BANDS, _CHARTS_PER_BAND = 10, 25
_PLACES = 3
_MEASURES = {
    "sensitivity": "Sensitivity",
    "specificity": "Specificity",
    "ppv": "Positive predictive value",
    "npv": "Negative predictive value",
    "accuracy": "Accuracy",
    "f1": "F1 score",
    "kappa": "Cohen's kappa",
    "auc": "Area under the ROC curve",
    "brier": "Brier score",
}


class AccuracyWords(GroupWords):
    @property
    def target(self) -> Accuracy:
        assert isinstance(self.lookup.target, Accuracy)
        return self.lookup.target

    def name_of(self, estimand: Estimand) -> str:
        return _MEASURES.get(estimand.name) or super().name_of(estimand)

    def detail(self, estimand: Estimand) -> str:
        return str(self.target.labels[self._place(estimand)]) if estimand.name in _MEASURES else ""

    def subject(self) -> str:
        what = "positive predictive value" if self.target.only_positives else "accuracy"
        records = listed(k.with_threshold(self.voice.name(k.name)) for k in self.target.screens)
        return f"the {what} of {records} as a record of {self.outcome}"

    def models(self, method: str, cite: Cite) -> Iterator[str]:
        if "auc" in self.target.names:
            yield (
                "For the area under the ROC curve, each row was placed among the weighted charts "
                f"of the other class ({cite('DeLong et al. 1988')})."
            )

    def counts_behind(self, estimand: Estimand, charts: Array) -> list[float]:
        """List the cells of the two-by-two table, which its measures and total would give away."""
        k, name = self._place(estimand), estimand.name
        if name == "prevalence" or (name in OF_SCORES and self.target.screens[k].is_score):
            return []
        return self.cells(k, charts, {"ppv": (1,), "npv": (0,)}.get(name, (0, 1)))

    def cells(self, record: int, charts: Array, sides: tuple[int, ...] = (0, 1)) -> list[float]:
        flags, true = self.sample.values["flags"][record], self.sample.true.outcome
        return [(charts & (flags == side) & (true == y)).sum() for side in sides for y in (0, 1)]

    def answer(self) -> list[Block]:
        heading = (
            f"{capitalised(self.subject())}, with {100 * self.lookup.default_level:g}% intervals"
        )
        blocks: list[Block] = []
        for group in self.shown_groups():
            caption = heading if group.label is None else f"The same, for {self.group_name(group)}"
            blocks += [Caption(caption), self._table(group)]
        blocks += self.left_out()
        if self.target.only_positives:
            blocks.append(f"There is no sensitivity: {WHY_ONLY_PPV}")
        return [*blocks, describe_analysis(self)]

    def figures(self) -> Figures:
        plots = {
            "auc": ("The ROC curve.", roc),
            "brier": ("Calibration, in bands of the score.", calibration),
        }
        shown = [plot for name, plot in plots.items() if name in self.target.names]
        return {"Answer": {k: partial(draw, self, self.lookup.everyone, None) for k, draw in shown}}

    def _place(self, estimand: Estimand) -> int:
        return 0 if estimand.arm is None else self.target.labels.index(estimand.arm)

    def _table(self, group: Group) -> pd.DataFrame:
        proxies, cells = self.target.labels, dict[str, dict[Name, str]]()
        for estimand in all_estimands(group.target):
            effect = group.effect(estimand, self.analysis.lead_method, self.lookup.default_level)
            text = HIDDEN if self.would_expose(group, estimand) else with_interval(effect, _PLACES)
            for proxy in proxies if estimand.arm is None else [estimand.arm]:
                cells.setdefault(self.name_of(estimand), {})[proxy] = text
        table = pd.DataFrame(list(cells.values()), list(cells), proxies)
        return table.rename(columns=self.voice.name)


def roc(words: AccuracyWords, group: Group, ax: Axes | None) -> Axes:
    """A dot marks each threshold."""
    is_ours, voice, screens = ax is None, words.voice, words.target.screens
    method, level = words.analysis.lead_method, words.lookup.default_level
    ax, counts = _square(ax), _corrected_counts(group, method)
    for k, (screen, area) in enumerate(zip(screens, group.target.estimands("auc"), strict=True)):
        effect = group.effect(area, method, level)
        if np.isnan(effect.estimate) or words.would_expose(group, area):
            continue
        score = outcome_record(group.analysis.sample, k)
        rows = _scored_rows(group, score)
        cuts, (hits, alarms) = roc_curve(score[rows], counts[:, rows])
        shown = _spaced(hits + alarms)
        if voice.min_cell > 1:
            shown = _after_enough_charts(cuts, score[rows & group.analysis.sample.charts], voice)
        label = f"{voice.name(screen.name)}: AUC {with_interval(effect, 3)}"
        ax.plot(alarms[shown], hits[shown], color=f"C{k}", label=label, clip_on=False)
        charts = group.analysis.sample.charts & rows
        if screen.threshold is not None and not voice.is_small(words.cells(k, charts)):
            place = (cuts >= screen.threshold).sum()
            ax.plot(alarms[place], hits[place], "o", color=f"C{k}", clip_on=False)
    ax.set(xlabel="1 − specificity", ylabel="Sensitivity", xlim=(0, 1), ylim=(0, 1))
    legend_above(ax, grows=is_ours)
    return ax


def _spaced(distance: Array) -> Array:
    """Points at even ``distance`` along a curve, each with the one before, as a tie needs both."""
    if len(distance) <= _MOST_POINTS:
        return np.arange(len(distance))
    after = np.searchsorted(distance, np.linspace(0, distance[-1], _MOST_POINTS // 2)[1:])
    return np.unique([0, *(after - 1), *after, len(distance) - 1])


def _after_enough_charts(cuts: Array, read: Array, voice: Voice) -> Array:
    """The points of a curve between which lie several charts, so that no step is one patient's."""
    passed = np.append(0, np.searchsorted(np.sort(-read), -cuts, side="right"))
    points = [0]
    for point in np.flatnonzero(np.diff(passed)) + 1:
        if min(passed[point] - passed[points[-1]], passed[-1] - passed[point]) >= voice.min_cell:
            points.append(int(point))
    return np.array([*points, len(cuts)])


def roc_curve(score: Array, counts: Array) -> tuple[Array, Array]:
    """The scores from the highest down; and for each row of ``counts``, the share that is flagged
    before the first of them and at each. A corrected count may be negative, so it is made to rise.
    """
    cuts, which = np.unique(-score, return_inverse=True)
    reached = (np.bincount(which, row).cumsum() / row.sum() for row in counts)
    rising = [isotonic_regression(shares).x.clip(0, 1)[:-1] for shares in reached]
    return -cuts, np.array([[0.0, *shares, 1.0] for shares in rising])


def calibration(words: AccuracyWords, group: Group, ax: Axes | None) -> Axes:
    screens = words.target.screens
    method = words.analysis.lead_method
    level = words.lookup.default_level
    if not any(screen.is_probability for screen in screens):
        raise ValueError("Calibration is for probabilities, and no proxy lies within 0 and 1.")
    is_ours, voice = ax is None, words.voice
    analysis, ax, top = group.analysis, _square(ax), 0.0
    (prevalence,) = group.target.estimands("prevalence")
    mass = analysis.design.mass * analysis.predictions.columns.get("eligible_prob", 1.0)
    for k, screen in enumerate(screens):
        if not screen.is_probability:
            continue
        score, points = outcome_record(analysis.sample, k), []
        for rows in _bands(score, _scored_rows(group, score), analysis.design.validated):
            if voice.is_small((rows & analysis.sample.charts).sum()):
                continue
            effect = measure(analysis.estimates[method], prevalence, method, level, rows)
            mean = np.average(score[rows], weights=mass[rows])
            points.append([mean, np.clip(effect.estimate, 0, 1), effect.ci_low, effect.ci_high])
        x, y, low, high = np.reshape(points, (-1, 4)).T
        ax.vlines(x, low, high, color=f"C{k}", alpha=0.5)
        ax.plot(x, y, "o-", color=f"C{k}", label=voice.name(screen.name), clip_on=False)
        top = np.nanmax([top, *x, *high])
    ax.set(xlabel="Mean score", ylabel=f"Share with the outcome, and {100 * level:g}% interval")
    ax.set(xlim=(0, top), ylim=(0, top))
    legend_above(ax, grows=is_ours)
    return ax


def _bands(score: Array, rows: Array, validated: Array) -> list[Array]:
    """Each has about as many charts. A tie that fills a band is kept apart from other scores."""
    levels, charts = np.unique(score[rows & validated], return_counts=True)
    if not len(levels):
        return []
    count = _count_bands(charts.sum())
    is_alone = (charts >= min(_CHARTS_PER_BAND, charts.sum() / count)) | (len(levels) <= count)
    rest = np.repeat(np.arange(len(levels)), charts * ~is_alone)
    parts = min(_count_bands(len(rest)), len(rest))
    is_last = is_alone | np.append(is_alone[1:], True)
    is_last[rest[(len(rest) - 1) * np.arange(1, parts) // parts]] = True
    ends = np.flatnonzero(is_last)
    while len(ends) > count:  # join the two neighbours with the fewest charts
        passed = np.append(0, charts.cumsum()[ends])
        ends = np.delete(ends, np.argmin(passed[2:] - passed[:-2]))
    band = np.searchsorted(levels[ends[:-1]], score)
    return [rows & (band == k) for k in range(len(ends))]


def _count_bands(n_charts: int) -> int:
    return int(np.clip(n_charts // _CHARTS_PER_BAND, 2, _MOST_BANDS))


def _corrected_counts(group: Group, method: str) -> Array:
    """What each row adds to the cases, and to the others."""
    estimate = group.analysis.estimates[method]
    design, corrected = estimate.design, estimate.corrected[0]
    # The outcome is the first column, and with eligibility E is the last.
    columns = [0] if estimate.eligible_share is None else [0, -1]
    guess = np.broadcast_to(corrected.projection[columns], (len(columns), len(design)))
    residual = corrected.residual[columns]
    if estimate.eligible_share is None:
        guess, residual = (
            np.vstack([guess, np.ones(len(design))]),
            np.vstack([residual, 0 * residual]),
        )
    counts = np.zeros(guess.shape) if method == "ipw" else guess.copy()
    known = design.known
    counts[:, known] += (residual + guess[:, known] - counts[:, known]) / corrected.prob[known]
    return design.mass * np.array([counts[0], counts[1] - counts[0]])


def _scored_rows(group: Group, score: Array) -> Array:
    return ~np.isnan(score) if group.rows is None else group.rows & ~np.isnan(score)


def _square(ax: Axes | None) -> Axes:
    ax = axes_or_new(ax, 4.8, 5.0)
    ax.axline((0, 0), slope=1, color="0.7", linewidth=1, zorder=0)
    return ax
