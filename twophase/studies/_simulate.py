"""Run the replicates of a study, in parallel and resumably."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm

from twophase._analysis import METHODS
from twophase._columns import as_list
from twophase._estimands import ESTIMANDS
from twophase._estimate import estimate
from twophase._settings import check_choice, check_count
from twophase._types import TwoPhaseWarning
from twophase.datasets import Dataset
from twophase.studies._checkpoint import Checkpoint
from twophase.studies._replicate import Protocol
from twophase.studies._results import Study, collect

_PROGRESS_DELAY = 1.0  # seconds


def simulate(
    generator: Callable[..., Dataset],
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    n_replicates: int = 200,
    estimands: str | Sequence[str] = "ate",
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
    grid : dict of lists, or list of dicts, optional
        The generator's settings: every combination, or the cells one by one.
    n_replicates : int, default 200
        Data sets in each cell. A checkpointed study can be resumed with more.
    estimands : str or list of str, default "ate"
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
        Passed to `twophase.estimate`, over the data set's own roles.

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
    chosen = None if methods is None else as_list(methods)
    protocol = Protocol(generator, as_list(estimands), chosen, options, random_state)
    cells = _cells(grid)
    _check_protocol(protocol, cells)
    store = Checkpoint(checkpoint, {"grid": cells, **vars(protocol)})
    keys = list(product(range(len(cells)), range(n_replicates)))
    waiting = [key for key in keys if key not in store.done]
    finished = Parallel(n_jobs, return_as="generator_unordered")(
        delayed(protocol.run)(cell, cells[cell], replicate) for cell, replicate in waiting
    )
    n_done = len(keys) - len(waiting)
    for record in tqdm(
        finished, "Study", len(keys), initial=n_done, disable=not progress, delay=_PROGRESS_DELAY
    ):
        store.add(record)
    records = [store.done[key] for key in keys]
    if failed := [record for record in records if record["errors"]]:
        warnings.warn(
            f"{len(failed):,} of {len(records):,} replicates failed, and are counted in the table. "
            f"The first: {next(iter(failed[0]['errors'].values()))}",
            TwoPhaseWarning,
            stacklevel=2,
        )
    return collect(records, cells, protocol.estimands, chosen, options.get("level", 0.95))


def _cells(grid: Any) -> list[dict[str, Any]]:
    if grid is None:
        return [{}]
    if isinstance(grid, Mapping):
        grid = [dict(zip(grid, v, strict=True)) for v in product(*map(as_list, grid.values()))]
    if not grid or not all(isinstance(cell, Mapping) for cell in grid):
        raise ValueError("grid must be a dict of non-empty lists, or a list of dicts.")
    return [dict(cell) for cell in grid]


def _check_protocol(protocol: Protocol, cells: list[dict[str, Any]]) -> None:
    """Catch a misspelling now, and not once in every replicate."""
    for estimand in protocol.estimands or [""]:
        check_choice("Each of estimands", estimand, ESTIMANDS)
    for method in protocol.methods or []:
        check_choice("Each of methods", method, (*METHODS, "oracle"))
    for option in protocol.options:
        check_choice("An option", option, list(inspect.signature(estimate).parameters)[1:])
    for cell in cells:
        try:
            inspect.signature(protocol.generator).bind(**cell, random_state=0)
        except TypeError as error:
            raise ValueError(
                f"The generator must take random_state and the grid's settings {cell}: {error}."
            ) from error
