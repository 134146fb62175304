"""The estimates in pictures. Each plot takes matplotlib axes, or makes them, and returns them."""

from itertools import cycle
from typing import Any

import numpy as np

from twophase._helpers import as_list, capitalised, check_choice
from twophase._inference.effects import Effect, decimals
from twophase._input.times import tied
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
from twophase._report.text import with_interval
from twophase._report.words import METHOD_NAMES, Words
from twophase._types import Axes

_PLOT_INCHES = 3.6

_ARGUMENTS = {
    "forest": ["estimand", "methods", "arm"],
    "curves": ["methods", "band"],
    "overlap": [],
    "weights": [],
    "balance": [],
    "influence": ["estimand", "method", "arm", "name_rows"],
    "flow": [],
}
_STYLES = ["-", "--", ":", "-."]
_FIRST_LINE, _LINE = 42, 13  # points below the axis


def forest(
    effects: list[Effect],
    label: str,
    is_log: bool,
    ax: Axes | None,
    has_null: bool = True,
    method_names: dict[str, str] = METHOD_NAMES,
) -> Axes:
    """A block of rows for each title, with the numbers in a column at the right."""
    rows, places = _rows(effects, method_names), decimals(effects, is_report=True, is_ratio=is_log)
    labels = [wrapped(text) for text, _ in rows]
    numbers = ["" if effect is None else with_interval(effect, places) for _, effect in rows]
    centres, width = row_centres(labels), width_of(labels) + _PLOT_INCHES + width_of(numbers)
    ax = axes_or_new(ax, 1.1 + LINE_INCHES * centres[-1], width)
    for y, (_, effect), text in zip(centres, rows, numbers, strict=True):
        if effect is None:
            continue
        colour, marker = ("0.45", "s") if effect.method == "naive" else ("C0", "o")
        face = "white" if np.isnan(effect.se) else colour
        ax.plot([effect.ci_low, effect.ci_high], [y, y], color=colour)
        ax.plot(effect.estimate, y, marker, color=colour, markerfacecolor=face)
        ax.text(1.02, y, text, transform=ax.get_yaxis_transform(), va="center")
    if has_null:
        ax.axvline(float(is_log), color="0.7", linewidth=1, zorder=0)
    if is_log:
        _log_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=5)
    label_rows(ax, centres, labels)
    for tick, (_, effect) in zip(ax.get_yticklabels(), rows, strict=True):
        tick.set_fontweight("bold" if effect is None else "normal")
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    label = f"{label}, with {100 * effects[0].level:g}% interval"
    ax.set_xlabel(wrapped(label, LONGEST_AXIS_LABEL), parse_math=False)
    return ax


def _rows(effects: list[Effect], method_names: dict[str, str]) -> list[tuple[str, Effect | None]]:
    """The label of each. A heading has no effect."""
    if len({effect.method for effect in effects}) == 1 and len(effects) > 1:
        return [(effect.title, effect) for effect in effects]
    has_headings = len({effect.title for effect in effects}) > 1
    rows: list[tuple[str, Effect | None]] = []
    for k, effect in enumerate(effects):
        if has_headings and (k == 0 or effect.title != effects[k - 1].title):
            rows.append((effect.title, None))
        rows.append((method_names[effect.method], effect))
    return rows


def _log_axis(ax: Any) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator

    ax.set_xscale("log")
    decades = np.ptp(np.log10(ax.get_xlim()))
    steps = LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,))
    low, high = ax.get_xlim()
    ticks = np.array((steps if decades > 0.8 else MaxNLocator(5)).tick_values(low, high))
    is_clear = np.abs(np.log10(ticks.clip(low))) > decades / 8  # of the label at 1
    ticks = ticks[(low <= ticks) & (ticks <= high) & is_clear]
    ax.set_xticks(np.sort([*ticks, 1.0]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def unused_arguments(
    kind: str, estimand: Any, method: Any, methods: Any, arm: Any, band: bool, name_rows: bool
) -> list[str]:
    check_choice("kind", kind, _ARGUMENTS)
    is_given = {
        "estimand": as_list(estimand) != ["ate"],
        "method": method is not None,
        "methods": methods is not None,
        "arm": arm is not None,
        "band": band,
        "name_rows": name_rows,
    }
    used = {*_ARGUMENTS[kind]}
    if "methods" in used and methods is None:
        used.add("method")
    return [
        f"{name}= has no effect on this {kind!r} plot. Leave it out."
        for name in is_given
        if is_given[name] and name not in used
    ]


def risk_curves(words: Words, methods: Any, band: bool, ax: Axes | None) -> Axes:
    """The first method is shaded, and the others are dashed beside it."""
    lead, *_ = shown = words.plotted(methods)
    tables = {k: words.lookup.curves(k, None, band and k == lead, None) for k in shown}
    lines = words.curve_lines(words.sample.variables(recorded=lead == "naive"))
    is_ours, names = ax is None, [wrapped(name) for name, _ in lines.values()]
    n_lines = sum(name.count("\n") + 1 for name in names)
    ax = axes_or_new(ax, 4.1 + LINE_INCHES * n_lines, 5.6 + width_of(names))
    limits = ["band_low", "band_high"] if "band_low" in tables[lead] else ["ci_low", "ci_high"]
    for (method, table), style in zip(tables.items(), cycle(_STYLES)):
        for k, (key, (name, _)) in enumerate(lines.items()):
            rows, label = table[table.iloc[:, 0] == key], name if method == lead else None
            ax.plot(rows["time"], rows["risk"], style, color=f"C{k}", label=label)
            if method == lead:
                edges = rows[limits].T.to_numpy()
                ax.fill_between(rows["time"], *edges, color=f"C{k}", alpha=0.15, lw=0)
    for method, style in zip(tables, cycle(_STYLES)) if len(tables) > 1 else ():
        ax.plot([], [], style, color="0.3", label=words.method_names[method])
    shading = "simultaneous band" if limits[0] == "band_low" else "pointwise interval"
    time, voice = words.sample.roles.time, words.voice
    ax.set_xlabel(capitalised(voice.labels.get(time, f"Time ({time})")), parse_math=False)
    ax.set_ylabel(f"Risk, with {100 * words.lookup.default_level:g}% {shading}")
    ax.set(xlim=(0, tables[lead]["time"].max()), ylim=(0, None))
    legend_above(ax, 2 if width_of(names) < 1.7 else 1, is_ours)
    _numbers_at_risk(words, lead == "naive", ax)
    return ax


def _numbers_at_risk(words: Words, is_naive: bool, ax: Axes) -> None:
    """Exact numbers would show how few left between two times, so a report rounds them."""
    sample, step = words.sample, words.voice.min_cell
    seen = sample.variables(recorded=is_naive)
    rows, heading = (seen.is_seen, "Records") if is_naive else (sample.validated, "Validated rows")
    heading = f"{'Number' if sample.is_complete else heading} at risk"
    assert seen.time is not None
    times = np.union1d(seen.time, ax.get_xlim())
    ticks = [tied([tick], times).item() for tick in ax.get_xticks()]
    ticks = [tick for tick in ticks if 0 <= tick <= ax.get_xlim()[1]]
    ax.set_xticks(ticks)  # so that they stay above their numbers if the figure is resized

    def write(text: str, time: float, line: int, shift: int = 0, align: str = "center") -> None:
        ax.annotate(
            text,
            (time, 0),
            (shift, -_FIRST_LINE - _LINE * line),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            ha=align,
            va="top",
            fontsize=9,
            parse_math=False,
            annotation_clip=False,
        )

    if step > 1:
        heading += f", rounded up to a multiple of {step}"
    write(heading, 0, 0, -12, "left")
    line = 1
    for name, own in words.curve_lines(seen).values():
        write(name := wrapped(name), 0, line, -22, "right")
        for tick in ticks:
            count = (seen.time[rows & own] >= tick).sum()
            write(f"{step * int(np.ceil(count / step)):,}", tick, line)
        line += name.count("\n") + 1
