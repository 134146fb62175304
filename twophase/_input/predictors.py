"""The numeric columns that stand for the predictors: levels, far values, gaps and copies."""

import re
from typing import Any

import numpy as np

from twophase._helpers import check_memory
from twophase._input.frames import Columns
from twophase._input.roles import Roles
from twophase._input.values import Variable, is_number, spelling
from twophase._threads import in_threads
from twophase._types import Array, Blocks, Remark

_WRITTEN_NUMBER = re.compile(r"[-+−$€£(]*\d[\d.,'\s]*(e[-+]?\d+)?[\s%$€£)]*")
_DATE = re.compile(r"\d{1,4}[-/. ]?([a-z]{3,9}|[-/.]\d{1,2}[-/.])[-/. ]?\d{2,4}([ t].*)?")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|mrn|seqno))$|[a-z](ID|Id)$")
_MANY_LEVELS, _MOST_LEVELS = 20, 3000
_MOST_WILD = 0.05  # of the rows; more than this are a part of the cohort, not accidents
_TAIL = 40  # values that show how fast a column's tail grows
_SURPRISE = 9.0  # a tail takes so long a step about once in exp(9) columns
_LONG_STEP, _SHORT_STEP, _GROUP = 2.5, 1.4, 7
_MANY = 10  # rows: these are a group, and fewer may be slips
_SLIP = 5  # times as far from the median as any other value
Column = tuple[Any, str]  # the caller's name, and the label of one of the columns that stand for it
_ROWS_TO_COMPARE = 5000


def read_predictor(variable: Variable) -> dict[str, Array]:
    """The variable itself, or indicators. Dates, identifiers and damaged numbers are refused."""
    if has_indicators(variable):
        check_categories(variable)
        return indicators(variable)
    values = variable.numbers()
    if variable.kind != "duration" and _is_numeric_id(variable.name, values[~variable.gaps]):
        raise _id_error(variable)
    return {str(variable.name): values}


def is_factor(variable: Variable) -> bool:
    """Whether the models take a category as one column of codes, and shrink its levels."""
    return variable.has_more_levels(_MANY_LEVELS)


def read_factor(variable: Variable) -> Array:
    """Codes in order of frequency. The gaps are one more level."""
    if variable.is_category:
        check_categories(variable)
    return factor_codes(variable)


def factor_codes(variable: Variable) -> Array:
    order = by_frequency(variable.codes)
    return np.append(np.argsort(order), len(order)).astype(float)[variable.codes]


def has_indicators(variable: Variable) -> bool:
    return variable.is_category and (not variable.has_numbers or len(variable.levels) > 2)


def indicators(variable: Variable) -> dict[str, Array]:
    """One for each level but the commonest, unless it ties with another among three or more."""
    if not variable.levels:
        return {str(variable.name): variable.numbers()}  # all gaps, which the caller reports
    check_memory(len(variable.codes), len(variable.levels))
    order = by_frequency(variable.codes)
    is_tied = len(order) > 2 and np.ptp([(variable.codes == k).sum() for k in order[:2]]) == 0
    kept = order if is_tied else order[1:] or order
    return {level_name(variable, k): indicator(variable, k) for k in kept}


def indicator(variable: Variable, position: int) -> Array:
    return np.where(variable.gaps, np.nan, variable.codes == position)


def by_frequency(codes: Array) -> list[Any]:
    counts = np.bincount(codes[codes >= 0].astype(int))
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()


def level_name(variable: Variable, position: int) -> str:
    level = variable.levels[position]
    folded = spelling(level.label, level.key) or level.key
    return f"{variable.name}={level.label if variable.is_declared else folded}"


def check_categories(variable: Variable) -> None:
    counts = np.bincount(variable.codes[~variable.gaps])
    texts = [str(level.key) for level in variable.levels]
    has_many, is_declared = len(texts) > _MANY_LEVELS, variable.is_declared

    def mostly(matches: list[Any]) -> bool:
        return counts[[bool(match) for match in matches]].sum() > counts.sum() / 2

    is_text = [not is_number(level.key) for level in variable.levels]
    is_date = [odd and _DATE.fullmatch(text) for odd, text in zip(is_text, texts, strict=True)]
    if mostly(is_date) and (has_many or not is_declared):
        raise variable.date_error()
    numeric = [bool(_WRITTEN_NUMBER.fullmatch(text)) for text in texts]
    has_units = has_many and mostly([text[0].isdigit() for text in texts])
    is_damaged = sum(numeric) > _MANY_LEVELS or not is_declared and (has_units or mostly(numeric))
    if is_damaged and any(is_text):
        raise variable.text_error()
    is_sparse = len(texts) > counts.sum() / 5
    if has_many and (is_sparse or (len(texts) > _MOST_LEVELS and not is_declared)):
        raise _id_error(variable)


def _is_numeric_id(name: Any, values: Array) -> bool:
    if len(values) < 50 or np.ptp(values) < _MANY_LEVELS or (values != np.round(values)).any():
        return False
    n_distinct = len(np.unique(values))
    if _ID_NAME.search(str(name)):
        return n_distinct > max(_MANY_LEVELS, len(values) / 5)
    return n_distinct == len(values) and np.ptp(values) < 2 * len(values)


def _id_error(variable: Variable) -> ValueError:
    return ValueError(
        f"Column {variable.name!r} looks like an ID: it has {variable.column.nunique():,} distinct "
        "values. Leave it out, pass it as cluster=, or merge its levels until they have five rows "
        "each on average. If it is a measurement in whole numbers, rescale it."
    )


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


def fill_gaps(blocks: Blocks, names: list[Any]) -> Blocks:
    """The blocks, with each gap in those of ``names`` at the median, and marked by an indicator."""
    filled = dict(blocks)
    for name in names:
        gaps = np.isnan(next(iter(blocks[name].values())))
        if gaps.any():
            filled[name] = {
                k: np.where(gaps, _typical(v[~gaps]), v) for k, v in blocks[name].items()
            }
            filled[name][f"{name} is missing"] = 1.0 * gaps
    return filled


def _typical(values: Array) -> float:
    """The mean of an indicator, which favours neither level."""
    return float(values.mean() if np.isin(values, (0, 1)).all() else np.median(values))


def describe_gaps(
    gaps: dict[Any, Array], records: dict[Any, str], roles: Roles, validated: Array
) -> list[Remark]:
    """A note for each column whose gaps will be filled. ``records`` gives the role of each."""
    notes = []
    stray = {name: "by" if name == roles.by else "in stray_gaps" for name in roles.filled}
    for name, role in (records | stray).items():
        missing = gaps[name]
        if missing.all() or ((~validated).sum() >= 10 and missing[~validated].all()):
            remedy = "" if role == "by" else ", or list it as an ordinary covariate"
            raise ValueError(
                f"Column {name!r} ({role}) must be seen in phase one, but is missing on every row "
                f"that is not validated. Leave it out{remedy}."
            )
        if missing.any() and name != roles.outcome:
            rest = "rows, which the models see through an indicator."
            if role == "in stray_gaps":
                rest += (
                    " That assumes it confounds nothing where it is missing, as when it was "
                    "unknown to whoever chose the treatment."
                )
            fact = f"Column {name!r} is missing on"
            notes.append(Remark(f"{fact} {missing.sum():,} {rest}", f"{fact} some {rest}"))
    return notes


def distinct_columns(blocks: Blocks, names: list[Any]) -> list[Column]:
    """A constant, or a copy in other units, would only change how hard the penalty bites."""
    columns = {(name, label): v for name in names for label, v in blocks[name].items()}
    if not columns:
        return []
    labels, values = list(columns), list(columns.values())
    # Some of the rows rule out nearly every pair, and all of them judge the rest.
    step = 1 + len(values[0]) // _ROWS_TO_COMPARE
    units = np.array([_unit(column[::step]) for column in values])
    likeness, varies = np.abs(units @ units.T), np.asarray(units.any(axis=1))
    kept: list[int] = []
    for j, column in enumerate(values):
        suspects = [k for k in kept if likeness[j, k] > 1 - 1e-9 or not (varies[j] or varies[k])]
        if varies[j] and not suspects:
            kept.append(j)
            continue
        unit = _unit(column)
        if unit.any() and all(abs(unit @ _unit(values[k])) < 1 - 1e-12 for k in suspects):
            kept.append(j)
    return [labels[j] for j in kept]


def as_matrix(blocks: Blocks, columns: list[Column], n_rows: int, n_jobs: int | None) -> Array:
    """With a row for each column; or one of zeros, since a model needs something to read."""
    matrix = np.zeros((max(len(columns), 1), n_rows))
    values = [blocks[name][label] for name, label in columns]
    in_threads(lambda k: np.copyto(matrix[k], values[k]), range(len(columns)), n_jobs)
    return matrix


def _unit(values: Array) -> Array:
    """Centred and of length one, with zero for a gap; all zero for a constant."""
    seen = values[~np.isnan(values)]
    if not len(seen) or np.ptp(seen) <= 1e-13 * np.abs(seen).max():
        return np.zeros(len(values))
    centred = np.nan_to_num(values - seen.mean())
    return centred / np.linalg.norm(centred)
