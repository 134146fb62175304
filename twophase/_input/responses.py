"""Read the outcome, the treatment's arms, and the status and time of a follow-up."""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import quoted
from twophase._input.codes import code_error, far_codes, few_values, is_usual_code, third_codes
from twophase._input.frames import Columns
from twophase._input.predictors import find_slips
from twophase._input.roles import Roles
from twophase._input.sample import Variables
from twophase._input.values import DAY, DURATIONS, UNSURE, Level, Variable, answer, fold, is_number
from twophase._types import Array, Remark

_MAX_ARMS = 20
_MOST_LABELS = 20
_CENSORED = re.compile(
    r"(administrative(ly)?.)?censor.*|ltfu|none|no event|event.free|lost(.to.*)?"
    r"|alive(\W+(at|no|without|and well)\b.*)?|withdr[ae]w(n|al)?(.*(consent|study))?"
)
_DEATH = re.compile(r"\b(died|dead|death|deceased|competing)\b")
_HEDGED = re.compile(r"^(no|not|without|free)\b|\b(or|if|unknown|unclear|presumed)\b")


def read_outcome(columns: Columns, roles: Roles) -> dict[Any, Array]:
    """The values, by column."""
    names = [roles.outcome, *roles.outcome_proxies]
    ranks = {k: _ranks(columns[k], roles) for k in names if is_rating(columns, roles, k)}
    variables = [columns[k] for k in names if k not in ranks]
    values = dict.fromkeys(names, np.empty(0)) | ranks  # in the caller's order
    if roles.event is not None:
        return values | _read_events(variables, roles.event)
    for variable in variables:
        if _has_two_words(variable):
            raise ValueError(
                f"Column {variable.name!r} has the labels {variable.labels}. Say which is the "
                "event with event=."
            )
    values |= {variable.name: variable.numbers() for variable in variables}
    if roles.outcome not in roles.real:
        _check_codes(columns, roles, values.get(roles.outcome_proxy))
    return values


def is_rating(columns: Columns, roles: Roles, name: Any) -> bool:
    """Whether a column is an ordered record of a yes/no outcome, to be read by its ranks.

    Stata's and SPSS's labels all come ordered. So yes and no, or the outcome's own two labels, stay
    a flag, unless they are the two ends of a scale.
    """
    true, proxy = columns[roles.outcome], columns[name]
    if name not in roles.outcome_proxies or proxy.kind != "ordered":
        return False
    if roles.event is None and not true.is_yes_no:
        return False
    keys = [level.key for level in proxy.levels]
    if proxy.has_numbers:
        return len(keys) > 2 and keys != sorted(keys)
    event = proxy.find(1 if roles.event is None else roles.event)
    places = enumerate(zip(proxy.levels, proxy.positions_in(true), strict=True))
    own = [k for k, (at, place) in places if k == event or (at.answer, place) != (None, None)]
    others = {key for k, key in enumerate(keys) if k not in own}
    has_grades = bool(others if name in roles.real else others - UNSURE)
    return has_grades and (len(own) < 2 or own == [0, len(keys) - 1])


def _ranks(rating: Variable, roles: Roles) -> Array:
    """From 1, among the declared levels."""
    for level in (rating.levels[0], rating.levels[-1]):
        if level.key in UNSURE - {"possible", "maybe"} and rating.name not in roles.real:
            raise ValueError(
                f"The order of {rating.name!r} has {level.label!r} at one end. If that stands for "
                f"'unknown', pass missing_codes={{{rating.name!r}: [{level.label!r}]}}. If it is "
                f"a grade, pass missing_codes={{{rating.name!r}: []}}."
            )
    return np.where(rating.gaps, np.nan, rating.column.cat.codes + 1.0)


def _has_two_words(variable: Variable) -> bool:
    if not variable.is_category or len(variable.levels) != 2:
        return False
    return all(isinstance(k.key, str) and k.key[0].isalpha() for k in variable.levels)


def _check_codes(columns: Columns, roles: Roles, proxy: Array | None) -> None:
    """Refuse a number that may stand for 'cannot tell', and 1 and 2 for yes and no."""
    variable, may_be_count = columns[roles.outcome], roles.may_be_count
    outcome = variable.numbers()
    distinct = few_values(outcome)
    if distinct == [1, 2] and not may_be_count:
        raise ValueError(
            f"Column {variable.name!r} is coded 1 and 2. Say which is the event with event=. If "
            f"these are amounts, pass missing_codes={{{variable.name!r}: []}}."
        )
    is_count = may_be_count or _rises_with(outcome, proxy)
    if codes := third_codes(outcome, 0 if is_count else 1 / 3, None if may_be_count else proxy):
        raise code_error(variable, codes, "in what looks like yes and no")
    slips = outcome[find_slips(outcome)]
    if (
        codes := far_codes(columns, roles.outcome, roles)
        or np.unique(slips[is_usual_code(slips)]).tolist()
    ):
        raise code_error(variable, codes, "far from its other values")


def _rises_with(outcome: Array, proxy: Array | None) -> bool:
    """Whether a measured record grows with each of three values, as it would not with a code."""
    levels = few_values(outcome)
    if proxy is None or len(levels) != 3 or 0 < len(few_values(proxy)) <= 3:
        return False
    parts = [proxy[(outcome == level) & ~np.isnan(proxy)] for level in levels]
    if min(map(len, parts)) < 2:
        return False
    means, errors = np.array([(part.mean(), part.var() / len(part)) for part in parts]).T
    return bool((np.diff(means) > 3 * np.sqrt(errors[1:] + errors[:-1])).all())


def _read_events(variables: list[Variable], event: Any) -> dict[Any, Array]:
    true, values = variables[0], {}
    for variable in variables:
        if variable is not true and has_own_coding(variable, true, event):
            values[variable.name] = variable.numbers()
            continue
        place = None if variable.has_more_levels(2) else variable.find(event)
        if variable.has_more_levels(1 if place is None else 2) or _differs(variable, true, event):
            raise ValueError(
                f"event={event!r} needs two labels, of which it is one, but column "
                f"{variable.name!r} has {variable.labels[:6]}. Give the outcome and its proxy the "
                "same two, and pass any code for 'cannot tell' in missing_codes=."
            )
        values[variable.name] = variable.by_level(k == place for k in range(len(variable.levels)))
    return values


def has_own_coding(proxy: Variable, true: Variable, event: Any) -> bool:
    """Whether a proxy is a score, or a flag that does not use the outcome's label for an event."""
    if not proxy.has_numbers:
        return False
    if proxy.has_more_levels(2):
        return True
    if proxy.is_yes_no:
        return answer(fold(event)) is None
    is_code = proxy.find(event) is not None and bool(few_values(proxy.numbers()))
    return not is_code and None in proxy.positions_in(true)


def _differs(proxy: Variable, true: Variable, event: Any) -> bool:
    """Whether the two have different labels for no event."""
    if proxy is true:
        return False
    has_no_event = any(k != true.find(event) for k in range(len(true.levels)))
    places = enumerate(proxy.positions_in(true))
    return has_no_event and any(k != proxy.find(event) and place is None for k, place in places)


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
            roles = replace(roles, has_split_status=True, **{role: name})  # type: ignore[arg-type]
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
