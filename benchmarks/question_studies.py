"""The studies that questions.py runs, and one replicate of each."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import populations
from sklearn import metrics

import twophase

N_ROWS = 6000
SCORERS = {
    "sensitivity": metrics.recall_score,
    "specificity": partial(metrics.recall_score, pos_label=0),
    "ppv": metrics.precision_score,
    "npv": partial(metrics.precision_score, pos_label=0),
    "f1": metrics.f1_score,
    "kappa": metrics.cohen_kappa_score,
}


@dataclass(frozen=True)
class Question:
    """``effect`` takes a fit and a method, ``truth`` the population, and ``peer`` the read rows
    and the others."""

    name: str
    effect: Callable[..., twophase.Effect]
    truth: Callable[[pd.DataFrame], float]
    peer: Callable[[pd.DataFrame, pd.DataFrame], Any] | None = None


@dataclass(frozen=True)
class Study:
    """Half of the charts go to the ``favoured`` rows, if there are any."""

    source: str
    hidden: str
    analyse: Callable[..., Any]
    questions: list[Question]
    favoured: Callable[[pd.DataFrame], pd.Series] | None = None


def asked(*arguments: Any, **options: Any) -> Callable[..., twophase.Effect]:
    return lambda fit, method: fit.effect(*arguments, method=method, **options)


def classifier(source: str, y: str, proxy: str, threshold: float = 0.5) -> Study:
    questions = [
        Question(k, asked(k), lambda d, f=f: f(d[y], 1 * (d[proxy] >= threshold)))
        for k, f in SCORERS.items()
    ]
    if threshold != 0.5:  # the other records are flags
        questions.append(
            Question("auc", asked("auc"), lambda d: metrics.roc_auc_score(d[y], d[proxy]))
        )
    analyse = partial(twophase.accuracy, outcome=y, proxy=proxy, threshold=threshold)
    return Study(source, y, analyse, questions, lambda d: d[proxy] >= threshold)


def ppi(kind: str, true: Callable[..., Any], record: Callable[..., Any], *more: Any) -> Any:
    def limits(read: pd.DataFrame, rest: pd.DataFrame) -> Any:
        import ppi_py

        columns = (np.asarray(v, float) for v in (true(read), record(read), record(rest)))
        return np.ravel(getattr(ppi_py, f"ppi_{kind}_ci")(*columns, *more, alpha=0.05))

    return limits


def average(source: str, y: str, proxy: str, by: str | None = None) -> Study:
    peer = ppi("mean", lambda d: d[y], lambda d: d[proxy])
    analyse = partial(twophase.mean, outcome=y, proxy=proxy, by=by, methods=["eem", "ipw"])
    return Study(source, y, analyse, [Question("mean", asked(), lambda d: d[y].mean(), peer)])


def classes(source: str, y: str, proxy: Any, labels: list[str]) -> Study:
    def question(label: str) -> Question:
        def record(d: pd.DataFrame) -> Any:
            return d[proxy[label]] if isinstance(proxy, dict) else d[proxy] == label

        peer = ppi("mean", lambda d: d[y] == label, record)
        return Question(label, asked(category=label), lambda d: (d[y] == label).mean(), peer)

    analyse = partial(twophase.mean, outcome=y, proxy=proxy, methods=["eem", "ipw"])
    return Study(source, y, analyse, list(map(question, labels)))


def quantiles(source: str, y: str, proxy: str) -> Study:
    def question(q: float) -> Question:
        peer = ppi("quantile", lambda d: d[y], lambda d: d[proxy], q)
        return Question(
            f"q = {q}", asked(q=q), lambda d: np.quantile(d[y], q, method="inverted_cdf"), peer
        )

    analyse = partial(twophase.quantile, outcome=y, q=[0.5, 0.9], proxy=proxy)
    return Study(source, y, analyse, [question(0.5), question(0.9)])


WEIGHT_CLASSES = ["normal", "overweight", "obese", "underweight"]
PROBABILITIES = {name: f"p_{name}" for name in populations.TOPICS}
STUDIES = {
    "nhanes: obese": classifier("nhanes", "obese", "bmi_reported", threshold=30),
    "nhanes: diabetes": classifier("nhanes", "high", "diabetes_reported"),
    **{
        f"ecg: {k}": classifier("ecg", f"{k}_final", f"{k}_model")
        for k in ("av_block", "af", "rbbb")
    },
    "labels": classes("simulated", "topic", "label", populations.TOPICS),
    "probabilities": classes("simulated", "topic", PROBABILITIES, populations.TOPICS),
    "nhanes: weight classes": classes("nhanes", "weight_class", "reported_class", WEIGHT_CLASSES),
    "prevalence": average("simulated", "common", "common_new", "site"),
    "mean cost": average("simulated", "cost", "claimed", "site"),
    "nhanes: mean bmi": average("nhanes", "bmi", "bmi_reported", "sex"),
    "nhanes: high hba1c": average("nhanes", "high", "diabetes_reported"),
    "ecg: prevalence": average("ecg", "av_block_final", "av_block_model"),
    "cost": quantiles("simulated", "cost", "claimed"),
    "cost, mostly exact": quantiles("simulated", "cost", "copied"),
    "whole days": quantiles("simulated", "days", "days_coded"),
    "nhanes: bmi": quantiles("nhanes", "bmi", "bmi_reported"),
}


def population(study: Study, paths: dict[str, Any]) -> pd.DataFrame:
    read = getattr(populations, study.source)
    return read(paths[study.source]) if study.source in paths else read()


def replicate(name: str, n_charts: int, number: int, paths: dict[str, Any]) -> list[dict[str, Any]]:
    study, rng = STUDIES[name], np.random.default_rng([number, n_charts, *name.encode()])
    whole = population(study, paths)
    cohort = whole.iloc[rng.integers(len(whole), size=N_ROWS)].reset_index(drop=True)
    prob = np.full(N_ROWS, n_charts / N_ROWS)
    if study.favoured is not None:
        is_favoured = study.favoured(cohort)
        n_favoured = min(n_charts / 2, is_favoured.sum())
        n_others = n_charts - n_favoured
        prob = np.where(
            is_favoured, n_favoured / is_favoured.sum(), n_others / (~is_favoured).sum()
        )
    is_read = pd.Series(rng.random(N_ROWS) < prob)
    data = cohort.assign(prob=prob, **{study.hidden: cohort[study.hidden].where(is_read)})
    with warnings.catch_warnings(action="ignore"):
        fit, rows = study.analyse(data=data, sampling_prob="prob", progress=False), []
        for question in study.questions:
            row = {"study": name, "charts": n_charts, "question": question.name}
            try:
                effect = question.effect(fit, None)
            except ValueError:  # a rare class that neither the charts nor the records show
                continue
            row |= {"estimate": effect.estimate, "low": effect.ci_low, "high": effect.ci_high}
            row |= {"weighted": question.effect(fit, "ipw").estimate, "se": effect.se}
            if question.peer is not None:
                try:
                    row["peer low"], row["peer high"] = question.peer(
                        cohort[is_read], cohort[~is_read]
                    )
                except IndexError:  # its interval for a quantile is empty
                    row["peer low"] = row["peer high"] = np.nan
            rows.append(row)
    return rows
