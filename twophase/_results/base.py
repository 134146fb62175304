"""What the results of every kind of analysis share."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Generic, Self, TypeAlias

import pandas as pd

from twophase._core.target import Estimand
from twophase._core.variance import Estimate
from twophase._display import Block, Report
from twophase._helpers import as_list, capitalised, warn
from twophase._inference.analysis import Analysis, TargetT, check_method
from twophase._inference.effects import Effect, decimals, measure
from twophase._inference.groups import Group, Quantity
from twophase._inference.problems import find_problems
from twophase._input.reviewed import count_absent
from twophase._input.sample import arm_names
from twophase._input.values import find_among
from twophase._report.agreement import accuracy_table
from twophase._report.baseline import baseline_table
from twophase._report.flow import count_flow, flow_diagram
from twophase._report.methods import cited_in, methods_paragraphs
from twophase._report.page import patients_section, records_section, write_report
from twophase._report.review import ReviewRecord, check_review
from twophase._report.voice import Voice
from twophase._report.words import check_labels
from twophase._types import Axes, FilePath, Labels

# For some sections of the report: a function that draws each plot, by its caption.
Figures: TypeAlias = dict[str, dict[str, Callable[[], Axes]]]


class Results(Report, Generic[TargetT]):
    """Tables and text for a manuscript, and the look-up of methods and estimands."""

    def __init__(self, analysis: Analysis[TargetT], level: float) -> None:
        self._analysis, self._target = analysis, analysis.target
        self.level = level
        self.methods, self.estimands = list(analysis.methods), list(analysis.target.names)
        sample = analysis.sample
        self.n_rows, self.n_validated = len(sample), int(sample.charts.sum())
        self.n_ineligible = sample.n_ineligible
        n_withdrawn = count_absent(analysis.columns.frame, "drawn")
        self.n_lost = int((sample.selected & ~sample.was_read).sum()) + n_withdrawn
        self.cross_fit = analysis.settings.cross_fit
        self.warnings = find_problems(analysis)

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
        analysis = self._told(labels)._analysis
        return accuracy_table(analysis, self._level(level), labels is not None)[0]

    def baseline(self, *, labels: Labels = None) -> pd.DataFrame:
        """Describe the covariates in the cohort and in the validated rows, overall and by arm.

        The cohort is split by its recorded arm. Survey weights apply, but not those of phase two.

        Parameters
        ----------
        labels : dict, optional
            As in `accuracy`.

        Returns
        -------
        DataFrame of text
        """
        told, keys = self._told(labels), arm_names(self._analysis.sample.arm_labels)
        return baseline_table(told._analysis, keys if labels is None else told._target.arm_words)

    def flow(self) -> pd.DataFrame:
        """Count the rows at each step from the cohort to the validated sample.

        Returns
        -------
        DataFrame
            ``n`` for each ``step``: "cohort" and "drawn"; then "lost", "ineligible", "pending" and
            "validated", which sum to those drawn.
        """
        return count_flow(self._analysis).table()

    def methods_text(self, *, review: ReviewRecord | None = None, labels: Labels = None) -> str:
        """Return paragraphs on what was done in this fit, and their references.

        Parameters
        ----------
        review, labels : optional
            As in `report`.

        Returns
        -------
        str
        """
        warn(check_review(review, self._analysis))
        paragraphs = self._told(labels)._methods(review)
        references = cited_in(" ".join(paragraphs))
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
        warn(check_labels(labels, self._analysis))
        told = self._in_voice(Voice(labels or {}, min_cell, is_report=True))
        title = capitalised(told._aim().partition(", adjusting")[0])
        write_report(path, title, *told._report_parts(review))

    def _report_parts(self, review: ReviewRecord | None) -> tuple[dict[str, list[Block]], Figures]:
        analysis, voice = self._analysis, self._target.voice
        answer, figures = self._safe_answer()
        sections: dict[str, list[Block]] = {"Answer": answer}
        sections["Warnings"] = [*dict.fromkeys(map(voice.retell, self.warnings))] or ["None."]
        sections["Patients"] = patients_section(analysis)
        if not analysis.sample.is_complete:
            n_set_aside = 0 if review is None else sum(review._set_aside().values())
            draw = partial(flow_diagram, analysis, None, n_set_aside)
            figures["Patients"] = {"From the cohort to the validated rows.": draw}
        if analysis.sampling is not None and (records := records_section(analysis, self.level)):
            sections["Records"] = records
        sections |= {heading: [] for heading in figures if heading not in sections}
        methods = self._methods(review)
        sections["Methods"] = [*methods]
        if references := cited_in(" ".join(methods)):
            sections["References"] = [*references]
        return sections, figures

    def _safe_answer(self) -> tuple[list[Block], Figures]:
        """An estimate that nothing corrects is a count, over a total that the report states."""
        sample, voice, lead = self._analysis.sample, self._target.voice, self._analysis.lead_method
        why = f"would give away a count of fewer than {voice.min_cell} patients."
        if self._is_counted(lead):
            n_rejected = (
                0 if sample.assumed is None else (sample.true.outcome[sample.charts] == 0).sum()
            )
            if self._shows_a_small_count(lead) or voice.is_small(n_rejected):
                checks = {k: v for k, v in self._figures().items() if k != "Answer"}
                return [f"The estimates are left out, since they {why}"], checks
        has_naive = "naive" in self.methods and self._is_counted("naive")
        if not has_naive or not self._shows_a_small_count("naive"):
            return self._answer(), self._figures()
        corrected = copy(self)
        corrected.methods = [method for method in self.methods if method != "naive"]
        note = f"The uncorrected estimates are left out, since they {why}"
        return [*corrected._answer(), note], corrected._figures()

    def _is_counted(self, method: str) -> bool:
        """Whether its estimates are plain summaries of every row, in a report that hides counts."""
        is_plain = self._analysis.sample.is_complete or method == "naive"
        return is_plain and self._target.voice.min_cell > 1

    def _shows_a_small_count(self, method: str) -> bool:
        """Whether a share in the answer, times its total, is a small count."""
        raise NotImplementedError

    def _beside_naive(self, subject: str) -> str:
        """The caption of a plot of `_shown` methods."""
        return (
            f"{subject}, corrected and uncorrected."
            if len(self._shown(None)) > 1
            else f"{subject}."
        )

    def _methods(self, review: ReviewRecord | None) -> list[str]:
        return methods_paragraphs(self._analysis, self._aim(), self.level, review)

    def _told(self, labels: Labels) -> Self:
        """The same results in the user's words. Only public methods call it."""
        warn(check_labels(labels, self._analysis), depth=2)
        return self if labels is None else self._in_voice(Voice(labels))

    def _in_voice(self, voice: Voice) -> Self:
        """The same results, told in another way."""
        told, target = copy(self), self._target.in_voice(voice)
        told._target, told._analysis = target, replace(self._analysis, target=target)
        return told

    def _decimals(self, effects: Iterable[Effect], is_ratio: bool = False) -> int | None:
        return decimals(list(effects), self._target.voice.is_report, is_ratio)

    def _aim(self) -> str:
        return self._target.aim()

    def _answer(self) -> list[Block]:
        """What is printed, but for the warnings."""
        raise NotImplementedError

    def _blocks(self) -> list[Block]:
        return [*self._answer(), *(f"Warning: {problem}" for problem in self.warnings)]

    def _figures(self) -> Figures:
        return {}

    def _effect(self, estimand: Estimand, method: str | None, level: float | None = None) -> Effect:
        method, estimate = self._method(method)
        return measure(estimate, estimand, method, self._level(level))

    def _effects(self, method: str | None, level: float | None = None) -> list[Effect]:
        return [self._effect(estimand, method, level) for estimand in self._target.all_estimands()]

    def _shown(self, methods: Any) -> list[Any]:
        """The methods for a plot: by default the leading one, and the naive one beside it."""
        lead = self._analysis.lead_method
        return as_list(methods) or [m for m in dict.fromkeys([lead, "naive"]) if m in self.methods]

    def _level(self, level: float | None) -> float:
        return self.level if level is None else level

    def _method(self, method: str | None, with_scores: bool = False) -> tuple[str, Estimate]:
        method = self._analysis.lead_method if method is None else method
        check_method(method, self._target, "method")
        if method not in self.methods:
            reason = self._target.why_unavailable(method) or "add it to methods="
            raise ValueError(f"The method {method!r} was not fitted: {reason}.")
        estimate = self._analysis.estimates[method]
        if with_scores and not estimate.scores:
            raise ValueError(f"The plug-in {method!r} has no influence values. Use another method.")
        return method, estimate

    def _studied(self, name: str, labels: list[Any], method: str) -> Iterator[tuple[Any, Effect]]:
        """The effects of this name for a study, each under its label among those of the truth."""
        for estimand in self._target.estimands(name):
            label = estimand.arm
            if labels and self._target.labels:
                own = self._target.labels[0] if label is None else label
                label = own if (place := find_among(labels, own)) is None else labels[place]
            yield label, self._effect(estimand, method)

    def _quantities(self, name: str, **which: Any) -> list[Quantity]:
        """Those of this name. ``which`` narrows them, as the arguments of `effect` do."""
        arm = which.pop("arm", None)
        if which:
            raise ValueError(f"This fit's estimands are not chosen by {list(which)}.")
        estimands = self._target.estimands(name) if arm is None else self._estimands(name, arm)
        everyone = Group(None, self._analysis, self._target)
        return [Quantity(estimand.title, [(everyone, estimand)]) for estimand in estimands]

    def _estimands(self, name: str, arm: Any = None) -> list[Estimand]:
        """Every arm's estimand of this name, or that of ``arm`` alone."""
        choices = self._target.estimands(name)
        if name not in self.estimands and name != "mean":
            raise ValueError(f"The estimand {name!r} was not fitted: add it to estimands=.")
        if arm is None:
            return choices
        own = [c.arm for c in choices if c.arm is not None] or self._analysis.sample.arm_labels[:1]
        if (position := find_among(own, arm)) is None:
            raise ValueError(f"For {name!r}, arm= must be one of {own}, not {arm!r}.")
        return [choices[position]]

    def _estimand(self, name: str, arm: Any = None) -> Estimand:
        choices = self._estimands(name, arm)
        if len(choices) > 1:
            raise ValueError(f"Say which arm's {name!r}: arm= one of {[c.arm for c in choices]}.")
        return choices[0]
