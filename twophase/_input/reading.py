"""From the caller's frame to a checked sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import check_memory, quoted
from twophase._input.classes import read_classes
from twophase._input.cohort import Cohort
from twophase._input.frames import Columns
from twophase._input.predictors import (
    as_matrix,
    describe_gaps,
    distinct_columns,
    factor_codes,
    fill_gaps,
    indicators,
    is_factor,
    read_factor,
    read_predictor,
    split_tails,
)
from twophase._input.proxies import NO_NAIVE, check_directions, outcome_records, pair_proxies
from twophase._input.responses import (
    check_follow_up,
    find_faults,
    read_arms,
    read_follow_up,
    read_outcome,
)
from twophase._input.reviewed import review_remarks
from twophase._input.roles import Roles, read_survey_weight
from twophase._input.sample import (
    MIN_PER_ARM,
    MIN_VALIDATED,
    Sample,
    Variables,
    arms_in_words,
    free_arms,
)
from twophase._input.validated import (
    describe_eligibility,
    find_validated,
    is_placeholder,
    is_recorded_eligible,
    read_eligible,
    unused_values,
)
from twophase._types import Array, Blocks, Remark


@dataclass(frozen=True)
class _Values:
    """The numbers that stand for the caller's columns, and which rows have them."""

    blocks: Blocks
    factors: dict[Any, Array]
    arms: dict[Any, Array]
    arm_labels: list[Any]
    gaps: dict[Any, Array]
    validated: Array
    drawn: Array | None
    ineligible: Array | None
    phase_two: list[Any]

    def stand_in(self, name: Any, roles: Roles) -> Any:
        """The column that has this variable on every row, if any does."""
        return roles.proxies.get(name) if name in self.phase_two else name


def read_sample(cohort: Cohort, n_jobs: int | None) -> tuple[Sample, list[Remark]]:
    """The sample, and any problems with it."""
    columns, roles, n_rows = cohort.recoded, cohort.roles, len(cohort.recoded)
    values, problems, notes = _read_values(cohort)
    tidy, tidy_problems = _tidy_predictors(cohort, values, n_jobs)
    design_blocks, design_factors = _design_predictors(columns, roles, values)
    tidy, factors = tidy | design_blocks, values.factors | design_factors

    named = [*roles.covariates, *roles.responses, *roles.records, *design_blocks]
    in_z = distinct_columns(tidy, [name for name in named if name not in values.phase_two])
    in_x = distinct_columns(tidy, roles.covariates)
    phase_one = as_matrix(tidy, in_z, n_rows, n_jobs)
    is_shared = in_x and in_x == in_z[: len(in_x)]
    covariates = phase_one[: len(in_x)] if is_shared else as_matrix(tidy, in_x, n_rows, n_jobs)
    left_out = [k for name in roles.covariates for k in tidy[name] if (name, k) not in in_x]
    if left_out and not roles.has_formula:
        fact = "Constant or copied covariates add nothing and were left out"
        notes.append(Remark(f"{fact}: {quoted(left_out)}.", f"{fact}."))
    factor_sources = [name for name in roles.covariates if name in values.factors]
    levels = np.array([factors[name] for name in factor_sources]).reshape(-1, n_rows)
    true = _variables(values, covariates, levels, roles, {})

    check_follow_up(true, roles, columns)
    pairs = pair_proxies(columns, values.blocks, roles)
    check_directions(pairs)
    pairs = {key: pair for key, pair in pairs.items() if roles.proxies[key[0]] not in cohort.doubts}
    problems += tidy_problems + _outcome_problems(true, values.validated, values.arm_labels, roles)
    recorded, doubts = None, list(cohort.doubts.values())
    if not doubts and all(values.stand_in(name, roles) is not None for name in roles.analysed):
        recorded, doubts = _recorded(cohort, values, tidy, true)

    responses = [values.stand_in(name, roles) for name in roles.responses]
    proxies = [name for name in roles.records if name not in roles.auxiliary]
    is_record = {*responses, *proxies, roles.survey_weight} - {None}
    was_read = values.validated | (False if values.ineligible is None else values.ineligible)
    outcome, treatment, time = (
        values.stand_in(name, roles) for name in (roles.outcome, roles.treatment, roles.time)
    )
    seen_outcome = None if outcome is None or roles.classes else _only(tidy[outcome])
    if seen_outcome is not None and values.gaps[outcome].any():
        seen_outcome = np.where(values.gaps[outcome], np.nan, seen_outcome)
    sample = Sample(
        roles=roles,
        validated=values.validated,
        drawn=values.drawn,
        true=true,
        recorded=recorded,
        arm_labels=values.arm_labels,
        covariate_names=[label for _, label in in_x],
        covariate_sources=[(name,) for name, _ in in_x],
        unseen_covariates=[j for j, (name, _) in enumerate(in_x) if name in values.phase_two],
        factor_sources=factor_sources,
        phase_one=phase_one,
        phase_one_factors=np.array([*factors.values()]).reshape(-1, n_rows),
        phase_one_names=[label for _, label in in_z],
        record_names=[label for name, label in in_z if name in is_record],
        baseline_names=[k for name, k in in_z if name not in (roles.outcome, *design_blocks)],
        n_baseline_factors=len(values.factors),
        seen_outcome=seen_outcome,
        seen_time=None if time is None else _only(tidy[time]),
        seen_arms=None if treatment is None else values.arms[treatment],
        phase_two=values.phase_two,
        proxy_pairs=[(*key, pair[:, values.validated]) for key, pair in pairs.items()],
        one_sided={
            name: values.blocks[name]
            for name in roles.analysed
            if name not in (*values.phase_two, *roles.real)
            and is_placeholder(values.blocks[name], was_read)
        },
        notes=tuple(notes),
        doubts=tuple(doubts),
        ineligible=values.ineligible,
        assumed=cohort.assumed,
        found_eligible=_found_eligible(values, roles),
        values={
            "outcome": values.blocks[roles.outcome],
            "records": outcome_records(values.blocks, roles),
        },
    )
    copies = dict(zip(sample.phase_one_names, phase_one, strict=False))
    copies |= {roles.outcome: true.outcome} | dict(zip([roles.treatment], true.arms, strict=False))
    for each in (cohort.columns, columns):
        each.save_memory(copies)
    return sample, problems


def _found_eligible(values: _Values, roles: Roles) -> Array | None:
    if values.ineligible is None or values.drawn is None:
        return None
    is_eligible = values.drawn & ~values.gaps[roles.eligible] & ~values.ineligible
    return is_eligible if (is_eligible & ~values.validated).any() else None


def _read_values(cohort: Cohort) -> tuple[_Values, list[Remark], list[Remark]]:
    """With any problems, and any notes. Phase-two values are kept on validated rows alone."""
    columns, roles = cohort.recoded, cohort.roles
    factors = _read_factors(columns, roles)
    blocks = _read_blocks(columns, roles, factors)
    labels, arms = read_arms(columns, roles)
    blocks |= {name: _arm_block(name, labels, values) for name, values in arms.items()}
    kind = "plain" if roles.time is None else "time"
    check_memory(len(columns), sum(map(len, blocks.values())), len(labels), kind)
    gaps = {name: np.isnan(_only(block)) for name, block in blocks.items()}
    gaps |= {name: columns[name].gaps for name in factors}
    _check_no_empty_rows(columns, roles, gaps)

    analysed = {name: gaps[name] for name in roles.analysed if name not in roles.filled}
    ineligible = None
    if roles.eligible is not None:  # an ineligible chart needs no other answer
        ineligible = _only(blocks[roles.eligible]) == 0
        analysed = {name: missing & ~ineligible for name, missing in analysed.items()}
        analysed[roles.eligible] = gaps[roles.eligible]
    was_read, drawn, analysed, notes = find_validated(columns, roles, blocks, analysed)
    validated = was_read if ineligible is None else was_read & ~ineligible
    phase_two = [name for name, missing in analysed.items() if (missing | gaps[name]).any()]
    for name in phase_two:
        blocks[name] = {k: np.where(validated, v, np.nan) for k, v in blocks[name].items()}
    if roles.treatment in phase_two:
        arms[roles.treatment] = np.where(validated, arms[roles.treatment], np.nan)
    arms[None] = np.empty((0, len(columns)))  # an analysis with no treatment
    _check_enough(arms[roles.treatment][:, validated], labels, roles)

    problems, review_notes = review_remarks(columns.frame, was_read)
    problems += unused_values(columns, roles, analysed, was_read, drawn)
    own_gaps = {k: gaps[k] & (sum(cohort.unsure.get(k, {}).values()) == 0) for k in gaps}
    notes += review_notes + describe_gaps(own_gaps, roles.records, roles, was_read)
    if ineligible is not None:
        notes.append(describe_eligibility(roles, was_read, validated))
    blocks |= {name: {} for name in factors}
    values = _Values(blocks, factors, arms, labels, gaps, validated, drawn, ineligible, phase_two)
    return values, problems, notes


def _tidy_predictors(
    cohort: Cohort, values: _Values, n_jobs: int | None
) -> tuple[Blocks, list[Remark]]:
    """What the models read: wild values and unsure answers set apart, and gaps filled."""
    roles, records = cohort.roles, list(cohort.roles.records)
    tidy, problems = split_tails(values.blocks, cohort.recoded, roles, n_jobs)
    tidy = fill_gaps(tidy, [k for k in [*records, *roles.filled] if k not in values.factors])
    tidy |= {name: tidy[name] | block for name, block in cohort.unsure.items()}
    return tidy, problems


def _design_predictors(
    columns: Columns, roles: Roles, values: _Values
) -> tuple[Blocks, dict[Any, Array]]:
    """The strata and the survey weight join Z, as blocks or as factors."""
    blocks, factors = {}, {}
    for name in roles.strata:
        if name not in values.blocks:
            columns[name].require_no_gaps("strata")
            if is_factor(columns[name]):
                factors[name] = factor_codes(columns[name])
            else:
                blocks[name] = indicators(columns[name])
    weight = read_survey_weight(columns, roles)
    if weight is not None and roles.survey_weight not in values.blocks:
        # Where entry to the cohort depends on the true values, its weights tell of them.
        blocks[roles.survey_weight] = {f"log {roles.survey_weight}": np.log(weight)}
    return blocks, factors


def _read_factors(columns: Columns, roles: Roles) -> dict[Any, Array]:
    """The codes of the phase-one categories that have many levels, and no proxy."""
    factors: dict[Any, Array] = {}
    for name in [*roles.covariates, *roles.auxiliary]:
        variable = columns[name]
        is_category = variable.is_category or name in roles.categories
        if is_category and name not in roles.proxies and is_factor(variable):
            may_have_gaps = name in roles.auxiliary or name in roles.filled
            if may_have_gaps or not variable.gaps.any():
                factors[name] = read_factor(variable)
    return factors


def _read_blocks(columns: Columns, roles: Roles, factors: dict[Any, Array]) -> Blocks:
    """The numeric columns that stand for each of the caller's."""
    predictors = [*roles.covariates, *roles.covariate_proxies.values(), *roles.spare_records]
    predictors += roles.auxiliary
    predictors += [] if roles.eligible_proxy is None else [roles.eligible_proxy]
    blocks = {
        name: (indicators if name in roles.categories else read_predictor)(columns[name])
        for name in predictors
        if name not in factors
    }
    numbers = {} if roles.classes else read_outcome(columns, roles)
    blocks |= read_classes(columns, roles) if roles.classes else {}
    numbers |= read_follow_up(columns, roles)
    if roles.eligible is not None:
        numbers[roles.eligible] = read_eligible(columns, roles)
    return blocks | {name: {str(name): values} for name, values in numbers.items()}


def _variables(
    values: _Values, covariates: Array, factors: Array, roles: Roles, proxies: dict[Any, Any]
) -> Variables:
    """With these ``proxies`` in place of the true responses."""

    def read(name: Any) -> Any:
        return None if name is None else _only(values.blocks[proxies.get(name, name)])

    arms = values.arms[proxies.get(roles.treatment, roles.treatment)]
    return Variables(
        read(roles.outcome), arms, covariates, factors, read(roles.time), read(roles.competing)
    )


def _arm_block(name: Any, labels: list[Any], arms: Array) -> dict[str, Array]:
    keys = [str(name)] if len(labels) == 2 else [f"{name}={label}" for label in labels]
    return dict(zip(keys, free_arms(arms), strict=True))


def _only(block: dict[str, Array]) -> Array:
    return next(iter(block.values())).view()  # so that it alone is made read-only


def _recorded(
    cohort: Cohort, values: _Values, tidy: Blocks, true: Variables
) -> tuple[Variables | None, list[Remark]]:
    """What the naive analysis reads, which takes every record at its word; or why it cannot."""
    roles, covariates, doubts = cohort.roles, true.covariates, []
    if roles.covariate_proxies:
        names = [roles.proxies.get(name, name) for name in roles.covariates]
        if roles.has_formula:  # which makes its own terms
            names = list(roles.covariate_proxies.values())
        covariates = as_matrix(tidy, distinct_columns(tidy, names), len(true.outcome), None)
    recorded = _variables(values, covariates, true.factors, roles, roles.proxies)
    for fault, rows in find_faults(recorded, roles, roles.proxies).items():
        private = f"{NO_NAIVE}. {fault} on {cohort.recoded.describe(rows)}. Correct or empty it."
        doubts.append(Remark(private, f"{NO_NAIVE}, since some recorded follow-up is impossible."))
    if doubts:
        return None, doubts
    if roles.eligible_proxy is not None:
        is_kept = is_recorded_eligible(cohort.recoded, roles)
        recorded = replace(recorded, outcome=np.where(is_kept, recorded.outcome, np.nan))
    has_records = bool(roles.proxies) or roles.eligible is not None
    has_every_arm = ((recorded.arms == 1) & recorded.is_seen).any(axis=1).all()
    if has_records and recorded.is_seen.any() and recorded.outcome_varies and has_every_arm:
        return recorded, []
    return None, []


def _check_no_empty_rows(columns: Columns, roles: Roles, gaps: dict[Any, Array]) -> None:
    """A row that is blank even where no other row is, as a spreadsheet leaves at its end.

    If the frame holds only columns that may have gaps, such a row is a patient.
    """
    empty = np.logical_and.reduce(list(gaps.values()))
    if not empty.any() or not columns.frame[empty].map(_is_blank).all(axis=None):
        return
    may_lack = [roles.outcome, *roles.proxies, *roles.records, *roles.filled]
    may_lack += [name for name in gaps if gaps[name][~empty].any()]
    for name, column in columns.frame.items():
        if name not in may_lack and column[~empty].notna().all():
            raise ValueError(
                f"Every column, {name!r} and the rest, is empty (NaN) on "
                f"{columns.describe(empty)}. If those rows are not patients, remove "
                "them with data.dropna(how='all')."
            )


def _is_blank(value: Any) -> bool:
    return pd.isna(value) is True or not str(value).strip()


def _check_enough(arms: Array, labels: list[Any], roles: Roles) -> None:
    """``arms`` has the validated rows alone."""
    if arms.shape[1] < MIN_VALIDATED:
        raise ValueError(
            f"Too few validated rows{'' if roles.eligible is None else ' are eligible'}: "
            f"{arms.shape[1]}, where at least {MIN_VALIDATED} are needed. Validate more."
        )
    counts = arms.sum(axis=1).astype(int)
    if counts.min(initial=MIN_PER_ARM) < MIN_PER_ARM:
        cause = "only one arm" if np.count_nonzero(counts) == 1 else "too few in one arm"
        listed = ", ".join(
            f"{n} {name}" for n, name in zip(counts, arms_in_words(labels), strict=True)
        )
        raise ValueError(
            f"Column {roles.treatment!r} has {cause} among the validated rows: {listed}. Check the "
            f"labels, merge arms, or validate more rows, until each has at least {MIN_PER_ARM}."
        )


def _outcome_problems(
    true: Variables, validated: Array, labels: list[Any], roles: Roles
) -> list[Remark]:
    if not true.outcome_varies and not true.is_binary:  # a pilot may see no event, and go on
        raise ValueError(
            f"Column {roles.outcome!r} is {np.nanmax(true.outcome):g} on every validated row, so "
            "no effect can be estimated. Check that it is the outcome column."
        )
    problems: list[Remark] = []
    if (roles.is_hazard or roles.time is not None) and np.nanmin(true.outcome) == 1:
        return problems  # nobody was censored, and the times vary
    if not labels and not true.outcome_varies:
        return [
            Remark(f"Column {roles.outcome!r} does not vary on the validated rows. Validate more.")
        ]
    for in_arm, name in zip(true.arms, arms_in_words(labels), strict=True):
        outcome = true.outcome[validated & (in_arm == 1)]
        if true.is_binary and outcome.min() == outcome.max():
            fact = (
                f"has no validated {'non-event' if outcome[0] else 'event'} in {roles.outcome!r}, "
                "so its risk and the intervals are unreliable."
            )
            problems.append(Remark(f"The {name} arm {fact} Validate more.", f"An arm {fact}"))
    return problems
