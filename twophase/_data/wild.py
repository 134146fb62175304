"""Find values that lie far beyond the rest of their column, and keep them from swaying the rest."""

import numpy as np

from twophase._data.columns import Columns
from twophase._data.roles import Roles
from twophase._threads import in_threads
from twophase._types import Array, Blocks, Remark

_MOST_WILD = 0.05  # of the rows; more than this are a part of the cohort, not accidents
_TAIL = 40  # values that show how fast a column's tail grows
_SURPRISE = 9.0  # a tail takes so long a step about once in exp(9) columns
_LONG_STEP, _SHORT_STEP, _GROUP = 2.5, 1.4, 7
_MANY = 10  # rows: these are a group, and fewer may be slips
_SLIP = 5  # times as far from the median as any other value


def find_wild(values: Array, is_record: bool) -> Array:
    """Mark the values beyond a step that the tail beneath them cannot explain.

    Steps are ratios of distances from the median, and the yardstick is Hill's estimate of the
    tail's index. A skewed column takes long steps all the way, so none of them stands out.
    Records that are set apart by mistake cost only precision, so a short step will do for a group.
    """
    ordered = np.sort(values)[: len(values) - np.count_nonzero(np.isnan(values))]
    wild = np.zeros(len(values), dtype=bool)
    if len(ordered) < _TAIL:
        return wild
    middle = (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
    n_candidates = int(_MOST_WILD * len(ordered))
    for sign in (1, -1):
        distance = sign * (ordered[::-sign][: n_candidates + _TAIL + 1] - middle)
        other_side = sign * (middle - ordered[::sign][n_candidates])
        if n_beyond := _count_beyond_step(distance, n_candidates, other_side, is_record):
            wild |= sign * (values - middle) >= distance[n_beyond - 1]
    return wild


def _count_beyond_step(
    distance: Array, n_candidates: int, other_side: float, is_record: bool
) -> int:
    # A side with next to no spread of its own is judged by the other side's.
    distance = np.maximum(distance, other_side / 2)
    logs = np.log(distance[distance > 0])
    steps = logs[:-1] - logs[1:]
    for last in np.flatnonzero(steps[:n_candidates] > np.log(_SHORT_STEP))[::-1]:
        tail = logs[last + 1 : last + 2 + _TAIL]
        # The step is set against an index that is itself estimated, so a short tail allows more.
        beneath = -np.diff(tail) @ np.arange(last + 2, last + 1 + len(tail))
        usual = beneath * np.expm1(_SURPRISE / max(len(tail) - 1, 1))
        # Ties hide a tail's growth, so whole-number columns need a longer step.
        least = 2.0 if len(np.unique(tail)) < max(len(tail) / 2, 3) else 0.0
        is_group = is_record and last + 1 >= _GROUP
        least = max(least, np.log(_SHORT_STEP if is_group else _LONG_STEP))
        if steps[last] > max(usual / (last + 1 if is_group else min(last + 1, 3)), least):
            return int(last + 1)
    return 0


def find_slips(values: Array) -> Array:
    """Mark a few cells that lie so far out that they may be slips of the pen."""
    wild = find_wild(values, is_record=False)
    if not wild.any() or wild.sum() >= _MANY:
        return np.zeros(len(values), dtype=bool)
    distance = np.abs(values - np.nanmedian(values))
    return wild & (distance > _SLIP * np.nanmax(distance[~wild]))


def split_tails(
    blocks: Blocks, columns: Columns, roles: Roles, n_jobs: int | None
) -> tuple[Blocks, list[Remark]]:
    """The blocks, with each wild predictor as the sum of a bounded part and its excess.

    No value is lost, so a real extreme keeps its place. And the excess has a slope of its own, so
    a slip does not flatten that of the other rows.
    """
    names = [name for name in [*roles.covariates, *roles.records] if str(name) in blocks[name]]
    marks = in_threads(lambda k: find_wild(blocks[k][str(k)], k in roles.records), names, n_jobs)
    split, problems = dict(blocks), []
    for name, rows in ((k, rows) for k, rows in zip(names, marks, strict=True) if rows.any()):
        values = blocks[name][str(name)]
        low, high = np.nanmin(values[~rows]), np.nanmax(values[~rows])
        split[name] = blocks[name] | {str(name): np.clip(values, low, high)}
        for side, excess in (("above", values - high), ("below", low - values)):
            if (count := (excess > 0).sum()) > 0:
                split[name][f"{name}, how far {side} the rest"] = np.maximum(excess, 0)
            if count >= _MANY:
                split[name][f"{name} is far {side} the rest"] = np.heaviside(excess, 0)
        if name not in roles.real:
            others = " and the like" if np.ptp(values[rows]) else ""
            problem = (
                f"Column {name!r} reads {max(values[rows], key=abs):.10g}{others} on "
                f"{columns.describe(rows)}, far beyond its other values ({low:.4g} to {high:.4g}). "
                "The models gave that part a slope of its own. Check those rows. If they are "
                f"real, missing_codes={{{name!r}: []}} says so."
            )
            problems.append(Remark(problem, f"Column {name!r} has some extreme values."))
    return split, problems
