"""The models of the treatment, which every target with arms needs."""

from typing import Any

import numpy as np

from twophase._data.sample import Variables, free_arms
from twophase._nuisance.nuisances import fitted
from twophase._nuisance.requests import Regression
from twophase._targets.base import Models
from twophase._types import Array


class TreatmentModels(Models):
    """Each has a row for every arm, and the rows sum to one."""

    @fitted
    def treatment_imputation(self) -> Array:
        """λ(Z)."""
        sample = self.sample
        if sample.treatment_always_seen:
            return sample.true.arms
        response, rows = free_arms(sample.true.arms), sample.validated
        return self.shares(
            self.on_records(
                "treatment_imputation", "", response, "binomial", rows, names=self._free_names
            )
        )

    @fitted
    def propensity_weighting(self) -> Array:
        """g(X)."""
        return self.propensity(
            "weighting", self.sample.true, self.sample.true.arms, is_weighted=True
        )

    @fitted
    def propensity_imputation(self) -> Array:
        """π(X)."""
        if self.sample.is_complete:
            return self.propensity_weighting
        return self.propensity("imputation", self.sample.true, self.treatment_imputation, False)

    @fitted
    def propensity_naive(self) -> Array:
        recorded = self.sample.recorded
        assert recorded is not None
        return self.propensity("naive", recorded, recorded.arms, is_weighted=False)

    @fitted
    def propensity_scaled(self) -> Array:
        """g as the scores use it: by default, scaled so that each arm's weights sum to the cohort.

        One over a noisy g is too large on average, which would overdo every correction.
        """
        sample, chance = self.sample, self.propensity_weighting
        if (
            self.settings.libraries["propensity"]
            or sample.is_complete
            or not sample.covariates_always_seen
        ):
            return chance
        return chance * self.design.mean(self.treatment_imputation / chance, self.train)[..., None]

    @fitted
    def propensity_given_records(self) -> Array:
        """g on every row: where a covariate is unseen, its regression on Z."""
        if self.sample.covariates_always_seen:
            return self.propensity_scaled
        response, rows = free_arms(self.propensity_weighting), self.sample.validated
        return self._bound(
            self.shares(
                self.on_records(
                    "projection", "propensity", response, "binomial", rows, names=self._free_names
                )
            )
        )

    def propensity(self, label: str, seen: Variables, arms: Array, is_weighted: bool) -> Array:
        request = self.on_covariates(
            "propensity",
            label,
            seen,
            free_arms(arms),
            "binomial",
            is_weighted,
            names=self._free_names,
        )
        return self._bound(self.shares(request))

    def shares(self, request: Regression) -> Array:
        share = self.regress(request)
        if share.shape[-2] == 1:
            return np.concatenate([share, 1 - share], axis=-2)
        share = np.maximum(share, 1e-12)
        return share / share.sum(axis=-2, keepdims=True)

    def on_covariates(
        self,
        library: str,
        label: str,
        seen: Variables,
        response: Array,
        family: str,
        is_weighted: bool,
        **more: Any,
    ) -> Regression:
        """A regression on X: over all rows, or over the validated ones weighted by 1 / κ."""
        if not is_weighted:
            has_gaps = seen is self.sample.recorded and not seen.is_seen.all()
            rows = seen.is_seen if has_gaps else None
            if len(seen.factors) and seen is self.sample.true:
                # Shrunk levels leave some confounding, which the record scores take up.
                more["few"] = []
            return Regression(
                library, label, seen.covariates, seen.factors, response, family, rows, **more
            )
        more |= {
            "weight": 1 / self.sampling_prob[..., None, :],
            "few": self.sample.unseen_covariates,
        }
        return Regression(
            library,
            label,
            seen.covariates,
            seen.factors,
            response,
            family,
            self.sample.validated,
            **more,
        )

    def by_arm(self, seen: Variables) -> dict[str, Any]:
        """Arguments that add the arm to a regression, and predict under each arm."""
        return {"leading": free_arms(seen.arms), "cases": free_arms(np.eye(len(seen.arms))).T}

    @property
    def _free_names(self) -> tuple[str, ...]:
        return ("",) if len(self.target.arm_names) == 2 else self.target.arm_names

    def _bound(self, share: Array) -> Array:
        return np.clip(share, self.settings.propensity_bound, 1 - self.settings.propensity_bound)
