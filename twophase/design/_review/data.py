"""The frame that a review hands to the analysis."""

from collections import Counter
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from twophase._input.values import Variable, distinct_values, fold
from twophase._types import (
    ABSENT,
    DESIGN,
    DESIGN_COLUMNS,
    FREE_TEXT,
    SET_ASIDE,
    STATUS_COLUMN,
    UNCLEAR_COLUMN,
    Array,
    FreeText,
)
from twophase.design._review.cohort import Records
from twophase.design._review.form import STATUS, Field, Findings, Form, Question, is_value, plain
from twophase.design._review.ledger import Ledger, Setup

_OWN_COLUMNS = (*DESIGN_COLUMNS.values(), STATUS_COLUMN)


def analysis_frame(records: Records, ledger: Ledger) -> pd.DataFrame:
    """Join the answers and the design to the eligible cohort. An analysis gets nothing else."""
    eligible = eligible_records(records, ledger)
    frame, ids = eligible.frame, eligible.ids
    places = ids.get_indexer(pd.Index(list(ledger.charts), dtype=object))
    rows = places[places >= 0]
    charts = [
        chart for chart, place in zip(ledger.charts.values(), places, strict=True) if place >= 0
    ]
    findings = [chart.findings for chart in charts]
    is_contested = np.array([chart.disputed == [STATUS] for chart in charts], dtype=bool)
    columns: dict[str, Any] = {}
    for name in ledger.form.fields:
        values = _field_values(ledger.setup, name, findings, frame.iloc[rows]).mask(is_contested)
        columns[name] = values.set_axis(rows).reindex(range(len(ids))).set_axis(frame.index)

    prob = probabilities(ledger, ids)
    selected, status = np.zeros(len(ids), dtype=bool), np.full(len(ids), "not drawn", dtype=object)
    status[are_new(ledger, ids)] = "new"
    selected[rows], status[rows] = True, [chart.status for chart in charts]
    status[ids.isin(list(ledger.withdrawn))] = "withdrawn"
    columns |= {"selected": selected, "sampling_prob": prob, STATUS_COLUMN: status}
    if _has_unclear(ledger.form):
        columns[UNCLEAR_COLUMN] = np.zeros(len(ids), dtype=bool)
        columns[UNCLEAR_COLUMN][rows] = ["unclear" in each.states.values() for each in findings]
    data = frame.assign(**columns).copy()
    data.attrs = {DESIGN: dict(DESIGN_COLUMNS)}
    if absent := [key for key in ledger.withdrawn - ledger.ineligible.keys() if key not in ids]:
        n_drawn = len(ledger.charts) - len(rows)
        data.attrs[ABSENT] = {"rows": len(absent), "drawn": n_drawn, "remaining": len(data)}
    if ledger.ineligible:
        data.attrs[SET_ASIDE] = dict(Counter(ledger.ineligible.values()))
    if notes := list(filter(ledger.form.is_note, ledger.form.fields)):
        data.attrs[FREE_TEXT] = notes
    return data


def eligible_records(records: Records, ledger: Ledger) -> Records:
    """Leave out the ineligible, and those who withdrew and were never open to a wave."""
    withdrawn = list(ledger.withdrawn) if ledger.waves else []
    unseen = [
        key
        for key, prob in zip(withdrawn, ledger.prob[ledger.places(withdrawn)], strict=True)
        if not prob
    ]
    return records.without({*ledger.ineligible, *unseen})


def implausible_dates(records: Records, ledger: Ledger, readings: dict[Any, Any]) -> list[str]:
    """Warnings on a sheet's dates that lie before their baseline, or in the future."""
    problems = []
    for name, field in ledger.form.fields.items():
        if field.since is None:
            continue
        dated = {key: own[name] for (key, _), own in readings.items() if name in own}
        dated = {key: day for key, day in dated.items() if day != field.unclear}
        keys, dates = pd.Index(dated, dtype=object), _as_dates(pd.Series([*dated.values()]))
        starts = _dates_in(records.in_order_of(keys).frame, field.since)
        if odd := keys[(dates < starts) | (dates > pd.Timestamp.now())].tolist():
            problems.append(
                f"For {len(odd):,} charts, such as {odd[:5]}, {name} is before {field.since} or in "
                "the future. It is taken. If it is a slip, mend it with correct()."
            )
    return problems


def are_new(ledger: Ledger, ids: pd.Index) -> Array:
    return ids.isin(ledger.ids[ledger.is_new & bool(ledger.waves)])


def probabilities(ledger: Ledger, ids: pd.Index) -> Array:
    return (
        ledger.prob.copy() if ids.equals(ledger.ids) else ledger.prob[ledger.ids.get_indexer(ids)]
    )


def check_columns(records: Records, setup: Setup) -> None:
    """The cohort must leave the review's names free, and hold what the fields take from it."""
    form, frame = setup.form, records.frame
    own = [*_OWN_COLUMNS, UNCLEAR_COLUMN] if _has_unclear(form) else [*_OWN_COLUMNS]
    taken = [name for name in [*form.fields, *own] if name in [*frame, setup.id]]
    if taken := taken + [name for name in form.fields if name.casefold() in (*own, STATUS)]:
        raise ValueError(
            f"The names {taken} are taken, by the cohort or by the review's own columns. "
            "Rename or drop them."
        )
    for name, field in form.fields.items():
        try:
            if field.since is not None:
                _dates_in(frame, field.since)
            if field.otherwise is not None:
                _check_units(form.questions[name], _stand_ins(setup, name, frame))
        except ValueError as error:
            raise ValueError(
                f"Check otherwise= and since= of the field {name!r}. {error}"
            ) from None


def _check_units(question: Question, stand_ins: Array) -> None:
    """Refuse a column in other units, such as days for years. A few values may be out of range."""
    if question.kind == "number" and isinstance(question.field.otherwise, str):
        is_outside = (stand_ins < question.low) | (stand_ins > question.high)
        if is_outside.mean() > 0.5:
            raise ValueError(
                f"Most of column {question.field.otherwise!r} is not {question}. Give it the "
                "field's units; a duration is read in days."
            )


def _has_unclear(form: Form) -> bool:
    return any(field.unclear is not None for field in form.fields.values())


def _field_values(
    setup: Setup, name: str, findings: list[Findings], drawn: pd.DataFrame
) -> pd.Series:
    """One field's column, for the drawn charts. An unclear answer is a gap."""
    question = setup.form.questions[name]
    values = [each.values[name] if each.states[name] == "answered" else np.nan for each in findings]
    if question.kind == "text":
        return pd.Series([FreeText(v) if isinstance(v, str) else v for v in values], dtype=object)
    answers = pd.Series(values, dtype=object)
    if question.field.otherwise is not None:
        is_skipped = np.array([each.states[name] == "not asked" for each in findings], dtype=bool)
        answers[is_skipped] = _stand_ins(setup, name, drawn[is_skipped])
    if question.kind == "date":
        dates, since = _as_dates(answers), question.field.since
        return dates if since is None else dates - _dates_in(drawn, since)
    if all(map(_fits_a_float, [*question.values, *answers.dropna()])):
        return answers.astype(float)
    if None in map(fold, question.values):  # as plain text, 'NA' would be a gap
        return answers.astype("category")
    return pd.Series(answers.to_numpy())  # pandas may have a type for text


def _fits_a_float(value: Any) -> bool:
    """Whether a float holds it exactly, as it would not hold a long code."""
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**53)


def _stand_ins(setup: Setup, name: str, frame: pd.DataFrame) -> Array:
    """What ``otherwise`` gives on these rows."""
    question = setup.form.questions[name]
    otherwise: Any = question.field.otherwise
    if not setup.form.added.get(name, isinstance(otherwise, str) and otherwise in setup.columns):
        return np.full(len(frame), _constant(question, otherwise, setup), dtype=object)
    if otherwise in question.choices:
        raise ValueError(f"{otherwise!r} is both a column and an answer. Rename the column.")
    if question.kind == "date":
        return _dates_in(frame, otherwise).astype(object).to_numpy()
    if question.kind == "number":
        return Variable(_column(frame, otherwise)).numbers()
    return _read_column(question, _column(frame, otherwise))


def _constant(question: Question, value: Any, setup: Setup) -> Any:
    """Read a constant ``otherwise``. It need not be an allowed answer: 0 cigarettes, say."""
    is_number = is_value(value) and not isinstance(value, str)
    if question.kind == "number" and is_number:
        return float(value)
    if question.kind == "choice" and (is_number or value in question.values):
        return value
    is_misspelt = get_close_matches(str(value), setup.columns, cutoff=0.8)
    has_words = any(isinstance(choice, str) for choice in question.values)
    if has_words and isinstance(value, str) and not is_misspelt:
        return value
    if question.kind == "date" and len(dates := question.meanings(value)) == 1:
        return dates[0]
    raise ValueError(f"{value!r} is no column of the cohort, and is not {question}.")


def _column(frame: pd.DataFrame, name: str) -> pd.Series:
    if list(frame.columns).count(name) != 1:
        raise ValueError(f"The cohort must have one column named {name!r}.")
    return frame[name]


def _dates_in(frame: pd.DataFrame, name: str) -> pd.Series:
    column = _column(frame, name)
    if column.dtype.kind != "M":
        return _as_dates(pd.Series(_read_column(Question(Field("date")), column), dtype=object))
    return _as_dates(column.dt.tz_localize(None).dt.normalize().reset_index(drop=True))


def _as_dates(values: pd.Series) -> pd.Series:
    return pd.to_datetime(values).astype("datetime64[ns]")


def _read_column(question: Question, column: pd.Series) -> Array:
    codes, values = distinct_values(column)
    try:
        meant = (
            question.meanings(plain(value)) for value in values
        )  # nobody typed these in a sheet
        answers = [
            k[0] if len(k) == 1 else question.read(v) for k, v in zip(meant, values, strict=True)
        ]
    except ValueError as error:
        raise ValueError(f"Column {column.name!r} {error}.") from None
    answers = [np.nan if value in (None, question.unclear) else value for value in answers]
    return np.array([*answers, np.nan], dtype=object)[codes]
