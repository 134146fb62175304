"""The tables of a comparative study: the true arms before and after weighting, and their events."""

from typing import Any

import numpy as np
import pandas as pd

from twophase._display import Block, Caption, places_for
from twophase._inference.balance import Balance, standardised_differences, weigh_arms
from twophase._inference.events import cohort_weights, count_events
from twophase._report.arms import ArmWords
from twophase._report.baseline import Cells, Groups, as_table, describe_variables, make_groups
from twophase._report.words import HIDDEN, Words
from twophase._types import Array

_STAGES = ("before weighting", "after weighting")


def weighted_table(words: Words, arms: list[str]) -> pd.DataFrame:
    """``arms`` heads their columns."""
    analysis, balance = words.analysis, weigh_arms(words.analysis)
    groups, blank = make_groups(analysis, arms), [""] * (len(arms) + 1)
    counts = cohort_weights(analysis).mean() * balance.of_cohort[0].sum(axis=1)
    sizes = [[*(f"{n:,.0f}" for n in own), ""] for own in (counts, balance.effective_sizes)]
    lines = [("n", sizes[0] + blank), ("effective n", blank + sizes[1])]
    if words.voice.is_small(counts.round()):
        lines = []

    def cells(name: Any, own: Groups) -> Cells:
        return _WeightedCells(own, words, balance, name in words.sample.phase_two)

    lines += describe_variables(words, groups, words.sample.roles.covariates, cells)
    return as_table(lines, [(stage, name) for stage in _STAGES for name in [*arms, "SMD"]])


class _WeightedCells(Cells):
    """A line is hidden whole, if the unweighted table hides any of it."""

    count_label = "%"

    def __init__(self, groups: Groups, words: Words, balance: Balance, is_of_charts: bool) -> None:
        super().__init__(groups, words)
        self.balance, self.is_of_charts = balance, is_of_charts

    @staticmethod
    def or_hidden(texts: list[str], is_hidden: Array) -> list[str]:
        return [HIDDEN] * len(texts) if is_hidden.any() else texts

    def counts(self, flags: Array) -> list[str]:
        means, variances = self.balance.moments(1.0 * flags, self.is_of_charts)
        return _with_differences(np.char.mod("%.1f", 100 * means.clip(0, 1)), means, variances)

    def means(self, values: Array, style: str) -> list[str]:
        means, variances = self.balance.moments(values, self.is_of_charts)
        texts = np.vectorize(lambda mean, sd: f"{mean:{style}} ({sd:{style}})")
        return _with_differences(texts(means, np.sqrt(variances)), means, variances)

    def quartiles(self, values: Array, style: str) -> list[str]:
        values, shares = self.balance.of(values, self.is_of_charts)
        order, texts = np.argsort(values), list[str]()
        for stage in shares:
            for arm in stage:
                is_past = arm[order].cumsum() >= np.array([[0.5], [0.25], [0.75]]) - 1e-12
                median, low, high = values[order][is_past.argmax(axis=1)]
                texts.append(f"{median:{style}} ({low:{style}} to {high:{style}})")
            texts.append("")
        return texts


def _with_differences(texts: Array, means: Array, variances: Array) -> list[str]:
    gaps = [f"{k:z.2f}" if k == k else "-" for k in standardised_differences(means, variances)]
    texts = np.where(np.isnan(means), "-", texts)
    return np.column_stack([texts, gaps]).ravel().tolist()


def comparison_tables(words: ArmWords) -> list[Block]:
    sample, blocks = words.sample, list[Block]()
    if words.analysis.sampling is None:
        return blocks
    if sample.roles.covariates:
        caption = (
            f"The true arms, before and after weighting to {words.population or 'the whole cohort'}"
            ". SMD is the standardised difference from the reference arm."
        )
        blocks += [Caption(caption), weighted_table(words, words.arms)]
    if sample.true.is_binary and not words.events_are_few(recorded=False):
        table = count_events(words.analysis, words.lookup.default_level)
        if not words.voice.is_small(table["events"].round()):
            blocks += [Caption(words.events_caption()), _events_for_print(words, table)]
    return blocks


def _events_for_print(words: ArmWords, table: pd.DataFrame) -> pd.DataFrame:
    rows, has_records = {}, words.has_naive and not words.events_are_few(recorded=True)
    for name in table.columns[::4]:
        own = table[[name, f"{name}_low", f"{name}_high", f"{name}_recorded"]].to_numpy()
        style = f",.{0 if name in ('patients', 'events') else places_for(own[:, 0].max() or 1, 3)}f"
        label = name.replace("_", "-")
        rows[label] = [
            f"{value:{style}}" + (f" ({low:{style}} to {high:{style}})" if low < high else "")
            for value, low, high, _ in own
        ]
        if has_records:
            rows[f"{label}, as recorded"] = [f"{value:{style}}" for value in own[:, 3]]
    return pd.DataFrame(rows, words.arms).T
