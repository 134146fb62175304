"""The base of every target's models: nuisances that are fitted when they are first read."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.special import logit

from superlearn import GLM
from twophase._data.sample import Sample
from twophase._nuisance.engine import Engine
from twophase._nuisance.requests import Regression
from twophase._sampling.design import Design
from twophase._types import Array

LEAST_OBTAINED = 0.05


class fitted:
    """A cached property that may request regressions. A view has them fitted first."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, models: Any, owner: Any = None) -> Any:
        if models is None:
            return self
        if models.training is not None:
            getattr(models.training, self.name)
        with models.engine.locks[id(models), self.name]:
            if self.name not in vars(models):
                vars(models)[self.name] = self.compute(models)
        return vars(models)[self.name]


class Nuisances:
    """Models on the engine's training sets, or a view that has one prediction for each row.

    The algebra is the same for both. In the first, arrays have a leading axis of training sets.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine, self.settings = engine, engine.settings
        self.sample: Sample = engine.sample
        self.design: Design = engine.design
        self.training: Self | None = None
        self._owner: Array | int = 0
        self.is_for_variance = False

    def view(self, owner: Array | int, is_whole: bool = False) -> Self:
        """The predictions of one training set, or of the one that ``owner`` names for each row.

        They are for the working rows, or for the whole cohort.
        """
        view = object.__new__(type(self))
        vars(view).update({k: v for k, v in vars(self).items() if not hasattr(type(self), k)})
        view.training, view._owner = self, owner
        view.is_for_variance = not is_whole and (
            self.engine.kept is not None or not isinstance(owner, int)
        )
        if is_whole:
            view.sample, view.design = self.engine.cohort
        return view

    def close(self) -> None:
        """Let go of the fitted learners. What has been read stays readable."""
        del self.engine
        self.training = None

    def has(self, name: str) -> bool:
        """Whether a nuisance has been fitted."""
        return name in vars(self)

    def regress(self, request: Regression) -> Array:
        if self.training is None:
            return self.engine.fit(request)
        values = self.engine.predictions[request.titles[0]]
        if isinstance(self._owner, int):
            values = values[self._owner]
        else:
            values = np.take_along_axis(values, self._owner[None, None], axis=0)[0]
        return values if self.sample is self.engine.sample else self.engine.extend(request, values)

    @property
    def train(self) -> Array | None:
        """The rows that each training set may use."""
        return self.engine.train if self.training is None else self._usable()

    @property
    def known(self) -> Array:
        """The positions of the validated rows whose values may be used."""
        usable, known = self._usable(), self.design.known
        return known if usable is None else known[usable[known]]

    def _usable(self) -> Array | None:
        if self.engine.usable is None or self.sample is self.engine.sample:
            return self.engine.usable
        usable = np.ones(len(self.sample), dtype=bool)
        usable[self.engine.kept] = self.engine.usable
        return usable

    @property
    def sampling_floor(self) -> Array:
        """The floor of a fitted κ: a twentieth of the given κ, or of the share validated."""
        design = self.design
        return (design.mean(design.selected[None]) if design.prob is None else design.prob) / 20

    @fitted
    def selection_prob(self) -> Array:
        """κ(Z): given, estimated or refined."""
        sample, given = self.sample, self.design.prob
        if given is not None and (not self.settings.refine_sampling or sample.selected.all()):
            return given
        problem = (
            "sampling",
            "",
            sample.phase_one,
            sample.phase_one_factors,
            1.0 * sample.selected,
            "binomial",
        )
        if given is None:
            estimated = self.regress(Regression(*problem, None))[..., 0, :]
            return np.maximum(estimated, self.sampling_floor)
        free = given < 1
        offset = logit(np.where(free, given, 0.5))
        refined = self.regress(Regression(*problem, free, offset=offset, learners=[GLM()]))
        return np.where(free, np.maximum(refined[..., 0, :], self.sampling_floor), 1.0)

    @fitted
    def obtained_prob(self) -> Array:
        """ρ(Z): the chance that a drawn chart is obtained."""
        sample = self.sample
        problem = (
            sample.phase_one,
            sample.phase_one_factors,
            1.0 * sample.validated,
            "binomial",
            sample.drawn,
        )
        request = Regression("sampling", "obtained", *problem, few=sample.record_columns)
        return np.maximum(self.regress(request)[..., 0, :], LEAST_OBTAINED)

    @fitted
    def sampling_prob(self) -> Array:
        """The chance of being validated: κ, or κρ if charts were lost."""
        if self.design.drawn is None:
            return self.selection_prob
        return self.selection_prob * self.obtained_prob
