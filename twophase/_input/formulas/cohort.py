"""Fit a formula and a cohort to each other, before the sample is read."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._input.codes import code_error, third_codes
from twophase._input.cohort import Cohort
from twophase._input.formulas.expressions import Input, parse_column, parse_expression
from twophase._input.formulas.factors import ROW, Factor
from twophase._input.formulas.formula import Formula
from twophase._input.formulas.terms import explained
from twophase._input.predictors import find_slips
from twophase._input.values import Variable
from twophase._types import Array


def with_gap_terms(cohort: Cohort, formula: Formula) -> tuple[Cohort, Formula]:
    """Each covariate in ``stray_gaps`` that has gaps brings a term that marks them."""
    columns, roles = cohort.columns, cohort.roles
    with_gaps = [name for name in roles.stray_gaps if columns[name].gaps.any()]
    gap_terms = {columns.unused_name(f"{name} is missing"): name for name in with_gaps}
    marks = {mark: columns[name].gaps for mark, name in gap_terms.items()}
    if not marks:
        return cohort, formula
    columns, recoded = columns.with_values(marks), cohort.recoded.with_values(marks)
    text = " + ".join([formula.text, *(f"`{name}`" for name in marks)])
    formula = Formula(text, columns.frame, formula.is_cox, **formula.special)
    formula.gap_terms = gap_terms
    roles = replace(roles, covariates=formula.variables[1:])
    return replace(cohort, columns=columns, recoded=recoded, roles=roles), formula


def with_plain_response(cohort: Cohort, formula: Formula, event: Any) -> tuple[Cohort, Formula]:
    """A response made of labels, as ``I(status == 'died')``, takes the place of its column."""
    columns, roles, response = cohort.recoded, cohort.roles, formula.response
    outcome = columns[roles.outcome]
    if not formula.response_reads_labels:
        if not response.is_column and not outcome.has_numbers and roles.event is None:
            raise ValueError(
                f"The response {response.text} joins the labels of {outcome.name!r} to other "
                "values. Make it a column first, empty where a row is not validated."
            )
        return cohort, formula
    has_positions = formula.needs_levels(outcome)
    factor, values = _derive(formula, Input(outcome, has_positions))
    if factor.absent:
        raise ValueError(factor.absent[0])
    derived = {outcome.name: values}
    if roles.outcome_proxy is not None:
        proxy = columns[roles.outcome_proxy]
        # A proxy that the response cannot tell apart is a score, or a flag for the response itself.
        if proxy.has_numbers == outcome.has_numbers:
            recorded = _derive(formula, Input(proxy, has_positions))[1]
            if np.nanmin(recorded) < np.nanmax(recorded):
                derived[proxy.name] = recorded
    formula = copy(formula)
    formula.response = parse_column(outcome.name, response.text)
    if roles.confirmed_only and _marks_no_event(values, outcome, event):
        # The column must go on marking the events, since those alone were open to review.
        derived = {name: 1 - marks for name, marks in derived.items()}
        opposite = parse_expression("1 - y", pd.DataFrame(columns=["y"]))
        formula.response = replace(opposite, text=response.text, columns=[outcome.name])
    doubts = {name: doubt for name, doubt in cohort.doubts.items() if name not in derived}
    return replace(cohort, recoded=columns.with_values(derived), doubts=doubts), formula


def _marks_no_event(response: Array, outcome: Variable, event: Any) -> bool:
    """Whether the response is the opposite of the ``event`` label, or else of a number above 0."""
    if event is None:
        return outcome.has_numbers and (response == (outcome.numbers() == 0))[~outcome.gaps].all()
    if (place := outcome.find(event)) is None:
        raise ValueError(f"event={event!r} is not among {outcome.labels[:6]}. Name one of them.")
    return bool((response == (outcome.codes != place))[~outcome.gaps].all())


def _derive(formula: Formula, source: Input) -> tuple[Factor, Array]:
    """The response, with this column in the outcome's place."""
    response, values = formula.response, source.read()
    name, n_rows = response.columns[0], len(values)
    rows = {name: values, ROW: np.arange(n_rows)}
    with explained(formula):
        factor = Factor(response, {name: source}, rows, lambda _: np.ones(n_rows))
        if factor.levels is not None:
            raise ValueError("The response must be one number for each row.")
        result = np.asarray(factor.evaluate(rows), dtype=float)
    return factor, np.where(np.isnan(values), np.nan, result)


def check_numbers(cohort: Cohort, formula: Formula) -> None:
    """A term uses a number as it is, so a code or a slip would decide its coefficient."""
    columns, roles = cohort.recoded, cohort.roles
    times = [formula.special[role] for role in ("time", "entry") if role in formula.special]
    if len({cohort.columns[name].kind == "duration" for name in times}) > 1:
        raise ValueError(
            f"One of {times} is a duration, which is read in days, and the other a number of "
            "unknown units. Give both the same type."
        )
    for name in [*formula.numbers, *formula.special.values()]:
        variable = columns[name]
        if name in (roles.outcome, *roles.real) or variable.is_category or not variable.has_numbers:
            continue
        values, proxy = variable.numbers(), columns[roles.proxies.get(name, name)]
        flags = proxy.numbers() if name in roles.proxies and proxy.has_numbers else None
        if name not in times and (codes := third_codes(values, proxy=flags)):
            remedy = f" To make each value a level, write C({name})."
            raise code_error(variable, codes, "in what looks like yes and no", remedy)
        if (slips := find_slips(values)).any():
            raise code_error(variable, np.unique(values[slips]).tolist(), "far from the rest")
