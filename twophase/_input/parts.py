"""Check who was read, in each part of the cohort that a column marks out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, chdtrc

from twophase._input.validated import FALSE_REFUSALS, STRAY_SHARE
from twophase._input.values import Variable
from twophase._threads import in_threads
from twophase._types import Array, Remark

COMPLETED_HINT = (
    "If the charts filled its gaps, pass the column as it was before the review. Or empty it on "
    "the unread rows, and use it as a group or as a covariate without stray_gaps=."
)
_SURPLUS_HINT = "Phase-two columns, eligibility too, must be empty on rows that were not drawn."
_NO_CHANCE = (
    "so they plainly had no chance of review, and nothing shows what their true values are. "
    "Validate some of them, or restrict the cohort."
)
_CLUMPED = 0.2  # a lenient test, since to miss clumping would refuse a sound study
_N_BANDS = 5
_LARGE_PART = 0.15  # of the cohort
_PLAINLY = 15.0  # rows expected where none was found: chance does that once in three million
_NEXT_TO_NONE = 0.05  # rows expected
_FAR_FEWER = 1 / 5  # of the gaps that charts would have, if the review had filled none
_SLACK = 1 / 3  # where the chances are unknown, a level may have this share of the usual one


@dataclass(frozen=True)
class _Parts:
    """The first part is the rows on which the column is missing."""

    name: Any
    labels: list[str]
    codes: Array

    @classmethod
    def of(cls, name: Any, details: list[str], codes: Array) -> "_Parts":
        return cls(name, [f"{name!r} {detail}" for detail in ["missing", *details]], codes)

    def totals(self, known: Array, prob: Array) -> list[Array]:
        """Each part's rows, how many of them are ``known``, and how many were expected to be."""
        codes = self.codes.astype(np.intp)  # once, and not in each count
        counted = [(codes, None), (codes[known], None), (codes, prob)]
        return [np.bincount(*each, len(self.labels)) for each in counted]


def check_sampling(
    records: Mapping[Any, Array | Variable],
    others: Mapping[Any, Array | Variable],
    validated: Array,
    prob: Array | None,
    cluster: Array | None,
    shortfall_hint: str = "",
    n_jobs: int | None = None,
) -> list[Remark]:
    """Refuse if a column's gaps follow the review, if a large part had no chance of it, or if
    ``prob`` is flatly contradicted. A `Variable` is divided by level, and numbers into bands."""
    if validated.all():
        return []
    whole = _Parts(None, ["", "the cohort"], np.ones(len(validated), dtype=np.uint8))
    columns = [*records.items(), *others.items()]
    divided = in_threads(lambda column: _divide(*column), columns, n_jobs)
    divisions = [whole, *(parts for each in divided for parts in each)]
    firsts = [each[0] for each in divided[: len(records)]]
    if len(firsts) > 1:
        divisions.append(_crossed(*firsts[:2]))
    if prob is not None and (is_nil := prob < _NEXT_TO_NONE / len(prob)).any():
        divisions.append(_Parts.of("sampling_prob", ["near zero", "above zero"], 2 - is_nil))
    assumed = np.full(len(validated), validated.mean()) if prob is None else prob
    known, problems = np.flatnonzero(validated), []
    totals = in_threads(lambda parts: parts.totals(known, assumed), divisions, n_jobs)
    bar = FALSE_REFUSALS / sum(np.count_nonzero(size) for size, _, _ in totals)
    usual = _usual_chances(firsts, validated) if prob is None else _rescaled(prob, validated)
    cluster = _if_drawn_together(validated, assumed, cluster)
    least = _SLACK * usual if prob is None else usual
    contradictions = []
    for parts, (size, count, expected) in zip(divisions, totals, strict=True):
        if size[0] and is_completed(parts.codes == 0, validated, usual, cluster, bar):
            raise completed_error(parts.name)
        clumping = _clumping(parts, cluster)
        is_unseen = (count == 0) & (size >= _LARGE_PART * len(validated))
        is_unseen &= size * validated.mean() / clumping > _PLAINLY
        for k in np.flatnonzero(is_unseen):
            unseen = f"None of the {size[k]:,} rows with {parts.labels[k]} was validated"
            if not _NEXT_TO_NONE < expected[k] / clumping[k] < _PLAINLY:
                raise ValueError(f"{unseen}, {_NO_CHANCE}")
            rest = ", so the estimate extrapolates to them. Validate some."
            problems = [Remark(unseen + rest, f"None in a large group was validated{rest}")]
        empty = np.flatnonzero((count == 0) & (size > 0))
        if size[empty].sum() >= _LARGE_PART * len(validated) and (
            _chance_of_none(parts, empty, least, cluster) < FALSE_REFUSALS / len(divisions)
        ):
            raise ValueError(
                f"None of the {size[empty].sum():,} rows with {parts.labels[empty[0]]}"
                + (f", or in {len(empty) - 1} other such parts," if len(empty) > 1 else "")
                + f" was validated, {_NO_CHANCE} If whole clusters were drawn, pass cluster=."
            )
        chance = _two_sided(count / clumping, size / clumping, expected / np.maximum(size, 1))
        if prob is not None and chance[k := chance.argmin()] < bar:
            where = "" if parts is whole else "the rows with "
            hint = shortfall_hint if count[k] < expected[k] else "" if where else _SURPLUS_HINT
            contradictions.append(
                f"The sampling probabilities do not fit {where}{parts.labels[k]}: they "
                f"imply about {expected[k]:,.0f} validated rows of {size[k]:,}, but "
                f"{count[k]:,.0f} are. Give each row its own probability, or pass "
                "sampling_prob=None, without strata, to estimate them. "
                + (COMPLETED_HINT if count[0] < expected[0] and chance[0] < _CLUMPED else hint)
            )
    if contradictions:
        raise ValueError(contradictions[0].strip())
    return problems


def is_completed(
    gaps: Array,
    read: Array,
    prob: Array | None = None,
    cluster: Array | None = None,
    bar: float = FALSE_REFUSALS,
) -> bool:
    """Whether nearly all charts hold a column, with far fewer gaps than their chances imply."""
    prob = np.ones(len(read)) if prob is None else prob
    most = min(STRAY_SHARE, _FAR_FEWER * prob[gaps].sum() / prob.sum())
    return bool(gaps[read].sum() < most * read.sum()) and is_seldom_read(
        gaps, read, prob, cluster, bar
    )


def is_seldom_read(
    rows: Array, read: Array, prob: Array, cluster: Array | None, bar: float = FALSE_REFUSALS
) -> bool:
    """Whether these rows have less than their share of the charts, beyond chance."""
    cluster, prob = _if_drawn_together(read, prob, cluster), _rescaled(prob, read)
    weight = _shares_of_units(rows[rows], None if cluster is None else cluster[rows])
    count, size, expected = weight @ read[rows], weight.sum(), weight @ prob[rows]
    return bool(count < expected and _two_sided(count, size, expected / size) < bar)


def completed_error(name: Any) -> ValueError:
    return ValueError(
        f"Column {name!r} must be seen in phase one, but whether it is seen follows who was read: "
        f"nearly all charts hold it, and many other rows do not. {COMPLETED_HINT} If the gaps "
        "steered the review instead, give the probabilities, or give the gaps a label."
    )


def _rescaled(prob: Array, read: Array) -> Array:
    """To the number that was read."""
    return np.minimum(prob * (read.sum() / prob.sum()), 1)


def _usual_chances(records: list[_Parts], read: Array) -> Array:
    """The share that was read among rows like each, by the first two records that have no gaps."""
    cells = np.zeros(len(read), dtype=np.intp)
    for parts in [parts for parts in records if parts.codes.all()][:2]:
        cells = cells * len(parts.labels) + parts.codes
    return (np.bincount(cells, read) / np.maximum(np.bincount(cells), 1))[cells]


def _shares_of_units(codes: Array, cluster: Array | None) -> Array:
    """Weights under which the rows of one part and one cluster count as a single draw."""
    if cluster is None:
        return np.ones(len(codes))
    cells = pd.factorize(cluster * (int(codes.max(initial=0)) + 1) + codes)[0]
    return 1 / np.bincount(cells)[cells]


def _chance_of_none(parts: _Parts, empty: Array, prob: Array, cluster: Array | None) -> float:
    """Chernoff's bound on the chance that the parts with no chart were due so many charts."""
    due = np.bincount(parts.codes, prob * _shares_of_units(parts.codes, cluster))
    none, tilt = np.exp(-due), np.linspace(0, 1, 21)[:, None]
    logs = np.log(1 - none + np.exp((tilt - 1) * due)).sum(axis=1) - tilt[:, 0] * due[empty].sum()
    return float(np.exp(logs.min()))


def _divide(name: Any, column: Array | Variable) -> list[_Parts]:
    """Whole numbers may be amounts or the codes of sites, so they are divided in both ways."""
    if isinstance(column, Variable):
        return [_Parts.of(name, [f"at {label!r}" for label in column.labels], column.codes + 1)]
    some = column[:: 1 + len(column) // 2000]
    if (some % 1 > 0).any() or not _N_BANDS < len(np.unique(some)) < len(some) / 2:
        return [_bands(name, column)]
    codes, levels = pd.factorize(column)
    by_level = _Parts.of(name, [f"at {level:.15g}" for level in levels], codes + 1)
    return [_bands(name, column), by_level]


def _crossed(one: _Parts, other: _Parts) -> _Parts:
    labels = [f"{first} and {second}" for first in one.labels for second in other.labels]
    codes = 1 + one.codes.astype(int) * len(other.labels) + other.codes
    return _Parts(None, ["", *labels], codes)


def _bands(name: Any, values: Array) -> _Parts:
    is_seen = ~np.isnan(values)
    seen = values if is_seen.all() else values[is_seen]
    some = seen[:: 1 + len(seen) // 20_000]
    cuts = np.unique(some)
    if len(cuts) <= _N_BANDS and np.isin(seen, cuts).all():
        details = [f"at {level:g}" for level in cuts]
    else:
        cuts = np.unique(np.quantile(some, np.arange(1, _N_BANDS) / _N_BANDS))
        details = [f"from {a:.4g} to {b:.4g}" for a, b in zip(cuts, cuts[1:], strict=False)]
        details = [f"up to {cuts[0]:.4g}", *details, f"above {cuts[-1]:.4g}"]
    return _Parts.of(name, details, _count_below(cuts, values) + is_seen)


def _count_below(cuts: Array, values: Array) -> Array:
    """For a few cuts, far quicker than a search."""
    return (values > cuts[:, None]).sum(axis=0, dtype=np.uint8)


def _if_drawn_together(validated: Array, prob: Array, cluster: Array | None) -> Array | None:
    """The clusters, if they differ in their charts by more than single draws would make them."""
    if cluster is None:
        return None
    prob = _rescaled(prob, validated)
    surplus, variance = validated - prob, np.bincount(cluster, prob * (1 - prob))
    squares = np.bincount(cluster, surplus)[variance > 0] ** 2 / variance[variance > 0]
    return cluster if chdtrc(len(squares), squares.sum()) < _CLUMPED else None


def _clumping(parts: _Parts, cluster: Array | None) -> Array:
    """The most rows of each part that may have been drawn as one, which gives a safe bound."""
    largest = np.ones(len(parts.labels))
    if cluster is not None:
        cells, sizes = np.unique(cluster * len(largest) + parts.codes, return_counts=True)
        np.maximum.at(largest, cells % len(largest), sizes)
    return largest


def _two_sided(count: Array, size: Array, share: Array) -> Array:
    """Binomial tails, which overstate those of a count whose rows have unequal chances."""
    size, share = np.ceil(size).astype(int), np.minimum(share, 1.0)
    lower = bdtr(np.minimum(np.ceil(count), size), size, share)
    upper = bdtr(size - np.floor(count), size, 1 - share)
    return 2 * np.minimum(lower, upper)
