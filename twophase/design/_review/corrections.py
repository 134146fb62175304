"""Check a correction or a ruling on one chart."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from twophase._input.values import fold
from twophase.design._review.form import LOST, STATUS, Form
from twophase.design._review.ledger import Ledger


def read_change(
    ledger: Ledger, key: str, given: Any, reviewer: str | None, is_ruling: bool
) -> dict[str, Any]:
    """The values to log, with None for those that are emptied."""
    if key in ledger.withdrawn:
        raise ValueError(f"ID {key} has withdrawn, so no answer may be kept for them.")
    if key not in ledger.charts:
        raise ValueError(f"ID {key} was not drawn, so it has nothing to correct.")
    form, chart = ledger.form, ledger.charts[key]
    if is_ruling and not chart.entries:
        raise ValueError(f"ID {key} has no answers to rule on. Record them first.")
    if reviewer is not None and reviewer not in chart.readers:
        raise ValueError(f"ID {key} was not read by {reviewer!r}. Leave out reviewer=.")
    values = _read_values(form, key, given)
    is_lost = values.get(STATUS) == LOST
    if is_lost and is_ruling:  # those who read it had the wrong chart, say
        values = dict.fromkeys(form.fields) | values
    answers = chart.answers_of(reviewer)
    is_only_a_note = bool(values) and all(map(form.is_note, values))
    if answers.get(STATUS) and not is_only_a_note:
        values.setdefault(STATUS, None)
    findings = form.resolve(answers | {k: [] if v is None else [v] for k, v in values.items()})
    for name in form.not_asked(findings, [k for k, v in values.items() if v is not None]):
        raise ValueError(
            f"ID {key}: {name} is asked only if {form.describe_condition(name)}. Leave it out."
        )
    if is_lost and findings.is_whole:
        raise ValueError(f"ID {key} has every answer. To mark it unobtainable, set one to None.")
    return values


def _read_values(form: Form, key: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"values must be a dict by field, as {{'event': 1}}, not {given!r}.")
    values = {}
    for name, value in given.items():
        if name == STATUS and fold(value) in (LOST, "reviewed"):
            values[name] = LOST if fold(value) == LOST else None
        elif name not in form.fields:
            raise ValueError(f"{name!r} is not among the fields {list(form.fields)}.")
        else:
            try:
                values[name] = form.questions[name].read(value)
            except ValueError as error:
                raise ValueError(f"ID {key}: {name} {error}.") from None
    return values
