"""Reports as blocks of prose and tables, shown as text or as HTML."""

import math
import textwrap
from html import escape
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from twophase._estimands import ESTIMANDS
from twophase._inference import Effect

if TYPE_CHECKING:
    from twophase._fit import Fit

Block: TypeAlias = str | pd.DataFrame

_CROSS_FITTING = {
    "variance": "Standard errors are cross-fitted.",
    "full": "Estimates and standard errors are cross-fitted.",
    "none": "Nothing is cross-fitted, so with few validated rows the intervals are too narrow.",
}


class Report:
    """Shows a subclass's blocks as text and in a notebook."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            textwrap.fill(block, 92, break_on_hyphens=False)
            if isinstance(block, str)
            else textwrap.indent(block.to_string(float_format=_short, na_rep="-"), "  ")
            for block in self._blocks()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{escape(block)}</p>"
            if isinstance(block, str)
            else block.to_html(float_format=_short, na_rep="-", escape=True, border=0)
            for block in self._blocks()
        )


def _short(value: float) -> str:
    return f"{value:.4g}"


def fit_blocks(fit: "Fit") -> list[Block]:
    analysis = fit._analysis
    roles, lead = analysis.sample.roles, analysis.lead_method
    first = "ate" if "ate" in fit.estimands else fit.estimands[0]
    headline = {f"{'Uncorrected' if lead == 'naive' else 'Corrected'} ({lead})": lead}
    if "naive" in fit.methods and lead != "naive":
        headline["Uncorrected (naive)"] = "naive"
    blocks: list[Block] = [
        f"{ESTIMANDS[first].title} of {roles.treatment} on {roles.outcome}",
        _effect_table({label: fit.effect(first, method) for label, method in headline.items()}),
        " ".join([_design(fit), _CROSS_FITTING[fit.cross_fit], *_notes(fit)]),
    ]
    others = {ESTIMANDS[e].title: fit.effect(e) for e in fit.estimands if e != first}
    if others:
        blocks += [f"Other estimands ({lead})", _effect_table(others).drop(columns="p")]
    return blocks + [f"Warning: {problem}" for problem in fit.warnings]


def _design(fit: "Fit") -> str:
    sample = fit._analysis.sample
    if sample.is_complete:
        return f"All {fit.n_rows:,} rows were validated, so this is the complete-data analysis."
    source = "known"
    if sample.sampling_prob is None:
        source = "estimated"
    elif fit._analysis.settings.refine_sampling:
        source = "refined"
    return (
        f"{fit.n_validated:,} of {fit.n_rows:,} rows ({fit.n_validated / fit.n_rows:.1%}) were "
        f"validated, with {source} probabilities."
    )


def _notes(fit: "Fit") -> list[str]:
    sample = fit._analysis.sample
    notes = []
    if sample.cluster is not None:
        notes.append(f"They allow for {sample.cluster.max() + 1:,} clusters.")
    if "ensemble" in fit.methods and not sample.covariates_always_seen:
        notes.append("A covariate is measured in phase two only, so the ensemble is EEM alone.")
    return [*notes, *sample.notes]


def _effect_table(effects: dict[str, Effect]) -> pd.DataFrame:
    rows = {}
    for label, effect in effects.items():
        # Three figures of the standard error are all that the data can support.
        style = f".{max(2 - math.floor(math.log10(effect.se)), 0)}f" if effect.se > 0 else ".4g"
        estimate, low, high = (
            "undefined" if np.isnan(value) else format(value, style)
            for value in (effect.estimate, effect.ci_low, effect.ci_high)
        )
        p_value = "<0.001" if effect.p_value < 0.001 else f"{effect.p_value:.3f}"
        has_se = not np.isnan(effect.se)
        rows[label] = {
            "estimate": estimate,
            f"{100 * effect.level:g}% interval": f"  {low} to {high}" if has_se else "-",
            "p": p_value if has_se else "-",
        }
    return pd.DataFrame.from_dict(rows, orient="index")
