"""The part of the data that an analysis is about. The other rows count only as sampling units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.columns import Columns
from twophase._data.roles import Roles
from twophase._types import Array, Remark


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
