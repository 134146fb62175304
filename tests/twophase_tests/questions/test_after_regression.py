import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import twophase
from twophase.datasets import clinic_follow_up
from twophase.design import next_wave

pytestmark = pytest.mark.filterwarnings("error")
N_ROWS = 1500
FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}
FORMULA = "event ~ early_art * old + C(race) + I(age + 1) + center(np.log(cd4))"


@pytest.fixture(scope="module")
def study():
    study = clinic_follow_up(N_ROWS, 0.4)
    for frame in (study.data, study.complete):
        frame["old"], frame["log_years"] = 1 * (frame["age"] > 40), np.log(frame["years_ehr"])
    return study


@pytest.fixture(scope="module", params=FAMILIES)
def pair(request, study):
    """Ours, and statsmodels' with the same divisor of n - 1."""
    data, offset = study.complete, "log_years" if request.param == "poisson" else None
    ours = twophase.regress(FORMULA, data, family=request.param, offset=offset, interval="observed")
    model = smf.glm(FORMULA, data, family=FAMILIES[request.param](), offset=data.get(offset))
    theirs = model.fit(cov_type="HC0", tol=1e-12)
    theirs._results.cov_params_default *= N_ROWS / (N_ROWS - 1)
    return ours, theirs


def test_joint_tests_equal_statsmodels(pair):
    ours, theirs = pair
    table = theirs.wald_test_terms(combine_terms=["early_art"], scalar=True).table
    for term, row in [
        ("C(race)", "C(race)"),
        ("race", "C(race)"),
        ("old : early_art", "early_art:old"),
    ]:
        test = ours.joint_test(term)
        assert_allclose([test.statistic, test.p_value, test.df], table.loc[row].astype(float), 1e-5)
    both = ours.joint_test(["early_art", "early_art:old"])
    assert both.statistic == pytest.approx(table["statistic"].iloc[-1], 1e-5)


def test_contrasts_equal_statsmodels(pair):
    ours, theirs = pair
    expected = theirs.t_test("early_art + early_art:old - 2 * I(age + 1) = 0.1")
    effect = ours.contrast("early_art + early_art:old - 2*I(age + 1) - 0.1")
    assert_allclose(
        [effect.estimate + 0.1, effect.se], [expected.effect[0], expected.sd[0, 0]], 1e-5
    )
    assert effect.p_value == pytest.approx(expected.pvalue, 1e-4)
    ratio = ours.contrast({"old": 1}, exponentiate=True)
    assert ratio.ci_low == pytest.approx(np.exp(theirs.conf_int().loc["old", 0]), 1e-5)


def test_predictions_equal_statsmodels(pair, study):
    ours, theirs = pair
    new = study.complete[5:9].assign(age=[20, 35, 61, 99], cd4=333.3).drop(columns="event")
    offset = new["log_years"] if ours.family == "poisson" else None
    expected = theirs.get_prediction(new, offset=offset).summary_frame()
    table = ours.predict(new)
    assert table.index.equals(new.index)
    assert_allclose(table, expected, 1e-5)


def test_new_rows_get_what_the_terms_learnt(study):
    data = study.data.assign(
        age=lambda d: d["age"].mask(d.index % 15 == 0), site=lambda d: d.index % 3
    )
    formula = (
        "event ~ early_art + scale(age) + bs(cd4, df=4) + I(cd4 > np.median(cd4)) + strata(site)"
    )
    options = {"family": "cox", "time": "years", "sampling_prob": "kappa", "methods": "ipw"}
    model = twophase.regress(formula, data, stray_gaps="age", **options)
    read = data.dropna(subset="event")
    fitted = model.params.to_numpy() @ model._target.model.validated(model._target.sample)[0].x
    some = read[["early_art", "age", "cd4"]][::-7]
    assert some["age"].isna().any()
    assert_allclose(model.predict(some, scale="link")["estimate"], fitted[::-7])
    assert_allclose(model.predict(some)["estimate"], np.exp(fitted[::-7]))


def test_a_corrected_contrast_is_the_coefficient_of_another_coding(study):
    options = {"family": "binomial", "proxies": {"event": "event_ehr"}, "sampling_prob": "kappa"}
    data = study.data.assign(young=1 - study.data["old"], early_art=study.complete["early_art"])
    model = twophase.regress("event ~ early_art * old", data, **options)
    ours = model.contrast("early_art + early_art:old")
    theirs = twophase.regress("event ~ early_art * young", data, **options).effect("early_art")
    assert_allclose([ours.estimate, ours.se], [theirs.estimate, theirs.se], rtol=0.02)
    plan = next_wave(model, 200, estimand="early_art + early_art:old")
    assert plan.wave_prob[data["old"] == 1].sum() > 150


def test_refusals(pair, study):
    model, new = pair[0], study.complete[:3]
    for contrast in (
        "early_art + ol",
        "early_art * old",
        {"ol": 1},
        "old - old",
    ):
        with pytest.raises(ValueError, match="A contrast adds and subtracts"):
            model.contrast(contrast)
    for contrast in ("early_art = 0, old = 0", "early_art = old = 0"):
        with pytest.raises(ValueError, match="Test them with joint_test"):
            model.contrast(contrast)
    with pytest.raises(ValueError, match="There is no term"):
        model.joint_test("stage")
    for change, message in [
        ({"race": "Martian"}, "the model knows only"),
        ({"age": [1, None, 2]}, "is missing on row 1"),
        ({"cd4": 0}, "not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(new.assign(**change))


@pytest.mark.parametrize("term", ["age.rank()", "pd.qcut(age, 3, labels=False)"])
def test_a_term_that_needs_the_other_rows_predicts_nothing(study, term):
    model = twophase.regress(f"event ~ I({term})", study.complete)
    with pytest.raises(ValueError, match="a new row has no value"):
        model.predict(pd.DataFrame({"age": [30, 40, 50]}))


def test_new_rows_are_read_as_the_fitted_ones_were(study):
    data = study.complete.assign(age=lambda d: d["age"].mask(d.index % 20 == 0, -99))
    model = twophase.regress(
        "event ~ age + old", data, missing_codes={"age": -99}, stray_gaps="age"
    )
    coded, empty = model.predict(pd.DataFrame({"age": [-99, None], "old": 1}))["estimate"]
    assert coded == empty
    assert model.contrast("1e-1*old").estimate == pytest.approx(model.params["old"] / 10)
    with pytest.raises(ValueError, match="fitted as yes or no"):
        model.predict(pd.DataFrame({"age": [30], "old": 9}))
