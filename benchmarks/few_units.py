"""Intervals when a few clusters or charts carry the variance, and how far a seed moves them."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import Rng, flip, parse_options, show
from joblib import Memory, Parallel, delayed
from lots.reviews import review
from lots.study import draw_study
from scipy.special import expit, logit, ndtri

import twophase

Answer = tuple[twophase.Effect, float]  # with its truth


def reviewed(rng: Rng, chance: Any, hidden: str, **columns: Any) -> pd.DataFrame:
    data = pd.DataFrame(columns).assign(p=chance)
    is_read = rng.random(len(data)) < chance
    return data.assign(**{name: data[name].where(is_read) for name in hidden})


def effect_of(data: pd.DataFrame, covariates: Any, method: str = "ensemble", **more: Any) -> Any:
    roles = {"outcome": "y", "treatment": "a", "covariates": covariates, "estimands": "ate"}
    roles |= {
        f"{role}_proxy": k for role, k in [("outcome", "yr"), ("treatment", "ar")] if k in data
    }
    return twophase.estimate(data, **roles | more, sampling_prob="p", methods=method).effect()


def small_sites(chance: float, rng: Rng) -> Answer:
    site = np.arange(3000) // 6
    level, x = rng.normal(size=500)[site], rng.normal(size=3000)
    a = rng.binomial(1, expit(level))
    y = rng.normal(level + (x + a) / 2)
    data = reviewed(rng, chance, "y", site=pd.Categorical(site), x=x, a=a, y=y)
    return effect_of(data, ["x", "site"]), 0.5


def clusters(sizes: Any, n_treated: int, rng: Rng) -> Answer:
    unit = np.repeat(np.arange(len(sizes)), sizes)
    a, x = 1 * (rng.permutation(len(sizes)) < n_treated)[unit], rng.normal(size=len(unit))
    y = rng.normal(x / 2 + 0.3 * (a + rng.normal(size=len(sizes))[unit]))
    data = reviewed(rng, 0.25, "y", unit=unit, a=a, x=x, y=y, yr=rng.normal(y, 0.5))
    options: dict[str, Any] = {"proxies": {"y": "yr"}, "sampling_prob": "p", "cluster": "unit"}
    return twophase.regress("y ~ a + x", data, **options, methods="raking").effect("a"), 0.3


def missed_events(has_time: bool, rng: Rng) -> Answer:
    """The flags are all true, and miss an event in 2% of the other treated rows."""
    a, flag = rng.integers(2, size=5000), rng.random(5000) < 0.07
    y, when = flag | (rng.random(5000) < 0.02 * a), rng.random(5000)
    times = {"t": np.where(y, when, 2), "tr": np.where(flag, when, 2)}
    data = reviewed(rng, np.where(flag, 0.5, 0.025), "yt", a=a, y=1 * y, yr=1 * flag, **times)
    if has_time:
        return effect_of(data, [], time="t", time_proxy="tr", horizon=1.5), 0.93 * 0.02
    options: dict[str, Any] = {"family": "binomial", "proxies": {"y": "yr"}, "sampling_prob": "p"}
    fit = twophase.regress("y ~ a", data, **options, methods="raking")
    return fit.effect("a"), logit(0.07 + 0.93 * 0.02) - logit(0.07)


def heavy_charts(rng: Rng) -> Answer:
    record, is_far = rng.normal(size=4000), rng.random(4000) < 0.25
    y = rng.normal(record, 0.5 + 1.5 * is_far)
    data = reviewed(rng, np.where(is_far, 0.007, 0.15), "y", y=y, yr=record, far=is_far)
    options: dict[str, Any] = {"proxy": "yr", "auxiliary": "far", "sampling_prob": "p"}
    return twophase.mean(data, "y", **options, methods="eem").effect(), 0.0


def few_exposed(rng: Rng) -> Answer:
    data = pd.DataFrame({"a": 1 * (np.arange(400) < 5), "y": rng.normal(size=400)})
    return twophase.regress("y ~ a", data).effect("a"), 0.0


def far_records(n_charts: int, rng: Rng) -> Answer:
    record = rng.normal(size=3000)
    y = rng.normal(record, 0.2) + rng.exponential(10, 3000) * (rng.random(3000) < 0.02)
    data = reviewed(rng, n_charts / 3000, "y", y=y, yr=record)
    return twophase.mean(data, "y", proxy="yr", sampling_prob="p", methods="eem").effect(), 0.2


def rule(rng: Rng) -> Answer:
    age, marker, x = rng.normal(62, 12, 2000), rng.lognormal(size=2000), rng.normal(size=2000)
    is_hit = (age > 68) & (marker > 1.8)
    a = rng.binomial(1, expit(2.5 * is_hit + 0.3 * x - 1.2))
    y = rng.normal(a / 2 + is_hit + 0.02 * age + 0.4 * x)
    columns = {"a": a, "y": y, "ar": flip(rng, a, 0.15, 0.03), "yr": rng.normal(y)}
    data = reviewed(rng, 0.15, "ay", age=age, marker=marker, x=x, **columns)
    return effect_of(data, ["age", "marker", "x"]), 0.5


def uncommon_drug(method: str, rng: Rng) -> Answer:
    covariates = dict(zip("cdefgh", rng.normal(size=(6, 4000)), strict=True))
    severity = sum(covariates[k] for k in "cdef") / 2
    a = rng.binomial(1, expit(severity - 3.2))
    y = rng.normal(a * (0.5 + 0.7 * severity) + 1.5 * severity)
    columns = {"a": a, "y": y, "ar": flip(rng, a, 0.15, 0.02), "yr": rng.normal(y)}
    return effect_of(
        reviewed(rng, 0.075, "ay", **covariates, **columns), [*covariates], method
    ), 0.5


def small_review(rng: Rng) -> Answer:
    study = twophase.datasets.clinic_cohort(1310, 0.1, random_state=rng)
    fit = twophase.estimate(study.data, **study.roles, methods="ensemble", estimands="ate")
    return fit.effect(), study.truth["ate"]


_UNEQUAL = (130 * np.exp(ndtri(np.arange(0.05, 1, 0.1)))).astype(int)
KINDS: dict[str, Callable[[Rng], Answer]] = {
    "500 confounding sites of six, complete data": partial(small_sites, 1.0),
    "the same, a fifth validated, no record": partial(small_sites, 0.2),
    "missed events, time to event": partial(missed_events, True),
    "missed events, regression": partial(missed_events, False),
    "ten unequal clusters": partial(clusters, _UNEQUAL, 5),
    "four treated clusters of 40": partial(clusters, [50] * 40, 4),
    "seven heavy charts": heavy_charts,
    "five exposed rows": few_exposed,
    **{f"2% of records far off, {k} charts": partial(far_records, k) for k in (400, 150, 50)},
    "a rule on two covariates": rule,
    "an uncommon drug": partial(uncommon_drug, "ensemble"),
    "the same, by eem": partial(uncommon_drug, "eem"),
    "a rare event, 131 charts": small_review,
}


def replicate(kind: str, number: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        try:
            effect, truth = KINDS[kind](np.random.default_rng([number, 1]))
        except ValueError:
            return {"study": kind}
    low, high = effect.ci_low - truth, effect.ci_high - truth
    numbers = {"error": effect.estimate - truth, "covered": 100.0 * (low <= 0 <= high)}
    return {"study": kind, "width": high - low} | numbers


def coverage() -> None:
    def figures(own: pd.DataFrame) -> dict[str, Any]:
        error, covered = own["error"], own["covered"]
        return {
            "coverage %": f"{covered.mean():.1f} ({covered.sem():.1f})",
            "bias / SD": round(error.mean() / error.std(), 2),
            "width / RMSE": round(own["width"].median() / 3.92 / np.sqrt((error**2).mean()), 2),
            "refused": error.isna().sum(),
        }

    rows = run(replicate, [(k, n) for k in KINDS for n in range(OPTIONS.replicates or 300)])
    table = [{"study": kind} | figures(own) for kind, own in rows.groupby("study", sort=False)]
    show("Few units", pd.DataFrame(table))


def moves(seed: int) -> dict[str, Any]:
    """How far a limit of one of the lottery's studies moves, in standard errors."""
    question, _, cohort, rng = draw_study(seed)
    lead = {"estimate": "ensemble", "regress": "raking", "mean": "eem"}
    method = lead.get(question.traits.call, "onestep_weighting")

    def numbers(data: pd.DataFrame, random_state: int) -> list[float]:
        effect = question.answer(
            question.fit(data, **design, methods=method, random_state=random_state)
        )
        limits = [effect.ci_low, effect.ci_high]
        return [effect.se, *(np.log(limits) if effect.scale == "log" else limits)]

    with warnings.catch_warnings(action="ignore"):
        try:
            data, design = review(question, cohort, rng)
            found = [numbers(data, 0), numbers(data.sample(frac=1, random_state=seed), 1)]
        except ValueError:
            return {}
        if not np.allclose(*found, rtol=1e-6, equal_nan=True):  # or else nothing was random
            found += [numbers(data, k) for k in (2, 3)]
        se, *limits = np.transpose(found)
        return {"move": np.nan_to_num(np.ptp(limits, axis=1) / np.median(se)).max()}


def seeds() -> None:
    move = run(moves, [(300_000 + k,) for k in range(OPTIONS.replicates or 400)])["move"].dropna()
    shares = {f"over {size} SE, %": 100 * (move > size).mean() for size in (0.001, 0.5)}
    show("Four seeds", pd.DataFrame([{"studies": len(move), **shares, "most": move.max()}]))


def run(work: Any, jobs: list[Any]) -> pd.DataFrame:
    remembered = Memory(OPTIONS.checkpoints, verbose=0).cache(work)
    return pd.DataFrame(Parallel(OPTIONS.jobs)(delayed(remembered)(*job) for job in jobs))


if __name__ == "__main__":
    STUDIES = {study.__name__: study for study in (coverage, seeds)}
    OPTIONS = parse_options(__doc__, STUDIES)
    for chosen in OPTIONS.studies:
        STUDIES[chosen]()
