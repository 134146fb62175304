"""Simulated studies that are untidy in one way each.

A variant number draws a study's parameters, so that variants which no choice was tuned on can
judge the result. Variant 0 is for tuning.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from twophase import datasets
from twophase.datasets import Dataset

VALIDATED = (250, 100, 200, 400)  # by variant, in turn
ROLES = {
    "outcome": "y",
    "treatment": "a",
    "outcome_proxy": "y_star",
    "treatment_proxy": "a_star",
    "sampling_prob": "kappa",
}
Rng = np.random.Generator


@dataclass
class Cohort:
    """Every row's values, its own expected effect, and how much reviewers favour it."""

    covariates: dict[str, Any]
    a: Any
    y: Any
    a_star: Any
    y_star: Any
    effect: Any
    appeal: Any
    fixed_prob: Any = np.nan


def flip(rng: Rng, values: Any, missed: Any, invented: Any) -> Any:
    wrong = rng.random(len(values)) < np.where(values == 1, missed, invented)
    return np.where(wrong, 1 - values, values)


def normals(rng: Rng, n: int, count: int) -> tuple[Any, dict[str, Any]]:
    x = rng.normal(size=(count, n))
    return x, {f"x{j}": column for j, column in enumerate(x)}


def events(rng: Rng, a: Any, log_odds: Any, shift: float) -> tuple[Any, Any]:
    return rng.binomial(1, expit(log_odds + shift * a)), expit(log_odds + shift) - expit(log_odds)


def cases_reviewed(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    x, covariates = normals(rng, n, 3)
    a = rng.binomial(1, expit(pick(-0.8, 0) + pick(0.4, 0.8) * x[0] - 0.3 * x[1]))
    y, effect = events(rng, a, pick(-3, -2.6) + 0.6 * x[0] + 0.3 * x[2], pick(0.5, 1))
    y_star = flip(rng, y, pick(0.05, 0.15), pick(0.01, 0.03))
    fixed = np.where(y_star == 1, 1 - 10 ** pick(-3.3, -2), np.nan)
    a_star = flip(rng, a, pick(0.05, 0.15), pick(0.03, 0.1))
    return Cohort(covariates, a, y, a_star, y_star, effect, np.ones(n), fixed)


def viral_load(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    z, covariates = normals(rng, n, 3)
    covariates["x0"] = np.round(np.exp(8 + pick(1.5, 3) * z[0]))
    covariates["x1"] = np.exp(pick(0.8, 1.6) * z[1])
    a = rng.binomial(1, expit(-0.2 + pick(0.6, 1) * z[0] - 0.4 * z[1]))
    effect = 1 + pick(0, 0.4) * z[0]
    y = pick(1, 1.5) * z[0] - 0.6 * z[1] + 0.4 * z[2] + a * effect + rng.normal(0, 1.3, n)
    y_star = y + pick(0, 0.5) * a + rng.normal(0, pick(0.5, 1), n)
    a_star = flip(rng, a, pick(0.05, 0.15), pick(0.05, 0.15))
    return Cohort(covariates, a, y, a_star, y_star, effect, 1 + a_star + (y_star > 1))


def few_treated(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    x, covariates = normals(rng, n, 4)
    a = rng.binomial(1, expit(pick(-2.8, -2.4) + pick(0.4, 0.7) * x[0] + 0.3 * x[1]))
    a_star = flip(rng, a, pick(0.1, 0.2), pick(0.01, 0.03))
    if pick(0, 1) < 0.5:
        y, effect = events(rng, a, -1.2 + 0.6 * x[0] - 0.4 * x[2], pick(0.3, 0.8))
        y_star = flip(rng, y, pick(0.1, 0.2), pick(0.03, 0.08))
    else:
        effect = 1 + 0.3 * x[1]
        y = x[0] + 0.5 * x[1] - 0.5 * x[2] + a * effect + rng.normal(size=n)
        y_star = y + 0.3 * a + rng.normal(0, pick(0.5, 1), n)
    return Cohort(covariates, a, y, a_star, y_star, effect, 1 + pick(1, 4) * a_star)


def good_records(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    x, covariates = normals(rng, n, 3)
    a = rng.binomial(1, expit(-0.3 + pick(0.3, 0.7) * x[0] + 0.3 * x[1]))
    y, effect = events(rng, a, pick(-3.4, -2.9) + 0.5 * x[0] - 0.3 * x[2], pick(0.2, 0.7))
    y_star = flip(rng, y, pick(0.03, 0.08), pick(0.004, 0.012))
    a_star = flip(rng, a, pick(0.01, 0.04), pick(0.01, 0.03))
    return Cohort(covariates, a, y, a_star, y_star, effect, 1 + pick(2, 6) * y_star)


def rare_diagnoses(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    x, covariates = normals(rng, n, 3)
    frailty = 0.6 * x[0] + 0.8 * rng.normal(size=n)
    codes = rng.binomial(1, expit(pick(-4.6, -2, 27)[:, None] + 0.6 * frailty))
    covariates |= {f"dx{j}": column for j, column in enumerate(codes)}
    harm = pick(0, 0.8, 27)
    a = rng.binomial(1, expit(-1 + 0.3 * x[0] + (0.6 * harm + pick(-0.2, 0.3, 27)) @ codes))
    y, effect = events(rng, a, pick(-2.4, -1.8) + 0.3 * x[0] + 0.2 * x[1] + harm @ codes, 0.4)
    y_star = flip(rng, y, pick(0.1, 0.2), pick(0.03, 0.08) + 0.03 * a)
    a_star = flip(rng, a, pick(0.05, 0.12), pick(0.03, 0.08))
    return Cohort(covariates, a, y, a_star, y_star, effect, 1 + 0.5 * a_star + y_star)


def costs(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    x, covariates = normals(rng, n, 3)
    covariates["x1"] = np.where(x[1] > -0.5, np.exp(7 + 1.2 * x[1]), 0)  # last year's cost
    past = np.maximum(x[1], -0.5)
    a = rng.binomial(1, expit(-0.4 + 0.4 * x[0] + pick(0.3, 0.7) * past))
    uses_care = expit(pick(-0.6, 0.4) + 0.4 * x[0] + 0.5 * past)
    level, gain, spread = np.exp(7 + 0.25 * x[0] + 0.35 * past), pick(0.2, 0.4), pick(0.7, 1.1)
    y = rng.binomial(1, uses_care) * level * rng.lognormal(gain * a - spread**2 / 2, spread)
    y_star = y * rng.lognormal(0.1 * a, pick(0.2, 0.4)) * (rng.random(n) > pick(0.03, 0.1))
    a_star = flip(rng, a, pick(0.05, 0.12), pick(0.03, 0.08))
    effect = uses_care * level * np.expm1(gain)
    return Cohort(covariates, a, y, a_star, y_star, effect, 1 + pick(1, 3) * (y_star > 2000))


def slipped_decimals(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    x, covariates = normals(rng, n, 3)
    a = rng.binomial(1, expit(pick(0.4, 0.8) * x[0] - 0.3 * x[2]))
    effect = np.full(n, pick(-6, -2))
    y = 80 + 7 * x[0] + 4 * x[1] + a * effect + rng.normal(0, 9, n)
    slip = rng.choice([0.1, 10, 100], n, p=[0.45, 0.45, 0.1])
    y_star = (y + rng.normal(0, pick(2, 5), n)) * np.where(
        rng.random(n) < pick(0.01, 0.06), slip, 1
    )
    a_star = flip(rng, a, pick(0.05, 0.12), pick(0.03, 0.1))
    return Cohort(covariates, a, y, a_star, y_star, effect, 1 + 0.5 * a_star)


def one_bad_site(rng: Rng, pick: Callable[..., Any], n: int) -> Cohort:
    x, covariates = normals(rng, n, 2)
    site = rng.choice(8, n, p=(size := pick(1, 3, 8)) / size.sum())
    covariates["site"] = np.array(list("ABCDEFGH"))[site]
    a = rng.binomial(1, expit(0.5 * x[0] + pick(-0.6, 0.6, 8)[site]))
    y, effect = events(rng, a, -1.5 + 0.6 * x[0] + 0.3 * x[1] + pick(-0.4, 0.4, 8)[site], 0.5)
    is_bad = site == 0
    y_star = flip(rng, y, 0.05 + pick(0.2, 0.5) * is_bad, 0.02 + pick(0.2, 0.5) * is_bad * a)
    a_star = flip(rng, a, 0.04 + pick(0.2, 0.4) * is_bad, 0.03 + pick(0.1, 0.3) * is_bad)
    return Cohort(covariates, a, y, a_star, y_star, effect, 1 + 0.5 * a_star + y_star)


KINDS = {
    kind.__name__: kind
    for kind in (
        cases_reviewed,
        viral_load,
        few_treated,
        good_records,
        rare_diagnoses,
        costs,
        slipped_decimals,
        one_bad_site,
    )
}


def draw_cohort(kind: str, variant: int, rng: Rng, n: int) -> Cohort:
    return KINDS[kind](rng, np.random.default_rng([variant, *kind.encode()]).uniform, n)


@cache
def true_effect(kind: str, variant: int) -> float:
    return float(draw_cohort(kind, variant, np.random.default_rng(0), 400_000).effect.mean())


def untidy(kind: str, variant: int, random_state: Any) -> Dataset:
    rng, n_validated = np.random.default_rng(random_state), VALIDATED[variant % len(VALIDATED)]
    # Where all cases are reviewed, the cohort's size sets their number.
    n = 5 * n_validated if kind == "cases_reviewed" else 1000 + 5 * n_validated
    cohort = draw_cohort(kind, variant, rng, n)
    fixed = np.broadcast_to(cohort.fixed_prob, n)
    free = np.isnan(fixed)
    scale = (n_validated - np.nansum(fixed)) / cohort.appeal[free].sum()
    prob = np.where(free, np.minimum(scale * cohort.appeal, 1), fixed)
    values = {name: getattr(cohort, name) for name in ("a", "y", "a_star", "y_star")}
    complete = pd.DataFrame(cohort.covariates | values)
    validated = rng.random(n) < prob
    data = complete.assign(**{k: complete[k].where(validated) for k in "ay"}, kappa=prob)
    roles = ROLES | {"covariates": list(cohort.covariates)}
    return Dataset(data, roles, {"ate": true_effect(kind, variant)}, complete)


SHIPPED = ("paper_simulation", "clinic_cohort", "curved_surfaces", "weak_overlap")


def any_study(kind: str, variant: int, random_state: Any) -> Dataset:
    """An untidy study, or one of the package's own with as many validated rows."""
    if kind in KINDS:
        return untidy(kind, variant, random_state)
    n_validated = VALIDATED[variant % len(VALIDATED)]
    n = 1000 if n_validated == 100 else 2000
    return getattr(datasets, kind)(n, n_validated / n, random_state)


SHAPES: dict[str, Callable[[Any], Any]] = {
    "U": lambda u: 3 * u**2 - 1,
    "wave": lambda u: np.sin(5 * u),
    "step": lambda u: 1.5 * (u > 0.3) - 0.5,
    "weak step": lambda u: 0.6 * (u > 0.3) - 0.2,
    "band": lambda u: 1.5 * (np.abs(u) < 0.25) - 0.4,
}


def sharp_confounder(shape: str, random_state: Any) -> Dataset:
    """One strong confounder acts abruptly, and the records are too poor to show how."""
    rng, n = np.random.default_rng(random_state), 1500
    (x, covariates), u = normals(rng, n, 3), rng.uniform(-1, 1, n)
    pull, covariates = SHAPES[shape](u), covariates | {"u": u}
    a = rng.binomial(1, expit(pull - 0.2))
    y = a + 1.5 * pull + 0.5 * x[2] + rng.normal(0, 0.7, n)
    records = {"a_star": flip(rng, a, 0.2, 0.2), "y_star": y / 2 + rng.normal(0, 1.5, n)}
    complete, appeal = pd.DataFrame(covariates | {"a": a, "y": y} | records), 1 + records["a_star"]
    prob = 300 * appeal / appeal.sum()
    return hidden(complete, prob, rng, {"covariates": list(covariates)}, {"ate": 1.0})


def guideline(outcome: str, random_state: Any) -> Dataset:
    """Treatment and outcome both jump at an age, at a level of a skewed marker, and at a grade."""
    rng, n = np.random.default_rng(random_state), 4000
    age, grade = rng.normal(60, 12, n).round(), rng.binomial(6, 0.3, n)
    marker, smoker = np.exp(0.02 * (age - 60) + rng.normal(0, 0.9, n)), rng.random(n) < 0.25
    old, raised, severe = age >= 65, marker > 2, grade >= 3
    a = rng.binomial(1, expit(-1.4 + 1.2 * old + raised + 0.9 * severe + 0.3 * smoker))
    linear = -1.8 + 0.01 * (age - 60) + 0.8 * old + 0.9 * raised + 0.6 * severe + 0.5 * smoker
    if outcome == "binary":
        y, effect = events(rng, a, linear, -0.4)
        y_star = flip(rng, y, 0.15, 0.05)
    else:
        y, effect = linear - 0.4 * a + rng.normal(size=n), np.full(n, -0.4)
        y_star = y + 0.2 * a + rng.normal(0, 0.8, n)
    covariates = {"age": age, "marker": marker, "grade": grade, "smoker": smoker}
    records = {"a_star": flip(rng, a, 0.12, 0.06), "y_star": y_star}
    complete, appeal = pd.DataFrame(covariates | {"a": a, "y": y} | records), 1 + (y_star > 0.5)
    prob = 400 * appeal / appeal.sum()
    return hidden(complete, prob, rng, {"covariates": list(covariates)}, {"ate": effect.mean()})


def several_arms(n_arms: int, outcome: str, random_state: Any) -> Dataset:
    """Arms of unequal size, each recorded at times as its neighbour; 100 validated rows an arm."""
    rng, n = np.random.default_rng(random_state), 600 * n_arms
    x, covariates = normals(rng, n, 3)
    steps = np.linspace(-1, 1, n_arms)[:, None]
    a = (
        0.3 * steps + 0.5 * steps * x[0] + 0.3 * steps**2 * x[1] + rng.gumbel(size=(n_arms, n))
    ).argmax(axis=0)
    a_star = np.where(rng.random(n) < 0.15, (a + rng.choice([-1, 1], n)) % n_arms, a)
    shift = 0.6 * np.arange(n_arms) / n_arms
    linear = -1 + 0.7 * x[0] - 0.4 * x[2] + shift[a]
    if outcome == "binary":
        y = rng.binomial(1, expit(linear))
        y_star = flip(rng, y, 0.12, 0.04 + 0.04 * (a == 1))
        nodes, mass = np.polynomial.hermite_e.hermegauss(40)
        means = expit(-1 + np.hypot(0.7, 0.4) * nodes + shift[:, None]) @ mass / mass.sum()
    else:
        y = linear + 0.3 * x[1] * (a == 1) + rng.normal(size=n)
        y_star, means = y + 0.3 * (a == 1) + rng.normal(0, 0.7, n), shift
    labels = np.array(list("abcdefgh"))
    complete = pd.DataFrame(
        covariates | {"a": labels[a], "y": y, "a_star": labels[a_star], "y_star": y_star}
    )
    appeal = 1 + (y_star > 0.5)
    truth = {"ate": dict(zip(labels[1:n_arms].tolist(), means[1:] - means[0], strict=True))}
    roles = {"covariates": list(covariates), "reference": "a"}
    return hidden(complete, appeal / appeal.mean() / 6, rng, roles, truth)


def survey(weighted: bool, random_state: Any) -> Dataset:
    """Sixty clusters in twelve strata. People with high outcomes on treatment enter more often."""
    rng, n = np.random.default_rng(random_state), 6000
    x, covariates = normals(rng, n, 2)
    unit = rng.integers(60, size=n)
    a = rng.binomial(1, expit(0.6 * x[0]))
    effect = 1 + 0.5 * x[1] + rng.normal(0, 0.3, 60)[unit]
    y = x[0] + 0.1 * (unit // 5) + rng.normal(0, 0.4, 60)[unit] + a * effect + rng.normal(size=n)
    chance = 0.15 + 0.5 * expit((2 * a - 1) * (y - 1))
    columns = {"a": a, "y": y, "a_star": flip(rng, a, 0.1, 0.1), "y_star": y + rng.normal(size=n)}
    columns |= {"w": 1 / chance, "stratum": unit // 5, "psu": unit % 5}
    complete = pd.DataFrame(covariates | columns)[rng.random(n) < chance]
    roles = {"covariates": list(covariates), "survey_strata": "stratum", "cluster": "psu"}
    roles |= {"survey_weight": "w"} if weighted else {}
    return hidden(complete, 0.08 + 0.08 * complete["a_star"], rng, roles, {"ate": 1.0})


def oversampled(outcome: str, random_state: Any) -> Dataset:
    """Eighty clusters in twenty strata. A frail minority, who gain more, is sampled heavily.

    Frailty is no covariate, so only the weights know of it. They also vary at random.
    """
    rng, n = np.random.default_rng(random_state), 8000
    x, covariates = normals(rng, n, 3)
    unit, is_frail = rng.integers(80, size=n), rng.random(n) < 0.2
    a = rng.binomial(1, expit(-0.3 + 0.5 * x[0] - 0.3 * x[1]))
    linear = -1.2 + 0.6 * x[0] + 0.4 * x[2] + 0.8 * is_frail + rng.normal(0, 0.3, 80)[unit]
    if outcome == "binary":
        y = rng.binomial(1, expit(linear + a * (0.2 + is_frail)))
        y_star = flip(rng, y, 0.15, 0.04 + 0.04 * a)
        nodes, mass = np.polynomial.hermite_e.hermegauss(40)
        risk = expit(np.sqrt(0.61) * nodes + np.array([[-1.0], [-1.2], [0.8], [-0.4]])) @ mass
        truth = risk @ [0.8, -0.8, 0.2, -0.2] / mass.sum()
    else:
        y, truth = linear + a * (0.2 + is_frail) + rng.gamma(4, 0.5, n), 0.4
        y_star = y + 0.3 * a + rng.normal(0, 0.7, n)
    chance = np.where(is_frail, 0.6, 0.15) * rng.uniform(0.5, 1.5, n)
    columns = {"a": a, "y": y, "a_star": flip(rng, a, 0.12, 0.06), "y_star": y_star}
    columns |= {"w": 1 / chance, "stratum": unit // 4, "psu": unit % 4}
    complete = pd.DataFrame(covariates | columns)[rng.random(n) < chance]
    roles = {"survey_weight": "w", "survey_strata": "stratum", "cluster": "psu"}
    roles |= {"covariates": list(covariates)}
    return hidden(complete, 0.12 + 0.08 * complete["a_star"], rng, roles, {"ate": float(truth)})


def hidden(
    complete: pd.DataFrame, prob: Any, rng: Rng, roles: dict[str, Any], truth: Any
) -> Dataset:
    validated = rng.random(len(complete)) < prob
    data = complete.assign(**{k: complete[k].where(validated) for k in "ay"}, kappa=prob)
    return Dataset(data, ROLES | roles, truth, complete)


def lost_charts(design: str, random_state: Any) -> Dataset:
    """The simulated clinic. A third of the drawn charts with a recorded event are lost."""
    rng = np.random.default_rng(random_state)
    base = datasets.clinic_cohort(700 if design == "everyone" else 2000, 0.2, rng)
    data, roles = base.complete.assign(kappa=base.data["kappa"]), {"selected": "drawn"}
    drawn = base.data["event"].notna()
    if design == "everyone":
        data["kappa"], drawn = 1.0, drawn | True
    elif design == "strata":
        drawn = data.groupby("event_ehr").cumcount() < 200
        roles |= {"strata": "event_ehr", "sampling_prob": None}
    obtained = drawn & (rng.random(len(data)) > np.where(data["event_ehr"], 1 / 3, 0.03))
    data = data.assign(**{k: data[k].where(obtained) for k in ("event", "early_art")}, drawn=drawn)
    return Dataset(data, base.roles | roles, base.truth)


COEFFICIENTS = {"a": 0.6, "dose": 0.4, "x0": 0.5}


def regression(family: str, n_validated: int, random_state: Any, n: int = 4000) -> Dataset:
    """The response, a yes/no exposure and a skewed dose are all recorded with error."""
    rng = np.random.default_rng(random_state)
    x, columns = normals(rng, n, 1)
    a, dose = rng.binomial(1, expit(-0.8 + 0.5 * x[0])), rng.gamma(4, 0.4, n)
    linear = np.dot(list(COEFFICIENTS.values()), [a, dose, x[0]]) - 0.8
    roles: dict[str, Any] = {
        "formula": "y ~ a + dose + x0",
        "family": family,
        "sampling_prob": "kappa",
    }
    roles["proxies"] = {"y": "y_star", "a": "a_star", "dose": "dose_star"}
    if family == "gaussian":
        y = linear + (0.7 + 0.5 * a) * rng.normal(size=n)
        y_star = y + 0.3 * a + rng.normal(0, 0.6, n)
    elif family == "poisson":
        y = rng.poisson(np.exp(linear) * rng.gamma(3, 1 / 3, n))
        y_star = rng.binomial(y, 0.8) + rng.poisson(0.1 + 0.1 * a)
    else:
        y = rng.binomial(1, expit(linear - 1.2))
        if family == "cox":
            due, ends = rng.exponential(8 * np.exp(-linear)), rng.uniform(1, 4, n)
            y, columns["time"] = 1 * (due < ends), np.minimum(due, ends)
            columns["time_star"] = columns["time"] * rng.lognormal(0, 0.3 * (rng.random(n) < 0.3))
            roles |= {"time": "time", "proxies": roles["proxies"] | {"time": "time_star"}}
        y_star = flip(rng, y, 0.1, 0.03 + 0.04 * a)
    columns |= {"y": y, "a": a, "dose": dose, "y_star": y_star, "a_star": flip(rng, a, 0.1, 0.06)}
    complete = pd.DataFrame(columns | {"dose_star": dose * rng.lognormal(0, 0.2, n)})
    appeal = 1 + (y_star > 0.5) + 0.5 * complete["a_star"]
    prob = appeal * n_validated / appeal.sum()
    seen = rng.random(n) < prob
    data = complete.assign(**{k: complete[k].where(seen) for k in roles["proxies"]}, kappa=prob)
    return Dataset(data, roles, COEFFICIENTS, complete)


def rare_share(prevalence: float, n_validated: int, random_state: Any) -> Dataset:
    """A classifier's labels, checked on a sample of which half are its positives."""
    rng, n = np.random.default_rng(random_state), 20_000
    y = rng.binomial(1, prevalence, n)
    label = flip(rng, y, 0.15, 0.01)
    prob = n_validated / 2 / np.bincount(label)[label]
    data = pd.DataFrame({"y": np.where(rng.random(n) < prob, y, np.nan), "label": label})
    roles = {"outcome": "y", "proxy": "label", "sampling_prob": "kappa"}
    return Dataset(data.assign(kappa=np.minimum(prob, 1)), roles, {"mean": prevalence})


def heavy_dropout(n_validated: int, random_state: Any) -> Dataset:
    """Weibull times, with a skewed marker that drives the event and the dropout.

    The records mislead about both hazards: they miss events where the marker is high, and lose
    sight of one group early.
    """
    rng, n = np.random.default_rng(random_state), 2500

    def event_rate(x: Any, group: Any, a: Any) -> Any:
        return 0.12 * np.exp(0.6 * x + 0.3 * group - a * (0.3 + 0.2 * x))

    (x, noise), group = rng.normal(size=(2, n)), rng.binomial(1, 0.3, n)
    a = rng.binomial(1, expit(0.5 * x - 0.4 * group))
    event = (rng.exponential(size=n) / event_rate(x, group, a)) ** (1 / 1.4)
    dropout = (rng.exponential(size=n) / (0.25 * np.exp(0.45 * x - 0.3 * a))) ** (1 / 0.8)
    y, time = 1 * (event < np.minimum(dropout, 4)), np.minimum(event, dropout).clip(max=4)
    lost = np.where(group == 1, rng.exponential(6, n), np.inf)
    y_star = flip(rng, y, 0.3 * expit(x), 0.03) * (time < lost)
    columns = {"marker": np.exp(x), "group": group, "noise": noise, "a": a, "y": y, "t": time}
    columns |= {"a_star": flip(rng, a, 0.08, 0.05), "y_star": y_star}
    complete = pd.DataFrame(
        columns | {"t_star": np.minimum(time * rng.lognormal(0, 0.15, n), lost)}
    )
    nodes, mass = np.polynomial.hermite_e.hermegauss(40)
    times = np.append(np.linspace(0.001, 1.999, 1000), 2)[:, None, None]
    treated, control = (
        np.exp(-event_rate(nodes, np.arange(2)[:, None], arm) * times**1.4)
        @ mass
        @ [0.7, 0.3]
        / mass.sum()
        for arm in (1, 0)
    )
    truth = {"ate": control[-1] - treated[-1], "mean_control": 1 - control[-1]}
    truth["rmst_difference"] = 2 * (treated - control)[:-1].mean()
    roles = {"covariates": ["marker", "group", "noise"], "time": "t", "time_proxy": "t_star"}
    prob = (1 + y_star) / (1 + y_star).sum() * n_validated
    study = hidden(complete, prob, rng, roles | {"horizon": 2}, truth)
    study.data["t"] = study.data["t"].where(study.data["y"].notna())
    return study
