"""The steps of one analysis, in order: fit, score, project and correct."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from twophase._core.calibration import fit_spread
from twophase._core.cells import Answers
from twophase._core.chances import Sampling, fit_eligibility, fit_sampling
from twophase._core.correction import (
    Corrected,
    Result,
    as_totals,
    correct_among_eligible,
    moments_of_totals,
    on_rows,
)
from twophase._core.fitter import Fitter, Regression
from twophase._core.leverage import Leverage
from twophase._core.methods import METHODS, Method, tmle
from twophase._core.settings import Settings
from twophase._core.target import (
    Moments,
    Needs,
    Predictions,
    Scores,
    Target,
    YesNo,
    planned_gradients,
)
from twophase._core.variance import Estimate, ImpliedVariance
from twophase._core.views import Model, Split, View, Views
from twophase._types import Approach, Array, Remark

_ROWS_FOR_WEIGHTS = 10  # rows with κ = 1 have no weight, and fewer others cannot be cross-validated


@dataclass(frozen=True)
class Learnt:
    views: Views
    sampling: Sampling[Model] | None
    nuisances: dict[Approach, Any]
    scores: dict[Approach, Callable[[View], Scores]]
    projections: dict[str, Model]
    moments: dict[Approach, Moments]
    answers: dict[Approach, list[YesNo]]
    fold_noise: dict[str, Array]  # by method


def learn(target: Target, fitter: Fitter, methods: list[str], with_moments: bool) -> Learnt:
    chosen = [METHODS[name] for name in methods]
    approaches = list(dict.fromkeys(method.approach for method in chosen))
    kinds = list(dict.fromkeys(method.projection for method in chosen if method.projection))
    blended = [m.approach for m in chosen if with_moments and m.has_phase_two_variance]

    sampling = None
    if approaches != ["naive"]:
        sampling = fit_sampling(fitter)
        fitter = fitter.with_chances(sampling.validated, fit_eligibility(fitter, sampling))
    guess = "weighting" in blended or any(_reads_guess(target, fitter, kind) for kind in kinds)
    fitted = target.fit(fitter, Needs(approaches, guess, bool(blended), bool(kinds)))
    nuisances = {approach: fitted[approach] for approach in approaches}
    scores: dict[Approach, Callable[[View], Scores]] = {
        approach: partial(_score, target, own) for approach, own in nuisances.items()
    }
    models = fitter.each(
        lambda kind: fit_projection(target, fitter, scores["weighting"], kind), kinds
    )
    projections: dict[str, Model] = dict(zip(kinds, models, strict=True))
    moments, answers, view = {}, {}, fitter.views.implied
    for approach in approaches if fitter.settings.interval == "blended" else []:
        if approach in blended or (approach != "naive" and fitter.sample.is_complete):
            answers[approach] = target.binary_parts(view, view.predict_all(nuisances[approach]))
    for approach in dict.fromkeys(blended):
        own = target.moments(view, view.predict_all(nuisances[approach]))
        if own is None:
            eem = projections.get("eem") or fit_projection(target, fitter, scores[approach], "eem")
            if not target.has_final_guess:  # which is each approach's own
                projections["eem"] = eem
            own = _fit_moments(target, fitter.views, scores[approach], eem)
        moments[approach] = own if view.eligible is None else moments_of_totals(own, view.eligible)
    fold_noise = {}
    if with_moments and fitter.settings.cross_fit == "full" and not target.has_final_guess:
        by_kind = {k: _jackknife(fitter, fitter.view.predict(projections[k])) for k in kinds}
        for name, method in zip(methods, chosen, strict=True):
            if method.projection:
                fold_noise[name] = by_kind[method.projection]
            elif method.approach == "imputation" and method.has_phase_two_variance:
                by_fold = fitter.view.predict(scores["imputation"]).guess
                fold_noise[name] = _jackknife(fitter, by_fold)
    return Learnt(
        fitter.views, sampling, nuisances, scores, projections, moments, answers, fold_noise
    )


def _jackknife(fitter: Fitter, by_fold: Any) -> Array:
    """Factors whose squares sum to the jackknife's variance of φ."""
    if fitter.view.eligible is not None:
        by_fold = as_totals(by_fold, fitter.view.eligible)
    return (by_fold - by_fold.mean(axis=0)) * np.sqrt((fitter.settings.n_folds - 1) / len(by_fold))


def _score(target: Target, nuisances: Any, view: View) -> Scores:
    return target.scores(view, view.predict_all(nuisances))


def _reads_guess(target: Target, fitter: Fitter, kind: str) -> bool:
    """The paper's form of EEM projects χ itself."""
    settings = fitter.settings
    if fitter.sample.is_complete:
        return False
    is_papers = is_papers_eem(target, settings, kind)
    return target.has_final_guess or (settings.project_residual and not is_papers)


def _fit_moments(
    target: Target, views: Views, scores: Callable[[View], Scores], projection: Model
) -> Moments:
    """For a target that does not know its own: from the projection's held-out residuals."""
    view, held_out, known = views.implied, views.out_of_fold, views.implied.known
    residual = held_out.predict(scores).chi[:, known] - held_out.predict(projection)[:, known]
    records = view.sample.phase_one[view.sample.record_columns]
    means = view.design.validated_mean(view.predict(scores).chi, view.prob, view.usable)
    spread = fit_spread(
        view, _squared_distances(planned_gradients(target, means) @ residual), records
    )
    total = max(spread[known] @ spread[known], 1e-300)
    mean = view.predict(projection)
    return Moments(mean, np.empty((0, *mean.shape)), residual @ residual.T / total, spread**2)


def _squared_distances(residual: Array) -> Array:
    """Mahalanobis's, from zero and with a mean of one. No unit or origin of a term changes them."""
    standard = residual / np.sqrt(np.maximum((residual**2).sum(axis=1, keepdims=True), 1e-300))
    sizes, directions = np.linalg.eigh(standard @ standard.T)
    is_real = sizes > 1e-12 * max(sizes.max(), 1e-300)
    whitened = (directions[:, is_real] / np.sqrt(sizes[is_real])).T @ standard
    return (whitened**2).sum(axis=0) * residual.shape[1] / max(is_real.sum(), 1)


def fit_projection(
    target: Target, fitter: Fitter, scores: Callable[[View], Scores], kind: str
) -> Model:
    """φ(Z): by least squares for "weighting"; for "eem", to minimise the variance of D."""
    if fitter.sample.is_complete:
        return lambda view: view.predict(scores).chi
    if target.has_final_guess:
        return lambda view: view.predict(scores).guess
    trained = fitter.view.predict(scores)
    chi, sums_to_one = trained.chi, trained.sums_to_one
    request = Regression(
        "projection",
        kind,
        chi,
        "gaussian",
        "Z",
        fitter.sample.validated,
        target.columns,
        approach="weighting",
    )
    if is_papers_eem(target, fitter.settings, kind):
        request = _on_all_rows(request, fitter.view, scores)
    else:
        request = _on_validated_rows(request, fitter, scores, kind)
    model = fitter.regress(request)

    def projection(view: View) -> Array:
        values = model(view)
        if sums_to_one:
            size, excess = np.abs(values), values.sum(axis=-2, keepdims=True) - 1
            values = values - excess * size / size.sum(axis=-2, keepdims=True)
        return values

    return projection


def is_papers_eem(target: Target, settings: Settings, kind: str = "eem") -> bool:
    """That form is centred at a plug-in, which not every target has, and needs every row."""
    is_possible = "plugin_weighting" in target.methods and target.sample.ineligible is None
    return kind == "eem" and settings.eem_fit == "paper" and is_possible


def _on_validated_rows(
    request: Regression, fitter: Fitter, scores: Callable[[View], Scores], kind: str
) -> Regression:
    guess = fitter.view.predict(scores).guess
    if guess is not None and fitter.settings.project_residual:
        response = request.response - guess
        request = replace(request, response=response, base=lambda view: view.predict(scores).guess)
    if kind != "eem":
        return request
    prob = fitter.view.prob[..., None, :]
    weight = (1 - prob) / prob**2
    n_weighted = np.count_nonzero(weight[..., fitter.sample.validated], axis=-1).min()
    return replace(request, weight=weight) if n_weighted > _ROWS_FOR_WEIGHTS else request


def _on_all_rows(request: Regression, view: View, scores: Callable[[View], Scores]) -> Regression:
    """The paper's form of EEM."""

    def centre(view: View) -> Array:
        return np.asarray(view.predict(scores).plug_in)[..., None]

    validated, prob = view.sample.validated, view.prob[..., None, :]
    surplus = np.where(validated, 1 / prob - 1, -1.0)
    is_informative = validated & (surplus > 1e-8)
    scaled = (request.response - centre(view)) / np.maximum(1 - prob, 1e-9)
    return replace(
        request,
        response=np.where(is_informative, scaled, 0.0),
        weight=np.where(is_informative | ~validated, surplus**2, 0.0),
        rows=None,
        base=centre,
    )


def correct_all(
    target: Target, learnt: Learnt, methods: list[str]
) -> tuple[dict[str, Estimate], list[Remark], Predictions]:
    """The estimates, their problems, and what is shown of the models but for its columns."""
    estimates, problems, shown, first = {}, [], {}, learnt.views.estimate[0]
    learnt.views.training.keep_only([])  # nothing more is fitted
    # Weighting needs most room while it works, so it goes before the others have kept anything.
    order = sorted(learnt.scores, key=["weighting", "naive", "imputation"].index)
    for done, approach in enumerate(order, 1):
        shown[approach] = replace(predictions_of(target, learnt, first, approach), columns={})
        later = [learnt.sampling, *(learnt.nuisances[each] for each in order[done:])]
        names = [name for name in methods if METHODS[name].approach == approach]
        scores = _take_scores(learnt, names, later)
        for name in names:
            estimates[name], own_problems = _estimate(target, learnt, name, scores.pop(name))
            problems += own_problems
    return estimates, problems, _merged([shown[approach] for approach in learnt.scores])


def predictions_of(target: Target, learnt: Learnt, view: View, approach: Approach) -> Predictions:
    return target.predictions(view, approach, view.predict_all(learnt.nuisances[approach]))


def _merged(parts: list[Predictions]) -> Predictions:
    """The propensity of weighting, which is the last of the corrected ones, is preferred."""
    corrected = [part for part in parts if part.propensity is not None]
    return replace(
        (corrected or parts)[-1],
        bounded={name: count for part in parts for name, count in part.bounded.items()},
        is_scaled=any(part.is_scaled for part in parts),
        are_imputed=any(part.are_imputed for part in parts),
    )


def _take_scores(learnt: Learnt, names: list[str], later: Any) -> dict[str, dict[View, Scores]]:
    """Give these methods of one approach their scores, with φ as the guess, in every view.

    The views then let go of them. A large one keeps only the models that are needed ``later``.
    """
    views = [*learnt.views.held_out, *learnt.views.estimate]
    approach = METHODS[names[0]].approach
    model = learnt.scores[approach]

    def scores(method: Method, view: View) -> Scores:
        own = view.predict(model)
        if view.is_large:  # which makes room for φ
            view.forget(learnt.nuisances[approach], but=later)
        if approach != "weighting":
            return own
        guess = view.predict(learnt.projections[method.projection]) if method.projection else None
        moved = own.outcome_model if method.correct is tmle else None  # so that it goes with TMLE
        return replace(own, guess=guess, outcome_model=moved)

    taken = {name: {view: scores(METHODS[name], view) for view in views} for name in names}
    for view in views:
        view.forget(model)
        if view.is_large:
            view.keep_only(later)
        elif views[-1].is_large:
            view.forget(learnt.nuisances[approach], but=later)
    return taken


def _estimate(
    target: Target, learnt: Learnt, name: str, by_view: dict[View, Scores]
) -> tuple[Estimate, list[Remark]]:
    method, views, split = METHODS[name], learnt.views, learnt.views.training.split
    design = split.cohort_design.as_read
    results = [_apply(method, view, by_view[view]) for view in views.estimate]
    means = np.mean([result.means for result in results], axis=0)
    scores = [result.corrected for result in results if result.corrected]
    if not scores:
        return Estimate(design, means, [], []), []
    others: list[Corrected] = []
    if views.held_out:
        (view,) = views.held_out
        crossed = _apply(method, view, by_view[view])
        held_out = [_for_cohort(split, crossed.left_out(), scores[0])]
        if split.design.has_unequal_weights and crossed.corrected:
            # A heavy row steers the models that predict it. Cross-fitting removes the bias that
            # this leaves, and adds about as much noise, so the estimate goes half way.
            others = [_for_cohort(split, crossed.corrected, scores[0])]
            scores, means = scores + others, (means + others[0].mean(design)) / 2
    else:
        held_out = scores if split.settings.cross_fit == "none" else [r.left_out() for r in results]
    implied = answers = leverage = None
    prob, first = on_rows(scores[0].prob, split.kept), by_view[views.estimate[0]]
    if method.approach in learnt.moments:
        moments, noise = learnt.moments[method.approach], learnt.fold_noise.get(name)
        projection = scores[0].projection_on(split.kept)
        implied = ImpliedVariance(
            split.design.as_read, moments, projection, prob, split.kept, noise
        )
    if questions := learnt.answers.get(method.approach):
        answers = Answers(split.design, prob, questions, split.kept, split.sample.is_complete)
    has_totals = views.training.eligible_model is not None and method.approach != "naive"
    is_wald = split.settings.interval == "observed"
    if first.information and not is_wald and design.survey_strata is None:
        terms, rows = first.information()
        leverage = Leverage.of(terms, design.units[rows])
    estimate = Estimate(
        design,
        means,
        scores,
        held_out,
        implied,
        is_wald=is_wald,
        unknown=first.unknown,
        is_binary=split.sample.true.is_binary,
        is_logarithm=target.is_logarithm,
        leverage=leverage,
        shortfall=first.shortfall,
        crossed=others,
        answers=answers,
        eligible_share=means[-1] if has_totals else None,
    )
    return estimate.with_totals(means), [
        Remark(result.problem) for result in results if result.problem
    ]


def _for_cohort(split: Split, working: Corrected, whole: Corrected) -> Corrected:
    return (
        working
        if split.kept is None
        else working.within(whole, split.kept, split.design.as_read.known)
    )


def _apply(method: Method, view: View, scores: Scores) -> Result:
    if view.eligible is None or method.approach == "naive":
        return method.correct(view.design.as_read, view.prob, scores)
    return correct_among_eligible(method.correct, view.design, view.prob, scores, view.eligible)
