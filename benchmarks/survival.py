"""Time to an event: coverage, the bias of two shortcuts, and cost beside the binary analysis."""

import resource
import time
import warnings
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from common import parse_options, readable, show
from generators import heavy_dropout
from threadpoolctl import threadpool_limits

import twophase
from twophase.datasets import Dataset, clinic_follow_up

TIMED = ("time", "time_proxy", "horizon")


def as_binary(study: Dataset, drops_censored: bool = False) -> Dataset:
    """The censored are called event-free; or they are dropped, with every other row validated."""
    data = study.complete if drops_censored else study.data
    roles = {k: v for k, v in study.roles.items() if k not in TIMED}
    if drops_censored:
        data, roles["sampling_prob"] = data[(data["event"] == 1) | (data["years"] >= 3)], None
    by_then = {
        f"event{end}": data[f"event{end}"] * (data[f"years{end}"] <= 3) for end in ("", "_ehr")
    }
    return replace(study, data=data.assign(**by_then), roles=roles)


def generate(analysis: str, n_validated: int, random_state: int) -> Dataset:
    if analysis == "dropout":
        return heavy_dropout(n_validated, random_state)
    study = clinic_follow_up(
        2500, n_validated / 2500, random_state, competing=analysis == "competing"
    )
    if analysis in ("dropped", "event-free"):
        return as_binary(study, analysis == "dropped")
    return study


def run(name: str, grid: dict[str, Any], count: int, **settings: Any) -> pd.DataFrame:
    return twophase.studies.simulate(
        generate,
        grid,
        n_replicates=OPTIONS.replicates or count,
        checkpoint=OPTIONS.checkpoints / f"{name}.jsonl",
        n_jobs=OPTIONS.jobs,
        **settings,
    ).table


def coverage() -> None:
    grid = [{"analysis": "survival", "n_validated": n} for n in (200, 500)]
    grid += [
        {"analysis": "competing", "n_validated": 500},
        {"analysis": "dropout", "n_validated": 200},
    ]
    table = run(
        "survival",
        grid,
        300,
        methods=["ensemble", "ipw"],
        estimands=["ate", "mean_control", "rmst_difference"],
    )
    ours, ipw = (table[table["method"] == k].reset_index(drop=True) for k in ("ensemble", "ipw"))
    ratio = ((ours["rmse"] / ipw["rmse"]) ** 2).map("{:.2f}".format).rename("MSE / ipw")
    show("Time to an event", readable(ours, ["analysis", "n_validated", "estimand"]).join(ratio))
    grid = {"analysis": ["dropped", "event-free"], "n_validated": 500}
    table = run("shortcuts", grid, 100, methods=["eem"], estimands=["ate", "mean_control"])
    show("Two shortcuts", readable(table, ["analysis", "estimand"]))


def measure(n_rows: int, is_timed: bool) -> list[float]:
    study = clinic_follow_up(n_rows, max(0.02, 500 / n_rows))
    study = replace(study if is_timed else as_binary(study), complete=None)
    seconds = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for _ in range(5 if n_rows < 10**5 else 1):
            start = time.perf_counter()
            twophase.estimate(study.data, **study.roles)
            seconds.append(time.perf_counter() - start)
    return [np.median(seconds), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]


def cost() -> None:
    rows = []
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:  # each has its own peak
        for n_rows in (5000, 1_000_000):
            timed, binary = (pool.apply(measure, (n_rows, is_timed)) for is_timed in (True, False))
            rows.append([n_rows, *np.divide(timed, binary)])
    show("Beside the binary analysis", pd.DataFrame(rows, columns=["rows", "time", "memory"]))


if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, ["coverage", "cost"])
    for chosen in OPTIONS.studies:
        {"coverage": coverage, "cost": cost}[chosen]()
