"""One piece of a formula as a Python expression, in which each column has a plain alias."""

import ast
import builtins
import re
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import pandas as pd

from twophase._data.frames import get_column

# The aliases of the k-th column: its values, the positions of its levels, and its labels.
VALUE, POSITION, LABEL = "_value", "_position", "_label"
GROUPING = ("C", "strata")
QUOTED = re.compile(r"""('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")|`([^`]*)`""")  # text, or a column

_ALIAS = re.compile(rf"({VALUE}|{POSITION}|{LABEL})(\d+)")
_FROM_R = {"factor": "C()", "ns": "cr()", "sqrt": "np.sqrt()", "ifelse": "np.where()"}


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

    def uses(self) -> list[tuple[Any, bool]]:
        """Each mention of a column, and whether it is a direct argument of C() or strata()."""
        grouped = [arg for node in ast.walk(self.tree) for arg in grouped_arguments(node)]
        return [
            (self.columns[alias[1]], node in grouped)
            for node in ast.walk(self.tree)
            if (alias := read_alias(node))
        ]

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
    return split_alias(node.id) if isinstance(node, ast.Name) else None


def split_alias(name: str) -> tuple[str, int] | None:
    return (match[1], int(match[2])) if (match := _ALIAS.fullmatch(name)) else None


def called(node: ast.AST) -> str:
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def grouped_arguments(node: ast.AST) -> list[ast.expr]:
    if not isinstance(node, ast.Call) or called(node) not in GROUPING:
        return []
    return node.args[:1] if called(node) == "C" else node.args


class _Resolver(ast.NodeTransformer):
    """A name is a function where it is called, and otherwise a column if there is one."""

    def __init__(self, frame: pd.DataFrame) -> None:
        from formulaic.transforms import TRANSFORMS

        self.frame = frame
        self.columns: list[Any] = []
        self.objects = {*TRANSFORMS, "int", "float", "str", "bool"}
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
        if isinstance(node.value, ast.Name) and node.value.id in ("np", "contr"):
            return node
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_object = node.id in self.objects and node.id not in self.frame.columns
        return node if is_object else self._alias(node.id)

    def _alias(self, name: Any) -> ast.Name:
        get_column(self.frame, name)
        if name not in self.columns:
            self.columns.append(name)
        return alias_of(VALUE, self.columns.index(name))
