"""Read the treatment and its proxy as indicators of the same arms."""

from typing import Any

import numpy as np
import pandas as pd

from twophase._data.columns import as_written, find_label, read_labels
from twophase._data.roles import Roles
from twophase._types import Array

_MAX_ARMS = 20


def read_arms(frame: pd.DataFrame, roles: Roles) -> tuple[list[Any], dict[Any, Array]]:
    """The arms' labels, the reference last; and for each column, an indicator row for each arm."""
    if roles.treatment is None:
        return [], {}
    names = [name for name in (roles.treatment, roles.treatment_proxy) if name is not None]
    read = {name: read_labels(frame[name]) for name in names}
    shown = {name: _as_written(frame[name], *read[name]) for name in names}
    true, labels = shown[roles.treatment], shown[names[-1]] | shown[roles.treatment]
    for name in names:
        _check_count(name, list(shown[name].values()), roles)
        if roles.treated is None and roles.reference is None and not {*shown[name]} <= {0.0, 1.0}:
            raise ValueError(
                f"Column {name!r} has the labels {list(shown[name].values())}. Say which is "
                "treated with treated=."
            )
    if len(labels) > max(len(true), 2):
        strays = [label for level, label in labels.items() if level not in true]
        raise ValueError(
            f"Columns {roles.treatment!r} and {roles.treatment_proxy!r} have different labels: no "
            f"validated row has {strays[:6]}, and the true labels are {list(true.values())}. Spell "
            "them alike, validate rows of that arm, or pass a code in missing_codes={column: "
            "codes}."
        )
    order = _order(labels, roles)
    indicators = {}
    for name, (codes, levels) in read.items():
        table = [[*(level == arm for level in levels), np.nan] for arm in order]
        indicators[name] = np.array(table, dtype=float).take(codes, axis=1)
    return [labels.get(arm, arm) for arm in order], indicators


def _as_written(column: pd.Series, codes: Array, levels: list[Any]) -> dict[Any, Any]:
    """The caller's first spelling of each level."""
    firsts = column.iloc[[(codes == k).argmax() for k in range(min(len(levels), _MAX_ARMS + 1))]]
    return {level: as_written(value) for level, value in zip(levels, firsts.tolist(), strict=False)}


def _check_count(name: Any, labels: list[Any], roles: Roles) -> None:
    if len(labels) > _MAX_ARMS:
        raise ValueError(
            f"Column {name!r} has over {_MAX_ARMS} levels, such as {labels[:6]}, which is more "
            "arms than can be compared. Band it first. A score belongs in auxiliary=."
        )
    if len(labels) > 2 and (roles.reference is None or roles.treated is not None):
        raise ValueError(
            f"Column {name!r} must have two levels, but has {len(labels)}: {labels[:6]}. Correct "
            "stray values, or pass a code for 'unknown' in missing_codes=. If these are arms, name "
            "the one to compare with in reference=, and leave out treated=. A score belongs in "
            "auxiliary=."
        )


def _order(labels: dict[Any, Any], roles: Roles) -> list[Any]:
    levels, written = list(labels), list(labels.values())
    named = {}
    for role, label in (("treated", roles.treated), ("reference", roles.reference)):
        if label is not None:
            named[role] = find_label(label, levels)
            if named[role] not in levels and len(levels) > 1:
                raise ValueError(
                    f"{role}={label!r} is not a label of column {roles.treatment!r}, which has "
                    f"{written}. Give the treatment and its proxy the same labels, and name one."
                )
    if len(set(named.values())) < len(named):
        raise ValueError("treated= and reference= name the same arm. Leave one of them out.")
    if not named:
        return [1.0, 0.0]
    others = sorted((k for k in levels if k not in named.values()), key=lambda k: (str(type(k)), k))
    if len(others) + len(named) < 2:  # the missing arm is reported with the counts
        others = ["other"]
    first, last = ([named[role]] if role in named else [] for role in ("treated", "reference"))
    return first + others + last
