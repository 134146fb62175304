"""A paragraph for a manuscript, on what was done in one fit."""

from collections.abc import Iterable
from typing import Any

from twophase._corrections.analysis import Analysis
from twophase._results.text import describe_sampling
from twophase._version import __version__

_METHODS = {
    "ensemble": (
        "a variance-minimising average of the one-step imputation estimator and the weighting "
        "estimator with empirical efficiency maximisation (Barnatchez et al. 2025)"
    ),
    "eem": (
        "the one-step weighting estimator with empirical efficiency maximisation (Barnatchez et "
        "al. 2025)"
    ),
    "onestep_imputation": "the one-step imputation estimator (Barnatchez et al. 2025)",
    "onestep_weighting": "the one-step weighting estimator (Barnatchez et al. 2025)",
    "tmle": "targeted maximum likelihood (Barnatchez et al. 2025)",
    "plugin_imputation": "the plug-in estimator from imputed values, which has no valid interval",
    "plugin_weighting": "the plug-in estimator from weighted fits, which has no valid interval",
    "ipw": "inverse probability weighting of the validated rows",
    "raking": (
        "generalised raking on predicted influence values (Breslow et al. 2009; Han, Shaw and "
        "Lumley 2021)"
    ),
    "naive": "the records alone, with no correction for their errors",
}
_LEARNERS = {
    "mean": "the mean",
    "glm": "a generalised linear model",
    "glm_interactions": "one with pairwise interactions",
    "glm_shrunk": "a heavily penalised linear model",
    "gam": "a generalised additive model",
    "glmnet": "the lasso",
    "glm_scores": "a linear model on risk scores learned from all records",
    "gam_scores": "an additive model on those scores",
    "boosting": "gradient boosting",
    "forest": "a forest of extremely randomised trees",
}


def listed(items: Iterable[Any]) -> str:
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def methods_text(analysis: Analysis, aim: str, level: float) -> str:
    """``aim`` says what was estimated."""
    sentences = [
        f"We estimated {aim}.",
        *_data(analysis),
        *_estimator(analysis),
        *_variance(analysis, level),
    ]
    sentences += analysis.sample.notes
    sentences.append(
        f"We used twophase {__version__} for Python, with random seed {analysis.settings.seed}."
    )
    return " ".join(sentences)


def _data(analysis: Analysis) -> Iterable[str]:
    sample, design, roles = analysis.sample, analysis.design, analysis.sample.roles
    if sample.phase_two:
        described = [
            f"{k} (recorded for all as {roles.proxies[k]})" if k in roles.proxies else k
            for k in sample.phase_two
        ]
        yield f"True values of {listed(described)} were known only for a validation sample."
    sampling = describe_sampling(analysis)
    yield f"In all, {sampling}" if sampling[0].isdigit() else sampling
    if roles.strata and not sample.is_complete:
        yield f"A fixed number was drawn from each stratum of {listed(roles.strata)}."
    if roles.auxiliary and not sample.is_complete:
        yield f"We used {listed(roles.auxiliary)} as auxiliary information."
    if design.weight is not None:
        yield f"Rows were weighted to the population by {roles.survey_weight}."
    if roles.time is not None:
        yield (
            "Censoring was allowed to depend on the treatment and the covariates, through models "
            "of the hazards."
        )


def _estimator(analysis: Analysis) -> Iterable[str]:
    sample, method = analysis.sample, analysis.lead_method
    if sample.is_complete and method != "naive" and not method.startswith(("plugin", "tmle")):
        if sample.roles.treatment is not None:
            yield "The estimator was augmented inverse probability weighting."
    else:
        method = "eem" if method == "ensemble" and not sample.covariates_always_seen else method
        if method == "raking" and any("fell back" in problem for problem in analysis.problems):
            method = "onestep_weighting"
        weight = f", with weight {analysis.ensemble_weight:.2f} on the former" * (
            method == "ensemble"
        )
        yield f"The estimate came from {_METHODS[method]}{weight}."
    if learners := list(analysis.learner_weights.query("failure == ''")["learner"].unique()):
        yield (
            "Working models were fitted by a super learner (van der Laan, Polley and Hubbard "
            f"2007) of {listed(_LEARNERS.get(name, name) for name in learners)}."
        )
    if sample.roles.treatment is not None:
        bound = analysis.settings.propensity_bound
        yield f"Propensity scores were kept between {bound:g} and {1 - bound:g}."


def _variance(analysis: Analysis, level: float) -> Iterable[str]:
    settings, design, found = (
        analysis.settings,
        analysis.design,
        analysis.estimates[analysis.lead_method],
    )
    if not found.scores:
        return
    folds = f"{settings.n_folds} folds" + f", repeated {settings.n_repeats} times" * (
        settings.n_repeats > 1
    )
    fitting = {
        "variance": f"influence values that were cross-fitted in {folds}",
        "full": f"influence values; they and the estimate were cross-fitted in {folds}",
        "none": "influence values, without cross-fitting",
    }[settings.cross_fit if len(analysis.learner_weights) else "none"]
    yield f"Standard errors and {100 * level:g}% confidence intervals came from {fitting}."
    if found.doubt is not None:
        yield "That variance was blended with the one that the working models imply for every row."
        if design.has_unequal_weights and settings.cross_fit == "variance":
            yield "The squared distance from the estimate to its cross-fitted version was added."
    if design.cluster is not None:
        yield (
            f"It allowed for {design.cluster.max() + 1:,} clusters of "
            f"{analysis.sample.roles.cluster}."
        )
    if design.survey_strata is not None:
        yield f"It allowed for {design.survey_strata.max() + 1:,} survey strata."
