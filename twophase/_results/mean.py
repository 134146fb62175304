"""The result of estimating a mean, the shares of classes, or quantiles."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Literal

import pandas as pd

from twophase._core.target import Target
from twophase._helpers import check_choice
from twophase._inference.analysis import Analysis
from twophase._inference.effects import Effect
from twophase._inference.error_rates import ErrorRates
from twophase._inference.lookup import GroupLookup
from twophase._report.adjusted import adjusted_prevalence
from twophase._report.flow import flow_diagram
from twophase._report.plots import risk_curves
from twophase._report.sensitivity import Sensitivity, missed_cases
from twophase._report.summaries import MeanWords, QuantileWords, RiskWords, ShareWords
from twophase._results.base import Results
from twophase._targets.quantiles import Quantiles
from twophase._types import Axes, Label, Labels, MeanMethod, Name


class MeanFit(Results[MeanWords]):
    """The result of `mean` or `quantile`.

    Attributes
    ----------
    groups : list
        The levels of ``by``.
    categories : list
        The classes, if their shares were estimated.
    methods, n_rows, n_validated, n_ineligible, cross_fit, warnings
        As in `Fit`.
    """

    def __init__(self, analysis: Analysis[Target], level: float, by: Name) -> None:
        target, is_timed = analysis.target, analysis.sample.roles.time is not None
        if isinstance(target, Quantiles):
            words: MeanWords = QuantileWords(GroupLookup(analysis, level, by, "q", target.labels))
        else:
            lookup = GroupLookup(analysis, level, by, "category", analysis.sample.roles.classes)
            words = (ShareWords if lookup.labels else RiskWords if is_timed else MeanWords)(lookup)
        super().__init__(words)
        self.groups = [group.label for group in words.lookup.groups]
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
        return self._words.chosen(name, method, level, **which)

    def adjusted(
        self, rates: ErrorRates, *, group: Label = None, level: float | None = None
    ) -> Effect:
        """Correct a recorded prevalence by another study's error rates, assumed to hold here.

        Parameters
        ----------
        rates : ErrorRates
            The interval holds the noise of their counts.
        group, level : optional
            As in `effect`.

        Returns
        -------
        Effect
        """
        return adjusted_prevalence(self._words, rates, group, level)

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
        return self._words.summary(self.methods, level)

    def curves(
        self,
        method: MeanMethod | None = None,
        *,
        times: float | timedelta | Iterable[float | timedelta] | None = None,
        band: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Estimate the risk over time, overall and in each group. It needs ``time=``.

        Parameters
        ----------
        method, times, band, level : optional
            As in `Fit.curves`.

        Returns
        -------
        DataFrame
            Columns ``group``, ``time``, ``risk``, ``se``, ``ci_low`` and ``ci_high``.
        """
        return self._words.lookup.curves(method, times, band, level)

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
        return missed_cases(self._words, self.effect(group=group, level=level), sensitivity)

    def plot(
        self,
        kind: Literal["forest", "curves", "flow"] = "forest",
        *,
        band: bool = False,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the estimates, the risk curves or the flow of rows. Needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"forest", "curves", "flow"}, default "forest"
        band : bool, default False
            For "curves", as in `Fit.plot`.
        labels : dict, optional
            As in `report`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        check_choice("kind", kind, ["forest", "curves", "flow"])
        words = self._labelled(labels)
        if kind == "curves":
            return risk_curves(words, None, band, ax)
        return flow_diagram(words, ax) if kind == "flow" else words.forest(ax)
