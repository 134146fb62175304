"""The caller's frame and roles, once every code in them has been given its meaning."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from twophase._data.columns import Columns
from twophase._data.frames import as_list
from twophase._data.missing_codes import blank_missing_codes
from twophase._data.proxies import set_unsure_aside
from twophase._data.roles import Roles, check_roles
from twophase._data.status import split_status
from twophase._types import Blocks, Unused

MOST_GROUPS = 50


@dataclass(frozen=True)
class Cohort:
    """``unsure`` has an indicator of each answer, such as 'unsure', that a proxy has to itself."""

    columns: Columns
    roles: Roles
    unsure: Blocks
    notes: list[str]
    problems: list[str]


def read_cohort(frame: pd.DataFrame, roles: Roles) -> Cohort:
    check_roles(frame, roles)
    columns, counts = blank_missing_codes(Columns(frame), roles)
    notes: list[str] = []
    problems: list[str] = []
    if counts:
        notes.append(f"Codes for missing values were read as gaps: {counts}.")
    elif as_list(roles.missing_codes):
        problem = Unused(
            f"missing_codes={roles.missing_codes!r} has no effect: no value is one of them. A list "
            "applies to the phase-two columns alone; name any other as {column: codes}."
        )
        problems.append(problem)
    columns, unsure, unsure_notes = set_unsure_aside(columns, roles)
    columns, roles, status_notes = split_status(columns, roles)
    roles = replace(roles, categories=_few_levelled(columns, roles))
    return Cohort(columns, roles, unsure, notes + unsure_notes + status_notes, problems)


def _few_levelled(columns: Columns, roles: Roles) -> list[Any]:
    """The categories that the models can give an indicator for each level, and their proxies."""
    names = [k for k in roles.categories if not columns[k].has_more_levels(MOST_GROUPS)]
    names = [k for k in names if not columns[k].has_numbers or columns[k].has_more_levels(2)]
    for name in [k for k in names if k in roles.proxies]:
        proxy = columns[roles.proxies[name]]
        if not proxy.has_more_levels(MOST_GROUPS) and None not in proxy.positions_in(columns[name]):
            names.append(proxy.name)
    return names
