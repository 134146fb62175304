"""One piece of a formula as a Python expression, in which each column has a plain alias."""

import ast
import builtins
import re
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from twophase._input.frames import get_column
from twophase._input.values import Variable
from twophase._types import Array

# The aliases of the k-th column: its values, its levels' positions, and its labels as a category
# or as plain objects.
VALUE, POSITION, LABEL, TEXT = "_value", "_position", "_label", "_text"
CLOSURES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
COMPARING = {
    "eq": ast.Eq,
    "ne": ast.NotEq,
    "lt": ast.Lt,
    "le": ast.LtE,
    "gt": ast.Gt,
    "ge": ast.GtE,
}
RECODING = ("map", "replace")
GROUPING = ("C", "strata")
QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")  # text, or a column
_ALIAS = re.compile(rf"({VALUE}|{POSITION}|{LABEL}|{TEXT})(\d+)")
_MODULES = {"np": np, "pd": pd}
_FROM_R = {"factor": "C()", "ns": "cr()", "sqrt": "np.sqrt()", "ifelse": "np.where()"}
_FROM_R["Surv"] = "the event as the response, with family='cox' and time=,"
Use = Literal["category", "text", "comparison", "number"]


@dataclass(frozen=True)
class Expression:
    """``text`` is as the caller wrote it, and ``tree`` has aliases of ``columns``."""

    text: str
    tree: ast.expr
    columns: list[Any]

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name) and bool(self.columns)

    @property
    def function(self) -> str:
        """The name of the outermost call, if there is one."""
        return called(self.tree)

    @cached_property
    def uses(self) -> list[tuple[Any, Use]]:
        """Each mention of a column, and what it is taken for there."""
        how: dict[ast.AST, Use] = {}
        for node in ast.walk(self.tree):
            how |= dict.fromkeys(_compared(node), "comparison")
            how |= dict.fromkeys(read_as_text(node), "text")
            how |= dict.fromkeys(grouped_arguments(node), "category")
        mentions = [(alias[1], node) for node in ast.walk(self.tree) if (alias := read_alias(node))]
        mentions.sort(key=lambda mention: mention[0])
        return [(self.columns[k], how.get(node, "number")) for k, node in mentions]

    def copy_of_tree(self) -> ast.expr:
        return deepcopy(self.tree)


def parse_column(name: Any, text: str) -> Expression:
    return Expression(text, alias_of(VALUE, 0), [name])


def parse_expression(text: str, frame: pd.DataFrame) -> Expression:
    source = QUOTED.sub(lambda match: match[1] or f"Q({match[2]!r})", text)
    resolver = _Resolver(frame)
    tree = resolver.visit(ast.parse(source.strip(), mode="eval").body)
    return Expression(text, tree, resolver.columns)


def alias_of(view: str, position: int) -> ast.Name:
    return ast.Name(f"{view}{position}", ast.Load())


def read_alias(node: ast.AST) -> tuple[str, int] | None:
    match = _ALIAS.fullmatch(node.id) if isinstance(node, ast.Name) else None
    return (match[1], int(match[2])) if match else None


def called(node: ast.AST) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def grouped_arguments(node: ast.AST) -> list[ast.expr]:
    if not isinstance(node, ast.Call) or called(node) not in GROUPING:
        return []
    return node.args[:1] if called(node) == "C" else node.args


def method_call(node: ast.AST) -> tuple[ast.expr | None, str]:
    """The object and the method's name, if the node calls one."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.func.value, node.func.attr
    return None, ""


def read_as_text(node: Any) -> list[ast.expr]:
    """The x of ``x.str`` or of ``x.astype(str)``."""
    if isinstance(node, ast.Attribute) and node.attr == "str":
        return [node.value]
    owner, method = method_call(node)
    is_cast = method == "astype" and "str" in "".join(map(ast.unparse, node.args))
    return [owner] if owner is not None and is_cast else []


def _compared(node: Any) -> list[ast.expr]:
    """What is matched with labels here, and not with a bound."""
    if isinstance(node, ast.Compare):
        parts = [node.left, *node.comparators]
        has_text = any(isinstance(k, ast.Constant) and isinstance(k.value, str) for k in parts)
        is_match = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
        is_long = any(isinstance(k, ast.Constant) and len(str(k.value)) > 15 for k in parts)
        return parts if is_match or has_text or is_long else []
    owner, method = method_call(node)
    return [owner, *node.args] if owner and method in ("isin", "eq", "ne", *RECODING) else []


class _Resolver(ast.NodeTransformer):
    """A name is a function where it is called, and otherwise a column if there is one."""

    def __init__(self, frame: pd.DataFrame) -> None:
        from formulaic.transforms import TRANSFORMS

        self.frame = frame
        self.columns: list[Any] = []
        self.bound: set[str] = set()
        self.objects = {*TRANSFORMS, "pd", "object", "int", "float", "str", "bool"}
        self.functions = {*self.objects, *dir(builtins), *GROUPING, "offset"}

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._alias(node.args[0].value)
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
        elif node.func.id not in self.functions:
            instead = _FROM_R.get(node.func.id)
            remedy = f"Write {instead} instead" if instead else "Add its values as a column"
            raise ValueError(f"The formula calls {node.func.id}(), which is unknown. {remedy}.")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.frame.columns:  # R's names have dots
            return self._alias(ast.unparse(node))
        module = _MODULES.get(node.value.id) if isinstance(node.value, ast.Name) else None
        if module is not None and hasattr(module, node.attr):
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_object = node.id in self.objects and node.id not in self.frame.columns
        return node if is_object or node.id in self.bound else self._alias(node.id)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        """Within a lambda or a comprehension, its own names are not columns."""
        outer = self.bound
        if isinstance(node, CLOSURES):
            self.bound = outer | _bound_names(node)
        node = super().generic_visit(node)
        self.bound = outer
        return node

    def _alias(self, name: Any) -> ast.Name:
        get_column(self.frame, name)
        if name not in self.columns:
            self.columns.append(name)
        return alias_of(VALUE, self.columns.index(name))


def _bound_names(closure: ast.AST) -> set[str]:
    nodes = list(ast.walk(closure))
    stored = [k.id for k in nodes if isinstance(k, ast.Name) and isinstance(k.ctx, ast.Store)]
    return {*stored, *(node.arg for node in nodes if isinstance(node, ast.arg))}


@dataclass(frozen=True)
class Input:
    variable: Variable
    has_positions: bool

    @property
    def labels(self) -> list[Any]:
        if self.variable.is_declared:
            return self.variable.labels
        return [k.strip() if isinstance(k, str) else k for k in self.variable.labels]

    def read(self) -> Array:
        variable = self.variable
        if not self.has_positions:
            return variable.numbers()
        return np.where(variable.gaps, np.nan, variable.codes)

    def read_proxy(self, proxy: Variable) -> Array:
        """NaN where the proxy has a label that the variable lacks."""
        if not self.has_positions:
            if proxy.has_numbers:
                return proxy.numbers()
            return np.full(len(proxy.codes), np.nan)
        places = proxy.positions_in(self.variable)
        if None in places and len({*places}) > len(self.variable.levels):
            strays = [k for k, place in zip(proxy.labels, places, strict=True) if place is None]
            raise ValueError(
                f"No validated row of {self.variable.name!r} has the levels {strays[:6]} of its "
                f"proxy {proxy.name!r}. Validate some, merge them with another level, or pass a "
                "code for 'unknown' in missing_codes={column: codes}."
            )
        return proxy.by_level(places)

    def numbers(self, values: Array) -> Array:
        if not self.has_positions:
            return values
        return self._level_numbers[_as_codes(values)]

    @cached_property
    def _level_numbers(self) -> Array:
        """The number that each level stands for, and last a NaN for the gaps."""
        first_rows = np.unique(self.variable.codes, return_index=True)[1]
        of_levels = self.variable.numbers()[first_rows[-len(self.variable.levels) :]]
        return np.append(of_levels, np.nan)

    def view(self, kind: str, values: Array) -> Any:
        """What an alias of this kind stands for. Text and categories behave as in pandas."""
        variable = self.variable
        if kind == POSITION:
            return _as_codes(values)
        if not self.has_positions or (kind == VALUE and not variable.is_category):
            return pd.Series(self.numbers(values), copy=False)
        labels = pd.Index(self.labels, dtype=object)
        series = pd.Series(
            pd.Categorical.from_codes(_as_codes(values), labels, variable.kind == "ordered")
        )
        is_categorical = kind == LABEL or (kind == VALUE and variable.is_declared)
        return series if is_categorical else series.astype(object)


def _as_codes(values: Array) -> Array:
    return np.nan_to_num(values, nan=-1).astype(int)
