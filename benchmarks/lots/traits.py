"""What a seed draws before any data: the kind of study, with every option on its own."""

from dataclasses import dataclass, fields

import numpy as np

Rng = np.random.Generator

OUTCOMES = {
    "estimate": ["yes/no", "yes/no", "normal", "count", "cost", "time"],
    "regress": ["yes/no", "normal", "count", "cost", "time", "time"],
    "mean": ["yes/no", "yes/no", "normal", "count", "cost", "classes", "time"],
    "quantile": ["normal", "count", "cost"],
    "accuracy": ["yes/no"],
}
_SAMPLINGS = ["random", "stratified", "weighted", "estimated", "waves"]
# The package refuses these pairs, so a draw that has one is made again.
REFUSED = [
    {"confirmed_only": "yes", "errors": "both"},
    {"confirmed_only": "yes", "errors": "treatment"},
    {"confirmed_only": "yes", "records": "none"},
    {"confirmed_only": "yes", "hidden": "with a record"},
    {"confirmed_only": "yes", "hidden": "with no record"},
    {"confirmed_only": "yes", "eligible": "with a record"},
    {"confirmed_only": "yes", "eligible": "with no record"},
    {"confirmed_only": "yes", "groups": "in the charts"},
    {"population": "treated", "arms": "three"},
    {"gaps": "yes", "errors": "outcome"},
    {"gaps": "yes", "errors": "both"},
    {"strata": "many", "errors": "outcome"},
    {"strata": "many", "errors": "both"},
    {"strata": "many", "records": "none"},
    {"strata": "many", "hidden": "with no record"},
    {"strata": "many", "eligible": "with a record"},
    {"strata": "many", "eligible": "with no record"},
]


@dataclass(frozen=True)
class Traits:
    """A trait that means nothing for this call or outcome is empty."""

    seed: int
    n_rows: int
    n_charts: int
    call: str
    outcome: str
    risk: str
    surface: str
    records: str
    errors: str
    sampling: str
    lost: str
    cohort: str
    where: str
    eligible: str
    confirmed_only: str
    groups: str
    arms: str
    strata: str
    hidden: str
    terms: str
    competing: str
    population: str
    gaps: str

    def shown(self) -> dict[str, str]:
        """The traits that the tables are split by."""
        named = {part.name: getattr(self, part.name) for part in fields(self) if part.type is str}
        rows = "1,000 to 4,000" if self.n_rows < 4000 else "4,000 to 20,000"
        charts = ["100 to 200", "200 to 450", "450 to 1,000"][
            np.digitize(self.n_charts, [200, 450])
        ]
        return named | {"rows": rows, "charts": charts}


def draw_traits(seed: int) -> Traits:
    rng = np.random.default_rng([seed, 0])
    call = _pick(rng, {"estimate": 7, "regress": 5, "mean": 4, "quantile": 2, "accuracy": 2})
    outcome = str(rng.choice(OUTCOMES[call]))
    while True:
        traits = _draw_options(seed, call, outcome, rng)
        if not any(pair.items() <= traits.shown().items() for pair in REFUSED):
            return traits


def _draw_options(seed: int, call: str, outcome: str, rng: Rng) -> Traits:
    def pick(odds: dict[str, int], applies: bool = True) -> str:
        return _pick(rng, odds) if applies else ""

    n_rows = round(1000 * 20 ** rng.random())
    has_arms, has_events = call in ("estimate", "regress"), outcome in ("yes/no", "time")
    from_charts = {"no": 6, "with a record": 1, "with no record": 1}
    return Traits(
        seed=seed,
        n_rows=n_rows,
        n_charts=min(round(100 * 10 ** rng.random()), n_rows // 3),
        call=call,
        outcome=outcome,
        risk=pick({"common": 2, "rare": 1}, has_events),
        surface=pick({"smooth": 1, "rough": 1}),
        records=pick({"good": 4, "poor": 4, "none": call != "accuracy"}),
        errors=pick(
            {"outcome": 2, "both": 2, "treatment": 1, "event": outcome == "time"}, has_arms
        ),
        sampling=pick(dict.fromkeys(_SAMPLINGS, 2) | {"households": 1}),
        lost=pick({"no": 3, "yes": 1}),
        cohort=pick({"plain": 5, "clusters": 2, "weights": 1, "survey": 1}),
        where=pick({"no": 3, "yes": 1}),
        eligible=pick(from_charts),
        confirmed_only=pick({"no": 1, "yes": 1}, has_events and call != "accuracy"),
        groups=pick({"no": 4, "in the records": 2, "in the charts": 1}, call != "regress"),
        arms=pick({"two": 3, "three": 1}, has_arms),
        strata=pick({"no": 1, "few": 1, "many": 5}, (call, outcome) == ("regress", "time")),
        hidden=pick(from_charts, has_arms),
        competing=pick({"no": 2, "yes": 1}, outcome == "time" and call != "regress"),
        terms=pick({"few": 2, "many": 1}, call == "regress"),
        population=pick({"all": 3, "treated": 1, "control": 1, "overlap": 2}, call == "estimate"),
        gaps=pick({"no": 1, "yes": 1}, call == "estimate" and outcome != "time"),
    )


def _pick(rng: Rng, odds: dict[str, int]) -> str:
    return str(rng.choice(list(odds), p=np.divide(list(odds.values()), sum(odds.values()))))
