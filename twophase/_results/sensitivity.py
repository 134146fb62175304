"""How far an assumption would have to fail before the answer changed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twophase._core.target import Estimand
from twophase._display import Block, Report
from twophase._helpers import as_list
from twophase._inference.analysis import Analysis
from twophase._inference.effects import NUMBERS, Effect, measure, tabulate, wald_effect
from twophase._report.plots import forest
from twophase._results.diagnostics import validated_rows
from twophase._targets.arms import Arms
from twophase._types import Array, Axes

Scenarios: TypeAlias = float | Sequence[float | tuple[float, float]] | None


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Report):
    """The result of `Fit.sensitivity`, and of that method of the other fits.

    Attributes
    ----------
    table : DataFrame
        The answer under each scenario.
    sentence : str
        The tipping point in words.
    tipping_point : float
        The departure that would bring the effect to nothing: the robustness value, the shift in
        the compared arm's lost charts, the specificity in the arm with the higher risk, or the
        ratio of the record's sensitivities. It is NaN if no risk in the lost charts would do. For
        the confounding of a ratio, it is the E-value.
    e_value : float
        For "confounding" with a binary outcome or a ratio: the E-value. Otherwise NaN.
    """

    table: pd.DataFrame
    sentence: str
    tipping_point: float
    e_value: float
    _draw: Callable[[Any], Any]

    def plot(self, ax: Axes | None = None) -> Axes:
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
    """One contrast of a fit: an arm against the reference."""

    analysis: Analysis[Arms]
    estimand: Estimand
    method: str
    level: float

    @property
    def arm(self) -> int:
        label = self.estimand.arm
        return 0 if label is None else self.analysis.target.labels.index(label)

    @property
    def axis_label(self) -> str:
        return self.analysis.target.axis_label(self.estimand)

    def effect(self, change: Callable[[Array], Array] | None = None) -> Effect:
        """The estimand, after ``change`` to the means."""
        estimand = self.estimand
        if change is not None:
            estimand = replace(
                estimand,
                value=lambda means: self.estimand.value(change(means)),
                is_defined=lambda means: not np.isnan(self.estimand.value_at(change(means))),
            )
        return measure(self.analysis.estimates[self.method], estimand, self.method, self.level)

    @property
    def means(self) -> Array:
        return self.analysis.estimates[self.method].means[self.pair]

    @property
    def pair(self) -> list[int]:
        return [self.arm, len(self.analysis.sample.arm_labels) - 1]

    @property
    def names(self) -> list[str]:
        return [self.analysis.target.arm_words[arm] for arm in self.pair]

    def result(
        self, settings: pd.DataFrame, effects: list[Effect], sentence: str, tip: float
    ) -> Sensitivity:
        table = pd.concat([settings, tabulate(effects, NUMBERS)], axis=1)
        draw = partial(forest, effects, self.axis_label, self.estimand.is_ratio)
        return Sensitivity(table, sentence, float(tip), np.nan, draw)


def lost_charts(question: Question, shifts: Any = None) -> Sensitivity:
    """A shift moves an arm's mean by itself times the share of that arm's charts that are lost."""
    analysis, (first, last) = question.analysis, question.names
    if analysis.sampling is None or analysis.sampling.obtained is None:
        raise ValueError("No chart was lost. If some were, mark the drawn rows with selected=.")
    arms, weight, propensity = validated_rows(analysis)
    obtained = analysis.sampling.obtained[analysis.design.known]
    share = (arms * weight / propensity)[question.pair]
    share /= share.sum(axis=1, keepdims=True)
    lost, lost_variance = share @ (1 - obtained), share**2 @ (obtained**2 * (1 - obtained))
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
        means = change(analysis.estimates[question.method].means)
        value, gradient = question.estimand.linearise(means)
        se = np.sqrt(effect.se**2 + (gradient[question.pair] * pair) ** 2 @ lost_variance)
        wald = wald_effect(
            question.estimand, effect.method, value, float(se), effect.level, freedom
        )
        title = f"{first} {pair[0]:+g}, {last} {pair[1]:+g}"
        effects.append(replace(_no_surer_than(effect, wald), title=title))
    settings = pd.DataFrame(pairs, columns=[f"shift_{name}" for name in question.names])
    return question.result(settings, effects, sentence, tip)


def _no_surer_than(exact: Effect, wald: Effect) -> Effect:
    """``wald``, but with the allowance that ``exact`` makes for rare answers."""
    return replace(
        wald,
        ci_low=min(wald.ci_low, exact.ci_low),
        ci_high=max(wald.ci_high, exact.ci_high),
        p_value=max(wald.p_value, exact.p_value),
    )


def _tipping_point(question: Question, lost: Array) -> tuple[float, str]:
    """``lost`` is, for each validated row, the compared arm's share in lost charts like it."""
    name, true = question.names[0], question.analysis.sample.true
    if not lost.any():
        return np.nan, f"The {name} arm lost no charts, so they cannot undo the effect."
    tip = -np.subtract(*question.means) / lost.sum()
    if true.is_binary:
        risk = question.means[0]
        if question.analysis.target.has_yes_no_outcome:
            risk = lost @ true.outcome[question.analysis.design.known] / lost.sum()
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
    names = question.names
    if question.analysis.sample.assumed is not None:
        raise ValueError(
            "'reviewer_error' needs reviewers to judge all kinds of row. With confirmed_only=True, "
            "events that they wrongly reject act as missed ones: use 'missed_events'."
        )
    if not question.analysis.target.has_yes_no_outcome:
        raise ValueError("'reviewer_error' needs a yes/no outcome, with no time to the event.")
    risks = question.means
    higher = int(risks.argmax())
    if sensitivity is None and specificity is None:
        slip = float(f"{max(risks.min(), 0.01) / 4:.1g}")
        uneven = [tuple(1 - slip * (np.arange(2) == arm)) for arm in (0, 1)]
        sensitivity, specificity = [1, 0.9, 0.8, 1, 1, 1], [1, 1, 1, 1 - slip, *uneven]
    detected = _read_pairs("sensitivity", 1 if sensitivity is None else sensitivity)
    cleared = _read_pairs("specificity", 1 if specificity is None else specificity)
    if len(detected) != len(cleared) and 1 not in (len(detected), len(cleared)):
        raise ValueError("sensitivity and specificity must list the same number of scenarios.")
    detected, cleared = np.broadcast_arrays(detected, cleared)
    if not ((detected <= 1) & (cleared <= 1) & (detected + cleared > 1)).all():
        raise ValueError("sensitivity and specificity must be at most 1, and sum to more than 1.")
    effects = []
    for se, sp in zip(detected, cleared, strict=True):
        effect = question.effect(partial(_rescale, question.pair, sp - 1, se + sp - 1))
        title = f"sensitivity {_by_arm(se)}, specificity {_by_arm(sp)}"
        effects.append(replace(effect, title=title))
    tip = 1 - np.ptp(risks) / (1 - risks.min())
    sentence = (
        "Errors that are alike in both arms cannot reverse the effect, but it would vanish if "
        f"reviewers' specificity were {tip:.3f} in the {names[higher]} arm and 1 in the other."
    )
    columns = [f"{rate}_{name}" for rate in ("sensitivity", "specificity") for name in names]
    return question.result(
        pd.DataFrame(np.hstack([detected, cleared]), columns=columns), effects, sentence, tip
    )


def missed_events(question: Question, sensitivity: Any = None) -> Sensitivity:
    """An arm's risk is its confirmed one, over the share of its events that the record holds."""
    check_confirmed(question.analysis)
    names, risks = question.names, question.means
    if sensitivity is None:
        rates = [rate for rate in (0.9, 0.8) if rate > risks.max()]
        sensitivity = [1, *(pair for s in rates for pair in ((s, s), (s, 1), (1, s)))]
    pairs = _read_pairs("sensitivity", sensitivity)
    check_rates(pairs, risks)
    effects = [
        replace(
            question.effect(partial(_rescale, question.pair, np.zeros(2), pair)),
            title=f"sensitivity {_by_arm(pair)}",
        )
        for pair in pairs
    ]
    tip, (lower, higher) = risks.min() / (risks.max() or np.nan), np.argsort(risks)
    sentence = (
        "Events that are missed alike in both arms leave the risk ratio as it is. The effect would "
        f"vanish if the record's sensitivity in the {names[lower]} arm were {tip:.2f} times that "
        f"in the {names[higher]} arm."
    )
    settings = pd.DataFrame(pairs, columns=[f"sensitivity_{name}" for name in names])
    return question.result(settings, effects, sentence, tip)


def check_confirmed(analysis: Analysis) -> None:
    if analysis.sample.assumed is None:
        raise ValueError(
            "'missed_events' is for a fit with confirmed_only=True. This one corrects for missed "
            "events already."
        )


def check_rates(sensitivities: Array, risks: Array | float) -> None:
    if not ((sensitivities > np.maximum(risks, 0)) & (sensitivities <= 1)).all():
        raise ValueError(
            "The record's sensitivity must be at most 1, and above the confirmed risk of "
            f"{np.max(risks):.3g}."
        )


def _rescale(pair: list[int], shift: Array, scale: Array, means: Array) -> Array:
    changed = means.copy()
    changed[pair] = ((means[pair].T + shift) / scale).T
    return changed


def _by_arm(pair: Array) -> str:
    return " / ".join(dict.fromkeys(f"{value:g}" for value in pair))


def _read_pairs(name: str, scenarios: Any) -> Array:
    """A row for each scenario. One number serves both arms."""
    listed = [scenarios] if isinstance(scenarios, tuple) else as_list(scenarios)
    pairs = [(item, item) if isinstance(item, Real) else item for item in listed]
    if not pairs or not all(np.shape(pair) == (2,) and np.isfinite(pair).all() for pair in pairs):
        raise ValueError(
            f"{name} must list numbers, or (compared arm, reference) pairs, not {scenarios!r}."
        )
    return np.array(pairs, dtype=float)
