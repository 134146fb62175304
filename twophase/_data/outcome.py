"""Read the outcome and its proxy as numbers."""

from typing import Any

import numpy as np

from twophase._data.codes import code_error, far_codes, few_values, is_usual_code, third_codes
from twophase._data.columns import Columns
from twophase._data.labels import answer, fold
from twophase._data.roles import Roles
from twophase._data.variable import Variable
from twophase._data.wild import find_slips
from twophase._types import Array


def read_outcome(columns: Columns, roles: Roles) -> dict[Any, Array]:
    """The values, by column."""
    variables = [columns[k] for k in (roles.outcome, *roles.outcome_proxies)]
    if roles.event is not None:
        return _read_events(variables, roles.event)
    for variable in variables:
        if _has_two_words(variable):
            raise ValueError(
                f"Column {variable.name!r} has the labels {variable.labels}. Say which is the "
                "event with event=."
            )
    values = {variable.name: variable.numbers() for variable in variables}
    if roles.outcome not in roles.real:
        _check_codes(columns, roles, values.get(roles.outcome_proxy))
    return values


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
        if variable is not true and has_own_coding(variable, event):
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


def has_own_coding(proxy: Variable, event: Any) -> bool:
    """Whether a proxy is a score, or a flag that does not use the outcome's label for an event."""
    if not proxy.has_numbers:
        return False
    if proxy.has_more_levels(2):
        return True
    return answer(fold(event)) is None and proxy.is_yes_no


def _differs(proxy: Variable, true: Variable, event: Any) -> bool:
    """Whether the two have different labels for no event."""
    if proxy is true:
        return False
    has_no_event = any(k != true.find(event) for k in range(len(true.levels)))
    places = enumerate(proxy.positions_in(true))
    return has_no_event and any(k != proxy.find(event) and place is None for k, place in places)
