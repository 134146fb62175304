"""One design, solved for many responses, weights and sets of folds, with no work done twice.

Rows come sorted by fold, so that cross-products are summed fold by fold and shared.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from superlearn._data.families import Family
from superlearn._learners.design import Design, compress
from superlearn._learners.left_out import left_out_shift
from superlearn._learners.matrices import add_penalties, factorise, solve
from superlearn._learners.newton import FIT_TOLERANCE, FOLD_TOLERANCE, RIDGE_FLOOR, Problems
from superlearn._types import Array

# A penalty keeps the optimum near, so a small step means arrival.
_ANCHOR_TOLERANCE, _PENALISED_TOLERANCE, _PILOT_TOLERANCE = 1e-10, 1e-6, 1e-4
_ROUGH_TOLERANCE = 1e-3
_PILOT_ROWS, _PILOT_ROWS_PER_TERM = 5000, 20  # enough to come near the optimum
_COST_OF_ITERATING = 60  # for a problem, in rows of a cross-product
_CELLS_AT_A_TIME = 2**23


class _Systems:
    """Problems with one ``owner`` of their curvature, and one mask, share a Hessian."""

    def __init__(self, owner: Array, mask: Array) -> None:
        distinct, self.index = _distinct(np.column_stack([owner, mask]))
        self.owner, self.example = owner, np.empty(len(distinct), dtype=int)
        self.example[self.index] = np.arange(len(owner))


class _Null(NamedTuple):
    """The anchors' null models ride in the offset, so the ridge floor pulls toward them.

    ``information`` and ``unit``, the scale of a tolerance, are for each problem.
    """

    baseline: Array
    offset: Array
    information: Array
    unit: Array


class Batch:
    """The distinct problems behind several stacks: each one's final fit and its inner folds'.

    ``response`` and ``weight`` have a row for each stack, and ``train`` marks the folds it uses.
    Only a stack that ``is_weighed`` needs its inner folds.
    """

    def __init__(
        self,
        response: Array,
        weight: Array,
        offset: Array | None,
        train: Array,
        is_weighed: Array,
        bounds: Array,
        family: Family,
    ) -> None:
        self.family, self.offset, self.sizes = family, offset, np.diff(bounds)
        self.folds = [slice(*pair) for pair in pairwise(bounds.tolist())]
        self._starts = bounds[:-1]
        self.weights, by_weight = _distinct(weight)
        responses, by_response = _distinct(response)
        pairs, by_pair = _distinct(np.column_stack([by_response, by_weight]))
        self.responses, self.weight_of = responses[pairs[:, 0]], pairs[:, 1]

        n_stacks, n_folds = train.shape
        masks = train[:, None] & ~np.eye(n_folds + 1, n_folds, dtype=bool)
        masks[~is_weighed, :-1] = train[~is_weighed, None]
        keys = np.column_stack([np.repeat(by_pair, n_folds + 1), masks.reshape(-1, n_folds)])
        problems, index = _distinct(keys)
        index = index.reshape(n_stacks, n_folds + 1)
        self.inner, self.final = index[is_weighed, :-1], index[:, -1]
        self.pair, self.mask = problems[:, 0], problems[:, 1:].astype(float)

        own = self.weight_of[self.pair]
        self.total = (self.mask * self._by_fold(self.weights)[own]).sum(axis=1)
        if not self.total.all():
            raise ValueError("Each stack needs rows with a positive weight in two folds or more.")
        # Scaling the penalty is the same as rescaling the weights to their effective sample size.
        self.scale = (self.mask * self._by_fold(self.weights**2)[own]).sum(axis=1) / self.total
        weighted = self._by_fold(self.responses * self.weights[self.weight_of])
        self.average = (self.mask * weighted[self.pair]).sum(axis=1) / self.total
        self.scale = self.scale * family.penalty_unit(self.average)
        # The stacks that use most folds lend their optima and Hessians to the rest.
        self.anchors = np.unique(self.final[train.sum(axis=1) == train.sum(axis=1).max()])
        shares = self.weights[own[self.anchors]] / self.total[self.anchors, None]
        self.typical_weight = shares.sum(axis=0) + 1e-12 / weight.shape[1]

    def solve(self, design: Design, penalty: Array) -> Array:
        """The coefficients of every problem. ``penalty`` may have a row for `each_pair`."""
        design, penalty, back = compress(design, penalty)
        return self._solve(design, penalty) if back is None else self._solve(design, penalty) @ back

    def each_pair(self) -> Iterator[tuple[Array, Array]]:
        """Each distinct response with its weights, on the folds that its stacks use."""
        for pair, response in enumerate(self.responses):
            is_used = self.mask[self.pair == pair].any(axis=0).repeat(self.sizes)
            yield response, is_used * self.weights[self.weight_of[pair]]

    def _solve(self, design: Design, penalty: Array) -> Array:
        if design.n_terms == 1 and self.offset is None:
            return self.family.link(self.average)[:, None]
        is_penalised = design.n_terms > 1 and bool(penalty[..., 1:].all())
        saved = (len(self.weights) - len(self.anchors)) * design.n_terms
        is_direct = not (is_penalised and saved > _COST_OF_ITERATING * len(self.pair))
        if self.family.name == "gaussian" and is_direct and penalty.ndim == 1:
            return self._least_squares(design, penalty)
        return self._by_newton(design, penalty, is_penalised)

    def held_out(self, design: Design, coef: Array) -> Array:
        """Each weighed stack's cross-validated predictions."""
        inner, linear = coef[self.inner.T], np.empty((len(self.inner), design.n_rows))
        for own, rows in zip(inner, self.folds, strict=True):
            linear[:, rows] = design.take(rows).linear(own)
        return self.family.mean(linear if self.offset is None else linear + self.offset)

    def left_out(self, design: Design, penalty: Array, coef: Array, fold: Array) -> Array:
        """Nearly the same from the final fits alone, for any number of folds."""
        linear = design.linear(coef) + (0.0 if self.offset is None else self.offset)
        design, penalty, _ = compress(design, penalty)
        every = np.arange(len(coef))
        weights, penalties = self._row_weights(every), self._penalties(penalty, every, self.total)
        for own, response, weight, ridge in zip(
            linear, self.responses[self.pair], weights, penalties, strict=True
        ):
            mean = self.family.mean(own)
            curvature = weight * self.family.curvature(response, mean)
            hessian = add_penalties(design.gram(curvature[None]), ridge[None])[0]
            score = weight * self.family.score(response, mean)
            own += left_out_shift(design, hessian, score, curvature, fold)
        return self.family.mean(linear[self.final])

    def _by_fold(self, values: Array) -> Array:
        return np.add.reduceat(values, self._starts, axis=1)

    @cached_property
    def _by_weight(self) -> "_Systems":
        return _Systems(self.weight_of[self.pair], self.mask)

    @cached_property
    def _by_anchor(self) -> "_Systems":
        return _Systems(self._nearest_anchor(), self.mask)

    def _nearest_anchor(self) -> Array:
        if len(self.anchors) == 1:
            return np.zeros(len(self.pair), dtype=int)
        some = slice(None, None, 1 + self.responses.shape[1] // 1000)
        traits = np.hstack([self.responses[:, some], self.weights[self.weight_of, some]])
        distance = cdist(traits, traits[self.pair[self.anchors]], "cityblock")
        return distance.argmin(axis=1)[self.pair]

    def _penalties(self, penalty: Array, problems: Array, information: Array) -> Array:
        own = penalty if penalty.ndim == 1 else penalty[self.pair[problems]]
        return self.scale[problems, None] * own + RIDGE_FLOOR * information[:, None]

    def _hessians(self, design: Design, curvature: Array, systems: _Systems) -> Array:
        """One for each system. ``curvature`` has a row for each owner."""
        parts = zip(design.parts or map(design.take, self.folds), self.folds, strict=True)
        by_fold = np.array([part.gram(curvature[:, rows]) for part, rows in parts])
        lift = np.zeros((len(systems.example), len(self.folds), len(curvature)))
        lift[np.arange(len(lift)), :, systems.owner[systems.example]] = self.mask[systems.example]
        summed = lift.reshape(len(lift), -1) @ by_fold.reshape(lift[0].size, -1)
        return summed.reshape(-1, *design.hessian_shape)

    @cached_property
    def _sides(self) -> tuple[Array, Array, Array]:
        """Weighted, centred responses; their centres; each problem's place among its Hessian's."""
        target = self.responses if self.offset is None else self.responses - self.offset
        weights, system = self.weights[self.weight_of], self._by_weight.index
        centre = np.einsum("ij,ij->i", target, weights) / weights.sum(axis=1)
        order = np.argsort(system, kind="stable")
        slot = np.empty(len(system), dtype=int)
        slot[order] = np.arange(len(system)) - np.searchsorted(system[order], system[order])
        return weights * (target - centre[:, None]), centre, slot

    def _least_squares(self, design: Design, penalty: Array) -> Array:
        example, system = self._by_weight.example, self._by_weight.index
        hessians = self._hessians(design, self.weights, self._by_weight)
        add_penalties(hessians, self._penalties(penalty, example, self.total[example]))
        target, centre, slot = self._sides
        by_fold = np.array(
            [design.take(rows).totals(target[:, rows]) for rows in self.folds]
        ).swapaxes(0, 1)
        sides = np.zeros((len(hessians), design.n_terms, slot.max() + 1))
        sides[system, :, slot] = (self.mask[:, None] @ by_fold[self.pair])[:, 0]
        coef = solve(hessians, sides)[system, :, slot]
        coef[:, 0] += centre[self.pair]
        return coef

    def _by_newton(self, design: Design, penalty: Array, is_penalised: bool) -> Array:
        """The anchors come first. The rest start from their optima, and borrow their Hessians."""
        lent, factors = self._solve_anchors(design, penalty, is_penalised)
        lender, system = self._by_anchor.owner, self._by_anchor.index
        coef, rest = lent[lender], np.delete(np.arange(len(lender)), self.anchors)
        coef[self.anchors] = lent
        tolerance = _PENALISED_TOLERANCE if is_penalised else FOLD_TOLERANCE
        size = max(_CELLS_AT_A_TIME // max(design.n_rows, factors[0].size), 1)
        for which in (rest[k : k + size] for k in range(0, len(rest), size)):
            remaining = self._problems(design, penalty, which, tolerance)
            coef[which] = remaining.solve(coef[which], factors[system[which]])
        coef[:, 0] += self._null.baseline[lender]
        return coef

    def _solve_anchors(
        self, design: Design, penalty: Array, is_penalised: bool
    ) -> tuple[Array, Array]:
        """The anchors' optima, and the factorised Hessian of every system.

        The Hessian is the dear part, so it is taken once, as near the optimum as comes cheap.
        """
        family, anchors, systems, null = self.family, self.anchors, self._by_anchor, self._null
        problems = partial(self._problems, design, penalty, anchors)
        coef, stride = np.zeros((len(anchors), design.n_terms)), 1
        size = len(design.dense)
        if is_penalised:
            stride = design.n_rows // max(_PILOT_ROWS, _PILOT_ROWS_PER_TERM * size) or 1
        if family.name != "gaussian" and stride > 1 and design.sparse is not None:
            # A rare term needs all of its rows, so it joins after the pilot.
            dense = Design(design.dense), penalty[..., :size], anchors, _PILOT_TOLERANCE, stride
            coef[:, :size] = self._problems(*dense).solve(coef[:, :size])
            design = design.in_parts(self.folds)  # so that sparse products are prepared once
            coef = self._problems(design, penalty, anchors, _ROUGH_TOLERANCE).solve(coef)
        elif family.name != "gaussian":
            tolerance = _ANCHOR_TOLERANCE if is_penalised else FIT_TOLERANCE
            coef = problems(tolerance if stride == 1 else _PILOT_TOLERANCE, stride).solve(coef)
        curvature = self.weights[self.weight_of[self.pair[anchors]]]
        mean = family.mean(design.linear(coef) + null.offset)
        curvature = curvature * family.curvature(self.responses[self.pair[anchors]], mean)
        penalties = self._penalties(penalty, systems.example, null.information[systems.example])
        factors = factorise(add_penalties(self._hessians(design, curvature, systems), penalties))
        if family.name == "gaussian" or stride > 1:
            coef = problems(_ANCHOR_TOLERANCE).solve(coef, factors[systems.index[anchors]])
        return coef, factors

    @cached_property
    def _null(self) -> _Null:
        family, anchors, lender = self.family, self.anchors, self._by_anchor.owner
        baseline, weights = family.link(self.average[anchors]), self._row_weights(anchors)
        if self.offset is not None:
            baseline = baseline - weights @ self.offset / self.total[anchors]
        offset = baseline[:, None] + (0.0 if self.offset is None else self.offset)
        average = family.interior(self.average[anchors])
        variance = family.curvature(average, average)
        unit = information = (
            self.total * np.where(average == self.average[anchors], variance, 1.0)[lender]
        )
        if family.name == "gaussian":
            spread = weights * (self.responses[self.pair[anchors]] - offset) ** 2
            unit = np.maximum(spread.sum(axis=1), 1e-300)[lender]
        return _Null(baseline, offset, information, unit)

    def _problems(
        self, design: Design, penalty: Array, which: Array, tolerance: float, stride: int = 1
    ) -> Problems:
        """These problems, on every ``stride``-th row."""
        null = self._null
        return Problems(
            design if stride == 1 else design.take(slice(None, None, stride)),
            self.family,
            self.responses[self.pair[which], ::stride],
            null.offset[self._by_anchor.owner[which], ::stride],
            self._row_weights(which)[:, ::stride],
            self._penalties(penalty / stride, which, null.information[which] / stride),
            tolerance * null.unit[which],
        )

    def _row_weights(self, problems: Array) -> Array:
        is_used = np.repeat(self.mask[problems], self.sizes, axis=1)
        return is_used * self.weights[self.weight_of[self.pair[problems]]]


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The distinct rows in order of appearance, and which of them each row is."""
    if not rows.strides[0]:  # one row, broadcast
        return rows[:1], np.zeros(len(rows), dtype=int)
    numbers: dict[bytes, int] = {}
    index = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows])
    first = np.empty(len(numbers), dtype=int)
    first[index] = np.arange(len(rows))
    return rows[first], index
