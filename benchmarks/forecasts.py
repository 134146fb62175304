"""Forecast over reached standard errors, and coverage after two and three planned waves.

Variant 0 of each study was used in developing the forecast. The figures are for variants 1 and 2.
"""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import Rng, flip, parse_options, show
from joblib import Memory, Parallel, delayed
from scipy.special import expit
from tqdm import tqdm

import twophase
from twophase.design import first_wave, next_wave

ANALYSES = ["estimate", "regress", "mean"]
DESIGNS = ["plain", "stratified", "clustered", "survey"]
PILOTS, WAVES, REPLICATES = [100, 200], [250, 150], 84
N_ROWS, CLUSTER_ROWS = 2400, 4


def draw_cohort(rng: Rng, analysis: str, design: str, variant: int) -> tuple[pd.DataFrame, float]:
    """The outcome is a yes or no in odd variants, and else a number. Effects are linear."""
    unit = np.arange(N_ROWS) // (40 if design == "survey" else CLUSTER_ROWS)
    shared = rng.normal(size=(2, N_ROWS))[:, unit] * {"clustered": 0.6, "survey": 0.2}.get(
        design, 0
    )
    x = rng.uniform(-1, 1, (2, N_ROWS))
    a = rng.binomial(1, expit(-0.3 + (0.8 + 0.1 * variant) * x[0]))
    if variant % 2:
        y = rng.binomial(1, 0.22 + 0.1 * a + 0.1 * x[0] + 0.1 * np.tanh(shared[0]))
        record, truth = flip(rng, y, 0.15, 0.04 + 0.02 * (variant % 3) * a), 0.1
    else:
        y = 0.5 * a + x[0] - 0.5 * x[1] + shared[0] + rng.normal(0, 1 + 0.3 * x[1])
        record, truth = y + shared[1] + rng.normal(0, 0.6 + 0.1 * variant + 0.5 * (x[0] > 0.5)), 0.5
    if analysis == "mean":
        treated = expit(-0.3 + (0.8 + 0.1 * variant) * np.linspace(-1, 1, 2001)).mean()
        truth = 0.22 * (variant % 2) + truth * treated
    columns = {"x0": x[0], "x1": x[1], "a": a, "y": y, "a_star": flip(rng, a, 0.12, 0.08)}
    columns |= {"y_star": record, "unit": unit, "area": unit // 3}
    return pd.DataFrame(columns | {"w": rng.lognormal(0, 0.5, N_ROWS)}), truth


def analyse(cohort: pd.DataFrame, analysis: str, design: str, is_read: Any, prob: Any) -> Any:
    data = cohort.assign(y=cohort["y"].where(is_read), a=cohort["a"].where(is_read), prob=prob)
    options: dict[str, Any] = {"sampling_prob": "prob", "progress": False}
    options |= {"cluster": "unit"} if design in ("clustered", "survey") else {}
    options |= {"survey_weight": "w", "survey_strata": "area"} if design == "survey" else {}
    if analysis == "mean":
        options |= {"proxy": "y_star", "auxiliary": ["x0", "x1", "a_star"], "methods": "eem"}
        return twophase.mean(data, "y", **options)
    if analysis == "regress":
        options |= {"proxies": {"y": "y_star", "a": "a_star"}, "methods": "raking"}
        return twophase.regress("y ~ a + x0 + x1", data, **options)
    options |= {"outcome_proxy": "y_star", "treatment_proxy": "a_star", "covariates": ["x0", "x1"]}
    return twophase.estimate(data, outcome="y", treatment="a", methods="ensemble", **options)


def draw_pilot(rng: Rng, cohort: pd.DataFrame, design: str, size: int) -> tuple[Any, Any]:
    if design == "stratified":
        plan = first_wave(cohort, outcome_proxy="y_star", treatment_proxy="a_star", budget=size)
        drawn = plan.draw(rng)
        return drawn["selected"], drawn["sampling_prob"]
    run = CLUSTER_ROWS if design == "clustered" else 1  # whole clusters are read
    return np.repeat(rng.permutation(N_ROWS // run) < size // run, run), size / N_ROWS


def replicate(analysis: str, design: str, pilot: int, variant: int, number: int) -> list[Any]:
    rng = np.random.default_rng([number, pilot, variant, *f"{analysis} {design}".encode()])
    cohort, truth = draw_cohort(rng, analysis, design, variant)
    cohort["high"] = cohort["y_star"] > cohort["y_star"].mean()
    term = {"estimate": "ate", "regress": "a", "mean": "mean"}[analysis]
    strata = ["high", "a_star"] if design == "stratified" else None
    (is_read, prob), rows = draw_pilot(rng, cohort, design, pilot), []
    with warnings.catch_warnings(action="ignore"):
        fit = analyse(cohort, analysis, design, is_read, prob)
        for wave, budget in enumerate(WAVES, start=2):
            plan = next_wave(fit, budget, estimand=term, strata=strata)
            drawn = plan.draw(rng)
            is_read = is_read | drawn["selected"]
            fit = analyse(cohort, analysis, design, is_read, drawn["sampling_prob"])
            effect, (low, high) = fit.effect(term), plan.expected_range()
            row = {"analysis": analysis, "design": design, "pilot": pilot, "waves": wave}
            row |= {"ratio": plan.expected_se / effect.se, "in range": low <= effect.se <= high}
            rows.append(row | {"covered": effect.ci_low <= truth <= effect.ci_high})
    return rows


if __name__ == "__main__":
    options = parse_options(__doc__, ANALYSES)
    remembered = Memory(options.checkpoints, verbose=0).cache(replicate)
    jobs = list(product(range(options.replicates or REPLICATES), options.studies, DESIGNS, PILOTS))
    done = Parallel(options.jobs, return_as="generator")(
        delayed(remembered)(*cell, 1 + number % 2, number) for number, *cell in jobs
    )
    table = pd.DataFrame([row for rows in tqdm(done, total=len(jobs)) for row in rows])
    ratios = table.query("waves == 2").pivot_table(
        "ratio", "design", ["analysis", "pilot"], "median"
    )
    ratios.columns = [f"{analysis}, {pilot}" for analysis, pilot in ratios.columns]
    show("Median of forecast over reached SE, after the pilot", ratios.round(2).reset_index())
    by_design = 100 * table.pivot_table("covered", "design", "analysis")
    show("Coverage %", by_design.round(1).reset_index())
    by_waves = table.groupby("waves")
    shares = 100 * by_waves[["covered", "in range"]].agg(["mean", "sem"])
    shares.columns = [f"{name} %, {kind}" for name, kind in shares.columns]
    shares = shares.assign(ratio=by_waves["ratio"].median(), n=by_waves.size())
    show("Coverage, and how often the range held the reached SE", shares.reset_index())
