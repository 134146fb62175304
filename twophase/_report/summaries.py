"""Means, shares, quantiles and measures of accuracy, overall and by group."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._core.target import Estimand, all_estimands
from twophase._display import Block, Caption
from twophase._helpers import capitalised, listed
from twophase._inference.comparisons import Quantity
from twophase._inference.effects import NUMBERS, Effect, tabulate
from twophase._inference.groups import Group
from twophase._inference.lookup import GroupLookup
from twophase._input.sample import Variables
from twophase._report.follow_up import FollowUpWords
from twophase._report.plots import forest
from twophase._report.text import describe_analysis, effect_table, with_interval
from twophase._report.words import Cite, Figures, Words
from twophase._targets.hazards import exit_kinds
from twophase._targets.quantiles import quantile_name
from twophase._types import Array, Axes, Label


class GroupWords(Words[GroupLookup]):
    def subject(self) -> str:
        """Say what was estimated, in whichever group."""
        raise NotImplementedError

    def counts_behind(self, estimand: Estimand, charts: Array) -> list[float]:
        """List the numbers among these ``charts`` that it would give away."""
        return []

    def aim(self) -> str:
        by = f", overall and by {self.voice.name(self.lookup.by)}" if self.lookup.groups else ""
        return self.subject() + by

    def title_of(self, quantity: Quantity) -> str:
        (group, estimand), *others = quantity.sides
        where = "" if group.label is None else f" where {self.lookup.by} is {group.label}"
        relation = "over" if quantity.is_on_log_scale else "less"
        if estimand.parts:
            one, other = estimand.parts
            return f"{self.title(one)} {relation} {self.detail(other)}{where}"
        versus = "".join(f", {relation} that where it is {other.label}" for other, _ in others)
        return f"{self.title(estimand)}{where}{versus}"

    def chosen(self, name: str, method: str | None, level: float | None, **which: Any) -> Effect:
        method, quantity = self.lookup.method(method)[0], self.lookup.quantity(name, **which)
        effect = quantity.effect(method, self.lookup.level(level))
        return replace(effect, title=self.title_of(quantity))

    def summary(self, methods: list[str], level: float | None) -> pd.DataFrame:
        lookup = self.lookup
        effects = [
            quantity.effect(method, lookup.level(level))
            for name in lookup.target.names
            for method in methods
            for group in [lookup.everyone, *lookup.groups]
            for quantity in lookup.quantities(name, group=group.label)
        ]
        table = tabulate(effects, ["method", *NUMBERS[:-1]])
        table.insert(1, "group", ["overall" if e.group is None else e.group for e in effects])
        if len(lookup.labels) > 1:
            table.insert(2, lookup.choice, pd.Series([e.arm for e in effects], dtype=object))
        if len(lookup.target.names) > 1:
            table.insert(0, "estimand", [effect.estimand for effect in effects])
        return table

    def would_expose(self, group: Group, estimand: Estimand) -> bool:
        """Whether it rests on a count that is hidden."""
        if self.voice.min_cell == 1:
            return False
        charts = group.target.sample.charts & (True if group.rows is None else group.rows)
        return self.voice.is_small(self.counts_behind(estimand, charts))

    def shown_groups(self) -> list[Group]:
        """Everyone, and then the groups that may be shown."""
        voice, lead = self.voice, self.analysis.lead_method
        shown = [group for group in self.lookup.groups if not voice.is_rare(group.n_validated)]
        if self.is_counted(lead):
            shown = [group for group in shown if not voice.is_small(self._counts(group, lead))]
            while shown and voice.is_small(self._counts_outside(shown, lead)):
                smallest = min(shown, key=lambda group: group.n_rows)
                shown = [group for group in shown if group is not smallest]
        return [self.lookup.everyone, *shown]

    def group_name(self, group: Group) -> str:
        if group.label is None:
            return "overall"
        return self.voice.name_and_level(self.lookup.by, group.label)

    def shows_a_small_count(self, method: str) -> bool:
        shown = self.shown_groups()
        counts = [self._counts(group, method) for group in shown]
        if len(shown) > 1:
            counts.append(self._counts_outside(shown[1:], method))
        return any(map(self.voice.is_small, counts))

    def left_out(self) -> list[Block]:
        shown, notes = self.shown_groups(), list[Block]()
        if len(shown) <= len(self.lookup.groups):
            notes.append("Groups are left out if they, or the rest, would describe a few patients.")
        if any(self.would_expose(g, each) for g in shown for each in all_estimands(g.target)):
            notes.append("Estimates that rest on a few charts are not shown.")
        return notes

    def _counts(self, group: Group, method: str) -> Array:
        """Its rows, and the two counts behind each of its shares."""
        n_rows = len(self.sample) if group.label is None else group.n_rows
        counts: list[float] = [n_rows]
        for share in (e for e in all_estimands(group.target) if e.is_risk and not e.lowest):
            if not group.has(method):
                counts += [np.nan, np.nan]
                continue
            means = group.estimate(method).means
            n = n_rows * (1.0 if share.base is None else share.base(means))
            counts += [n * share.value_at(means), n * (1 - share.value_at(means))]
        return np.round(counts)

    def _counts_outside(self, groups: list[Group], method: str) -> Array:
        """What a reader gets by taking these groups from the whole."""
        if any(group.rows is None for group in groups) or self.sample.n_ineligible:
            return np.zeros(1)  # their sizes are estimates, so nothing exact is left
        inside = sum(self._counts(group, method) for group in groups)
        outside = self._counts(self.lookup.everyone, method) - inside
        return outside if outside[0] else np.zeros(1)  # with no row left, the rest is rounding


class MeanWords(GroupWords):
    """For a mean, and for any question about one variable that has no words of its own."""

    def name_of(self, estimand: Estimand) -> str:
        return f"{capitalised(self._kind(estimand))} of {self.outcome}"

    def subject(self) -> str:
        kinds = dict.fromkeys(map(self._kind, all_estimands(self.lookup.target)))
        return f"the {listed(kinds)} of {self.outcome}"

    def answer(self) -> list[Block]:
        lead, level, blocks = self.analysis.lead_method, self.lookup.default_level, list[Block]()
        for name in self.lookup.target.names:
            if not (rows := self._rows(name)):
                continue
            effects = {label: each.effect(lead, level) for label, each in rows.items()}
            places = self.decimals(effects.values())
            table = effect_table(effects, places).drop(columns="p")
            if self.has_naive and lead != "naive":
                naive = [
                    with_interval(each.effect("naive", level), places) for each in rows.values()
                ]
                table[self.with_method("uncorrected", "naive")] = [f"  {text}" for text in naive]
            blocks += [Caption(self.with_correction(self._heading(name))), table]
        return [*blocks, *self.left_out(), describe_analysis(self)]

    def figures(self) -> Figures:
        if len(self._rows(self.lookup.target.names[0])) <= 1:
            return {}
        caption = "The estimates." if self.is_complete_data else "The corrected estimates."
        return {"Answer": {caption: partial(self.forest, None)}}

    def forest(self, ax: Axes | None) -> Axes:
        name = self.lookup.target.names[0]
        lead = self.analysis.lead_method
        level = self.lookup.default_level
        effects = [replace(q.effect(lead, level), title=k) for k, q in self._rows(name).items()]
        return forest(effects, self._heading(name), False, ax, False, self.method_names)

    def _kind(self, estimand: Estimand) -> str:
        is_prevalence = estimand.name == "mean" and estimand.is_risk
        return "prevalence" if is_prevalence else estimand.name.replace("_", " ")

    def _label(self, label: Label) -> str:
        return self.voice.level(self.sample.roles.outcome, label)

    def _heading(self, name: str) -> str:
        return self.name_of(self.lookup.target.estimands(name)[0])

    def _rows(self, name: str) -> dict[str, Quantity]:
        """Each group's, under a short label."""
        rows = {}
        for group in self.shown_groups():
            for quantity in self.lookup.quantities(name, group=group.label):
                estimand, words = quantity.sides[0][1], [self.group_name(group)]
                if estimand.arm is not None:
                    label = self._label(estimand.arm)
                    words = [*words, label] if self.lookup.groups else [label]
                if not self.would_expose(group, estimand):
                    rows[", ".join(words)] = quantity
        return rows


class ShareWords(MeanWords):
    def detail(self, estimand: Estimand) -> str:
        return self._label(estimand.arm)

    def subject(self) -> str:
        return f"the share of each class of {self.outcome}"

    def counts_behind(self, estimand: Estimand, charts: Array) -> list[float]:
        """A class with no chart counts as one: it is as rare, and its name as telling."""
        is_in = [*self.sample.values["outcome"].values()][self.lookup.labels.index(estimand.arm)]
        return [max(is_in[charts].sum(), 1)]


class RiskWords(FollowUpWords, MeanWords):
    def name_of(self, estimand: Estimand) -> str:
        if estimand.is_time:
            return f"Restricted mean time to {self.length}"
        return f"Risk of {self.outcome} {self.deadline}"

    @property
    def method_names(self) -> dict[str, str]:
        names = super().method_names
        return names | {"eem": names["ensemble"]}

    def subject(self) -> str:
        return self.the_risk()

    def models(self, method: str, cite: Cite) -> Iterable[str]:
        return self.censoring(self._given, method, cite)

    def assumptions(self) -> list[str]:
        within = self._given and f", given {self._given}"
        return [f"Censoring was assumed to say nothing of the event{within}."]

    def figures(self) -> Figures:
        return {
            "Answer": super().figures().get("Answer", {}) | self.curve_figure("Risk over time.")
        }

    def curve_lines(self, seen: Variables) -> dict[Any, tuple[str, Array]]:
        groups = [group for group in self.shown_groups()[1:] if group.is_known]
        lines = {
            group.label: (
                self.group_name(group),
                group.target.sample.validated if group.rows is None else group.rows,
            )
            for group in groups
        }
        return lines or {"overall": ("overall", seen.is_seen)}

    def _counts(self, group: Group, method: str) -> Array:
        """Under censoring, a risk times the rows is not the count of events that it shows."""
        if group.analysis is not self.analysis:
            return super()._counts(group, method)
        seen = self.sample.variables(recorded=method == "naive")
        rows = seen.is_seen if group.rows is None else seen.is_seen & group.rows
        n_events = (rows & exit_kinds(seen, self.timed.horizon)["event"]).sum()
        return np.array([rows.sum(), n_events, rows.sum() - n_events])

    @property
    def _given(self) -> str:
        return self.voice.name(self.lookup.by) if self.sample.roles.covariates else ""


class QuantileWords(MeanWords):
    def models(self, method: str, cite: Cite) -> Iterable[str]:
        yield (
            "Quantiles and their intervals came from inverting the estimated distribution function "
            f"({cite('Woodruff 1952')})."
        )

    def counts_behind(self, estimand: Estimand, charts: Array) -> list[float]:
        """Far out in a tail, a quantile and its limits are the values of a few patients."""
        return [charts.sum() * min(q := self._share(estimand), 1 - q)]

    def _share(self, estimand: Estimand) -> float:
        return float(self.lookup.labels[0] if estimand.arm is None else estimand.arm)

    def _kind(self, estimand: Estimand) -> str:
        return quantile_name(self._share(estimand))

    def _label(self, label: Any) -> str:
        return quantile_name(label)

    def _heading(self, name: str) -> str:
        are_several = len(self.lookup.labels) > 1
        return f"Quantiles of {self.outcome}" if are_several else super()._heading(name)
