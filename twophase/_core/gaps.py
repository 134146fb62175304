"""Ordinary gaps in an outcome that needs no chart, which are a kind of censoring."""

from dataclasses import replace

import numpy as np

from twophase._core.fitter import Regression, make_fitter
from twophase._core.settings import Settings
from twophase._input.design import Design
from twophase._input.sample import MIN_PER_ARM, Sample
from twophase._threads import one_blas_thread
from twophase._types import Remark

_LEAST_SEEN, _BOUNDED_SHARE = 0.05, 0.01


def without_outcome_gaps(
    sample: Sample, design: Design, settings: Settings
) -> tuple[Sample, list[Remark]]:
    """Y becomes μ + O (Y - μ) / ρ, where O marks the rows that have it; with any problem.

    μ and ρ are the means of Y and O given the baseline columns of Z. One of them must be right.
    """
    name = sample.roles.outcome
    if name not in sample.roles.stray_gaps or (is_seen := ~np.isnan(sample.true.outcome)).all():
        return sample, []
    arms = sample.true.arms == 1
    if (fewest := int((arms & is_seen).sum(axis=1).min())) < MIN_PER_ARM:
        raise ValueError(
            f"Column {name!r} has a value on only {fewest} of the rows that are known to be in one "
            f"of the arms, and needs {MIN_PER_ARM}. Fill in more of its gaps."
        )
    kept = [j for j, label in enumerate(sample.phase_one_names) if label in sample.baseline_names]
    baseline = replace(
        sample,
        true=replace(sample.true, outcome=np.nan_to_num(sample.true.outcome)),
        phase_one=sample.phase_one[kept] if kept else np.zeros((1, len(sample))),
        phase_one_factors=sample.phase_one_factors[: sample.n_baseline_factors],
        phase_one_names=[sample.phase_one_names[j] for j in kept],
    )
    with one_blas_thread():
        fitter = make_fitter(baseline, design, settings)
        y, rows = fitter.sample.true, fitter.split.working(is_seen)
        requests = [
            Regression("outcome", "with gaps", y.outcome, y.family, "Z", rows),
            Regression("propensity", "of a gap", 1.0 * rows, "binomial", "Z", None),
        ]
        (mean,), (chance,) = fitter.views.estimate[0].predict_all([*map(fitter.regress, requests)])
    outcome = mean + is_seen * (baseline.true.outcome - mean) / np.maximum(chance, _LEAST_SEEN)
    how = (
        "rows, which count as censored. Models of its value and of its gaps make up for them, if "
        "the gaps depend only on the covariates, the treatment and any auxiliary columns."
    )
    fact = f"Column {name!r} is missing on"
    filled = replace(
        sample,
        true=replace(sample.true, outcome=outcome),
        recorded=sample.recorded and replace(sample.recorded, outcome=outcome),
        notes=(
            *sample.notes,
            Remark(f"{fact} {(~is_seen).sum():,} {how}", f"{fact} some {how}"),
        ),
    )
    if (is_bounded := chance < _LEAST_SEEN).mean() <= _BOUNDED_SHARE:
        return filled, []
    fact = f"rows had almost no chance of a value in {name!r}, so theirs is extrapolated."
    advice = "Restrict the cohort to patients who could be followed."
    return filled, [Remark(f"{is_bounded.sum():,} {fact} {advice}", f"Some {fact}")]
