"""The coefficients of a regression, with φ from the model's scores on imputed rows."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from twophase._data.columns import Columns
from twophase._data.frames import describe_rows
from twophase._data.labels import as_written
from twophase._data.predictors import by_frequency
from twophase._data.sample import Sample
from twophase._formulas.factors import ROW
from twophase._formulas.formula import Formula
from twophase._formulas.terms import Table, Terms
from twophase._nuisance.engine import Engine
from twophase._nuisance.nuisances import Nuisances, fitted
from twophase._nuisance.settings import Settings
from twophase._sampling.design import Design
from twophase._targets.base import Estimand, Models, Target, column
from twophase._targets.likelihoods import Likelihood, fit_model
from twophase._threads import one_blas_thread
from twophase._types import Array

_FEW_VALUES = 6
_MAX_CELLS = 200
_MOST_FACTOR_NUMBERS = 10**8
_PILOT_RIDGE = 0.1  # of one row's information


class Coefficients(Target):
    methods = ("raking", "ipw", "naive")

    def __init__(
        self,
        columns: Columns,
        formula: Formula,
        family: str,
        settings: Settings,
        sample: Sample,
        design: Design,
    ) -> None:
        roles, known = sample.roles, np.flatnonzero(sample.validated)
        self.formula, self.family, self.index = formula, family, columns.index
        inputs = formula.inputs(columns)
        true = {roles.outcome: sample.true.outcome, ROW: np.arange(len(sample))}
        for name in roles.covariates:
            seen = sample.validated if name in sample.phase_two else True
            true[name] = np.where(seen, inputs[name].read(), np.nan)
        self.terms = Terms(formula, inputs, true, _weigher(sample, design, settings))
        for name in roles.stray_gaps:
            typical = (np.nanmin if inputs[name].has_positions else np.nanmedian)(true[name])
            true[name] = np.nan_to_num(true[name], nan=typical)
        self.names = self.terms.names
        if not self.names:
            raise ValueError(f"The formula {formula.text!r} has no term to estimate. Add one.")
        self.columns, self.contrasts = tuple(self.names), np.eye(len(self.names))
        self.planned = [name for name in self.names if name != "Intercept"] or self.names
        values = {"true": true}
        if sample.recorded is not None:
            proxies = roles.covariate_proxies.items()
            values["recorded"] = true | {k: inputs[k].read_proxy(columns[v]) for k, v in proxies}
            values["recorded"][roles.outcome] = sample.recorded.outcome
        super().__init__(replace(sample, values=values, notes=(*sample.notes, *self.terms.notes)))
        self._check_values(true, known)
        self.discrete = {
            name: np.array(by_frequency(true[name][known]))
            if inputs[name].has_positions
            else levels
            for name in sample.phase_two
            if len(levels := np.unique(true[name][known])) <= _FEW_VALUES
            or inputs[name].has_positions
        }
        self.continuous = [name for name in sample.phase_two if name not in self.discrete]
        if (n_cells := np.prod([float(len(v)) for v in self.discrete.values()])) > _MAX_CELLS:
            raise ValueError(
                f"The phase-two variables {list(self.discrete)} have {n_cells:,.0f} combinations "
                f"of levels, and at most {_MAX_CELLS} can be imputed. Merge levels."
            )

    def estimands(self, name: str) -> list[Estimand]:
        own = [k for k in self.names if k == name]
        own = own or [
            k for k in self.names if k.startswith((f"{name}[", f"C({name})[")) and ":" not in k
        ]
        if not own:
            raise ValueError(f"There is no term {name!r}. Choose from {self.names}.")
        return [Estimand(k, k, partial(column, self.names.index(k)), is_term=True) for k in own]

    def models(self, engine: Engine) -> Models:
        return CoefficientModels(engine, self)

    def why_unavailable(self, method: str) -> str:
        if method not in self.methods:
            return f"a regression offers {list(self.methods)}"
        if method == "naive" and self.sample.recorded is not None and self.naive_fit is None:
            return "the model cannot be fitted to the proxies as they are coded"
        return super().why_unavailable(method)

    def level_names(self, name: Any, levels: Array) -> tuple[str, ...]:
        source = self.terms.inputs[name]
        if source.has_positions:
            return tuple(str(source.variable.labels[int(k)]) for k in levels)
        return tuple(str(as_written(level)) for level in levels.tolist())

    def problems(self) -> list[str]:
        return self.terms.problems

    def naive_rows(self, sample: Sample) -> tuple[Table, Array]:
        """The records as a table, and the rows on which it is whole."""
        values = sample.values["recorded"]
        is_whole = np.isfinite(sum(values.values()))
        rows = self.naive_terms.table({k: v[is_whole] for k, v in values.items()})
        is_valid = ~np.logical_or.reduce([wrong for _, wrong, _ in self._faults(rows)])
        is_whole[is_whole] = is_valid
        return (rows if is_valid.all() else rows.take(is_valid)), is_whole

    @cached_property
    def naive_terms(self) -> Terms:
        """A spline's bounds may not hold the proxy, which then gets knots of its own."""
        values, sample = self.sample.values["recorded"], self.sample
        is_whole = np.isfinite(sum(values.values()))
        # What is seen on every row has been computed once, from the true values.
        if all(name in sample.phase_two for name in sample.roles.proxies):
            with suppress(ValueError):
                self.terms.table({k: v[is_whole] for k, v in values.items()})
                return self.terms
        own = Terms(self.formula, self.terms.inputs, values, lambda _: np.ones(len(sample)))
        if own.names != self.names:
            raise ValueError("The proxies give other terms than the true values.")
        return own

    @cached_property
    def naive_fit(self) -> Likelihood | None:
        """On some of the rows, to learn whether there is one."""
        some = self.sample.take(np.arange(0, len(self.sample), 1 + len(self.sample) // 50_000))
        if np.isnan(sum(some.values["recorded"].values())).all():
            return None
        try:
            rows = self.naive_rows(some)[0]
            return fit_model(self.family, rows, np.ones(len(rows.y)), self.names, 0.0)
        except ValueError:
            return None

    def _faults(self, rows: Table) -> Iterator[tuple[str, Array, set[Any]]]:
        """What may be wrong, the rows on which it is, and the columns that decide it."""
        formula, outcome = self.formula, self.sample.roles.outcome
        time, entry, offset = map(formula.special.get, ("time", "entry", "offset"))
        for name, values, sources in zip(self.names, rows.x, self.terms.sources, strict=True):
            yield f"The term {name!r} is not finite", ~np.isfinite(values), sources
        response = {name for factor in self.terms.response for name in factor.columns}
        yield "The response is not finite", ~np.isfinite(rows.y), response
        sources = {offset, *self.terms.columns_of(formula.offsets + formula.strata)}
        yield "The offset or a stratum is not finite", ~np.isfinite(rows.offset), sources
        wanted, is_wrong = {
            "gaussian": ("a number", np.zeros(len(rows.y), dtype=bool)),
            "binomial": ("from 0 to 1 (or named with event=)", (rows.y < 0) | (rows.y > 1)),
            "poisson": ("0 or more", rows.y < 0),
            "cox": ("0 or 1 (or named with event=)", (rows.y != 0) & (rows.y != 1)),
        }[self.family]
        yield f"Column {outcome!r} must be {wanted}, but is not", is_wrong, response
        yield f"Column {time!r} (time) is negative", rows.time < 0, {time}
        is_late = rows.entry >= rows.time
        yield f"Column {entry!r} (entry) is not before the time", is_late, {time, entry}

    def _check_values(self, true: dict[Any, Array], known: Array) -> None:
        validated, phase_two = self.sample.validated, self.sample.phase_two
        # A row that is not validated borrows phase-two values, and answers only for its own.
        like = np.where(validated, np.arange(len(validated)), known[0])
        values = {k: v[like] if k in phase_two else v for k, v in true.items()}
        table = self.terms.table(values, is_imputed=True)
        if self.terms.problems and (np.ptp(table.x, axis=1) == 0).sum() > (
            "Intercept" in self.names
        ):
            raise ValueError(self.terms.problems[0])  # the likely cause of a constant term
        for fault, is_wrong, sources in self._faults(table):
            if (rows := is_wrong & validated if sources & {*phase_two} else is_wrong).any():
                raise ValueError(
                    f"{fault} on {describe_rows(self.index, rows)}. Correct the values, or the "
                    "formula."
                )


def _weigher(sample: Sample, design: Design, settings: Settings) -> Callable[[list[Any]], Array]:
    """For some columns: how many of the cohort's rows each row that has them stands for."""

    @cache
    def inverse_prob() -> Array:
        with one_blas_thread():
            engine = Engine(sample, design, replace(settings, cross_fit="none"))
            weight = 1 / Nuisances(engine).view(0, is_whole=True).sampling_prob
        return weight * len(sample) / weight[design.known].sum()

    def weigh(names: list[Any]) -> Array:
        return inverse_prob() if {*names} & {*sample.phase_two} else np.ones(len(sample))

    return weigh


class CoefficientModels(Models):
    @cached_property
    def complete(self) -> Array:
        return self.complete_at(self.sampling_prob)

    def complete_at(self, prob: Array) -> Array:
        scores = np.full((len(self.target.names), len(self.sample)), np.nan)
        scores[:, self.design.known] = self._fit(prob).influence(self._validated)
        return scores

    def leverage(self, prob: Array) -> Array:
        leverage = np.zeros(len(self.design.known))
        leverage[self._is_fitted] = self._fit(prob).leverage()
        return leverage

    @cached_property
    def naive(self) -> Array:
        rows, is_whole = self.target.naive_rows(self.sample)
        weight = self.design.mass[is_whole]
        fitted_rows = rows if weight.all() else rows.take(weight > 0)
        fit = fit_model(self.target.family, fitted_rows, weight[weight > 0], self.target.names, 0.0)
        if not self.is_for_variance:
            fit.report()
        scores = np.full((len(self.target.names), len(self.sample)), np.nan)
        scores[:, is_whole] = fit.influence(rows)
        return scores

    @cached_property
    def projection_weighting(self) -> Array:
        if self.sample.is_complete:
            return self.complete
        return self._expected_scores(self._anchor, slice(None))

    @cached_property
    def projection_eem(self) -> Array:
        return self.projection_weighting

    def moments(self, held_out: Models, is_imputation: bool = False) -> tuple[Array, Array]:
        mean, n_versions = self.projection_weighting, len(self._cells) * len(self._draws)
        # Two draws of a continuous variable miss most of its variance in a squared term.
        if self.target.continuous or n_versions * mean.size > _MOST_FACTOR_NUMBERS:
            return super().moments(held_out)
        return mean, np.array(
            [
                np.sqrt(p) * (scores - mean)
                for p, scores in self._imputed_scores(self._anchor, slice(None))
            ]
        )

    @fitted
    def imputations(self) -> dict[Any, Array]:
        """For each cell of the discrete variables before it: a variable's chances, or its mean."""
        true, rows = self.sample.values["true"], self.sample.validated
        leading, cases, imputed = np.empty((0, len(rows))), np.empty((1, 0)), {}
        for name in [*self.target.discrete, *self.target.continuous]:
            levels = self.target.discrete.get(name)
            free = None if levels is None else levels[1:] if len(levels) == 2 else levels
            response = true[name] if free is None else 1.0 * (true[name] == free[:, None])
            names = ("",) if free is None else self.target.level_names(name, free)
            library = (
                "outcome_imputation"
                if name == self.sample.roles.outcome
                else "treatment_imputation"
            )
            family = "gaussian" if free is None else "binomial"
            request = self.on_records(
                library,
                str(name),
                response,
                family,
                rows,
                names=names,
                leading=leading,
                cases=cases,
            )
            imputed[name] = self.regress(request)
            if levels is not None:
                codes = np.eye(len(levels))[:, -len(names) :]
                leading = np.vstack([leading, response])
                cases = np.array([[*case, *code] for case in cases for code in codes])
        return imputed

    @cached_property
    def _cells(self) -> list[tuple[Any, ...]]:
        return list(product(*self.target.discrete.values()))

    @cached_property
    def _draws(self) -> Array:
        """A few shifts of the continuous variables, with the covariance of their residuals."""
        target, true, known = self.target, self.sample.values["true"], self.known
        if not target.continuous:
            return np.empty((1, 0))
        cell = np.zeros(len(known), dtype=int)
        for name, levels in target.discrete.items():
            cell = cell * len(levels) + pd.Index(levels).get_indexer(true[name][known])
        residual = np.array(
            [true[k][known] - self.imputations[k][cell, known] for k in target.continuous]
        )
        # The symmetric root of the correlations, so that no variable's units matter.
        spread = np.sqrt(np.mean(residual**2, axis=1))
        standard = residual / np.where(spread > 0, spread, 1.0)[:, None]
        sizes, directions = np.linalg.eigh(standard @ standard.T / len(known))
        signs = hadamard(2 ** len(residual).bit_length())[:, 1 : len(residual) + 1]
        return signs @ (directions * np.sqrt(np.abs(sizes))) @ directions.T * spread

    @cached_property
    def _anchor(self) -> Likelihood:
        """The weighted fit, corrected by one step. Its own noise would blur the imputed scores."""
        fit, engine = self._fit(self.sampling_prob), self.engine
        if engine.usable is not None:  # a pilot's fit is penalised
            return fit
        is_thinned = engine.kept is not None and self.sample is not engine.sample
        rows: Any = engine.kept if is_thinned else slice(None)
        expected, design = self._expected_scores(fit, rows), engine.design
        shift = design.mean(expected) - design.validated_mean(expected, self.sampling_prob[rows])
        return fit.moved(fit.coef + shift)

    def _expected_scores(self, fit: Likelihood, rows: Any) -> Array:
        return sum((p * scores for p, scores in self._imputed_scores(fit, rows)), np.zeros(()))

    def _imputed_scores(self, fit: Likelihood, rows: Any) -> Iterator[tuple[Array, Array]]:
        """Each version of these rows: its chance, and χ for it."""
        target, true, known = self.target, self.sample.values["true"], self.known
        given = {name: values[rows] for name, values in true.items()}
        imputed = {name: values[..., rows] for name, values in self.imputations.items()}
        n_rows = len(self.sample.validated[rows])
        chances = np.ones((1, n_rows))
        for name, levels in target.discrete.items():
            share = np.maximum(imputed[name], 1e-12).reshape(-1, len(chances), n_rows)
            share = (
                np.concatenate([1 - share, share])
                if len(levels) == 2
                else share / share.sum(axis=0)
            )
            chances = (share * chances).swapaxes(0, 1).reshape(-1, n_rows)
        for k, (cell, chance) in enumerate(zip(self._cells, chances, strict=True)):
            values = given | {
                name: np.full(n_rows, v) for name, v in zip(target.discrete, cell, strict=True)
            }
            for draw in self._draws:
                for name, shift in zip(target.continuous, draw, strict=True):
                    seen = true[name][known]  # a transform may be defined only within their range
                    values[name] = np.clip(imputed[name][k] + shift, seen.min(), seen.max())
                scores = fit.influence(target.terms.table(values, is_imputed=True))
                yield (
                    chance / len(self._draws),
                    np.where(np.isfinite(scores), scores, fit.coef[:, None]),
                )

    @cached_property
    def _validated(self) -> Table:
        values = {k: v[self.design.known] for k, v in self.sample.values["true"].items()}
        return self.target.terms.table(values)

    @cached_property
    def _is_fitted(self) -> Array:
        return np.isin(self.design.known, self.known) & (self.design.mass[self.design.known] > 0)

    @cached_property
    def _fits(self) -> dict[bytes, Likelihood]:
        return {}

    def _fit(self, prob: Array) -> Likelihood:
        weight = (self.design.mass / prob)[self.design.known][self._is_fitted]
        if (key := weight.tobytes()) not in self._fits:
            is_planning, target = self.engine.usable is not None, self.target
            rows, ridge = (
                self._validated.take(self._is_fitted),
                is_planning * _PILOT_RIDGE / len(weight),
            )
            self._fits[key] = fit_model(target.family, rows, weight, target.names, ridge)
            if not is_planning and not self.is_for_variance:
                self._fits[key].report()
        return self._fits[key]
