"""Fit each requested regression once on every training set, and keep what it predicts."""

import threading
from collections import defaultdict
from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from operator import call
from typing import Any

import numpy as np
import pandas as pd

from superlearn import Stacks, fit_stacks
from twophase._data.sample import Sample
from twophase._nuisance.prediction import predict, predict_cases
from twophase._nuisance.records import RecordScores
from twophase._nuisance.requests import Regression
from twophase._nuisance.settings import Settings
from twophase._sampling.design import Design
from twophase._threads import Workers, in_threads
from twophase._types import Array

_STACK_FOLDS = 5
_FOLDS_FOR_SHARING = 4  # with fewer, leaving one out leaves too few to weigh the learners on
_UNVALIDATED_ROWS = 100_000  # regressions gain nothing from more
_FITTED_ROWS = 250_000


class Engine:
    """Predictions have a leading axis of training sets: all rows, then all but each fold.

    Under ``cross_fit="full"`` the first is left out. A large cohort is fitted on its working rows:
    the validated ones, and a weighted subsample of the rest. ``sample`` and ``design`` hold those,
    and ``kept`` their positions in the ``cohort``.
    """

    def __init__(
        self,
        sample: Sample,
        design: Design,
        settings: Settings,
        n_jobs: int | None = None,
        on_fit: Callable[[], Any] = lambda: None,
    ) -> None:
        seeds = (
            np.random.SeedSequence(settings.seed).generate_state(1 + settings.n_repeats).tolist()
        )
        self.cohort, self.settings, self.seed = (sample, design), settings, seeds[0]
        self.workers = Workers(n_jobs)
        self.kept, self.design = design.thinned(_UNVALIDATED_ROWS, self.seed)

        def deal() -> tuple[Array, list[Array]]:
            # Dealt over the whole cohort, so that the subsample moves no row to another fold.
            strata, part = sample.fold_strata(), slice(None) if self.kept is None else self.kept
            return strata[part], [
                design.folds(strata, settings.n_folds, seed)[part] for seed in seeds[1:]
            ]

        if self.kept is None:
            self.sample, dealt = sample, deal()
        else:
            self.sample, dealt = in_threads(call, [partial(sample.take, self.kept), deal], n_jobs)
        self._on_fit, (self._strata, self._folds) = on_fit, dealt
        self.locks: dict[Any, Any] = defaultdict(threading.RLock)  # so that nothing is fitted twice
        train = [] if settings.cross_fit == "full" else [np.ones(len(self.sample), dtype=bool)]
        self._seeds = seeds[: len(train)]
        self.splits = []  # for each split, the training set that holds out each row
        for seed, fold in zip(seeds[1:], self._folds, strict=True):
            if settings.cross_fit != "none":
                self.splits.append(len(train) + fold)
                train += [fold != k for k in range(fold.max() + 1)]
                self._seeds += [seed] * (fold.max() + 1)
        self.train, self.usable = np.array(train), None
        self.predictions: dict[str, Array] = {}
        self._first: dict[str, Stacks] = {}
        self._reports: list[tuple[str, str, float, str]] = []

    def only(self, rows: Array, settings: Settings) -> "Engine":
        """An engine with the same record scores, that uses these of the cohort's rows alone."""
        other = copy(self)
        other._scores, other.settings = self._scores, settings
        other.usable = rows if self.kept is None else rows[self.kept]  # type: ignore[assignment]
        other.train = self.train & other.usable
        other.predictions, other._first, other._reports = {}, {}, []
        return other

    def fit(self, request: Regression) -> Array:
        """Every training set's predictions for the working rows; NaN where a feature is unseen."""
        library, has_scores = self._library(request)
        parts = request.feature_blocks + ([self._scores.at(self.sample)] if has_scores else [])
        shape = (len(self.train), len(request.names), len(self.sample))
        response = np.broadcast_to(request.response, shape)
        weight = self.design.mass * (1.0 if request.weight is None else request.weight)
        features, weight = np.vstack(parts), np.broadcast_to(weight, shape)

        def fit_on(sets: list[int], rows: Array, folds: Array, train: Array | None) -> Stacks:
            case = None
            if request.periods is not None:
                place, case = np.nonzero(~np.isnan(request.periods[0][:, rows].T))
                rows, folds = rows[place], folds[place]
            if len(rows) > _FITTED_ROWS:
                some = np.random.default_rng(self.seed).random(len(rows)) < _FITTED_ROWS / len(rows)
                rows, folds, case = rows[some], folds[some], None if case is None else case[some]
            y, w = (
                v[sets].take(rows, axis=-1).reshape(-1, len(rows)).T for v in (response, weight)
            )
            X, offset = (
                features.take(rows, axis=1).T,
                None if request.offset is None else request.offset[rows],
            )
            if request.periods is not None and request.cases is not None:
                X[:, :1], (y, offset) = request.cases[case], request.periods[:, case, rows]
            # On every row, one fold's validated values barely move the weights of the learners.
            lender = np.tile(np.arange(len(request.names)), len(sets))
            return fit_stacks(
                library,
                X,
                y,
                folds=folds,
                train=None if train is None else np.repeat(train, len(request.names), axis=0),
                weights_from=lender if request.rows is None else None,
                categorical=request.factor_columns,
                family=request.family,
                loss="squared" if request.periods is None else "log",
                sample_weight=w,
                offset=offset,
                n_jobs=self.workers.n_jobs,
                random_state=self._seeds[sets[0]],
            )

        try:
            with self.workers.core():
                fitted = self._fit_sets(request, fit_on)
        except ValueError as error:
            raise ValueError(
                f"The {request.titles[0]} model could not be fitted. {error}"
            ) from error
        values = np.concatenate(
            [predict(stacks, parts, request, self.workers) for stacks in fitted]
        )
        self.predictions[request.titles[0]] = values = request.add_base(values)
        self._first[request.titles[0]] = fitted[0][: len(request.names)]
        self._report(request, fitted)
        self._on_fit()
        return values

    def extend(self, request: Regression, working: Array) -> Array:
        """Predictions for the whole cohort. No fit has seen the rows outside the working ones."""
        parts = request.feature_blocks
        if self._library(request)[1]:
            with self.locks["scores"]:
                parts = [*parts, self._scores.at(self.cohort[0])]
        values = request.add_base(
            predict(self._first[request.titles[0]], parts, request, self.workers)[0]
        )
        values[:, self.kept] = working
        return values

    def predict_at(self, title: str, cases: Array, features: Array) -> Array:
        """A fitted hazard's rate, by case and row, at features that it was not asked for."""
        zeros = np.zeros((cases.shape[1], features.shape[1]))
        stacks = self._first[title]
        return predict_cases(stacks, [zeros, features], cases, zeros[0], self.workers)[0]

    def learner_weights(self) -> pd.DataFrame:
        reports = sorted(self._reports, key=lambda row: row[0])  # threads finish in any order
        return pd.DataFrame(reports, columns=["model", "learner", "weight", "failure"])

    @cached_property
    def _scores(self) -> RecordScores:
        return RecordScores(self.sample, self.design, self.seed, self.workers)

    def _fit_sets(self, request: Regression, fit_on: Callable[..., Stacks]) -> list[Stacks]:
        """Stacks for every training set, in order."""
        allowed = np.ones(len(self.sample), dtype=bool) if request.rows is None else request.rows
        if not self._shares_folds(request):
            fitted = []
            for t, seed in enumerate(self._seeds):
                rows = np.flatnonzero(self.train[t] & allowed)
                fitted.append(
                    fit_on(
                        [t], rows, self.design.folds(self._strata, _STACK_FOLDS, seed, rows), None
                    )
                )
            return fitted
        # The other outer folds serve as each stack's inner ones, so that one batch does it all.
        rows, fitted = np.flatnonzero(allowed), []
        if not self.splits:
            return [fit_on([0], rows, self._folds[0][rows], None)]
        for owner, fold in zip(self.splits, self._folds, strict=True):
            train = ~np.eye(fold.max() + 2, fold.max() + 1, -1, dtype=bool)
            stacks = fit_on([0, *range(owner.min(), owner.max() + 1)], rows, fold[rows], train)
            fitted.append(stacks[len(request.names) :] if fitted else stacks)
        return fitted

    def _shares_folds(self, request: Regression) -> bool:
        """Fully cross-fitted estimates keep even the scales of their columns apart."""
        if self.settings.cross_fit == "full" or self.usable is not None:
            return False
        rows = slice(None) if request.rows is None else request.rows
        has_weight = self.design.mass[rows] > 0
        reached = (np.count_nonzero(np.bincount(fold[rows], has_weight)) for fold in self._folds)
        return bool(min(reached) >= _FOLDS_FOR_SHARING)

    def _library(self, request: Regression) -> tuple[list[Any], bool]:
        """The learners, and whether they read the record scores."""
        n_columns, few = sum(map(len, request.feature_blocks)), None
        n_rows = len(self.sample) if request.rows is None else int(request.rows.sum())
        is_default = self.settings.libraries[request.library] is None
        if request.few is not None and is_default and len(self._scores):
            n_leading = n_columns - len(request.features) - len(request.factors)
            few = [*range(n_leading), *(n_leading + j for j in request.few)]
            few += range(n_columns, n_columns + len(self._scores))
        library = request.learners or self.settings.library(request.library, n_rows, n_columns, few)
        return library, few is not None

    def _report(self, request: Regression, fitted: list[Stacks]) -> None:
        failures = {name: why for stacks in fitted for name, why in stacks.failures.items()}
        weights = fitted[0].weights[: len(request.names)]
        if self.settings.cross_fit == "full":
            weights = np.mean([stacks.weights for stacks in fitted], axis=0)
        for title, row in zip(request.titles, weights.tolist(), strict=True):
            for name, weight in zip(fitted[0].learner_names, row, strict=True):
                self._reports.append((title, name, weight, failures.get(name, "")))
