"""Undo the shrinkage of predicted risks, by Platt's (1999) scaling."""

import numpy as np
from scipy.special import expit, logit

from superlearn import GLM
from twophase._types import Array

_EDGE = 1e-6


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
    return logit(risk.clip(_EDGE, 1 - _EDGE))
