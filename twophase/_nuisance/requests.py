"""What a target asks of the engine."""

from dataclasses import dataclass
from typing import Any

from twophase._types import Array


@dataclass(frozen=True)
class Regression:
    """Responses to regress on the same features. Arrays have the rows on their last axis.

    ``factors`` are further features, which hold the codes of many levels.
    ``response`` has a row for each of ``names``. It and ``weight`` may have a leading axis of
    training sets. The design's own weights are added by the engine.

    ``library`` is a key of ``learners=``, unless ``learners`` are fixed here. ``few`` are the
    features that learners on the record scores see as well; None leaves those learners out.
    ``base`` is added to the predictions. ``leading`` are further features, which are set to
    each row of ``cases`` in turn; the predictions then have a row for each case.
    With ``periods``, a row enters the fit once for each case: they hold its response and its
    offset there, or NaN where it is absent.
    """

    library: str
    label: str
    features: Array
    factors: Array
    response: Array
    family: str
    rows: Array | None
    names: tuple[str, ...] = ("",)
    weight: Array | None = None
    offset: Array | None = None
    base: Array | None = None
    leading: Array | None = None
    cases: Array | None = None
    periods: Array | None = None
    few: list[int] | None = None
    learners: list[Any] | None = None

    @property
    def titles(self) -> list[str]:
        details = [", ".join(filter(None, [self.label, name])) for name in self.names]
        return [f"{self.library} ({detail})" if detail else self.library for detail in details]

    @property
    def feature_blocks(self) -> list[Array]:
        own = [self.features, self.factors]
        return own if self.leading is None else [self.leading, *own]

    @property
    def factor_columns(self) -> range:
        end = sum(map(len, self.feature_blocks))
        return range(end - len(self.factors), end)

    def add_base(self, predictions: Array) -> Array:
        if self.base is not None:
            predictions += self.base
        return predictions
