"""What is kept of each fitted regression: the weights of its learners, and their failures."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearn import Stacks
from twophase._nuisance.requests import Regression
from twophase._types import Array, Remark


@dataclass(frozen=True)
class Fitted:
    library: str
    label: str
    has_own_learners: bool
    titles: list[str]
    learners: list[str]
    weights: Array  # by title and learner
    failures: dict[str, str]

    @classmethod
    def of(cls, request: Regression, batches: list[Stacks], cross_fit: str) -> "Fitted":
        weights = batches[0].weights[: len(request.names)]
        if cross_fit == "full":
            weights = np.mean([stacks.weights for stacks in batches], axis=0)
        return cls(
            request.library,
            request.label,
            request.learners is not None,
            request.titles,
            batches[0].learner_names,
            weights,
            {name: why for stacks in batches for name, why in stacks.failures.items()},
        )


def learner_table(log: list[Fitted]) -> pd.DataFrame:
    rows = [
        (title, learner, weight, fitted.failures.get(learner, ""))
        for fitted in log
        for title, weights in zip(fitted.titles, fitted.weights.tolist(), strict=True)
        for learner, weight in zip(fitted.learners, weights, strict=True)
    ]
    rows.sort(key=lambda row: row[0])
    return pd.DataFrame(rows, columns=["model", "learner", "weight", "failure"])


def dropped_learners(log: list[Fitted]) -> list[Remark]:
    if not any(fitted.failures for fitted in log):
        return []
    table = learner_table(log)
    return [
        Remark(
            f"The learner {learner!r} was left out of {rows['model'].nunique()} of the nuisance "
            f"models, {rows['model'].iloc[0]} among them. {rows['failure'].iloc[0]}.",
            f"The learner {learner!r} failed, and was left out of some models.",
        )
        for learner, rows in table[table["failure"] != ""].groupby("learner", sort=False)
    ]
