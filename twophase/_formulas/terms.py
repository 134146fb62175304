"""A formula's terms, fixed for the cohort, as a table for any rows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from twophase._checks import check_memory
from twophase._formulas.factors import ROW, Category, Factor, Values
from twophase._formulas.formula import Formula
from twophase._formulas.inputs import Input
from twophase._formulas.size import MOST_TERMS, count_columns, too_many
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

    def take(self, rows: Array) -> "Table":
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
        self._spec: Any = None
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
        formula, n_rows = self.formula, len(values[ROW])
        with explained(formula):
            matrix, unknown = self._matrix(values, is_imputed)
            x = np.asarray(matrix, dtype=float).T[list(self._texts)]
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
        for row, texts in zip(x, self._texts.values(), strict=True):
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
        check_memory(n_rows, sum(counts))

    def _matrix(self, values: Values, is_imputed: bool = False) -> tuple[Any, dict[str, Array]]:
        """formulaic's matrix of the evaluated factors; and the rows that have an unknown level."""
        from formulaic.transforms import C

        context, unknown = {}, {}
        for text in {f.expr for term in self._terms for f in term} & self.factors.keys():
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
        matrix = (self._spec or self._lookups()).get_model_matrix(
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
