"""Tables of the reviewers' answers: their history, where they differ, and how well they agree."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from twophase._types import Array
from twophase.design._review.cells import is_same
from twophase.design._review.form import STATUS, Question
from twophase.design._review.ledger import CHART_KINDS, Answer, Chart, Ledger

_PRIOR_CHARTS = 2  # spread over the table: Jeffreys' half a chart in each cell of a 2 × 2
_DRAWS, _BATCHES = 20_000, 40
_NO_VALUE = (np.nan, np.nan, np.nan)


def history_table(ledger: Ledger, ids: Mapping[str, Any]) -> pd.DataFrame:
    """``ids`` has each chart's ID as the cohort has it."""
    rows = []
    for entry in ledger.entries.values():
        if entry["kind"] in CHART_KINDS:
            author = entry.get("reviewer") or entry.get("by")
            details = [entry["kind"], author, entry["at"], entry.get("reason")]
            rows += [[ids[entry["id"]], *answer, *details] for answer in entry["values"].items()]
    table = _with_ids(rows, ["id", "field", "value", "kind", "by", "at", "reason"])
    return table.assign(at=pd.to_datetime(table["at"], utc=True))


def preview_table(
    ledger: Ledger, readings: dict[tuple[str, Any], dict[str, Any]], ids: Mapping[str, Any]
) -> pd.DataFrame:
    rows = [
        [ids[key], name, ledger.charts[key].findings.values.get(name), value]
        for (key, _), values in readings.items()
        for name, value in values.items()
    ]
    return _with_ids(rows, ["id", "field", "before", "after"])


def _with_ids(rows: list[Any], columns: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=columns, dtype=object)
    return table.assign(id=table["id"].infer_objects())


def disagreement_table(ledger: Ledger, ids: Mapping[str, Any]) -> pd.DataFrame:
    """``ids`` has the disputed charts, each with its ID as the cohort has it."""
    rows = []
    for key, its_id in ids.items():
        chart = ledger.charts[key]
        for name in chart.disputed:
            row = {"id": its_id, "field": name}
            for answer in _sides(chart, name):
                row[_free_heading(answer, row)] = answer.value
            rows.append(row)
    named = sorted({*ledger.spellings.values()} - {"id", "field"})
    columns = dict.fromkeys(["id", "field", *named, *(heading for row in rows for heading in row)])
    return _with_ids(rows, list(columns))


def _sides(chart: Chart, name: str) -> list[Answer]:
    if name != STATUS:
        return chart.standing[name]
    losers = {answer.entry["key"] for answer in chart.standing[STATUS]}
    readers = {
        answer.reviewer: Answer("reviewed", answer.entry)
        for answers in chart.standing.values()
        for answer in answers
        if answer.entry["key"] not in losers
    }
    return [*chart.standing[STATUS], *readers.values()]


def _free_heading(answer: Answer, row: dict[str, Any]) -> str:
    kind = answer.entry["kind"]
    name = answer.reviewer or ("unnamed" if kind == "reading" else kind)
    return next(k for k in [name, *(f"{name} {n + 2}" for n in range(len(row)))] if k not in row)


def agreement_table(ledger: Ledger, level: float) -> pd.DataFrame:
    readings = [pair for chart in ledger.charts.values() if (pair := _first_two_readings(chart))]
    rows = []
    for name, question in ledger.form.questions.items():
        if question.kind == "text":
            continue
        pairs = [(one[name], other[name]) for one, other in readings if name in one.keys() & other]
        share = np.mean([is_same(*pair) for pair in pairs]) if pairs else np.nan
        if question.kind == "choice":
            rows.append((name, len(pairs), share, *cohens_kappa(pairs, level), "kappa"))
        else:
            numbers = _as_numbers(question, pairs)
            rows.append((name, len(pairs), share, *concordance(numbers, level), "correlation"))
    columns = ["field", "n", "agreement", "kappa", "ci_low", "ci_high", "measure"]
    return pd.DataFrame(rows, columns=columns)


def _first_two_readings(chart: Chart) -> list[dict[str, Any]]:
    """As first recorded: a later correction is no longer blind."""
    names = [name for name in chart.readers if name is not None][:2]
    if len(names) < 2:
        return []
    return [{k: values[0] for k, values in chart.typed_by(name).items()} for name in sorted(names)]


def _as_numbers(question: Question, pairs: list[tuple[Any, Any]]) -> Array:
    clear = [pair for pair in pairs if question.unclear not in pair]
    dtype = "datetime64[D]" if question.kind == "date" else "float"
    return np.array(clear, dtype=dtype).astype(float).reshape(-1, 2)


def cohens_kappa(pairs: list[tuple[Any, Any]], level: float) -> tuple[float, float, float]:
    """With limits from the table's Dirichlet posterior.

    Wald's limits pass 1, and shrink to a point where the few charts read twice all agree.
    """
    values = sorted({value for pair in pairs for value in pair}, key=str)
    if len(values) < 2:
        return _NO_VALUE
    counts, place = np.zeros((len(values), len(values))), {v: k for k, v in enumerate(values)}
    for one, other in pairs:
        counts[place[one], place[other]] += 1
    rng, size = np.random.default_rng(0), (_DRAWS // _BATCHES, *counts.shape)
    shape = counts + _PRIOR_CHARTS / counts.size
    draws = [_kappa(rng.standard_gamma(shape, size)) for _ in range(_BATCHES)]
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])
    kappa = float(_kappa(counts))
    return kappa, min(low, kappa), max(high, kappa)


def _kappa(tables: Array) -> Array:
    shares = tables / tables.sum(axis=(-2, -1), keepdims=True)
    by_chance = (shares.sum(axis=-1) * shares.sum(axis=-2)).sum(axis=-1)
    return (np.trace(shares, axis1=-2, axis2=-1) - by_chance) / (1 - by_chance)


def concordance(pairs: Array, level: float) -> tuple[float, float, float]:
    """Lin's correlation, which a constant gap lowers too. Its limits are from the jackknife."""
    n = len(pairs)
    if n < 2 or np.ptp(pairs) == 0:
        return _NO_VALUE
    x, y = (pairs - pairs.mean()).T
    terms = np.array([x, y, x * y, x**2 + y**2])
    correlation = float(_concordance(terms.mean(axis=1)))
    with np.errstate(all="ignore"):  # undefined where all the readings, or all but one, are equal
        left_out = np.arctanh(_concordance((terms.sum(axis=1, keepdims=True) - terms) / (n - 1)))
        margin = stats.t.ppf((1 + level) / 2, n - 1) * np.sqrt((n - 1) * left_out.var())
        low, high = np.tanh(np.arctanh(correlation) + np.array([-margin, margin]))
    is_defined = np.count_nonzero(x != y) > 1
    return (correlation, low, high) if is_defined else (correlation, np.nan, np.nan)


def _concordance(means: Array) -> Array:
    x, y, product, squares = means
    return np.minimum(2 * (product - x * y) / (squares - 2 * x * y), 1.0)
