"""The coefficients of a regression, with φ from the model's scores on imputed rows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, get_args

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.target import Estimand, Evidence, Moments, Needs, Scores, Target, YesNo, column
from twophase._core.views import View
from twophase._input.formulas.terms import Table, read_contrast
from twophase._input.sample import is_binary
from twophase._targets.imputer import Imputations
from twophase._targets.likelihoods import Cox, Likelihood, fit_model
from twophase._targets.model_rows import ModelRows
from twophase._types import Approach, Array, RegressionMethod

_MOST_FACTOR_NUMBERS = 10**8
_SMALL_STRATUM = 20  # rows


@dataclass(frozen=True)
class Nuisances:
    """The likelihoods are models too. Each is maximised on a view's rows when that view asks."""

    rows: Any  # the model's table, and its rows' positions
    fit: Any  # the likelihood, maximised on them; with small strata, their solution
    is_weighted: bool
    imputations: Imputations[Any] | None = None
    anchor: Any = None  # the likelihood at which imputed rows are scored


class Coefficients(Target):
    methods = get_args(RegressionMethod)
    has_final_guess = True

    names: list[str]

    def __init__(self, model: ModelRows) -> None:
        super().__init__(model.sample)
        self.model, self.imputer, self.names = model, model.imputer(), model.terms.names
        self.columns, self.is_logarithm = tuple(self.names), model.family != "gaussian"
        self.planned = [name for name in self.names if name != "Intercept"] or self.names

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances]:
        fitted: dict[Approach, Nuisances] = {}
        if "naive" in needs.approaches:
            fitted["naive"] = self._fit_naive(fitter)
        if "weighting" in needs.approaches:
            fitted["weighting"] = Nuisances(self._validated, self._fit_weighted, is_weighted=True)
        if needs.guess:
            imputations = self.imputer.fit(fitter)
            anchor = partial(self._fit_anchor, imputations)
            fitted["weighting"] = replace(
                fitted["weighting"], imputations=imputations, anchor=anchor
            )
        return fitted

    def scores(self, view: View, nuisances: Nuisances) -> Scores:
        table, rows = nuisances.rows
        chi = np.full((len(self.names), len(view.sample)), np.nan)
        fit = nuisances.fit
        has_every_row = not nuisances.is_weighted or self.sample.is_complete
        if has_every_row and isinstance(fit, Cox) and _has_tiny_strata(fit, len(rows)):
            clusters = view.design.cluster
            chi[:, rows] = fit.event_influence(None if clusters is None else clusters[rows])
        else:
            chi[:, rows] = fit.influence(table)
        information = None
        if has_every_row or view.design.cluster is not None:
            information = partial(_information, fit, rows)
        if not nuisances.is_weighted:
            return Scores(chi, unknown=fit.unknown, information=information)
        leverage, guess, unknown = np.zeros(len(rows)), None, fit.unknown
        if not has_every_row:
            leverage[_is_fitted(view)] = fit.leverage()
        if nuisances.imputations:
            guess = self._expected(view, nuisances.imputations, nuisances.anchor)
            unknown = nuisances.anchor.unknown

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
        n_numbers = len(self.imputer.cells) * len(self.names) * len(view.sample)
        # Two draws of a continuous variable miss most of its variance in a squared term.
        if self.imputer.continuous or n_numbers > _MOST_FACTOR_NUMBERS:
            return None
        assert nuisances.imputations is not None
        versions = list(self._imputed_scores(view, nuisances.imputations, nuisances.anchor))
        mean = sum((chance * chi for chance, chi in versions), np.zeros(()))
        return Moments(mean, np.array([np.sqrt(chance) * (chi - mean) for chance, chi in versions]))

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
        if not own and re.search(r"[-+*/]", str(name)):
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

    def _scorer(self, nuisances: Nuisances) -> Callable[[Table], Array]:
        """What gives χ for rows as they might have been."""
        return (nuisances.anchor or nuisances.fit).influence

    def _fit_naive(self, fitter: Fitter) -> Nuisances:
        """No fold is held out of it, so one fit serves every view."""
        table, rows = whole = self.model.recorded(self.sample)
        weight = fitter.split.cohort_design.mass[rows]
        fit = fit_model(self.model.family, table, weight, self.names, 0.0)

        def rows_in(view: View) -> tuple[Table, Array]:
            return whole if view.sample is self.sample else self.model.recorded(view.sample)

        return Nuisances(rows_in, fit, is_weighted=False)

    def _validated(self, view: View) -> tuple[Table, Array]:
        return self.model.validated(view.sample)

    def _fit_weighted(self, view: View, prob: Array | None = None) -> Likelihood:
        (table, rows), is_fitted = view.predict(self._validated), _is_fitted(view)
        weight = (view.design.mass[rows] / (view.prob if prob is None else prob)[rows])[is_fitted]
        ridge = view.split.settings.ridge / len(weight)
        return fit_model(self.model.family, table.take(is_fitted), weight, self.names, ridge)

    def _fit_anchor(self, imputations: Imputations[Any], view: View) -> Likelihood:
        """The weighted fit, corrected by one step. Its own noise would blur the imputed scores."""
        fit, split = view.predict(self._fit_weighted), view.split
        if isinstance(fit, Cox) and self.model.has_unread_strata:
            fit = fit.pooled()  # or else a row's guess would tell whether its stratum was read
        if split.settings.ridge:  # a step would undo the penalty
            return fit
        rows = split.kept if view.is_cohort and split.kept is not None else slice(None)
        guess = self._expected(view, view.predict_all(imputations), fit, rows)
        of_cohort = split.design.mean(guess, None if view.eligible is None else view.eligible[rows])
        step = of_cohort - split.design.validated_mean(guess, view.prob[rows])
        return fit.moved(fit.coef + step)

    def _expected(
        self, view: View, imputations: Imputations[Array], fit: Likelihood, rows: Any = slice(None)
    ) -> Array:
        versions = self._imputed_scores(view, imputations, fit, rows)
        return sum((chance * chi for chance, chi in versions), np.zeros(()))

    def _imputed_scores(
        self, view: View, imputations: Imputations[Array], fit: Likelihood, rows: Any = slice(None)
    ) -> Iterator[tuple[Array, Array]]:
        """Each version of these rows: its chance, and χ for it."""
        for chance, values in self.imputer.versions(view, imputations, rows):
            chi = fit.influence(self.model.terms.table(values, is_imputed=True))
            yield chance, np.where(np.isfinite(chi), chi, fit.coef[:, None])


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
