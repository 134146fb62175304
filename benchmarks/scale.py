"""Time and peak memory of the default analysis, beside version 0.1.0 in the same run.

Each measurement has a process of its own, with one BLAS thread. The two versions take turns.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import parse_options, run_on_release, show

import twophase

# Rows, covariates, validated rows, analyses in a process, and turns.
SIZES = {
    "small": (1_000, 3, 100, 10, 15),
    "wide": (20_000, 30, 1_000, 1, 5),
    "large": (1_000_000, 10, 20_000, 1, 1),
}


def cohort(n_rows: int, n_covariates: int, n_validated: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    rng = np.random.default_rng(0)
    study = twophase.datasets.paper_simulation(n_rows, n_validated / n_rows, rng)
    extra = {f"x{j}": rng.normal(size=n_rows) for j in range(4, n_covariates + 1)}
    return study.data.assign(**extra), study.roles | {"covariates": ["x1", "x2", "x3", *extra]}


def measure(n_rows: int, n_covariates: int, n_validated: int, repeats: int, **options: Any) -> None:
    data, roles = cohort(n_rows, n_covariates, n_validated)
    if most := options.pop("unvalidated_rows", None):
        twophase._nuisance.engine._UNVALIDATED_ROWS = twophase._nuisance.engine._FITTED_ROWS = most
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fit = twophase.estimate(data, **roles, **options)
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    effects = {method: fit.effect(method=method) for method in fit.methods if "plug" not in method}
    found = {
        "seconds": np.median(seconds),
        "GB": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }
    print(json.dumps(found | {"effects": {k: [e.estimate, e.se] for k, e in effects.items()}}))


def in_process(*size: int, is_release: bool = False, **options: Any) -> dict[str, Any]:
    arguments = [__file__, "--measure", json.dumps([size, options])]
    if is_release:
        return json.loads(run_on_release(*arguments))
    return json.loads(subprocess.check_output([sys.executable, *arguments]))


def beside_release(name: str) -> None:
    *size, turns = SIZES[name]
    runs = [[in_process(*size, is_release=old) for old in (True, False)] for _ in range(turns)]
    before, now = (
        pd.DataFrame(list(side))[["seconds", "GB"]].median() for side in zip(*runs, strict=True)
    )
    ratios = [old["seconds"] / new["seconds"] for old, new in runs]  # the machine drifts
    row = {
        "rows": size[0],
        "covariates": size[1],
        "0.1.0, s": before["seconds"],
        "now, s": now["seconds"],
    }
    row |= {
        "times faster": np.median(ratios),
        "least": min(ratios),
        "most": max(ratios),
        "0.1.0, GB": before["GB"],
        "now, GB": now["GB"],
    }
    show(f"Beside 0.1.0: {name}", pd.DataFrame([row]))


def growth() -> None:
    rows = [{"rows": n} | in_process(n, 10, 5_000, 1) for n in (10**6, 3 * 10**6, 10**7)]
    show("Growth, with 5,000 validated", pd.DataFrame(rows).drop(columns="effects"))


def shortcuts() -> None:
    """Two workers beside one; and fits on a subsample beside fits on every row."""
    size = SIZES["large"][:4]
    turns = [[in_process(*size, n_jobs=n_jobs) for n_jobs in (1, 2)] for _ in range(7)]
    ratios = [one["seconds"] / two["seconds"] for one, two in turns]
    one = sorted((turn[0] for turn in turns), key=lambda run: run["seconds"])[len(turns) // 2]
    every = in_process(*size, unvalidated_rows=10**9)["effects"]
    shifts = {k: (value - every[k][0]) / se for k, (value, se) in one["effects"].items()}
    design = np.ones(
        (50_000, 1 + 12 * 7 + 66)
    )  # the terms of the GAM on Z, a twentieth of the rows
    start = time.perf_counter()
    for _ in range(20):
        design.T @ design
    row = {"two workers / one": np.median(ratios), "least": min(ratios), "most": max(ratios)}
    row["time / one cross-product"] = one["seconds"] / (time.perf_counter() - start)
    show("Workers", pd.DataFrame([row]))
    show("Shift from the subsample, in standard errors", pd.DataFrame([shifts]))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        size, options = json.loads(sys.argv[2])
        measure(*size, **options)
    else:
        os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        others = {"growth": growth, "shortcuts": shortcuts}
        for chosen in parse_options(__doc__, [*SIZES, *others]).studies:
            others[chosen]() if chosen in others else beside_release(chosen)
