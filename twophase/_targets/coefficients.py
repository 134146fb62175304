"""The coefficients of a regression, with φ from the model's scores on imputed rows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.target import Estimand, Evidence, Moments, Needs, Scores, Target, YesNo, column
from twophase._core.views import Split, View
from twophase._helpers import blocks
from twophase._input.formulas.contrasts import read_contrast
from twophase._input.formulas.terms import Table
from twophase._input.sample import is_binary
from twophase._targets.imputed_cohort import find_start
from twophase._targets.imputer import Imputations
from twophase._targets.likelihoods import Cox, Likelihood, fit_model
from twophase._targets.model_rows import ModelRows
from twophase._threads import once
from twophase._types import Approach, Array

_MOST_FACTOR_NUMBERS = 10**7
_MOST_TERMS, _CHARTS_PER_TERM, _CHARTS_PER_SIDE = 20, 30, 20  # for raking
_SMALL_STRATUM = 20  # rows


@dataclass(frozen=True)
class Nuisances:
    """The likelihoods are models too. Each is maximised on a view's rows when that view asks."""

    rows: Any  # the model's table, and its rows' positions
    fit: Any  # the likelihood, maximised on them; with small strata, their solution
    is_weighted: bool
    imputations: Imputations[Any] | None = None
    anchor: Any = None  # the likelihood at which imputed rows are scored
    start: Any = None  # of the one-step estimator, which has those two likelihoods
    is_projected: bool = True


class Coefficients(Target):
    has_final_guess = True

    names: list[str]

    def __init__(self, model: ModelRows) -> None:
        super().__init__(model.sample)
        self.model, self.imputer, self.names = model, model.imputer(), model.terms.names
        self.columns, self.is_logarithm = tuple(self.names), model.family != "gaussian"
        self.planned = [name for name in self.names if name != "Intercept"] or self.names
        self.methods, self.on_request = ("raking", "onestep", "ipw", "naive"), ("onestep",)
        if self._needs_all_rows():
            self.methods = ("onestep", "raking", "ipw", "naive")
            self.on_request = ("raking",) * (len(self.names) > _MOST_TERMS)
            charts, rows = model.validated(self.sample)
            try:
                fit_model(model.family, charts, np.ones(len(rows)), self.names, 0.0)
            except ValueError:  # the charts alone give no coefficient, but all rows may
                self.on_request = ("raking", "ipw")

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances]:
        fitted: dict[Approach, Nuisances] = {}
        if "naive" in needs.approaches:
            fitted["naive"] = self._fit_naive(fitter)
        weighted = Nuisances(self._validated, self._fit_weighted, is_weighted=True)
        fitted["weighting"] = fitted["imputation"] = weighted
        if self.sample.is_complete or not needs.imputations:
            return fitted
        imputations = self.imputer.fit(fitter)
        if needs.guess:
            anchor = partial(self._fit_anchor, imputations)
            fitted["weighting"] = replace(
                weighted, imputations=imputations, anchor=anchor, is_projected=needs.projection
            )

        whole = fitter.views.estimate[0]
        start = once(  # for every view, since a step from it undoes its error
            lambda: find_start(self.model, self.imputer, whole, whole.predict_all(imputations))
        )
        fitted["imputation"] = replace(
            weighted,
            fit=lambda _: start().fit,
            imputations=imputations,
            anchor=lambda _: start().anchor,
            start=lambda _: start(),
        )
        return fitted

    def scores(self, view: View, nuisances: Nuisances) -> Scores:
        fit, start, rows = nuisances.fit, nuisances.start, nuisances.rows[1]
        has_every_row = not nuisances.is_weighted or self.sample.is_complete
        chi = self._chi(view, nuisances, has_every_row)
        information: Callable[[], tuple[Array, Array]] | None = None
        if start is not None:
            return Scores(
                chi,
                self._expected(view, nuisances.imputations, nuisances.anchor),
                unknown=fit.unknown,
                information=(lambda: start.information) if start.information else None,
                shortfall=start.shortfall,
            )
        if has_every_row or view.design.cluster is not None:
            information = partial(_information, fit, rows)
        if not nuisances.is_weighted:
            return Scores(chi, unknown=fit.unknown, information=information)
        leverage, guess, unknown = np.zeros(len(rows)), chi if has_every_row else None, fit.unknown
        if not has_every_row:
            leverage[_is_fitted(view)] = fit.leverage()
        if nuisances.imputations:
            unknown = nuisances.anchor.unknown
            if nuisances.is_projected or not (view.is_large or self._knows_moments(view.split)):
                guess = self._expected(view, nuisances.imputations, nuisances.anchor)

        def reweighted(prob: Array) -> Scores:
            return self.scores(
                view, Nuisances(nuisances.rows, self._fit_weighted(view, prob), True)
            )

        return Scores(
            chi,
            guess,
            unknown=unknown,
            leverage=leverage,
            reweighted=reweighted,
            information=information,
        )

    def moments(self, view: View, nuisances: Nuisances) -> Moments | None:
        if not self._knows_moments(view.split):
            return None
        assert nuisances.imputations is not None
        fit = nuisances.anchor
        chances, scores = zip(*self._imputed_scores(view, nuisances.imputations, fit), strict=True)
        factors = np.array([fit.from_scores(own) for own in scores])
        mean = np.einsum("kn,kpn->pn", chances, factors)
        factors -= mean
        factors *= np.sqrt(chances)[:, None]
        return Moments(mean, factors)

    def binary_parts(self, view: View, nuisances: Nuisances) -> list[YesNo]:
        (table, rows), outcome = nuisances.rows, self.sample.roles.outcome
        is_open = self.sample.is_complete and not self.is_logarithm  # or Wald's limits do well
        if not (is_binary(table.y) and (is_open or outcome in self.imputer.discrete)):
            return []
        chance = np.zeros(len(rows))
        if nuisances.imputations and not is_open:
            for own, values in self.imputer.versions(view, nuisances.imputations, rows):
                chance += own * (values[outcome] == self.imputer.discrete[outcome][0])
        no, yes = (self._scorer(nuisances)(replace(table, y=np.full(len(rows), y))) for y in (0, 1))
        return [YesNo(table.y, np.nan_to_num(yes - no), chance > 0.5)]

    def estimands(self, name: str) -> list[Estimand]:
        own = [k for k in self.names if k == name]
        if not own:  # a category's name stands for its levels
            starts = (f"{name}[", f"C({name})[")
            own = [k for k in self.names if k.startswith(starts) and ":" not in k]
        if not own and re.search(r"[-+*/=]", str(name)):
            return [self.contrast(name)]
        if not own:
            raise ValueError(f"There is no term {name!r}. Choose from {self.names}.")
        return [Estimand(k, partial(column, self.names.index(k)), has_null=True) for k in own]

    def contrast(self, contrast: Any) -> Estimand:
        value = partial(_combined, *read_contrast(self.names, contrast))
        return Estimand(str(contrast), value, has_null=True)

    def evidence(self) -> Evidence:
        evidence = super().evidence()
        if self.model.family not in ("cox", "poisson"):
            return evidence
        n_events = int((self.sample.true.outcome[self.sample.validated] > 0).sum())
        has_variance = evidence.has_variance or self.model.family == "cox"  # its times vary
        return replace(evidence, events={"events": n_events}, has_variance=has_variance)

    def _chi(self, view: View, nuisances: Nuisances, has_every_row: bool) -> Array:
        (table, rows), fit = nuisances.rows, nuisances.fit
        is_short = view.is_large and not has_every_row
        places = np.arange(len(rows)) if is_short else rows
        chi = np.full((len(self.names), len(rows if is_short else view.sample)), np.nan)
        if has_every_row and isinstance(fit, Cox) and _has_tiny_strata(fit, len(rows)):
            clusters = view.design.cluster
            chi[:, rows] = fit.event_influence(None if clusters is None else clusters[rows])
        else:
            for some in blocks(len(rows), len(chi)):
                chi[:, places[some]] = fit.influence(table.take(some))
        return chi

    def _knows_moments(self, split: Split) -> bool:
        """Two draws of a continuous variable miss most of its variance in a squared term."""
        n_rows = len(split.sample if split.settings.thin_variance else split.cohort)
        n_numbers = len(self.imputer.cells) * len(self.names) * n_rows
        return not self.imputer.continuous and n_numbers <= _MOST_FACTOR_NUMBERS

    def _needs_all_rows(self) -> bool:
        """The terms are many, or a yes or no that every row shows has few charts on one side."""
        sample, terms = self.sample, self.model.terms
        if sample.is_complete:
            return False
        x = self.model.validated(sample)[0].x
        if len(x) > min(_MOST_TERMS, x.shape[1] / _CHARTS_PER_TERM):
            return True
        is_seen = [not own & {*sample.phase_two} for own in terms.sources]
        counts = [rows.sum() for needing, rows in self.model.levels(x) if is_seen[needing[0]]]
        return bool(min(counts, default=np.inf) < _CHARTS_PER_SIDE)

    def _scorer(self, nuisances: Nuisances) -> Callable[[Table], Array]:
        """What gives χ for rows as they might have been."""
        return (nuisances.anchor or nuisances.fit).influence

    def _fit_naive(self, fitter: Fitter) -> Nuisances:
        """No fold is held out of it, so one fit serves every view."""

        def recorded(view: View) -> tuple[Table, Array]:
            return self.model.recorded(view.sample)

        def fit(view: View) -> Likelihood:
            if view is not (whole := fitter.views.estimate[0]):
                return whole.predict(fit)
            table, rows = view.predict(recorded)
            return fit_model(self.model.family, table, view.design.mass[rows], self.names, 0.0)

        return Nuisances(recorded, fit, is_weighted=False)

    def _validated(self, view: View) -> tuple[Table, Array]:
        return self.model.validated(view.sample)

    def _fit_weighted(self, view: View, prob: Array | None = None) -> Likelihood:
        (table, rows), is_fitted = view.predict(self._validated), _is_fitted(view)
        weight = (view.design.mass[rows] / (view.prob if prob is None else prob)[rows])[is_fitted]
        ridge = view.split.settings.ridge / len(weight)
        return fit_model(self.model.family, table.take(is_fitted), weight, self.names, ridge)

    def _fit_anchor(self, imputations: Imputations[Any], view: View) -> Likelihood:
        """The weighted fit, corrected by one step. Its own noise would blur the imputed scores."""
        fit, split = self.model.for_imputed_rows(view.predict(self._fit_weighted)), view.split
        if split.settings.ridge:  # a step would undo the penalty
            return fit
        rows = split.kept if view.is_cohort and split.kept is not None else slice(None)
        guess = self._expected(view, view.predict_all(imputations), fit, rows)
        of_cohort = split.design.mean(guess, None if view.eligible is None else view.eligible[rows])
        step = of_cohort - split.design.validated_mean(guess, view.prob[rows])
        return fit.moved(fit.coef + step)

    def _expected(
        self, view: View, imputations: Any, fit: Likelihood, rows: Any = slice(None)
    ) -> Array:
        expected = np.zeros((len(self.names), len(view.sample.validated[rows])))
        for some in blocks(*expected.shape[::-1]):
            own = some if isinstance(rows, slice) else rows[some]
            for chance, scores in self._imputed_scores(view, imputations, fit, own):
                scores *= chance
                expected[:, some] += scores
            expected[:, some] = fit.from_scores(expected[:, some])
        return expected

    def _imputed_scores(
        self, view: View, imputations: Imputations[Array], fit: Likelihood, rows: Any = slice(None)
    ) -> Iterator[tuple[Array, Array]]:
        """Each version of these rows: its chance, and its scores, or zero where it has none."""
        for chance, values in self.imputer.versions(view, imputations, rows):
            scores = fit.scores(self.model.imputed(view, rows, values))
            if not np.isfinite(scores.sum()):
                scores[:, ~np.isfinite(scores.sum(axis=0))] = 0.0
            yield chance, scores


def _information(fit: Likelihood, rows: Array) -> tuple[Array, Array]:
    return fit.information_by_row(), rows


def _combined(weights: Array, constant: float, means: Array) -> Array:
    return weights @ means + constant


def _has_tiny_strata(fit: Cox, n_rows: int) -> bool:
    """Whether it was fitted on all of these rows, in strata so small that scores correlate."""
    return len(fit.weight) == n_rows < _SMALL_STRATUM * len(np.unique(fit.rows.strata))


def _is_fitted(view: View) -> Array:
    """For each validated row, whether it enters the weighted fit."""
    return np.isin(view.design.known, view.known)
