"""An order of the rows that follows from what they hold, so that sorting a frame changes nothing.

Nor do units, labels or the order of the columns change it. Rows that tie are alike in every way.
"""

from collections.abc import Iterator

import numpy as np

from twophase._input.design import Design
from twophase._input.sample import Sample
from twophase._types import Array

_TIE_BREAK = 1e-11  # for data so symmetric that only the labels tell two rows apart
_DECIMALS = 9  # beyond these, sums differ with the order of their terms


def rank_rows(sample: Sample, design: Design) -> Array:
    """By phase one; and by the charts among rows that tie, so that they seldom move a fold.

    The two keys are the parts of complex numbers, which sort in that way.
    """
    true, kinds = sample.true, [*sample.phase_one_factors.astype(int)]
    kinds += [design.strata, design.cluster, design.fold_groups, design.survey_strata]
    of_design = [sample.validated, sample.was_read, sample.selected, design.prob]
    of_charts = [*true.arms, *sample.values["outcome"].values(), true.time, true.competing]
    of_charts += [*true.covariates[sample.unseen_covariates]]
    first, labels = _key([*sample.phase_one, *of_design], kinds, np.ones(len(design)))
    second, more = _key(of_charts, kinds, np.abs(first))
    return first.round(_DECIMALS) + 1j * (second + _TIE_BREAK * (labels + np.pi * more))


def _key(
    columns: list[Array | None], kinds: list[Array | None], start: Array
) -> tuple[Array, Array]:
    """How unusual a row and those like it are; and a number that does depend on the labels."""
    unusual = sum(map(np.abs, _standardised(columns)), start)
    key, labels = np.sqrt(unusual), np.zeros(len(start))
    for k, column in enumerate(_standardised(columns), 2):
        key += column @ unusual / len(key) * column
        labels += np.sqrt(k + np.e) * column
    size = np.hypot(1, key)
    for codes in (codes for codes in kinds if codes is not None):
        key += np.log1p(np.bincount(codes, size))[codes]
    return key, labels


def _standardised(columns: list[Array | None]) -> Iterator[Array]:
    """Each that varies, with its gaps at zero."""
    for values in (values for values in columns if values is not None):
        is_seen = ~np.isnan(values)
        mean = values.mean(where=is_seen, dtype=float)
        centred = np.where(is_seen, values - mean, 0.0)
        if (spread := np.sqrt(centred @ centred / len(centred))) > 1e-12 * abs(mean):
            yield centred / spread
