"""Find a fit's methods, estimands and groups by the names that a caller gives."""

from functools import partial
from typing import Any, Generic

import numpy as np
import pandas as pd

from twophase._core.target import Estimand, Target, all_estimands
from twophase._core.variance import Estimate
from twophase._helpers import as_list, warn
from twophase._inference.analysis import Analysis, TargetT, check_method, why_unavailable
from twophase._inference.comparisons import Quantity
from twophase._inference.curves import Curve, fit_curves, read_times
from twophase._inference.effects import Effect, JointTest, contrasts_test, measure
from twophase._inference.groups import Group, read_groups
from twophase._inference.problems import find_problems
from twophase._input.values import find_among
from twophase._targets.arms import Arms
from twophase._threads import gathering_warnings
from twophase._types import Array, Label, Name, Remark


class Lookup(Generic[TargetT]):
    choice = "arm"  # the argument that picks one of several estimands of a name

    def __init__(self, analysis: Analysis[TargetT], level: float) -> None:
        self.analysis, self.target, self.default_level = analysis, analysis.target, level
        self.everyone = Group(None, analysis, analysis.target)
        self.groups: list[Group] = []
        self.problems: list[Remark] = []
        self._curves: dict[tuple[str, tuple[float, ...]], list[Curve]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_curves": {}}  # their limits are functions, which do not pickle

    def level(self, level: float | None) -> float:
        return self.default_level if level is None else level

    def method(self, method: str | None, with_interval: bool = False) -> tuple[str, Estimate]:
        method = self.analysis.lead_method if method is None else method
        check_method(method, self.target, "method")
        if method in self.target.on_request and method not in self.analysis.estimates:
            self.analysis.estimates[method] = self._refitted(self.target, [method]).estimates[
                method
            ]
        if method not in (*self.analysis.methods, *self.target.on_request):
            reason = why_unavailable(self.target, method) or "add it to methods="
            raise ValueError(f"The method {method!r} was not fitted: {reason}.")
        estimate = self.analysis.estimates[method]
        if with_interval and not estimate.has_interval:
            raise ValueError(f"The plug-in {method!r} has no influence values. Use another method.")
        return method, estimate

    def estimands(self, name: str, arm: Label = None) -> list[Estimand]:
        """Return every arm's estimand of this name, or that of ``arm`` alone."""
        choices = self.target.estimands(name)
        if name not in self.target.names and name != "mean":
            raise ValueError(f"The estimand {name!r} was not fitted: add it to estimands=.")
        if arm is None:
            return choices
        own = [c.arm for c in choices if c.arm is not None] or self.target.sample.arm_labels[:1]
        if (position := find_among(own, arm)) is None:
            raise ValueError(f"For {name!r}, arm= must be one of {own}, not {arm!r}.")
        return [choices[position]]

    def estimand(self, name: str, arm: Label = None) -> Estimand:
        choices = self.estimands(name, arm)
        if len(choices) > 1:
            raise ValueError(f"Say which arm's {name!r}: arm= one of {[c.arm for c in choices]}.")
        return choices[0]

    def effect(self, estimand: Estimand, method: str | None, level: float | None = None) -> Effect:
        method, estimate = self.method(method)
        return measure(estimate, estimand, method, self.level(level))

    def effects(self, method: str | None, level: float | None = None) -> list[Effect]:
        return [self.effect(estimand, method, level) for estimand in all_estimands(self.target)]

    def quantities(self, name: str, **which: Any) -> list[Quantity]:
        """Return those of this name. ``which`` narrows them, as the arguments of ``effect`` do."""
        arm = which.pop("arm", None)
        if which:
            raise ValueError(f"This fit's estimands are not chosen by {list(which)}.")
        estimands = self.target.estimands(name) if arm is None else self.estimands(name, arm)
        return [Quantity([(self.everyone, estimand)]) for estimand in estimands]

    def curves(
        self, method: str | None, times: Any, band: bool, level: float | None
    ) -> pd.DataFrame:
        """Apply the same correction at many horizons, once for each method."""
        times, method = read_times(self.analysis, times), self.method(method, with_interval=True)[0]
        if (method, times) not in self._curves:
            with gathering_warnings() as relayed:
                self._curves[method, times] = fit_curves(
                    [self.everyone, *self.groups], times, method
                )
            warn(relayed, depth=2)
        tables, name = [], "arm" if self.target.sample.arm_labels else "group"
        for curve in self._curves[method, times]:
            label = (
                curve.arm if name == "arm" else "overall" if curve.group is None else curve.group
            )
            tables.append(curve.table(times, self.level(level), band))
            tables[-1].insert(0, name, label)
        return pd.concat(tables, ignore_index=True)

    def _refitted(self, target: Target, methods: list[str]) -> Analysis[Any]:
        """Warn of those of its problems that are new."""
        with gathering_warnings() as relayed:
            other = self.analysis.of_other(target, methods)
        known = find_problems(self.analysis)
        warn([k for k in [*find_problems(other), *relayed] if k not in known], depth=3)
        return other


class ArmLookup(Lookup[Arms]):
    def __init__(self, analysis: Analysis[Arms], level: float) -> None:
        super().__init__(analysis, level)
        self._others: dict[tuple[tuple[str, ...], ...], ArmLookup] = {}

    def about(self, names: Any, methods: Any = None) -> "ArmLookup":
        """Return itself; or, for an estimand that is fitted on request, an analysis that has it."""
        target, wanted = self.target, tuple(as_list(names))
        if not any(name in target.late_estimands for name in wanted) or {*wanted} <= {
            *target.names
        }:
            return self
        own = [self.method(method)[0] for method in as_list(methods) or [None]]
        if (key := (tuple(own), wanted)) not in self._others:
            other = self._refitted(target.with_estimands(wanted), own)
            self._others[key] = ArmLookup(other, self.default_level)
        self._others[key].default_level = self.default_level
        return self._others[key]

    def joint_test(self, method: str | None) -> JointTest:
        estimate, contrasts = self.method(method, with_interval=True)[1], self.target.contrasts
        # The first arm against each of the others.
        return contrasts_test(estimate, contrasts[: len(self.target.labels) - 1])


class GroupLookup(Lookup[TargetT]):
    """For estimands overall and in the groups of ``by``. ``choice`` picks one of ``labels``."""

    def __init__(
        self, analysis: Analysis[TargetT], level: float, by: Name, choice: str, labels: list[Any]
    ) -> None:
        super().__init__(analysis, level)
        self.by, self.choice, self.labels = by, choice, labels
        if by is not None:
            with gathering_warnings() as relayed:
                self.groups, problems = read_groups(analysis, by, analysis.methods)
            self.problems = [*problems, *relayed]

    def group(self, label: Label) -> Group:
        if label is None:
            return self.everyone
        labels = [group.label for group in self.groups]
        if (position := find_among(labels, label)) is None:
            raise ValueError(f"group must be one of the levels of by=, {labels}, not {label!r}.")
        return self.groups[position]

    def quantity(self, name: str, **which: Any) -> Quantity:
        quantities = self.quantities(name, **which)
        if len(quantities) > 1:
            labels = [quantity.sides[0][1].arm for quantity in quantities]
            raise ValueError(f"Say which: pass {self.choice}= one of {labels}.")
        return quantities[0]

    def quantities(self, name: str, **which: Any) -> list[Quantity]:
        which = {key: value for key, value in which.items() if value is not None}
        group, versus = which.pop("group", None), which.pop("versus", None)
        label, is_ratio = which.pop(self.choice, None), bool(which.pop("ratio", False))
        if which:
            raise ValueError(f"This fit's estimands are not chosen by {list(which)}.")
        if is_ratio and versus is None:
            raise ValueError("ratio=True compares two. Name the second in versus=.")
        own, compares_proxies = self.group(group), self.choice == "proxy"
        estimands = self._chosen(own.target, name, label)
        if versus is None:
            return [Quantity([(own, each)]) for each in estimands]
        if label is not None and compares_proxies and versus in self.labels:
            (one,), (other,) = estimands, self._chosen(own.target, name, versus)
            return [Quantity([(own, _paired(one, other, is_ratio))])]
        if group is None:
            proxies = f", or proxy= with another of {self.labels}" if compares_proxies else ""
            raise ValueError(
                f"versus= compares two groups of by={proxies}. Name the first in group="
                f"{' or proxy=' if compares_proxies else ''}."
            )
        second = self.group(versus)
        if second is own:
            raise ValueError(f"group= and versus= both name {group!r}. Name two groups.")
        pairs = zip(estimands, self._chosen(second.target, name, label), strict=True)
        return [Quantity([(own, one), (second, other)], is_ratio) for one, other in pairs]

    def _chosen(self, target: Target, name: str, label: Label) -> list[Estimand]:
        estimands, labels = target.estimands(name), self.labels
        if label is None:
            return estimands
        place = labels.index(label) if label in labels else find_among(labels, label)
        chosen = [e for e in estimands if place is not None and e.arm in (None, labels[place])]
        if not chosen:
            offered = [each.arm for each in estimands if each.arm is not None] or labels
            raise ValueError(
                f"For {name!r}, {self.choice}= must be one of {offered}, not {label!r}."
            )
        return chosen


def _paired(one: Estimand, other: Estimand, is_ratio: bool) -> Estimand:
    """Compare two estimands on the same charts."""
    if one.arm == other.arm:
        raise ValueError(f"versus= must name another, for which {one.name!r} differs.")
    return Estimand(
        "ratio" if is_ratio else "difference",
        partial(_gap, one, other, is_ratio),
        arm=one.arm,
        is_ratio=is_ratio,
        has_null=True,
        is_defined=partial(_are_defined, one, other, is_ratio),
        parts=(one, other),
    )


def _gap(one: Estimand, other: Estimand, is_ratio: bool, means: Array) -> Array:
    first, second = one.value(means), other.value(means)
    return np.log(first / second) if is_ratio else first - second


def _are_defined(one: Estimand, other: Estimand, is_ratio: bool, means: Array) -> bool:
    least = 0 if is_ratio else -np.inf
    return one.value_at(means) > least and other.value_at(means) > least
