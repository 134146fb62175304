"""From the caller's columns to a checked sampling design."""

import numpy as np
import pandas as pd

from twophase._data.cohort import Cohort
from twophase._data.columns import Columns
from twophase._data.confirmed import HINT
from twophase._data.domain import read_survey_weight
from twophase._data.roles import Roles
from twophase._data.sample import Sample, is_binary
from twophase._data.validated import is_beyond_chance
from twophase._data.variable import Variable
from twophase._sampling.design import Design
from twophase._sampling.known_prob import LOST_HINT, read_sampling_prob
from twophase._sampling.plausibility import check_sampling
from twophase._types import Array, Remark

MIN_CLUSTERS = 5
_FEW_CLUSTERS = 30


def read_design(
    cohort: Cohort, sample: Sample, n_jobs: int | None
) -> tuple[Design, list[Remark], list[Remark]]:
    """The design, any problems with it, and any notes."""
    columns, roles = cohort.columns, sample.roles
    strata = columns.groups(roles.strata, "strata") if roles.strata else None
    if strata is not None and sample.assumed is not None:
        strata = pd.factorize(np.where(sample.assumed, -1, strata))[0]
    cluster, survey_strata = read_units(columns, roles)
    together = cluster
    if roles.fold_groups is not None:
        together = columns.groups([roles.fold_groups], "fold_groups")
        if cluster is not None and pd.Series(together).groupby(cluster).nunique().max() > 1:
            raise ValueError(
                f"Column {roles.fold_groups!r} (fold_groups) splits a cluster. Give all rows of a "
                "cluster the same group."
            )
    try:
        prob = read_sampling_prob(columns, sample, strata)
        notes = _check_one_sided(sample, prob, together)
        problems = _contradictions(columns, sample, prob, together, n_jobs)
    except ValueError as error:
        if not _has_only_recorded_events(sample):
            raise
        raise ValueError(f"{error} {HINT}") from None
    design = Design(
        validated=sample.validated,
        prob=prob,
        strata=strata,
        cluster=cluster,
        fold_groups=together,
        weight=read_survey_weight(columns, roles),
        survey_strata=survey_strata,
        n_units=_count_units(cohort),
        drawn=sample.drawn,
        ineligible=sample.ineligible,
    )
    return design, problems + _check_clusters(design, roles), notes


def _contradictions(
    columns: Columns, sample: Sample, prob: Array | None, cluster: Array | None, n_jobs: int | None
) -> list[Remark]:
    """Among the rows that were open to review."""
    rows = slice(None) if sample.assumed is None else ~sample.assumed
    others = dict(zip(sample.phase_one_names, sample.phase_one[:, rows], strict=False))
    records = {name: others.pop(name) for name in sample.record_names}
    factors = [columns[name] for name in sample.phase_one_factor_sources]
    if sample.assumed is not None:
        factors = [Variable(factor.column[rows]) for factor in factors]
    prob = None if prob is None else prob[rows]
    cluster = None if cluster is None else pd.factorize(cluster[rows])[0]
    hint = LOST_HINT if sample.roles.selected is None else ""
    return check_sampling(
        records, others, sample.selected[rows], prob, cluster, hint, n_jobs, factors
    )


def _has_only_recorded_events(sample: Sample) -> bool:
    flag = sample.seen_outcome
    if flag is None or sample.outcome_always_seen or sample.roles.classes or not is_binary(flag):
        return False
    return bool((flag == 0).any() and not sample.was_read[flag == 0].any())


def count_clusters(design: Design, rows: Array | None = None) -> int:
    """Those with a validated row."""
    assert design.cluster is not None
    return len(
        np.unique(design.cluster[design.validated if rows is None else design.validated & rows])
    )


def few_clusters(count: int, roles: Roles) -> list[Remark]:
    fact = f"clusters of {roles.cluster!r} have validated rows, so the intervals may be too narrow."
    return [Remark(f"Only {count} {fact}", f"Few {fact}")] if count < _FEW_CLUSTERS else []


def _check_clusters(design: Design, roles: Roles) -> list[Remark]:
    if design.cluster is None:
        return []
    if (count := count_clusters(design)) < MIN_CLUSTERS:
        raise ValueError(
            f"Only {count} clusters of {roles.cluster!r} have validated rows; at least "
            f"{MIN_CLUSTERS} are needed. Use the column as a covariate."
        )
    return few_clusters(count, roles)


def read_units(columns: Columns, roles: Roles) -> tuple[Array | None, Array | None]:
    """Clusters and survey strata. A cluster's label need be unique only within its stratum."""
    cluster = None if roles.cluster is None else columns.groups([roles.cluster], "cluster")
    if not roles.survey_strata:
        return cluster, None
    strata = columns.groups(roles.survey_strata, "survey_strata")
    if cluster is not None:
        cluster = pd.factorize(strata * (cluster.max() + 1) + cluster)[0]
    return cluster, strata


def _count_units(cohort: Cohort) -> tuple[int, ...]:
    """In each survey stratum that the domain reaches, counting those outside the domain too."""
    roles, domain = cohort.roles, cohort.domain
    columns = domain.whole if domain.is_part else cohort.columns
    cluster, strata = read_units(columns, roles)
    if strata is None:
        return ()
    of_units = strata if cluster is None else strata[np.unique(cluster, return_index=True)[1]]
    reached = pd.unique(strata[domain.inside])
    counts = np.bincount(of_units)[reached]
    if counts.min() < 2:
        row = (strata == reached[counts.argmin()]).argmax()
        raise ValueError(
            f"The survey stratum {columns.frame[roles.survey_strata].iloc[row].to_dict()} has one "
            "sampling unit, and its variance needs two. Merge it with a similar stratum. To study "
            "part of a survey, keep every row and mark the part with where=."
        )
    return tuple(counts.tolist())


def _check_one_sided(sample: Sample, prob: Array | None, cluster: Array | None) -> list[Remark]:
    """Notes on the columns with no proxy that vary on validated rows alone, beyond chance.

    Either every such row was chosen, as in a case-cohort sample, or the rest hold a placeholder.
    """
    other, notes = sample.was_read.argmin(), []
    chance = np.full(len(sample), sample.was_read.mean()) if prob is None else prob
    for name, block in sample.one_sided.items():
        rows = np.flatnonzero(np.any([v != v[other] for v in block.values()], axis=0))
        if cluster is not None:  # they may have been drawn together
            rows = rows[np.unique(cluster[rows], return_index=True)[1]]
        if not is_beyond_chance(chance[rows]):
            continue
        fact = f"Column {name!r} has one value on every row that was not validated"
        remedy = "If that is a placeholder, such as an unticked box, empty it on those rows"
        if prob is not None:
            raise ValueError(f"{fact}, which the sampling probabilities rule out. {remedy}.")
        if sample.roles.is_sampled:
            raise ValueError(
                f"{fact}. {remedy}. If it is true there, as in a case-cohort sample, add it to "
                f"strata=, or pass missing_codes={{{name!r}: []}}."
            )
        notes.append(Remark(f"{fact}, as in a case-cohort sample."))
    return notes
