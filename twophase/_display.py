"""Blocks of prose and tables, shown as text or as HTML, with their numbers rounded."""

import math
import textwrap
from collections.abc import Iterator
from html import escape
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

_ON_THE_ESTIMATES_SCALE = ["estimate", "se", "ci_low", "ci_high", "low", "high"]
NEGLIGIBLE = 1e-9
Block: TypeAlias = str | pd.DataFrame


def places_for(size: float, figures: int) -> int:
    """The decimals that show so many significant figures of ``size``."""
    return max(figures - 1 - math.floor(math.log10(size)), 0)


def p_value_in_print(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def in_print(table: pd.DataFrame) -> pd.DataFrame:
    """Each column of numbers as text with one number of decimals, which an estimate shares."""
    shared = None
    if {"ci_low", "ci_high"} <= set(table.columns):
        widths = (table["ci_high"] - table["ci_low"]).to_numpy(float)
        widths = widths[np.isfinite(widths) & (widths > NEGLIGIBLE)]
        shared = places_for(widths.min() / 4, 3) if len(widths) else None
    shown = table.astype(object)
    for k, (name, column) in enumerate(table.items()):
        if column.dtype.kind != "f":
            continue
        places = shared if name in _ON_THE_ESTIMATES_SCALE else None
        places = _column_decimals(column) if places is None else places
        write = p_value_in_print if name == "p_value" else f"{{:z.{places}f}}".format
        shown.iloc[:, k] = ["-" if pd.isna(value) else write(value) for value in column]
    return shown


def _column_decimals(column: pd.Series) -> int:
    """Three figures of a typical value, or fewer if they show every value exactly."""
    sizes = column.abs().to_numpy(float, na_value=np.nan)
    sizes = sizes[np.isfinite(sizes) & (sizes > NEGLIGIBLE)]
    most = places_for(float(np.median(sizes)), 3) if len(sizes) else 0
    return next((k for k in range(most) if np.allclose(sizes.round(k), sizes, 1e-9, 0)), most)


class Caption(str):
    """It says what the table after it holds."""


class Report:
    """Shows a subclass's blocks as text and in a notebook."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            textwrap.fill(block, 92, break_on_hyphens=False)
            if isinstance(block, str)
            else textwrap.indent(in_print(block).to_string(na_rep="-"), "  ")
            for block in self._blocks()
        )

    def _repr_html_(self) -> str:
        return to_html(self._blocks())


def to_html(blocks: list[Block], numbers: Iterator[int] | None = None) -> str:
    """With ``numbers``, each caption gets one, and stands in its table."""
    parts, caption = [], ""
    for block in blocks:
        if isinstance(block, Caption) and numbers is not None:
            caption = f"<caption><strong>Table {next(numbers)}.</strong> {escape(block)}</caption>"
        elif isinstance(block, str):
            parts.append(f"<p>{escape(block)}</p>")
        else:
            table = in_print(block).to_html(na_rep="-", escape=True, border=0)
            parts.append(table.replace(">", f">{caption}", 1))
            caption = ""
    return "".join(parts)


def import_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot
