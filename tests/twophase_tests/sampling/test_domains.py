"""A part of the cohort, marked by where= or by survey weights of zero."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twophase
from twophase.design import Review, first_wave, next_wave
from twophase.studies import plasmode

pytestmark = pytest.mark.filterwarnings("error")

SURVEY = {"survey_weight": "w", "survey_strata": "area"}
REVIEWED = {"proxy": "record", "sampling_prob": "kappa"}


@pytest.fixture(scope="module")
def complete():
    """Each area has three units. The domain misses some units, and the whole of one area."""
    rng, n = np.random.default_rng(0), 2400
    psu = np.arange(n) // 40
    y = rng.normal(size=n) + psu % 7
    columns = {"y": y, "record": y + rng.normal(size=n), "w": rng.uniform(1, 3, n)}
    is_in = (rng.random(n) < 0.7) & (psu % 4 > 0) & (psu >= 3)
    return pd.DataFrame(columns | {"psu": psu, "area": psu // 3, "is_in": is_in})


@pytest.fixture(scope="module")
def data(complete):
    is_read = complete["is_in"] & (np.random.default_rng(1).random(len(complete)) < 0.25)
    return complete.assign(y=complete["y"].where(is_read), kappa=0.25 * complete["is_in"])


@pytest.mark.parametrize("cluster", ["psu", None])
def test_units_outside_the_domain_count_in_the_variance(cluster, complete):
    weight = complete["w"] * complete["is_in"]
    mean = np.average(complete["y"], weights=weight)
    terms = weight * (complete["y"] - mean) / weight.sum()
    units = complete.index if cluster is None else complete[cluster]
    by_area = terms.groupby([complete["area"], units]).sum().groupby("area")
    expected = [mean, np.sqrt((by_area.var() * by_area.size()).sum())]
    for frame, where in ((complete, "is_in"), (complete.assign(w=weight), None)):
        effect = twophase.mean(frame, "y", where=where, cluster=cluster, **SURVEY).effect()
        assert_allclose([effect.estimate, effect.se], expected)


def test_clusters_outside_the_domain_add_no_degrees_of_freedom(data):
    part = data.eval("is_in = is_in & psu < 11")
    effect = twophase.mean(part, "y", **REVIEWED, where="is_in", cluster="psu").effect()
    assert effect.ci_high - effect.ci_low > 2 * 2.57 * effect.se  # t on the 5 of six clusters


def test_results_by_row_keep_the_index_of_the_data(paper, analyse):
    frame = paper.data.assign(is_in=paper.data["x1"] > 0.3)
    part, alone = analyse(paper, frame, where="is_in"), analyse(paper, frame.query("is_in"))
    pd.testing.assert_frame_equal(part.nuisances, alone.nuisances.reindex(frame.index))
    assert part.influence().index.equals(frame.index)
    assert part.influence().sem() == pytest.approx(part.effect().se, rel=1e-3)
    assert part.n_rows == frame["is_in"].sum()
    stated = f"of {part.n_rows} of the {len(frame):,} rows in the data: those where 'is_in' is true"
    assert stated in part.methods_text()


def test_a_wave_draws_within_the_domain_and_leaves_other_chances_alone(data):
    frame = data.assign(kappa=data["kappa"].replace(0, 0.1))
    plan = next_wave(twophase.mean(frame, "y", **REVIEWED, where="is_in"), 100, cost=np.ones(2400))
    drawn = plan.draw(0)
    assert drawn.groupby(frame["is_in"])["selected"].sum().tolist() == [0, 100]
    assert (drawn["sampling_prob"][~frame["is_in"]] == 0.1).all()


def test_a_review_of_the_domain_alone(complete):
    review = Review(complete.drop(columns="y").reset_index(), "index", {"y": (-9, 15)})
    design = {"sampling_prob": "sampling_prob", "selected": "selected", "where": "is_in"}
    plan = first_wave(review.data, outcome_proxy="record", budget=80, where="is_in")
    for _ in range(2):
        ids = review.draw(plan, 0)
        assert complete["is_in"][ids].all()
        review.record(complete.loc[ids, ["y"]].rename_axis("index").reset_index())
        fit = twophase.mean(review.data, "y", proxy="record", **design)
        plan = next_wave(fit, 80)
    assert fit.n_validated == 160
    assert abs(fit.effect().estimate - complete.query("is_in")["y"].mean()) < 3 * fit.effect().se


def test_a_plasmode_of_a_domain(complete):
    options = {"outcome": "y", "proxy": "record", "where": "is_in", "methods": ["eem"]}
    rows = plasmode(complete, validated_share=0.3, n_replicates=2, **options).replicates
    assert_allclose(rows["truth"], complete.query("is_in")["y"].mean())
    assert (abs(rows["estimate"] - rows["truth"]) < 3 * rows["se"]).all()


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("psu > 3", "must name a yes/no column"),
        (np.ones(2400, dtype=bool), "must name a yes/no column"),
        ("area", "must be yes or no"),
        ("y", "must be seen on every row"),
        ("nobody", "no row where 'nobody' is true"),
    ],
)
def test_refused(where, message, data):
    with pytest.raises(ValueError, match=message):
        twophase.mean(data.assign(nobody=False), "y", **REVIEWED, where=where)


def test_a_domain_that_follows_from_the_treatment_has_no_effect(paper, analyse):
    with pytest.raises(ValueError, match="depends on treatment or outcome"):
        analyse(paper, where="a_star")
