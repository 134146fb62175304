"""What a planner would know of the Wilms data if every child's true histology were in hand."""

from functools import cache

import numpy as np
import pandas as pd
from common import WILMS_ROLES, wilms

import twophase
from superlearn import GAM, GLM, SuperLearnerRegressor


@cache
def wilms_spread() -> pd.Series:
    """σ(Z) for the average effect, from models of the complete data."""
    data = wilms()
    fitted = twophase.estimate(data, **WILMS_ROLES, methods="ipw", cross_fit="none").nuisances
    exposed, unexposed = (
        data["relapse"] - fitted[f"outcome_mean_weighting_{arm}"] for arm in ("treated", "control")
    )
    propensity = fitted["propensity_weighting"]
    # Only histology is unknown, so χ takes one of two values, this far apart.
    gap = exposed / propensity + unexposed / (1 - propensity)

    phase_one = data.drop(columns="histology")
    library = [GLM(alpha=1.0), GAM(alpha=1.0, lam=1.0, interactions=True, interaction_alpha=20.0)]
    stack = SuperLearnerRegressor(library, family="binomial", random_state=0, progress=False)
    chance = stack.fit(phase_one, data["histology"]).predict(phase_one)
    return gap.abs() * np.sqrt(chance * (1 - chance))
