"""One seed's study, from its traits to its scored answers."""

import time
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

import twophase
from lots.checks import (
    check_complete,
    check_effect,
    check_methods,
    check_numbers,
    describe,
    is_refusal,
)
from lots.cohorts import draw_cohort
from lots.covariates import Covariates, draw_covariates
from lots.questions import Question, choose_question
from lots.reviews import review
from lots.traits import Rng, draw_traits

_TRUTH_FACTOR, _LEAST_FOR_TRUTH = 20, 50_000  # times the cohort's rows; rows
_OTHER_METHODS = ("onestep_imputation", "onestep_weighting", "eem", "tmle")


def draw_study(seed: int) -> tuple[Question, Covariates, pd.DataFrame, Rng]:
    """All but its review, which the generator goes on to draw."""
    traits, rng = draw_traits(seed), np.random.default_rng([seed, 2])
    covariates = draw_covariates(traits.surface == "rough", rng)
    question = choose_question(traits)(traits, list(covariates.table), rng)
    return question, covariates, draw_cohort(traits, covariates, traits.n_rows, rng), rng


def run_study(seed: int, with_truth: bool = True, is_shown: bool = False) -> dict[str, Any]:
    """Return plain values. If the study ``is_shown``, it prints its fit and lets errors through."""
    start, (question, covariates, cohort, rng) = time.process_time(), draw_study(seed)
    traits = question.traits
    faults, answers, refusal, truth, of_complete = [], {}, "", np.nan, None
    declined: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data, design = review(question, cohort, rng)
            fit = question.fit(data, **design)
            if is_shown:
                print(traits, question.options | design, fit, sep="\n\n")
            answers = {"default": question.answer(fit)}
            is_refitted = question.estimand in ("hazard_ratio", "events")
            if traits.call == "estimate" and traits.groups != "in the charts" and not is_refitted:
                answers |= {k: question.answer(fit, k) for k in _OTHER_METHODS if k in fit.methods}
            if traits.call == "regress":
                for method in ("onestep", "raking"):
                    with suppress(ValueError):  # only the default must have an answer
                        answers[method] = question.answer(fit, method)
            faults += check_effect(answers["default"])
            faults += check_numbers(question, fit)
            faults += check_methods(question, fit, data, declined)
            faults += (of_complete := check_complete(question, cohort)) or []
            truth = _truth(question, covariates) if with_truth else np.nan
        except Exception as error:
            if is_shown:
                raise
            if is_refusal(error) and not answers:
                refusal = str(error)
            else:
                faults.append(f"crashed: {describe(error)}")
    strays = {
        str(k.message) for k in caught if not issubclass(k.category, twophase.TwoPhaseWarning)
    }
    faults += [f"a stray warning: {text}" for text in sorted(strays)]
    sign = -1 if traits.call == "regress" and truth < 0 else 1  # so that shrinkage is negative
    return {
        "seed": seed,
        "traits": traits.shown() | {"estimand": question.estimand},
        "refusal": refusal,
        "faults": faults,
        "declined": declined,
        "has_complete_answer": of_complete is not None,
        "answers": {method: _numbers(effect, truth, sign) for method, effect in answers.items()},
        "seconds": time.process_time() - start,
    }


def _truth(question: Question, covariates: Covariates) -> float:
    traits = question.traits
    n_rows = max(_TRUTH_FACTOR * traits.n_rows, _LEAST_FOR_TRUTH)
    rng = np.random.default_rng([traits.seed, 3])
    return float(question.truth(draw_cohort(traits, covariates, n_rows, rng)))


def _numbers(effect: twophase.Effect, truth: float, sign: int) -> dict[str, float]:
    """On the scale of the standard error."""
    points = sign * np.array([truth, effect.estimate, *[effect.ci_low, effect.ci_high][::sign]])
    with np.errstate(divide="ignore"):
        points = np.log(points) if effect.scale == "log" else points
    names = ["truth", "estimate", "ci_low", "ci_high", "se"]
    return dict(zip(names, [*points.tolist(), float(effect.se)], strict=True))
