"""Covariates that the default learners need beside the caller's."""

from dataclasses import replace
from typing import Any

import numpy as np

from twophase._core.settings import Settings
from twophase._helpers import quoted
from twophase._input.sample import Sample, Variables, arm_names, free_arms
from twophase._types import Array, Remark


def with_level_shares(sample: Sample, settings: Settings) -> Sample:
    """Add each site's share of every arm (Mundlak 1978).

    The learners shrink the levels of a large category, which leaves in some of their confounding.
    What confounds shows in that share, and its slope is not shrunk.
    """
    if not (settings.add_level_shares and sample.factor_sources) or sample.seen_arms is None:
        return sample
    arms, values, labels, sources = free_arms(sample.seen_arms), [], [], []
    for name, codes in zip(sample.factor_sources, sample.true.factors.astype(int), strict=True):
        for arm, label in zip(arms, arm_names(sample.arm_labels), strict=False):
            count = np.bincount(codes, ~np.isnan(arm))
            share = np.bincount(codes, np.nan_to_num(arm)) / np.maximum(count, 1)
            values.append(np.where(count > 0, share, np.nanmean(arm))[codes])
            labels.append(f"share {label} in {name}")
            sources.append((name,))
    note = f"Each arm's share of the levels of {quoted(sample.factor_sources)} is a covariate too."
    return with_covariates(sample, np.array(values), labels, sources, Remark(note))


def with_covariates(
    sample: Sample, values: Array, labels: list[str], sources: list[Any], note: Remark
) -> Sample:
    """In X and in Z. ``sources`` are the caller's columns behind them."""
    # X is the head of Z unless some of it is unseen, and is then not stored twice.
    is_head = sample.true.covariates.base is sample.phase_one
    place = len(sample.covariate_names) if is_head else len(sample.phase_one_names)
    phase_one = np.vstack([sample.phase_one[:place], values, sample.phase_one[place:]])
    names, recorded = sample.phase_one_names, sample.recorded
    if is_head:
        true = replace(sample.true, covariates=phase_one[: place + len(values)])
    else:
        true = _extended(sample.true, values)
    if recorded is not None and recorded.covariates is sample.true.covariates:
        recorded = replace(recorded, covariates=true.covariates)
    elif recorded is not None:
        recorded = _extended(recorded, values)
    return replace(
        sample,
        true=true,
        recorded=recorded,
        covariate_names=[*sample.covariate_names, *labels],
        covariate_sources=[*sample.covariate_sources, *sources],
        phase_one=phase_one,
        phase_one_names=[*names[:place], *labels, *names[place:]],
        notes=(*sample.notes, note),
    )


def _extended(variables: Variables, values: Array) -> Variables:
    return replace(variables, covariates=np.vstack([variables.covariates, values]))
