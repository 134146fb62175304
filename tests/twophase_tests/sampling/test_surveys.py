"""Survey weights and strata, and subgroups under clusters and strata."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import twophase
from superlearn import GLM
from twophase import TwoPhaseWarning

pytestmark = pytest.mark.filterwarnings("error")

SURVEY = {"survey_weight": "w", "survey_strata": "stratum", "cluster": "psu"}


@pytest.fixture(scope="module")
def surveyed(paper):
    rng = np.random.default_rng(0)
    design = {
        "stratum": np.arange(800) // 40,
        "psu": np.arange(800) % 2,
        "w": rng.integers(1, 4, 800),
    }
    return paper.data.assign(**design)


def test_the_textbook_survey_variance(paper, surveyed, analyse):
    data = surveyed.assign(**paper.complete[["y", "a"]])
    fit = analyse(paper, data, covariates=[], sampling_prob=None, learners=[GLM()], **SURVEY)
    share = data["w"] / data.groupby("a")["w"].transform("sum")
    means = (share * data["y"]).groupby(data["a"]).sum()
    terms = (2 * data["a"] - 1) * share * (data["y"] - data["a"].map(means))
    totals = terms.groupby([data["stratum"], data["psu"]]).sum().unstack()
    se = np.sqrt(((totals[0] - totals[1]) ** 2).sum())
    effect = fit.effect()
    assert_allclose([effect.estimate, effect.se], [means[1] - means[0], se], rtol=1e-6)
    assert effect.ci_high - effect.estimate == pytest.approx(stats.t.ppf(0.975, 20) * se)


def test_whole_number_weights_are_copies(paper, surveyed, analyse):
    copies = surveyed.loc[surveyed.index.repeat(surveyed["w"])]
    weighted = analyse(paper, surveyed, learners=[GLM()], **SURVEY).summary()
    plain = analyse(
        paper,
        copies.assign(known=np.log(copies["w"])),
        auxiliary="known",
        learners=[GLM()],
        **SURVEY | {"survey_weight": None},
    ).summary()
    # The ensemble's share is chosen as if rows were independent, which copies are not.
    same = weighted["method"] != "ensemble", ["estimate", "se"]
    assert_allclose(weighted.loc[same], plain.loc[same], rtol=2e-4)


def test_unequal_weights_add_the_distance_to_the_cross_fitted_estimate(paper, analyse):
    """Weights this close change no fit, and tell the models only what the auxiliary does."""
    data = paper.data.assign(odd=np.arange(800) % 2).eval("w = 1 + 1e-6 * odd")
    options = {"learners": [GLM()], "methods": "onestep_weighting", "cross_fit": "variance"}
    fit = analyse(paper, data, auxiliary="odd", **options)
    plain, weighted = fit.effect(), analyse(paper, data, survey_weight="w", **options).effect()
    estimate = fit._analysis.estimates["onestep_weighting"]
    crossed = estimate.held_out[0].mean(estimate.design)[:2] @ [1, -1]
    assert weighted.estimate == pytest.approx((plain.estimate + crossed) / 2, rel=1e-5)
    added = (plain.estimate - crossed) ** 2
    assert weighted.se**2 - plain.se**2 == pytest.approx(added, rel=0.02)


def test_informative_selection_is_corrected(paper, rng):
    study = twophase.datasets.paper_simulation(12_000, 0.3, random_state=5)
    chance = 0.1 + 0.8 * expit((2 * study.complete["a"] - 1) * (study.complete["y"] - 1.5))
    data = study.data.assign(w=1 / chance)[rng.random(12_000) < chance]
    options = study.roles | {"estimands": "ate", "methods": ["ensemble", "tmle", "raking"]}
    assert twophase.estimate(data, **options).effect().ci_low > 2.7
    table = twophase.estimate(data, **options, survey_weight="w").summary()
    assert (abs(table["estimate"] - 2.5) < 3 * table["se"]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(w=d.w.mask(d.index == 3, -1)), "'w' .* negative on row 3"),
        (lambda d: d.assign(w=d.w.mask(d.index == 3)), "'w' .* missing on row 3"),
        (lambda d: d.assign(w=0), "no row where 'w' is above zero"),
        (lambda d: d.assign(psu=d.psu * (d.stratum != 7)), "'stratum': 7} has one sampling unit"),
    ],
)
def test_refused(change, message, paper, surveyed, analyse):
    with pytest.raises(ValueError, match=message):
        analyse(paper, change(surveyed), **SURVEY)


def test_a_subgroup_has_its_own_clusters(paper, analyse):
    site = np.arange(800) // 20
    data = paper.data.assign(site=site, two=site < 2, six=site < 6)
    fit = analyse(paper, data, covariates=["x1", "two", "six"], cluster="site", methods="eem")
    with pytest.warns(TwoPhaseWarning, match="two=True is left empty: only 2 clusters"):
        assert fit.subgroups("two").table["estimate"].isna().tolist() == [False, True]
    row = fit.subgroups("six").table.loc[True]
    by_site = fit.influence().groupby(site).mean()[:6] + fit.effect().estimate
    expected = stats.ttest_1samp(by_site, 0).confidence_interval()
    assert_allclose([row["ci_low"], row["ci_high"]], expected)


def test_the_variance_term_of_strata_stays_out_of_subgroup_estimates(rng):
    x, a = rng.integers(0, 2, (2, 4000))
    y = np.where(np.arange(4000) < 150, 10 * a * x + rng.normal(size=4000), np.nan)
    data = pd.DataFrame({"x": x, "a": a, "y": y, "h": np.arange(4000) % 50})
    options = {"outcome": "y", "treatment": "a", "covariates": "x", "methods": "ipw"}
    options |= {"learners": [GLM(interactions=True)], "cross_fit": "none"}
    by_strata, by_prob = (
        twophase.estimate(data, **options, **design).subgroups("x").table["estimate"]
        for design in ({"strata": "h"}, {"sampling_prob": 150 / 4000})
    )
    assert_allclose(by_strata, by_prob)
