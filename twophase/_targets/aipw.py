"""Augmented inverse probability weighting: its models of A and Y, and its scores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from operator import call
from typing import Any, Generic

import numpy as np

from twophase._core.calibration import fit_spread, relaxed, unshrunk
from twophase._core.fitter import Fitter, Regression
from twophase._core.settings import USUAL_BOUND
from twophase._core.target import Moments, Needs, OutcomeModel, Scores, YesNo
from twophase._core.views import Model, T, View
from twophase._input.sample import Sample, Variables, arm_names, free_arms
from twophase._targets.populations import Layout
from twophase._types import Approach, Array, StackFamily

_MOST_WEIGHT = 50  # times an arm's average
_IMAGINED, _IMAGINED_IF_RECORDED = 0.02, 0.2  # the variance of an imagined row


@dataclass(frozen=True)
class Treatment(Generic[T]):
    """Each has a row for every arm."""

    arms: T  # A, as indicators
    propensity: T  # g(X)
    propensity_on_z: T  # the same; or, where a covariate is unseen, its regression on Z
    imputed: T | None  # λ(Z)
    scale: T | None  # the scores use g times this
    floor: Array  # of g

    @property
    def weighting(self) -> tuple[Any, Any]:
        """g and its scale, as `Layout.scores` takes them."""
        return self.propensity, 1.0 if self.scale is None else self.scale


def true_arms(view: View) -> Array:
    return view.sample.true.arms


def recorded_arms(view: View) -> Array:
    return view.sample.variables(recorded=True).arms


def on_covariates(
    fitter: Fitter, approach: Approach, library: str, response: Array, family: StackFamily
) -> Regression:
    """A regression on X, on the rows and with the weights that the approach gives it."""
    sample, eligible = fitter.sample, fitter.view.eligible
    request = Regression(library, approach, response, family, "X", None, approach=approach)
    if approach == "weighting":
        return replace(request, rows=sample.validated, weight=1 / fitter.view.prob[..., None, :])
    if approach == "imputation":
        return request if eligible is None else replace(request, weight=eligible[..., None, :])
    is_seen = sample.variables(recorded=True).is_seen
    return replace(request, given="X*", rows=None if is_seen.all() else is_seen)


def fit_arm_imputation(fitter: Fitter) -> Model:
    sample = fitter.sample
    if sample.treatment_always_seen:
        return true_arms
    arms, rows = sample.true.arms, sample.validated
    return _fit_shares(fitter, Regression("treatment_imputation", "", arms, "binomial", "Z", rows))


def fit_propensity(fitter: Fitter, approach: Approach, arms: Model) -> Model:
    request = on_covariates(fitter, approach, "propensity", fitter.view.predict(arms), "binomial")
    return _fit_shares(fitter, request, propensity_floor(fitter, approach))


def propensity_floor(fitter: Fitter, approach: Approach) -> Array:
    """For each arm. A fixed floor above a rare arm's share would cut all of its weights.

    So a row may have √n times its arm's average weight, for n rows read in it (Ionides 2008).
    """
    sample, design, bound = fitter.sample, fitter.view.design, fitter.settings.propensity_bound
    if bound is not None:
        return np.full((len(sample.arm_labels), 1), bound)
    seen = sample.variables(recorded=approach == "naive")
    rows = seen.is_seen if approach == "naive" else sample.validated
    weight = design.mass if approach == "naive" else design.mass / _first(fitter.view.prob)
    share = np.average(seen.arms[:, rows], axis=1, weights=weight[rows])
    most = np.minimum(np.sqrt(seen.arms[:, rows].sum(axis=1)), _MOST_WEIGHT)
    return np.minimum(share / most, USUAL_BOUND)[:, None]


def _first(prob: Array) -> Array:
    """That of the first training set, if they differ."""
    return np.atleast_2d(prob)[0]


def is_scaled(fitter: Fitter) -> bool:
    """Whether the weighting approach scales g, so that each arm's weights sum to the cohort.

    One over a noisy g is too large on average, which would overdo every correction.
    """
    sample, is_wanted = fitter.sample, fitter.settings.scale_propensity
    return is_wanted and not sample.is_complete and sample.covariates_always_seen


def fit_treatment(
    fitter: Fitter, approach: Approach, imputed: Model | None, with_guess: bool
) -> Treatment[Model]:
    sample, floor = fitter.sample, propensity_floor(fitter, approach)
    if approach == "naive":
        propensity = fit_propensity(fitter, approach, recorded_arms)
        return Treatment(recorded_arms, propensity, propensity, None, None, floor)
    if approach == "imputation":
        assert imputed is not None
        propensity = fit_propensity(fitter, approach, imputed)
        return Treatment(true_arms, propensity, propensity, imputed, None, floor)
    propensity = on_z = fit_propensity(fitter, approach, true_arms)
    if with_guess and not sample.covariates_always_seen:
        response = fitter.view.predict(propensity)
        request = Regression(
            "projection", "propensity", response, "binomial", "Z", sample.validated
        )
        on_z = _fit_shares(fitter, request, floor)

    def scale(view: View) -> Array:
        assert imputed is not None
        ratio = view.predict(imputed) / view.predict(propensity)
        return view.cohort_mean(ratio)[..., None]

    return Treatment(
        true_arms, propensity, on_z, imputed, scale if is_scaled(fitter) else None, floor
    )


def free_names(sample: Sample) -> tuple[str, ...]:
    """Of the arms that `free_arms` keeps."""
    return ("",) if len(sample.arm_labels) == 2 else tuple(arm_names(sample.arm_labels))


def _fit_shares(fitter: Fitter, request: Regression, floor: Array | None = None) -> Model:
    """The response has a row for every arm, and so have the predictions, which sum to one."""
    free = replace(request, response=free_arms(request.response), names=free_names(fitter.sample))
    model = fitter.regress(free)
    return lambda view: as_shares(model(view), floor)


def as_shares(free: Array, floor: Array | None) -> Array:
    """Every arm's chance, from predictions for the arms that `free_arms` keeps."""
    if free.shape[-2] == 1:
        share = np.concatenate([free, 1 - free], axis=-2)
    else:
        share = np.maximum(free, 1e-12)
        share /= share.sum(axis=-2, keepdims=True)
    if floor is None:
        return share
    return share.clip(floor, 1 - (floor[::-1] if len(floor) == 2 else floor.min()), out=share)


@dataclass(frozen=True)
class Response:
    """What stands for Y: a column, or something derived from the follow-up."""

    values: Model
    family: StackFamily
    label: str = ""
    is_always_seen: bool = False
    extra_features: Model | None = None  # features beyond Z that help to impute it


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """All but Y have a row for every arm."""

    values: T  # Y
    mean: T  # m(X)
    mean_on_z: T  # the same; or, where a covariate is unseen, its regression on Z
    imputed: T | None  # μ(Z)
    spread: Array | None  # the SD of Y given A and Z, on the rows of the implied variance
    guess: T | None = None  # of its columns of χ, where hidden covariates were imputed


def fit_outcome_imputation(fitter: Fitter, response: Response) -> Model:
    sample, values = fitter.sample, fitter.view.predict(response.values)
    if response.is_always_seen:
        return _for_every_arm(response.values)
    request = Regression(
        "outcome_imputation",
        response.label,
        values,
        response.family,
        "Z",
        sample.validated,
        extra_features=response.extra_features,
    )
    if sample.treatment_always_seen:  # Z holds A, and only a row's own arm is ever used
        return _relaxed_by_arm(fitter, request, _for_every_arm(fitter.regress(request)))
    return _relaxed_by_arm(
        fitter, request, fitter.regress(replace(request, **_by_arm(sample.true)))
    )


def fit_outcome_mean(fitter: Fitter, approach: Approach, response: Response) -> Model:
    """Y on A and X, predicted under each arm."""
    request = _on_covariates(fitter, approach, response, response.values)
    seen = fitter.sample.variables(recorded=approach == "naive")
    model = fitter.regress(replace(request, **_by_arm(seen)))
    return model if approach == "naive" else _relaxed_by_arm(fitter, request, model)


def fit_outcome(
    fitter: Fitter,
    approach: Approach,
    treatment: Treatment[Model],
    response: Response,
    imputed: Model | None,
    spread: Array | None,
) -> Outcome[Model]:
    sample = fitter.sample
    if approach == "imputation":
        assert imputed is not None
        mean = _fit_mean_of_imputed(fitter, response, treatment, imputed)
    else:
        mean = fit_outcome_mean(fitter, approach, response)
    on_z = mean
    if imputed is not None and not sample.covariates_always_seen:
        request = Regression(
            "projection",
            _joined(response.label, "mean"),
            fitter.view.predict(mean),
            response.family,
            "Z",
            sample.validated,
            names=tuple(arm_names(sample.arm_labels)),
        )
        on_z = fitter.regress(request)
    return Outcome(response.values, mean, on_z, imputed, spread)


def fit_outcome_spread(
    fitter: Fitter, response: Response, imputed: Model, imputed_arms: Model
) -> Array:
    """The SD of Y given A and Z, learnt from how far the held-out imputations miss."""
    held_out = fitter.views.out_of_fold
    outcome, known = held_out.predict(response.values)[0], held_out.known
    predicted = (held_out.sample.true.arms * held_out.predict(imputed)).sum(axis=0)
    if response.family != "binomial":
        level = (held_out.predict(imputed_arms) * held_out.predict(imputed)).sum(axis=0)
        return fit_spread(held_out, (outcome - predicted)[known] ** 2, level)
    risk = fitter.views.implied.predict(imputed)
    if fitter.settings.cross_fit != "none" and not response.is_always_seen:
        # Shrinkage overstates the variance of near-certain rows.
        risk = unshrunk(risk, predicted[known], outcome[known])
    variance = risk * (1 - risk)
    if fitter.settings.imagined_row and not response.is_always_seen:
        # It leans on the proxy, in case the charts have next to no events.
        seen = held_out.sample.seen_outcome
        recorded = 0.0 if seen is None else np.nan_to_num(seen).clip(0, 1)
        variance = variance + (_IMAGINED + _IMAGINED_IF_RECORDED * recorded) / len(known)
    return np.sqrt(variance)


def _fit_mean_of_imputed(
    fitter: Fitter, response: Response, treatment: Treatment[Model], imputed: Model
) -> Model:
    """η(X) / π(X): by one regression with weights λ or, as in the paper, as a ratio of two."""
    assert treatment.imputed is not None
    share, names = fitter.view.predict(treatment.imputed), arm_names(fitter.sample.arm_labels)
    request = replace(_on_covariates(fitter, "imputation", response, imputed), names=tuple(names))
    if fitter.settings.imputation_fit == "weighted":
        weight = share if request.weight is None else share * request.weight
        return fitter.regress(replace(request, weight=weight))
    product = fitter.regress(replace(request, response=share * request.response))
    return lambda view: product(view) / view.predict(treatment.propensity)


def _on_covariates(
    fitter: Fitter, approach: Approach, response: Response, values: Model
) -> Regression:
    request = on_covariates(
        fitter, approach, "outcome", fitter.view.predict(values), response.family
    )
    return replace(request, label=_joined(response.label, approach))


def _relaxed_by_arm(fitter: Fitter, request: Regression, model: Model) -> Model:
    """The default learners shrink an effect's variation most, so a small arm follows the rest."""
    # Shrunk levels follow their own rows, so a line through those would stretch every other term.
    if len(request.features(fitter.sample)[1]) or not fitter.relaxes(request):
        return model
    weight = fitter.sample.true.arms * fitter.sample.validated
    weight = weight if request.weight is None else weight * request.weight
    # The noise of an imputation goes straight into the estimate, and that of m does not.
    is_cautious = request.given == "Z"
    return relaxed(fitter, model, request.response, weight, request.family, is_cautious)


def _by_arm(seen: Variables) -> dict[str, Any]:
    """Arguments that add the arm to a regression, and predict under each arm."""
    return {"varied": free_arms(seen.arms), "cases": free_arms(np.eye(len(seen.arms))).T}


def _for_every_arm(model: Model) -> Model:
    def repeated(view: View) -> Array:
        values = view.predict(model)
        shape = (*values.shape[:-2], len(view.sample.arm_labels), values.shape[-1])
        return np.broadcast_to(values, shape)

    return repeated


def _joined(*labels: str) -> str:
    return ", ".join(filter(None, labels))


@dataclass(frozen=True)
class ArmNuisances(Generic[T]):
    """A time to event has several outcomes, such as the risk and the time lived."""

    treatment: Treatment[T]
    outcomes: list[Outcome[T]]


def fit_arms(
    fitter: Fitter, needs: Needs, true: list[Response], recorded: list[Response]
) -> dict[Approach, ArmNuisances[Model]]:
    """The imputations come first, and serve both approaches."""
    imputers = [partial(fit_outcome_imputation, fitter, y) for y in true if needs.imputations]
    if needs.imputations or ("weighting" in needs.approaches and is_scaled(fitter)):
        imputers.insert(0, partial(fit_arm_imputation, fitter))
    imputed_arms, *imputed_outcomes = fitter.each(call, imputers) or [None]
    firsts = []
    for response, imputed in zip_longest(true, imputed_outcomes):
        spread = None
        if needs.moments:
            spread = fit_outcome_spread(fitter, response, imputed, imputed_arms)
        firsts.append((response, imputed, spread))

    def fit(approach: Approach) -> ArmNuisances[Model]:
        treatment = fit_treatment(fitter, approach, imputed_arms, needs.imputations)
        own = [(response, None, None) for response in recorded] if approach == "naive" else firsts
        outcomes = [fit_outcome(fitter, approach, treatment, *each) for each in own]
        return ArmNuisances(treatment, outcomes)

    # With complete data, the two approaches are one.
    same: dict[Approach, Approach] = (
        {"imputation": "weighting"} if fitter.sample.is_complete else {}
    )
    wanted = {approach: same.get(approach, approach) for approach in needs.approaches}
    distinct = list(dict.fromkeys(wanted.values()))
    fitted = dict(zip(distinct, fitter.each(fit, distinct), strict=True))
    return {approach: fitted[own] for approach, own in wanted.items()}


def arm_scores(
    view: View, nuisances: ArmNuisances[Array], layout: Layout, rows: Array | slice
) -> Scores:
    """With χ on these ``rows``."""
    treatment, chi, guesses, plug_in = nuisances.treatment, [], [], []
    arms, (g, scale) = treatment.arms, treatment.weighting
    for k, outcome in enumerate(nuisances.outcomes):
        y, mean, score = outcome.values, outcome.mean, partial(layout.scores, k)
        plug_in.append(view.cohort_mean(score(mean, g, mean, g)))
        chi.append(score(y[..., rows], arms[..., rows], mean[..., rows], g[..., rows], scale))
        if outcome.guess is not None:
            guesses.append(outcome.guess)
        elif outcome.imputed is not None and treatment.imputed is not None:
            guesses.append(score(outcome.imputed, treatment.imputed, *_on_z(treatment, outcome)))
    first = nuisances.outcomes[0]
    shares = treatment.imputed if view.split.settings.project_residual else None
    return Scores(
        _stacked(chi),
        _stacked(guesses) if guesses else None,
        n_main=layout.n_main,
        plug_in=np.concatenate(plug_in, axis=-1),
        outcome_model=OutcomeModel(first.values[0], arms, first.mean, g * scale, shares),
    )


def _stacked(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)


def arm_answers(
    view: View, nuisances: ArmNuisances[Array], is_event: Array, layout: Layout
) -> list[YesNo]:
    """Whether each validated row had the event, which the first outcome is or stands for."""
    treatment, known = nuisances.treatment, view.design.known
    arms, imputed = treatment.arms[:, known], nuisances.outcomes[0].imputed
    outcomes = np.array([outcome.values[0, known] for outcome in nuisances.outcomes])
    g, scale = treatment.weighting
    slopes = [
        step * layout.slopes(k, arms, g[:, known], scale)
        for k, step in enumerate(by_event(outcomes, is_event)[1])
    ]
    cell = np.zeros(len(known), dtype=bool)
    if imputed is not None and not view.sample.is_complete:
        cell = (arms * imputed[:, known]).sum(axis=0) > 0.5
    return [YesNo(is_event, np.vstack(slopes), cell)]


def by_event(outcomes: Array, is_event: Array) -> tuple[Array, Array]:
    """Each outcome's mean without the event, and what the event adds to it."""
    if np.ptp(is_event) == 0:
        return np.zeros((len(outcomes), 1)), np.eye(len(outcomes), 1)
    no, yes = (outcomes[:, is_event == k].mean(axis=1, keepdims=True) for k in (0, 1))
    return no, yes - no


def arm_moments(nuisances: ArmNuisances[Array], layout: Layout) -> Moments:
    """From λ, μ and Var(Y | A, Z), which borrow strength where residuals are few."""
    each = [
        _moments(nuisances.treatment, outcome, partial(layout.scores, k))
        for k, outcome in enumerate(nuisances.outcomes)
    ]
    return Moments(_stacked([own.mean for own in each]), _stacked([own.factors for own in each]))


def _moments(
    treatment: Treatment[Array], outcome: Outcome[Array], score: Callable[..., Array]
) -> Moments:
    share, imputed, spread = treatment.imputed, outcome.imputed, outcome.spread
    assert share is not None
    assert imputed is not None
    assert spread is not None
    models = _on_z(treatment, outcome)

    def chi(y: Array, arms: Array) -> Array:
        return score(y, arms, *models)

    # For each arm: how χ moves if the row is in it, and with its outcome's SD there.
    mean, factors = chi(imputed, share), []
    for root, arm in zip(np.sqrt(share), np.eye(len(share))[..., None], strict=True):
        centre = chi(imputed, arm)
        factors += [root * (centre - mean), root * (chi(imputed + spread, arm) - centre)]
    return Moments(mean, np.array(factors))


def _on_z(treatment: Treatment[Array], outcome: Outcome[Array]) -> tuple[Array, Array, Any]:
    return outcome.mean_on_z, treatment.propensity_on_z, treatment.weighting[1]
