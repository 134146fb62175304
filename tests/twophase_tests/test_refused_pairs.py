import re
from pathlib import Path

import numpy as np
import pytest

import twophase
from twophase.design import next_wave

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")

WHOLE = twophase.datasets.clinic_follow_up(n=1500).complete.assign(ward=np.arange(1500) // 10)
WHOLE["event_ehr"] |= WHOLE["event"]
IS_READ, IS_FILLED = np.arange(1500) % 5 < 2, np.arange(1500) % 7 < 3
CONFIRMED = {"confirmed_only": True, "outcome_proxy": "event_ehr"}
RACES = {"treatment": "race", "reference": "white"}
TIME = {"time": "years", "horizon": 3}


def charts(*names, rows=IS_READ):
    return WHOLE.assign(**{name: WHOLE[name].where(rows) for name in names})


def confirmed(*names):
    return charts("event", *names, rows=WHOLE["event_ehr"] == 1)


def completed():
    return charts("event").assign(sex=WHOLE["sex"].where(IS_READ | IS_FILLED))


def effect(data, **options):
    roles = {"outcome": "event", "treatment": "early_art", "covariates": ["age"]}
    return twophase.estimate(data, **roles | options)


def cox(terms, data, **options):
    return twophase.regress(f"event ~ {terms}", data, family="cox", time="years", **options)


def in_periods():
    return cox("age", WHOLE.assign(start=0.0), entry="start", cluster="ward")


def by_chart_group(**options):
    return twophase.mean(charts("event", "sex"), "event", proxy="event_ehr", by="sex", **options)


# For each row of the manual's table, in its order: calls, and the reason that they give.
PAIRS = [
    [
        (lambda: effect(confirmed("early_art"), **CONFIRMED), "all that is validated"),
        (lambda: effect(confirmed("age"), **CONFIRMED), "all that is validated"),
        (lambda: effect(confirmed("msm"), eligible="msm", **CONFIRMED), "all that is validated"),
        (lambda: effect(confirmed("sex"), **CONFIRMED).subgroups("sex"), "seen on every row"),
    ],
    [(lambda: effect(confirmed(), confirmed_only=True), "a yes/no proxy")],
    [
        (lambda: effect(confirmed(), **CONFIRMED).sensitivity("reviewer_error"), "all kinds of"),
        (lambda: effect(charts("event"), **TIME).sensitivity("reviewer_error"), "with no time"),
    ],
    [
        (lambda: cox("age + strata(ward)", charts("years")), "decides who is at risk"),
        (lambda: cox("age + strata(ward)", charts("sex", "msm"), eligible="msm"), "who is at risk"),
    ],
    [(lambda: cox("age + strata(ward)", charts("age")), "has no proxy")],
    [
        (lambda: cox("age + age:np.log(years)", WHOLE), "entry="),
        (lambda: cox("age + strata(years > 2)", WHOLE), "entry="),
    ],
    [(lambda: in_periods().sensitivity("confounding", term="age"), "periods of one patient")],
    [(lambda: effect(WHOLE, **TIME, methods="tmle"), "not implemented for a time")],
    [
        (lambda: effect(WHOLE, population="overlap", estimands="att"), "not defined here"),
        (
            lambda: effect(WHOLE, **RACES, estimands="atc"),
            "not defined",
        ),
    ],
    [(lambda: effect(WHOLE, **RACES, population="treated"), "needs two arms")],
    [(lambda: effect(WHOLE, population="overlap", methods="tmle"), "means in everyone")],
    [
        (lambda: effect(WHOLE, **TIME, stray_gaps="event"), "without time="),
        (lambda: effect(WHOLE, outcome_proxy="event_ehr", stray_gaps="event"), "with none"),
        (lambda: twophase.mean(WHOLE, "event", stray_gaps="event"), "in estimate"),
    ],
    [(lambda: effect(charts("age"), methods="onestep_imputation"), "every covariate on every row")],
    [
        (lambda: effect(WHOLE, where="event"), "depends on treatment or outcome"),
        (lambda: effect(WHOLE).subgroups("early_art"), "depends on treatment or outcome"),
    ],
    [
        (lambda: effect(completed(), auxiliary="sex"), "follows who was read"),
        (lambda: effect(completed(), covariates="sex", stray_gaps="sex"), "follows who was read"),
    ],
    [(lambda: twophase.mean(completed(), "event", by="sex"), "follows who was read")],
    [
        (lambda: by_chart_group(methods="naive"), "records alone give no answer"),
        (lambda: next_wave(by_chart_group(), 50, group="male", versus="female"), "for two groups"),
    ],
]


@pytest.mark.parametrize(("call", "reason"), [case for row in PAIRS for case in row])
def test_the_pair_is_refused_for_its_own_reason(call, reason):
    with pytest.raises(ValueError, match=reason):
        call()


def test_every_row_of_the_manuals_table_is_tried():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    (table,) = re.findall(r"(?s)## Pairs that are refused\n(.*?)\n## ", page)
    assert len(re.findall(r"(?m)^\| ", table)) - 2 == len(PAIRS)
