"""Confounders that only some rows hold: eight cells of Williamson and others (arXiv:2412.15012).

Their figures are from their reports of October 2024, on 2,500 simulated data sets in each cell.
"""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import Rng, parse_options, show
from joblib import Memory, Parallel, delayed
from scipy.special import expit, ndtri

import twophase

TRUTH = {"simple": 0.0403, "complex": 0.0313}
# By the outcome's model, that of the gaps, and the percent missing: the RMSE and the coverage.
THEIRS = {
    ("simple", "simple", 40): ("0.0084, 94", "0.0080, 94", "0.0151, 92"),
    ("complex", "simple", 40): ("0.0097, 90", "0.0147, 70", "0.0158, 89"),
    ("simple", "complex", 40): ("0.0077, 94", "0.0076, 94", "0.0112, 96"),
    ("complex", "complex", 40): ("0.0095, 88", "0.0127, 74", "0.0104, 95"),
    ("simple", "simple", 80): ("0.0113, 94", "0.0098, 95", "0.0291, 89"),
    ("complex", "simple", 80): ("0.0129, 93", "0.0185, 76", "0.0300, 84"),
    ("simple", "complex", 80): ("0.0098, 95", "0.0087, 95", "0.0196, 95"),
    ("complex", "complex", 80): ("0.0124, 91", "0.0230, 39", "0.0173, 96"),
}


def cohort(rng: Rng, outcome: str, gaps: str, missing: int, n: int = 10_000) -> pd.DataFrame:
    correlation = np.full((5, 5), 0.2) + 0.8 * np.eye(5)
    correlation[0, [1, 3]] = correlation[[1, 3], 0] = 0.4
    latent, zs, zw, ws, ww = rng.multivariate_normal(np.zeros(5), correlation, n).T
    x = 1 * (latent < ndtri(0.4))
    a, b, c, d = zs < -1, zw < -0.5, zw > 2, zw > 1
    risk = -2.4 + np.log(1.5) * (x + zw + ww) - np.log(1.3) * zs - np.log(1.75) * ws
    if outcome == "complex":
        risk = -3 + np.log(1.5) * x - 0.6 * ww + 0.5 * ws + ww * ws - 0.4 * a + 0.1 * b + 0.8 * c
        risk += 3 * ws * a + ws * c
    y = rng.binomial(1, expit(risk))
    lost = {40: -0.67, 80: 1.08}[missing] + np.log(2.5) * (x + y) + np.log(1.5) * (zw + zs)
    if gaps == "complex":
        lost = {40: -0.9, 80: 1.3}[missing] + x + 0.2 * y - 2 * a - 0.9 * b + 2 * d
        lost += 3 * (x - y) * a
    seen = np.where(rng.random(n) < expit(lost), np.nan, 1.0)
    return pd.DataFrame({"x": x, "y": y, "zs": zs, "zw": zw, "ws": ws * seen, "ww": ww * seen})


def fit(data: pd.DataFrame) -> twophase.Fit:
    roles: dict[str, Any] = {"outcome": "y", "treatment": "x", "covariates": [*data.columns[2:]]}
    with warnings.catch_warnings(action="ignore"):
        return twophase.estimate(data, **roles, methods="ensemble", estimands="ate", progress=False)


def replicate(cell: tuple[str, str, int], number: int) -> dict[str, Any]:
    rng, truth = np.random.default_rng([number, *str(cell).encode()]), TRUTH[cell[0]]
    try:
        effect = fit(cohort(rng, *cell)).effect()
    except ValueError:
        return {"cell": cell}
    is_covered = effect.ci_low <= truth <= effect.ci_high
    return {"cell": cell, "square": (effect.estimate - truth) ** 2, "covered": 100.0 * is_covered}


if __name__ == "__main__":
    options = parse_options(__doc__, ["cells"])
    remembered = Memory(options.checkpoints, verbose=0).cache(replicate)
    jobs = product(THEIRS, range(options.replicates or 200))
    results = pd.DataFrame(Parallel(options.jobs)(delayed(remembered)(*job) for job in jobs))
    rows = [
        [
            *cell,
            *THEIRS[cell],
            f"{np.sqrt(own['square'].mean()):.4f}, {own['covered'].mean():.1f} "
            f"({own['covered'].sem():.1f})",
            own["covered"].isna().sum(),
        ]
        for cell, own in results.groupby("cell", sort=False)
    ]
    names = ["outcome", "gaps", "missing %", "raking", "MICE", "IPCW-TMLE", "twophase", "refused"]
    show("RMSE and coverage %", pd.DataFrame(rows, columns=names))
