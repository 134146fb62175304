"""How far an assumption would have to fail before the answer changed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from twophase._corrections.analysis import Analysis
from twophase._data.frames import as_list
from twophase._results import plots
from twophase._results.diagnostics import validated_rows
from twophase._results.display import Block, Report
from twophase._results.effects import NUMBERS, Effect, critical_value, measure, tabulate, two_sided
from twophase._targets.base import Estimand
from twophase._types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Report):
    """The result of `Fit.sensitivity`.

    Attributes
    ----------
    table : DataFrame
        The answer under each scenario.
    sentence : str
        The tipping point in words.
    tipping_point : float
        The departure that would bring the effect to nothing: the robustness value, the shift in
        the compared arm's lost charts, or the specificity in the arm with the higher risk. It is
        NaN if no risk in the compared arm's lost charts would do.
    e_value : float
        For "confounding" with a binary outcome: the E-value of the risk ratio. Otherwise NaN.
    """

    table: pd.DataFrame
    sentence: str
    tipping_point: float
    e_value: float
    _draw: Callable[[Any], Any]

    def plot(self, ax: Any = None) -> Any:
        """Draw the answer under each scenario.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return self._draw(ax)

    def _blocks(self) -> list[Block]:
        return [self.sentence, self.table]


@dataclass(frozen=True)
class Question:
    """One contrast of a fit: ``arm`` against the reference."""

    analysis: Analysis
    estimand: Estimand
    arm: int
    method: str
    level: float
    axis_label: str

    def effect(self, change: Callable[[Array], Array] | None = None) -> Effect:
        """The estimand, after ``change`` to the means."""
        estimand, found = self.estimand, self.analysis.estimates[self.method]
        if change is not None:
            estimand = replace(
                estimand,
                value=lambda means: self.estimand.value(change(means)),
                is_defined=lambda means: not np.isnan(self.estimand.linearise(change(means))[0]),
            )
        return measure(found, estimand, self.method, self.level)

    @property
    def means(self) -> Array:
        return self.analysis.estimates[self.method].means[self.pair]

    @property
    def pair(self) -> list[int]:
        return [self.arm, len(self.analysis.sample.arm_labels) - 1]

    @property
    def names(self) -> list[str]:
        target: Any = self.analysis.target
        return [target.arm_names[arm] for arm in self.pair]

    def result(
        self, settings: pd.DataFrame, effects: list[Effect], sentence: str, tip: float
    ) -> Sensitivity:
        table = pd.concat([settings, tabulate(effects, NUMBERS)], axis=1)
        draw = partial(plots.forest, effects, self.axis_label, self.estimand.is_ratio)
        return Sensitivity(table, sentence, float(tip), np.nan, draw)


def lost_charts(question: Question, shifts: Any = None) -> Sensitivity:
    """A shift moves an arm's mean by itself times the share of that arm's charts that are lost."""
    analysis, (first, last) = question.analysis, question.names
    if not analysis.models.has("obtained_prob"):
        raise ValueError("No chart was lost. If some were, mark the drawn rows with selected=.")
    arms, weight, propensity = validated_rows(analysis)
    obtained = analysis.models.obtained_prob[analysis.design.known]
    share = (arms * weight / propensity)[question.pair]
    share /= share.sum(axis=1, keepdims=True)
    lost, doubt = share @ (1 - obtained), share**2 @ (obtained**2 * (1 - obtained))
    tip, sentence = _tipping_point(question, share[0] * (1 - obtained))
    if shifts is None:
        true = analysis.sample.true
        step = 0.05 if true.is_binary else float(f"{np.nanstd(true.outcome) / 4:.1g}")
        steps = step * np.array([-2, -1, 1, 2])
        shifts = [(0, 0), *((shift, 0) for shift in steps), *((0, shift) for shift in steps)]
    pairs, effects = _read_pairs("shifts", shifts), []
    freedom = analysis.design.degrees_of_freedom()
    for pair in pairs:
        change = partial(_rescale, question.pair, pair * lost, np.ones(2))
        effect = question.effect(change)
        # The shares of lost charts are estimates too.
        gradient = question.estimand.linearise(change(analysis.estimates[question.method].means))[1]
        effect = _widened(
            effect,
            (gradient[question.pair] * pair) ** 2 @ doubt,
            freedom,
            question.estimand.is_ratio,
        )
        effects.append(replace(effect, title=f"{first} {pair[0]:+g}, {last} {pair[1]:+g}"))
    settings = pd.DataFrame(pairs, columns=[f"shift_{first}", f"shift_{last}"])
    return question.result(settings, effects, sentence, tip)


def _tipping_point(question: Question, lost: Array) -> tuple[float, str]:
    """``lost`` is, for each validated row, the compared arm's share in lost charts like it."""
    name, true = question.names[0], question.analysis.sample.true
    if not lost.any():
        return np.nan, f"The {name} arm lost no charts, so they cannot undo the effect."
    tip = -np.subtract(*question.means) / lost.sum()
    if true.is_binary:
        outcome = true.outcome[question.analysis.design.known]
        risk = lost @ outcome / lost.sum() if true.time is None else question.means[0]
        if not 0 <= risk + tip <= 1:
            return np.nan, (
                f"The {name} arm's lost charts cannot undo the estimated effect: it would remain "
                f"even if {'all' if tip > 0 else 'none'} of them had the event."
            )
    return tip, (
        f"The estimated effect would vanish if the {name} arm's lost charts had outcomes "
        f"{abs(tip):.2g} {'higher' if tip > 0 else 'lower'} on average than like charts that were "
        "obtained."
    )


def reviewer_error(
    question: Question, sensitivity: Any = None, specificity: Any = None
) -> Sensitivity:
    """Reviewers find 1 - specificity + (sensitivity + specificity - 1) times the true risk."""
    true, names = question.analysis.sample.true, question.names
    if not true.is_binary or true.time is not None:
        raise ValueError("'reviewer_error' needs a yes/no outcome, with no time to the event.")
    risks = question.means
    higher = int(risks.argmax())
    if sensitivity is None and specificity is None:
        slip = float(f"{max(risks.min(), 0.01) / 4:.1g}")
        uneven = [tuple(1 - slip * (np.arange(2) == arm)) for arm in (0, 1)]
        sensitivity, specificity = [1, 0.9, 0.8, 1, 1, 1], [1, 1, 1, 1 - slip, *uneven]
    found, cleared = (
        _read_pairs(k, 1 if v is None else v)
        for k, v in (("sensitivity", sensitivity), ("specificity", specificity))
    )
    if len(found) != len(cleared) and 1 not in (len(found), len(cleared)):
        raise ValueError("sensitivity and specificity must list the same number of scenarios.")
    found, cleared = np.broadcast_arrays(found, cleared)
    if not ((found <= 1) & (cleared <= 1) & (found + cleared > 1)).all():
        raise ValueError("sensitivity and specificity must be at most 1, and sum to more than 1.")
    effects = []
    for se, sp in zip(found, cleared, strict=True):
        title = ", ".join(
            f"{k} " + " / ".join(dict.fromkeys(f"{x:g}" for x in v))
            for k, v in (("sensitivity", se), ("specificity", sp))
        )
        effects.append(
            replace(
                question.effect(partial(_rescale, question.pair, sp - 1, se + sp - 1)), title=title
            )
        )
    tip = 1 - np.ptp(risks) / (1 - risks.min())
    sentence = (
        "Errors that are alike in both arms cannot reverse the effect, but it would vanish if "
        f"reviewers' specificity were {tip:.3f} in the {names[higher]} arm and 1 in the other."
    )
    columns = [f"{measure}_{name}" for measure in ("sensitivity", "specificity") for name in names]
    return question.result(
        pd.DataFrame(np.hstack([found, cleared]), columns=columns), effects, sentence, tip
    )


def _rescale(pair: list[int], shift: Array, scale: Array, means: Array) -> Array:
    changed = means.copy()
    changed[pair] = ((means[pair].T + shift) / scale).T
    return changed


def _widened(effect: Effect, variance: float, freedom: float, is_ratio: bool) -> Effect:
    if not variance > 0:
        return effect
    se, centre = (
        np.sqrt(effect.se**2 + variance),
        np.log(effect.estimate) if is_ratio else effect.estimate,
    )
    limits = centre + critical_value(effect.level, freedom) * se * np.array([-1, 1])
    low, high = (np.exp(limits) if is_ratio else limits).tolist()
    return replace(
        effect, se=float(se), ci_low=low, ci_high=high, p_value=two_sided(centre / se, freedom)
    )


def _read_pairs(name: str, scenarios: Any) -> Array:
    """A row for each scenario. One number serves both arms."""
    listed = [scenarios] if isinstance(scenarios, tuple) else as_list(scenarios)
    pairs = [(item, item) if isinstance(item, Real) else item for item in listed]
    if not pairs or not all(np.shape(pair) == (2,) and np.isfinite(pair).all() for pair in pairs):
        raise ValueError(
            f"{name} must list numbers, or (compared arm, reference) pairs, not {scenarios!r}."
        )
    return np.array(pairs, dtype=float)
