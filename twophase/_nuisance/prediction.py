"""Predict a cohort of any size, a block of rows at a time."""

import numpy as np

from superlearn import Stacks
from twophase._nuisance.requests import Regression
from twophase._threads import Workers
from twophase._types import Array

_BLOCK_ROWS = 2**15


def predict(stacks: Stacks, parts: list[Array], request: Regression, workers: Workers) -> Array:
    """By training set, response or case, and row. Rows with an unseen feature get NaN."""
    cases = np.empty((1, 0)) if request.cases is None else request.cases
    values = predict_cases(stacks, parts, cases, request.offset, workers)
    return values.reshape(-1, len(request.names) * len(cases), values.shape[-1])


def predict_cases(
    stacks: Stacks, parts: list[Array], cases: Array, offset: Array | None, workers: Workers
) -> Array:
    """By stack, case and row. The first features are set to each of ``cases`` in turn."""
    n_rows = parts[-1].shape[1]
    values = np.empty((len(stacks.weights), len(cases), n_rows))

    def fill(start: int) -> None:
        rows = slice(start, start + _BLOCK_ROWS)
        features, block = np.vstack([part[:, rows] for part in parts]), values[..., rows]
        seen: Array | slice = slice(None)
        if (gaps := np.isnan(features[cases.shape[1] :]).any(axis=0)).any():
            seen, features, block[...] = ~gaps, features[:, ~gaps], np.nan
        for k, case in enumerate(cases):
            features[: len(case)] = case[:, None]
            block[:, k, seen] = stacks.predict(
                features.T, None if offset is None else offset[rows][seen]
            ).T

    workers.each(fill, range(0, n_rows, _BLOCK_ROWS))
    return values
