"""Eligibility that the review decides: read it, and set the ineligible rows' findings aside."""

import numpy as np

from twophase._data.columns import Columns
from twophase._data.roles import Roles
from twophase._data.validated import emptied_note, is_beyond_chance, is_placeholder, read_flags
from twophase._types import Array, Remark


def read_eligible(columns: Columns, roles: Roles) -> Array:
    """1, 0, or NaN where the chart was not read."""
    variable = columns[roles.eligible]
    if not variable.is_yes_no:
        raise ValueError(
            f"Column {variable.name!r} (eligible) must be yes or no, but has "
            f"{variable.labels[:6]}. Recode it, and pass any code for 'cannot tell' in "
            "missing_codes=."
        )
    if not (values := variable.numbers()).any(where=~variable.gaps) and not variable.gaps.all():
        raise ValueError(f"No row is eligible by column {variable.name!r}. Check its coding.")
    return values


def without_placeholder(columns: Columns, roles: Roles) -> tuple[Columns, list[Remark]]:
    """An unticked box on the rows that nobody read must not make them all ineligible."""
    role, name = (
        ("validated", roles.validated) if roles.selected is None else ("selected", roles.selected)
    )
    reviewed, eligible = read_flags(columns, name, role), read_eligible(columns, roles)
    if reviewed is None:
        return columns, []
    if not is_placeholder({"": eligible}, reviewed):
        if (rows := (eligible == 0) & ~reviewed).any() and np.isnan(eligible).any():
            raise ValueError(
                f"Column {roles.eligible!r} (eligible) says no on {columns[name].describe(rows)} "
                f"that {name!r} does not mark as reviewed. It must hold only what the review "
                "found. Leave out the patients known to be ineligible with where=."
            )
        return columns, []
    emptied = columns.with_values({roles.eligible: np.where(reviewed, eligible, np.nan)})
    return emptied, [emptied_note(roles.eligible)]


def check_known_for_all(columns: Columns, roles: Roles) -> None:
    """With no gaps it is a domain, unless the unread rows seem to hold a placeholder."""
    is_out = read_eligible(columns, roles) == 0
    gaps = np.logical_or.reduce([columns[name].gaps for name in roles.analysed])
    is_all_read = not gaps[~is_out].any() and is_out.mean() < 0.5
    if roles.eligible in roles.real or is_all_read or not gaps.any():
        return
    for side in (gaps, ~gaps):
        if side[is_out].all() and is_beyond_chance(np.full(is_out.sum(), side.mean())):
            raise ValueError(
                f"Column {roles.eligible!r} (eligible) has no gaps, and its answer follows who "
                "was reviewed. If the unread rows hold a placeholder, such as an unticked box, "
                "empty it there. If it is known for every row, pass it as where=."
            )


def set_ineligible_aside(columns: Columns, roles: Roles) -> Columns:
    """Their charts may name another drug, say, which is no arm."""
    is_out = read_eligible(columns, roles) == 0
    blanked = {}
    for name in (name for name in roles.analysed if name not in roles.filled):
        variable = columns[name]
        if variable.gaps.any():
            column = variable.column
            column = column.convert_dtypes() if column.dtype.kind in "biu" else column
            blanked[name] = column.where(~is_out).array
    return columns.with_values(blanked)


def describe_eligibility(roles: Roles, was_read: Array, is_eligible: Array) -> Remark:
    meaning = "The answer is for all eligible patients in the cohort, read or not."
    if roles.treatment is not None:
        meaning += " It assumes that the treatment has no effect on who is eligible."
    return Remark(
        f"By {roles.eligible!r}, {is_eligible.sum():,} of the {was_read.sum():,} charts that were "
        f"read are eligible. {meaning}",
        f"The charts showed who is eligible, by {roles.eligible!r}. {meaning}",
    )


def is_recorded_eligible(columns: Columns, roles: Roles) -> Array:
    """The rows that a naive analyst would keep."""
    proxy = columns[roles.eligible_proxy]
    if proxy.has_numbers:
        return proxy.numbers() >= 0.5
    return proxy.by_level(level.answer for level in proxy.levels) == 1
