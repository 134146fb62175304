"""Generated formulas against columns made beforehand, statsmodels and pandas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cohorts import FLAGS, Cohort, cohorts, labellings, namings, simulate, storages, stored_as
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import twophase

pytestmark = pytest.mark.filterwarnings("error", "ignore::twophase.TwoPhaseWarning")
quick = settings(max_examples=10 * settings.default.max_examples)  # these fit few models

# By the column that they read, so that no two in a formula are aliased. The frame has positions.
TERMS = {
    "x": {
        "np.log({x})": lambda d: np.log(d.x),
        "scale({x})": lambda d: (d.x - d.x.mean()) / d.x.std(),
        "I({x} > np.median({x}))": lambda d: d.x > d.x.median(),
        "I({x}.rank() / len({x}))": lambda d: d.x.rank() / len(d),
        "I(({x} - {x}.mean()) * {z})": lambda d: (d.x - d.x.mean()) * d.z,
        "I({x} - {x}.groupby({ward}).transform('mean'))": lambda d: (
            d.x - d.x.groupby(d.ward).transform("mean")
        ),
    },
    "z": {
        "I({z} ** 2)": lambda d: d.z**2,
        "np.maximum({z}, 1)": lambda d: np.maximum(d.z, 1),
        "C({z} > 1)": lambda d: (d.z > 1).where(d.z.notna()),
        "{z}:{a}": lambda d: d.z * d.a,
    },
    "site": {
        "I({site} == <site>)": lambda d: d.site == 1,
        "I(<site> != {site})": lambda d: d.site != 1,
        "I({site}.isin([<site>]) & {smoker})": lambda d: (d.site == 1) * d.smoker,
        "np.where({site} == <site>, {x}, 0)": lambda d: (d.site == 1) * d.x,
    },
    "grade": {"I({grade} == <grade>)": lambda d: (d.grade == 1).where(d.grade.notna())},
    "smoker": {
        "I({smoker} == 'Yes')": lambda d: d.smoker,
        "I(~{smoker} | ({a} == 'no'))": lambda d: 1 - d.smoker * d.a,
    },
}
made_terms = st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=3, unique=True).flatmap(
    lambda names: st.tuples(
        *(st.tuples(st.just(k), st.sampled_from(list(TERMS[k]))) for k in names)
    )
)
flag_storages = storages.map(lambda types: {name: types[name] for name in FLAGS})


@quick
@given(
    cohorts.filter(lambda c: c.design in ("known", "survey")),
    made_terms,
    labellings,
    namings,
    flag_storages,
)
def test_a_term_equals_the_column_made_beforehand(cohort, terms, labels, names, types):
    typed = cohort.but(stored_as(types), labels=labels, names=names)
    formula = typed.formula("{y} ~ " + " + ".join(text for _, text in terms))
    for factor in ("site", "grade"):
        formula = formula.replace(f"<{factor}>", repr(typed.label(factor, 1)))
    plain = simulate(cohort.seed, cohort.design)
    made = {f"made_{k}": TERMS[k][text](plain).astype(float) for k, text in terms}
    options = {"methods": "ipw", "interval": "observed"}
    fit = twophase.regress(formula, typed.frame(), **typed.options(), **options)
    expected = twophase.regress(
        "y ~ " + " + ".join(made), plain.assign(**made), **cohort.options(), **options
    )
    assert_allclose(np.sort(fit.params), np.sort(expected.params), rtol=1e-7)
    assert_allclose(np.sort(fit.bse), np.sort(expected.bse), rtol=1e-7)


# Both packages read these, and no choice of one from each list is aliased.
SHARED_TERMS = [
    ["x", "np.log(x)", "center(x) * a", "bs(x, df=4)", "x + I(x ** 2)", "standardize(x)"],
    ["site", "C(site, Sum)", "site * smoker", "I(site != 'first')", "z + z:site"],
    ["C(weight)", "C(weight) + sick_star + sick_star:weight", "weight + C(weight > 2)"],
    ["grade", "C(grade, Treatment('third'))", "I(grade.isin(['first', 'third']))"],
]
CATEGORY_AND_NUMBER = [None, None, SHARED_TERMS[2][1], None]
shared_terms = st.tuples(*(st.sampled_from([*terms, None]) for terms in SHARED_TERMS)).filter(any)
RESPONSES = {"gaussian": "y", "binomial": "sick", "poisson": "status"}


@quick
@given(st.integers(0, 50), shared_terms, st.sampled_from(list(RESPONSES)), flag_storages)
@example(0, CATEGORY_AND_NUMBER, "gaussian", {})
@example(11, ["bs(x, df=4)", "site * smoker", SHARED_TERMS[2][1], "grade"], "binomial", {})
def test_regress_on_complete_data_equals_statsmodels(seed, terms, family, types):
    cohort = Cohort(seed, design=None)
    formula = f"{RESPONSES[family]} ~ " + " + ".join(filter(None, terms))
    fit = twophase.regress(formula, cohort.but(stored_as(types)).frame(), family=family)
    model = smf.glm(formula, cohort.frame(), family=getattr(sm.families, family.title())())
    assert_allclose(np.sort(fit.params), np.sort(model.fit(tol=1e-12).params), 1e-6, 1e-8)


@quick
@given(st.integers(0, 50), st.sampled_from(["site", "x > 1", "site, smoker", "weight // 2"]))
def test_cox_on_complete_data_equals_statsmodels(seed, strata):
    data = Cohort(seed, design=None).frame()
    formula = f"status ~ a + z + strata({strata})"
    fit = twophase.regress(formula, data, family="cox", time="days", event=1)
    groups = data.groupby([data.eval(part) for part in strata.split(", ")]).ngroup()
    model = sm.PHReg(data.days, data[["a", "z"]], data.status == 1, strata=groups, ties="efron")
    assert_allclose(fit.params, model.fit().params, rtol=1e-5)


@quick
@given(st.integers(0, 50), st.sampled_from(["y", "sick"]), labellings, flag_storages)
def test_mean_on_complete_data_equals_pandas(seed, outcome, labels, types):
    cohort, plain = Cohort(seed, design=None, labels=labels), simulate(seed, None)
    fit = twophase.mean(cohort.but(stored_as(types)).frame(), outcome, by="site")
    groups = [None, *(cohort.label("site", k) for k in range(3))]
    expected = pd.concat([plain[[outcome]].mean(), plain.groupby("site")[outcome].mean()])
    for method in fit.methods:
        assert_allclose([fit.effect(method=method, group=k).estimate for k in groups], expected)
