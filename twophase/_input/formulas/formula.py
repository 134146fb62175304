"""A formula's text, taken apart and counted: its response, terms, offsets and strata."""

import ast
import re
from collections.abc import Callable
from math import comb, prod
from typing import Any

import pandas as pd

from twophase._input.formulas.expressions import (
    QUOTED,
    Expression,
    Input,
    Use,
    called,
    parse_column,
    parse_expression,
)
from twophase._input.frames import Columns, get_column
from twophase._input.values import Variable

_HIDDEN = re.compile(r"hidden name (\d+) here")
_RANDOM = "| marks a random effect, which is not fitted. Pass cluster=, or write C(site)"
MOST_TERMS = 2000
_MOST_PRODUCTS = 10**7  # that formulaic may try while it expands a power
_BASES = ("bs", "cr", "cs", "cc", "poly")
_REMEDY = "Merge levels, cross fewer variables, or leave C() off a measurement."


class Formula:
    """A term is a tuple of formulaic's factors. ``expressions`` has each factor by its text."""

    def __init__(self, text: Any, frame: pd.DataFrame, is_cox: bool, **special: Any) -> None:
        """``special`` names the columns of ``time``, ``entry`` and ``offset``."""
        left, right = _parse(text, frame)
        self.text, self.is_cox = text, is_cox
        self.gap_terms: dict[str, Any] = {}  # each marks the gaps of a covariate
        self.special = {role: name for role, name in special.items() if name is not None}
        for name in self.special.values():
            get_column(frame, name)
        if not _is_variable(left) or not (response := _read_factor(left, frame)).columns:
            raise ValueError(f"The response of {text!r} names no column. Put one before the ~.")
        self.response: Expression = response
        self.expressions = {
            factor.expr: _read_factor(factor, frame)
            for term in right
            for factor in term
            if _is_variable(factor)
        }
        self.strata = [k for k, e in self.expressions.items() if e.function == "strata"]
        if self.strata and not is_cox:
            raise ValueError("strata() in a formula is for family='cox'. Use C() for a category.")
        alone = [term[0].expr for term in right if len(term) == 1 and _is_variable(term[0])]
        self.offsets = [k for k in alone if self.expressions[k].function == "offset"]
        if is_cox or any(not _is_variable(term[0]) for term in right if len(term) == 1):
            for key in alone:
                _centre_cubic_spline(self.expressions[key])
        for factor in (f for term in right for f in term if _is_variable(f)):
            expression = self.expressions[factor.expr]
            if factor.expr == left.expr or (
                expression.function == "offset" and factor.expr not in alone
            ):
                raise ValueError(
                    f"{factor.expr} cannot be part of a term of {text!r}. Take it out."
                )
        self.terms = [t for t in right if len(t) > 1 or t[0].expr not in self.offsets + self.strata]

    @property
    def variables(self) -> list[Any]:
        """The columns that the model reads, the outcome first."""
        used = [name for name, _ in self._uses]
        return list(dict.fromkeys([*used, *self.special.values()]))

    @property
    def categories(self) -> list[Any]:
        """The variables that stand in C() or strata(), and are not used as numbers anywhere."""
        uses, others = self._uses, [self.variables[0], *self.special.values()]
        otherwise = {name for name, use in uses if use != "category"}
        return [k for k in self.variables if k not in otherwise and k not in others]

    @property
    def numbers(self) -> list[Any]:
        """The variables that a term uses as numbers."""
        return list(dict.fromkeys(name for name, use in self._uses if use == "number"))

    @property
    def response_reads_labels(self) -> bool:
        """As ``I(status == 'died')`` does. Such a response reads one column."""
        uses = {use for _, use in self.response.uses}
        return len(self.response.columns) == 1 and uses <= {"comparison", "text"}

    def check_no_follow_up(self, proxies: dict[Any, Any]) -> None:
        """A Cox model's terms are fixed at entry, so these would tell it each row's future."""
        if not self.is_cox:
            return
        ends = {*self.response.columns, self.special["time"]} - {self.special.get("entry")}
        ends |= {proxies[name] for name in ends & proxies.keys()}
        used = [name for expression in self.expressions.values() for name in expression.columns]
        for name in (name for name in [*used, self.special.get("offset")] if name in ends):
            raise ValueError(
                f"Column {name!r} tells how or when follow-up ended, so a Cox model's terms, "
                "offset and strata cannot use it. For an effect that changes with time, split each "
                "row into periods, pass their starts as entry= and the patient as cluster=, and "
                "use the start in the term."
            )

    def inputs(self, columns: Columns) -> dict[Any, Input]:
        for expression in self.expressions.values():
            for name, use in expression.uses:
                is_term = use == "category" and expression.function != "strata"
                if is_term and columns[name].has_more_levels(MOST_TERMS):
                    raise too_many(f"The term {expression.text}", columns[name].column.nunique())
        for role, name in self.special.items():
            if columns[name].is_category and not columns[name].has_numbers:
                raise ValueError(
                    f"Column {name!r} ({role}) must hold numbers, not categories. Convert it."
                )
        outcome, *others = self.variables
        inputs = {name: Input(columns[name], self.needs_levels(columns[name])) for name in others}
        return {outcome: Input(columns[outcome], has_positions=False)} | inputs

    def needs_levels(self, variable: Variable) -> bool:
        uses = {use for name, use in self._uses if name == variable.name}
        if variable.is_category or "category" in uses:
            return True
        if "text" in uses:
            return variable.column.dtype.kind != "f"
        return "comparison" in uses and variable.needs_labels

    @property
    def _uses(self) -> list[tuple[Any, Use]]:
        """In the order of writing."""
        return [use for e in [self.response, *self.expressions.values()] for use in e.uses]


def _parse(text: Any, frame: pd.DataFrame) -> tuple[Any, list[tuple[Any, ...]]]:
    """The response's factor, and the terms."""
    import formulaic  # slow to load, and only regress needs it
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import Factor

    problem = (
        f"formula must be text with one response, as 'y ~ x + C(site)', not {text!r}. Put "
        "arithmetic and comparisons inside I()."
    )
    if not isinstance(text, str):
        raise ValueError(problem)
    safe, names = _hide_quoted_names(text)

    def unhidden(part: Any) -> str:
        return _HIDDEN.sub(lambda k: names[int(k[1])], str(part))

    def restored(term: Any) -> tuple[Any, ...]:
        return tuple(Factor(unhidden(f.expr), eval_method=f.eval_method) for f in term.factors)

    def is_measured(name: Any) -> bool:
        name = unhidden(name)
        return name in frame.columns and Variable(get_column(frame, name)).kind == "number"

    try:
        tree = DefaultFormulaParser().get_ast(safe)
    except Exception as error:
        raise ValueError(f"In {text!r}, {_RANDOM}." if "|" in text else problem) from error
    check_expansion(text, tree)
    if misreading := _misreading(tree, is_measured):
        raise ValueError(f"In {text!r}, {misreading}.")
    try:
        parsed: Any = formulaic.Formula(safe)
        ((left,),) = map(restored, parsed.lhs)
        return left, list(map(restored, parsed.rhs))
    except Exception as error:
        raise ValueError(problem) from error


def _misreading(node: Any, is_measured: Callable[[Any], bool]) -> str:
    """What the formula language would drop, or take for something else than arithmetic."""
    if not hasattr(node, "operator"):
        return ""
    symbol, parts = node.operator.symbol, node.args
    if symbol == "|":
        return _RANDOM
    if symbol == ".":
        return "the dot would take in the proxies and the design too. Name each term"
    if symbol == "~" and len(parts) == 2 and hasattr(parts[0], "operator"):
        return "the response has arithmetic. Put it inside I(), as in I(after - before)"
    if inner := next(filter(None, (_misreading(part, is_measured) for part in parts)), ""):
        return inner
    if symbol in ("**", "^") and len(_terms(parts[0])) < 2:
        return f"{symbol} crosses terms, and so a power is dropped. Write it as I(x**2)"
    if symbol in ("*", ":") and {*":".join(_terms(parts[0])).split(":")} & _terms(parts[1]):
        return "a term times itself is dropped. Write a square as I(x**2)"
    if symbol == "-" and _terms(parts[-1]) - {"0", "1"} - (
        _terms(parts[0]) if parts[1:] else set()
    ):
        return "minus removes a term that is not there. Write a difference as I(a - b)"
    if symbol == "/" and all(map(is_measured, _terms(parts[0]))):
        return "a / b stands for a + a:b. Write that, or write a ratio as I(a / b)"
    return ""


def _terms(node: Any) -> set[str]:
    try:
        return {":".join(sorted(f.expr for f in term.factors)) for term in node.to_terms()}
    except Exception:  # the parse of the whole will say what is wrong
        return set()


def _hide_quoted_names(text: str) -> tuple[str, list[str]]:
    """formulaic misreads a name in backticks that is a keyword, or is part of another word."""
    names: list[str] = []

    def hide(match: re.Match[str]) -> str:
        if (name := match[2]) is None:
            return match[0]
        if name not in names:
            names.append(name)
        return f"`hidden name {names.index(name)} here`"

    return QUOTED.sub(hide, text), names


def _centre_cubic_spline(expression: Expression) -> None:
    """Its columns sum to one, so beside an intercept they would be aliased."""
    call: Any = expression.tree
    if expression.function in ("cr", "cs", "cc") and all(
        k.arg != "constraints" for k in call.keywords
    ):
        call.keywords.append(ast.keyword("constraints", ast.Constant("center")))


def _is_variable(factor: Any) -> bool:
    return factor.eval_method.value != "literal"


def _read_factor(factor: Any, frame: pd.DataFrame) -> Expression:
    if factor.eval_method.value == "lookup":
        return parse_column(get_column(frame, factor.expr).name, factor.expr)
    expression = parse_expression(factor.expr, frame)
    check_bases(expression)
    return expression


def too_many(subject: str, count: float | None = None) -> ValueError:
    size = "too many" if count is None else f"about {count:,.0f}"
    return ValueError(
        f"{subject} would make {size} terms, and the limit is {MOST_TERMS:,}. {_REMEDY}"
    )


def check_expansion(text: str, root: Any) -> None:
    """From formulaic's syntax tree, since multiplying out a*b*c*... may itself never end."""
    nodes = [root]
    counts: dict[int, int] = {}
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        sizes = [counts[id(part)] for part in getattr(node, "args", ())]
        counts[id(node)] = _count(node, sizes) if sizes else 1
        if counts[id(node)] > 2 * MOST_TERMS:  # a rough count: some terms may be repeats
            raise too_many(f"The formula {text!r}")


def _count(node: Any, sizes: list[int]) -> int:
    symbol = node.operator.symbol
    if symbol == "*":
        return prod(size + 1 for size in sizes) - 1
    if symbol == ":":
        return prod(sizes)
    if symbol in ("**", "^") and str(node.args[1]).isdigit():
        power = min(int(str(node.args[1])), 64)
        count = sum(comb(sizes[0], k) for k in range(1, power + 1))
        return count if sizes[0] ** power <= _MOST_PRODUCTS else sizes[0] ** power
    return sum(sizes)


def check_bases(expression: Expression) -> None:
    """A spline or polynomial of so many columns is refused before one is computed."""
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Call) and called(node) in _BASES:
            sizes = [
                *node.args[1:2],
                *(k.value for k in node.keywords if k.arg in ("df", "degree")),
            ]
            for size in (size.value for size in sizes if isinstance(size, ast.Constant)):
                if isinstance(size, int) and size > MOST_TERMS:
                    raise too_many(f"The term {expression.text}", size)


def count_columns(terms: list[list[Any]]) -> list[int]:
    """Of each term, given as its factors. A category loses a level if the rest is a term too."""
    present = {frozenset(factor.text for factor in term) for term in terms}

    def width(factor: Any, term: list[Any]) -> int:
        rest = frozenset(other.text for other in term if other is not factor)
        return factor.width - (factor.levels is not None and rest in present)

    return [prod(width(factor, term) for factor in term) for term in terms]
