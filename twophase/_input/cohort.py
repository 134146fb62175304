"""The caller's frame and roles, once every code in them has been given its meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import as_list, listed
from twophase._input.codes import (
    blank_missing_codes,
    check_text_columns,
    code_error,
    far_codes,
    third_codes,
)
from twophase._input.frames import Columns
from twophase._input.proxies import doubt_records, set_unsure_aside
from twophase._input.responses import read_outcome, split_status
from twophase._input.reviewed import (
    STATUS_COLUMN,
    UNCLEAR_COLUMN,
    check_all_answered,
    check_all_had_a_chance,
    with_drawn,
    without_free_text,
)
from twophase._input.roles import Domain, Roles, check_roles, read_domain
from twophase._input.sample import MIN_VALIDATED, is_binary
from twophase._input.validated import (
    check_known_for_all,
    read_eligible,
    read_flags,
    set_ineligible_aside,
    without_placeholder,
)
from twophase._input.values import fold
from twophase._types import Array, Blocks, Remark, Unused

MOST_GROUPS = 50

HINT = (
    "If only recorded events were open to review, and you can assume that the record misses none, "
    "pass confirmed_only=True."
)


@dataclass(frozen=True)
class Cohort:
    """The analysed variables are read from ``recoded``; strata and groups, from ``columns``.
    Both have the rows of the ``domain`` alone.

    ``unsure`` has an indicator of each answer, such as 'unsure', that a proxy has to itself.
    ``doubts`` say, by proxy, why the naive analysis cannot take it at its word.
    The rows that are ``assumed`` to have no event have that filled in, though nobody read them.
    """

    domain: Domain
    columns: Columns
    recoded: Columns
    roles: Roles
    unsure: Blocks
    doubts: dict[Any, Remark]
    notes: list[Remark]
    problems: list[Remark]
    assumed: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A pickle is shared, so it gets no column that the call did not name."""
        names = [*self.roles.named, STATUS_COLUMN, UNCLEAR_COLUMN]
        names += ["selected"] if STATUS_COLUMN in self.columns.frame else []
        return vars(self) | {k: getattr(self, k).only(names) for k in ("columns", "recoded")}

    def __deepcopy__(self, memo: Any) -> "Cohort":
        return self


def read_cohort(frame: pd.DataFrame, roles: Roles, domain: Domain | None = None) -> Cohort:
    """``domain`` takes the place of the one that the roles give."""
    check_roles(frame, roles)
    domain = domain or read_domain(frame, roles)
    given = domain.take(without_free_text(frame, roles))
    if not roles.confirmed_only:  # there, rows with no chance are expected
        check_all_had_a_chance(given.frame)
    columns, counts = blank_missing_codes(given, roles)
    roles, notes, problems = with_drawn(columns, roles), domain.notes(), list[Remark]()
    check_all_answered(given, columns, roles)
    if roles.eligible is not None:
        columns, emptied = without_placeholder(columns, roles)
        if not np.isnan(eligible := read_eligible(columns, roles)).any():  # it is a domain
            check_known_for_all(columns, roles)
            domain = domain.narrowed(frame, roles, eligible == 1, f"{roles.eligible!r} is true")
            return read_cohort(frame, replace(roles, eligible=None, eligible_proxy=None), domain)
        columns = set_ineligible_aside(columns, roles)
        notes += emptied
    if counts:
        found = listed(f"{count:,} in {name!r}" for name, count in counts.items())
        fact = "Codes for missing values were read as gaps"
        notes.append(Remark(f"{fact}: {found}.", f"{fact} in {listed(map(repr, counts))}."))
    elif _has_own_codes(roles.missing_codes):
        problem = (
            f"missing_codes={roles.missing_codes!r} has no effect: no value is one of them. A list "
            "applies to the phase-two columns alone; name any other as {column: codes}."
        )
        problems.append(Unused(problem, "missing_codes= has no effect on this call."))
    check_text_columns(columns, roles)
    recoded, unsure, unsure_notes = set_unsure_aside(columns, roles)
    recoded, roles, status_notes = split_status(recoded, roles)
    roles, code_notes = _settle_codes(recoded, roles)
    doubts, levels = doubt_records(recoded, roles)
    unsure |= {name: unsure.get(name, {}) | block for name, block in levels.items()}
    notes += unsure_notes + status_notes + code_notes
    return Cohort(domain, columns, recoded, roles, unsure, doubts, notes, problems)


def _settle_codes(columns: Columns, roles: Roles) -> tuple[Roles, list[Remark]]:
    """A third code in a yes/no predictor is a level of its own. A far code is refused."""
    categories, notes = list(roles.categories), []
    for name in [*roles.covariates, roles.time, roles.survey_weight, *roles.records]:
        if name is None or name in (*roles.real, *roles.categories):
            continue
        if (variable := columns[name]).is_category or not variable.has_numbers:
            continue
        if is_binary(variable.numbers()):  # it has no other code
            continue
        is_predictor = name in (*roles.covariates, *roles.auxiliary)
        if is_predictor and third_codes(variable.numbers()):
            categories.append(name)
            fact = f"Column {name!r} was taken as a category"
            notes.append(Remark(f"{fact}, with the levels {variable.labels}.", f"{fact}."))
        elif codes := far_codes(columns, name, roles):
            is_own = name in roles.covariates and name not in roles.proxies
            remedy = " Gaps in a covariate may also need stray_gaps=." if is_own else ""
            raise code_error(variable, codes, "far from its other values", remedy)
    return replace(roles, categories=_few_levelled(columns, roles, categories)), notes


def _has_own_codes(missing_codes: Any) -> bool:
    """A code such as 'NA' is a gap already."""
    lists = missing_codes.values() if isinstance(missing_codes, Mapping) else [missing_codes]
    return any(fold(code) is not None for codes in lists for code in as_list(codes))


def _few_levelled(columns: Columns, roles: Roles, categories: list[Any]) -> list[Any]:
    """The categories that the models can give an indicator for each level, and their proxies."""
    names = [k for k in categories if not columns[k].has_more_levels(MOST_GROUPS)]
    names = [k for k in names if not columns[k].has_numbers or columns[k].has_more_levels(2)]
    for name in [k for k in names if k in roles.proxies]:
        proxy = columns[roles.proxies[name]]
        if not proxy.has_more_levels(MOST_GROUPS) and None not in proxy.positions_in(columns[name]):
            names.append(proxy.name)
    return names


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
    response = (
        " A formula's response is taken to mark the event. If it marks the opposite, name the "
        "event with event=."
    ) * roles.has_formula
    if (missed := (flag == 0) & (outcome == 1)).any():
        raise ValueError(
            f"confirmed_only=True assumes that {proxy!r} misses no event, but {name!r} has one on "
            f"{columns.describe(missed)} where none is recorded. Leave it out, and "
            f"give every row its chance of review.{response}"
        )
    n_read = int(((flag == 1) & ~np.isnan(outcome)).sum())
    if n_read < min(MIN_VALIDATED, max(flag.sum() / 2, 1)):
        raise ValueError(
            f"Only {n_read} of the {flag.sum():,.0f} recorded events were read. Read at least "
            f"{MIN_VALIDATED}, or half of them.{response}"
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
