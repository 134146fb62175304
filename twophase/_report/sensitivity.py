"""Sensitivity analyses, each as a table, a sentence and a plot."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._display import Block, Report
from twophase._helpers import as_list, listed
from twophase._inference import sensitivity as numbers
from twophase._inference.effects import NUMBERS, Effect, exponentiated, tabulate
from twophase._inference.sensitivity import Departures, Question, as_risk_ratios, e_value
from twophase._report import check_plots
from twophase._report.arms import ArmWords
from twophase._report.canvas import axes_or_new
from twophase._report.plots import forest
from twophase._report.regression import RegressionWords
from twophase._report.words import Words
from twophase._types import Array, Axes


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


def lost_charts(words: ArmWords, question: Question, shifts: Any) -> Sensitivity:
    found, (first, last) = numbers.lost_charts(question, shifts), _arms(words, question)
    if np.isnan(tip := found.tipping_point):
        sentence = f"The {first} arm lost no charts, so they cannot undo the effect."
    elif np.isinf(tip):
        found = replace(found, tipping_point=np.nan)
        sentence = (
            f"The {first} arm's lost charts cannot undo the estimated effect: it would remain "
            f"even if {'all' if tip > 0 else 'none'} of them had the event."
        )
    else:
        sentence = (
            f"The estimated effect would vanish if the {first} arm's lost charts had outcomes "
            f"{abs(tip):.2g} {'higher' if tip > 0 else 'lower'} on average than like charts that "
            "were obtained."
        )
    titles = [f"{first} {one:+g}, {last} {other:+g}" for one, other in found.scenarios]
    return _of_scenarios(words, question, found, ["shift"], sentence, titles)


def reviewer_error(
    words: ArmWords, question: Question, sensitivity: Any, specificity: Any
) -> Sensitivity:
    found = numbers.reviewer_error(question, sensitivity, specificity)
    sentence = (
        "Errors that are alike in both arms cannot reverse the effect, but it would vanish if "
        f"reviewers' specificity were {found.tipping_point:.3f} in the "
        f"{_arms(words, question)[question.means.argmax()]} arm and 1 in the other."
    )
    titles = [
        f"sensitivity {_by_arm(k[:2])}, specificity {_by_arm(k[2:])}" for k in found.scenarios
    ]
    return _of_scenarios(words, question, found, ["sensitivity", "specificity"], sentence, titles)


def missed_events(words: ArmWords, question: Question, sensitivity: Any) -> Sensitivity:
    found = numbers.missed_events(question, sensitivity)
    lower, higher = (_arms(words, question)[arm] for arm in np.argsort(question.means))
    sentence = (
        "Events that are missed alike in both arms leave the risk ratio as it is. The effect would "
        f"vanish if the record's sensitivity in the {lower} arm were {found.tipping_point:.2f} "
        f"times that in the {higher} arm."
    )
    titles = [f"sensitivity {_by_arm(pair)}" for pair in found.scenarios]
    return _of_scenarios(words, question, found, ["sensitivity"], sentence, titles)


def missed_cases(words: Words, found: Effect, sensitivity: Any) -> Sensitivity:
    rates, effects = numbers.missed_cases(words.analysis, found, sensitivity)
    table = pd.DataFrame({"sensitivity": rates}).join(tabulate(effects, NUMBERS[:-1]))
    sentence = (
        f"If the record holds {rates.min():.0%} of the events, the prevalence is "
        f"{found.estimate / rates.min():.3g} and not {found.estimate:.3g}."
    )
    shown = [replace(e, title=f"sensitivity {k:g}") for e, k in zip(effects, rates, strict=True)]
    draw = partial(forest, shown, found.title, False, has_null=False)
    return Sensitivity(table, sentence, np.nan, np.nan, draw)


def _arms(words: ArmWords, question: Question) -> list[str]:
    return [words.arms[arm] for arm in question.pair]


def _by_arm(pair: Array) -> str:
    return " / ".join(dict.fromkeys(f"{value:g}" for value in pair))


def _of_scenarios(
    words: ArmWords,
    question: Question,
    found: Departures,
    kinds: list[str],
    sentence: str,
    titles: list[str],
) -> Sensitivity:
    columns = [f"{kind}_{arm}" for kind in kinds for arm in _arms(words, question)]
    table = pd.DataFrame(found.scenarios, columns=columns).join(tabulate(found.effects, NUMBERS))
    shown = [replace(e, title=title) for e, title in zip(found.effects, titles, strict=True)]
    draw = partial(forest, shown, words.axis_label(question.estimand), question.estimand.is_ratio)
    return Sensitivity(table, sentence, found.tipping_point, np.nan, draw)


def confounding(
    words: ArmWords, question: Question, strengths: Any, benchmarks: Any
) -> Sensitivity:
    if question.estimand.is_ratio or words.sample.roles.time is not None:
        if strengths is not None or benchmarks is not None:
            raise ValueError(
                "strengths= and benchmarks= bound the difference 'ate', without time=. A ratio or "
                "a time to event gets an E-value: leave them out."
            )
        return _e_values(question.risk_ratio(), "risk ratio")
    bounds = numbers.bias_bounds(question, strengths, as_list(benchmarks))
    effect = question.effect()
    table, named = bounds.table, [*map(words.voice.name, as_list(benchmarks))]
    table.insert(0, "benchmark", [""] * (len(table) - len(named)) + named)
    sentence = (
        f"A missing confounder would have to explain {bounds.robustness:.1%} of what is left of "
        "the variation in both the outcome and the treatment to bring the estimated effect to zero"
    )
    of_ratio = e_value(question.risk_ratio().estimate) if words.sample.is_yes_no else np.nan
    if np.isfinite(of_ratio):
        sentence += f" (the risk ratio's E-value is {of_ratio:.2f})"
    if effect.ci_low < 0 < effect.ci_high:
        sentence += ", though its interval holds zero already"
    if bounds.lost_in_noise:
        sentence += (
            f". The strength of {listed(map(words.voice.name, bounds.lost_in_noise))} came out "
            "below zero, and is shown as zero: these data cannot measure it, which does not show "
            "that it is small"
        )
    label = words.axis_label(question.estimand)
    draw = partial(check_plots.bias_bounds, table, label, question.level)
    return Sensitivity(table, f"{sentence}.", bounds.robustness, of_ratio, draw)


def confounded_coefficient(words: RegressionWords, effect: Effect) -> Sensitivity:
    if not words.ratio:
        raise ValueError(
            "An E-value is for a ratio. For a difference in means, use twophase.estimate and "
            "its sensitivity('confounding')."
        )
    if effect.estimand == "Intercept":
        raise ValueError("The intercept is no ratio, and has no E-value. Name another term.")
    effect, what = exponentiated(effect), words.ratio.lower()
    if words.lookup.target.model.family == "poisson":
        return _e_values(effect, what, how="The rate ratio was taken as a risk ratio.")
    given = np.array([effect.estimate, effect.ci_low, effect.ci_high])
    ratios, share = as_risk_ratios(words.lookup.analysis, effect.estimand, effect.method, given)
    how = f"With events in {share:.0%} of rows, that stands for a risk ratio of {ratios[0]:.2f}."
    return _e_values(effect, what, ratios, how)


def _e_values(effect: Effect, what: str, ratios: Array | None = None, how: str = "") -> Sensitivity:
    """``what`` names the ratio. It and its limits stand for risk ``ratios``, as ``how`` says."""
    table = tabulate([effect], ["estimate", "ci_low", "ci_high"])
    if np.isnan(given := table.to_numpy()[0]).any():
        raise ValueError(f"The {what} is undefined, so it has no E-value. Validate more events.")
    ratio, low, high = given if ratios is None else ratios
    nearest = low if effect.ci_low > 1 else high if effect.ci_high < 1 else 1.0
    tip, of_limit = e_value(ratio), e_value(nearest)
    limit = f", and of {of_limit:.2f} to move its interval to 1"
    sentence = (
        "A missing confounder would need risk ratios with both the exposure and the outcome of "
        f"{tip:.2f} to explain away the {what} of {effect.estimate:.2f}"
        f"{', though its interval holds 1 already' if nearest == 1 else limit}. {how}"
    )
    draw = partial(_plot, {"the estimate": ratio, "the interval's nearer limit": nearest})
    table = table.assign(e_value=tip, e_value_ci=of_limit)
    return Sensitivity(table, sentence.strip(), tip, tip, draw)


def _plot(ratios: dict[str, float], ax: Axes | None) -> Axes:
    """A confounder above a curve could explain that ratio away. The dot is its E-value."""
    ax, top = axes_or_new(ax, 4.4, 4.8), 3 * max(map(e_value, ratios.values()))
    for (name, ratio), style in zip(ratios.items(), ("-", "--"), strict=True):
        if (larger := max(ratio, 1 / ratio)) > 1:
            x = larger + np.geomspace(1e-3, top, 200)
            ax.plot(x, larger * (x - 1) / (x - larger), style, color="C0", label=name)
            ax.plot(e_value(ratio), e_value(ratio), "o", color="C0")
    ax.set(xlim=(1, top), ylim=(1, top), xlabel="Confounder's risk ratio with the exposure")
    ax.set_ylabel("Confounder's risk ratio with the outcome")
    ax.legend(frameon=False, title="Enough to explain away")
    return ax
