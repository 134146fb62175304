import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from superlearn import GLM
from twophase import TwoPhaseWarning


@pytest.mark.parametrize(
    "options", [{}, {"sampling_prob": None}, {"refine_sampling": True, "imputation_fit": "ratio"}]
)
def test_no_held_out_row_reaches_a_fit_that_predicts_it(options, paper, analyse, monkeypatch):
    monkeypatch.setattr("twophase._input.sampling.rank_rows", lambda *_: None)  # keeps the folds
    data, row = paper.data.copy(), paper.data["y"].first_valid_index()
    data.loc[row, ["y", "y_star", "x1"]] += [30, 9, 2]
    options = options | {"cross_fit": "full", "learners": [GLM(), GLM(interactions=True, alpha=9)]}
    before, after = (analyse(paper, frame, **options).nuisances for frame in (paper.data, data))
    # Those in the changed row's fold keep every prediction, and all other rows lose some.
    untouched = (before == after).all(axis=1)
    assert untouched.sum() == len(data) / 5 - 1


def test_no_cluster_is_split_by_a_fold(paper, analyse):
    data = paper.data.assign(family=np.arange(800) // 8)
    row = data["y"].first_valid_index()
    changed = data.assign(y=data["y"] + 30 * (data.index == row))
    before, after = (analyse(paper, d, cluster="family", cross_fit="full") for d in (data, changed))
    untouched = (before.nuisances == after.nuisances).all(axis=1).groupby(data["family"]).mean()
    assert set(untouched) == {0, 1}
    assert untouched[data.loc[row, "family"]] == 1


def test_variance_mode_joins_full_sample_estimates_to_the_errors_of_left_out_rows(paper, analyse):
    none, variance, full = (
        analyse(paper, cross_fit=mode, eem_fit="paper", interval="observed").effect(method="eem")
        for mode in ("none", "variance", "full")
    )
    assert variance.estimate == pytest.approx(none.estimate, rel=1e-12)
    assert variance.estimate != pytest.approx(full.estimate, rel=1e-3)
    assert variance.se > 1.1 * none.se


def test_the_default_learners_need_no_seed(clinic, analyse):
    options = {"learners": None, "cross_fit": "auto", "sampling_prob": None}
    first, second = (analyse(clinic, **options, random_state=k).summary() for k in (1, 2))
    assert_frame_equal(first, second, rtol=1e-9)


def test_numbers_depend_on_the_seed_and_not_on_workers_methods_or_estimands(paper, analyse):
    options = {"learners": None, "cross_fit": "full", "random_state": 5}
    everything = analyse(paper, **options)
    assert_frame_equal(
        analyse(paper, **options, n_jobs=2).summary(), everything.summary(), check_exact=True
    )
    for method in ("ensemble", "tmle", "naive"):
        alone = analyse(paper, **options, methods=[method], estimands="ate").effect()
        expected = everything.effect(method=method)
        assert_allclose([alone.estimate, alone.se], [expected.estimate, expected.se], rtol=1e-12)
    assert analyse(paper, **options | {"random_state": 6}).effect().se != everything.effect().se


def test_only_what_is_needed_is_fitted_and_only_once(paper, analyse):
    calls = []

    class Counted(GLM):
        def fit(self, X, y, sample_weight=None):
            calls.append(len(X))
            return super().fit(X, y, sample_weight)

    for methods, count in ((["ipw"], 2), (["ipw", "tmle", "raking", "onestep_weighting"], 4)):
        calls.clear()
        fit = analyse(paper, methods=methods, estimands="ate", learners=[Counted()])
        assert calls.count(fit.n_validated) == count


@pytest.mark.filterwarnings("error", "ignore:Poor overlap")  # three trees are a rough propensity
@pytest.mark.parametrize("name", ["paper", "clinic"])
def test_one_library_of_regressors_and_classifiers_serves_every_nuisance(name, request, analyse):
    dataset, small = request.getfixturevalue(name), {"n_estimators": 3, "min_samples_leaf": 20}
    library = [LinearRegression(), RandomForestRegressor(**small), RandomForestClassifier(**small)]
    fit = analyse(dataset, learners=library, cross_fit="auto", n_folds=2, estimands="ate")
    assert fit.cross_fit == "full"
    assert abs(fit.effect().estimate - dataset.truth["ate"]) < 3 * fit.effect().se


def test_the_fast_library_is_cross_fitted(paper, analyse):
    fit = analyse(paper, learners="fast", cross_fit="auto", n_folds=2, methods="eem")
    assert fit.cross_fit == "full"
    assert "boosting" in fit.settings["learners"]["outcome"]
    assert abs(fit.effect().estimate - 2.5) < 3 * fit.effect().se < 1.5


def test_a_classifier_alone_serves_a_continuous_outcome(paper, analyse):
    effect = analyse(paper, learners=LogisticRegression(C=100), methods="ensemble").effect()
    assert abs(effect.estimate - 2.5) < 3 * effect.se < 1


def test_a_learner_without_weights_is_reported_once(paper, analyse):
    with pytest.warns(TwoPhaseWarning, match="kneighborsregressor.*sample_weight") as caught:
        analyse(paper, learners=[GLM(), KNeighborsRegressor()], methods="ipw", cross_fit="auto")
    assert len(caught) == 1
    with pytest.raises(ValueError, match=r"(?s)propensity \(weighting\).*sample_weight"):
        analyse(paper, learners=[KNeighborsRegressor()], methods="ipw")


@pytest.mark.parametrize("cross_fit", ["variance", "full"])
@pytest.mark.parametrize("name", ["paper", "clinic"])
def test_swapping_the_arms_flips_the_sign(name, cross_fit, request, analyse):
    dataset = request.getfixturevalue(name)
    options = {"learners": None, "cross_fit": cross_fit}
    fits = [analyse(dataset, treated=label, **options) for label in (1, 0)]
    one, other = (fit.summary().set_index(["estimand", "method"]).sort_index() for fit in fits)
    for estimand, mirror in (("ate", "ate"), ("mean_treated", "mean_control")):
        sign = -1 if estimand == "ate" else 1
        mirrored = other.loc[mirror, ["estimate", "se"]] * [sign, 1]
        assert_allclose(one.loc[estimand, ["estimate", "se"]], mirrored, rtol=1e-4, atol=1e-6)
    assert_allclose(
        one.loc["att", ["estimate", "se"]],
        other.loc["atc", ["estimate", "se"]] * [-1, 1],
        rtol=1e-4,
        atol=1e-6,
    )


@pytest.mark.parametrize("seed", range(3))
def test_an_affine_change_of_the_outcome_carries_through(seed, paper, analyse):
    rng = np.random.default_rng(seed)
    slope, shift = (-1) ** seed * 10 ** rng.uniform(-6, 6), rng.normal(0, 100)
    data = paper.data.assign(**{c: slope * (paper.data[c] + shift) for c in ("y", "y_star")})
    options = {"learners": None, "cross_fit": "auto"}
    plain, changed = (analyse(paper, frame, **options).summary() for frame in (paper.data, data))
    is_mean = plain["estimand"].str.startswith("mean")
    assert_allclose(changed["estimate"] / slope - shift * is_mean, plain["estimate"], atol=1e-5)
    assert_allclose(changed["se"] / abs(slope), plain["se"], rtol=1e-4)


def test_the_frame_is_untouched_and_later_edits_do_not_reach_the_fit(clinic, analyse):
    data = clinic.data.copy()
    fit = analyse(clinic, data)
    before = fit.subgroups("sex").table, fit.summary()
    assert_frame_equal(data, clinic.data)
    data.loc[:, "sex"], data.loc[:, "kappa"] = "male", 1.0
    assert_frame_equal(pd.concat(before), pd.concat([fit.subgroups("sex").table, fit.summary()]))
