"""The columns of χ for the population of an effect, and the arms' means that they give.

A patient counts h(g) times. With h' its slopes in the arms' propensities,

    M = Σ h'_a 1(A=a),    N_a = M m_a + h 1(A=a) (Y - m_a) / g_a,    ψ_a = E[N_a] / E[M].
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from twophase._core.target import Estimand
from twophase._helpers import blocks
from twophase._types import Array

AMONG_ONE_ARM = {"att": "treated", "atc": "control"}  # each is "ate" in that population
_WIDTH = 16  # arrays that a block of rows needs at once


def tilt(population: str, propensity: Array) -> Array:
    """h, on an axis of one in place of the arms'."""
    if population == "all":
        return np.ones_like(propensity[..., :1, :])
    return (_slopes(population, propensity) * propensity).sum(axis=-2, keepdims=True)


def _slopes(population: str, propensity: Array) -> Array:
    """The overlap has h = 1 / Σ (1 / g_a), which for two arms is g (1 - g) (Li and Li 2019)."""
    if population == "overlap":
        return (propensity * (1 / propensity).sum(axis=-2, keepdims=True)) ** -2
    return np.eye(propensity.shape[-2])[0 if population == "treated" else -1, :, None]


def _totals(population: str, y: Array, arms: Array, mean: Array, g: Array) -> tuple[Array, Array]:
    """N and M."""
    base = (_slopes(population, g) * arms).sum(axis=-2, keepdims=True)
    return base * mean + tilt(population, g) * arms * (y - mean) / g, base


@dataclass(frozen=True)
class Layout:
    """Each outcome has a column for each arm. After the first outcome's comes M; or, for everyone
    and ``has_own_arms``, the totals behind "att" and "atc", and the share of the treated.

    N is that of an outcome less its ``centre``, or else the noise of M would swamp it.
    """

    population: str
    n_arms: int
    centres: tuple[float, ...]
    has_own_arms: bool = False

    @property
    def extra_names(self) -> tuple[str, ...]:
        if self.population != "all":
            return ("population",)
        return (*AMONG_ONE_ARM, "treatment") * self.has_own_arms

    @property
    def n_main(self) -> int:
        """The columns that the first outcome's means rest on."""
        return self.n_arms + (self.population != "all")

    def scores(
        self, k: int, y: Array, arms: Array, mean: Array, g: Array, scale: Array | float = 1.0
    ) -> Array:
        """The columns of outcome ``k``. At μ and λ in place of Y and A, they are E[χ | Z].

        For everyone, χ = m + A (Y - m) / g, with g times its ``scale``.
        """
        parts = np.broadcast_arrays(y, arms, mean, g)
        *leading, n_arms, n_rows = parts[0].shape
        every = np.empty((*leading, n_arms + len(self.extra_names) * (k == 0), n_rows))
        for rows in blocks(n_rows, _WIDTH):
            y, arms, mean, g = (part[..., rows] for part in parts)
            if self.population != "all":
                centre = self.centres[k]
                columns = [*_totals(self.population, y - centre, arms, mean - centre, g)]
            else:
                columns = [mean + arms * (y - mean) / (g * scale)]
            if self.has_own_arms and k == 0:
                pairs = (_totals(own, y, arms, mean, g)[0] for own in AMONG_ONE_ARM.values())
                columns += [*(-np.diff(pair, axis=-2) for pair in pairs), arms[..., :1, :]]
            np.concatenate(columns[: None if k == 0 else 1], axis=-2, out=every[..., rows])
        return every

    def slopes(self, k: int, arms: Array, g: Array, scale: Array | float = 1.0) -> Array:
        """How the columns of outcome ``k`` move with Y."""
        yes, no = (self.scores(k, y, arms, np.zeros(1), g, scale) for y in np.eye(2, 1))
        return yes - no

    def base(self, means: Array) -> Array | float:
        """E[M]."""
        return 1.0 if self.population == "all" else means[self.n_arms]

    def arm_means(self, means: Array) -> Array:
        """ψ, for each outcome and arm in turn."""
        return ((means[self._places] / self.base(means)).T + self._origins).T

    def with_arm_means(self, means: Array, wanted: Array) -> Array:
        changed = means.copy()
        changed[self._places] = (wanted.T - self._origins).T * self.base(means)
        return changed

    def of_columns(self, estimand: Estimand) -> Estimand:
        """A function of the arms' means, as one of the columns' means."""
        return replace(
            estimand,
            value=partial(self._value, estimand),
            is_defined=partial(self._is_defined, estimand),
            in_range=partial(self._in_range, estimand),
        )

    def effect_among(self, name: str) -> Estimand:
        value, is_defined = partial(self._effect_among, name), self._has_both_arms
        return Estimand(name, value, has_null=True, is_defined=is_defined)

    def _value(self, estimand: Estimand, means: Array) -> Array:
        return estimand.value(self.arm_means(means))

    def _is_defined(self, estimand: Estimand, means: Array) -> bool:
        return bool(self.base(means) > 0) and not np.isnan(estimand.value_at(self.arm_means(means)))

    def _in_range(self, estimand: Estimand, means: Array) -> Array:
        return self.with_arm_means(means, estimand.in_range(self.arm_means(means)))

    def _effect_among(self, name: str, means: Array) -> Array:
        of_treated, of_controls, share = means[2:5]
        return of_treated / share if name == "att" else of_controls / (1 - share)

    def _has_both_arms(self, means: Array) -> bool:
        return bool(0 < means[4] < 1)

    @property
    def _places(self) -> Array:
        places = np.arange(self.n_arms * len(self.centres))
        return places + len(self.extra_names) * (places >= self.n_arms)

    @property
    def _origins(self) -> Array:
        return np.repeat(self.centres, self.n_arms) * (self.population != "all")
