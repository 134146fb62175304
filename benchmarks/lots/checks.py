"""Checks that need no truth. Each yields a sentence for each fault that it finds."""

import pickle
import tempfile
import traceback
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
Calls = dict[str, Callable[[], Any]]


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


def check_methods(question: Question, fit: Any, data: pd.DataFrame) -> Iterator[str]:
    """Every method of the result runs. Those that do not suit every fit may say so."""
    with tempfile.TemporaryDirectory() as folder:
        always: Calls = {
            "print": partial(str, fit),
            "settings": lambda: fit.settings,
            "baseline": fit.baseline,
            "flow": fit.flow,
            "methods_text": fit.methods_text,
            "report": partial(fit.report, Path(folder) / "report.html"),
            "pickle": lambda: str(pickle.loads(pickle.dumps(fit))),
        }
        own, suited = _OWN_METHODS[question.traits.call](question, fit, data)
        suited["accuracy"] = fit.accuracy
        for name, call in (always | own | suited).items():
            try:
                result = call()
            except Exception as error:
                if not (name in suited and is_refusal(error)):
                    yield f"{name} failed: {describe(error)}"
                continue
            table = getattr(result, "table", result)
            if isinstance(table, pd.DataFrame):
                table = table.rename(columns={"risk": "estimate"})
                if {"estimate", "ci_low", "ci_high"} <= {*table}:
                    yield from (f"{name}: {k}" for k in check_table(table, name == "curves"))


def _plots(fit: Any, *kinds: str) -> Calls:
    return {f"plot {k}": partial(lambda k: fit.plot(k, ax=Figure().subplots()), k) for k in kinds}


def _of_effect(question: Question, fit: Any, data: pd.DataFrame) -> tuple[Calls, Calls]:
    arm = fit.arms[0]
    always = {
        "joint_test": fit.joint_test,
        "influence": partial(fit.influence, arm=arm),
        "nuisances": lambda: fit.nuisances,
        "diagnostics": lambda: str(fit.diagnostics()),
        "plot influence": lambda: fit.plot("influence", arm=arm, ax=Figure().subplots()),
    }
    if question.traits.outcome == "time":
        always["curves"] = partial(fit.curves, band=True)
    kinds = ("confounding", "lost_charts", "reviewer_error", "missed_events")
    return always, {kind: partial(fit.sensitivity, kind, arm=arm) for kind in kinds}


def _of_regression(question: Question, fit: Any, data: pd.DataFrame) -> tuple[Calls, Calls]:
    first, second = question.covariates[:2]
    always = {
        "joint_test": partial(fit.joint_test, "arm"),
        "contrast": partial(fit.contrast, {first: 1, second: -1}),
        "cov_params": fit.cov_params,
        "predict": partial(fit.predict, question.members(data).dropna(subset=question.unseen)),
    }
    return always, {"sensitivity": partial(fit.sensitivity, "confounding", term=first)}


def _of_mean(question: Question, fit: Any, data: pd.DataFrame) -> tuple[Calls, Calls]:
    return {}, {"sensitivity": partial(fit.sensitivity, "missed_events")}


def _of_accuracy(question: Question, fit: Any, data: pd.DataFrame) -> tuple[Calls, Calls]:
    return {}, _plots(fit, "roc", "calibration")


# The report draws the other plots.
_OWN_METHODS = {
    "estimate": _of_effect,
    "regress": _of_regression,
    "mean": _of_mean,
    "quantile": _of_mean,
    "accuracy": _of_accuracy,
}


def check_complete(question: Question, cohort: pd.DataFrame) -> Iterator[str]:
    """With every one of its first rows validated, the answer is the complete-data one."""
    rows = cohort.head(_COMPLETE_ROWS)
    try:
        found = question.answer(question.fit(rows, sampling_prob=1.0))
    except ValueError as error:
        if is_refusal(error):  # so few rows may have no event, or no second site in a region
            return
        raise
    if np.isfinite(found.estimate):
        wanted = question.complete(rows)
        if not abs(found.estimate - wanted) <= 1e-3 * np.nan_to_num(found.se) + _ROUNDING:
            yield f"with every row validated, {found.estimate} is not {wanted}"
