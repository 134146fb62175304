"""What the formula language would drop or reinterpret is fitted as written, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from twophase import TwoPhaseWarning, regress

N = 1200
ROW = np.arange(N)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(1, 3, (N, 3)), columns=["y", "u", "v"])
    return frame.assign(a=ROW % 2, site=np.array(["p", "q", "r"])[ROW % 3], n=rng.poisson(frame.u))


REFUSED = {
    r"I\(after - before\)": [
        "y - u ~ a",
        "y + u ~ a",
        "y / u ~ a",
        "2 * y ~ a",
        "y**2 ~ a",
        "y:u ~ a",
    ],
    r"I\(x\*\*2\)": [
        "y ~ u + u**2",
        "y ~ u^2",
        "y ~ np.log(u)**2",
        "y ~ a:u**2",
        "y ~ u * u",
        "y ~ u:u",
        "y ~ a * u * u",
    ],
    r"I\(a - b\)": ["y ~ u - v", "y ~ a + (u - v)", "y ~ a:(u - v)", "y ~ -u"],
    r"I\(a / b\)": ["y ~ u / v", "y ~ a + u / 10"],
    "Take it out": ["y ~ u + y", "y ~ u + a:offset(v)"],
    "brackets": ["y ~ I(a & u > 2)"],
    "dot": ["y ~ .", "y ~ . - u"],
    "cluster=": ["y ~ u + (1 | site)", "y ~ np.log(u) + (1 + u | site)", "y ~ u + (u || site)"],
    r"inside I\(\)": ["y ~ u > 2"],
}


@pytest.mark.parametrize(("remedy", "formula"), [(k, f) for k in REFUSED for f in REFUSED[k]])
def test_refused_with_the_remedy(data, formula, remedy):
    with pytest.raises(ValueError, match=remedy):
        regress(formula, data)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ (u + v)**2", "Intercept u v u:v"),
        ("y ~ u * v - u:v", "Intercept u v"),
        ("y ~ I((u>2)&(a|a))", "Intercept I((u>2)&(a|a))"),
        ("y ~ u - 1", "u"),
        ("y ~ -1 + u", "u"),
        ("y ~ a / u", "Intercept a a:u"),
        ("y ~ I((u>2)|(v>2))", "Intercept I((u>2)|(v>2))"),
    ],
)
def test_the_languages_own_operators_still_work(data, formula, terms):
    assert [name.replace(" ", "") for name in regress(formula, data).params.index] == terms.split()


@pytest.mark.parametrize(
    ("term", "weights"),
    [("(u > 2) + (v > 2)", (1, 1)), ("(u > 2) - (v > 2)", (1, -1)), ("-(u > 2)", (-1, 0))],
)
def test_comparisons_add_as_numbers(data, term, weights):
    made = data.assign(sum=(data[["u", "v"]] > 2).to_numpy() @ weights)
    expected = regress("y ~ sum", made, missing_codes={"sum": []}).params
    assert_allclose(regress(f"y ~ I({term})", data).params, expected)


def test_a_row_censored_on_entry_is_in_no_risk_set(data):
    frame = data.assign(start=data.v, stop=(data.v + data.y).mask(ROW % 20 == 0, data.v))

    def cox(rows):
        return regress("a ~ u", rows, family="cox", time="stop", entry="start")

    assert_allclose(cox(frame).params, cox(frame[ROW % 20 > 0]).params)
    assert_allclose(cox(frame).bse, cox(frame[ROW % 20 > 0]).bse, rtol=1e-3)
    with pytest.raises(ValueError, match="no time at risk on row 0 "):
        cox(frame.assign(a=frame.a.mask(ROW == 0, 1)))


@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize(
    ("term", "offset"), [(" + offset(np.log(years))", None), ("", "log_years")]
)
def test_a_row_with_no_person_time_adds_nothing(data, term, offset, step):
    is_empty = ROW % 20 == 0
    frame = data.assign(years=data.v.mask(is_empty, 0), n=data.n.mask(is_empty, 0))
    with np.errstate(divide="ignore"):
        frame = frame.assign(log_years=np.log(frame.years), n=frame.n.where(ROW % step == 0))

    def rates(rows):
        return regress(
            f"n ~ u{term}", rows, family="poisson", offset=offset, sampling_prob=1 / step
        )

    fit, without = rates(frame), rates(frame[~is_empty])
    assert fit.effect("u", "ipw").estimate == pytest.approx(without.effect("u", "ipw").estimate)
    assert_allclose(fit.params, without.params, atol=fit.bse.min() / 2)
    with pytest.raises(ValueError, match="no time at risk on row 0 "):
        rates(frame.assign(n=frame.n.mask(ROW == 0, 1)))


def test_the_naive_model_uses_every_record_or_is_withheld(data, rng):
    frame = data.assign(n=data.n.where(ROW % 3 == 0), guess=data.n + rng.normal(0, 0.4, N))
    options = {"family": "poisson", "proxies": {"n": "guess"}, "sampling_prob": 1 / 3}
    with pytest.warns(TwoPhaseWarning, match="no naive estimate.*0 or more"):
        assert regress("n ~ u", frame, **options).methods == ["raking", "ipw"]
    floored = frame.assign(guess=frame.guess.clip(lower=0))
    expected = regress("guess ~ u", floored, family="poisson").params["u"]
    assert regress("n ~ u", floored, **options).effect("u", "naive").estimate == pytest.approx(
        expected
    )
