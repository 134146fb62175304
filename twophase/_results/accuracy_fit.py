"""The result of validating a flag or a score."""

from functools import partial
from typing import Literal

import pandas as pd

from twophase._display import Block, Caption
from twophase._helpers import capitalised, check_choice
from twophase._inference.analysis import Analysis
from twophase._inference.effects import Effect
from twophase._report import accuracy_plots
from twophase._report.flow import flow_diagram
from twophase._report.text import describe_analysis, with_interval
from twophase._report.voice import HIDDEN
from twophase._results.base import Figures
from twophase._results.grouped import GroupedResults
from twophase._targets.accuracy import Accuracy
from twophase._types import AccuracyMethod, Axes, Label, Labels, MeasureName, Name

_PLACES = 3


class AccuracyFit(GroupedResults[Accuracy]):
    """The result of `accuracy`. Print it for the table.

    Attributes
    ----------
    estimands : list of str
        The measures that these records and charts give.
    proxies, groups : list
        The records, and the levels of ``by``.
    methods, n_rows, n_validated, n_ineligible, n_lost, cross_fit, level, warnings
        As in `Fit`.
    """

    def __init__(self, analysis: Analysis[Accuracy], level: float, by: Name) -> None:
        super().__init__(analysis, level, by)
        self.proxies = list(analysis.target.labels)

    def effect(
        self,
        estimand: MeasureName,
        method: AccuracyMethod | None = None,
        *,
        proxy: Name = None,
        group: Label = None,
        versus: Label = None,
        ratio: bool = False,
        level: float | None = None,
    ) -> Effect:
        """Return one measure with its standard error and interval.

        Parameters
        ----------
        estimand : str
            One of "sensitivity", "specificity", "ppv", "npv", "accuracy", "f1", "kappa", "auc",
            "brier" and "prevalence".
        method : {"onestep_weighting", "ipw"}, optional
        proxy : column name, optional
            Needed if there are several.
        group : label, optional
            A level of ``by``. By default, the whole cohort.
        versus : column name or label, optional
            Another proxy, to subtract from ``proxy`` on the same charts; or another level, to
            subtract from ``group``.
        ratio : bool, default False
            Divide the two instead. ``se`` is then that of the logarithm.
        level : float, optional
            The confidence level; by default the fit's.

        Returns
        -------
        Effect
        """
        which = {"proxy": proxy, "group": group, "versus": versus, "ratio": ratio}
        return self._one(estimand, method, level, **which)

    def summary(
        self, *, method: AccuracyMethod | None = None, level: float | None = None
    ) -> pd.DataFrame:
        """Tabulate every measure, overall and in each group.

        Parameters
        ----------
        method : str, optional
            By default, the leading one.
        level : float, optional

        Returns
        -------
        DataFrame
            Columns ``estimand``, ``method``, ``group``, ``estimate``, ``se``, ``ci_low`` and
            ``ci_high``; and ``proxy`` if there are several.
        """
        table = self._summary([self._method(method)[0]], level)
        if "estimand" not in table:
            table.insert(0, "estimand", self.estimands[0])
        return table

    def plot(
        self,
        kind: Literal["roc", "calibration", "flow"] = "roc",
        *,
        group: Label = None,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw each record's ROC curve or calibration, corrected. Needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"roc", "calibration", "flow"}, default "roc"
            "calibration" sets the mean score against the share of events, in bands of the score.
        group : label, optional
            As in `effect`.
        labels : dict, optional
            As in `report`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        check_choice("kind", kind, ["roc", "calibration", "flow"])
        told = self._told(labels)
        if kind == "flow":
            return flow_diagram(told._analysis, ax)
        if self._target.only_positives:
            raise ValueError(f"There is no such plot: {self._target.why_only_ppv()}")
        if not (own := told._group(group)).is_known:
            raise ValueError(f"The group {group!r} has too few charts to be plotted.")
        draw = accuracy_plots.roc if kind == "roc" else accuracy_plots.calibration
        return draw(own, self._target.screens, self._analysis.lead_method, self.level, ax)

    def _is_label(self, versus: Label) -> bool:
        return versus in self.proxies

    def _how_to_compare(self) -> str:
        return (
            f"versus= compares proxy= with another of {self.proxies}, or group= with another "
            "level of by=. Name both."
        )

    def _figures(self) -> Figures:
        figures = {}
        if "auc" in self.estimands:
            figures["The ROC curve."] = partial(self.plot, "roc")
        if "brier" in self.estimands:
            figures["Calibration, in bands of the score."] = partial(self.plot, "calibration")
        return {"Answer": dict(figures)}

    def _answer(self) -> list[Block]:
        heading = f"{capitalised(self._target.aim())}, with {100 * self.level:g}% intervals"
        blocks: list[Block] = []
        for group, where in self._shown_groups().items():
            blocks += [
                Caption(heading if group is None else f"The same, for {where}"),
                self._table(group),
            ]
        blocks += self._left_out()
        if self._target.only_positives:
            blocks.append(f"There is no sensitivity: {self._target.why_only_ppv()}")
        return [*blocks, describe_analysis(self._analysis)]

    def _table(self, group: Label) -> pd.DataFrame:
        lead, cells = self._analysis.lead_method, dict[str, dict[Name, str]]()
        for name in self.estimands:
            for quantity in self._quantities(name, group=group):
                part, estimand = quantity.sides[0]
                text = with_interval(quantity.effect(lead, self.level), _PLACES)
                is_hidden = part.would_expose(estimand)
                for proxy in self.proxies if estimand.arm is None else [estimand.arm]:
                    cells.setdefault(estimand.measure, {})[proxy] = HIDDEN if is_hidden else text
        table = pd.DataFrame(list(cells.values()), list(cells), self.proxies)
        return table.rename(columns=self._target.voice.name)
