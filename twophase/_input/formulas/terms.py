"""A formula's terms, fixed for the cohort: their table for any rows, and their combinations."""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import check_memory
from twophase._input.formulas.expressions import Input
from twophase._input.formulas.factors import ROW, Category, Factor, Values
from twophase._input.formulas.formula import MOST_TERMS, Formula, count_columns, too_many
from twophase._types import Array

NO_TIME = -100.0  # the offset of a row with no time at risk: finite, and far too small to count


@dataclass(frozen=True)
class Table:
    """A model's rows, which are on the last axis. The last three are for a Cox model."""

    x: Array
    y: Array
    offset: Array
    time: Array
    entry: Array
    strata: Array

    def take(self, rows: Array | slice) -> "Table":
        return Table(*(getattr(self, field.name)[..., rows] for field in fields(self)))


class Terms:
    """``names`` are the coefficients, and ``sources`` the columns that each of them reads."""

    def __init__(
        self,
        formula: Formula,
        inputs: dict[Any, Input],
        values: Values,
        weigh: Callable[[list[Any]], Array],
        for_new_rows: bool = False,
    ) -> None:
        """The last three are as for a `Factor`."""
        self.formula, self.inputs = formula, inputs
        with explained(formula):
            self.response = Factor(formula.response, inputs, values, weigh)
            self.factors = {
                text: Factor(expression, inputs, values, weigh, for_new_rows)
                for text, expression in formula.expressions.items()
            }
        if self.response.levels is not None or self.response.width != 1:
            raise ValueError(f"The response of {formula.text!r} must be one number for each row.")
        for factor in (f for f in [self.response, *self.factors.values()] if f.absent):
            raise ValueError(factor.absent[0])

        # Terms that are no coefficients of a Cox model still decide how the others are coded.
        crossed = [f for term in formula.terms for f in term if f.expr in formula.strata]
        self._margins = [(factor,) for factor in dict.fromkeys(crossed)]
        self._terms = [*self._margins, *formula.terms]
        whole = np.flatnonzero(~np.isnan(sum(values.values())))
        self._check_size(len(values[ROW]))
        self._subsets: dict[frozenset[Any], Any] = {}
        with explained(formula):
            self._spec = self._matrix({k: v[whole[:2]] for k, v in values.items()})[0].model_spec
        self._texts = {
            position: [f.expr for f in term.factors if f.expr in self.factors]
            for term, positions in self._spec.term_indices.items()
            if not self._is_absorbed(term)
            for position in positions
        }
        self.names = [self._spec.column_names[position] for position in self._texts]
        self.sources = [self.columns_of(texts) for texts in self._texts.values()]

    @property
    def n_strata(self) -> int:
        """A bound on the codes of a Cox model's strata."""
        return math.prod(self.factors[text].width for text in self.formula.strata)

    @property
    def parts(self) -> dict[str, list[str]]:
        """For each coefficient, the factors of its term."""
        return dict(zip(self.names, self._texts.values(), strict=True))

    def columns_of(self, texts: list[str]) -> set[Any]:
        return {name for text in texts for name in self.factors[text].columns}

    def table(self, values: Values, is_imputed: bool = False) -> Table:
        """A level that was not learnt gives NaN."""
        return self._table(values, is_imputed, self._spec)

    def varied(self, x: Array, values: Values, names: Iterable[Any]) -> Table:
        """Imputed rows whose terms are ``x``, but for those that read these variables."""
        key = frozenset(names)
        if key not in self._subsets:
            reading = [term for term in self._spec.terms if self._columns_in(term) & key]
            self._subsets[key] = self._spec.subset(reading) if reading else None
        table = self._table(values, True, self._subsets[key])
        x[[bool(own & key) for own in self.sources]] = table.x
        return replace(table, x=x)

    def _columns_in(self, term: Any) -> set[Any]:
        texts = [f.expr for f in term.factors if f.expr in self.factors]
        return set() if self._is_absorbed(term) else self.columns_of(texts)

    def _table(self, values: Values, is_imputed: bool, spec: Any) -> Table:
        formula, n_rows = self.formula, len(values[ROW])
        found = {} if spec is None else spec.column_indices
        kept = {
            k: texts
            for k, texts in zip(self.names, self._texts.values(), strict=True)
            if k in found
        }
        x, unknown = np.empty((0, n_rows)), dict[str, Array]()
        with explained(formula):
            if kept:
                matrix, unknown = self._matrix(values, is_imputed, spec)
                x = np.asarray(matrix, dtype=float).T[[found[name] for name in kept]]
            y = _as_numbers(self.response.evaluate(values, is_imputed))
            named = {role: self.inputs[k].numbers(values[k]) for role, k in formula.special.items()}
            offset = named.get("offset", np.zeros(n_rows))
            for text in formula.offsets:
                offset = offset + _as_numbers(self.factors[text].evaluate(values, is_imputed))
            offset = np.where(
                (offset == -np.inf) | (named.get("offset") == NO_TIME), NO_TIME, offset
            )
            strata = np.zeros(n_rows, dtype=int)
            for factor in (self.factors[text] for text in formula.strata):
                codes = factor.evaluate(values, is_imputed).values.codes
                strata = strata * factor.width + np.maximum(codes, 0)
                offset = np.where(codes < 0, np.nan, offset)
        for row, texts in zip(x, kept.values(), strict=True):
            for text in unknown.keys() & texts:
                row[unknown[text]] = np.nan
        time, entry = named.get("time", np.zeros(n_rows)), named.get("entry")
        return Table(
            x, y, offset, time, np.full(n_rows, -np.inf) if entry is None else entry, strata
        )

    def _is_absorbed(self, term: Any) -> bool:
        """By a Cox model's baseline hazards."""
        return self.formula.is_cox and all(
            factor.expr in self.formula.strata or factor.expr not in self.factors
            for factor in term.factors
        )

    def _check_size(self, n_rows: int) -> None:
        terms = [[self.factors[f.expr] for f in t if f.expr in self.factors] for t in self._terms]
        counts = count_columns(terms)
        if sum(counts) > MOST_TERMS:
            largest = ":".join(factor.text for factor in terms[np.argmax(counts)])
            subject = f"The formula {self.formula.text!r}, whose largest part is {largest},"
            raise too_many(subject, sum(counts))
        check_memory(n_rows, sum(counts), kind="cox" if self.formula.is_cox else "regression")

    def _matrix(
        self, values: Values, is_imputed: bool = False, spec: Any = None
    ) -> tuple[Any, dict[str, Array]]:
        """formulaic's matrix of the evaluated factors; and the rows that have an unknown level."""
        from formulaic.transforms import C

        context, unknown = {}, {}
        parts = [term.factors for term in spec.terms] if spec else self._terms
        for text in {f.expr for term in parts for f in term} & self.factors.keys():
            result = self.factors[text].evaluate(values, is_imputed)
            if isinstance(result, Category):
                if (rows := result.values.codes < 0).any():
                    unknown[text] = rows
                known = result.values.fillna(result.values.categories[0])
                result = C(pd.Series(known), levels=result.levels, **result.options)
            elif not hasattr(result, "__formulaic_metadata__"):
                result = np.asarray(result, dtype=float)
                result = result if result.ndim else np.full(len(values[ROW]), result)
            context[text] = result
        matrix = (spec or self._lookups()).get_model_matrix(
            pd.DataFrame(index=range(len(values[ROW]))),
            context=context,
            output="numpy",
            na_action="ignore",
        )
        return matrix, unknown

    def _lookups(self) -> Any:
        """The terms as a formula whose factors are looked up by their text."""
        import formulaic
        from formulaic.parser.types import Factor as Part
        from formulaic.parser.types import Term

        terms = [
            Term(
                [Part(f.expr, eval_method="lookup") if f.expr in self.factors else f for f in term]
            )
            for term in self._terms
        ]
        constant = Term([Part("1", eval_method="literal")])
        is_added = self.formula.is_cox and constant not in terms
        return formulaic.Formula([constant, *terms] if is_added else terms)


def _as_numbers(result: Any) -> Array:
    return np.asarray(result, dtype=float).ravel()


@contextmanager
def explained(formula: Formula) -> Iterator[None]:
    """A formula is the caller's code, which may fail in any way."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"The formula {formula.text!r} cannot be evaluated. {error}") from error


def coefficients_of(terms: Terms, wanted: Any) -> list[str]:
    """A term as the formula has it, such as "a:C(stage)", or by its variables, as "stage:a"."""
    if wanted in terms.names:
        return [wanted]
    for names_of in (list, lambda texts: [_variables(terms, text) for text in texts]):
        parts = {name: names_of(texts) for name, texts in terms.parts.items()}
        if own := [name for name, texts in parts.items() if _spells(texts, str(wanted))]:
            return own
    offered = dict.fromkeys(":".join(texts) or name for name, texts in terms.parts.items())
    raise ValueError(f"There is no term {wanted!r}. Choose from {list(offered)}.")


def _variables(terms: Terms, text: str) -> str:
    return ",".join(map(str, terms.factors[text].columns))


def _spells(texts: list[str], wanted: str) -> bool:
    """In any order, and with any spaces and backticks."""
    left = re.sub(r"[\s`]", "", f":{wanted}:")
    for text in texts:
        part = re.sub(r"[\s`]", "", f":{text}:")
        if part not in left:
            return False
        left = left.replace(part, ":", 1)
    return bool(texts) and left == ":"
