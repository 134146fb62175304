"""The outcome models and the AIPW scores, by the weighting and the imputation approach."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from twophase._data.sample import Variables
from twophase._nuisance.calibration import unshrunk
from twophase._nuisance.nuisances import fitted
from twophase._targets.base import Models
from twophase._targets.treatment_models import TreatmentModels
from twophase._types import Array


def aipw_scores(outcome: Array, arms: Array, mean: Array, propensity: Array, totals: bool) -> Array:
    """χ at this outcome and these arms. At their imputations μ and λ, it is E[χ | Z]."""
    scores = mean + arms * (outcome - mean) / propensity
    if not totals:
        return scores
    every = np.empty((*scores.shape[:-2], 4, scores.shape[-1]))
    every[..., :2, :], every[..., 3, :] = scores, arms[..., 0, :]
    every[..., 2, :] = (arms * outcome).sum(axis=-2)
    return every


class ArmModels(TreatmentModels):
    """For the sample's outcome. A subclass may put another in its place."""

    @property
    def outcome(self) -> Array:
        return self.sample.true.outcome[None]

    @property
    def naive_outcome(self) -> Array:
        assert self.sample.recorded is not None
        return self.sample.recorded.outcome[None]

    @property
    def outcome_always_seen(self) -> bool:
        return self.sample.outcome_always_seen

    @property
    def outcome_guides(self) -> Array:
        """Features beyond Z that help to impute the outcome."""
        return np.empty((0, len(self.sample)))

    def family(self, label: str = "weighting") -> str:
        recorded = self.sample.recorded
        return (recorded if recorded and label == "naive" else self.sample.true).family

    @fitted
    def outcome_imputation(self) -> Array:
        """μ_a(Z)."""
        sample, n_arms = self.sample, len(self.sample.true.arms)
        if self.outcome_always_seen:
            return np.repeat(self.outcome, n_arms, axis=-2)
        problem = ("outcome_imputation", "", self.outcome, self.family(), sample.validated)
        if sample.treatment_always_seen:  # Z holds A, and only a row's own arm is ever used
            request = self.on_records(*problem, leading=self.outcome_guides)
            return np.repeat(self.regress(request), n_arms, axis=-2)
        by_arm = self.by_arm(sample.true)
        by_arm["leading"] = np.vstack([by_arm["leading"], self.outcome_guides])
        return self.regress(self.on_records(*problem, **by_arm))

    @fitted
    def outcome_mean_imputation(self) -> Array:
        """η_a(X) / π_a(X)."""
        if self.sample.is_complete:
            return self.outcome_mean_weighting
        true, share, imputed = self.sample.true, self.treatment_imputation, self.outcome_imputation
        request = self.on_covariates(
            "outcome",
            "imputation",
            true,
            imputed,
            self.family(),
            False,
            names=self.target.arm_names,
        )
        if self.settings.imputation_fit == "ratio":
            return (
                self.regress(replace(request, response=share * imputed))
                / self.propensity_imputation
            )
        return self.regress(replace(request, weight=share))

    @fitted
    def outcome_mean_weighting(self) -> Array:
        """m_a(X)."""
        return self._outcome_mean("weighting", self.sample.true, is_weighted=True)

    @fitted
    def outcome_mean_naive(self) -> Array:
        assert self.sample.recorded is not None
        return self._outcome_mean("naive", self.sample.recorded, is_weighted=False)

    @fitted
    def outcome_mean_given_records(self) -> Array:
        """m on every row: where a covariate is unseen, its regression on Z."""
        sample, mean = self.sample, self.outcome_mean_weighting
        if sample.covariates_always_seen:
            return mean
        return self.regress(
            self.on_records(
                "projection",
                "mean",
                mean,
                self.family(),
                sample.validated,
                names=self.target.arm_names,
            )
        )

    @cached_property
    def complete(self) -> Array:
        return self._at(self.sample.true, self.outcome_mean_weighting, self.propensity_scaled)

    @property
    def complete_imputation(self) -> Array:
        return self._at(self.sample.true, self.outcome_mean_imputation, self.propensity_imputation)

    @cached_property
    def naive(self) -> Array:
        assert self.sample.recorded is not None
        return self._at(self.sample.recorded, self.outcome_mean_naive, self.propensity_naive)

    @cached_property
    def expected(self) -> Array:
        return self._imputed(self.outcome_mean_given_records, self.propensity_given_records)

    @property
    def projection_imputation(self) -> Array:
        return self._imputed(self.outcome_mean_imputation, self.propensity_imputation)

    def plug_in(self, is_imputation: bool = False) -> Array:
        if is_imputation:
            mean, propensity = self.outcome_mean_imputation, self.propensity_imputation
        else:
            mean, propensity = self.outcome_mean_weighting, self.propensity_weighting
        values = aipw_scores(mean, propensity, mean, propensity, self.target.with_totals)
        return self.over_cohort(values, self.sampling_prob)

    def over_cohort(self, values: Array, prob: Array) -> Array:
        """The mean of a function of the covariates, weighted if they are measured in phase two."""
        if self.sample.covariates_always_seen:
            return self.design.mean(values, self.train)
        return self.design.validated_mean(values, prob, self.train)

    def project(
        self, label: str, response: Array, rows: Array | None, weight: Array | None, base: Array
    ) -> Array:
        if not self.target.with_totals:
            return super().project(label, response, rows, weight, base)
        # Y is close to the larger arm's χ. Fitting their difference lets the errors cancel.
        true, mix = self.sample.true, np.eye(len(self.target.columns))
        mix[self.target.columns.index("outcome"), self.target.larger_arm] = -1
        values = np.linalg.inv(mix) @ super().project(
            label, mix @ response, rows, weight, mix @ base
        )
        if self.sample.treatment_always_seen:
            values[..., self.target.columns.index("treatment"), :] = true.arms[0]
        return values

    def moments(self, held_out: Models, is_imputation: bool = False) -> tuple[Array, Array]:
        """From λ, μ and Var(Y | A, Z), which borrow strength where residuals are few."""
        assert isinstance(held_out, ArmModels)
        if is_imputation:
            models = self.outcome_mean_imputation, self.propensity_imputation
        else:
            models = self.outcome_mean_given_records, self.propensity_given_records
        outcome, mean, spread = self.outcome_imputation, self._imputed(*models), held_out.spread
        if self.family() == "binomial":
            risk = self._unshrunk(outcome, held_out)
            spread = np.sqrt(risk * (1 - risk))
        return mean, self._factors(models, mean, spread)

    def _unshrunk(self, risk: Array, held_out: "ArmModels") -> Array:
        """Shrinkage overstates the doubt of near-certain rows. Held-out risks show by how much."""
        if self.settings.cross_fit == "none" or self.outcome_always_seen:
            return risk
        known = self.known[self.design.mass[self.known] > 0]
        predicted = (self.sample.true.arms * held_out.outcome_imputation).sum(axis=0)
        return unshrunk(risk, predicted[known], self.outcome[0, known])

    def planning_moments(self) -> tuple[Array, Array, Array]:
        sample = self.sample
        if not sample.covariates_always_seen:
            return *Models.moments(self, self), self.complete
        mean, factors = self.moments(self, is_imputation=True)
        if sample.true.is_binary and not sample.outcome_always_seen:
            # One imaginary row leans on the proxy, in case the pilot has next to no events.
            recorded = 0.0 if sample.seen_outcome is None else sample.seen_outcome == 1
            doubt = np.sqrt((0.02 + 0.2 * recorded) / len(self.known))
            models = self.outcome_mean_imputation, self.propensity_imputation
            factors = np.concatenate([factors, self._factors(models, mean, doubt)[1::2]])
        return mean, factors, self.complete_imputation

    def _factors(self, models: tuple[Array, Array], mean: Array, spread: Array) -> Array:
        """For each arm: how χ moves if the row is in it, and with its outcome's SD there."""
        outcome, share = self.outcome_imputation, self.treatment_imputation
        totals, factors = self.target.with_totals, []
        for root, arm in zip(np.sqrt(share), np.eye(len(share))[..., None], strict=True):
            centre = aipw_scores(outcome, arm, *models, totals)
            shifted = aipw_scores(outcome + spread, arm, *models, totals)
            factors += [root * (centre - mean), root * (shifted - centre)]
        return np.array(factors)

    @cached_property
    def spread(self) -> Array:
        """The SD of a continuous Y given A and Z."""
        true, imputed = self.sample.true, self.outcome_imputation
        if self.family() == "binomial":
            return np.zeros(())
        residual = (self.outcome[0] - (true.arms * imputed).sum(axis=0))[self.known]
        level = (self.treatment_imputation * imputed).sum(axis=0)
        return np.sqrt(self.smooth_squares(residual**2, level))

    def _outcome_mean(self, label: str, seen: Variables, is_weighted: bool) -> Array:
        return self.regress(
            self.on_covariates(
                "outcome",
                label,
                seen,
                self._outcome_of(seen),
                self.family(label),
                is_weighted,
                **self.by_arm(seen),
            )
        )

    def _outcome_of(self, seen: Variables) -> Array:
        return self.outcome if seen is self.sample.true else self.naive_outcome

    def _at(self, seen: Variables, mean: Array, propensity: Array) -> Array:
        return aipw_scores(
            self._outcome_of(seen), seen.arms, mean, propensity, self.target.with_totals
        )

    def _imputed(self, mean: Array, propensity: Array) -> Array:
        imputed = self.outcome_imputation, self.treatment_imputation
        return aipw_scores(*imputed, mean, propensity, self.target.with_totals)
