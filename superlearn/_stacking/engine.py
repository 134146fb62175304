"""The one engine: cross-validate a library for any number of stacks, and weigh its learners."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from superlearn._data.families import Family
from superlearn._data.features import Features
from superlearn._stacking.fence import Fence, make_fences
from superlearn._stacking.fitting import Library, fit_apart, fit_together, shares_work
from superlearn._stacking.library import is_textbook
from superlearn._stacking.members import Member, is_built_in
from superlearn._stacking.meta import HeldOut, solve_weights
from superlearn._stacking.problem import Problem
from superlearn._types import Array


@dataclass(frozen=True)
class Ensemble:
    """Fitted stacks. ``weights`` and every prediction have a leading axis of stacks."""

    members: list[Member]
    weights: Array
    family: Family
    fence: Fence | None

    def take(self, which: slice) -> "Ensemble":
        members = [member.take(which) for member in self.members]
        return Ensemble(
            members, self.weights[which], self.family, self.fence and self.fence.take(which)
        )

    def hold(self, means: Array, offset: Array | None) -> Array:
        return self.fence.hold(means, offset) if self.fence else means

    def parts(self, features: Features, offset: Array | None) -> Iterator[tuple[Array, Array]]:
        """The weights and the unlimited predictions of each learner that has some weight."""
        if features.has_gaps.any() and self._refuses_gaps():
            features.require_complete("This stack")
        for member, share in zip(self.members, self.weights.T, strict=True):
            if share.any():
                means = member.predict(features, offset, self.family, share > 0)
                yield share.reshape(-1, *[1] * (means.ndim - 1)), means

    def combine(self, parts: Iterator[tuple[Array, Array]], offset: Array | None) -> Array:
        total = sum(share * self.hold(means, offset) for share, means in parts)
        return np.minimum(total, self.family.high)  # the weights sum to one up to rounding

    def predict(self, features: Features, offset: Array | None) -> Array:
        return self.combine(self.parts(features, offset), offset)

    def _refuses_gaps(self) -> bool:
        """Even a learner of no weight, so that what a stack accepts does not depend on luck."""
        users = [m.learner for m in self.members if not (m.is_constant or all(m.failures))]
        return bool(users) and all(is_built_in(k) and not k._fills_gaps for k in users)


def fit_ensemble(
    library: Library,
    problem: Problem,
    *,
    meta: str,
    loss: str,
    seed: int,
    n_jobs: int | None,
    lender: Array | None = None,
    title: str = "",
) -> tuple[Ensemble, HeldOut]:
    """Each stack takes the weights of its ``lender``, where that saves its inner folds."""
    together = [entry for entry in library if shares_work(entry[1], problem)]
    apart = [entry for entry in library if not shares_work(entry[1], problem)]
    lender = np.arange(len(problem)) if lender is None or apart else lender
    is_weighed = np.bincount(lender, minlength=len(lender)) > 0
    fitted = fit_together(together, problem, is_weighed, n_jobs)
    fitted += fit_apart(apart, problem, seed, n_jobs, title)
    by_name = {member.name: (member, means) for member, means in fitted}
    members, means = zip(*(by_name[name] for name, _ in library), strict=True)
    is_alive = np.array([[not why for why in member.failures] for member in members]).T
    _require_a_learner(members, is_alive)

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
    )
    weights = solve_weights(meta, loss, held_out)[np.cumsum(is_weighed)[lender] - 1]
    return Ensemble(list(members), weights, task.family, fence), held_out


def _require_a_learner(members: tuple[Member, ...], is_alive: Array) -> None:
    """Falling back on the mean alone would hide that no column of X was used."""
    reads_x = np.array([not member.is_constant for member in members])
    for stack in np.flatnonzero(~is_alive.all(axis=1) & ~(is_alive & reads_x).any(axis=1)):
        failed = [member for member in members if member.failures[stack]]
        causes = "".join(f"\n  {member.name}: {member.failures[stack]}" for member in failed)
        but = " but the mean" if len(failed) < len(members) else ""
        raise ValueError(
            f"All learners{but} failed. Mend the causes or change the library:{causes}"
        )
