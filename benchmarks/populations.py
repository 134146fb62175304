"""Fully validated populations, from which the studies of validation questions draw cohorts."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

TOPICS = ["news", "sport", "arts", "science", "obituary"]
_SIZE = 400_000


@cache
def simulated() -> pd.DataFrame:
    rng = np.random.default_rng(2031)

    def noise() -> np.ndarray:
        return rng.normal(size=_SIZE)

    def flip(chance: np.ndarray | float) -> np.ndarray:
        return 1 * (rng.random(_SIZE) < chance)

    d = pd.DataFrame({"x": noise(), "site": rng.choice(["north", "south"], _SIZE, p=[0.6, 0.4])})
    is_south = d["site"] == "south"
    # Two overconfident classifiers, of which the old one does worse in the south.
    for name, start in {"common": -1.7, "rare": -4.5}.items():
        d[name] = flip(expit(start + 0.7 * d["x"] + 0.5 * is_south))
        signal = 2.2 * d[name] + 0.3 * d["x"] + noise()
        d[f"{name}_new"] = expit(2.5 * signal + start - 2)
        d[f"{name}_old"] = expit(2 * (signal + (0.5 + 0.5 * is_south) * noise()) + start - 2)
    topic = rng.choice(len(TOPICS), _SIZE, p=[0.42, 0.3, 0.18, 0.08, 0.02])
    chances = softmax(2 * (2.2 * np.eye(len(TOPICS))[topic] + rng.normal(size=(_SIZE, 5))), axis=1)
    d["topic"], d["label"] = np.take(TOPICS, topic), np.take(TOPICS, chances.argmax(axis=1))
    d[[f"p_{name}" for name in TOPICS]] = chances
    d["cost"] = np.exp(7 + 0.4 * d["x"] + 0.3 * is_south + 0.7 * noise())
    d["claimed"] = d["cost"] * np.exp(0.5 * noise() - 0.2)
    d["copied"] = np.where(flip(0.85), d["cost"], d["claimed"])  # mostly exact
    d["days"] = rng.poisson(np.exp(1.5 + 0.5 * d["x"]))
    d["days_coded"] = np.where(flip(0.6), d["days"], rng.poisson(1 + d["days"]))
    d["drug"] = flip(expit(0.6 * d["x"]))
    d["bleed"] = flip(0.06 * expit(d["x"]) + 0.02 * d["drug"])
    d["bleed_coded"] = d["bleed"] | flip(0.03 + 0.04 * d["drug"])
    return d


@cache
def nhanes(path: Path) -> pd.DataFrame:
    d, names = pd.read_csv(path), ["underweight", "normal", "overweight", "obese"]
    for name, bmi in {"weight_class": d["bmi"], "reported_class": d["bmi_reported"]}.items():
        d[name] = pd.cut(bmi, [0, 18.5, 25, 30, np.inf], right=False, labels=names).astype(str)
    return d.assign(obese=1 * (d["bmi"] >= 30), high=1 * (d["hba1c"] >= 6.5))


@cache
def ecg(path: Path) -> pd.DataFrame:
    return pd.read_csv(path)
