"""How well each record agrees with its validated value, in the cohort."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from twophase._core.cells import Answers
from twophase._core.correction import Corrected
from twophase._core.target import YesNo
from twophase._core.variance import Estimate
from twophase._inference.analysis import Analysis
from twophase._inference.effects import critical_value, measure
from twophase._input.sample import arm_names, is_binary
from twophase._report.words import Voice, Words
from twophase._targets.agreement import measure_of, two_by_two
from twophase._types import Array

_WORDS = {"ppv": "positive predictive value", "npv": "negative predictive value"}
_COLUMNS = ["variable", "proxy", "group", "measure", "estimate", "ci_low", "ci_high", "count", "n"]


def accuracy_table(words: Words, level: float, is_in_words: bool) -> tuple[pd.DataFrame, bool]:
    """The table, and whether it is whole. If it ``is_in_words``, labels stand for the keys."""
    sample, known = words.sample, words.analysis.design.known
    groups = {"overall": np.ones(len(known), dtype=bool)}
    arms = words.arms if is_in_words else arm_names(sample.arm_labels)
    groups |= dict(zip(arms, sample.true.arms[:, known] == 1, strict=True))
    names = words.columns if is_in_words else {}
    weighted, rows = _Weighted(words.analysis, level), []
    for name, label, proxy, pair in sample.proxy_pairs:
        true, recorded = pair
        measures = weighted.shares if is_binary(pair) else weighted.errors
        # Within an arm, the treatment has only one true value.
        for group in ["overall"] if name == sample.roles.treatment else groups:
            lines = measures(true, np.nan_to_num(recorded), groups[group] & ~np.isnan(recorded))
            keys = [name, names.get(label, label), names.get(proxy, proxy), group]
            rows += [[*keys, *line] for line in lines if _is_seen(words.analysis, line[0])]
    table = pd.DataFrame(rows, columns=["source", *_COLUMNS]).astype({"count": "Int64", "n": int})
    shown = _without_small_cells(table, words.voice)
    return shown.drop(columns="source"), len(shown) == len(table)


def _without_small_cells(table: pd.DataFrame, voice: Voice) -> pd.DataFrame:
    """A table's cells follow from each other, and one arm's from the others and the whole."""
    n, count = table["n"], table["count"].fillna(0).astype(int)
    is_small = pd.Series(map(voice.is_small, zip(count, n - count, strict=True)), dtype=bool)
    is_overall = table["group"] == "overall"
    overall, anywhere = (set(table["source"][rows]) for rows in (is_small & is_overall, is_small))
    is_hidden = table["source"].isin(overall) | (table["source"].isin(anywhere) & ~is_overall)
    return table[~is_hidden].reset_index(drop=True)


def agreement_table(analysis: Analysis) -> pd.DataFrame:
    """The overall estimates alone, with a row for each proxy."""
    weighted, rows = _Weighted(analysis, level=0.95), {}
    for *_, proxy, pair in analysis.sample.proxy_pairs:
        true, recorded = pair
        values = true, np.nan_to_num(recorded), ~np.isnan(recorded)
        lines = [*weighted.errors(*values)]
        if lines and is_binary(pair):
            lines += weighted.shares(*values)
        if lines:
            rows[proxy] = {k: estimate for k, estimate, *_ in lines if _is_seen(analysis, k)}
    columns = ["sensitivity", "specificity", "bias", "correlation"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="proxy"), columns)


def _is_seen(analysis: Analysis, name: object) -> bool:
    """The others would claim that no event is missed."""
    return not analysis.evidence.only_positives or name == "ppv"


def accuracy_for_print(table: pd.DataFrame) -> pd.DataFrame:
    rows = {
        (row.variable, row.proxy, row.group, _WORDS.get(row.measure, row.measure)): [
            "-"
            if np.isnan(row.estimate)
            else f"{row.estimate:.3f} ({row.ci_low:.3f} to {row.ci_high:.3f})",
            f"{row.n:,}" if pd.isna(row.count) else f"{row.count:,} of {row.n:,}",
        ]
        for row in table.itertuples()
    }
    return pd.DataFrame(
        list(rows.values()),
        pd.MultiIndex.from_tuples(rows),
        ["estimate (interval)", "validated rows"],
    )


class _Weighted:
    """Statistics of the validated rows, weighted to the cohort."""

    def __init__(self, analysis: Analysis, level: float) -> None:
        self.weight = analysis.validated_weights / analysis.design.mass.sum()
        self.design, self.prob, self.level = analysis.design, analysis.prob, level
        self.quantile = critical_value(level, analysis.design.degrees_of_freedom())

    def shares(self, true: Array, recorded: Array, rows: Array) -> Iterator[list[object]]:
        """As `twophase.accuracy` gives them by weighting, but with no model behind the variance."""
        flag, is_right = np.where(rows, recorded, np.nan), true == recorded
        chi, slopes = np.array(two_by_two(true, flag)), np.array(two_by_two(1.0, flag))
        slopes -= two_by_two(0.0, flag)
        estimate = replace(
            self._estimate(chi, chi @ self.weight),
            is_wald=False,
            answers=Answers(self.design, self.prob, [YesNo(true, slopes, recorded == 1)]),
        )
        for name, given, value in (
            ("sensitivity", true, 1),
            ("specificity", true, 0),
            ("ppv", recorded, 1),
            ("npv", recorded, 0),
        ):
            effect = measure(estimate, measure_of(name, 0), "ipw", self.level)
            among = rows & (given == value)
            counts = [int((among & is_right).sum()), int(among.sum())]
            yield [name, effect.estimate, effect.ci_low, effect.ci_high, *counts]

    def errors(self, true: Array, recorded: Array, rows: Array) -> Iterator[list[object]]:
        if np.count_nonzero(self.weight[rows]) < 3:
            return
        bias, se = self._mean(recorded - true, rows)
        yield ["bias", bias, bias - self.quantile * se, bias + self.quantile * se, None, rows.sum()]
        with np.errstate(all="ignore"):  # a constant has no correlation, and a copy no doubt
            x, y = (values - self._mean(values, rows)[0] for values in (true, recorded))
            x, y = (values / np.sqrt(self._mean(values**2, rows)[0]) for values in (x, y))
            correlation = np.clip(self._mean(x * y, rows)[0], -1, 1)
            se = self._mean(x * y - correlation * (x**2 + y**2) / 2, rows)[1]
            margin = self.quantile * se / max(1 - correlation**2, 1e-12)
            limits = np.tanh(np.arctanh(correlation) + np.array([-margin, margin]))
        yield ["correlation", correlation, *limits, None, rows.sum()]

    def _mean(self, values: Array, rows: Array) -> tuple[float, float]:
        total = self.weight @ rows
        mean = self.weight @ (rows * values) / total
        estimate = self._estimate((rows * (values - mean) / total)[None], np.zeros(1))
        return float(mean), float(np.sqrt(estimate.covariance(np.eye(1)).item()))

    def _estimate(self, values: Array, means: Array) -> Estimate:
        """The weighted totals of ``values``, which are centred or else used in ratios alone."""
        design = self.design.as_read
        residual = np.zeros((len(values), len(design.known)))
        residual[:, self.design.validated[design.known]] = values
        scores = [
            Corrected(np.zeros((len(values), 1)), residual, 1 / self.prob[design.known], self.prob)
        ]
        return Estimate(design, means, scores, scores)
