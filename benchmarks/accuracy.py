"""Bias, RMSE and coverage of the estimators. Run it again to resume, or to print the tables."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import WILMS_ROLES, parse_options, readable, show, wilms
from generators import SHAPES, guideline, sharp_confounder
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


def cell(
    generator: Callable[..., Any], n: int, share: float, replicates: int, tag: str = "", **more: Any
) -> Study:
    name, grid = f"{generator.__name__}-{n}-{share}+{tag}", {"n": n, "validated_share": share}
    return run(name, studies.simulate, replicates, generator=generator, grid=grid, **more)


def paper_cell(n: int, share: float, replicates: int, tag: str = "", **more: Any) -> pd.DataFrame:
    table = cell(datasets.paper_simulation, n, share, replicates, tag, **more).table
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


def clinic() -> None:
    tables = [
        cell(datasets.clinic_cohort, 1310, share, 400).table for share in (0.1, 0.2, 0.3, 0.5)
    ]
    report("The simulated clinic", tables, CELL)


def wilms_plasmode() -> None:
    data = wilms()
    data["rule"] = 1 + 0.5 * data["local"] + data["relapse"]
    settings = {"data": data, "rule": "rule", **WILMS_ROLES}
    tables = [
        run(f"wilms-{share}", studies.plasmode, 1000, validated_share=share, **settings).table
        for share in (0.1, 0.2)
    ]
    report("The Wilms data, rows resampled", tables, ["validated_share"])


def coverage_by_standard_error(study: Study) -> pd.DataFrame:
    rows = study.replicates.query("method == 'ensemble' and error == ''")
    quarter = pd.qcut(rows["se"], 4, labels=["smallest", "second", "third", "largest"])
    columns = {
        "mean SE": rows["se"],
        "too high %": 100 * (rows["ci_low"] > rows["truth"]),
        "too low %": 100 * (rows["ci_high"] < rows["truth"]),
        "coverage %": 100 * rows["truth"].between(rows["ci_low"], rows["ci_high"]),
    }
    return pd.DataFrame(columns).groupby(quarter.rename("SE"), observed=True).mean().reset_index()


def unfriendly() -> None:
    done = {
        "curved surfaces": cell(datasets.curved_surfaces, 2000, 0.2, 500),
        "weak overlap": cell(datasets.weak_overlap, 2000, 0.2, 2500),
        "weak overlap, bound 0.05": cell(
            datasets.weak_overlap, 2000, 0.2, 500, "bound", propensity_bound=0.05
        ),
    }
    labelled = [study.table.assign(generator=name) for name, study in done.items()]
    report("Unfriendly generators", labelled, ["generator", "method"], every=True)
    show("Weak overlap, by quarter of the SE", coverage_by_standard_error(done["weak overlap"]))


def sharp() -> None:
    grid = {"shape": list(SHAPES)}
    study = run("sharp", studies.simulate, 600, generator=sharp_confounder, grid=grid)
    report("A confounder that acts abruptly", [study.table], ["shape", "method"], every=True)
    grid = {"outcome": ["binary", "continuous"]}
    study = run("guideline", studies.simulate, 600, generator=guideline, grid=grid)
    report("Three thresholds", [study.table], ["outcome", "method"], every=True)


def boosting() -> None:
    trees = LGBMRegressor(n_estimators=30, num_leaves=6, learning_rate=0.15, n_jobs=1, verbose=-1)
    table = paper_cell(1000, 0.2, 600, "boosting", learners=[Mean(), GLM(alpha=1.0), trees])
    report("Gradient boosting in the library", [table], CELL)


STUDIES = {study.__name__: study for study in (hardest, paper, paper_settings, sampling)}
STUDIES |= {
    study.__name__: study for study in (clinic, wilms_plasmode, unfriendly, sharp, boosting)
}

if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, STUDIES)
    for chosen in OPTIONS.studies:
        STUDIES[chosen]()
