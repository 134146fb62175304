"""Paragraphs for a manuscript, on what was done in one fit and in its review."""

import re
from collections.abc import Iterable

from twophase._core.fitter import Fitted
from twophase._core.learning import is_papers_eem
from twophase._core.methods import METHODS, parts_of
from twophase._core.target import all_estimands
from twophase._helpers import listed
from twophase._inference.analysis import Analysis
from twophase._report.flow import count_flow
from twophase._report.review import ReviewRecord, describe_review
from twophase._report.text import describe_sampling
from twophase._report.words import HIDDEN, Cite, Words
from twophase._types import Approach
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
    "Bell and McCaffrey 2002": (
        "Bell RM, McCaffrey DF. Bias reduction in standard errors for linear regression with "
        "multi-stage samples. Surv Methodol 2002;28:169-181."
    ),
    "Hall 1992": (
        "Hall P. On the removal of skewness by transformation. J R Stat Soc B 1992;54:221-228."
    ),
    "Zou and Donner 2008": (
        "Zou GY, Donner A. Construction of confidence limits about effect measures: a general "
        "approach. Stat Med 2008;27:1693-1702."
    ),
    "Cohen 1960": (
        "Cohen J. A coefficient of agreement for nominal scales. Educ Psychol Meas 1960;20:37-46."
    ),
    "DeLong et al. 1988": (
        "DeLong ER, DeLong DM, Clarke-Pearson DL. Comparing the areas under two or more correlated "
        "receiver operating characteristic curves: a nonparametric approach. Biometrics "
        "1988;44:837-845."
    ),
    "Han, Shaw and Lumley 2021": (
        "Han K, Shaw PA, Lumley T. Combining multiple imputation with raking of weights: an "
        "efficient and robust approach in the setting of nearly true models. Stat Med "
        "2021;40:6777-6791."
    ),
    "Li, Morgan and Zaslavsky 2018": (
        "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via propensity score weighting. J Am "
        "Stat Assoc 2018;113:390-400."
    ),
    "Lin 1989": (
        "Lin LI. A concordance correlation coefficient to evaluate reproducibility. Biometrics "
        "1989;45:255-268."
    ),
    "Robins, Rotnitzky and Zhao 1994": (
        "Robins JM, Rotnitzky A, Zhao LP. Estimation of regression coefficients when some "
        "regressors are not always observed. J Am Stat Assoc 1994;89:846-866."
    ),
    "Rose and van der Laan 2011": (
        "Rose S, van der Laan MJ. A targeted maximum likelihood estimator for two-stage designs. "
        "Int J Biostat 2011;7:Article 17."
    ),
    "Rubin and van der Laan 2007": (
        "Rubin D, van der Laan MJ. A doubly robust censoring unbiased transformation. Int J "
        "Biostat 2007;3:Article 4."
    ),
    "Rubin and van der Laan 2008": (
        "Rubin DB, van der Laan MJ. Empirical efficiency maximization: improved locally efficient "
        "covariate adjustment in randomized experiments and survival analysis. Int J Biostat "
        "2008;4:Article 5."
    ),
    "van der Laan, Polley and Hubbard 2007": (
        "van der Laan MJ, Polley EC, Hubbard AE. Super learner. Stat Appl Genet Mol Biol "
        "2007;6:Article 25."
    ),
    "Wilson 1927": (
        "Wilson EB. Probable inference, the law of succession, and statistical inference. J Am "
        "Stat Assoc 1927;22:209-212."
    ),
    "Woodruff 1952": (
        "Woodruff RS. Confidence intervals for medians and other position measures. J Am Stat "
        "Assoc 1952;47:635-646."
    ),
}

_PAPER = "Barnatchez et al. 2025"
_EEM = "the one-step weighting estimator with empirical efficiency maximisation"
# Each in words, with its sources.
_METHODS = {
    "ensemble": (
        f"a variance-minimising average of the one-step imputation estimator and {_EEM}, which "
        "moves to the second if they differ by more than chance",
        _PAPER,
    ),
    "eem": (_EEM, _PAPER, "Rubin and van der Laan 2008"),
    "onestep_imputation": ("the one-step imputation estimator", _PAPER),
    "onestep_weighting": ("the one-step weighting estimator", _PAPER),
    "tmle": ("targeted maximum likelihood", "Rose and van der Laan 2011", _PAPER),
    "plugin_imputation": (
        "the plug-in estimator of the imputation approach, which has no valid interval",
    ),
    "plugin_weighting": (
        "the plug-in estimator of the weighting approach, which has no valid interval",
    ),
    "onestep": (
        "a fit to the imputed cohort, whose score the validated rows corrected in one step",
        "Robins, Rotnitzky and Zhao 1994",
    ),
    "ipw": ("inverse probability weighting of the validated rows",),
    "raking": (
        "generalised raking on predicted influence values",
        "Breslow et al. 2009",
        "Han, Shaw and Lumley 2021",
    ),
    "naive": ("the records alone, with no correction for their errors",),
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


def describe_methods(
    words: Words, method: str, review: ReviewRecord | None
) -> tuple[list[str], list[str]]:
    """Return paragraphs on the data, the estimator and the interval; and the works they cite."""
    analysis, voice, cited = words.analysis, words.voice, set[str]()

    def cite(*works: str) -> str:
        cited.update(works)
        return "; ".join(works)

    data = [f"We estimated {words.aim()}.", *_data(words)]
    if review is not None:
        hides_drawn = count_flow(analysis).shown(voice)["drawn"] == HIDDEN
        data += describe_review(review, voice, words.lookup.default_level, hides_drawn, cite)
    data += map(voice.as_prose, analysis.sample.notes)
    if method == "ensemble" and "onestep_imputation" not in analysis.estimates:
        method = "eem"
    fitting = [
        *_estimator(words, method, cite),
        *_learners(words, method, cite),
        *words.models(method, cite),
    ]
    seed = analysis.settings.seed
    interval = [*_interval(words, method, cite), *_assumptions(words, method)]
    interval.append(f"We used twophase {__version__} for Python, with random seed {seed}.")
    paragraphs = [" ".join(sentences) for sentences in (data, fitting, interval) if sentences]
    return paragraphs, [reference for work, reference in _REFERENCES.items() if work in cited]


def _data(words: Words) -> Iterable[str]:
    sample, design, roles = words.sample, words.analysis.design, words.sample.roles
    name = words.voice.name
    if sample.phase_two:
        true = [
            k for k in sample.phase_two if not (roles.has_split_status and k == roles.competing)
        ]
        yield f"True values of {listed(map(name, true))} were known only for a validation sample."
        further = roles.other_proxies + roles.spare_records
        if records := [roles.proxies[k] for k in true if k in roles.proxies] + further:
            yield f"The records of the whole cohort held {listed(map(name, records))} instead."
    sampling = describe_sampling(words)
    yield sampling if sampling[0].isalpha() else f"In all, {sampling}"
    if design.prob is None and not sample.is_complete:
        yield "The probabilities of selection were predicted from the records by a super learner."
    elif words.analysis.settings.refine_sampling and not sample.is_complete:
        yield "The given probabilities were refined by a regression on the records."
    if roles.strata and not sample.is_complete:
        yield f"A fixed number was drawn from each stratum of {listed(map(name, roles.strata))}."
    if roles.auxiliary and not sample.is_complete:
        yield f"We used {listed(map(name, roles.auxiliary))} as auxiliary information."
    if design.weight is not None:
        yield f"Rows were weighted to the population by {name(roles.survey_weight)}."


def _estimator(words: Words, method: str, cite: Cite) -> Iterable[str]:
    is_corrected = method != "tmle" and parts_of(method)[0].has_phase_two_variance
    if words.sample.is_complete and is_corrected:  # they are then all the same
        if words.sample.arm_labels:
            source = cite("Robins, Rotnitzky and Zhao 1994")
            yield f"The estimator was augmented inverse probability weighting ({source})."
        return
    name, *works = _METHODS[method]
    source = f" ({cite(*works)})" if works else ""
    weight = f", with weight {words.analysis.ensemble_weight:.2f} on the former"
    yield f"The estimate came from {name}{source}{weight if method == 'ensemble' else ''}."
    if departures := list(_departures(words.analysis, method)):
        yield f"We departed from {cite(_PAPER)} as follows. {' '.join(departures)}"


def _departures(analysis: Analysis, method: str) -> Iterable[str]:
    """Say where this estimator is not the one in the paper."""
    settings, parts = analysis.settings, parts_of(method)
    if method == "ensemble":
        yield "One weight served all arms, and was chosen for their contrasts."
    if method == "tmle":
        yield "The outcome model was shifted by a constant on the logit scale."
        if not analysis.sample.is_complete:
            yield "The probabilities of selection moved only if that left the equation unsolved."
    if analysis.sample.is_complete or method in ("raking", "onestep"):
        return
    if METHODS["onestep_imputation"] in parts and settings.imputation_fit == "weighted":
        yield (
            "The imputed outcome was regressed on the covariates with the imputed probability of "
            "treatment as a weight, and not as a ratio of two regressions."
        )
    kinds = {part.projection for part in parts} - {None}
    if analysis.target.has_final_guess and kinds:
        yield "The projection on the records was computed from the imputation model."
    elif kinds and not ("eem" in kinds and is_papers_eem(analysis.target, settings)):
        if "eem" in kinds:
            yield "The efficiency-maximising projection was fitted on the validated rows alone."
        if settings.project_residual:
            yield "The projection on the records began from what the imputation models predict."


def _serves(approach: Approach | None, method: str) -> bool:
    """Whether a model of this approach has a part in the method. None serves all that correct."""
    if approach is None:
        return method != "naive"
    return approach in [part.approach for part in parts_of(method)]


def _models_of(analysis: Analysis, method: str) -> list[Fitted]:
    return [fitted for fitted in analysis.log if _serves(fitted.approach, method)]


def _learners(words: Words, method: str, cite: Cite) -> Iterable[str]:
    """Name each library, and the models that it fitted if there are several."""
    models, served = _models_of(words.analysis, method), dict[str, list[str]]()
    for kind in sorted({fitted.library for fitted in models}):
        own = [k for m in models if m.library == kind for k in m.learners if k not in m.failures]
        if own:
            library = listed(dict.fromkeys(map(_learner_in_words, own)))
            served.setdefault(library, []).append(kind.replace("_", " "))
    if not served:
        return
    source = cite("van der Laan, Polley and Hubbard 2007")
    start = f"Working models were fitted by a super learner ({source})"
    if len(served) == 1:
        yield f"{start} of {next(iter(served))}."
    else:
        yield f"{start}."
        yield from (f"The {listed(kinds)} models drew on {k}." for k, kinds in served.items())
    if relaxed := sorted({k for k, own in words.analysis.relaxed if _serves(own, method)}):
        kinds = listed(kind.replace("_", " ") for kind in relaxed)
        yield f"The {kinds} models were then recalibrated, to undo their shrinkage."


def _learner_in_words(name: str) -> str:
    """A library numbers the learners that share a name."""
    kind = re.sub(r"_\d+$", "", name)
    return _LEARNERS.get(kind, kind.replace("_", " "))


def _interval(words: Words, method: str, cite: Cite) -> Iterable[str]:
    analysis, settings, design = words.analysis, words.analysis.settings, words.analysis.design
    estimate, has_models = analysis.estimates[method], bool(_models_of(analysis, method))
    if not estimate.has_interval:
        return
    folds = f"{settings.n_folds} folds"
    if settings.n_repeats > 1:
        folds += f", repeated {settings.n_repeats} times"
    fitting = {
        "variance": "influence values, with each row left out of the models that predict it",
        "full": f"influence values; they and the estimate were cross-fitted in {folds}",
        "none": "influence values, without cross-fitting",
    }[settings.cross_fit if has_models else "none"]
    level = words.lookup.default_level
    yield f"Standard errors and {100 * level:g}% confidence intervals came from {fitting}."
    if estimate.implied is not None:
        yield "That variance was raised toward any larger one that the working models imply."
    if not estimate.is_wald:
        leverage = "leverage, and " * (design.survey_strata is None)
        yield (
            f"Intervals allowed for {leverage}few degrees of freedom "
            f"({cite('Bell and McCaffrey 2002')})."
        )
    is_plain = not (estimate.is_binary or estimate.is_logarithm or analysis.evidence.is_bounded)
    if not estimate.is_wald and is_plain:
        yield f"They also allowed for skewness ({cite('Hall 1992')})."
    if not estimate.is_wald and any(each.is_risk for each in all_estimands(analysis.target)):
        yield f"A risk or a share had a score interval ({cite('Wilson 1927')})."
    if estimate.answers is not None:
        doubt = "few events" if estimate.answers.is_complete else "errors that no chart showed"
        yield (
            f"To allow for {doubt}, intervals joined the binomial limits of each "
            f"group of like records ({cite('Zou and Donner 2008')})."
        )
    if design.has_unequal_weights and settings.cross_fit == "variance" and has_models:
        added = "" if estimate.implied is None else ", whose squared distance joined the variance"
        yield f"The estimate was the mean of the full-sample and cross-fitted ones{added}."
    if design.cluster is not None:
        yield (
            f"The variance allowed for {design.cluster.max() + 1:,} clusters of "
            f"{words.voice.name(analysis.sample.roles.cluster)}."
        )
    if design.survey_strata is not None:
        yield f"The variance allowed for {design.survey_strata.max() + 1:,} survey strata."


def _assumptions(words: Words, method: str) -> Iterable[str]:
    if not words.sample.is_complete and method != "naive":
        yield (
            "We assumed that the validated values are correct, and that selection for review "
            "depended only on what was recorded for everyone."
        )
    yield from words.assumptions()
