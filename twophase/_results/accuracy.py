"""The result of validating a flag or a score."""

from typing import Literal

import pandas as pd

from twophase._helpers import check_choice
from twophase._inference.analysis import Analysis
from twophase._inference.effects import Effect
from twophase._inference.lookup import GroupLookup
from twophase._report.accuracy import AccuracyWords, calibration, roc
from twophase._report.flow import flow_diagram
from twophase._results.base import Results
from twophase._targets.accuracy import WHY_ONLY_PPV, Accuracy
from twophase._types import AccuracyMethod, Axes, Label, Labels, MeasureName, Name


class AccuracyFit(Results[AccuracyWords]):
    """The result of `accuracy`. Print it for the table.

    Attributes
    ----------
    estimands : list of str
        The measures that these records and charts give.
    proxies, groups : list
        The records, and the levels of ``by``.
    methods, n_rows, n_validated, n_ineligible, cross_fit, warnings
        As in `Fit`.
    """

    def __init__(self, analysis: Analysis[Accuracy], level: float, by: Name) -> None:
        lookup = GroupLookup(analysis, level, by, "proxy", analysis.target.labels)
        super().__init__(AccuracyWords(lookup))
        self.proxies, self.groups = list(lookup.labels), [group.label for group in lookup.groups]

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
        return self._words.chosen(estimand, method, level, **which)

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
        table = self._words.summary([self._words.lookup.method(method)[0]], level)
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
        words = self._labelled(labels)
        if kind == "flow":
            return flow_diagram(words, ax)
        if words.target.only_positives:
            raise ValueError(f"There is no such plot: {WHY_ONLY_PPV}")
        if not (own := words.lookup.group(group)).is_known:
            raise ValueError(f"The group {group!r} has too few charts to be plotted.")
        return (roc if kind == "roc" else calibration)(words, own, ax)
