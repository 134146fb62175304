"""Rare shares beside an exact stratified interval, and the warning that charts are too few."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import Rng, flip, parse_options, show
from joblib import Memory, Parallel, delayed
from scipy.special import expit

import twophase

MISS_RATES = [0, 0.002, 0.005, 0.01, 0.015, 0.02, 0.03]
# Rows, the share flagged, and the charts read among the flagged and among the others.
REVIEWS = {
    "80 and 120 charts": (8000, 0.025, 80, 120),
    "every flag and 300 others": (15_000, 0.006, 15_000, 300),
    "250 at random": (6000, 0.04, 10, 240),
}
THIN = "Too few charts|so uneven|alone makes|has no validated"
THIN_STUDIES = {"rare arm": [100, 400], "long tail": [40, 150], "rare slips": [50, 150, 800]}
THIN_STUDIES |= {"few events": [120, 600], "plain mean": [100], "plain effect": [100]}


def exact_limits(rng: Rng, flag: Any, event: Any) -> tuple[float, float]:
    """Clopper and Pearson's in each stratum, joined by melding (Fay et al. 2015)."""

    def draws(values: Any) -> Any:
        yes, no = np.nansum(values), np.nansum(1 - values)
        return rng.beta([[yes + 1e-9], [yes + 1]], [[no + 1], [no + 1e-9]], (2, 5000))

    share = draws(1.0 * flag)[0]
    low, high = share * draws(event[flag]) + (1 - share) * draws(event[~flag])
    return np.quantile(low, 0.025), np.quantile(high, 0.975)


def rare_share(review: str, miss_rate: float, number: int) -> dict[str, Any]:
    """Only the treated have missed cases, so that the effect feels them in full."""
    rng = np.random.default_rng([number, round(1e4 * miss_rate), *review.encode()])
    n, flagged, *charts = REVIEWS[review]
    flag, a = rng.random(n) < flagged, rng.random(n) < 0.5
    prob = np.minimum(np.where(flag, charts[0] / flagged, charts[1] / (1 - flagged)) / n, 1)
    is_read, luck = rng.random(n) < prob, rng.random(n)
    data = pd.DataFrame({"flag": flag, "a": a, "prob": prob})
    for name, rate in {"event": miss_rate, "unequal": a * miss_rate}.items():
        data[name] = np.where(is_read, luck < np.where(flag, 0.85, rate), np.nan)
    options: dict[str, Any] = {"sampling_prob": "prob", "progress": False}
    roles: dict[str, Any] = {"outcome": "unequal", "treatment": "a", "outcome_proxy": "flag"}
    with warnings.catch_warnings(action="ignore"):
        share = twophase.mean(data, "event", proxy="flag", methods="eem", **options).effect()
        fit = twophase.estimate(data, **roles, covariates=[], methods="ensemble", **options)
    effect, missed = fit.effect(), (1 - flagged) * miss_rate
    low, high = exact_limits(rng, flag, data["event"].to_numpy())
    return {
        "review": review,
        "missed %": 100 * miss_rate,
        "share": share.ci_low <= 0.85 * flagged + missed <= share.ci_high,
        "effect": effect.ci_low <= missed <= effect.ci_high,
        "width": share.ci_high - share.ci_low,
        "exact": high - low,
    }


def thin_study(name: str, n_charts: int, number: int) -> dict[str, Any]:
    rng, n = np.random.default_rng([number, n_charts, *name.encode()]), 3000
    x, noise, truth = rng.normal(size=n), rng.normal(size=(2, n)), 0.5
    a = rng.binomial(1, expit(0.4 * x - (2.4 if name == "rare arm" else 0)))
    y = x + 0.5 * a + noise[0]
    record, hidden = y + noise[1], "y"
    if name == "long tail":
        y, record, truth = np.exp(1.1 * noise[0]), np.exp(noise.sum(axis=0)), np.exp(1.1**2 / 2)
    elif name == "rare slips":
        y, record, truth = x + 4 * flip(rng, np.zeros(n, int), 0, 0.02), x, 0.08
    elif name == "plain mean":
        y, record, truth = x + noise[0], x, 0
    elif name == "few events":
        y = record = rng.binomial(1, 0.01 + 0.02 * a + 0.04 * (x > 0.5))
        hidden, truth = "x", 0.02
    data = pd.DataFrame({"x": x, "a": a, "y": y, "record": record})
    data[hidden] = data[hidden].where(rng.random(n) < n_charts / n)
    options: dict[str, Any] = {"sampling_prob": n_charts / n, "progress": False}
    roles: dict[str, Any] = {"outcome": "y", "treatment": "a", "covariates": "x"}
    roles |= {"outcome_proxy": "record"} if hidden == "y" else {}
    key = {"study": name, "charts": n_charts}
    try:
        with warnings.catch_warnings(action="ignore"):
            if name in ("long tail", "rare slips", "plain mean"):
                fit: Any = twophase.mean(data, "y", proxy="record", methods="eem", **options)
            else:
                fit = twophase.estimate(data, **roles, methods="ensemble", **options)
    except ValueError:
        return key
    effect, said = fit.effect(), pd.Series(["", *fit.warnings])
    covered = effect.ci_low <= truth <= effect.ci_high
    return key | {"coverage %": 100.0 * covered, "warned %": 100.0 * said.str.contains(THIN).any()}


def run(work: Any, cells: list[Any]) -> pd.DataFrame:
    remembered, numbers = Memory(OPTIONS.checkpoints, verbose=0).cache(work), OPTIONS.replicates
    jobs = [delayed(remembered)(*cell, k) for cell in cells for k in range(numbers or 300)]
    return pd.DataFrame(Parallel(OPTIONS.jobs)(jobs))


def shares() -> None:
    rows = run(rare_share, [(review, rate) for review in REVIEWS for rate in MISS_RATES])
    groups = rows.groupby(["review", "missed %"], sort=False)
    table = (100 * groups[["share", "effect"]].mean()).add_suffix(": coverage %")
    table["median width / exact"] = groups["width"].median() / groups["exact"].median()
    show("Rare shares", table.reset_index())


def warning() -> None:
    rows = run(thin_study, [(name, n) for name, sizes in THIN_STUDIES.items() for n in sizes])
    groups = rows.groupby(["study", "charts"], sort=False)
    table = groups.mean().assign(refused=groups.size() - groups["warned %"].count())
    show("The warning", table.reset_index())


if __name__ == "__main__":
    STUDIES = {study.__name__: study for study in (shares, warning)}
    OPTIONS = parse_options(__doc__, STUDIES)
    for chosen in OPTIONS.studies:
        STUDIES[chosen]()
