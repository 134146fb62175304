"""Settings, methods and tables say what was done."""

import re
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LassoCV, LinearRegression

import twophase
from superlearn import GLM
from twophase.datasets import clinic_cohort

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")


@pytest.fixture(scope="module")
def study():
    return clinic_cohort()


@pytest.fixture(scope="module")
def fit(study):
    return twophase.estimate(study.data, **study.roles)


def with_a_step(**options):
    """Treatment and outcome both jump at 65."""
    rng, n = np.random.default_rng(0), 3000
    age = rng.uniform(0, 100, n)
    a, y = rng.binomial(1, expit(-1 + 2 * (age > 65))), 3 * (age > 65) + rng.normal(size=n)
    data = pd.DataFrame({"age": age, "a": a, "y": np.where(rng.random(n) < 0.3, y, np.nan)})
    data["record"] = y + rng.normal(size=n)
    roles = {"outcome": "y", "treatment": "a", "covariates": "age", "outcome_proxy": "record"}
    return twophase.estimate(data, **roles, sampling_prob=0.3, methods="eem", **options)


def report_of(fit, tmp_path, **options):
    fit.report(tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def test_no_setting_is_left_as_auto(fit):
    settings = fit.settings
    assert "auto" not in [value for value in settings.values() if isinstance(value, str)]
    assert (settings["cross_fit"], settings["eem_fit"]) == ("variance", "validated")
    assert settings["propensity_bound"] == {1: 0.01, 0: 0.01}


def test_the_resolved_options_repeat_a_fit(study):
    first = twophase.estimate(study.data, **study.roles, methods="eem", random_state=None)
    names = ["methods", "cross_fit", "eem_fit", "interval", "find_steps", "random_state"]
    again = twophase.estimate(study.data, **study.roles, **{k: first.settings[k] for k in names})
    assert again.effect() == first.effect()


@pytest.mark.parametrize("learner", [GLM(), LinearRegression()])
def test_an_unused_key_of_learners_changes_nothing(learner):
    plain, other = with_a_step(), with_a_step(learners={"sampling": [learner]})
    assert other.effect() == plain.effect()
    assert other.settings == plain.settings
    assert any("no effect" in text for text in other.warnings)


def test_each_aid_follows_its_own_library(study):
    learners = {"propensity": [GLM()]}
    settings = twophase.estimate(study.data, **study.roles, learners=learners).settings
    assert not settings["scale_propensity"]
    assert settings["project_residual"]
    assert "outcome" in settings["relaxed"]
    assert "propensity" not in settings["record_scores"]
    assert settings["learners"]["propensity"] == ("glm",)


def test_find_steps_overrides_the_learners():
    missed, found = (with_a_step(learners=[GLM()], find_steps=k) for k in ("auto", True))
    assert (missed.settings["find_steps"], found.settings["find_steps"]) == (False, True)
    assert found.effect().ci_low < 0 < found.effect().ci_high
    assert missed.effect().ci_low > 0
    assert "thresholds" not in with_a_step(find_steps=False).methods_text()


@pytest.mark.parametrize(
    ("method", "option", "papers", "phrase"),
    [
        ("onestep_imputation", "imputation_fit", "ratio", "not as a ratio"),
        ("eem", "eem_fit", "paper", "on the validated rows alone"),
    ],
)
def test_methods_name_a_departure_only_if_it_applied(study, fit, method, option, papers, phrase):
    assert phrase in fit.methods_text(method=method)
    theirs = twophase.estimate(study.data, **study.roles, methods=method, **{option: papers})
    assert phrase not in theirs.methods_text()


def test_each_method_has_its_own_text_and_references(fit):
    texts = [fit.methods_text(method=method) for method in fit.methods]
    assert len(set(texts)) == len(texts)
    for text in texts:
        prose, references = text.split("\n\nReferences\n")
        years = set(re.findall(r"[a-z.] ((?:19|20)\d\d)[;)]", prose))
        assert years == {re.findall(r"(?:19|20)\d\d(?=[;.])", k)[0] for k in references.split("\n")}
    assert "shifted by a constant" in fit.methods_text(method="tmle")
    assert not re.search("Barnatchez|recalibrated|scaled", fit.methods_text(method="naive"))


def test_a_label_is_not_taken_for_a_citation(fit):
    assert "Biometrics" not in fit.methods_text(labels={"cd4": "CD4 as in Lin 1989"})


def test_a_mean_claims_no_aid_that_it_lacks(study):
    fit = twophase.mean(study.data, "event", proxy="event_ehr", sampling_prob="kappa")
    assert fit.settings["relaxed"] == ()
    assert "find_steps" not in fit.settings
    assert "recalibrated" not in fit.methods_text()


def test_the_report_sets_the_estimators_side_by_side(fit, tmp_path):
    table = (
        report_of(fit, tmp_path).partition("The efficient estimators")[2].partition("</table>")[0]
    )
    shown = [float(number) for number in re.findall(r"<td>(\S+) \(", table)]
    methods = ["onestep_imputation", "onestep_weighting", "eem", "tmle", "ensemble"]
    assert_allclose(shown, [fit.effect(method=k).estimate for k in methods], atol=6e-4)


@pytest.fixture(scope="module")
def complete():
    rng, n, order = np.random.default_rng(0), 600, ["I", "II", "III", "IV"]
    stage = pd.Categorical(rng.choice(order, n, p=[0.15, 0.3, 0.45, 0.1]), order, ordered=True)
    columns = {"y": rng.normal(size=n), "a": rng.integers(0, 2, n), "cost": rng.lognormal(3, 1, n)}
    return pd.DataFrame(columns).assign(stage=stage, age=rng.normal(50, 9, n))


def test_baseline_has_quartiles_and_declared_orders(complete):
    roles = {"outcome": "y", "treatment": "a", "covariates": ["stage", "cost", "age"]}
    table = twophase.estimate(complete, **roles, methods="eem").baseline()
    assert [row.split(",")[0][7:] for row in table.index[1:5]] == ["I", "II", "III", "IV"]
    low, median, high = complete["cost"].quantile([0.25, 0.5, 0.75])
    assert (
        table.loc["cost, median (quartiles)"].iloc[0] == f"{median:.1f} ({low:.1f} to {high:.1f})"
    )
    assert "age, median (quartiles)" not in table.index


def test_quartiles_have_the_surveys_weights(complete):
    data = complete.assign(w=1 + 2 * (complete["cost"] > 30))
    cell = twophase.mean(data, "cost", survey_weight="w").baseline().iloc[2, 0]
    assert float(cell.split()[0]) == pytest.approx(
        data["cost"].repeat(data["w"]).median(), abs=0.06
    )


def test_a_report_hides_the_quartiles_of_a_few(complete, tmp_path):
    fit = twophase.mean(complete[:30].assign(cost=np.geomspace(1, 1e4, 30)), "cost")
    cell = r"median \(quartiles\)</th>\s*<td>(\w+)"
    assert re.search(cell, report_of(fit, tmp_path, min_cell=11))[1] == "hidden"
    assert re.search(cell, report_of(fit, tmp_path))[1] != "hidden"


def test_complete_data_are_not_called_corrected(complete, tmp_path):
    fits = [
        twophase.mean(complete, "y", by="stage"),
        twophase.regress("y ~ age", complete),
        twophase.estimate(complete, outcome="y", treatment="a", covariates="age"),
    ]
    for fit in fits:
        assert "corrected" not in (str(fit) + report_of(fit, tmp_path)).lower()


def test_levels_with_one_label_keep_their_rows(complete):
    labels = {("stage", "III"): "Late", ("stage", "IV"): "Late", ("stage", "II"): "I"}
    ax = twophase.mean(complete, "y", by="stage").plot(labels=labels)
    rows = [tick.get_text().removeprefix("stage: ") for tick in ax.get_yticklabels()]
    assert rows == ["overall", "I (I)", "I (II)", "Late (III)", "Late (IV)"]


def test_a_cox_models_status_is_counted_by_level(complete, tmp_path):
    data = complete.assign(state=np.arange(600) % 3)
    fit = twophase.regress("state ~ a", data, family="cox", time="cost", event=1)
    assert re.search(r"state: 2, n \(%\)</th>\s*<td>200 ", report_of(fit, tmp_path))


def test_a_refitted_group_keeps_its_warnings():
    rng, n = np.random.default_rng(0), 1000
    y, read, smoker = rng.normal(size=n), rng.random(n) < 0.3, rng.random(n) < 0.13
    data = pd.DataFrame({"y": y, "smoker": 1.0 * smoker}).where(pd.Series(read), axis=0)
    learners = [GLM(), LassoCV(cv=20, alphas=[0.1, 0.01])]
    options = {"sampling_prob": 0.3, "methods": "eem", "n_folds": 2, "learners": learners}
    data["record"] = y + rng.normal(size=n)
    fit = twophase.mean(data, "y", proxy="record", by="smoker", **options)
    assert any("subgroup" in text and "was left out" in text for text in fit.warnings)


def test_another_threads_warning_stays_its_own(complete):
    started, warned, fits = threading.Event(), threading.Event(), []

    class Slow(LinearRegression):
        def fit(self, X, y, sample_weight=None):
            started.set()
            warned.wait(20)
            return super().fit(X, y, sample_weight)

    data = complete.assign(y=complete["y"].where(complete.index % 2 == 0))
    options = {"auxiliary": "age", "sampling_prob": 0.5, "learners": [Slow()], "methods": "eem"}
    worker = threading.Thread(target=lambda: fits.append(twophase.mean(data, "y", **options)))
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        worker.start()
        started.wait(20)
        warnings.warn("the program's own", stacklevel=1)
        warned.set()
        worker.join()
    assert "the program's own" in [str(each.message) for each in shown]
    assert not any("the program's own" in text for text in fits[0].warnings)


def test_a_report_hides_the_moments_of_a_count_that_is_all_but_zero(complete, tmp_path):
    data = complete.assign(visits=[2, 3, 5] + [0] * 597)
    roles = {"outcome": "y", "treatment": "a", "covariates": ["visits"]}
    fit = twophase.estimate(data, **roles, missing_codes={"visits": []}, methods="eem")
    row = report_of(fit, tmp_path).partition("visits, mean (SD)")[2].partition("</tr>")[0]
    assert re.findall("<td>(.*?)</td>", row) == ["hidden"] * 3


def test_methods_name_a_competing_event_only_if_the_caller_did(complete):
    end = np.arange(600) % 3
    data = complete.assign(end=end, event=1 * (end == 1), death=1 * (end == 2))
    roles = {"treatment": "a", "covariates": "age", "time": "cost", "horizon": 20, "methods": "eem"}
    named = twophase.estimate(data, outcome="event", competing="death", **roles)
    assert "with death as a competing event" in named.methods_text()
    split = twophase.estimate(data, outcome="end", event=1, **roles)
    assert "allowing for competing events" in split.methods_text()


def test_an_aid_is_shown_and_described_only_where_it_was_applied(fit, complete):
    assert fit.settings["scale_propensity"]
    assert not fit.settings["impute_covariates"]
    assert "scaled" in fit.methods_text(method="eem")
    assert "scaled" not in fit.methods_text(method="onestep_imputation")
    assert "risk scores" not in fit.methods_text(method="naive")
    whole = twophase.estimate(complete, outcome="y", treatment="a", covariates="age")
    assert not whole.settings["scale_propensity"]
    assert "scaled" not in whole.methods_text()
    assert "project_residual" not in whole.settings


def test_weighting_names_the_models_behind_its_variance(study):
    fit = twophase.mean(study.data, "event", proxy="event_ehr", sampling_prob="kappa")
    assert "super learner" in fit.methods_text(method="ipw")
    assert "super learner" not in fit.methods_text(method="naive")


def test_a_fits_level_is_the_one_that_it_uses(complete):
    fit = twophase.mean(complete, "y")
    wanted, fit.level = fit.effect(level=0.8), 0.8
    assert fit.effect() == wanted
