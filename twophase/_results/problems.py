"""Decide what about a fit deserves a warning, and say it in plain words."""

import numpy as np

from twophase._analysis.analysis import Analysis
from twophase._analysis.projection import is_papers_eem
from twophase._corrections.variance import observed_covariance
from twophase._results.evidence import thin_evidence
from twophase._results.inference import ROUNDING
from twophase._types import Array, Remark

_BOUNDED_SHARE = 0.01
_SURPRISING_Z = 3.0
_NEARLY_CERTAIN, _NEARLY_CERTAIN_SHARE = 0.95, 0.05


def find_problems(analysis: Analysis) -> list[Remark]:
    problems = list(analysis.problems)
    for check in (_unknown, _bounds, _unsafe_eem, thin_evidence, _disagreement, _out_of_range):
        problems += check(analysis)
    return problems


def _unknown(analysis: Analysis) -> list[Remark]:
    problems = {}
    for method in analysis.methods:
        unknown = analysis.estimates[method].unknown
        if unknown is not None and unknown.any():
            names = [analysis.target.columns[k] for k in np.flatnonzero(unknown)]
            rows = "the records" if method == "naive" else "the validated rows"
            problems[rows] = Remark(
                f"Separation: in {rows}, the terms {names} predict the response perfectly or say "
                "nothing of it, so their coefficients are undefined. The others hold. Merge "
                "levels, or validate more events. If all levels of a category are named, the fault "
                "is in its reference level: choose another.",
                f"Separation: in {rows}, some coefficients are undefined. The others hold.",
            )
    return list(problems.values())


def _bounds(analysis: Analysis) -> list[Remark]:
    sample, counts = analysis.sample, dict(analysis.predictions.bounded)
    n_sampling = counts.pop("sampling_prob", 0) + counts.pop("obtained_prob", 0)
    counts.pop("propensity_naive", None)  # says nothing about the true treatment
    n_censored = counts.pop("uncensored_prob", 0)
    n_propensity = max(counts.values(), default=0)
    n_predicted = len(sample) if sample.covariates_always_seen else sample.validated.sum()
    problems = []
    remedy = "" if analysis.settings.propensity_bound is None else "propensity_bound='auto', or "
    if n_propensity > _BOUNDED_SHARE * n_predicted:
        problem = (
            f"Poor overlap: {n_propensity:,} rows are almost sure of their arm, and their "
            f"propensity was bounded at {analysis.predictions.floor}. The effect for "
            "them is extrapolated, and intervals may be too narrow. "
            f"Consider {remedy}restricting the cohort to those who could be in either arm."
        )
        public = (
            "Poor overlap: the effect is extrapolated to rows that were all but sure of an arm."
        )
        problems.append(Remark(problem, public))
    if n_censored > _BOUNDED_SHARE * len(analysis.design.known):
        fact = (
            "validated rows had little chance of staying uncensored to the horizon, so their risk "
            "is extrapolated."
        )
        problems.append(Remark(f"{n_censored:,} {fact} Choose an earlier horizon.", f"Some {fact}"))
    if n_sampling > _BOUNDED_SHARE * len(sample):
        fact = (
            "rows had almost no chance of being validated, and their estimated probability was "
            "bounded. Validate some rows like them, or give the true probabilities."
        )
        problems.append(Remark(f"{n_sampling:,} {fact}", f"Some {fact}"))
    return problems


def _unsafe_eem(analysis: Analysis) -> list[Remark]:
    if not is_papers_eem(analysis.target, analysis.settings) or "eem" not in analysis.estimates:
        return []
    prob = analysis.prob[analysis.design.known]
    near = (prob > _NEARLY_CERTAIN) & (prob < 1 - 1e-8)
    if near.mean() <= _NEARLY_CERTAIN_SHARE:
        return []
    fact = (
        "validated rows had a probability just under one, where the paper's form of EEM divides by "
        "almost zero. 'eem' and the ensemble may be far off."
    )
    return [Remark(f"{near.sum():,} {fact} Pass eem_fit='validated'.", f"Some {fact}")]


def _disagreement(analysis: Analysis) -> list[Remark]:
    """The ensemble weighs variance alone, so it cannot see that one of its parts is biased."""
    if not analysis.estimates.keys() >= {"onestep_imputation", "eem"}:
        return []
    contrasts, design = analysis.target.contrasts, analysis.design
    imputation, eem = analysis.estimates["onestep_imputation"], analysis.estimates["eem"]
    theirs = eem.influence(contrasts)
    gaps = [a - b for a, b in zip(imputation.influence(contrasts), theirs, strict=True)]
    noise, se = (np.sqrt(np.diag(observed_covariance(design, terms))) for terms in (gaps, theirs))
    one, other = contrasts @ imputation.means, contrasts @ eem.means
    return [
        Remark(
            f"The two approaches disagree by more than chance: imputation gives {one[k]:.4g} and "
            f"EEM {other[k]:.4g}, so a model is wrong. Check the sampling probabilities, add any "
            "column that steered the sampling, and try more flexible learners.",
            "The two approaches disagree by more than chance, so a model is wrong.",
        )
        for k in np.flatnonzero(np.abs(one - other) > np.maximum(_SURPRISING_Z * noise, se))[:1]
    ]


def _out_of_range(analysis: Analysis) -> list[Remark]:
    estimands = analysis.target.all_estimands()

    def is_out(means: Array) -> bool:
        if np.isnan(means).any():
            return False
        risks = np.array([e.value_at(means) for e in estimands if e.is_risk and not e.lowest])
        comparisons = [e.value_at(means) for e in estimands if e.has_null]
        return bool(np.isnan(comparisons).any() or (np.abs(risks - 0.5) > 0.5 + ROUNDING).any())

    affected = [method for method in analysis.methods if is_out(analysis.estimates[method].means)]
    if not affected:
        return []
    tmle_helps = "tmle" not in affected and not analysis.target.why_unavailable("tmle")
    advice = "; 'tmle' cannot overshoot the bounds" if tmle_helps else ""
    problem = (
        f"An estimated risk or share is outside (0, 1) for {affected}, so any ratios built on it "
        f"are undefined. Validate more events{advice}."
    )
    return [Remark(problem, f"An estimated risk or share is outside its range for {affected}.")]
