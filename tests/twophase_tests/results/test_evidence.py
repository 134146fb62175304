"""The warnings that the validated rows are too few."""

import warnings

import numpy as np
import pandas as pd
import pytest

import twophase
from twophase import TwoPhaseWarning

ROLES = {"outcome": "y", "treatment": "a", "covariates": "x", "methods": "ensemble"}


def cohort(rng, n_read, y=None, treated=0.5):
    x, a = rng.normal(size=3000), 1.0 * (np.arange(3000) % round(1 / treated) == 0)
    y = x + a + rng.normal(size=3000) if y is None else 1.0 * y
    data = pd.DataFrame({"x": x, "a": a, "y": y, "record": y, "p": n_read / 3000})
    return data.assign(y=data["y"].where(data.index < n_read))


def test_a_thin_arm_is_named(rng):
    with pytest.warns(TwoPhaseWarning, match="10 validated rows of the treated arm.*next_wave"):
        twophase.estimate(cohort(rng, 200, treated=0.05), **ROLES, sampling_prob="p")


@pytest.mark.parametrize("kind", ["events", "non-events"])
def test_few_events_are_counted(rng, kind):
    is_rare = np.arange(3000) % 51 == 0
    data = cohort(rng, 200, is_rare if kind == "events" else ~is_rare)
    with pytest.warns(TwoPhaseWarning, match=f": {kind} number only 4"):
        twophase.regress("y ~ a", data, family="binomial", sampling_prob="p")


def test_sound_studies_get_no_warning(rng):
    with warnings.catch_warnings(action="error"):
        for _ in range(10):
            data = cohort(rng, 150)
            assert not twophase.estimate(data, **ROLES, sampling_prob="p").warnings
            assert not twophase.mean(data, "y", sampling_prob="p").warnings
