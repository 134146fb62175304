"""Work out which rows were drawn and which were validated."""

from typing import Any

import numpy as np

from twophase._data.columns import Columns
from twophase._data.frames import describe_rows
from twophase._data.roles import Roles
from twophase._types import Array, Blocks, RowProblem

STATUS_COLUMN = "review_status"  # in the data of a Review
STRAY_SHARE = 0.1  # of the rows; a covariate with fewer gaps was not measured in phase two
_ROWS_FOR_PLACEHOLDER = 10


def read_flags(columns: Columns, name: Any, role: str) -> Array | None:
    """A column that is 1 on some rows, and 0 or blank on the rest."""
    if name is None:
        return None
    variable = columns[name]
    flags = np.nan_to_num(variable.numbers())
    unclear = (flags != 0) & (flags != 1)
    if unclear.any():
        raise ValueError(
            f"Column {name!r} ({role}) must be 1, or else 0 or blank, but reads "
            f"{variable.first_value(unclear)!r} on {variable.describe(unclear)}. Recode it."
        )
    return flags == 1


def is_placeholder(block: dict[str, Array], reviewed: Array) -> bool:
    """Whether a column has one value on all rows that nobody reviewed, and others elsewhere."""
    others = np.flatnonzero(~reviewed)
    if len(others) < _ROWS_FOR_PLACEHOLDER:
        return False
    if not all(
        (v[others[:50]] == v[others[0]]).all() and (v[others] == v[others[0]]).all()
        for v in block.values()
    ):
        return False
    return any((v[reviewed & ~np.isnan(v)] != v[others[0]]).any() for v in block.values())


def find_validated(
    columns: Columns, roles: Roles, blocks: Blocks, gaps: dict[Any, Array]
) -> tuple[Array, Array | None, dict[Any, Array], list[str]]:
    """R; the drawn rows, if some were lost; the analysed columns' gaps; and any doubts.

    A placeholder in a column that has a proxy is a gap.
    """
    for name, missing in gaps.items():
        if missing.all():
            raise ValueError(
                f"Column {name!r} is empty, so there are no validated rows. Fill in its values."
            )
    marked = read_flags(columns, roles.validated, "validated")
    drawn = read_flags(columns, roles.selected, "selected")
    any_seen = [~missing for missing in gaps.values() if missing.any()]
    inferred = np.logical_or.reduce(any_seen) if any_seen else np.ones(len(columns), dtype=bool)
    reviewed, problems = next(rows for rows in (marked, drawn, inferred) if rows is not None), []
    for name in roles.proxies:
        if name in gaps and is_placeholder(blocks[name], reviewed):
            gaps = gaps | {name: gaps[name] | ~reviewed}
            problems.append(
                f"Column {name!r} reads {columns[name].first_value(~reviewed)!r} on all "
                f"{(~reviewed).sum():,} rows that were not reviewed, as an unticked box is "
                "exported. They were taken as empty. To silence this, empty them."
            )
    validated = ~np.logical_or.reduce(list(gaps.values()))
    if marked is not None:
        _check_marks(columns, roles, gaps, marked)
        validated = marked
    if drawn is not None:
        _check_selection(columns, roles, gaps, validated, drawn)
    if marked is None:
        problems += _unused_values(columns, roles, gaps, validated)
    is_lost = drawn is not None and (drawn != validated).any()
    return validated, drawn if is_lost else None, gaps, problems + _status_problems(columns, roles)


def _check_marks(columns: Columns, roles: Roles, gaps: dict[Any, Array], marked: Array) -> None:
    for name, missing in gaps.items():
        if (rows := missing & marked).any():
            raise ValueError(
                f"Column {roles.validated!r} marks {describe_rows(columns.index, rows)} "
                f"as validated, but {name!r} is missing there. Fill it in, or correct the mark. If "
                "those charts were drawn but not obtained, pass the column as selected= instead."
            )
    has_no_gaps = not any(missing.any() for missing in gaps.values())
    for name, missing in gaps.items():
        stray = ~missing & ~marked
        if stray.any() and (missing.any() or has_no_gaps):
            raise ValueError(
                f"Column {roles.validated!r} marks {describe_rows(columns.index, stray)} as not "
                f"validated, but {name!r} has values there. A phase-two column must be empty on "
                "all such rows, and any other column must have no gaps. Correct one or the other."
            )


def _check_selection(
    columns: Columns, roles: Roles, gaps: dict[Any, Array], validated: Array, drawn: Array
) -> None:
    if (extra := validated & ~drawn).any():
        raise ValueError(
            f"Column {roles.selected!r} (selected) says that {describe_rows(columns.index, extra)} "
            "were not drawn, but they have every value. Mark the rows of every wave, and leave "
            "phase-two columns empty on the rest."
        )


def _unused_values(
    columns: Columns, roles: Roles, gaps: dict[Any, Array], validated: Array
) -> list[str]:
    problems: list[str] = []
    for name, missing in gaps.items():
        n_unused = int((~missing & ~validated).sum())
        if name in roles.covariates and 0 < missing.mean() < STRAY_SHARE:
            rest = (
                ". Those rows count as not validated, and the covariate as measured in phase two "
                f"only. If these are stray gaps, fill them, or pass stray_gaps=[{name!r}]."
            )
        elif missing.any() and n_unused:
            advice = " Check that the gaps are as you meant, and mark lost charts with selected=."
            rest = (
                f", but has values on {n_unused:,} rows that other gaps leave unvalidated. Those "
                f"{n_unused:,} values are not used." + advice * (roles.selected is None)
            )
        else:
            continue
        problem = RowProblem(
            f"Column {name!r} is missing on {describe_rows(columns.index, missing)}{rest}"
        )
        problems.append(
            problem.shared_as(f"Column {name!r} is missing on {missing.sum():,} rows{rest}")
        )
    # Stray gaps in a covariate explain the other columns' unused values.
    return [text for text in problems if "stray gaps" in text] or problems


def _status_problems(columns: Columns, roles: Roles) -> list[str]:
    if list(columns.frame.columns).count(STATUS_COLUMN) != 1:
        return []
    n_pending, n_lost = (
        (columns.frame[STATUS_COLUMN] == word).sum() for word in ("pending", "unobtainable")
    )
    pending = (
        f"{n_pending:,} drawn charts are still pending, and are treated as lost. That is sound for "
        "an interim look if reviewers follow the worklist's order. Record them before you publish."
    )
    lost = f"{n_lost:,} drawn charts were unobtainable. Pass selected='selected' to allow for them."
    return [pending] * bool(n_pending) + [lost] * bool(n_lost and roles.selected is None)
