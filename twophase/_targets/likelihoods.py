"""Weighted fits of the models that `regress` reports, with each row's influence on them."""

from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd

from twophase._core.variance import unit_spectrum
from twophase._helpers import blocks
from twophase._input.formulas.terms import Table
from twophase._types import Array

_FARTHEST = 10.0  # squared standard errors for each term
_FEW_ROWS = 5
_MAX_STEPS = 60
_MOST_EXCESS = 30.0  # of a log rate at the start, which each step lowers by only about one
_ALIASED = 1e-11  # of a term's variance, left by the terms before it
_MOVES = 1e-3  # the least part of a unit vector that counts as lying in a flat direction
_SEPARATED = 1e-6  # of the information that a direction has at the start


class Likelihood:
    """Maximised on construction, unless ``coef`` is given. ``ridge`` tames a pilot's fit.

    Under separation the likelihood is flat in some directions. The coefficients that move along
    them are ``unknown``, and the others are their limits.
    """

    _is_linear = False
    _centre: Any = 0.0  # of the terms, as a column

    def __init__(
        self,
        rows: Table,
        weight: Array,
        names: list[str],
        ridge: float = 0.0,
        coef: Array | None = None,
    ) -> None:
        self.rows, self.weight, self.names = rows, weight / weight.sum(), names
        self.unknown, self._curved = np.zeros(len(names), dtype=bool), np.eye(len(names))
        self._flat, self._size = np.empty((len(names), 0)), np.ones(len(names))
        self._prepare()
        if coef is not None:
            self._settle(coef)
            return
        gram = _gram(rows.x, self.weight, self._centre)
        penalty = ridge * np.diag(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
        self.coef = self._start(gram + penalty)
        first, last = self._maximise(penalty)
        if not ridge:
            self._size = np.sqrt(np.where(np.diag(first) > 0, np.diag(first), 1.0))
            self.unknown, self._flat, curved = _find_separation(last, first, self._size, names)
            self._curved = curved / self._size[:, None] if self.unknown.any() else curved
        self.inverse = self._invert(last)

    def influence(self, rows: Table) -> Array:
        """χ: the coefficients, plus each row's score times the inverse information."""
        return self.from_scores(self.scores(rows))

    def from_scores(self, scores: Array) -> Array:
        values = self.inverse @ scores
        values += self.coef[:, None]
        return values

    def scores(self, rows: Table) -> Array:
        """A separated row has none, since its own coefficient would absorb it."""
        scores = self._scores(rows)
        return np.where(self._is_separated(rows), 0.0, scores) if self._flat.size else scores

    def on(self, rows: Table, weight: Array) -> Self:
        """The same coefficients and information, with these rows in the risk sets."""
        other = copy(self)
        other.rows, other.weight = rows, weight / weight.sum()
        other._prepare()
        other._evaluate(self.coef)
        return other

    def at(self, coef: Array) -> Self:
        other = copy(self)
        other._settle(coef)
        return other

    def moved(self, coef: Array) -> Self:
        """The same model at other coefficients; but not if they are implausibly far away."""
        step = coef - self.coef
        distance = step @ solve_scaled(self.inverse, step) / (self.weight @ self.weight)
        if not distance < _FARTHEST * len(coef) * self._scale:
            return self._without_rare_levels()
        other = self.at(coef)
        other.inverse = self.inverse  # away from the maximum, the information can all but vanish
        return other

    def leverage(self) -> Array:
        """The share of its own fitted value that each of the fitted rows decides."""
        x, curvature = self._curvature(self.rows)
        return self.weight * curvature * np.einsum("ij,ij->j", self.inverse @ x, x)

    def information_by_row(self) -> Array:
        """Vectors whose outer products sum to the information."""
        return self.information_of(self.rows, self.weight)

    def information_of(self, rows: Table, weight: Array) -> Array:
        vectors = np.empty(rows.x.shape)
        for some in blocks(len(weight), len(vectors)):
            x, curvature = self._curvature(rows.take(some))
            vectors[:, some] = x * np.sqrt(weight[some] * np.maximum(curvature, 0))
        return vectors

    def _without_rare_levels(self) -> Self:
        """A level of a few rows that all had events is all but separated, and is taken to be."""
        x, y = self.rows.x, self.rows.y
        is_level = ((x == 0) | (x == 1)).all(axis=1) & ~self.unknown
        is_rare = is_level & (x.sum(axis=1) < _FEW_ROWS) & (x @ (y <= 0) == 0)
        if self._is_linear or not is_rare.any():
            return self
        other = copy(self)
        other.unknown = self.unknown | is_rare
        other._flat = np.hstack([self._flat, np.eye(len(x))[:, is_rare]])
        return other

    def _is_separated(self, rows: Table) -> Array:
        """Whether an unknown coefficient moves each row's prediction."""
        x = (rows.x - self._origin()[:, None]) / self._size[:, None]
        return np.linalg.norm(self._flat.T @ x, axis=0) > _MOVES * np.linalg.norm(x, axis=0)

    def _origin(self) -> Array:
        return np.zeros(len(self.coef))

    def _settle(self, coef: Array) -> None:
        self.coef, self.inverse = coef, self._invert(self._evaluate(coef)[2])

    def _invert(self, information: Array) -> Array:
        return self._curved @ solve_scaled(
            self._curved.T @ information @ self._curved, self._curved.T
        )

    def _maximise(self, penalty: Array) -> tuple[Array, Array]:
        """Newton's method, with halved steps. Returns the information at the start and the end."""

        def penalised(coef: Array) -> tuple[float, Array, Array]:
            value, gradient, information = self._evaluate(coef)
            pull = penalty @ coef
            return value - coef @ pull / 2, gradient - pull, information + penalty

        value, gradient, information = penalised(self.coef)
        first = information
        for _ in range(_MAX_STEPS):
            step, before = solve_scaled(information, gradient), value
            if not step @ gradient > 1e-14 * max(self._scale, 1e-300):
                break
            for length in 0.5 ** np.arange(30):
                trial = self.coef + length * step
                value, gradient, information = penalised(trial)
                if value >= before - 1e-12 * abs(before):
                    break
            self.coef = trial
        return first, information

    def _prepare(self) -> None:
        self._scale = 1.0

    def _start(self, gram: Array) -> Array:
        return np.zeros(len(gram))

    def _evaluate(self, coef: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, its gradient and the information."""
        raise NotImplementedError

    def _scores(self, rows: Table) -> Array:
        raise NotImplementedError

    def _curvature(self, rows: Table) -> tuple[Array, Array]:
        raise NotImplementedError


class Glm(Likelihood):
    """A generalised linear model, with the canonical link of one of statsmodels' families."""

    def __init__(self, family: str, *arguments: Any) -> None:
        from statsmodels.genmod import families  # slow to load

        self.family = getattr(families, family.title())()
        self._is_linear, self._is_poisson = family == "gaussian", family == "poisson"
        super().__init__(*arguments)

    def _prepare(self) -> None:
        centred = self.rows.y - self.weight @ self.rows.y
        self._scale = self.weight @ centred**2 if self._is_linear else 1.0

    def _start(self, gram: Array) -> Array:
        y = self.rows.y
        mean = (y + self.weight @ y) / 2
        linear = self.family.link(mean) - self.rows.offset
        coef = solve_scaled(gram, self.rows.x @ (self.weight * linear))
        if self._is_poisson and (coef @ self.rows.x - linear).max() > _MOST_EXCESS:
            raise ValueError(
                "The offset is so far out on some rows that the Poisson model cannot be fitted. "
                "It should be the logarithm of the time at risk. Check its extreme values."
            )
        return coef

    def _mean(self, coef: Array, rows: Table) -> Array:
        linear = coef @ rows.x + rows.offset
        return self.family.link.inverse(linear if self._is_linear else np.clip(linear, -200, 200))

    def _evaluate(self, coef: Array) -> tuple[float, Array, Array]:
        x, y, mean = self.rows.x, self.rows.y, self._mean(coef, self.rows)
        value = -self.family.deviance(y, mean, self.weight) / 2
        return (
            value,
            x @ (self.weight * (y - mean)),
            _gram(x, self.weight * self.family.variance(mean)),
        )

    def _scores(self, rows: Table) -> Array:
        return rows.x * (rows.y - self._mean(self.coef, rows))

    def _curvature(self, rows: Table) -> tuple[Array, Array]:
        return rows.x, self.family.variance(self._mean(self.coef, rows))


class Cox(Likelihood):
    """The partial likelihood with Efron's ties, strata and delayed entry.

    The grid has a point for each stratum's event times, and a row is at risk on a run of it.
    """

    _is_pooled = False
    _tables: dict[Any, Any]  # made when first needed, since most steps of a fit need none

    def pooled(self) -> Self:
        """The same coefficients and information, with one baseline hazard for all rows."""
        other = copy(self)
        other._is_pooled = True
        return other.on(self.rows, self.weight)

    def event_scores(self) -> Array:
        """The fitted rows' scores, with each risk set's whole share on its event.

        In a small stratum the rows' own scores are correlated, and these are not.
        """
        scores, x = np.zeros(self.rows.x.shape), self.rows.x[:, self._events] - self._centre
        scores[:, self._events] = x - self._means_at(self._point)
        return scores

    def martingale_residuals(self) -> Array:
        _, risk, accrued, _ = self._exposure(self.rows)
        return self.rows.y - risk * accrued[0]

    def event_influence(self, clusters: Array | None = None) -> Array:
        """Where a stratum spans clusters, a cluster's event scores would not centre on zero.

        The rows' own scores then stand in, scaled to the same variance.
        """
        scores = self.event_scores()
        if clusters is not None and spans_clusters(self.rows.strata, clusters):
            own, centre = self._scores(self.rows), (scores @ self.weight)[:, None]
            own -= (own @ self.weight)[:, None]
            wanted, size = (
                (s * (self.inverse @ s)).sum(axis=0) @ self.weight for s in (scores, own)
            )
            scores = centre + own * np.sqrt(wanted / max(size, 1e-300))
        return self.coef[:, None] + self.inverse @ scores

    def _origin(self) -> Array:
        """A row among the many that no flat direction tells apart."""
        along = self._flat.T @ (self.rows.x / self._size[:, None])
        return self.rows.x[:, np.abs(along.T - np.median(along, axis=1)).sum(axis=1).argmin()]

    def _prepare(self) -> None:
        rows = self.rows
        self._centre, self._scale = rows.x @ self.weight[:, None], 1.0
        self._events = np.flatnonzero(rows.y)
        pairs = zip(rows.x, self._centre, strict=True)
        self._observed = np.array([(x - centre) @ (self.weight * rows.y) for x, centre in pairs])
        self._times = np.unique(rows.time[self._events])
        keys = self._keys(rows.strata[self._events], rows.time[self._events])
        self._grid, self._point, self._ties = np.unique(
            keys, return_inverse=True, return_counts=True
        )
        self._stratum = self._grid // (len(self._times) + 1)
        order, rank = np.argsort(self._point, kind="stable"), np.empty(len(keys))
        rank[order] = (
            np.arange(len(keys)) - (np.cumsum(self._ties) - self._ties)[self._point[order]]
        )
        self._by_time = order
        self._gone = rank / self._ties[self._point]  # the share of a tie that has left the risk set
        self._event_weight = (self._by_point(self.weight[self._events]) / self._ties)[self._point]
        self._own = self._runs(rows)

    def _keys(self, strata: Array, time: Array) -> Array:
        stride = 0 if self._is_pooled else len(self._times) + 1
        return strata * stride + np.searchsorted(self._times, time, "right")

    def _runs(self, rows: Table) -> tuple[Array, Array, Array]:
        """Where each row's run starts and stops, and whether it ends in an event on the grid."""
        first, last = (
            np.searchsorted(self._grid, self._keys(rows.strata, t), "right")
            for t in (rows.entry, rows.time)
        )
        return np.minimum(first, last), last, rows.y * (last > first)

    def _ends(self, runs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The last point before each run and the last in it, from 1; 0 if its stratum has none."""
        first, last, _ = runs
        is_late = np.append(False, np.diff(self._stratum, append=-1) == 0)[first]
        return first * (is_late & (last > first)), last * (last > first)

    def _running_sums(self, values: Array, step: int) -> Array:
        """Along the grid, or back. Anew in each stratum, so that no huge risk reaches another."""
        values, stratum = values[::step], self._stratum[::step]
        if stratum[0] == stratum[-1]:
            return values.cumsum()[::step]
        return pd.Series(values).groupby(stratum).cumsum(skipna=False).to_numpy()[::step]

    def _by_point(self, values: Array) -> Array:
        return np.bincount(self._point, values, len(self._grid))

    def _evaluate(self, coef: Array) -> tuple[float, Array, Array]:
        x, events, (first, last) = self.rows.x, self._events, self._ends(self._own)
        centred = (x[:, some] - self._centre for some in blocks(*x.shape[::-1]))
        linear = np.concatenate([coef @ part for part in centred]) + self.rows.offset
        self._top = linear.max()
        risk = self.weight * np.exp(np.maximum(linear - self._top, -300))

        has_entries, has_ties = first.any(), len(events) > len(self._grid)

        def in_risk_set(values: Array) -> Array:
            """Summed for each event."""
            changes = np.bincount(last, values, len(self._grid) + 1)
            if has_entries:
                changes -= np.bincount(first, values, len(changes))
            sums = self._running_sums(changes[1:], -1)[self._point]
            if has_ties:
                sums -= self._gone * self._by_point(values[events])[self._point]
            return sums

        total = np.maximum(in_risk_set(risk), 1e-3 * risk[events] * (1 - self._gone))
        means = np.empty((len(x), len(events)))
        for mean, term, centre in zip(means, x, self._centre, strict=True):
            mean[:] = in_risk_set(risk * (term - centre)) / total
        self._means, self._jumps, self._tables = means, self._event_weight / total, {}
        expected = risk * self._accrued(self._own, 0)[0]
        self._most_expected = (expected / np.maximum(self.weight, 1e-300)).max(initial=1.0)
        value = self.weight[events] @ (linear[events] - self._top)
        value -= self._event_weight @ np.log(total)
        information = _gram(x, expected, self._centre) - _gram(means, self._event_weight)
        gradient = self._observed - means @ self._event_weight
        return value, gradient, information

    def _accrued(self, runs: tuple[Array, Array, Array], n_terms: int) -> Array:
        """Over each run: the baseline hazard, and its products with so many risk-set means."""
        (first, last), is_event = self._ends(runs), runs[2]
        if n_terms not in self._tables:
            self._tables[n_terms] = self._tabulate(n_terms)
        cumulative, spared = self._tables[n_terms]
        accrued = cumulative.take(last, axis=1)
        if first.any():
            accrued -= cumulative.take(first, axis=1)
        if is_event.any() and spared.size:
            accrued -= is_event * spared.take(last - 1, axis=1)
        return accrued

    def _tabulate(self, n_terms: int) -> tuple[Array, Array]:
        """Those up to each point of the grid; and the part that a tied event is spared there."""
        cumulative = np.zeros((1 + n_terms, 1 + len(self._grid)))
        spared = np.zeros((1 + n_terms, len(self._grid) * self._gone.any()))
        for k, mean in enumerate([1.0, *self._means[:n_terms]]):
            cumulative[k, 1:] = self._running_sums(self._by_point(mean * self._jumps), 1)
            if spared.size:
                spared[k] = self._by_point(mean * self._jumps * self._gone)
        return cumulative, spared

    def _means_at(self, points: Array) -> Array:
        """Those of the risk sets, averaged over each point's tied events."""
        if not self._gone.any():
            return self._means.take(self._by_time[points], axis=1)
        if "means" not in self._tables:
            self._tables["means"] = np.array([*map(self._by_point, self._means)]) / self._ties
        return self._tables["means"].take(points, axis=1)

    def _exposure(self, rows: Table) -> tuple[Array, Array, Array, tuple[Array, Array, Array]]:
        """The centred terms, the risks, what has accrued over the runs, and those."""
        x = rows.x - self._centre
        runs = self._own if rows is self.rows else self._runs(rows)
        risk = np.exp(np.minimum(self.coef @ x + rows.offset - self._top, 10))
        accrued = self._accrued(runs, len(x))
        # A row at a wild risk would have had its event, whatever time was imputed for it.
        return (
            x,
            np.minimum(risk, self._most_expected / np.maximum(accrued[0], 1e-300)),
            accrued,
            runs,
        )

    def _scores(self, rows: Table) -> Array:
        x, risk, accrued, runs = self._exposure(rows)
        point = np.clip(runs[1] - 1 + (runs[1] == runs[0]), 0, len(self._grid) - 1)
        scores, events = accrued[1:], np.flatnonzero(rows.y)
        scores -= x * accrued[0]
        scores *= risk
        gaps = x.take(events, axis=1) - self._means_at(point[events])
        scores[:, events] += rows.y[events] * self._emphasis(rows.time[events]) * gaps
        return scores

    def _emphasis(self, time: Array) -> Array | float:
        return 1.0

    def _curvature(self, rows: Table) -> tuple[Array, Array]:
        x, risk, accrued, _ = self._exposure(rows)
        x -= accrued[1:] / np.where(accrued[0] > 0, accrued[0], np.inf)
        return x, risk * accrued[0]


def _gram(x: Array, weight: Array, centre: Any = 0.0) -> Array:
    """A block times its own transpose takes half the work, and no copy of the whole."""
    gram, root = np.zeros((len(x), len(x))), np.sqrt(np.maximum(weight, 0))
    for some in blocks(*x.shape[::-1]):
        block = x[:, some] - centre
        block *= root[some]
        gram += block @ block.T
    return gram


def weight_at_risk(rows: Table, weight: Array, times: Array) -> Array:
    def weight_from(ends: Array) -> Array:
        order = np.argsort(ends)
        later = np.append(np.cumsum(weight[order][::-1])[::-1], 0)
        return later[np.searchsorted(ends[order], times)]

    return weight_from(rows.time) - weight_from(rows.entry)


def spans_clusters(strata: Array, clusters: Array) -> bool:
    return np.unique([strata, clusters], axis=1).shape[1] > len(np.unique(strata))


def check_response(family: str, rows: Table) -> None:
    if family != "gaussian" and (not rows.y.any() or (family == "binomial" and rows.y.min() == 1)):
        raise ValueError("The response does not vary on the validated rows. Validate more events.")


def fit_model(
    family: str, rows: Table, weight: Array, names: list[str], ridge: float
) -> Likelihood:
    check_response(family, rows)
    if family == "cox":
        return Cox(rows, weight, names, ridge)
    return Glm(family, rows, weight, names, ridge)


def solve_scaled(matrix: Array, sides: Array) -> Array:
    """On a unit diagonal, so that the units of the terms do not matter.

    A term with no information gets zero. Scaling it up would turn rounding into a huge number.
    """
    size = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.inf))
    inverse = np.linalg.pinv(matrix / np.outer(size, size), rcond=1e-15, hermitian=True)
    return inverse / np.outer(size, size) @ sides


def check_terms(family: str, x: Array, names: list[str]) -> None:
    """Refuse a term that follows from the others on these rows. One that does so on the validated
    rows alone, as when they lack a reference level, is only unknown."""
    centred = x - x.mean(axis=1, keepdims=True) if family == "cox" else x
    gram = centred @ centred.T / x.shape[1]
    left = gram.copy()
    for j, name in enumerate(names):
        if not x[j].any():  # it will be marked as unknown
            continue
        if left[j, j] <= _ALIASED * gram[j, j] or gram[j, j] <= 1e-24 * np.abs(x[j]).max() ** 2:
            raise ValueError(
                f"The term {name!r} is aliased: wherever it is known, it is constant or follows "
                "from the terms before it. Drop it."
            )
        left -= np.outer(left[j], left[j]) / left[j, j]


def unidentified(x: Array, is_cox: bool) -> Array:
    """The coefficients that these rows leave open. A baseline hazard acts as an intercept."""
    terms = np.vstack([x, np.ones((int(is_cox), x.shape[1]))])
    _, values, directions = unit_spectrum(terms @ terms.T)
    return np.linalg.norm(directions[: len(x), values < 1e-10], axis=1) > 1e-6


def _find_separation(
    information: Array, first: Array, size: Array, names: list[str]
) -> tuple[Array, Array, Array]:
    """Which coefficients are unknown, and the flat and the curved directions, in units of size."""
    sizes, directions = np.linalg.eigh(first / np.outer(size, size))
    whiten = directions / np.sqrt(np.where(sizes > _ALIASED / 100, sizes, 1))  # the rest are flat
    kept, rotation = np.linalg.eigh(whiten.T @ (information / np.outer(size, size)) @ whiten)
    n_flat = np.count_nonzero(~(kept > _SEPARATED))
    if not n_flat:
        return np.zeros(len(names), dtype=bool), np.empty((len(names), 0)), np.eye(len(names))
    basis = np.linalg.qr(whiten @ rotation[:, :n_flat], mode="complete")[0]
    unknown = np.linalg.norm(basis[:, :n_flat], axis=1) > _MOVES
    terms = [name for name in names if name != "Intercept"] or names
    if unknown[np.isin(names, terms)].all():
        raise ValueError(
            f"Separation: on the validated rows, the terms {terms} "
            "predict the response perfectly or say nothing of it, so no coefficient has a finite "
            "estimate. Merge levels, drop a term, or validate more events."
        )
    return unknown, basis[:, :n_flat], basis[:, n_flat:]
