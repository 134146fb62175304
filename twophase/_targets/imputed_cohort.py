"""A regression on every row's imputed versions: where the one-step estimator starts from.

Its information stands for the true one, which a few charts would give badly for many terms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from twophase._core.correction import counted_eligible
from twophase._core.leverage import Shortfall
from twophase._core.variance import unit_spectrum
from twophase._core.views import View
from twophase._helpers import blocks
from twophase._input.design import totals_by
from twophase._input.formulas.terms import Table
from twophase._targets.imputer import Imputations, Imputer
from twophase._targets.likelihoods import (
    Likelihood,
    check_response,
    fit_model,
    unidentified,
)
from twophase._targets.model_rows import ModelRows
from twophase._types import Array

_MOST_VERSIONS, _OF_A_CHART = 100_000, 8  # with more in all, some are drawn; at least one a row
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly from 0 to 1
_MAX_STEPS, _CLEAR_Z = 10, 3.0
_LEAST_KEPT = 0.25  # of the information, which a noisy correction could make negative
_PARTS = 10  # of the charts, whose scatter shows the noise in their information


@dataclass(frozen=True)
class Start:
    """``fit`` scores the validated rows, and ``anchor`` imputed ones, at the same coefficients.

    With clusters, ``information`` is as in `Scores`.
    """

    fit: Likelihood
    anchor: Likelihood
    shortfall: Shortfall
    information: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class _Versions:
    table: Table
    owner: Array
    chance: Array


def find_start(
    model: ModelRows, imputer: Imputer, view: View, imputed: Imputations[Array]
) -> Start:
    """Coefficients within noise of the corrected score's root.

    One step from there is steadier than the root itself, which need not even exist.
    """
    charts = model.validated(view.sample)[0]
    check_response(model.family, charts)
    versions = _impute(model, imputer, view, imputed)
    weight = view.eligible_mass[versions.owner] * versions.chance
    cohort = fit_model(model.family, versions.table, weight, model.terms.names, 0.0)
    cohort.unknown = cohort.unknown | _unchecked(model, charts)
    is_term = ~cohort.unknown & (np.array(model.terms.names) != "Intercept")
    least = np.inf
    for _ in range(_MAX_STEPS):
        start, step, noise = _step(model, view, cohort, charts, versions)
        distance = _distance(step, noise, ~cohort.unknown)
        if np.isfinite(least) and not distance < least:
            break
        best, at_best, least = start, cohort, distance
        is_clear = step**2 > _CLEAR_Z**2 * np.diag(noise)
        if not (distance > len(step) or is_clear[is_term].any()):
            break
        cohort = cohort.at(cohort.coef + np.where(cohort.unknown, 0.0, step))
    if view.design.cluster is None:
        return best
    return replace(best, information=(at_best.information_by_row(), versions.owner))


def _impute(
    model: ModelRows, imputer: Imputer, view: View, imputed: Imputations[Array]
) -> _Versions:
    """A drawn version stands for those that were not."""
    design = view.design
    is_all = len(imputer.cells) * len(imputed.shifts) * len(design) <= _MOST_VERSIONS
    count = np.maximum(_MOST_VERSIONS / len(design), np.where(design.validated, _OF_A_CHART, 1))
    reached = design.in_order().argsort() * _GOLDEN % 1
    owners, chances, parts = [], [], []
    for chance, values in imputer.versions(view, imputed):
        drawn = np.ones(len(design)) if is_all else np.minimum(count * chance, 1)
        rows, reached = np.flatnonzero(reached + drawn >= 1), (reached + drawn) % 1
        owners.append(rows)
        chances.append(chance[rows] / drawn[rows])
        parts.append(
            {name: values[name][rows] for name in [*imputer.discrete, *imputer.continuous]}
        )
    owner, chance = np.concatenate(owners), np.concatenate(chances)
    values = {name: given[owner] for name, given in view.sample.values["true"].items()}
    values |= {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    table = model.imputed(view, owner, values)
    del values
    is_sound = np.isfinite(table.x.sum(axis=0) + table.y + table.offset)
    if is_sound.all():
        return _Versions(table, owner, chance)
    return _Versions(table.take(is_sound), owner[is_sound], chance[is_sound])


def _unchecked(model: ModelRows, charts: Table) -> Array:
    """Terms that would rest on imputations alone: no chart has them, or an event with them."""
    unchecked = unidentified(charts.x, model.family == "cox")
    if model.family != "gaussian" and model.sample.roles.outcome in model.sample.phase_two:
        for needing, rows in model.levels(charts.x):
            y = charts.y[rows]
            if len(y) and (not y.any() or (model.family == "binomial" and y.min() == 1)):
                unchecked[needing] = True
    return unchecked


def _step(
    model: ModelRows, view: View, cohort: Likelihood, charts: Table, versions: _Versions
) -> tuple[Start, Array, Array]:
    """From the cohort's coefficients: the step, and roughly its covariance."""
    design, known = view.design, view.design.known
    counted = counted_eligible(design, view.prob, view.eligible) * design.mass
    weight = design.mass[known] / view.prob[known] / counted.sum()
    own = np.flatnonzero(design.validated[versions.owner])
    theirs = _Versions(
        versions.table.take(own), np.searchsorted(known, versions.owner[own]), versions.chance[own]
    )
    fit = cohort.on(charts, weight)
    part = design.in_order(design.validated).argsort() % _PARTS
    imputed = cohort.information_of(theirs.table, weight[theirs.owner] * theirs.chance)
    sides = (cohort.information_of(charts, weight), part), (imputed, part[theirs.owner])
    fit.inverse = _corrected_inverse(cohort.inverse, *sides)
    anchor = model.for_imputed_rows(fit)
    expected = totals_by(theirs.owner, anchor.scores(theirs.table) * theirs.chance, len(known))
    residual = (fit.scores(charts) - expected) * weight
    step, noise = residual.sum(axis=1), residual @ residual.T
    unread = np.maximum(1 - view.prob[known], 0)
    shortfall = _shortfall(
        cohort.inverse, imputed, (weight * unread)[theirs.owner], residual * np.sqrt(unread)
    )
    for some in blocks(len(versions.owner), len(step)):
        scores, owner = anchor.scores(versions.table.take(some)), versions.owner[some]
        share = versions.chance[some] / counted.sum()
        step += scores @ (share * counted[owner])
        scores *= np.sqrt(share / counted.sum()) * design.mass[owner]
        noise += scores @ scores.T
    return Start(fit, anchor, shortfall), fit.inverse @ step, fit.inverse @ noise @ fit.inverse


def _shortfall(inverse: Array, terms: Array, weight: Array, residual: Array) -> Shortfall:
    """``terms`` are the charts' weighted vectors of information. A residual's variance is taken
    to be the same multiple of its row's information everywhere."""
    pulls = inverse @ terms
    size = ((inverse @ residual) * residual).sum() / ((pulls * terms).sum(axis=0) @ weight or 1.0)
    return Shortfall(inverse, pulls @ pulls.T, size * (pulls * weight) @ pulls.T)


def _corrected_inverse(
    inverse: Array, charts: tuple[Array, Array], versions: tuple[Array, Array]
) -> Array:
    """Wrong imputations give the wrong information. The charts mend it as far as they show that.

    They and their versions come as vectors of information, and the part that each is in.
    """
    size, values, directions = unit_spectrum(inverse)
    root = size[:, None] * directions * np.sqrt(np.maximum(values, 0))
    true, imputed = root.T @ charts[0], root.T @ versions[0]

    def by_part() -> Iterator[Array]:
        for k in range(_PARTS):
            seen, guessed = true[:, charts[1] == k], imputed[:, versions[1] == k]
            yield seen @ seen.T - guessed @ guessed.T

    gap = true @ true.T - imputed @ imputed.T
    noise = sum(((each - gap / _PARTS) ** 2).sum() for each in by_part()) * _PARTS / (_PARTS - 1)
    changes, axes = np.linalg.eigh(gap * max(1 - noise / max((gap**2).sum(), 1e-300), 0))
    root = root @ axes / np.sqrt(np.maximum(1 + changes, _LEAST_KEPT))
    return root @ root.T


def _distance(step: Array, noise: Array, is_known: Array) -> float:
    """Mahalanobis's, squared."""
    size, values, directions = unit_spectrum(noise[np.ix_(is_known, is_known)])
    along = step[is_known] / np.where(size > 0, size, np.inf) @ directions
    return float((along**2 / np.maximum(values, 1e-12)).sum())
