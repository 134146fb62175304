"""Human codings give the clean answer, or a message that names the column and the remedy."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from superlearn import GLM
from twophase.design import first_wave

pytestmark = pytest.mark.filterwarnings("error")

OUTCOMES = ["event", "event_ehr"]
ROW = np.arange(1000)


def relabel(data, yes, no, names=OUTCOMES):
    return data.assign(**{name: data[name].map({1: yes, 0: no}) for name in names})


def through_stata(data):
    file = io.BytesIO()
    data.to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), convert_missing=True)


SAME_ANSWER = {
    "dead or alive": (lambda d: relabel(d, "Dead", "alive "), {"event": "dead"}),
    "labels beside a 0/1 proxy": (
        lambda d: relabel(d, "Dead", "Alive", ["event"]),
        {"event": "Dead"},
    ),
    "checked": (lambda d: relabel(d, "Checked", "Unchecked"), {"event": "Checked"}),
    "1 is yes and 2 is no": (lambda d: relabel(d, 1, 2), {"event": 1}),
    "0 is the event": (lambda d: relabel(d, 0, 1), {"event": 0}),
    "bytes": (lambda d: relabel(d, b"Y", b"N").assign(race=d.race.str.encode("utf-8")), {}),
    "bytes as labels": (
        lambda d: relabel(d, b"drug", b"none", ["early_art", "early_art_ehr"]),
        {"treated": "drug"},
    ),
    "extended missing as text": (lambda d: d.assign(event=d.event.astype(object).fillna(".a")), {}),
    "extended missing as numbers": (lambda d: d.fillna(2.0**1023 * (1 + 2**-12)), {}),
    "stata": (through_stata, {}),
    "codes": (lambda d: d.fillna({"event": 9, "early_art": -1}), {"missing_codes": [9, -1, 40]}),
    "codes by column": (
        lambda d: d.assign(event=d.event.astype(object).fillna("Unknown")),
        {"missing_codes": {"event": "unknown"}},
    ),
    "1 or blank": (lambda d: d.assign(r=d.event * 0 + 1), {"validated": "r"}),
    "nothing lost": (lambda d: d.assign(s=d.event.notna()), {"selected": "s"}),
    "probability on reviewed rows": (lambda d: d.assign(kappa=d.kappa.where(d.event.notna())), {}),
}


def numbers(fit):
    return fit.summary()[["estimate", "se"]]


@pytest.mark.parametrize(("change", "options"), SAME_ANSWER.values(), ids=SAME_ANSWER)
def test_same_answer(change, options, clinic, analyse):
    assert_allclose(
        numbers(analyse(clinic, change(clinic.data), **options)), numbers(analyse(clinic))
    )


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (["event"], {}),
        (["early_art"], {"validated": "r"}),
        (["event", "early_art"], {"selected": "r"}),
    ],
)
def test_an_unticked_box_is_not_an_answer(names, options, clinic, analyse):
    data = clinic.data.assign(r=clinic.data["event"].notna()).fillna(dict.fromkeys(names, 0))
    fit = analyse(clinic, data, **options)
    assert_allclose(numbers(fit), numbers(analyse(clinic)))
    assert "It was taken as empty there" in fit.methods_text()


def nines(data, name):
    return data.assign(**{name: data[name].mask(data["event"].notna() & (ROW < 30), 9)})


REFUSED = {
    "'event' reads 9 .*yes and no.*missing_codes": (lambda d: nines(d, "event"), {}),
    "'early_art' must have two levels.*missing_codes": (lambda d: nines(d, "early_art"), {}),
    "'event' is coded 1 and 2.*event=": (lambda d: relabel(d, 1, 2), {}),
    "'event_ehr' runs opposite": (lambda d: d.assign(event=1 - d.event), {}),
    "'early_art_ehr' runs opposite": (lambda d: d.assign(early_art_ehr=1 - d.early_art_ehr), {}),
    "'event' has the labels.*event=": (lambda d: relabel(d, "dead", "alive"), {}),
    "event='died' needs two labels": (lambda d: relabel(d, "dead", "alive"), {"event": "died"}),
    "'event' has one value on every row.*empty it": (
        lambda d: d.fillna({"event": 0}),
        {"outcome_proxy": None},
    ),
    "'msm' has one value on every row.*empty it": (
        lambda d: d.assign(msm=d.msm * d.event.notna()),
        {},
    ),
    "'chart' .* missing on every row that is not validated": (
        lambda d: d.assign(chart=d.event * d.age),
        {"auxiliary": "chart"},
    ),
    "no few phase-one columns determine it.*strata=": (
        lambda d: d.assign(kappa=(d.age / 200).where(d.event.notna())),
        {},
    ),
    "wrong separator.*sep=';'": (lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), {}),
    "stray_gaps names 'kappa'": (lambda d: d, {"stray_gaps": "kappa"}),
    "were not drawn, but they have every value": (
        lambda d: d.assign(s=ROW < 500),
        {"selected": "s"},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message, clinic, analyse):
    change, options = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        analyse(clinic, change(clinic.data), **options)


def test_a_count_is_not_taken_for_codes(paper, analyse, rng):
    count = rng.geometric(0.3, 800) - 1
    assert not analyse(
        paper, paper.data.assign(y=count + 0 * paper.data["y"], y_star=count), methods="ipw"
    ).warnings


@pytest.mark.parametrize("name", ["event_ehr", "early_art_ehr"])
def test_gaps_in_a_proxy_are_used(name, clinic, analyse):
    data, options = (
        clinic.data.assign(**{name: clinic.data[name].mask(ROW % 20 == 0)}),
        {"learners": None, "cross_fit": "auto"},
    )
    fit, clean = analyse(clinic, data, **options), analyse(clinic, **options).effect()
    assert abs(fit.effect().estimate - clean.estimate) < clean.se / 2
    assert f"'{name}' is missing on 50 rows" in " ".join(str(fit).split())
    assert fit.diagnostics().agreement.notna().all(axis=None)
    plain = {"methods": "naive", "learners": [GLM()]}
    kept, dropped = (analyse(clinic, d, **plain).effect() for d in (data, data.dropna(subset=name)))
    assert_allclose([kept.estimate, kept.se], [dropped.estimate, dropped.se], rtol=1e-3)
    assert len(first_wave(data, outcome_proxy=name, budget=30).allocation) == 3


def test_stray_gaps_are_the_missing_indicator_method(clinic, analyse):
    cd4 = clinic.data["cd4"].mask(ROW % 25 == 0)
    fit = analyse(clinic, clinic.data.assign(cd4=cd4), stray_gaps="cd4")
    by_hand = clinic.data.assign(cd4=cd4.fillna(cd4.median()), unknown=cd4.isna())
    expected = analyse(clinic, by_hand, covariates=[*clinic.roles["covariates"], "unknown"])
    assert_allclose(numbers(fit), numbers(expected))
    assert "assumes it confounds nothing" in " ".join(str(fit).split())


def test_a_covariate_of_150_sites_is_not_an_id(paper, analyse):
    data = paper.data.assign(site=[f"s{k % 150}" for k in range(800)])
    fit = analyse(paper, data, covariates=["x1", "site"], methods="naive")
    assert fit._analysis.sample.factor_sources == ["site"]


def test_a_true_column_filled_from_its_record_is_empty_on_unread_rows(clinic, analyse):
    data = clinic.data.fillna({"early_art": clinic.data["early_art_ehr"]})
    assert_allclose(numbers(analyse(clinic, data)), numbers(analyse(clinic)))
