"""Add a covariate for each threshold or quick wave, which smooth learners would miss."""

from dataclasses import replace

import numpy as np

from twophase._data.sample import Sample, Variables, free_arms, is_binary
from twophase._nuisance.records import WINSOR
from twophase._nuisance.scan import Term, find_terms
from twophase._nuisance.settings import Settings
from twophase._sampling.design import Design
from twophase._types import Array, Remark

_MOST_ROWS = 10_000  # of the validated rows, and of the others


def with_sharp_terms(sample: Sample, design: Design, settings: Settings) -> Sample:
    """The sample, with the terms in X and Z and a note on them. A user's library gets none."""
    seen = [j for j in range(len(sample.covariate_names)) if j not in sample.unseen_covariates]
    if not seen or any(settings.libraries.values()):
        return sample
    rows = _scanned_rows(design, settings.seed)
    groups = _responses(sample, rows, with_validated=settings.cross_fit != "full")
    clusters = None if design.fold_groups is None else design.fold_groups[rows]
    terms = find_terms(sample.true.covariates.take(rows, axis=1)[seen], groups, clusters)
    terms = [replace(term, column=seen[term.column]) for term in terms]
    if not terms:
        return sample
    values = np.array([term.at(sample.true.covariates) for term in terms])
    labels, phrases = zip(*(_describe(t, sample.covariate_names) for t in terms), strict=True)
    # X is the head of Z unless some of it is unseen, and is then not stored twice.
    is_head = sample.true.covariates.base is sample.phase_one
    place = len(sample.covariate_names) if is_head else len(sample.phase_one_names)
    phase_one = np.vstack([sample.phase_one[:place], values, sample.phase_one[place:]])
    names, recorded = sample.phase_one_names, sample.recorded
    if is_head:
        true = replace(sample.true, covariates=phase_one[: place + len(values)])
    else:
        true = _extended(sample.true, values)
    if recorded is not None and recorded.covariates is sample.true.covariates:
        recorded = replace(recorded, covariates=true.covariates)
    elif recorded is not None:
        recorded = _extended(recorded, values)
    note = f"A search of the data added these covariates: {'; '.join(phrases)}."
    return replace(
        sample,
        true=true,
        recorded=recorded,
        covariate_names=[*sample.covariate_names, *labels],
        covariate_sources=[
            *sample.covariate_sources,
            *(sample.covariate_sources[term.column] for term in terms),
        ],
        phase_one=phase_one,
        phase_one_names=[*names[:place], *labels, *names[place:]],
        notes=(
            *sample.notes,
            Remark(note, "A search of the data added steps or waves in covariates."),
        ),
    )


def _scanned_rows(design: Design, seed: int) -> Array:
    rng, parts = np.random.default_rng(seed), []
    for is_in in (design.validated, ~design.validated):
        rows = np.flatnonzero(is_in)
        parts.append(
            rng.choice(rows, _MOST_ROWS, replace=False) if len(rows) > _MOST_ROWS else rows
        )
    return np.sort(np.concatenate(parts))


def _responses(sample: Sample, rows: Array, with_validated: bool) -> list[Array]:
    """The records, then the true values. Given the records, validated rows need no weights."""
    arms = None if sample.seen_arms is None else free_arms(sample.seen_arms)
    responses, true = [arms, sample.seen_outcome, sample.seen_time], sample.true
    if with_validated and not sample.is_complete:
        responses += [free_arms(true.arms), true.outcome, true.time]
    groups = [np.atleast_2d(values[..., rows]) for values in responses if values is not None]
    return [_scaled(group) for group in groups if not np.isnan(group[0]).all()]


def _scaled(group: Array) -> Array:
    seen = group[:, ~np.isnan(group[0])]
    if is_binary(seen):
        return group
    ordered, tail = np.sort(seen[0]), int(WINSOR * seen.shape[1])
    low, high = ordered[tail], ordered[-1 - tail]
    return (group.clip(low, high) - low) / (high - low or 1.0)


def _extended(variables: Variables, values: Array) -> Variables:
    return replace(variables, covariates=np.vstack([variables.covariates, values]))


def _describe(term: Term, names: list[str]) -> tuple[str, str]:
    """A label for the term's column, and words for the note."""
    name = names[term.column]
    if term.heights is None:
        return f"{name} is above {term.knots[0]:.6g}", f"a step in {name!r} at {term.knots[0]:.6g}"
    return f"{name} is curved", f"a flexible curve in {name!r}"
