"""The table of patients, events and person-time in each arm."""

from dataclasses import replace

import numpy as np
import pandas as pd

from twophase._core.variance import Estimate
from twophase._inference.analysis import Analysis
from twophase._inference.effects import measure, tabulate
from twophase._targets.arms import Arms
from twophase._targets.events import Events
from twophase._targets.follow_up import TimeToEvent
from twophase._types import Array

_SUFFIXES = ["", "_low", "_high", "_recorded"]


def count_events(analysis: Analysis[Arms], level: float) -> pd.DataFrame:
    sample, target = analysis.sample, analysis.target
    if not sample.true.is_binary:
        raise ValueError(
            "events() needs a time to event, or a yes/no outcome with no stray gaps. For the "
            "patients in each arm, see baseline(weighted=True)."
        )
    events = Events(sample, target.horizon if isinstance(target, TimeToEvent) else None)
    (method,) = events.methods
    estimate = _of_cohort(analysis.of_other(events, [method]).estimates[method])
    weight, shape = cohort_weights(analysis), (len(events.names), len(sample.arm_labels))
    # A total that needs no chart is exact.
    exact = (events.counted(sample.true) @ weight).reshape(shape)
    recorded = exact if sample.is_complete and not sample.roles.proxies else np.full(shape, np.nan)
    if sample.recorded is not None:
        rows = sample.recorded.is_seen
        recorded = (events.counted(sample.recorded)[:, rows] @ weight[rows]).reshape(shape)

    def measured(name: str) -> Array:
        effects = [measure(estimate, each, method, level) for each in events.estimands(name)]
        return tabulate(effects, ["estimate", "ci_low", "ci_high"]).to_numpy().T.clip(0)

    totals = np.array([weight.sum() * measured(name) for name in events.names])
    over = 0 if events.horizon is None else 2
    rate = measured("rate")
    rate = np.where(np.isnan(rate), totals[1] / totals[over, 0], rate)  # an arm with no event
    if sample.ineligible is None:
        totals = np.where(np.isnan(exact[:, None]), totals, exact[:, None])
    table = {k: [*own, seen] for k, own, seen in zip(events.names, totals, recorded, strict=True)}
    last = {"rate": rate} if over else {"risk": rate.clip(max=1)}
    table |= {name: [*own, recorded[1] / recorded[over]] for name, own in last.items()}
    columns = {
        k + end: v for k, own in table.items() for end, v in zip(_SUFFIXES, own, strict=True)
    }
    return pd.DataFrame(columns, pd.Index(sample.arm_labels, name="arm"))


def cohort_weights(analysis: Analysis) -> Array:
    """How many people each row stands for."""
    name = analysis.sample.roles.survey_weight
    return np.ones(len(analysis.sample)) if name is None else analysis.columns[name].numbers()


def _of_cohort(estimate: Estimate) -> Estimate:
    """Means over every row, in which an ineligible one counts as zero."""
    if estimate.eligible_share is None:
        return estimate
    if answers := estimate.answers:
        padded = [replace(k, slopes=np.pad(k.slopes, [(0, 1), (0, 0)])) for k in answers.questions]
        answers = replace(answers, questions=padded)
    return replace(estimate, means=estimate.totals, eligible_share=None, answers=answers)
