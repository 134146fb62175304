"""Plasmode studies: new validation samples from data that are fully validated."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twophase._helpers import MIN_CLUSTERS, as_generator, as_list, proportional_prob, quietly, warn
from twophase._input.frames import Columns, aligned, as_frame, get_column
from twophase._input.values import answer, describe_rows, fold
from twophase._results.fit import Fit
from twophase._types import Array, Frame, Name, Names, Unused
from twophase.datasets import Dataset
from twophase.studies._replicate import (
    Redraw,
    Result,
    choose_analysis,
    effect_of,
    effect_requests,
    plain,
    record_key,
    run_analysis,
    takes_estimands,
)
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
    analysis |= {"methods": "ipw", "random_state": random_state, "progress": False}
    if (estimands := as_list(options.get("estimands"))) and takes_estimands(analysis):
        analysis["estimands"] = estimands
    with quietly():
        full = run_analysis(frame, analysis)
    # What the complete data have no use for, the replicates may.
    warn(problem for problem in full.warnings if not isinstance(problem, Unused))
    if full.n_validated < full.n_rows:
        raise ValueError(
            f"plasmode needs fully validated data, but {full.n_rows - full.n_validated:,} rows "
            "have gaps. Pass the complete rows."
        )
    roles = _with_defaults(analysis)
    hidden = as_list(phase_two) or list(_proxies(roles))
    if roles.get("eligible") is not None and not as_list(phase_two):
        hidden.append(roles["eligible"])
    if not hidden:
        raise ValueError("No variable has a proxy. Name the columns to hide in phase_two.")
    for name in hidden:
        get_column(frame, name)
    shares = as_list(validated_share)
    truth: dict[str, Any] = {}
    margins = {}
    for (name, arm), which in effect_requests(full, dict.fromkeys(full.estimands, ())).items():
        effect = effect_of(full, name, "ipw", which)
        truth[name] = (
            effect.estimate if arm is None else truth.get(name, {}) | {arm: effect.estimate}
        )
        margins[record_key(name, arm)] = float(np.nan_to_num((effect.ci_high - effect.ci_low) / 2))
    cohort = _Cohort.of(frame, roles, bool(options.get("confirmed_only")))
    score = _read_rule(given, rule, shares, cohort.inside)
    if resample and (n_drawn := cohort.units.draws.sum()) < MIN_CLUSTERS:
        raise ValueError(
            f"A replicate would have {n_drawn} sampling units, and {MIN_CLUSTERS} are needed. "
            "Pass resample=False to redraw only the validation sample."
        )
    if resample and as_list(roles.get("survey_strata")) and (cohort.units.draws == 1).any():
        parts = _parts_of_strata(full, cohort, analysis, estimands)
        cohort.columns[_STRATUM_COLUMN] = cohort.units.collapsed_strata(parts)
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

    def collapsed_strata(self, parts: Array) -> Array:
        """Each row's stratum for the analysis, in which a single unit would have no variance.

        A difference between merged strata would count as noise, so like is merged with like.
        ``parts`` is what each stratum adds to each estimate, in standard errors.
        """
        totals = parts / self.draws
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

    Those ``inside`` are open to review. ``weight`` has a mean of one in the domain, and is zero
    outside it.
    """

    frame: pd.DataFrame
    cluster: Name
    weight: Array
    inside: Array
    units: Units
    columns: dict[str, Array]

    @classmethod
    def of(cls, frame: pd.DataFrame, roles: dict[str, Any], is_confirming: bool) -> "_Cohort":
        """Read the design from columns that the analysis of the complete data has checked."""
        columns, weight = Columns(frame), _domain_weight(frame, roles)
        inside = weight > 0  # the ineligible are open to review too
        if is_confirming:
            inside[inside] = _recorded_events(Columns(frame[inside]), roles)
        cluster, unit = roles.get("cluster"), np.arange(len(frame))
        stratum = columns.groups(as_list(roles.get("survey_strata")), "survey_strata")
        if cluster is not None:  # its label need be unique only within its stratum
            unit = pd.factorize(stratum * len(frame) + columns.groups([cluster], "cluster"))[0]
        units, inherited = Units(unit, stratum), {_SOURCE_COLUMN: unit}
        if roles.get("fold_groups") is not None:
            inherited[_SOURCE_COLUMN] = columns.groups([roles["fold_groups"]], "fold_groups")
        if np.ptp(units.factors):
            inherited[_WEIGHT_COLUMN] = weight
        return cls(frame, cluster, weight, inside, units, inherited)

    def overrides(self) -> dict[str, str]:
        """The roles that make each draw of a unit its own cluster, but keep its draws in a fold."""
        roles = {"fold_groups": _SOURCE_COLUMN}
        if self.cluster is not None or (self.units.copies > 1).any():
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
        others = {"hidden": sorted(self.hidden, key=str), "resample": self.resample}
        return hashes | plain(others | {"cluster": self.cohort.cluster})


def _with_defaults(arguments: dict[str, Any]) -> dict[str, Any]:
    """Add the call's own defaults, which hold the roles of a `functools.partial`."""
    parameters = inspect.signature(choose_analysis(arguments)).parameters
    defaults = {k: each.default for k, each in parameters.items() if each.default is not each.empty}
    return defaults | arguments


def _proxies(roles: dict[str, Any]) -> dict[Any, Any]:
    """The proxy of each variable that has one, however the call names them."""
    pairs = [(roles.get("outcome"), roles.get("proxy"))]
    for role in ("outcome", "treatment", "time", "competing"):
        pairs.append((roles.get(role), roles.get(f"{role}_proxy")))
    for role in ("covariate_proxies", "proxies"):
        pairs += (roles.get(role) or {}).items()
    return {k: own[0] if isinstance(own, list) else own for k, own in pairs if as_list(own)}


def _domain_weight(frame: pd.DataFrame, roles: dict[str, Any]) -> Array:
    """Each row's survey weight, with a mean of one in the domain and zero outside it."""
    weight = np.ones(len(frame))
    if roles.get("where") is not None:
        weight = Columns(frame)[roles["where"]].numbers().copy()
    if roles.get("survey_weight") is not None:
        weight[weight > 0] = Columns(frame[weight > 0])[roles["survey_weight"]].numbers()
    return weight / weight[weight > 0].mean()


def _recorded_events(columns: Columns, roles: dict[str, Any]) -> Array:
    """Mark the rows that ``confirmed_only=True`` opens to review."""
    proxies, event = _proxies(roles), roles.get("event")
    # A formula does not name its outcome apart, but only that and its follow-up may be validated.
    follow_up = (roles.get("time"), roles.get("entry"))
    names = [roles["outcome"]] if "outcome" in roles else [k for k in proxies if k not in follow_up]
    if len(names) == 1 and pd.api.types.is_hashable(proxies.get(names[0], [])):
        record = columns[proxies[names[0]]]
        if record.is_yes_no and answer(fold(event)) is None:
            return record.numbers() == 1
        if event is not None and (level := record.find(event)) is not None:
            return record.codes == level
    raise ValueError(
        "With confirmed_only=True, plasmode needs one proxy of the outcome that marks the recorded "
        "events. Make it a yes/no column, or name its label in event=. In a formula, give no other "
        "variable a proxy."
    )


def _parts_of_strata(
    full: Result, cohort: _Cohort, arguments: dict[str, Any], estimands: list[str]
) -> Array:
    """What each stratum adds to the error of each complete-data estimate, in standard errors.

    A `Fit` has influence values to sum. Any other analysis is run again with the stratum's weight
    doubled, which moves a mean by that sum over one plus the stratum's share.
    """
    names = [name for name in estimands if name in full.estimands]
    names = names or [name for name in full.estimands if name == "ate"] or full.estimands
    requests = effect_requests(full, dict.fromkeys(names, ()))
    stratum, weight = cohort.units.stratum, cohort.weight
    if isinstance(full, Fit):
        influence: Callable[..., pd.Series] = full.influence
        terms = np.nan_to_num([influence(k, "ipw", **which) for (k, _), which in requests.items()])
        parts = np.array([np.bincount(stratum, row) for row in terms])
        return parts / np.maximum(np.linalg.norm(terms, axis=1, keepdims=True), 1e-300)

    def effects(fit: Result) -> Array:
        found = (effect_of(fit, name, "ipw", which) for (name, _), which in requests.items())
        return np.array(
            [(np.log(e.estimate) if e.scale == "log" else e.estimate, e.se) for e in found]
        ).T

    (estimates, se), shares = effects(full), np.bincount(stratum, weight) / weight.sum()
    parts = np.zeros((len(requests), len(shares)))
    for k in np.flatnonzero(shares):
        frame = cohort.frame.assign(**{_WEIGHT_COLUMN: weight * (1 + (stratum == k))})
        with quietly():
            again = run_analysis(frame, arguments | {"survey_weight": _WEIGHT_COLUMN})
        parts[:, k] = (
            (effects(again)[0] - estimates) * (1 + shares[k]) / np.where(se > 0, se, np.inf)
        )
    return np.nan_to_num(parts)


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
    """Call the rule. A Series numbered from 0, as after a merge, is in the order of the rows.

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
