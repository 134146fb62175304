"""Plots that check a fit."""

from typing import Any

import numpy as np
import pandas as pd

from twophase._inference.analysis import Analysis
from twophase._input.design import effective_size
from twophase._report.canvas import (
    LINE_INCHES,
    LONGEST_AXIS_LABEL,
    axes_or_new,
    label_rows,
    legend_above,
    row_centres,
    width_of,
    wrapped,
)
from twophase._report.diagnostics import (
    balance_table,
    least_balanced,
    shown_propensity,
)
from twophase._report.flow import count_flow
from twophase._report.words import HIDDEN, Voice, Words
from twophase._types import Array, Axes

_N_BINS = 40


def bias_bounds(table: pd.DataFrame, label: str, level: float, ax: Axes | None) -> Axes:
    """Each scenario stands at the equal strengths that would give the same bound."""
    ax, c_y, c_d = axes_or_new(ax), table["outcome_strength"], table["treatment_strength"]
    factor = c_y * c_d / (1 - c_d)
    table = table.assign(x=100 * (np.sqrt(factor**2 + 4 * factor) - factor) / 2).sort_values("x")
    ax.fill_between(
        table["x"],
        table["ci_low"],
        table["ci_high"],
        color="C0",
        alpha=0.15,
        lw=0,
        label=f"with {100 * level:g}% limits",
    )
    ax.fill_between(
        table["x"],
        table["low"],
        table["high"],
        color="C0",
        alpha=0.45,
        lw=0,
        label="possible effects",
    )
    for row in table[table["benchmark"] != ""].itertuples():
        ax.axvline(row.x, color="0.4", linestyle=":", linewidth=1)
        place: dict[str, Any] = {
            "transform": ax.get_xaxis_transform(),
            "rotation": 90,
            "va": "top",
            "ha": "left",
        }
        ax.text(
            row.x, 0.98, wrapped(f"as {row.benchmark}", 30), fontsize=8, parse_math=False, **place
        )
    ax.axhline(0, color="0.5", linewidth=1)
    ax.set_xlabel("Variation that a missing confounder explains, %")
    ax.set_ylabel(label, parse_math=False)
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def overlap(words: Words, ax: Axes | None) -> Axes:
    arms, weight, propensity = words.analysis.validated_arms()
    is_ours = ax is None
    ax, propensity = axes_or_new(ax), shown_propensity(arms, propensity)
    for rows, name in zip(arms == 1, words.arms, strict=True):
        share = weight[rows] / weight[rows].sum()
        bars = _histogram(propensity[rows], share, 1.0, words.voice)
        ax.stairs(*bars, fill=True, alpha=0.55, label=name)
    first = words.arms[0]
    what = f"the {first} arm" if len(arms) == 2 else "the row's own arm"
    ax.set(xlim=(0, 1), ylabel="Share of the arm")
    ax.set_xlabel(wrapped(f"Estimated probability of {what}", LONGEST_AXIS_LABEL), parse_math=False)
    legend_above(ax, grows=is_ours)
    return ax


def _histogram(values: Array, weight: Array, top: float, voice: Voice) -> tuple[Array, Array]:
    """Heights and edges. A bin of a few rows is merged with the next, and shares its height."""
    counts, edges = np.histogram(values, _N_BINS, (0, top))
    heights, kept = np.histogram(values, edges, weights=weight)[0], [0]
    for end in range(1, _N_BINS + 1):
        if not voice.is_small([counts[kept[-1] : end].sum(), counts[end:].sum()]) or end == _N_BINS:
            kept.append(end)
    return np.add.reduceat(heights, kept[:-1]) / np.diff(kept), edges[kept]


def weights(words: Words, ax: Axes | None) -> Axes:
    _, weight, _ = words.analysis.validated_arms()
    ax = axes_or_new(ax)
    bars = _histogram(weight, np.ones(len(weight)), 1.05 * weight.max(), words.voice)
    ax.stairs(*bars, fill=True, color="0.4")
    ax.set(xlabel="Sampling weight: cohort rows that one stands for", ylabel="Validated rows")
    shown = count_flow(words.analysis).shown(words.voice)["validated"]
    count = "The" if shown == HIDDEN else f"{len(weight):,}"
    ax.set_title(f"{count} validated rows count as {effective_size(weight):,.0f}")
    return ax


def balance(words: Words, ax: Axes | None) -> Axes:
    table, cut = least_balanced(balance_table(words))
    names = words.columns
    table = table.sort_values("before", key=abs, ascending=False)
    labels = [wrapped(names.get(key, key)) for key in table.index]
    heights = row_centres(labels)
    ax = axes_or_new(ax, 1.5 + LINE_INCHES * heights.max(initial=0), 4.8 + width_of(labels))
    ax.axvspan(-0.1, 0.1, color="0.92")
    ax.axvline(0, color="0.7", linewidth=1)
    ax.plot(table["before"], heights, "o", color="0.4", markerfacecolor="white", label="before")
    ax.plot(table["after"], heights, "o", color="C0", label="after weighting")
    label_rows(ax, heights, labels)
    ax.set_xlabel(
        wrapped(f"Standardised difference from the reference arm{cut}", LONGEST_AXIS_LABEL)
    )
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def influence(analysis: Analysis, values: pd.Series, names_rows: bool, ax: Axes | None) -> Axes:
    """The rows stand in the order of their influence, which tells nothing of who they are."""
    ax, domain = axes_or_new(ax), analysis.cohort.domain
    validated = domain.expand(analysis.sample.validated.astype(float), np.nan)
    order = np.argsort(values.to_numpy(), kind="stable")
    order = order[~np.isnan(validated[order])]
    shift, is_read = values.to_numpy()[order] / len(values), validated[order] == 1
    for rows, name, colour in ((~is_read, "not validated", "0.7"), (is_read, "validated", "C0")):
        ax.plot(np.flatnonzero(rows), shift[rows], ".", color=colour, label=name, markersize=4)
    for rank in np.argsort(-np.abs(shift))[:3] if names_rows else ():
        label = f" {values.index[order[rank]]}"
        ax.text(rank, shift[rank], label, fontsize=8, va="center", parse_math=False)
    ax.set(xlabel="Rows, by their influence", ylabel="Shift in the estimate")
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
