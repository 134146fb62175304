"""One analysis: learn, correct, and keep what the results will show."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from twophase._core.chances import Sampling, count_bounded
from twophase._core.fitter import Fitted, dropped_learners, make_fitter
from twophase._core.learning import Learnt, correct_all, is_papers_eem, learn, predictions_of
from twophase._core.methods import METHODS
from twophase._core.settings import NUISANCES, Options, Settings
from twophase._core.target import Evidence, Predictions, Target
from twophase._core.variance import Estimate, ensemble
from twophase._core.views import View
from twophase._helpers import as_list, check_choice, progress_bar
from twophase._input.cohort import Cohort
from twophase._input.design import Design
from twophase._input.frames import Columns
from twophase._input.sample import Sample
from twophase._targets.arms import Arms
from twophase._targets.follow_up import TimeToEvent
from twophase._targets.populations import tilt
from twophase._threads import one_blas_thread
from twophase._types import Approach, Array, Remark, Unused

TargetT = TypeVar("TargetT", bound=Target, covariant=True)
_ON_RECORDS = {"projection", "outcome_imputation", "treatment_imputation", "sampling"}


@dataclass(frozen=True)
class Analysis(Generic[TargetT]):
    """Everything computed. ``estimates`` may hold more than the ``methods`` asked for."""

    cohort: Cohort
    target: TargetT
    design: Design
    settings: Settings
    methods: list[str]
    estimates: dict[str, Estimate]
    ensemble_weight: float
    sampling: Sampling[Array] | None  # None if no method corrects
    predictions: Predictions  # of the columns, it has only the chances
    nuisances: Callable[[], dict[str, Array]]  # gives them all
    evidence: Evidence
    log: list[Fitted]
    relaxed: set[tuple[str, Approach | None]]
    problems: list[Remark]

    @property
    def columns(self) -> Columns:
        return self.cohort.columns

    @property
    def sample(self) -> Sample:
        return self.target.sample

    @property
    def lead_method(self) -> str:
        """The ensemble, or else the first method with an interval that corrects for error."""
        if "ensemble" in self.methods:
            return "ensemble"
        return min(self.methods, key=lambda name: (METHODS[name].is_plug_in, name == "naive"))

    @property
    def prob(self) -> Array:
        """Each row's chance of being validated."""
        if self.sampling is None:
            raise ValueError("This needs a corrected method. Add one to methods=.")
        return self.sampling.validated

    @property
    def validated_weights(self) -> Array:
        known = self.design.known
        return self.design.mass[known] / self.prob[known]

    def validated_arms(self) -> tuple[Array, Array, Array]:
        """Return the arms, sampling weights and propensities of the validated rows."""
        weight, propensity = self.validated_weights, self.predictions.propensity
        assert propensity is not None
        return self.sample.true.arms[:, self.design.known], weight, propensity

    def arm_weights(self) -> Array:
        """Return each validated row's weight in each arm of the effect's population."""
        assert isinstance(self.target, Arms)
        arms, weight, propensity = self.validated_arms()
        return arms * weight * tilt(self.target.weighted_to, propensity) / propensity

    def of_other(
        self, target: Target, methods: list[str], **changed_settings: Any
    ) -> "Analysis[Target]":
        """Another target on the same cohort. Its sample may have other rows as the eligible."""
        sample, settings = target.sample, replace(self.settings, **changed_settings)
        design = replace(self.design, validated=sample.validated, ineligible=sample.ineligible)
        return analyse(self.cohort, target, design, settings, methods)


def choose_methods(methods: Any, target: Target) -> list[str]:
    if methods is None:
        usual = [method for method in target.methods if method not in target.on_request]
        return [method for method in usual if not why_unavailable(target, method)]
    for method in as_list(methods) or [methods]:
        check_method(method, target, "Each of methods")
        if reason := why_unavailable(target, method):
            raise ValueError(f"The method {method!r} is not available: {reason}. Leave it out.")
    return list(dict.fromkeys(as_list(methods)))


def why_unavailable(target: Target, method: str) -> str:
    """Say why this method cannot be fitted, if it cannot."""
    sample, roles = target.sample, target.sample.roles
    if method == "tmle" and roles.time is not None:
        return "it would have to target every hazard, which is not implemented for a time to event"
    if method == "tmle" and isinstance(target, Arms) and method not in target.methods:
        return "it targets the means in everyone, and not in another population"
    if method not in target.methods:
        return f"this analysis offers {list(target.methods)}"
    if method.endswith("_imputation"):
        return "" if sample.covariates_always_seen else "it needs every covariate on every row"
    if method == "naive" and sample.doubts:
        return sample.doubts[0].removesuffix(".")
    if method == "naive" and sample.recorded is None:
        lacking = [k for k in sample.phase_two if k not in (*roles.proxies, roles.eligible)]
        need = "it needs a proxy, and one that varies, for every variable measured in phase two"
        return f"{need}, and there is none for {lacking}" if lacking else need
    return ""


def check_method(method: Any, target: Target, argument: str) -> None:
    """A method that the target lacks passes, if the target can say why."""
    if not (isinstance(method, str) and method in METHODS and why_unavailable(target, method)):
        check_choice(argument, method, target.methods)


def analyse(
    cohort: Cohort,
    target: TargetT,  # type: ignore[misc]
    design: Design,
    settings: Settings,
    methods: list[str],
    n_jobs: int | None = None,
    progress: bool = False,
) -> Analysis[TargetT]:
    needed = _with_parts(methods, target)
    is_blended = settings.interval == "blended" and not target.sample.is_complete
    with one_blas_thread(), progress_bar("Fitting", progress, unit=" models", leave=False) as bar:
        fitter = make_fitter(target.sample, design, settings, n_jobs, bar.update)
        learnt = learn(target, fitter, needed, is_blended)
        estimates, problems, predictions = correct_all(target, learnt, needed)
        sampling, predictions = _with_chances(learnt, predictions)
        nuisances = _nuisances(target, learnt, predictions.columns)
        del learnt
        weight = np.nan
        if "ensemble" in methods:
            estimates["ensemble"], weight = estimates["eem"], 0.0
            if imputation := estimates.get("onestep_imputation"):
                estimates["ensemble"], weight = ensemble(
                    imputation, estimates["eem"], target.contrasts
                )
    evidence = target.evidence()
    if not evidence.has_variance:
        estimates |= {
            k: replace(v, has_variance=False) for k, v in estimates.items() if k != "naive"
        }
    return Analysis(
        cohort=cohort,
        target=target,
        design=design,
        settings=settings,
        methods=methods,
        estimates=estimates,
        ensemble_weight=weight,
        sampling=sampling,
        predictions=predictions,
        nuisances=nuisances,
        evidence=evidence,
        log=fitter.log,
        relaxed=fitter.relaxed,
        problems=list(dict.fromkeys(evidence.problems + problems + dropped_learners(fitter.log))),
    )


def _with_parts(methods: list[str], target: Target) -> list[str]:
    """The ensemble's parts are needed too. So is "ipw", for the diagnostics, where it is free."""
    needed = set(methods) - {"ensemble"}
    if "ensemble" in methods:
        needed |= {m for m in ("eem", "onestep_imputation") if not why_unavailable(target, m)}
    if any(METHODS[name].approach == "weighting" for name in needed):
        needed.add("ipw")
    return [name for name in METHODS if name in needed]


def _with_chances(learnt: Learnt, own: Predictions) -> tuple[Sampling[Array] | None, Predictions]:
    if learnt.sampling is None:
        return None, own
    view = learnt.views.estimate[0]
    sampling = view.predict_all(learnt.sampling)
    columns = {"sampling_prob": sampling.validated}
    if sampling.obtained is not None:
        columns["obtained_prob"] = sampling.obtained
    if view.eligible is not None:
        columns["eligible_prob"] = view.eligible
    bounded = own.bounded | count_bounded(sampling, view)
    return sampling, replace(own, columns=columns, bounded=bounded)


@dataclass(frozen=True)
class _OnRequest:
    """Columns that are made anew when asked for. A pickle gets them, since models do not pickle."""

    make: Callable[[], dict[str, Array]]

    def __call__(self) -> dict[str, Array]:
        with one_blas_thread():
            return self.make()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (dict, self())


def _nuisances(
    target: Target, learnt: Learnt, chances: dict[str, Array]
) -> Callable[[], dict[str, Array]]:
    """Keep the predictions, or the models if they take less room."""

    def columns(view: View) -> dict[str, Array]:
        every = dict(chances)
        for approach in learnt.nuisances:
            every |= predictions_of(target, learnt, view, approach).columns
        for kind, projection in learnt.projections.items():
            rows = zip(target.columns, view.predict(projection), strict=True)
            every |= {f"projection_{kind}_{name}": values for name, values in rows}
        return every

    views = learnt.views
    if not views.estimate[0].is_large:
        return partial(dict, columns(views.estimate[0]))
    for view in (views.implied, *views.estimate, *views.held_out):
        view.keep_only([])
    return _OnRequest(lambda: columns(replace(views.estimate[0])))  # a copy, whose cache goes too


def shown_settings(analysis: Analysis[Target]) -> Mapping[str, Any]:
    """Return the settings that concern this analysis. An aid is on only if it was applied."""
    settings, sample, target, log = (
        analysis.settings,
        analysis.sample,
        analysis.target,
        analysis.log,
    )
    libraries = sorted(_used_libraries(analysis), key=NUISANCES.index)
    shown = {
        name: getattr(settings, name) for name in ("cross_fit", "n_folds", "n_repeats", "interval")
    }
    shown |= {"methods": tuple(analysis.methods), "random_state": settings.seed}
    shown["learners"] = {
        kind: tuple(
            dict.fromkeys(k for fitted in log if fitted.library == kind for k in fitted.learners)
        )
        for kind in libraries
    }
    with_scores = {fitted.library for fitted in log if fitted.has_record_scores}
    shown["record_scores"] = tuple(kind for kind in libraries if kind in with_scores)
    with_folds = {fitted.library for fitted in log if fitted.has_random_folds}
    shown["leave_one_out"] = tuple(kind for kind in libraries if kind not in with_folds)
    relaxed = {library for library, _ in analysis.relaxed}
    shown["relaxed"] = tuple(kind for kind in libraries if kind in relaxed)
    if not sample.is_complete:
        shown["refine_sampling"] = settings.refine_sampling
        shown["add_log_probability"] = settings.add_log_probability
    if "projection" in libraries:
        shown["project_residual"] = settings.project_residual
    if isinstance(target, TimeToEvent):
        shown["borrow_hazards"] = analysis.sampling is not None and target.borrows_ratios(settings)
    if not isinstance(target, Arms):
        return shown
    shown["population"] = target.layout.population
    shown["find_steps"] = settings.find_steps
    if sample.factor_sources:
        shown["add_level_shares"] = settings.add_level_shares and sample.seen_arms is not None
    shown["imputation_fit"] = settings.imputation_fit
    shown["eem_fit"] = "paper" if is_papers_eem(target, settings) else "validated"
    shown["propensity_bound"] = dict(
        zip(sample.arm_labels, analysis.predictions.floor, strict=True)
    )
    shown["scale_propensity"] = analysis.predictions.is_scaled
    shown["impute_covariates"] = analysis.predictions.are_imputed
    return shown


def find_unused(analysis: Analysis[Target], options: Options) -> list[Unused]:
    reasons = {k: why for k, why in _idle_options(analysis).items() if options.is_set(k)}
    idle_arguments = (reasons | _idle_columns(analysis)).items()
    problems = [
        f"{k}= has no effect on this call: {why}. Leave it out." for k, why in idle_arguments
    ]
    if idle := idle_learners(analysis, options):
        used = sorted(_used_libraries(analysis))
        is_whole = [*options.learners_by_key] == ["default"]
        subject = "learners=" if is_whole else f"In learners=, {idle}"
        fitted = f"only {used}" if used else "no model with learners"
        problems.append(f"{subject} has no effect on this call, which fits {fitted}.")
    return [Unused(problem) for problem in problems]


def idle_learners(analysis: Analysis[Target], options: Options) -> list[str]:
    """List the keys of ``learners`` whose library fitted no model."""
    given = options.learners_by_key
    served = {key: {key} for key in given} | {"default": {*NUISANCES} - {*given}}
    used = _used_libraries(analysis)
    return [key for key, library in given.items() if library is not None and not served[key] & used]


def _used_libraries(analysis: Analysis[Target]) -> set[str]:
    return {fitted.library for fitted in analysis.log if not fitted.has_own_learners}


def _idle_options(analysis: Analysis[Target]) -> dict[str, str]:
    """Why each would have no effect."""
    sample, estimates, cross_fit = analysis.sample, analysis.estimates, analysis.settings.cross_fit
    fitted = {(each.library, each.label) for each in analysis.log}
    reasons = {}
    if sample.is_complete or not any(
        METHODS[k].approach == "imputation" for k in estimates if k in METHODS
    ):
        reasons["imputation_fit"] = "no method takes the imputation approach"
    if ("projection", "eem") not in fitted:
        reasons["eem_fit"] = "EEM's projection is not fitted"
    elif sample.ineligible is not None:
        reasons["eem_fit"] = "with eligible=, the projection is fitted on validated rows"
    if not any(library == "propensity" for library, _ in fitted):
        reasons["propensity_bound"] = "no propensity is fitted"
    if not fitted and cross_fit != "none":
        reasons["cross_fit"] = "no model is fitted"
    if not fitted or (cross_fit != "full" and not any(k.has_random_folds for k in analysis.log)):
        reasons["n_folds"] = "no model needs random folds"
    if not fitted or cross_fit != "full":
        reasons["n_repeats"] = "the estimate is not cross-fitted"
    if not any(estimates[method].has_interval for method in analysis.methods):
        reasons["interval"] = "no method here has one"
    if not sample.seen_covariates:
        reasons["find_steps"] = "no numeric covariate is seen on every row"
    if ("sampling", "") not in fitted:
        reasons["refine_sampling"] = (
            "no method here needs the probabilities, or every row was drawn"
        )
    return reasons


def _idle_columns(analysis: Analysis[Target]) -> dict[str, str]:
    sample, roles, reasons = analysis.sample, analysis.sample.roles, {}
    is_idle = bool(roles.auxiliary) and roles.outcome not in roles.stray_gaps
    if is_idle and sample.is_complete:
        reasons["auxiliary"] = "every row is validated"
    elif is_idle and not any(fitted.library in _ON_RECORDS for fitted in analysis.log):
        reasons["auxiliary"] = "no model here reads the phase-one columns"
    if roles.stray_gaps and not any(analysis.columns[k].gaps.any() for k in roles.stray_gaps):
        reasons["stray_gaps"] = f"there are no gaps in {roles.stray_gaps}"
    if roles.fold_groups is not None and not analysis.log:
        reasons["fold_groups"] = "no model is cross-validated"
    return reasons
