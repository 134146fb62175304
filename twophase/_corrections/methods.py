"""The estimators, as functions of a target's models."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from twophase._corrections.raking import raked_prob
from twophase._corrections.scores import Result, correct, without_gaps
from twophase._corrections.tmle import tmle
from twophase._targets.base import Models
from twophase._types import Array


def _one_step(
    models: Models, complete: Array, projection: Array, prob: Array | None = None
) -> Result:
    scores = correct(
        models.design, complete, projection, models.sampling_prob if prob is None else prob
    )
    return Result(scores.mean(models.design), scores)


def _naive(models: Models) -> Result:
    design, recorded = models.design, models.naive
    has_gaps = np.isnan(recorded).any()  # a naive analyst would drop those rows
    values = without_gaps(design, recorded) if has_gaps else recorded
    scores = correct(design, values, values, np.broadcast_to(1.0, len(design)))
    return Result(scores.mean(design), replace(scores, recorded=recorded if has_gaps else None))


def _ipw(models: Models) -> Result:
    design, prob, complete = models.design, models.sampling_prob, models.complete
    scores = correct(design, complete, design.validated_mean(complete, prob)[:, None], prob)
    scores = replace(scores, is_weighted_mean=True)
    return Result(scores.mean(design), scores, leverage=models.leverage(prob))


def _raking(models: Models) -> Result:
    """The weighted mean of χ. Its φ is the regression on what the weights are calibrated to."""
    design, projection = models.design, models.projection_weighting
    predicted = projection[models.target.contrasts.any(axis=0)]
    centred = predicted - design.mean(predicted)[:, None]
    size = np.abs(centred).max(axis=1, keepdims=True)
    size[size < 1e-12 * np.abs(predicted).max(axis=1, keepdims=True)] = (
        0  # a constant, but for rounding
    )
    controls = np.vstack([np.ones(len(design)), centred / np.where(size > 0, size, np.inf)])
    prob = raked_prob(design, models.sampling_prob, controls)
    if prob is None:
        problem = (
            "No positive weights match the cohort's totals, so 'raking' fell back to one step. "
            "That is valid too, but the sample is small for the model."
        )
        return replace(_one_step(models, models.complete, projection), problem=problem)
    complete, known = models.complete_at(prob), design.known
    root = np.sqrt(design.mass[known] / prob[known])
    weighted = (root * controls[:, known]).T
    solver = np.linalg.pinv(weighted, 1e-8)
    result = _one_step(
        models, complete, (solver @ (root * complete[:, known]).T).T @ controls, prob
    )
    own = np.einsum("ij,ji->i", weighted, solver) * np.maximum(1 - models.sampling_prob[known], 0)
    # The tilt holds for validated rows. On an unusual other row it could be any size at all.
    scores = result.scores and replace(result.scores, prob=models.sampling_prob)
    return replace(result, scores=scores, leverage=np.maximum(own, models.leverage(prob)))


METHODS: dict[str, Callable[[Any], Result]] = {
    "onestep_imputation": lambda m: _one_step(m, m.complete_imputation, m.projection_imputation),
    "onestep_weighting": lambda m: _one_step(m, m.complete, m.projection_weighting),
    "eem": lambda m: _one_step(m, m.complete, m.projection_eem),
    "tmle": tmle,
    "plugin_imputation": lambda m: Result(m.plug_in(is_imputation=True), None),
    "plugin_weighting": lambda m: Result(m.plug_in(), None),
    "naive": _naive,
    "ipw": _ipw,
    "raking": _raking,
}
