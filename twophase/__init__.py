"""Treatment effects from error-prone records and a validated subsample."""

from twophase import datasets, design, studies
from twophase._diagnostics import Diagnostics
from twophase._estimate import estimate
from twophase._fit import Fit
from twophase._inference import Effect
from twophase._subgroups import Subgroups
from twophase._types import TwoPhaseWarning

__version__ = "0.1.0"

__all__ = [
    "Diagnostics",
    "Effect",
    "Fit",
    "Subgroups",
    "TwoPhaseWarning",
    "datasets",
    "design",
    "estimate",
    "studies",
]
