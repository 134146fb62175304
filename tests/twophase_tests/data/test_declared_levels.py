"""What the user declared stands, and plain text is refused where a level could be lost."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twophase
from twophase.design import Review, first_wave

N = 900
LEVEL = np.arange(N) % 3
PLAIN = ["one", "two", "three"]
AWKWARD = [["AA", "Aa", "aa"], ["AA", "Aa", "BB"], ["EU", "AS", "NA"], ["wild", "het", "null"]]
AWKWARD += [["Europe", "Asia", "NA"], ["AaBb", "AABB", "aabb"]]


def cohort(labels, is_declared=True):
    rng = np.random.default_rng(0)
    a = rng.binomial(1, 0.3 + 0.2 * LEVEL)
    g = pd.Categorical.from_codes(LEVEL, labels) if is_declared else np.array(labels)[LEVEL]
    return pd.DataFrame({"g": g, "a": a, "y": LEVEL + 0.5 * a + rng.normal(size=N)})


def adjusted(data, **options):
    return twophase.estimate(data, outcome="y", treatment="a", covariates="g", **options)


def numbers(data):
    reference = data["g"].iloc[0]
    arms = twophase.estimate(data, outcome="y", treatment="g", covariates="a", reference=reference)
    means = twophase.mean(data, "y", by="g")
    labels = data["g"].iloc[:3].tolist()
    return [
        adjusted(data).effect().estimate,
        *twophase.regress("y ~ a + g", data).params,
        *twophase.regress(f"y ~ I(g == {labels[1]!r})", data).params,
        *(arms.effect(arm=label).estimate for label in labels[1:]),
        *(means.effect(group=label).estimate for label in labels),
        *(twophase.mean(data[:500], "g").effect(category=label).estimate for label in labels),
    ]


@pytest.mark.parametrize("labels", [*AWKWARD, ["a", "a ", "."], ["250", "250.0", "V45"]], ids=str)
def test_declared_levels_give_the_numbers_of_any_other_labels(labels):
    assert_allclose(numbers(cohort(labels)), numbers(cohort(PLAIN)), rtol=1e-6)


def test_declared_levels_keep_their_case_in_tables():
    fit = adjusted(cohort(["AA", "Aa", "NA"]))
    assert list(fit.diagnostics().balance.index) == ["g=AA", "g=Aa", "g=NA"]  # they tie
    assert list(fit.subgroups("g").table.index) == ["AA", "Aa", "NA"]


@pytest.mark.parametrize("labels", AWKWARD, ids=str)
def test_plain_text_that_could_lose_a_level_is_refused(labels):
    data = cohort(labels, is_declared=False)
    with pytest.raises(ValueError, match=r"astype\('category'\)"):
        adjusted(data)
    with pytest.raises(ValueError, match=r"astype\('category'\)"):
        twophase.estimate(data, outcome="y", treatment="a", covariates=[]).subgroups("g")
    real = adjusted(data, missing_codes={"g": []}).effect().estimate
    assert real == pytest.approx(adjusted(cohort(PLAIN)).effect().estimate)


@pytest.mark.parametrize(
    "labels", [["M", "m", "F"], ["White", "white ", "Black"], ["II", "ii", "I"]]
)
def test_a_word_in_another_case_has_one_reading(labels):
    assert twophase.mean(cohort(labels, is_declared=False), "y", by="g").groups[1] == labels[0]


def test_na_on_the_unread_rows_is_a_gap_and_a_declared_code_is_too():
    text = cohort(["mild", "severe", "NA"], is_declared=False)
    expected = twophase.mean(text.replace("NA", None), "g", sampling_prob=2 / 3).summary()
    assert twophase.mean(text, "g", sampling_prob=2 / 3).summary().equals(expected)
    declared = cohort(["mild", "severe", "NA"])
    fit = twophase.mean(declared, "g", sampling_prob=2 / 3, missing_codes={"g": ["NA"]})
    assert fit.summary().equals(expected)


def test_a_reviews_answer_na_is_a_level():
    records = pd.DataFrame({"id": range(N), "flag": np.arange(N) % 2})
    review = Review(records, "id", {"region": ["EU", "AS", "NA"]})
    ids = review.draw(first_wave(review.data, outcome_proxy="flag", budget=300), random_state=0)
    review.record(pd.DataFrame({"id": ids, "region": np.array(["EU", "AS", "NA"])[ids % 3]}))
    fit = twophase.mean(review.data, "region", sampling_prob="sampling_prob", methods="ipw")
    assert fit.effect(category="NA").estimate == pytest.approx(np.mean(ids % 3 == 2))
