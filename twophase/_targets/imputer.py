"""Impute the phase-two variables: every cell of the discrete ones, and draws of the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Generic

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

from twophase._core.fitter import Fitter, Regression
from twophase._core.views import Model, T, View
from twophase._input.sample import Sample
from twophase._types import Array, StackFamily

Values = dict[Any, Array]  # by variable
FEW_VALUES = 6  # a number with no more is imputed at each of them


@dataclass(frozen=True)
class Imputations(Generic[T]):
    # For each cell of the discrete variables before it: a variable's chances, or its mean.
    predictions: dict[Any, T]
    shifts: T  # a few of the continuous variables, with the covariance of their residuals


@dataclass(frozen=True)
class Imputer:
    """``discrete`` has each such variable's levels, and ``level_names`` their labels."""

    discrete: dict[Any, Array]
    level_names: dict[Any, tuple[str, ...]]
    continuous: list[Any]
    read: Callable[[Sample], Values]  # every variable's true values
    outcome: Any
    extra_features: Model | None = None  # features beyond Z

    @property
    def cells(self) -> list[tuple[Any, ...]]:
        return list(product(*self.discrete.values()))

    def fit(self, fitter: Fitter) -> Imputations[Model]:
        """Each variable on Z and on the discrete ones before it."""
        sample, models = fitter.sample, dict[Any, Model]()
        true, rows = self.read(sample), sample.validated
        earlier, cases = np.empty((0, len(sample))), np.empty((1, 0))
        for name in [*self.discrete, *self.continuous]:
            is_outcome = name == self.outcome
            library = "outcome_imputation" if is_outcome else "treatment_imputation"
            family: StackFamily = "gaussian"
            names: tuple[str, ...] = ("",)
            response = true[name]
            if name in self.discrete:
                levels = self.discrete[name]
                free = slice(1 if len(levels) == 2 else 0, None)
                response = 1.0 * (true[name] == levels[free, None])
                family, names = "binomial", self.level_names[name][free]
            models[name] = fitter.regress(
                Regression(
                    library,
                    str(name),
                    response,
                    family,
                    "Z",
                    rows,
                    names,
                    varied=earlier,
                    cases=cases,
                    extra_features=self.extra_features,
                )
            )
            if name in self.discrete:
                codes = np.eye(len(levels))[:, free]
                earlier = np.vstack([earlier, response])
                cases = np.array([[*case, *code] for case in cases for code in codes])
        return Imputations(models, lambda view: self._shifts(view, view.predict_all(models)))

    def versions(
        self, view: View, imputations: Imputations[Array], rows: Array | slice = slice(None)
    ) -> Iterator[tuple[Array, Values]]:
        """Each version of these rows: its chance, and the values of all variables in it."""
        true = self.read(view.sample)
        given = {name: values[rows] for name, values in true.items()}
        predicted = {name: values[..., rows] for name, values in imputations.predictions.items()}
        n_rows = len(view.sample.validated[rows])
        chances = self._chances(predicted, n_rows)
        for k, (cell, chance) in enumerate(zip(self.cells, chances, strict=True)):
            levels = zip(self.discrete, cell, strict=True)
            values = given | {name: np.full(n_rows, level) for name, level in levels}
            for shifts in imputations.shifts:
                for name, shift in zip(self.continuous, shifts, strict=True):
                    seen = true[name][view.known]  # a transform may be defined only in their range
                    values[name] = np.clip(predicted[name][k] + shift, seen.min(), seen.max())
                yield chance / len(imputations.shifts), values

    def draw(self, view: View, imputations: Imputations[Array], n_draws: int) -> Values:
        """So many random versions of the rows, one after another. Continuous variables are normal.

        A row's draws are spread over its distribution, so that the seed matters little.
        """
        rng, place = np.random.default_rng(view.split.seed), view.design.in_order().argsort()
        rows, number = np.tile(np.arange(len(place)), n_draws), np.arange(n_draws)[:, None]
        reached = self._chances(imputations.predictions, len(place)).cumsum(axis=0)[:-1, rows]
        cell = (reached < (number / n_draws + rng.random(len(place))[place]).ravel() % 1).sum(
            axis=0
        )
        values = dict(zip(self.discrete, np.array(self.cells)[cell].T, strict=True))
        shifts, true = imputations.shifts, self.read(view.sample)
        normal = rng.normal(size=(len(shifts), (n_draws + 1) // 2, len(place)))[..., place]
        normal = normal.repeat(2, axis=1)[:, :n_draws] * (-1) ** number
        noise = shifts.T @ normal.reshape(len(shifts), -1) / np.sqrt(len(shifts))
        for name, own in zip(self.continuous, noise, strict=True):
            seen = true[name][view.known]
            drawn = imputations.predictions[name][cell, rows] + own
            values[name] = np.clip(drawn, seen.min(), seen.max())
        return values

    def _chances(self, predicted: Values, n_rows: int) -> Array:
        chances = np.ones((1, n_rows))
        for name, levels in self.discrete.items():
            share = np.maximum(predicted[name], 1e-12).reshape(-1, len(chances), n_rows)
            if len(levels) == 2:
                share = np.concatenate([1 - share, share])
            else:
                share /= share.sum(axis=0)
            chances = (share * chances).swapaxes(0, 1).reshape(-1, n_rows)
        return chances

    def _shifts(self, view: View, predicted: Values) -> Array:
        if not self.continuous:
            return np.empty((1, 0))
        true, known = self.read(view.sample), view.known
        cell = np.zeros(len(known), dtype=int)
        for name, levels in self.discrete.items():
            cell = cell * len(levels) + pd.Index(levels).get_indexer(true[name][known])
        residual = np.array([true[k][known] - predicted[k][cell, known] for k in self.continuous])
        # The symmetric root of the correlations, so that no variable's units matter.
        spread = np.sqrt(np.mean(residual**2, axis=1))
        standard = residual / np.where(spread > 0, spread, 1.0)[:, None]
        sizes, directions = np.linalg.eigh(standard @ standard.T / len(known))
        signs = hadamard(2 ** len(residual).bit_length())[:, 1 : len(residual) + 1]
        return signs @ (directions * np.sqrt(np.abs(sizes))) @ directions.T * spread
