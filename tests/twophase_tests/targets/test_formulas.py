import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import twophase
from twophase import TwoPhaseWarning

pytestmark = pytest.mark.filterwarnings("error")
N_ROWS, STAGES = 2000, ["mild", "moderate", "bad", "worst"]


@pytest.fixture
def cohort(rng):
    d = pd.DataFrame({"x": rng.gamma(4, size=N_ROWS), "a": rng.integers(0, 2, N_ROWS)})
    d["rank"] = rng.integers(0, 4, N_ROWS)
    d["stage"] = pd.Categorical.from_codes(d["rank"], STAGES, ordered=True)
    d["y"] = d.x + d.a + d["rank"] + rng.normal(size=N_ROWS)
    d["record"] = d.x + rng.normal(size=N_ROWS)
    d["p"] = np.where((d.record < 2) | (d.record > 7), 0.9, 0.2)
    d["seen"] = d.x.where(rng.random(N_ROWS) < d.p)
    d["days"], d["died"] = rng.exponential(np.exp(-d.a * d["rank"] / 3)), rng.random(N_ROWS) < 0.7
    return d


def weighted(formula, data, **options):
    return twophase.regress(formula, data, **{"sampling_prob": "p", "methods": "ipw"} | options)


def test_a_phase_two_term_learns_from_the_weighted_rows(cohort):
    seen = cohort.dropna()
    weight, slope = 1 / seen.p, weighted("y ~ seen", cohort).params
    mean, spread = np.average(seen.x, weights=weight), np.sqrt(np.cov(seen.x, aweights=weight))
    assert seen.x.std() > 1.2 * spread
    expected = [slope["Intercept"] + slope["seen"] * mean, slope["seen"] * spread]
    for term in ("scale(seen)", "I((seen - seen.mean()) / np.std(seen))"):
        assert_allclose(weighted(f"y ~ {term}", cohort).params, expected, rtol=2e-3)
    order = seen.x.argsort()
    median = seen.x.iloc[order].iloc[np.searchsorted(weight.iloc[order].cumsum(), weight.sum() / 2)]
    by_median = (weighted(f"y ~ I(seen > {k})", cohort).params for k in ("np.median(seen)", median))
    assert_allclose(*by_median, rtol=0.01)


def test_the_weights_may_be_estimated(cohort):
    options = {"sampling_prob": None, "auxiliary": ["p"]}
    scaled, plain = (weighted(f"y ~ {k}", cohort, **options) for k in ("scale(seen)", "seen"))
    assert scaled.params.iloc[1] / plain.params.iloc[1] == pytest.approx(cohort.x.std(), rel=0.05)


def test_stray_gaps_do_not_shrink_a_scale_and_codes_are_gaps(cohort):
    d = cohort.assign(x=cohort.x.mask(cohort.index % 3 == 0, -9))
    options = {"stray_gaps": ["x"], "missing_codes": {"x": [-9]}}
    scaled, plain = (twophase.regress(f"y ~ {k}", d, **options).params for k in ("scale(x)", "x"))
    assert scaled.index[-1] == "x is missing"
    assert scaled.iloc[1] / plain.iloc[1] == pytest.approx(d.x[d.x > 0].std())


@pytest.mark.parametrize("term", ["bs(seen, df=4)", "cr(seen, df=3)", "bs(seen - a, df=4)"])
def test_splines_of_a_phase_two_variable_run_and_pickle(cohort, term):
    fit = weighted(f"y ~ {term}", cohort, proxies={"seen": "record"}, methods=None)
    assert fit.methods == ["raking", "ipw", "naive"]
    assert np.isfinite(fit.summary()["se"]).all()
    assert pickle.loads(pickle.dumps(fit)).summary().equals(fit.summary())


@pytest.mark.parametrize(
    ("term", "is_true"),
    [
        ("stage >= 'Bad'", lambda rank: rank >= 2),
        ("'moderate' >= stage", lambda rank: rank <= 1),
        ("stage in ['mild', 'worst']", lambda rank: rank % 3 == 0),
    ],
)
def test_ordered_levels_compare_in_their_order(cohort, term, is_true):
    expected = np.diff(cohort.y.groupby(is_true(cohort["rank"])).mean())
    assert twophase.regress(f"y ~ I({term})", cohort).params.iloc[1] == pytest.approx(expected[0])


def test_plain_words_have_no_order_but_roman_stages_do(cohort):
    with pytest.raises(ValueError, match="ordered=True"):
        twophase.regress("y ~ I(stage > 'mild')", cohort.astype({"stage": str}))
    roman = cohort.assign(stage=np.array(["I", "II", "III", "IV"])[cohort["stage"].cat.codes])
    expected = twophase.regress("y ~ I(stage > 'mild')", cohort).params
    assert_allclose(twophase.regress("y ~ I(stage > 'I')", roman).params, expected)


def test_a_label_that_no_row_has_is_refused(cohort):
    with pytest.raises(ValueError, match=r"names \['wrost'\]"):
        twophase.regress("y ~ I(stage.isin(['bad', 'wrost']))", cohort)


def test_a_response_may_compare_labels(cohort):
    d = cohort.assign(true=cohort.stage.where(cohort.seen.notna()), noted=cohort.stage.shift())
    options = {"family": "binomial", "proxies": {"true": "noted"}, "methods": None}
    flags = {k: (d[k] >= "bad").where(d[k].notna()) for k in ("true", "noted")}
    fit = weighted("I(true >= 'bad') ~ x", d, **options)
    assert fit.summary().equals(weighted("true ~ x", d.assign(**flags), **options).summary())


def test_strata_interact(cohort):
    fit = twophase.regress("died ~ a * strata(stage)", cohort, family="cox", time="days")
    own = [
        sm.PHReg(rows.days, rows[["a"]], rows.died, ties="efron").fit().params[0]
        for _, rows in cohort.groupby("rank")
    ]
    assert_allclose(fit.params, [own[0], *(own[1:] - own[0])], rtol=1e-5)
    apart = twophase.regress("died ~ a:strata(stage)", cohort, family="cox", time="days")
    assert_allclose(apart.params, own, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ I(seen.rank())", "depends on the other rows"),
        ("y ~ I(stage > 'worse')", "cannot place 'worse'"),
        ("y ~ I(x == 'high')", "is read as numbers"),
        ("y ~ I(x ^ 2)", r"power with \*\*"),
        ("y ~ factor(rank)", r"Write C\(\)"),
        ("y ~ C(rank, levels=[0, 1, 2])", r"leaves out the levels \[3\]"),
        ("y ~ C(x) + a", r"C\(x\).* the limit is 2,000"),
        ("y ~ C(np.round(x, 1)) * C(np.round(record, 1))", "the limit is 2,000"),
        ("y ~ poly(x, 100000)", "the limit is 2,000"),
        ("y ~ " + " * ".join(f"I(x > {k})" for k in range(30)), "the limit is 2,000"),
        ("y ~ (" + " + ".join(f"I(x > {k})" for k in range(30)) + ") ** 9", "the limit is 2,000"),
    ],
)
def test_refusals_say_what_to_write(cohort, formula, message):
    with pytest.raises(ValueError, match=message):
        twophase.regress(formula, cohort)


@pytest.mark.parametrize(
    ("labels", "term"),
    [
        (["250.1", "250.10"], "k == '250.10'"),
        ([10**17 + 1, 10**17 + 2], "k == 100000000000000002"),
        ([10**17 + 1, 10**17 + 2], "k > 100000000000000001"),
        (["No", "Yes"], "k.ne('no')"),
        (["No", "Yes"], "k.map({'Yes': 1}).fillna(0)"),
        (["No", "Yes"], "k.replace({'Yes': 1, 'No': 0})"),
        (["north", "South"], "k.map({'south': 1, 'north': 0})"),
        (["02139", "10001"], "k.str.startswith('1')"),
        ([1, 2], "k.astype(str) == '2'"),
        (np.float32([0.2, 0.3]), "k > 0.2"),
        ([3, 8], "k.apply(lambda x: x > 5)"),
        ([3, 8], "[x > 5 for x in k]"),
        ([3, 8], "pd.cut(k, [0, 5, 10])"),
    ],
)
def test_an_expression_sees_the_columns_own_labels(cohort, labels, term):
    fit = twophase.regress(f"y ~ I({term})", cohort.assign(k=np.array(labels)[cohort.a]))
    assert_allclose(fit.params, twophase.regress("y ~ a", cohort).params)


def test_a_response_that_names_its_event_is_not_recoded_again(cohort):
    expected = twophase.regress("I(1 - a) ~ y", cohort, family="binomial").params
    with pytest.warns(TwoPhaseWarning, match="event= has no effect"):
        fit = twophase.regress(
            "I(a == 1) ~ y", cohort.assign(a=cohort.a + 1), family="binomial", event=1
        )
    assert_allclose(fit.params, expected)
