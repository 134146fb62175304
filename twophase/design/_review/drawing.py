"""A wave's draw: by a plan, by a protocol's own chances, or as it was made elsewhere."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from twophase._helpers import systematic_sample
from twophase._types import Array, Seed
from twophase.design._review.cells import id_text
from twophase.design._review.cohort import Records
from twophase.design._review.data import are_new, eligible_records, probabilities
from twophase.design._review.ledger import Ledger, pack

_FALSE_REFUSALS, _N_BANDS = 1e-6, 8


@runtime_checkable
class WavePlan(Protocol):
    """What a review reads of a `twophase.design.Plan`."""

    budget: float
    wave_prob: pd.Series

    @property
    def so_far(self) -> pd.DataFrame: ...

    def draw(self, random_state: Seed = None) -> pd.DataFrame: ...


def draw_wave(plan: WavePlan, seed: int, records: Records, ledger: Ledger) -> pd.Index:
    """Check that the plan is for the review as it stands, log its draw, and return the IDs."""
    eligible = eligible_records(records, ledger)
    index, prior = eligible.frame.index, probabilities(ledger, eligible.ids)
    _check_rows(plan, index, are_new(ledger, eligible.ids), prior > 0)
    so_far = plan.so_far
    rows = index.get_indexer(so_far.index)
    ids = eligible.ids[rows]
    _check_is_current(so_far, ids.isin(list(ledger.charts)), prior[rows], len(ledger.waves))
    drawn = plan.draw(seed).reindex(so_far.index)
    selected = drawn["selected"].to_numpy()
    _log_wave(ledger, ids, selected, drawn["sampling_prob"], seed, plan.budget)
    return index[rows][selected & ~ids.isin(list(ledger.withdrawn))]


def draw_by_chances(
    given: Any, drawn: list[str] | None, seed: int, records: Records, ledger: Ledger
) -> pd.Index:
    """``given`` are this wave's chances. Without the IDs that were ``drawn``, it draws them."""
    eligible = eligible_records(records, ledger)
    chances = _read_chances(given, eligible, records.is_as_given, ledger)
    is_open = ~eligible.ids.isin(list(ledger.charts))
    prior = probabilities(ledger, eligible.ids)
    if _is_beyond_chance(~is_open[chances == 0], prior[chances == 0]):
        raise ValueError(
            "The patients with no chance in this wave are those who were drawn before. Give them "
            "the chance that they would have had, or their weights will be wrong. No chart is "
            "drawn twice."
        )
    if drawn is None:
        rng = np.random.default_rng([seed, len(ledger.waves), 2])
        order = rng.permutation(np.flatnonzero(is_open))
        selected = systematic_sample(chances, order[np.argsort(chances[order], kind="stable")], rng)
    else:
        selected = eligible.ids.isin(drawn)
        _check_draw(drawn, eligible.ids, selected, is_open, chances)
    if not selected.any():
        raise ValueError("This wave has no chart. Give the patients who remain a higher chance.")
    prob = np.where(chances < 1, prior + (1 - prior) * chances, 1.0)
    own_seed = seed if drawn is None else None
    _log_wave(ledger, eligible.ids, selected, prob, own_seed, chances[is_open].sum())
    return eligible.frame.index[selected & ~eligible.ids.isin(list(ledger.withdrawn))]


def _log_wave(
    ledger: Ledger, ids: pd.Index, selected: Array, chances: Any, seed: int | None, budget: float
) -> None:
    """``chances`` are those over all waves so far."""
    prob, number = ledger.prob.copy(), len(ledger.waves)
    prob[ledger.ids.get_indexer(ids)] = chances
    order = np.random.default_rng([seed or 0, number]).permutation(np.flatnonzero(selected))
    content = {"budget": float(budget), "drawn": ids[order].tolist(), "sampling_prob": pack(prob)}
    ledger.add("wave", number=number + 1, seed=seed, **content)


def _read_chances(given: Any, eligible: Records, is_as_given: bool, ledger: Ledger) -> Array:
    """By ID, if they have the IDs. A bare order is taken only where it has one reading."""
    index = eligible.frame.index
    if isinstance(given, Real):
        given = pd.Series(given, index)
    elif isinstance(given, str) and given in eligible.frame:
        given = eligible.frame[given]
    elif isinstance(given, Mapping):
        given = pd.Series(given).rename_axis(index.name)
    if np.ndim(given) != 1:
        raise ValueError(
            "Pass a plan; or the chances, as a Series by ID, one number, or the name of a column "
            f"among {[*eligible.frame.columns][:10]}."
        )
    values = pd.Series(given)
    if values.index.name != index.name and values.index.inferred_type != "string":
        is_in_order = values.index.equals(pd.RangeIndex(len(index))) or values.index.equals(index)
        if not (is_as_given and is_in_order):
            raise ValueError(
                f"These chances are not indexed by {index.name!r}, so they could be anyone's. "
                "Compute them from review.data, and pass a Series with its index."
            )
    elif not values.index.equals(index):
        keys = pd.Index(
            [ledger.find_id(id_text(k)) or id_text(k) for k in values.index], dtype=object
        )
        if odd := [*keys[keys.duplicated() | ~keys.isin(ledger.ids)]]:
            raise ValueError(f"The chances' IDs {odd[:5]} are repeated, or are not in the cohort.")
        values = values.set_axis(keys).reindex(eligible.ids)
    chances = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~((chances >= 0) & (chances <= 1))).any():
        raise ValueError(
            f"Every patient needs a chance from 0 to 1, but {wrong.sum():,} lack one, such as ID "
            f"{index[wrong][0]} with {values[wrong].iloc[0]}. Scale a rule to the budget, and cap "
            "it at 1. Give those who were drawn before the chance that they would have had."
        )
    return chances


def _check_draw(
    drawn: list[str], ids: pd.Index, selected: Array, is_open: Array, chances: Array
) -> None:
    keys = pd.Index(drawn, dtype=object)
    for fault, wrong in {
        "are listed twice": keys[keys.duplicated()],
        "were set aside": keys[~keys.isin(ids)],
        "were drawn in an earlier wave": ids[selected & ~is_open],
        "are drawn, with no chance of it": ids[selected & (chances == 0)],
        "are not drawn, though their chance is 1": ids[is_open & ~selected & (chances == 1)],
    }.items():
        if len(wrong):
            raise ValueError(
                f"The IDs {wrong[:5].tolist()} {fault}. List this wave's patients alone, and all "
                "of them, even if a chart was lost; or correct the chances."
            )
    is_uncertain = is_open & (chances > 0) & (chances < 1)
    chances, selected = chances[is_uncertain], selected[is_uncertain]
    cuts = np.unique(np.quantile(chances if len(chances) else 0.0, np.linspace(0, 1, _N_BANDS + 1)))
    sides = [side for cut in cuts for side in (chances <= cut, chances > cut) if side.any()]
    for rows in (rows for rows in sides if _is_beyond_chance(selected[rows], chances[rows])):
        span = " to ".join(dict.fromkeys(f"{k:.3g}" for k in np.quantile(chances[rows], [0, 1])))
        raise ValueError(
            f"The draw contradicts the chances: of the {rows.sum():,} patients whose chance is "
            f"{span}, about {chances[rows].sum():,.0f} should be drawn, and "
            f"{selected[rows].sum():,} are. Give the true chances."
        )


def _is_beyond_chance(selected: Array, chances: Array) -> bool:
    """By the binomial tails, which are wider than those of unequal chances."""
    count, total, mean = int(selected.sum()), len(selected), chances.sum() / max(len(selected), 1)
    return bool(min(bdtr(count, total, mean), bdtrc(count - 1, total, mean)) < _FALSE_REFUSALS)


def _check_rows(plan: WavePlan, index: pd.Index, is_new: Array, had_chance: Array) -> None:
    """Refuse a plan unless it is for every row or, after a refresh, for the new rows or the old."""
    own = plan.wave_prob.index
    parts = (index[rows] for rows in (slice(None), is_new, ~is_new, had_chance))
    if own.name != index.name or not any(map(own.equals, parts)):
        raise ValueError("This plan was made for other rows. Make it from review.data, as it is.")


def _check_is_current(so_far: pd.DataFrame, is_drawn: Array, prior: Array, n_waves: int) -> None:
    refit = "Fit review.data with selected='selected' and sampling_prob='sampling_prob', and"
    selected = so_far["selected"].to_numpy()
    if (is_drawn & ~selected).any():
        raise ValueError(
            f"This plan was already drawn, or was made before wave {n_waves}, so it could draw a "
            f"chart again. {refit} call next_wave."
        )
    if (selected != is_drawn).any() or not np.allclose(so_far["sampling_prob"], prior, 1e-9, 0):
        raise ValueError(
            f"This plan was made for another sample, or with other probabilities. {refit} plan "
            "again."
        )
