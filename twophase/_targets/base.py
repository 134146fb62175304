"""What a target must say: its score columns, their contrasts, and how to compute χ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from superlearn import GAM, Mean, fit_stacks
from twophase._data.sample import Sample
from twophase._nuisance.engine import Engine
from twophase._nuisance.nuisances import Nuisances, fitted
from twophase._nuisance.requests import Regression
from twophase._types import Array

_ROWS_FOR_WEIGHTS = 10


@dataclass(frozen=True)
class Estimand:
    """A function of the means of the score columns. A ratio's ``value`` is its logarithm."""

    name: str
    title: str
    value: Callable[[Array], Any]
    arm: Any = None
    is_risk: bool = False
    is_defined: Callable[[Array], bool] | None = None
    is_term: bool = False

    @property
    def is_ratio(self) -> bool:
        return not self.is_term and is_ratio(self.name)

    def linearise(self, means: Array) -> tuple[float, Array]:
        """The value and its gradient, by the complex step, which is exact to rounding."""
        if np.isnan(means).any() or (self.is_defined and not self.is_defined(means)):
            return np.nan, np.full(len(means), np.nan)
        stepped = self.value(means[:, None] + 1e-100j * np.eye(len(means)))
        return float(self.value(means)), stepped.imag * 1e100


def column(position: int, means: Array) -> Array:
    return means[position]


def has_null(name: str) -> bool:
    """Whether an estimand compares arms."""
    return not name.startswith("mean") and name != "rmst"


def is_ratio(name: str) -> bool:
    return name in ("risk_ratio", "odds_ratio")


class Target:
    """A quantity that is a smooth function of the means of some complete-data scores.

    ``columns`` names the scores, and ``names`` the estimands that were asked for. ``contrasts``
    are the combinations of columns that matter most: the ensemble and raking serve them.
    ``planned`` are the estimands that a wave is planned for by default.
    """

    methods: tuple[str, ...]
    columns: tuple[str, ...]
    names: list[str]
    planned: list[str]
    contrasts: Array
    unseen_errors = 0.0  # how many wrong rows the variance allows for, beyond those seen

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def estimands(self, name: str) -> list[Estimand]:
        """The estimands of this name, one for each arm that has it; an error if there is none."""
        raise NotImplementedError

    def planning_for(self, names: list[str]) -> "Target":
        """The same target, with the columns that these estimands need."""
        return self

    def models(self, engine: Engine) -> "Models":
        raise NotImplementedError

    def why_unavailable(self, method: str) -> str:
        if method == "naive" and self.sample.recorded is None:
            lacking = [k for k in self.sample.phase_two if k not in self.sample.roles.proxies]
            need = "it needs a proxy, and one that varies, for every variable measured in phase two"
            return f"{need}, and there is none for {lacking}" if lacking else need
        return ""

    def why_unknown(self, rows: Array) -> str:
        """Why these rows cannot tell of the target, though each arm has validated ones."""
        return ""

    def problems(self) -> list[str]:
        return []

    @property
    def has_variance(self) -> bool:
        """With no event, a variance of zero would be a false claim."""
        return self.sample.true.outcome_varies


class Models(Nuisances):
    """A target's scores, with a row for each of its columns, and their projections on Z."""

    def __init__(self, engine: Engine, target: Any) -> None:
        super().__init__(engine)
        self.target = target

    @fitted
    def complete(self) -> Array:
        """χ, which is NaN on rows that are not validated."""
        raise NotImplementedError

    @fitted
    def naive(self) -> Array:
        """χ for the records, as if they were true."""
        raise NotImplementedError

    @fitted
    def expected(self) -> Array:
        """A guess at χ from Z. The default projection learns only what it misses."""
        return np.zeros((len(self.target.columns), 1))

    def plug_in(self) -> Array:
        """What the models alone give for the means, on each training set."""
        return self.design.validated_mean(self.complete, self.sampling_prob, self.train)

    def complete_at(self, prob: Array) -> Array:
        """χ when the validated rows are weighted by one over ``prob``."""
        return self.complete

    def leverage(self, prob: Array) -> Array | float:
        """How far each validated row pulls its own χ, where no cross-fitting undoes that."""
        return 0.0

    def moments(self, held_out: "Models", is_imputation: bool = False) -> tuple[Array, Array]:
        """The mean of χ given Z, and factors whose outer products sum to its variance.

        Unless a target knows better, these come from held-out residuals.
        """
        known = self.known
        residual = (held_out.complete - held_out.projection_eem)[:, known]
        sizes = _squared_distances(self.target.contrasts @ residual)
        spread = np.sqrt(
            self.smooth_squares(sizes, self.sample.phase_one[self.sample.record_columns])
        )
        total = max(spread[known] @ spread[known], 1e-300)
        values, vectors = np.linalg.eigh(residual @ residual.T / total)
        return self.projection_eem, (vectors * np.sqrt(np.abs(values))).T[..., None] * spread

    def planning_moments(self) -> tuple[Array, Array, Array]:
        """The moments for planning a wave, and the χ that they describe."""
        return *self.moments(self), self.complete

    def smooth_squares(self, squares: Array, guides: Array) -> Array:
        """Squared residuals of the validated rows, regressed on a few guides and on κ."""
        known = self.known
        if not squares.any():
            return np.zeros(len(self.sample))
        features = np.vstack([guides, np.log(self.sampling_prob)]).T
        features = np.clip(features, features[known].min(axis=0), features[known].max(axis=0))
        scaled = squares / squares.mean()
        stacks = fit_stacks(
            [Mean(), GAM(alpha=scaled.var(), lam=10 * scaled.var())],
            features[known],
            scaled,
            folds=self.design.folds(np.zeros(len(self.sample)), 5, self.engine.seed, known),
            family="poisson",
        )
        return squares.mean() * stacks.predict(features)[:, 0]

    @fitted
    def projection_weighting(self) -> Array:
        """φ(Z), by regressing χ on Z among the validated rows."""
        return self._project_residual("weighting", None)

    @fitted
    def projection_eem(self) -> Array:
        """φ(Z), chosen to minimise the variance of D."""
        validated, prob = self.sample.validated, self.sampling_prob[..., None, :]
        if self.sample.is_complete:
            return self.complete
        if self.settings.eem_fit == "validated":
            weight = (1 - prob) / prob**2
            is_enough = np.count_nonzero(weight[..., validated], axis=-1).min() > _ROWS_FOR_WEIGHTS
            return self._project_residual("eem", weight if is_enough else None)
        centre = self.plug_in()[..., None]
        surplus = np.where(validated, 1 / prob - 1, -1.0)
        informative = validated & (surplus > 1e-8)
        response = np.where(informative, (self.complete - centre) / np.maximum(1 - prob, 1e-9), 0.0)
        weight = np.where(informative | ~validated, surplus**2, 0.0)
        return self.project("eem", response, None, weight, centre)

    def project(
        self, label: str, response: Array, rows: Array | None, weight: Array | None, base: Array
    ) -> Array:
        """``base`` plus the regression of ``response`` on Z."""
        return self.regress(
            self.on_records(
                "projection",
                label,
                response,
                "gaussian",
                rows,
                names=self.target.columns,
                weight=weight,
                base=base,
            )
        )

    def on_records(
        self,
        library: str,
        label: str,
        response: Array,
        family: str,
        rows: Array | None,
        **more: Any,
    ) -> Regression:
        """A regression on Z."""
        few = None if rows is None else self.sample.record_columns
        return Regression(
            library,
            label,
            self.sample.phase_one,
            self.sample.phase_one_factors,
            response,
            family,
            rows,
            few=few,
            **more,
        )

    def _project_residual(self, label: str, weight: Array | None) -> Array:
        if self.sample.is_complete:
            return self.complete
        is_default = self.settings.libraries["projection"] is None
        base = self.expected if is_default else np.zeros((len(self.target.columns), 1))
        return self.project(label, self.complete - base, self.sample.validated, weight, base)


def _squared_distances(residual: Array) -> Array:
    """Mahalanobis's, from zero and with a mean of one. No unit or origin of a term changes them."""
    standard = residual / np.sqrt(np.maximum((residual**2).sum(axis=1, keepdims=True), 1e-300))
    sizes, directions = np.linalg.eigh(standard @ standard.T)
    is_real = sizes > 1e-12 * max(sizes.max(), 1e-300)
    whitened = (directions[:, is_real] / np.sqrt(sizes[is_real])).T @ standard
    return (whitened**2).sum(axis=0) * residual.shape[1] / max(is_real.sum(), 1)
