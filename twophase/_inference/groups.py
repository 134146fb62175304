"""The groups that the levels of a column make."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._core.target import Estimand, Target
from twophase._core.variance import Estimate
from twophase._helpers import MIN_CLUSTERS
from twophase._inference.analysis import Analysis
from twophase._inference.effects import Effect, Measured, measured
from twophase._input.codes import blank_missing_codes, check_spellings
from twophase._input.cohort import MOST_GROUPS
from twophase._input.parts import is_completed, is_seldom_read
from twophase._input.sample import Sample
from twophase._input.sampling import check_parts, count_clusters
from twophase._input.validated import is_in_charts_alone
from twophase._input.values import Variable
from twophase._targets.follow_up import TimeToEvent
from twophase._types import Array, Remark

_LEAST_VALIDATED, _FEW_VALIDATED = 2, 30
_LEAST_TO_REFIT, _LEAST_OF_ARM_TO_REFIT = 10, 5


@dataclass(frozen=True)
class Group:
    """The ``rows`` of an analysis, or all of them. ``target`` has the group's estimands.

    A group that only the charts define has an analysis of its own, in which the rest are
    ineligible.
    """

    label: Any
    analysis: Analysis
    target: Target
    rows: Array | None = None
    n_rows: int = 0
    n_validated: int = 0
    is_known: bool = True

    def has(self, method: str) -> bool:
        return self.is_known and method in self.analysis.estimates

    def measured(self, estimand: Estimand, method: str) -> Measured:
        if not self.has(method):
            return Measured(np.nan, np.nan)
        return measured(self.analysis.estimates[method], estimand, method, self.rows)

    def effect(self, estimand: Estimand, method: str, level: float) -> Effect:
        return self.measured(estimand, method).effect(estimand, method, level)

    def estimate(self, method: str) -> Estimate:
        estimate = self.analysis.estimates[method]
        return estimate if self.rows is None else estimate.in_group(self.rows)


def check_levels(variable: Variable) -> None:
    if not variable.has_more_levels(1):
        raise ValueError(
            f"Column {variable.name!r} has the levels {variable.labels}, and subgroups need 2 to "
            f"{MOST_GROUPS}. Choose a column that varies."
        )
    if variable.has_more_levels(MOST_GROUPS):
        raise ValueError(
            f"Column {variable.name!r} has {variable.column.nunique():,} levels, and subgroups "
            f"need 2 to {MOST_GROUPS}. Before fitting, add a column of merged levels, or of "
            "bands from pandas.cut."
        )


def read_groups(
    analysis: Analysis, name: Any, methods: list[str]
) -> tuple[list[Group], list[Remark]]:
    """A group for each level, and any problems with them."""
    sample, variable = analysis.sample, _read_column(analysis, name)
    is_refitted = _is_of_charts(variable, analysis)
    if name not in sample.roles.named:
        check_spellings(variable, is_on_every_row=not is_refitted)
    column_problems = _check_baseline(sample, variable, is_refitted) if sample.arm_labels else []
    check_levels(variable)
    if not is_refitted and name not in (*sample.roles.covariates, *sample.roles.records):
        check_parts([variable], sample, analysis.design.prob, analysis.design.fold_groups)
    target = analysis.target if is_refitted else analysis.target.on(sample, variable.codes)
    if target is not analysis.target:
        analysis = analysis.of_other(target, methods)
    groups, problems, thin = [], [], []
    for code, label in enumerate(variable.labels):
        rows, where = variable.codes == code, f"subgroup {name}={label!r}"
        counts = _count_rows(analysis, rows, is_refitted), (rows & sample.charts).sum()
        group = Group(label, analysis, target, rows, *counts)
        if reason := _why_unknown(analysis, rows, is_refitted):
            groups.append(replace(group, is_known=False))
            problem = f"The {where} is left empty: {reason}. Merge it with another level."
            problems.append(Remark(problem, f"A subgroup of {name!r} could not be estimated."))
            continue
        if is_refitted:
            groups.append(_refitted(group, rows & sample.validated, methods))
        else:
            groups.append(replace(group, target=target.on(target.sample, group=code)))
        problems += _problems(groups[-1], analysis, where)
        known = rows & sample.validated
        outcome, arms = sample.true.outcome[known], sample.true.arms[:, known] == 1
        if group.n_validated < _FEW_VALIDATED or any(np.ptp(outcome[arm]) == 0 for arm in arms):
            thin.append(str(label))
    if thin:
        lack = ", or an arm with no event" if sample.arm_labels and sample.true.is_binary else ""
        problem = (
            f"The subgroups {thin} have under {_FEW_VALIDATED} validated rows{lack}. Their "
            "intervals, and any test between them, are unreliable. Merge levels."
        )
        public = f"Some subgroups of {name!r} have too few charts for a reliable interval."
        problems.append(Remark(problem, public))
    if (gaps := variable.gaps & sample.validated if is_refitted else variable.gaps).any():
        problem = (
            f"Column {name!r} is missing on {gaps.sum():,} {'charts' if is_refitted else 'rows'}. "
            "They count in the overall answer, but in no subgroup. To see them as one, give them a "
            "label."
        )
        public = f"Rows on which {name!r} is missing count overall, but in no subgroup."
        problems.append(Remark(problem, public))
    return groups, problems + column_problems


def _check_baseline(sample: Sample, variable: Variable, is_refitted: bool) -> list[Remark]:
    """An effect within groups needs them to be fixed before treatment, and adjusted for."""
    roles, name = sample.roles, variable.name
    if name in (*roles.after_baseline, roles.validated):
        raise ValueError(
            f"Column {name!r} depends on treatment or outcome, so its subgroups have no causal "
            "effect to estimate. Choose a baseline column; for the treated, use population=."
        )
    if is_refitted or name in roles.covariates or _is_banded_covariate(sample, variable):
        return []
    problem = (
        f"Column {name!r} is not a covariate. Its subgroup effects are biased if it predicts "
        "treatment or validation. To be safe, add it to covariates."
    )
    return [Remark(problem)]


def _is_banded_covariate(sample: Sample, variable: Variable) -> bool:
    """Whether the levels are disjoint ranges of one covariate."""
    if variable.has_more_levels(MOST_GROUPS):
        return False
    seen = ~variable.gaps
    for values in sample.true.covariates:
        ranges = pd.Series(values[seen]).groupby(variable.codes[seen]).agg(["min", "max"])
        low, high = ranges.sort_values("min").to_numpy().T
        if (low[1:] > high[:-1]).all():
            return True
    return False


def _read_column(analysis: Analysis, name: Any) -> Variable:
    """A list of missing codes applies to any column that only the charts hold."""
    columns, roles = analysis.columns, replace(analysis.sample.roles, by=name)
    if isinstance(roles.missing_codes, Mapping) or name in roles.analysed:
        return columns[name]
    # A competing event that was split from a status is not among the caller's columns.
    return blank_missing_codes(columns, replace(roles, competing=None))[0][name]


def _is_of_charts(variable: Variable, analysis: Analysis) -> bool:
    """Whether it is seen more often on charts than the design allows a phase-one column to be."""
    sample, design, gaps = analysis.sample, analysis.design, variable.gaps
    if sample.assumed is not None and is_in_charts_alone(gaps, sample.assumed):
        raise ValueError(
            f"Column {variable.name!r} is known on read charts only. With confirmed_only=True, "
            "groups must be seen on every row."
        )
    roles = sample.roles
    if variable.name in sample.phase_two or variable.name in roles.filled:
        return variable.name in sample.phase_two
    if variable.name in roles.records or sample.assumed is not None or not gaps.any():
        return False
    if variable.name == roles.by or is_in_charts_alone(gaps, ~sample.was_read):
        return True
    prob = design.prob if analysis.sampling is None else analysis.sampling.selected
    prob = np.ones(len(gaps)) if prob is None else prob
    return is_completed(gaps, sample.validated, prob) or is_seldom_read(
        gaps, sample.selected, prob, design.fold_groups
    )


def _count_rows(analysis: Analysis, rows: Array, is_refitted: bool) -> int:
    """Where the charts decide who is in the group, they are weighted up to the cohort."""
    sample = analysis.sample
    if analysis.sampling is None or (sample.ineligible is None and not is_refitted):
        return int(rows.sum())
    among = np.ones(len(rows), dtype=bool) if is_refitted else rows
    inside, read = (
        (1 / analysis.prob[own]).sum() for own in (rows & sample.validated, among & sample.was_read)
    )
    return round(among.sum() * inside / read) if read else int(rows.sum())


def _refitted(group: Group, members: Array, methods: list[str]) -> Group:
    """The records do not say who is in it, so there is no naive estimate."""
    if not (methods := [method for method in methods if method != "naive"]):
        raise ValueError(
            "Only the charts hold these groups, so the records alone give no answer in them. Use "
            "a corrected method, or the column's proxy."
        )
    analysis = group.analysis
    own = analysis.of_other(analysis.target.on(analysis.sample.among(members)), methods)
    return replace(group, analysis=own, target=own.target, rows=None)


def _problems(group: Group, analysis: Analysis, where: str) -> list[Remark]:
    problems = []
    if group.analysis is not analysis:
        problems = list(group.analysis.problems)
    elif group.target is not analysis.target:
        problems = group.target.evidence().problems
    return [Remark(f"In the {where}: {k}", f"In a subgroup: {k.public}") for k in problems]


def _why_unknown(analysis: Analysis, rows: Array, is_refitted: bool) -> str:
    sample, design = analysis.sample, analysis.design
    known = rows & sample.validated
    least = _LEAST_TO_REFIT if is_refitted else _LEAST_VALIDATED
    least_of_arm = _LEAST_OF_ARM_TO_REFIT if is_refitted else _LEAST_VALIDATED
    if known.sum() < least:
        return f"it has fewer than {least} validated rows"
    if (sample.true.arms[:, known].sum(axis=1) < least_of_arm).any():
        return f"it has fewer than {least_of_arm} validated rows in an arm"
    if (
        sample.assumed is not None
        and not (rows & sample.charts).any()
        and not sample.assumed[rows].all()
    ):
        return "none of its recorded events was read"
    if design.cluster is not None and (count := count_clusters(design, rows)) < MIN_CLUSTERS:
        return f"only {count} clusters have validated rows in it, and {MIN_CLUSTERS} are needed"
    return analysis.target.why_unknown(rows) if isinstance(analysis.target, TimeToEvent) else ""
