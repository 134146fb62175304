"""Frames as they come give the clean frame's answer, or an error that says what to do."""

import io

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

from twophase import TwoPhaseWarning
from twophase._input.frames import as_frame

pytestmark = pytest.mark.filterwarnings("error")

BINARY = ["early_art", "event", "early_art_ehr", "event_ehr", "msm"]


def spelled(data, yes, no):
    """Binary columns as text, cycling through the given spellings."""
    return data.assign(
        **{
            name: [
                None if pd.isna(value) else (yes if value else no)[row % len(yes)]
                for row, value in enumerate(data[name])
            ]
            for name in BINARY
        }
    )


def through_csv(data, read=(), **write):
    return pd.read_csv(io.StringIO(data.to_csv(index=False, **write)), **dict(read))


def through_excel(data):
    file = io.BytesIO()
    spelled(data, ["Yes"], ["No"]).to_excel(file, index=False, na_rep=" ")
    return pd.read_excel(file)


def with_value(data, name, value, rows=3):
    column = data[name].astype(object)
    column[rows] = value
    return data.assign(**{name: column})


SAME_ANSWER = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "polars": polars.from_pandas,
    "polars categories": lambda d: polars.from_pandas(d.astype({"race": "category"})),
    "repeated index": lambda d: d.set_axis(["p"] * len(d)),
    "multi-index": lambda d: d.set_index(["sex", "age"], drop=False),
    "categories": lambda d: d.astype(dict.fromkeys(["race", "sex", *BINARY], "category")),
    "unused category": lambda d: d.assign(race=pd.Categorical(d.race, ["x", *d.race.unique()])),
    "booleans": lambda d: d.astype(dict.fromkeys(BINARY, "boolean")),
    "object booleans": lambda d: spelled(d, [True], [False]),
    "yes and no": lambda d: spelled(d, ["yes", " YES", "Y ", "1"], ["no", "No\xa0", "n", "FALSE"]),
    "untidy levels": lambda d: d.assign(
        race=d.race.where(d.index % 2 == 0, d.race.str.title() + " ")
    ),
    "numbers as text": lambda d: d.astype(str),
    "units": lambda d: d.assign(cd4=d.cd4 * 1e9, age=d.age * 1e-9 + 1e-5),
    "dots": lambda d: through_csv(d, na_rep="."),
    "kept NA": lambda d: through_csv(d, {"keep_default_na": False}, na_rep="NA"),
    "blanks": lambda d: through_csv(d, na_rep=" "),
    "decimal commas": lambda d: through_csv(d, {"sep": ";", "decimal": ","}, sep=";", decimal=","),
    "excel": through_excel,
}


@pytest.fixture(scope="module")
def expected(clinic, analyse):
    return analyse(clinic).summary()[["estimate", "se"]]


@pytest.mark.parametrize("change", SAME_ANSWER.values(), ids=SAME_ANSWER)
def test_same_answer(change, clinic, analyse, expected):
    assert_allclose(
        analyse(clinic, change(clinic.data)).summary()[["estimate", "se"]], expected, 1e-6
    )


def test_any_labels_names_and_redundant_columns(clinic, analyse, expected):
    arms = {c: clinic.data[c].map({1: "Early ", 0: "late"}) for c in ("early_art", "early_art_ehr")}
    data = clinic.data.assign(**arms, one=1, months=12 * clinic.data["age"], site="main")
    data = data.rename(columns={"cd4": 0, "age": ("a b", "<c>")})
    covariates = [*clinic.roles["covariates"][:-2], ("a b", "<c>"), 0, "one", "months", "site"]
    fit = analyse(clinic, data, covariates=covariates, treated="early")
    assert_allclose(fit.summary()[["estimate", "se"]], expected, 1e-6)
    assert "'months'" in str(fit)


def test_a_level_seen_once_and_never_validated(clinic, analyse, expected):
    data = with_value(clinic.data, "race", "rare", clinic.data["event"].isna().idxmax())
    effect = analyse(clinic, data, learners=None, cross_fit="auto", methods="ensemble").effect()
    assert abs(effect.estimate - expected["estimate"][0]) < effect.se / 2


def hide(data, rows):
    return data.assign(event=data.event.mask(rows), early_art=data.early_art.mask(rows))


def add(name, values):
    return lambda d: d.assign(**{name: values}), {"covariates": ["age", name]}


ROW = np.arange(1000)
REFUSED = {
    "no column 'CD-4'. Did you mean 'cd4'": (None, {"covariates": ["CD-4"]}),
    "'event' is given in two roles": (None, {"auxiliary": ["event"]}),
    "Several columns are named 'age'": (lambda d: pd.concat([d, d.age], axis=1), {}),
    "'code' looks like an ID": add("code", [f"P{k}" for k in ROW]),
    "'row' looks like an ID": add("row", ROW + 5000),
    "'patient_id' looks like an ID": add("patient_id", ROW * 977),
    "'seen' holds dates": add("seen", pd.date_range("2020-01-01", periods=1000)),
    "'day' holds dates": add("day", [f"{1 + k % 9}/02/2024" for k in ROW]),
    "'mass' should hold numbers.*'50 kg'": add("mass", [f"{50 + k % 40} kg" for k in ROW]),
    "'cd4' is infinite on row 3": (lambda d: with_value(d, "cd4", np.inf), {}),
    "'cd4' should hold numbers.*'pending' on row 3": (
        lambda d: with_value(d, "cd4", "pending"),
        {},
    ),
    "'cd4' should hold numbers.*'<5'": (
        lambda d: with_value(d, "cd4", "<5").astype({"cd4": "category"}),
        {},
    ),
    "'event' should hold numbers.*'maybe'": (
        lambda d: with_value(spelled(d, ["yes"], ["no"]), "event", "maybe"),
        {},
    ),
    "'age' should hold numbers.*,0'.*decimal=','": (
        lambda d: through_csv(d, {"sep": ";"}, sep=";", decimal=","),
        {},
    ),
    r"is empty \(NaN\) on 2 rows \(1000, 1001\)": (lambda d: d.reindex(range(1002)), {}),
    "'early_art' must have two levels, but has 3": (lambda d: with_value(d, "early_art", 2), {}),
    "Say which is treated": (lambda d: d.assign(early_art=d.early_art + 1), {}),
    "different labels": (lambda d: d.assign(early_art=d.early_art + 1), {"treated": 1}),
    "treated='drug' is not a label": (None, {"treated": "drug"}),
    "only one arm": (lambda d: hide(d, d.early_art == 0), {}),
    "Too few validated rows": (lambda d: hide(d, ROW > 20), {}),
    "'event' is empty": (lambda d: hide(d, ROW >= 0), {}),
    "'event' is 7 on every validated row": (lambda d: d.assign(event=7 + 0 * d.event), {}),
    "'age' should hold numbers.*'unknown'": (
        lambda d: with_value(d, "age", "unknown", ROW > 200),
        {},
    ),
    "look like weights": (lambda d: d.assign(kappa=1 / d.kappa), {}),
    r"must lie in \(0, 1\].*row 3": (lambda d: with_value(d, "kappa", 0), {}),
    r"sampling_prob must lie in \(0, 1\]": (None, {"sampling_prob": -0.2}),
    "is 1 on .* not validated": (lambda d: d.assign(kappa=1), {}),
    "'kappa'.*missing on row 3": (lambda d: with_value(d, "kappa", None), {}),
    "as validated, but 'event' is missing": (lambda d: d.assign(r=1), {"validated": "r"}),
    "not validated, but 'event' has values": (
        lambda d: d.assign(r=d.event.notna() & (ROW > 50)),
        {"validated": "r"},
    ),
    "Leave out sampling_prob": (None, {"strata": "sex"}),
    "stratum.*Merge": (None, {"strata": "cd4", "sampling_prob": None}),
    "Only 3 clusters": (None, {"cluster": "race"}),
    "Pass sampling_prob too": (None, {"sampling_prob": None, "refine_sampling": True}),
    "methods must be one of": (None, {"methods": ["aipw"]}),
    "needs a proxy": (None, {"methods": ["naive"], "outcome_proxy": None}),
    "key of learners": (None, {"learners": {"kappa": "paper"}}),
    "cross_fit must be one of": (None, {"cross_fit": True}),
    "level must lie": (None, {"level": 95}),
    "pandas or polars": (lambda d: d.to_numpy(), {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message, clinic, analyse):
    change, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        analyse(clinic, change(clinic.data) if change else None, **options)


WARNED = {
    "treated arm has no validated event": lambda d: d.assign(event=d.event * (1 - d.early_art)),
    "'cd4' is missing on 3 rows.*stray gaps": lambda d: with_value(d, "cd4", None, [3, 4, 5]),
    "Poor overlap": lambda d: d.assign(age=d.age / 50 + 3 * d.early_art_ehr),
}


@pytest.mark.parametrize("message", WARNED)
def test_warned_once(message, clinic, analyse):
    with pytest.warns(TwoPhaseWarning) as caught:
        fit = analyse(clinic, WARNED[message](clinic.data), estimands="ate")
    assert pd.Series([str(w.message) for w in caught]).str.contains(message).sum() == 1
    assert fit.diagnostics().warnings == [str(w.message) for w in caught]


def test_a_tall_frame_is_copied_as_it_is(monkeypatch):
    monkeypatch.setattr("twophase._input.frames._TALL_ROWS", 2)
    columns = {
        "object": pd.Series(["a", "b", None], dtype=object),
        "text": ["a", "b", "c"],
        "nullable": pd.array([1, None, 3]),
        "category": pd.Categorical(["b", "a", "b"], ["b", "a"], ordered=True),
        "time": pd.date_range("2020", periods=3, tz="UTC"),
    }
    data = pd.DataFrame(columns).set_axis([7, 7, 1]).set_axis(["a", "a", 0, "b", "c"], axis=1)
    data.attrs["source"] = "registry"
    pd.testing.assert_frame_equal(as_frame(data), data)
    assert as_frame(data).attrs == {}


@pytest.mark.parametrize("n_rows", [3, 200_000])
def test_an_edit_to_the_array_behind_a_frame_does_not_reach_our_copy(n_rows):
    values = np.zeros((n_rows, 2))
    ours = as_frame(pd.DataFrame(values, copy=False))
    values[0, 0] = 9
    assert ours.iloc[0, 0] == 0
