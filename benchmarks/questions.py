"""Accuracy on real data, and means, shares and quantiles beside ppi-python.

Each cohort has 6,000 rows, drawn with replacement from a population whose answers are known.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import populations
from common import parse_options, show
from joblib import Memory, Parallel, delayed
from question_studies import STUDIES, population, replicate

import twophase

CHARTS, REPLICATES = (200, 500), 400


def summarise(rows: pd.DataFrame, truth: float) -> dict[str, Any]:
    def coverage(low: str, high: str) -> float:
        return 100 * ((rows[low] <= truth) & (truth <= rows[high])).mean()

    n_asked, rows = len(rows), rows.dropna(subset=["estimate", "weighted"])
    ours, theirs = ((rows[name] - truth) ** 2 for name in ("estimate", "weighted"))
    ratio = ours.mean() / (theirs.mean() or np.nan)
    error = (ours - ratio * theirs).sem() / (theirs.mean() or np.nan) / 2 / np.sqrt(ratio or 1)
    line = {"truth": truth, "undefined": n_asked - len(rows), "coverage %": coverage("low", "high")}
    line["bias / SD"] = (rows["estimate"].mean() - truth) / (rows["estimate"].std() or np.nan)
    line["SE / SD"] = np.sqrt((rows["se"] ** 2).mean()) / (rows["estimate"].std() or np.nan)
    line["RMSE / ipw's"] = f"{np.sqrt(ratio):.2f} ({error:.2f})"
    if rows.get("peer low", pd.Series()).notna().any():
        widths = (
            (rows["high"] - rows["low"]).median(),
            (rows["peer high"] - rows["peer low"]).median(),
        )
        line |= {
            "ppi's coverage %": coverage("peer low", "peer high"),
            "width / ppi's": widths[0] / (widths[1] or np.nan),
        }
    return line


def run(name: str) -> None:
    study, paths = STUDIES[name], {"nhanes": OPTIONS.nhanes, "ecg": OPTIONS.ecg}
    if paths.get(study.source, True) is None:
        print(f"\n{name}: pass --{study.source}")
        return
    remembered = Memory(OPTIONS.checkpoints, verbose=0).cache(replicate, ignore=["paths"])
    numbers = range(OPTIONS.replicates or REPLICATES)
    jobs = [delayed(remembered)(name, n, k, paths) for n in CHARTS for k in numbers]
    rows = pd.DataFrame([row for rows in Parallel(OPTIONS.jobs)(jobs) for row in rows])
    truths = {each.name: each.truth(population(study, paths)) for each in study.questions}
    lines = [
        {"question": question, "charts": n} | summarise(part, truths[question])
        for (question, n), part in rows.groupby(["question", "charts"], sort=False)
    ]
    show(name, pd.DataFrame(lines))


def speed() -> None:
    """Turn about, on a million rows with 5,000 charts."""
    rng, whole = np.random.default_rng(0), populations.simulated()
    data = whole[["common", "common_new"]].iloc[rng.integers(len(whole), size=10**6)]
    data = data.assign(common=data["common"].where(rng.random(len(data)) < 0.005))

    def seconds(call: Callable[..., Any]) -> list[float]:
        start = time.perf_counter()
        fit = call(data, "common", proxy="common_new", sampling_prob=0.005, progress=False)
        fitted = time.perf_counter()
        str(fit)
        return [fitted - start, time.perf_counter() - start]

    turns = np.array([[seconds(twophase.accuracy), seconds(twophase.mean)] for _ in range(9)])
    table = pd.DataFrame(np.median(turns, axis=0).T, columns=["accuracy", "mean"])
    table["ratio"] = np.median(turns[:, 0] / turns[:, 1], axis=0)
    show("Seconds", table.assign(what=["fit", "fit and print"]))


if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, [*STUDIES, "speed"])
    for chosen in OPTIONS.studies:
        speed() if chosen == "speed" else run(chosen)
