"""How strong a missing confounder must be to explain a ratio away (VanderWeele and Ding 2017)."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from twophase._inference.effects import Effect
from twophase._report.canvas import axes_or_new
from twophase._results.sensitivity import Sensitivity
from twophase._types import Array, Axes

_RARE = 0.15  # below this risk, an odds or hazard ratio stands for the risk ratio


def e_value(risk_ratio: float) -> float:
    larger = np.exp(abs(np.log(risk_ratio)))
    return float(larger + np.sqrt(larger * (larger - 1)))


def e_values(
    effect: Effect, what: str, to_risk_ratio: Callable[[Array], Array] = np.positive, how: str = ""
) -> Sensitivity:
    """``what`` names the ratio, and ``how`` says how it was turned into a risk ratio."""
    numbers = {"estimate": effect.estimate, "ci_low": effect.ci_low, "ci_high": effect.ci_high}
    if np.isnan([*numbers.values()]).any():
        raise ValueError(f"The {what} is undefined, so it has no E-value. Validate more events.")
    with np.errstate(all="ignore"):  # a limit may be zero or infinite
        ratio, low, high = to_risk_ratio(np.array([*numbers.values()]))
    nearest = low if effect.ci_low > 1 else high if effect.ci_high < 1 else 1.0
    values = {"e_value": e_value(ratio), "e_value_ci": e_value(nearest)}
    limit = f", and of {values['e_value_ci']:.2f} to move its interval to 1"
    sentence = (
        "A missing confounder would need risk ratios with both the exposure and the outcome of "
        f"{values['e_value']:.2f} to explain away the {what} of {effect.estimate:.2f}"
        f"{', though its interval holds 1 already' if nearest == 1 else limit}. {how}"
    )
    draw = partial(_plot, {"the estimate": ratio, "the interval's nearer limit": nearest})
    table, tip = pd.DataFrame([numbers | values]), values["e_value"]
    return Sensitivity(table, sentence.strip(), tip, tip, draw)


def conversion(family: str, risk: float) -> tuple[Callable[[Array], Array], str]:
    """From a model's ratio to a risk ratio, and that in words."""
    if family == "poisson":
        return np.positive, "The rate ratio was taken as a risk ratio."
    if risk < _RARE:
        return np.positive, f"With events in {risk:.0%} of rows, it was taken as a risk ratio."
    how = f"With events in {risk:.0%} of rows, it was first converted to an approximate risk ratio."
    return np.sqrt if family == "binomial" else _from_hazard_ratio, how


def _from_hazard_ratio(ratio: Array) -> Array:
    return (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))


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
