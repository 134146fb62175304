"""Work out which rows were drawn, which were validated, and which of those are eligible."""

from typing import Any

import numpy as np

from twophase._input.frames import Columns, is_column
from twophase._input.roles import Roles
from twophase._types import Array, Blocks, Remark

STRAY_SHARE = 0.1  # of the rows; a covariate with fewer gaps was not measured in phase two
FALSE_REFUSALS = 1e-5  # of sound studies, by any one check of who was validated
_ROWS_FOR_PLACEHOLDER = 10
_LOST_ALIKE = 10  # charts with one outcome, and none of them kept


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


def is_in_charts_alone(gaps: Array, unread: Array) -> bool:
    """A few unread rows may have a value, as from a chart that was only partly filled in."""
    return bool(unread.any() and gaps[unread].mean() > 1 - STRAY_SHARE and not gaps.all())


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


def is_beyond_chance(chances: Array) -> bool:
    """Whether chance can be ruled out, if all of these independent things came about."""
    return bool(np.log(chances).sum() < np.log(FALSE_REFUSALS))


def emptied_note(name: Any) -> Remark:
    return Remark(
        f"Column {name!r} has one value, or that of its record, on every row that was not "
        "reviewed. It was taken as empty there."
    )


def find_validated(
    columns: Columns, roles: Roles, blocks: Blocks, gaps: dict[Any, Array]
) -> tuple[Array, Array | None, dict[Any, Array], list[Remark]]:
    """R; the drawn rows, if some were lost; the analysed columns' gaps; and notes.

    In a column that has a proxy, a placeholder is a gap: an unticked box, or the record itself.
    """
    for name, missing in gaps.items():
        if missing.all():
            raise ValueError(
                f"Column {name!r} is empty, so there are no validated rows. Fill in its values."
            )
    marked = read_flags(columns, roles.validated, "validated")
    drawn = read_flags(columns, roles.selected, "selected")
    opened = np.logical_or.reduce(_answered(roles, gaps) or [np.ones(len(columns), dtype=bool)])
    reviewed, notes = next(rows for rows in (marked, drawn, opened) if rows is not None), []
    for name, proxy in roles.proxies.items():
        if name not in gaps or gaps[name][~reviewed].all():
            continue
        pairs = zip(blocks[name].items(), blocks[proxy].values(), strict=False)
        errors = {label: np.nan_to_num(true - recorded) for (label, true), recorded in pairs}
        if is_placeholder(blocks[name], reviewed) or is_placeholder(errors, reviewed):
            gaps = gaps | {name: gaps[name] | ~reviewed}
            notes.append(emptied_note(name))
    validated = ~np.logical_or.reduce(list(gaps.values()))
    if marked is not None:
        _check_marks(columns, roles, gaps, marked)
        validated = marked
    if drawn is not None:
        _check_selection(columns, roles, validated, drawn)
    elif marked is None and (answered := _answered(roles, gaps)):
        drawn = _drawn_by_gaps(columns, roles, answered)
    _check_loss_is_blind(blocks, roles, gaps, validated, reviewed if drawn is None else drawn)
    is_lost = drawn is not None and (drawn != validated).any()
    return validated, drawn if is_lost else None, gaps, notes


def _is_stray(name: Any, roles: Roles, gaps: dict[Any, Array]) -> bool:
    """A covariate's few gaps are no accident if they are the outcome's. The outcome's are, if
    another column has the many gaps of a review."""
    if not (roles.may_have_stray_gaps(name) and 0 < gaps[name].mean() < STRAY_SHARE):
        return False
    if name == roles.outcome:
        return any(rows.mean() > 2 * STRAY_SHARE for rows in gaps.values())
    return not np.array_equal(gaps[name], gaps.get(roles.outcome, False))


def _answered(roles: Roles, gaps: dict[Any, Array]) -> list[Array]:
    """The rows that have each column of the charts."""
    return [~rows for name, rows in gaps.items() if rows.any() and not _is_stray(name, roles, gaps)]


def _drawn_by_gaps(columns: Columns, roles: Roles, answered: list[Array]) -> Array | None:
    """Known probabilities are those of being drawn, and a chart with some answers was.

    If there are far more such rows than were to be drawn, a column comes from elsewhere.
    """
    every = np.logical_and.reduce(answered)
    if roles.sampling_prob is None:
        return every if roles.strata else None
    prob = roles.sampling_prob
    is_named = is_column(columns.frame, prob)
    expected = np.nansum(columns[prob].numbers()) if is_named else len(columns) * float(prob)
    most = expected + 4 * np.sqrt(abs(expected))
    some = np.logical_or.reduce([every, *(rows for rows in answered if rows.sum() < most)])
    return some if some.sum() < most else every


def _check_marks(columns: Columns, roles: Roles, gaps: dict[Any, Array], marked: Array) -> None:
    for name, missing in gaps.items():
        if (rows := missing & marked).any():
            raise ValueError(
                f"Column {roles.validated!r} marks {columns.describe(rows)} "
                f"as validated, but {name!r} is missing there. Fill it in, or correct the mark. If "
                "those charts were drawn but not obtained, pass the column as selected= instead."
            )
    has_no_gaps = not any(missing.any() for missing in gaps.values())
    for name, missing in gaps.items():
        stray = ~missing & ~marked
        if stray.any() and (missing.any() or has_no_gaps):
            raise ValueError(
                f"Column {roles.validated!r} marks {columns.describe(stray)} as not "
                f"validated, but {name!r} has values there. A phase-two column must be empty on "
                "all such rows, and any other column must have no gaps. Correct one or the other."
            )


def _check_selection(columns: Columns, roles: Roles, validated: Array, drawn: Array) -> None:
    if (extra := validated & ~drawn).any():
        raise ValueError(
            f"Column {roles.selected!r} (selected) says that {columns.describe(extra)} "
            "were not drawn, but they have every value. Mark the rows of every wave, and leave "
            "phase-two columns empty on the rest."
        )


def _check_loss_is_blind(
    blocks: Blocks, roles: Roles, gaps: dict[Any, Array], validated: Array, drawn: Array
) -> None:
    """Refuse where a whole outcome is lost, as when charts with no event were given no time."""
    names = [name for name in (roles.outcome, roles.competing) if name is not None]
    if not np.any(gaps.get(roles.outcome)) or validated[drawn].all():
        return
    outcomes = np.array([values[drawn] for name in names for values in blocks[name].values()]).T
    is_seen = ~np.isnan(outcomes).any(axis=1)
    kinds, which = np.unique(outcomes[is_seen], axis=0, return_inverse=True)
    which, is_kept = which.ravel(), validated[drawn][is_seen]
    n_lost = np.where(np.bincount(which, is_kept) == 0, np.bincount(which), 0)
    if n_lost.max(initial=0) >= _LOST_ALIKE:
        rows = np.flatnonzero(drawn)[is_seen][which == n_lost.argmax()]
        empty = [name for name, missing in gaps.items() if missing[rows].any()]
        raise ValueError(
            f"All {n_lost.max():,} charts on which {roles.outcome!r} is "
            f"{kinds[n_lost.argmax(), 0]:g} have a gap in {empty}, so they cannot count as lost by "
            "chance. Fill the gaps: a patient with no event needs the time when they were last "
            "seen. In a review, use Field(..., only_if=, otherwise=)."
        )


def unused_values(
    columns: Columns, roles: Roles, gaps: dict[Any, Array], validated: Array, drawn: Array | None
) -> list[Remark]:
    """Warnings on the values of rows that were not drawn, which a gap elsewhere costs us."""
    is_undrawn = ~(validated if drawn is None else drawn)
    counts = {k: (~rows & is_undrawn).sum() for k, rows in gaps.items() if rows.any()}
    for name in (name for name in counts if _is_stray(name, roles, gaps)):
        fact = f"Column {name!r} is missing on {columns.describe(gaps[name])}."
        remedy = f"If these are stray gaps, fill them, or pass stray_gaps=[{name!r}]."
        if _answered(roles, gaps) and roles.sampling_prob is None and not roles.strata:
            raise ValueError(
                f"{fact} {remedy} If it was measured in phase two, and did not steer the review, "
                "empty it on the rows that were not validated."
            )
        effect = "Those rows count as not validated, and the column as measured in phase two."
        return [Remark(f"{fact} {effect} {remedy}", f"Column {name!r} has a few gaps. {effect}")]
    return [
        Remark(
            f"Column {name!r} has values on {count:,} rows that other gaps leave unvalidated. "
            "They are not used.",
            f"Column {name!r} has values that are not used, on rows that lack others.",
        )
        for name, count in counts.items()
        if count
    ]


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
    is_drawn = roles.sampling_prob is not None or bool(roles.strata)
    is_all_read = not gaps[~is_out].any() and is_out.mean() < 0.5 and not is_drawn
    if roles.eligible in roles.real or is_all_read or not gaps.any():
        return
    for rows, side in ((is_out, gaps), (is_out, ~gaps), (~is_out, ~gaps)):
        if side[rows].all() and is_beyond_chance(np.full(rows.sum(), side.mean())):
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
