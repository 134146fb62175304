"""A super learner: any estimators, stacked with non-negative cross-validated weights."""

from superlearn._estimators import SuperLearnerClassifier, SuperLearnerRegressor
from superlearn._folds import make_folds
from superlearn._learners import GAM, GLM, Mean
from superlearn._nested import NestedCV, nested_cv
from superlearn._types import LearnerWarning

__all__ = [
    "GAM",
    "GLM",
    "LearnerWarning",
    "Mean",
    "NestedCV",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "make_folds",
    "nested_cv",
]
