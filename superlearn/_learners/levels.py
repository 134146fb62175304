"""The sparse part of a basis: the levels of large factors, and rare yes/no columns."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from superlearn._data.families import Family
from superlearn._learners.design import Design
from superlearn._learners.solver import Solver
from superlearn._types import Array

_VARIANCES = np.geomspace(1e-4, 1e5, 91)  # of level effects, over that of a typical level's mean


@dataclass(frozen=True)
class Table:
    """The columns of one learner. Each of ``factors`` has codes, -1 for a level not met in fit."""

    matrix: Array
    factors: tuple[Array, ...] = ()
    n_levels: tuple[int, ...] = ()


class WideBasis:
    """A dense basis, then the flags, then each factor's levels, the largest factor last.

    Flags are scaled as standardised columns are. They are not centred, which moves only the
    intercept. So are levels, against the first, unless ``level_alpha`` shrinks them all alike.
    """

    def __init__(
        self,
        inner: Any,
        table: Table,
        flags: dict[int, Array],
        weight: Array,
        alpha: float,
        level_alpha: Any,
    ) -> None:
        self.inner, self.flags, self.level_alpha = inner, list(flags), level_alpha
        self.others = np.delete(np.arange(table.matrix.shape[1]), self.flags)
        # That of an even yes or no. Cheaper levels would take over the slope of a level's trait.
        self.least = alpha / 4
        self.order = np.argsort(table.n_levels, kind="stable").tolist()
        ends = list(accumulate([len(flags), *(table.n_levels[k] for k in self.order)]))
        self.starts = dict(zip(self.order, ends, strict=False))
        self.n_dense, self.n_levels = len(inner.penalty()), table.n_levels
        self.scale, self.ridge = np.ones(ends[-1]), np.full(ends[-1], alpha)
        self._learnt_on: Any = self._indicators(table, list(flags.values()))
        share = self._learnt_on.T @ (weight / weight.sum())
        spread = np.sqrt(np.maximum(share * (1 - share), 0))
        self.scale = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 1e-7)
        if level_alpha is None:
            self.scale[list(self.starts.values())] = 0.0
        else:
            self.scale[len(flags) :] = 1.0
            self.ridge[len(flags) :] = 1.0 if level_alpha == "auto" else level_alpha

    @property
    def blocks(self) -> list[slice]:
        return self.inner.blocks

    def design(self, table: Table) -> Design:
        """Of the table that it was made from, and once: a fitted basis keeps no rows."""
        terms, self._learnt_on = self._learnt_on, None
        terms.data *= self.scale[terms.indices]
        dense = self.inner.design(self._dense_columns(table))
        return Design(dense, terms, max(self.n_levels, default=0))

    def linear(self, table: Table, coef: Array) -> Array:
        effects = coef[:, self.n_dense :] * self.scale
        linear = self.inner.linear(self._dense_columns(table), coef[:, : self.n_dense])
        if self.flags:
            slopes = np.zeros((len(coef), table.matrix.shape[1]))
            slopes[:, self.flags] = effects[:, : len(self.flags)]
            linear = linear + slopes @ table.matrix.T
        for k, start in self.starts.items():
            own = np.pad(effects[:, start : start + self.n_levels[k]], [(0, 0), (0, 1)])
            linear = linear + own.take(table.factors[k], axis=1)
        return linear

    def penalty(self) -> Array:
        return np.concatenate([self.inner.penalty(), self.ridge])

    def penalty_for(
        self, design: Design, response: Array, weight: Array, offset: Array | None, family: Family
    ) -> Array:
        """Each factor's is that of a random effect: the noise's variance over its own."""
        penalty = self.penalty()
        pilot = Solver(
            Design(design.dense[: self.inner.n_linear]), response, weight, offset, family
        )
        pilot.fit(np.append(0.0, np.ones(self.inner.n_linear - 1)))
        for k, start in self.starts.items():
            levels = design.sparse[:, start : start + self.n_levels[k]].T
            first = self.n_dense + start
            penalty[first : first + self.n_levels[k]] = max(
                _variance_ratio(levels, pilot), self.least
            )
        return penalty

    def unstandardise(self, coef: Array) -> tuple[float, Array, list[Array], Array]:
        """The intercept, the slopes, each factor's levels against its first, and products."""
        dense, effects = (
            self.inner.unstandardise(coef[: self.n_dense]),
            coef[self.n_dense :] * self.scale,
        )
        slopes = np.empty(len(self.others) + len(self.flags))
        slopes[self.others] = dense[1 : 1 + len(self.others)]
        slopes[self.flags] = effects[: len(self.flags)]
        levels = [effects[self.starts[k] :][:count] for k, count in enumerate(self.n_levels)]
        intercept = dense[0] + sum(own[0] for own in levels)
        return (
            intercept,
            slopes,
            [own[1:] - own[0] for own in levels],
            dense[1 + len(self.others) :],
        )

    def _dense_columns(self, table: Table) -> Array:
        return table.matrix.T[self.others].T if self.flags else table.matrix

    def _indicators(self, table: Table, rows: list[Array]) -> Any:
        terms = [np.full(len(own), k) for k, own in enumerate(rows)]
        for k, start in self.starts.items():
            rows.append(np.flatnonzero(table.factors[k] >= 0))
            terms.append(start + table.factors[k][rows[-1]])
        cells = np.concatenate(rows), np.concatenate(terms)
        shape = len(table.matrix), len(self.scale)
        return sparse.csr_array((np.ones(len(cells[0])), cells), shape=shape)


def _variance_ratio(levels: Any, pilot: Solver) -> float:
    """By the marginal likelihood of each level's mean residual from a fit without levels."""
    family, weight = pilot.family, pilot.weight
    mean = family.interior(pilot.mean)
    score, curvature = family.score(pilot.response, mean), family.curvature(mean, mean)
    levels = levels.tocsr()[levels @ weight > 0]
    information = levels @ (weight * curvature)
    effect = levels @ (weight * score) / information
    noise = levels @ (weight**2 * curvature) / information**2  # over the dispersion
    within = score - curvature * (levels.T @ effect)
    freedom = (information - levels @ (weight * curvature) ** 2 / information).sum()
    dispersion = weight @ score**2 / information.sum()
    if freedom > 0.1 * information.sum():  # with a row in each level, the spread within is unknown
        dispersion = max(weight @ within**2 / freedom, 1e-6 * dispersion)
    if not dispersion > 0:
        return 1.0
    variances = _VARIANCES * dispersion * np.median(noise)
    spread = variances[:, None] + dispersion * noise
    variance = variances[(np.log(spread) + effect**2 / spread).sum(axis=1).argmin()]
    return float(dispersion / variance * weight.sum() / pilot.n_effective)
