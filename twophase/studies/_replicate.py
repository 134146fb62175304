"""One replicate: draw a data set, analyse it, and record what came out or what went wrong."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twophase._estimate import estimate
from twophase._helpers import quietly
from twophase._input.values import as_written
from twophase._mean import mean
from twophase._regress import regress
from twophase._results.base import Results
from twophase.datasets import Dataset
from twophase.studies._digest import digest

Record: TypeAlias = dict[str, Any]  # a line of a checkpoint
FIELDS = ("estimate", "se", "ci_low", "ci_high")
ARM_MARK = " | "  # between an estimand and its arm, in a record
_SAMPLING_OPTIONS = (
    "validated",
    "selected",
    "sampling_prob",
    "strata",
    "refine_sampling",
    "confirmed_only",
)
_TRANSIENT = (MemoryError, OSError)  # these say nothing about the data, so they are tried again


@dataclass(eq=False)
class Replicate:
    """The result of `Study.rerun`.

    Attributes
    ----------
    dataset : Dataset or None
        What the generator returned.
    fit, oracle : result or None
        The analysis of its data, and that of its complete data.
    errors : dict
        What was raised, with its traceback, by the stage: "data", "analysis" or "oracle".
    """

    dataset: Dataset | None = None
    fit: Any = field(default=None, repr=False)
    oracle: Any = field(default=None, repr=False)
    errors: dict[str, Exception] = field(default_factory=dict)


class Redraw:
    """A generator that redraws one cohort, and whose truth is an estimate from it."""

    @property
    def overrides(self) -> dict[str, str]:
        """Roles that replace the study's own."""
        raise NotImplementedError

    def estimated_columns(self) -> list[str]:
        """Those that follow from a fit, so that another release may fill them otherwise."""
        raise NotImplementedError

    def truth_margin(self, key: str) -> float:
        """How far another fit of the same cohort may move a truth."""
        raise NotImplementedError

    def old_description(self) -> dict[str, Any]:
        """The cohort and the rule, as the checkpoints of formats 1 and 2 hold them."""
        raise NotImplementedError


@dataclass(frozen=True)
class Protocol:
    """What every replicate of a study does."""

    generator: Callable[..., Dataset]
    estimands: list[str]
    methods: list[str] | None
    options: dict[str, Any]
    seed: int

    @property
    def redraw(self) -> Redraw | None:
        return self.generator if isinstance(self.generator, Redraw) else None

    def run(self, cell: int, setting: dict[str, Any], number: int, fits: bool = True) -> Record:
        return self.record(cell, number, self.replicate(cell, setting, number, fits))

    def replicate(
        self, cell: int, setting: dict[str, Any], number: int, fits: bool = True
    ) -> Replicate:
        seeds = np.random.SeedSequence(self.seed, spawn_key=(cell, number)).generate_state(2)
        try:
            dataset = self.generator(**setting, random_state=int(seeds[0]))
        except Exception as error:
            return Replicate(errors={"data": error})
        if not isinstance(dataset, Dataset):
            raise ValueError("The generator must return a twophase.datasets.Dataset.")
        replicate = Replicate(dataset)
        arguments, estimands = self._question(dataset)
        if not fits:
            return replicate
        arguments |= {"random_state": int(seeds[1]), "progress": False}
        arguments |= {"estimands": estimands} if _takes_estimands(arguments) else {}
        methods = None if self.methods is None else [m for m in self.methods if m != "oracle"]
        if methods != []:
            replicate.fit = _try(dataset.data, arguments, methods, "analysis", replicate)
        if dataset.complete is not None and (self.methods is None or "oracle" in self.methods):
            arguments = {k: v for k, v in arguments.items() if k not in _SAMPLING_OPTIONS}
            replicate.oracle = _try(dataset.complete, arguments, ["ipw"], "oracle", replicate)
        return replicate

    def record(self, cell: int, number: int, replicate: Replicate) -> Record:
        errors = {k: f"{type(e).__name__}: {e}" for k, e in replicate.errors.items()}
        record: Record = {"cell": cell, "replicate": number, "digest": {}}
        record |= {"truth": {}, "results": {}, "errors": errors, "warnings": []}
        if any(isinstance(error, _TRANSIENT) for error in replicate.errors.values()):
            record["is_transient"] = True
        dataset, fit, oracle = replicate.dataset, replicate.fit, replicate.oracle
        if dataset is None:
            return record
        names = self._question(dataset)[1] or getattr(fit or oracle, "estimands", [])
        truth = {name: _by_arm(_given_truth(dataset).get(name)) for name in names}
        record["digest"] = digest(dataset, self.redraw.estimated_columns() if self.redraw else [])
        record["truth"] = {record_key(k, arm): v for k in truth for arm, v in truth[k].items()}
        if fit:
            record["results"] = {method: _effects(fit, method, truth) for method in fit.methods}
            record["warnings"] = [problem.public for problem in fit.warnings]
        if oracle:
            record["results"]["oracle"] = _effects(oracle, "ipw", truth)
        return record

    def _question(self, dataset: Dataset) -> tuple[dict[str, Any], list[str]]:
        """The arguments of the analysis, and its estimands; none stands for all that it has."""
        arguments = dataset.roles | self.options | (self.redraw.overrides if self.redraw else {})
        estimands, truth = self.estimands, _given_truth(dataset)
        estimands = estimands or (["ate"] if _takes_estimands(arguments) else list(truth))
        if truth and not truth.keys() >= set(estimands):
            raise ValueError(
                f"The generator must return a Dataset whose truth has {estimands}. Give None for "
                "a value that is unknown."
            )
        return arguments, estimands


def choose_analysis(arguments: Mapping[str, Any]) -> Callable[..., Any]:
    if "analysis" in arguments:
        return arguments["analysis"]
    return regress if "formula" in arguments else estimate if "treatment" in arguments else mean


def run_analysis(data: Any, arguments: Mapping[str, Any]) -> Results:
    passed = {name: value for name, value in arguments.items() if name != "analysis"}
    return choose_analysis(arguments)(data=data, **passed)


def _takes_estimands(arguments: Mapping[str, Any]) -> bool:
    return "estimands" in inspect.signature(choose_analysis(arguments)).parameters


def _given_truth(dataset: Dataset) -> dict[str, Any]:
    if not (dataset.truth is None or hasattr(dataset.truth, "keys")):
        raise ValueError(f"The truth must be a dict, as {{'ate': 0.5}}, not {dataset.truth!r}.")
    return {} if dataset.truth is None else dict(dataset.truth)


def _by_arm(truth: Any) -> dict[Any, float | None]:
    by_arm = dict(truth) if isinstance(truth, Mapping | pd.Series) else {None: truth}
    return {arm: None if pd.isna(value) else _finite(value) for arm, value in by_arm.items()}


def _effects(
    fit: Results, method: str, truth: dict[str, dict[Any, Any]]
) -> dict[str, list[float | None]]:
    """Each arm, class or group is called as the truth calls it."""
    effects = {}
    for name, by_label in truth.items():
        labels = [label for label in by_label if label is not None]
        for label, effect in fit._studied(name, labels, method):
            effects[record_key(name, label)] = [_finite(getattr(effect, part)) for part in FIELDS]
    return effects


def _try(
    data: Any, arguments: dict[str, Any], methods: Any, stage: str, replicate: Replicate
) -> Results | None:
    try:
        with quietly():
            return run_analysis(data, arguments | {"methods": methods})
    except Exception as error:
        replicate.errors[stage] = error
        return None


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def record_key(estimand: str, arm: Any) -> str:
    return estimand if arm is None else f"{estimand}{ARM_MARK}{as_written(arm)}"
