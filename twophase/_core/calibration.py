"""Second fits to a model's own predictions: to undo its shrinkage, and to learn its spread."""

import numpy as np
from scipy.special import expit, logit

from superlearn import GAM, GLM, Mean, fit_stacks
from twophase._core.fitter import Fitter, Regression, from_link, inner_folds, to_link
from twophase._core.views import Model, View
from twophase._types import Array, StackFamily

_NEWTON_STEPS, _LONGEST_STEP = 8, 2.0
_PLATT_EDGE = 1e-6


def relaxed(
    fitter: Fitter,
    model: Model,
    response: Array,
    weight: Array,
    family: StackFamily,
    is_cautious: bool,
    share: float = 1.0,
) -> Model:
    """Each row of the model's predictions gets its own line, from the rows of its ``weight``.

    If ``is_cautious``, a change is shrunk by James and Stein's rule: none within a standard error.
    ``share`` of the change is made.
    """
    split, predicted = fitter.split, model(fitter.view)
    weight = weight * split.design.mass * split.train[:, None]
    predicted, response, weight = np.broadcast_arrays(predicted, response, np.nan_to_num(weight))
    lines = []
    for k in range(predicted.shape[1]):
        rows = np.flatnonzero(weight[:, k].any(axis=0))
        linear = to_link(predicted[:, k, rows], family)
        lines.append(
            _fit_line(linear, response[:, k, rows], weight[:, k, rows], family, is_cautious)
        )
    intercept, slope = np.transpose(lines, (1, 2, 0))[..., None]
    intercept, slope = share * intercept, 1 + share * (slope - 1)

    def relaxed_model(view: View) -> Array:
        linear = to_link(model(view), family) * view.by_row(slope)
        linear += view.by_row(intercept)
        return from_link(linear, family)

    return relaxed_model


def fit_risk(fitter: Fitter, request: Regression) -> Model:
    """A yes or no on some rows, for a guess that no projection will mend."""
    model = fitter.regress(request)
    if not fitter.relaxes(request):
        return model
    assert request.rows is not None
    weight = request.rows * (1.0 if request.weight is None else request.weight)
    return relaxed(fitter, model, request.response, weight, "binomial", is_cautious=False)


def _fit_line(
    linear: Array, response: Array, weight: Array, family: StackFamily, is_cautious: bool
) -> tuple[Array, Array]:
    """An intercept and a slope for each training set, with a ridge of one toward no change."""
    share = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    weight = share / np.maximum((share**2).sum(axis=1, keepdims=True), 1e-300)  # effective rows
    centre = (share * linear).sum(axis=1, keepdims=True)
    spread = np.sqrt((share * (linear - centre) ** 2).sum(axis=1, keepdims=True))
    spread[spread <= 1e-9 * np.abs(centre)] = np.inf
    terms = np.stack([np.ones_like(linear), (linear - centre) / spread], axis=1)

    def fitted(change: Array) -> Array:
        return from_link(linear + (change[:, None] @ terms)[:, 0], family)

    change, is_binomial = np.zeros((len(linear), 2)), family == "binomial"
    for _ in range(_NEWTON_STEPS if is_binomial else 1):
        mean = fitted(change)
        curvature = weight * mean * (1 - mean) if is_binomial else weight
        inverse = np.linalg.inv((terms * curvature[:, None]) @ terms.swapaxes(1, 2) + np.eye(2))
        score = terms @ (weight * (response - mean))[..., None] - change[..., None]
        step = (inverse @ score)[..., 0]
        change += step.clip(-_LONGEST_STEP, _LONGEST_STEP) if is_binomial else step
    if is_cautious:
        variance = np.diagonal(inverse, axis1=1, axis2=2)
        if not is_binomial:
            variance = variance * (share * (response - fitted(change)) ** 2).sum(1, keepdims=True)
        change *= 1 - np.minimum(variance, change**2) / np.maximum(change**2, 1e-300)
    slope = change[:, 1] / spread[:, 0]
    return change[:, 0] - slope * centre[:, 0], 1 + slope


def unshrunk(risk: Array, held_out: Array, events: Array) -> Array:
    """``risk``, stretched as far as the held-out risks were too timid for these events."""
    # Half an error is imagined in each class, so that a perfect fit does not become certainty.
    n_alike = np.where(events == 1, events.sum(), (1 - events).sum())
    softened, linear = np.abs(events - 0.5 / (n_alike + 1)), _log_odds(held_out)
    stretch = GLM(family="binomial", alpha=1.0).fit(linear[:, None], softened, offset=linear)
    if stretch.coef_[0] <= 0:
        return risk
    return expit(stretch.intercept_ + (1 + stretch.coef_[0]) * _log_odds(risk))


def _log_odds(risk: Array) -> Array:
    return logit(risk.clip(_PLATT_EDGE, 1 - _PLATT_EDGE))


def matched(fitter: Fitter, risk: Model, cells: Model) -> Model:
    """``cells`` numbers like rows. Either the risk or its complement is scaled down."""
    view, known = fitter.view, fitter.view.design.known
    cell, n_cells = view.predict(cells)[known], _count(fitter, cells)
    weight = (view.design.mass * fitter.split.train / view.prob)[:, known]
    outcome, predicted = view.sample.true.outcome[known], view.predict(risk)[..., 0, known]

    def ratio(seen: Array, expected: Array) -> Array:
        """By training set and cell."""
        top, bottom = (
            np.array([np.bincount(cell, row, n_cells) for row in weight * values])
            for values in (seen, expected)
        )
        return np.divide(top, bottom, out=np.ones(top.shape), where=top < bottom)

    of_risk, of_rest = ratio(outcome, predicted), ratio(1 - outcome, 1 - predicted)
    least, slope = 1 - of_rest, of_risk * of_rest  # one of the two ratios is 1

    def model(view: View) -> Array:
        own = view.set_of_rows * n_cells + view.predict(cells)
        return least.take(own) + slope.take(own) * view.predict(risk)

    return model


def _count(fitter: Fitter, cells: Model) -> int:
    return int(fitter.views.estimate[0].predict(cells).max()) + 1


def fit_spread(view: View, squares: Array, extra_features: Array) -> Array:
    """Every row's SD, from the ``squares`` of the known rows regressed on some features and κ."""
    known, design = view.known, view.design
    if not squares.any():
        return np.zeros(len(design))
    features = np.vstack([extra_features, np.log(view.prob)]).T
    features = np.clip(features, features[known].min(axis=0), features[known].max(axis=0))
    rows = design.in_order(np.isin(np.arange(len(design)), known))
    scaled = squares[np.searchsorted(known, rows)] / squares.mean()
    stacks = fit_stacks(
        [Mean(), GAM(alpha=scaled.var(), lam=10 * scaled.var())],
        features[rows],
        scaled,
        **inner_folds(design, rows, view.split.seed),
        family="poisson",
    )
    return np.sqrt(squares.mean() * stacks.predict(features)[:, 0])
