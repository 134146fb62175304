"""Coverage, bias and width on untidy studies, and RMSE beside version 0.1.0 on the same data sets.

The variants here are not the one that the defaults were tuned on.
"""

import io
from typing import Any

import numpy as np
import pandas as pd
from common import parse_options, run_on_release, show
from generators import KINDS, SHIPPED, VALIDATED, any_study

import twophase

KEYS = ["kind", "variant", "replicate"]
RELEASE_REPLICATES = 100  # the old version is slow


def run(name: str, replicates: int, methods: list[str]) -> pd.DataFrame:
    rows = twophase.studies.simulate(
        any_study,
        {"kind": OPTIONS.only or [*KINDS, *SHIPPED], "variant": [1, 2, 3]},
        n_replicates=replicates,
        methods=methods,
        checkpoint=OPTIONS.checkpoints / f"{'-'.join([name, *OPTIONS.only])}.jsonl",
        n_jobs=OPTIONS.jobs,
    ).replicates
    return rows.assign(
        miss=rows["estimate"] - rows["truth"],
        covered=100.0 * rows["truth"].between(rows["ci_low"], rows["ci_high"]),
        failed=rows["error"].fillna("") != "",
    )


def release() -> None:
    print(run("untidy-release", OPTIONS.replicates or RELEASE_REPLICATES, ["ensemble"]).to_csv())


def with_error(values: Any, decimals: int) -> str:
    return f"{values.mean():.{decimals}f} ({values.sem():.{decimals}f})"


def summarise(rows: pd.DataFrame, before: pd.DataFrame) -> dict[str, Any]:
    """Each variant is put on the scale of its own error, so that they can be pooled."""
    good = rows[~rows["failed"]]
    by_cell = good.groupby(["kind", "variant", "method"])["miss"]
    good = good.assign(
        bias=good["miss"] / by_cell.transform("std"),
        rmse=by_cell.transform(lambda miss: np.sqrt((miss**2).mean())),
    )
    ours, eem = (good[good["method"] == method] for method in ("ensemble", "eem"))
    pairs = ours.merge(before[~before["failed"]], on=KEYS, suffixes=("", "_before"))
    scale = pairs.groupby(KEYS[:2])["miss_before"].transform(lambda miss: (miss**2).mean())
    now, then = pairs["miss"] ** 2 / scale, pairs["miss_before"] ** 2 / scale
    ratio = np.sqrt(now.mean())
    return {
        "coverage %": with_error(ours["covered"], 1),
        "0.1.0": f"{pairs['covered_before'].mean():.0f}",
        "eem coverage %": f"{eem['covered'].mean():.1f}",
        "width": f"{(ours['se'] / ours['rmse']).median():.2f}",
        "bias / SD": with_error(ours["bias"], 2),
        "eem bias / SD": f"{eem['bias'].mean():.2f}",
        "RMSE / 0.1.0": f"{ratio:.2f} ({(now - ratio**2 * then).sem() / (2 * ratio):.2f})",
        "refused": int(rows.query("method == 'ensemble'")["failed"].sum()),
    }


def compare() -> None:
    options = ["--jobs", OPTIONS.jobs, "--replicates", OPTIONS.replicates or 0]
    options += ["--checkpoints", OPTIONS.checkpoints, "--only", *OPTIONS.only]
    printed = run_on_release(__file__, "release", *options)
    before = pd.read_csv(io.StringIO(printed))
    rows = run("untidy", OPTIONS.replicates or 400, ["ensemble", "eem"])
    rows["validated"] = [VALIDATED[variant] for variant in rows["variant"]]
    for keys in (["kind", "validated"], ["kind"], ["validated"]):
        parts = rows.groupby(keys, sort=False)
        table = [dict(zip(keys, key, strict=True)) | summarise(part, before) for key, part in parts]
        show(f"Untidy studies by {' and '.join(keys)}", pd.DataFrame(table))
    show("Untidy studies, all together", pd.DataFrame([summarise(rows, before)]))


def coverage() -> None:
    """Without the slow old version, for a closer look."""
    rows = run("untidy", OPTIONS.replicates or 400, ["ensemble", "eem"]).query("not failed")
    for keys in (["kind", "variant", "method"], ["kind", "method"]):
        table = rows.groupby(keys)["covered"].apply(with_error, 1)
        show("Untidy studies", table.rename("coverage %").reset_index())


if __name__ == "__main__":
    STUDIES = {study.__name__: study for study in (compare, coverage, release)}
    OPTIONS = parse_options(__doc__, STUDIES)
    STUDIES[OPTIONS.studies[0]]()
