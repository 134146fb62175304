"""The result of a regression."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from twophase._display import Block, Caption
from twophase._helpers import as_list, capitalised, check_choice, listed, warn
from twophase._inference.analysis import Analysis
from twophase._inference.effects import (
    NUMBERS,
    Effect,
    JointTest,
    exponentiated,
    predictions,
    tabulate,
    wald_test,
)
from twophase._input.formulas.terms import Terms, coefficients_of
from twophase._input.frames import as_frame
from twophase._report.flow import flow_diagram
from twophase._report.formulas import coefficient_in_words, contrasted_levels, rare_terms
from twophase._report.plots import forest
from twophase._report.text import (
    describe_analysis,
    effect_table,
    how_corrected,
    with_interval,
    with_method,
)
from twophase._results.base import Figures, Results
from twophase._results.e_value import conversion, e_values
from twophase._results.sensitivity import Sensitivity
from twophase._targets.coefficients import Coefficients
from twophase._targets.model_rows import table_of
from twophase._types import Axes, Frame, Labels, RegressionMethod


class RegressionFit(Results[Coefficients]):
    """The result of `regress`. Print it for the corrected coefficients beside the naive ones.

    Attributes
    ----------
    params, bse : Series
        The leading method's coefficients on the scale of the link, and their standard errors.
    formula, family : str
    methods, n_rows, n_validated, n_ineligible, n_lost, cross_fit, level, warnings
        As in `Fit`.
    """

    def __init__(self, analysis: Analysis[Coefficients], level: float) -> None:
        super().__init__(analysis, level)
        self.formula, self.family = self._target.model.formula.text, self._target.model.family
        self._new_terms: Terms | None = None
        table = tabulate(self._effects(None), NUMBERS, self.estimands)
        self.params, self.bse = table["estimate"].rename("params"), table["se"].rename("bse")

    def effect(
        self, term: str, method: RegressionMethod | None = None, *, level: float | None = None
    ) -> Effect:
        """Return one coefficient, on the scale of the link.

        Parameters
        ----------
        term : str
            As in ``params``. A variable's name will do if it has one coefficient.
        method : {"raking", "ipw", "naive"}, optional
        level : float, optional
            The confidence level; by default the fit's.

        Returns
        -------
        Effect
        """
        choices = self._target.estimands(term)
        if len(choices) > 1:
            raise ValueError(
                f"{term!r} has several coefficients. Choose from {[c.name for c in choices]}."
            )
        return self._effect(choices[0], method, level)

    def joint_test(
        self, term: str | Sequence[str], method: RegressionMethod | None = None
    ) -> JointTest:
        """Test that all coefficients of a term are zero.

        Parameters
        ----------
        term : str or list of str
            As in the formula, such as "C(stage)" or "a:C(stage)". A variable's name stands for the
            terms that hold it alone. Several are tested together.
        method : str, optional

        Returns
        -------
        JointTest
        """
        if not as_list(term):
            raise ValueError("Name a term to test, such as 'C(stage)'.")
        terms, estimate = self._target.model.terms, self._method(method)[1]
        names = [name for each in as_list(term) for name in coefficients_of(terms, each)]
        picks = np.eye(len(self.estimands))[np.isin(self.estimands, names)]
        covariance = estimate.covariance(picks, pooled=True)
        return wald_test(picks @ estimate.means, covariance, estimate.design.degrees_of_freedom())

    def contrast(
        self,
        contrast: str | Mapping[str, float],
        method: RegressionMethod | None = None,
        *,
        exponentiate: bool = False,
        level: float | None = None,
    ) -> Effect:
        """Return a linear combination of the coefficients, on the scale of the link.

        Parameters
        ----------
        contrast : str or dict
            In the names of ``params``, as "a + a:old" or ``{"a": 1, "a:old": 1}``.
        method : str, optional
        exponentiate : bool, default False
            Give an odds, rate or hazard ratio. ``se`` stays that of the logarithm.
        level : float, optional

        Returns
        -------
        Effect
        """
        effect = self._effect(self._target.contrast(contrast), method, level)
        return exponentiated(effect) if exponentiate else effect

    def predict(
        self,
        data: Frame,
        method: RegressionMethod | None = None,
        *,
        scale: Literal["response", "link"] = "response",
        level: float | None = None,
    ) -> pd.DataFrame:
        """Predict the mean response of new rows, with its confidence interval.

        Parameters
        ----------
        data : pandas or polars DataFrame
            With the true values of the predictors, and any offset.
        method : str, optional
        scale : {"response", "link"}, default "response"
            For a Cox model, "response" is the hazard ratio against a row whose terms are all zero.
        level : float, optional

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_low`` and ``ci_high``, on the index of ``data``. The
            interval is made on the scale of the link.
        """
        check_choice("scale", scale, ["response", "link"])
        frame, estimate = as_frame(data), self._method(method)[1]
        if self._new_terms is None:
            self._new_terms = self._target.model.terms_for_new_rows(
                self._analysis.design, self._analysis.settings
            )
        table = table_of(frame, self._target.model, self._new_terms)
        family = self.family if scale == "response" else "gaussian"
        numbers = predictions(estimate, table, family, self._level(level))
        if count := int(np.isnan(numbers[0]).sum()):
            warn([f"{count:,} predictions need a coefficient that is undefined, and are NaN."])
        return pd.DataFrame(numbers.T, frame.index, NUMBERS[:-1])

    def sensitivity(
        self,
        kind: Literal["confounding"],
        *,
        term: str,
        method: RegressionMethod | None = None,
        level: float | None = None,
    ) -> Sensitivity:
        """Give the E-value of an odds, rate or hazard ratio, and that of its interval.

        Parameters
        ----------
        kind : {"confounding"}
        term : str
            As in `effect`. For a number, the ratio is that of one unit.
        method, level : optional
            As in `effect`.

        Returns
        -------
        Sensitivity
        """
        check_choice("kind", kind, ["confounding"])
        if not self._target.ratio:
            raise ValueError(
                "An E-value is for a ratio. For a difference in means, use twophase.estimate and "
                "its sensitivity('confounding')."
            )
        analysis, effect = self._analysis, exponentiated(self.effect(term, method, level=level))
        table, rows = self._target.model.validated(analysis.sample)
        weight = (
            analysis.design.mass[rows] if analysis.sampling is None else analysis.validated_weights
        )
        risk = float(np.average(table.y, weights=weight))
        return e_values(effect, self._target.ratio.lower(), *conversion(self.family, risk))

    def cov_params(self, method: RegressionMethod | None = None) -> pd.DataFrame:
        """Return the covariance of the coefficients, from both phases of sampling.

        Parameters
        ----------
        method : str, optional

        Returns
        -------
        DataFrame
        """
        covariance = self._method(method)[1].covariance(np.eye(len(self.estimands)))
        return pd.DataFrame(covariance, self.estimands, self.estimands)

    def summary(
        self,
        *,
        exponentiate: bool = False,
        method: RegressionMethod | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Tabulate the coefficients.

        Parameters
        ----------
        exponentiate : bool, default False
            Give odds, rate or hazard ratios. ``se`` stays that of the logarithm.
        method : str, optional
            By default, every method.
        level : float, optional

        Returns
        -------
        DataFrame
            Columns ``method``, ``term``, ``estimate``, ``se``, ``ci_low``, ``ci_high``,
            ``p_value``.
        """
        methods = self.methods if method is None else [method]
        effects = [effect for name in methods for effect in self._effects(name, level)]
        effects = list(map(exponentiated, effects)) if exponentiate else effects
        return tabulate(effects, ["method", "estimand", *NUMBERS]).rename(
            columns={"estimand": "term"}
        )

    def plot(
        self,
        kind: Literal["forest", "flow"] = "forest",
        *,
        terms: str | Sequence[str] | None = None,
        methods: RegressionMethod | Sequence[RegressionMethod] | None = None,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a forest plot: of ratios on a log axis, or of a linear model's coefficients.

        Parameters
        ----------
        kind : {"forest", "flow"}, default "forest"
            "flow" is the diagram from the cohort to the validated rows.
        terms : list of str, optional
            By default, all but the intercept.
        methods : list of str, optional
            By default, the corrected estimate and the naive one.
        labels : dict, optional
            As in `report`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        check_choice("kind", kind, ["forest", "flow"])
        told = self._told(labels)
        if kind == "flow":
            return flow_diagram(told._analysis, ax)
        target, ratio = self._target, self._target.ratio
        estimands = [e for term in as_list(terms) or target.planned for e in target.estimands(term)]
        effects = [
            replace(self._as_reported(self._effect(each, method)), title=told._in_words(each.name))
            for each in estimands
            for method in self._shown(methods)
        ]
        return forest(effects, ratio or "Coefficient", bool(ratio), ax)

    def _in_words(self, term: str) -> str:
        return coefficient_in_words(term, self._target.model.formula, self._target.voice)

    def _reference_levels(self) -> list[str]:
        """Each category's level that no coefficient names, unless it is a few patients'."""
        voice, columns, phrases = self._target.voice, self._analysis.columns, []
        for name, named in contrasted_levels(self.estimands, self._target.model.formula).items():
            variable = columns[name]
            left = [k for k, label in enumerate(variable.labels) if str(label) not in named]
            if len(left) == 1 and not voice.is_small((variable.codes == left[0]).sum()):
                level = voice.level(name, variable.labels[left[0]])
                phrases.append(f"{level} for {voice.name(name)}")
        return phrases

    def _common_terms(self) -> list[str]:
        sample, model, voice = self._analysis.sample, self._target.model, self._target.voice
        if voice.min_cell == 1:
            return self.estimands
        rare = rare_terms(model.terms, model.validated(sample)[0], voice, sample.is_complete)
        return [name for name in self.estimands if name not in rare]

    def _shows_a_small_count(self, method: str) -> bool:
        if method != "naive":  # `_common_terms` leaves out just the terms that would
            return False
        model = self._target.model
        rare = rare_terms(model.terms, model.recorded(model.sample)[0], self._target.voice, True)
        return bool((rare - {"Intercept"}) & {*self._common_terms()})

    def _figures(self) -> Figures:
        if not (terms := [name for name in self._common_terms() if name in self._target.planned]):
            return {}
        draw = partial(self.plot, terms=terms)
        return {"Answer": {self._beside_naive("The coefficients"): draw}}

    def _answer(self) -> list[Block]:
        target, lead, terms = self._target, self._analysis.lead_method, self._common_terms()
        is_report, is_ratio, tables = target.voice.is_report, bool(target.ratio), []
        effects = {k: self._as_reported(self.effect(k)) for k in terms}
        plotted = [effect for name, effect in effects.items() if name in target.planned]
        shared = self._decimals(plotted, is_ratio)
        for name, effect in effects.items():
            is_alike = name in target.planned and (is_report or is_ratio)
            places = shared if is_alike else self._decimals([effect], is_ratio)
            row = effect_table({self._in_words(name) if is_report else name: effect}, places)
            if "naive" in self.methods and lead != "naive":
                naive = self._as_reported(self.effect(name, "naive"))
                row[with_method("uncorrected", "naive", self._target.voice)] = (
                    f"  {with_interval(naive, places)}"
                )
            tables.append(row.rename(columns={"estimate": target.ratio.lower() or "estimate"}))
        heading = f"{capitalised(target.kind)}, {how_corrected(lead, self._target.voice)}"
        caption = Caption(heading if is_report else f"{heading}: {self.formula}")
        blocks: list[Block] = [caption, pd.concat(tables)] if tables else []
        if is_report and (references := self._reference_levels()):
            blocks.append(f"The reference level is {listed(references)}.")
        if len(terms) < len(self.estimands):
            blocks.append("Terms that would describe a few patients are left out.")
        return [*blocks, describe_analysis(self._analysis)]

    def _as_reported(self, effect: Effect) -> Effect:
        return exponentiated(effect) if self._target.ratio else effect
