"""A simulated cohort that serves every analysis, and the ways in which people would type it."""

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
from hypothesis import strategies as st
from scipy.special import expit

N_ROWS = 500
PROXIES = {name: f"{name}_star" for name in ("y", "sick", "a", "arm", "z", "grade", "status")}
NUMBERS = ["y", "y_star", "z", "z_star", "x", "days", "kappa", "weight", "status", "status_star"]
FLAGS = ["sick", "sick_star", "a", "a_star", "smoker"]
FACTORS = ["site", "arm", "grade", "ward"]  # of three levels each
PLAIN_LABELS = ("first", "second", "third")

DESIGNS = {
    "known": {"sampling_prob": "kappa"},
    "estimated": {},
    "stratified": {"strata": "ward"},
    "survey": {
        "sampling_prob": "kappa",
        "cluster": "clinic",
        "survey_weight": "weight",
        "survey_strata": "ward",
    },
    "lost charts": {"sampling_prob": "kappa", "selected": "drawn"},
}


@cache
def simulate(seed, design):
    """The frame, with the positions of the levels in place of labels. No design: all validated."""
    rng = np.random.default_rng(seed)

    def noise():
        return rng.normal(size=N_ROWS)

    def flip(chance):
        return 1.0 * (rng.random(N_ROWS) < chance)

    def misread(values, n_levels):
        return np.where(flip(0.2), rng.integers(0, n_levels, N_ROWS), values)

    d = pd.DataFrame({name: 1.0 * rng.integers(0, 3, N_ROWS) for name in FACTORS})
    d["x"], d["smoker"] = np.round(rng.lognormal(0, 0.5, N_ROWS), 3), flip(0.35)
    d["z"], d["a"] = d.x + noise(), flip(expit(d.x - 1 + 0.5 * (d.site == 1)))
    risk = 0.5 * d.a + 0.4 * d.x + 0.6 * (d.site == 1) - 0.4 * d.smoker + 0.3 * (d.arm + d.grade)
    d["y"], d["sick"] = risk + 0.3 * d.z + noise(), flip(expit(risk - 1.5))
    ends = [rng.uniform(100, 900, N_ROWS), rng.exponential(1500 / np.exp(risk))]
    ends.append(rng.exponential(1500, N_ROWS))
    d["days"], d["status"] = np.ceil(np.min(ends, axis=0)), 1.0 * np.argmin(ends, axis=0)
    for name, proxy in PROXIES.items():
        n_levels = d[name].nunique()
        d[proxy] = misread(d[name], n_levels) if n_levels <= 3 else d[name] + 0.5 * noise()
    d["clinic"], d["weight"] = rng.integers(0, 40, N_ROWS), rng.integers(1, 4, N_ROWS)
    d["kappa"] = 0.375 + 0.125 * d.ward
    d["drawn"] = flip(d.kappa)
    if design is not None:
        is_validated = d.drawn * (flip(0.85) if design == "lost charts" else 1) == 1
        d[list(PROXIES)] = d[list(PROXIES)].where(is_validated)
    return d


@dataclass(frozen=True)
class Cohort:
    """The simulated frame as someone typed it. ``cohort.x`` is their name for the column x."""

    seed: int = 0
    design: str | None = "known"
    names: dict = field(default_factory=dict)
    labels: dict = field(default_factory=dict)
    changes: tuple = ()  # functions of the labelled frame, before its columns are renamed
    is_polars: bool = False
    day: float = 1
    extra: dict = field(default_factory=dict)  # further options

    def __getattr__(self, name):
        if name not in simulate(0, None):
            raise AttributeError(name)
        return self.names.get(name, name)

    def but(self, *changes, **fields):
        return replace(self, changes=self.changes + changes, **fields)

    def label(self, factor, level):
        return self.labels.get(factor, PLAIN_LABELS)[level]

    def level(self, factor, label):
        """The position of a label as a result shows it, or -1."""
        known = [str(k).strip().lower() for k in self.labels.get(factor, PLAIN_LABELS)]
        text = str(label).strip().lower()
        return known.index(text) if text in known and not pd.isna(label) else -1

    def frame(self):
        d = simulate(self.seed, self.design).copy()
        for factor in FACTORS:
            labels = self.labels.get(factor, PLAIN_LABELS)
            for name in {factor, PROXIES.get(factor, factor)}:
                values = [None if np.isnan(k) else labels[int(k)] for k in d[name]]
                d[name] = pd.Series(values, dtype=object)
                if not all(isinstance(k, str) and k[0].isalpha() for k in labels):
                    d[name] = d[name].astype("category")  # or they would be read as numbers
        for change in self.changes:
            d = change(d)
        d = d.rename(columns=self.names)
        return pl.from_pandas(d) if self.is_polars else d

    def options(self):
        design = {role: getattr(self, name) for role, name in DESIGNS.get(self.design, {}).items()}
        return design | self.extra | {"progress": False}

    def formula(self, template):
        """``template`` has each column's plain name in braces."""
        return template.format_map({k: f"`{getattr(self, k)}`" for k in simulate(0, None)})


cohorts = st.builds(Cohort, st.integers(0, 50), st.sampled_from(list(DESIGNS)))

LONG_CODES = (1000001, 1000002, 1000003)
LETTERS = ("F", "N", "Y")
_AWKWARD_LABELS = [
    LONG_CODES,
    LETTERS,
    ("T", "Y", "U"),
    ("F", "M", "N"),
    ("yes", "no", "former"),
    (2**53, 2**53 + 1, 2**53 + 2),
    ("12345678901234567890", "12345678901234567891", "12345678901234567892"),
    (0.1234561, 0.1234562, 0.1234563),
    ("250.1", "250.10", "250.2"),
    ("007", "7", "70"),
    (0, 1, 2),
    (-1, 9, 99),
    ("Zürich", "東京", "São Paulo"),
    ("a=b", "a, b", "a:b"),
    ("treated", "control", "overall"),
    ("none", "other", "it's <5 [T.x]"),
]
_words = st.text("abcXYZé_ -", min_size=1, max_size=5).map(lambda text: f"w{text}w")
label_sets = st.one_of(
    st.sampled_from(_AWKWARD_LABELS).flatmap(st.permutations),
    st.lists(st.integers(-(10**18), 10**18), min_size=3, max_size=3, unique=True),
    st.lists(_words, min_size=3, max_size=3, unique_by=lambda w: tuple(w.casefold().split())),
).map(tuple)
labellings = st.fixed_dictionaries(dict.fromkeys(FACTORS, label_sets))

_AWKWARD_NAMES = [
    "C",
    "I",
    "np",
    "scale",
    "offset",
    "class",
    "mean",
    "time",
    "age (years)",
    "größe",
]
_AWKWARD_NAMES += ["bp.sys", "2nd dose", "x is missing", "site=first", "a-b", "it's", "q[1]", "row"]
_AWKWARD_NAMES += ["outcome", "estimate", "eem", "v, w", "50%", "Q", "log", "A", "index", "_value0"]
namings = st.permutations(_AWKWARD_NAMES).map(
    lambda names: dict(zip(simulate(0, None).columns, names, strict=False))
)


def _text(column):
    return column.map(repr, na_action="ignore").astype(object)


def _spelled(*pairs):
    """Yes and no in each of these spellings in turn."""

    def store(column):
        words = [
            None if np.isnan(v) else pairs[k % len(pairs)][int(v)] for k, v in enumerate(column)
        ]
        return pd.Series(words, dtype=object)

    return store


def _untidy(column):
    styles = [str, str.upper, " {}".format, "{}\xa0".format]
    words = ["" if v is None else styles[k % 4](v) for k, v in enumerate(column)]
    return pd.Series(words, dtype=object)


_NUMBER_TYPES = {
    "float": lambda column: column,
    "nullable": lambda column: column.convert_dtypes(),
    "arrow": lambda column: column.convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda column: column.astype(object),
    "text": _text,
    "text with dots": lambda column: _text(column).fillna("."),
}
_FLAG_TYPES = _NUMBER_TYPES | {
    "float32": lambda column: column.astype("float32"),
    "boolean": lambda column: column.astype("boolean"),
    "words": _spelled(("No", "Yes")),
    "letters": _spelled(("F", "T")),
    "boxes": _spelled(("Unchecked", "Checked")),
    "mixed": _spelled(("n", "YES "), ("no", "y"), ("0", "true")),
}
_LABEL_TYPES = {
    "object": lambda column: column,
    "string": lambda column: column.astype("string"),
    "category": lambda column: column.astype("category"),
    "ordered": lambda column: column.astype(pd.CategoricalDtype(PLAIN_LABELS, ordered=True)),
    "bytes": lambda column: column.map(str.encode, na_action="ignore"),
    "untidy": _untidy,
}
_TYPES = dict.fromkeys(NUMBERS, _NUMBER_TYPES) | dict.fromkeys(FLAGS, _FLAG_TYPES)
_TYPES |= dict.fromkeys([*FACTORS, "arm_star", "grade_star"], _LABEL_TYPES)
_TYPES["days"] = _NUMBER_TYPES | {"duration": lambda column: pd.to_timedelta(column, unit="D")}
storages = st.fixed_dictionaries({k: st.sampled_from(list(v)) for k, v in _TYPES.items()})


def stored_as(types):
    return lambda d: d.assign(**{k: _TYPES[k][kind](d[k]) for k, kind in types.items()})
