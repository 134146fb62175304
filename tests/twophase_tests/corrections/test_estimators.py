"""Each estimator, recomputed by a plain and independent route."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import norm

from superlearn import GLM, Mean
from twophase import TwoPhaseWarning
from twophase.datasets import paper_simulation, weak_overlap

X_NAMES = ["x1", "x2", "x3"]


@pytest.fixture(scope="module")
def fit(paper, analyse):
    return analyse(paper, learners=[GLM()])


@pytest.fixture(scope="module")
def arrays(paper):
    data = paper.data
    X, Z = (sm.add_constant(data[c].to_numpy()) for c in (X_NAMES, [*X_NAMES, "a_star", "y_star"]))
    known = [data[name].fillna(0).to_numpy() for name in ("a", "y", "kappa")]
    return X, Z, data["y"].notna().to_numpy(), *known


def aipw_scores(fit, a, y):
    fitted = fit.nuisances
    m1, m0 = (fitted[f"outcome_mean_weighting_{arm}"].to_numpy() for arm in ("treated", "control"))
    g = fitted["propensity_weighting"].to_numpy()
    return m1 + a * (y - m1) / g, m0 + (1 - a) * (y - m0) / (1 - g)


@pytest.mark.parametrize("imputation_fit", ["weighted", "ratio"])
def test_theorem_2_equals_the_shared_formula(imputation_fit, paper, analyse, arrays):
    X, Z, r, a, y, kappa = arrays
    lam = sm.Logit(a[r], Z[r]).fit(disp=0).predict(Z)
    pi = sm.GLM(lam, X, sm.families.Binomial()).fit().mu
    slopes = sm.OLS(y[r], np.column_stack([Z, a])[r]).fit().params
    mu = Z @ slopes[:-1] + slopes[-1]
    if imputation_fit == "ratio":
        m = sm.OLS(lam * mu, X).fit().fittedvalues / pi
    else:
        m = sm.WLS(mu, X, weights=lam).fit().fittedvalues
    curve = (
        m + lam / pi * (mu - m) + r * a / (kappa * pi) * (y - m) - r * lam / (kappa * pi) * (mu - m)
    )
    fit = analyse(paper, learners=[GLM()], imputation_fit=imputation_fit)
    where = "mean_treated", "onestep_imputation"
    assert_allclose(fit.influence(*where) + fit.effect(*where).estimate, curve, atol=1e-5)
    assert fit.effect("mean_treated", "plugin_imputation").estimate == pytest.approx(m.mean())


def test_eem_minimises_the_variance(fit, arrays):
    _, Z, r, a, y, kappa = arrays
    centred = aipw_scores(fit, a, y)[0] - fit.effect("mean_treated", "plugin_weighting").estimate

    def curve(slopes):
        return r / kappa * centred - (r / kappa - 1) * (Z @ slopes)

    best = curve(minimize(lambda slopes: np.mean(curve(slopes) ** 2), np.zeros(6), tol=1e-10).x)
    assert_allclose(fit.influence("mean_treated", "eem"), best - best.mean(), atol=1e-3)


def test_ensemble_weight_follows_the_paper(fit):
    (v1, c), (_, v2) = np.cov([fit.influence("ate", m) for m in ("onestep_imputation", "eem")])
    w = np.clip((v2 - c + 0.01 * (v1 + v2)) / (v1 + v2 - 2 * c + 0.02 * (v1 + v2)), 0, 1)
    table = fit.summary().pivot(index="estimand", columns="method", values="estimate")
    assert fit.ensemble_weight == pytest.approx(w)
    linear = table.loc[["ate", "mean_treated", "mean_control"]]
    assert_allclose(linear["ensemble"], w * linear["onestep_imputation"] + (1 - w) * linear["eem"])
    assert_allclose(table.loc["ate"], table.loc["mean_treated"] - table.loc["mean_control"])


def test_ipw_and_raking_are_weighted_means(fit, arrays):
    _, _, r, a, y, kappa = arrays
    scores = np.subtract(*aipw_scores(fit, a, y))
    assert fit.effect(method="ipw").estimate == pytest.approx(np.average(scores, weights=r / kappa))
    controls = sm.add_constant(
        fit.nuisances.filter(regex="projection_weighting_(treated|control)$")
    )
    controls, tilt = controls.to_numpy(), np.zeros(3)
    for _ in range(20):
        weight = r / kappa * np.exp(controls @ tilt)
        tilt -= np.linalg.solve(controls.T * weight @ controls, (weight - 1) @ controls)
    assert fit.effect(method="raking").estimate == pytest.approx(np.mean(weight * scores))


def test_att_and_atc_are_the_textbook_estimators(paper, analyse):
    fit = analyse(paper, paper.complete, sampling_prob=None)
    a, y = paper.complete["a"], paper.complete["y"]
    m1, m0 = (fit.nuisances[f"outcome_mean_weighting_{arm}"] for arm in ("treated", "control"))
    odds = fit.nuisances["propensity_weighting"] / (1 - fit.nuisances["propensity_weighting"])
    cases = {
        "att": ((a - (1 - a) * odds) * (y - m0), a),
        "atc": ((a / odds - (1 - a)) * (y - m1), 1 - a),
    }
    for name, (numerator, group) in cases.items():
        value = numerator.sum() / group.sum()
        assert fit.effect(name).estimate == pytest.approx(value)
        assert_allclose(fit.influence(name), (numerator - value * group) / group.mean(), atol=1e-9)


@pytest.mark.parametrize("hide_covariate", [False, True])
@pytest.mark.parametrize("name", ["paper", "clinic"])
def test_tmle_solves_its_score_equation(name, hide_covariate, request, analyse):
    dataset = request.getfixturevalue(name)
    data, last = dataset.data.copy(), dataset.roles["covariates"][-1]
    if hide_covariate:
        data[last] = data[last].where(data[dataset.roles["outcome"]].notna())
    fit = analyse(dataset, data, methods="tmle", learners={"outcome": [Mean()], "default": [GLM()]})
    targeted = fit._analysis.estimates["tmle"]
    scores = targeted.corrected[0].values(targeted.design)
    se = scores.std(axis=1) / np.sqrt(len(data))
    assert (np.abs(scores.mean(axis=1) - targeted.means) < 0.002 * se).all()
    assert not fit.warnings


def test_tmle_says_when_it_has_not_converged(paper, analyse, monkeypatch):
    monkeypatch.setattr("twophase._core.methods._NEGLIGIBLE", -1)
    with pytest.warns(TwoPhaseWarning, match="TMLE did not solve"):
        analyse(paper, methods="tmle")


@pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")
def test_tmle_stays_in_bounds_where_the_one_step_does_not(analyse):
    risks = {"tmle": [], "onestep_weighting": []}
    for seed in range(25):
        dataset = weak_overlap(400, 0.15, seed)
        data = dataset.data.assign(y=(dataset.data["y"] > 1.8).where(dataset.data["y"].notna()))
        fit = analyse(dataset, data, methods=list(risks), estimands="mean_control")
        for method, found in risks.items():
            found.append(uncut := fit._words.analysis.estimates[method].means[1])
            assert fit.effect("mean_control", method).estimate == pytest.approx(max(uncut, 0))
    assert 0 <= min(risks["tmle"]) <= max(risks["tmle"]) <= 1
    assert min(risks["onestep_weighting"]) < 0


def test_intervals_and_ratios_follow_the_delta_method(clinic, analyse):
    fit = analyse(clinic, cross_fit="variance", interval="observed")
    risk = [fit.effect(f"mean_{arm}").estimate for arm in ("treated", "control")]
    curves = np.array([fit.influence(f"mean_{arm}") for arm in ("treated", "control")])
    p, q = risk
    cases = {
        "risk_ratio": (np.log(p / q), [1 / p, -1 / q]),
        "odds_ratio": (logit(p) - logit(q), [1 / (p * (1 - p)), -1 / (q * (1 - q))]),
    }
    for name, (log_value, gradient) in cases.items():
        se = (gradient @ curves).std(ddof=1) / np.sqrt(fit.n_rows)
        effect = fit.effect(name, level=0.8)
        assert_allclose([effect.ci_low, effect.ci_high], np.exp(norm.interval(0.8, log_value, se)))
        assert effect.p_value == pytest.approx(2 * norm.sf(abs(log_value) / se))
    assert np.isnan(fit.effect(method="plugin_weighting").se)


def test_sampling_probabilities_are_kept_estimated_or_refined(paper, analyse, arrays):
    _, Z, r, _, _, kappa = arrays
    expected = {
        "known": ({}, kappa),
        "estimated": ({"sampling_prob": None}, sm.Logit(r, Z).fit(disp=0).predict()),
        "refined": (
            {"refine_sampling": True},
            sm.GLM(r, Z, sm.families.Binomial(), offset=logit(kappa)).fit().mu,
        ),
    }
    for options, prob in expected.values():
        fit = analyse(paper, learners=[GLM()], methods="ipw", **options)
        assert_allclose(fit.nuisances["sampling_prob"], prob, rtol=1e-6)


@pytest.mark.parametrize(
    ("wrong", "is_consistent"),
    [(["outcome"], True), (["propensity"], True), (["outcome", "propensity"], False)],
)
def test_double_robustness(wrong, is_consistent, analyse, rng):
    dataset = paper_simulation(60_000, 0.4, random_state=1)
    x = dataset.data[X_NAMES].to_numpy()
    a = rng.binomial(1, expit(2 * x[:, 0] - 1))
    y = 3 * x[:, 0] + a + rng.normal(size=len(a))
    validated = rng.random(len(a)) < dataset.data["kappa"]
    data = dataset.data.assign(
        a=np.where(validated, a, np.nan),
        y=np.where(validated, y, np.nan),
        a_star=a ^ (rng.random(len(a)) < 0.1),
        y_star=y + rng.normal(size=len(a)),
    )
    methods = [
        "ensemble",
        "onestep_imputation",
        "onestep_weighting",
        "eem",
        "tmle",
        "ipw",
        "raking",
    ]
    learners = {"default": [GLM()]} | {name: [Mean()] for name in wrong}
    fit = analyse(dataset, data, learners=learners, methods=methods, estimands="ate")
    for effect in (fit.effect(method=method) for method in methods):
        assert abs(effect.estimate - 1) < 3.5 * effect.se if is_consistent else effect.ci_low > 1.3
