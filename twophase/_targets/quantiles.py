"""Quantiles. χ has a column 1(Y ≤ t) for each t on a grid around the weighted charts' quantile."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, get_args

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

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
_TIES_REACH, _TIED_SHARE = 4.0, 0.1  # so near the quantile, so many rows repeat a value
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
        self._squares = np.bincount(which, weight**2).cumsum() / weight.sum() ** 2
        self.size = 1 / self._squares[-1]

    def quantile(self, share: Array | float) -> Array:
        """The least value with that share at or below it."""
        place = np.searchsorted(self._reached, share - _ROUNDING)
        return self.values[np.minimum(place, len(self.values) - 1)]

    def share(self, points: Array) -> Array:
        return np.append(0.0, self._reached)[np.searchsorted(self.values, points, "right")]

    def sizes(self, points: Array) -> Array:
        """The effective number of rows above each of these values, and up to the next."""
        places = np.searchsorted(self.values, points)
        return np.diff(self._reached[places]) ** 2 / np.diff(self._squares[places]).clip(1e-300)

    def is_tied(self, share: float) -> bool:
        """Whether values repeat near this quantile, so that the shares rise in jumps."""
        reach = _TIES_REACH * np.sqrt(share * (1 - share) / self.size)
        low, high = self.quantile(share + reach * np.array([-1, 1]))
        counts = self._counts[(self.values >= low) & (self.values <= high)]
        return (counts - 1).sum() > _TIED_SHARE * counts.sum()

    def after(self, value: float) -> float:
        """The next value that there could be, if none are closer than the closest two seen."""
        step = np.diff(self.values).min()
        seen = self.values[np.searchsorted(self.values, value, "right")]
        return float(seen if seen - value < 1.5 * step else f"{value + step:.14g}")


@dataclass(frozen=True)
class Curve:
    """Rising ``shares`` at some of the ``sampled`` values, from the least to the greatest.

    Between two points it follows a line; or the values seen there, if those are tied or give
    the very same shares.
    """

    points: Array
    shares: Array
    sampled: Distribution

    @cached_property
    def _seen(self) -> Array:
        return self.sampled.share(self.points)

    @cached_property
    def _is_as_sampled(self) -> bool:
        return np.allclose(self._seen, self.shares, 0, _ROUNDING)

    def inverse(self, share: float, is_tied: bool) -> float:
        upper = int(np.searchsorted(self.shares, share - _ROUNDING))
        if upper == 0:
            return float(self.points[0])
        pair = slice(upper - 1, upper + 1)
        if is_tied or self._is_as_sampled:
            own = np.interp(share, self.shares[pair], self._seen[pair])
            return float(self.sampled.quantile(max(own, self._seen[upper - 1] + 2 * _ROUNDING)))
        return float(np.interp(share, self.shares[pair], self.points[pair]))

    def limits(self, share: float, se: float, critical: float) -> tuple[float, float]:
        """The least and the greatest value that could be the quantile at this share."""
        margin, is_tied = critical * se, self.sampled.is_tied(share)
        if is_tied and not self._is_as_sampled:
            low, high = self._tied_limits(share, margin, critical)
        else:
            low, high = (
                self.inverse(s, is_tied) for s in np.clip([share - margin, share + margin], 0, 1)
            )
        # All the sampled values may lie on one side of it, unless a corrected share says no.
        may_miss = np.array([1 - share, share]) ** self.sampled.size > ndtr(-critical)
        if may_miss[0] and self.shares[0] + margin >= share:
            low = -np.inf
        if may_miss[1] and self.shares[:-1].max(initial=0) - margin < share:
            high = np.inf
        return low, high

    def _tied_limits(self, share: float, margin: float, critical: float) -> tuple[float, float]:
        """Test the share up to each sampled value, and just short of it.

        How a rise divides between two points is known only from the few rows there. So Wilson's
        limits for that part join the ``margin`` of the points' own shares.
        """
        values = self.sampled.values
        cell = np.searchsorted(self.points, values[1:]) - 1
        start, rise = self.shares[cell], np.diff(self.shares)[cell]
        size = (self.sampled.sizes(self.points)[cell] - 1).clip(0)  # one row only marks the end

        def bound(ends: Array, side: int) -> Array:
            part = (self.sampled.share(ends) - self._seen[cell]) / np.diff(self._seen)[cell]
            spread = side * critical * np.sqrt(size * part * (1 - part) + critical**2 / 4)
            doubt = (critical**2 * (0.5 - part) + spread) / (size + critical**2)
            return start + rise * part + side * np.hypot(margin, rise * doubt)

        short = self.points[:-1][self.shares[:-1] + margin < share - _ROUNDING]
        lows = [*map(self.sampled.after, short[-1:]), *values[1:][bound(values[:-1], 1) < share]]
        past = self.points[self.shares - margin >= share - _ROUNDING]
        highs = [*past, *values[1:][bound(values[1:], -1) >= share]]
        return max(lows, default=values[0]), min(highs, default=values[-1])


@dataclass(frozen=True)
class Grid:
    """The score columns are the shares at or below ``points`` among the ``sampled`` values."""

    points: Array
    sampled: Distribution

    def inverse(self, means: Array, share: float) -> float:
        return self.curve(means).inverse(share, self.sampled.is_tied(share))

    def nearest(self, means: Array, share: float) -> int:
        """The column whose share is closest to this one. A share of all says nothing."""
        is_all = self.points >= self.sampled.values[-1]
        return int(np.argmin(np.abs(means - share) + is_all))

    def share_se(self, means: Array, share: float, covariance: Callable[[Array], Array]) -> float:
        """That of the nearest column. Tied values may leave none near, so the larger of the two
        beside it is then taken, at no less than it would be at this share."""
        if not self.sampled.is_tied(share):
            return float(
                np.sqrt(covariance(np.eye(len(means))[[self.nearest(means, share)]]).item())
            )
        sides = [side for side in (means < share, means >= share) if side.any()]
        columns = [self.nearest(np.where(side, means, np.inf), share) for side in sides]
        own = np.clip(means[columns], 0.5 / self.sampled.size, 1 - 0.5 / self.sampled.size)
        stretch = np.maximum(share * (1 - share) / (own * (1 - own)), 1)
        return float(np.sqrt((np.diag(covariance(np.eye(len(means))[columns])) * stretch).max()))

    def curve(self, means: Array) -> Curve:
        points, which = np.unique(self.points, return_inverse=True)
        shares = isotonic_regression(np.bincount(which, means) / np.bincount(which)).x.clip(0, 1)
        least, greatest = self.sampled.values[[0, -1]]
        if points[0] > least:
            first = min(self.sampled.share(np.array([least]))[0], shares[0])
            points, shares = np.append(least, points), np.append(first, shares)
        is_inner = points < greatest
        points, shares = np.append(points[is_inner], greatest), np.append(shares[is_inner], 1.0)
        return Curve(points, shares, self.sampled)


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
        return value, -slope * np.eye(len(means))[self.grid.nearest(means, self.share)]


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
