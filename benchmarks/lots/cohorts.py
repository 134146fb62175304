"""A simulated cohort with every true value, every record, and what each arm would have given.

Confounding, effects and differential errors point the same way in every study, so that the biases
of different studies add up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, softmax

from lots.covariates import Covariates
from lots.traits import Rng, Traits

Array = np.ndarray
HORIZON = 3.0
ARMS, CLASSES = ["a", "b", "c"], ["none", "mild", "moderate", "severe"]


@dataclass(frozen=True)
class People:
    """``score`` has a row for each arm. ``between`` draws what all of a study's cohorts share."""

    traits: Traits
    score: Array
    arm: Array
    prognosis: Array
    between: Callable[[float, float], float]
    rng: Rng

    def __len__(self) -> int:
        return len(self.arm)

    def own(self, by_arm: Array) -> Array:
        return by_arm[self.arm, np.arange(len(self))]

    def error(self, most: float) -> float:
        """A size of error, up to the ``most`` that poor records have."""
        is_good = self.traits.records == "good"
        return most * (self.between(0.05, 0.3) if is_good else self.between(0.4, 1))

    def happens(self, chance: Any) -> Array:
        return self.rng.random(len(self)) < chance

    def noise(self) -> Array:
        return self.rng.normal(size=len(self))

    def risk(self) -> float:
        return self.between(0.02, 0.06) if self.traits.risk == "rare" else self.between(0.1, 0.4)

    def flag(self, is_event: Array, risk: float) -> Array:
        """A code that misses more events in the control arm, and invents more in the sick."""
        missed = self.error(0.35) * np.where(self.arm == 0, 1.2, 0.8)
        missed *= self.traits.confirmed_only != "yes"
        invented = self.error(0.6) * risk * 2 * expit(self.prognosis)
        return 1 * np.where(is_event, ~self.happens(missed), self.happens(invented))


def draw_cohort(traits: Traits, covariates: Covariates, n_rows: int, rng: Rng) -> pd.DataFrame:
    """Cohorts of one seed differ in their rows alone. A larger one has more sites, not larger."""
    between = np.random.default_rng([traits.seed, 1]).uniform
    is_selected = traits.cohort in ("weights", "survey")
    n = 2 * n_rows if is_selected else n_rows
    rows = rng.integers(len(covariates.table), size=n)
    prognosis, indication = covariates.prognosis[rows], covariates.indication[rows]
    frailty, hidden = rng.normal(size=(2, n))  # only the second acts on the treatment
    hidden = (0.3 * prognosis + hidden) * (traits.hidden in ("with a record", "with no record"))

    n_sites = round(between(30, 150)) * n_rows // traits.n_rows
    household = np.arange(n) // (round(between(2, 6)) * n // n_rows)
    site = rng.choice(n_sites, n, p=softmax(0.5 * rng.normal(size=n_sites)))[household]
    of_site = rng.normal(size=(2, n_sites))[:, site] * (traits.cohort in ("clusters", "survey"))
    ward_size = round(between(20, 100)) * n // n_rows
    ward = np.arange(n) // ward_size if traits.strata == "many" else np.arange(n) % 4
    of_ward = rng.normal(size=n)[ward] if traits.strata == "many" else ward / 2 - 0.75

    doses = np.array([0, 1, 0.5][: 3 if traits.arms == "three" else 2])[:, None]
    leaning = between(0.2, 0.8) * indication + 0.4 * hidden + 0.4 * of_site[0]
    log_odds = doses * (between(-1.2, 0) + leaning)
    # The propensity knows the covariates, and not the site.
    spread = 0.4 * (traits.cohort in ("clusters", "survey"))
    shifts = doses * (spread * ndtri(np.arange(0.5, 20) / 20)[:, None, None] - 0.4 * of_site[0])
    propensity = sum(softmax(log_odds + shift, axis=0) for shift in shifts) / len(shifts)
    arm = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(axis=0)

    group = np.digitize(0.4 * prognosis + 0.4 * frailty + rng.normal(size=n), [-0.4, 0.7])
    score = between(0.3, 1) * prognosis + 0.5 * frailty + 0.5 * hidden + 0.3 * of_site[1]
    score += 0.5 * of_ward * bool(traits.strata)
    effect = between(0, 0.7) * (1 + 0.5 * np.tanh(frailty) + 0.3 * np.tanh(prognosis))
    people = People(traits, score + doses * effect, arm, prognosis, between, rng)

    is_eligible = people.happens(expit(between(0.7, 2) + 0.5 * prognosis + frailty))
    recorded_arm = np.where(people.happens(people.error(0.3)), rng.permutation(arm), arm)
    labels = pd.Index(ARMS if traits.arms == "three" else [0, 1])
    columns = _OUTCOMES[traits.outcome](people) | {
        "arm": labels[arm],
        "arm_record": labels[recorded_arm],
        "overlap": 1 / (1 / propensity).sum(axis=0),
        "marker": hidden,
        "marker_record": hidden + people.error(1.0) * people.noise(),
        "group": pd.Index(["low", "middle", "high"])[group],
        "is_eligible": 1 * is_eligible,
        "is_eligible_record": 1 * (is_eligible ^ people.happens(people.error(0.25))),
        "is_inside": people.happens(expit(between(0.3, 1.5) + 0.5 * prognosis - 0.5 * frailty)),
        "household": household,
        "site": site,
        "region": site % 4,
        "ward": ward,
        "weight": 1 / (0.25 + 0.75 * expit(frailty + site % 4 / 2 - 0.75)) ** is_selected,
    }
    if traits.gaps == "yes":
        is_lost = people.happens(expit(-2 + 0.7 * prognosis + 0.5 * (recorded_arm > 0)))
        columns["y"] = np.where(is_lost, np.nan, columns["y"])
    if traits.terms == "many":
        n_offices = round(between(8, min(40, traits.n_charts / 5)))
        columns["office"] = (n_offices * ndtr(0.4 * frailty + 0.9 * rng.normal(size=n))).astype(int)
    kept = np.flatnonzero(people.happens(1 / columns["weight"]))[:n_rows]
    table = covariates.table.take(rows[kept]).reset_index(drop=True)
    return table.assign(**{name: values[kept] for name, values in columns.items()})


def _by_arm(name: str, values: Array) -> dict[str, Array]:
    return {f"{name}_if_{k}": row for k, row in enumerate(values)}


def _yes_no(people: People) -> dict[str, Array]:
    risk = people.risk()
    means = expit(logit(risk) + people.score)
    y = people.happens(people.own(means))
    separation = 3 - people.error(2.0)
    score = expit(logit(risk) + separation * (y - 0.3) + 0.3 * people.prognosis + people.noise())
    return {"y": 1 * y, "y_record": people.flag(y, risk), "y_score": score} | _by_arm("y", means)


def _normal(people: People) -> dict[str, Array]:
    y = people.own(people.score) + people.between(0.5, 1.5) * people.noise()
    slip = people.error(1.2) * (people.noise() + 0.3 * (people.arm > 0) + 0.2 * people.prognosis)
    return {"y": 120 + 15 * y, "y_record": 120 + 15 * (y + slip)} | _by_arm(
        "y", 120 + 15 * people.score
    )


def _count(people: People) -> dict[str, Array]:
    means = people.between(1, 6) * np.exp(0.5 * people.score)
    y = people.rng.poisson(people.own(means))
    kept = people.rng.binomial(y, 1 - people.error(0.35) * np.where(people.arm == 0, 1.2, 0.8))
    record = kept + people.rng.poisson(people.error(1.0), len(people))
    return {"y": y, "y_record": record} | _by_arm("y", means)


def _cost(people: People) -> dict[str, Array]:
    chance, size = expit(people.between(0, 1.5) + people.score), 900 * np.exp(0.4 * people.score)
    spread = people.between(0.4, 0.9)
    bill = people.own(size) * np.exp(spread * people.noise() - spread**2 / 2)
    y = bill * people.happens(people.own(chance))
    record = y * np.exp(people.error(0.5) * people.noise()) * ~people.happens(people.error(0.2))
    return {"y": y.round(2), "y_record": record.round(2)} | _by_arm("y", chance * size)


def _classes(people: People) -> dict[str, Array]:
    severity = people.own(people.score) + people.noise()
    cuts = np.cumsum([people.between(-0.5, 0.3), people.between(0.5, 1), people.between(0.5, 1.5)])
    recorded = severity + people.error(1.2) * (people.noise() + 0.3)
    classes = pd.Index(CLASSES)
    return {
        "y": classes[np.digitize(severity, cuts)],
        "y_record": classes[np.digitize(recorded, cuts)],
    }


def _time(people: People) -> dict[str, Array]:
    rng, n, risk = people.rng, len(people), people.risk()
    due = HORIZON * (rng.exponential(size=n) / risk / np.exp(0.7 * people.score)) ** people.between(
        0.7, 1.3
    )
    death = rng.exponential(8 * HORIZON * np.exp(-0.3 * people.prognosis))
    death = death if people.traits.competing == "yes" else np.full(n, np.inf)
    steering = 0.3 * people.prognosis * (people.traits.call != "mean")  # it has no covariates
    dropout = rng.exponential(people.between(2, 8) * HORIZON * np.exp(-steering))
    left = np.minimum(dropout, rng.uniform(HORIZON, 2 * HORIZON, n))
    end, own = np.minimum(left, death), people.own(due)
    y, time = own <= end, np.minimum(own, end)
    flag = people.flag(y, risk)
    is_misdated = y & people.happens(people.error(0.5))
    dated = np.where(
        y & ~is_misdated, time, np.where(y, time, 0) + (end - y * time) * rng.random(n)
    )
    columns = {
        "y": 1 * y,
        "y_record": flag,
        "years": _in_whole_days(time),
        "years_record": _in_whole_days(np.where(flag, dated, end)),
        "died": 1 * (~y & (death < left)),
        "died_record": 1 * ((flag == 0) & (death < left)),
    }
    lived = _in_whole_days(np.minimum(due, death).clip(max=HORIZON))
    return columns | _by_arm("y", 1.0 * (due <= death.clip(max=HORIZON))) | _by_arm("time", lived)


def _in_whole_days(years: Array) -> Array:
    return np.ceil(years * 365) / 365


_OUTCOMES = {
    "yes/no": _yes_no,
    "normal": _normal,
    "count": _count,
    "cost": _cost,
    "classes": _classes,
    "time": _time,
}
