"""A fit in words and small tables."""

import numpy as np
import pandas as pd

from twophase._display import p_value_in_print
from twophase._helpers import listed
from twophase._inference.effects import Effect, rounded
from twophase._report.flow import count_flow
from twophase._report.words import HIDDEN, Words

_CROSS_FITTING = {
    "variance": "Standard errors are cross-fitted.",
    "full": "Estimates and standard errors are cross-fitted.",
    "none": "Nothing is cross-fitted, so with few validated rows the intervals are too narrow.",
}


def describe_analysis(words: Words) -> str:
    sample, design, voice = words.sample, words.analysis.design, words.voice
    sentences = [describe_sampling(words)]
    if words.analysis.log or not sample.is_complete:
        sentences.append(_CROSS_FITTING[words.analysis.settings.cross_fit])
    if design.cluster is not None:
        sentences.append(f"Intervals allow for {design.cluster.max() + 1:,} clusters.")
    if design.survey_strata is not None:
        sentences.append(f"The survey has {design.survey_strata.max() + 1:,} strata.")
    if design.weight is not None:
        weight = voice.name(sample.roles.survey_weight)
        sentences.append(f"Rows are weighted to the population by {weight}.")
    if "ensemble" in words.analysis.methods and not sample.covariates_always_seen:
        sentences.append("A covariate is measured in phase two only, so the ensemble is EEM alone.")
    notes = map(voice.as_prose, sample.notes) if voice.is_report else sample.notes
    return " ".join([*sentences, *notes])


def describe_sampling(words: Words) -> str:
    sample, design, flow = words.sample, words.analysis.design, count_flow(words.analysis)
    shown = {
        step: f"[{HIDDEN}]" if text == HIDDEN else text
        for step, text in flow.shown(words.voice).items()
    }
    rows = "rows" if sample.assumed is None else "recorded events"
    read = "validated" if sample.ineligible is None else "read"
    if sample.is_complete:
        if sample.roles.outcome in sample.roles.stray_gaps:
            return f"None of the {len(sample):,} rows needed a chart."
        whole = ", so this is the complete-data analysis" if sample.assumed is None else ""
        return f"All {len(sample) - flow.assumed:,} {rows} were validated{whole}."
    source, n_rows = "known", flow.cohort - flow.assumed
    total = shown["cohort"] if HIDDEN in shown["cohort"] else f"{n_rows:,}"
    if design.prob is None:
        source = "estimated"
    elif words.analysis.settings.refine_sampling:
        source = "refined"
    if flow.drawn == flow.validated + flow.ineligible and design.drawn is None:
        share = "" if HIDDEN in shown["read"] + total else f" ({flow.drawn / n_rows:.1%})"
        return f"{shown['read']} of {total} {rows}{share} were {read}, with {source} probabilities."
    fates = {"lost": "were", "pending": "were still"}
    unread = [
        f"{shown[k]} {verb} {flow.in_words(k)}" for k, verb in fates.items() if getattr(flow, k)
    ]
    allowance = "Unread charts were analysed as if they had not been drawn."
    if design.drawn is not None:
        allowance = (
            "The chance of obtaining a chart was modelled, assuming that it depends only on the "
            "records."
        )
    return (
        f"{shown['drawn']} of {total} {rows} were drawn, with {source} probabilities. Of their "
        f"charts, {listed([*unread, shown['read'] + ' ' + read])}. {allowance}"
    )


def with_interval(effect: Effect, places: int | None) -> str:
    estimate, low, high = rounded(effect, places)
    return estimate if np.isnan(effect.se) else f"{estimate} ({low} to {high})"


def effect_table(effects: dict[str, Effect], places: int | None) -> pd.DataFrame:
    rows = {}
    for label, effect in effects.items():
        estimate, low, high = rounded(effect, places)
        has_se = not np.isnan(effect.se)
        rows[label] = {
            "estimate": estimate,
            f"{100 * effect.level:g}% interval": f"  {low} to {high}" if has_se else "-",
            "p": p_value_in_print(effect.p_value) if has_se else "-",
        }
    return pd.DataFrame.from_dict(rows, orient="index")
