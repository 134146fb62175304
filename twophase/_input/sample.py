"""The checked, immutable columns that everything downstream reads."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from twophase._input.roles import Roles
from twophase._input.values import are_yes_no
from twophase._types import Array, Blocks, Remark, StackFamily

MIN_VALIDATED, MIN_PER_ARM = 20, 5
UNNAMED_ARMS = ["treated", "control"]


class Rows:
    """A dataclass whose arrays are read-only, and have the rows on their last axis."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def take(self, rows: Array) -> Self:
        def part(value: Any) -> Any:
            if isinstance(value, Rows):
                return value.take(rows)
            if isinstance(value, dict):
                return {key: part(item) for key, item in value.items()}
            return value.take(rows, axis=-1) if isinstance(value, np.ndarray) else value

        record: Any = self
        return replace(record, **{f.name: part(getattr(self, f.name)) for f in fields(record)})


def is_binary(values: Array) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


@dataclass(frozen=True)
class Variables(Rows):
    """An outcome (Y), an indicator of each arm (A) and covariates (X); NaN where not seen.

    Covariates with many levels are not among ``covariates``, but ``factors``, as codes.
    With a ``time``, the outcome marks the event, and ``competing`` any event that rules it out.
    """

    outcome: Array
    arms: Array
    covariates: Array
    factors: Array
    time: Array | None = None
    competing: Array | None = None

    @cached_property
    def is_binary(self) -> bool:
        return is_binary(self.outcome)

    @cached_property
    def is_seen(self) -> Array:
        more = sum(values for values in (self.time, self.competing) if values is not None)
        return ~np.isnan(self.outcome + self.arms.sum(axis=0) + more)

    @property
    def outcome_varies(self) -> bool:
        return bool(np.nanmin(self.outcome) < np.nanmax(self.outcome))

    @property
    def family(self) -> StackFamily:
        return "binomial" if self.is_binary else "gaussian"


@dataclass(frozen=True)
class Sample(Rows):
    """The columns of a two-phase study.

    ``phase_one`` and its factors are Z, and ``validated`` is R. ``recorded`` has the proxies in
    place of the true variables, if there are enough for that. ``seen_outcome`` and ``seen_arms``
    are the two as they are known on every row, if they are at all; ``record_names`` are the columns
    of Z that hold them and any other proxies, and ``baseline_names`` those that do not come from
    the outcome or the design. ``unseen_covariates`` are the positions of the
    phase-two ones. ``covariate_sources`` and ``factor_sources`` are the caller's columns behind
    the covariates. ``drawn`` marks the rows selected for review, if some of them were lost.
    ``one_sided`` are columns without gaps that vary on validated rows alone. ``doubts`` say why the
    records cannot be taken at their word.

    Models learn from the ``validated`` rows, and weights go to those that ``was_read`` marks.

    ==============================  =========  ========  ======
    kind of row                     validated  was_read  charts
    ==============================  =========  ========  ======
    read, with every answer         yes        yes       yes
    read, and ``ineligible``        no         yes       no
    ``assumed`` to have no event    yes        yes       no
    ==============================  =========  ========  ======

    ``found_eligible`` marks the drawn charts that are, if some of them lack another answer.
    """

    roles: Roles
    validated: Array
    drawn: Array | None
    true: Variables
    recorded: Variables | None
    arm_labels: list[Any]
    covariate_names: list[str]
    covariate_sources: list[tuple[Any, ...]]
    unseen_covariates: list[int]
    factor_sources: list[Any]
    phase_one: Array
    phase_one_factors: Array
    phase_one_names: list[str]
    record_names: list[str]
    baseline_names: list[str]
    n_baseline_factors: int
    seen_outcome: Array | None
    seen_arms: Array | None
    seen_time: Array | None
    phase_two: list[Any]
    proxy_pairs: list[tuple[Any, str, str, Array]]  # variable, two labels, and validated values
    one_sided: Blocks
    notes: tuple[Remark, ...]
    doubts: tuple[Remark, ...]
    ineligible: Array | None = None
    assumed: Array | None = None
    found_eligible: Array | None = None
    values: dict[str, dict[Any, Array]] = field(default_factory=dict)  # a target's own

    def __len__(self) -> int:
        return len(self.validated)

    def variables(self, recorded: bool) -> Variables:
        """The true ones, or the records that stand for them."""
        if not recorded:
            return self.true
        assert self.recorded is not None
        return self.recorded

    @property
    def was_read(self) -> Array:
        return self.validated if self.ineligible is None else self.validated | self.ineligible

    @property
    def charts(self) -> Array:
        """The validated rows that someone did read."""
        return self.validated if self.assumed is None else self.validated & ~self.assumed

    @property
    def selected(self) -> Array:
        return self.was_read if self.drawn is None else self.drawn

    @property
    def n_ineligible(self) -> int:
        return int((self.was_read & ~self.validated).sum())

    @property
    def is_complete(self) -> bool:
        return not self.phase_two

    @cached_property
    def is_yes_no(self) -> bool:
        """Whether the outcome is, or was before its stray gaps were filled with other numbers."""
        return is_binary(*self.values["outcome"].values())

    @property
    def outcome_always_seen(self) -> bool:
        return self.roles.outcome not in self.phase_two

    @property
    def treatment_always_seen(self) -> bool:
        return self.roles.treatment not in self.phase_two

    @property
    def covariates_always_seen(self) -> bool:
        return not any(name in self.phase_two for name in self.roles.covariates)

    @property
    def seen_covariates(self) -> list[int]:
        return [j for j in range(len(self.covariate_names)) if j not in self.unseen_covariates]

    @property
    def record_columns(self) -> list[int]:
        return [j for j, name in enumerate(self.phase_one_names) if name in self.record_names]

    def among(self, members: Array) -> "Sample":
        """The sample in which only these of the validated rows are eligible."""
        return replace(self, validated=members, ineligible=self.was_read & ~members)

    def fold_strata(self) -> Array:
        """Undrawn rows, lost and ineligible charts, and the rest by arm and a binary outcome."""
        arms = self.true.arms
        cell = (
            1 + 2 * np.arange(len(arms)) @ arms + (self.true.outcome if self.true.is_binary else 0)
        )
        if self.roles.classes:  # in order of appearance, which no label changes
            codes = np.argmax([*self.values["outcome"].values()], axis=0)
            cell = 1 + pd.factorize(np.where(self.validated, codes, -1))[0]
        return np.where(self.validated, cell, -1 * self.selected - self.was_read).astype(int)


def free_arms(arms: Array) -> Array:
    """The indicators that enter a model: one of two, or all of more, so that none is special."""
    return arms[..., :1, :] if arms.shape[-2] == 2 else arms


def arm_names(labels: list[Any]) -> list[str]:
    return list(UNNAMED_ARMS) if len(labels) == 2 else [str(label) for label in labels]


def arms_in_words(labels: list[Any]) -> list[str]:
    """Their own labels, unless those are yes and no."""
    return arm_names(labels) if are_yes_no(labels) else [str(label) for label in labels]
