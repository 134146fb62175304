"""Confounders that only the charts hold: impute them, and fit g and m on every row.

Weighted fits on the validated rows throw away what the other rows say of A and Y.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from superlearn import Stacks, fit_stacks
from twophase._core.fitter import Fitter, inner_folds, predict_cases
from twophase._core.settings import default_library
from twophase._core.views import Model, View
from twophase._input.sample import Sample, Variables, free_arms, is_binary
from twophase._targets.aipw import ArmNuisances, Outcome, as_shares, by_event
from twophase._targets.imputer import FEW_VALUES, Imputations, Imputer, Values
from twophase._targets.populations import Layout
from twophase._types import Array, StackFamily

_MOST_CELLS = 16
_DRAWN_ROWS = 40_000  # at most; a small cohort's rows are drawn several times
_MOST_DRAWS = 8
_STANDARD_ERRORS = 2


class Coding:
    """The arms, the outcome and the covariates are the rows of one table.

    A variable is a few of those rows. A discrete one is coded by its pattern of values, while the
    cells last. Any other is imputed as a number: a covariate in its normal scores, since the draws
    are normal and it may be skewed.
    """

    def __init__(
        self, sample: Sample, outcome: Callable[[Variables], Array], extra_features: Model | None
    ) -> None:
        self.outcome, self._n_arms = outcome, len(sample.arm_labels)
        known = self._table(sample.true.take(_known(sample)))
        self._rows: dict[str, list[int]] = {}
        self._patterns: dict[str, Array] = {}
        self._scores: dict[str, tuple[Array, Array]] = {}  # sorted values, and their scores
        continuous, n_cells = [], 1
        for name, rows in self._variables(sample).items():
            patterns = np.unique(known[rows], axis=1)
            is_discrete = is_binary(known[rows]) or patterns.shape[1] <= FEW_VALUES
            is_covariate = rows[0] > self._n_arms
            has_room = n_cells * patterns.shape[1] <= _MOST_CELLS
            if is_discrete and (has_room or not is_covariate):
                self._rows[name], self._patterns[name] = rows, patterns
                n_cells *= patterns.shape[1]
                continue
            for row in rows:
                own = name if len(rows) == 1 else f"{name} {row}"
                self._rows[own] = [row]
                continuous.append(own)
                if is_covariate and not is_discrete:
                    values, first = np.unique(known[row], return_index=True)
                    ranks = (rankdata(known[row])[first] - 0.5) / known.shape[1]
                    self._scores[own] = values, ndtri(ranks)
        discrete = {name: np.arange(p.shape[1]) for name, p in self._patterns.items()}
        names = {name: tuple(map(str, levels)) for name, levels in discrete.items()}
        self.imputer = Imputer(
            discrete, names, continuous, self.encode, str(sample.roles.outcome), extra_features
        )

    def encode(self, sample: Sample) -> Values:
        known = _known(sample)
        table, coded = self._table(sample.true.take(known)), {}
        for name, rows in self._rows.items():
            values = table[rows[0]]
            if name in self._patterns:
                matches = table[rows][:, None] == self._patterns[name][..., None]
                values = matches.all(axis=0).argmax(axis=0)
            elif name in self._scores:
                values = np.interp(values, *self._scores[name])
            coded[name] = np.full(len(sample), np.nan)
            coded[name][known] = values
        return coded

    def decode(self, sample: Sample, rows: Array, coded: Values) -> Variables:
        """These rows of the sample, with the imputed values in place of the true ones."""
        true = sample.true.take(rows)
        table = self._table(true)
        for name, own in self._rows.items():
            values = coded[name]
            if name in self._patterns:
                values = self._patterns[name][:, values.astype(int)]
            elif name in self._scores:
                values = np.interp(values, *self._scores[name][::-1])
            table[own] = values
        k = self._n_arms
        return Variables(table[k], table[:k], table[k + 1 :], true.factors)

    def _table(self, seen: Variables) -> Array:
        return np.vstack([seen.arms, self.outcome(seen), seen.covariates])

    def _variables(self, sample: Sample) -> dict[str, list[int]]:
        roles, variables = sample.roles, {}
        if not sample.treatment_always_seen:
            variables[str(roles.treatment)] = list(range(self._n_arms))
        if np.isnan(self.outcome(sample.true)).any():
            variables[str(roles.outcome)] = [self._n_arms]
        for j in sample.unseen_covariates:
            (name,) = sample.covariate_sources[j]
            variables.setdefault(str(name), []).append(self._n_arms + 1 + j)
        return variables


def _known(sample: Sample) -> Array:
    return np.flatnonzero(sample.validated)


@dataclass(frozen=True)
class _Fits:
    """g and m, from one training set's imputations."""

    propensity: Stacks
    mean: Stacks
    floor: Array

    def at(self, seen: Variables) -> tuple[Array, Array]:
        parts, arms = [seen.covariates, seen.factors], free_arms(np.eye(len(seen.arms))).T
        shares = predict_cases(self.propensity, np.empty((1, 0)), parts, None, None)[:, 0]
        return as_shares(shares, self.floor), predict_cases(self.mean, arms, parts, None, None)[0]


def with_imputed_fits(
    fitter: Fitter, coding: Coding, weighted: ArmNuisances[Model], layout: Layout
) -> ArmNuisances[Model]:
    """The weighting approach, with its g and m mixed with those fitted on imputed rows."""
    split, treatment = fitter.split, weighted.treatment
    imputations = coding.imputer.fit(fitter)
    views = [replace(fitter.view, training_set=number) for number in range(len(split.train))]
    fits = [_fit(view, coding, view.predict_all(imputations), treatment.floor) for view in views]
    true, known, n_arms = split.sample.true, split.design.known, len(split.sample.arm_labels)
    values = [fitter.views.out_of_fold.predict(each.values) for each in weighted.outcomes]
    lines = np.array([[0.0, 1.0]])
    if true.time is not None:  # each outcome is taken as a line in the event, which is imputed
        lines = np.hstack(by_event(np.vstack(values)[:, known], coding.outcome(true)[known]))
    predict = partial(_predict, coding, imputations, layout, lines)
    every = np.arange(len(split.sample))
    by_set = np.stack([predict(view, own, every) for view, own in zip(views, fits, strict=True)])

    def model(view: View) -> Array:
        if view.leaves_out:  # a chart reaches its own g and m through the imputer alone
            values = by_set[0].copy()
            values[:, view.known] = predict(view, fits[0], view.known)
            return values
        if split.kept is None or not view.is_cohort:
            return view.select(by_set)
        values = predict(View(split, 0, None, True), fits[0], np.arange(len(view.sample)))
        values[:, split.kept] = view.select(by_set)
        return values

    def part(rows: slice | int, view: View) -> Array:
        return view.predict(model)[..., rows, :]

    width = n_arms + len(layout.extra_names)
    ends = 2 * n_arms + 1 + np.cumsum([width, width, *[n_arms] * (len(lines) - 1)])

    def with_fits(k: int, outcome: Outcome[Model]) -> Outcome[Model]:
        level, slope = lines[k]

        def mean(view: View) -> Array:
            return level + slope * part(slice(n_arms, 2 * n_arms), view)

        def guess(view: View) -> Array:
            of_line = part(slice(ends[k], ends[k + 1]), view)
            if true.time is None or outcome.imputed is None or treatment.imputed is None:
                return of_line
            expected = (view.predict(outcome.imputed) * view.predict(treatment.imputed)).sum(-2)
            missed = (expected - level - slope * part(2 * n_arms, view))[..., None, :]
            slopes = part(slice(2 * n_arms + 1, ends[0]), view)
            return of_line + missed * slopes[..., : of_line.shape[-2], :]

        mixed = _mix(fitter, mean, outcome.mean, values[k], true.arms)
        return replace(outcome, mean=mixed, guess=guess)

    propensity = _mix(fitter, partial(part, slice(n_arms)), treatment.propensity, true.arms, 1.0)
    outcomes = [with_fits(*each) for each in enumerate(weighted.outcomes)]
    return ArmNuisances(replace(treatment, propensity=propensity), outcomes)


def _fit(view: View, coding: Coding, imputations: Imputations[Array], floor: Array) -> _Fits:
    """Every training set draws with the same random numbers, so that they differ by little."""
    sample, order = view.sample, view.design.in_order()
    n_draws = min(2 * (_DRAWN_ROWS // len(sample) // 2), _MOST_DRAWS) or 1
    rows = np.tile(np.arange(len(sample)), n_draws)
    drawn = coding.decode(sample, rows, coding.imputer.draw(view, imputations, n_draws))
    features = np.vstack([drawn.covariates, drawn.factors])
    testing = inner_folds(view.design, order, view.split.seed, n_folds=2)
    testing["folds"] = testing["folds"][order.argsort()][rows]

    def fit(features: Array, response: Array, family: StackFamily) -> Stacks:
        return fit_stacks(
            default_library(len(rows), len(features))[1:],  # so many rows need no Mean
            features.T,
            response.T,
            **testing,
            categorical=range(len(features) - len(drawn.factors), len(features)),
            family=family,
            sample_weight=view.eligible_mass[rows],
        )

    arms = free_arms(drawn.arms)
    mean = fit(np.vstack([arms, features]), drawn.outcome, sample.true.family)
    return _Fits(fit(features, arms, "binomial"), mean, floor)


def _predict(
    coding: Coding,
    imputations: Imputations[Model],
    layout: Layout,
    lines: Array,
    view: View,
    fits: _Fits,
    rows: Array,
) -> Array:
    """g and m at the true covariates. Then, over the imputations, the means of Y, of χ's slopes in
    Y, and of χ for each outcome that is one of these ``lines`` in Y."""
    sample, guess = view.sample, np.zeros(())
    for chance, values in coding.imputer.versions(view, view.predict_all(imputations), rows):
        seen = coding.decode(sample, rows, values)
        propensity, mean = fits.at(seen)
        chi = [
            layout.scores(k, a + b * seen.outcome, seen.arms, a + b * mean, propensity)
            for k, (a, b) in enumerate(lines)
        ]
        slopes = layout.slopes(0, seen.arms, propensity)
        guess = guess + chance * np.vstack([seen.outcome, slopes, *chi])
    return np.vstack([*fits.at(sample.true.take(rows)), guess])


def _mix(
    fitter: Fitter, imputed: Model, weighted: Model, response: Array, counts: Array | float
) -> Model:
    """The imputed fit is far steadier, but needs a good imputer.

    So the weighted one gets the share that held-out rows give it, as far as that is beyond chance.
    """
    if fitter.settings.cross_fit == "none":  # its own rows would always favour the weighted fit
        return imputed
    view = fitter.views.out_of_fold
    known, start = view.known, view.predict(imputed)
    weight = (counts * view.design.mass / view.prob)[..., known]
    gap, miss = (view.predict(weighted) - start)[:, known], (response - start)[:, known]
    total = max((weight * gap**2).sum(), 1e-300)
    share = (weight * gap * miss).sum() / total
    variance = (((weight * gap * (miss - share * gap)).sum(axis=0) / total) ** 2).sum()
    share = float(np.clip(share - _STANDARD_ERRORS * np.sqrt(variance), 0, 1))
    return lambda view: (1 - share) * view.predict(imputed) + share * view.predict(weighted)
