"""Before any chart is read: the promises of `sample_size`, and the intervals of `adjusted`."""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import Rng, flip, parse_options, show
from joblib import Parallel, delayed
from scipy import special

import twophase
from twophase import ErrorRates
from twophase.design import sample_size

N_ROWS, TREATED, RATIO = 10_000, 0.3, 1.5
Setting = tuple[str, float, str, float]  # the estimand, the risk, the records, and the confounding


def assumptions(estimand: str, risk: float, records: str) -> dict[str, Any]:
    """Good records have a PPV near 90%. Poor ones have one near 55%, and misplace arms too."""
    found, false = (0.9, 0.1 * risk) if records == "good" else (0.7, 0.6 * risk)
    assumed = {"n": N_ROWS, "risk": risk, "outcome": ErrorRates(found, 1 - false)}
    if estimand in ("ate", "risk_ratio"):
        assumed |= {"risk_ratio": 1 + (RATIO - 1) * (0.05 / risk) ** 0.6, "treated_share": TREATED}
        assumed |= {"treatment": ErrorRates(0.9, 0.95)} if records == "poor" else {}
    return assumed | {"estimand": estimand}


def cohort(rng: Rng, assumed: dict[str, Any], confounding: float) -> pd.DataFrame:
    """x moves the log odds of treatment by ``confounding`` for each of its SDs, and the risk."""
    x = rng.normal(size=N_ROWS)
    odds = special.logit(TREATED) * np.sqrt(1 + 0.35 * confounding**2) + confounding * x
    a = 1 * (rng.random(N_ROWS) < special.expit(odds))
    risk = (
        assumed["risk"] * assumed.get("risk_ratio", 1) ** a * (1 + 0.4 * np.tanh(confounding * x))
    )
    data = pd.DataFrame({"x": x, "a": a, "y": 1 * (rng.random(N_ROWS) < risk)})
    for role, name in (("outcome", "y"), ("treatment", "a")):
        rates = assumed.get(role, ErrorRates(1, 1))
        data[role] = flip(rng, data[name], 1 - rates.sensitivity, 1 - rates.specificity)
    return data


def study(setting: Setting, budget: int, seed: int) -> tuple[float, bool]:
    """The width, and whether the interval leaves out no effect."""
    rng, assumed = np.random.default_rng([46, seed]), assumptions(*setting[:3])
    data, cells = cohort(rng, assumed, setting[3]), sample_size(**assumed).allocation(budget)
    strata = list(cells.index.names)
    wanted = data.join(cells["to_validate"], on=strata)["to_validate"]
    is_read = data.groupby(strata).cumcount() < wanted  # the rows are in random order
    hidden = ["y", "a"] if "treatment" in assumed else ["y"]
    data = data.assign(**{name: data[name].where(is_read) for name in hidden})
    options: dict[str, Any] = {"strata": strata, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        if "risk_ratio" in assumed:
            options |= {"outcome_proxy": "outcome", "methods": "ensemble", "estimands": setting[0]}
            options |= {"treatment_proxy": "treatment"} if "treatment" in assumed else {}
            fit = twophase.estimate(data, outcome="y", treatment="a", covariates="x", **options)
            effect = fit.effect(setting[0])
        elif setting[0] == "prevalence":
            effect = twophase.mean(data, "y", proxy="outcome", **options).effect()
        else:
            effect = twophase.accuracy(data, "y", proxy="outcome", **options).effect(setting[0])
    limits = [effect.ci_low, effect.ci_high]
    return np.ptp(np.log(limits) if effect.scale == "log" else limits), effect.p_value < 0.05


def promises(title: str, settings: list[Setting]) -> None:
    """The wanted width is twice that with every chart read; for a prevalence, three times."""
    rows = []
    for setting in settings:
        size = sample_size(**assumptions(*setting[:3]))
        is_comparison = setting[0] in ("ate", "risk_ratio")
        promised = size.curve([N_ROWS])["width"].item() * (3 if setting[0] == "prevalence" else 2)
        budget = int(size.budget_for(promised))
        seeds = range(OPTIONS.replicates or (400 if is_comparison else 100))
        found = np.array(Parallel(OPTIONS.jobs)(delayed(study)(setting, budget, k) for k in seeds))
        power = [100 * size.power(budget), 100 * found[:, 1].mean()] if is_comparison else ["-"] * 2
        rows.append([*setting, budget, np.nanmedian(found[:, 0]) / promised, *power])
    columns = ["estimand", "risk", "records", "confounding", "charts", "median width / promised"]
    show(title, pd.DataFrame(rows, columns=[*columns, "promised power %", "power %"]))


def is_covered(risk: float, n_charts: int, is_ppv: bool, seed: int) -> list[float]:
    """For a prevalence, a difference and a ratio; NaN if the rates are refused."""
    rng, (found, cleared) = np.random.default_rng([47, seed]), (0.8, 1 - 0.2 * risk)
    a = rng.integers(2, size=2000)
    y = rng.random(2000) < risk * (1 + 0.5 * a)
    data = pd.DataFrame({"a": a, "code": flip(rng, 1 * y, 1 - found, 1 - cleared)})
    half, means = n_charts // 2, risk * np.array([1.25, 1.5, 1])
    second = {"specificity": (rng.binomial(half, cleared), half)}
    by_arm = {}
    if is_ppv:  # which differs with the risk
        ppv = found * means / (found * means + (1 - cleared) * (1 - means))
        second, *others = (
            {"ppv": (rng.binomial(half + k, p), half + k)} for k, p in enumerate(ppv)
        )
        by_arm = dict(zip((1, 0), others, strict=True))
    first = {"sensitivity": (rng.binomial(half, found), half)}
    rates = ErrorRates(**first, **second)
    of_arms = {arm: ErrorRates(**first, **own) for arm, own in by_arm.items()} or rates
    fit = twophase.estimate(data, outcome="code", treatment="a", covariates=[], methods="ipw")
    calls = [
        (lambda: twophase.mean(data, "code", methods="ipw").adjusted(rates), means[0]),
        (lambda: fit.adjusted(of_arms), 0.5 * risk),
        (lambda: fit.adjusted(of_arms, "risk_ratio"), 1.5),
    ]
    covered = []
    for call, truth in calls:
        try:
            effect = call()
            covered.append(float(effect.ci_low <= truth <= effect.ci_high))
        except ValueError:
            covered.append(np.nan)
    return covered


def adjusted() -> None:
    rows, seeds = [], range(OPTIONS.replicates or 400)
    for setting in product((0.05, 0.3), (50, 500), (False, True)):
        found = np.array(Parallel(OPTIONS.jobs)(delayed(is_covered)(*setting, k) for k in seeds))
        rows.append([*setting, *100 * np.nanmean(found, axis=0), 100 * np.isnan(found).mean()])
    columns = ["risk", "charts", "by PPV", "prevalence", "difference", "ratio", "refused"]
    show("Rates from another study: coverage %", pd.DataFrame(rows, columns=columns))


GRID = list(product((0.01, 0.05, 0.3), ("good", "poor"), [0.0]))
STUDIES = {
    "shares": lambda: promises(
        "One group", [(name, *k) for name in ("prevalence", "sensitivity", "ppv") for k in GRID]
    ),
    "arms": lambda: promises("Two arms", [("ate", *k) for k in GRID]),
    "ratio": lambda: promises("A ratio", [("risk_ratio", *k) for k in GRID[2:4]]),
    "confounding": lambda: promises(
        "Confounding", [("ate", 0.05, "good", k) for k in (0.5, 1, 1.5)]
    ),
    "adjusted": adjusted,
}

if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, STUDIES)
    for name in OPTIONS.studies:
        STUDIES[name]()
