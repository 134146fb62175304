"""What must hold of every analysis in ANALYSES, on generated labels, names and types."""

import re
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from analyses import ANALYSES
from cohorts import (
    FACTORS,
    LETTERS,
    LONG_CODES,
    PROXIES,
    Cohort,
    cohorts,
    labellings,
    namings,
    simulate,
    storages,
    stored_as,
)
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import superlearn
import twophase

every_analysis = pytest.mark.parametrize("analysis", ANALYSES)
pytestmark = pytest.mark.filterwarnings("error", "ignore::twophase.TwoPhaseWarning")
_plain_answers = {}


def answer(analysis, cohort):
    return ANALYSES[analysis][1](cohort, cohort.frame())


def plain_answer(analysis, cohort):
    key = analysis, cohort.seed, cohort.design
    if key not in _plain_answers:
        _plain_answers[key] = answer(analysis, cohort)
    return _plain_answers[key].copy()


def assert_same(table, expected, rtol=1e-6):
    assert table.index.equals(expected.index)
    assert np.isfinite(expected["estimate"]).all()
    for column in ("estimate", "se"):
        scale = np.nanmax(np.abs(expected[column]))
        assert_allclose(table[column], expected[column], rtol, rtol * scale)


@every_analysis
@given(cohorts, labellings, namings)
@example(Cohort(), dict.fromkeys(FACTORS, LONG_CODES), {})
@example(Cohort(), dict.fromkeys(FACTORS, LETTERS), {})
def test_labels_and_names_change_no_number(analysis, cohort, labels, names):
    renamed = cohort.but(labels=labels, names=names)
    assert_same(answer(analysis, renamed), plain_answer(analysis, cohort))


@every_analysis
@given(cohorts, storages, st.booleans())
def test_storage_changes_no_number(analysis, cohort, types, is_polars):
    stored = cohort.but(stored_as(types), is_polars=is_polars)
    assert_same(answer(analysis, stored), plain_answer(analysis, cohort))


@every_analysis
@given(cohorts, st.integers(0, 9), st.sampled_from(["auto", "full"]))
def test_the_order_of_the_rows_changes_no_number(analysis, cohort, seed, cross_fit):
    cohort = cohort.but(extra={"cross_fit": cross_fit})
    shuffled = cohort.but(lambda d: d.sample(frac=1, random_state=seed))
    assert_same(answer(analysis, shuffled), answer(analysis, cohort))


factors = st.sampled_from([2.5, 1e-4, 1 / 365.25, 7, 1e6])
shifts = st.sampled_from([3.0, -40.0, 0.0, 1000.0])  # in the old units


@every_analysis
@given(cohorts, st.tuples(factors, factors, factors), st.tuples(shifts, shifts))
def test_units_move_the_answer_as_algebra_says(analysis, cohort, units, origins):
    (y_unit, x_unit, day), (y_origin, x_origin) = units, origins

    def convert(d):
        outcomes = {name: (d[name] + y_origin) * y_unit for name in ("y", "y_star")}
        return d.assign(**outcomes, x=(d.x + x_origin) * x_unit, days=d.days * day)

    table, numbers = answer(analysis, cohort.but(convert, day=day)), ["estimate", "se"]
    what = table["what"]
    table.loc[what.str.startswith("rmst"), numbers] /= day
    table.loc[what == "x", numbers] *= x_unit
    if ANALYSES[analysis][0] == "y":
        table[numbers] /= y_unit
        table.loc[what.str.startswith("mean") | (what == "Intercept"), "estimate"] -= y_origin
    is_comparable = (what != "Intercept") | (x_origin == 0)
    assert_same(table[is_comparable], plain_answer(analysis, cohort)[is_comparable], rtol=1e-4)


@every_analysis
@given(cohorts, st.sampled_from([-9, 99, 999.9, "refused", "U", "N"]), st.booleans())
def test_a_missing_code_equals_a_gap(analysis, cohort, code, is_by_column):
    def encode(d):
        coded = d[list(PROXIES)]
        coded = coded.astype(object) if isinstance(code, str) else coded
        return d.assign(**coded.where(coded.notna(), code))

    codes = dict.fromkeys(PROXIES, code) if is_by_column else [code]
    coded = cohort.but(encode, extra={"missing_codes": codes})
    assert_same(answer(analysis, coded), plain_answer(analysis, cohort))


def _one_cell(value):
    return lambda column: column.astype(object).where(
        column.index != column.first_valid_index(), value
    )


DAMAGE = {
    "a gap": _one_cell(None),
    "a word": _one_cell("see note"),
    "an infinity": _one_cell(np.inf),
    "a huge value": _one_cell(1e30),
    "a negative value": _one_cell(-1),
    "a zero": _one_cell(0),
    "a date": _one_cell(pd.Timestamp("2020-02-29")),
    "half missing": lambda column: column.where(column.index % 2 == 0),
    "nearly empty": lambda column: column.where(column.index < 8),
    "empty": lambda column: column.where(column.index < 0),
    "constant": lambda column: column.where(column.isna(), column.dropna().iloc[0]),
    "nearly constant": lambda c: c.where(c.isna() | (c.index < 8), c.dropna().iloc[0]),
    "dates": lambda column: pd.Timestamp("2020") + pd.to_timedelta(column.index % 3, unit="D"),
    "durations": lambda column: pd.to_timedelta(column.index % 3, unit="D"),
    "identifiers": lambda column: column.index.map("P{}".format),
    "intervals": lambda column: pd.cut(column.index, 3),
    "category": lambda column: column.astype("category"),
}
damages = st.dictionaries(
    st.sampled_from(list(simulate(0, None))), st.sampled_from(list(DAMAGE)), min_size=1, max_size=4
)


@every_analysis
@given(cohorts, damages)
def test_nothing_on_a_row_outside_the_domain_matters(analysis, cohort, damage):
    def add_others(d):
        """They are in the same sampling units as the domain's rows."""
        spoilt = {k: DAMAGE[how](d[k]) for k, how in damage.items() if k not in ("clinic", "ward")}
        others = d.assign(y=50 * d.y, y_star=-d.y_star, kappa=0, weight=None).assign(**spoilt)
        return pd.concat([d.assign(counts=True), others.assign(counts=False)], ignore_index=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The behavior of DataFrame concatenation")
        part = cohort.but(add_others, extra={"where": "counts"})
        data = part.frame()
    assert_same(ANALYSES[analysis][1](part, data), plain_answer(analysis, cohort))


WHY_EMPTY = "left empty|undefined|no validated|does not vary"


def is_raised_by_us(error):
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = [Path(package.__file__).parent for package in (twophase, superlearn)]
    return any(map(Path(last.filename).is_relative_to, ours)) and last.line.startswith("raise")


@every_analysis
@given(cohorts, damages, st.sampled_from([500, 120, 50]))
@example(Cohort(), {"grade_star": "empty"}, 500)
def test_numbers_are_finite_or_explained_and_the_frame_is_kept(analysis, cohort, damage, n_rows):
    def spoil(d):
        return d.assign(**{name: DAMAGE[how](d[name]) for name, how in damage.items()})[:n_rows]

    data = cohort.but(spoil).frame()
    before = data.copy(deep=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = ANALYSES[analysis][1](cohort, data)
        except ValueError as error:
            if not is_raised_by_us(error):
                raise
        else:
            assert not np.isinf(table[["estimate", "se"]]).any(axis=None)
            # A share of no rows is empty, and the table of accuracy counts them.
            is_explained = any(re.search(WHY_EMPTY, str(w.message)) for w in caught)
            assert table["estimate"].notna().all() or is_explained or analysis == "accuracy"
    assert [w for w in caught if w.category is not twophase.TwoPhaseWarning] == []
    assert [w for w in caught if "a library raised" in str(w.message)] == []
    pd.testing.assert_frame_equal(data, before)
