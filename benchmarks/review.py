"""A large review's ledger beside its cohort as CSV, and the coverage of kappa's interval."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from common import parse_options, show
from statsmodels.stats.inter_rater import cohens_kappa as wald_kappa

from twophase.design import Field, Review, first_wave
from twophase.design._review.agreement import cohens_kappa

N_ROWS, N_CHARTS = 1_000_000, 20_000
FIELDS = {
    "event": [0, 1],
    "onset": Field("date", only_if={"event": 1}),
    "cd4": (0, 3000),
    "note": Field("text", required=False),
}


def ledger(_: Any) -> None:
    rng, seconds = np.random.default_rng(0), {}
    cohort = pd.DataFrame({f"x{k}": rng.normal(size=N_ROWS) for k in range(9)})
    cohort = cohort.assign(mrn=rng.permutation(N_ROWS), flag=rng.random(N_ROWS) < 0.1)

    def timed(step: str, call: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = call()
        seconds[step] = time.perf_counter() - start
        return result

    review = timed("set up", lambda: Review(cohort, "mrn", FIELDS))
    drawn = review.draw(first_wave(review.data, outcome_proxy="flag", budget=N_CHARTS), 0)
    event = rng.random(N_CHARTS) < 0.3
    onset = pd.Timestamp("2015-01-01") + pd.to_timedelta(rng.integers(0, 3000, N_CHARTS), "D")
    sheet = pd.DataFrame({"mrn": drawn, "event": event, "onset": onset.where(event)})
    sheet = sheet.assign(cd4=rng.integers(0, 3000, N_CHARTS), note="see the discharge letter")
    with tempfile.TemporaryDirectory() as folder:
        path, csv = Path(folder, "review.json"), Path(folder, "cohort.csv")
        timed("record", lambda: review.record(sheet))
        timed("save", lambda: review.save(path))
        other = timed("load", lambda: Review.load(path, cohort))
        other.correct(drawn[0], {"cd4": 1})
        timed("save and merge", lambda: other.save(path))
        timed("data", lambda: other.data)
        cohort.to_csv(csv)
        timed("pandas reads the cohort", lambda: pd.read_csv(csv))
        megabytes = path.stat().st_size / 1e6
    table = pd.Series(seconds, name="seconds").rename_axis("step").reset_index()
    table["ratio"] = table["seconds"] / seconds["pandas reads the cohort"]
    show(f"{N_ROWS:,} rows and {N_CHARTS:,} charts: {megabytes:.0f} MB", table)


def costs(_: Any) -> None:
    """Neither a correction nor a far cell should cost more in a larger file."""
    cohort, seconds = pd.DataFrame({"mrn": range(20_000), "flag": [0, 0, 0, 1] * 5000}), {}
    for budget in (500, 5000):
        review = Review(cohort, "mrn", {"event": [0, 1]})
        drawn = review.draw(first_wave(review.data, outcome_proxy="flag", budget=budget), 0)
        with tempfile.TemporaryDirectory() as folder:
            review.worklist(path := Path(folder, "list.xlsx"))
            book = openpyxl.load_workbook(path)
            for last in (budget + 2, 2**20):
                book.active.cell(last, 1, " ")
                book.save(path)
                seconds[f"preview {budget} charts, to row {last}"] = timeit(
                    partial(review.preview, path), number=1
                )
        review.record(pd.DataFrame({"mrn": drawn, "event": 0}), reviewer="r1")
        start = time.perf_counter()
        for key in drawn[:400]:
            review.correct(key, {"event": 1})
        seconds[f"400 corrections among {budget}"] = time.perf_counter() - start
    show("Costs", pd.Series(seconds, name="seconds").rename_axis("step").reset_index())


def kappa(options: Any) -> None:
    rng, replicates, rows = np.random.default_rng(0), options.replicates or 1000, []
    for n, share, truth in [(30, 0.2, 0.8), (60, 0.1, 0.9), (60, 0.4, 0.6), (400, 0.05, 0.8)]:
        differ = (1 - truth) * share * (1 - share)
        cells = [1 - share - differ, differ, differ, share - differ]
        ours, walds = [], []
        for counts in rng.multinomial(n, cells, replicates):
            pairs = [divmod(cell, 2) for cell in np.repeat(range(4), counts)]
            ours.append(cohens_kappa(pairs, 0.95)[1:])
            with np.errstate(all="ignore"):
                wald = wald_kappa(counts.reshape(2, 2))
            walds.append((wald.kappa_low, wald.kappa_upp))
        row: dict[str, Any] = {"charts": n, "share of yes": share, "kappa": truth}
        for name, limits in (("ours", ours), ("Wald's", walds)):
            covered = np.mean([low <= truth <= high for low, high in limits])
            error = np.sqrt(covered * (1 - covered) / replicates)
            row[f"{name}, coverage %"] = f"{100 * covered:.1f} ({100 * error:.1f})"
        rows.append(row)
    show("Kappa", pd.DataFrame(rows))


if __name__ == "__main__":
    studies = {"ledger": ledger, "costs": costs, "kappa": kappa}
    options = parse_options(__doc__, studies)
    for name in options.studies:
        studies[name](options)
