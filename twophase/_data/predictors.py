"""The numeric columns that stand for a variable in a model."""

import re
from typing import Any

import numpy as np
import pandas as pd

from twophase._checks import check_memory
from twophase._data.labels import is_number, spelling
from twophase._data.variable import Variable
from twophase._types import Array

_WRITTEN_NUMBER = re.compile(r"[-+−$€£(]*\d[\d.,'\s]*(e[-+]?\d+)?[\s%$€£)]*")
_DATE = re.compile(r"\d{1,4}[-/. ]?([a-z]{3,9}|[-/.]\d{1,2}[-/.])[-/. ]?\d{2,4}([ t].*)?")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|mrn|seqno))$|[a-z](ID|Id)$")
_MANY_LEVELS, _MOST_LEVELS = 20, 3000


def read_predictor(variable: Variable) -> dict[str, Array]:
    """The variable itself, or indicators. Dates, identifiers and damaged numbers are refused."""
    if has_indicators(variable):
        check_categories(variable)
        return indicators(variable)
    values = variable.numbers()
    if variable.kind != "duration" and _is_numeric_id(variable.name, values[~variable.gaps]):
        raise _id_error(variable)
    return {str(variable.name): values}


def is_factor(variable: Variable) -> bool:
    """Whether the models take a category as one column of codes, and shrink its levels."""
    return variable.has_more_levels(_MANY_LEVELS)


def read_factor(variable: Variable) -> Array:
    """Codes in order of frequency. The gaps are one more level."""
    if variable.is_category:
        check_categories(variable)
    return factor_codes(variable)


def factor_codes(variable: Variable) -> Array:
    order = by_frequency(variable.codes)
    return np.append(np.argsort(order), len(order)).astype(float)[variable.codes]


def has_indicators(variable: Variable) -> bool:
    return variable.is_category and (not variable.has_numbers or len(variable.levels) > 2)


def indicators(variable: Variable) -> dict[str, Array]:
    """One for each level but the commonest."""
    if not variable.levels:
        return {str(variable.name): variable.numbers()}  # all gaps, which the caller reports
    check_memory(len(variable.codes), len(variable.levels))
    order = by_frequency(variable.codes)
    return {level_name(variable, k): indicator(variable, k) for k in order[1:] or order}


def indicator(variable: Variable, position: int) -> Array:
    return np.where(variable.gaps, np.nan, variable.codes == position)


def by_frequency(codes: Array) -> list[Any]:
    """Ties go to the level that appears first, so that the order does not depend on the labels."""
    which, positions = pd.factorize(codes[codes >= 0])
    return positions[np.argsort(-np.bincount(which), kind="stable")].tolist()


def level_name(variable: Variable, position: int) -> str:
    level = variable.levels[position]
    folded = spelling(level.label, level.key) or level.key
    return f"{variable.name}={level.label if variable.is_declared else folded}"


def check_categories(variable: Variable) -> None:
    counts = np.bincount(variable.codes[~variable.gaps])
    texts = [str(level.key) for level in variable.levels]
    has_many, is_declared = len(texts) > _MANY_LEVELS, variable.is_declared

    def mostly(matches: list[Any]) -> bool:
        return counts[[bool(match) for match in matches]].sum() > counts.sum() / 2

    is_text = [not is_number(level.key) for level in variable.levels]
    is_date = [odd and _DATE.fullmatch(text) for odd, text in zip(is_text, texts, strict=True)]
    if mostly(is_date) and (has_many or not is_declared):
        raise variable.date_error()
    numeric = [bool(_WRITTEN_NUMBER.fullmatch(text)) for text in texts]
    has_units = has_many and mostly([text[0].isdigit() for text in texts])
    is_damaged = sum(numeric) > _MANY_LEVELS or not is_declared and (has_units or mostly(numeric))
    if is_damaged and any(is_text):
        raise variable.text_error()
    is_sparse = len(texts) > counts.sum() / 5
    if has_many and (is_sparse or (len(texts) > _MOST_LEVELS and not is_declared)):
        raise _id_error(variable)


def _is_numeric_id(name: Any, values: Array) -> bool:
    if len(values) < 50 or (values != np.round(values)).any():
        return False
    n_distinct = len(np.unique(values))
    if _ID_NAME.search(str(name)):
        return n_distinct > max(_MANY_LEVELS, len(values) / 5)
    return n_distinct == len(values) and np.ptp(values) < 2 * len(values)


def _id_error(variable: Variable) -> ValueError:
    return ValueError(
        f"Column {variable.name!r} looks like an ID: it has {variable.column.nunique():,} distinct "
        "values. Leave it out, pass it as cluster=, or merge its levels until they have five rows "
        "each on average. If it is a measurement in whole numbers, rescale it."
    )
