"""Which column plays which part, and which rows the analysis is about."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from twophase._helpers import as_list
from twophase._input.frames import Columns, get_column, is_column
from twophase._types import Array, Remark

_LISTS = (
    "covariates",
    "other_proxies",
    "spare_records",
    "auxiliary",
    "strata",
    "survey_strata",
    "stray_gaps",
)


@dataclass(frozen=True)
class Roles:
    """Which column plays which part, as the caller named them.

    ``categories`` are covariates whose numbers are only labels. ``may_be_count`` says that an
    outcome of 0, 1 and 2 is no surprise, and ``is_hazard`` that it ends a Cox model's follow-up.
    The values of the columns in ``real`` are no codes, however they look.
    ``other_proxies`` are further records of the outcome. If it has ``classes``, they and its first
    proxy are one column of labels, or a probability for each class. ``spare_records`` are further
    records of any variable, which only help to predict it.
    """

    outcome: Any
    treatment: Any = None
    covariates: list[Any] = field(default_factory=list)
    outcome_proxy: Any = None
    treatment_proxy: Any = None
    covariate_proxies: Mapping[Any, Any] = field(default_factory=dict)
    auxiliary: list[Any] = field(default_factory=list)
    validated: Any = None
    sampling_prob: Any = None
    strata: list[Any] = field(default_factory=list)
    cluster: Any = None
    fold_groups: Any = None
    survey_weight: Any = None
    survey_strata: list[Any] = field(default_factory=list)
    treated: Any = None
    reference: Any = None
    event: Any = None
    time: Any = None
    time_proxy: Any = None
    competing: Any = None
    competing_proxy: Any = None
    selected: Any = None
    missing_codes: Any = None
    stray_gaps: list[Any] = field(default_factory=list)
    real: list[Any] = field(default_factory=list)
    has_formula: bool = False
    categories: list[Any] = field(default_factory=list)
    by: Any = None
    by_is_validated: bool = False
    where: Any = None
    eligible: Any = None
    eligible_proxy: Any = None
    confirmed_only: bool = False
    other_proxies: list[Any] = field(default_factory=list)
    spare_records: list[Any] = field(default_factory=list)
    classes: list[Any] = field(default_factory=list)
    may_be_count: bool = False
    is_hazard: bool = False
    has_split_status: bool = False  # whether we made ``competing`` from the outcome's labels

    def __post_init__(self) -> None:
        if not isinstance(self.covariate_proxies, Mapping | None):
            raise ValueError("covariate_proxies must be a dict, as {covariate: its proxy}.")
        # One name may stand for a list of them, and None for an empty one.
        vars(self).update({name: as_list(getattr(self, name)) for name in _LISTS})
        vars(self)["covariate_proxies"] = dict(self.covariate_proxies or {})
        if isinstance(self.missing_codes, Mapping):
            real = [name for name, codes in self.missing_codes.items() if not as_list(codes)]
            vars(self)["real"] = list(dict.fromkeys([*self.real, *real]))

    @property
    def is_sampled(self) -> bool:
        """Whether the call says how a validation sample was drawn."""
        design = [self.sampling_prob, self.selected, self.validated, *self.strata]
        return any(part is not None for part in design)

    @property
    def responses(self) -> list[Any]:
        """The analysed columns that are not covariates."""
        return [
            name
            for name in (self.treatment, self.outcome, self.time, self.competing)
            if name is not None
        ]

    @property
    def analysed(self) -> list[Any]:
        return [*reversed(self.responses), *self.covariates]

    @property
    def named(self) -> list[Any]:
        """Every column that has a part."""
        design = [self.validated, self.selected, self.cluster, self.fold_groups, self.survey_weight]
        groups = [*self.strata, *self.survey_strata, self.by, self.where, self.sampling_prob]
        return [*self.analysed, self.eligible, *self.records, *design, *groups]

    @property
    def filled(self) -> list[Any]:
        """The columns whose gaps are accidents."""
        is_by_own = self.by in self.covariates and self.by not in self.stray_gaps
        return (
            [*self.stray_gaps, self.by]
            if is_by_own and not self.by_is_validated
            else self.stray_gaps
        )

    def may_have_stray_gaps(self, name: Any) -> bool:
        is_plain_effect = self.treatment is not None and self.time is None
        is_outcome = name == self.outcome and self.outcome_proxy is None and is_plain_effect
        return is_outcome or name in self.covariates

    @property
    def after_baseline(self) -> list[Any]:
        return [*self.responses, *(self.proxies.get(name) for name in self.responses)]

    @property
    def proxies(self) -> dict[Any, Any]:
        """The proxy of each variable that has one."""
        pairs = {self.outcome: self.outcome_proxy, self.treatment: self.treatment_proxy}
        pairs |= {self.time: self.time_proxy, self.competing: self.competing_proxy}
        return {k: v for k, v in {**pairs, **self.covariate_proxies}.items() if v is not None}

    @property
    def pairs(self) -> list[tuple[Any, Any]]:
        """Each variable with each of its proxies."""
        return [*self.proxies.items(), *((self.outcome, name) for name in self.other_proxies)] + (
            [] if self.eligible_proxy is None else [(self.eligible, self.eligible_proxy)]
        )

    @property
    def outcome_proxies(self) -> list[Any]:
        return [proxy for name, proxy in self.pairs if name == self.outcome]

    @property
    def records(self) -> dict[Any, str]:
        """The columns that only help to predict the true values, and the role of each."""
        proxies = [proxy for _, proxy in self.pairs] + self.spare_records
        return dict.fromkeys(proxies, "a proxy") | dict.fromkeys(self.auxiliary, "auxiliary")


def first_and_rest(records: Any) -> tuple[Any, list[Any]]:
    """Of one record, or a list of them."""
    first, *rest = as_list(records) or [None]
    return first, rest


def check_roles(frame: pd.DataFrame, roles: Roles) -> None:
    """Strata, clusters and weights may repeat a covariate; no other column may have two parts."""
    for name in roles.covariate_proxies:
        if name not in roles.covariates:
            raise ValueError(
                f"covariate_proxies names {name!r}, which is not in covariates. "
                "Give it as {covariate: its proxy}."
            )
    for name in roles.stray_gaps:
        if not roles.may_have_stray_gaps(name) or name in roles.proxies:
            raise ValueError(
                f"stray_gaps names {name!r}, which must be a covariate with no proxy; or, in "
                "estimate without time=, an outcome with none."
            )
    if roles.eligible is None and roles.eligible_proxy is not None:
        raise ValueError("eligible_proxy= needs eligible=. To choose rows by it alone, use where=.")
    others = {"treatment": roles.treatment, "time": roles.time, "competing": roles.competing}
    others |= {"eligible": roles.eligible}
    named = [("outcome", roles.outcome)]
    named += [(role, name) for role, name in others.items() if name is not None]
    named += [("a covariate", name) for name in roles.covariates]
    named += [("a proxy", name) for _, name in roles.pairs]
    named += [("a proxy", name) for name in roles.spare_records]
    named += [("auxiliary", name) for name in roles.auxiliary]
    if roles.validated is not None:
        named.append(("validated", roles.validated))
    if roles.selected not in (None, roles.validated):
        named.append(("selected", roles.selected))
    if is_column(frame, roles.sampling_prob):
        named.append(("sampling_prob", roles.sampling_prob))
    taken: dict[Any, str] = {}
    for role, name in named:
        get_column(frame, name)
        if name in taken:
            raise ValueError(
                f"Column {name!r} is given in two roles, as {taken[name]} and as {role}. Name it "
                "once; a variable recorded without error needs no proxy."
            )
        taken[name] = role
    if roles.cluster in roles.responses:
        raise ValueError(
            f"Column {roles.cluster!r} is given in two roles, as {taken[roles.cluster]} and as "
            "cluster. Pass the column that identifies each row's cluster."
        )
    if frame.empty:
        raise ValueError("data has no rows. Pass one row for each subject.")


@dataclass(frozen=True)
class Domain:
    """``inside`` marks its rows in the caller's data, and ``words`` say which they are.

    ``whole`` has every row of the caller's, but only the columns that describe the sampling.
    """

    whole: Columns
    inside: Array
    words: str

    @property
    def is_part(self) -> bool:
        return bool(self.words)

    def take(self, frame: pd.DataFrame) -> Columns:
        if not self.is_part:
            return Columns(frame)
        return Columns(frame.loc[self.inside].copy(), np.flatnonzero(self.inside))

    def narrowed(self, frame: pd.DataFrame, roles: Roles, rows: Array, words: str) -> "Domain":
        """These of its rows. ``frame`` is the caller's."""
        inside = self.expand(rows, False)
        if inside.all():
            return self
        named = [roles.cluster, *roles.survey_strata, roles.sampling_prob]
        kept = list(dict.fromkeys(name for name in named if name in frame.columns))
        return Domain(Columns(frame[kept]), inside, " and ".join(filter(None, [self.words, words])))

    def expand(self, values: Array | float, outside: Any) -> Array:
        """A value for each of the caller's rows, from those of the domain."""
        every = np.full(len(self.inside), outside)
        every[self.inside] = values
        return every

    def notes(self) -> list[Remark]:
        if not self.is_part:
            return []
        note = (
            f"The analysis is of {self.inside.sum():,} of the {len(self.inside):,} rows in the "
            f"data: those where {self.words}."
        )
        return [Remark(note, f"The analysis is of the rows where {self.words}.")]


def read_domain(frame: pd.DataFrame, roles: Roles) -> Domain:
    """The rows that ``where`` marks, and that have a survey weight above zero."""
    columns, inside, conditions = Columns(frame), np.ones(len(frame), dtype=bool), []
    if roles.where is not None:
        inside = _read_where(columns, roles.where)
        conditions.append(f"{roles.where!r} is true")
    if roles.survey_weight is not None:
        weight = Columns(
            frame.loc[inside, [columns[roles.survey_weight].name]], np.flatnonzero(inside)
        )
        if (is_zero := weight[roles.survey_weight].numbers() == 0).any():
            inside[inside] = ~is_zero
            conditions.append(f"{roles.survey_weight!r} is above zero")
    if not inside.any():
        raise ValueError(f"There is no row where {' and '.join(conditions)}. Check the coding.")
    whole = Domain(Columns(frame.iloc[:, :0]), np.ones(len(frame), dtype=bool), "")
    return whole.narrowed(frame, roles, inside, " and ".join(conditions))


def read_survey_weight(columns: Columns, roles: Roles) -> Array | None:
    """Of the domain's rows, with a mean of one."""
    if roles.survey_weight is None:
        return None
    variable = columns[roles.survey_weight]
    weight = variable.numbers()
    for cause, rows in (("missing", np.isnan(weight)), ("negative", weight < 0)):
        if rows.any():
            raise ValueError(
                f"Column {variable.name!r} (survey_weight) is {cause} on "
                f"{variable.describe(rows)}. Give each row the number of people that it stands "
                "for, or leave it out with where=."
            )
    return weight / weight.mean()


def _read_where(columns: Columns, name: Any) -> Array:
    is_name = pd.api.types.is_hashable(name)
    if not is_name or name not in columns.frame.columns:
        given = repr(name) if is_name else f"a {type(name).__name__}"
        raise ValueError(
            f"where= must name a yes/no column of the data, and {given} is none. Add the column "
            "first, as in data.assign(is_adult=data['age'] >= 18)."
        )
    variable = columns[name]
    variable.require_no_gaps("where")
    if not variable.is_yes_no:
        raise ValueError(
            f"Column {name!r} (where) must be yes or no, but has {variable.labels[:6]}. Add a "
            "column that marks the rows to analyse."
        )
    return variable.numbers() == 1
