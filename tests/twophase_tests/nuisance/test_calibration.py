import numpy as np
import pytest
from scipy.special import expit

from twophase._core.calibration import unshrunk

LOG_ODDS = np.random.default_rng(0).normal(-1, 2, 20_000)
EVENTS = 1.0 * (np.random.default_rng(1).random(20_000) < expit(LOG_ODDS))


def test_shrunk_risks_are_stretched_back_to_the_true_ones():
    timid = expit(0.6 * LOG_ODDS - 0.2)
    assert unshrunk(timid, timid, EVENTS) == pytest.approx(expit(LOG_ODDS), abs=0.02)


def test_bold_risks_are_left_alone():
    bold = expit(1.5 * LOG_ODDS)
    assert unshrunk(bold, bold, EVENTS) is bold


@pytest.mark.parametrize("n_events", [0, 1, 30])
def test_records_that_were_never_wrong_keep_some_doubt(n_events):
    events = 1.0 * (np.arange(100) < n_events)
    risk = np.where(events == 1, 0.9, 0.05)
    stretched = unshrunk(risk, risk, events)
    assert (stretched * (1 - stretched)).min() >= 0.4 / 101
