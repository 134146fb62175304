"""The tests that a Cox model's hazards are proportional."""

from dataclasses import astuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from twophase._inference.analysis import Analysis
from twophase._inference.effects import contrasts_test
from twophase._targets.coefficients import Coefficients
from twophase._targets.drift import Drift
from twophase._targets.likelihoods import solve_scaled
from twophase._targets.small_strata import SmallStrata
from twophase._types import Array


def hazards_table(analysis: Analysis[Coefficients]) -> pd.DataFrame:
    """With complete data on independent rows, the variance is the model's own, as is usual."""
    model, design = analysis.target.model, analysis.design
    lead = analysis.estimates[analysis.lead_method]
    _check(analysis, lead.unknown)
    target = Drift(model, lead.means)
    if model.sample.is_complete and design.cluster is None and design.weight is None:
        table, _ = validated = model.validated(model.sample)
        late = target.likelihood(validated, design.mass)
        score = late.influence(table).mean(axis=1)

        def test(picks: Array) -> tuple[float, int, float]:
            own, information = picks @ score, picks @ late.information @ picks.T
            statistic = len(table.y) * own @ solve_scaled(information, own)
            return statistic, len(own), chdtrc(len(own), statistic)

    else:
        estimate = analysis.of_other(target, ["onestep"]).estimates["onestep"]

        def test(picks: Array) -> tuple[float, int, float]:
            return astuple(contrasts_test(estimate, picks))[:3]

    owners = np.array([":".join(texts) for texts in model.terms.parts.values()])
    every = np.eye(len(owners))
    rows = [(term, *test(every[owners == term])) for term in dict.fromkeys(owners.tolist())]
    return pd.DataFrame(
        [*rows, ("GLOBAL", *test(every))], columns=["term", "statistic", "df", "p_value"]
    )


def _check(analysis: Analysis[Coefficients], unknown: Array | None) -> None:
    target = analysis.target
    if target.model.family != "cox":
        raise ValueError("Only a Cox model has hazards to test. Fit one with family='cox'.")
    if analysis.lead_method == "naive":
        raise ValueError("This needs a corrected method. Add one to methods=.")
    if isinstance(target, SmallStrata) and not target.model.are_strata_whole:
        raise ValueError(
            "The strata hold too few validated rows for this test. Test a model without strata()."
        )
    if unknown is not None and unknown.any():
        names = [target.names[k] for k in np.flatnonzero(unknown)]
        raise ValueError(f"The terms {names} have no coefficient to test. Merge or drop them.")
