"""The chances of being drawn, of the chart being obtained, and of its being found eligible."""

from dataclasses import dataclass, replace
from typing import Generic

import numpy as np
from scipy.special import logit

from superlearn import GLM
from twophase._core.calibration import fit_risk, relaxed
from twophase._core.fitter import Fitter, Regression, make_fitter
from twophase._core.settings import Settings
from twophase._core.views import Model, T, View
from twophase._input.design import Design
from twophase._input.sample import Sample
from twophase._threads import one_blas_thread
from twophase._types import Array

_CHANCE_Z, _SURE_Z = 1.5, 3.0
_LEAST_SHARE = 1 / 20  # a fitted chance is kept above this share of its usual size
_LEAST_ELIGIBLE = 1e-9  # a weight of zero could not be divided by


@dataclass(frozen=True)
class Sampling(Generic[T]):
    """The chances of being drawn (κ), of the chart being obtained (ρ), and of both."""

    selected: T
    obtained: T | None
    validated: T
    is_fitted: bool  # whether κ is
    finished: T | None = None  # the part of ρ that is an eligible chart's having every answer


def fit_sampling(fitter: Fitter) -> Sampling[Model]:
    sample, design = fitter.sample, fitter.view.design
    is_refined = fitter.settings.refine_sampling and not sample.selected.all()
    selected: Model = _given
    if design.prob is None:
        selected = _estimated(fitter)
    elif is_refined:
        selected = _refined(fitter)
    is_fitted = selected is not _given
    if design.drawn is None:
        return Sampling(selected, None, selected, is_fitted)
    # An ineligible chart needs one answer, and an eligible one can still be lost to the next.
    found = sample.found_eligible
    judged = sample.was_read if found is None else sample.was_read | found
    first = _fit_obtained(fitter, "obtained", judged, _open(sample, sample.drawn))
    rest = None if found is None else _fit_obtained(fitter, "finished", sample.was_read, found)

    def finished(view: View) -> Array:
        assert rest is not None
        assert view.sample.found_eligible is not None
        return np.where(view.sample.was_read & ~view.sample.found_eligible, 1.0, rest(view))

    def obtained(view: View) -> Array:
        return first(view) if rest is None else first(view) * view.predict(finished)

    def validated(view: View) -> Array:
        return view.predict(selected) * view.predict(obtained)

    return Sampling(selected, obtained, validated, is_fitted, None if rest is None else finished)


def _fit_obtained(fitter: Fitter, label: str, response: Array, rows: Array | None) -> Model:
    if response[rows].all():
        return lambda view: np.ones(len(view.sample))
    model = _fit_chance(fitter, label, 1.0 * response, rows)
    return lambda view: _sure_if_assumed(view, np.maximum(model(view)[..., 0, :], _LEAST_SHARE))


def fit_eligibility(fitter: Fitter, sampling: Sampling[Model]) -> Model | None:
    sample, weight = fitter.sample, None
    if sample.ineligible is None:
        return None
    if sampling.finished is not None:
        weight = 1 / fitter.view.predict(sampling.finished)[..., None, :]
    response, rows = 1.0 * sample.validated, sample.was_read
    request = Regression(
        "outcome_imputation", "eligible", response, "binomial", "Z", rows, weight=weight
    )
    model = fit_risk(fitter, request)
    return lambda view: np.maximum(model(view)[..., 0, :], _LEAST_ELIGIBLE)


def sampling_weights(sample: Sample, design: Design, settings: Settings) -> Array:
    """One over each row's chance of being validated, for what must be known before the fitting."""
    with one_blas_thread():
        fitter = make_fitter(sample, design, replace(settings, cross_fit="none"))
        return 1 / fitter.views.estimate[0].predict(fit_sampling(fitter).validated)


def count_bounded(sampling: Sampling[Array], view: View) -> dict[str, int]:
    counts = {}
    if sampling.is_fitted:
        counts["sampling_prob"] = int((sampling.selected <= _floor(view)).sum())
    if sampling.obtained is not None:
        counts["obtained_prob"] = int((sampling.obtained <= _LEAST_SHARE).sum())
    return counts


def _given(view: View) -> Array:
    assert view.design.prob is not None
    return view.design.prob


def _floor(view: View) -> Array:
    design, usual = view.design, view.design.prob
    if usual is None:
        usual = design.mean(design.selected[None], _open(view.sample))
    return _LEAST_SHARE * usual


def _fit_chance(fitter: Fitter, label: str, response: Array, rows: Array | None) -> Model:
    """A shrunk chance flattens the largest weights, and hides the variance that they cause."""
    request = Regression("sampling", label, response, "binomial", "Z", rows)
    model = fitter.regress(request)
    if not fitter.relaxes(request):
        return model
    weight = np.ones(len(response)) if rows is None else 1.0 * rows
    split = fitter.split
    view = View(split, split.holders[0] if split.holders else 0, None, leaves_out=True)
    held_out = view.predict(model)[0]
    share = _evidence(held_out, response, weight * split.design.mass)
    return relaxed(fitter, model, response, weight, "binomial", is_cautious=False, share=share)


def _evidence(predicted: Array, response: Array, weight: Array) -> float:
    """From 0 to 1, as held-out predictions beat chance. Relaxing mere noise would magnify it."""
    centred = [values - np.average(values, weights=weight) for values in (predicted, response)]
    terms = weight * centred[0] * centred[1]
    z = terms.sum() / max(np.linalg.norm(terms), 1e-300)
    return float(np.interp(z, [_CHANCE_Z, _SURE_Z], [0, 1]))


def _estimated(fitter: Fitter) -> Model:
    model = _fit_chance(fitter, "", 1.0 * fitter.sample.selected, _open(fitter.sample))

    def estimated(view: View) -> Array:
        prob = np.maximum(model(view)[..., 0, :], _floor(view))
        return _sure_if_assumed(view, prob)

    return estimated


def _open(sample: Sample, rows: Array | None = None) -> Array | None:
    """Those of these rows that were open to review."""
    if sample.assumed is None:
        return rows
    return ~sample.assumed if rows is None else rows & ~sample.assumed


def _sure_if_assumed(view: View, chance: Array) -> Array:
    return chance if view.sample.assumed is None else np.where(view.sample.assumed, 1.0, chance)


def _refined(fitter: Fitter) -> Model:
    """Rows that were certain to be drawn stay so."""

    def log_odds(view: View) -> Array:
        return logit(np.where(_given(view) < 1, _given(view), 0.5))

    response, uncertain = 1.0 * fitter.sample.selected, _given(fitter.view) < 1
    model = fitter.regress(
        Regression(
            "sampling", "", response, "binomial", "Z", uncertain, offset=log_odds, learners=[GLM()]
        )
    )

    def refined(view: View) -> Array:
        bounded = np.maximum(model(view)[..., 0, :], _floor(view))
        return np.where(_given(view) < 1, bounded, 1.0)

    return refined
