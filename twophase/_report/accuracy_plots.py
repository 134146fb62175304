"""The ROC curve and the calibration of scores, from the corrected counts."""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from twophase._inference.effects import measure
from twophase._inference.groups import Group
from twophase._input.screens import Screen
from twophase._report.canvas import axes_or_new, legend_above
from twophase._report.text import with_interval
from twophase._report.voice import Voice
from twophase._targets.means import outcome_record
from twophase._types import Array, Axes

_MOST_POINTS = 2000
_MOST_BANDS, _CHARTS_PER_BAND = 10, 25


def roc(group: Group, screens: list[Screen], method: str, level: float, ax: Axes | None) -> Axes:
    """A dot marks each threshold."""
    is_ours, voice = ax is None, group.target.voice
    ax, counts = _square(ax), _corrected_counts(group, method)
    for k, (screen, area) in enumerate(zip(screens, group.target.estimands("auc"), strict=True)):
        effect = group.effect(area, method, level)
        if np.isnan(effect.estimate) or group.would_expose(area):
            continue
        score = outcome_record(group.analysis.sample, k)
        rows = _scored_rows(group, score)
        cuts, (hits, alarms) = roc_curve(score[rows], counts[:, rows])
        shown = np.unique(np.linspace(0, len(hits) - 1, _MOST_POINTS).astype(int))
        if voice.min_cell > 1:
            shown = _after_enough_charts(cuts, score[rows & group.analysis.sample.charts], voice)
        label = f"{voice.name(screen.name)}: AUC {with_interval(effect, 3)}"
        ax.plot(alarms[shown], hits[shown], color=f"C{k}", label=label, clip_on=False)
        sensitivity = replace(area, name="sensitivity")
        if screen.threshold is not None and not group.would_expose(sensitivity):
            place = (cuts >= screen.threshold).sum()
            ax.plot(alarms[place], hits[place], "o", color=f"C{k}", clip_on=False)
    ax.set(xlabel="1 − specificity", ylabel="Sensitivity", xlim=(0, 1), ylim=(0, 1))
    legend_above(ax, grows=is_ours)
    return ax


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


def calibration(
    group: Group, screens: list[Screen], method: str, level: float, ax: Axes | None
) -> Axes:
    if not any(screen.is_probability for screen in screens):
        raise ValueError("Calibration is for probabilities, and no proxy lies within 0 and 1.")
    is_ours, voice = ax is None, group.target.voice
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
    """Each has about as many charts."""
    read = score[rows & validated]
    count = int(np.clip(len(read) // _CHARTS_PER_BAND, 2, _MOST_BANDS))
    levels = np.unique(read)
    if len(levels) > count:
        levels = np.unique(np.quantile(read, np.arange(1, count + 1) / count, method="lower"))
    band = np.searchsorted(levels[:-1], score)
    return [rows & (band == k) for k in range(len(levels))]


def _corrected_counts(group: Group, method: str) -> Array:
    """What each row adds to the cases, and to the others."""
    estimate = group.analysis.estimates[method]
    design, corrected = estimate.design, estimate.scores[0]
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
