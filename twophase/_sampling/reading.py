"""From the caller's columns to a checked sampling design."""

import numpy as np
import pandas as pd

from twophase._data.columns import read_groups, read_numbers
from twophase._data.frames import describe_rows, get_column
from twophase._data.roles import Roles
from twophase._data.sample import MIN_VALIDATED, Sample
from twophase._sampling.design import Design
from twophase._sampling.known_prob import LOST_HINT, read_sampling_prob
from twophase._sampling.plausibility import check_sampling
from twophase._types import Array

_IMPLAUSIBLE = -14.0  # the logarithm of a chance of one in a million
_MIN_CLUSTERS = 5
_FEW_CLUSTERS = 30


def read_design(
    frame: pd.DataFrame, sample: Sample, n_jobs: int | None
) -> tuple[Design, list[str], list[str]]:
    """The design, any doubts about it, and any notes."""
    roles, validated = sample.roles, sample.validated
    strata = read_groups(frame, roles.strata, "strata") if roles.strata else None
    cluster, survey_strata = _read_units(frame, roles)
    prob, problems = read_sampling_prob(frame, sample, strata, cluster)
    doubts, notes = _check_one_sided(sample, prob)
    columns = dict(zip(sample.phase_one_names, sample.phase_one, strict=False))
    records = {name: columns.pop(name) for name in sample.record_names}
    hint = LOST_HINT * (roles.selected is None)
    contradictions = check_sampling(records, columns, sample.selected, prob, cluster, hint, n_jobs)
    together = cluster
    if roles.fold_groups is not None:
        together = read_groups(frame, [roles.fold_groups], "fold_groups")
        if cluster is not None and pd.Series(together).groupby(cluster).nunique().max() > 1:
            raise ValueError(
                f"Column {roles.fold_groups!r} (fold_groups) splits a cluster. Give all rows of a "
                "cluster the same group."
            )
    weight = _read_survey_weight(frame, roles, validated)
    design = Design(validated, prob, strata, cluster, together, weight, survey_strata, sample.drawn)
    return design, (problems or contradictions) + doubts + check_clusters(design, roles), notes


def check_clusters(
    design: Design, roles: Roles, rows: Array | None = None, where: str = ""
) -> list[str]:
    """Refuse too few clusters for a variance, and warn of few."""
    if design.cluster is None:
        return []
    known = design.validated if rows is None else design.validated & rows
    count = len(np.unique(design.cluster[known]))
    message = f"Only {count} clusters of {roles.cluster!r} have validated rows{where}"
    if count < _MIN_CLUSTERS:
        remedy = "Merge it with another level" if where else "Use the column as a covariate"
        raise ValueError(f"{message}; at least {_MIN_CLUSTERS} are needed. {remedy}.")
    return [f"{message}, so the intervals may be too narrow."] * bool(count < _FEW_CLUSTERS)


def _read_units(frame: pd.DataFrame, roles: Roles) -> tuple[Array | None, Array | None]:
    """Clusters and survey strata. A cluster's label need be unique only within its stratum."""
    cluster = None if roles.cluster is None else read_groups(frame, [roles.cluster], "cluster")
    if not roles.survey_strata:
        return cluster, None
    strata = read_groups(frame, roles.survey_strata, "survey_strata")
    n_units = np.bincount(strata)
    if cluster is not None:
        cluster = pd.factorize(strata * (cluster.max() + 1) + cluster)[0]
        n_units = np.bincount(strata[np.unique(cluster, return_index=True)[1]])
    if n_units.min() < 2:
        first = frame[roles.survey_strata].iloc[(n_units[strata] < 2).argmax()].to_dict()
        raise ValueError(
            f"The survey stratum {first} has one sampling unit, and its variance needs two. Merge "
            "it with a similar stratum. To study part of a survey, keep every row and give the "
            "others a weight of zero."
        )
    return cluster, strata


def _read_survey_weight(frame: pd.DataFrame, roles: Roles, validated: Array) -> Array | None:
    if roles.survey_weight is None:
        return None
    column = get_column(frame, roles.survey_weight)
    weight = read_numbers(column)
    for cause, rows in (("missing", np.isnan(weight)), ("negative", weight < 0)):
        if rows.any():
            raise ValueError(
                f"Column {column.name!r} (survey_weight) is {cause} on "
                f"{describe_rows(frame.index, rows)}. Give each row the number of people that it "
                "stands for, or zero to leave it out of the population."
            )
    if np.count_nonzero(weight[validated]) < MIN_VALIDATED:
        raise ValueError(
            f"Column {column.name!r} (survey_weight) is above zero on under {MIN_VALIDATED} "
            "validated rows. Check the weights, or validate more."
        )
    return weight / weight.mean()


def _check_one_sided(sample: Sample, prob: Array | None) -> tuple[list[str], list[str]]:
    """Warnings and notes on columns that vary on validated rows alone, and have no proxy.

    Either every such row was chosen, as in a case-cohort sample, or the rest hold a placeholder.
    """
    problems, notes, roles, other = [], [], sample.roles, sample.validated.argmin()
    for name, block in sample.one_sided.items():
        unlike = np.logical_or.reduce([values != values[other] for values in block.values()])
        fact = f"Column {name!r} has one value on every row that was not validated"
        remedy = "If that is a placeholder, such as an unticked box, empty it on those rows"
        if prob is not None and np.log(prob[unlike]).sum() < _IMPLAUSIBLE:
            raise ValueError(f"{fact}, which the sampling probabilities rule out. {remedy}.")
        if prob is None and (roles.validated is not None or roles.selected is not None):
            problems.append(
                f"{fact}, and was taken as true there. {remedy}; if not, add it to strata=."
            )
        elif prob is None:
            notes.append(f"{fact}, as in a case-cohort sample. {remedy}.")
    return problems, notes
