"""The usual first table of a paper: the cohort and the validated rows, by arm."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twophase._analysis.analysis import Analysis
from twophase._data.predictors import by_frequency, has_indicators
from twophase._data.roles import Roles
from twophase._data.sample import is_binary
from twophase._data.variable import Variable
from twophase._results.rounding import places_for
from twophase._results.suppression import Groups, hidden_cells
from twophase._types import Array
from twophase._voice import HIDDEN, Voice

_MOST_LEVELS = 20
_FEW_VALUES = 3  # whose counts follow from a mean and a standard deviation
Line: TypeAlias = tuple[str, list[str]]


def baseline_table(analysis: Analysis, arms: list[str]) -> pd.DataFrame:
    """``arms`` heads their columns."""
    roles = analysis.sample.roles
    return _describe(analysis, arms, roles.covariates or [roles.outcome])


def report_tables(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """The first table and that of the outcomes, by subject."""
    arms = analysis.target.arm_words
    tables = {"Characteristics": baseline_table(analysis, arms)}
    if names := _outcome_names(analysis):
        tables["Outcomes"] = _describe(analysis, arms, names)
    return tables


def _outcome_names(analysis: Analysis) -> list[Any]:
    """The events and the follow-up, unless the first table has the outcome already."""
    roles = analysis.sample.roles
    true = [roles.outcome, roles.time] if roles.covariates else [roles.time]
    names = [each for name in true for each in (roles.proxies.get(name), name)]
    return [name for name in names if name in analysis.columns.frame.columns]


def _describe(analysis: Analysis, arms: list[str], names: list[Any]) -> pd.DataFrame:
    sample, voice, groups = analysis.sample, analysis.target.voice, _groups(analysis, arms)
    (is_hidden,) = hidden_cells([np.ones(len(sample), dtype=bool)], groups, voice)
    lines = [("n", _or_hidden([f"{rows.sum():,}" for rows in groups.rows], is_hidden))]
    coded = analysis.cohort.unsure
    for name in names:
        own = groups.only("validated") if name in sample.phase_two else groups
        if name in sample.roles.proxies.values() and name not in sample.roles.covariates:
            own = groups.only("cohort")  # or else it would give the agreement table's margins
        cells, variable = _Cells(own, analysis.design.mass, voice), analysis.columns[name]
        lines += cells.lines(variable, name in coded or _is_category(variable, sample.roles))
    labels, texts = zip(*lines, strict=True)
    return pd.DataFrame(list(texts), list(labels), pd.MultiIndex.from_tuples(groups.headings))


def _groups(analysis: Analysis, arms: list[str]) -> Groups:
    sample = analysis.sample
    groups = Groups(arms_are_nested=sample.treatment_always_seen)
    groups.add("cohort", "all", np.ones(len(sample), dtype=bool))
    if sample.seen_arms is not None:
        prefix = "" if sample.treatment_always_seen else "recorded "
        for name, arm in zip(arms, sample.seen_arms, strict=True):
            groups.add("cohort", prefix + name, arm == 1)
    if not sample.is_complete or sample.assumed is not None:
        groups.add("validated", "all", sample.charts)
        for name, arm in zip(arms, sample.true.arms, strict=True):
            groups.add("validated", name, sample.charts & (arm == 1))
    return groups


def _is_category(variable: Variable, roles: Roles) -> bool:
    """The numbered ends of a follow-up are labels too."""
    is_status = roles.time is not None and variable.name in (roles.outcome, roles.outcome_proxy)
    has_codes = is_status and not variable.is_yes_no and not variable.has_more_levels(_MOST_LEVELS)
    return has_codes or variable.name in roles.categories


class _Cells:
    """The lines that describe a variable in each group."""

    def __init__(self, groups: Groups, weight: Array, voice: Voice) -> None:
        self.groups, self.weight, self.voice = groups, weight, voice
        self.described = np.logical_or.reduce(groups.rows)

    def lines(self, variable: Variable, is_category: bool) -> Iterator[Line]:
        name, gaps = self.voice.name(variable.name), variable.gaps & self.described
        missing = [(f"{name}: missing", gaps)] if gaps.any() else []
        if is_category or has_indicators(variable):
            yield from self._counts([*self._levels(variable), *missing], [])
        elif is_binary(values := variable.numbers()):
            yield from self._counts([(name, values == 1), *missing], [values == 0])
        else:
            distinct = np.unique(values[self.described & ~gaps])
            parts = [~gaps]
            if len(distinct) <= _FEW_VALUES:
                parts = [*(values == value for value in distinct), gaps]
            is_hidden = hidden_cells(parts, self.groups, self.voice).max(axis=0)
            means = [_mean(values, rows, self.weight) for rows in self.groups.rows]
            yield f"{name}, mean (SD)", _or_hidden(means, is_hidden)
            yield from self._counts(missing, [~gaps])

    def _levels(self, variable: Variable) -> Iterator[tuple[str, Array]]:
        """A level of a few patients is not even named."""
        name, codes = self.voice.name(variable.name), variable.codes
        common = [
            k
            for k in by_frequency(codes)[:_MOST_LEVELS]
            if not self.voice.is_small(((codes == k) & self.described).sum())
        ]
        for k in common:
            yield f"{name}: {self.voice.level(variable.name, variable.labels[k])}", codes == k
        if len(variable.levels) > len(common):
            yield f"{name}: any other", ~np.isin(codes, common) & ~variable.gaps

    def _counts(self, shown: list[tuple[str, Array]], rest: list[Array]) -> Iterator[Line]:
        """With the ``rest``, those that are ``shown`` take in every row."""
        parts = [*(flags for _, flags in shown), *rest]
        hidden = hidden_cells(parts, self.groups, self.voice)
        if rest:  # a reader can tell the rest from the others
            hidden[:] = hidden.any(axis=0)
        for (label, flags), is_hidden in zip(shown, hidden, strict=False):
            counts = [_count(flags, rows, self.weight) for rows in self.groups.rows]
            yield f"{label}, n (%)", _or_hidden(counts, is_hidden)


def _or_hidden(texts: list[str], is_hidden: Array) -> list[str]:
    return [
        HIDDEN if hide and text != "-" else text
        for text, hide in zip(texts, is_hidden, strict=True)
    ]


def _count(flags: Array, rows: Array, weight: Array) -> str:
    if not rows.any():
        return "-"
    return f"{flags[rows].sum():,} ({100 * np.average(flags[rows], weights=weight[rows]):.1f})"


def _mean(values: Array, rows: Array, weight: Array) -> str:
    rows = rows & ~np.isnan(values)
    # The mean of one row would be its value, as would that of one row with all the weight.
    if rows.sum() < 2 or weight[rows].max() > (1 - 1e-9) * weight[rows].sum():
        return "-"
    spread = float(np.sqrt(np.cov(values[rows], aweights=weight[rows])))
    scale = float(np.nanstd(values)) or 1.0
    style = f",.{places_for(scale, 3)}f"
    return f"{np.average(values[rows], weights=weight[rows]):{style}} ({spread:{style}})"
