"""A Cox model whose strata hold too few validated rows to stand for their risk sets.

The risk sets are then those of the whole cohort, imputed. Each validated row corrects the score by
its residual: its true score against those risk sets, less its imputed one.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from twophase._core.correction import counted_eligible
from twophase._core.fitter import Fitter
from twophase._core.target import Moments, Needs, Scores
from twophase._core.views import Model, View
from twophase._input.formulas.terms import Table
from twophase._targets.coefficients import Coefficients, Nuisances
from twophase._targets.imputer import Imputations
from twophase._targets.likelihoods import Cox, fit_model
from twophase._targets.model_rows import ModelRows
from twophase._types import Approach, Array, Remark

_LEAST_STRATA = 5
_DRAWN_ROWS, _LEAST_DRAWS, _MOST_DRAWS = 60_000, 4, 10
_LEAST_FOR_WEIGHTING, _ENOUGH_FOR_WEIGHTING = 10, 30  # validated rows in a stratum
_FLATTEST = 100  # times the first variance; beyond it the coefficients are running away
_MAX_STEPS, _SETTLED = 20, 0.05  # of a standard error


def choose_target(model: ModelRows) -> Coefficients:
    """The weighted fit's bias goes as strata / rows, and its standard error as 1 / √rows."""
    if model.family != "cox" or model.sample.is_complete:
        return Coefficients(model)
    table, rows = model.validated(model.sample)
    n_strata, special = len(np.unique(table.strata)), model.formula.special
    if n_strata < max(_LEAST_STRATA, np.sqrt(len(rows)) / 4):
        return Coefficients(model)
    times = [special[k] for k in ("time", "entry") if special.get(k) in model.sample.phase_two]
    if not times or model.are_strata_whole:
        return SmallStrata(model)
    # Imputed times put the wrong rows at risk, and no correction by single rows makes up for it.
    size = len(rows) / n_strata
    fact = (
        f"Column {times[0]!r} is known on validated rows only, so risk sets cannot be imputed, and "
        f"a stratum has only {size:.1f} of those rows on average"
    )
    remedy = "Validate whole strata, merge strata, or leave out strata() and pass cluster=."
    if size < _LEAST_FOR_WEIGHTING:
        raise ValueError(f"{fact}. {remedy}")
    doubt = Remark(
        f"{fact}. Unequal weights may then bias the coefficients toward zero. {remedy}",
        "The strata hold few validated rows, which may bias the coefficients toward zero.",
    )
    return Coefficients(model, [doubt] if size < _ENOUGH_FOR_WEIGHTING else [])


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
        if "weighting" in needs.approaches:
            imputations = replace(self.imputer, extra_features=self._surprise()).fit(fitter)
            solve = partial(self._solve, imputations)

            def solved(view: View) -> _Solution:
                """Risk sets need every row, so a view of the working rows borrows the cohort's."""
                return (view if view.is_cohort else fitter.views.estimate[0]).predict(solve)

            fitted["weighting"] = Nuisances(self._validated, solved, True, imputations)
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

    def _surprise(self) -> Model | None:
        """Each row's event less its stratum's cumulative hazard, which tells more than its time
        does of its covariates (White and Royston 2009)."""
        sample, model = self.sample, self.model
        sources = {*model.terms.columns_of(model.formula.strata), *model.formula.special.values()}
        if sample.seen_outcome is None or sources & {*sample.phase_two}:
            return None
        events = 1.0 * (sample.seen_outcome > 0.5)
        if not events.any():
            return None
        table = replace(model.with_borrowed_values(), y=events, x=np.zeros((1, len(sample))))
        residuals = Cox(table, np.ones(len(sample)), [""], coef=np.zeros(1)).martingale_residuals()
        return lambda view: (residuals if view.is_cohort else view.split.working(residuals))[None]

    def _solve(self, models: Imputations, view: View) -> _Solution:
        imputations, known = view.predict_all(models), view.design.known
        risk_sets = self._impute_risk_sets(view, imputations)
        counted = counted_eligible(view.design, view.prob, view.eligible)
        weight = np.isin(known, view.known) * view.design.share()[known] / view.prob[known]
        weight /= view.design.share() @ counted
        limit = _FLATTEST * np.diag(risk_sets.fit.inverse)
        for _ in range(_MAX_STEPS):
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
        rows, rng = np.tile(np.arange(len(mass)), n_draws), np.random.default_rng(view.split.seed)
        values = {name: given[rows] for name, given in view.sample.values["true"].items()}
        values |= self.imputer.draw(view, imputations, rows, rng)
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
        pooled = replace(table, strata=np.zeros(len(rows), dtype=int))
        return fit_model("cox", pooled, np.ones(len(rows)), self.names, 0.0).unknown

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
