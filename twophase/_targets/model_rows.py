"""A regression's variables and terms for the cohort, checked: the true ones and the records."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from twophase._data.columns import Columns
from twophase._data.labels import as_written
from twophase._data.predictors import by_frequency
from twophase._data.proxies import NO_NAIVE
from twophase._data.sample import Sample
from twophase._formulas.factors import ROW
from twophase._formulas.formula import Formula
from twophase._formulas.terms import NO_TIME, Table, Terms
from twophase._nuisance.sampling import sampling_weights
from twophase._nuisance.settings import Settings
from twophase._sampling.design import Design
from twophase._targets.imputer import FEW_VALUES, Imputer, Values
from twophase._targets.likelihoods import fit_model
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
        self.formula, self.family = formula, family
        roles, inputs = sample.roles, formula.inputs(columns)
        true = {roles.outcome: sample.true.outcome, ROW: np.arange(len(sample))}
        for name in roles.covariates:
            seen = sample.validated if name in sample.phase_two else True
            true[name] = np.where(seen, inputs[name].read(), np.nan)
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
        return self.terms.table({k: v[rows] for k, v in sample.values["true"].items()}), rows

    def recorded(self, sample: Sample) -> tuple[Table, Array]:
        """The records as a table, and the rows that have them all."""
        values = sample.values["recorded"]
        rows = np.flatnonzero(np.isfinite(sum(values.values())))
        return self._recorded_terms.table({k: v[rows] for k, v in values.items()}), rows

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
                discrete[name] = np.array(by_frequency(seen))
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
        strata = self.with_borrowed_values().strata
        return not np.isin(strata[~sample.was_read], strata[sample.was_read]).any()

    def with_borrowed_values(self) -> Table:
        """Every row. One that is not validated borrows the phase-two values of one that is."""
        validated, phase_two = self.sample.validated, self.sample.phase_two
        like = np.where(validated, np.arange(len(validated)), validated.argmax())
        true = self.sample.values["true"]
        values = {name: v[like] if name in phase_two else v for name, v in true.items()}
        return self.terms.table(values, is_imputed=True)

    @cached_property
    def _recorded_terms(self) -> Terms:
        """A spline's bounds may not hold the proxy, which then gets knots of its own."""
        values, sample = self.sample.values["recorded"], self.sample
        is_whole = np.isfinite(sum(values.values()))
        # What is seen on every row has been computed once, from the true values.
        if all(name in sample.phase_two for name in sample.roles.proxies):
            with suppress(ValueError):
                self.terms.table({k: v[is_whole] for k, v in values.items()})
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
            fit_model(self.family, some, np.ones(len(some.y)), self.terms.names, 0.0)
        except ValueError as error:
            return Remark(f"{public} With them: {error}", public)
        return None

    def _check_values(self, columns: Columns) -> None:
        validated, phase_two = self.sample.validated, self.sample.phase_two
        table = self.with_borrowed_values()
        for fault, is_wrong, sources in self._faults(table):
            rows = is_wrong & validated if sources & {*phase_two} else is_wrong
            if rows.any():
                raise ValueError(
                    f"{fault} on {columns.describe(rows)}. Correct the values, or the formula."
                )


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
