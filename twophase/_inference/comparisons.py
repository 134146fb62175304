"""Comparisons of groups: a difference or a ratio of two, and a test that several agree."""

from dataclasses import dataclass, replace

import numpy as np

from twophase._core.target import Estimand
from twophase._core.variance import observed_covariance, with_diagonal
from twophase._inference.effects import Effect, JointTest, Measured, combined, joint_test
from twophase._inference.groups import Group
from twophase._types import Array


def _correlations(parts: list[tuple[Group, Estimand]], method: str) -> Array:
    """Of estimands in several groups."""
    influences = []
    for group, estimand in parts:
        estimate = group.estimate(method)
        gradient = estimand.for_method(method).linearise(estimate.means)[1]
        influences.append(estimate.influence(gradient[None], group.rows))
    repeats = [np.vstack(repeat) for repeat in zip(*influences, strict=True)]
    return with_diagonal(observed_covariance(estimate.design, repeats), np.ones(len(parts)))


def no_difference_test(groups: list[Group], estimands: list[Estimand], method: str) -> JointTest:
    """Test that the estimands are the same in every group."""
    if len(groups) < 2:
        return JointTest(np.nan, 0, np.nan)
    design, pairs = groups[0].analysis.design, [(g, e) for g in groups for e in estimands]
    parts, correlations = [g.measured(e, method) for g, e in pairs], _correlations(pairs, method)
    values, se = np.array([(part.value, part.se) for part in parts]).T
    contrast = np.kron(np.diff(np.eye(len(groups)), axis=0), np.eye(len(estimands)))
    return joint_test(
        contrast @ values,
        (contrast * se) @ correlations @ (contrast * se).T,
        design.degrees_of_freedom(),
        lambda weights: combined(parts, weights @ contrast, correlations),
    )


@dataclass(frozen=True)
class Quantity:
    """With two ``sides``, it is the first less the second, or their ratio."""

    sides: list[tuple[Group, Estimand]]
    is_ratio: bool = False

    @property
    def is_on_log_scale(self) -> bool:
        return self.is_ratio or self.sides[0][1].is_ratio

    def effect(self, method: str, level: float) -> Effect:
        (group, first), *others = self.sides
        if not others:
            versus = first.parts[1].arm if first.parts else None
            return replace(group.effect(first, method, level), group=group.label, versus=versus)
        return replace(self._compared(method, level), group=group.label, versus=others[0][0].label)

    def _compared(self, method: str, level: float) -> Effect:
        first, name = self.sides[0][1], "ratio" if self.is_ratio else "difference"
        compared = Estimand(name, first.value, arm=first.arm, is_ratio=self.is_ratio, has_null=True)
        sides = [group.measured(estimand, method) for group, estimand in self.sides]
        if self.is_ratio:
            sides = [_logarithm(side) for side in sides]
        gap = Measured(np.nan, np.nan)
        if not np.isnan([(side.value, side.se) for side in sides]).any():
            gap = combined(sides, np.array([1.0, -1.0]), _correlations(self.sides, method))
        return gap.effect(compared, method, level)

    def slopes(self, values: Array) -> Array:
        """How it moves with each side, at these values of theirs."""
        signs = np.array([1.0, -1.0])[: len(values)]
        return signs / values if self.is_ratio else signs


def _logarithm(side: Measured) -> Measured:
    def reach(tail: float) -> tuple[float, float]:
        with np.errstate(divide="ignore"):
            low, high = np.log(np.maximum(side.limits(tail), 0))
        return low, high

    if not side.value > 0:
        return Measured(np.nan, np.nan)
    return Measured(np.log(side.value), side.se / side.value, reach=reach)
