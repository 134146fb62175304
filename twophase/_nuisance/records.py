"""Record scores: what every row's records say about how the covariates act."""

import numpy as np
from scipy.special import logit

from superlearn import Stacks, fit_stacks
from twophase._data.sample import Sample, free_arms, is_binary
from twophase._nuisance.prediction import predict_cases
from twophase._nuisance.settings import default_library
from twophase._sampling.design import Design
from twophase._threads import Workers
from twophase._types import Array

_WINSOR = 0.01
_EDGE = 1e-3
_N_FOLDS = 5


class RecordScores:
    """The recorded treatment and outcome, regressed on the covariates, on the scale of the link.

    They use no validated value, so one fit serves every fold.
    """

    def __init__(self, sample: Sample, design: Design, seed: int, workers: Workers) -> None:
        self._workers = workers
        self._fits: list[tuple[Stacks, str, Array]] = []
        self._values: dict[int, Array] = {}
        covariates = _seen_covariates(sample)
        if sample.is_complete or not covariates.size:
            return
        folds = design.folds(np.zeros(len(sample)), _N_FOLDS, seed)

        def fit(leading: Array, response: Array) -> None:
            seen = ~np.isnan(np.vstack([leading, response])).any(axis=0)
            if np.count_nonzero(np.bincount(folds[seen], design.mass[seen])) < 2:
                return
            features, response = np.vstack([leading, covariates])[:, seen], response[..., seen]
            family = "binomial" if is_binary(response) else "gaussian"
            if family == "gaussian":
                response = np.clip(response, *np.quantile(response, [_WINSOR, 1 - _WINSOR]))
            with workers.core():
                stacks = fit_stacks(
                    default_library(int(seen.sum()), len(features)),
                    features.T,
                    response.T,
                    folds=folds[seen],
                    categorical=range(len(features) - len(sample.true.factors), len(features)),
                    family=family,
                    sample_weight=design.mass[seen],
                    n_jobs=workers.n_jobs,
                )
            self._fits.append((stacks, family, design.mean(np.nan_to_num(leading), seen)))

        arms = none = np.empty((0, len(sample)))
        if sample.seen_arms is not None:
            fit(none, arms := free_arms(sample.seen_arms))
        if sample.seen_outcome is not None:
            fit(arms, sample.seen_outcome)

    def __len__(self) -> int:
        return sum(len(stacks.weights) for stacks, _, _ in self._fits)

    def at(self, sample: Sample) -> Array:
        """The scores of the working rows or of the cohort, which their number tells apart."""
        if len(sample) not in self._values:
            scores = []
            for stacks, family, average in self._fits:
                parts = [
                    np.broadcast_to(0.0, (len(average), len(sample))),
                    _seen_covariates(sample),
                ]
                mean = predict_cases(stacks, parts, average[None], None, self._workers)[:, 0]
                scores.append(
                    mean if family == "gaussian" else logit(np.clip(mean, _EDGE, 1 - _EDGE))
                )
            self._values[len(sample)] = np.vstack(scores)
        return self._values[len(sample)]


def _seen_covariates(sample: Sample) -> Array:
    """The factors come last."""
    covariates, unseen = sample.true.covariates, sample.unseen_covariates
    covariates = np.delete(covariates, unseen, axis=0) if unseen else covariates
    return np.vstack([covariates, sample.true.factors]) if sample.factor_sources else covariates
