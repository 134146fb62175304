"""A record's error rates from another study, and recorded risks that are adjusted by them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri
from scipy.stats import qmc

from twophase._core.target import Estimand
from twophase._core.variance import unit_spectrum, with_diagonal
from twophase._helpers import listed
from twophase._inference.effects import Measured
from twophase._input.values import are_yes_no, find_among
from twophase._types import Array

Rate: TypeAlias = float | tuple[int, int]
_LOG_DRAWS, _EDGE = 14, 1e-12
_GRID = np.linspace(0.1, 5, 50)  # of standard errors, at which a risk's limits are read
_ENDLESS = 14.0  # a log ratio beyond it comes from a risk at its bound


@dataclass(frozen=True)
class ErrorRates:
    """How often a yes/no record is right. Give the sensitivity, and one of the other two.

    Parameters
    ----------
    sensitivity, specificity, ppv : float or pair of int
        A share, which is taken as exact; or the counts behind it, as (203, 241) for 203 of 241.

    Examples
    --------
    >>> print(ErrorRates(sensitivity=(203, 241), specificity=0.8))
    a sensitivity of 84.2% (203 of 241) and a specificity of 80%
    """

    sensitivity: Rate
    specificity: Rate | None = None
    ppv: Rate | None = None

    def __post_init__(self) -> None:
        if (self.specificity is None) == (self.ppv is None) or self.sensitivity is None:
            raise ValueError("Give sensitivity=, and either specificity= or ppv=.")
        vars(self).update({name: _read_rate(name, rate) for name, rate in _given(self).items()})
        shares = shares_of(self)
        if shares["sensitivity"] + shares.get("specificity", 1) <= 1:
            raise ValueError(
                f"A record with {self} is no better than chance. Check that they are the shares "
                "that are right, and not those in error."
            )

    def __str__(self) -> str:
        words = []
        for (name, rate), share in zip(_given(self).items(), shares_of(self).values(), strict=True):
            counts = f" ({rate[0]:,} of {rate[1]:,})" if isinstance(rate, tuple) else ""
            name = name.replace("ppv", "positive predictive value")
            words.append(f"a {name} of {100 * share:.{6 if share > 0.99 else 3}g}%{counts}")
        return listed(words)


def _given(rates: ErrorRates) -> dict[str, Any]:
    every = {part.name: getattr(rates, part.name) for part in fields(rates)}
    return {name: rate for name, rate in every.items() if rate is not None}


def _read_rate(name: str, rate: Any) -> Rate:
    if isinstance(rate, Real) and 0 < float(rate) <= 1:
        return float(rate)
    is_pair = np.shape(rate) == (2,) and all(
        isinstance(k, Real) and float(k).is_integer() for k in rate
    )
    if is_pair and 0 < rate[0] <= rate[1]:
        return int(rate[0]), int(rate[1])
    raise ValueError(
        f"{name} must be a share above 0 and up to 1, or two whole numbers, as (203, 241) for 203 "
        f"right of 241; not {rate!r}."
    )


def shares_of(rates: ErrorRates) -> dict[str, float]:
    return {k: v[0] / v[1] if isinstance(v, tuple) else v for k, v in _given(rates).items()}


def check_better_than_chance(rates: ErrorRates, risk: float) -> None:
    """A predictive value under the true risk would make a flag a sign against the outcome."""
    if (ppv := shares_of(rates).get("ppv", 1)) < 1 and ppv <= risk:
        raise ValueError(
            f"With a true risk of {risk:.3g}, a record with {rates} is no better than chance. "
            "Take the rates from patients more like these."
        )


def rates_by_arm(rates: Any, labels: list[Any], argument: str) -> list[ErrorRates]:
    """From one for all, or a dict by arm. Yes and no may be "treated" and "control"."""
    own = [rates] * max(len(labels), 1)
    if isinstance(rates, Mapping) and labels:
        keys, is_unnamed = list(rates), are_yes_no(labels) and {*rates} == {"treated", "control"}
        places = [find_among(keys, label) for label in labels]
        if None in places and is_unnamed:
            places = [keys.index("treated"), keys.index("control")]
        own = [None if place is None else rates[keys[place]] for place in places]
        own += [None] * (len(keys) > len(labels))
    if not all(isinstance(each, ErrorRates) for each in own):
        by_arm = f", or a dict with one for each of the arms {labels}" if labels else ""
        raise ValueError(f"{argument} must be a twophase.ErrorRates{by_arm}.")
    return own


def adjust(
    risks: list[Measured], covariance: Array, rates: list[ErrorRates], estimand: Estimand
) -> Measured:
    """An ``estimand`` of the true risks behind these recorded ones.

    Its limits are the quantiles of its values over an even grid of what the risks and the rates
    might be. Arms with the same counts for a rate share its noise.
    """
    true = np.array([_true_risk(p.value, shares_of(k)) for p, k in zip(risks, rates, strict=True)])
    for risk, own, value in zip(risks, rates, true, strict=True):
        if not -_EDGE <= value <= 1 + _EDGE:
            raise ValueError(
                f"With {own}, the recorded risk of {risk.value:.3g} implies a true one of "
                f"{value:.3g}. Take the rates from a larger study of patients more like these, "
                "or validate some charts."
            )
        check_better_than_chance(own, value)
    counted = dict.fromkeys(k for own in rates for k in _given(own).items() if np.ndim(k[1]))
    grid = qmc.Sobol(len(risks) + len(counted), rng=0).random_base2(_LOG_DRAWS).T.clip(_EDGE)
    drawn = {
        (name, (right, total)): betaincinv(right + 0.5, total - right + 0.5, share)  # Jeffreys's
        for (name, (right, total)), share in zip(counted, grid[len(risks) :], strict=True)
    }
    _, sizes, directions = unit_spectrum(
        with_diagonal(np.nan_to_num(covariance), np.ones(len(risks)))
    )
    normal = directions * np.sqrt(np.abs(sizes)) @ ndtri(grid[: len(risks)])
    possible = np.array([
        _true_risk(_at(risk, z), {k: drawn.get((k, v), v) for k, v in _given(own).items()})
        for risk, z, own in zip(risks, normal, rates, strict=True)
    ])  # fmt: skip
    if estimand.has_null:  # risks that leave their range together keep their difference
        possible -= np.minimum(possible.min(axis=0), 0) + np.maximum(possible.max(axis=0) - 1, 0)
    values = estimand.value(possible.clip(_EDGE, 1 - _EDGE))

    def reach(tail: float) -> tuple[float, float]:
        limits = np.quantile(values, [tail / 2, 1 - tail / 2]).round(10)
        low, high = np.where(np.abs(limits) > _ENDLESS, np.copysign(np.inf, limits), limits)
        return low, high

    se = np.ptp(np.quantile(values, ndtr([-1, 1]))) / 2
    return Measured(estimand.value_at(true.clip(0, 1)), float(se), reach=reach)


def _at(risk: Measured, z: Array) -> Array:
    """Its limit at so many standard errors, which has all of its own allowances."""
    low, high = np.transpose([risk.limits(2 * ndtr(-own)) for own in _GRID])
    return np.interp(z, [*-_GRID[::-1], 0, *_GRID], [*low[::-1], risk.value, *high])


def _true_risk(recorded: Any, shares: dict[str, Any]) -> Any:
    """By Rogan and Gladen (1978), or from the predictive value."""
    if "ppv" in shares:
        return recorded * shares["ppv"] / shares["sensitivity"]
    false = 1 - shares["specificity"]
    return (recorded - false) / np.maximum(shares["sensitivity"] - false, 1e-6)
