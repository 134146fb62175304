"""The question that docs/contributing.md adds gets everything, with no other change."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from test_docs import ROOT, examples_in

from twophase.datasets import Dataset
from twophase.design import next_wave
from twophase.studies import plasmode, simulate

pytestmark = pytest.mark.filterwarnings("error")

ROLES = {"outcome": "y", "proxy": "y_star", "sampling_prob": "kappa"}


@pytest.fixture(scope="module")
def spread():
    names = {}
    exec(examples_in(ROOT / "docs" / "contributing.md")[0][0], names)
    return names["spread"]


def cohort(random_state):
    """The SD is 1 in one group and 3 in the other. The record adds noise."""
    rng, n = np.random.default_rng(random_state), 4000
    is_wide = np.arange(n) % 2
    y = 5 + (1 + 2 * is_wide) * rng.uniform(-(3**0.5), 3**0.5, n)
    complete = pd.DataFrame({"y": y, "y_star": y + rng.normal(size=n), "is_wide": is_wide})
    complete = complete.assign(w=1 + 3 * is_wide, psu=np.arange(n) // 50, area=np.arange(n) // 500)
    prob = np.where(complete["y_star"] > 6, 0.2, 0.1)
    data = complete.assign(y=np.where(rng.random(n) < prob, y, np.nan), kappa=prob)
    return Dataset(data, ROLES, {"standard_deviation": 5**0.5}, complete)


def test_complete_data_give_the_textbook_answer(spread):
    y = cohort(0).complete["y"]
    effect = spread(y.to_frame(), "y").effect()
    se = ((y - y.mean()) ** 2).sem() / (2 * y.std(ddof=0))
    assert_allclose([effect.estimate, effect.se], [y.std(ddof=0), se])


def test_groups(spread):
    fit = spread(cohort(0).data, **ROLES, by="is_wide")
    for group, truth in ((None, 5**0.5), (0, 1), (1, 3)):
        effect = fit.effect(group=group)
        assert abs(effect.estimate - truth) < 3 * effect.se < 0.3
    assert fit.effect(method="naive").ci_low > fit.effect().ci_high


def test_a_clustered_survey(spread):
    design = {"survey_weight": "w", "survey_strata": "area", "cluster": "psu"}
    effect = spread(cohort(0).data, **ROLES, **design).effect()
    assert abs(effect.estimate - (0.2 * 1 + 0.8 * 9) ** 0.5) < 3 * effect.se < 0.25


def test_copies_in_a_cluster_add_nothing(spread):
    once = cohort(0).complete[:500].assign(psu=np.arange(500))
    one, two = (spread(d, "y", cluster="psu").effect() for d in (once, pd.concat([once] * 2)))
    assert_allclose([two.estimate, two.se], [one.estimate, one.se])


def test_a_wave_favours_the_rows_far_from_the_mean(spread):
    data = cohort(0).data
    plan = next_wave(spread(data, **ROLES), 400)
    assert plan.expected_se < plan.random_se
    by_distance = plan.wave_prob.groupby((data["y_star"] - 5).abs() > 2).mean()
    assert by_distance[True] > 1.5 * by_distance[False]


def test_a_study(spread):
    study = simulate(cohort, n_replicates=4, analysis=spread, methods=["eem", "naive"])
    assert_allclose(study.table["bias"], [0, 6**0.5 - 5**0.5], atol=0.07)


def test_groups_that_steered_the_sampling_reach_the_models(spread):
    complete = cohort(0).complete
    is_read = np.random.default_rng(1).random(4000) < np.where(complete["is_wide"], 0.4, 0.04)
    effect = spread(complete.assign(y=complete["y"].where(is_read)), "y", by="is_wide").effect()
    assert abs(effect.estimate - 5**0.5) < 3 * effect.se < 0.2


def test_a_column_without_gaps_is_not_taken_as_seen(spread, monkeypatch):
    monkeypatch.setitem(
        spread.__globals__, "powers", lambda y: np.concatenate([y > 5] * 2, -2) * 1.0
    )
    assert_allclose(spread(cohort(0).data, **ROLES).effect().estimate, 0.5, atol=0.005)


def test_a_plasmode(spread):
    complete = cohort(0).complete
    options = {"outcome": "y", "proxy": "y_star", "methods": ["eem"], "n_replicates": 2}
    table = plasmode(
        complete, validated_share=0.2, analysis=spread, estimands="standard_deviation", **options
    ).table
    assert table["rmse"].item() < 0.1


def test_the_report(spread, tmp_path):
    fit = spread(cohort(0).data, **ROLES)
    fit.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "We estimated the standard deviation of y" in text
    shown = re.search(r"<th>overall</th>\s*<td>(.*?)</td>", text)[1]
    assert float(shown) == pytest.approx(fit.effect().estimate, abs=0.01)
    assert shown == f"{fit.effect().estimate:.{len(shown.partition('.')[2])}f}"
