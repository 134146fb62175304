"""What the data of a `Review` tell an analysis: who was not read, and why."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import as_list
from twophase._input.frames import Columns
from twophase._input.roles import Roles
from twophase._input.values import fold
from twophase._types import (
    ABSENT,
    DESIGN,
    DESIGN_COLUMNS,
    FREE_TEXT,
    STATUS_COLUMN,
    UNCLEAR_COLUMN,
    Array,
    FreeText,
    Remark,
)

_NOTABLE_SHARE = 0.05  # of the drawn charts


def without_free_text(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Drop the reviewers' notes, since a fit keeps its frame and may be asked for any column."""
    names = frame.attrs.get(FREE_TEXT, [])
    is_free = np.array([_is_free_text(column, names) for _, column in frame.items()], dtype=bool)
    if not is_free.any():
        return frame
    if used := [name for name in frame.columns[is_free] if name in roles.named]:
        raise ValueError(
            f"Column {used[0]!r} is a review's free text, which may identify a patient, so no "
            "analysis takes it. Code what you need from it in another column."
        )
    return frame.loc[:, ~is_free]


def _is_free_text(column: pd.Series, names: list[str]) -> bool:
    """Know notes by the attrs, which outlast a conversion, or by type, which outlasts a join."""
    if column.name in names and column.dtype.kind not in "biuf":
        return True
    if column.dtype != object and getattr(column.dtype, "storage", None) != "python":
        return False
    return FreeText in set(map(type, column.to_numpy(dtype=object)))


def has_status(frame: pd.DataFrame, *statuses: str) -> Array:
    """Mark the rows with one of these statuses: none, unless this is the frame of a review."""
    if list(frame.columns).count(STATUS_COLUMN) != 1:
        return np.zeros(len(frame), dtype=bool)
    return frame[STATUS_COLUMN].isin(statuses).to_numpy()


def awaiting_a_wave(frame: pd.DataFrame) -> Array:
    """The rows that a refresh added, and that no wave has given a chance yet."""
    return has_status(frame, "new")


def check_all_had_a_chance(frame: pd.DataFrame) -> None:
    if count := int(awaiting_a_wave(frame).sum()):
        raise ValueError(
            f"{count:,} rows are new since the last wave, so they had no chance of review. Draw a "
            "wave for them, from first_wave(review.data, ...). Or analyse the old rows alone: "
            "review.data.query('sampling_prob > 0')."
        )


def count_absent(frame: pd.DataFrame, which: str) -> int:
    """Count the "rows" that withdrew with their records, or those of them that were "drawn".

    It is zero for a part of the review's data, since we cannot tell who belonged in that part.
    """
    counts = frame.attrs.get(ABSENT, {})
    return counts[which] if counts.get("remaining") == len(frame) else 0


def with_drawn(columns: Columns, roles: Roles) -> Roles:
    """Take ``selected`` from a review's data, if the call left it out."""
    name = _selected_column(columns.frame)
    drawn, is_unread = _flag(columns.frame, name), has_status(columns.frame, "not drawn")
    if roles.selected is not None or name in roles.named or not drawn.any():
        return roles
    names = roles.analysed if roles.eligible is None else [roles.eligible]
    has_gap = np.logical_or.reduce([columns[k].gaps for k in names if k not in roles.filled])
    is_of_charts = has_gap[~drawn].all() and not drawn[is_unread].any()
    is_review = STATUS_COLUMN in columns.frame
    return replace(roles, selected=name) if is_review and is_of_charts else roles


def _selected_column(frame: pd.DataFrame) -> str:
    return frame.attrs.get(DESIGN, DESIGN_COLUMNS)["selected"]


def check_all_answered(given: Columns, columns: Columns, roles: Roles) -> None:
    """Refuse gaps on reviewed charts, since a question that was passed over is no lost chart.

    ``columns`` are those ``given``, with their codes as gaps.
    """
    is_read = has_status(given.frame, "reviewed") & ~_flag(given.frame, UNCLEAR_COLUMN)
    if not is_read.any():
        return
    names = [name for name in roles.analysed if name not in roles.filled]
    for name in names:
        is_read &= given[name].gaps | ~columns[name].gaps
    if roles.eligible is not None and (eligible := columns[roles.eligible]).is_yes_no:
        is_read &= eligible.numbers() == 1
    is_unread = has_status(given.frame, "not drawn")
    for name in names:
        gaps, codes = given[name].gaps, roles.missing_codes
        codes = as_list(codes.get(name) if isinstance(codes, Mapping) else codes)
        if (gaps & is_read).any() and gaps[is_unread].all() and None not in map(fold, codes):
            raise ValueError(
                f"Column {name!r} is empty on {given.describe(gaps & is_read)} of reviewed charts. "
                "If the question was not asked of them, they are not lost at random: fill in "
                "their value, as Field(otherwise=) does, or study the others with eligible=. If a "
                f"blank means 'cannot tell', pass missing_codes={{{name!r}: ['']}}."
            )


def review_remarks(frame: pd.DataFrame, validated: Array) -> tuple[list[Remark], list[Remark]]:
    """Warnings and notes on the drawn charts that this analysis cannot use."""
    if STATUS_COLUMN not in frame:
        return [], []
    is_unclear = has_status(frame, "reviewed") & ~validated & _flag(frame, UNCLEAR_COLUMN)
    drawn = _flag(frame, _selected_column(frame))
    is_withdrawn = has_status(frame, "withdrawn") & drawn
    n_rows, n_drawn = count_absent(frame, "rows"), count_absent(frame, "drawn")
    is_notable = n_drawn > _NOTABLE_SHARE * (n_drawn + drawn.sum())
    problems = {
        "drawn charts are still pending, and those that were read stand for them. That is sound "
        "for an interim look if reviewers follow the worklist's order. Record them before you "
        "publish.": has_status(frame, "pending").sum(),
        "charts have an open disagreement, and those answers are left out. They are the hard "
        "charts, not a random few, so the result may be biased. Rule on them with "
        "Review.adjudicate.": has_status(frame, "disputed").sum(),
        "drawn patients withdrew with their records. If being drawn led to that, the weights are "
        "too small and the cohort has lost its likeliest cases. Keep their rows if you may; or "
        "pass sampling_prob=None, which mends the weights alone.": n_drawn * is_notable,
    }
    notes = {
        "charts did not say what was asked, and are treated as lost. That assumes they are like "
        "the clear charts with the same records.": is_unclear.sum(),
        "drawn patients withdrew, and their charts are treated as lost.": is_withdrawn.sum(),
        "patients who withdrew with their records are not in the data. The result describes "
        "those who remain.": n_rows,
    }
    return _counted(problems), _counted(notes)


def _counted(counts: dict[str, Any]) -> list[Remark]:
    return [Remark(f"{n:,} {rest}", f"Some {rest}") for rest, n in counts.items() if n]


def _flag(frame: pd.DataFrame, name: str) -> Array:
    if list(frame.columns).count(name) != 1:
        return np.zeros(len(frame), dtype=bool)
    return frame[name].isin([True]).to_numpy()
