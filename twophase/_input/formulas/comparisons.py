"""Rewrite an expression so that the labels in it mean what they mean everywhere else."""

import ast
import operator
import re
from typing import Any

import numpy as np

from twophase._input.formulas.expressions import (
    COMPARING,
    LABEL,
    POSITION,
    RECODING,
    TEXT,
    VALUE,
    Expression,
    Input,
    alias_of,
    called,
    grouped_arguments,
    method_call,
    read_alias,
    read_as_text,
)
from twophase._input.values import Variable, answer, fold, is_number

_ORDERS: dict[Any, Any] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MIRRORED: dict[Any, Any] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_REFERENCES = ("Treatment", "contr.treatment", "contr.SAS")
_NO_LITERAL = object()
_FEW_LEVELS = 20
# Labels whose order is the alphabet's: grades, Roman stages and ICD codes.
_CODE = re.compile(r"[a-e]|(stage )?(iv|v?i{1,3}|v)[a-c]?|[a-z]\d\d(\.?\d+)?")


class LabelRewriter(ast.NodeTransformer):
    """``absent`` gathers a message for each label that may be misspelt."""

    def __init__(self, expression: Expression, inputs: dict[Any, Input]) -> None:
        self.expression = expression
        self.inputs = [inputs[name] for name in expression.columns]
        self.absent: list[str] = []

    def rewrite(self) -> ast.expr:
        tree = self.expression.copy_of_tree()
        if self.expression.is_column and self.inputs[0].variable.is_category:
            return alias_of(LABEL, 0)
        return self.visit(tree)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if len(node.ops) > 1:
            return self.generic_visit(node)
        left, kind, right = node.left, type(node.ops[0]), node.comparators[0]
        if self._column(left) is None:
            left, kind, right = right, _MIRRORED.get(kind, kind), left
        k, other, label = self._column(left), self._column(right), _literal(right)
        if k is not None and other is not None and kind in (ast.Eq, ast.NotEq):
            return self._same_level(k, other, kind is ast.NotEq) or node
        if k is None or label is _NO_LITERAL:
            return self.generic_visit(node)
        if kind in (ast.In, ast.NotIn):
            return self._is_in(k, label, kind is ast.NotIn)
        if kind in (ast.Eq, ast.NotEq):
            return self._is_in(k, [label], kind is ast.NotEq)
        if self.inputs[k].has_positions:
            bound = label if self._is_category(k) else self._number(k, label)
            return _has_position(k, self._in_order(self.inputs[k].variable, kind, bound))
        return ast.Compare(left, [kind()], [ast.Constant(self._number(k, label))])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        owner, method = method_call(node)
        if owner is not None and method in COMPARING and len(node.args) == 1:
            return self.visit(ast.Compare(owner, [COMPARING[method]()], node.args))
        if owner is not None and method in RECODING and node.args:
            self._spell_keys(node, self._column(owner))
        if owner is not None and method == "isin":
            parts = node.args if called(node) == "np.isin" else [owner, *node.args]
            k, labels = self._column(parts[0]), _literal(parts[-1])
            if k is not None and labels is not _NO_LITERAL and not node.keywords:
                return self._is_in(k, labels, False)
        for place, argument in enumerate(grouped_arguments(node)):
            k = self._column(argument)
            if k is not None and self.inputs[k].has_positions:
                node.args[place] = alias_of(LABEL, k)
                _spell_levels(node, self.inputs[k])
        self._use_text(node)
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self._use_text(node)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise ValueError(f"In {self.expression.text}, write a power with ** and not with ^.")
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = self._as_flag(node.left), self._as_flag(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left = _as_number(node.left)
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Invert):
            node.operand = self._as_flag(node.operand)
        if isinstance(node.op, ast.USub) and _literal(node) is _NO_LITERAL:
            node.operand = _as_number(node.operand)
        return self.generic_visit(node)

    def _column(self, node: ast.AST) -> int | None:
        alias = read_alias(node)
        return alias[1] if alias and alias[0] == VALUE else None

    def _use_text(self, node: ast.AST) -> None:
        for name in read_as_text(node):
            if (k := self._column(name)) is not None and self.inputs[k].has_positions:
                name.id = f"{TEXT}{k}"  # type: ignore[attr-defined]

    def _spell_keys(self, call: Any, k: int | None) -> None:
        """Write what map() or replace() looks for as the column will be given to it."""
        first = call.args[0]
        keys: list[Any] = (
            first.keys if isinstance(first, ast.Dict) else getattr(first, "elts", [first])
        )
        if k is None or not all(isinstance(key, ast.Constant) for key in keys):
            return
        source = self.inputs[k]
        by_label = source.variable.is_category or source.variable.needs_labels
        for key in keys:
            if not (by_label and source.has_positions):
                key.value = self._number(k, key.value)
            elif (place := source.variable.find(key.value)) is not None:
                key.value = source.labels[place]
        if by_label and source.has_positions:
            call.func.value = alias_of(TEXT, k)

    def _is_category(self, k: int) -> bool:
        return self.inputs[k].has_positions and self.inputs[k].variable.is_category

    def _as_flag(self, node: ast.expr) -> ast.expr:
        k = self._column(node)
        if k is not None and not self.inputs[k].variable.is_yes_no:
            raise ValueError(f"In {self.expression.text}, put each comparison in brackets.")
        return node if k is None else ast.Compare(node, [ast.Eq()], [ast.Constant(1)])

    def _is_in(self, k: int, labels: Any, is_negated: bool) -> ast.expr:
        labels = list(labels) if isinstance(labels, list | tuple | set) else [labels]
        source, variable = self.inputs[k], self.inputs[k].variable
        if source.has_positions or not variable.has_more_levels(_FEW_LEVELS):
            places = [variable.find(label) for label in labels]
            absent = [label for label, p in zip(labels, places, strict=True) if p is None]
            if variable.is_declared:
                absent = [label for label in absent if _declared(variable).find(label) is None]
            if absent and (len(absent) == len(labels) or not variable.has_numbers):
                self.absent.append(
                    f"The term {self.expression.text} names {absent}, but no row of "
                    f"{variable.name!r} has that label. Its labels are {variable.labels[:20]}. "
                    "Correct it, or declare it as a level with pandas.Categorical."
                )
        if source.has_positions:
            test = _has_position(k, [place for place in places if place is not None])
        else:
            test = _parse(f"{VALUE}{k}.isin({[self._number(k, label) for label in labels]})")
        return ast.UnaryOp(ast.Invert(), test) if is_negated else test

    def _same_level(self, k: int, other: int, is_negated: bool) -> ast.expr | None:
        if not (self._is_category(k) and self._is_category(other)):
            return None
        places = self.inputs[k].variable.positions_in(self.inputs[other].variable)
        table = [-2 if place is None else place for place in places]
        sign = "!=" if is_negated else "=="
        return _parse(f"_series(np.take({table}, {POSITION}{k}) {sign} {POSITION}{other})")

    def _number(self, k: int, label: Any) -> Any:
        variable, key = self.inputs[k].variable, fold(label)
        if is_number(key):  # a float32 0.2 is above 0.2
            return (
                float(np.float32(key)) if "float32" in str(variable.column.dtype).lower() else key
            )
        if variable.has_numbers and answer(key) is not None and not variable.has_more_levels(2):
            return answer(key)
        raise ValueError(
            f"The term {self.expression.text} compares {variable.name!r} with {label!r}, but that "
            "column is read as numbers, or as yes and no. Compare it with one of its own values."
        )

    def _in_order(self, variable: Variable, kind: Any, label: Any) -> list[int]:
        """The levels on the wanted side of ``label``."""
        holds, levels = _ORDERS[kind], variable.levels
        if variable.kind == "ordered":
            declared = _declared(variable)
            if (rank := declared.find(label)) is not None:
                ranks = variable.positions_in(declared)
                return [k for k in range(len(levels)) if holds(ranks[k], rank)]
        key = fold(label)
        is_comparable = all(is_number(level.key) == is_number(key) for level in levels)
        is_sorted = variable.kind != "ordered" and all(_CODE.fullmatch(str(k.key)) for k in levels)
        if key is None or not is_comparable or not (is_number(key) or is_sorted):
            raise ValueError(
                f"The term {self.expression.text} cannot place {label!r} among the labels of "
                f"{variable.name!r}, {variable.labels[:20]}. Name one of them, and declare their "
                "order with pandas.Categorical(values, categories, ordered=True)."
            )
        return [k for k, level in enumerate(levels) if holds(level.key, key)]


def _declared(variable: Variable) -> Variable:
    """Every level of a category, used or not."""
    return Variable(variable.column.cat.categories.to_series().astype(variable.column.dtype))


def _as_number(node: ast.expr) -> ast.expr:
    """To pandas, the sum of two comparisons is their 'or', and minus one its 'not'."""
    return ast.BinOp(ast.Constant(1), ast.Mult(), node)


def _spell_levels(call: ast.Call, source: Input) -> None:
    """Write a reference level, and a list of levels, as the column does."""
    named = [keyword.value for keyword in call.keywords if keyword.arg == "levels"]
    for node in ast.walk(call):
        if isinstance(node, ast.Call) and called(node) in _REFERENCES:
            named += [*node.args, *(keyword.value for keyword in node.keywords)]
    for node in (inner for outer in named for inner in ast.walk(outer)):
        if isinstance(node, ast.Constant) and (k := source.variable.find(node.value)) is not None:
            node.value = source.labels[k]


def _has_position(k: int, positions: list[int]) -> ast.expr:
    return _parse(f"_series(np.isin({POSITION}{k}, {positions}))")


def _parse(source: str) -> ast.expr:
    return ast.parse(source, mode="eval").body


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        return _NO_LITERAL
