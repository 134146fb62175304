"""Run the replicates of a study, in parallel and resumably."""

import inspect
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, get_args

from joblib import Parallel, delayed, effective_n_jobs

from twophase._estimate import estimate
from twophase._helpers import as_list, check_choice, check_count, progress_bar, warn
from twophase._input.frames import as_frame
from twophase._mean import mean
from twophase._regress import regress
from twophase._types import EffectMethod, Frame
from twophase.datasets import Dataset
from twophase.studies._checkpoint import Checkpoint
from twophase.studies._replicate import Protocol, Record
from twophase.studies._results import UNMATCHED, Study, collect
from twophase.studies._resuming import check_stored

_BATCH = 10  # replicates for each worker, where results cannot be streamed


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
    waiting = [key for key in keys if store.needs(key)]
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
    study = collect(records, cells, protocol)
    errors = study.replicates["error"]
    warn(errors[errors.str.startswith(UNMATCHED)][:1])
    return study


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
    """A set of text is sorted, since its order differs between runs."""
    if isinstance(setting, set | frozenset) and any(isinstance(value, str) for value in setting):
        return sorted(setting, key=str)
    return as_list(setting)


def _check_protocol(protocol: Protocol, cells: list[dict[str, Any]]) -> None:
    """Catch a misspelling now, and not once in every replicate."""
    for method in protocol.methods or []:
        check_choice("Each of methods", method, (*get_args(EffectMethod), "oracle"))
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
