"""The result of an analysis."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from twophase._core.target import Estimand
from twophase._display import Block, Caption
from twophase._helpers import as_list, check_choice, warn
from twophase._inference.analysis import Analysis
from twophase._inference.curves import Curves, fit_curves
from twophase._inference.effects import NUMBERS, Effect, JointTest, tabulate, wald_test
from twophase._report import check_plots as plots
from twophase._report.flow import flow_diagram
from twophase._report.plots import effects_forest, risk_curves, unused_arguments
from twophase._report.text import describe_analysis, effect_table, with_method
from twophase._results.base import Figures, Results
from twophase._results.confounding import confounding
from twophase._results.diagnostics import Diagnostics, diagnose
from twophase._results.sensitivity import (
    Question,
    Scenarios,
    Sensitivity,
    lost_charts,
    missed_events,
    reviewer_error,
)
from twophase._results.subgroups import Subgroups, compare_subgroups
from twophase._targets.arms import CONTRASTS, Arms
from twophase._threads import gathering_warnings
from twophase._types import Axes, EffectMethod, EffectName, Label, Labels, Name, Names

# Each kind's function, and the arguments that describe its scenarios.
_SENSITIVITIES: dict[str, tuple[Callable[..., Sensitivity], list[str]]] = {
    "confounding": (confounding, ["strengths", "benchmarks"]),
    "lost_charts": (lost_charts, ["shifts"]),
    "reviewer_error": (reviewer_error, ["sensitivity", "specificity"]),
    "missed_events": (missed_events, ["sensitivity"]),
}
_CAPTIONS = {
    "overlap": "The propensity scores of the validated rows in each arm, weighted to the cohort.",
    "balance": "Differences between the arms, before and after weighting by the propensity score.",
    "weights": "The sampling weights of the validated rows.",
}


class Fit(Results[Arms]):
    """The result of `estimate`. Print it for the answer.

    It holds a copy of the whole frame. Its pickle has the index and the named columns alone.

    Attributes
    ----------
    methods, estimands : list of str
        What was estimated.
    arms : list
        The labels of the arms, with the reference last.
    n_rows, n_validated : int
        Those in the domain. ``n_validated`` counts the charts that were read and are eligible.
    n_ineligible : int
        Charts that were read, and showed that the patient does not belong in the study.
    n_lost : int
        Charts that were drawn but cannot be used, pending ones and those of patients who withdrew
        included. `flow` tells them apart.
    cross_fit : str
        The cross-fitting mode that was used.
    ensemble_weight : float
        The ensemble's weight on "onestep_imputation"; the rest is on "eem".
    level : float
        The default confidence level.
    warnings : list of str
        The problems that were warned of.
    """

    def __init__(self, analysis: Analysis[Arms], level: float) -> None:
        super().__init__(analysis, level)
        self._curves: dict[tuple[str, tuple[float, ...]], Curves] = {}
        self.arms = list(analysis.sample.arm_labels)
        self.ensemble_weight = analysis.ensemble_weight

    def effect(
        self,
        estimand: EffectName = "ate",
        method: EffectMethod | None = None,
        *,
        arm: Label = None,
        level: float | None = None,
    ) -> Effect:
        """Return one estimate with its standard error, interval and p-value.

        Parameters
        ----------
        estimand : str, default "ate"
        method : str, optional
            By default the ensemble or, if that was not fitted, the first method asked for.
        arm : label, optional
            Needed for "mean", and for a contrast with the reference among more than two arms.
        level : float, optional
            The confidence level; by default the fit's.

        Returns
        -------
        Effect
        """
        return self._effect(self._estimand(estimand, arm), method, level)

    def joint_test(self, method: EffectMethod | None = None) -> JointTest:
        """Test that every arm has the same mean.

        Parameters
        ----------
        method : str, optional
            As in `effect`.

        Returns
        -------
        JointTest
        """
        estimate, contrasts = self._method(method, with_scores=True)[1], self._target.contrasts
        covariance = estimate.covariance(contrasts, pooled=True)
        first = slice(len(self.arms) - 1)  # the first arm against each of the others
        gaps = contrasts[first] @ estimate.means
        return wald_test(gaps, covariance[first, first], estimate.design.degrees_of_freedom())

    def summary(self, *, level: float | None = None) -> pd.DataFrame:
        """Tabulate every method and estimand.

        Parameters
        ----------
        level : float, optional
            The confidence level; by default the fit's.

        Returns
        -------
        DataFrame
            Columns ``method``, ``estimand``, ``estimate``, ``se``, ``ci_low``, ``ci_high`` and
            ``p_value``, and ``arm`` if there are several.
            The ``se`` of a ratio is that of its logarithm.
        """
        effects = [effect for method in self.methods for effect in self._effects(method, level)]
        table = tabulate(effects, ["method", "estimand", "arm", *NUMBERS])
        return table if table["arm"].notna().any() else table.drop(columns="arm")

    def influence(
        self, estimand: EffectName = "ate", method: EffectMethod | None = None, *, arm: Label = None
    ) -> pd.Series:
        """Return the centred influence values behind a standard error.

        Without clusters, their standard deviation over the root of the number of rows is the
        observed standard error. With ``n_repeats`` above one, they come from the first split.

        Parameters
        ----------
        estimand, method, arm : optional
            As in `effect`. A ratio's values are on the log scale.

        Returns
        -------
        Series
            On the index of the data. It is zero outside the domain.
        """
        wanted, estimate = self._estimand(estimand, arm), self._method(method, with_scores=True)[1]
        terms = estimate.influence(wanted.linearise(estimate.means)[1][None])[0][0]
        domain = self._analysis.cohort.domain
        every = domain.expand(terms, 0.0)
        return pd.Series(len(every) * every, index=domain.whole.index, name=wanted.name)

    @property
    def nuisances(self) -> pd.DataFrame:
        """The predictions behind the estimates, on the index of the data; NaN outside the domain.

        With ``cross_fit="full"`` they are held-out predictions, from the first split.
        """
        domain, columns = self._analysis.cohort.domain, self._analysis.predictions.columns
        every = {name: domain.expand(values, np.nan) for name, values in columns.items()}
        return pd.DataFrame(every, domain.whole.index, copy=False)

    def subgroups(
        self,
        column: Name,
        estimand: EffectName = "ate",
        method: EffectMethod | None = None,
        *,
        arm: Label = None,
        level: float | None = None,
        labels: Labels = None,
    ) -> Subgroups:
        """Estimate the effect in each level of a column, and test whether they differ.

        Parameters
        ----------
        column : column name
            A baseline column with a few levels. It should be a covariate, or bands of one. If only
            the charts hold it, the models are fitted anew in each level.
        estimand, method, arm, level : optional
            As in `effect`. Without ``arm``, every arm's effect is compared.
        labels : dict, optional
            As in `report`, for the printed table and the plot.

        Returns
        -------
        Subgroups
        """
        name = self._method(method, with_scores=True)[0]
        told = self._told(labels)
        estimands, level = told._estimands(estimand, arm), self._level(level)
        with gathering_warnings() as relayed:
            result, problems = compare_subgroups(told._analysis, column, estimands, name, level)
        warn([*problems, *relayed])
        return result

    def curves(
        self,
        method: EffectMethod | None = None,
        *,
        times: float | timedelta | Iterable[float | timedelta] | None = None,
        band: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Estimate each arm's risk over time. The first call for a method fits further models.

        Parameters
        ----------
        method : str, optional
            As in `effect`. "naive" gives the curves of the records.
        times : list of numbers or timedeltas, optional
            By default, 16 from zero to the horizon.
        band : bool, default False
            Add ``band_low`` and ``band_high``, which cover an arm's risks at all the times at once.
        level : float, optional

        Returns
        -------
        DataFrame
            Columns ``arm``, ``time``, ``risk``, ``se``, ``ci_low`` and ``ci_high``. Risks never
            fall.
        """
        checked = self._target.curve_times(times, self._analysis.columns)
        name = self._method(method, with_scores=True)[0]
        if (name, checked) not in self._curves:
            with gathering_warnings() as relayed:
                self._curves[name, checked] = fit_curves(self._analysis, checked, name)
            warn(relayed)
        return self._curves[name, checked].table(self._level(level), band)

    def sensitivity(
        self,
        kind: Literal["confounding", "lost_charts", "reviewer_error", "missed_events"],
        *,
        estimand: Literal["ate", "risk_ratio", "odds_ratio"] = "ate",
        method: EffectMethod | None = None,
        arm: Label = None,
        level: float | None = None,
        strengths: Scenarios = None,
        benchmarks: Names = None,
        shifts: Scenarios = None,
        sensitivity: Scenarios = None,
        specificity: Scenarios = None,
        labels: Labels = None,
    ) -> Sensitivity:
        """See how the answer would change if an assumption failed.

        Parameters
        ----------
        kind : {"confounding", "lost_charts", "reviewer_error", "missed_events"}
        estimand : {"ate", "risk_ratio", "odds_ratio"}, default "ate"
            "confounding" bounds "ate". A ratio, or a time to event, gets the risk ratio's E-value.
        method, arm, level : optional
            As in `effect`.
        strengths : list of numbers or pairs, optional
            For "confounding": the shares of the remaining variation of the outcome and of the
            treatment that a missing confounder explains.
        benchmarks : list of column names, optional
            For "confounding": covariates to compare it with.
        shifts : list of numbers or pairs, optional
            For "lost_charts": in their mean outcome. A pair is for the compared arm and the
            reference.
        sensitivity, specificity : list of numbers or pairs, optional
            For "reviewer_error", the reviewers'. For "missed_events", ``sensitivity`` is the
            record's. Pairs are as in ``shifts``.
        labels : dict, optional
            As in `report`.

        Returns
        -------
        Sensitivity
        """
        given = locals()
        check_choice("kind", kind, _SENSITIVITIES)
        check_choice("estimand", estimand, CONTRASTS)
        analyse, own = _SENSITIVITIES[kind]
        for name in (name for _, names in _SENSITIVITIES.values() for name in names):
            if name not in own and given[name] is not None:
                raise TypeError(f"{name}= is not for {kind!r}, which takes {own}.")
        told = self._told(labels)
        wanted, name = told._estimand(estimand, arm), self._method(method, with_scores=True)[0]
        question = Question(told._analysis, wanted, name, self._level(level))
        with gathering_warnings() as relayed:
            result = analyse(question, *(given[name] for name in own))
        warn(relayed)
        return result

    def diagnostics(self) -> Diagnostics:
        """Check the proxies, weights, overlap, balance, influence and learners.

        Returns
        -------
        Diagnostics
        """
        return diagnose(self._analysis, self.warnings)

    def plot(
        self,
        kind: Literal[
            "forest", "curves", "flow", "overlap", "weights", "balance", "influence"
        ] = "forest",
        *,
        estimand: EffectName | Sequence[EffectName] = "ate",
        method: EffectMethod | None = None,
        methods: EffectMethod | Sequence[EffectMethod] | None = None,
        arm: Label = None,
        band: bool = False,
        name_rows: bool = False,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the estimates or a diagnostic. Needs the ``plot`` extra.

        Parameters
        ----------
        kind : {"forest", "curves", "flow", "overlap", "weights", "balance", "influence"}
        estimand : str, default "ate"
            For "forest", which also takes a list, and for "influence".
        method : str, optional
            For "influence"; or the only one for "forest" and "curves".
        methods : list of str, optional
            For "forest" and "curves". By default, the corrected estimate and the naive one.
        arm : label, optional
            For "forest" and "influence", as in `effect`.
        band : bool, default False
            For "curves": shade the simultaneous band, and not the pointwise intervals.
        name_rows : bool, default False
            For "influence": label the three largest by their index, which may identify patients.
        labels : dict, optional
            As in `report`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        warn(unused_arguments(kind, estimand, method, methods, arm, band, name_rows))
        told, shown = self._told(labels), self._shown(as_list(methods) or method)
        if kind == "forest":
            estimands = [each for name in as_list(estimand) for each in told._estimands(name, arm)]
            rows = [(each, self._effect(each, name)) for each in estimands for name in shown]
            return effects_forest(rows, told._target.axis_label(estimands[0]), ax)
        if kind == "curves":
            tables = {name: self.curves(name, band=band and name == shown[0]) for name in shown}
            return risk_curves(told._analysis, tables, self.level, ax)
        if kind == "influence":
            values = self.influence(cast(EffectName, estimand), method, arm=arm)
            return plots.influence(self._analysis, values, name_rows, ax)
        draw = flow_diagram if kind == "flow" else getattr(plots, kind)
        return draw(told._analysis, ax)

    @property
    def _headline(self) -> Any:
        return "ate" if "ate" in self.estimands else self.estimands[0]

    def _shows_a_small_count(self, method: str) -> bool:
        seen = self._analysis.sample.variables(recorded=method == "naive")
        if not seen.is_binary:
            return False
        events = self._target.counted_events(seen)
        outcomes = [events, seen.is_seen & ~events]
        counts = [(rows & (arm == 1)).sum() for arm in seen.arms for rows in outcomes]
        return self._target.voice.is_small(counts)

    def _figures(self) -> Figures:
        forest = partial(self.plot, estimand=self._headline)
        figures: Figures = {"Answer": {self._beside_naive("The effect"): forest}}
        if self._target.has_curves and self._method(None)[1].scores:
            figures["Answer"]["Risk over time, in each arm."] = partial(self.plot, "curves")
        if self._analysis.sampling is not None:
            sample = self._analysis.sample
            kinds: list[Any] = ["overlap", "balance", "weights"]
            if not sample.covariate_sources and not sample.factor_sources:
                kinds.remove("balance")
            figures["Checks"] = {_CAPTIONS[k]: partial(self.plot, k) for k in kinds}
        return figures

    def _answer(self) -> list[Block]:
        lead, voice = self._analysis.lead_method, self._target.voice
        labels = {lead: with_method("Corrected", lead, voice)}
        if "naive" in self.methods:
            labels["naive"] = with_method("Uncorrected", "naive", voice)
        blocks: list[Block] = []
        estimands = self._estimands(self._headline)
        rows = [{label: self._effect(e, name) for name, label in labels.items()} for e in estimands]
        places = self._decimals((effects[labels[lead]] for effects in rows), estimands[0].is_ratio)
        for estimand, effects in zip(estimands, rows, strict=True):
            heading = replace(estimand, measure=self._target.heading(estimand.measure)).title
            blocks += [Caption(heading), effect_table(effects, places)]
        if len(self.arms) > 2 and self._analysis.estimates[lead].scores:
            blocks.append(f"Test that all arms are alike: {self.joint_test()}.")
        blocks.append(describe_analysis(self._analysis))
        others = [each for each in self._target.all_estimands() if each.name != self._headline]
        if others:
            blocks += [
                Caption(with_method("Other estimands", lead, voice)),
                self._others(others, estimands[0], places),
            ]
        return blocks

    def _others(
        self, others: list[Estimand], headline: Estimand, places: int | None
    ) -> pd.DataFrame:
        """Those on one scale share their decimals, and the headline's scale has its ``places``."""
        pairs = [(each, self._effect(each, None)) for each in others]
        by_scale = {_scale(headline): places}
        for scale in {_scale(each) for each in others} - {_scale(headline)}:
            alike = [effect for each, effect in pairs if _scale(each) == scale]
            by_scale[scale] = self._decimals(alike, is_ratio=scale[0])
        tables = [effect_table({e.title: effect}, by_scale[_scale(e)]) for e, effect in pairs]
        table = pd.concat(tables).drop(columns="p")
        return table[~table.index.duplicated()]


def _scale(estimand: Estimand) -> tuple[bool, bool]:
    return estimand.is_ratio, estimand.is_time
