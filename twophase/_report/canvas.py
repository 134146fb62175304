"""New axes, and legends and row labels that leave room for users' long words."""

from collections.abc import Iterable
from textwrap import fill
from typing import Any

import numpy as np

from twophase._display import import_pyplot
from twophase._types import Array, Axes

LINE_INCHES, LETTER_INCHES = 0.19, 0.085
LONGEST_AXIS_LABEL, _LONGEST_LINE = 60, 44
_ROW_GAP = 0.45  # in lines


def axes_or_new(ax: Axes | None, height: float = 3.6, width: float = 6.4) -> Axes:
    if ax is None:
        _, ax = import_pyplot().subplots(figsize=(width, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def wrapped(text: str, width: int = _LONGEST_LINE) -> str:
    return fill(text, width, break_on_hyphens=False)


def width_of(texts: Iterable[str]) -> float:
    """In inches, roughly."""
    lines = [line for text in texts for line in text.splitlines()]
    return LETTER_INCHES * max(map(len, lines), default=0)


def row_centres(labels: list[str]) -> Array:
    """In lines from the top. A row is as deep as its wrapped label."""
    depths = np.array([label.count("\n") + 1 + _ROW_GAP for label in labels])
    return depths.cumsum() - depths / 2


def label_rows(ax: Axes, centres: Array, labels: list[str]) -> None:
    ax.set_yticks(centres, labels, parse_math=False)
    ax.set_ylim(centres.max(initial=0) + 1.2, -0.3)


def legend_above(ax: Axes, n_columns: int = 1, grows: bool = False) -> None:
    """Users' labels are shown as written, even those that start with _ or hold $.

    If the figure is ours it ``grows``, so that the legend takes nothing from the plot.
    """
    drawn = [*ax.lines, *ax.patches, *ax.collections]
    handles = [h for h in drawn if not str(h.get_label()).startswith(("_child", "_nolegend"))]
    handles = [handle for handle in handles if handle.get_label()]
    labels = [" " + wrapped(str(handle.get_label())).replace("\n", "\n ") for handle in handles]
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
    legend = ax.legend(handles, labels, frameon=False, ncols=n_columns, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)
    if grows:
        figure: Any = ax.figure
        n_lines = sum(label.count("\n") + 1.2 for label in labels) / n_columns
        figure.set_figheight(figure.get_figheight() + LINE_INCHES * n_lines)
