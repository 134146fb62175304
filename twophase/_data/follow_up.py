"""Read the time to an event, and a competing event."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.columns import Columns
from twophase._data.labels import DURATIONS
from twophase._data.roles import Roles
from twophase._data.sample import Variables
from twophase._data.variable import DAY
from twophase._types import Array


def read_follow_up(columns: Columns, roles: Roles) -> dict[Any, Array]:
    names = [roles.time, roles.time_proxy, roles.competing, roles.competing_proxy]
    return {name: columns[name].numbers() for name in names if name is not None}


def read_horizon(horizon: Any, columns: Columns, roles: Roles) -> float:
    """In the units in which the times are read."""
    number = horizon
    if isinstance(horizon, DURATIONS):
        if columns[roles.time].kind != "duration":
            raise ValueError(
                f"horizon is a duration, but column {roles.time!r} holds numbers of unknown units. "
                "Give horizon as a number in those units."
            )
        number = pd.Timedelta(horizon) / DAY
    if not isinstance(number, Real) or isinstance(number, bool) or not 0 < float(number) < np.inf:
        raise ValueError(
            f"horizon must be a number above 0, in the units of time=, not {horizon!r}."
        )
    return float(number)


def find_faults(seen: Variables, roles: Roles, proxies: dict[Any, Any]) -> dict[str, Array]:
    """Follow-up that cannot be, with the rows that have it."""
    if seen.time is None:
        return {}
    outcome, time, competing = (
        proxies.get(k, k) for k in (roles.outcome, roles.time, roles.competing)
    )
    faults = {f"Column {time!r} (time) is negative": seen.time < 0}
    for name, flag in ((outcome, seen.outcome), (competing, seen.competing)):
        if flag is not None:
            is_wrong = ~np.isin(flag, (0, 1)) & ~np.isnan(flag)
            faults[f"Column {name!r} must mark an event with 0 and 1, but does not"] = is_wrong
    if seen.competing is not None:
        are_both = seen.outcome * seen.competing == 1
        faults[f"Columns {outcome!r} and {competing!r} both mark an event"] = are_both
    return {fault: rows for fault, rows in faults.items() if rows.any()}


def check_follow_up(true: Variables, roles: Roles, columns: Columns) -> None:
    for fault, rows in find_faults(true, roles, {}).items():
        raise ValueError(
            f"{fault} on {columns.describe(rows)}. Give each row the time from baseline to its "
            "first event or to censoring, and mark that first event alone. For a status such as 0, "
            "1 and 2, name the event with event=."
        )
