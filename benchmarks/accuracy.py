"""The estimators in the paper's cells, and on the Wilms data. Run it again to resume."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import WILMS_ROLES, parse_options, readable, show, wilms
from lightgbm import LGBMRegressor

from superlearn import GLM, Mean
from twophase import datasets, studies
from twophase.studies import Study

# n times the variance, from the true nuisance functions on two million simulated rows.
EFFICIENCY_BOUND = {0.1: 58.7, 0.2: 30.9, 0.3: 21.6, 0.4: 17.1, 0.5: 14.3}
MAIN = ["ensemble", "onestep_imputation", "eem"]
CELL = ["n", "validated_share"]


def run(name: str, runner: Callable[..., Any], replicates: int, **settings: Any) -> Study:
    return runner(
        n_replicates=OPTIONS.replicates or replicates,
        checkpoint=OPTIONS.checkpoints / f"{name}.jsonl",
        n_jobs=OPTIONS.jobs,
        # Seeded by name, so that no two studies share data sets.
        random_state=int.from_bytes(name.partition("+")[0].encode()),
        **{"methods": MAIN} | settings,
    )


def paper_cell(n: int, share: float, replicates: int, tag: str = "", **more: Any) -> pd.DataFrame:
    name, grid = f"paper_simulation-{n}-{share}+{tag}", {"n": n, "validated_share": share}
    more |= {"generator": datasets.paper_simulation, "grid": grid}
    table = run(name, studies.simulate, replicates, **more).table
    bound = np.sqrt(EFFICIENCY_BOUND[share] / n)
    ratios = (table[["rmse", "rmse_mcse"]] / bound).to_numpy()
    return table.assign(**{"RMSE / bound": [f"{r:.2f} ({e:.2f})" for r, e in ratios]})


def report(title: str, tables: list[pd.DataFrame], keep: list[str], every: bool = False) -> None:
    table = pd.concat(tables, ignore_index=True)
    table = table if every else table[table["method"] == "ensemble"]
    show(title, readable(table, keep).join(table.filter(["RMSE / bound"])))


def hardest() -> None:
    table = paper_cell(1000, 0.1, 1000, methods=None)
    report("Every method at n = 1000, share 0.1", [table], ["method"], every=True)


def paper() -> None:
    _, *others = product([1000, 2500, 5000], EFFICIENCY_BOUND)
    report("The paper's other cells", [paper_cell(*where, 500) for where in others], CELL)


def paper_settings() -> None:
    theirs = {"learners": "paper", "imputation_fit": "ratio", "cross_fit": "none"}
    cells = [(1000, 0.1, 1000), (2500, 0.3, 500)]
    tables = [paper_cell(*where, "theirs", **theirs) for where in cells]
    report("The paper's own configuration", tables, [*CELL, "method"], every=True)


def sampling() -> None:
    ways = {"estimated": {"sampling_prob": None}, "refined": {"refine_sampling": True}}
    tables = [
        paper_cell(n, share, 500, way, **ways[way]).assign(probabilities=way)
        for way in ways
        for n, share in [(1000, 0.1), (2500, 0.3)]
    ]
    report("Estimated and refined probabilities", tables, ["probabilities", *CELL])


def wilms_plasmode() -> None:
    data = wilms()
    data["rule"] = 1 + 0.5 * data["local"] + data["relapse"]
    settings = {"data": data, "rule": "rule", **WILMS_ROLES}
    tables = [
        run(f"wilms-{share}", studies.plasmode, 1000, validated_share=share, **settings).table
        for share in (0.1, 0.2)
    ]
    report("The Wilms data, rows resampled", tables, ["validated_share"])


def boosting() -> None:
    trees = LGBMRegressor(n_estimators=30, num_leaves=6, learning_rate=0.15, n_jobs=1, verbose=-1)
    table = paper_cell(1000, 0.2, 600, "boosting", learners=[Mean(), GLM(alpha=1.0), trees])
    report("Gradient boosting in the library", [table], CELL)


STUDIES = {study.__name__: study for study in (hardest, paper, paper_settings, sampling)}
STUDIES |= {study.__name__: study for study in (wilms_plasmode, boosting)}

if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, STUDIES)
    for chosen in OPTIONS.studies:
        STUDIES[chosen]()
