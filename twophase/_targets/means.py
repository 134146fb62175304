"""The mean of one variable, which is its own χ; and the shares of classes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

import numpy as np
from scipy.special import logit

from twophase._core.calibration import fit_risk
from twophase._core.fitter import Fitter, Regression
from twophase._core.target import Estimand, Evidence, Moments, Needs, Scores, Target, YesNo, column
from twophase._core.views import Model, T, View, recorded_outcome, true_outcome
from twophase._helpers import check_choice
from twophase._input.sample import Sample
from twophase._targets.aipw import as_shares
from twophase._types import Approach, Array

_EDGE = 1e-3


def outcome_record(sample: Sample, position: int | None = None) -> Array:
    """A row for each proxy or class, or that of one. NaN is a gap."""
    records = [*sample.values["records"].values()]
    return np.array(records) if position is None else records[position]


def score_features(positions: list[int], view: View) -> Array:
    """The log odds of these probabilities, which are all that a calibrated one needs."""
    scores = np.array([outcome_record(view.sample, k) for k in positions])
    return np.nan_to_num(logit(scores.clip(_EDGE, 1 - _EDGE)))


def with_groups(sample: Sample, codes: Array | None) -> Sample:
    """Give each row the code of its group; -1 is in none."""
    if codes is None:
        return sample
    return replace(sample, values=sample.values | {"groups": {"code": codes}})


def group_codes(sample: Sample) -> Array:
    """Without groups, every row is in the first."""
    if "groups" not in sample.values:
        return np.zeros(len(sample), dtype=int)
    return sample.values["groups"]["code"]


@dataclass(frozen=True)
class Nuisances(Generic[T]):
    outcome: T
    imputed: T | None = None  # E[Y | Z]


class Average(Target):
    columns = names = ("mean",)

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.is_share = sample.true.is_binary

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances[Model]]:
        true, rows = fitter.sample.true, fitter.sample.validated
        imputed: Model | None = None
        if needs.guess and fitter.sample.outcome_always_seen:
            imputed = true_outcome
        elif needs.guess:
            request = Regression("outcome_imputation", "", true.outcome, true.family, "Z", rows)
            imputed = fitter.regress(request)
        return {"weighting": Nuisances(true_outcome, imputed), "naive": Nuisances(recorded_outcome)}

    def scores(self, view: View, nuisances: Nuisances[Array]) -> Scores:
        return Scores(chi=nuisances.outcome, guess=nuisances.imputed)

    def moments(self, view: View, nuisances: Nuisances[Array]) -> Moments | None:
        risk = nuisances.imputed
        if risk is None or not self.is_share:
            return None
        return Moments(risk, np.sqrt(risk * (1 - risk))[None])

    def binary_parts(self, view: View, nuisances: Nuisances[Array]) -> list[YesNo]:
        if nuisances.imputed is None or not self.is_share or self.sample.outcome_always_seen:
            return []
        is_yes, risk = (v[0, view.design.known] for v in (nuisances.outcome, nuisances.imputed))
        return [YesNo(is_yes, np.ones((1, len(risk))), risk > 0.5)]

    def estimands(self, name: str) -> list[Estimand]:
        check_choice("estimand", name, self.names)
        return [Estimand(name, partial(column, 0), is_risk=self.is_share)]

    def evidence(self) -> Evidence:
        return replace(super().evidence(), has_variance=True)


class Shares(Target):
    """χ is the indicator of each class."""

    names = ("share",)

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.labels = sample.roles.classes
        self.columns = tuple(map(str, self.labels))

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances[Model]]:
        imputed: Model | None = None
        if needs.guess:
            imputed = _true if self.sample.outcome_always_seen else self._fit_chances(fitter)
        return {"weighting": Nuisances(_true, imputed), "naive": Nuisances(_recorded)}

    def scores(self, view: View, nuisances: Nuisances[Array]) -> Scores:
        return Scores(chi=nuisances.outcome, guess=nuisances.imputed, sums_to_one=True)

    def moments(self, view: View, nuisances: Nuisances[Array]) -> Moments | None:
        """No estimand joins two classes, so one factor will do."""
        chance = nuisances.imputed
        assert chance is not None
        return Moments(chance, np.sqrt(chance * (1 - chance))[None])

    def binary_parts(self, view: View, nuisances: Nuisances[Array]) -> list[YesNo]:
        """Each class against the rest."""
        if nuisances.imputed is None or self.sample.outcome_always_seen:
            return []
        true, chance = (v[:, view.design.known] for v in (nuisances.outcome, nuisances.imputed))
        return [
            YesNo(true[k], np.outer(unit, np.ones(true.shape[1])), chance[k] > 0.5)
            for k, unit in enumerate(self.contrasts)
        ]

    def estimands(self, name: str) -> list[Estimand]:
        check_choice("estimand", name, self.names)
        return [
            Estimand(name, partial(column, k), label, is_risk=True, in_range=_none_negative)
            for k, label in enumerate(self.labels)
        ]

    def evidence(self) -> Evidence:
        return Evidence(is_bounded=True)

    def _fit_chances(self, fitter: Fitter) -> Model:
        """Each class on Z, and on the log odds of its own probability."""
        true, models = fitter.view.predict(_true), []
        for k, name in enumerate(self.columns):
            extra_features = (
                partial(score_features, [k]) if self.sample.roles.other_proxies else None
            )
            rows = fitter.sample.validated
            request = Regression(
                "outcome_imputation",
                name,
                true[k],
                "binomial",
                "Z",
                rows,
                extra_features=extra_features,
            )
            models.append(fit_risk(fitter, request))
        return lambda view: as_shares(np.concatenate(view.predict_all(models), axis=-2), None)


def _none_negative(shares: Array) -> Array:
    """They still sum to one."""
    return shares if shares.min() >= 0 else shares.clip(0) / shares.clip(0).sum()


def _true(view: View) -> Array:
    return np.array([*view.sample.values["outcome"].values()])


def _recorded(view: View) -> Array:
    records = outcome_record(view.sample)
    total = records.sum(axis=0)
    is_kept = view.sample.variables(recorded=True).is_seen & (total > 0)
    return records / np.where(is_kept, total, np.nan)
