"""The result of estimating a mean, the shares of classes, or quantiles."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from twophase._core.target import Target
from twophase._display import Block, Caption
from twophase._helpers import as_list, check_choice
from twophase._inference.analysis import Analysis
from twophase._inference.effects import NUMBERS, Effect, tabulate
from twophase._inference.groups import Quantity
from twophase._report.flow import flow_diagram
from twophase._report.plots import forest
from twophase._report.text import (
    describe_analysis,
    effect_table,
    how_corrected,
    with_interval,
    with_method,
)
from twophase._results.base import Figures
from twophase._results.grouped import GroupedResults
from twophase._results.sensitivity import Sensitivity, check_confirmed, check_rates
from twophase._types import Axes, Label, Labels, MeanMethod, Name


class MeanFit(GroupedResults[Target]):
    """The result of `mean` or `quantile`.

    Attributes
    ----------
    groups : list
        The levels of ``by``.
    categories : list
        The classes, if their shares were estimated.
    methods, n_rows, n_validated, n_ineligible, n_lost, cross_fit, level, warnings
        As in `Fit`.
    """

    def __init__(self, analysis: Analysis[Target], level: float, by: Name) -> None:
        super().__init__(analysis, level, by)
        self.categories = list(analysis.sample.roles.classes)

    def effect(
        self,
        estimand: str | None = None,
        method: MeanMethod | None = None,
        *,
        category: Label = None,
        q: float | None = None,
        group: Label = None,
        versus: Label = None,
        ratio: bool = False,
        level: float | None = None,
    ) -> Effect:
        """Return one estimate with its standard error and interval.

        Parameters
        ----------
        estimand : str, optional
            One of ``estimands``; by default the first.
        method : str, optional
        category : label, optional
            The class whose share is wanted.
        q : float, optional
            One of several quantiles.
        group : label, optional
            A level of ``by``. By default, the whole cohort.
        versus : label, optional
            Another level. The estimate is then that of ``group`` less that of ``versus``.
        ratio : bool, default False
            Divide the two instead. ``se`` is then that of the logarithm.
        level : float, optional
            The confidence level; by default the fit's.

        Returns
        -------
        Effect
        """
        if category is not None and not self.categories:
            raise ValueError(
                "category= is for the shares of classes. If the outcome's numbers are labels, and "
                "not yes and no, declare it with .astype('category') in a call to mean."
            )
        name = self.estimands[0] if estimand is None else estimand
        q = round(q, 12) if isinstance(q, float) else q  # as the fit's own are
        which = {"category": category, "q": q, "group": group, "versus": versus, "ratio": ratio}
        return self._one(name, method, level, **which)

    def summary(self, *, level: float | None = None) -> pd.DataFrame:
        """Tabulate each method's estimate, overall and in each group.

        Parameters
        ----------
        level : float, optional

        Returns
        -------
        DataFrame
            Columns ``method``, ``group``, ``estimate``, ``se``, ``ci_low`` and ``ci_high``; and
            ``category`` or ``q`` if there are several.
        """
        return self._summary(self.methods, level)

    def sensitivity(
        self,
        kind: Literal["missed_events"],
        *,
        sensitivity: float | Sequence[float] | None = None,
        group: Label = None,
        level: float | None = None,
    ) -> Sensitivity:
        """See how a prevalence from ``confirmed_only=True`` rises if the record misses events.

        Parameters
        ----------
        kind : {"missed_events"}
        sensitivity : list of numbers, optional
            The shares of true events that the record may hold.
        group, level : optional
            As in `effect`.

        Returns
        -------
        Sensitivity
        """
        check_choice("kind", kind, ["missed_events"])
        check_confirmed(self._analysis)
        found = self.effect(group=group, level=level)
        usual = [rate for rate in (1.0, 0.9, 0.8, 0.7) if rate > found.estimate]
        rates = np.array(as_list(sensitivity) or usual, dtype=float).ravel()
        check_rates(rates, found.estimate)
        effects = [_divided(found, rate) for rate in rates]
        table = tabulate(effects, NUMBERS[:-1]).assign(sensitivity=rates)
        sentence = (
            f"If the record holds {rates.min():.0%} of the events, the prevalence is "
            f"{found.estimate / rates.min():.3g} and not {found.estimate:.3g}."
        )
        draw = partial(forest, effects, found.title, False, has_null=False)
        return Sensitivity(table[["sensitivity", *NUMBERS[:-1]]], sentence, np.nan, np.nan, draw)

    def plot(
        self,
        kind: Literal["forest", "flow"] = "forest",
        *,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the estimates, or the flow to the validated rows. Needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"forest", "flow"}, default "forest"
        labels : dict, optional
            As in `report`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        check_choice("kind", kind, ["forest", "flow"])
        told, name, lead = self._told(labels), self.estimands[0], self._analysis.lead_method
        if kind == "flow":
            return flow_diagram(told._analysis, ax)
        labelled = told._labelled(name).items()
        effects = [replace(each.effect(lead, self.level), title=k) for k, each in labelled]
        return forest(effects, told._heading(name), False, ax, has_null=False)

    def _labelled(self, name: str) -> dict[str, Quantity]:
        """Each group's, under a short label."""
        labelled = {}
        for group, where in self._shown_groups().items():
            for quantity in self._quantities(name, group=group):
                (part, own), words = quantity.sides[0], [where]
                if part.would_expose(own):
                    continue
                if own.arm is not None:
                    level = self._target.label_in_words(own.arm)
                    words = [where, level] if self.groups else [level]
                labelled[", ".join(words)] = quantity
        return labelled

    def _figures(self) -> Figures:
        if len(self._labelled(self.estimands[0])) <= 1:
            return {}
        return {"Answer": {"The corrected estimates.": self.plot}}

    def _heading(self, name: str) -> str:
        measures = {estimand.measure for estimand in self._target.estimands(name)}
        return measures.pop() if len(measures) == 1 else f"Quantiles of {self._target.outcome_name}"

    def _answer(self) -> list[Block]:
        lead, blocks = self._analysis.lead_method, list[Block]()
        for name in self.estimands:
            labelled = self._labelled(name)
            effects = {label: each.effect(lead, self.level) for label, each in labelled.items()}
            if not effects:
                continue
            places = self._decimals(effects.values())
            table = effect_table(effects, places).drop(columns="p")
            if "naive" in self.methods and lead != "naive":
                table[with_method("uncorrected", "naive", self._target.voice)] = [
                    f"  {with_interval(each.effect('naive', self.level), places)}"
                    for each in labelled.values()
                ]
            blocks += [
                Caption(f"{self._heading(name)}, {how_corrected(lead, self._target.voice)}"),
                table,
            ]
        return [*blocks, *self._left_out(), describe_analysis(self._analysis)]


def _divided(effect: Effect, rate: float) -> Effect:
    return replace(
        effect,
        estimate=effect.estimate / rate,
        se=effect.se / rate,
        ci_low=effect.ci_low / rate,
        ci_high=min(effect.ci_high / rate, 1.0),
        title=f"sensitivity {rate:g}",
    )
