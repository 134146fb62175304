"""Set each proxy beside the variable that it records."""

from itertools import cycle
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from twophase._helpers import quoted
from twophase._input.codes import few_values, third_codes
from twophase._input.frames import Columns
from twophase._input.predictors import by_frequency, has_indicators, indicator, level_name
from twophase._input.responses import has_own_coding, is_rating
from twophase._input.roles import Roles
from twophase._input.validated import FALSE_REFUSALS
from twophase._input.values import UNSURE, Variable, is_number
from twophase._types import Array, Blocks, Remark

_MOST_OTHER_ANSWERS, _MOST_LEVELS = 5, 500
_OTHER_UNITS = 4  # a month has more weeks than this
ROUNDING = 1e-6  # how far a few steps of float32 arithmetic may carry a probability
NO_NAIVE = "There is no naive estimate"


def unsure_levels(proxy: Variable, true: Variable, is_event: bool) -> list[int]:
    """The positions of a proxy's answers, such as 'unsure', that say nothing of the true level.

    ``is_event`` says that ``event=`` makes the true variable a yes or no.
    """
    is_yes_no = true.is_yes_no or is_event
    if proxy.has_numbers:
        codes = third_codes(proxy.numbers(), rare=0) if is_yes_no else []
        return [k for k, level in enumerate(proxy.levels) if level.key in codes] if codes else []
    if not proxy.is_category or true.has_more_levels(_MOST_LEVELS):
        return []
    places = proxy.positions_in(true)
    others = [
        k
        for k, level in enumerate(proxy.levels)
        if places[k] is None and not (is_yes_no and level.answer is not None)
    ]
    keys = [proxy.levels[k].key for k in others]
    if is_yes_no and {0, 1} <= {level.answer for level in proxy.levels}:
        return others if len(keys) <= _MOST_OTHER_ANSWERS and not any(map(is_number, keys)) else []
    return others if {*keys} <= UNSURE and not true.has_more_levels(len(proxy.levels)) else []


def set_unsure_aside(columns: Columns, roles: Roles) -> tuple[Columns, Blocks, list[Remark]]:
    """The columns with unsure answers as gaps; an indicator of each such answer; and notes.

    Probabilities that rounding has carried past 0 or 1 are put back.
    """
    blanked, blocks, notes = {}, {}, []
    for name, proxy_name in roles.pairs:
        proxy = columns[proxy_name]
        is_event = name == roles.outcome and roles.event is not None
        if (is_event or columns[name].is_yes_no) and (mended := _within_bounds(proxy)) is not None:
            columns = columns.with_values({proxy_name: mended})
            proxy = columns[proxy_name]
        if proxy_name in roles.real or is_rating(columns, roles, proxy_name):
            continue
        if others := unsure_levels(proxy, columns[name], is_event):
            rows = np.isin(proxy.codes, others)
            blanked[proxy_name] = proxy.column.where(~rows).array
            blocks[proxy_name] = {
                level_name(proxy, k): 1.0 * (proxy.codes == k)
                for k in by_frequency(proxy.codes)
                if k in others
            }
            reading = (
                "The models see each as an answer of its own, and the naive analysis and the "
                "accuracy take them as missing."
            )
            note = (
                f"Column {proxy_name!r} reads {quoted(proxy.labels[k] for k in others)} on "
                f"{rows.sum():,} rows. {reading}"
            )
            notes.append(Remark(note, f"Column {proxy_name!r} has unsure answers. {reading}"))
    return columns.with_values(blanked), blocks, notes


def _within_bounds(proxy: Variable) -> Array | None:
    """None, unless it has probabilities that are off by rounding, beside any whole codes."""
    if proxy.kind != "number":
        return None
    values, dtype = proxy.numbers(), proxy.column.dtype
    inside = values.clip(0, 1)
    off = np.abs(values - inside)
    is_near = (off > 0) & (off <= ROUNDING * np.nanmax(inside))  # a score may be in tiny units
    if not is_near.any() or (values[(off > 0) & ~is_near] % 1).any():
        return None
    return np.where(is_near, inside, values).astype(
        f"f{dtype.itemsize if dtype.kind == 'f' else 8}"
    )


def doubt_records(columns: Columns, roles: Roles) -> tuple[dict[Any, Remark], Blocks]:
    """Why a proxy has no one reading as the variable itself; and indicators of its further codes.

    The correction needs no such reading, so only the naive analysis is withheld.
    """
    doubts, levels = {}, {}
    for name, proxy_name in roles.pairs:
        true, proxy = columns[name], columns[proxy_name]
        fact = f"{NO_NAIVE}, since {proxy_name!r}"
        if is_rating(columns, roles, proxy_name):
            doubts[proxy_name] = Remark(f"{fact} is an ordered rating, and not yes or no.")
        if proxy_name in (*roles.real, *doubts) or not proxy.has_numbers:
            continue
        is_event = name == roles.outcome and roles.event is not None
        codes = few_values(proxy.numbers())
        is_of_yes_no = has_own_coding(proxy, true, roles.event) if is_event else true.is_yes_no
        if is_of_yes_no and not {*codes} <= {0, 1}:
            levels[proxy_name] = {
                f"{proxy_name}={k:g}": 1.0 * (proxy.numbers() == k) for k in codes[2:]
            }
            doubts[proxy_name] = Remark(
                f"{fact} records a yes or no as {proxy.labels}. Recode it as 0 and 1, or pass a "
                "code for 'unsure' in missing_codes={column: codes}. An empty list keeps it.",
                f"{fact} is not coded as yes and no.",
            )
        elif name == roles.time and (ratio := _typical_ratio(proxy.numbers(), true.numbers())):
            doubts[proxy_name] = Remark(
                f"{fact} is typically {ratio:.3g} times {name!r}, and may be in other units. Give "
                "both the same; a duration is in days.",
                f"{fact} may be in other units than {name!r}.",
            )
    return doubts, levels


def _typical_ratio(recorded: Array, true: Array) -> float:
    """Zero, unless it is far from one."""
    both = (recorded > 0) & (true > 0)
    ratio = float(np.median(recorded[both] / true[both])) if both.any() else 1.0
    return 0.0 if 1 / _OTHER_UNITS < ratio < _OTHER_UNITS else ratio


def pair_proxies(
    columns: Columns, blocks: Blocks, roles: Roles
) -> dict[tuple[Any, str, str], Array]:
    """Values that can be compared: a number with its proxy, or a level with the same level."""
    pairs = {}
    for name, proxy_name in roles.proxies.items():
        true, proxy = columns[name], columns[proxy_name]
        own, recorded = blocks[name], blocks[proxy_name]
        if name in roles.responses:
            if name == roles.outcome:
                recorded = outcome_records(blocks, roles)
            for label, partner in zip(cycle(own), recorded):
                pairs[name, label, partner] = np.array([own[label], recorded[partner]])
            continue
        unseen = np.isnan(next(iter(own.values())))
        if not has_indicators(true) and not has_indicators(proxy):
            values = np.where(unseen, np.nan, true.numbers())
            pairs[name, str(name), str(proxy_name)] = np.array([values, proxy.numbers()])
            if str(name) in own:
                continue
        if true.has_more_levels(len(own) + 1):
            continue
        places, order = true.positions_in(proxy), by_frequency(true.codes)
        for k in order[1:] if len(order) == 2 else range(len(order)):
            if (place := places[k]) is not None:
                values = np.where(unseen, np.nan, indicator(true, k))
                key = name, level_name(true, k), level_name(proxy, place)
                pairs[key] = np.array([values, indicator(proxy, place)])
    return pairs


def outcome_records(blocks: Blocks, roles: Roles) -> dict[str, Array]:
    """One for each of the outcome's proxies or, if it has classes, for each of those."""
    return {k: values for name in roles.outcome_proxies for k, values in blocks[name].items()}


def check_directions(pairs: dict[Any, Array]) -> None:
    """One of the two is coded backwards, and if it is the true one, so is the answer."""
    for (name, _, proxy), pair in pairs.items():
        ranks = rankdata(pair[:, ~np.isnan(pair).any(axis=0)], axis=1)
        if ranks.shape[1] < 3 or not np.ptp(ranks, axis=1).all():
            continue
        bar = ndtri(FALSE_REFUSALS / len(pairs)) / np.sqrt(ranks.shape[1])
        if np.corrcoef(ranks)[0, 1] < min(bar, -0.15):
            raise ValueError(
                f"Column {proxy!r} runs opposite to {name!r}, which it records. Recode the one "
                "that is backwards. If the record is on a reversed scale, pass it in auxiliary=."
            )
