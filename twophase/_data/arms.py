"""Read the treatment and its proxy as indicators of the same arms."""

from typing import Any

import numpy as np

from twophase._data.columns import Columns
from twophase._data.roles import Roles
from twophase._data.variable import Variable
from twophase._types import Array

_MAX_ARMS = 20


def read_arms(columns: Columns, roles: Roles) -> tuple[list[Any], dict[Any, Array]]:
    """The arms' labels, the reference last; and for each column, an indicator row for each arm."""
    if roles.treatment is None:
        return [], {}
    variables = [columns[k] for k in (roles.treatment, roles.treatment_proxy) if k is not None]
    for variable in variables:
        _check_labels(variable, roles)
    true, proxy = variables[0], variables[-1]
    places = proxy.positions_in(true)
    strays = [label for label, place in zip(proxy.labels, places, strict=True) if place is None]
    if len(true.levels) + len(strays) > max(len(true.levels), 2):
        raise ValueError(
            f"Columns {true.name!r} and {proxy.name!r} have different labels: no validated row "
            f"has {strays[:6]}, and the true labels are {true.labels}. Spell them alike, validate "
            "rows of that arm, or pass a code in missing_codes={column: codes}."
        )
    arms = Variable.of([*true.labels, *strays], "exact")
    order = _order(arms, roles)
    indicators = {}
    for variable in variables:
        places = variable.positions_in(arms)
        rows = [variable.by_level(place == arm for place in places) for arm, _ in order]
        indicators[variable.name] = np.array(rows)
    return [label for _, label in order], indicators


def _check_labels(variable: Variable, roles: Roles) -> None:
    name, labels = variable.name, variable.labels
    if variable.kind == "date":
        raise variable.date_error()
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
    is_named = roles.treated is not None or roles.reference is not None
    if not is_named and any(level.answer is None for level in variable.levels):
        raise ValueError(
            f"Column {name!r} has the labels {labels}. Say which is treated with treated=."
        )


def _order(arms: Variable, roles: Roles) -> list[tuple[int, Any]]:
    """Each arm's position and label. An arm with no rows is at -1, and the counts will show it."""
    wanted = {"treated": roles.treated, "reference": roles.reference}
    wanted = {role: label for role, label in wanted.items() if label is not None}
    named = {}
    for role, label in (wanted or {"treated": 1, "reference": 0}).items():
        place = arms.find(label)
        if place is None and len(arms.levels) > 1:
            raise ValueError(
                f"{role}={label!r} is not a label of column {roles.treatment!r}, which has "
                f"{arms.labels}. Give the treatment and its proxy the same labels, and name one."
            )
        named[role] = (-1, label) if place is None else (place, arms.labels[place])
    if len(named) == 2 and named["treated"] == named["reference"]:
        raise ValueError("treated= and reference= name the same arm. Leave one of them out.")
    others = [arm for arm in enumerate(arms.labels) if arm not in named.values()]
    if len(others) + len(named) < 2:
        others = [(-1, "other")]
    first, last = ([named[role]] if role in named else [] for role in ("treated", "reference"))
    return first + others + last
