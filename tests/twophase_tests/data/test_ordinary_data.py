from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twophase
from twophase import TwoPhaseWarning

pytestmark = pytest.mark.filterwarnings("error")
N_ROWS = 1500


@pytest.fixture
def followed(rng):
    """Status 0 is censored, 1 a relapse and 2 a death."""
    d = pd.DataFrame({"a": rng.integers(0, 2, N_ROWS), "x": rng.normal(size=N_ROWS)})
    ends = [rng.uniform(300, 2500, N_ROWS), rng.exponential(2000 / (1 + d.a))]
    ends.append(rng.exponential(2000, N_ROWS))
    status = np.argmin(ends, axis=0)
    d["days"] = np.ceil(np.min(ends, axis=0))
    d["record"] = np.where(rng.random(N_ROWS) < 0.1, rng.integers(0, 3, N_ROWS), status)
    d["status"] = np.where(rng.random(N_ROWS) < 0.4, status, np.nan)
    return d


def risks(data, **options):
    roles = {"outcome": "status", "treatment": "a", "covariates": "x", "time": "days"}
    roles |= {"horizon": 1000, "sampling_prob": 0.4, "methods": "eem"}
    return twophase.estimate(data, **roles | options)


@pytest.mark.parametrize("labels", [(0, 1, 2), ("Censored", "relapse", "death"), (0, 2, 1)])
def test_a_status_equals_a_flag_for_each_event(followed, labels):
    flags = {
        f"{name}_{k}": (followed[name] == k).where(followed[name].notna())
        for name in ("status", "record")
        for k in (1, 2)
    }
    options = {"methods": ["eem", "naive"], "outcome_proxy": "record"}
    roles = {"outcome": "status_1", "outcome_proxy": "record_1"}
    roles |= {"competing": "status_2", "competing_proxy": "record_2"}
    expected = risks(followed.assign(**flags), **options | roles)
    typed = {name: followed[name].map(dict(enumerate(labels))) for name in ("status", "record")}
    fit = risks(followed.assign(**typed), event=labels[1], **options)
    assert_allclose(fit.summary()["estimate"], expected.summary()["estimate"])
    assert "competing event" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    ("labels", "message"),
    [(("out", "relapse", "death"), "whether 'out' means censored"), ((0, 1, 9), "cannot tell")],
)
def test_an_unclear_status_is_refused(followed, labels, message):
    with pytest.raises(ValueError, match=message):
        risks(followed.assign(status=followed.status.map(dict(enumerate(labels)))), event=labels[1])


def test_a_duration_is_read_in_days(followed):
    timed = followed.assign(days=pd.to_timedelta(followed.days, unit="D"))
    fit = risks(timed, event=1, horizon=pd.Timedelta(hours=24_000))
    assert fit.effect() == risks(followed, event=1).effect()
    assert fit.curves(times=[pd.Timedelta(days=500)])["time"].tolist() == [500, 500]
    with pytest.raises(ValueError, match="unknown units"):
        risks(followed, event=1, horizon=pd.Timedelta(days=1000))


def test_a_horizon_in_other_units_is_warned_of(followed):
    with pytest.warns(TwoPhaseWarning) as caught:
        risks(followed, event=1, horizon=5)
    assert "horizon=5 may be in other units than 'days'" in str(caught[0].message)
    assert risks(followed, event=1, horizon=90).warnings == []


def test_events_at_time_zero_count(followed):
    at_once = followed.index % 10 == 0
    d = followed.assign(
        days=followed.days.mask(at_once, 0), status=followed.record.mask(at_once, 1)
    )
    curves = risks(d, event=1, sampling_prob=None).curves(times=[0])
    assert_allclose(curves["risk"], [at_once[d.a == arm].mean() for arm in (1, 0)], atol=0.002)


def test_a_subgroup_followed_for_less_than_the_horizon_is_left_empty(followed):
    site = np.array(["early", "late", "middle"])[followed.index % 3]
    is_cut = (site == "late") & (followed.days > 400)
    status = followed.status.mask(is_cut & followed.status.notna(), 0)
    d = followed.assign(site=site, days=followed.days.mask(is_cut, 400), status=status)
    with pytest.warns(TwoPhaseWarning, match="little chance of staying uncensored"):
        fit = risks(d, event=1, covariates="site")
    with pytest.warns(TwoPhaseWarning, match="site='late' is left empty: .* beyond the follow-up"):
        groups = fit.subgroups("site")
    assert groups.table["estimate"].isna().tolist() == [False, True, False]
    first, _, last = groups.table.itertuples()
    z = (first.estimate - last.estimate) / np.hypot(first.se, last.se)
    assert groups.df == 1
    assert 0.8 * z**2 < groups.statistic < z**2  # it allows for few events
    assert groups.plot().has_data()


@pytest.fixture
def charts(rng):
    d = pd.DataFrame({"site": rng.choice(["east", "west"], N_ROWS), "p": 0.2})
    d["p"] += 0.3 * (d.index % 2)
    d["truth"] = rng.binomial(1, np.where(d.site == "east", 0.6, 0.1))
    d["flag"] = d.truth ^ rng.binomial(1, 0.1, N_ROWS)
    d["y"] = d.truth.where(rng.random(N_ROWS) < d.p)
    return d


def prevalence(data, **options):
    return twophase.mean(data, "y", **{"proxy": "flag", "sampling_prob": "p"} | options)


@pytest.mark.parametrize("words", [("no", "yes", "unsure"), ("N", "Y", "U"), (0, 1, "see note")])
def test_an_unsure_answer_equals_a_gap_in_the_proxy(charts, words):
    said = charts.flag.mask(charts.index % 7 == 0, 2)
    fit = prevalence(charts.assign(flag=said.map(dict(enumerate(words)))))
    expected = prevalence(charts.assign(flag=said.mask(said == 2)))
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    pd.testing.assert_frame_equal(fit.accuracy(), expected.accuracy())


def test_unsure_answers_serve_a_treatments_proxy_too(paper, analyse):
    said = paper.data["a_star"].mask(paper.data.index % 7 == 0)
    words = said.map({0: "no", 1: "yes"}).fillna("unsure")
    fit, expected = (analyse(paper, paper.data.assign(a_star=v)) for v in (words, said))
    assert fit.effect().estimate == pytest.approx(expected.effect().estimate)


def test_gaps_in_by_count_overall_and_in_no_group(charts):
    site = charts.site.mask(charts.index % 11 == 0)
    with pytest.warns(TwoPhaseWarning, match="'site' is missing on 137 rows"):
        fit = prevalence(charts.assign(site=site, y=charts.truth), by="site", sampling_prob=None)
    expected = [charts.truth.mean(), *charts.truth.groupby(site).mean()]
    assert_allclose(fit.summary().query("method == 'eem'")["estimate"], expected)


def test_a_group_that_is_too_small_is_left_empty(charts):
    rare = charts.assign(site=charts.site.mask(charts.index == charts.y.isna().idxmax(), "north"))
    with pytest.warns(TwoPhaseWarning, match="'north' is left empty: it has fewer than 2"):
        fit = prevalence(rare, by="site")
    assert np.isnan(fit.effect(group="north").estimate)
    expected = prevalence(charts, by="site").effect(group="east").estimate
    assert fit.effect(group="east").estimate == pytest.approx(expected, abs=0.005)
    assert "north" in str(fit)


def test_group_means_by_ipw_and_naive_are_ratios_within_the_group(charts):
    flag = charts.flag.mask((charts.site == "east") & (charts.index % 3 > 0))
    fit = prevalence(charts.assign(flag=flag), by="site", cross_fit="none")
    for site, rows in charts.assign(flag=flag).groupby("site"):
        ipw, naive = (fit.effect(method=name, group=site) for name in ("ipw", "naive"))
        seen = rows.dropna(subset="y")
        share = (1 / seen.p) / (1 / seen.p).sum()
        assert ipw.estimate == pytest.approx(share @ seen.y)
        assert ipw.se == pytest.approx(np.linalg.norm(share * (seen.y - ipw.estimate)), rel=1e-3)
        assert naive.estimate == pytest.approx(rows.flag.mean())
        assert naive.se == pytest.approx(rows.flag.sem(), rel=5e-3)


def test_a_row_empty_in_gold_and_proxy_alone_is_a_patient(charts):
    d = charts.assign(flag=charts.flag.mask(charts.index % 50 == 0))
    fit = prevalence(d[["y", "flag"]], sampling_prob=0.35)
    assert fit.n_rows == N_ROWS
    assert fit.effect() == prevalence(d, sampling_prob=0.35).effect()


@pytest.mark.parametrize("record", [(0, 1), ("never", "current")])
def test_accuracy_pairs_levels_by_label_and_never_guesses(charts, record):
    smoking = charts.y.map({0: "never", 1: "current"})
    flag = charts.flag.map(dict(enumerate(record)))
    d = charts.assign(smoking=smoking, flag=flag, z=charts.index % 7)
    with nullcontext() if "never" in record else pytest.warns(TwoPhaseWarning, match="no naive"):
        fit = twophase.regress("z ~ smoking", d, proxies={"smoking": "flag"}, sampling_prob="p")
    shares = fit.accuracy().query("measure in ['sensitivity', 'specificity']")["estimate"]
    assert_allclose(shares.tolist(), [0.9, 0.9] if "never" in record else [], atol=0.05)


def test_a_recoded_proxy_keeps_its_own_labels_as_a_stratum(followed, charts):
    options = {"event": 1, "outcome_proxy": "record", "sampling_prob": None}
    own, copy = (
        risks(followed.assign(copy=followed.record), strata=name, methods="ipw", **options).effect()
        for name in ("record", "copy")
    )
    assert own.estimate == pytest.approx(copy.estimate)
    said = charts.flag.map({0: "no", 1: "yes"}).mask(charts.index % 7 == 0, "unsure")
    fit = prevalence(charts.assign(flag=said), by="flag", strata="flag", sampling_prob=None)
    expected = charts.y[said == "unsure"].mean()
    assert fit.effect(method="ipw", group="unsure").estimate == pytest.approx(expected)


def typed(followed, third):
    return followed.assign(status=followed.status.map({0: "Alive", 1: "Relapse", 2: third}))


@pytest.mark.parametrize("word", ["Lost to follow-up", "withdrew consent", "censored: moved"])
def test_a_loss_to_follow_up_is_censored(followed, word):
    expected = risks(followed.assign(status=followed.status.replace(2, 0))).effect()
    assert risks(typed(followed, word), event="relapse").effect() == expected


@pytest.mark.parametrize(
    "word", ["transferred", "lost graft", "alive with disease", "not dead", "censored at death"]
)
def test_a_status_word_with_two_readings_is_refused(followed, word):
    with pytest.raises(ValueError, match=f"whether '{word}' means censored or a competing"):
        risks(typed(followed, word), event="relapse")


def test_a_status_of_one_and_two_has_no_competing_event(followed):
    plain = followed.assign(status=followed.status.replace(2, 0))
    assert risks(plain.assign(status=plain.status + 1), event=2).effect() == risks(plain).effect()


def test_a_death_competes_also_where_nobody_is_censored(followed):
    ended = followed.assign(status=followed.status.replace(0, 2))
    flags = ended.assign(status=2 - ended.status, died=ended.status - 1)
    expected = risks(flags, competing="died").effect()
    assert risks(typed(ended, "Died"), event="relapse").effect() == expected


def test_a_proxy_for_the_time_in_other_units_gives_no_naive_estimate(followed):
    with pytest.warns(TwoPhaseWarning, match="no naive.*'years' is typically 0.00274 times 'days'"):
        fit = risks(
            followed.assign(years=followed.days / 365), event=1, time_proxy="years", methods=None
        )
    with pytest.raises(ValueError, match="other units"):
        fit.effect(method="naive")


def test_rows_of_no_survey_weight_do_not_lengthen_the_follow_up(followed):
    is_cut = followed.index % 2 == 0
    status = followed.status.mask(is_cut & (followed.days > 400) & followed.status.notna(), 0)
    days = followed.days.mask(is_cut, followed.days.clip(upper=400))
    with pytest.raises(ValueError, match="beyond the follow-up"):
        risks(followed.assign(w=is_cut, days=days, status=status), event=1, survey_weight="w")
