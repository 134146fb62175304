"""The estimators of Barnatchez et al. (2025, arXiv:2506.21777), as that paper states them.

Read this module to check `twophase.estimate`, or call it to reproduce the paper. For a real
analysis use `twophase.estimate`: the intervals here are too narrow when few rows are validated.

X, A and Y are the covariates, the treatment and the outcome. Z is all that is seen on every row.
R is 1 on a validated row, and κ = P(R = 1 | Z). The mean outcome in arm a is ψ_a = E[Y(a)].
An array of shape (2, n) has a row for each arm: a = 0, then a = 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri

from superlearn import GAM, GLM, SuperLearnerRegressor

__all__ = ["estimate"]

_Array: TypeAlias = NDArray[Any]
_Family: TypeAlias = Literal["gaussian", "binomial"]

_DELTA = 0.01  # the ensemble's δ
_TINY = 1e-9  # the paper bounds no fitted probability; this only keeps 1/p and logit p finite
_LEAST_VALIDATED = 20


def estimate(
    X: ArrayLike,
    A: ArrayLike,
    Y: ArrayLike,
    A_star: ArrayLike | None,
    Y_star: ArrayLike | None,
    kappa: ArrayLike | None,
    learners: Sequence[Any] | None = None,
    *,
    refine_sampling: bool = False,
    level: float = 0.95,
    random_state: int = 0,
) -> pd.DataFrame:
    """Estimate the average treatment effect, ψ_1 − ψ_0, by each of the paper's estimators.

    Each has influence values D_a, from models fitted without cross-fitting. Its standard error is
    sd(D_1 − D_0) / √n, and its interval is Wald's.

    Parameters
    ----------
    X : array of shape (n, p) or (n,)
        The covariates, as numbers, seen on every row. All arrays are matched by position.
    A, Y : arrays of shape (n,)
        The true treatment, 0 or 1, and the true outcome, 0/1 or continuous. They are NaN where a
        row is not validated. Either may be seen on every row, and is then part of Z.
    A_star, Y_star : arrays of shape (n,), or None
        Their error-prone records, seen on every row; None if there is no such record.
    kappa : array of shape (n,), float or None
        Each row's probability of being validated. None estimates it by the super learner.
    learners : list of estimators, optional
        The library of every super learner. By default the paper's: a GLM, a GLM with pairwise
        interactions, and a GAM.
    refine_sampling : bool, default False
        Adjust the given ``kappa`` by a logistic regression on Z, with its logit as offset.
    level : float, default 0.95
        The confidence level.
    random_state : int, default 0
        Seeds the super learners' folds.

    Returns
    -------
    DataFrame
        Its rows are onestep_imputation, onestep_weighting, eem, tmle and ensemble. Its columns
        are estimate, se, ci_low and ci_high.

    Raises
    ------
    ValueError
        For arrays that cannot be used. The message names the cause and a remedy.

    Examples
    --------
    >>> from twophase.datasets import paper_simulation
    >>> d = paper_simulation(n=1000, validated_share=0.3).data
    >>> table = estimate(d[["x1", "x2", "x3"]], d.a, d.y, d.a_star, d.y_star, d.kappa)
    >>> table.index.tolist()
    ['onestep_imputation', 'onestep_weighting', 'eem', 'tmle', 'ensemble']
    >>> table.loc["tmle"].index.tolist()
    ['estimate', 'se', 'ci_low', 'ci_high']
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if refine_sampling and kappa is None:
        raise ValueError("refine_sampling adjusts a known kappa. Give kappa, or leave it out.")
    if learners is not None and not (isinstance(learners, list | tuple) and learners):
        raise ValueError("learners must be a list, such as [GLM()], or None for the paper's three.")
    _check_indexes(X, A, Y, A_star, Y_star, kappa)
    s = _read_sample(X, A, Y, A_star, Y_star)
    library = [GLM(), GLM(interactions=True), GAM()] if learners is None else learners
    fit = _Regression(library, random_state)
    prob = _fit_kappa(s, fit) if kappa is None else _read_kappa(kappa, s.R)
    if refine_sampling:
        prob = _refine_kappa(s, prob)

    D = {"onestep_imputation": _onestep_imputation(s, fit, prob)}
    m, g = _weighted_models(s, fit, prob)
    chi, plug_in = _score(s.A, s.Y, m, g), m.mean(axis=1, keepdims=True)
    phi = np.array([fit(chi_a, s.Z, "gaussian", weight=s.R) for chi_a in chi])  # E[χ_a | Z, R = 1]
    D["onestep_weighting"] = _corrected(chi, phi, s.R, prob)
    D["eem"] = _eem(s, fit, prob, chi, plug_in)
    D["tmle"] = _tmle(s, prob, m, g, phi - plug_in)
    D["ensemble"] = _ensemble(D["onestep_imputation"], D["eem"])

    contrasts = pd.DataFrame({method: D_a[1] - D_a[0] for method, D_a in D.items()})
    ate, se, z = contrasts.mean(), contrasts.sem(), ndtri((1 + level) / 2)
    columns = {"estimate": ate, "se": se, "ci_low": ate - z * se, "ci_high": ate + z * se}
    return pd.DataFrame(columns).rename_axis("method")


@dataclass(frozen=True)
class _Sample:
    """The checked arrays. An unseen A or Y is stored as 0, and only ever has a weight of 0."""

    X: _Array  # (n, p)
    Z: _Array  # (n, q)
    R: _Array  # (n,), boolean
    A: _Array  # (2, n): 1(A = a)
    Y: _Array  # (n,)
    A_in_Z: bool
    Y_in_Z: bool
    family: _Family  # of Y


@dataclass(frozen=True)
class _Regression:
    """Regress y (n,) on x (n, k) by a super learner, which ignores the rows of weight 0."""

    learners: Sequence[Any]
    seed: int

    def __call__(self, y: _Array, x: _Array, family: _Family, weight: Any = None) -> _Array:
        """Predict every row: (n,)."""
        return self._stack(family).fit(x, y, sample_weight=weight).predict(x)

    def by_arm(self, s: _Sample, x: _Array, weight: _Array) -> _Array:
        """Regress Y on A and x, and predict every row at A = 0 and at A = 1: (2, n)."""
        stack = self._stack(s.family).fit(np.column_stack([s.A[1], x]), s.Y, sample_weight=weight)
        return np.array([stack.predict(np.insert(x, 0, a, axis=1)) for a in (0, 1)])

    def _stack(self, family: _Family) -> SuperLearnerRegressor:
        return SuperLearnerRegressor(
            list(self.learners), family=family, random_state=self.seed, progress=False
        )


# The estimators. Each returns D, of shape (2, n): the estimate of ψ_a plus its influence values.


def _score(A: _Array, Y: _Array, m: _Array, g: _Array) -> _Array:
    """Compute the AIPW score, whose mean would estimate ψ_a if every row were validated.

    χ_a = m_a + 1(A = a) (Y − m_a) / g_a
    """
    return m + A * (Y - m) / g


def _corrected(chi: _Array, phi: _Array, R: _Array, kappa: _Array) -> _Array:
    """Correct φ, a prediction of χ from Z, by its errors on the validated rows.

    D_a = φ_a + (R / κ) (χ_a − φ_a)

    The mean of D_a is a one-step estimate: the plug-in, added and subtracted, has cancelled.
    """
    return phi + R / kappa * (chi - phi)


def _onestep_imputation(s: _Sample, fit: _Regression, kappa: _Array) -> _Array:
    """Approach 1: impute A and Y from Z, and fit the models of X on all rows.

    λ_a = P(A = a | Z),  μ_a = E[Y | A = a, Z]              on validated rows
    π_a = E[λ_a | X],    η_a = E[λ_a μ_a | X]               on all rows
    g_a = π_a,  m_a = η_a / π_a,  φ_a = m_a + λ_a (μ_a − m_a) / g_a
    """
    treated = s.A[1] if s.A_in_Z else fit(s.A[1], s.Z, "binomial", weight=s.R)
    lam = np.array([1 - treated, treated])
    if s.Y_in_Z:
        mu = s.Y
    elif s.A_in_Z:  # λ_a is 0 outside a row's own arm, so μ_a is needed only there
        mu = fit(s.Y, s.Z, s.family, weight=s.R)
    else:
        mu = fit.by_arm(s, s.Z, weight=s.R)
    pi = _both_arms(fit(treated, s.X, "binomial"))
    m = np.array([fit(product, s.X, s.family) for product in lam * mu]) / pi
    return _corrected(_score(s.A, s.Y, m, pi), _score(lam, mu, m, pi), s.R, kappa)


def _weighted_models(s: _Sample, fit: _Regression, kappa: _Array) -> tuple[_Array, _Array]:
    """Approach 2: fit m and g, each (2, n), on validated rows that stand for the whole cohort.

    m_a = E[Y | A = a, X],  g_a = P(A = a | X)              with weights R / κ
    """
    weight = s.R / kappa
    return fit.by_arm(s, s.X, weight), _both_arms(fit(s.A[1], s.X, "binomial", weight))


def _eem(s: _Sample, fit: _Regression, kappa: _Array, chi: _Array, plug_in: _Array) -> _Array:
    """Empirical efficiency maximisation: Approach 2 with the φ that gives D the least variance.

    φ_a minimises Σ [(R / κ) χ_a − c φ_a]², where c = R / κ − 1 and χ_a is centred at the plug-in.

    That is a regression of (R / κ) χ_a / c on Z, over all rows, with weights c². A row with κ = 1
    has c = 0: it has no weight, and its D does not depend on φ.
    """
    c, phi = s.R / kappa - 1, np.zeros_like(chi)
    if c.any():
        response = s.R / kappa * (chi - plug_in) / np.where(c == 0, np.inf, c)
        phi = np.array([fit(y_a, s.Z, "gaussian", weight=c**2) for y_a in response])
    return _corrected(chi, plug_in + phi, s.R, kappa)


def _tmle(s: _Sample, kappa: _Array, m: _Array, g: _Array, phi: _Array) -> _Array:
    """Targeted maximum likelihood: update κ and then m_a, once, and average the updated m_a.

    logit κ*   = logit κ + ζ φ_a / κ                        φ_a centred at the plug-in
    logit m_a* = logit m_a + ε 1(A = a) / g_a               weights R / κ*; Y scaled to [0, 1]
    ψ_a = mean of m_a* at A = a,   influence = (R / κ*) (χ_a* − ψ_a) − (R / κ* − 1) φ_a

    One round does not bring the mean of the influence values to 0, so they are centred here.
    """
    low, span = s.Y[s.R].min(), np.ptp(s.Y[s.R])
    scaled_y, scaled_m = (s.Y - low) / span, ((m - low) / span).clip(_TINY, 1 - _TINY)
    D = np.empty_like(m)
    for a in (0, 1):
        kappa_star = _fluctuate(kappa, phi[a] / kappa, s.R, weight=1.0)
        weight = s.R / kappa_star.clip(_TINY)
        m_star = low + span * _fluctuate(scaled_m[a], 1 / g[a], scaled_y, weight * s.A[a])
        psi = m_star.mean()
        influence = weight * (_score(s.A[a], s.Y, m_star, g[a]) - psi) - (weight - 1) * phi[a]
        D[a] = psi + influence - influence.mean()
    return D


def _fluctuate(p: _Array, h: _Array, y: _Array, weight: _Array | float) -> _Array:
    """Update p (n,) by a logistic regression of y on h, with offset logit p and no intercept.

    p* = expit(logit p + t h), where t solves the score equation Σ weight · h (y − p*) = 0.

    The score falls as t rises, so a wide bracket holds the root. A p of 1 stays 1.
    """
    offset, h = logit(p), h / (np.abs(h).max() or 1.0)

    def score(t: float) -> float:
        return np.sum(weight * h * (y - expit(offset + t * h)))

    return expit(offset + brentq(score, -1e15, 1e15, xtol=1e-20, maxiter=1000) * h)


def _ensemble(D1: _Array, D2: _Array) -> _Array:
    """Average Approach 1 and EEM, with the weight that gives each arm the least variance.

    D = w D₁ + (1 − w) D₂,   w = (V₂ − C + δV) / (V − 2C + 2δV), held within [0, 1]

    V₁ and V₂ are their variances, V is the sum, and C is the covariance. The two estimators agree
    in large samples, where δ keeps w from being 0 / 0.
    """
    w = np.full((2, 1), 0.5)
    for a in (0, 1):
        (V1, C), (_, V2) = np.cov(D1[a], D2[a])
        if V := V1 + V2:
            w[a] = np.clip((V2 - C + _DELTA * V) / (V - 2 * C + 2 * _DELTA * V), 0, 1)
    return w * D1 + (1 - w) * D2


def _fit_kappa(s: _Sample, fit: _Regression) -> _Array:
    """Estimate κ = P(R = 1 | Z), on all rows: (n,)."""
    R = 1.0 * s.R
    return R if R.all() else fit(R, s.Z, "binomial").clip(_TINY, 1 - _TINY)


def _refine_kappa(s: _Sample, kappa: _Array) -> _Array:
    """Fit logit κ' = logit κ + α + Zβ where κ < 1. It corrects the draw's chance imbalance in Z."""
    refined, rows = kappa.copy(), kappa < 1
    if rows.any():
        Z, offset = s.Z[rows], logit(kappa[rows])
        model = GLM(family="binomial").fit(Z, 1.0 * s.R[rows], offset=offset)
        refined[rows] = model.predict(Z, offset=offset).clip(_TINY, 1 - _TINY)
    return refined


def _both_arms(p: _Array) -> _Array:
    """Stack 1 − p and p: (2, n)."""
    return np.array([1 - p, p]).clip(_TINY, 1 - _TINY)


# Reading the arrays. No statistics follow.


def _check_indexes(*arrays: Any) -> None:
    """Refuse pandas objects whose labels and positions would pair the rows differently."""
    indexes = [v.index for v in arrays if isinstance(v, pd.Series | pd.DataFrame)]
    if any(len(i) == len(indexes[0]) and not i.equals(indexes[0]) for i in indexes):
        raise ValueError("The arrays have different indexes. Align them, or pass numpy arrays.")


def _read_sample(X: Any, A: Any, Y: Any, A_star: Any, Y_star: Any) -> _Sample:
    """Check the arrays, find the validated rows, and gather Z."""
    x = _read("X", X)
    a, y = (_read(name, v, len(x), has_gaps=True)[:, 0] for name, v in (("A", A), ("Y", Y)))
    records = {"A_star": A_star, "Y_star": Y_star}
    Z = [x, *(_read(name, v, len(x)) for name, v in records.items() if v is not None)]
    has_a, has_y = ~np.isnan(a), ~np.isnan(y)
    Z += [v for v in (a, y) if not np.isnan(v).any()]
    R = has_a & has_y
    _refuse(has_a & (a != 0) & (a != 1), "A is not 0 or 1", "Code it so, with NaN where unknown")
    if not (has_a.all() or has_y.all()):
        _refuse(has_a != has_y, "Only one of A and Y is NaN", "Set both to NaN there")
    arms = np.array([a == 0, a == 1], dtype=float)
    if R.sum() < _LEAST_VALIDATED or (arms @ R).min() < 2:
        raise ValueError(
            f"Too few rows are validated: {arms[0] @ R:.0f} with A = 0 and {arms[1] @ R:.0f} with "
            f"A = 1. Validate at least {_LEAST_VALIDATED}, with 2 or more in each arm."
        )
    if np.ptp(y[R]) == 0:
        raise ValueError("Y is the same on every validated row. Validate rows in which it differs.")
    family: _Family = "binomial" if np.isin(y[has_y], (0, 1)).all() else "gaussian"
    A_in_Z, Y_in_Z = bool(has_a.all()), bool(has_y.all())
    return _Sample(x, np.column_stack(Z), R, arms, np.nan_to_num(y), A_in_Z, Y_in_Z, family)


def _read_kappa(kappa: Any, R: _Array) -> _Array:
    """Check the given probabilities against the validated rows: (n,)."""
    prob = _read("kappa", np.full(len(R), kappa) if np.ndim(kappa) == 0 else kappa, len(R))[:, 0]
    remedy = "Give each row's probability of being validated, or None to estimate it"
    _refuse((prob <= 0) | (prob > 1), "kappa is outside (0, 1]", remedy)
    _refuse((prob == 1) & ~R, "kappa is 1, but A or Y is NaN,", remedy)
    _refuse((prob < 1) & R.all(), "Every row is validated, but kappa is under 1", remedy)
    if abs(R.sum() - prob.sum()) > 6 * np.sqrt(prob @ (1 - prob)) + 1:  # far beyond chance
        raise ValueError(
            f"kappa implies {prob.sum():.0f} validated rows, but A and Y are known on {R.sum()}. "
            f"{remedy}; and keep NaN in the rows that were not validated."
        )
    return prob


def _read(name: str, values: Any, n: int | None = None, has_gaps: bool = False) -> _Array:
    """Copy one argument into floats: (n, 1), or (n, p) for X, which sets n."""
    shape = np.shape(values)
    if n is None and (len(shape) not in (1, 2) or 0 in shape):
        raise ValueError(f"X has shape {shape}. Give a row for each subject, and a column or more.")
    if n is not None and shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} has shape {shape}, but X has {n} rows. Give one value for each.")
    columns = [column for _, column in pd.DataFrame(values).items()]
    numeric = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
    if {pd.api.types.infer_dtype(column) for column in columns} - numeric:
        raise ValueError(
            f"{name} holds text, dates or categories. Give numbers, as from pandas.get_dummies."
        )
    array = np.column_stack([column.to_numpy(float, na_value=np.nan) for column in columns])
    _refuse(np.isinf(array).any(axis=1), f"{name} is infinite", "Correct those values")
    if not has_gaps:
        _refuse(np.isnan(array).any(axis=1), f"{name} is NaN", "Fill it in: every row needs it")
    return array


def _refuse(rows: _Array, cause: str, remedy: str) -> None:
    """Raise if any of the rows (n,) is marked."""
    if rows.any():
        where = f"on {rows.sum()} of {len(rows)} rows, first at position {rows.argmax()}"
        raise ValueError(f"{cause} {where}. {remedy}.")
