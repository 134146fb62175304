"""Which column plays which part."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from twophase._data.frames import as_list, get_column, is_column

_LISTS = ("covariates", "other_proxies", "auxiliary", "strata", "survey_strata", "stray_gaps")


@dataclass(frozen=True)
class Roles:
    """Which column plays which part, as the caller named them.

    ``categories`` are covariates whose numbers are only labels. ``may_be_count`` says that an
    outcome of 0, 1 and 2 is no surprise, and ``is_hazard`` that it ends a Cox model's follow-up.
    The values of the columns in ``real`` are no codes, however they look.
    ``other_proxies`` are further records of the outcome. If it has ``classes``, they and its first
    proxy are one column of labels, or a probability for each class.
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
    classes: list[Any] = field(default_factory=list)
    may_be_count: bool = False
    is_hazard: bool = False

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
        """The covariates whose gaps are accidents."""
        is_by_own = self.by in self.covariates and self.by not in self.stray_gaps
        return (
            [*self.stray_gaps, self.by]
            if is_by_own and not self.by_is_validated
            else self.stray_gaps
        )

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
        proxies = [proxy for _, proxy in self.pairs]
        return dict.fromkeys(proxies, "a proxy") | dict.fromkeys(self.auxiliary, "auxiliary")


def check_roles(frame: pd.DataFrame, roles: Roles) -> None:
    """Strata, clusters and weights may repeat a covariate; no other column may have two parts."""
    for name in roles.covariate_proxies:
        if name not in roles.covariates:
            raise ValueError(
                f"covariate_proxies names {name!r}, which is not in covariates. "
                "Give it as {covariate: its proxy}."
            )
    for name in roles.stray_gaps:
        if name not in roles.covariates or name in roles.covariate_proxies:
            raise ValueError(f"stray_gaps names {name!r}, which must be a covariate with no proxy.")
    if roles.eligible is None and roles.eligible_proxy is not None:
        raise ValueError("eligible_proxy= needs eligible=. To choose rows by it alone, use where=.")
    others = {"treatment": roles.treatment, "time": roles.time, "competing": roles.competing}
    others |= {"eligible": roles.eligible}
    named = [("outcome", roles.outcome)]
    named += [(role, name) for role, name in others.items() if name is not None]
    named += [("a covariate", name) for name in roles.covariates]
    named += [("a proxy", name) for _, name in roles.pairs]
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
