import pickle
import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.metrics import recall_score
from statsmodels.stats.weightstats import DescrStatsW

from superlearn import GAM, GLM
from twophase import TwoPhaseWarning
from twophase.datasets import curved_surfaces


@pytest.fixture(scope="module")
def fit(clinic, analyse):
    return analyse(clinic)


def test_print_leads_with_the_answer(fit):
    lines = [line for line in str(fit).splitlines() if line]
    assert "ensemble" in lines[2]
    assert f"{fit.effect().estimate:.4f}" in lines[2]
    assert f"{fit.effect(method='naive').estimate:.4f}" in lines[3]
    assert f"{fit.n_validated} of 1,000 rows" in lines[4]
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_html_escapes_the_users_text(clinic, analyse):
    data = clinic.data.rename(columns={"event": "<i>y", "age": "<i>x"})
    data = data.assign(sex="<i>" + data["sex"]).rename(index="<i>{}".format)
    fit = analyse(clinic, data, outcome="<i>y", covariates=["<i>x", "sex"])
    for report in (fit, fit.diagnostics(), fit.subgroups("sex")):
        assert "<i>" not in report._repr_html_()
        assert "&lt;i&gt;" in report._repr_html_()


def test_asking_for_what_was_not_fitted(paper, analyse):
    fit = analyse(paper, methods=["plugin_weighting", "eem"], estimands="ate")
    assert fit.effect().method == "eem"
    for call, message in [
        (lambda: fit.effect(method="tmle"), "add it to methods"),
        (lambda: fit.effect("att"), "add it to estimands"),
        (lambda: fit.effect("risk_ratio"), "binary outcome"),
        (lambda: fit.influence(method="plugin_weighting"), "no influence values"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_diagnostics_equal_plain_calculations(fit, clinic):
    report, seen = fit.diagnostics(), clinic.data.dropna()
    weight = 1 / seen["kappa"]
    for label, measure in ((1, "sensitivity"), (0, "specificity")):
        plain = recall_score(
            seen["event"], seen["event_ehr"], pos_label=label, sample_weight=weight
        )
        assert report.agreement.loc["event_ehr", measure] == pytest.approx(plain)
    size = weight.sum() ** 2 / (weight**2).sum()
    assert report.effective_size.loc["validated", "effective"] == pytest.approx(size)
    imputed = fit.nuisances["treatment_imputation"]
    corrected = imputed + ((clinic.data["early_art"] - imputed) / clinic.data["kappa"]).fillna(0)
    treated, control = (DescrStatsW(clinic.data["cd4"], own) for own in (corrected, 1 - corrected))
    gap = (treated.mean - control.mean) / np.sqrt((treated.var + control.var) / 2)
    assert report.balance.loc["cd4", "before"] == pytest.approx(gap)
    assert abs(report.balance.loc["cd4", "after"]) < abs(gap) / 3
    assert report.influential.index[0] == fit.influence().abs().idxmax()
    assert_allclose(report.learner_weights.sum(axis=1), 1)
    assert report.precision_gain == pytest.approx(
        (fit.effect(method="ipw").se / fit.effect().se) ** 2
    )


def test_bounded_rows_are_counted(clinic, analyse):
    with pytest.warns(TwoPhaseWarning, match="Poor overlap"):
        fit = analyse(clinic, propensity_bound=0.25)
    free = analyse(clinic).nuisances["propensity_weighting"]
    assert fit.diagnostics().bounded["propensity_weighting"] == (abs(free - 0.5) >= 0.25).sum() > 0


def test_a_biased_half_of_the_ensemble_is_noticed(analyse):
    dataset = curved_surfaces(20_000, 0.2)
    with pytest.warns(TwoPhaseWarning, match="two approaches disagree"):
        analyse(dataset, learners=[GLM(interactions=True), GAM()], methods="ensemble")
    assert not analyse(dataset, learners=None, methods="ensemble").warnings


def test_a_dominant_row_is_named(paper, analyse):
    row = paper.data["y"].first_valid_index()
    with pytest.warns(TwoPhaseWarning, match=f"Row {row} by position alone"):
        analyse(paper, paper.data.assign(y=paper.data["y"].mask(paper.data.index == row, 700)))


@pytest.mark.parametrize("kind", ["forest", "overlap", "weights", "balance", "influence"])
def test_plots_take_and_return_axes(kind, fit):
    figure, ax = pyplot.subplots()
    options = {"estimand": "risk_ratio"} if kind in ("forest", "influence") else {}
    assert fit.plot(kind, **options, ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()
    figure.canvas.draw()
    pyplot.close(figure)


def test_a_missing_extra_gives_an_install_hint(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.plot()


def test_progress_bar_shows_on_long_fits_only(paper, analyse, capsys, monkeypatch):
    analyse(paper, methods="ipw")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("twophase._helpers._DELAY", 0)
    analyse(paper, methods="ipw")
    assert capsys.readouterr().err == ""  # a log, not a terminal
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    analyse(paper, methods="ipw")
    assert "Fitting" in capsys.readouterr().err


def test_demo_prints_truth_naive_and_corrected():
    output = subprocess.check_output([sys.executable, "-m", "twophase.demo"], text=True)
    assert all(word in output for word in ("simulated", "-0.0112", "naive", "Corrected"))
