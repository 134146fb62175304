"""The tables and the figure of a finished study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twophase._display import Block, Report, import_pyplot
from twophase._helpers import as_list, check_choice, check_count, warn
from twophase._targets.arms import RATIOS
from twophase._types import Axes
from twophase._version import __version__
from twophase.studies._replicate import ARM_MARK, FIELDS, Protocol, Record, Replicate
from twophase.studies._resuming import changed_data

UNMATCHED = "The truth has"
_PANELS = {"bias": "Bias", "coverage": "Coverage", "rmse": "RMSE"}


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
        """A generator may not pickle, and a plasmode's holds the data."""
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

    def plot(self, estimand: str | None = None, methods: str | Sequence[str] | None = None) -> Axes:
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


def collect(records: list[Record], cells: list[dict[str, Any]], protocol: Protocol) -> Study:
    methods = protocol.methods
    fitted = {method: None for record in records for method in record["results"]}
    if methods is None:
        # A stage that failed every time must still have a row that shows it.
        stages = {stage for record in records for stage in record["errors"]}
        corrected = [name for name in fitted if name != "oracle"] or ["ensemble"]
        methods = [*corrected, "oracle"] if "oracle" in {*fitted, *stages} else corrected
    keys: list[dict[str, Any]] = [{} for _ in cells]  # cells may differ in their arms
    for record in records:
        keys[record["cell"]] |= dict.fromkeys(_estimand_keys(record))
    for own in keys:  # a failed replicate does not know that an estimand has arms
        for name in {key.partition(ARM_MARK)[0] for key in own if ARM_MARK in key}:
            own.pop(name, None)
    rows = [
        _row(r, key, method)
        for r in records
        for key in keys[r["cell"]] or protocol.estimands or ["ate"]
        for method in methods
    ]
    replicates = pd.DataFrame(rows).astype(dict.fromkeys(["truth", *FIELDS], float))
    if not replicates["arm"].any():
        del replicates["arm"]
    by = list(replicates.columns.intersection(["cell", "estimand", "arm", "method"], sort=False))
    table = pd.DataFrame(
        dict(zip(by, key, strict=True)) | _summarise(part, key[1])
        for key, part in replicates.groupby(by, sort=False)
    )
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


def _estimand_keys(record: Record) -> list[str]:
    """Those of the truth; and of an estimand whose truth names no arms, those of its estimates."""
    estimated = [key for effects in record["results"].values() for key in effects]
    return [
        *record["truth"],
        *(k for k in estimated if k.partition(ARM_MARK)[0] in record["truth"]),
    ]


def _label(value: Any) -> Any:
    return value if np.isscalar(value) else getattr(value, "__name__", str(value))


def _row(record: Record, estimand: str, method: str) -> dict[str, Any]:
    numbers = record["results"].get(method, {}).get(estimand, [None] * len(FIELDS))
    errors = record["errors"]
    error = errors.get("data") or errors.get("oracle" if method == "oracle" else "analysis", "")
    if not error and method in record["results"] and estimand not in record["results"][method]:
        error = f"{UNMATCHED} {estimand!r}, but the fit has {list(record['results'][method])}."
    needed = numbers[:1] if method.startswith("plugin") else numbers
    return {
        "cell": record["cell"],
        "replicate": record["replicate"],
        "estimand": estimand.partition(ARM_MARK)[0],
        "arm": estimand.partition(ARM_MARK)[2],
        "method": method,
        "truth": record["truth"].get(
            estimand, record["truth"].get(estimand.partition(ARM_MARK)[0])
        ),
        **dict(zip(FIELDS, numbers, strict=True)),
        "error": error or ("The estimate or its interval is undefined." if None in needed else ""),
        "warnings": len(record["warnings"]),
    }


def _summarise(part: pd.DataFrame, estimand: str) -> dict[str, float]:
    good = part[part["error"] == ""]
    truth, estimate = good["truth"], good["estimate"]
    error = np.log(estimate / truth) if estimand in RATIOS else estimate - truth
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
        "empirical_se": (np.log(estimate) if estimand in RATIOS else estimate).std(),
    }
