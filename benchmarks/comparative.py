"""A comparative study: coverage under very poor overlap, and the memory of its curves."""

import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import flip, parse_options, show
from joblib import Parallel, delayed
from scipy import special

import twophase

POPULATIONS = ("all", "overlap")


def overlap_trial(slope: float, seed: int) -> list[tuple[float, bool]]:
    """The effect is 1 + x₀², so each population has its own."""
    rng, grid = np.random.default_rng([48, seed]), special.ndtri(np.arange(0.5, 10**4) / 10**4)
    x, g = rng.normal(size=(3, 3000)), special.expit(slope * grid - 0.5)
    a = 1 * (rng.random(3000) < special.expit(slope * x[0] - 0.5))
    y, is_read = (
        x.sum(axis=0) + a * (1 + x[0] ** 2) + rng.normal(size=3000),
        rng.random(3000) < 0.15,
    )
    data = pd.DataFrame(x.T).add_prefix("x")
    roles = {"outcome": "y", "treatment": "a", "covariates": list(data), "sampling_prob": 0.15}
    data = data.assign(y=np.where(is_read, y, np.nan), a=np.where(is_read, a, np.nan))
    data = data.assign(y_record=y + rng.normal(size=3000), a_record=flip(rng, a, 0.1, 0.1))
    roles |= {"outcome_proxy": "y_record", "treatment_proxy": "a_record", "methods": "ensemble"}
    found = []
    for population, weight in zip(POPULATIONS, (None, g * (1 - g)), strict=True):
        with warnings.catch_warnings(action="ignore"):
            effect = twophase.estimate(data, **roles, population=population).effect()
        truth = np.average(1 + grid**2, weights=weight)
        found.append((effect.estimate - truth, effect.ci_low <= truth <= effect.ci_high))
    return found


def overlap() -> None:
    rows, seeds = [], range(OPTIONS.replicates or 300)
    for slope in (2.0, 4.0):
        found = np.array(Parallel(OPTIONS.jobs)(delayed(overlap_trial)(slope, k) for k in seeds))
        for name, (error, covered) in zip(POPULATIONS, found.transpose(1, 2, 0), strict=True):
            rows.append([slope, name, error.mean(), error.std(), 100 * covered.mean()])
    columns = ["log odds for each SD", "population", "bias", "SD", "coverage %"]
    show("Very poor overlap", pd.DataFrame(rows, columns=columns))


def memory() -> None:
    """The peak of Python's own allocations, with the fit kept."""
    rows = []
    for n_rows in (30_000, 1_000_000):
        study = twophase.datasets.clinic_follow_up(n_rows, max(600 / n_rows, 0.002))
        tracemalloc.start()
        fit, peaks = twophase.estimate(study.data, **study.roles, progress=False), []
        with tempfile.TemporaryDirectory() as folder:
            for call, arguments in ((fit.curves, []), (fit.report, [Path(folder) / "report.html"])):
                peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
                tracemalloc.reset_peak()
                call(*arguments)
        own, of_curves, of_report = *peaks, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append([n_rows, own, of_curves / own, of_report / own])
    show("Memory", pd.DataFrame(rows, columns=["rows", "fit, MB", "curves / fit", "report / fit"]))


STUDIES = {"overlap": overlap, "memory": memory}

if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, STUDIES)
    for name in OPTIONS.studies:
        STUDIES[name]()
