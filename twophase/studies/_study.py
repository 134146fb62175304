"""Run a study's replicates, in parallel and resumably, and tabulate and plot what they give."""

import inspect
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, get_args

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs

from twophase._display import Block, Report, import_pyplot
from twophase._estimate import estimate
from twophase._helpers import as_list, check_choice, check_count, progress_bar, warn
from twophase._input.frames import as_frame
from twophase._mean import mean
from twophase._regress import regress
from twophase._types import EffectMethod, Frame
from twophase._version import __version__
from twophase.datasets import Dataset
from twophase.studies._checkpoint import Checkpoint, changed_data, check_stored
from twophase.studies._replicate import FIELDS, Protocol, Record, Replicate

_PLUG_INS = (
    "plugin_imputation",
    "plugin_weighting",
)  # they have no interval, even when all is well
_PANELS = {"bias": "Bias", "coverage": "Coverage", "rmse": "RMSE"}
_BATCH = 10  # replicates for each worker, where results cannot be streamed

_MOST_REPLICATES = 100_000


@dataclass(frozen=True, repr=False, eq=False)
class Study(Report):
    """The result of `simulate` or `plasmode`.

    Attributes
    ----------
    table : DataFrame
        A row for each cell, estimand, arm and method: ``truth``, ``bias``, ``rmse``, ``mean_se``
        and ``coverage``, each but the first with its Monte Carlo error in a ``_mcse`` column; and
        the counts of ``replicates`` and ``failures``. Failed replicates enter no average. For
        a ratio, bias, RMSE and standard errors are on the log scale. ``mean_estimate`` and
        ``empirical_se``, the spread of the estimates or of a ratio's logarithms, need no truth.
    replicates : DataFrame
        A row for each replicate, estimand and method, with the ``error`` of a failed one and
        the number of ``warnings``.
    settings : list of str
        The columns that tell the cells apart. One that is named like a column of the tables gets
        " (setting)" after its name.
    level : float
        The confidence level of the intervals.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame
    settings: list[str]
    level: float
    _source: "_Source | None" = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the generator, which may not pickle and, in a plasmode, holds the data."""
        return vars(self) | {"_source": None}

    def rerun(self, replicate: int, cell: Mapping[str, Any] | int | None = None) -> Replicate:
        """Make one replicate again, to see its data, its fit, or why it failed.

        Parameters
        ----------
        replicate : int
            Its number, as in ``replicates``.
        cell : dict or int, optional
            Enough of its settings to tell its cell from the others, or the cell's place in the
            grid.

        Returns
        -------
        Replicate
        """
        if (source := self._source) is None:
            raise ValueError("A copied or pickled study has no generator. Run the study again.")
        check_count("replicate", replicate, least=0)
        position = source.find(cell)
        if (stored := source.records.get((position, replicate))) is None:
            count = len(source.records) // len(source.cells)
            raise ValueError(f"replicate must be from 0 to {count - 1}, not {replicate}.")
        again = source.protocol.replicate(position, source.cells[position], replicate)
        if change := changed_data(
            source.protocol, stored, source.protocol.record(position, replicate, again)
        ):
            warn([f"This is not the replicate that the study analysed: {change}."])
        elif stored["release"] != __version__:
            warn([f"Release {stored['release']} ran this replicate, and its numbers may differ."])
        return again

    def plot(self, estimand: str | None = None, methods: str | Sequence[str] | None = None) -> Any:
        """Draw bias, coverage and RMSE against the last setting, in a column for each other.

        Parameters
        ----------
        estimand : str, optional
            By default, the study's first.
        methods : str or list of str, optional
            By default, all.

        Returns
        -------
        matplotlib Figure
        """
        estimand = estimand or self.table["estimand"].iloc[0]
        check_choice("estimand", estimand, list(self.table["estimand"].unique()))
        table = self.table[self.table["estimand"] == estimand]
        if table["truth"].isna().all():
            raise ValueError(f"The plot needs the truth of {estimand!r}. Read study.table instead.")
        methods = as_list(methods) or None
        for method in methods or []:
            check_choice("Each of methods", method, list(table["method"].unique()))
        table = table if methods is None else table[table["method"].isin(methods)]
        *facets, across = self.settings or ["estimand"]
        facets += self._arm
        columns = list(table.groupby(facets, sort=False)) if facets else [((), table)]
        figure, axes = import_pyplot().subplots(
            len(_PANELS),
            len(columns),
            figsize=(3 + 3 * len(columns), 7),
            sharex=True,
            sharey="row",
            squeeze=False,
            layout="constrained",
        )
        for stack, (key, part) in zip(axes.T, columns, strict=True):
            stack[0].set_title(", ".join(f"{k} = {v}" for k, v in zip(facets, key, strict=True)))
            _draw_column(stack, part, across, self.level)
        lowest = (table["coverage"] - 1.96 * table["coverage_mcse"].fillna(0)).min()
        axes[1, 0].set_ylim(max(np.nanmin([lowest, self.level]) - 0.03, -0.02), 1)
        for ax, title in zip(axes[:, 0], _PANELS.values(), strict=True):
            ax.set_ylabel(title)
        handles = axes[0, 0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside right center", frameon=False)
        return figure

    @property
    def _arm(self) -> list[str]:
        return ["arm"] if "arm" in self.table else []

    def _blocks(self) -> list[Block]:
        table = self.table.set_index([*self.settings, "estimand", *self._arm, "method"])
        names = ["bias", "bias_mcse", "rmse", "mean_se", "coverage", "failures"]
        if table["truth"].isna().any():
            known = names if table["truth"].notna().any() else ["mean_se", "failures"]
            names = ["mean_estimate", "empirical_se", *known]
        failed = self.replicates[self.replicates["error"] != ""]
        causes = failed.drop_duplicates([*self.settings, "replicate", "error"])["error"]
        return [
            f"{table['replicates'].max():,} replicates in each cell.",
            table[names].round({"coverage": 3}),
            *(f"{n:,} failed: {cause}" for cause, n in causes.value_counts().head(5).items()),
        ]


@dataclass(frozen=True)
class _Source:
    """What is needed to make a replicate again."""

    protocol: Protocol
    cells: list[dict[str, Any]]
    records: dict[tuple[int, int], Record]

    def find(self, cell: Mapping[str, Any] | int | None) -> int:
        places = list(range(len(self.cells)))
        labels = [{key: _label(value) for key, value in each.items()} for each in self.cells]
        if isinstance(cell, Mapping | pd.Series):
            wanted = {key: _label(value) for key, value in cell.items()}
            places = [k for k in places if wanted.items() <= labels[k].items()]
        elif cell is not None:
            places = [k for k in places if k == cell]
        if len(places) != 1:
            raise ValueError(f"cell must pick one of {labels}, and {cell} picks {len(places)}.")
        return places[0]


def _draw_column(axes: Any, table: pd.DataFrame, across: str, level: float) -> None:
    ticks = pd.Index(table[across].unique())
    methods = list(table.groupby("method", sort=False))
    for position, (method, rows) in enumerate(methods):
        x = ticks.get_indexer(rows[across]) + 0.03 * (position - (len(methods) - 1) / 2)
        colour = "black" if method == "oracle" else f"C{position}"
        for ax, measure in zip(axes, _PANELS, strict=True):
            margin = 1.96 * rows[f"{measure}_mcse"]
            ax.errorbar(x, rows[measure], margin, fmt="o-", ms=3, lw=1, color=colour, label=method)
    for ax, target in zip(axes, (0, level, 0), strict=True):
        ax.axhline(target, color="0.7", linewidth=1, zorder=0)
    axes[-1].set_xticks(range(len(ticks)), [str(tick) for tick in ticks])
    axes[-1].set_xlabel(across)


def _collect(records: list[Record], cells: list[dict[str, Any]], protocol: Protocol) -> Study:
    """Tabulate the records, and warn if the truth names something that the fits lack."""
    methods = protocol.methods
    fitted = {method: None for record in records for method in record["results"]}
    if methods is None:
        # A stage that failed every time must still have a row that shows it.
        stages = {stage for record in records for stage in record["errors"]}
        corrected = [name for name in fitted if name != "oracle"] or ["ensemble"]
        methods = [*corrected, "oracle"] if "oracle" in {*fitted, *stages} else corrected
    estimands = _estimands_by_cell(records, len(cells))
    unknown = {name: {"estimand": name, "arm": None} for name in protocol.estimands or ["ate"]}
    rows = [
        _row(record, key, about, method)
        for record in records
        for key, about in (estimands[record["cell"]] or unknown).items()
        for method in methods
        if protocol.methods or _was_tried(record, method)
    ]
    replicates = pd.DataFrame(rows).astype(dict.fromkeys(["truth", *FIELDS], float))
    if not replicates["arm"].any():
        del replicates["arm"]
    by = list(replicates.columns.intersection(["cell", "estimand", "arm", "method"], sort=False))
    table = pd.DataFrame(
        dict(zip(by, key, strict=True)) | _summarise(part)
        for key, part in replicates.groupby(by, sort=False)
    )
    warn(replicates["error"][replicates["is_unmatched"]][:1], depth=2)
    replicates = replicates.drop(columns=["scale", "is_unmatched"])
    labels = pd.DataFrame([{key: _label(value) for key, value in c.items()} for c in cells])
    taken = {*table.columns, *replicates.columns} - {"cell"}
    labels = labels.rename(columns=lambda key: f"{key} (setting)" if key in taken else key)
    table, replicates = (
        pd.concat([labels.iloc[part.pop("cell")].reset_index(drop=True), part], axis=1)
        for part in (table, replicates)
    )
    source = _Source(protocol, cells, {(r["cell"], r["replicate"]): r for r in records})
    level = protocol.options.get("level", 0.95)
    return Study(table, replicates, list(labels.columns), level, source)


def _was_tried(record: Record, method: str) -> bool:
    """The one-step regression runs only on the data sets whose default it is."""
    return method != "onestep" or method in record["results"] or "raking" not in record["results"]


def _estimands_by_cell(records: list[Record], n_cells: int) -> list[dict[str, dict[str, Any]]]:
    """What each cell has rows for, by key. Cells may differ in their arms.

    They are the keys of the truth and, where it names no arms, those of the estimates.
    """
    cells: list[dict[str, dict[str, Any]]] = [{} for _ in range(n_cells)]
    for record in records:
        own, truth, described = cells[record["cell"]], record["truth"], record["estimands"]
        estimated = [key for effects in record["results"].values() for key in effects]
        for key in [*truth, *(k for k in estimated if described[k]["estimand"] in truth)]:
            if key not in own or described[key]["scale"] == "log":  # only a fit can tell that
                own[key] = described[key]
    for own in cells:  # a failed replicate does not know that an estimand has arms
        for name in {about["estimand"] for about in own.values() if about["arm"] is not None}:
            own.pop(name, None)
    return cells


def _label(value: Any) -> Any:
    return value if np.isscalar(value) else getattr(value, "__name__", str(value))


def _row(record: Record, key: str, about: dict[str, Any], method: str) -> dict[str, Any]:
    numbers = record["results"].get(method, {}).get(key, [None] * len(FIELDS))
    errors, truth = record["errors"], record["truth"]
    error = errors.get("data") or errors.get("oracle" if method == "oracle" else "analysis", "")
    results = record["results"].get(method)
    if is_unmatched := not error and results is not None and key not in results:
        error = f"The truth has {key!r}, but the fit has {list(results)}."
    needed = numbers[:1] if method in _PLUG_INS else numbers
    return {
        "cell": record["cell"],
        "replicate": record["replicate"],
        "estimand": about["estimand"],
        "arm": about["arm"] or "",
        "scale": about.get("scale"),
        "method": method,
        "truth": truth.get(key, truth.get(about["estimand"])),
        **dict(zip(FIELDS, numbers, strict=True)),
        "error": error or ("The estimate or its interval is undefined." if None in needed else ""),
        "warnings": len(record["warnings"]),
        "is_unmatched": is_unmatched,
    }


def _summarise(part: pd.DataFrame) -> dict[str, float]:
    """Summarise one method's replicates, on the scale of its standard errors."""
    good, is_log = part[part["error"] == ""], part["scale"].iloc[0] == "log"
    truth, estimate = good["truth"], good["estimate"]
    error = np.log(estimate / truth) if is_log else estimate - truth
    covered = ((good["ci_low"] <= truth) & (truth <= good["ci_high"])).astype(float)
    covered = covered.where(good["se"].notna() & truth.notna())
    rmse = np.sqrt((error**2).mean())
    return {
        "truth": part["truth"].mean(),
        "bias": error.mean(),
        "bias_mcse": error.sem(),
        "rmse": rmse,
        "rmse_mcse": (error**2).sem() / (2 * rmse) if rmse else 0.0,
        "mean_se": good["se"].mean(),
        "mean_se_mcse": good["se"].sem(),
        "coverage": covered.mean(),
        "coverage_mcse": covered.sem(),
        "replicates": len(part),
        "failures": len(part) - len(good),
        "mean_estimate": estimate.mean(),
        "empirical_se": (np.log(estimate) if is_log else estimate).std(),
    }


def simulate(
    generator: Callable[..., Dataset],
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | Frame | None = None,
    *,
    n_replicates: int = 200,
    estimands: str | Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    random_state: int = 0,
    progress: bool = True,
    **options: Any,
) -> Study:
    """Measure bias, error and coverage on data sets drawn from a generator.

    Parameters
    ----------
    generator : callable
        Called as ``generator(**setting, random_state=seed)``; returns a
        `twophase.datasets.Dataset`.
    grid : dict of lists, list of dicts, or DataFrame, optional
        The generator's settings: every combination, or the cells one by one.
    n_replicates : int, default 200
        Data sets in each cell. A checkpointed study can be resumed with more.
    estimands : str or list of str, optional
        By default "ate" for an effect, and otherwise every key of the truth.
    methods : list of str, optional
        Methods of `twophase.estimate`, and "oracle" for the complete data. By default, all.
    checkpoint : path, optional
        A file that records each finished replicate. Run the same call again to resume.
    n_jobs : int, optional
        joblib workers. Results do not depend on their number or on the backend.
    random_state : int, default 0
        With the cell and replicate numbers, this gives each replicate its seed.
    progress : bool, default True
    **options
        Passed to `twophase.estimate`, over the data set's own roles. With a ``formula`` among
        them the call is `twophase.regress`, and with no ``treatment`` it is `twophase.mean`.
        ``analysis=`` names the call outright.

    Returns
    -------
    Study

    Examples
    --------
    >>> from twophase.datasets import paper_simulation
    >>> study = simulate(paper_simulation, {"n": [500]}, n_replicates=2, methods=["eem", "oracle"])
    >>> study.table[["n", "method", "failures"]]
         n  method  failures
    0  500     eem         0
    1  500  oracle         0
    """
    check_count("n_replicates", n_replicates, least=1)
    if n_replicates > _MOST_REPLICATES:
        raise ValueError(
            f"n_replicates may be at most {_MOST_REPLICATES:,}, not {n_replicates:,}. With 2,500, "
            "a coverage is known within one point."
        )
    check_count("random_state", random_state, least=0)
    if estimands is not None and not as_list(estimands):
        raise ValueError("estimands must name at least one, such as 'ate'.")
    chosen = None if methods is None else as_list(methods)
    protocol = Protocol(generator, as_list(estimands), chosen, options, random_state)
    cells = _cells(grid)
    _check_protocol(protocol, cells)
    settings = {name: value for name, value in vars(protocol).items() if name != "generator"}
    settings["estimands"] = protocol.estimands or ["ate"]  # as a checkpoint spells the default
    store = Checkpoint(checkpoint, {"grid": cells, **settings})
    warn(check_stored(store, protocol, cells))
    keys = list(product(range(len(cells)), range(n_replicates)))
    waiting = store.waiting(keys)
    if len(releases := store.releases(keys)) > 1:
        warn(
            [
                f"This study mixes replicates from the releases {sorted(releases)}, whose "
                "draws and estimates can differ. For one release's, start a new checkpoint."
            ]
        )
    calls = [delayed(protocol.run)(cell, cells[cell], replicate) for cell, replicate in waiting]
    with progress_bar("Study", progress, total=len(keys), initial=len(keys) - len(calls)) as bar:
        for record in _as_finished(calls, n_jobs):
            store.add(record)
            bar.update()
    records = [store.done[key] for key in keys]
    warn(_failures(records) + ([] if protocol.redraw else _copies(records)))
    return _collect(records, cells, protocol)


def _failures(records: list[Record]) -> list[str]:
    if not (failed := [record for record in records if record["errors"]]):
        return []
    return [
        f"{len(failed):,} of {len(records):,} replicates failed, and are counted in the table. "
        f"The first: {next(iter(failed[0]['errors'].values()))}"
    ]


def _copies(records: list[Record]) -> list[str]:
    drawn = [json.dumps([r["cell"], r["digest"]["data"]]) for r in records if r.get("digest")]
    if not (n_copies := len(drawn) - len(set(drawn))):
        return []
    return [
        f"{n_copies:,} of {len(records):,} replicates have the same data as an earlier one, so the "
        "errors and coverage mean little. The generator must draw from its random_state."
    ]


def _as_finished(calls: list[Any], n_jobs: int | None) -> Iterator[Record]:
    try:
        parallel = Parallel(n_jobs, return_as="generator_unordered")
    except ValueError:  # the multiprocessing backend
        size = _BATCH * effective_n_jobs(n_jobs)
        for start in range(0, len(calls), size):
            yield from Parallel(n_jobs)(calls[start : start + size])
    else:
        yield from parallel(calls)


def _cells(grid: Any) -> list[dict[str, Any]]:
    if grid is None:
        return [{}]
    if isinstance(grid, Mapping):
        grid = [dict(zip(grid, v, strict=True)) for v in product(*map(_values, grid.values()))]
    elif hasattr(grid, "columns"):
        if len(set(grid.columns)) < len(grid.columns):
            raise ValueError("Several columns of the grid have one name. Rename or drop them.")
        frame = as_frame(grid)
        grid = frame.reset_index([name for name in frame.index.names if name]).to_dict("records")
    cells = as_list(grid)
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise ValueError(
            "grid must be a dict of non-empty lists, a list of dicts, or a frame with a row for "
            "each cell."
        )
    return [dict(cell) for cell in cells]


def _values(setting: Any) -> list[Any]:
    """List a setting's values. A set of text is sorted, since its order differs between runs."""
    if isinstance(setting, set | frozenset) and any(isinstance(value, str) for value in setting):
        return sorted(setting, key=str)
    return as_list(setting)


def _check_protocol(protocol: Protocol, cells: list[dict[str, Any]]) -> None:
    """Catch a misspelling now, and not once in every replicate."""
    for method in protocol.methods or []:
        check_choice("Each of methods", method, (*get_args(EffectMethod), "onestep", "oracle"))
    calls = as_list(protocol.options.get("analysis")) or [estimate, regress, mean]
    if not all(map(callable, calls)):
        raise ValueError(f"analysis must be a function, such as twophase.mean, not {calls[0]!r}.")
    known = {k: v for call in calls for k, v in inspect.signature(call).parameters.items()}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in known.values())
    for option in () if takes_any else protocol.options:
        check_choice("An option", option, [*(name for name in known if name != "data"), "analysis"])
    for cell in cells:
        try:
            inspect.signature(protocol.generator).bind(**cell, random_state=0)
        except TypeError as error:
            raise ValueError(
                f"The generator must take random_state and the grid's settings {cell}: {error}."
            ) from error
