"""A Cox model whose strata hold too few validated rows to stand for their risk sets.

The risk sets are then those of the whole cohort, imputed. Each validated row corrects the score by
its residual: its true score against those risk sets, less its imputed one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from twophase._core.correction import counted_eligible
from twophase._core.fitter import Fitter
from twophase._core.target import Moments, Needs, Scores
from twophase._core.views import Model, View
from twophase._input.design import effective_size
from twophase._input.formulas.terms import Table
from twophase._targets.coefficients import Coefficients, Nuisances
from twophase._targets.imputer import Imputations
from twophase._targets.likelihoods import Cox, fit_model, weight_at_risk
from twophase._targets.model_rows import ModelRows
from twophase._types import Approach, Array

_LEAST_STRATA, _HANDFUL = 5, 10
_DRAWN_ROWS, _LEAST_DRAWS, _MOST_DRAWS = 60_000, 4, 10
_LARGE = 30  # validated rows in a stratum
_MOST_BIAS = 0.4  # standard errors
_LEAST_CORRELATION = 0.6  # of a predictor with its proxy
_FLATTEST = 100  # times the first variance; beyond it the coefficients are running away
_MAX_STEPS, _SETTLED = 20, 0.05  # of a standard error


def choose_target(model: ModelRows, weigh: Callable[[], Array]) -> Coefficients:
    """Impute the risk sets of many strata if that can be done; else weight, if that is unbiased.

    ``weigh`` gives the sampling weights.
    """
    sample = model.sample
    if model.family != "cox" or sample.is_complete:
        return Coefficients(model)
    table, rows = model.validated(sample)
    n_strata, n_charts = len(np.unique(table.strata)), sample.charts.sum()
    if n_strata < max(_LEAST_STRATA, np.sqrt(n_charts) / 4):
        return Coefficients(model)
    reason = "" if model.are_strata_whole else _why_not_imputed(model)
    if not reason:
        return SmallStrata(model)
    if n_strata <= _HANDFUL and n_charts >= _LARGE * n_strata:
        return Coefficients(model)
    # Raking's bias goes as strata / rows even with equal weights, and its error as 1 / √rows.
    is_large = len(rows) >= n_strata**2
    if is_large and _weighting_bias(table, weigh()[rows], n_strata) < _MOST_BIAS:
        return Coefficients(model)
    raise ValueError(
        f"The {n_strata:,} strata hold {n_charts / n_strata:.1f} validated rows on average, too "
        f"few for a weighted Cox model. Nor can their risk sets be imputed, since {reason}. "
        "Validate whole strata, merge strata, or leave out strata() and pass cluster=."
    )


def _why_not_imputed(model: ModelRows) -> str:
    """No correction by single rows makes up for the wrong rows at risk, or for blind guesses."""
    sample, formula, roles = model.sample, model.formula, model.sample.roles
    at_risk = {roles.eligible, formula.special["time"], formula.special.get("entry")}
    at_risk |= model.terms.columns_of(formula.strata)
    for name in sample.phase_two:
        if name in at_risk:
            return f"{name!r} decides who is at risk, and is known on validated rows only"
        if name == roles.outcome:  # the score is linear in it
            continue
        pairs = [pair for own, _, _, pair in sample.proxy_pairs if own == name]
        if not any(
            abs(pd.DataFrame(pair.T).corr().to_numpy()[0, 1]) >= _LEAST_CORRELATION
            for pair in pairs
        ):
            return (
                f"{name!r} has no proxy whose correlation with it is {_LEAST_CORRELATION} or more"
            )
    return ""


def _weighting_bias(table: Table, weight: Array, n_strata: int) -> float:
    """About how many standard errors unequal weights move a log hazard ratio of one.

    An event takes the wrong share of its own risk set, by as much as its weight is unusual.
    """
    is_event = table.y > 0
    if not is_event.any():
        return 0.0
    own, times = weight[is_event], table.time[is_event]
    at_risk = own @ weight_at_risk(table, weight, times) / n_strata
    shift = own @ np.abs(own - np.average(weight, weights=weight)) / at_risk
    return float(shift / np.sqrt(1 / effective_size(own) + 1 / effective_size(weight)))


@dataclass(frozen=True)
class _RiskSets:
    """The likelihood on ``n_draws`` imputed cohorts, each with ``n_strata`` strata of its own."""

    fit: Cox
    n_draws: int
    n_strata: int

    def influence(self, table: Table) -> Array:
        """Of these rows, had they been in the risk sets."""
        copies = (
            replace(table, strata=table.strata + k * self.n_strata) for k in range(self.n_draws)
        )
        values = sum((self.fit.influence(each) for each in copies), np.zeros(())) / self.n_draws
        return np.where(np.isfinite(values), values, self.fit.coef[:, None])

    def event_influence(self, clusters: Array | None = None) -> Array:
        """Of the cohort's rows, over their draws."""
        copies = None if clusters is None else np.tile(clusters, self.n_draws)
        values = self.fit.event_influence(copies)
        return values.reshape(len(values), self.n_draws, -1).mean(axis=1)


@dataclass(frozen=True)
class _Solution:
    """The risk sets at the coefficients that solve the corrected score, and φ there.

    ``by_event`` is φ with each risk set's share on its event, whatever the clusters.
    """

    risk_sets: _RiskSets
    guess: Array
    by_event: Array
    unknown: Array


class SmallStrata(Coefficients):
    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances]:
        fitted: dict[Approach, Nuisances] = {}
        if "naive" in needs.approaches:
            fitted["naive"] = self._fit_naive(fitter)
        if needs.approaches != ["naive"]:
            imputations = replace(self.imputer, extra_features=self._of_strata()).fit(fitter)
            solve = partial(self._solve, imputations)

            def solved(view: View) -> _Solution:
                """Risk sets need every row, so a view of the working rows borrows the cohort's."""
                return (view if view.is_cohort else fitter.views.estimate[0]).predict(solve)

            fitted["weighting"] = Nuisances(self._validated, solved, True, imputations)
            fitted["imputation"] = fitted["weighting"]
        return fitted

    def scores(self, view: View, nuisances: Nuisances) -> Scores:
        if not nuisances.is_weighted:
            return super().scores(view, nuisances)
        assert nuisances.imputations is not None
        solution, known = nuisances.fit, view.design.known
        guess, by_event = (
            values if view.is_cohort else view.split.working(values)
            for values in (solution.guess, solution.by_event)
        )
        chi = np.full(guess.shape, np.nan)
        chi[:, known] = guess[:, known] + self._residual(
            view, nuisances.imputations, solution.risk_sets, by_event[:, known]
        )
        return Scores(chi, guess, unknown=solution.unknown)

    def moments(self, view: View, nuisances: Nuisances) -> Moments | None:
        return None

    def _needs_all_rows(self) -> bool:
        return False  # every method has the cohort's information

    def _scorer(self, nuisances: Nuisances) -> Callable[[Table], Array]:
        return nuisances.fit.risk_sets.influence

    def _of_strata(self) -> Model:
        """What a row's stratum tells of it: the other rows' mean records, and its event less the
        cumulative hazard, which tells more than its time does (White and Royston 2009)."""
        sample, table = self.sample, self.model.with_borrowed_values(self.sample)
        strata = np.unique(table.strata, return_inverse=True)[1]
        n_others = np.maximum(np.bincount(strata) - 1, 1)[strata]
        records = sample.phase_one[sample.record_columns]
        features = [(np.bincount(strata, own)[strata] - own) / n_others for own in records]
        has_times = not {*self.model.formula.special.values()} & {*sample.phase_two}
        if has_times and sample.seen_outcome is not None and (sample.seen_outcome > 0.5).any():
            table = replace(table, y=1.0 * (sample.seen_outcome > 0.5), x=0 * table.time[None])
            null = Cox(table, np.ones(len(sample)), [""], coef=np.zeros(1))
            features.append(null.martingale_residuals())
        values = np.reshape(features, (-1, len(sample)))
        return lambda view: values if view.is_cohort else view.split.working(values)

    def _solve(self, models: Imputations, view: View) -> _Solution:
        imputations, known = view.predict_all(models), view.design.known
        risk_sets = self._impute_risk_sets(view, imputations)
        counted = counted_eligible(view.design, view.prob, view.eligible)
        weight = np.isin(known, view.known) * view.design.share()[known] / view.prob[known]
        weight /= view.design.share() @ counted
        limit = _FLATTEST * np.diag(risk_sets.fit.inverse)
        for _ in range(_MAX_STEPS):
            if self.model.are_strata_whole and not view.split.settings.ridge:
                # The corrected score then has the slope of the true risk sets, not the imputed.
                table, rows = view.predict(self._validated)
                own = view.design.mass[rows] / view.prob[rows]
                risk_sets.fit.inverse = Cox(table, own, self.names, coef=risk_sets.fit.coef).inverse
            guess = risk_sets.event_influence()
            residual = self._residual(view, imputations, risk_sets, guess[:, known])
            coef = view.design.mean(guess, counted) + residual @ weight
            se = np.sqrt(
                np.diag(risk_sets.fit.inverse) / len(view.sample) + residual**2 @ weight**2
            )
            if view.split.settings.ridge or (abs(coef - risk_sets.fit.coef) <= _SETTLED * se).all():
                clusters = view.design.cluster
                spread = guess if clusters is None else risk_sets.event_influence(clusters)
                return _Solution(
                    risk_sets, spread, guess, risk_sets.fit.unknown | self._unseen(view)
                )
            if not np.isfinite(coef).all():
                break
            risk_sets = replace(risk_sets, fit=risk_sets.fit.at(coef))
            if not (np.abs(np.diag(risk_sets.fit.inverse)) <= limit).all():
                break
        raise ValueError(
            "The strata hold too few validated rows for the Cox model to have a solution. Validate "
            "more rows or whole strata, merge strata, or adjust for them as a term."
        )

    def _impute_risk_sets(self, view: View, imputations: Imputations) -> _RiskSets:
        mass = view.eligible_mass
        n_draws = int(np.clip(_DRAWN_ROWS // len(mass), _LEAST_DRAWS, _MOST_DRAWS))
        rows = np.tile(np.arange(len(mass)), n_draws)
        values = {name: given[rows] for name, given in view.sample.values["true"].items()}
        values |= self.imputer.draw(view, imputations, n_draws)
        table, n_strata = self.model.terms.table(values, is_imputed=True), self.model.terms.n_strata
        strata = table.strata + n_strata * (np.arange(len(rows)) // len(mass))
        x, offset = (np.where(np.isfinite(v), v, 0.0) for v in (table.x, table.offset))
        table = replace(table, x=x, offset=offset, strata=strata)
        return _RiskSets(Cox(table, mass[rows], self.names), n_draws, n_strata)

    def _unseen(self, view: View) -> Array:
        """The terms of which the validated rows say nothing, so that only imputations would."""
        table, rows = view.predict(self._validated)
        if view.split.settings.ridge:
            return np.zeros(len(self.names), dtype=bool)
        if not self.model.are_strata_whole:
            table = replace(table, strata=np.zeros(len(rows), dtype=int))
        return fit_model("cox", table, np.ones(len(rows)), self.names, 0.0).unknown

    def _residual(
        self, view: View, imputations: Imputations, risk_sets: _RiskSets, by_event: Array
    ) -> Array:
        """χ - φ on the validated rows. Strata that were read whole have their true risk sets."""
        (table, rows), fit = view.predict(self._validated), risk_sets.fit
        if self.model.are_strata_whole:
            true = Cox(table, view.design.mass[rows], self.names, coef=fit.coef)
            return fit.coef[:, None] + fit.inverse @ true.event_scores() - by_event
        residual = risk_sets.influence(table)
        for chance, values in self.imputer.versions(view, imputations, rows):
            imputed = self.model.terms.table(values, is_imputed=True)
            residual -= chance * risk_sets.influence(imputed)
        return residual
