"""How far could a design go on the Wilms data, if every child's true histology were known?

Each design is Neyman's, on cells of the phase-one columns, and is judged on the rows that chose
it. That flatters it, the more so the finer the cells.
"""

import numpy as np
import pandas as pd
from common import WILMS_ROLES, show, wilms
from scipy.optimize import brentq

import twophase

SHARE = 0.2
PILOT_PROB = 0.045  # the least that the pilot of waves.py gives any row
CELLS = [
    ["local", "relapse"],
    ["local", "relapse", "late_stage"],
    ["local", "relapse", "late_stage", "study_4", "age_third"],
]


def contrasts_by_arm(data: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each row's χ for the average effect, were it exposed and were it not."""
    fitted = twophase.estimate(data, **WILMS_ROLES, methods="ipw", cross_fit="none").nuisances
    exposed, unexposed = (fitted[f"outcome_mean_weighting_{arm}"] for arm in ("treated", "control"))
    propensity, effect = fitted["propensity_weighting"], exposed - unexposed
    return (
        effect + (data["relapse"] - exposed) / propensity,
        effect - (data["relapse"] - unexposed) / (1 - propensity),
    )


def neyman(spread: pd.Series) -> pd.Series:
    scale = brentq(lambda scale: (scale * spread).clip(PILOT_PROB, 1).mean() - SHARE, 0, 1e3)
    return (scale * spread).clip(PILOT_PROB, 1)


def compare(data: pd.DataFrame, names: list[str]) -> dict[str, str]:
    if_exposed, if_unexposed = contrasts_by_arm(data)
    contrast = if_exposed.where(data["histology"] == 1, if_unexposed)
    cell = data.groupby(names).ngroup()
    surprise = data["histology"] - data["histology"].groupby(cell).transform("mean")
    unknown = (surprise * (if_exposed - if_unexposed)) ** 2
    rule = 1 + 0.5 * data["local"] + data["relapse"]
    probs = neyman(np.sqrt(unknown.groupby(cell).transform("mean"))), SHARE * rule / rule.mean()
    best, by_rule, by_chance = (
        contrast.var() + ((1 / prob - 1) * unknown).mean() for prob in (*probs, SHARE)
    )
    return {
        "columns": ", ".join(names),
        "cells": str(cell.nunique()),
        "variance / random": f"{best / by_chance:.2f}",
        "variance / paper's rule": f"{best / by_rule:.2f}",
    }


if __name__ == "__main__":
    cohort = wilms()
    cohort["age_third"] = pd.qcut(cohort["age"], 3, labels=False)
    show("The best design in hindsight", pd.DataFrame([compare(cohort, names) for names in CELLS]))
