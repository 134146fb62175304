"""Read combinations of a regression's coefficients, and hypotheses about them."""

import re
from collections.abc import Mapping
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from twophase._input.formulas.terms import Terms, coefficients_of
from twophase._types import Array


def read_contrast(names: list[str], contrast: Any) -> tuple[Array, float]:
    """The weight of each coefficient, and a number to add."""
    first, *others = _read(names, contrast)
    if others:
        raise ValueError(f"{contrast!r} says several things at once. Test them with joint_test.")
    return first[:-1], float(first[-1])


def read_hypotheses(terms: Terms, wanted: list[Any], se: Array) -> tuple[Array, Array]:
    """The same for as few as say it all. They are at right angles in units of ``se``, so that a
    coefficient's own units do not matter. A term's coefficients are all zero."""
    names, parts = terms.names, []
    for each in wanted:
        try:
            own = np.isin(names, coefficients_of(terms, each))
            parts.append(np.eye(len(names), len(names) + 1)[own])
        except ValueError:
            if not (isinstance(each, Mapping) or re.search(r"[-+*/=,]", str(each))):
                raise
            parts.append(_read(names, each))
    rows = np.vstack(parts)
    se = np.where(se > 0, se, 1.0)
    rows /= np.linalg.norm(rows[:, :-1] * se, axis=1, keepdims=True)
    mixes, sizes, _ = np.linalg.svd(rows[:, :-1] * se)
    rank = np.count_nonzero(sizes > 1e-13)
    if (np.abs(rows[:, -1] @ mixes[:, rank:]) > 1e-9 * np.abs(rows[:, -1]).max()).any():
        raise ValueError(f"{wanted} cannot all be true. Drop the one that contradicts the others.")
    rows = (mixes[:, :rank] / sizes[:rank]).T @ rows
    return rows[:, :-1], rows[:, -1]


def _read(names: list[str], contrast: Any) -> Array:
    """A row of weights for each, with its number last."""
    problem = (
        f"A contrast adds and subtracts coefficients, as in '{names[-1]} - 2 * {names[0]}', or is "
        f"a dict of their weights. {contrast!r} is neither, for the coefficients {names}."
    )
    if isinstance(contrast, Mapping):
        are_numbers = all(isinstance(weight, Real) for weight in contrast.values())
        if not are_numbers or not contrast.keys() <= {*names}:
            raise ValueError(problem)
        rows = np.array([[*(contrast.get(name, 0) for name in names), 0]], dtype=float)
    else:
        try:
            rows = _parse(names, contrast)
        except Exception as error:
            raise ValueError(problem) from error
    if not np.count_nonzero(rows[:, :-1], axis=1).all() or not np.isfinite(rows).all():
        raise ValueError(problem)
    return rows


def _parse(names: list[str], text: str) -> Array:
    """formulaic would take apart a name such as I(x + 1), read a chain of equalities as one, and
    refuse an exponent or a sign after an operator. So those are spelled out first."""
    from formulaic.utils.constraints import LinearConstraints

    aliases = {name: f"coefficient_{k}_" for k, name in enumerate(names)}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.:])`?({known})`?(?![\w.:\[(])", lambda found: aliases[found[1]], text)
    plain = re.sub(r"(?i)\b[\d.]+e[-+]?\d+", lambda found: f"{Decimal(found[0]):f}", plain)
    plain = re.sub(r"(?<=[-+*/])\s*([-+])\s*([\w.]+)", r" (0 \1 \2)", plain)
    differences: list[str] = []
    for sides in (re.split("==?", part) for part in plain.split(",")):
        if any(side.count("(") != side.count(")") for side in sides):
            raise ValueError("An equals sign stands within brackets.")
        differences += [f"({one}) - ({other})" for one, other in pairwise(sides)] or sides
    parsed = LinearConstraints.from_spec(differences, list(aliases.values()))
    return np.column_stack([parsed.constraint_matrix, -parsed.constraint_values]).astype(float)
