"""Say when the validated rows are too few for an interval to hold, and what to review next."""

from dataclasses import replace

import numpy as np

from twophase._analysis.analysis import Analysis
from twophase._corrections.estimates import Estimate
from twophase._results.diagnostics import validated_rows
from twophase._sampling.design import effective_size
from twophase._types import Array, Remark
from twophase._words import capitalised

_LEAST_ROWS, _LEAST_ROWS_OF_ARM = 20, 15  # effective ones
_LEAST_EVENTS, _LEAST_EVENTS_WITH_EXACT_LIMITS = 10, 5
_DOMINANT_SHARE = 0.5
_ROWS_FOR_SKEWNESS = 25  # Cochran's (1977) rule: so many times the squared skewness
_NOTABLE_SKEWNESS = 0.1  # of the estimate itself


def thin_evidence(analysis: Analysis) -> list[Remark]:
    """Only the first lack is named, since the later ones follow from it."""
    checks = [_uneven_weights, _thin_arm, _few_events, _dominant_row, _long_tail]
    if analysis.sampling is None:
        checks = [_dominant_row]
    elif analysis.sample.is_complete:
        checks = [_uneven_weights, _dominant_row]
    if analysis.target.has_bounded_scores:
        checks = [check for check in checks if check not in (_dominant_row, _long_tail)]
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
    arms, weights, propensity = validated_rows(analysis)
    names = analysis.target.arm_words
    sizes = [
        effective_size((weights / g)[arm == 1]) for arm, g in zip(arms, propensity, strict=True)
    ]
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
    if _has_exact_limits(analysis):
        if not any(estimand.has_null for estimand in target.all_estimands()):
            return None
        least = _LEAST_EVENTS_WITH_EXACT_LIMITS
    for kind, count in target.count_events().items():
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
    if not lead.scores or _has_exact_limits(analysis):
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


def _long_tail(analysis: Analysis) -> Remark | None:
    """In a comparison, the two sides' tails cancel."""
    lead, sample = analysis.estimates[analysis.lead_method], analysis.sample
    compares = any(estimand.has_null for estimand in analysis.target.all_estimands())
    if compares or sample.arm_labels or sample.true.is_binary or not lead.scores:
        return None
    terms = _standardised(lead, analysis)[0][0]
    if abs((terms**3).sum()) < _NOTABLE_SKEWNESS:
        return None
    weights, known = analysis.validated_weights, analysis.design.known
    skewness = _skewness(terms[known] / weights, weights)
    needed, size = _ROWS_FOR_SKEWNESS * skewness**2, effective_size(weights)
    if size >= needed:
        return None
    return Remark(
        f"Too few charts: what the records miss of {sample.roles.outcome!r} has a long tail. The "
        f"validated rows count as {size:.0f}, and an interval needs about {needed:.0f}. It may "
        f"lie too {'low' if skewness > 0 else 'high'}. Review more rows, above all those whose "
        "records are extreme; next_wave picks them.",
        "Too few charts for the long tail of what the records miss: the interval may be off.",
    )


def _has_exact_limits(analysis: Analysis) -> bool:
    return analysis.estimates[analysis.lead_method].answers is not None


def _standardised(lead: Estimate, analysis: Analysis) -> list[Array]:
    """Held-out and full-sample influence values, whose squares sum to one for each contrast.

    A row that stands out only when it is held out has not moved the estimate.
    """
    both = (lead, replace(lead, held_out=lead.scores))
    influences = [estimate.influence(analysis.target.contrasts)[0] for estimate in both]
    return [t / np.maximum(np.linalg.norm(t, axis=1, keepdims=True), 1e-150) for t in influences]


def _skewness(values: Array, weights: Array) -> float:
    centred = values - np.average(values, weights=weights)
    second, third = (np.average(centred**power, weights=weights) for power in (2, 3))
    return float(third / second**1.5) if second else 0.0
