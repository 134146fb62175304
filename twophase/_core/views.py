"""The training sets, and where fitted models are read: on which rows, and from which set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property, partial
from threading import Lock
from typing import Any, TypeAlias, TypeVar

import numpy as np

from twophase._core.settings import Settings
from twophase._input.design import Design
from twophase._input.sample import Sample
from twophase._types import Array

T = TypeVar("T")
# Times the working rows. From here on, the models take less room than their predictions.
_LARGE = 10
_LARGE_CELLS = 10**7


@dataclass(frozen=True, eq=False)
class Split:
    """The one training set is all rows; or, under ``cross_fit="full"``, there is one for each
    fold of each repeat, which holds that fold out.

    A large cohort is fitted on its working rows: the validated ones, and a weighted subsample of
    the rest. ``sample`` and ``design`` hold those, and ``kept`` their positions in the cohort.
    """

    settings: Settings
    cohort: Sample
    cohort_design: Design
    sample: Sample
    design: Design
    kept: Array | None
    seed: int
    strata: Array  # to spread evenly over the folds
    train: Array  # by training set and working row
    seeds: list[int]  # for each training set
    holders: list[Array]  # for each repeat, the training set that holds out each row
    usable: Array | None = None  # of the cohort's rows, if the others' true values are off limits

    def only(self, rows: Array, settings: Settings) -> "Split":
        """The same, with the true values of these of the cohort's rows alone."""
        return replace(self, settings=settings, usable=rows, train=self.train & self.working(rows))

    def working(self, values: Array) -> Array:
        """Values for the cohort, cut down to the working rows."""
        return values if self.kept is None else values[..., self.kept]


def split_rows(cohort: Sample, design: Design, settings: Settings, most_unvalidated: int) -> Split:
    sequence = np.random.SeedSequence(settings.seed)
    seed, *repeat_seeds = sequence.generate_state(1 + settings.n_repeats).tolist()
    kept, working_design = design.thinned(most_unvalidated, seed)
    sample = cohort if kept is None else cohort.take(kept)
    strata, order = sample.fold_strata(), working_design.in_order()
    train: list[Array] = []
    seeds, holders = [], []
    for own in repeat_seeds if settings.cross_fit == "full" else []:
        fold = working_design.folds(strata, settings.n_folds, own, order)[order.argsort()]
        holders.append(len(train) + fold)
        train += [fold != k for k in range(fold.max() + 1)]
        seeds += [own] * (fold.max() + 1)
    return Split(
        settings=settings,
        cohort=cohort,
        cohort_design=design,
        sample=sample,
        design=working_design,
        kept=kept,
        seed=seed,
        strata=strata,
        train=np.array(train or [np.ones(len(sample), dtype=bool)]),
        seeds=seeds or [seed],
        holders=holders,
    )


Model: TypeAlias = Callable[["View"], Any]  # something learnt; it gives its values in any view


@dataclass(frozen=True, eq=False)
class View:
    """Rows, with the training set that predicts them: one for all, or one for each row.

    With no ``training_set``, every one does, and predictions have a leading axis of them. That
    view feeds one regression's predictions to the next without a held-out row reaching either.
    In a view that ``leaves_out``, each regression predicts a row as if it had not seen it.
    """

    split: Split
    training_set: Array | int | None
    prob_model: Model | None
    is_cohort: bool = False  # or else the working rows
    eligible_model: Model | None = None
    leaves_out: bool = False
    _predictions: dict[Model, Any] = field(default_factory=dict, init=False)
    _locks: dict[Model, Any] = field(default_factory=dict, init=False)

    @property
    def sample(self) -> Sample:
        return self.split.cohort if self.is_cohort else self.split.sample

    @property
    def design(self) -> Design:
        return self.split.cohort_design if self.is_cohort else self.split.design

    @property
    def is_large(self) -> bool:
        """Whether it has so many rows that no array should be held for longer than it is needed."""
        split = self.split
        is_large = len(split.cohort) > _LARGE * len(split.sample)
        is_large |= split.kept is not None and split.cohort.phase_one.size > _LARGE_CELLS
        return self.is_cohort and is_large and split.settings.thin_variance

    @property
    def prob(self) -> Array:
        """The chance of being validated: κ, or κρ if charts were lost. NaN if none was fitted."""
        if self.prob_model is None:
            return np.broadcast_to(np.nan, len(self.sample))
        return self.predict(self.prob_model)

    @property
    def eligible(self) -> Array | None:
        """e(Z), the chance of being eligible, if the review decides that."""
        return None if self.eligible_model is None else self.predict(self.eligible_model)

    @property
    def eligible_mass(self) -> Array:
        """How much of the eligible population each row stands for."""
        return self.design.mass if self.eligible is None else self.design.mass * self.eligible

    def cohort_mean(self, values: Array) -> Array:
        return self.design.cohort_mean(values, self.prob, self.usable, self.eligible)

    @cached_property
    def usable(self) -> Array | None:
        """The rows that means may be taken over, if not all."""
        usable = self.split.usable
        if self.training_set is None:
            return self.split.train
        return usable if usable is None or self.is_cohort else self.split.working(usable)

    @cached_property
    def known(self) -> Array:
        """The positions of the validated rows whose values may be used."""
        assert self.training_set is not None, "each training set has its own"
        known = self.design.known
        return known if self.usable is None else known[self.usable[known]]

    def predict(self, model: Callable[["View"], T]) -> T:
        """The model's values here. They are computed once, whichever thread asks."""
        with self._locks.setdefault(model, Lock()):
            if model not in self._predictions:
                self._predictions[model] = model(self)
        return self._predictions[model]

    def forget(self, models: Any, but: Any = None) -> None:
        """Drop the values of these models. Both arguments are as for `predict_all`."""
        for model in {*_each_model(models)} - {*_each_model(but)}:
            self._predictions.pop(model, None)

    def keep_only(self, models: Any) -> None:
        """Forget all but these models and the chances."""
        self.forget([*self._predictions], but=[self.prob_model, self.eligible_model, models])

    def predict_all(self, models: Any) -> Any:
        """A dataclass, list or dict of models, with each one's values in its place."""
        if callable(models):
            return self.predict(models)
        if isinstance(models, list):
            return [self.predict_all(model) for model in models]
        if isinstance(models, dict):
            return {name: self.predict_all(model) for name, model in models.items()}
        if is_dataclass(models) and not isinstance(models, type):
            parts = {part.name: getattr(models, part.name) for part in fields(models)}
            return replace(models, **self.predict_all(parts))
        return models

    def select(self, by_training_set: Array) -> Array:
        """This view's share of every training set's predictions for the working rows."""
        if self.training_set is None:
            return by_training_set
        if isinstance(self.training_set, int):
            return by_training_set[self.training_set]
        return np.take_along_axis(by_training_set, self.training_set[None, None], axis=0)[0]

    def by_row(self, by_training_set: Array) -> Array:
        """The same for numbers that a training set has for all rows, on a last axis of one."""
        if not isinstance(self.training_set, np.ndarray):
            return self.select(by_training_set)
        return by_training_set[self.set_of_rows, :, 0].T

    @property
    def set_of_rows(self) -> Array | int:
        """The training set that predicts each row, or all of them."""
        assert self.training_set is not None, "every one does"
        if isinstance(self.training_set, int) or not self.is_cohort or self.split.kept is None:
            return self.training_set
        sets = np.zeros(len(self.sample), dtype=int)
        sets[self.split.kept] = self.training_set
        return sets


def _each_model(models: Any) -> Iterator[Model]:
    if callable(models):
        yield models
    elif isinstance(models, list | dict) or is_dataclass(models):
        named = vars(models) if is_dataclass(models) else models
        for part in named.values() if isinstance(named, dict) else named:
            yield from _each_model(part)


@dataclass(frozen=True)
class Views:
    """The views of one analysis. There is an ``estimate`` for each repeat of the cross-fitting."""

    training: View
    estimate: list[View]  # of the whole cohort
    held_out: list[View]  # one for the observed variance, or none if the estimate's own will do
    implied: View  # for the variance that the models imply

    @property
    def out_of_fold(self) -> View:
        """The rows of ``implied``, with held-out predictions if there are any."""
        return self.held_out[0] if self.held_out else self.implied


def make_views(split: Split, prob_model: Model | None, eligible: Model | None = None) -> Views:
    view = partial(View, split, prob_model=prob_model, eligible_model=eligible)
    cross_fit = split.settings.cross_fit
    sets: list[Any] = split.holders if cross_fit == "full" else [0]
    estimate = [view(own, is_cohort=True) for own in sets]
    is_thinned = split.kept is not None and split.settings.thin_variance
    return Views(
        training=view(None),
        estimate=estimate,
        held_out=[view(0, leaves_out=True)] if cross_fit == "variance" else [],
        implied=view(sets[0]) if is_thinned else estimate[0],
    )


def true_outcome(view: View) -> Array:
    """Y, as a model that needed no learning."""
    return view.sample.true.outcome[None]


def recorded_outcome(view: View) -> Array:
    return view.sample.variables(recorded=True).outcome[None]
