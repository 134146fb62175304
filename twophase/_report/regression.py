"""A regression in words: its formula, its coefficients, and those of a few patients."""

import ast
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._core.target import Estimand
from twophase._display import Block, Caption
from twophase._helpers import as_list, capitalised, listed
from twophase._inference.effects import Effect, exponentiated
from twophase._inference.lookup import Lookup
from twophase._input.formulas.expressions import Expression, read_alias
from twophase._input.formulas.formula import Formula
from twophase._input.formulas.terms import Table, Terms
from twophase._report.plots import forest
from twophase._report.text import describe_analysis, effect_table, with_interval
from twophase._report.words import Cite, Figures, Voice, Words
from twophase._targets.coefficients import Coefficients
from twophase._targets.likelihoods import unidentified
from twophase._targets.model_rows import ModelRows
from twophase._targets.small_strata import SmallStrata
from twophase._types import Array, Axes

_FUNCTIONS = {
    **dict.fromkeys(["bs", "cr", "cs", "cc"], "a spline in"),
    "log": "the natural logarithm of",
    "log2": "the base-2 logarithm of",
    "log10": "the base-10 logarithm of",
    "sqrt": "the square root of",
    "center": "centred",
    "scale": "standardised",
    "poly": "a polynomial in",
}
_PLAIN = ("C", "offset")
_SPECIAL = {
    "time": "with follow-up time in {}",
    "entry": "with delayed entry at {}",
    "offset": "with {} as an offset",
}
_ARITHMETIC = (ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare)
_SIGNS = {" ** ": "^", " * ": " × ", " == ": " = ", " != ": " ≠ ", " >= ": " ≥ ", " <= ": " ≤ "}
# The model, and what its exponentiated coefficients are.
_KINDS = {
    "gaussian": ("linear regression", ""),
    "binomial": ("logistic regression", "Odds ratio"),
    "poisson": ("Poisson regression", "Rate ratio"),
    "cox": ("Cox regression", "Hazard ratio"),
}


class RegressionWords(Words[Lookup[Coefficients]]):
    @property
    def ratio(self) -> str:
        return _KINDS[self._model.family][1]

    def name_of(self, estimand: Estimand) -> str:
        return estimand.name

    def aim(self) -> str:
        kind = _KINDS[self._model.family][0]
        return f"a {kind} of {model_in_words(self._model.formula, self.voice)}"

    def models(self, method: str, cite: Cite) -> Iterator[str]:
        if isinstance(self.lookup.target, SmallStrata) and method != "naive":
            yield (
                "The strata held too few validated rows for a weighted Cox model. So their risk "
                "sets were imputed for the whole cohort, and that method corrected the score."
            )

    def assumptions(self) -> list[str]:
        if self._model.family != "cox":
            return []
        return [
            "The model assumes proportional hazards, and censoring that is independent given its "
            "terms. Ties were handled by Efron's method."
        ]

    def answer(self) -> list[Block]:
        target, terms, is_report = self.lookup.target, self._common_terms(), self.voice.is_report
        effects = {k: self._reported(k, None) for k in terms}
        is_ratio = bool(self.ratio)
        tables = []
        shared = self.decimals([e for k, e in effects.items() if k in target.planned], is_ratio)
        for name, effect in effects.items():
            is_alike = name in target.planned and (is_report or is_ratio)
            places = shared if is_alike else self.decimals([effect], is_ratio)
            row = effect_table({effect.title if is_report else name: effect}, places)
            if self.has_naive and self.analysis.lead_method != "naive":
                naive = with_interval(self._reported(name, "naive"), places)
                row[self.with_method("uncorrected", "naive")] = f"  {naive}"
            tables.append(row.rename(columns={"estimate": self.ratio.lower() or "estimate"}))
        heading = self.with_correction(capitalised(_KINDS[self._model.family][0]))
        caption = Caption(heading if is_report else f"{heading}: {self._model.formula.text}")
        blocks: list[Block] = [caption, pd.concat(tables)] if tables else []
        if is_report and (references := self._reference_levels()):
            blocks.append(f"The reference level is {listed(references)}.")
        if len(terms) < len(target.names):
            blocks.append("Terms that would describe a few patients are left out.")
        return [*blocks, describe_analysis(self)]

    def figures(self) -> Figures:
        if not (terms := [k for k in self._common_terms() if k in self.lookup.target.planned]):
            return {}
        draw = partial(self.forest, terms, None, None)
        return {"Answer": {self.plot_caption("The coefficients"): draw}}

    def shows_a_small_count(self, method: str) -> bool:
        if method != "naive":  # `_common_terms` leaves out just the terms that would
            return False
        model = self._model
        rare = rare_terms(model.terms, model.recorded(model.sample)[0], self.voice, True)
        return bool((rare - {"Intercept"}) & {*self._common_terms()})

    def forest(self, terms: Any, methods: Any, ax: Axes | None) -> Axes:
        target = self.lookup.target
        names = [
            e.name for term in as_list(terms) or target.planned for e in target.estimands(term)
        ]
        effects = [self._reported(k, method) for k in names for method in self.plotted(methods)]
        label = self.ratio or "Coefficient"
        return forest(effects, label, bool(self.ratio), ax, True, self.method_names)

    @property
    def _model(self) -> ModelRows:
        return self.lookup.target.model

    def _reported(self, name: str, method: str | None) -> Effect:
        effect = self.lookup.effect(self.lookup.target.estimands(name)[0], method)
        effect = replace(effect, title=coefficient_in_words(name, self._model.formula, self.voice))
        return exponentiated(effect) if self.ratio else effect

    def _reference_levels(self) -> list[str]:
        """Each category's level that no coefficient names, unless it is a few patients'."""
        voice, model, phrases = self.voice, self._model, []
        for name, named in contrasted_levels(model.terms.names, model.formula).items():
            variable = self.analysis.columns[name]
            left = [k for k, label in enumerate(variable.labels) if str(label) not in named]
            if len(left) == 1 and not voice.is_small((variable.codes == left[0]).sum()):
                level = voice.level(name, variable.labels[left[0]])
                phrases.append(f"{level} for {voice.name(name)}")
        return phrases

    def _common_terms(self) -> list[str]:
        sample, model = self.sample, self._model
        if self.voice.min_cell == 1:
            return model.terms.names
        rare = rare_terms(model.terms, model.validated(sample)[0], self.voice, sample.is_complete)
        return [name for name in model.terms.names if name not in rare]


def model_in_words(formula: Formula, voice: Voice) -> str:
    """To follow "a regression of"."""
    said = {text: _in_words(each, voice) for text, each in formula.expressions.items()}
    terms = []
    for term in formula.terms:
        if factors := [said[factor.expr] for factor in term if factor.expr in said]:
            terms.append(factors[0] if len(term) == 1 else f"the interaction of {listed(factors)}")
    response = _in_words(formula.response, voice)
    parts = [f"{response} on {listed(terms or ['an intercept alone'])}"]
    parts += [f"stratified by {said[text]}" for text in formula.strata]
    parts += [f"with {said[text]} as an offset" for text in formula.offsets]
    parts += [_SPECIAL[role].format(voice.name(name)) for role, name in formula.special.items()]
    return ", ".join(parts)


def coefficient_in_words(name: str, formula: Formula, voice: Voice) -> str:
    """ "C(stage)[T.II]:age" becomes "stage: II × age". What has no words stays as written."""
    if not formula.expressions:
        return name
    factors = "|".join(map(re.escape, sorted(formula.expressions, key=len, reverse=True)))

    def reword(found: re.Match[str]) -> str:
        expression, level = formula.expressions[found[1]], found[2]
        if not _is_a_category_or_column(expression):
            words = _exact_words(expression, voice) or found[1]
            words = words if level is None else f"{words}: {level}"
        else:
            column = expression.columns[0]
            levels = {
                str(k[1]): v
                for k, v in voice.labels.items()
                if isinstance(k, tuple) and k[0] == column
            }
            words = voice.name(column) + ("" if level is None else f": {levels.get(level, level)}")
        return words + (" × " if found[3] else "")

    return re.sub(rf"(?:^|(?<=:))({factors})(?:\[(?:T\.)?(.*?)\])?(:|$)", reword, name)


def contrasted_levels(names: list[str], formula: Formula) -> dict[Any, set[str]]:
    """For each category, the levels that these coefficients set against its reference."""
    levels = {}
    for text, expression in formula.expressions.items():
        pattern = re.compile(rf"(?:^|:){re.escape(text)}\[T\.(.*?)\](?=:|$)")
        named = {level for name in names for level in pattern.findall(name)}
        if named and _is_a_category_or_column(expression):
            levels[expression.columns[0]] = named
    return levels


def _is_a_category_or_column(expression: Expression) -> bool:
    return (expression.is_column or expression.function == "C") and _reads_one_column(expression)


def _in_words(expression: Expression, voice: Voice) -> str:
    columns = listed([*map(voice.name, expression.columns)] or ["the rows"])
    is_plain = expression.function in _PLAIN and _reads_one_column(expression)
    if expression.is_column or is_plain or expression.function == "strata":
        return columns
    return _exact_words(expression, voice) or f"a function of {columns}"


def _exact_words(expression: Expression, voice: Voice) -> str:
    """For a usual function of one column, or plain arithmetic. Otherwise empty."""
    function, tree = expression.function.rpartition(".")[2], expression.copy_of_tree()
    if function in _FUNCTIONS and _reads_one_column(expression):
        return f"{_FUNCTIONS[function]} {voice.name(expression.columns[0])}"
    if isinstance(tree, ast.Call) and function == "I" and len(tree.args) == 1:
        tree = tree.args[0]
    if not all(
        isinstance(node, _ARITHMETIC) for node in ast.walk(tree) if isinstance(node, ast.expr)
    ):
        return ""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (alias := read_alias(node)):
            node.id = voice.name(expression.columns[alias[1]])
    text = ast.unparse(tree)
    for sign, usual in _SIGNS.items():
        text = text.replace(sign, usual)
    return text


def _reads_one_column(expression: Expression) -> bool:
    """Whether it is a column, or a call whose first argument is one."""
    first = getattr(expression.tree, "args", [expression.tree])[:1]
    return len(expression.columns) == 1 and all(isinstance(node, ast.Name) for node in first)


def rare_terms(terms: Terms, table: Table, voice: Voice, counts_events: bool) -> set[str]:
    """Those that could not be estimated without the rows of a rare cell, however they are coded.

    If it ``counts_events``, a cell with few of them is rare too.
    """
    is_rare = np.zeros(len(table.y), dtype=bool)
    for cell in _cells(terms, table.x):
        counts = [np.bincount(cell)]
        if counts_events and (table.y == table.y.round()).all() and table.y.min() >= 0:
            counts.append(np.bincount(cell, table.y))
            if table.y.max() == 1 and not terms.formula.is_cox:
                counts.append(counts[0] - counts[1])
        is_rare |= np.array([voice.is_small(own) for own in np.transpose(counts)])[cell]
    is_lost = unidentified(table.x[:, ~is_rare], terms.formula.is_cox)
    names = {name for name, lost in zip(terms.names, is_lost, strict=True) if lost}
    # With the intercept, the total of events would give those of the cell that is left out.
    return names | {"Intercept"} if names and counts_events else names


def _cells(terms: Terms, x: Array) -> Iterator[Array]:
    """For each term, each row's combination of its categories and yes/no variables."""
    parts = [frozenset(texts) for texts in terms.parts.values()]
    is_discrete = [
        all(terms.factors[text].levels is not None for text in own) or len(np.unique(row)) <= 2
        for own, row in zip(parts, x, strict=True)
    ]
    for term in dict.fromkeys(parts):
        cell = np.zeros(x.shape[1], dtype=int)
        for row in (x[k] for k, own in enumerate(parts) if own <= term and is_discrete[k]):
            values, codes = np.unique(row, return_inverse=True)
            cell = np.unique(cell * len(values) + codes, return_inverse=True)[1]
        yield cell
