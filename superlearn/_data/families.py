"""The response families: three with their canonical links, and two for costs with the log."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import kl_div, logit

from superlearn._types import Array

EDGE = 1e-10  # keeps a mean off the boundary, where link and deviance are infinite
_TWEEDIE_POWER = 1.5


@dataclass(frozen=True)
class Family:
    """The gaussian family, and the interface of the rest. Nothing is checked, for the inner loop.

    ``spec`` is the value of ``family=`` that gives it.
    """

    spec: Any = "gaussian"
    low: float = -np.inf
    high: float = np.inf

    @property
    def name(self) -> str:
        return self.spec if isinstance(self.spec, str) else self.spec[0]

    @property
    def has_log_link(self) -> bool:
        return isinstance(self, Power)

    def mean(self, linear: Array) -> Array:
        return linear

    def link(self, mean: Array) -> Array:
        return mean

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def variance_slope(self, mean: Array) -> Array:
        return np.zeros_like(mean)

    def deviance(self, response: Array, mean: Array) -> Array:
        return (response - mean) ** 2

    def loss(self, response: Array, linear: Array) -> Array:
        """Half the deviance, up to a constant, from the linear predictor."""
        return linear * (linear / 2 - response)

    def score(self, response: Array, mean: Array) -> Array:
        """Minus the slope of ``loss``."""
        return response - mean

    def curvature(self, response: Array, mean: Array) -> Array:
        """The second derivative of ``loss``."""
        return self.variance(mean)

    def penalty_unit(self, average: Array) -> Array:
        """What a penalty is multiplied by, so that the unit of the response does not matter."""
        return np.ones_like(average)

    def interior(self, mean: Array) -> Array:
        return np.minimum(np.maximum(mean, self.low + EDGE), self.high - EDGE)

    def check_response(self, response: Array) -> None:
        outside = (response < self.low) | (response > self.high)
        wanted, remedy = f"between {self.low:g} and {self.high:g}", "choose another family"
        if self.name == "gamma":
            outside, wanted, remedy = response <= 0, "above 0", "use 'tweedie', which allows zeros"
        if outside.any():
            where = np.unravel_index(outside.argmax(), outside.shape)
            raise ValueError(
                f"family={self.name!r} needs y {wanted}, but row {where[0]} is "
                f"{response[where]:g}. Recode y or {remedy}."
            )


class Binomial(Family):
    def mean(self, linear: Array) -> Array:
        # numpy's vectorised exponential makes this several times quicker than scipy's.
        values = np.maximum(linear, -700.0)
        values = np.exp(np.negative(values, out=values), out=values)
        values += 1
        return np.reciprocal(values, out=values)

    def link(self, mean: Array) -> Array:
        return logit(self.interior(mean))

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def variance_slope(self, mean: Array) -> Array:
        return 1 - 2 * mean

    def deviance(self, response: Array, mean: Array) -> Array:
        mean = self.interior(mean)
        return 2 * (kl_div(response, mean) + kl_div(1 - response, 1 - mean))

    def loss(self, response: Array, linear: Array) -> Array:
        return np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear))) - response * linear


@dataclass(frozen=True)
class Power(Family):
    """The log link, and a variance that is a power of the mean: Tweedie's, from 1 to 2."""

    low: float = 0.0
    power: float = 1.0

    def mean(self, linear: Array) -> Array:
        return np.exp(np.clip(linear, -300.0, 300.0))

    def link(self, mean: Array) -> Array:
        return np.log(self.interior(mean))

    def variance(self, mean: Array) -> Array:
        return mean**self.power

    def variance_slope(self, mean: Array) -> Array:
        return self.power * mean ** (self.power - 1)

    def deviance(self, response: Array, mean: Array) -> Array:
        least = self.loss(response, np.log(np.maximum(response, 1e-300)))
        return 2 * (self.loss(response, self.link(mean)) - least)

    def loss(self, response: Array, linear: Array) -> Array:
        rise, fall = 2 - self.power, 1 - self.power
        growing = self.mean(rise * linear) / rise if rise else linear
        return growing - response * np.exp(np.minimum(fall * linear, 700.0)) / fall

    def score(self, response: Array, mean: Array) -> Array:
        return (response - mean) * mean ** (1 - self.power)

    def curvature(self, response: Array, mean: Array) -> Array:
        blend = (2 - self.power) * mean + (self.power - 1) * response
        return blend * mean ** (1 - self.power)

    def penalty_unit(self, average: Array) -> Array:
        return self.interior(average) ** (2 - self.power)


class Poisson(Power):
    def deviance(self, response: Array, mean: Array) -> Array:
        return 2 * kl_div(response, self.interior(mean))

    def loss(self, response: Array, linear: Array) -> Array:
        return self.mean(linear) - response * linear

    def score(self, response: Array, mean: Array) -> Array:
        return response - mean

    def curvature(self, response: Array, mean: Array) -> Array:
        return mean

    def penalty_unit(self, average: Array) -> Array:
        return np.ones_like(average)  # counts have no unit


_FAMILIES: dict[str, Callable[[], Family]] = {
    "gaussian": Family,
    "binomial": lambda: Binomial("binomial", 0.0, 1.0),
    "poisson": lambda: Poisson("poisson"),
    "gamma": lambda: Power("gamma", power=2.0),
    "tweedie": lambda: Power("tweedie", power=_TWEEDIE_POWER),
}


def get_family(spec: Any) -> Family:
    spec = "gaussian" if spec is None else spec
    if isinstance(spec, str) and spec in _FAMILIES:
        return _FAMILIES[spec]()
    if isinstance(spec, tuple) and len(spec) == 2 and spec[0] == "tweedie":
        if isinstance(spec[1], Real) and 1 < float(spec[1]) < 2:
            return Power(spec, power=float(spec[1]))
        raise ValueError(
            f"Tweedie's power must lie between 1 and 2, not {spec[1]!r}. For 1 use 'poisson', and "
            "for 2 'gamma'."
        )
    raise ValueError(
        f"family must be one of {list(_FAMILIES)}, or ('tweedie', power); not {spec!r}."
    )
