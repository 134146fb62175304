"""Treatment effects from error-prone records and a validated subsample."""

from twophase import datasets, design, paper, studies
from twophase._accuracy import accuracy
from twophase._estimate import estimate
from twophase._inference.effects import Effect, JointTest
from twophase._inference.error_rates import ErrorRates
from twophase._mean import mean
from twophase._quantile import quantile
from twophase._regress import regress
from twophase._report.arms import Subgroups
from twophase._report.diagnostics import Diagnostics
from twophase._report.sensitivity import Sensitivity
from twophase._results.accuracy import AccuracyFit
from twophase._results.fit import Fit
from twophase._results.mean import MeanFit
from twophase._results.regression import RegressionFit
from twophase._types import TwoPhaseWarning
from twophase._version import __version__ as __version__

__all__ = [
    "AccuracyFit",
    "Diagnostics",
    "Effect",
    "ErrorRates",
    "Fit",
    "JointTest",
    "MeanFit",
    "RegressionFit",
    "Sensitivity",
    "Subgroups",
    "TwoPhaseWarning",
    "accuracy",
    "datasets",
    "design",
    "estimate",
    "mean",
    "paper",
    "quantile",
    "regress",
    "studies",
]
