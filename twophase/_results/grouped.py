"""What results share that have estimands overall, and in the groups of ``by``."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import permutations
from typing import Any, Self

import numpy as np
import pandas as pd

from twophase._core.target import Estimand, Target
from twophase._display import Block
from twophase._inference.analysis import Analysis, TargetT
from twophase._inference.effects import NUMBERS, Effect, tabulate
from twophase._inference.groups import Group, Quantity, read_groups
from twophase._input.values import find_among
from twophase._report.voice import Voice
from twophase._results.base import Results
from twophase._threads import gathering_warnings
from twophase._types import Array, Label, Name


class GroupedResults(Results[TargetT]):
    """A target's ``labels``, such as its classes, are chosen by the argument that it names."""

    def __init__(self, analysis: Analysis[TargetT], level: float, by: Name) -> None:
        super().__init__(analysis, level)
        self._by, self._everyone = by, Group(None, analysis, analysis.target)
        self._groups: list[Group] = []
        if by is not None:
            with gathering_warnings() as relayed:
                self._groups, problems = read_groups(analysis, by, self.methods)
            self.warnings = list(dict.fromkeys([*self.warnings, *problems, *relayed]))
        self.groups = [group.label for group in self._groups]

    def _one(self, name: str, method: str | None, level: float | None, **which: Any) -> Effect:
        method, quantities = self._method(method)[0], self._quantities(name, **which)
        if len(quantities) > 1:
            labels = [quantity.sides[0][1].arm for quantity in quantities]
            raise ValueError(f"Say which: pass {self._target.choice}= one of {labels}.")
        effect = quantities[0].effect(method, self._level(level))
        return replace(effect, group=which.get("group"), versus=which.get("versus"))

    def _quantities(self, name: str, **which: Any) -> list[Quantity]:
        which = {key: value for key, value in which.items() if value is not None}
        group, versus = which.pop("group", None), which.pop("versus", None)
        label, is_ratio = which.pop(self._target.choice, None), bool(which.pop("ratio", False))
        if which:
            raise ValueError(f"This fit's estimands are not chosen by {list(which)}.")
        if is_ratio and versus is None:
            raise ValueError("ratio=True compares two. Name the second in versus=.")
        own = self._group(group)
        where = "" if group is None else f" where {self._by} is {own.label}"
        estimands = self._chosen(own.target, name, label)
        if versus is None:
            return [Quantity(each.title + where, [(own, each)]) for each in estimands]
        relation = "over" if is_ratio else "less"
        if label is not None and self._is_label(versus):
            (one,), (other,) = estimands, self._chosen(own.target, name, versus)
            title = f"{one.title} {relation} {other.detail}{where}"
            return [Quantity(title, [(own, _paired(one, other, is_ratio))])]
        if group is None:
            raise ValueError(self._how_to_compare())
        second = self._group(versus)
        if second is own:
            raise ValueError(f"group= and versus= both name {group!r}. Name two groups.")
        return [
            Quantity(
                f"{one.title}{where}, {relation} that where it is {second.label}",
                [(own, one), (second, other)],
                is_ratio,
            )
            for one, other in zip(estimands, self._chosen(second.target, name, label), strict=True)
        ]

    def _studied(self, name: str, labels: list[Any], method: str) -> Iterator[tuple[Any, Effect]]:
        """A label of the truth may also be a group, or a comparison as "a - b" or "a / b"."""
        asked: dict[str, dict[str, Any]] = {str(group): {"group": group} for group in self.groups}
        for argument, choices in (
            ("group", self.groups),
            (self._target.choice, self._target.labels),
        ):
            for one, other in permutations(choices, 2):
                for sign in "-/":
                    asked[f"{one} {sign} {other}"] = {
                        argument: one,
                        "versus": other,
                        "ratio": sign == "/",
                    }
        others = [
            label for label in labels if str(label) in asked and label not in self._target.labels
        ]
        if not others or len(others) < len(labels):
            yield from super()._studied(name, [k for k in labels if k not in others], method)
        for label in others:
            yield label, self._one(name, method, None, **asked[str(label)])

    def _is_label(self, versus: Label) -> bool:
        """Whether it names a second label to compare with, and not a group."""
        return False

    def _how_to_compare(self) -> str:
        return "versus= compares two groups of by=. Name the first in group=."

    def _group(self, label: Label) -> Group:
        if label is None:
            return self._everyone
        if (position := find_among(self.groups, label)) is None:
            raise ValueError(
                f"group must be one of the levels of by=, {self.groups}, not {label!r}."
            )
        return self._groups[position]

    def _chosen(self, target: Target, name: str, label: Label) -> list[Estimand]:
        estimands, labels = target.estimands(name), list(target.labels)
        if label is None:
            return estimands
        place = labels.index(label) if label in labels else find_among(labels, label)
        chosen = [e for e in estimands if place is not None and e.arm in (None, labels[place])]
        if not chosen:
            offered = [each.arm for each in estimands if each.arm is not None] or labels
            raise ValueError(
                f"For {name!r}, {target.choice}= must be one of {offered}, not {label!r}."
            )
        return chosen

    def _summary(self, methods: list[str], level: float | None) -> pd.DataFrame:
        rows = [
            ("overall" if group is None else group, quantity.effect(method, self._level(level)))
            for name in self.estimands
            for method in methods
            for group in [None, *self.groups]
            for quantity in self._quantities(name, group=group)
        ]
        effects = [effect for _, effect in rows]
        table = tabulate(effects, ["method", *NUMBERS[:-1]])
        table.insert(1, "group", [group for group, _ in rows])
        if len(self._target.labels) > 1:
            table.insert(2, self._target.choice, pd.Series([e.arm for e in effects], dtype=object))
        if len(self.estimands) > 1:
            table.insert(0, "estimand", [effect.estimand for effect in effects])
        return table

    def _in_voice(self, voice: Voice) -> Self:
        told = super()._in_voice(voice)
        everyone, *told._groups = (
            replace(group, target=group.target.in_voice(voice))
            for group in (self._everyone, *self._groups)
        )
        told._everyone = everyone
        return told

    def _aim(self) -> str:
        aim = self._target.aim()
        return f"{aim}, overall and by {self._target.voice.name(self._by)}" if self.groups else aim

    def _shown_groups(self) -> dict[Label, str]:
        """Each with its words. None stands for everyone."""
        voice, lead = self._target.voice, self._analysis.lead_method
        shown = [group for group in self._groups if not voice.is_rare(group.n_validated)]
        if self._is_counted(lead):
            shown = [group for group in shown if not voice.is_small(self._counts(group, lead))]
            while shown and voice.is_small(self._counts_outside(shown, lead)):
                smallest = min(shown, key=lambda group: group.n_rows)
                shown = [group for group in shown if group is not smallest]
        return {None: "overall"} | {
            group.label: f"{voice.name(self._by)}: {voice.level(self._by, group.label)}"
            for group in shown
        }

    def _shows_a_small_count(self, method: str) -> bool:
        shown = [self._group(label) for label in self._shown_groups()]
        counts = [self._counts(group, method) for group in shown]
        if len(shown) > 1:
            counts.append(self._counts_outside(shown[1:], method))
        return any(map(self._target.voice.is_small, counts))

    def _counts(self, group: Group, method: str) -> Array:
        """Its rows, and the two counts behind each of its shares."""
        n_rows = self.n_rows if group.label is None else group.n_rows
        counts: list[float] = [n_rows]
        for share in (e for e in group.target.all_estimands() if e.is_risk and not e.lowest):
            if not group.has(method):
                counts += [np.nan, np.nan]
                continue
            means = group.estimate(method).means
            n = n_rows * (1.0 if share.base is None else share.base(means))
            counts += [n * share.value_at(means), n * (1 - share.value_at(means))]
        return np.round(counts)

    def _counts_outside(self, groups: list[Group], method: str) -> Array:
        """What a reader gets by taking these groups from the whole."""
        if any(group.rows is None for group in groups) or self.n_ineligible:
            return np.zeros(1)  # their sizes are estimates, so nothing exact is left
        inside = sum(self._counts(group, method) for group in groups)
        outside = self._counts(self._everyone, method) - inside
        return outside if outside[0] else np.zeros(1)  # with no row left, the rest is rounding

    def _left_out(self) -> list[Block]:
        shown = [self._group(label) for label in self._shown_groups()]
        notes: list[Block] = []
        if len(shown) <= len(self.groups):
            notes.append("Groups are left out if they, or the rest, would describe a few patients.")
        if any(group.would_expose(e) for group in shown for e in group.target.all_estimands()):
            notes.append("Estimates that rest on a few charts are not shown.")
        return notes


def _paired(one: Estimand, other: Estimand, is_ratio: bool) -> Estimand:
    """Two estimands on the same charts."""
    if one.arm == other.arm:
        raise ValueError(f"versus= must name another, for which {one.name!r} differs.")
    return Estimand(
        "ratio" if is_ratio else "difference",
        one.measure,
        partial(_gap, one, other, is_ratio),
        arm=one.arm,
        is_ratio=is_ratio,
        has_null=True,
        is_defined=partial(_are_defined, one, other, is_ratio),
    )


def _gap(one: Estimand, other: Estimand, is_ratio: bool, means: Array) -> Array:
    first, second = one.value(means), other.value(means)
    return np.log(first / second) if is_ratio else first - second


def _are_defined(one: Estimand, other: Estimand, is_ratio: bool, means: Array) -> bool:
    least = 0 if is_ratio else -np.inf
    return one.value_at(means) > least and other.value_at(means) > least
