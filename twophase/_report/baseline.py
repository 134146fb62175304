"""The usual first table of a paper, with no small count that can be read or worked out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.stats import skew
from statsmodels.stats.weightstats import DescrStatsW

from twophase._display import places_for
from twophase._inference.analysis import Analysis
from twophase._input.predictors import by_frequency, has_indicators
from twophase._input.roles import Roles
from twophase._input.sample import is_binary
from twophase._input.values import Variable
from twophase._report.words import HIDDEN, Voice, Words
from twophase._types import Array

_MOST_LEVELS, _QUARTILES = 20, [0.25, 0.5, 0.75]
_SKEWED = 1.0  # the usual mark of a high skewness
_FEW_VALUES = 3  # whose counts follow from a mean and a standard deviation
Line: TypeAlias = tuple[str, list[str]]


class Tier(IntEnum):
    COHORT, COHORT_ARMS, VALIDATED, VALIDATED_ARMS = range(4)


# For each tier of columns, those whose totals hold it.
_WITHIN = {
    Tier.COHORT: [],
    Tier.COHORT_ARMS: [Tier.COHORT],
    Tier.VALIDATED: [Tier.COHORT],
    Tier.VALIDATED_ARMS: [Tier.COHORT_ARMS, Tier.VALIDATED],
}


@dataclass
class Groups:
    """A table's columns: the cohort and its arms, and the validated rows and their arms."""

    headings: list[tuple[str, str]] = field(default_factory=list)
    rows: list[Array] = field(default_factory=list)
    tiers: list[Tier] = field(default_factory=list)
    arms_are_nested: bool = False  # whether a validated arm lies within the cohort's

    def add(self, part: str, name: str, rows: Array) -> None:
        is_arm = any(part == earlier for earlier, _ in self.headings)
        if part == "validated":
            self.tiers.append(Tier.VALIDATED_ARMS if is_arm else Tier.VALIDATED)
        else:
            self.tiers.append(Tier.COHORT_ARMS if is_arm else Tier.COHORT)
        self.headings.append((part, name))
        self.rows.append(rows)

    def only(self, part: str) -> "Groups":
        """The other part's columns are left empty."""
        pairs = zip(self.headings, self.rows, strict=True)
        return replace(self, rows=[rows & (heading[0] == part) for heading, rows in pairs])

    def in_tier(self, tier: Tier) -> list[Array]:
        return [rows for rows, own in zip(self.rows, self.tiers, strict=True) if own == tier]

    def readable(self, tier: Tier) -> list[Array]:
        """A tier's columns, and what is left when a reader takes them from a total."""
        own = self.in_tier(tier)
        if tier == Tier.COHORT or not own:
            return own
        (total,) = self.in_tier(Tier.VALIDATED if tier == Tier.VALIDATED_ARMS else Tier.COHORT)
        rests = [total & ~np.logical_or.reduce(own)]
        if tier == Tier.VALIDATED_ARMS and self.arms_are_nested:
            pairs = zip(self.in_tier(Tier.COHORT_ARMS), own, strict=True)
            rests += [arm & ~read for arm, read in pairs]
        return [*own, *rests]


def hidden_cells(levels: list[Array], groups: Groups, voice: Voice) -> Array:
    """For each level and column. The ``levels`` mark rows, and share them all out.

    A level is hidden across a tier, and in the tiers within it. A column's total gives away the sum
    of those hidden, so more join them until that sum is neither small nor one level's count.
    """
    hidden = np.zeros((len(_WITHIN), len(levels)), dtype=bool)
    for tier, outer in _WITHIN.items() if voice.min_cell > 1 else ():
        columns = [rows for rows in groups.readable(tier) if rows.any()]
        counts = np.array([[(rows & level).sum() for rows in columns] for level in levels])
        own = np.array([voice.is_small(row) for row in counts]) | hidden[outer].any(axis=0)
        for level in np.argsort(counts.sum(axis=1), kind="stable"):
            is_safe = own.sum() > 1 and (counts[own].sum(axis=0) >= voice.min_cell).all()
            if not own.any() or is_safe:
                break
            own[level] = True
        hidden[tier] = own
    return hidden[groups.tiers].T


def baseline_table(words: Words, arms: list[str]) -> pd.DataFrame:
    """``arms`` heads their columns."""
    roles = words.sample.roles
    return _describe(words, arms, roles.covariates or [roles.outcome])


def report_tables(words: Words) -> dict[str, pd.DataFrame]:
    """The first table and that of the outcomes, by subject."""
    arms = words.arms
    tables = {"Characteristics": baseline_table(words, arms)}
    if names := _outcome_names(words.analysis):
        tables["Outcomes"] = _describe(words, arms, names)
    return tables


def _outcome_names(analysis: Analysis) -> list[Any]:
    """The events and the follow-up, unless the first table has the outcome already."""
    roles = analysis.sample.roles
    true = [roles.outcome, roles.time] if roles.covariates else [roles.time]
    names = [each for name in true for each in (roles.proxies.get(name), name)]
    return [name for name in names if name in analysis.columns.frame.columns]


def _describe(words: Words, arms: list[str], names: list[Any]) -> pd.DataFrame:
    groups = make_groups(words.analysis, arms)
    (is_hidden,) = hidden_cells([np.ones(len(words.sample), dtype=bool)], groups, words.voice)
    counts = Cells.or_hidden([f"{rows.sum():,}" for rows in groups.rows], is_hidden)
    lines = describe_variables(words, groups, names, lambda _, own: Cells(own, words))
    return as_table([("n", counts), *lines], groups.headings)


def describe_variables(
    words: Words, groups: Groups, names: list[Any], cells: Callable[[Any, Groups], "Cells"]
) -> Iterator[Line]:
    sample, coded = words.sample, words.analysis.cohort.unsure
    for name in names:
        own = groups.only("validated") if name in sample.phase_two else groups
        if name in sample.roles.proxies.values() and name not in sample.roles.covariates:
            own = groups.only("cohort")  # or else it would give the agreement table's margins
        variable = words.analysis.columns[name]
        yield from cells(name, own).lines(
            variable, name in coded or _is_category(variable, sample.roles)
        )


def as_table(lines: list[Line], headings: list[tuple[str, str]]) -> pd.DataFrame:
    labels, texts = [label for label, _ in lines], [own for _, own in lines]
    return pd.DataFrame(texts, labels, pd.MultiIndex.from_tuples(headings))


def make_groups(analysis: Analysis, arms: list[str]) -> Groups:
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
    is_timed = roles.time is not None or roles.is_hazard
    is_status = is_timed and variable.name in (roles.outcome, roles.outcome_proxy)
    has_codes = is_status and not variable.is_yes_no and not variable.has_more_levels(_MOST_LEVELS)
    return has_codes or variable.name in roles.categories


class Cells:
    """The lines that describe a variable in each group."""

    count_label = "n (%)"

    def __init__(self, groups: Groups, words: Words) -> None:
        self.groups, self.weight, self.voice = groups, words.analysis.design.mass, words.voice
        self.described = np.logical_or.reduce(groups.rows)

    def lines(self, variable: Variable, is_category: bool) -> Iterator[Line]:
        name, gaps = self.voice.name(variable.name), variable.gaps & self.described
        missing = [(f"{name}: missing", gaps)] if gaps.any() else []
        if is_category or has_indicators(variable):
            yield from self._counts([*self._levels(variable), *missing], [])
        elif is_binary(values := variable.numbers()):
            yield from self._counts([(name, values == 1), *missing], [values == 0])
        else:
            distinct, counts = np.unique(values[self.described & ~gaps], return_counts=True)
            parts = [~gaps]
            if len(distinct) <= _FEW_VALUES:
                parts = [*(values == value for value in distinct), gaps]
            elif 2 * counts.max() > counts.sum():  # the few that differ would show in the moments
                is_usual = values == distinct[counts.argmax()]
                parts = [is_usual, ~is_usual & ~gaps, *(flags for _, flags in missing)]
            is_hidden = hidden_cells(parts, self.groups, self.voice).max(axis=0)
            seen = [rows & ~gaps for rows in self.groups.rows]
            means = self.means(values, _style(float(np.nanstd(values))))
            yield f"{name}, mean (SD)", self.or_hidden(means, is_hidden)
            if len(distinct) > _FEW_VALUES and _is_skewed(values[self.described & ~gaps]):
                # A quartile of a few patients is all but the value of one.
                is_hidden |= [self.voice.is_small(rows.sum() / 4) for rows in seen]
                style = _style(np.ptp(np.nanquantile(values, _QUARTILES)))
                quartiles = self.quartiles(values, style)
                yield f"{name}, median (quartiles)", self.or_hidden(quartiles, is_hidden)
            yield from self._counts(missing, [~gaps])

    def counts(self, flags: Array) -> list[str]:
        return [_count(flags, rows, self.weight) for rows in self.groups.rows]

    def means(self, values: Array, style: str) -> list[str]:
        return [_mean(values[k], self.weight[k], style) for k in self._seen(values)]

    def quartiles(self, values: Array, style: str) -> list[str]:
        return [_quartiles(values[k], self.weight[k], style) for k in self._seen(values)]

    @staticmethod
    def or_hidden(texts: list[str], is_hidden: Array) -> list[str]:
        return [
            HIDDEN if hide and text != "-" else text
            for text, hide in zip(texts, is_hidden, strict=True)
        ]

    def _seen(self, values: Array) -> list[Array]:
        return [rows & ~np.isnan(values) for rows in self.groups.rows]

    def _levels(self, variable: Variable) -> Iterator[tuple[str, Array]]:
        """A level of a few patients is not even named."""
        name, codes = self.voice.name(variable.name), variable.codes
        common = [
            k
            for k in by_frequency(codes)[:_MOST_LEVELS]
            if not self.voice.is_small(((codes == k) & self.described).sum())
        ]
        for k in sorted(common) if variable.is_declared or variable.has_numbers else common:
            yield self.voice.name_and_level(variable.name, variable.labels[k]), codes == k
        if len(variable.levels) > len(common):
            yield f"{name}: any other", ~np.isin(codes, common) & ~variable.gaps

    def _counts(self, shown: list[tuple[str, Array]], rest: list[Array]) -> Iterator[Line]:
        """With the ``rest``, those that are ``shown`` take in every row."""
        parts = [*(flags for _, flags in shown), *rest]
        hidden = hidden_cells(parts, self.groups, self.voice)
        if rest:  # a reader can tell the rest from the others
            hidden[:] = hidden.any(axis=0)
        for (label, flags), is_hidden in zip(shown, hidden, strict=False):
            yield f"{label}, {self.count_label}", self.or_hidden(self.counts(flags), is_hidden)


def _style(spread: float) -> str:
    return f",.{places_for(spread or 1.0, 3)}f"


def _count(flags: Array, rows: Array, weight: Array) -> str:
    if not rows.any():
        return "-"
    return f"{flags[rows].sum():,} ({100 * np.average(flags[rows], weights=weight[rows]):.1f})"


def _is_skewed(values: Array) -> bool:
    """Quartiles say nothing of a variable that is mostly one value."""
    return bool(abs(skew(values)) > _SKEWED and np.ptp(np.quantile(values, [0.25, 0.75])) > 0)


def _quartiles(values: Array, weight: Array, style: str) -> str:
    if np.count_nonzero(weight) < 2:
        return "-"
    if np.ptp(weight):
        low, median, high = DescrStatsW(values, weight).quantile(_QUARTILES, return_pandas=False)
    else:
        low, median, high = np.quantile(values, _QUARTILES)
    return f"{median:{style}} ({low:{style}} to {high:{style}})"


def _mean(values: Array, weight: Array, style: str) -> str:
    # The mean of one row would be its value, as would that of one row with all the weight.
    if len(values) < 2 or weight.max() > (1 - 1e-9) * weight.sum():
        return "-"
    spread = float(np.sqrt(np.cov(values, aweights=weight)))
    return f"{np.average(values, weights=weight):{style}} ({spread:{style}})"
