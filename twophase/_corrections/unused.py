"""Find the options that a caller set, and that this analysis had no use for."""

from typing import Any

from twophase._corrections.analysis import Analysis
from twophase._nuisance.settings import NUISANCES
from twophase._types import Unused

_ON_RECORDS = {"projection", "outcome_imputation", "treatment_imputation", "sampling"}


def find_unused(analysis: Analysis) -> list[str]:
    used = _libraries_used(analysis)
    reasons = _unused_settings(analysis, used) | _unused_columns(analysis, used)
    problems: list[str] = [
        Unused(f"{name}= has no effect on this call: {reason}. Leave it out.")
        for name, reason in reasons.items()
    ]
    keys = analysis.settings.learner_keys
    served = {key: {key} for key in keys} | {"default": {*NUISANCES} - {*keys}}
    if idle := [key for key in keys if not served[key] & used]:
        subject = "learners=" if keys == ("default",) else f"In learners=, {idle}"
        fitted = f"only {sorted(used)}" if used else "no model with learners"
        problems.append(Unused(f"{subject} has no effect on this call, which fits {fitted}."))
    return problems


def _libraries_used(analysis: Analysis) -> set[str]:
    titles = {*analysis.learner_weights["model"]}
    if analysis.settings.refine_sampling:  # its model is fixed
        titles.discard("sampling")
    return {title.partition(" (")[0] for title in titles}


def _unused_settings(analysis: Analysis, used: set[str]) -> dict[str, str]:
    settings, sample, target = analysis.settings, analysis.sample, analysis.target
    titles, estimates = analysis.learner_weights["model"], analysis.estimates
    has_risk = any(e.is_risk for name in target.names for e in target.estimands(name))
    with_variance = {method for method in analysis.methods if estimates[method].scores}
    is_blendable = bool(with_variance - {"naive"}) and not sample.is_complete
    needs: dict[str, tuple[Any, str]] = {
        "imputation_fit": (
            any(title.startswith("outcome (") and "imputation" in title for title in titles),
            "no method takes the imputation approach",
        ),
        "eem_fit": (
            any(title.startswith("projection (") and "eem" in title for title in titles),
            "EEM's projection is not fitted",
        ),
        "propensity_bound": (used & {"propensity", "hazard"}, "no propensity is fitted"),
        "cross_fit": (len(titles) or settings.cross_fit == "none", "no model is fitted"),
        "n_folds": (len(titles), "no model is cross-validated"),
        "n_repeats": (len(titles) and settings.cross_fit != "none", "nothing is cross-fitted"),
        "interval": (
            is_blendable or (has_risk and with_variance),
            "no variance here has a phase-two part",
        ),
        "refine_sampling": (
            "sampling" in {*titles},
            "no method here needs the probabilities, or every row was drawn",
        ),
    }
    return {k: why for k, (is_used, why) in needs.items() if k in settings.chosen and not is_used}


def _unused_columns(analysis: Analysis, used: set[str]) -> dict[str, str]:
    sample, roles, reasons = analysis.sample, analysis.sample.roles, {}
    if roles.auxiliary and sample.is_complete:
        reasons["auxiliary"] = "every row is validated"
    elif roles.auxiliary and not used & _ON_RECORDS and not analysis.settings.refine_sampling:
        reasons["auxiliary"] = "no model here reads the phase-one columns"
    if roles.strata and sample.is_complete:
        reasons["strata"] = "it describes the sampling, and every row is validated"
    if roles.stray_gaps and not any(analysis.columns[k].gaps.any() for k in roles.stray_gaps):
        reasons["stray_gaps"] = f"there are no gaps in {roles.stray_gaps}"
    if roles.fold_groups is not None and analysis.learner_weights.empty:
        reasons["fold_groups"] = "no model is cross-validated"
    return reasons
