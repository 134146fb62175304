"""Refuse plain text in which folding the case, or blanking 'NA', may cost a real level."""

import re
from collections import defaultdict

import numpy as np

from twophase._data.columns import Columns
from twophase._data.labels import answer, as_written, fold
from twophase._data.roles import Roles
from twophase._data.validated import STRAY_SHARE, is_in_charts_alone
from twophase._data.variable import Variable, distinct_values

_SYMBOL = re.compile(r"[^\W\d]{1,2}|(([^\W\d])\2+)+")  # as a genotype is: 'Aa', or 'AaBb'
_ONE_READING = re.compile(r"[mfu]|i[iv]|vi|iii")  # the sexes, and stages
_MAY_BE_LEVELS = {"NA", "Na", "na", "null", "Null"}
_DECLARE = "declare the column with .astype('category')"


def check_text_columns(columns: Columns, roles: Roles) -> None:
    gaps = {name: columns[name].gaps for name in roles.analysed}
    for name in dict.fromkeys([*roles.analysed, *roles.records, *roles.strata, roles.by]):
        if name is None or not (variable := columns[name]).is_category:
            continue
        unread = [rows for k, rows in gaps.items() if k != name and rows.mean() > STRAY_SHARE]
        may_have_gaps = name in (*roles.records, *roles.proxies, *roles.stray_gaps)
        if unread:
            may_have_gaps |= is_in_charts_alone(variable.gaps, np.logical_and.reduce(unread))
        check_spellings(variable, not (may_have_gaps or (roles.is_sampled and not unread)))


def check_spellings(variable: Variable, is_on_every_row: bool) -> None:
    if variable.is_declared or not variable.is_category:
        return
    name, spellings = variable.name, defaultdict(set)
    for value in distinct_values(variable.column)[1]:
        if isinstance(text := as_written(value), str):
            spellings[fold(text)].add(" ".join(text.split()))
    words = spellings.pop(None, set()) & _MAY_BE_LEVELS
    for key, texts in spellings.items():
        is_symbol = len(texts) > 1 and _SYMBOL.fullmatch(re.sub(r"\W", "", str(key)))
        if is_symbol and answer(key) is None and not _ONE_READING.fullmatch(str(key)):
            raise ValueError(
                f"Column {name!r} has the labels {sorted(texts)}, which differ only in case. If "
                f"they are different levels, {_DECLARE}. If not, spell them alike, as with "
                ".str.lower()."
            )
    shapes = {_shape(text) for texts in spellings.values() for text in texts}
    for word in sorted(words):
        if is_on_every_row or (len(word) == 2 and _shape(word) in shapes - {"aa"}):
            raise ValueError(
                f"Column {name!r} reads {word!r} beside labels such as {variable.labels[:3]}. If "
                f"that is a level, {_DECLARE}. If it is a gap, pass "
                f"missing_codes={{{name!r}: [{word!r}]}}."
            )


def _shape(text: str) -> str:
    """'NA' has the shape of 'EU', and 'Na' that of 'Cl'. 'No' is a word, and has none."""
    if answer(fold(text)) is not None:
        return ""
    return re.sub("[a-z]", "a", re.sub("[A-Z]", "A", text))
