"""A review of recorded events alone. The other rows are taken to have had no event."""

from dataclasses import replace
from typing import Any

import numpy as np

from twophase._data.cohort import Cohort
from twophase._data.columns import Columns
from twophase._data.outcome import read_outcome
from twophase._data.roles import Roles
from twophase._data.sample import MIN_VALIDATED, is_binary
from twophase._data.validated import read_flags
from twophase._types import Array, Remark

HINT = (
    "If only recorded events were open to review, and you can assume that the record misses none, "
    "pass confirmed_only=True."
)


def assume_none_missed(cohort: Cohort, time: Any = None) -> Cohort:
    """The cohort with the unflagged rows filled in, and marked as read. ``time`` is follow-up."""
    columns, roles = cohort.recoded, cohort.roles
    if not roles.confirmed_only:
        return cohort
    outcome, flag = _read_events(columns, roles)
    assumed = flag == 0
    follow_up = [name for name in (time, roles.competing) if name is not None]
    _check_nothing_else(columns, roles, follow_up, assumed)
    filled = {roles.outcome: np.where(assumed, 0.0, outcome), roles.outcome_proxy: flag}
    filled |= {name: _from_record(columns, roles, name, assumed) for name in follow_up}
    for role, name in (("validated", roles.validated), ("selected", roles.selected)):
        if (marks := read_flags(columns, name, role)) is not None:
            filled[name] = marks | assumed
    if time is not None:
        _check_rejected(columns, roles, time, ~assumed & (outcome == 0))
    note = Remark(
        f"Only the events recorded in {roles.outcome_proxy!r} were open to review. The record is "
        "assumed to miss no event, so the other rows count as free of one. The data cannot check "
        "this."
    )
    return replace(
        cohort,
        recoded=columns.with_values(filled),
        roles=replace(roles, event=None),
        notes=[*cohort.notes, note],
        assumed=assumed,
    )


def _read_events(columns: Columns, roles: Roles) -> tuple[Array, Array]:
    name, proxy = roles.outcome, roles.outcome_proxy
    values = {} if roles.classes or proxy is None else read_outcome(columns, roles)
    if not values or not all(map(is_binary, values.values())):
        raise ValueError(
            "confirmed_only=True needs a yes/no outcome, and a yes/no proxy that marks the "
            "recorded events."
        )
    outcome, flag = values[name], values[proxy]
    if (gaps := np.isnan(flag)).any():
        raise ValueError(
            f"With confirmed_only=True, column {proxy!r} must be yes or no on every row, but is "
            f"neither on {columns.describe(gaps)}. Mark those that were open to review."
        )
    if (missed := (flag == 0) & (outcome == 1)).any():
        raise ValueError(
            f"confirmed_only=True assumes that {proxy!r} misses no event, but {name!r} has one on "
            f"{columns.describe(missed)} where none is recorded. Leave it out, and "
            "give every row its chance of review."
        )
    n_read = int(((flag == 1) & ~np.isnan(outcome)).sum())
    if n_read < min(MIN_VALIDATED, max(flag.sum() / 2, 1)):
        raise ValueError(
            f"Only {n_read} of the {flag.sum():,.0f} recorded events were read. Read at least "
            f"{MIN_VALIDATED}, or half of them."
        )
    return outcome, flag


def _check_nothing_else(
    columns: Columns, roles: Roles, follow_up: list[Any], assumed: Array
) -> None:
    def is_validated(name: Any) -> bool:
        variable = columns[name]
        is_unticked = name in roles.proxies and len(np.unique(variable.codes[assumed])) == 1
        return bool(variable.gaps.any()) or is_unticked

    exempt = [roles.outcome, *follow_up, *roles.filled]
    others = [name for name in roles.analysed if name not in exempt and is_validated(name)]
    others += [] if roles.eligible is None else [roles.eligible]
    if others:
        raise ValueError(
            f"confirmed_only=True needs the outcome to be all that is validated, but {others} "
            "is too, and nothing tells its true values on the rows with no recorded event. Use "
            "its record in its place, or review some of those rows. If its gaps are accidents, "
            "pass stray_gaps=."
        )


def _from_record(columns: Columns, roles: Roles, name: Any, assumed: Array) -> Array:
    values = columns[name].numbers()
    if name in roles.proxies:  # for every such row, so that reading some of them changes nothing
        values = np.where(assumed, columns[roles.proxies[name]].numbers(), values)
    if (gaps := assumed & np.isnan(values)).any():
        raise ValueError(
            f"With confirmed_only=True, rows with no recorded event take {name!r} from the "
            f"record, but there is none on {columns.describe(gaps)}. Fill it in there, "
            "or name its proxy."
        )
    return values


def _check_rejected(columns: Columns, roles: Roles, time: Any, rejected: Array) -> None:
    """Follow-up goes on after a false alarm."""
    values = columns[time].numbers()
    if (gaps := rejected & np.isnan(values)).any():
        raise ValueError(
            f"Column {time!r} is empty on {columns.describe(gaps)} whose recorded "
            "event was rejected. Give each the end of its follow-up. In a review, use "
            "Field(..., only_if=, otherwise=)."
        )
    recorded = columns[roles.proxies[time]].numbers() if time in roles.proxies else None
    if recorded is not None and rejected.sum() > 2 and (values == recorded)[rejected].all():
        raise ValueError(
            f"All {rejected.sum():,} rejected events keep their recorded time in {time!r}. If "
            "those patients were followed for longer, give the end of follow-up. If it did end "
            f"then, fill {time!r} from the record on the unread rows, and leave out its proxy."
        )
