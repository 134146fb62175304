"""The caller's frame and roles, once every code in them has been given its meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.codes import code_error, far_codes, third_codes
from twophase._data.columns import Columns
from twophase._data.domain import Domain, read_domain
from twophase._data.eligibility import (
    check_known_for_all,
    read_eligible,
    set_ineligible_aside,
    without_placeholder,
)
from twophase._data.frames import as_list
from twophase._data.labels import fold
from twophase._data.missing_codes import blank_missing_codes
from twophase._data.proxies import doubt_records, set_unsure_aside
from twophase._data.reviewed import (
    STATUS_COLUMN,
    UNCLEAR_COLUMN,
    check_all_answered,
    check_all_had_a_chance,
    with_drawn,
    without_free_text,
)
from twophase._data.roles import Roles, check_roles
from twophase._data.spellings import check_text_columns
from twophase._data.status import split_status
from twophase._types import Array, Blocks, Remark, Unused
from twophase._words import listed

MOST_GROUPS = 50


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
