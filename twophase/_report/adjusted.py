"""An effect that another study's error rates adjust, with what that assumes."""

from dataclasses import replace
from typing import Any

import numpy as np

from twophase._core.target import Estimand
from twophase._inference.effects import Effect
from twophase._inference.error_rates import adjust, rates_by_arm
from twophase._inference.groups import Group
from twophase._report.arms import ArmWords
from twophase._report.summaries import MeanWords
from twophase._report.words import Words
from twophase._targets.arms import arm_estimands
from twophase._targets.populations import AMONG_ONE_ARM
from twophase._types import Label


def adjusted_prevalence(words: MeanWords, rates: Any, group: Label, level: float | None) -> Effect:
    _check_is_recorded(words)
    quantity = words.lookup.quantity("mean", group=group)
    ((own, risk),), rates = quantity.sides, rates_by_arm(rates, [], "rates")
    effect = _adjusted(words, own, [risk], rates, risk, None, level)
    return replace(effect, title=words.title_of(quantity) + effect.title, group=own.label)


def adjusted_effect(
    words: ArmWords, rates: Any, name: str, method: str | None, arm: Label, level: float | None
) -> Effect:
    _check_is_recorded(words)
    lookup, labels = words.lookup, words.sample.arm_labels
    if name in AMONG_ONE_ARM:
        raise ValueError(f"Fit with population={AMONG_ONE_ARM[name]!r}, and adjust its 'ate'.")
    wanted, rates = lookup.estimand(name, arm), rates_by_arm(rates, labels, "rates")
    places = [words.arm_of(wanted), -1][: 1 + wanted.has_null]
    of_pair = arm_estimands(name if wanted.has_null else "mean", labels[:2], is_risk=True)[0]
    risks = [lookup.estimands("mean")[k] for k in places]
    own = replace(of_pair, name=name, arm=wanted.arm)
    effect = _adjusted(
        words, lookup.everyone, risks, [rates[k] for k in places], own, method, level
    )
    return replace(effect, title=words.title(wanted) + effect.title)


def _check_is_recorded(words: Words) -> None:
    sample = words.sample
    if not sample.outcome_always_seen or sample.roles.outcome_proxy is not None:
        raise ValueError(
            f"The charts have corrected {sample.roles.outcome!r} already. adjusted() is for a "
            "study that reads none: fit the record itself as the outcome."
        )
    if sample.roles.time is not None or sample.roles.classes or not sample.is_yes_no:
        raise ValueError("adjusted() needs a yes/no outcome, with no time to the event.")


def _adjusted(
    words: Words,
    group: Group,
    risks: list[Estimand],
    rates: list[Any],
    estimand: Estimand,
    method: str | None,
    level: float | None,
) -> Effect:
    """Adjust these risks. The title has only the assumption, to follow the caller's."""
    method = words.lookup.method(method, with_interval=True)[0]
    if not group.has(method):
        raise ValueError(f"The group {group.label!r} has no estimate to adjust.")
    estimate = group.estimate(method)
    gradients = np.array([risk.linearise(estimate.means)[1] for risk in risks])
    recorded = [group.measured(risk, method) for risk in risks]
    found = adjust(recorded, estimate.covariance(gradients, group.rows), rates, estimand)
    assumed = str(rates[0])
    if len({*rates}) > 1:
        assumed += f" in the compared arm, and {rates[1]} in the reference arm,"
    alike = " whatever their covariates" * bool(words.sample.arm_labels)
    title = f", if the record has {assumed} in these patients{alike}"
    return replace(found.effect(estimand, "adjusted", words.lookup.level(level)), title=title)
