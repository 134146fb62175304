"""A record whose accuracy is asked for: a yes/no flag, or a score with perhaps a threshold."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from twophase._input.codes import code_error, third_codes
from twophase._input.cohort import Cohort
from twophase._input.responses import is_rating
from twophase._input.sample import is_binary
from twophase._input.values import Variable, find_among, fold
from twophase._types import Array

_USUAL_THRESHOLD = 0.5
OF_SCORES = ("auc", "brier")


@dataclass(frozen=True)
class Screen:
    """A flag counts as a probability that is 0 or 1. A rating's threshold has a ``label``."""

    name: Any
    threshold: float | None
    is_score: bool
    is_probability: bool
    label: Any = None

    def with_threshold(self, words: str) -> str:
        """Add to the ``words`` for a score where it starts to flag."""
        if not self.is_score or self.threshold is None:
            return words
        start = f"{self.threshold:g}" if self.label is None else self.label
        return f"{words} (flagged from {start})"

    def flag(self, score: Array) -> Array:
        """NaN for a gap. With no threshold, no row is flagged."""
        limit = np.inf if self.threshold is None else self.threshold
        return np.where(np.isnan(score), np.nan, score >= limit)

    def has(self, measure: str) -> bool:
        if measure in OF_SCORES:
            return measure == "auc" or self.is_probability
        return self.threshold is not None

    def reports(self, measure: str) -> bool:
        """A flag's AUC and Brier score say nothing new."""
        return self.has(measure) and (self.is_score or measure not in OF_SCORES)

    def why_not(self, measure: str) -> str:
        if measure == "brier":
            return f"The Brier score needs a probability, but {self.name!r} is outside 0 to 1."
        return f"Column {self.name!r} is a score, and its {measure} needs a threshold=."


def read_screens(cohort: Cohort, records: dict[Any, Array], threshold: Any) -> list[Screen]:
    """``threshold`` is one for every score, or a dict by proxy."""
    given = threshold if isinstance(threshold, Mapping) else dict.fromkeys(records, threshold)
    if strays := [name for name in given if name not in records]:
        raise ValueError(f"threshold names {strays}, but the proxies are {list(records)}.")
    for name in (name for name in records if given.get(name) is None and name in cohort.doubts):
        if cohort.recoded[name].kind != "ordered" and (codes := third_codes(records[name], rare=1)):
            raise code_error(cohort.recoded[name], codes, "in what may be a flag or a score")
    screens = [
        (_read_rating if is_rating(cohort.recoded, cohort.roles, name) else _read_screen)(
            cohort.recoded[name], values, given.get(name)
        )
        for name, values in records.items()
    ]
    if not any(screen.is_score for screen in screens):
        for name, limit in given.items():
            if limit is not None and not (isinstance(limit, Real) and 0 < float(limit) <= 1):
                raise ValueError(
                    f"Column {name!r} is yes or no, with any other answer as unsure. Leave out "
                    f"threshold={limit!r}. To rank the answers of an ordered category, pass "
                    f"missing_codes={{{name!r}: []}}."
                )
    return screens


def _read_rating(variable: Variable, ranks: Array, label: Any) -> Screen:
    name, labels = variable.name, variable.column.cat.categories.tolist()
    if label is None:
        return Screen(name, None, is_score=True, is_probability=False)
    place = find_among(labels, label)
    if place is None or not np.nanmin(ranks) < place + 1 <= np.nanmax(ranks):
        raise ValueError(
            f"Column {name!r} is in the order {variable.labels}, so its threshold must be a label "
            f"after the first, not {label!r}. With several proxies, pass a dict."
        )
    return Screen(name, place + 1.0, is_score=True, is_probability=False, label=labels[place])


def _read_screen(variable: Variable, values: Array, threshold: Any) -> Screen:
    name = variable.name
    if np.isnan(values).all():
        raise ValueError(f"Column {name!r} (proxy) is empty. Fill in the records.")
    if is_binary(values):
        return Screen(name, _USUAL_THRESHOLD, is_score=False, is_probability=True)
    if variable.kind == "ordered" and isinstance(threshold, str):  # a number, held as a label
        threshold = fold(threshold)
    if threshold is not None and not (
        isinstance(threshold, Real) and np.isfinite(float(threshold))
    ):
        raise ValueError(f"threshold must be a number, or a dict by proxy, not {threshold!r}.")
    low, high = np.nanmin(values), np.nanmax(values)
    is_probability = bool(low >= 0 and high <= 1)
    if threshold is None:
        has_usual = is_probability and high >= _USUAL_THRESHOLD
        return Screen(name, _USUAL_THRESHOLD if has_usual else None, True, is_probability)
    if variable.column.dtype.kind == "f":  # a float32 0.7 is less than 0.7
        threshold = np.dtype(f"f{variable.column.dtype.itemsize}").type(threshold)
    if threshold > high or (threshold <= min(low, 1) and high > 1):
        raise ValueError(
            f"A threshold of {threshold:g} flags {'no' if threshold > high else 'every'} row of "
            f"{name!r}, whose scores run from {low:.3g} to {high:.3g}. Pass one within them."
        )
    return Screen(name, float(threshold), True, is_probability)
