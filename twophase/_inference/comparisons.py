"""Comparisons of groups: a difference or a ratio of two, and a test that several agree."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from twophase._core.target import Estimand
from twophase._core.variance import observed_covariance, with_diagonal
from twophase._inference.effects import (
    ROUNDING,
    Effect,
    JointTest,
    Measured,
    wald_effect,
    wald_test,
)
from twophase._inference.groups import Group
from twophase._types import Array


def _joint_covariance(parts: list[tuple[Group, Estimand]], method: str, se: Array) -> Array:
    """Of estimands in several groups, which have these standard errors."""
    influences = []
    for group, estimand in parts:
        estimate = group.estimate(method)
        gradient = estimand.for_method(method).linearise(estimate.means)[1]
        influences.append(estimate.influence(gradient[None], group.rows))
    repeats = [np.vstack(repeat) for repeat in zip(*influences, strict=True)]
    return with_diagonal(observed_covariance(estimate.design, repeats), se**2)


def no_difference_test(
    groups: list[Group], estimands: list[Estimand], method: str, se: Array
) -> JointTest:
    """Test that the estimands, which have these standard errors, are the same in every group."""
    if len(groups) < 2:
        return JointTest(np.nan, 0, np.nan)
    design, means = groups[0].analysis.design, [group.estimate(method).means for group in groups]
    values = [estimand.value_at(own) for own in means for estimand in estimands]
    spread = _joint_covariance([(g, e) for g in groups for e in estimands], method, se)
    contrast = np.kron(np.diff(np.eye(len(groups)), axis=0), np.eye(len(estimands)))
    # Each level's variance rests on its own clusters, so the test has no more freedom than any.
    freedom = min(design.degrees_of_freedom(group.rows) for group in groups) + len(contrast) - 1
    return wald_test(
        contrast @ values, contrast @ spread @ contrast.T, min(freedom, design.degrees_of_freedom())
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
        values, se = np.array([(each.value, each.se) for each in sides]).T
        if np.isnan(values + se).any() or (self.is_ratio and values.min() <= 0):
            return wald_effect(compared, method, np.nan, np.nan, level)
        covariance, slopes = _joint_covariance(self.sides, method, se), self.slopes(values)
        gap = float(np.subtract(*(np.log(values) if self.is_ratio else values)))
        spread = float(np.sqrt(max(slopes @ covariance @ slopes, 0)))
        limits = partial(self._limits, sides, covariance[0, 1] / (se.prod() or np.inf))
        return Measured(gap, spread, reach=limits).effect(compared, method, level)

    def slopes(self, values: Array) -> Array:
        """How it moves with each side, at these values of theirs."""
        signs = np.array([1.0, -1.0])[: len(values)]
        return signs / values if self.is_ratio else signs

    def _limits(
        self, sides: list[Measured], correlation: float, tail: float
    ) -> tuple[float, float]:
        """From each side's own limits, which need not be symmetric (Zou and Donner 2008)."""
        points = np.array([np.insert(each.limits(tail), 1, each.value) for each in sides])
        if self.is_ratio:
            with np.errstate(divide="ignore"):
                points = np.log(np.maximum(points, 0))
        (down, up), (other_down, other_up) = np.diff(points)

        def margin(one: float, other: float) -> float:
            if np.isinf(one + other):
                return np.inf
            return float(np.sqrt(max(one**2 + other**2 - 2 * correlation * one * other, 0)))

        gap = points[0, 1] - points[1, 1]
        limits = gap + np.array([-margin(down, other_up), margin(up, other_down)])
        limits[np.abs(limits) < ROUNDING * abs(gap)] = 0  # tied values can meet exactly
        return limits[0], limits[1]
