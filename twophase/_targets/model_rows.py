"""A regression's variables and terms, checked: for the cohort, its records, and new rows."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from twophase._core.chances import sampling_weights
from twophase._core.settings import Settings
from twophase._core.views import View
from twophase._input.codes import blank_missing_codes
from twophase._input.design import Design
from twophase._input.formulas.expressions import Input
from twophase._input.formulas.factors import ROW
from twophase._input.formulas.formula import Formula
from twophase._input.formulas.terms import NO_TIME, Table, Terms
from twophase._input.frames import Columns
from twophase._input.predictors import by_frequency
from twophase._input.proxies import NO_NAIVE
from twophase._input.sample import Sample
from twophase._input.values import as_written
from twophase._targets.imputer import FEW_VALUES, Imputer, Values
from twophase._targets.likelihoods import Cox, Likelihood, check_terms, fit_model
from twophase._types import Array, Remark

_MAX_CELLS, _ROWS_TO_TRY = 200, 50_000


class ModelRows:
    """``sample`` is the one given, with the ``values`` of the formula's variables added."""

    def __init__(
        self,
        columns: Columns,
        formula: Formula,
        family: str,
        sample: Sample,
        design: Design,
        settings: Settings,
    ) -> None:
        self.formula, self.family, self._charts = formula, family, dict[bytes, Table]()
        roles, inputs = sample.roles, formula.inputs(columns)
        true = {roles.outcome: sample.true.outcome, ROW: np.arange(len(sample))}
        held = dict(zip(sample.phase_one_names, sample.phase_one, strict=False))
        for name in roles.covariates:
            seen = sample.validated if name in sample.phase_two else True
            true[name] = np.where(seen, inputs[name].read(), np.nan)
            if name in held and np.array_equal(true[name], held[name]):  # one copy will do
                true[name] = held[name]
        self.terms = Terms(formula, inputs, true, _weigher(sample, design, settings))
        if not self.terms.names:
            raise ValueError(f"The formula {formula.text!r} has no term to estimate. Add one.")
        self._with_gaps, self.typical = {name: true[name] for name in roles.stray_gaps}, {}
        for name in roles.stray_gaps:
            self.typical[name] = (np.nanmin if inputs[name].has_positions else np.nanmedian)(
                true[name]
            )
            true[name] = np.nan_to_num(true[name], nan=self.typical[name])
        values = {"true": true}
        if sample.recorded is not None:
            proxies = roles.covariate_proxies.items()
            values["recorded"] = true | {k: inputs[k].read_proxy(columns[v]) for k, v in proxies}
            values["recorded"][roles.outcome] = sample.recorded.outcome
        self.sample = replace(sample, values=values)
        self._check_values(columns)
        if sample.recorded is not None and (doubt := self._doubt_records(columns)):
            self.sample = replace(sample, values={"true": true}, recorded=None, doubts=(doubt,))

    def validated(self, sample: Sample) -> tuple[Table, Array]:
        """The validated rows as a table, and which rows those are."""
        rows = np.flatnonzero(sample.validated)
        values = _on(sample.values["true"], rows)
        if sample.is_complete:  # too large to keep
            return self.terms.table(values), rows
        if (key := values[ROW].tobytes()) not in self._charts:
            self._charts[key] = self.terms.table(values)
        return self._charts[key], rows

    def recorded(self, sample: Sample) -> tuple[Table, Array]:
        """The records as a table, and the rows that have them all."""
        values = sample.values["recorded"]
        rows = np.flatnonzero(np.isfinite(sum(values.values())))
        return self._recorded_terms.table(_on(values, rows)), rows

    def terms_for_new_rows(self, design: Design, settings: Settings) -> Terms:
        values = self.sample.values["true"] | self._with_gaps
        weigh = _weigher(self.sample, design, settings)
        return Terms(self.formula, self.terms.inputs, values, weigh, for_new_rows=True)

    def imputer(self) -> Imputer:
        sample, discrete, names = self.sample, {}, {}
        hidden = [name for name in sample.phase_two if name != sample.roles.eligible]
        for name in hidden:
            source, seen = self.terms.inputs[name], sample.values["true"][name][sample.validated]
            if source.has_positions:
                discrete[name] = np.array(by_frequency(seen), dtype=float)
                names[name] = tuple(str(source.variable.labels[int(k)]) for k in discrete[name])
            elif len(levels := np.unique(seen)) <= FEW_VALUES:
                discrete[name] = levels
                names[name] = tuple(str(as_written(level)) for level in levels.tolist())
        if (n_cells := np.prod([float(len(levels)) for levels in discrete.values()])) > _MAX_CELLS:
            raise ValueError(
                f"The phase-two variables {list(discrete)} have {n_cells:,.0f} combinations "
                f"of levels, and at most {_MAX_CELLS} can be imputed. Merge levels."
            )
        continuous = [name for name in hidden if name not in discrete]
        return Imputer(discrete, names, continuous, _true_values, sample.roles.outcome)

    @cached_property
    def are_strata_whole(self) -> bool:
        """Whether each stratum of a Cox model has all of its rows validated, or none."""
        sample = self.sample
        if self.terms.columns_of(self.formula.strata) & {*sample.phase_two}:
            return False
        strata = self.with_borrowed_values(self.sample).strata
        return not np.isin(strata[~sample.was_read], strata[sample.was_read]).any()

    @cached_property
    def has_unread_strata(self) -> bool:
        if not self.formula.strata:
            return False
        strata = self.with_borrowed_values(self.sample).strata
        return not np.isin(strata, strata[self.sample.validated]).all()

    def for_imputed_rows(self, fit: Likelihood) -> Likelihood:
        """Unread strata are pooled, or else a row's guess would tell whether its own was read."""
        return fit.pooled() if isinstance(fit, Cox) and self.has_unread_strata else fit

    def with_borrowed_values(self, sample: Sample) -> Table:
        """Every row. One that is not validated borrows the phase-two values of one that is."""
        validated, phase_two = sample.validated, sample.phase_two
        like = np.where(validated, np.arange(len(validated)), validated.argmax())
        true = sample.values["true"]
        values = {name: v[like] if name in phase_two else v for name, v in true.items()}
        return self.terms.table(values, is_imputed=True)

    def levels(self, x: Array) -> Iterator[tuple[list[int], Array]]:
        """Each level of a term of zeros and ones: the coefficients that need it, and its rows.

        All of the term's coefficients need its reference, and so does the intercept.
        """
        parts = [tuple(texts) for texts in self.terms.parts.values()]
        for part in filter(None, dict.fromkeys(parts)):
            own = [k for k, each in enumerate(parts) if each == part]
            if ((x[own] == 0) | (x[own] == 1)).all():
                yield from (([k], x[k] == 1) for k in own)
                yield (
                    [*own, *(k for k, each in enumerate(parts) if not each)],
                    x[own].sum(axis=0) == 0,
                )

    def imputed(self, view: View, rows: Array | slice, values: Values) -> Table:
        """These of the view's rows, with these values. Only the terms that they change are made."""
        x = view.predict(self._borrowed_terms)[:, rows]
        x = x.copy() if isinstance(rows, slice) else np.ascontiguousarray(x)
        return self.terms.varied(x, values, self.sample.phase_two)

    def _borrowed_terms(self, view: View) -> Array:
        return self.with_borrowed_values(view.sample).x

    @cached_property
    def _recorded_terms(self) -> Terms:
        """A spline's bounds may not hold the proxy, which then gets knots of its own."""
        values, sample = self.sample.values["recorded"], self.sample
        whole = np.flatnonzero(np.isfinite(sum(values.values())))
        # What is seen on every row has been computed once, from the true values.
        if all(name in sample.phase_two for name in sample.roles.proxies):
            with suppress(ValueError):
                self.terms.table(_on(values, whole))
                return self.terms
        own = Terms(self.formula, self.terms.inputs, values, lambda _: np.ones(len(sample)))
        if own.names != self.terms.names:
            raise ValueError("The proxies give other terms than the true values.")
        return own

    def _faults(self, rows: Table) -> Iterator[tuple[str, Array, set[Any]]]:
        """What may be wrong, the rows on which it is, and the columns that decide it."""
        formula, terms, outcome = self.formula, self.terms, self.sample.roles.outcome
        time, entry, offset = map(formula.special.get, ("time", "entry", "offset"))
        for name, values, sources in zip(terms.names, rows.x, terms.sources, strict=True):
            yield f"The term {name!r} is not finite", ~np.isfinite(values), sources
        response = {*terms.response.columns}
        yield "The response is not finite", ~np.isfinite(rows.y), response
        sources = {offset, *terms.columns_of(formula.offsets + formula.strata)}
        yield "The offset or a stratum is not finite", ~np.isfinite(rows.offset), sources
        wanted, is_wrong = {
            "gaussian": ("a number", np.zeros(len(rows.y), dtype=bool)),
            "binomial": ("from 0 to 1 (or named with event=)", (rows.y < 0) | (rows.y > 1)),
            "poisson": ("0 or more", rows.y < 0),
            "cox": ("0 or 1 (or named with event=)", (rows.y != 0) & (rows.y != 1)),
        }[self.family]
        yield f"Column {outcome!r} must be {wanted}, but is not", is_wrong, response
        yield f"Column {time!r} (time) is negative", rows.time < 0, {time}
        yield f"Column {entry!r} (entry) is after the time", rows.entry > rows.time, {time, entry}
        is_timeless = (rows.entry == rows.time) | (rows.offset == NO_TIME)
        is_wrong = is_timeless & ((rows.y > 0) | (self.family in ("gaussian", "binomial")))
        yield (
            "There is an outcome with no time at risk",
            is_wrong,
            sources | response | {time, entry},
        )

    def _doubt_records(self, columns: Columns) -> Remark | None:
        """To leave out the records that the model cannot take would bias it further."""
        values, fact = self.sample.values["recorded"], f"{NO_NAIVE}, since the model cannot take"
        public = f"{fact} some of the records."
        for name, proxy in self.sample.roles.covariate_proxies.items():
            if (np.isnan(values[name]) & ~columns[proxy].gaps).any():
                return Remark(
                    f"{fact} some labels of {proxy!r}. Spell them as in {name!r}.", public
                )
        try:
            table, rows = self.recorded(self.sample)
            for fault, is_wrong, _ in self._faults(table):
                if is_wrong.any():
                    where = columns.describe(np.isin(np.arange(len(columns)), rows[is_wrong]))
                    raise ValueError(f"{fault} on {where}.")
            some = table.take(np.arange(0, len(rows), 1 + len(rows) // _ROWS_TO_TRY))
            check_terms(self.family, some.x, self.terms.names)
            fit_model(self.family, some, np.ones(len(some.y)), self.terms.names, 0.0)
        except ValueError as error:
            return Remark(f"{public} With them: {error}", public)
        return None

    def _check_values(self, columns: Columns) -> None:
        validated, phase_two = self.sample.validated, self.sample.phase_two
        table = self.with_borrowed_values(self.sample)
        for fault, is_wrong, sources in self._faults(table):
            rows = is_wrong & validated if sources & {*phase_two} else is_wrong
            if rows.any():
                raise ValueError(
                    f"{fault} on {columns.describe(rows)}. Correct the values, or the formula."
                )
        is_finite = np.isfinite(table.x).all(axis=0)  # a borrowed value may not suit its row
        check_terms(
            self.family, table.x if is_finite.all() else table.x[:, is_finite], self.terms.names
        )


def _on(values: Values, rows: Array) -> Values:
    return values if len(rows) == len(values[ROW]) else {k: v[rows] for k, v in values.items()}


def _true_values(sample: Sample) -> Values:
    return sample.values["true"]


def _weigher(sample: Sample, design: Design, settings: Settings) -> Callable[[list[Any]], Array]:
    """For some columns: how many of the cohort's rows each row that has them stands for."""

    @cache
    def inverse_prob() -> Array:
        weight = sampling_weights(sample, design, settings)
        return weight * len(sample) / weight[design.known].sum()

    def weigh(names: list[Any]) -> Array:
        return inverse_prob() if {*names} & {*sample.phase_two} else np.ones(len(sample))

    return weigh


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
