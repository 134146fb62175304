from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from twophase._input.frames import Columns, as_frame
from twophase._input.values import Variable
from twophase.design import Review, first_wave
from twophase.design._review.form import Form


@pytest.mark.parametrize(
    ("values", "kind", "codes"),
    [
        ([1, 1.0, "1", " 1.0", Decimal("1.00"), 2], "number", [0, 0, 0, 0, 0, 1]),
        ([2**53 + 1, 2**53, str(2**53 + 1)], "number", [1, 0, 1]),
        (["1.10", "1.1", "007", "7"], "number", [1, 0, 2, 3]),
        (["b", " B", "a", "NA", ".", None], "unordered", [1, 1, 0, -1, -1, -1]),
        (["Y", "no", True, "0", "yes"], "yes/no", [1, 0, 1, 0, 1]),
        (["T", "F"], "yes/no", [1, 0]),
        (["F", "M"], "unordered", [0, 1]),
        (["F", "N"], "unordered", [0, 1]),
        (["T", "Y", "N"], "unordered", [1, 2, 0]),
        ([pd.Timedelta(days=10), pd.Timedelta(days=9), pd.NaT], "duration", [1, 0, -1]),
        ([pd.Timestamp("2021"), pd.Timestamp("2020")], "date", [1, 0]),
    ],
)
def test_kinds_and_codes(values, kind, codes):
    variable = Variable.of(values)
    assert (variable.kind, variable.codes.tolist()) == (kind, codes)


@pytest.mark.parametrize(
    ("labels", "wanted", "position"),
    [
        (["No", "Yes"], True, 1),
        ([0, 1], "T", 1),
        (["no", "unsure", "yes"], 1, 2),
        (["F", "M"], "f", 0),
        (["F", "M"], "N", None),
        (["F", "M"], 0, None),
        ([0, 1, 2], "N", None),
        (["007", "7"], 7, 1),
        (["007", "8"], 7, 0),
    ],
)
def test_a_label_is_found_as_the_column_means_it(labels, wanted, position):
    assert Variable.of(labels).find(wanted) == position


def test_a_narrow_float_is_the_number_that_it_prints():
    assert Variable(pd.Series([0.1, 0.2], dtype="float32")).find(0.2) == 1


def test_polars_keeps_an_enums_order_and_long_codes_beside_nulls():
    stages = pl.Enum(["low", "medium", "high"])
    data = {"stage": pl.Series(["high", "low", None], dtype=stages), "id": [2**53, 2**53 + 1, None]}
    columns = Columns(as_frame(pl.DataFrame(data)))
    assert (columns["stage"].kind, columns["stage"].labels) == ("ordered", ["low", "high"])
    assert_array_equal(columns["id"].codes, [0, 1, -1])


def test_identifiers_keep_their_case_and_zeros():
    columns = Columns(pd.DataFrame({"id": np.array(["ab", "AB", "007", "7", 7.0, "ab "], object)}))
    assert columns.groups(["id"], "cluster").tolist() == [0, 1, 2, 3, 3, 0]


@pytest.mark.parametrize(
    ("allowed", "typed", "entered"),
    [
        (["F", "M", "N"], "n", "N"),
        (["Y", "T", "U"], "T", "T"),
        (["F", "M"], "N", None),
        (["Y", "N"], "F", None),
        (["Y", "N"], "no", "N"),
        ([0, 1], "Y", 1),
        ([0, 1, 9], "yes", 1),
        ([0, 1, 9], "y", 1),
        (["yes", "no", "unclear"], "N", "no"),
        (["X", "Y", "Z"], "yes", None),
        (["T", "I", "P"], 1, None),
        (["N", "S", "E", "W"], "F", None),
        ([0, 1, 2, 3], "T", None),
        (["F", "M"], "no", None),
        ([2**53, 2**53 + 1], f"{2**53 + 1}.0", 2**53 + 1),
    ],
)
def test_a_reviewers_letters_stay_apart(allowed, typed, entered):
    field = Form.of({"code": allowed}).questions["code"]
    if entered is None:
        with pytest.raises(ValueError, match="must be one of"):
            field.read(typed)
    else:
        assert field.read(typed) == entered


def test_a_review_keeps_long_codes_whole():
    codes, cohort = [9 * 10**17 + 8, 9 * 10**17 + 9], pd.DataFrame({"mrn": range(40), "flag": 1})
    review = Review(cohort, id="mrn", fields={"code": codes})
    drawn = review.draw(first_wave(review.data, outcome_proxy="flag", budget=2), 0)
    review.record(pd.DataFrame({"mrn": drawn, "code": codes}))
    assert review.data.loc[drawn, "code"].tolist() == codes
