"""Checks that need no truth. Each yields a sentence for each fault that it finds."""

import pickle
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import twophase
from lots.questions import Question

_COMPLETE_ROWS = 1000
_ROUNDING = 1e-9
Calls = dict[str, Callable[[], Any] | None]  # None for a method that does not suit the fit


def is_refusal(error: BaseException) -> bool:
    """Whether it is a ValueError that the package raised itself."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(twophase.__file__).parent in Path(last.filename).parents
    return isinstance(error, ValueError) and is_ours and (last.line or "").startswith("raise")


def describe(error: BaseException) -> str:
    last = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {last.name}: {error}"


def check_table(table: pd.DataFrame, is_share: Any = False, null: Any = np.nan) -> Iterator[str]:
    """A row with a ``null`` is a comparison. An undefined number breaks no rule."""
    value, low, high = (table[name].astype(float) for name in ("estimate", "ci_low", "ci_high"))
    slack = _ROUNDING * value.abs()
    p_value = table.get("p_value", np.nan * value).astype(float)
    rules = {
        "an estimate lies outside its interval": (value < low - slack) | (value > high + slack),
        "a share lies outside 0 and 1": is_share
        & ((value < 0) | (value > 1) | (low < 0) | (high > 1)),
        "p is under 0.05, and the interval holds the null": (p_value < 0.05 - 1e-6)
        & (low <= null)
        & (null <= high),
        "p is over 0.05, and the interval leaves out the null": (p_value > 0.05 + 1e-6)
        & ((null < low) | (high < null)),
    }
    for fault, rows in rules.items():
        if rows.any():
            yield f"{fault}: {table[rows].iloc[0].to_dict()}"


def check_effect(effect: twophase.Effect) -> Iterator[str]:
    null = float(effect.scale == "log") if effect.is_comparison else np.nan
    yield from check_table(pd.DataFrame([vars(effect)]), null=null)


def check_numbers(question: Question, fit: Any) -> Iterator[str]:
    """Of every method and estimand, and of every group."""
    traits, table = question.traits, fit.summary()
    if traits.call == "regress":
        yield from check_table(table, null=0.0)
    elif traits.call == "estimate":
        yield from _check_arms(question, table, table["estimand"])
        if traits.groups == "in the records":  # the others are fitted anew at each call
            for name in fit.estimands:
                yield from _check_arms(question, fit.subgroups("group", name).table, name)
    else:
        is_share = traits.outcome in ("yes/no", "classes")
        yield from check_table(table, is_share & (table.get("estimand", "") != "kappa"))
        if question.group:
            for is_ratio in (False, True):
                compared = fit.effect(group="high", versus="low", ratio=is_ratio, **question.which)
                yield from check_effect(compared)


def _check_arms(question: Question, table: pd.DataFrame, names: Any) -> Iterator[str]:
    names = pd.Series(names, table.index)
    is_mean = names.str.startswith("mean")
    null = (1.0 * names.str.endswith("ratio")).mask(is_mean | (names == "rmst"))
    yield from check_table(table, is_mean & bool(question.traits.risk), null)


def check_methods(
    question: Question, fit: Any, data: pd.DataFrame, declined: list[str]
) -> Iterator[str]:
    """Every method that suits the result runs. Only those of confounding and hazards may be
    ``declined``, as they are for a ratio that is undefined."""
    with tempfile.TemporaryDirectory() as folder:
        calls: Calls = {
            "print": partial(str, fit),
            "settings": lambda: fit.settings,
            "accuracy": fit.accuracy if question.traits.records != "none" else None,
            "baseline": fit.baseline,
            "flow": fit.flow,
            "methods_text": fit.methods_text,
            "report": partial(fit.report, Path(folder) / "report.html"),
            "pickle": lambda: str(pickle.loads(pickle.dumps(fit))),
        }
        calls |= _OWN_METHODS.get(question.traits.call, _of_mean)(question, fit, data)
        for name, call in calls.items():
            try:
                result = call() if call else None
            except Exception as error:
                if name in ("confounding", "hazards") and is_refusal(error):
                    declined.append(str(error))
                else:
                    yield f"{name} failed: {describe(error)}"
                continue
            yield from (f"{name}: {fault}" for fault in _check_result(result))


def _check_result(result: Any) -> Iterator[str]:
    if isinstance(result, twophase.Effect):
        yield from check_effect(result)
    elif isinstance(table := getattr(result, "table", result), pd.DataFrame):
        is_share, table = "risk" in table, table.rename(columns={"risk": "estimate"})
        if {"estimate", "ci_low", "ci_high"} <= {*table}:
            yield from check_table(table, is_share)


def _of_effect(question: Question, fit: Any, data: pd.DataFrame) -> Calls:
    traits, arm = question.traits, fit.arms[0]
    suited = {
        "confounding": True,
        "lost_charts": fit.n_lost > 0,
        "reviewer_error": (traits.outcome, traits.confirmed_only, traits.gaps)
        == ("yes/no", "no", "no"),
        "missed_events": traits.confirmed_only == "yes",
    }
    return {
        "joint_test": fit.joint_test,
        "influence": partial(fit.influence, arm=arm),
        "weighted": partial(fit.baseline, weighted=True),
        "nuisances": lambda: fit.nuisances,
        "diagnostics": lambda: str(fit.diagnostics()),
        "plot": lambda: fit.plot("influence", arm=arm, ax=Figure().subplots()),
        "curves": partial(fit.curves, band=True) if traits.outcome == "time" else None,
    } | {kind: partial(fit.sensitivity, kind, arm=arm) for kind in suited if suited[kind]}


def _of_regression(question: Question, fit: Any, data: pd.DataFrame) -> Calls:
    first, second = question.covariates[:2]
    e_value = partial(fit.sensitivity, "confounding", term=first)
    has_every_term = fit.params.notna().all()
    rows, is_cox = question.members(data).dropna(subset=question.unseen), fit.family == "cox"
    return {
        "joint_test": partial(fit.joint_test, "arm"),
        "contrast": partial(fit.contrast, {first: 1, second: -1}),
        "cov_params": fit.cov_params,
        "predict": partial(fit.predict, rows, reference=rows[:1] if is_cox else None),
        "hazards": fit.proportional_hazards
        if is_cox and has_every_term and question.traits.strata != "many"
        else None,
        "confounding": e_value if fit.family != "gaussian" else None,
    }


def _of_mean(question: Question, fit: Any, data: pd.DataFrame) -> Calls:
    is_confirmed = question.traits.confirmed_only == "yes"
    return {"missed_events": partial(fit.sensitivity, "missed_events") if is_confirmed else None}


# The report draws the other plots.
_OWN_METHODS = {"estimate": _of_effect, "regress": _of_regression}


def check_complete(question: Question, cohort: pd.DataFrame) -> list[str] | None:
    """With every one of its first rows validated, the answer is the complete-data one.

    So few rows may have no answer, as when an arm has no event. The result is then None.
    """
    rows = cohort.dropna(subset="y").head(_COMPLETE_ROWS)
    try:
        found = question.answer(question.fit(rows, sampling_prob=1.0))
    except ValueError as error:
        if is_refusal(error):
            return None
        raise
    if np.isnan(found.estimate):
        return None
    with warnings.catch_warnings(action="ignore"):  # those of the other packages
        wanted = question.complete(rows)
    is_same = abs(found.estimate - wanted) <= 1e-3 * np.nan_to_num(found.se) + _ROUNDING
    return [] if is_same else [f"with every row validated, {found.estimate} is not {wanted}"]
