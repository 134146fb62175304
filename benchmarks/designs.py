"""Bias and coverage under each kind of design, and for each estimand, against a known truth."""

from dataclasses import replace
from typing import Any

import generators
import numpy as np
import pandas as pd
from common import parse_options, readable, show
from joblib import Memory, Parallel, delayed

import twophase
from twophase.datasets import Dataset, clinic_cohort, paper_simulation

N_ROWS, SHARE = 1500, 0.3
NO_PROXIES = {"outcome_proxy": None, "treatment_proxy": None}


def hide(
    base: Dataset, data: pd.DataFrame, validated: Any, names: list[str], **roles: Any
) -> Dataset:
    hidden = data.assign(**{name: data[name].where(validated) for name in names})
    return Dataset(hidden, base.roles | roles, base.truth)


def generate(design: str, random_state: int) -> Dataset:
    rng = np.random.default_rng(random_state)
    base = paper_simulation(N_ROWS, SHARE, rng)
    data, drawn = base.complete.assign(kappa=base.data["kappa"]), base.data["y"].notna()

    def redraw(prob: Any, names: list[str], **roles: Any) -> Dataset:
        return hide(base, data.assign(kappa=prob), rng.random(N_ROWS) < prob, names, **roles)

    match design:
        case "outcome only":
            return hide(base, data, drawn, ["y"])
        case "treatment only":
            return hide(base, data, drawn, ["a"])
        case "covariate too, with proxies":
            data["x3_star"] = data["x3"] + rng.normal(0, 0.2, N_ROWS)
            return hide(base, data, drawn, ["y", "a", "x3"], covariate_proxies={"x3": "x3_star"})
        case "covariate only, no proxy":
            return redraw(0.2 + 0.2 * data["a"], ["x3"], **NO_PROXIES)
        case "outcome and treatment, no proxies":
            return redraw(0.15 + 0.3 * data["x1"], ["y", "a"], **NO_PROXIES)
        case "certain and tiny probabilities":
            extremes = [data["y_star"] > 4, data["x1"] < 0.1]
            return redraw(np.select(extremes, [1, 0.02], 0.25), ["y", "a"])
        case "fixed-size strata":
            data["high"] = data["y_star"] > 2
            strata = ["high", "a_star"]
            chosen = data.index.isin(data.groupby(strata).sample(100, random_state=rng).index)
            return hide(base, data, chosen, ["y", "a"], strata=strata, sampling_prob=None)
        case "case-control":
            base = clinic_cohort(random_state=rng)
            cases = base.complete["event_ehr"] == 1
            chosen = cases | cases.index.isin(cases[~cases].sample(250, random_state=rng).index)
            roles = {"strata": "event_ehr", "sampling_prob": None}
            return hide(base, base.complete, chosen, ["event", "early_art"], **roles)
        case "clusters" | "clusters ignored":
            data["site"] = np.arange(N_ROWS) // 25
            level, effect = rng.normal(0, 1, (2, N_ROWS // 25))[:, data["site"]]
            data[["y", "y_star"]] += (level + effect * data["a"]).to_numpy()[:, None]
            return redraw(SHARE, ["y", "a"], cluster="site" if design == "clusters" else None)
    raise ValueError(f"unknown design {design!r}")


DESIGNS = [
    "outcome only",
    "treatment only",
    "covariate too, with proxies",
    "covariate only, no proxy",
    "outcome and treatment, no proxies",
    "certain and tiny probabilities",
    "fixed-size strata",
    "case-control",
    "clusters",
    "clusters ignored",
]


def run(name: str, generator: Any, grid: dict[str, Any], **settings: Any) -> pd.DataFrame:
    return twophase.studies.simulate(
        generator,
        grid,
        n_replicates=OPTIONS.replicates or 300,
        checkpoint=OPTIONS.checkpoints / f"{name}.jsonl",
        n_jobs=OPTIONS.jobs,
        **settings,
    ).table


def designs() -> None:
    table = run("designs", generate, {"design": DESIGNS}, methods=["ensemble", "ipw"])
    show("Designs", readable(table, ["design", "method"]))


def estimands() -> None:
    cases = {
        paper_simulation: (N_ROWS, ["ate", "att", "atc"]),
        clinic_cohort: (1310, ["risk_ratio", "odds_ratio", "att"]),
    }
    for generator, (n, names) in cases.items():
        table = run(
            f"estimands-{generator.__name__}",
            generator,
            {"n": n, "validated_share": SHARE},
            estimands=names,
            methods=["ensemble", "tmle", "ipw", "raking"],
        )
        show(f"Estimands: {generator.__name__}", readable(table, ["estimand", "method"]))


def arms() -> None:
    grid = {"n_arms": [3, 5], "outcome": ["continuous", "binary"]}
    table = run("arms", generators.several_arms, grid, methods=["ensemble", "tmle"])
    show("Several arms", readable(table, ["n_arms", "outcome", "arm", "method"]))


def survey() -> None:
    table = run(
        "survey", generators.survey, {"weighted": [True, False]}, methods=["ensemble", "ipw"]
    )
    show("A survey with informative selection", readable(table, ["weighted", "method"]))
    grid = {"outcome": ["binary", "continuous"]}
    table = run("oversampled", generators.oversampled, grid, methods=["ensemble"])
    show("A survey that oversamples a minority", readable(table, ["outcome"]))


def lost() -> None:
    grid, names = {"design": ["known", "strata", "everyone"]}, ["ate", "mean_control"]
    table = run("lost", generators.lost_charts, grid, methods=["ensemble"], estimands=names)
    show("Lost charts", readable(table, ["design", "estimand"]))


def subgroup_replicate(seed: int) -> list[dict[str, Any]]:
    """The effect is 1 + x1 + x2 + x3, so it differs by 0.5 between the halves of x1."""
    rng = np.random.default_rng(seed)
    base = paper_simulation(N_ROWS, SHARE, rng)
    data = base.data.assign(half=base.data["x1"] > 0.5, coin=rng.integers(0, 2, N_ROWS))
    base = replace(base, roles=base.roles | {"covariates": ["x1", "x2", "x3", "coin"]})
    fit = twophase.estimate(data, **base.roles, methods="ensemble", estimands="ate")
    rows = []
    for column, truths in (("half", [2.25, 2.75]), ("coin", [2.5, 2.5])):
        result = fit.subgroups(column)
        for truth, (level, row) in zip(truths, result.table.iterrows(), strict=True):
            rows.append(
                {
                    "subgroup": f"{column} = {level}",
                    "bias": row["estimate"] - truth,
                    "coverage %": 100.0 * (row["ci_low"] <= truth <= row["ci_high"]),
                    "test rejects %": 100.0 * (result.p_value < 0.05),
                }
            )
    return rows


def subgroups() -> None:
    remembered = Memory(OPTIONS.checkpoints, verbose=0).cache(subgroup_replicate)
    done = Parallel(OPTIONS.jobs)(delayed(remembered)(k) for k in range(OPTIONS.replicates or 300))
    groups = pd.DataFrame([row for rows in done for row in rows]).groupby("subgroup", sort=False)
    table = groups.mean().map("{:.3g}".format) + groups.sem().map(" ({:.2g})".format)
    show(f"Subgroups, {len(done)} data sets", table.reset_index())


STUDIES = {study.__name__: study for study in (designs, estimands, arms, survey, lost, subgroups)}

if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, STUDIES)
    for chosen in OPTIONS.studies:
        STUDIES[chosen]()
