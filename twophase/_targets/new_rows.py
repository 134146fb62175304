"""A fitted model's terms on rows that the caller gives for prediction."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.columns import Columns
from twophase._data.missing_codes import blank_missing_codes
from twophase._formulas.factors import ROW
from twophase._formulas.inputs import Input
from twophase._formulas.terms import Table, Terms
from twophase._targets.model_rows import ModelRows
from twophase._types import Array


def table_of(frame: pd.DataFrame, model: ModelRows, terms: Terms) -> Table:
    """``terms`` are the model's, for new rows."""
    columns, formula, sample = Columns(frame), model.formula, model.sample
    columns = _without_codes(columns, model)
    if not len(frame):
        raise ValueError("There are no rows to predict. Pass a frame with at least one.")
    needed = {*terms.columns_of(formula.offsets), *(k for own in terms.sources for k in own)}
    needed |= {formula.special["offset"]} if "offset" in formula.special else set()
    # The response, times and strata are not predictors, so any fitted row's will do.
    like = np.full(len(frame), sample.validated.argmax())
    values = {name: given[like] for name, given in sample.values["true"].items()}
    values[ROW] = like
    for name in (name for name in formula.variables if name in needed):
        if name in formula.gap_terms:
            values[name] = 1.0 * columns[formula.gap_terms[name]].gaps
        else:
            values[name] = _read(
                columns,
                terms.inputs[name],
                model.typical.get(name),
                name in formula.gap_terms.values(),
            )
    table = terms.table(values)
    if (rows := ~np.isfinite(table.x.sum(axis=0) + table.offset)).any():
        raise ValueError(
            f"The model has no value on {columns.describe(rows)}: a term is not finite "
            "there, or has a level that was not fitted. Correct those rows."
        )
    return table


def _without_codes(columns: Columns, model: ModelRows) -> Columns:
    """The fit's codes for missing values, in the columns to which they applied."""
    roles = model.sample.roles
    codes = roles.missing_codes
    if not isinstance(codes, Mapping):
        codes = {} if codes is None else dict.fromkeys(model.sample.phase_two, codes)
    own = {name: listed for name, listed in codes.items() if name in columns.frame}
    return blank_missing_codes(columns, replace(roles, missing_codes=own))[0]


def _read(columns: Columns, source: Input, typical: Any, may_have_gaps: bool) -> Array:
    variable = columns[source.variable.name]
    if not may_have_gaps:
        variable.require_no_gaps("a predictor")
    if not source.has_positions:
        if (variable.kind == "duration") != (source.variable.kind == "duration"):
            raise ValueError(
                f"Column {variable.name!r} is a duration in one frame and a number in the other. "
                "Give it the type that it was fitted with."
            )
        if source.variable.is_yes_no and (np.abs(variable.numbers() - 0.5) > 0.5).any():
            raise ValueError(
                f"Column {variable.name!r} was fitted as yes or no, but has {variable.labels[:6]}."
            )
        values = variable.numbers()
    elif None in (places := variable.positions_in(source.variable)):
        raise ValueError(
            f"Column {variable.name!r} has the level {variable.labels[places.index(None)]!r}, "
            f"but the model knows only {source.labels[:10]}."
        )
    else:
        values = variable.by_level(places)
    return np.where(variable.gaps, typical, values) if may_have_gaps else values
