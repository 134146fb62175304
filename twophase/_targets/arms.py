"""The mean outcome under each arm, and the estimands that follow from those means."""

from collections.abc import Callable
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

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
from twophase._helpers import as_list, check_choice, listed
from twophase._input.cohort import MOST_GROUPS
from twophase._input.frames import Columns
from twophase._input.sample import UNNAMED_ARMS, Sample, Variables, arm_names, free_arms
from twophase._input.values import Variable, answer, are_yes_no, fold
from twophase._targets.aipw import (
    ArmNuisances,
    Response,
    arm_answers,
    arm_moments,
    arm_scores,
    fit_arms,
    free_names,
)
from twophase._targets.confounding import BiasScale
from twophase._targets.hidden import can_impute, with_imputed_fits
from twophase._types import Approach, Array, EffectMethod, Remark

_NO_RISK = 1e-8  # a logistic fit to no events falls below this, but never reaches zero
RATIOS = ("risk_ratio", "odds_ratio")
_OF_ONE_ARM = ["mean_treated", "mean_control"]
AMONG_ONE_ARM = {"att": "Effect on the treated", "atc": "Effect on the controls"}
TWO_ARMS = ["ate", *_OF_ONE_ARM, *RATIOS, *AMONG_ONE_ARM]


def _log_odds(risk: Array) -> Array:
    return np.log(risk / (1 - risk))


# Each compares an arm with the reference: its title, and the scale on which it is a difference.
CONTRASTS: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "ate": ("Average treatment effect", np.positive),
    "risk_ratio": ("Risk ratio", np.log),
    "odds_ratio": ("Odds ratio", _log_odds),
}


def arm_estimands(name: str, labels: list[Any], words: list[str], is_risk: bool) -> list[Estimand]:
    """The score columns are each arm's mean and then, for "att" and "atc", E[Y] and E[A]."""
    if name in CONTRASTS:
        return against_reference(name, *CONTRASTS[name], labels, words)
    mean = "Risk" if is_risk else "Mean"
    if name == "mean":
        return [
            Estimand(name, f"{mean} {if_all_had(words, k)}", partial(column, k), "", label, is_risk)
            for k, label in enumerate(labels)
        ]
    if name in _OF_ONE_ARM:
        arm = _OF_ONE_ARM.index(name)
        measure = f"{mean} {if_all_had(words, arm)}"
        return [Estimand(name, measure, partial(column, arm), is_risk=is_risk)]
    value, measure = partial(_effect_among, name == "att"), AMONG_ONE_ARM[name]
    if words != UNNAMED_ARMS:
        measure = f"Effect on those who had {words[0] if name == 'att' else words[1]}"
    return [Estimand(name, measure, value, has_null=True, is_defined=_has_both_arms)]


def if_all_had(words: list[str], arm: int) -> str:
    if words == UNNAMED_ARMS:
        return f"if {'none' if arm else 'all'} were treated"
    return f"if all had {words[arm]}"


def against_reference(
    name: str,
    measure: str,
    scale: Callable[[Array], Array],
    labels: list[Any],
    words: list[str],
    start: int = 0,
) -> list[Estimand]:
    """Each arm against the last. Their columns begin at ``start``."""
    last, are_several = start + len(labels) - 1, len(labels) > 2
    return [
        Estimand(
            name,
            measure,
            partial(_gap, scale, arm, last),
            detail="" if words == UNNAMED_ARMS else f"{words[arm - start]} against {words[-1]}",
            arm=label if are_several else None,
            is_ratio=name in RATIOS,
            has_null=True,
            is_defined=partial(_are_risks, [arm, last]) if name in RATIOS else None,
        )
        for arm, label in enumerate(labels[:-1], start)
    ]


def _gap(scale: Callable[[Array], Array], one: int, other: int, means: Array) -> Array:
    return scale(means[one]) - scale(means[other])


def _effect_among(is_treated: bool, means: Array) -> Array:
    treated, control, outcome, share = means
    return (outcome - control) / share if is_treated else (treated - outcome) / (1 - share)


def _are_risks(arms: list[int], means: Array) -> bool:
    return bool(((means[arms] > _NO_RISK) & (means[arms] < 1 - _NO_RISK)).all())


def _has_both_arms(means: Array) -> bool:
    return bool(0 < means[-1] < 1)


class Arms(Target):
    """E[Y(a)] for each arm."""

    methods: tuple[str, ...] = get_args(EffectMethod)
    labels: list[Any]
    has_curves = False
    has_bias_bound = True  # or else confounding gets an E-value alone

    def __init__(self, sample: Sample, estimands: Any = None) -> None:
        super().__init__(sample)
        self.labels, self.arm_names = sample.arm_labels, tuple(arm_names(sample.arm_labels))
        self.has_yes_no_outcome = sample.true.is_binary
        if estimands is None:
            estimands = [k for k in self._offered() if sample.true.is_binary or k not in RATIOS]
        for name in as_list(estimands) or [estimands]:
            self._check(name, "Each of estimands")
        self.names = list(dict.fromkeys(as_list(estimands)))
        self.planned = ["ate"]
        self.has_totals = any(name in AMONG_ONE_ARM for name in self.names)
        self.columns = self._columns()
        if self.has_totals and sample.treatment_always_seen:
            self.always_seen = (
                ("treatment", "outcome") if sample.outcome_always_seen else ("treatment",)
            )
        # Every pair, so that the choice of reference changes no arm's mean.
        first, second = np.triu_indices(len(self.labels), 1)
        self.contrasts = np.eye(len(self.columns))[first] - np.eye(len(self.columns))[second]

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, ArmNuisances[Model]]:
        sample = self.sample
        true = Response(true_outcome, sample.true.family, is_always_seen=sample.outcome_always_seen)
        recorded = [Response(recorded_outcome, sample.recorded.family)] if sample.recorded else []
        fitted = fit_arms(fitter, needs, [true], recorded)
        if "weighting" in fitted and can_impute(fitter):
            fitted["weighting"] = with_imputed_fits(fitter, fitted["weighting"])
        return fitted

    def scores(self, view: View, nuisances: ArmNuisances[Array]) -> Scores:
        return arm_scores(view, nuisances, self.has_totals)

    def moments(self, view: View, nuisances: ArmNuisances[Array]) -> Moments | None:
        if not self.sample.covariates_always_seen:  # λ and μ say nothing of the unseen ones
            return None
        return arm_moments(nuisances, self.has_totals)

    def answers(self, view: View, nuisances: ArmNuisances[Array]) -> list[YesNo]:
        if not self.has_yes_no_outcome or self.sample.outcome_always_seen:
            return []
        return arm_answers(view, nuisances, self.has_totals)

    def estimands(self, name: str) -> list[Estimand]:
        self._check(name, "estimand")
        if name in AMONG_ONE_ARM and not self.has_totals:
            raise ValueError(f"The estimand {name!r} was not fitted: add it to estimands=.")
        return arm_estimands(name, self.labels, self.arm_words, self.sample.true.is_binary)

    def predictions(self, view: View, nuisances: dict[Approach, Any]) -> Predictions:
        shown: dict[str, Array] = {}
        bounded, propensity, floor = {}, None, ""
        for approach, own in nuisances.items():
            treatment = own.treatment
            shown |= self._shares("treatment_imputation", treatment.imputed)
            shown |= self._outcome_columns(approach, own)
            shown |= self._shares(f"propensity_{approach}", treatment.propensity)
            at_bound = treatment.propensity <= treatment.floor * (1 + 1e-9)
            bounded[f"propensity_{approach}"] = int(at_bound.any(axis=0).sum())
            if approach != "naive" or not floor:
                floor = self._floor_in_words(treatment.floor[:, 0])
            if approach != "naive":  # that of weighting comes last, and is preferred
                propensity = treatment.propensity[:, view.design.known]
        are_imputed = any(own.guess is not None for own in nuisances.values())
        return Predictions(shown, bounded, propensity, floor, are_imputed)

    def planning_for(self, names: list[str]) -> Target:
        return Target.planning_for(Arms(self.sample, names), names)

    def why_unavailable(self, method: str) -> str:
        if method.endswith("_imputation") and not self.sample.covariates_always_seen:
            return "it needs every covariate on every row"
        return super().why_unavailable(method)

    def check_groups(self, variable: Variable, is_refitted: bool) -> list[Remark]:
        roles, name = self.sample.roles, variable.name
        if name in (*roles.after_baseline, roles.validated):
            raise ValueError(
                f"Column {name!r} depends on treatment or outcome, so its subgroups have no causal "
                "effect to estimate. Choose a baseline column; for the treated, use 'att'."
            )
        if is_refitted or name in roles.covariates or _is_banded_covariate(self.sample, variable):
            return []
        problem = (
            f"Column {name!r} is not a covariate. Its subgroup effects are biased if it predicts "
            "treatment or validation. To be safe, add it to covariates."
        )
        return [Remark(problem)]

    def counted_events(self, seen: Variables) -> Array:
        """The rows whose events the risks count."""
        return seen.outcome == 1

    def bias_scale(self, sample: Sample, arm: int) -> Target:
        """The target that bounds the bias from a missing confounder."""
        return BiasScale(sample, arm)

    def curve_times(self, times: Any, columns: Columns) -> tuple[float, ...]:
        """The caller's times for a curve, checked."""
        raise ValueError("Curves need a time to event. Pass time= and horizon= to estimate.")

    def risks_by(self, times: tuple[float, ...], method: str) -> tuple[Target, list[float]]:
        """The target of the risks by those times, and the times in the order of its columns."""
        raise NotImplementedError

    def aim(self) -> str:
        roles, name = self.sample.roles, self.voice.name
        *others, reference = (self.voice.level(roles.treatment, label) for label in self.labels)
        covariates = listed([*map(name, roles.covariates)] or ["no covariate"])
        is_plain = are_yes_no([*others, reference]) and answer(fold(reference)) == 0
        arms = "" if is_plain else f" ({listed(others)} against {reference})"
        return (
            f"the effect of {name(roles.treatment)}{arms} on "
            f"{self._outcome_in_words()}, adjusting for {covariates}"
        )

    def assumptions(self) -> list[str]:
        return [
            "A causal reading assumes that the covariates hold every confounder, and that each "
            "patient could have been in any arm."
        ]

    def heading(self, measure: str) -> str:
        return f"{measure} of {self.voice.name(self.sample.roles.treatment)} on {self.outcome_name}"

    def axis_label(self, estimand: Estimand) -> str:
        scale = "Risk" if self.sample.true.is_binary else "Mean"
        return {"ate": f"{scale} difference", "mean": scale}.get(estimand.name, estimand.measure)

    def describe_models(self, predictions: Predictions, is_complete_data: bool) -> list[str]:
        sentences = [f"Propensity scores were bounded below at {predictions.floor}."]
        if predictions.are_imputed:
            sentences.append(
                "The propensity and outcome models were fitted on all rows, with the covariates "
                "that only the charts held imputed."
            )
        if is_complete_data:
            sentences.insert(0, "The estimator was augmented inverse probability weighting.")
        return sentences

    def _floor_in_words(self, floor: Array) -> str:
        if np.ptp(floor) == 0:
            return f"{floor[0]:g} for each arm"
        pairs = zip(floor, self.arm_words, strict=True)
        return listed(f"{value:.2g} for the {name} arm" for value, name in pairs)

    def _outcome_in_words(self) -> str:
        return self.outcome_name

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

    def _columns(self) -> tuple[str, ...]:
        return (*self.arm_names, "outcome", "treatment") if self.has_totals else self.arm_names

    def _offered(self) -> list[str]:
        return TWO_ARMS if len(self.labels) == 2 else ["ate", "mean", *RATIOS]

    def _check(self, name: Any, argument: str) -> None:
        if isinstance(name, str) and name in TWO_ARMS and name not in self._offered():
            raise ValueError(f"{name!r} is not defined here. Choose from {self._offered()}.")
        check_choice(argument, name, dict.fromkeys([*self._offered(), "mean"]))
        if name in RATIOS and not self.sample.true.is_binary:
            raise ValueError(f"{name!r} needs a binary outcome, coded 0 and 1. Use 'ate'.")


def _is_banded_covariate(sample: Sample, variable: Variable) -> bool:
    """Whether the levels are disjoint ranges of one covariate."""
    if variable.has_more_levels(MOST_GROUPS):
        return False
    seen = ~variable.gaps
    for values in sample.true.covariates:
        ranges = pd.Series(values[seen]).groupby(variable.codes[seen]).agg(["min", "max"])
        low, high = ranges.sort_values("min").to_numpy().T
        if (low[1:] > high[:-1]).all():
            return True
    return False
