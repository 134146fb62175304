"""The mean outcome under each arm, and the estimands that follow from those means."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, get_args

import numpy as np

from twophase._core.fitter import Fitter
from twophase._core.target import (
    Estimand,
    Moments,
    Needs,
    Predictions,
    Scores,
    Target,
    YesNo,
    column,
)
from twophase._core.views import Model, View, recorded_outcome, true_outcome
from twophase._helpers import as_list, check_choice
from twophase._input.sample import Sample, Variables, arm_names, free_arms
from twophase._targets.aipw import (
    ArmNuisances,
    Response,
    arm_answers,
    arm_moments,
    arm_scores,
    as_shares,
    fit_arms,
    free_names,
)
from twophase._targets.hidden import Coding, with_imputed_fits
from twophase._targets.populations import AMONG_ONE_ARM, Layout, tilt
from twophase._types import Approach, Array, EffectMethod

NO_RISK = 1e-8  # a logistic fit to no events falls below this, but never reaches zero
RATIOS = ("risk_ratio", "odds_ratio")
OF_ONE_ARM = ["mean_treated", "mean_control"]
TWO_ARMS = ["ate", *OF_ONE_ARM, *RATIOS, *AMONG_ONE_ARM]


def _log_odds(risk: Array) -> Array:
    return np.log(risk / (1 - risk))


# Each compares an arm with the reference, and is a difference on this scale.
CONTRASTS: dict[str, Callable[[Array], Array]] = {
    "ate": np.positive,
    "risk_ratio": np.log,
    "odds_ratio": _log_odds,
}


def arm_estimands(name: str, labels: list[Any], is_risk: bool) -> list[Estimand]:
    if name in CONTRASTS:
        contrasts = against_reference(name, CONTRASTS[name], labels)
        return [replace(each, in_range=as_risks) for each in contrasts] if is_risk else contrasts
    arms = enumerate(labels) if name == "mean" else [(OF_ONE_ARM.index(name), None)]
    return [Estimand(name, partial(column, k), label, is_risk) for k, label in arms]


def against_reference(
    name: str, scale: Callable[[Array], Array], labels: list[Any], start: int = 0
) -> list[Estimand]:
    """Compare each arm with the last. Their columns begin at ``start``."""
    last, are_several = start + len(labels) - 1, len(labels) > 2
    return [
        Estimand(
            name,
            partial(_gap, scale, arm, last),
            arm=label if are_several else None,
            is_ratio=name in RATIOS,
            has_null=True,
            is_defined=partial(_are_risks, [arm, last]) if name in RATIOS else None,
        )
        for arm, label in enumerate(labels[:-1], start)
    ]


def _gap(scale: Callable[[Array], Array], one: int, other: int, means: Array) -> Array:
    return scale(means[one]) - scale(means[other])


def as_risks(means: Array) -> Array:
    return means.clip(0, 1)


def _are_risks(arms: list[int], means: Array) -> bool:
    return bool(((means[arms] > NO_RISK) & (means[arms] < 1 - NO_RISK)).all())


class Arms(Target):
    """E[Y(a)] for each arm, in a population."""

    methods: tuple[str, ...] = get_args(EffectMethod)
    late_estimands: tuple[str, ...] = ()  # which are fitted only when they are asked for

    def __init__(self, sample: Sample, estimands: Any, population: str) -> None:
        super().__init__(sample)
        self.labels, self.arm_names = sample.arm_labels, tuple(arm_names(sample.arm_labels))
        self.has_yes_no_outcome, self._population = sample.true.is_binary, population
        if population == "treated" and len(self.labels) > 2:
            raise ValueError(
                "population='treated' needs two arms. For the patients of one arm, name it in "
                "reference= and pass population='control'; or choose 'overlap'."
            )
        if estimands is None:
            left_out = self.late_estimands + RATIOS * (not sample.is_yes_no)
            estimands = [name for name in self._offered() if name not in left_out]
        for name in as_list(estimands) or [estimands]:
            self._check(name, "Each of estimands")
        self.names = list(dict.fromkeys(as_list(estimands)))
        self.planned = ["ate"]
        centres, has_own_arms = self._crude_means(), bool(AMONG_ONE_ARM.keys() & self.names)
        self.layout = Layout(population, len(self.labels), (*centres.values(),), has_own_arms)
        columns = [f"{outcome}{arm}" for outcome in centres for arm in self.arm_names]
        columns[len(self.labels) : len(self.labels)] = self.layout.extra_names
        self.columns = tuple(columns)
        if population != "all":
            self.methods = tuple(name for name in self.methods if name != "tmle")
        # Every pair, so that the choice of reference changes no arm's mean.
        first, second = np.triu_indices(len(self.labels), 1)
        self.contrasts = np.eye(len(self.columns))[first] - np.eye(len(self.columns))[second]

    @property
    def headline(self) -> str:
        return "ate" if "ate" in self.names else self.names[0]

    @property
    def weighted_to(self) -> str:
        """The population for which the weights are checked."""
        own = AMONG_ONE_ARM.get(self.names[0]) if len(self.names) == 1 else None
        return own or self._population

    def with_estimands(self, names: Sequence[str]) -> Self:
        """Ask for these estimands of the same patients."""
        return type(self)(self.sample, names, self._population)

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, ArmNuisances[Model]]:
        sample = self.sample
        true = Response(true_outcome, sample.true.family, is_always_seen=sample.outcome_always_seen)
        recorded = [Response(recorded_outcome, sample.recorded.family)] if sample.recorded else []
        return self._fit_arms(fitter, needs, [true], recorded)

    def scores(self, view: View, nuisances: ArmNuisances[Array]) -> Scores:
        # The naive method, which imputes nothing, reads χ on every row.
        is_cut = view.is_large and nuisances.treatment.imputed is not None
        return arm_scores(
            view, nuisances, self.layout, view.design.known if is_cut else slice(None)
        )

    def moments(self, view: View, nuisances: ArmNuisances[Array]) -> Moments | None:
        if not self.sample.covariates_always_seen:  # λ and μ say nothing of the unseen ones
            return None
        return arm_moments(nuisances, self.layout)

    def binary_parts(self, view: View, nuisances: ArmNuisances[Array]) -> list[YesNo]:
        sample = self.sample
        if not sample.true.is_binary or (sample.outcome_always_seen and not sample.is_complete):
            return []
        is_event = self._outcome(view.sample.true)[view.design.known]
        return arm_answers(view, nuisances, is_event, self.layout)

    def estimands(self, name: str) -> list[Estimand]:
        self._check(name, "estimand")
        if not self.has_columns_for(name):
            raise ValueError(f"The estimand {name!r} was not fitted: add it to estimands=.")
        if name in AMONG_ONE_ARM:
            return [self.layout.effect_among(name)]
        return [*map(self.layout.of_columns, self._of_arm_means(name))]

    def has_columns_for(self, name: str) -> bool:
        return self.layout.has_own_arms or name not in AMONG_ONE_ARM

    def shares_in(self, columns: dict[str, Array]) -> tuple[Any, Any]:
        """λ and g on every row, back from the columns of `predictions`; None if not fitted.

        The imputation approach fits g on all rows, so its g is preferred.
        """

        def read(name: str) -> Array | None:
            keys = [f"{name}_{arm}" if arm else name for arm in free_names(self.sample)]
            return (
                as_shares(np.array([columns[k] for k in keys]), None)
                if keys[0] in columns
                else None
            )

        imputed, on_all_rows = read("treatment_imputation"), read("propensity_imputation")
        return imputed, read("propensity_weighting") if on_all_rows is None else on_all_rows

    def predictions(self, view: View, approach: Approach, nuisances: Any) -> Predictions:
        treatment = nuisances.treatment
        columns = self._shares("treatment_imputation", treatment.imputed)
        columns |= self._outcome_columns(approach, nuisances)
        columns |= self._shares(f"propensity_{approach}", treatment.propensity)
        at_bound = treatment.propensity <= treatment.floor * (1 + 1e-9)
        at_bound &= tilt(self.weighted_to, treatment.propensity) > min(
            2 * treatment.floor.max(), 0.9
        )
        return Predictions(
            columns,
            bounded={f"propensity_{approach}": int(at_bound.any(axis=0).sum())},
            propensity=None if approach == "naive" else treatment.propensity[:, view.design.known],
            floor=tuple(treatment.floor[:, 0].tolist()),
            is_scaled=treatment.scale is not None,
            are_imputed=nuisances.outcomes[0].guess is not None,
        )

    def _fit_arms(
        self, fitter: Fitter, needs: Needs, true: list[Response], recorded: list[Response]
    ) -> dict[Approach, ArmNuisances[Model]]:
        fitted, has_hidden = fit_arms(fitter, needs, true, recorded), self.sample.unseen_covariates
        if "weighting" in fitted and fitter.settings.impute_covariates and has_hidden:
            coding = Coding(fitter.sample, self._outcome, true[0].extra_features)
            fitted["weighting"] = with_imputed_fits(
                fitter, coding, fitted["weighting"], self.layout
            )
        return fitted

    def _outcome(self, seen: Variables) -> Array:
        """The one number that says most of each row's outcome."""
        return seen.outcome

    def _outcome_columns(self, approach: Approach, own: ArmNuisances[Array]) -> dict[str, Array]:
        (outcome,) = own.outcomes
        by_arm = {"outcome_imputation": outcome.imputed, f"outcome_mean_{approach}": outcome.mean}
        return {
            f"{name}_{arm}": row
            for name, values in by_arm.items()
            if values is not None
            for arm, row in zip(self.arm_names, values, strict=True)
        }

    def _shares(self, name: str, values: Array | None) -> dict[str, Array]:
        if values is None:
            return {}
        pairs = zip(free_names(self.sample), free_arms(values), strict=True)
        return {f"{name}_{arm}" if arm else name: row for arm, row in pairs}

    def _crude_means(self) -> dict[str, float]:
        """Roughly each outcome's, by the start of its columns' names."""
        return {"": self.sample.true.outcome[self.sample.validated].mean()}

    def _of_arm_means(self, name: str) -> list[Estimand]:
        return arm_estimands(name, self.labels, self.sample.is_yes_no)

    def _offered(self) -> list[str]:
        if len(self.labels) > 2:
            return ["ate", "mean", *RATIOS]
        return [k for k in TWO_ARMS if self._population == "all" or k not in AMONG_ONE_ARM]

    def _check(self, name: Any, argument: str) -> None:
        if isinstance(name, str) and name in TWO_ARMS and name not in self._offered():
            hint = " For one arm's patients, pass population= and ask for 'ate'." * (
                name in AMONG_ONE_ARM
            )
            raise ValueError(f"{name!r} is not defined here. Choose from {self._offered()}.{hint}")
        check_choice(argument, name, dict.fromkeys([*self._offered(), "mean"]))
        if name in RATIOS and not self.sample.is_yes_no:
            raise ValueError(f"{name!r} needs a binary outcome, coded 0 and 1. Use 'ate'.")
