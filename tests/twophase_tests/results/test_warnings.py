import warnings

import pytest
from sklearn.linear_model import LogisticRegression

import twophase
from superlearn import GLM
from twophase import TwoPhaseWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"learners": {"hazard": [GLM()]}}, "hazard"),
        ({"learners": {"sampling": [GLM()]}, "refine_sampling": True}, "sampling"),
        ({"methods": "eem", "imputation_fit": "ratio"}, "imputation_fit"),
        ({"methods": "tmle", "eem_fit": "paper"}, "eem_fit"),
        ({"methods": "naive", "refine_sampling": True}, "refine_sampling"),
        ({"methods": "plugin_weighting", "interval": "blended"}, "interval"),
        ({"n_repeats": 2}, "n_repeats"),
        ({"stray_gaps": ["x1"]}, "stray_gaps"),
        ({"missing_codes": [99]}, "missing_codes"),
    ],
)
def test_an_option_with_no_effect_is_warned_of(paper, analyse, options, name):
    with pytest.warns(TwoPhaseWarning, match=f"{name}.* has no effect"):
        assert len(analyse(paper, **options).warnings) == 1


def test_options_that_are_used_pass_in_silence(paper, analyse):
    keys = ["outcome", "propensity", "projection", "outcome_imputation", "default"]
    options = {"imputation_fit": "ratio", "eem_fit": "validated", "propensity_bound": 0.02}
    options |= {"n_folds": 4, "n_repeats": 2, "cross_fit": "full", "interval": "observed"}
    fit = analyse(paper, learners=dict.fromkeys(keys, [GLM()]), refine_sampling=True, **options)
    assert fit.warnings == []


def test_a_regression_names_the_learners_that_it_uses(paper):
    with pytest.warns(TwoPhaseWarning, match=r"\['outcome'\] has no effect.*outcome_imputation"):
        twophase.regress("y ~ x1", paper.data, sampling_prob="kappa", learners={"outcome": [GLM()]})


def test_a_plot_warns_of_what_it_cannot_show(paper, analyse):
    fit = analyse(paper)
    with pytest.warns(TwoPhaseWarning, match="band= has no effect"):
        ax = fit.plot(band=True, method="tmle")
    assert [text.get_text() for text in ax.get_yticklabels()] == ["Targeted likelihood"]


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_librarys_warning_comes_once_and_as_ours(paper, analyse, n_jobs, capfd):
    hook, filters = warnings.showwarning, list(warnings.filters)
    with pytest.warns(TwoPhaseWarning, match="ConvergenceWarning") as caught:
        analyse(paper, learners={"propensity": [LogisticRegression(max_iter=1)]}, n_jobs=n_jobs)
    assert len(caught) == 1
    assert "Convergence" not in capfd.readouterr().err
    assert (warnings.showwarning, warnings.filters) == (hook, filters)


def test_a_response_in_large_units_raises_no_doubt_of_convergence(paper):
    large, small = (
        twophase.regress("y ~ x1", paper.data.assign(y=paper.data.y * unit), sampling_prob="kappa")
        for unit in (1e12, 1)
    )
    assert large.params["x1"] == pytest.approx(1e12 * small.params["x1"])
