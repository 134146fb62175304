"""Turn the caller's codes for missing values into gaps, before anything else is read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from twophase._data.columns import Columns
from twophase._data.frames import as_list
from twophase._data.labels import fold, fold_level
from twophase._data.roles import Roles
from twophase._data.validated import STRAY_SHARE, is_in_charts_alone
from twophase._data.variable import distinct_values
from twophase._types import Array


def blank_missing_codes(columns: Columns, roles: Roles) -> tuple[Columns, dict[Any, int]]:
    """The columns with ``missing_codes`` as gaps, and how many there were in each."""
    by_column = roles.missing_codes
    if by_column is None:
        return columns, {}
    if not isinstance(by_column, Mapping):
        by_column = dict.fromkeys(_phase_two_columns(columns, roles), by_column)
    blanked, counts = {}, {}
    for name, codes in by_column.items():
        column = columns[name].column
        if name in roles.real and columns[name].is_category:
            blanked[name] = column.astype("category").array
        elif (rows := _is_missing_code(column, codes)).any():
            # As floats, long whole numbers would lose their last digits.
            column = column.convert_dtypes() if column.dtype.kind in "biu" else column
            blanked[name], counts[name] = column.where(~rows).array, int(rows.sum())
    return columns.with_values(blanked), counts


def _is_missing_code(column: pd.Series, codes: Any) -> Array:
    """By spelling, since a code may keep the other labels from being read as what they are."""
    if column.dtype.kind == "f":
        numbers = [key for key in map(fold, as_list(codes)) if isinstance(key, int | float)]
        values = column.to_numpy(f"f{column.dtype.itemsize}", na_value=np.nan)
        return np.isin(values, np.array(numbers, values.dtype))
    which, distinct = distinct_values(column)
    exact = [code for code in as_list(codes) if column.dtype == "category" and code in distinct]
    wanted = {fold_level(code) for code in as_list(codes) if code not in exact} - {None}
    return np.array([k in exact or fold_level(k) in wanted for k in distinct] + [False])[which]


def _phase_two_columns(columns: Columns, roles: Roles) -> list[Any]:
    """Those with a proxy or with gaps. A 9 in a column seen on every row is just a 9."""
    gaps = {name: columns[name].gaps for name in roles.analysed}
    unseen = np.logical_or.reduce(list(gaps.values()))

    def is_phase_two(name: Any) -> bool:
        least_share = STRAY_SHARE if name in roles.covariates else 0
        if name in roles.proxies or gaps[name].mean() > least_share:
            return True
        is_coded = _is_missing_code(columns[name].column, roles.missing_codes)
        return bool(unseen.mean() > STRAY_SHARE and is_coded[unseen].all())

    found = [] if roles.eligible is None else [roles.eligible]
    if roles.by is not None:
        by, outcome = columns[roles.by], columns[roles.outcome]
        unread = unseen | _is_missing_code(outcome.column, roles.missing_codes)
        is_empty = by.gaps | _is_missing_code(by.column, roles.missing_codes)
        found += [roles.by] if is_in_charts_alone(is_empty, unread) else []
    return [*(list(filter(is_phase_two, gaps)) or roles.responses), *found]
