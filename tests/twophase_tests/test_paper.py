"""`twophase.paper` against `twophase.estimate`, statsmodels, R's drcmd and known truths."""

import ast
import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from scipy.stats import norm

import superlearn
import twophase
from superlearn import GAM, GLM
from twophase import paper
from twophase.datasets import paper_simulation

COVARIATES = ["x1", "x2", "x3"]
SHARED = ["onestep_imputation", "onestep_weighting", "eem"]
AS_IN_THE_PAPER = {"cross_fit": "none", "imputation_fit": "ratio", "propensity_bound": 1e-9}
OUTCOMES = ["continuous", "yes/no"]


def simulated(outcome="continuous", design="plain", seed=0):
    study = paper_simulation(600, 0.3, seed)
    frame, validated = study.complete.assign(kappa=study.data["kappa"]), study.data["y"].notna()
    if design == "some certain":
        is_certain = frame["y_star"] > 3.5
        frame.loc[is_certain, "kappa"], validated = 1.0, validated | is_certain
    if outcome == "yes/no":
        frame[["y", "y_star"]] = 1.0 * (frame[["y", "y_star"]] > 1.5)
    for name in {"A seen": ["y"], "Y seen": ["a"]}.get(design, ["a", "y"]):
        frame[name] = frame[name].where(validated)
    absent = {"A seen": ["a_star"], "Y seen": ["y_star"], "no records": ["a_star", "y_star"]}
    return frame.drop(columns=absent.get(design, []))


def arrays(d):
    columns = {"A": "a", "Y": "y", "A_star": "a_star", "Y_star": "y_star", "kappa": "kappa"}
    return {"X": d[COVARIATES]} | {argument: d.get(name) for argument, name in columns.items()}


def run(d, **changes):
    return paper.estimate(**arrays(d) | {"learners": [GLM()]} | changes)


def assert_same_as_estimate(d, learner, **options):
    roles = {"treatment_proxy": "a_star", "outcome_proxy": "y_star", "sampling_prob": "kappa"}
    roles = {role: name for role, name in roles.items() if name in d}
    options |= {"learners": [learner]}
    fit = twophase.estimate(
        d, outcome="y", treatment="a", covariates=COVARIATES, **roles | AS_IN_THE_PAPER | options
    )
    table = run(d, **options)
    for method in SHARED:
        effect = fit.effect("ate", method=method)
        expected = [effect.estimate, effect.se, effect.ci_low, effect.ci_high]
        assert_allclose(table.loc[method], expected, rtol=0, atol=1e-6, err_msg=method)


@pytest.mark.filterwarnings("ignore:The two approaches disagree")  # a GLM cannot fit κ's step
@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("design", ["plain", "some certain", "A seen", "Y seen", "no records"])
@pytest.mark.parametrize("kappa", ["given", "estimated", "refined"])
def test_estimate_gives_the_same_numbers(outcome, design, kappa):
    d = simulated(outcome, design)
    d = d.drop(columns="kappa") if kappa == "estimated" else d
    assert_same_as_estimate(d, GLM(), refine_sampling=kappa == "refined")


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("learner", [GLM(interactions=True), GAM()], ids=["interactions", "gam"])
def test_estimate_gives_the_same_numbers_with_the_other_learners(outcome, learner):
    assert_same_as_estimate(simulated(outcome), learner, level=0.9)


def glm(y, x, family, weight=None, offset=None):
    model = sm.GLM(y, x, family=family, var_weights=weight, offset=offset)
    return model.fit(tol=1e-13)


def by_statsmodels(d, arm):
    """One arm's TMLE, and the uncentred influence values of Approach 1 and of EEM."""
    logistic, linear = sm.families.Binomial(), sm.families.Gaussian()
    family = logistic if d["y"].nunique() == 2 else linear
    X = sm.add_constant(d[COVARIATES].to_numpy())
    Z = np.column_stack([X, d["a_star"], d["y_star"]])
    R, kappa = d["y"].notna().to_numpy(), d["kappa"].to_numpy()
    y, is_in = d["y"].fillna(0).to_numpy(), 1.0 * (d["a"] == arm).to_numpy()

    def outcome_in_arm(x, weight=None):
        return glm(y[R], np.c_[x, 1 - is_in][R], family, weight).predict(np.c_[x, 0 * y])

    lam, mu = glm(is_in[R], Z[R], logistic).predict(Z), outcome_in_arm(Z)
    pi, eta = glm(lam, X, logistic).predict(X), glm(lam * mu, X, family).predict(X)
    imputed = lam / pi * (mu - eta / pi)
    first = eta / pi + imputed + R * is_in / (kappa * pi) * (y - eta / pi) - R / kappa * imputed

    m, g = outcome_in_arm(X, 1 / kappa[R]), glm(is_in[R], X[R], logistic, 1 / kappa[R]).predict(X)
    chi, c = is_in / g * (y - m) + m - m.mean(), R / kappa - 1
    second = m.mean() + sm.OLS(R / kappa * chi, c[:, None] * Z).fit().resid  # the loss itself

    h, moves, kappa_star = sm.OLS(chi[R], Z[R]).fit().predict(Z) / kappa, kappa < 1, kappa.copy()
    kappa_star[moves] = glm(1.0 * R[moves], h[moves], logistic, offset=logit(kappa[moves])).mu
    low, high = d["y"].min(), d["y"].max()
    offset, scaled, w = logit((m - low) / (high - low)), (y - low) / (high - low), R / kappa_star
    (epsilon,) = glm(scaled[R], (is_in / g)[R], logistic, w[R], offset[R]).params
    m_star = low + (high - low) * expit(offset + epsilon / g)
    influence = w * (is_in / g * (y - m_star) + m_star - m_star.mean()) - (w - 1) * h * kappa
    return {"tmle": m_star.mean(), "influence": influence, "first": first, "second": second}


def standard_error(influence):
    return influence.std(ddof=1) / np.sqrt(len(influence))


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("design", ["plain", "some certain"])
def test_tmle_is_two_logistic_fits_by_statsmodels(outcome, design):
    d = simulated(outcome, design)
    control, treated = by_statsmodels(d, 0), by_statsmodels(d, 1)
    se = standard_error(treated["influence"] - control["influence"])
    expected = [treated["tmle"] - control["tmle"], se]
    assert_allclose(run(d).loc["tmle", ["estimate", "se"]], expected, rtol=0, atol=1e-6)


def test_the_ensemble_minimises_each_arms_variance():
    """The paper's w minimises the mix's variance plus δV (w² + (1 − w)²)."""

    def best_mix(arm):
        first, second = arm["first"], arm["second"]
        ridge = 0.01 * (first.var() + second.var())
        w = minimize_scalar(
            lambda w: np.var(w * first + (1 - w) * second) + ridge * (w**2 + (1 - w) ** 2),
            bounds=(0, 1),
            options={"xatol": 1e-9},
        ).x
        weights.append(w)
        return w * first + (1 - w) * second

    weights = []
    for d in [simulated("yes/no"), *(simulated(seed=seed) for seed in range(6))]:
        mix = best_mix(by_statsmodels(d, 1)) - best_mix(by_statsmodels(d, 0))
        expected = [mix.mean(), standard_error(mix)]
        assert_allclose(run(d).loc["ensemble", ["estimate", "se"]], expected, rtol=0, atol=1e-6)
    is_held = np.isclose(weights, np.round(weights), atol=1e-6)
    assert 0 < is_held.sum() < len(weights)  # weights at a limit, and between them, were tried


def test_every_estimator_finds_the_true_effect():
    study = paper_simulation(40_000, 0.3)
    table = run(study.data, learners=[GLM(interactions=True)])
    assert (abs(table["estimate"] - study.truth["ate"]) < 3 * table["se"]).all()
    # This learner suits λ and μ, so Approach 1 reaches the efficiency bound. It cannot fit φ.
    se = table["se"]
    assert_allclose(se[["onestep_imputation", "ensemble"]], np.sqrt(21.6 / 40_000), rtol=0.05)
    assert se["onestep_imputation"] < se["eem"] < se["onestep_weighting"]


def on_wilms(frame, treatment, proxy, kappa):
    X = frame[["age", "late_stage", "study_4"]]
    return paper.estimate(X, frame[treatment], frame["relapse"], proxy, None, kappa, [GLM()])


def test_wilms_agrees_with_drcmd(wilms):
    """From drcmd 0.1.0 in R 4.2.2. It fits φ on a logistic scale, except for EEM."""
    table = on_wilms(wilms, "histology", wilms["local"], wilms["kappa"])[["estimate", "se"]]
    assert_allclose(table.loc["eem"], [0.32546222, 0.03902651], rtol=0, atol=1e-5)
    assert_allclose(table.loc["onestep_weighting"], [0.3223, 0.051], rtol=0, atol=0.01)
    assert_allclose(table.loc["tmle"], [0.3264, 0.051], rtol=0, atol=0.01)


@pytest.mark.parametrize("kappa", [1, None])
@pytest.mark.parametrize(
    ("treatment", "in_r"),
    [("histology", [0.28028951, 0.02357376]), ("local", [0.22030645, 0.02599722])],
)
def test_wilms_with_every_row_validated_is_aipw(wilms_complete, treatment, in_r, kappa):
    table = on_wilms(wilms_complete, treatment, None, kappa)[["estimate", "se"]]
    assert_allclose(table.loc[["onestep_weighting", "eem"]], [in_r] * 2, rtol=0, atol=1e-5)


def test_the_default_is_the_papers_library_and_the_seed_sets_its_folds():
    d = simulated()
    table = run(d, learners=None)
    assert list(table.index) == [*SHARED, "tmle", "ensemble"]
    assert list(table) == ["estimate", "se", "ci_low", "ci_high"]
    assert_allclose(table["ci_high"] - table["estimate"], norm.ppf(0.975) * table["se"])
    assert_frame_equal(table, run(d, learners=[GLM(), GLM(interactions=True), GAM()]))
    assert not np.allclose(table, run(d, learners=None, random_state=1))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_the_naming_of_arms_do_not_matter(unit):
    d = simulated()
    table, changed = run(d), run(d, Y=unit * d["y"], A=1 - d["a"])
    assert_allclose(changed[["estimate", "se"]] / unit, table[["estimate", "se"]] * [-1, 1], 1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_tmle_takes_an_arm_without_events_to_a_risk_of_zero():
    d = simulated("yes/no")
    none, every = (run(d, Y=d["y"].mask(d["a"] == 0, y)).loc["tmle", "estimate"] for y in (0, 1))
    assert 0 < none < 1
    assert none - every == pytest.approx(1, abs=0.02)  # the treated's risk, less 0 and less 1


def test_any_container_gives_the_same_numbers():
    d = simulated().assign(kappa=0.3)
    expected, hidden = run(d), d["y"].isna()
    variants = [
        {"X": d[COVARIATES].to_numpy().tolist(), "kappa": 0.3},
        {"A": d["a"].astype("boolean"), "Y": d["y"].astype("Float64"), "A_star": d["a_star"] == 1},
        {"A": [None if a != a else int(a) for a in d["a"]], "Y": d[["y"]]},
        {"Y": np.ma.masked_array(d["y"].fillna(99).to_numpy(), hidden)},
    ]
    for changes in variants:
        assert_frame_equal(run(d, **changes), expected)
    assert_frame_equal(run(d, X=d["x1"]), run(d, X=d[["x1"]]))


def test_the_callers_arrays_are_not_changed():
    given = {k: v.to_numpy(float, copy=True) for k, v in arrays(simulated()).items()}
    before = {name: values.copy() for name, values in given.items()}
    paper.estimate(**given, learners=[GLM()], refine_sampling=True)
    np.testing.assert_equal(given, before)
    assert all(values.flags.writeable for values in given.values())


def at_first(column, rows, value):
    return column.mask(rows & (rows.cumsum() == 1), value)


def only(d, rows):
    return {"A": d["a"].where(rows), "Y": d["y"].where(rows)}


REFUSALS = {
    r"Y has shape \(599,\), but X has 600 rows": lambda d: {"Y": d.y[1:]},
    r"kappa has shape \(2,\)": lambda d: {"kappa": [0.3, 0.3]},
    r"A has shape \(600, 2\)": lambda d: {"A": d[["a", "a_star"]]},
    r"A has shape \(\)": lambda d: {"A": None},
    r"X has shape \(600, 0\)": lambda d: {"X": d[[]]},
    "X is NaN on 1 of 600 rows, first at position 7": lambda d: {"X": d.x1.mask(d.index == 7)},
    "A_star is NaN": lambda d: {"A_star": d.a},
    "Y_star is NaN": lambda d: {"Y_star": d.y},
    "kappa is NaN": lambda d: {"kappa": d.kappa.where(d.y.notna())},
    "X is infinite": lambda d: {"X": d.x1.mask(d.index == 7, -np.inf)},
    "Y is infinite": lambda d: {"Y": at_first(d.y, d.y.notna(), np.inf)},
    "X holds text": lambda d: {"X": d[COVARIATES].assign(site="north")},
    "A holds text": lambda d: {"A": d.a.map({0: "0", 1: "1"})},
    "X holds text, dates": lambda d: {"X": pd.date_range("2020", periods=len(d))},
    "X holds .* categories": lambda d: {"X": pd.Categorical(d.index % 3)},
    "A is not 0 or 1": lambda d: {"A": d.a + 1},
    r"kappa is outside \(0, 1\] on 1 ": lambda d: {"kappa": at_first(d.kappa, d.y.isna(), 0)},
    r"kappa is outside \(0, 1\] on 600": lambda d: {"kappa": 1 / d.kappa},
    "kappa is 1, but A or Y is NaN": lambda d: {"kappa": at_first(d.kappa, d.y.isna(), 1)},
    "Every row is validated, but": lambda d: {"A": d.a.fillna(0), "Y": d.y.fillna(0)},
    "Only one of A and Y is NaN on 1 ": lambda d: {"A": at_first(d.a, d.a.notna(), np.nan)},
    "Too few rows are validated": lambda d: only(d, d.y.notna().cumsum() < 20),
    "Too few .* and 0 with A = 1": lambda d: only(d, d.a == 0),
    "Too few .* 0 with A = 0 and 0 with": lambda d: only(d, d.a == 2),
    "Y is the same on every validated row": lambda d: {"Y": 0 * d.y},
    "different indexes": lambda d: {"Y_star": d.y_star.sort_values()},
    "refine_sampling adjusts a known kappa": lambda d: {"kappa": None, "refine_sampling": True},
    "level must lie between 0 and 1": lambda d: {"level": 95},
    "learners must be": lambda d: {"learners": "paper"},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_arguments_are_refused(message):
    d = simulated()
    with pytest.raises(ValueError, match=message):
        run(d, **REFUSALS[message](d))


def test_it_shares_no_code_with_estimate():
    nodes = list(ast.walk(ast.parse(inspect.getsource(paper))))
    sources = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    modules = [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    packages = {name.partition(".")[0] for name in modules + [node.module for node in sources]}
    standard = {"collections", "dataclasses", "typing"}
    assert packages - standard == {"numpy", "pandas", "scipy", "superlearn"}
    ours = {name.name for node in sources if "superlearn" in node.module for name in node.names}
    assert ours <= set(superlearn.__all__)


def test_probabilities_that_do_not_fit_the_validated_rows_are_refused():
    d = paper_simulation(n=1000, validated_share=0.2).data
    with pytest.raises(ValueError, match="kappa implies 800 validated rows"):
        twophase.paper.estimate(d[["x1", "x2"]], d.a, d.y, d.a_star, d.y_star, 1 - d.kappa)
