"""Decide what about a fit deserves a warning, and say what to review next."""

from dataclasses import replace

import numpy as np

from twophase._core.learning import is_papers_eem
from twophase._core.target import all_estimands
from twophase._core.variance import Estimate, disagreement
from twophase._helpers import capitalised, listed
from twophase._inference.analysis import Analysis
from twophase._input.design import effective_size
from twophase._input.sample import arms_in_words
from twophase._types import Array, Remark

_BOUNDED_SHARE = 0.01
_NEARLY_CERTAIN, _NEARLY_CERTAIN_SHARE = 0.95, 0.05
_LEAST_ROWS, _LEAST_ROWS_OF_ARM = 20, 15  # effective ones
_LEAST_EVENTS, _LEAST_EVENTS_WITH_CELLS = 10, 5
_DOMINANT_SHARE = 0.5


def find_problems(analysis: Analysis) -> list[Remark]:
    problems = list(analysis.problems)
    for check in (
        _unknown,
        _lone_units,
        _bounds,
        _unsafe_eem,
        thin_evidence,
        _disagreement,
        _undefined,
    ):
        problems += check(analysis)
    return problems


def _unknown(analysis: Analysis) -> list[Remark]:
    problems, lead = {}, analysis.estimates[analysis.lead_method].unknown
    for method in analysis.methods:
        unknown = analysis.estimates[method].unknown
        if unknown is None or not unknown.any():
            continue
        if lead is not None and method not in (analysis.lead_method, "naive"):
            if (unknown & ~lead).any():
                fact = f"Separation leaves coefficients undefined for {method!r} that are not so"
                problems[method] = Remark(f"{fact} for {analysis.lead_method!r}.")
        else:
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


def _lone_units(analysis: Analysis) -> list[Remark]:
    lead, terms = analysis.estimates[analysis.lead_method], np.eye(len(analysis.target.columns))
    lost = np.flatnonzero(lead.lacks_variance(terms) & ~lead.is_unknown(terms))
    if not len(lost):
        return []
    names = [analysis.target.columns[k] for k in lost[:5]]
    unit = "row" if analysis.design.cluster is None else "cluster"
    fact = f"rest on a single {unit}, which cannot show its own error. They have no interval"
    problem = f"The terms {names}{' and others' * (len(lost) > 5)} {fact}. The others hold."
    return [Remark(f"{problem} If you need them, merge levels.", f"Some terms {fact}.")]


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
        floor = floor_in_words(analysis.predictions.floor, arms_in_words(sample.arm_labels))
        problem = (
            f"Poor overlap: {n_propensity:,} rows are almost sure of their arm, and their "
            f"propensity was bounded at {floor}. The effect for "
            "them is extrapolated, and intervals may be too narrow. "
            f"Consider {remedy}population='overlap', the patients who could be in either arm."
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


def floor_in_words(floor: tuple[float, ...], arms: list[str]) -> str:
    if np.ptp(floor) == 0:
        return f"{floor[0]:g} for each arm"
    return listed(f"{value:.2g} for the {arm} arm" for value, arm in zip(floor, arms, strict=True))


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
    """The ensemble has then moved to EEM, which is safe only if the probabilities are right."""
    if not analysis.estimates.keys() >= {"onestep_imputation", "eem"}:
        return []
    imputation, eem = analysis.estimates["onestep_imputation"], analysis.estimates["eem"]
    contrasts = analysis.target.contrasts / analysis.target.layout.base(eem.means)
    one, other = contrasts @ imputation.means, contrasts @ eem.means
    is_large = (one - other) ** 2 > np.diag(eem.covariance(contrasts))
    return [
        Remark(
            f"The two approaches disagree by more than chance: imputation gives {one[k]:.4g} and "
            f"EEM {other[k]:.4g}, so a model is wrong. Known probabilities protect EEM, and the "
            "ensemble follows it. Check them, add any column that steered the sampling, and try "
            "more flexible learners.",
            "The two approaches disagree by more than chance, so a model is wrong.",
        )
        for k in np.flatnonzero(is_large & (disagreement(imputation, eem, contrasts) == 1))[:1]
    ]


def _undefined(analysis: Analysis) -> list[Remark]:
    comparisons = [estimand for estimand in all_estimands(analysis.target) if estimand.has_null]

    def has_gap(means: Array) -> bool:
        return not np.isnan(means).any() and any(np.isnan(e.value_at(means)) for e in comparisons)

    affected = [method for method in analysis.methods if has_gap(analysis.estimates[method].means)]
    fact = f"An estimated risk or share is 0 or 1 for {affected}, so ratios on it are undefined."
    return [Remark(f"{fact} Validate more events.", fact)] if affected else []


def thin_evidence(analysis: Analysis) -> list[Remark]:
    """Only the first lack is named, since the later ones follow from it."""
    checks = [_uneven_weights, _thin_arm, _few_events, _dominant_row]
    if analysis.sampling is None:
        checks = [_dominant_row]
    elif analysis.sample.is_complete:
        checks = [_uneven_weights, _dominant_row]
    return next(([problem] for check in checks if (problem := check(analysis))), [])


def _uneven_weights(analysis: Analysis) -> Remark | None:
    size = effective_size(analysis.validated_weights)
    if size > _LEAST_ROWS - 1e-9:
        return None
    return Remark(
        f"The sampling weights are so uneven that the validated rows count as only {size:.0f}, "
        "and intervals may be too narrow. Validate more low-probability rows.",
        "The sampling weights are so uneven that intervals may be too narrow.",
    )


def _thin_arm(analysis: Analysis) -> Remark | None:
    if analysis.predictions.propensity is None:
        return None
    arms, names = analysis.validated_arms()[0], arms_in_words(analysis.sample.arm_labels)
    sizes = [*map(effective_size, analysis.arm_weights())]
    thinnest = int(np.argmin(sizes))
    if sizes[thinnest] > _LEAST_ROWS_OF_ARM - 1e-9:
        return None
    return Remark(
        f"Too few charts: the {arms[thinnest].sum():.0f} validated rows of the "
        f"{names[thinnest]} arm count as {sizes[thinnest]:.0f} once they "
        f"are weighted, and an interval needs {_LEAST_ROWS_OF_ARM}. It may be too narrow. Review "
        "more rows that the records place in that arm; next_wave picks them.",
        "Too few charts in an arm: intervals may be too narrow.",
    )


def _few_events(analysis: Analysis) -> Remark | None:
    target, least = analysis.target, _LEAST_EVENTS
    if _has_cells(analysis):
        if not any(estimand.has_null for estimand in all_estimands(target)):
            return None
        least = _LEAST_EVENTS_WITH_CELLS
    for kind, count in analysis.evidence.events.items():
        if 0 < count < least:  # none at all has its own warning
            return Remark(
                f"Too few charts: {kind} number only {count} among the validated rows, and an "
                f"interval needs {least}. It may be too narrow. Review more rows that the records "
                f"show as {kind}; next_wave picks them.",
                f"Too few charts show {kind}: intervals may be too narrow.",
            )
    return None


def _dominant_row(analysis: Analysis) -> Remark | None:
    lead = analysis.estimates[analysis.lead_method]
    if not lead.has_interval or analysis.evidence.is_bounded or _has_cells(analysis):
        return None
    share = np.min([terms**2 for terms in _standardised(lead, analysis)], axis=0).max(axis=0)
    if not share.max() > _DOMINANT_SHARE:
        return None
    advice = "" if analysis.sample.is_complete else " If they are right, review more rows like it."
    row = analysis.columns.describe(np.arange(len(share)) == share.argmax())
    return Remark(
        f"{capitalised(row)} alone makes {share.max():.0%} of the variance of an estimate. Check "
        f"its values; the interval leans on it.{advice}",
        "Most of the variance of an estimate comes from very few rows.",
    )


def _has_cells(analysis: Analysis) -> bool:
    return analysis.estimates[analysis.lead_method].answers is not None


def _standardised(lead: Estimate, analysis: Analysis) -> list[Array]:
    """Held-out and full-sample influence values, whose squares sum to one for each contrast.

    A row that stands out only when it is held out has not moved the estimate.
    """
    both = (lead, replace(lead, held_out=lead.corrected, leverage=None))
    contrasts = analysis.target.contrasts * ~lead.is_unknown(analysis.target.contrasts)[:, None]
    influences = [estimate.influence(contrasts)[0] for estimate in both]
    return [t / np.maximum(np.linalg.norm(t, axis=1, keepdims=True), 1e-150) for t in influences]
