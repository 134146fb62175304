"""What many sites, many codes and many terms cost, as ratios to plain analyses in the same run."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import parse_options, show
from scipy.special import expit
from threadpoolctl import threadpool_limits

import twophase

N_ROWS, SHARE, ROUNDS = 50_000, 0.04, 3
ROLES = {"outcome": "y", "treatment": "a", "outcome_proxy": "y_ehr", "treatment_proxy": "a_ehr"}


def cohort(
    n_rows: int, n_sites: int = 0, n_codes: int = 0, intercept: float = -0.7, seed: int = 0
) -> tuple[pd.DataFrame, list[str], float]:
    """Simulated, with sites or codes that confound: the frame, its covariates and the effect."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n_rows, 10))).add_prefix("x")
    codes = rng.random((n_rows, n_codes)) < np.geomspace(0.002, 0.1, n_codes)
    d = d.join(pd.DataFrame(1 * codes).add_prefix("code"))
    shared = (codes - codes.mean(axis=0)) @ rng.normal(0, 0.15, n_codes)
    if n_sites:
        site = rng.integers(n_sites, size=n_rows)
        d["site"], shared = [f"s{k}" for k in site], rng.normal(0, 0.5, n_sites)[site]
    covariates, linear = list(d), intercept + 0.5 * d["x0"] + 0.3 * d["x1"] + shared
    a = rng.binomial(1, expit(0.4 * d["x0"] + shared))
    y, is_validated = rng.binomial(1, expit(linear + 0.5 * a)), rng.random(n_rows) < 2000 / n_rows
    d["a_ehr"], d["y_ehr"] = a ^ (rng.random(n_rows) < 0.1), y ^ (rng.random(n_rows) < 0.03)
    d["a"], d["y"] = np.where(is_validated, [a, y], np.nan)
    return d, covariates, float((expit(linear + 0.5) - expit(linear)).mean())


def analysis(**shape: Any) -> Callable[[], Any]:
    d, covariates, _ = cohort(N_ROWS, **shape)
    return partial(twophase.estimate, d, covariates=covariates, **ROLES, sampling_prob=SHARE)


def regression(n_terms: int) -> Callable[[], Any]:
    d, rng = cohort(N_ROWS)[0], np.random.default_rng(1)
    d = d.join(pd.DataFrame(rng.normal(size=(N_ROWS, 40)), columns=range(10, 50)).add_prefix("x"))
    formula = " + ".join(["y ~ a", *(f"x{j}" for j in range(n_terms - 1))])
    options = {"family": "binomial", "proxies": {"y": "y_ehr", "a": "a_ehr"}}
    return partial(twophase.regress, formula, d, **options, sampling_prob=SHARE)


def costs(title: str, tasks: dict[str, Callable[[], Any]]) -> None:
    """The tasks take turns. Each is set against the first."""
    seconds, memory = np.empty((ROUNDS, len(tasks))), []
    for turn, k in np.ndindex(seconds.shape):
        start = time.process_time()
        [*tasks.values()][k]()
        seconds[turn, k] = time.process_time() - start
    for task in tasks.values():
        tracemalloc.start()
        task()
        memory.append(tracemalloc.get_traced_memory()[1] / 1e9)
        tracemalloc.stop()
    ratios = np.median(seconds / seconds[:, :1], axis=0)
    table = {"seconds": np.median(seconds, axis=0), "ratio": ratios, "peak GB": memory}
    show(title, pd.DataFrame(table, pd.Index(list(tasks), name="added")).reset_index())


def bias(n_replicates: int) -> None:
    rows = []
    for n_sites in (50, 200, 600):
        for seed in range(n_replicates):
            d, covariates, truth = cohort(10_000, n_sites, seed=seed)
            fit = twophase.estimate(
                d, covariates=covariates, **ROLES, sampling_prob=0.2, methods="ensemble"
            )
            effect = fit.effect()
            covers = effect.ci_low < truth < effect.ci_high
            rows.append([10_000 // n_sites, effect.estimate - truth, effect.se, 100 * covers])
    table = pd.DataFrame(rows, columns=["rows a site", "bias", "mean SE", "coverage %"])
    show("Sites that confound", table.groupby("rows a site").mean().reset_index())


if __name__ == "__main__":
    options = parse_options(__doc__, ["sites", "rare", "codes", "terms", "bias"])
    warnings.simplefilter("ignore", twophase.TwoPhaseWarning)
    threadpool_limits(1)
    if "sites" in options.studies:
        costs("Sites", {f"{k} sites": analysis(n_sites=k) for k in (0, 300, 1000, 3000)})
    if "rare" in options.studies:
        costs("A rare outcome", {f"{k} sites": analysis(n_sites=k, intercept=-4) for k in (0, 300)})
    if "codes" in options.studies:
        costs("Codes", {f"{k} codes": analysis(n_codes=k) for k in (0, 200)})
    if "terms" in options.studies:
        costs("Regression", {f"{k} terms": regression(k) for k in (5, 50)})
    if "bias" in options.studies:
        bias(options.replicates or 50)
