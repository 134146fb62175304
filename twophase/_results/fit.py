"""The result of an analysis."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from twophase._helpers import as_list, check_choice, warn
from twophase._inference.analysis import Analysis
from twophase._inference.effects import NUMBERS, Effect, JointTest, tabulate
from twophase._inference.error_rates import ErrorRates
from twophase._inference.events import count_events
from twophase._inference.lookup import ArmLookup
from twophase._inference.sensitivity import Question, Scenarios
from twophase._report import check_plots as plots
from twophase._report.adjusted import adjusted_effect
from twophase._report.arms import ArmWords, Subgroups, SurvivalWords, compare_subgroups
from twophase._report.baseline import baseline_table
from twophase._report.comparison import weighted_table
from twophase._report.diagnostics import Diagnostics, diagnose
from twophase._report.flow import flow_diagram
from twophase._report.plots import risk_curves, unused_arguments
from twophase._report.sensitivity import (
    Sensitivity,
    confounding,
    lost_charts,
    missed_events,
    reviewer_error,
)
from twophase._results.base import Results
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


class Fit(Results[ArmWords]):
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
    cross_fit : str
        The cross-fitting mode that was used.
    ensemble_weight : float
        The ensemble's weight on "onestep_imputation"; the rest is on "eem".
    warnings : list of str
        The problems that were warned of.
    """

    def __init__(self, analysis: Analysis[Arms], level: float) -> None:
        self._lookup = ArmLookup(analysis, level)
        super().__init__(
            (ArmWords if analysis.sample.roles.time is None else SurvivalWords)(self._lookup)
        )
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
            With a time to event, the first call for "hazard_ratio" fits further models. Where the
            hazards cross, it is their average ratio over the events up to the horizon.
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
        words = self._words.about(estimand, method)
        return words.effect(words.lookup.estimand(estimand, arm), method, level)

    def adjusted(
        self,
        rates: ErrorRates | Mapping[Any, ErrorRates],
        estimand: EffectName = "ate",
        method: EffectMethod | None = None,
        *,
        arm: Label = None,
        level: float | None = None,
    ) -> Effect:
        """Correct an effect on a recorded yes or no by another study's error rates.

        It assumes that they hold here, whatever a patient's covariates.

        Parameters
        ----------
        rates : ErrorRates or dict
            For all arms, or ``{arm: rates}``. The interval holds the noise of their counts.
        estimand, method, arm, level : optional
            As in `effect`.

        Returns
        -------
        Effect
        """
        return adjusted_effect(self._words, rates, estimand, method, arm, level)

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
        return self._lookup.joint_test(method)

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
        effects = [
            effect for method in self.methods for effect in self._lookup.effects(method, level)
        ]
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
        lookup = self._lookup.about(estimand, method)
        wanted, estimate = lookup.estimand(estimand, arm), lookup.method(method, True)[1]
        terms = estimate.influence(wanted.linearise(estimate.means)[1][None])[0][0]
        domain = self._analysis.cohort.domain
        every = domain.expand(terms, 0.0)
        return pd.Series(len(every) * every, index=domain.whole.index, name=wanted.name)

    @property
    def nuisances(self) -> pd.DataFrame:
        """The predictions behind the estimates, on the index of the data; NaN outside the domain.

        With ``cross_fit="full"`` they are held-out predictions, from the first split. Above about
        a million rows they are predicted anew at each request, so keep the frame.
        """
        domain, columns = self._analysis.cohort.domain, self._analysis.nuisances()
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
        name = self._lookup.method(method, with_interval=True)[0]
        words = self._labelled(labels).about(estimand, name)
        estimands, level = words.lookup.estimands(estimand, arm), self._lookup.level(level)
        with gathering_warnings() as relayed:
            result, problems = compare_subgroups(words, column, estimands, name, level)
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
        return self._lookup.curves(method, times, band, level)

    def events(self, *, level: float | None = None) -> pd.DataFrame:
        """Count each true arm's patients, events and person-time up to the horizon.

        The counts are corrected for the records' errors, and are adjusted for nothing. They are of
        the whole cohort, whatever the population of the effect.

        Parameters
        ----------
        level : float, optional

        Returns
        -------
        DataFrame
            For each arm: ``patients``, ``events``, ``person_time`` and their ``rate``; or, with no
            time, the first two and the ``risk``. Each has its limits and its value in the records
            beside it, as ``events_low``, ``events_high`` and ``events_recorded``.
        """
        with gathering_warnings() as relayed:
            table = count_events(self._analysis, self._lookup.level(level))
        warn(relayed)
        return table

    def baseline(self, *, labels: Labels = None, weighted: bool = False) -> pd.DataFrame:
        """Describe the covariates in the cohort and in the validated rows, overall and by arm.

        The cohort is split by its recorded arm. Survey weights apply, but not those of phase two.
        A number whose skewness is beyond ±1 also gets its median and quartiles.

        Parameters
        ----------
        labels : dict, optional
            As in `accuracy`.
        weighted : bool, default False
            Describe the cohort's true arms instead, before and after weighting to the population
            of the effect, with their standardised differences (SMD).

        Returns
        -------
        DataFrame of text
        """
        words = self._labelled(labels)
        arms = self._arm_headings(words, labels)
        return (weighted_table if weighted else baseline_table)(words, arms)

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
        words, wanted = self._labelled(labels), self._lookup.estimand(estimand, arm)
        name = self._lookup.method(method, with_interval=True)[0]
        question = Question(self._analysis, wanted, name, self._lookup.level(level))
        with gathering_warnings() as relayed:
            result = analyse(words, question, *(given[name] for name in own))
        warn(relayed)
        return result

    def diagnostics(self) -> Diagnostics:
        """Check the proxies, weights, overlap, balance, influence and learners.

        Returns
        -------
        Diagnostics
        """
        return diagnose(self._words, self.warnings)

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
        words, shown = self._labelled(labels), as_list(methods) or method
        if kind == "forest":
            shown = words.plotted(shown)
            return words.about(estimand, shown).forest(estimand, shown, arm, ax)
        if kind == "curves":
            return risk_curves(words, shown, band, ax)
        if kind == "influence":
            values = self.influence(cast(EffectName, estimand), method, arm=arm)
            return plots.influence(self._analysis, values, name_rows, ax)
        return (flow_diagram if kind == "flow" else getattr(plots, kind))(words, ax)
