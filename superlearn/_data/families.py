"""The response families, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import kl_div, logit

from superlearn._types import Array

EDGE = 1e-10  # keeps a mean off the boundary, where link and deviance are infinite


@dataclass(frozen=True)
class Family:
    """All that the package knows of a family. The functions are unchecked, for the inner loop."""

    name: str
    low: float
    high: float
    mean: Callable[[Array], Array]
    variance: Callable[[Array], Array]
    cumulant: Callable[[Array], Array]
    raw_link: Callable[[Array], Array]
    raw_deviance: Callable[[Array, Array], Array]

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        return get_family, (self.name,)

    def interior(self, mean: Array) -> Array:
        return np.minimum(np.maximum(mean, self.low + EDGE), self.high - EDGE)

    def link(self, mean: Array) -> Array:
        return self.raw_link(self.interior(mean))

    def deviance(self, response: Array, mean: Array) -> Array:
        return self.raw_deviance(response, self.interior(mean))

    def check_response(self, response: Array) -> None:
        outside = (response < self.low) | (response > self.high)
        if outside.any():
            where = np.unravel_index(outside.argmax(), outside.shape)
            raise ValueError(
                f"family={self.name!r} needs y between {self.low:g} and {self.high:g}, but row "
                f"{where[0]} is {response[where]:g}. Recode y or choose another family."
            )


def _expit(linear: Array) -> Array:
    # numpy's vectorised exponential makes this several times quicker than scipy's.
    values = np.maximum(linear, -700.0)
    values = np.exp(np.negative(values, out=values), out=values)
    values += 1
    return np.reciprocal(values, out=values)


def _capped_exp(linear: Array) -> Array:
    return np.exp(np.minimum(linear, 300.0))


_FAMILIES = {
    "gaussian": Family(
        "gaussian",
        low=-np.inf,
        high=np.inf,
        mean=lambda linear: linear,
        variance=np.ones_like,
        cumulant=lambda linear: linear**2 / 2,
        raw_link=lambda mean: mean,
        raw_deviance=lambda y, mean: (y - mean) ** 2,
    ),
    "binomial": Family(
        "binomial",
        low=0.0,
        high=1.0,
        mean=_expit,
        variance=lambda mean: mean * (1 - mean),
        cumulant=lambda linear: np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear))),
        raw_link=logit,
        raw_deviance=lambda y, mean: 2 * (kl_div(y, mean) + kl_div(1 - y, 1 - mean)),
    ),
    "poisson": Family(
        "poisson",
        low=0.0,
        high=np.inf,
        mean=_capped_exp,
        variance=lambda mean: mean,
        cumulant=_capped_exp,
        raw_link=np.log,
        raw_deviance=lambda y, mean: 2 * kl_div(y, mean),
    ),
}


def get_family(name: str) -> Family:
    if not isinstance(name, str) or name not in _FAMILIES:
        raise ValueError(f"family must be one of {list(_FAMILIES)}, not {name!r}.")
    return _FAMILIES[name]
