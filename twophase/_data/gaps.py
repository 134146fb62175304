"""Gaps in columns that are otherwise seen on every row."""

from typing import Any

import numpy as np

from twophase._data.roles import Roles
from twophase._types import Array, Blocks, Remark


def fill_gaps(blocks: Blocks, names: list[Any]) -> Blocks:
    """The blocks, with each gap in those of ``names`` at the median, and marked by an indicator."""
    filled = dict(blocks)
    for name in names:
        gaps = np.isnan(next(iter(blocks[name].values())))
        if gaps.any():
            filled[name] = {
                k: np.where(gaps, _typical(v[~gaps]), v) for k, v in blocks[name].items()
            }
            filled[name][f"{name} is missing"] = 1.0 * gaps
    return filled


def _typical(values: Array) -> float:
    """The mean of an indicator, which favours neither level."""
    return float(values.mean() if np.isin(values, (0, 1)).all() else np.median(values))


def describe_gaps(
    gaps: dict[Any, Array], records: dict[Any, str], roles: Roles, validated: Array
) -> list[Remark]:
    """A note for each column whose gaps will be filled. ``records`` gives the role of each."""
    notes = []
    stray = {name: "by" if name == roles.by else "in stray_gaps" for name in roles.filled}
    for name, role in (records | stray).items():
        missing = gaps[name]
        if missing.all() or ((~validated).sum() >= 10 and missing[~validated].all()):
            remedy = "" if role == "by" else ", or list it as an ordinary covariate"
            raise ValueError(
                f"Column {name!r} ({role}) must be seen in phase one, but is missing on every row "
                f"that is not validated. Leave it out{remedy}."
            )
        if missing.any():
            rest = "rows, which the models see through an indicator."
            if role == "in stray_gaps":
                rest += (
                    " That assumes it confounds nothing where it is missing, as when it was "
                    "unknown to whoever chose the treatment."
                )
            fact = f"Column {name!r} is missing on"
            notes.append(Remark(f"{fact} {missing.sum():,} {rest}", f"{fact} some {rest}"))
    return notes
