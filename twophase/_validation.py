"""Work out which rows were validated, and with what probability."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from twophase._columns import describe_rows, get_column, read_numbers, require_no_gaps
from twophase._sample import Roles
from twophase._types import Array

_STRAY_SHARE = 0.1
_SURPRISING_Z = 4.0


def find_validated(
    frame: pd.DataFrame, roles: Roles, gaps: dict[Any, Array]
) -> tuple[Array, list[str]]:
    """R, and any doubts about it. ``gaps`` marks where each analysed column is missing."""
    for name, missing in gaps.items():
        if missing.all():
            raise ValueError(
                f"Column {name!r} is empty, so there are no validated rows. Fill in its values."
            )
    whole = ~np.logical_or.reduce(list(gaps.values()))
    if roles.validated is None:
        return whole, _inference_problems(frame, roles, gaps, whole)
    column = get_column(frame, roles.validated)
    flags = read_numbers(column)
    unclear = (flags != 0) & (flags != 1)
    if unclear.any():
        raise ValueError(
            f"Column {column.name!r} (validated) must be 0 or 1 on every row, but reads "
            f"{column[unclear].tolist()[0]!r} on {describe_rows(frame.index, unclear)}. Recode it."
        )
    validated = flags == 1
    for name, missing in gaps.items():
        if (missing & validated).any():
            raise ValueError(
                f"Column {column.name!r} marks {describe_rows(frame.index, missing & validated)} "
                f"as validated, but {name!r} is missing there. Fill it in, or correct the mark."
            )
    for name, missing in gaps.items():
        stray = ~missing & ~validated
        if stray.any() and (missing.any() or whole.all()):
            raise ValueError(
                f"Column {column.name!r} marks {describe_rows(frame.index, stray)} as not "
                f"validated, but {name!r} has values there. A phase-two column must be empty on "
                "all such rows, and any other column must have no gaps. Correct one or the other."
            )
    return validated, []


def _inference_problems(
    frame: pd.DataFrame, roles: Roles, gaps: dict[Any, Array], validated: Array
) -> list[str]:
    problems = []
    for name, missing in gaps.items():
        n_unused = int((~missing & ~validated).sum())
        where = f"Column {name!r} is missing on {describe_rows(frame.index, missing)}"
        if name in roles.covariates and 0 < missing.mean() < _STRAY_SHARE:
            problems.append(
                f"{where}. Those rows count as not validated, and the covariate as measured in "
                "phase two only. If these are stray gaps, fill them or remove the rows."
            )
        elif missing.any() and n_unused:
            problems.append(
                f"{where}, but has values on {n_unused:,} rows that other gaps leave unvalidated. "
                "Those values are not used. Check that the gaps are as you meant."
            )
    # Stray gaps in a covariate explain the other columns' unused values.
    return [text for text in problems if "stray gaps" in text] or problems


def is_column(frame: pd.DataFrame, sampling_prob: Any) -> bool:
    """Whether ``sampling_prob`` names a column. A whole number does only if it is a label."""
    if isinstance(sampling_prob, int | np.integer):
        return sampling_prob in frame.columns
    return sampling_prob is not None and not isinstance(sampling_prob, Real)


def read_sampling_prob(
    frame: pd.DataFrame, roles: Roles, validated: Array, strata: Array | None, cluster: Array | None
) -> tuple[Array | None, list[str]]:
    """κ, or None if it is to be estimated; and any doubts about it."""
    if strata is not None:
        if roles.sampling_prob is not None:
            raise ValueError("strata= computes the probabilities. Leave out sampling_prob.")
        return _stratum_shares(frame, roles, validated, strata), []
    if roles.sampling_prob is None:
        return (np.ones(len(frame)) if validated.all() else None), []
    if is_column(frame, roles.sampling_prob):
        column = get_column(frame, roles.sampling_prob)
        source, prob = f"Column {column.name!r} (sampling_prob)", read_numbers(column).copy()
        require_no_gaps(column, np.isnan(prob), "sampling_prob")
    else:
        source, prob = "sampling_prob", np.full(len(frame), float(roles.sampling_prob))
    _check_probabilities(source, prob, frame.index, validated)

    surplus = validated - prob
    variance = prob @ (1 - prob)
    if cluster is not None:  # whole clusters may have been drawn together
        variance = max(variance, (np.bincount(cluster, surplus - surplus.mean()) ** 2).sum())
    mismatch = (
        f"{source} implies about {prob.sum():,.0f} validated rows, but {validated.sum():,} are"
    )
    if validated.all():
        problem = f"{mismatch}: every row. The data are analysed as complete."
        return np.ones(len(frame)), [problem] * bool(prob.min() < 1)
    problem = f"{mismatch}. Check the probabilities, or pass sampling_prob=None to estimate them."
    return prob, [problem] * bool(abs(surplus.sum()) > _SURPRISING_Z * np.sqrt(variance) + 1)


def _check_probabilities(source: str, prob: Array, index: pd.Index, validated: Array) -> None:
    outside = ~((prob > 0) & (prob <= 1))
    if outside.any():
        remedy = "Give each row its chance of being validated, which must be above zero."
        if prob[validated].min() >= 1:
            remedy = "They look like weights or percentages: pass 1 / weight, or divide by 100."
        raise ValueError(
            f"{source} must lie in (0, 1], but has values such as {prob[outside][0]:g} on "
            f"{describe_rows(index, outside)}. {remedy}"
        )
    impossible = (prob == 1) & ~validated
    if impossible.any():
        raise ValueError(
            f"{source} is 1 on {describe_rows(index, impossible)} that were not validated. "
            "Correct the probabilities, or pass sampling_prob=None to estimate them."
        )


def _stratum_shares(frame: pd.DataFrame, roles: Roles, validated: Array, strata: Array) -> Array:
    sampled, size = np.bincount(strata, validated), np.bincount(strata)
    thin = (sampled < np.minimum(size, 2))[strata]
    if thin.any():
        first = thin.argmax()
        raise ValueError(
            f"The stratum {frame[roles.strata].iloc[first].to_dict()} has "
            f"{sampled[strata[first]]:.0f} validated rows of {size[strata[first]]}, and its "
            "variance needs two. Merge it with a similar stratum, or validate more of it."
        )
    return (sampled / size)[strata]
