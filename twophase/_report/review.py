"""What the ledger of a review adds to the methods."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import pandas as pd

from twophase._helpers import listed
from twophase._inference.analysis import Analysis
from twophase._report.flow import count_flow
from twophase._report.words import HIDDEN, Cite, Voice
from twophase._types import SET_ASIDE


class ReviewRecord(Protocol):
    """What is read here of a `twophase.design.Review`."""

    @property
    def data(self) -> pd.DataFrame: ...

    @property
    def waves(self) -> pd.DataFrame: ...

    def agreement(self, *, level: float = 0.95) -> pd.DataFrame: ...

    def disagreements(self) -> pd.DataFrame: ...

    def history(self) -> pd.DataFrame: ...


def count_set_aside(review: ReviewRecord) -> dict[str, int]:
    """Count the patients who were marked ineligible before sampling, by reason."""
    return review.data.attrs.get(SET_ASIDE, {})


def check_review(review: ReviewRecord | None, analysis: Analysis) -> list[str]:
    """Warn if the review went on after the fit, since the methods would mix two states of it."""
    if review is None:
        return []
    if not hasattr(review, "disagreements"):
        raise TypeError(f"review must be a twophase.design.Review, not {type(review).__name__}.")
    n_fitted, n_drawn = count_flow(analysis).drawn, int(review.waves["drawn"].sum())
    if n_fitted == n_drawn or (n_fitted < n_drawn and analysis.cohort.domain.is_part):
        return []
    return [
        f"The review has drawn {n_drawn:,} charts, but this fit's data hold {n_fitted:,}. Its "
        "waves and agreement may not describe this fit. Fit review.data again, with where= for "
        "a part of it."
    ]


def describe_review(
    review: ReviewRecord, voice: Voice, level: float, hides_drawn: bool, cite: Cite
) -> Iterator[str]:
    """Give sentences on who was set aside, the waves, and the reviewers' agreement.

    With ``hides_drawn`` the waves' sizes are left out, since they would give a hidden total away.
    """
    yield from _set_aside(count_set_aside(review), voice)
    if sizes := review.waves["drawn"].tolist():
        is_hidden = hides_drawn or voice.is_small(sizes)
        of = "" if is_hidden else f", of {listed(f'{size:,}' for size in sizes)} charts"
        if len(sizes) == 1:
            yield f"The review had one wave{of}."
        else:
            yield (
                f"The review had {len(sizes)} waves{of}. Each patient's probability of selection "
                "allowed for all of them."
            )
    yield from _double_reading(review.agreement(level=level), voice, level, cite)
    if review.history()["kind"].eq("ruling").any():
        which = "Some disagreements" if len(review.disagreements()) else "Disagreements"
        yield f"{which} were settled by adjudication."


def _set_aside(counts: dict[str, int], voice: Voice) -> Iterator[str]:
    if not (total := sum(counts.values())):
        return
    reasons = [reason or "no reason was recorded" for reason in counts]
    if len(counts) > 1 and not voice.is_small([*counts.values()]):
        reasons = [f"{reason}: {n:,}" for reason, n in zip(reasons, counts.values(), strict=True)]
    shown = f"[{HIDDEN}]" if voice.is_small(total) else f"{total:,}"
    yield (
        f"Before sampling, {shown} patients were set aside as ineligible for review "
        f"({'; '.join(reasons)}). The estimates describe the others."
    )


def _double_reading(table: pd.DataFrame, voice: Voice, level: float, cite: Cite) -> Iterator[str]:
    rows = table.reset_index().query("n > 0").to_dict("records")
    if not rows:
        yield "No chart was read by two reviewers."
    for row in rows:
        start = f"For {voice.name(row['field'])}, two reviewers read"
        if voice.is_small(row["n"]):
            yield f"{start} [{HIDDEN}] charts."
            continue
        start += f" {row['n']:,} charts"
        agreed = round(row["n"] * row["agreement"])
        if voice.is_small([agreed, row["n"] - agreed]):
            yield f"{start}; their agreement is {HIDDEN}, since it would show a small count."
        elif np.isnan(row["kappa"]):
            yield f"{start} and agreed on {row['agreement']:.0%}."
        else:
            is_kappa = row["measure"] == "kappa"
            name, source = ("kappa", "Cohen 1960") if is_kappa else ("concordance", "Lin 1989")
            yield (
                f"{start} and agreed on {row['agreement']:.0%} ({name} {row['kappa']:.2f}, "
                f"{100 * level:g}% interval {row['ci_low']:.2f} to {row['ci_high']:.2f}; "
                f"{cite(source)})."
            )
