"""Plasmode studies: new validation samples from data that are fully validated."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twophase._helpers import as_generator, as_list, proportional_prob, quietly, warn
from twophase._input.frames import Columns, aligned, as_frame, get_column
from twophase._input.responses import read_outcome
from twophase._input.roles import Roles, read_domain, read_survey_weight
from twophase._input.sampling import MIN_CLUSTERS, read_units
from twophase._input.values import describe_rows
from twophase._results.base import Results
from twophase._types import Array, Frame, Name, Names, Unused
from twophase.datasets import Dataset
from twophase.studies._replicate import Redraw, plain, record_key, run_analysis
from twophase.studies._study import Study, simulate

_PROB_COLUMN = "plasmode sampling probability"
_UNIT_COLUMN = "plasmode unit"
_SOURCE_COLUMN = "plasmode source"
_STRATUM_COLUMN = "plasmode stratum"
_WEIGHT_COLUMN = "plasmode weight"
_MANY_UNITS = 50  # with more, drawing them all again loses under 1% of the standard error


def plasmode(
    data: Frame,
    rule: Callable[[pd.DataFrame], ArrayLike] | ArrayLike | Name = None,
    validated_share: float | Sequence[float] | None = None,
    *,
    phase_two: Names = None,
    resample: bool = True,
    random_state: int = 0,
    **options: Any,
) -> Study:
    """Redraw validation samples from fully validated data, and compare with the full answer.

    Parameters
    ----------
    data : DataFrame
        With the true values on every row.
    rule : callable, Series, array or column name, optional
        A positive number for each row, as ``rule(data)`` or a column. A Series is aligned by its
        index. It may use only what is seen on every row. By default, sampling is even.
    validated_share : float or list of float, optional
        The rule is scaled to validate this share; each value is a cell. Without it, the rule
        gives the probabilities themselves. With ``confirmed_only``, it is of the recorded events.
    phase_two : list of column names, optional
        The columns to hide. By default, each variable that has a proxy, and ``eligible``.
    resample : bool, default True
        Draw the rows, or clusters, with replacement first. Without this, replicates lack
        phase-one variance, and intervals seem to cover more often than they do.
    random_state : int, default 0
    **options
        The column roles and other arguments of `twophase.estimate`, and ``n_replicates``,
        ``estimands``, ``methods``, ``checkpoint``, ``n_jobs`` and ``progress`` of `simulate`.

    Returns
    -------
    Study
        Its truth is the complete-data estimate on ``data``.

    Examples
    --------
    >>> from twophase.datasets import clinic_cohort
    >>> study = plasmode(
    ...     clinic_cohort().complete, lambda d: 1 + 0.5 * d["early_art_ehr"] + d["event_ehr"], 0.3,
    ...     outcome="event", treatment="early_art", covariates=["age", "cd4"],
    ...     outcome_proxy="event_ehr", treatment_proxy="early_art_ehr",
    ...     methods=["eem"], n_replicates=2,
    ... )
    >>> study.table["replicates"].tolist()
    [2]
    """
    given = as_frame(data)
    frame = given.reset_index(drop=True)
    if options.keys() & {"validated", "strata"} or options.get("sampling_prob") is not None:
        raise ValueError(
            "plasmode draws its own validation samples from rule. Leave out validated, strata "
            "and sampling_prob, or pass sampling_prob=None to have the probabilities estimated."
        )
    own = {
        *inspect.signature(simulate).parameters,
        "sampling_prob",
        "refine_sampling",
        "confirmed_only",
    }
    analysis = {name: value for name, value in options.items() if name not in own}
    with quietly():
        full = run_analysis(
            frame, analysis | {"methods": "ipw", "random_state": random_state, "progress": False}
        )
    # What the complete data have no use for, the replicates may.
    warn(problem for problem in full.warnings if not isinstance(problem, Unused))
    if full.n_validated < full.n_rows:
        raise ValueError(
            f"plasmode needs fully validated data, but {full.n_rows - full.n_validated:,} rows "
            "have gaps. Pass the complete rows."
        )
    hidden = as_list(phase_two) or list(full._analysis.sample.roles.proxies)
    if options.get("eligible") is not None and not as_list(phase_two):
        hidden.append(options["eligible"])
    if not hidden:
        raise ValueError("No variable has a proxy. Name the columns to hide in phase_two.")
    for name in hidden:
        get_column(frame, name)
    shares = as_list(validated_share)
    truth: dict[str, Any] = {}
    margins = {}
    for effect in full._effects(None):
        by_arm = truth.get(effect.estimand, {}) | {effect.arm: effect.estimate}
        truth[effect.estimand] = effect.estimate if effect.arm is None else by_arm
        margin = np.nan_to_num((effect.ci_high - effect.ci_low) / 2)
        margins[record_key(effect.estimand, effect.arm)] = float(margin)
    cohort = _Cohort.of(
        frame, full, as_list(options.get("estimands")), bool(options.get("confirmed_only"))
    )
    score = _read_rule(given, rule, shares, cohort.inside)
    if resample and (n_drawn := cohort.units.draws.sum()) < MIN_CLUSTERS:
        raise ValueError(
            f"A replicate would have {n_drawn} sampling units, and {MIN_CLUSTERS} are needed. Pass "
            "resample=False to redraw only the validation sample."
        )
    generator = _Generator(cohort, score, hidden, resample, truth, margins)
    grid = {"validated_share": shares} if shares else None
    return simulate(generator, grid, random_state=random_state, **options)


@dataclass(frozen=True)
class Resample:
    """For each row drawn: its place in the cohort, its new unit, and what multiplies its weight."""

    rows: Array
    unit: Array
    factor: Array


@dataclass(frozen=True)
class Units:
    """Each row's sampling ``unit`` and survey ``stratum``, numbered from zero.

    A small stratum of n units gives n - 1, with weights to match (Rao and Wu 1988). If that is
    one, its rows are taken twice instead, so that the replicate keeps its size.
    """

    unit: Array
    stratum: Array

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self._stratum_of_unit)

    @cached_property
    def draws(self) -> Array:
        return np.where(self.counts > _MANY_UNITS, self.counts, np.maximum(self.counts - 1, 1))

    @cached_property
    def copies(self) -> Array:
        return np.where(self.counts == 2, 2, 1)

    @cached_property
    def factors(self) -> Array:
        return self.counts / (self.draws * self.copies)

    def resample(self, rng: np.random.Generator) -> Resample:
        strata = pd.Series(self._stratum_of_unit)
        members = strata.groupby(strata).indices
        drawn = np.concatenate([rng.choice(members[k], n) for k, n in enumerate(self.draws)])
        new_unit = np.repeat(np.arange(len(drawn)), self.copies[self._stratum_of_unit[drawn]])
        # Each unit's rows are a run of ``order``. A piece is one run, taken once.
        order, sizes = np.argsort(self.unit, kind="stable"), np.bincount(self.unit)
        taken = drawn[new_unit]
        piece = np.repeat(np.arange(len(taken)), sizes[taken])
        within = np.arange(len(piece)) - np.searchsorted(piece, piece)
        rows = order[(np.cumsum(sizes) - sizes)[taken][piece] + within]
        return Resample(rows, new_unit[piece], self.factors[self.stratum[rows]])

    def collapsed_strata(self, influence: Array) -> Array:
        """Each row's stratum for the analysis, in which a single unit would have no variance.

        A difference between merged strata would count as noise, so like is merged with like.
        ``influence`` has a row for each estimand.
        """
        totals = np.array([np.bincount(self.stratum, terms) for terms in influence]) / self.draws
        totals /= np.maximum(np.linalg.norm(influence, axis=1, keepdims=True), 1e-300)
        level = np.linalg.svd(totals, full_matrices=False)[2][0]
        level *= np.sign(level @ totals[0]) or 1
        single, merged = np.flatnonzero(self.draws == 1), np.arange(len(level))
        if len(single) == 1:
            gaps = np.where(self.draws > 1, np.abs(level - level[single]), np.inf)
            merged[single] = gaps.argmin()
        elif len(single):
            single = single[np.argsort(level[single], kind="stable")]
            merged[single] = single[_pair_up(level[single])]
        return merged[self.stratum]

    @cached_property
    def _stratum_of_unit(self) -> Array:
        return self.stratum[np.unique(self.unit, return_index=True)[1]]


def _pair_up(level: Array) -> Array:
    """The first of each sorted value's pair. An odd number has one triple, where it costs least."""
    places = np.arange(len(level))
    if len(level) % 2 == 0:
        return places // 2 * 2
    choices = [
        np.where(places < k + 3, np.minimum(places // 2 * 2, k), (places - 1) // 2 * 2 + 1)
        for k in range(0, len(level) - 2, 2)
    ]
    return min(choices, key=lambda first: ((level - level[first]) ** 2).sum())


@dataclass(frozen=True)
class _Cohort:
    """Every row, in the domain or not, and the ``columns`` that each of its copies inherits.

    Those ``inside`` are open to review.
    """

    frame: pd.DataFrame
    roles: Roles
    inside: Array
    units: Units
    columns: dict[str, Array]

    @classmethod
    def of(
        cls, frame: pd.DataFrame, full: Results, estimands: list[str], is_confirming: bool
    ) -> "_Cohort":
        columns, roles = Columns(frame), full._analysis.sample.roles
        domain = read_domain(frame, roles)  # the ineligible are open to review too
        inside = domain.inside
        if is_confirming:
            cohort = full._analysis.cohort
            flags = read_outcome(cohort.recoded, cohort.roles)[roles.outcome_proxy]
            inside = domain.expand(flags == 1, False)
        cluster, strata = read_units(columns, roles)
        unit = np.arange(len(frame)) if cluster is None else cluster
        units = Units(unit, np.zeros(len(frame), dtype=int) if strata is None else strata)
        inherited = {_SOURCE_COLUMN: unit}
        if roles.fold_groups is not None:
            inherited[_SOURCE_COLUMN] = columns.groups([roles.fold_groups], "fold_groups")
        if strata is not None and (units.draws == 1).any():
            inherited[_STRATUM_COLUMN] = units.collapsed_strata(_influence(full, estimands))
        if np.ptp(units.factors):
            weight = read_survey_weight(domain.take(frame), roles)
            inherited[_WEIGHT_COLUMN] = domain.expand(1.0 if weight is None else weight, 0.0)
        return cls(frame, roles, inside, units, inherited)

    def overrides(self) -> dict[str, str]:
        """Each draw of a unit is a cluster of its own, but the draws must share a fold."""
        roles = {"fold_groups": _SOURCE_COLUMN}
        if self.roles.cluster is not None or (self.units.copies > 1).any():
            roles["cluster"] = _UNIT_COLUMN
        others = {"survey_strata": _STRATUM_COLUMN, "survey_weight": _WEIGHT_COLUMN}
        return roles | {role: name for role, name in others.items() if name in self.columns}

    def take(self, drawn: Resample) -> pd.DataFrame:
        added = {name: values[drawn.rows] for name, values in self.columns.items()}
        if _WEIGHT_COLUMN in added:
            added[_WEIGHT_COLUMN] *= drawn.factor
        taken = self.frame.iloc[drawn.rows].assign(**{_UNIT_COLUMN: drawn.unit}, **added)
        return taken.reset_index(drop=True)


@dataclass(frozen=True)
class _Generator(Redraw):
    cohort: _Cohort
    score: Array
    hidden: list[Any]
    resample: bool
    truth: dict[str, Any]
    margins: dict[str, float]

    @property
    def overrides(self) -> dict[str, str]:
        return self.cohort.overrides() if self.resample else {}

    def estimated_columns(self) -> list[str]:
        return [_STRATUM_COLUMN]

    def truth_margin(self, key: str) -> float:
        return self.margins.get(key, 0.0)

    def __call__(self, validated_share: float | None = None, *, random_state: int) -> Dataset:
        rng = as_generator(random_state)
        inside = self.cohort.inside
        prob = np.where(inside, self.score, 0.0)
        if validated_share is not None:
            prob[inside] = proportional_prob(prob[inside], validated_share * inside.sum())
        if self.resample:
            drawn = self.cohort.units.resample(rng)
            complete, prob = self.cohort.take(drawn), prob[drawn.rows]
            # Fewer rows are drawn, so their odds of review rise to keep the variance of phase two.
            prob = drawn.factor * prob / (1 + (drawn.factor - 1) * prob)
        else:
            complete = self.cohort.frame.copy()
        data = complete.copy()
        validated = rng.random(len(data)) < prob
        for name in self.hidden:
            data[name] = data[name].where(validated)
        data[_PROB_COLUMN] = np.minimum(prob, 1)
        return Dataset(data, {"sampling_prob": _PROB_COLUMN} | self.overrides, self.truth, complete)

    def old_description(self) -> dict[str, Any]:
        texts = {
            "frame": self.cohort.frame.to_csv(index=False, lineterminator="\n"),
            "score": repr(self.score.tolist()),
        }
        hashes = {k: hashlib.sha256(text.encode()).hexdigest()[:16] for k, text in texts.items()}
        others = {"hidden": self.hidden, "resample": self.resample}
        return hashes | plain(others | {"cluster": self.cohort.roles.cluster})


def _influence(full: Results, names: list[str]) -> Array:
    """What each of the caller's rows adds to the error of the complete-data estimates."""
    analysis = full._analysis
    estimate, target = analysis.estimates["ipw"], copy(analysis.target)
    target.planned = [name for name in names if name in target.names] or target.planned
    terms = np.nan_to_num(estimate.influence(target.planned_gradients(estimate.means))[0])
    return np.array([analysis.cohort.domain.expand(row, 0.0) for row in terms])


def _read_rule(frame: pd.DataFrame, rule: Any, shares: list[float], inside: Array) -> Array:
    if rule is None and not shares:
        raise ValueError("Give a rule, a validated_share, or both.")
    if not all(0 < share <= 1 for share in shares):
        raise ValueError(f"validated_share must lie in (0, 1], not {shares}.")
    if rule is None:
        return np.ones(len(frame))
    if callable(rule):
        values = _called(rule, frame)
    else:
        values = get_column(frame, rule) if pd.api.types.is_hashable(rule) else rule
    problem = "rule must give each row a finite number above zero"
    if isinstance(values, Mapping):
        raise ValueError(f"{problem}, as a Series or an array, not a dict.")
    score = np.asarray(aligned(values, frame.index, inside, "The rule"), float)
    if score.shape != (len(frame),):
        raise ValueError(f"{problem}, and gives the shape {score.shape}.")
    if (is_bad := inside & ~(np.isfinite(score) & (score > 0))).any():
        raise ValueError(f"{problem}, and fails on {describe_rows(is_bad)}.")
    if not shares and score[inside].max() > 1:
        raise ValueError("rule gives values above 1. Pass validated_share to have them scaled.")
    return score


def _called(rule: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
    """A Series numbered from 0, as after a merge, is in the order of the rows.

    If those numbers are the data's labels too, the rule must show that, by following the rows.
    """
    values, numbers = rule(frame.copy()), pd.RangeIndex(len(frame))
    if not (isinstance(values, pd.Series) and values.index.equals(numbers)):
        return values
    if not frame.index.equals(numbers) and numbers.isin(frame.index).all():
        backward = np.asarray(rule(frame[::-1].copy()), float)
        if not np.allclose(backward[::-1], values.to_numpy(float), equal_nan=True):
            raise ValueError(
                "The rule gives a Series numbered from 0, and the data's index has those numbers "
                "in another order. Keep the data's index, or give an array in the rows' order."
            )
    return values.to_numpy()
