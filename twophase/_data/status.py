"""A status with more than two labels, such as 0, 1 and 2, becomes a flag for each kind of event."""

import re
from dataclasses import replace

import numpy as np

from twophase._data.columns import Columns
from twophase._data.labels import UNSURE, is_number
from twophase._data.roles import Roles
from twophase._data.variable import Level, Variable
from twophase._types import Array, Remark
from twophase._words import quoted

_MOST_LABELS = 20
_CENSORED = re.compile(
    r"(administrative(ly)?.)?censor.*|ltfu|none|no event|event.free|lost(.to.*)?"
    r"|alive(\W+(at|no|without|and well)\b.*)?|withdr[ae]w(n|al)?(.*(consent|study))?"
)
_DEATH = re.compile(r"\b(died|dead|death|deceased|competing)\b")
_HEDGED = re.compile(r"^(no|not|without|free)\b|\b(or|if|unknown|unclear|presumed)\b")


def split_status(columns: Columns, roles: Roles) -> tuple[Columns, Roles, list[Remark]]:
    """The outcome becomes ``event`` against the rest; with a note.

    For a risk, the other events compete.
    """
    status, event = columns[roles.outcome], roles.event
    is_timed = roles.is_hazard or (roles.time is not None and roles.competing is None)
    if event is None or not is_timed or status.has_more_levels(_MOST_LABELS):
        return columns, roles, []
    place = status.find(event)
    others = [k for k in range(len(status.levels)) if k != place]
    has_death = not roles.is_hazard and any(
        _DEATH.search(str(status.levels[k].key)) for k in others
    )
    if place is None or (
        len(others) < 2 and not (has_death and _meaning(status.levels[others[0]]))
    ):
        return columns, roles, []
    _refuse_unknown(status, place)
    flags, proxy = {status.name: _flag(status, status, [place])}, None
    if roles.outcome_proxy is not None and _is_status(columns[roles.outcome_proxy], status, place):
        proxy = columns[roles.outcome_proxy]
        flags[proxy.name] = _flag(proxy, status, [place])
    roles = replace(roles, event=None)
    if roles.is_hazard:
        note = (
            f"In {status.name!r}, {_labels(status, [place])} is the event. "
            f"{_labels(status, others)} all end follow-up without it, so the hazard is "
            "cause-specific."
        )
        public = (
            f"The other ends of follow-up in {status.name!r} censor: the hazard is cause-specific."
        )
        return columns.with_values(flags), roles, [Remark(note, public)]
    censored, competing = _sort_ends(status, others)
    for role, variable in (("competing", status), ("competing_proxy", proxy)):
        if variable is not None and competing:
            name = columns.unused_name(f"{variable.name} (competing)")
            flags[name] = _flag(variable, status, competing)
            roles = replace(roles, **{role: name})  # type: ignore[arg-type]
    note = f"In {status.name!r}, {_labels(status, [place])} is the event. "
    note += f"{_labels(status, censored)} was read as censored"
    note += f", and {_labels(status, competing)} as a competing event." if competing else "."
    ends = "The other events compete with it" if competing else "The other ends of follow-up censor"
    public = f"In {status.name!r}, one label is the event. {ends}."
    return columns.with_values(flags), roles, [Remark(note, public)]


def _is_status(proxy: Variable, status: Variable, event: int) -> bool:
    """Whether a proxy has the labels of the status, and not a flag or a score of its own."""
    if proxy.has_more_levels(_MOST_LABELS):
        return False
    if proxy.is_yes_no:
        return False
    places = proxy.positions_in(status)
    if None in places and not proxy.has_numbers:
        strays = [k for k, place in enumerate(places) if place is None]
        raise ValueError(
            f"Column {proxy.name!r} has the labels {_labels(proxy, strays)}, which no validated "
            f"row of {status.name!r} has. Spell them alike, or pass them in missing_codes="
            "{column: codes}."
        )
    return None not in places or (event in places and len(places) <= len(status.levels) + 2)


def _flag(variable: Variable, status: Variable, marked: list[int]) -> Array:
    places = variable.positions_in(status)
    return variable.by_level(np.nan if place is None else place in marked for place in places)


def _meaning(level: Level) -> str:
    """Empty for a word that may be a reason for censoring as well as an event."""
    if level.answer == 0 or is_number(level.key):
        return "censored" if level.answer == 0 else "competing"
    text = str(level.key).replace("_", " ")
    if _DEATH.search(text):
        return "" if _CENSORED.match(text) or _HEDGED.search(text) else "competing"
    return "censored" if _CENSORED.fullmatch(text) else ""


def _sort_ends(status: Variable, others: list[int]) -> tuple[list[int], list[int]]:
    """Those that censor, and those that compete."""
    unknown, censored, competing = (
        [k for k in others if _meaning(status.levels[k]) == kind]
        for kind in ("", "censored", "competing")
    )
    if unknown or (status.has_numbers and not censored):
        raise ValueError(
            f"In {status.name!r}, it is not clear whether {_labels(status, unknown or others)} "
            "means censored or a competing event. Recode censoring as 0 or 'censored', and a "
            "competing event as 'competing'; or pass a 0/1 column for it as competing=."
        )
    return censored, competing


def _refuse_unknown(status: Variable, event: int) -> None:
    """A chart that could not be judged is neither censored nor a competing event."""
    keys = [level.key for level in status.levels]
    unknown = [
        k
        for k, key in enumerate(keys)
        if k != event
        and (key in UNSURE or (is_number(key) and (key < 0 or key >= 7 and key - 1 not in keys)))
    ]
    if unknown and len(keys) - len(unknown) >= 2:
        raise ValueError(
            f"Column {status.name!r} reads {_labels(status, unknown)} on "
            f"{status.describe(np.isin(status.codes, unknown))}. If that stands for 'cannot tell', "
            "pass it in missing_codes=. If it is a competing event, number the events 1, 2 and on."
        )


def _labels(variable: Variable, positions: list[int]) -> str:
    return quoted(str(variable.labels[k]) for k in positions)
