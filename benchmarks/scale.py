"""Time and peak memory of a default analysis with ten covariates and 2% validated."""

import resource
import sys
import time
from multiprocessing import get_context

import numpy as np
import pandas as pd
from common import show

import twophase


def measure(n_rows: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    study = twophase.datasets.paper_simulation(n_rows, 0.02, rng)
    extra = {f"x{j}": rng.normal(size=n_rows) for j in range(4, 11)}
    roles = study.roles | {"covariates": [*study.roles["covariates"], *extra]}
    data = study.data.assign(**extra)
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF)
    effect = twophase.estimate(data, **roles).effect()
    seconds = time.perf_counter() - start
    after = resource.getrusage(resource.RUSAGE_SELF)
    return {
        "rows": n_rows,
        "seconds": seconds,
        "ms per row": 1000 * seconds / n_rows,
        "of that, in the kernel": 1000 * (after.ru_stime - before.ru_stime) / n_rows,
        "peak GB": after.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
        "estimate": effect.estimate,
        "SE": effect.se,
    }


if __name__ == "__main__":
    sizes = [int(argument) for argument in sys.argv[1:]] or [100_000, 300_000, 1_000_000]
    # A new process for each size, so that each has its own peak.
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        show("Scale", pd.DataFrame(pool.map(measure, sizes, chunksize=1)))
