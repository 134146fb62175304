"""From the caller's columns to a sampling design, checked against who was validated."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import MIN_CLUSTERS
from twophase._input.cohort import HINT, Cohort
from twophase._input.design import Design
from twophase._input.frames import Columns, is_column
from twophase._input.order import rank_rows
from twophase._input.parts import check_sampling, completed_error, is_completed
from twophase._input.proxies import ROUNDING
from twophase._input.roles import Roles, read_survey_weight
from twophase._input.sample import Sample, is_binary
from twophase._input.validated import is_beyond_chance
from twophase._input.values import Variable
from twophase._types import Array, Remark

_ROWS_PER_CELL = 5
_MOST_LEVELS, _MOST_COLUMNS = 12, 12
_ALL_READ = (
    "but all rows have every value. If those that nobody reviewed hold a placeholder, such as 0, "
    "empty them or mark the others with validated=. If all were reviewed, leave out"
)
LOST_HINT = "If charts were drawn but not obtained, mark every drawn row with selected=."
_EXPLAINED = 0.8  # of the variance of log κ
_ROWS_TO_TRY = 20_000
_NAME = "log of the sampling probability"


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
        problems = check_parts(_phase_one_columns(cohort, sample), sample, prob, together, n_jobs)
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
    _check_clusters(design, roles)
    return replace(design, rank=rank_rows(sample, design)), problems, notes


def _phase_one_columns(cohort: Cohort, sample: Sample) -> list[Variable]:
    """As the caller has them, so that no gap is filled."""
    roles = sample.roles
    names = [*roles.responses, *roles.records, *roles.covariates, roles.survey_weight]
    names = [k for k in names if k is not None and k not in sample.phase_two]
    found = [cohort.recoded[name] for name in names]
    found += [cohort.columns[k] for k in [*roles.strata, *roles.survey_strata] if k not in names]
    if len(roles.survey_strata) > 1:
        first, *rest = (cohort.columns[name].column.astype(str) for name in roles.survey_strata)
        found.append(
            Variable(first.str.cat([k.to_numpy() for k in rest], " / ").rename("survey_strata"))
        )
    return found


def check_parts(
    variables: list[Variable],
    sample: Sample,
    prob: Array | None,
    cluster: Array | None,
    n_jobs: int | None = None,
) -> list[Remark]:
    """Check who was drawn against each column, among the rows that were open to review; and then
    whose charts were obtained, among those drawn."""
    roles = sample.roles
    labelled = [*roles.categories, *roles.strata, *roles.survey_strata]
    recorded = [k for k in [*roles.responses, *roles.records] if k not in roles.auxiliary]
    for variable in (k for k in variables if k.name not in roles.records):
        if _is_completed_on_charts(variable, sample, prob, cluster):
            raise completed_error(variable.name)

    def check(rows: Any, read: Array, prob: Array | None, hint: str = "") -> list[Remark]:
        records: dict[Any, Array | Variable] = {}
        others: dict[Any, Array | Variable] = {}
        for variable in variables:
            name, own = variable.name, records if variable.name in recorded else others
            if name not in labelled and not variable.is_category and variable.has_numbers:
                own[name] = variable.numbers()[rows]
            else:
                own[name] = variable if isinstance(rows, slice) else Variable(variable.column[rows])
        units = None if cluster is None else pd.factorize(cluster[rows])[0]
        prob = None if prob is None else prob[rows]
        return check_sampling(records, others, read[rows], prob, units, hint, n_jobs)

    is_open = True if sample.assumed is None else ~sample.assumed
    hint = LOST_HINT if roles.selected is None else ""
    problems = check(slice(None) if is_open is True else is_open, sample.selected, prob, hint)
    if sample.drawn is None:
        return problems
    try:
        return problems + check(sample.drawn & is_open, sample.was_read, None)
    except ValueError as error:
        raise ValueError(
            f"Among the drawn rows, some kind of chart is always lost. {error}"
        ) from None


def _is_completed_on_charts(
    variable: Variable, sample: Sample, prob: Array | None, cluster: Array | None
) -> bool:
    """Who was drawn does not show it if other rows were closed to review, or found ineligible."""
    if sample.assumed is not None:
        return bool(sample.was_read.all()) and is_completed(
            variable.gaps, sample.charts, None, cluster
        )
    is_filled = sample.ineligible is not None and variable.name in sample.roles.filled
    return is_filled and is_completed(variable.gaps, sample.charts, prob, cluster)


def stated_chances(columns: Columns, roles: Roles, read: Array) -> Array | None:
    """Each row's chance of review, before there is a sample; or None, unless the call gives all."""
    if roles.strata:
        strata = columns.groups(roles.strata, "strata")
        return (np.bincount(strata, read) / np.bincount(strata))[strata]
    if not is_column(columns.frame, roles.sampling_prob):
        return None if roles.sampling_prob is None else np.full(len(read), read.mean())
    prob = columns[roles.sampling_prob].numbers()
    return prob if (prob > 0).all() else None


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


def _check_clusters(design: Design, roles: Roles) -> None:
    if design.cluster is not None and (count := count_clusters(design)) < MIN_CLUSTERS:
        raise ValueError(
            f"Only {count} clusters of {roles.cluster!r} have validated rows; at least "
            f"{MIN_CLUSTERS} are needed. Use the column as a covariate."
        )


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


def read_sampling_prob(columns: Columns, sample: Sample, strata: Array | None) -> Array | None:
    """κ, or None if it is to be estimated."""
    roles, drawn = sample.roles, sample.selected
    if strata is not None:
        if roles.sampling_prob is not None:
            raise ValueError("strata= computes the probabilities. Leave out sampling_prob.")
        if sample.is_complete and columns.positions is None and sample.assumed is None:
            raise ValueError(f"strata= describes a sample, {_ALL_READ} strata.")
        return _stratum_shares(columns, sample, strata)
    if roles.sampling_prob is None:
        return np.ones(len(columns)) if drawn.all() else None
    if is_column(columns.frame, roles.sampling_prob):
        variable = columns[roles.sampling_prob]
        source, prob = f"Column {variable.name!r} (sampling_prob)", variable.numbers().view()
        if sample.assumed is not None:
            prob = np.where(sample.assumed, 1.0, prob)
        if np.isnan(prob).any() or (not drawn.all() and not prob[~drawn].any()):
            prob = _recover(source, prob, sample, columns)
    else:
        source, prob = "sampling_prob", np.full(len(columns), float(roles.sampling_prob))
        prob = prob if sample.assumed is None else np.where(sample.assumed, 1.0, prob)
    if prob.max() > 1:
        prob = np.where(prob < 1 + ROUNDING, np.minimum(prob, 1), prob)
    _check_probabilities(source, prob, columns, drawn)
    if drawn.all() and is_beyond_chance(prob):
        raise ValueError(
            f"{source} implies about {prob.sum():,.0f} validated rows, {_ALL_READ} sampling_prob."
        )
    return np.ones(len(columns)) if drawn.all() else prob


def _recover(source: str, prob: Array, sample: Sample, columns: Columns) -> Array:
    """Probabilities that were written down for drawn rows alone, from like rows."""
    drawn = sample.selected
    is_given = ~np.isnan(prob) & (drawn | (prob != 0))
    if is_given[drawn].all() and not is_given[~drawn].any():
        records = sample.record_columns
        order = [*records, *(j for j in range(len(sample.phase_one)) if j not in records)]
        codes = [pd.factorize(sample.phase_one[j])[0] for j in order]
        codes = [c for c in codes if c.max() < _MOST_LEVELS][:_MOST_COLUMNS]
        for chosen in (c for size in range(5) for c in combinations(codes, size)):
            if (recovered := _by_cell(prob, drawn, chosen)) is not None:
                return recovered
    raise ValueError(
        f"{source} must be seen on every row, but is missing on {columns.describe(~is_given)}, "
        "and no few phase-one columns determine it. Give every row its probability or, if a fixed "
        "number was drawn from each stratum, pass strata= instead."
    )


def _by_cell(prob: Array, drawn: Array, columns: tuple[Array, ...]) -> Array | None:
    """The probability of each row's cell, if every cell has drawn rows and they all agree."""

    def cells(rows: Array | slice) -> Array:
        return sum(
            (c[rows] * _MOST_LEVELS**k for k, c in enumerate(columns)),
            np.zeros(len(prob[rows]), dtype=int),
        )

    table, own = np.full(_MOST_LEVELS ** len(columns), np.nan), cells(drawn)
    table[own] = prob[drawn]
    if np.isfinite(table).sum() * _ROWS_PER_CELL > len(own):  # they could agree by accident
        return None
    if not np.allclose(table[own], prob[drawn], rtol=1e-6, atol=0):
        return None
    recovered = table[cells(slice(None))]
    return None if np.isnan(recovered).any() else recovered


def _check_probabilities(source: str, prob: Array, columns: Columns, drawn: Array) -> None:
    outside = ~((prob > 0) & (prob <= 1))
    if outside.any():
        remedy = "Give each row its chance of being validated, which must be above zero."
        if prob[drawn].min() >= 1:
            remedy = "They look like weights or percentages: pass 1 / weight, or divide by 100."
        raise ValueError(
            f"{source} must lie in (0, 1], but has values such as {prob[outside][0]:g} on "
            f"{columns.describe(outside)}. {remedy}"
        )
    impossible = (prob == 1) & ~drawn
    if impossible.any():
        raise ValueError(
            f"{source} is 1 on {columns.describe(impossible)} that were not validated. "
            f"{LOST_HINT} Otherwise correct the probabilities, or pass sampling_prob=None."
        )


def _stratum_shares(columns: Columns, sample: Sample, strata: Array) -> Array:
    obtained, size = np.bincount(strata, sample.was_read), np.bincount(strata)
    thin = (obtained < np.minimum(size, 2))[strata]
    if thin.any():
        first = thin.argmax()
        raise ValueError(
            f"The stratum {columns.frame[sample.roles.strata].iloc[first].to_dict()} has "
            f"{obtained[strata[first]]:.0f} validated rows of {size[strata[first]]}, and its "
            "variance needs two. Merge it with a similar stratum, or validate more of it."
        )
    return (np.bincount(strata, sample.selected) / size)[strata]


def with_hidden_steering(sample: Sample, design: Design) -> Sample:
    """The sample with log κ in Z, unless Z explains it.

    The models would otherwise take the oversampled rows as typical, and imply a wrong variance.
    """
    if design.prob is None or design.strata is not None or sample.is_complete:
        return sample
    some, named = design.in_order()[:: 1 + len(sample) // _ROWS_TO_TRY], len(sample.phase_one_names)
    steering = np.log(design.prob)
    if np.ptp(steering) < 1e-9:
        return sample
    values = np.vstack([steering[some], sample.phase_one[:named, some]])
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    fitted = np.linalg.lstsq(values[1:].T, values[0], rcond=None)[0] @ values[1:]
    if fitted @ fitted >= _EXPLAINED:
        return sample
    return replace(
        sample,
        phase_one=np.vstack([sample.phase_one[:named], steering]),
        phase_one_names=[*sample.phase_one_names, _NAME],
        record_names=[*sample.record_names, _NAME],
    )
