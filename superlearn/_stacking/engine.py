"""The one engine: cross-validate a library for any number of stacks, and weigh its learners."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearn._data.families import Family
from superlearn._data.features import Features
from superlearn._stacking.adapters import Adapter
from superlearn._stacking.clock import fit_in_time
from superlearn._stacking.fence import Fence, make_fences
from superlearn._stacking.fitting import (
    Fitted,
    Library,
    finish,
    fit_apart,
    fit_together,
    shares_work,
)
from superlearn._stacking.inputs import categories_read_as_numbers
from superlearn._stacking.library import is_textbook
from superlearn._stacking.losses import quantile_of
from superlearn._stacking.members import FitsByStack, Member, exposure, is_built_in, is_constant
from superlearn._stacking.meta import HeldOut, solve_weights
from superlearn._stacking.presets import Preset, is_presets_tree
from superlearn._stacking.problem import Problem
from superlearn._types import Array, LearnerWarning

Part = tuple[Array, Array]  # a learner's weights and predictions


@dataclass(frozen=True)
class Ensemble:
    """Fitted stacks. ``weights`` and every prediction have a leading axis of stacks.

    A tree cannot predict beyond the responses that it has seen. So in a named library it gets as
    much as the built-in learners, stacked alone by ``built_in_weights``, predict beyond them.
    """

    members: list[Member]
    weights: Array
    family: Family
    fence: Fence | None
    built_in_weights: Array | None

    def take(self, which: Array) -> "Ensemble":
        return Ensemble(
            [member.take(which) for member in self.members],
            self.weights[which],
            self.family,
            self.fence and self.fence.take(which),
            None if self.built_in_weights is None else self.built_in_weights[which],
        )

    def hold(self, means: Array, offset: Array | None) -> Array:
        return self.fence.hold(means, offset) if self.fence else means

    def parts(
        self, features: Features, offset: Array | None, weights: Array | None = None
    ) -> dict[int, Part]:
        """Those of the learners that have some weight. The predictions are not yet limited."""
        if features.has_gaps.any():
            self._check_gaps(features)
        parts = self._parts(self.weights if weights is None else weights, features, offset)
        if self.built_in_weights is not None and self.fence:
            built_in = self._parts(self.built_in_weights, features, offset)
            linear = self.combine(built_in.values(), offset)
            beyond = linear - self.fence.near_the_responses().hold(linear, offset)
            for k, (share, means) in parts.items():
                if is_presets_tree(self.members[k].learner):
                    parts[k] = share, np.maximum(means + beyond, self.family.low)
        return parts

    def _parts(self, weights: Array, features: Features, offset: Array | None) -> dict[int, Part]:
        parts = {}
        for k, (member, share) in enumerate(zip(self.members, weights.T, strict=True)):
            if share.any():
                means = member.predict(features, offset, self.family, share > 0)
                parts[k] = share.reshape(-1, *[1] * (means.ndim - 1)), means
        return parts

    def combine(self, parts: Iterable[Part], offset: Array | None) -> Array:
        total = sum(share * self.hold(means, offset) for share, means in parts)
        return np.minimum(total, self.family.high)  # the weights sum to one up to rounding

    def predict(self, features: Features, offset: Array | None) -> Array:
        return self.combine(self.parts(features, offset).values(), offset)

    def _check_gaps(self, features: Features) -> None:
        """Even for a learner of no weight, so that what a stack accepts does not depend on luck."""
        users = [m.learner for m in self.members if not (is_constant(m.learner) or all(m.failures))]
        if all(is_built_in(learner) and not learner._fills_gaps for learner in users):
            for learner in users:
                features.require_complete("This stack", learner.columns)


def fit_ensemble(
    library: Library,
    problem: Problem,
    *,
    meta: str,
    loss: Any,
    seed: int,
    n_jobs: int | None,
    lender: Array | None = None,
    title: str = "",
    time_limit: float | None = None,
) -> tuple[Ensemble, HeldOut]:
    """Each stack takes the weights of its ``lender``, where that saves its inner folds."""
    is_shared = {name: shares_work(learner, problem) for name, learner in library}
    lender = np.arange(len(problem)) if lender is None or not all(is_shared.values()) else lender
    is_weighed = np.bincount(lender, minlength=len(lender)) > 0
    trees = [name for name, learner in library if is_presets_tree(learner)]
    postponed = trees if getattr(library, "name", "") == "fast" and time_limit is None else []

    def fit(entries: Library) -> list[Fitted]:
        together = [entry for entry in entries if is_shared[entry[0]]]
        apart = [entry for entry in entries if not is_shared[entry[0]]]
        fitted = fit_together(together, problem, is_weighed, n_jobs)
        return fitted + fit_apart(apart, problem, seed, n_jobs, title, postponed)

    if time_limit is None:
        fitted = fit(library)
    else:
        fitted = fit_in_time(library, problem, fit, time_limit, seed, n_jobs)
    if isinstance(library, Preset) and (quantile := quantile_of(loss)) is not None:
        fitted = [
            _at_quantile(*own, problem, quantile) if own[0].name in library.own else own
            for own in fitted
        ]
    by_name = {member.name: (member, means) for member, means in fitted}
    members, means = zip(*(by_name[name] for name, _ in library), strict=True)
    is_alive = np.array([[not why for why in member.failures] for member in members]).T
    _require_a_learner(members, is_alive)
    for member in members:
        _warn_of_codes(member, problem.task.features)

    task, which = problem.task, slice(None) if is_weighed.all() else is_weighed
    fence, fold_fence = (None, None) if is_textbook(library) else make_fences(problem)
    if fold_fence is not None:
        fold_fence = fold_fence.take(which)
        means = tuple(fold_fence.hold(mean, task.offset) for mean in means)
    held_out = HeldOut(
        np.stack(np.broadcast_arrays(*means), axis=1),
        task.response[which],
        task.weight[which] * problem.is_tested[which],
        is_alive[which],
        task.family,
        problem.test_fold,
    )
    weights = solve_weights(meta, loss, held_out)[np.cumsum(is_weighed)[lender] - 1]
    built_in_weights = None
    is_ours = is_alive & [is_built_in(learner) for _, learner in library]
    if trees and fence is not None and is_ours.any(axis=1).all():
        built_in_weights = solve_weights("convex", "squared", replace(held_out, is_alive=is_ours))
    finished = [
        finish(own, problem, weights[:, k] > 0, seed, n_jobs) for k, own in enumerate(members)
    ]
    return Ensemble(finished, weights, task.family, fence, built_in_weights), held_out


def _at_quantile(member: Member, means: Array, problem: Problem, quantile: float) -> Fitted:
    """A named library's learner, moved by that quantile of its held-out residuals."""
    task, rows = problem.task, problem.is_tested[0]
    unit = exposure(task.family, task.offset)
    residuals, weight = ((task.response - means) / unit)[0, rows], task.weight[0, rows]
    shift = float(np.quantile(residuals, quantile, weights=weight, method="inverted_cdf"))
    moved = (means + shift * unit).clip(task.family.low, task.family.high)
    return replace(member, shift=shift), moved


def _warn_of_codes(member: Member, features: Features) -> None:
    models = member.model.estimators() if isinstance(member.model, FitsByStack) else []
    took_frame = any(isinstance(k, Adapter) and k.input.form == "frame" for k in models)
    if took_frame and (columns := categories_read_as_numbers(member.learner, features)):
        warnings.warn(
            f"Learner {member.name!r} reads the categories {columns} as numbers, as it does "
            "alone. If they have no order, label them with words, or encode them.",
            LearnerWarning,
            stacklevel=5,
        )


def _require_a_learner(members: tuple[Member, ...], is_alive: Array) -> None:
    """Falling back on the mean alone would hide that no column of X was used."""
    reads_x = np.array([not is_constant(member.learner) for member in members])
    for stack in np.flatnonzero(~is_alive.all(axis=1) & ~(is_alive & reads_x).any(axis=1)):
        failed = [member for member in members if member.failures[stack]]
        causes = "".join(f"\n  {member.name}: {member.failures[stack]}" for member in failed)
        but = " but the mean" if len(failed) < len(members) else ""
        raise ValueError(
            f"All learners{but} failed. Mend the causes or change the library:{causes}"
        )
