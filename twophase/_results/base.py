"""What the results of every kind of analysis share."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, Generic, TypeVar

import pandas as pd

from twophase._display import Block, Report
from twophase._helpers import warn
from twophase._inference.analysis import shown_settings
from twophase._inference.problems import find_problems
from twophase._input.sample import arm_names
from twophase._report.agreement import accuracy_table
from twophase._report.baseline import baseline_table
from twophase._report.flow import count_flow
from twophase._report.methods import describe_methods
from twophase._report.page import write_report
from twophase._report.review import ReviewRecord, check_review
from twophase._report.words import Voice, Words, read_labels
from twophase._types import FilePath, Labels

WordsT = TypeVar("WordsT", bound=Words, covariant=True)


class Results(Report, Generic[WordsT]):
    """Tables and text for a manuscript."""

    def __init__(self, words: WordsT) -> None:
        self._words, self._analysis = words, words.analysis
        analysis, sample = words.analysis, words.sample
        self.methods, self.estimands = list(analysis.methods), list(analysis.target.names)
        self.n_rows, self.n_validated = len(sample), int(sample.charts.sum())
        self.n_ineligible = sample.n_ineligible
        self.cross_fit = analysis.settings.cross_fit
        self.warnings = list(dict.fromkeys([*find_problems(analysis), *words.lookup.problems]))

    @property
    def level(self) -> float:
        """The default confidence level."""
        return self._words.lookup.default_level

    @level.setter
    def level(self, level: float) -> None:
        self._words.lookup.default_level = level

    @property
    def n_lost(self) -> int:
        """Charts that were drawn but cannot be used, as in `flow`. Pending ones are not lost."""
        return count_flow(self._analysis).lost

    @property
    def settings(self) -> Mapping[str, Any]:
        """The choices behind the numbers, with every "auto" as it was resolved."""
        return shown_settings(self._analysis)

    def accuracy(self, *, level: float | None = None, labels: Labels = None) -> pd.DataFrame:
        """Tabulate how well each proxy agrees with its validated value, weighted to the cohort.

        Parameters
        ----------
        level : float, optional
            The confidence level; by default the fit's.
        labels : dict, optional
            As in `report`. With it, even an empty one, the arms have their own labels.

        Returns
        -------
        DataFrame
            A row for each ``variable`` and its ``proxy``, each ``group`` ("overall", then the true
            arms) and each ``measure``: "sensitivity", "specificity", "ppv" and "npv" for yes and
            no, or else "bias" and "correlation". Beside ``estimate``, ``ci_low`` and ``ci_high``
            are the raw numbers: ``count`` of ``n`` validated rows agree.
        """
        words = self._labelled(labels)
        return accuracy_table(words, words.lookup.level(level), labels is not None)[0]

    def baseline(self, *, labels: Labels = None) -> pd.DataFrame:
        """Describe the covariates in the cohort and in the validated rows, overall and by arm.

        The cohort is split by its recorded arm. Survey weights apply, but not those of phase two.
        A number whose skewness is beyond ±1 also gets its median and quartiles.

        Parameters
        ----------
        labels : dict, optional
            As in `accuracy`.

        Returns
        -------
        DataFrame of text
        """
        words = self._labelled(labels)
        return baseline_table(words, self._arm_headings(words, labels))

    def flow(self) -> pd.DataFrame:
        """Count the rows at each step from the cohort to the validated sample.

        Returns
        -------
        DataFrame
            ``n`` for each ``step``: "cohort" and "drawn"; then "lost", "ineligible", "pending" and
            "validated", which sum to those drawn.
        """
        return count_flow(self._analysis).table()

    def methods_text(
        self,
        method: str | None = None,
        *,
        review: ReviewRecord | None = None,
        labels: Labels = None,
    ) -> str:
        """Return paragraphs on what was done in this fit, and their references.

        Parameters
        ----------
        method : str, optional
            The estimator to describe; by default the leading one.
        review, labels : optional
            As in `report`.

        Returns
        -------
        str
        """
        warn(check_review(review, self._analysis))
        words = self._labelled(labels)
        paragraphs, references = describe_methods(words, words.lookup.method(method)[0], review)
        if references:
            paragraphs.append("\n".join(["References", *references]))
        return "\n\n".join(paragraphs)

    def report(
        self,
        path: FilePath,
        *,
        labels: Labels = None,
        min_cell: int = 5,
        review: ReviewRecord | None = None,
    ) -> None:
        """Write the answer, warnings, tables, plots and methods as one HTML file.

        It names no row. Needs the ``plot`` extra.

        Parameters
        ----------
        path : path
            An earlier report there is replaced in one step. Any other file is refused.
        labels : dict, optional
            Words for columns, and for levels as (column, level), such as
            ``{"cd4": "CD4 count", ("drug", 1): "Dolutegravir"}``.
        min_cell : int, default 5
            Counts of fewer patients are hidden, and so are the counts that would give them away.
            Pass 1 to hide nothing.
        review : Review, optional
            The review behind the data. The methods then state its waves, who was set aside, and
            how well the reviewers agreed.
        """
        if isinstance(min_cell, bool) or not isinstance(min_cell, Integral) or min_cell < 1:
            raise ValueError(f"min_cell must be a whole number of 1 or more, not {min_cell!r}.")
        warn(check_review(review, self._analysis))
        words = self._labelled(labels, min_cell=min_cell, is_report=True)
        write_report(path, words, self.warnings, review)

    def _labelled(self, labels: Labels, **voice: Any) -> WordsT:
        """Return this fit's words, with the user's labels. Only public methods call it."""
        read, problems = read_labels(labels, self._analysis)
        warn(problems, depth=2)
        return replace(self._words, voice=Voice(read, **voice))

    def _arm_headings(self, words: Words, labels: Labels) -> list[str]:
        return arm_names(words.sample.arm_labels) if labels is None else words.arms

    def _blocks(self) -> list[Block]:
        return [*self._words.answer(), *(f"Warning: {problem}" for problem in self.warnings)]
