"""Read the sampling probabilities that the caller gives, or that strata imply."""

from itertools import combinations

import numpy as np
import pandas as pd

from twophase._data.columns import Columns
from twophase._data.frames import is_column
from twophase._data.sample import Sample
from twophase._data.validated import is_beyond_chance
from twophase._types import Array

_ROWS_PER_CELL = 5
_MOST_LEVELS, _MOST_COLUMNS = 12, 12
_ALL_READ = (
    "but all rows have every value. If those that nobody reviewed hold a placeholder, such as 0, "
    "empty them or mark the others with validated=. If all were reviewed, leave out"
)
LOST_HINT = "If charts were drawn but not obtained, mark every drawn row with selected=."


def read_sampling_prob(columns: Columns, sample: Sample, strata: Array | None) -> Array | None:
    """κ, or None if it is to be estimated."""
    roles, drawn = sample.roles, sample.selected
    if strata is not None:
        if roles.sampling_prob is not None:
            raise ValueError("strata= computes the probabilities. Leave out sampling_prob.")
        if sample.is_complete and columns.positions is None and sample.assumed is None:
            raise ValueError(f"strata= describes a sample, {_ALL_READ} strata.")
        return _stratum_shares(columns, sample, strata)
    if roles.sampling_prob is None:
        return np.ones(len(columns)) if drawn.all() else None
    if is_column(columns.frame, roles.sampling_prob):
        variable = columns[roles.sampling_prob]
        source, prob = f"Column {variable.name!r} (sampling_prob)", variable.numbers().copy()
        if sample.assumed is not None:
            prob[sample.assumed] = 1.0
        if np.isnan(prob).any() or (not drawn.all() and not prob[~drawn].any()):
            prob = _recover(source, prob, sample, columns)
    else:
        source, prob = "sampling_prob", np.full(len(columns), float(roles.sampling_prob))
        prob = prob if sample.assumed is None else np.where(sample.assumed, 1.0, prob)
    _check_probabilities(source, prob, columns, drawn)
    if drawn.all() and is_beyond_chance(prob):
        raise ValueError(
            f"{source} implies about {prob.sum():,.0f} validated rows, {_ALL_READ} sampling_prob."
        )
    return np.ones(len(columns)) if drawn.all() else prob


def _recover(source: str, prob: Array, sample: Sample, columns: Columns) -> Array:
    """Probabilities that were written down for drawn rows alone, from like rows."""
    drawn = sample.selected
    is_given = ~np.isnan(prob) & (drawn | (prob != 0))
    if is_given[drawn].all() and not is_given[~drawn].any():
        records = sample.record_columns
        order = [*records, *(j for j in range(len(sample.phase_one)) if j not in records)]
        codes = [pd.factorize(sample.phase_one[j])[0] for j in order]
        codes = [c for c in codes if c.max() < _MOST_LEVELS][:_MOST_COLUMNS]
        for chosen in (c for size in range(5) for c in combinations(codes, size)):
            if (recovered := _by_cell(prob, drawn, chosen)) is not None:
                return recovered
    raise ValueError(
        f"{source} must be seen on every row, but is missing on {columns.describe(~is_given)}, "
        "and no few phase-one columns determine it. Give every row its probability or, if a fixed "
        "number was drawn from each stratum, pass strata= instead."
    )


def _by_cell(prob: Array, drawn: Array, columns: tuple[Array, ...]) -> Array | None:
    """The probability of each row's cell, if every cell has drawn rows and they all agree."""

    def cells(rows: Array | slice) -> Array:
        return sum(
            (c[rows] * _MOST_LEVELS**k for k, c in enumerate(columns)),
            np.zeros(len(prob[rows]), dtype=int),
        )

    table, own = np.full(_MOST_LEVELS ** len(columns), np.nan), cells(drawn)
    table[own] = prob[drawn]
    if np.isfinite(table).sum() * _ROWS_PER_CELL > len(own):  # they could agree by accident
        return None
    if not np.allclose(table[own], prob[drawn], rtol=1e-6, atol=0):
        return None
    recovered = table[cells(slice(None))]
    return None if np.isnan(recovered).any() else recovered


def _check_probabilities(source: str, prob: Array, columns: Columns, drawn: Array) -> None:
    outside = ~((prob > 0) & (prob <= 1))
    if outside.any():
        remedy = "Give each row its chance of being validated, which must be above zero."
        if prob[drawn].min() >= 1:
            remedy = "They look like weights or percentages: pass 1 / weight, or divide by 100."
        raise ValueError(
            f"{source} must lie in (0, 1], but has values such as {prob[outside][0]:g} on "
            f"{columns.describe(outside)}. {remedy}"
        )
    impossible = (prob == 1) & ~drawn
    if impossible.any():
        raise ValueError(
            f"{source} is 1 on {columns.describe(impossible)} that were not validated. "
            f"{LOST_HINT} Otherwise correct the probabilities, or pass sampling_prob=None."
        )


def _stratum_shares(columns: Columns, sample: Sample, strata: Array) -> Array:
    obtained, size = np.bincount(strata, sample.was_read), np.bincount(strata)
    thin = (obtained < np.minimum(size, 2))[strata]
    if thin.any():
        first = thin.argmax()
        raise ValueError(
            f"The stratum {columns.frame[sample.roles.strata].iloc[first].to_dict()} has "
            f"{obtained[strata[first]]:.0f} validated rows of {size[strata[first]]}, and its "
            "variance needs two. Merge it with a similar stratum, or validate more of it."
        )
    return (np.bincount(strata, sample.selected) / size)[strata]
