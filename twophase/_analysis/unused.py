"""Find the options that a caller set, and that this analysis had no use for."""

from twophase._analysis.analysis import Analysis
from twophase._nuisance.settings import NUISANCES, Options
from twophase._targets.base import Target
from twophase._types import Unused

_ON_RECORDS = {"projection", "outcome_imputation", "treatment_imputation", "sampling"}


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
