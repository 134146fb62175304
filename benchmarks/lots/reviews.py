"""A review of a simulated cohort: who is drawn, which charts are lost, and what the analyst has."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from lots.questions import Question
from lots.traits import Rng
from twophase.design import first_wave, next_wave

_PILOT = 100  # charts; what the manual asks for


def review(question: Question, cohort: pd.DataFrame, rng: Rng) -> tuple[pd.DataFrame, dict]:
    """Return the analyst's frame, and the arguments that describe the review."""
    traits, design = question.traits, dict[str, Any]()
    is_open = cohort["is_inside"] | (traits.where == "no")
    if traits.confirmed_only == "yes":
        is_open &= cohort["y_record"] == 1
        design["confirmed_only"] = True
    budget = min(traits.n_charts, int(0.8 * is_open.sum()))
    signs = _signs(question, cohort)
    cohort = cohort.assign(is_open=is_open, cell=(signs > signs[is_open].median()) @ [1, 2])
    interest = signs @ [0.7, 0.4]
    is_lost = rng.random(len(cohort)) < expit(rng.uniform(-2.5, -1.3) + interest.clip(-2, 2) / 2)
    if traits.lost == "yes":
        design["selected"] = "selected"
    if traits.sampling != "estimated":
        design |= {"strata": "cell"} if traits.sampling == "stratified" else {"sampling_prob": "p"}

    def analysts(selected: Any, prob: Any) -> pd.DataFrame:
        is_read = selected & ~(is_lost & (traits.lost == "yes"))
        is_used = is_read & ((cohort["is_eligible"] == 1) | (traits.eligible == "no"))
        seen = {
            k: cohort[k].where(is_read if k == "is_eligible" else is_used) for k in question.unseen
        }
        return cohort.assign(**seen, selected=selected, p=prob)

    def by_cell(count: int) -> pd.DataFrame:
        return first_wave(cohort, strata="cell", where="is_open", budget=count).draw(rng)

    if traits.sampling == "stratified":
        return analysts(by_cell(budget)["selected"], np.nan), design
    if traits.sampling == "waves":
        n_first = max(budget // 3, min(_PILOT, 3 * budget // 4))
        first = by_cell(n_first)
        pilot = question.fit(analysts(first["selected"], first["sampling_prob"]), **design)
        second = next_wave(pilot, budget - n_first).draw(rng)
        return analysts(first["selected"] | second["selected"], second["sampling_prob"]), design
    slope = interest.clip(-2, 3) * (traits.sampling in ("weighted", "estimated"))
    shift = brentq(lambda shift: expit(shift + slope)[is_open].sum() - budget, -20, 20)
    prob = expit(shift + slope) * is_open
    unit = cohort["household"] if traits.sampling == "households" else cohort.index
    return analysts(rng.random(unit.max() + 1)[unit] < prob, prob), design


def _signs(question: Question, cohort: pd.DataFrame) -> pd.DataFrame:
    """Two standardised columns that the call names, and by which a review may pick its charts."""
    seen = [
        question.proxies.get(name, name) for name in ("y", "arm")[: 1 + bool(question.traits.arms)]
    ]
    names = [name for name in [*seen, *question.covariates[:2]] if name not in question.unseen]
    signs = pd.DataFrame(0.0, cohort.index, [0, 1])
    for k, name in enumerate(names[:2]):
        ranks = cohort[name].rank()
        signs[k] = ((ranks - ranks.mean()) / ranks.std()).fillna(0)
    return signs
