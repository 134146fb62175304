"""A lottery of random studies: coverage, bias, width, refusals and faults, by trait.

python benchmarks/lottery.py --first 0 --count 500   # run it again to resume, or for the tables
python benchmarks/lottery.py --seed 17               # one study alone, with its fit or its error
"""

import argparse
import json
from itertools import combinations
from pathlib import Path
from pprint import pprint
from typing import Any

import numpy as np
import pandas as pd
from common import CHECKPOINTS, show
from joblib import Parallel, delayed
from lots.study import run_study
from scipy.special import ndtri
from tqdm import tqdm

_LEAST_OF_PAIR, _N_WORST = 30, 12
_NEAREST, _FARTHEST = 1e-3, 10  # errors count as these, if an interval is endless or has no width
_MEAN_LOG_NORMAL = -(np.euler_gamma + np.log(2)) / 2  # E log |Z|


def run(seeds: range, checkpoint: Path, n_jobs: int) -> list[dict[str, Any]]:
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    with checkpoint.open("a+") as file:
        file.seek(0)
        lines = [line for line in file if line.endswith("\n")]  # a kill may have cut the last
        file.truncate(sum(map(len, lines)))
        done = {study["seed"]: study for study in map(json.loads, lines)}
        wanted = [seed for seed in seeds if seed not in done]
        studies = Parallel(n_jobs, return_as="generator_unordered")(map(delayed(run_study), wanted))
        for study in tqdm(studies, total=len(wanted), disable=None):
            print(json.dumps(study), file=file, flush=True)
            done[study["seed"]] = study
    return [done[seed] for seed in seeds]


def scored(studies: list[dict[str, Any]], method: str = "default") -> pd.DataFrame:
    """A row for each study. ``z`` is its error in its own standard errors, and ``miss`` in those
    that its limit on that side implies. A tied quantile may be exactly right, with no width."""
    names = ["truth", "estimate", "ci_low", "ci_high", "se"]
    numbers = pd.DataFrame([study["answers"].get(method, {}) for study in studies], columns=names)
    truth, estimate, low, high, se = numbers.to_numpy(float).T
    has_interval = numbers.notna().all(axis=1).to_numpy()
    with np.errstate(all="ignore"):
        error = np.where(has_interval & (estimate != truth), estimate - truth, np.nan)
        reach = np.where(error > 0, estimate - low, high - estimate) / ndtri(0.975)
        z, miss = ((error / scale).clip(-_FARTHEST, _FARTHEST) for scale in (se, reach))
    is_refused = np.array([bool(study["refusal"]) for study in studies])
    columns = {
        "is_refused": is_refused,
        "is_undefined": ~has_interval & ~is_refused,
        "is_covered": np.where(has_interval, (low <= truth) & (truth <= high), np.nan),
        "z": np.where(has_interval & (estimate == truth), 0.0, z),
        "miss": miss,
    }
    return pd.DataFrame(columns, [study["seed"] for study in studies])


def figures(scores: pd.DataFrame) -> dict[str, Any]:
    """Both widths are 1 for honest normal intervals. A few that are far too narrow lower the
    first; a few that are far too wide raise the second, which is a geometric mean."""
    covered, z, miss = scores["is_covered"], scores["z"], scores["miss"].abs()
    return {
        "studies": len(scores),
        "coverage %": 100 * covered.mean(),
        "(MC error)": 100 * covered.sem(),
        "bias / SE": z.mean(),
        "(MC error) ": z.sem(),
        "width / RMSE": 1 / np.sqrt((miss**2).mean()),
        "typical width": np.exp(_MEAN_LOG_NORMAL - np.log(miss.clip(_NEAREST)).mean()),
        "refused %": 100 * scores["is_refused"].mean(),
        "no interval %": 100 * scores["is_undefined"].mean(),
    }


def by_traits(scores: pd.DataFrame, traits: pd.DataFrame, size: int) -> pd.DataFrame:
    rows = [
        {"trait": "; ".join(map(": ".join, zip(names, levels, strict=True)))} | figures(own)
        for names in combinations(traits, size)
        for levels, own in scores.groupby([traits[name] for name in names])
        if all(levels) and len(own) >= (_LEAST_OF_PAIR if size > 1 else 1)
    ]
    return pd.DataFrame(rows, columns=["trait", *figures(scores)]).set_index("trait").astype(float)


def report(studies: list[dict[str, Any]]) -> None:
    scores = scored(studies)
    traits = pd.DataFrame([study["traits"] for study in studies], scores.index)
    methods = dict.fromkeys(method for study in studies for method in study["answers"])
    overall = [{"method": "default"} | figures(scores)] + [
        {"method": name} | figures(scored([k for k in studies if name in k["answers"]], name))
        for name in list(methods)[1:]
    ]
    show("All studies, and other methods", pd.DataFrame(overall).round(2))
    show("By trait", by_traits(scores, traits, 1).round(2).reset_index())
    pairs = by_traits(scores, traits, 2)
    worst = {
        "bias": -pairs["bias / SE"].abs(),
        "coverage": pairs["coverage %"],
        "width": -pairs["typical width"],
        "refusals": -pairs["refused %"],
    }
    for name, order in worst.items():
        table = pairs.loc[order.nsmallest(_N_WORST).index].round(2).reset_index()
        show(f"Of {len(pairs):,} pairs with {_LEAST_OF_PAIR} studies, the worst for {name}", table)
    farthest = scores["miss"].abs().nlargest(_N_WORST).index
    table = traits[["call", "outcome", "estimand"]].join(scores[["z", "miss"]]).loc[farthest]
    show("The worst studies", table.round(1).reset_index(names="seed"))
    n_compared = sum(study["has_complete_answer"] for study in studies)
    print(f"\n{n_compared:,} studies had a complete-data answer to be compared with.")
    for title, found in {
        "Refusals": [(k["seed"], k["refusal"]) for k in studies if k["refusal"]],
        "Declined": [(k["seed"], reason) for k in studies for reason in k["declined"]],
        "Faults": [(k["seed"], fault) for k in studies for fault in k["faults"]],
    }.items():
        print(
            f"\n### {title}: {len(found)}\n", *(f"{k}: {text:.200}" for k, text in found), sep="\n"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--checkpoint", type=Path, default=CHECKPOINTS / "lottery.jsonl")
    options = parser.parse_args()
    if options.seed is not None:
        pprint(run_study(options.seed, is_shown=True), sort_dicts=False)
    else:
        seeds = range(options.first, options.first + options.count)
        report(run(seeds, options.checkpoint, options.jobs))
