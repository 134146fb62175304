"""The estimators. Each takes the design, κ and the scores, whose guess is the φ that it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.optimize import brentq, root
from scipy.special import expit, logit

from twophase._core.correction import Corrected, Line, Result, correct, without_gaps
from twophase._core.target import OutcomeModel, Scores
from twophase._input.design import Design
from twophase._input.sample import is_binary
from twophase._types import Approach, Array

_PARTLY_RAKED = (
    "No moderate weights match all of the cohort's totals, so 'raking' matched only some of them. "
    "The sample is small for the model, and the estimate is less precise for it."
)
_MOST_TILT = 5.0  # of a log weight; beyond it, raking in effect deletes charts
_MAX_ROUNDS = 50
_NEGLIGIBLE = 1e-3  # of a standard error
_EDGE = 1e-5  # keeps logits finite


@dataclass(frozen=True)
class Method:
    """``projection`` is the second-stage fit that turns the target's guess into φ, if any."""

    approach: Approach
    projection: Literal["weighting", "eem"] | None
    correct: Callable[[Design, Array, Scores], Result]

    @property
    def is_plug_in(self) -> bool:
        return self.correct is _plug_in

    @property
    def has_phase_two_variance(self) -> bool:
        return self.correct not in (_naive, _plug_in)


def _one_step(design: Design, prob: Array, scores: Scores) -> Result:
    assert scores.guess is not None
    corrected = correct(design, prob, scores.chi, scores.guess)
    return Result(corrected.mean(design), corrected)


def _plug_in(design: Design, prob: Array, scores: Scores) -> Result:
    assert scores.plug_in is not None
    return Result(scores.plug_in, None)


def _naive(design: Design, prob: Array, scores: Scores) -> Result:
    """Rows with a gap in a record are left out, as a naive analyst would leave them."""
    has_gaps = np.isnan(scores.chi.sum())
    values = without_gaps(design, scores.chi) if has_gaps else scores.chi
    corrected = correct(design, np.broadcast_to(1.0, len(design)), values, values)
    corrected = replace(corrected, recorded=scores.chi if has_gaps else None)
    return Result(corrected.mean(design), corrected)


def _ipw(design: Design, prob: Array, scores: Scores) -> Result:
    mean = design.validated_mean(scores.chi, prob)
    corrected = replace(correct(design, prob, scores.chi, mean[:, None]), is_weighted_mean=True)
    return Result(corrected.mean(design), corrected, leverage=scores.leverage)


def _raking(design: Design, prob: Array, scores: Scores) -> Result:
    """The weighted mean of χ. Its φ is the regression on what the weights are calibrated to."""
    assert scores.guess is not None
    guess, known = scores.guess[: scores.n_main], design.known
    if scores.unknown is not None and scores.unknown.any():  # only rounding makes those vary
        guess = np.where(scores.unknown[:, None], 0.0, guess)
    controls, centre, scale = controls_from(design, guess)
    raked, matched = rake(design, prob, controls)
    controls = controls[np.ix_(matched, known)]
    if scores.reweighted:
        scores = scores.reweighted(raked)
    root, chi = np.sqrt(design.mass[known] / raked[known]), design.on_known(scores.chi)
    weighted = (root * controls).T
    solver = np.linalg.pinv(weighted, 1e-8)
    slopes = np.zeros((len(chi), 1 + len(guess)))
    slopes[:, matched] = (solver @ (root * chi).T).T
    line = Line(slopes[:, :1], slopes[:, 1:] * scale, centre[:, None])
    # The tilt holds for validated rows. On an unusual other row it could be any size at all.
    corrected = Corrected(guess, chi - line.at(guess[:, known]), 1 / raked[known], prob, line=line)
    leverage = np.einsum("ij,ji->i", weighted, solver) * np.maximum(1 - prob[known], 0)
    problem = _PARTLY_RAKED if len(matched) <= len(guess) else ""
    return Result(corrected.mean(design), corrected, problem, np.maximum(leverage, scores.leverage))


def rake(design: Design, prob: Array, controls: Array) -> tuple[Array, Array]:
    """One over the calibrated weights, and the positions of the controls whose totals they match.

    If no weights match all, those that rest on the fewest rows go first. The constant stays.
    """
    matched = np.arange(len(controls))
    while (raked := _raked_prob(design, prob, controls)) is None:
        if len(controls) == 1:
            return prob, matched
        squares = controls[1:] ** 2
        kurtosis = design.mean(squares**2) / np.maximum(design.mean(squares) ** 2, 1e-300)
        kept = [0, *(1 + np.argsort(kurtosis, kind="stable")[: 2 * len(kurtosis) // 3])]
        controls, matched = controls[kept], matched[kept]
    return raked, matched


def _raked_prob(design: Design, prob: Array, controls: Array) -> Array | None:
    """One over the calibrated weights, or None if no moderate weights match the totals.

    Rows sampled with certainty keep the weight one.
    """
    free = (prob < 1) | ~design.validated
    if not (design.mass * free).any():
        return prob
    share, rows = design.share(free), design.validated & free
    sizes, directions = np.linalg.eigh((controls * share) @ controls.T)
    is_real = sizes > 1e-14 * sizes.max()
    rotation = (directions[:, is_real] / np.sqrt(sizes[is_real])).T
    sampled, weight = rotation @ controls[:, rows], share[rows] / prob[rows]
    goal = rotation @ (controls @ share)

    def shortfall(tilt: Array) -> tuple[Array, Array]:
        tilted = sampled * (weight * np.exp(np.minimum(tilt @ sampled, 50)))
        return tilted.sum(axis=1) - goal, tilted @ sampled.T

    solution = root(shortfall, np.zeros(len(goal)), jac=True, method="lm")
    if np.abs(solution.fun).max() > 1e-7 or np.abs(solution.x @ sampled).max() > _MOST_TILT:
        return None
    return np.where(free, prob * np.exp(-np.clip(solution.x @ rotation @ controls, -50, 50)), prob)


def controls_from(design: Design, predicted: Array) -> tuple[Array, Array, Array]:
    """A constant, and each row of ``predicted`` centred and scaled; zero if it does not vary.

    The centres and the scales are returned too.
    """
    centre = design.mean(predicted)
    size = np.maximum(predicted.max(axis=1) - centre, centre - predicted.min(axis=1))
    scale = 1 / np.where(size > 1e-12 * abs(centre), size, np.inf)
    controls = np.ones((1 + len(predicted), len(design)))
    np.subtract(predicted, centre[:, None], out=controls[1:])
    controls[1:] *= scale[:, None]
    return controls, centre, scale


def tmle(design: Design, prob: Array, scores: Scores) -> Result:
    """Columns that are no arm's mean, such as E[Y], keep their one-step estimates."""
    model, projection = scores.outcome_model, scores.guess
    assert model is not None
    assert projection is not None
    one_step = correct(design, prob, scores.chi, projection)
    means, residual, n_arms = one_step.mean(design), one_step.residual, len(model.arms)
    weight, problem = np.tile(one_step.weight, (len(means), 1)), ""
    moved = np.empty((n_arms, len(design)))
    for k in range(n_arms):
        arm = _target(_Arm(design, prob, model, k, projection[k]))
        means[k], moved[k], residual[k] = arm.estimate, arm.projection, arm.residual
        weight[k] = 1 / arm.prob[design.known]
        if not arm.is_solved:
            problem = "TMLE did not solve its score equation, so its interval is unreliable."
        del arm  # before the next one takes as much room
    rest = projection[n_arms:] if len(projection) > n_arms else None
    return Result(means, Corrected(moved, residual, weight, prob, rest=rest), problem)


@dataclass(frozen=True)
class _Targeted:
    """One arm's m, its plug-in, and the parts of its D."""

    design: Design
    prob: Array
    mean: Array
    estimate: float
    projection: Array
    residual: Array

    @property
    def gap(self) -> float:
        """The mean of D less the plug-in."""
        share, known = self.design.share(), self.design.known
        correction = share[known] @ (self.residual / self.prob[known])
        return float(share @ self.projection + correction - self.estimate)

    @property
    def is_solved(self) -> bool:
        values, share, known = self.projection.copy(), self.design.share(), self.design.known
        values[known] += self.residual / self.prob[known]
        values -= values @ share
        values *= share
        return bool(abs(self.gap) <= _NEGLIGIBLE * np.linalg.norm(values))


class _Arm:
    """m moves along a constant on the logit scale, with Y scaled to [0, 1].

    The usual direction 1 / g would move it furthest where the arm has fewest rows to go by.
    """

    def __init__(
        self, design: Design, prob: Array, model: OutcomeModel, k: int, projection: Array
    ) -> None:
        self.design, self.prob, self._projection = design, prob, projection
        known = design.known
        self._outcome, self._mean = model.outcome[known], model.mean[k]
        self._weight = model.arms[k, known] / model.propensity[k, known]
        self._low, self._width = (0.0, 1.0) if is_binary(self._outcome) else _span(self._outcome)
        self._linear = logit(np.clip((self._mean - self._low) / self._width, _EDGE, 1 - _EDGE))
        # A move in m moves χ by 1 - 1(A=a) / g times as much, and φ should follow.
        self._slope: Array | None = None
        if model.imputed_arms is not None and not np.isnan(self._mean).any():
            self._slope = 1 - model.imputed_arms[k] / model.propensity[k]

    def moved(self, shift: float, prob: Array) -> _Targeted:
        design, known = self.design, self.design.known
        mean = self._low + self._width * expit(self._linear + shift)
        projection = self._projection
        if self._slope is not None:
            projection = projection + (mean - self._mean) * self._slope
        chi = mean[known] + self._weight * (self._outcome - mean[known])
        estimate = float(design.cohort_mean(mean[None], prob)[0])
        return _Targeted(design, prob, mean, estimate, projection, chi - projection[known])

    def likeliest_shift(self, prob: Array) -> float:
        """That of a logistic regression with weights 1(A=a) / gκ."""
        known = self.design.known
        weight = self._weight * self.design.mass[known] / prob[known]
        outcome, linear = (self._outcome - self._low) / self._width, self._linear[known]
        return _root(lambda shift: weight @ (outcome - expit(linear + shift)))


def _target(arm: _Arm) -> _Targeted:
    """Moving m alone adds least noise. Near a bound it may not do, and κ then moves too."""
    prob, known = arm.prob, arm.design.known
    targeted = arm.moved(_root(lambda shift: arm.moved(shift, prob).gap), prob)
    if targeted.is_solved:
        return targeted
    targeted, prob = arm.moved(0.0, prob), prob.copy()
    for _ in range(_MAX_ROUNDS):
        # φ is centred at what the plug-in averages; no other centre solves the equation.
        centre = targeted.estimate if np.isnan(targeted.mean).any() else targeted.mean
        prob[known] = _fluctuate_sampling(arm.design, prob[known], targeted.projection - centre)
        targeted = arm.moved(arm.likeliest_shift(prob), prob)
        if targeted.is_solved:
            break
    return targeted


def _span(values: Array) -> tuple[float, float]:
    return values.min(), np.ptp(values)


def _fluctuate_sampling(design: Design, prob: Array, centred: Array) -> Array:
    """Move logit κ along ``centred / κ`` until the weighted total of ``centred`` is the cohort's.

    Repeated maximum likelihood aims at this equation too, but can drive κ to zero on the way.
    ``prob`` is κ on the validated rows.
    """
    odds_against, weighted = 1 / prob - 1, (design.mass * centred)[design.known]
    direction = np.where(prob < 1, centred[design.known] / prob, 0.0)
    unvalidated_total = design.mass @ np.where(design.validated, 0.0, centred)
    direction /= np.abs(direction).max() or 1.0

    def tilted(shift: float) -> Array:
        return odds_against * np.exp(np.minimum(-shift * direction, 50))

    return 1 / (1 + tilted(_root(lambda shift: weighted @ tilted(shift) - unvalidated_total)))


def _root(score: Callable[[float], Any]) -> float:
    """Of a falling score. Bracketing finds it where Newton's method may diverge."""
    sign = np.sign(score(0.0))
    if sign == 0:
        return 0.0
    for reach in sign * 4.0 ** np.arange(-1, 6):
        if sign * score(reach) <= 0:
            # brentq leaves its function in a cycle, which would keep the score's arrays alive.
            return brentq(lambda shift, own: own(shift), 0.0, reach, (score,), xtol=1e-11)
    return reach  # separation, as in an arm with no event: the limit is the boundary


METHODS = {
    "onestep_imputation": Method("imputation", None, _one_step),
    "plugin_imputation": Method("imputation", None, _plug_in),
    "onestep_weighting": Method("weighting", "weighting", _one_step),
    "eem": Method("weighting", "eem", _one_step),
    "tmle": Method("weighting", "weighting", tmle),
    "plugin_weighting": Method("weighting", None, _plug_in),
    "onestep": Method("imputation", None, _one_step),
    "ipw": Method("weighting", None, _ipw),
    "raking": Method("weighting", "weighting", _raking),
    "naive": Method("naive", None, _naive),
}


def parts_of(method: str) -> list[Method]:
    names = ["onestep_imputation", "eem"] if method == "ensemble" else [method]
    return [METHODS[name] for name in names]
