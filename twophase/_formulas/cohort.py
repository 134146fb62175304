"""Fit a formula and a cohort to each other, before the sample is read."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from twophase._data.cohort import Cohort
from twophase._formulas.expressions import parse_column
from twophase._formulas.factors import ROW, Factor
from twophase._formulas.formula import Formula
from twophase._formulas.inputs import Input
from twophase._formulas.terms import Terms
from twophase._library_warnings import gathering_warnings
from twophase._types import Array


def with_gap_terms(cohort: Cohort, formula: Formula) -> tuple[Cohort, Formula]:
    """Each covariate in ``stray_gaps`` that has gaps brings a term that marks them."""
    columns, roles = cohort.columns, cohort.roles
    marks = {
        columns.unused_name(f"{name} is missing"): columns[name].gaps
        for name in roles.stray_gaps
        if columns[name].gaps.any()
    }
    if not marks:
        return cohort, formula
    columns = columns.with_values(marks)
    text = " + ".join([formula.text, *(f"`{name}`" for name in marks)])
    formula = Formula(text, columns.frame, formula.is_cox, **formula.special)
    roles = replace(roles, covariates=formula.variables[1:], formula_variables=formula.variables)
    return replace(cohort, columns=columns, roles=roles), formula


def with_plain_response(cohort: Cohort, formula: Formula) -> tuple[Cohort, Formula]:
    """A response made of labels, as ``I(status == 'died')``, takes the place of its column."""
    columns, roles, response = cohort.columns, cohort.roles, formula.response[0]
    outcome = columns[roles.outcome]
    is_derived = len(formula.response) == len(response.columns) == 1 and not response.is_column
    if not is_derived or not outcome.is_category or outcome.has_numbers:
        return cohort, formula
    source = Input(outcome, has_positions=True)
    positions = {outcome.name: source.read()}
    if roles.outcome_proxy is not None and not columns[roles.outcome_proxy].has_numbers:
        positions[roles.outcome_proxy] = source.read_proxy(columns[roles.outcome_proxy])
    values = {outcome.name: positions[outcome.name], ROW: np.arange(len(columns))}
    factor = Factor(response, {outcome.name: source}, values, _evenly(len(columns)))
    if factor.levels is not None:
        raise ValueError(f"The response of {formula.text!r} must be one number for each row.")
    derived = {}
    for name, own in positions.items():
        result = np.asarray(factor.evaluate(values | {outcome.name: own}), dtype=float)
        derived[name] = np.where(np.isnan(own), np.nan, result)
    formula = copy(formula)
    formula.response = [parse_column(outcome.name, response.text)]
    return replace(
        cohort,
        columns=columns.with_values(derived),
        notes=[*cohort.notes, *factor.notes],
        problems=[*cohort.problems, *factor.problems],
    ), formula


def check_terms(cohort: Cohort, formula: Formula) -> None:
    """Try the formula now, so that one that is broken or too large is refused before any work."""
    columns, inputs = cohort.columns, formula.inputs(cohort.columns)
    outcome, *covariates = formula.variables
    values = {name: inputs[name].read() for name in covariates}
    values |= {outcome: np.where(columns[outcome].gaps, np.nan, 1.0), ROW: np.arange(len(columns))}
    if not np.isnan(sum(values.values())).all():
        plain = copy(formula)  # the outcome is read later, with the sample
        plain.response = [parse_column(outcome, str(outcome))]
        with gathering_warnings():  # they will come again, and be passed on then
            Terms(plain, inputs, values, _evenly(len(columns)))


def _evenly(n_rows: int) -> Any:
    def weigh(_: list[Any]) -> Array:
        return np.ones(n_rows)

    return weigh
