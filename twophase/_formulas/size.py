"""Count a formula's terms before they are built."""

import ast
from math import comb, prod
from typing import Any

from twophase._formulas.expressions import Expression, called

MOST_TERMS = 2000
_MOST_PRODUCTS = 10**7  # that formulaic may try while it expands a power
_BASES = ("bs", "cr", "cs", "cc", "poly")
_REMEDY = "Merge levels, cross fewer variables, or leave C() off a measurement."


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
