"""One analysis: learn, correct, and keep what the results will show."""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from twophase._core.chances import Sampling, count_bounded
from twophase._core.fitter import Fitted, dropped_learners, make_fitter
from twophase._core.learning import Learnt, correct_all, learn
from twophase._core.methods import METHODS
from twophase._core.settings import NUISANCES, Options, Settings
from twophase._core.target import Predictions, Target
from twophase._core.variance import Estimate, ensemble
from twophase._helpers import as_list, check_choice, progress_bar
from twophase._input.cohort import Cohort
from twophase._input.design import Design
from twophase._input.frames import Columns
from twophase._input.sample import Sample
from twophase._threads import one_blas_thread
from twophase._types import Array, Remark, Unused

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
    predictions: Predictions
    log: list[Fitted]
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
        return min(self.methods, key=lambda name: (name.startswith("plugin"), name == "naive"))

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

    def of_other(
        self, target: Target, methods: list[str], **changed_settings: Any
    ) -> "Analysis[Target]":
        """Another target on the same cohort. Its sample may have other rows as the eligible."""
        sample, settings = target.sample, replace(self.settings, **changed_settings)
        design = replace(self.design, validated=sample.validated, ineligible=sample.ineligible)
        return analyse(self.cohort, target, design, settings, methods)


def choose_methods(methods: Any, target: Target) -> list[str]:
    if methods is None:
        return [method for method in target.methods if not target.why_unavailable(method)]
    for method in as_list(methods) or [methods]:
        check_method(method, target, "Each of methods")
        if reason := target.why_unavailable(method):
            raise ValueError(f"The method {method!r} is not available: {reason}. Leave it out.")
    return list(dict.fromkeys(as_list(methods)))


def check_method(method: Any, target: Target, argument: str) -> None:
    """A method that the target lacks passes, if the target can say why."""
    if not (isinstance(method, str) and method in METHODS and target.why_unavailable(method)):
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
        estimates, problems = correct_all(learnt, needed)
        sampling, predictions = _predictions(target, learnt)
        del learnt
        weight = np.nan
        if "ensemble" in methods:
            estimates["ensemble"], weight = estimates["eem"], 0.0
            if imputation := estimates.get("onestep_imputation"):
                estimates["ensemble"], weight = ensemble(
                    imputation, estimates["eem"], target.contrasts
                )
    if not target.has_variance:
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
        log=fitter.log,
        problems=list(dict.fromkeys(problems + dropped_learners(fitter.log))),
    )


def _with_parts(methods: list[str], target: Target) -> list[str]:
    """The ensemble's parts are needed too. So is "ipw", for the diagnostics, where it is free."""
    needed = set(methods) - {"ensemble"}
    if "ensemble" in methods:
        needed |= {m for m in ("eem", "onestep_imputation") if not target.why_unavailable(m)}
    if any(METHODS[name].approach == "weighting" for name in needed):
        needed.add("ipw")
    return [name for name in METHODS if name in needed]


def _predictions(target: Target, learnt: Learnt) -> tuple[Sampling[Array] | None, Predictions]:
    view = learnt.views.estimate[0]
    own = target.predictions(view, view.predict_all(learnt.nuisances))
    if learnt.sampling is None:
        return None, own
    sampling = view.predict_all(learnt.sampling)
    columns = {"sampling_prob": sampling.validated}
    if sampling.obtained is not None:
        columns["obtained_prob"] = sampling.obtained
    if view.eligible is not None:
        columns["eligible_prob"] = view.eligible
    columns |= own.columns
    for kind, projection in learnt.projections.items():
        rows = zip(target.columns, view.predict(projection), strict=True)
        columns |= {f"projection_{kind}_{name}": values for name, values in rows}
    bounded = own.bounded | count_bounded(sampling, view)
    return sampling, replace(own, columns=columns, bounded=bounded)


def find_unused(analysis: Analysis[Target], options: Options) -> list[Unused]:
    reasons = {k: why for k, why in _idle_options(analysis).items() if options.is_set(k)}
    idle_arguments = (reasons | _idle_columns(analysis)).items()
    problems = [
        f"{k}= has no effect on this call: {why}. Leave it out." for k, why in idle_arguments
    ]
    used = {fitted.library for fitted in analysis.log if not fitted.has_own_learners}
    keys = [key for key, library in options.learners_by_key.items() if library is not None]
    served = {key: {key} for key in keys} | {"default": {*NUISANCES} - {*keys}}
    if idle := [key for key in keys if not served[key] & used]:
        subject = "learners=" if keys == ["default"] else f"In learners=, {idle}"
        fitted = f"only {sorted(used)}" if used else "no model with learners"
        problems.append(f"{subject} has no effect on this call, which fits {fitted}.")
    return [Unused(problem) for problem in problems]


def _idle_options(analysis: Analysis[Target]) -> dict[str, str]:
    """Why each would have no effect."""
    sample, estimates, cross_fit = analysis.sample, analysis.estimates, analysis.settings.cross_fit
    fitted = {(each.library, each.label) for each in analysis.log}
    with_variance = [estimates[method] for method in analysis.methods if estimates[method].scores]
    is_corrected = any(estimates[k].scores for k in analysis.methods if k != "naive")
    has_risk = any(estimand.is_risk for estimand in analysis.target.all_estimands())
    reasons = {}
    if sample.is_complete or not any(method.endswith("_imputation") for method in estimates):
        reasons["imputation_fit"] = "no method takes the imputation approach"
    if ("projection", "eem") not in fitted:
        reasons["eem_fit"] = "EEM's projection is not fitted"
    elif sample.ineligible is not None:
        reasons["eem_fit"] = "with eligible=, the projection is fitted on validated rows"
    if not any(library == "propensity" for library, _ in fitted):
        reasons["propensity_bound"] = "no propensity is fitted"
    if not fitted and cross_fit != "none":
        reasons["cross_fit"] = "no model is fitted"
    if not fitted:
        reasons["n_folds"] = "no model is cross-validated"
    if not fitted or cross_fit == "none":
        reasons["n_repeats"] = "nothing is cross-fitted"
    if not (is_corrected and not sample.is_complete) and not (has_risk and with_variance):
        reasons["interval"] = "no variance here has a phase-two part"
    if ("sampling", "") not in fitted:
        reasons["refine_sampling"] = (
            "no method here needs the probabilities, or every row was drawn"
        )
    return reasons


def _idle_columns(analysis: Analysis[Target]) -> dict[str, str]:
    sample, roles, reasons = analysis.sample, analysis.sample.roles, {}
    if roles.auxiliary and sample.is_complete:
        reasons["auxiliary"] = "every row is validated"
    elif roles.auxiliary and not any(fitted.library in _ON_RECORDS for fitted in analysis.log):
        reasons["auxiliary"] = "no model here reads the phase-one columns"
    if roles.stray_gaps and not any(analysis.columns[k].gaps.any() for k in roles.stray_gaps):
        reasons["stray_gaps"] = f"there are no gaps in {roles.stray_gaps}"
    if roles.fold_groups is not None and not analysis.log:
        reasons["fold_groups"] = "no model is cross-validated"
    return reasons
