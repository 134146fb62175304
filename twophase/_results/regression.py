"""The result of a regression."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from twophase._helpers import as_list, check_choice, warn
from twophase._inference.analysis import Analysis
from twophase._inference.effects import (
    NUMBERS,
    Effect,
    JointTest,
    contrasts_test,
    exponentiated,
    predictions,
    tabulate,
)
from twophase._inference.lookup import Lookup
from twophase._inference.proportional import hazards_table
from twophase._input.formulas.contrasts import read_hypotheses
from twophase._input.formulas.terms import Terms
from twophase._input.frames import as_frame
from twophase._report.flow import flow_diagram
from twophase._report.regression import RegressionWords
from twophase._report.sensitivity import Sensitivity, confounded_coefficient
from twophase._results.base import Results
from twophase._targets.coefficients import Coefficients
from twophase._targets.model_rows import table_of
from twophase._types import Axes, Frame, Labels, RegressionMethod

_HUGE = 1e15


class RegressionFit(Results[RegressionWords]):
    """The result of `regress`. Print it for the corrected coefficients beside the naive ones.

    Attributes
    ----------
    formula, family : str
    methods, n_rows, n_validated, n_ineligible, cross_fit, warnings
        As in `Fit`.
    """

    def __init__(self, analysis: Analysis[Coefficients], level: float) -> None:
        self._lookup, self._target = Lookup(analysis, level), analysis.target
        super().__init__(RegressionWords(self._lookup))
        self.formula, self.family = self._target.model.formula.text, self._target.model.family
        self._new_terms: Terms | None = None

    @cached_property
    def params(self) -> pd.Series:
        """The leading method's coefficients, on the scale of the link."""
        return self._table["estimate"].rename("params")

    @cached_property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._table["se"].rename("bse")

    @cached_property
    def _table(self) -> pd.DataFrame:
        return tabulate(self._lookup.effects(None), NUMBERS, self.estimands)

    def effect(
        self, term: str, method: RegressionMethod | None = None, *, level: float | None = None
    ) -> Effect:
        """Return one coefficient, on the scale of the link.

        Parameters
        ----------
        term : str
            As in ``params``. A variable's name will do if it has one coefficient.
        method : {"onestep", "raking", "ipw", "naive"}, optional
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
        return self._words.effect(choices[0], method, level)

    def joint_test(
        self, term: str | Sequence[str], method: RegressionMethod | None = None
    ) -> JointTest:
        """Test that all coefficients of a term are zero, or that some equations hold.

        Parameters
        ----------
        term : str or list of str
            As in the formula, such as "C(stage)" or "a:C(stage)". A variable's name stands for the
            terms that hold it alone. An equation is in the names of ``params``, as "u = 2 * v".
            Several are tested together.
        method : str, optional

        Returns
        -------
        JointTest
        """
        if not as_list(term):
            raise ValueError("Name a term to test, such as 'C(stage)'.")
        terms, estimate = self._target.model.terms, self._lookup.method(method)[1]
        wanted = [term] if isinstance(term, Mapping) else as_list(term)
        se = np.sqrt(np.diag(estimate.covariance(np.eye(len(terms.names)))))
        weights, constants = read_hypotheses(terms, wanted, se)
        if (freedom := estimate.design.degrees_of_freedom()) < len(weights):
            raise ValueError(
                f"The clusters leave {freedom:.0f} degrees of freedom, too few to test "
                f"{len(weights)} things at once. Test fewer, or merge levels."
            )
        if estimate.lacks_variance(weights).any():
            warn(["This test needs a coefficient that has no interval, and is NaN. Merge levels."])
        return contrasts_test(estimate, weights, constants)

    def proportional_hazards(self) -> pd.DataFrame:
        """Test whether each of a Cox model's terms has an effect that changes with time.

        This is the score test of Grambsch and Therneau (1994), corrected as the coefficients are.

        Returns
        -------
        DataFrame
            ``term``, ``statistic``, ``df`` and ``p_value``. The last row, "GLOBAL", tests them all.
        """
        return hazards_table(self._analysis)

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
        effect = self._words.effect(self._target.contrast(contrast), method, level)
        return exponentiated(effect) if exponentiate else effect

    def predict(
        self,
        data: Frame,
        method: RegressionMethod | None = None,
        *,
        scale: Literal["response", "link"] = "response",
        reference: Frame | pd.Series | Mapping[str, Any] | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Predict the mean response of new rows, with its confidence interval.

        Parameters
        ----------
        data : pandas or polars DataFrame
            With the true values of the predictors, and any offset.
        method : str, optional
        scale : {"response", "link"}, default "response"
            For a Cox model, "response" is a hazard ratio.
        reference : Series, dict or frame of one row, optional
            Compare each row with this one: by a difference, or by an odds, rate or hazard ratio.
            A Cox model's is by default a row whose terms are all zero.
        level : float, optional

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``ci_low`` and ``ci_high``, on the index of ``data``. The
            interval is made on the scale of the link.
        """
        check_choice("scale", scale, ["response", "link"])
        frame, estimate = as_frame(data), self._lookup.method(method)[1]
        if self._new_terms is None:
            self._new_terms = self._target.model.terms_for_new_rows(
                self._analysis.design, self._analysis.settings
            )
        table = table_of(frame, self._target.model, self._new_terms)
        family = self.family if scale == "response" else "gaussian"
        if reference is not None:
            base = table_of(_one_row(reference), self._target.model, self._new_terms)
            table = replace(table, x=table.x - base.x, offset=table.offset - base.offset)
            family = "gaussian" if family == "gaussian" else "ratio"
        numbers = predictions(estimate, table, family, self._lookup.level(level))
        if family in ("cox", "ratio") and ((numbers[0] > _HUGE) | (numbers[0] < 1 / _HUGE)).any():
            raise ValueError(
                "Some ratios are beyond all meaning, since the row that they compare with is far "
                "from the data. Pass a typical row as reference=, or use scale='link'."
            )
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
        return confounded_coefficient(self._words, self.effect(term, method, level=level))

    def cov_params(self, method: RegressionMethod | None = None) -> pd.DataFrame:
        """Return the covariance of the coefficients, from both phases of sampling.

        Parameters
        ----------
        method : str, optional

        Returns
        -------
        DataFrame
        """
        covariance = self._lookup.method(method)[1].covariance(np.eye(len(self.estimands)))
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
        effects = [effect for name in methods for effect in self._lookup.effects(name, level)]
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
        words = self._labelled(labels)
        return flow_diagram(words, ax) if kind == "flow" else words.forest(terms, methods, ax)


def _one_row(reference: Any) -> pd.DataFrame:
    if isinstance(reference, pd.Series | Mapping):
        return pd.DataFrame([dict(reference)])
    if len(frame := as_frame(reference)) != 1:
        raise ValueError(f"reference must be one row, not {len(frame):,}.")
    return frame
