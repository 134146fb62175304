"""A super learner: any estimators, stacked with non-negative cross-validated weights."""

from superlearn._data.folds import make_folds, number_folds
from superlearn._learners.lasso import GLMNet
from superlearn._learners.models import GAM, GLM, Mean
from superlearn._stacking.batch import Stacks, fit_stacks
from superlearn._stacking.estimators import SuperLearnerClassifier, SuperLearnerRegressor
from superlearn._stacking.nested import NestedCV, nested_cv
from superlearn._types import LearnerWarning

__all__ = [
    "GAM",
    "GLM",
    "GLMNet",
    "LearnerWarning",
    "Mean",
    "NestedCV",
    "Stacks",
    "SuperLearnerClassifier",
    "SuperLearnerRegressor",
    "fit_stacks",
    "make_folds",
    "nested_cv",
    "number_folds",
]
