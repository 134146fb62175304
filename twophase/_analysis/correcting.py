"""From what was learnt to each method's estimate. Nothing here fits a learner."""

from dataclasses import replace

import numpy as np

from twophase._analysis.learning import Learnt
from twophase._corrections.cells import Answers
from twophase._corrections.corrected import Corrected, Result, on_rows
from twophase._corrections.eligible import correct_among_eligible
from twophase._corrections.estimates import Estimate
from twophase._corrections.methods import METHODS, Method
from twophase._corrections.variance import ImpliedVariance
from twophase._nuisance.split import Split
from twophase._nuisance.views import View
from twophase._types import Remark


def correct_all(learnt: Learnt, methods: list[str]) -> tuple[dict[str, Estimate], list[Remark]]:
    """The estimates and their problems. An approach's scores are dropped once it is done."""
    estimates, problems = {}, []
    # Weighting needs most room while it works, so it goes before the others have kept anything.
    for approach in sorted(learnt.scores, key=lambda approach: approach != "weighting"):
        for name in methods:
            if METHODS[name].approach == approach:
                estimates[name], own_problems = _estimate(learnt, name)
                problems += own_problems
        for view in (*learnt.views.estimate, *learnt.views.held_out):
            view.forget(learnt.scores[approach])
    return estimates, problems


def _estimate(learnt: Learnt, name: str) -> tuple[Estimate, list[Remark]]:
    method, views, split = METHODS[name], learnt.views, learnt.views.training.split
    design = split.cohort_design.as_read
    results = [_correct(learnt, method, view) for view in views.estimate]
    means = np.mean([result.means for result in results], axis=0)
    scores = [result.corrected for result in results if result.corrected]
    if not scores:
        return Estimate(design, means, [], []), []
    others: list[Corrected] = []
    if views.held_out:
        crossed = [_correct(learnt, method, view) for view in views.held_out]
        held_out = [_for_cohort(split, each.left_out(), scores[0]) for each in crossed]
        if split.design.has_unequal_weights:
            # A heavy row steers the models that predict it. Cross-fitting removes the bias that
            # this leaves, and adds about as much noise, so the estimate goes half way.
            others = [_for_cohort(split, e.corrected, scores[0]) for e in crossed if e.corrected]
            scores = [d for other in others for d in (scores[0], other)]
            means = (means + np.mean([e.mean(design) for e in others], axis=0)) / 2
    else:
        held_out = scores if split.settings.cross_fit == "none" else [r.left_out() for r in results]
    implied = answers = None
    if method.approach in learnt.moments:
        projection, prob = (on_rows(v, split.kept) for v in (scores[0].projection, scores[0].prob))
        moments, noise = learnt.moments[method.approach], learnt.fold_noise.get(name)
        implied = ImpliedVariance(
            split.design.as_read, moments, projection, prob, split.kept, noise
        )
        if questions := learnt.answers[method.approach]:
            answers = Answers(split.design, prob, questions, split.kept)
    has_totals = views.training.eligible_model is not None and method.approach != "naive"
    estimate = Estimate(
        design,
        means,
        scores,
        held_out,
        implied,
        is_wald=split.settings.interval == "observed",
        unknown=views.estimate[0].predict(learnt.scores[method.approach]).unknown,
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


def _correct(learnt: Learnt, method: Method, view: View) -> Result:
    scores = view.predict(learnt.scores[method.approach])
    if method.projection:
        scores = replace(scores, guess=view.predict(learnt.projections[method.projection]))
    if view.eligible is None or method.approach == "naive":
        return method.correct(view.design.as_read, view.prob, scores)
    return correct_among_eligible(method.correct, view.design, view.prob, scores, view.eligible)
