"""Quantiles. χ has a column 1(Y ≤ t) for each t on a grid around the weighted charts' quantile."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, get_args

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtri

from twophase._core.calibration import fit_risk
from twophase._core.fitter import Fitter, Regression
from twophase._core.target import Estimand, Evidence, Moments, Needs, Scores, Target
from twophase._core.views import Model, View, recorded_outcome, true_outcome
from twophase._helpers import check_choice
from twophase._input.design import Design, effective_size
from twophase._input.sample import Sample
from twophase._targets.means import Nuisances, group_codes, outcome_record, with_groups
from twophase._types import Approach, Array, QuantileMethod, Remark

# From the quantile, in standard errors of the weighted rows' share below it.
_REACHES = np.array([0.75, 1.5, 2.3, 3.3, 5, 9])
STEPS = np.concatenate([-_REACHES[::-1], [0], _REACHES])
_SLOPE_REACH = 2.0
_ROUNDING = 1e-10
_LEAST_BEYOND = 5  # effective charts
_RANK_POINTS = 200


class Distribution:
    """That of weighted values."""

    def __init__(self, values: Array, weight: Array) -> None:
        self.values, which, self._counts = np.unique(
            values, return_inverse=True, return_counts=True
        )
        self._reached = np.bincount(which, weight).cumsum() / weight.sum()

    def quantile(self, share: Array | float) -> Array:
        """The least value with that share at or below it."""
        place = np.searchsorted(self._reached, share - _ROUNDING)
        return self.values[np.minimum(place, len(self.values) - 1)]

    def share(self, points: Array) -> Array:
        return np.append(0.0, self._reached)[np.searchsorted(self.values, points, "right")]

    def is_tied(self, low: float, high: float) -> bool:
        """Whether most rows above ``low`` and up to ``high`` share their value with another."""
        counts = self._counts[(self.values > low) & (self.values <= high)]
        return 2 * (counts == 1).sum() < counts.sum()


@dataclass(frozen=True)
class Grid:
    """The score columns are the shares at or below ``points`` among the ``sampled`` values."""

    points: Array
    sampled: Distribution

    def inverse(self, means: Array, share: float) -> float:
        """Between two points: along a line; or by the values seen there, if those are tied or
        give the very same shares."""
        points, shares = self._rising(means)
        upper = int(np.searchsorted(shares, share - _ROUNDING))
        if upper == 0:
            return float(points[0])
        pair, seen = slice(upper - 1, upper + 1), self.sampled.share(points[upper - 1 : upper + 1])
        if self.sampled.is_tied(*points[pair]) or np.allclose(seen, shares[pair], 0, _ROUNDING):
            own = max(np.interp(share, shares[pair], seen), seen[0] + 2 * _ROUNDING)
            return float(self.sampled.quantile(own))
        return float(np.interp(share, shares[pair], points[pair]))

    def nearest(self, means: Array, share: float) -> int:
        """The column whose share is closest to this one. A share of all says nothing."""
        is_all = self.points >= self.sampled.values[-1]
        return int(np.argmin(np.abs(means - share) + is_all))

    def _rising(self, means: Array) -> tuple[Array, Array]:
        """From the least value to the greatest."""
        points, which = np.unique(self.points, return_inverse=True)
        shares = isotonic_regression(np.bincount(which, means) / np.bincount(which)).x.clip(0, 1)
        least, greatest = self.sampled.values[[0, -1]]
        if points[0] > least:
            first = min(self.sampled.share(np.array([least]))[0], shares[0])
            points, shares = np.append(least, points), np.append(first, shares)
        is_inner = points < greatest
        return np.append(points[is_inner], greatest), np.append(shares[is_inner], 1.0)


@dataclass(frozen=True, kw_only=True)
class Inverse(Estimand):
    """The quantile at ``share``. Its slope is taken over ``se``, that of the pilot's share."""

    share: float
    se: float
    grid: Grid
    recorded: "Inverse | None"

    def for_method(self, method: str) -> Estimand:
        return self.recorded if method == "naive" and self.recorded else self

    def linearise(self, means: Array) -> tuple[float, Array]:
        if np.isnan(value := self.value_at(means)):
            return value, np.full(len(means), np.nan)
        ends = np.clip(self.share + _SLOPE_REACH * self.se * np.array([-1, 1]), 0, 1)
        low, high = (self.grid.inverse(means, end) for end in ends)
        slope = (high - low) / np.ptp(ends) or np.ptp(self.grid.sampled.values) * self.se or 1.0
        return value, -slope * self.share_gradient(means)

    def share_gradient(self, means: Array) -> Array:
        """It picks the share at or below the estimate."""
        return np.eye(len(means))[self.grid.nearest(means, self.share)]


def inverse(
    share: float,
    se: float,
    grid: Grid,
    arm: float | None,
    recorded: Inverse | None = None,
) -> Inverse:
    value = partial(grid.inverse, share=share)
    return Inverse("quantile", value, arm=arm, share=share, se=se, grid=grid, recorded=recorded)


@dataclass(frozen=True)
class _Pilot:
    """A grid, and the standard error of the weighted share below each quantile."""

    grid: Grid
    se: list[float]


class Quantiles(Target):
    """``weight`` is one over each row's chance of being validated."""

    methods = get_args(QuantileMethod)
    names = ("quantile",)
    has_final_guess = True

    def __init__(self, sample: Sample, shares: list[float], design: Design, weight: Array) -> None:
        super().__init__(sample)
        self.labels, self._design, self._weight = shares, design, weight
        self.columns = tuple(f"below_{k}" for k in range(len(shares) * len(STEPS)))
        self.contrasts = np.eye(len(self.columns))[len(STEPS) // 2 :: len(STEPS)]
        self._group = 0  # without groups, everyone is in the first
        self._lay_grids()

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances[Model]]:
        true = partial(self._below, self._true, true_outcome)
        imputed: Model | None = None
        if needs.guess:
            imputed = true if self.sample.outcome_always_seen else self._fit_chances(fitter, true)
        recorded = partial(self._below, self._recorded, recorded_outcome)
        return {"weighting": Nuisances(true, imputed), "naive": Nuisances(recorded)}

    def scores(self, view: View, nuisances: Nuisances[Array]) -> Scores:
        return Scores(chi=nuisances.outcome, guess=nuisances.imputed)

    def moments(self, view: View, nuisances: Nuisances[Array]) -> Moments | None:
        """An interval rests on one column, so one factor will do."""
        chance = nuisances.imputed
        assert chance is not None
        return Moments(chance, np.sqrt(chance * (1 - chance))[None])

    def estimands(self, name: str) -> list[Estimand]:
        check_choice("estimand", name, self.names)

        def of(pilots: list[_Pilot], k: int, recorded: Inverse | None = None) -> Inverse:
            q, pilot = self.labels[k], pilots[self._group]
            return inverse(
                q, pilot.se[k], pilot.grid, q if len(self.labels) > 1 else None, recorded
            )

        return [
            of(self._true, k, of(self._recorded, k) if self._recorded else None)
            for k in range(len(self.labels))
        ]

    def on(self, sample: Sample, groups: Array | None = None, group: int = 0) -> Self:
        target = copy(self)
        target.sample, target._group = with_groups(sample, groups), group
        if target.sample is not self.sample:
            target._lay_grids()
        return target

    def evidence(self) -> Evidence:
        rows = self.sample.validated & (group_codes(self.sample) == self._group)
        size = effective_size((self._design.mass * self._weight)[rows])
        problems = [
            Remark(
                f"Too few charts: the validated rows count as {size:.0f}, so under {_LEAST_BEYOND} "
                f"lie beyond the {quantile_name(q)}. Its interval may be too narrow, or have no "
                "end. Review more rows whose records are extreme.",
                "Too few charts lie beyond a quantile: its interval may be too narrow.",
            )
            for q in self.labels
            if min(q, 1 - q) * size < _LEAST_BEYOND
        ]
        return replace(super().evidence(), is_bounded=True, problems=problems)

    def _lay_grids(self) -> None:
        """One for each group, of the true values and of the records."""
        sample, codes = self.sample, group_codes(self.sample)
        groups = [codes == code for code in range(codes.max() + 1)]
        true, recorded = sample.true, sample.recorded
        self._true = [self._pilot(true.outcome, sample.validated, g, self._weight) for g in groups]
        self._recorded = [
            self._pilot(recorded.outcome, recorded.is_seen, g, np.ones(len(sample)))
            for g in groups
            if recorded is not None
        ]

    def _pilot(self, values: Array, is_seen: Array, group: Array, weight: Array) -> _Pilot:
        """A group with no value is left empty, so any grid will do for it."""
        rows = is_seen & group if (is_seen & group).any() else is_seen
        share = self._design.share(rows * weight)
        sampled, levels, errors = Distribution(values[rows], share[rows]), [], []
        for q in self.labels:
            terms = share * ((values <= sampled.quantile(q)) - q)
            of_design = self._design.covariance((terms - terms.sum() * share)[None]).item()
            errors.append(float(np.sqrt(max(of_design, q * (1 - q) * share @ share))))
            levels.append(q + errors[-1] * STEPS)
        return _Pilot(Grid(sampled.quantile(np.concatenate(levels)), sampled), errors)

    def _below(self, pilots: list[_Pilot], outcome: Model, view: View) -> Array:
        values = outcome(view)
        return np.where(np.isnan(values), np.nan, values <= _points(pilots, view, slice(None)))

    def _fit_chances(self, fitter: Fitter, true: Model) -> Model:
        """Each column on Z, on the record's rank, and on whether the record is below its point."""
        below, rows = fitter.view.predict(true), fitter.sample.validated
        ranks = _Ranks.of(self.sample) if self.sample.roles.outcome_proxy is not None else None
        models: dict[bytes, Model] = {}
        for k, name in enumerate(self.columns):
            if (key := below[k, rows].tobytes()) not in models:  # tied values repeat a point
                extra_features = partial(self._extra_features, ranks, k) if ranks else None
                request = Regression(
                    "outcome_imputation",
                    name,
                    below[k],
                    "binomial",
                    "Z",
                    rows,
                    extra_features=extra_features,
                )
                models[key] = fit_risk(fitter, request)
        ordered = [models[column[rows].tobytes()] for column in below]
        return lambda view: np.concatenate([model(view) for model in ordered], axis=-2)

    def _extra_features(self, ranks: Model, position: int, view: View) -> Array:
        is_below = outcome_record(view.sample, 0) <= _points(self._true, view, position)
        return np.array([view.predict(ranks), is_below])


@dataclass(frozen=True, eq=False)
class _Ranks:
    """The record's normal scores. A gap is at the median."""

    values: Array
    scores: Array

    @classmethod
    def of(cls, sample: Sample) -> "_Ranks":
        levels = (np.arange(_RANK_POINTS) + 0.5) / _RANK_POINTS
        values, which = np.unique(
            np.nanquantile(outcome_record(sample, 0), levels), return_inverse=True
        )
        return cls(values, ndtri(np.bincount(which, levels) / np.bincount(which)))

    def __call__(self, view: View) -> Array:
        return np.nan_to_num(np.interp(outcome_record(view.sample, 0), self.values, self.scores))


def _points(pilots: list[_Pilot], view: View, columns: int | slice) -> Array:
    """Each row's, by its group."""
    table = np.array([pilot.grid.points for pilot in pilots]).T[columns]
    return table if len(pilots) == 1 else table[..., group_codes(view.sample)]


def quantile_name(q: float) -> str:
    return "median" if q == 0.5 else f"{q:g} quantile"
