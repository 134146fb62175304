"""Whether a Cox model's coefficients change with time (Grambsch and Therneau 1994)."""

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.target import Needs, Scores, YesNo
from twophase._core.views import View
from twophase._input.formulas.terms import Table
from twophase._targets.coefficients import Coefficients, Nuisances
from twophase._targets.likelihoods import Cox, weight_at_risk
from twophase._targets.model_rows import ModelRows
from twophase._types import Approach, Array


class _Late(Cox):
    """The score for each term times g(t), less the part that the term's own score explains.

    g is one minus the Kaplan-Meier curve, just before t.
    """

    def __init__(self, plain: Cox) -> None:
        vars(self).update(vars(plain))
        rows, weight = plain.rows, plain.weight
        at_risk = weight_at_risk(rows, weight, self._times)
        ending = np.bincount(
            np.searchsorted(self._times, rows.time[self._events]), weight[self._events]
        )
        # With delayed entry a risk set may empty, and the curve must not end there.
        staying = np.where(ending < at_risk * (1 - 1e-9), 1 - ending / at_risk, np.exp(-1))
        self._before = np.append(0, 1 - np.cumprod(staying))
        # Events weighted by g squared, and then by g, give the two other blocks of the information.
        late = self._emphasis(rows.time[self._events])
        self._event_weight = plain._event_weight * late**2
        squared = self._evaluate(self.coef)[2]
        self._event_weight = plain._event_weight * late
        shared = self._evaluate(self.coef)[2]
        self._plain, self._most_expected = plain, plain._most_expected
        self._explained = shared @ plain.inverse
        self.information = squared - self._explained @ shared

    def _emphasis(self, time: Array) -> Array:
        return self._before[np.searchsorted(self._times, time)]

    def scores(self, rows: Table) -> Array:
        return self._scores(rows) - self._explained @ self._plain.scores(rows)

    def from_scores(self, scores: Array) -> Array:
        return scores


class Drift(Coefficients):
    """Its columns have a mean of zero if the hazards are proportional, at coefficients ``coef``."""

    def __init__(self, model: ModelRows, coef: Array) -> None:
        super().__init__(model)
        self.coef, self.is_logarithm = coef, False

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances]:
        def late(view: View) -> _Late:
            return self.likelihood(view.predict(self._validated), view.design.mass / view.prob)

        def pooled(view: View) -> _Late:
            return _Late(view.predict(late)._plain.pooled())

        imputations = None if self.sample.is_complete else self.imputer.fit(fitter)
        anchor = pooled if self.model.has_unread_strata else late
        return {"imputation": Nuisances(self._validated, late, True, imputations, anchor)}

    def scores(self, view: View, nuisances: Nuisances) -> Scores:
        (table, rows), imputations = nuisances.rows, nuisances.imputations
        chi = np.full((len(self.names), len(view.sample)), np.nan)
        chi[:, rows] = nuisances.fit.influence(table)
        return Scores(
            chi, self._expected(view, imputations, nuisances.anchor) if imputations else chi
        )

    def binary_parts(self, view: View, nuisances: Nuisances) -> list[YesNo]:
        return []  # a missed event would move the score either way, as its time decides

    def _needs_all_rows(self) -> bool:
        return False  # its caller names the method, so no trial fit need choose one

    def likelihood(self, validated: tuple[Table, Array], weight: Array) -> _Late:
        table, rows = validated
        return _Late(Cox(table, weight[rows], self.names, coef=self.coef))
