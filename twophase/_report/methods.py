"""Paragraphs for a manuscript, on what was done in one fit and in its review."""

import re
from collections.abc import Iterable

from twophase._core.fitter import learner_table
from twophase._helpers import listed
from twophase._inference.analysis import Analysis
from twophase._report.flow import count_flow
from twophase._report.review import ReviewRecord, describe_review
from twophase._report.text import describe_sampling
from twophase._report.voice import HIDDEN
from twophase._version import __version__

_REFERENCES = {
    "Barnatchez et al. 2025": (
        "Barnatchez K, Josey KP, Hejazi NS, Shepherd BE, Parmigiani G, Nethery RC. Efficient "
        "estimation of causal effects under two-phase sampling with error-prone outcome and "
        "treatment measurements. "
        "arXiv:2506.21777, 2025."
    ),
    "Breslow et al. 2009": (
        "Breslow NE, Lumley T, Ballantyne CM, Chambless LE, Kulich M. Improved Horvitz-Thompson "
        "estimation of model parameters from two-phase stratified samples: applications in "
        "epidemiology. Stat Biosci 2009;1:32-49."
    ),
    "Clopper and Pearson 1934": (
        "Clopper CJ, Pearson ES. The use of confidence or fiducial limits illustrated in the case "
        "of the binomial. Biometrika 1934;26:404-413."
    ),
    "Cohen 1960": (
        "Cohen J. A coefficient of agreement for nominal scales. Educ Psychol Meas 1960;20:37-46."
    ),
    "Han, Shaw and Lumley 2021": (
        "Han K, Shaw PA, Lumley T. Combining multiple imputation with raking of weights: an "
        "efficient and robust approach in the setting of nearly true models. Stat Med "
        "2021;40:6777-6791."
    ),
    "Lin 1989": (
        "Lin LI. A concordance correlation coefficient to evaluate reproducibility. Biometrics "
        "1989;45:255-268."
    ),
    "van der Laan, Polley and Hubbard 2007": (
        "van der Laan MJ, Polley EC, Hubbard AE. Super learner. Stat Appl Genet Mol Biol "
        "2007;6:Article 25."
    ),
    "Woodruff 1952": (
        "Woodruff RS. Confidence intervals for medians and other position measures. J Am Stat "
        "Assoc 1952;47:635-646."
    ),
}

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
    "glm_interactions": "a generalised linear model with pairwise interactions",
    "glm_shrunk": "a heavily penalised linear model",
    "gam": "a generalised additive model",
    "glmnet": "the lasso",
    "glm_scores": "a linear model on risk scores learned from all records",
    "boosting": "gradient boosting",
    "forest": "a forest of extremely randomised trees",
}


def cited_in(text: str) -> list[str]:
    return [reference for citation, reference in _REFERENCES.items() if citation in text]


def methods_paragraphs(
    analysis: Analysis, aim: str, level: float, review: ReviewRecord | None
) -> list[str]:
    """On the data, and on the analysis. ``aim`` says what was estimated."""
    voice = analysis.target.voice
    data = [f"We estimated {aim}.", *_data(analysis)]
    if review is not None:
        hides_drawn = count_flow(analysis).shown(voice)["drawn"] == HIDDEN
        data += describe_review(review, voice, level, hides_drawn)
    data += map(voice.as_prose, analysis.sample.notes)
    seed = analysis.settings.seed
    fitting = [*_estimator(analysis), *_variance(analysis, level), *_assumptions(analysis)]
    fitting.append(f"We used twophase {__version__} for Python, with random seed {seed}.")
    return [" ".join(data), " ".join(fitting)]


def _data(analysis: Analysis) -> Iterable[str]:
    sample, design, roles = analysis.sample, analysis.design, analysis.sample.roles
    name = analysis.target.voice.name
    if sample.phase_two:
        described = [
            name(k)
            + (f" (recorded for all as {name(roles.proxies[k])})" if k in roles.proxies else "")
            for k in sample.phase_two
        ]
        yield f"True values of {listed(described)} were known only for a validation sample."
    sampling = describe_sampling(analysis)
    yield sampling if sampling[0].isalpha() else f"In all, {sampling}"
    if design.prob is None and not sample.is_complete:
        yield "The probabilities of selection were predicted from the records by a super learner."
    if roles.strata and not sample.is_complete:
        yield f"A fixed number was drawn from each stratum of {listed(map(name, roles.strata))}."
    if roles.auxiliary and not sample.is_complete:
        yield f"We used {listed(map(name, roles.auxiliary))} as auxiliary information."
    if design.weight is not None:
        yield f"Rows were weighted to the population by {name(roles.survey_weight)}."


def _assumptions(analysis: Analysis) -> Iterable[str]:
    if not analysis.sample.is_complete and analysis.lead_method != "naive":
        yield (
            "We assumed that the validated values are correct, and that selection for review "
            "depended only on what was recorded for everyone."
        )
    yield from analysis.target.assumptions()


def _learner_in_words(name: str) -> str:
    """A library numbers the learners that share a name."""
    kind = re.sub(r"_\d+$", "", name)
    return _LEARNERS.get(kind, kind.replace("_", " "))


def _estimator(analysis: Analysis) -> Iterable[str]:
    sample, method = analysis.sample, analysis.lead_method
    is_plain = sample.is_complete and not method.startswith(("plugin", "tmle", "naive"))
    if method == "ensemble" and "onestep_imputation" not in analysis.estimates:
        method = "eem"
    if not is_plain:
        weight = f", with weight {analysis.ensemble_weight:.2f} on the former"
        yield f"The estimate came from {_METHODS[method]}{weight if method == 'ensemble' else ''}."
    yield from analysis.target.describe_models(analysis.predictions, is_plain)
    if learners := list(learner_table(analysis.log).query("failure == ''")["learner"].unique()):
        yield (
            "Working models were fitted by a super learner (van der Laan, Polley and Hubbard "
            f"2007) of {listed(dict.fromkeys(map(_learner_in_words, learners)))}."
        )


def _variance(analysis: Analysis, level: float) -> Iterable[str]:
    settings, design = analysis.settings, analysis.design
    estimate = analysis.estimates[analysis.lead_method]
    if not estimate.scores:
        return
    folds = f"{settings.n_folds} folds"
    if settings.n_repeats > 1:
        folds += f", repeated {settings.n_repeats} times"
    fitting = {
        "variance": f"influence values that were cross-fitted in {folds}",
        "full": f"influence values; they and the estimate were cross-fitted in {folds}",
        "none": "influence values, without cross-fitting",
    }[settings.cross_fit if analysis.log else "none"]
    yield f"Standard errors and {100 * level:g}% confidence intervals came from {fitting}."
    if estimate.implied is not None:
        yield "That variance was blended with the one that the working models imply for every row."
        if estimate.answers is not None:
            yield (
                "Intervals were widened to hold the exact binomial limits of each group of like "
                "records (Clopper and Pearson 1934)."
            )
    if design.has_unequal_weights and settings.cross_fit == "variance" and analysis.log:
        added = "" if estimate.implied is None else ", whose squared distance joined the variance"
        yield f"The estimate was the mean of the full-sample and cross-fitted ones{added}."
    if design.cluster is not None:
        yield (
            f"The variance allowed for {design.cluster.max() + 1:,} clusters of "
            f"{analysis.target.voice.name(analysis.sample.roles.cluster)}."
        )
    if design.survey_strata is not None:
        yield f"The variance allowed for {design.survey_strata.max() + 1:,} survey strata."
