"""One replicate: draw a data set, analyse it, and record its digest, results and errors."""

import hashlib
import inspect
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import permutations
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from twophase._estimate import estimate
from twophase._helpers import quietly
from twophase._inference.effects import Effect
from twophase._input.frames import as_frame
from twophase._input.values import as_written, find_among
from twophase._mean import mean
from twophase._regress import regress
from twophase._results.accuracy import AccuracyFit
from twophase._results.fit import Fit
from twophase._results.mean import MeanFit
from twophase._results.regression import RegressionFit
from twophase._types import Array
from twophase.datasets import Dataset

Result: TypeAlias = Fit | MeanFit | RegressionFit | AccuracyFit
Record: TypeAlias = dict[str, Any]  # a line of a checkpoint
FIELDS = ("estimate", "se", "ci_low", "ci_high")
_SAMPLING_OPTIONS = (
    "validated",
    "selected",
    "sampling_prob",
    "strata",
    "refine_sampling",
    "confirmed_only",
)
_TRANSIENT = (MemoryError, OSError)  # these say nothing about the data, so they are tried again
Digest: TypeAlias = dict[str, tuple[str, float]]  # by the part of the data set
_TOLERANCE = 1e-7
_SINGLE_PRECISION = 1e-2  # such floats count for less, since they are rounded far more
OPAQUE = "<object>"
_DEEPEST, _LONGEST = 12, 1000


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
        arguments |= {"estimands": estimands} if takes_estimands(arguments) else {}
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
        record |= {"estimands": {}, "truth": {}, "results": {}, "errors": errors, "warnings": []}
        if any(isinstance(error, _TRANSIENT) for error in replicate.errors.values()):
            record["is_transient"] = True
        dataset, fit, oracle = replicate.dataset, replicate.fit, replicate.oracle
        if dataset is None:
            return record
        names = self._question(dataset)[1] or getattr(fit or oracle, "estimands", [])
        truth = {name: _by_arm(_given_truth(dataset).get(name)) for name in names}
        record["digest"] = digest(dataset, self.redraw.estimated_columns() if self.redraw else [])
        for name, by_arm in truth.items():
            for arm, value in by_arm.items():
                record["truth"][_describe(record, name, arm)] = value
        if fit:
            _add_results(record, fit, {method: method for method in fit.methods}, truth)
            record["warnings"] = [problem.public for problem in fit.warnings]
        if oracle:
            _add_results(record, oracle, {"oracle": "ipw"}, truth)
        return record

    def _question(self, dataset: Dataset) -> tuple[dict[str, Any], list[str]]:
        """The arguments of the analysis, and its estimands; none stands for all that it has."""
        arguments = dataset.roles | self.options | (self.redraw.overrides if self.redraw else {})
        estimands, truth = self.estimands, _given_truth(dataset)
        estimands = estimands or (["ate"] if takes_estimands(arguments) else list(truth))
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


def run_analysis(data: Any, arguments: Mapping[str, Any]) -> Result:
    passed = {name: value for name, value in arguments.items() if name != "analysis"}
    return choose_analysis(arguments)(data=data, **passed)


def takes_estimands(arguments: Mapping[str, Any]) -> bool:
    return "estimands" in inspect.signature(choose_analysis(arguments)).parameters


def _given_truth(dataset: Dataset) -> dict[str, Any]:
    if not (dataset.truth is None or hasattr(dataset.truth, "keys")):
        raise ValueError(f"The truth must be a dict, as {{'ate': 0.5}}, not {dataset.truth!r}.")
    return {} if dataset.truth is None else dict(dataset.truth)


def _by_arm(truth: Any) -> dict[Any, float | None]:
    by_arm = dict(truth) if isinstance(truth, Mapping | pd.Series) else {None: truth}
    return {arm: None if pd.isna(value) else _finite(value) for arm, value in by_arm.items()}


def _describe(record: Record, estimand: str, arm: Any, scale: str | None = None) -> str:
    """Note in the record what a key stands for, and return the key. Only a fit knows the scale."""
    key, label = record_key(estimand, arm), None if arm is None else str(as_written(arm))
    record["estimands"][key] = {"estimand": estimand, "arm": label, "scale": scale}
    return key


def _add_results(
    record: Record, fit: Result, methods: dict[str, str], truth: dict[str, dict[Any, Any]]
) -> None:
    """Record the fit's effects. ``methods`` has the fit's name for each of the study's."""
    requests = effect_requests(fit, truth)
    for shown, method in methods.items():
        results = record["results"][shown] = {}
        for (name, label), which in requests.items():
            effect = effect_of(fit, name, method, which)
            key = _describe(record, name, label, effect.scale)
            results[key] = [_finite(getattr(effect, part)) for part in FIELDS]


def effect_of(fit: Any, name: str, method: str | None, which: dict[str, Any]) -> Effect:
    return fit.effect(name, method, **which)


def effect_requests(
    fit: Result, labels: Mapping[str, Iterable[Any]]
) -> dict[tuple[str, Any], dict[str, Any]]:
    """The arguments of ``fit.effect`` for each estimand and label.

    ``labels`` has the truth's labels, by estimand. Every arm, class, quantile or proxy is listed,
    as the truth spells it; a group or a comparison only if the truth names it.
    """
    choice, own = _own_labels(fit)
    requests: dict[tuple[str, Any], dict[str, Any]] = {}
    for name, given in labels.items():
        named, arms = [label for label in given if label is not None], own.get(name, [])
        comparisons = _comparisons(fit) if named else {}
        compared = [label for label in named if str(label) in comparisons and label not in arms]
        rest = [label for label in named if label not in compared]
        if rest or not compared:
            for arm in arms:
                place = find_among(rest, arm) if rest else None
                requests[name, arm if place is None else rest[place]] = {choice: arm}
            if not arms:  # the truth may still name the only one
                label = next((k for k in rest if _has_effect(fit, name, {choice: k})), None)
                requests[name, label] = {}
        requests |= {(name, label): comparisons[str(label)] for label in compared}
    return requests


def _own_labels(fit: Result) -> tuple[str, dict[str, list[Any]]]:
    """The argument of ``fit.effect`` that picks one of several, and its values by estimand."""
    if isinstance(fit, RegressionFit):
        return "arm", {}
    if isinstance(fit, MeanFit):
        choice = "category" if fit.categories else "q"
    else:
        choice = "arm" if isinstance(fit, Fit) else "proxy"
    table = fit.summary()
    if choice not in table:
        return choice, {}
    names = table.get("estimand", [fit.estimands[0]] * len(table))
    own: dict[str, list[Any]] = {}
    for name, label in dict.fromkeys(zip(names, table[choice], strict=True)):
        if not pd.isna(label):
            own.setdefault(name, []).append(label)
    return choice, own


def _comparisons(fit: Result) -> dict[str, dict[str, Any]]:
    """The arguments of ``fit.effect`` for what a truth calls "a", "a - b" or "a / b"."""
    groups = getattr(fit, "groups", [])
    found: dict[str, dict[str, Any]] = {str(group): {"group": group} for group in groups}
    for argument, labels in (("group", groups), ("proxy", getattr(fit, "proxies", []))):
        for one, other in permutations(labels, 2):
            found[f"{one} - {other}"] = {argument: one, "versus": other}
            found[f"{one} / {other}"] = {argument: one, "versus": other, "ratio": True}
    return found


def _has_effect(fit: Result, name: str, which: dict[str, Any]) -> bool:
    if isinstance(fit, RegressionFit):
        return False
    try:
        effect_of(fit, name, None, which)
    except ValueError:
        return False
    return True


def _try(
    data: Any, arguments: dict[str, Any], methods: Any, stage: str, replicate: Replicate
) -> Result | None:
    try:
        with quietly():
            return run_analysis(data, arguments | {"methods": methods})
    except Exception as error:
        replicate.errors[stage] = error
        return None


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def record_key(estimand: str, arm: Any) -> str:
    """Name an effect in a record. Its ``estimands`` say what each name stands for."""
    return estimand if arm is None else f"{estimand} | {as_written(arm)}"


def digest(dataset: Dataset, skipped: list[str]) -> Digest:
    """Digest a data set, in a way that survives the rounding that differs between machines.

    Each part gets a hash of all that is exact, and one weighted sum of all the floats.
    """
    parts = {"data": _of_frame(dataset.data, skipped), "roles": _of_roles(dataset.roles)}
    if dataset.complete is not None:
        parts["complete"] = _of_frame(dataset.complete, skipped)
    return parts


def changed_parts(stored: Digest, now: Digest) -> list[str]:
    def is_same(part: str) -> bool:
        if part not in stored or part not in now:
            return False
        (old_hash, old_sum), (new_hash, new_sum) = stored[part], now[part]
        return old_hash == new_hash and abs(old_sum - new_sum) <= _TOLERANCE

    return [part for part in stored | now if not is_same(part)]


def _of_roles(roles: dict[str, Any]) -> tuple[str, float]:
    floats: list[str] = []
    # Parsing moves each float to the list, and leaves None in its place.
    exact = json.loads(json.dumps(plain(roles), sort_keys=True), parse_float=floats.append)
    total = _weighted_sum(np.arcsinh(np.array(floats, dtype=float)), 0)
    return hashlib.sha256(json.dumps(exact).encode()).hexdigest()[:16], total


def _of_frame(data: Any, skipped: list[str]) -> tuple[str, float]:
    frame = data if isinstance(data, pd.DataFrame) else as_frame(data)
    exact, total = hashlib.sha256(), 0.0
    columns = [(str(name), column) for name, column in frame.items() if name not in skipped]
    for position, (name, column) in enumerate(sorted(columns, key=lambda pair: pair[0])):
        if column.dtype.kind == "f":
            values = column.to_numpy(float, na_value=np.nan)
            is_finite, labels = np.isfinite(values), ["float"]
            codes = np.where(is_finite, 0, np.nan_to_num(values, nan=1, posinf=2, neginf=3))
            weight = 1.0 if column.dtype.itemsize == 8 else _SINGLE_PRECISION
            total += weight * _of_floats(values[is_finite], position)
        else:
            codes, labels = _coded(column)
        exact.update(json.dumps([name, labels]).encode() + codes.astype("<i8").tobytes())
    return exact.hexdigest()[:16], total


def _coded(column: pd.Series) -> tuple[Array, list[Any]]:
    """Codes and labels, without an integer's width or the storage of text, which vary by system."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        kind = "ordered" if column.cat.ordered else "category"
        return column.cat.codes.to_numpy(), [kind, *map(_label, column.cat.categories)]
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy("i8"), ["integer"]
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells that cannot be hashed
        codes, values = pd.factorize(column.map(str))
    return codes, ["labels", *map(_label, values.tolist())]


def _label(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.9g}"
    return f"'{value}'" if isinstance(value, str) else str(value)


def _of_floats(values: Array, position: int) -> float:
    """Sum the values on their column's scale, and on one that no outlier can flatten."""
    if not (size := np.abs(values).max(initial=0)):
        return 0.0
    scaled = values / size
    spread = max(scaled.std(), 1e-6)
    standard = (scaled - scaled.mean()) / spread
    level = np.array([np.log(size), np.log(spread), np.arcsinh(scaled.mean() / spread)])
    return _weighted_sum(standard + np.arcsinh(values), position) + _weighted_sum(level, position)


def _weighted_sum(values: Array, position: int) -> float:
    """Sum with weights scrambled by integer arithmetic, which no library's version can change."""
    cell = np.arange(1, len(values) + 1, dtype=np.uint64) + np.uint64(1_000_003 * position)
    weights = (cell * cell * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) / 2**24 - 0.5
    return float(values @ weights / np.sqrt(max(len(values), 1)))


def plain(value: Any, reads_arrays: bool = True, depth: int = 0) -> Any:
    """A setting as JSON: numbers, text, their containers, and learners by class and parameters.

    Any other object is ``OPAQUE``, and is known only by what it produces.
    """
    inner = partial(plain, reads_arrays=reads_arrays, depth=depth + 1)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if depth > _DEEPEST:
        return OPAQUE
    if isinstance(value, Mapping):
        return {re.sub(r" at 0x\w+", "", str(key)): inner(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | pd.Index | pd.Series) and reads_arrays:
        return inner(value.tolist()) if value.size <= _LONGEST else OPAQUE
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=str)
    if hasattr(value, "get_params") and hasattr(value, "fit") and not isinstance(value, type):
        return {type(value).__name__: inner(_changed_parameters(value))}
    return OPAQUE


def _changed_parameters(estimator: Any) -> dict[str, Any]:
    """The parameters that are not defaults, so that one added by a release changes nothing."""
    defaults = inspect.signature(type(estimator)).parameters
    return {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name not in defaults or repr(value) != repr(defaults[name].default)
    }
