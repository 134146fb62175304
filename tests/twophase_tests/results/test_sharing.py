"""Small counts, labels, the flow and the methods, in a report that others will read."""

import re
import warnings
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from sklearn.metrics import cohen_kappa_score

import twophase
from twophase._report.baseline import Groups, hidden_cells
from twophase._report.words import Voice
from twophase.design import Review, first_wave, next_wave

pytestmark = pytest.mark.filterwarnings("ignore::twophase.TwoPhaseWarning")


def texts(ax):
    ax.figure.canvas.draw()
    found = [text.get_text() for text in ax.figure.findobj(Text)]
    pyplot.close(ax.figure)
    return found


def page(fit, folder, **options):
    fit.report(path := folder / "report.html", **options)
    return re.sub(r'src="[^"]*"', "", path.read_text("utf-8"))


@pytest.fixture(scope="module")
def drugs():
    study = twophase.datasets.clinic_cohort(n=800, validated_share=0.2)
    data = study.data.set_axis([f"MRN{row}" for row in study.data.index])
    for name in ("early_art", "early_art_ehr"):
        data[name] = data[name].map({1: "DTG", 0: "EFV"})
    data["stage"] = np.where(data["cd4"] < 200, "CD4 low", "CD4 high")
    data.loc[data["event"].first_valid_index(), "stage"] = "Only one"
    roles = study.roles | {"covariates": ["age", "stage"], "treated": "DTG"}
    return twophase.estimate(data, **roles, methods=["eem", "naive"], progress=False)


@pytest.fixture(scope="module")
def interim():
    """Of 150 drawn charts, 2 are lost and 20 are pending."""
    study = twophase.datasets.heart_notes(n=1500)
    whole = study.complete.rename_axis("mrn")
    review = Review(whole[["code"]], id="mrn", fields={"heart_failure": [0, 1]})
    review.mark_ineligible(whole.index[:30], "paper chart")
    drawn = review.draw(first_wave(review.data, outcome_proxy="code", budget=150), 0)
    charts = whole.loc[drawn[20:], ["heart_failure"]].assign(status="reviewed")
    charts.loc[drawn[20:22], ["heart_failure", "status"]] = np.nan, "unobtainable"
    review.record(charts.reset_index())
    design = {"sampling_prob": "sampling_prob", "selected": "selected", "progress": False}
    return twophase.mean(review.data, "heart_failure", proxy="code", **design), review


@pytest.mark.parametrize("seed", range(40))
def test_no_small_cell_can_be_read_or_found_by_subtraction(seed):
    rng = np.random.default_rng(seed)
    level = rng.choice(5, 400, p=rng.dirichlet(np.ones(5)))
    arm, is_read, groups = rng.random(400) < 0.4, rng.random(400) < 0.4, Groups()
    groups.arms_are_nested = True
    for part, rows in {"cohort": np.ones(400, dtype=bool), "validated": is_read}.items():
        for name, own in {"all": rows, "a": rows & arm, "b": rows & ~arm}.items():
            groups.add(part, name, own)
    hidden = hidden_cells([level == k for k in range(5)], groups, Voice(min_cell=5))
    counts = np.array([np.bincount(level[rows], minlength=5) for rows in groups.rows]).T
    seen = [*counts[~hidden], *(counts * hidden).sum(axis=0)]
    for k, (outer, inner) in product(range(5), [(0, 1), (0, 2), (0, 3), (1, 4), (2, 5), (3, 4)]):
        if not hidden[k, [outer, inner]].any():
            seen.append(counts[k, outer] - counts[k, inner])
    assert not {1, 2, 3, 4} & set(seen)
    assert not (hidden.sum(axis=0) == 1).any()
    assert not hidden[:, 0].any() or counts[:, 0][counts[:, 0] > 0].min() < 5


def test_a_level_of_one_patient_is_shown_only_on_request(drugs, tmp_path):
    assert "stage: Only one" not in page(drugs, tmp_path)
    assert "stage: Only one" in page(drugs, tmp_path, min_cell=1)


@pytest.mark.parametrize("min_cell", [0, 2.5, True, "5"])
def test_min_cell_is_a_whole_number(drugs, tmp_path, min_cell):
    with pytest.raises(ValueError, match="min_cell"):
        page(drugs, tmp_path, min_cell=min_cell)


def test_a_share_of_complete_data_does_not_give_its_count_away(tmp_path):
    fit = twophase.mean(pd.DataFrame({"y": [1] * 2 + [0] * 98}), "y", progress=False)
    assert "0.020" not in page(fit, tmp_path)
    assert "0.020" in page(fit, tmp_path, min_cell=2)


def test_rows_are_named_only_on_request(drugs):
    assert "MRN" not in str(texts(drugs.plot("influence")))
    assert str(texts(drugs.plot("influence", name_rows=True))).count("MRN") == 3


def test_labels_reach_the_text_and_leave_the_fit_as_it_was(drugs, tmp_path):
    before, labels = str(drugs), {"event": "AIDS <b>", "age": "Age", ("early_art", "DTG"): "New"}
    html = page(drugs, tmp_path, labels=labels)
    assert "(New against EFV) on AIDS &lt;b&gt;" in html
    assert html.count("<table") == html.count("<caption>") > 2
    assert html.count("<figure>") == html.count("<figcaption>") > 2
    assert {"Age", "stage: CD4 low"} <= set(texts(drugs.plot("balance", labels=labels)))
    assert ("validated", "New") in drugs.baseline(labels=labels)
    assert ("validated", "treated") in drugs.baseline()
    assert str(drugs) == before
    assert "DTG against EFV" in before


def test_a_label_of_no_column_is_warned_of(drugs):
    with pytest.warns(twophase.TwoPhaseWarning, match="agee"):
        drugs.methods_text(labels={"agee": "Age"})


def test_a_ratio_has_a_tick_at_one(drugs):
    assert "1" in texts(drugs.plot(estimand="risk_ratio"))


def test_the_flow_keeps_pending_charts_apart_from_lost_ones(interim):
    fit, review = interim
    assert fit.flow()["n"].tolist() == [1470, 150, 2, 0, 20, 128]
    assert "Lost: 2\nPending: 20" in texts(fit.plot("flow"))
    text = fit.methods_text(review=review)
    assert "2 were lost, 20 were still pending and 128 validated" in text
    assert "30 patients were set aside as ineligible for review (paper chart)" in text
    assert "one wave, of 150 charts" in text


def test_a_small_loss_hides_the_number_drawn(interim, tmp_path):
    fit, review = interim
    html = page(fit, tmp_path, review=review)
    assert "[hidden] were lost, 20 were still pending" in html
    assert not re.search(r"(?<![\d.])150\b", html)


def test_numbers_at_risk_are_those_of_the_validated_rows():
    study = twophase.datasets.clinic_follow_up(n=1500)
    fit = twophase.estimate(study.data, **study.roles, methods="eem", progress=False)
    treated = study.data[study.data[study.roles["treatment"]] == 1]
    shown = [text.get_text() for text in fit.plot("curves").texts]
    assert shown[:3] == ["Validated rows at risk", "treated", str(len(treated))]
    assert shown[4] == str((treated["years"] >= 1).sum())
    assert "within 3 years" in fit.methods_text()
    pyplot.close("all")


def test_a_formula_is_told_in_words(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=200), "x": rng.normal(size=200)})
    data["stage"] = ["I"] * 100 + ["II"] * 98 + ["IV"] * 2
    fit = twophase.regress("y ~ x + C(stage) + I(x**2)", data, progress=False)
    assert "regression of y on x, Stage and x^2." in fit.methods_text(labels={"stage": "Stage"})
    html = page(fit, tmp_path)
    assert "<th>stage: II</th>" in html
    assert "stage: IV" not in html
    assert "The reference level is I for stage." in html


def test_a_count_that_a_table_hides_is_in_no_sentence(tmp_path):
    """The 37 gaps are hidden to protect a level of two, and a note would give them."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=400), "a": rng.random(400) < 0.5})
    data["stage"] = ["IV"] * 2 + [None] * 37 + ["I"] * 180 + ["II"] * 181
    fit = twophase.estimate(
        data, outcome="y", treatment="a", covariates="stage", stray_gaps="stage", progress=False
    )
    assert "missing on 37 rows" in fit.methods_text()
    assert not re.search(r"(?<![\d.])37(?![\d.])", page(fit, tmp_path))


def test_a_domain_does_not_give_away_the_few_outside_it(tmp_path):
    data = pd.DataFrame({"y": np.arange(300.0), "adult": np.arange(300) > 1})
    html = page(twophase.mean(data, "y", where="adult", progress=False), tmp_path)
    assert "All 298 rows" in html
    assert not re.search(r"\b300\b", html)


def test_the_report_counts_the_outcomes(tmp_path):
    study = twophase.datasets.clinic_cohort()
    fit = twophase.estimate(study.data, **study.roles, methods="eem", progress=False)
    cells = re.search(r"<th>event, n \(%\)</th>(.*?)</tr>", page(fit, tmp_path), re.DOTALL)
    by_arm = study.data.groupby("early_art")["event"].sum()
    assert re.findall(r"<td>(\d+) ", cells[1]) == [
        f"{n:.0f}" for n in (by_arm.sum(), *by_arm[::-1])
    ]


def test_print_has_the_labels_and_frames_keep_their_keys(drugs):
    scenarios = drugs.sensitivity("reviewer_error", labels={("early_art", "DTG"): "New"})
    assert {"specificity_New", "specificity_EFV"} <= set(scenarios.table)
    assert "treated" in drugs.diagnostics().overlap.index
    assert re.search(r"Overlap.*\n\n.*\n +DTG .*\n +EFV ", str(drugs.diagnostics()))
    assert "stage: CD4 low" in str(drugs.diagnostics())
    groups = drugs.subgroups("sex", labels={"sex": "Sex", ("sex", "male"): "Men"})
    assert list(groups.table.index) == ["female", "male"]
    assert "Sex: Men" in str(groups)
    assert "Sex: Men" in texts(groups.plot())


def test_an_estimate_and_its_limits_share_their_decimals(drugs):
    rows = [line.rsplit(maxsplit=1)[0] for line in str(drugs.subgroups("sex")).splitlines()[1:3]]
    for shown in (str(drugs.effect()).rpartition(", p")[0], " ".join(rows)):
        assert len({len(part) for part in re.findall(r"\.(\d+)", shown)}) == 1


def test_only_a_comparison_prints_a_test(drugs):
    assert ", p " in str(drugs.effect())
    assert ", p " not in str(drugs.effect("mean_control"))


def test_the_methods_give_the_waves_and_the_reviewers_kappa():
    rng = np.random.default_rng(0)
    whole = twophase.datasets.heart_notes(n=1500).complete.rename_axis("mrn")
    review = Review(whole[["code"]], id="mrn", fields={"heart_failure": [0, 1]})
    design = {"sampling_prob": "sampling_prob", "selected": "selected", "progress": False}
    drawn = review.draw(first_wave(review.data, outcome_proxy="code", budget=150), 0)
    first = whole.loc[drawn, ["heart_failure"]].assign(status="reviewed")
    second = first[:100].assign(heart_failure=lambda d: d.heart_failure != (rng.random(100) < 0.1))
    review.record(first.reset_index(), reviewer="one")
    review.record(second.astype({"heart_failure": int}).reset_index(), reviewer="two")
    for mrn in review.disagreements()["id"]:
        review.adjudicate(mrn, {"heart_failure": whole.at[mrn, "heart_failure"]}, "reread")
    pilot = twophase.mean(review.data, "heart_failure", proxy="code", **design)
    more = review.draw(next_wave(pilot, budget=80), 1)
    review.record(whole.loc[more, ["heart_failure"]].assign(status="reviewed").reset_index())
    fit = twophase.mean(review.data, "heart_failure", proxy="code", **design)

    pair = first["heart_failure"][:100], second["heart_failure"].astype(int)
    agreed = f"agreed on {np.mean(pair[0] == pair[1]):.0%} (kappa {cohen_kappa_score(*pair):.2f},"
    with warnings.catch_warnings(action="error"):
        text = fit.methods_text(review=review)
    assert f"2 waves, of {len(drawn)} and {len(more)} charts" in text
    assert f"two reviewers read 100 charts and {agreed}" in text
    assert "Cohen J." in text
    with pytest.warns(twophase.TwoPhaseWarning, match="may not describe this fit"):
        pilot.methods_text(review=review)


def test_long_labels_and_many_groups_do_not_collide():
    rng = np.random.default_rng(0)
    sites = [f"University Hospital of the Northern Region, ward {k}" for k in range(24)]
    data = pd.DataFrame({"y": rng.normal(size=1200), "site": rng.choice(sites, 1200)})
    ax = twophase.mean(data, "y", by="site", progress=False).plot()
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert not any(one.overlaps(other) for one, other in pairwise(boxes))
    assert min(box.x0 for box in boxes) >= 0
    assert ax.bbox.width > 3 * ax.figure.dpi
    pyplot.close(ax.figure)


def test_lost_charts_that_do_not_differ_leave_a_widened_interval_as_it_is():
    row = np.arange(3000)
    data = pd.DataFrame({"a": row % 2, "code": row % 25 == 0, "drawn": row % 21 == 0})
    data["y"] = (1.0 * data["code"]).where(data["drawn"] & (row % 11 > 0))  # no error is seen
    roles = {"outcome": "y", "outcome_proxy": "code", "treatment": "a", "covariates": []}
    fit = twophase.estimate(data, **roles, selected="drawn", sampling_prob=1 / 21, progress=False)
    effect, row = fit.effect(), fit.sensitivity("lost_charts", shifts=[0]).table.iloc[0]
    assert effect.ci_high - effect.ci_low > 2.01 * 1.96 * effect.se
    assert [row.ci_low, row.ci_high, row.p_value] == pytest.approx(
        [effect.ci_low, effect.ci_high, effect.p_value]
    )


def test_the_methods_say_that_pending_charts_were_allowed_for(interim):
    review = interim[1]
    fit = twophase.mean(review.data, "heart_failure", sampling_prob="sampling_prob", progress=False)
    text = fit.methods_text()
    assert "20 were still pending and 128 validated. The chance of obtaining a chart" in text
