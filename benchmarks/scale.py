"""Time and peak memory of the default analysis, beside one logistic regression in statsmodels.

Each size has a process of its own, with one BLAS thread. The two take turns, because a shared
machine's speed drifts within seconds.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from subprocess import PIPE
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import parse_options, show

import twophase

# Rows, covariates, validated rows, and turns.
SIZES = {
    "small": (1_000, 3, 100, 200),
    "wide": (20_000, 30, 1_000, 5),
    "large": (1_000_000, 10, 20_000, 3),
}


def cohort(n_rows: int, n_covariates: int, n_validated: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    rng = np.random.default_rng(0)
    study = twophase.datasets.paper_simulation(n_rows, n_validated / n_rows, rng)
    extra = {f"x{j}": rng.normal(size=n_rows) for j in range(4, n_covariates + 1)}
    return study.data.assign(**extra), study.roles | {"covariates": ["x1", "x2", "x3", *extra]}


def serve(n_rows: int, n_covariates: int, n_validated: int, **options: Any) -> None:
    """Run one analysis for each line of input, and print what it took."""
    data, roles = cohort(n_rows, n_covariates, n_validated)
    is_compared = options.pop("is_compared", False)
    if most := options.pop("unvalidated_rows", None):
        twophase._core.fitter.UNVALIDATED_ROWS = twophase._core.fitter._FITTED_ROWS = most
    for _ in sys.stdin:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            fit = twophase.estimate(data, **roles, **options, progress=False)
        found: dict[str, Any] = {"seconds": time.perf_counter() - start}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        found["GB"] = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        if is_compared:
            start = time.perf_counter()
            columns = sm.add_constant(data[roles["covariates"]])
            sm.GLM(data[roles["treatment_proxy"]], columns, sm.families.Binomial()).fit()
            found["statsmodels"] = time.perf_counter() - start
        effects = {k: fit.effect(method=k) for k in fit.methods if "plug" not in k}
        found["effects"] = {k: [effect.estimate, effect.se] for k, effect in effects.items()}
        print(json.dumps(found), flush=True)


@contextmanager
def process(*size: int, **options: Any) -> Iterator[Callable[[], Any]]:
    """A function that has the process run one more analysis."""
    command = [sys.executable, __file__, "--serve", json.dumps([size, options])]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as child:

        def analyse() -> Any:
            print(file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield analyse


def in_process(*size: int, **options: Any) -> dict[str, Any]:
    with process(*size, **options) as analyse:
        return analyse()


def beside_statsmodels(name: str) -> None:
    *size, turns = SIZES[name]
    with process(*size, is_compared=True) as analyse:
        runs = pd.DataFrame([analyse() for _ in range(turns)])
    row = {
        "rows": size[0],
        "covariates": size[1],
        "seconds": runs["seconds"].median(),
        "time / statsmodels": (runs["seconds"] / runs["statsmodels"]).median(),
        "GB": runs["GB"].iloc[0],  # later peaks would count statsmodels' memory
    }
    show(f"Beside statsmodels: {name}", pd.DataFrame([row]))


def growth() -> None:
    rows = [{"rows": n} | in_process(n, 10, 5_000) for n in (10**6, 3 * 10**6, 10**7)]
    show("Growth, with 5,000 validated", pd.DataFrame(rows).drop(columns="effects"))


def shortcuts() -> None:
    """Two workers beside one; and fits on a subsample beside fits on every row."""
    size = SIZES["large"][:3]
    turns = [[in_process(*size, n_jobs=n_jobs) for n_jobs in (1, 2)] for _ in range(7)]
    ratios = [one["seconds"] / two["seconds"] for one, two in turns]
    one = sorted((turn[0] for turn in turns), key=lambda run: run["seconds"])[len(turns) // 2]
    every = in_process(*size, unvalidated_rows=10**9)["effects"]
    shifts = {k: (value - every[k][0]) / se for k, (value, se) in one["effects"].items()}
    row = {"two workers / one": np.median(ratios), "least": min(ratios), "most": max(ratios)}
    show("Workers", pd.DataFrame([row]))
    show("Shift from the subsample, in standard errors", pd.DataFrame([shifts]))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        size, options = json.loads(sys.argv[2])
        serve(*size, **options)
    else:
        os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        others = {"growth": growth, "shortcuts": shortcuts}
        for chosen in parse_options(__doc__, [*SIZES, *others]).studies:
            others[chosen]() if chosen in others else beside_statsmodels(chosen)
