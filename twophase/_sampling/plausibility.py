"""Check the sampling probabilities against who was validated, part by part of the cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr, chdtrc

from twophase._data.validated import FALSE_REFUSALS
from twophase._data.variable import Variable
from twophase._threads import in_threads
from twophase._types import Array, Remark

_SURPLUS_HINT = "Phase-two columns, eligibility too, must be empty on rows that were not drawn."
_CLUMPED = 0.2  # a lenient test, since to miss clumping would refuse a sound study
_N_BANDS = 5
_LARGE_PART = 0.15  # of the cohort
_PLAINLY = 15.0  # rows expected where none was found: chance does that once in three million


@dataclass(frozen=True)
class _Parts:
    labels: list[str]
    codes: Array

    def total(self, values: Array | None = None) -> Array:
        return np.bincount(self.codes, values, len(self.labels))


def check_sampling(
    records: Mapping[str, Array],
    others: Mapping[str, Array],
    validated: Array,
    prob: Array | None,
    cluster: Array | None,
    shortfall_hint: str = "",
    n_jobs: int | None = None,
    factors: Sequence[Variable] = (),
) -> list[Remark]:
    """Refuse if a large part had no chance of review, or if ``prob`` is flatly contradicted."""
    if validated.all():
        return []
    divisions = [_Parts(["the cohort"], np.zeros(len(validated), dtype=np.uint8))]
    divisions += _divide(records, others, n_jobs) + [_by_level(factor) for factor in factors]
    assumed = np.full(len(validated), validated.mean()) if prob is None else prob
    bar, problems = FALSE_REFUSALS / sum(len(parts.labels) for parts in divisions), []
    totals = in_threads(
        lambda parts: [*map(parts.total, (None, validated, assumed))], divisions, n_jobs
    )
    if cluster is not None and not _were_drawn_together(validated, assumed, cluster):
        cluster = None
    contradictions = []
    for parts, (size, count, expected) in zip(divisions, totals, strict=True):
        clumping = _clumping(parts, cluster)
        is_unseen = (count == 0) & (size >= _LARGE_PART * len(validated))
        is_unseen &= size * validated.mean() / clumping > _PLAINLY
        for k in np.flatnonzero(is_unseen):
            unseen = f"None of the {size[k]:,} rows with {parts.labels[k]} was validated"
            if not 0.05 < expected[k] / clumping[k] < _PLAINLY:
                raise ValueError(
                    f"{unseen}, so they plainly had no chance of review, and nothing shows what "
                    "their true values are. Validate some of them, or restrict the cohort."
                )
            rest = ", so the estimate extrapolates to them. Validate some."
            problems = [Remark(unseen + rest, f"None in a large group was validated{rest}")]
        chance = _two_sided(count / clumping, size / clumping, expected / np.maximum(size, 1))
        if prob is not None and chance[k := chance.argmin()] < bar:
            where = "" if parts is divisions[0] else "the rows with "
            contradictions.append(
                f"The sampling probabilities do not fit {where}{parts.labels[k]}: they "
                f"imply about {expected[k]:,.0f} validated rows of {size[k]:,}, but "
                f"{count[k]:,.0f} are. Give each row its own probability, or pass "
                "sampling_prob=None, without strata, to estimate them. "
                + (shortfall_hint if count[k] < expected[k] else "" if where else _SURPLUS_HINT)
            )
    if contradictions:
        raise ValueError(contradictions[0].strip())
    return problems


def _by_level(factor: Variable) -> _Parts:
    labels = [f"{factor.name!r} at {label!r}" for label in factor.labels]
    return _Parts([f"{factor.name!r} missing", *labels], factor.codes + 1)


def _divide(
    records: Mapping[str, Array], others: Mapping[str, Array], n_jobs: int | None
) -> list[_Parts]:
    """By each column, and by the first two records together."""
    divisions = in_threads(
        lambda column: _bands(*column), [*records.items(), *others.items()], n_jobs
    )
    if len(records) > 1:
        one, other = divisions[:2]
        labels = [f"{first} and {second}" for first in one.labels for second in other.labels]
        divisions.append(_Parts(labels, one.codes.astype(int) * len(other.labels) + other.codes))
    return divisions


def _bands(name: str, values: Array) -> _Parts:
    some = values[:: 1 + len(values) // 20_000]
    levels = np.unique(some)
    if len(levels) <= _N_BANDS and np.isin(values, levels).all():
        return _Parts([f"{name!r} at {v:g}" for v in levels], _count_below(levels, values))
    cuts = np.unique(np.quantile(some, np.arange(1, _N_BANDS) / _N_BANDS))
    labels = [f"{name!r} from {a:.4g} to {b:.4g}" for a, b in zip(cuts, cuts[1:], strict=False)]
    labels = [f"{name!r} up to {cuts[0]:.4g}", *labels, f"{name!r} above {cuts[-1]:.4g}"]
    return _Parts(labels, _count_below(cuts, values))


def _count_below(cuts: Array, values: Array) -> Array:
    """For a few cuts, far quicker than a search."""
    return (values > cuts[:, None]).sum(axis=0, dtype=np.uint8)


def _were_drawn_together(validated: Array, prob: Array, cluster: Array) -> bool:
    """Whether the clusters differ in their charts by more than single draws would make them."""
    prob = np.minimum(prob * validated.sum() / prob.sum(), 1)
    surplus, variance = validated - prob, np.bincount(cluster, prob * (1 - prob))
    squares = np.bincount(cluster, surplus)[variance > 0] ** 2 / variance[variance > 0]
    return bool(chdtrc(len(squares), squares.sum()) < _CLUMPED)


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
