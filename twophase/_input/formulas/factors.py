"""An expression that has learnt what it needs from the cohort, and can be evaluated on any rows.

A part that reads columns seen on every row is computed once. A part that sums up a phase-two
column, such as its median or a spline's knots, is computed on the validated rows, each repeated
in proportion to its weight.
"""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._input.formulas.comparisons import LabelRewriter
from twophase._input.formulas.expressions import CLOSURES, Expression, Input, called, read_alias
from twophase._input.formulas.formula import MOST_TERMS
from twophase._types import Array

ROW = ("row",)  # the key of each row's position in the cohort; no column of a formula is so named
Values = dict[Any, Array]
_SINGLE_ROWS = 10


@dataclass(frozen=True)
class Category:
    """What C() and strata() return. ``options`` are formulaic's, for the contrasts."""

    values: pd.Categorical
    levels: list[Any] | None
    options: dict[str, Any]


class Factor:
    """``values`` are the cohort's, with NaN where unseen; ``weigh`` gives weights for columns.

    ``for_new_rows`` keeps no value of the cohort's own rows, but only what was learnt from them.
    """

    def __init__(
        self,
        expression: Expression,
        inputs: dict[Any, Input],
        values: Values,
        weigh: Callable[[list[Any]], Array],
        for_new_rows: bool = False,
    ) -> None:
        self._keeps_rows = not for_new_rows
        self.text, self.columns = expression.text, expression.columns
        self._inputs = [inputs[name] for name in self.columns]
        self._constants: dict[str, Any] = {}
        self._by_row: dict[str, Any] = {}
        self._states: list[dict[str, Any]] = []
        rewriter = LabelRewriter(expression, inputs)
        self._tree = rewriter.rewrite()
        self.absent = rewriter.absent

        own = {name: values[name] for name in [*self.columns, ROW]}
        self._partial = [name for name in self.columns if np.isnan(own[name]).any()]
        seen = np.flatnonzero(~np.isnan(sum(own.values())))
        rows = _take(own, seen) if self._partial else own
        self._check_dummies(rows)
        if self._partial and self._learns(self._tree, rows):
            rows = _take(own, _repeated(seen, own, weigh(self._partial)[seen]))
        self._tree = self._precompute(self._tree, own, rows)
        result = self._run(self._tree, rows)
        self.levels = self._learn_levels(result)
        self.width = len(self.levels) if self.levels else len(_as_columns(result))
        if self._partial and not self._is_by_row(self._tree, rows):
            raise ValueError(
                f"The term {self.text} depends on the other rows, and {self._partial} is not seen "
                "on all of them. Write it with each row's own values and with summaries, such as "
                "np.mean() or np.quantile()."
            )

        if for_new_rows and not self._stands_alone(rows):
            raise ValueError(
                f"The term {self.text} depends on the other rows, so a new row has no value for "
                "it. Write it with fixed numbers, such as the edges of bands, and fit again."
            )

    def evaluate(self, values: Values, is_imputed: bool = False) -> Any:
        """Numbers, or a `Category` with the learnt levels and a gap for any other."""
        result = self._run(self._tree, values, is_imputed)
        if self.levels is None:
            return result
        category = _as_category(result)
        places = pd.Index(self.levels, dtype=object).get_indexer(category.values.categories)
        codes = np.append(places, -1)[category.values.codes]
        levels = pd.Index(self.levels, dtype=object, tupleize_cols=False)
        return Category(pd.Categorical.from_codes(codes, levels), self.levels, category.options)

    def _check_dummies(self, rows: Values) -> None:
        """On a few distinct rows, since those of a measurement would take rows times rows."""
        if "get_dummies" not in self.text:
            return
        distinct = pd.DataFrame({k: rows[k] for k in self.columns}).drop_duplicates().index
        if len(distinct) > MOST_TERMS:
            some = _take(rows, distinct.to_numpy()[: 2 * MOST_TERMS])
            if np.shape(self._run(self._tree, some))[1:] > (MOST_TERMS,):
                raise ValueError(
                    f"The term {self.text} makes over {MOST_TERMS:,} columns. Cut it into bands."
                )

    def _learn_levels(self, result: Any) -> list[Any] | None:
        if not _is_categorical(result):
            return None
        category = _as_category(result)
        present = category.values.remove_unused_categories().categories.tolist()
        if category.levels is None:
            return present
        if others := [level for level in present if level not in category.levels]:
            raise ValueError(f"The term {self.text} leaves out the levels {others[:6]}. List them.")
        return list(category.levels)

    def _learns(self, node: ast.AST, rows: Values) -> bool:
        """Whether any part needs the weights, which may take a model to find."""
        parts = (part for part in _parts(node) if self._reads_partial(part))
        return any(
            _is_stateful(part)
            or (_can_be_precomputed(part) and _is_summary(self._run(part, rows), rows))
            for part in parts
        )

    def _precompute(self, node: Any, cohort: Values, rows: Values) -> Any:
        """The node, with its largest parts that need no row's phase-two value computed."""
        if node is None or not any(map(read_alias, ast.walk(node))):
            return node
        if _can_be_precomputed(node):
            is_partial = self._reads_partial(node)
            value = self._run(node, rows if is_partial else cohort)
            value = np.asarray(value) if isinstance(value, list) else value
            if _is_summary(value, rows if is_partial else cohort):
                return _stored(self._constants, "_summary", value)
            is_column = type(value) in (pd.Series, np.ndarray, pd.Categorical)
            is_own = read_alias(node) and getattr(value, "dtype", None) == np.float64  # no copy
            if is_column and self._keeps_rows and not (is_partial or is_own):
                column = value.array if isinstance(value, pd.Series) else value
                return _stored(self._by_row, "_column", column)
        for name, child in () if isinstance(node, CLOSURES) else ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, name, [self._precompute(item, cohort, rows) for item in child])
            elif isinstance(child, ast.AST):
                setattr(node, name, self._precompute(child, cohort, rows))
        if _is_stateful(node):
            state = ast.parse(f"_states[{len(self._states)}]", mode="eval").body
            node.keywords.append(ast.keyword("_state", state))
            self._states.append({})
        return node

    def _reads_partial(self, node: ast.AST) -> bool:
        aliases = filter(None, map(read_alias, ast.walk(node)))
        return any(self.columns[k] in self._partial for _, k in aliases)

    def _stands_alone(self, rows: Values) -> bool:
        """Half of the rows may have the quantiles and the levels of all, but a few will not."""
        try:
            sizes = [*[1] * _SINGLE_ROWS, 3, None]
            return all(self._is_by_row(self._tree, rows, *trial) for trial in enumerate(sizes))
        except ValueError:
            return False

    def _is_by_row(
        self, node: ast.AST, rows: Values, seed: int = 0, count: int | None = None
    ) -> bool:
        """Whether some rows, in another order, get the values that they have among all."""
        if read_alias(node):
            return True
        some = np.random.default_rng(seed).permutation(len(rows[ROW]))[
            : count or 1 + len(rows[ROW]) // 2
        ]
        whole, part = (_as_columns(self._run(node, v)) for v in (rows, _take(rows, some)))
        return all(
            np.allclose(a[some], b, equal_nan=True) if a.dtype != object else (a[some] == b).all()
            for a, b in zip(whole, part, strict=True)
        )

    def _run(self, node: Any, values: Values, is_imputed: bool = False) -> Any:
        from formulaic.transforms import TRANSFORMS

        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        scope = TRANSFORMS | _OWN_FUNCTIONS | self._constants | {"_states": self._states}
        if is_imputed:  # an imputed row may lie beyond a spline's bounds
            scope["bs"] = partial(scope["bs"], extrapolation="clip")
        for name, part in {k.id: k for k in ast.walk(node) if isinstance(k, ast.Name)}.items():
            if alias := read_alias(part):
                view, k = alias
                scope[name] = self._inputs[k].view(view, values[self.columns[k]])
            elif name in self._by_row:
                column = self._by_row[name][values[ROW]]
                scope[name] = pd.Series(column) if column.ndim == 1 else column
        with np.errstate(all="ignore"):  # the caller names any value that is not finite
            return eval(code, scope)


def _repeated(seen: Array, values: Values, weight: Array) -> Array:
    """The rows, each at least once and about as often as its weight says.

    They are sorted first, so that what rounding gives to one row it takes from a similar one.
    """
    order = np.lexsort([v[seen] for name, v in reversed(values.items()) if name != ROW])
    further = np.maximum(weight[order] - 1, 0)
    return np.repeat(seen[order], 1 + np.diff(np.round(np.cumsum(further)), prepend=0).astype(int))


def _take(values: Values, rows: Array) -> Values:
    return {name: column[rows] for name, column in values.items()}


def _stored(store: dict[str, Any], prefix: str, value: Any) -> ast.Name:
    store[name := f"{prefix}{len(store)}"] = value
    return ast.Name(name, ast.Load())


def _parts(node: ast.AST) -> Iterator[ast.AST]:
    """Those that can be evaluated alone."""
    yield node
    for child in () if isinstance(node, CLOSURES) else ast.iter_child_nodes(node):
        yield from _parts(child)


def _can_be_precomputed(node: ast.AST) -> bool:
    parts = ast.Call | ast.BinOp | ast.UnaryOp | ast.Compare | ast.Subscript | ast.Attribute
    return isinstance(node, parts)


def _is_summary(value: Any, rows: Values) -> bool:
    if isinstance(value, pd.Series | np.ndarray | list | tuple):
        return np.ndim(value) == 0 or len(value) != len(rows[ROW])
    return bool(np.isscalar(value))


def _is_stateful(node: ast.AST) -> bool:
    from formulaic.transforms import TRANSFORMS

    function = (TRANSFORMS | _OWN_FUNCTIONS).get(called(node))
    return getattr(function, "__is_stateful_transform__", False)


def _is_categorical(result: Any) -> bool:
    if isinstance(result, Category):
        return True
    is_plain = not hasattr(result, "__formulaic_metadata__") and np.ndim(result) == 1
    return is_plain and pd.Series(result).infer_objects().dtype.kind not in "biuf"


def _as_category(result: Any) -> Category:
    return result if isinstance(result, Category) else _category(result)


def _as_columns(result: Any) -> list[Array]:
    if _is_categorical(result):
        return [np.asarray(_as_category(result).values.astype(object).astype(str), dtype=object)]
    if isinstance(result, dict):
        return [np.asarray(v, float) for k, v in result.items() if not str(k).startswith("__")]
    return list(np.atleast_2d(np.asarray(result, dtype=float).T))


def _category(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Category:
    values = data.values if isinstance(data, Category) else pd.Categorical(data)
    return Category(values, levels, {"contrasts": contrasts, **options})


def _strata(*parts: Any) -> Category:
    """A level for each combination that occurs."""
    values = _category(parts[0]).values
    for other in (_category(part).values for part in parts[1:]):
        count, is_gap = len(other.categories), (values.codes < 0) | (other.codes < 0)
        pairs = values.codes.astype(int) * count + other.codes
        distinct = np.unique(pairs[~is_gap])
        labels = [
            f"{values.categories[k // count]}, {other.categories[k % count]}" for k in distinct
        ]
        codes = np.where(is_gap, -1, np.searchsorted(distinct, pairs))
        values = pd.Categorical.from_codes(codes, labels)
    return _category(values)


_OWN_FUNCTIONS = {
    "C": _category,
    "strata": _strata,
    "offset": lambda values: values,
    "pd": pd,
    "_series": pd.Series,
}
