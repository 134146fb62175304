"""Bias, RMSE and coverage of `twophase.paper.estimate`, in two cells of the paper's simulation."""

import numpy as np
import pandas as pd
from common import parse_options, show
from joblib import Parallel, delayed

from twophase import paper
from twophase.datasets import paper_simulation

CELLS = {"hardest": (1000, 0.1), "easiest": (5000, 0.5)}  # rows, and the share validated


def analyse(n: int, share: float, number: int) -> pd.DataFrame:
    study = paper_simulation(n, share, np.random.default_rng([number, n, round(100 * share)]))
    d, truth = study.data, study.truth["ate"]
    table = paper.estimate(d[["x1", "x2", "x3"]], d.a, d.y, d.a_star, d.y_star, d.kappa)
    is_covered = (table["ci_low"] <= truth) & (truth <= table["ci_high"])
    return table.assign(error=table["estimate"] - truth, covered=100.0 * is_covered)


def summarise(rows: pd.DataFrame) -> pd.Series:
    """One method's figures, with Monte Carlo standard errors in brackets."""
    error, covered = rows["error"], rows["covered"]
    rmse = np.sqrt((error**2).mean(skipna=False))
    figures = {
        "bias": f"{error.mean():.3f} ({error.sem():.3f})",
        "RMSE": f"{rmse:.3f} ({(error**2).sem() / (2 * rmse):.3f})",
        "mean SE": f"{rows['se'].mean():.3f}",
        "coverage %": f"{covered.mean():.1f} ({covered.sem():.1f})",
    }
    return pd.Series(figures)


if __name__ == "__main__":
    options = parse_options(__doc__, CELLS)
    count = options.replicates or 2500
    for name in options.studies:
        n, share = CELLS[name]
        tables = Parallel(options.jobs)(delayed(analyse)(n, share, k) for k in range(count))
        table = pd.concat(tables).groupby("method", sort=False).apply(summarise)
        show(f"n = {n}, share {share}, {count} data sets", table.reset_index())
