"""The two public super learners."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from superlearn._data.families import get_family
from superlearn._data.reading import read_features
from superlearn._data.task import Task, read_task, read_vector
from superlearn._learners.models import OffsetRegressorMixin
from superlearn._stacking.stack import Stack
from superlearn._types import (
    Array,
    FamilyChoice,
    Folds,
    Learners,
    LossChoice,
    Matrix,
    Meta,
    Seed,
)

_MOST_CLASSES = 500


class SuperLearnerRegressor(OffsetRegressorMixin, Stack):
    """A weighted average of learners, with the weights chosen by cross-validation.

    The method is that of van der Laan, Polley and Hubbard (2007).

    Parameters
    ----------
    learners : "default", "fast", "thorough", or a list of estimators or (name, estimator) pairs
        "default" has the mean, a lightly penalised GLM, one with interactions, a GAM and, where
        columns are many for the rows, the lasso. "fast" adds boosting, and "thorough" a forest too.
        All three accept missing values. A list may hold one of these names among its estimators.
    family : {"gaussian", "binomial", "poisson", "gamma", "tweedie"} or ("tweedie", power)
        A binomial response may be any number in [0, 1]. The last three have the log link, and
        "tweedie" alone has the power 1.5. By default "gaussian"; in another stack, that one's.
    meta : {"convex", "nnls", "discrete"}, default "convex"
        The best weights that sum to one; the best non-negative weights, rescaled to sum to one
        as in R; or the best single learner.
    loss : {"squared", "log", "absolute", "huber", "auc"}, ("quantile", q) or function
        What the weights minimise. "log" is the family's deviance, and "auc" one minus the area. A
        function takes y and the predictions, and gives each row's loss or their average.
    cv : int, splitter or list of (train, test) index pairs, optional
        A number gives shuffled folds, stratified on a 0/1 response, and fewer if events are few.
        By default 5; for "fast" 3, or 2 from 1,500 rows.
    time_limit : float, optional
        In seconds. Cheap learners go first, and those that would not finish are skipped.
    n_jobs : int, optional
        Workers over learners and folds. The result does not depend on it.
    random_state : int, optional
        Seeds the folds, and every learner whose own ``random_state`` is None.
    progress : bool, default True
        Show a progress bar once a fit has run for three seconds.

    Attributes
    ----------
    weights_, cv_risk_, cv_risk_se_ : ndarray of shape (n_learners,)
        In library order. Risk is the weighted mean loss; it is NaN for a dropped learner.
    cv_predictions_ : ndarray of shape (n_rows, n_learners)
        Held-out predictions. They are NaN on rows of zero weight, which are never visited, and
        on rows that rolling folds never test. They are held within the stack's limit.
    learners_ : list
        The fitted learners, which predict from X as it was given. None for a dropped one.
    learner_names_ : list of str
    failures_ : dict
        Why each dropped learner was dropped, by name.
    n_folds_ : int

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> stack = SuperLearnerRegressor(random_state=0).fit(X, y)
    >>> stack.learner_names_
    ['mean', 'glm', 'glm_interactions', 'gam']
    >>> stack.predict(X).shape
    (442,)
    """

    def __init__(
        self,
        learners: Learners = None,
        *,
        family: FamilyChoice = None,
        meta: Meta = "convex",
        loss: LossChoice = "squared",
        cv: Folds | None = None,
        time_limit: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool = True,
    ) -> None:
        self.learners = learners
        self.family = family
        self.meta = meta
        self.loss = loss
        self.cv = cv
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def predict(self, X: Matrix, offset: ArrayLike | None = None) -> Array:
        """Predict the mean response.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
        offset : array of shape (n_rows,) or float, optional
            Required if, and only if, ``fit`` had one.

        Returns
        -------
        ndarray of shape (n_rows,)
        """
        return self._predict_mean(X, offset)

    def _read_task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Task:
        features = read_features(self, X, fitting=True)
        response = read_vector(y, "y", len(features))
        return read_task(self, features, response, sample_weight, offset, get_family(self.family))


class SuperLearnerClassifier(ClassifierMixin, Stack):
    """A super learner for class probabilities, with any labels and up to 500 classes.

    With more than two classes, a regressor or built-in learner is fitted once for each class,
    and one set of weights serves all classes.

    Parameters
    ----------
    learners, meta, cv, time_limit, n_jobs, random_state, progress
        As in `SuperLearnerRegressor`.
    loss : {"squared", "log", "absolute", "huber", "auc"} or function, default "squared"
        "squared" is the Brier score, and "log" the deviance: twice the log loss. A function gets
        the classes as 0 and 1, with a column for each if there are more than two.

    Attributes
    ----------
    classes_ : ndarray
        The sorted labels. With two, an offset is on the log odds of the second.
    cv_predictions_ : ndarray
        Held-out probabilities: of the second class, with shape (n_rows, n_learners), or for
        more than two classes with shape (n_rows, n_classes, n_learners).
    weights_, cv_risk_, cv_risk_se_, learners_, learner_names_, failures_, n_folds_
        As in `SuperLearnerRegressor`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> iris = load_iris()
    >>> stack = SuperLearnerClassifier(random_state=0)
    >>> print(stack.fit(iris.data, iris.target_names[iris.target]).predict(iris.data[[0, 149]]))
    ['setosa' 'virginica']
    """

    def __init__(
        self,
        learners: Learners = None,
        *,
        meta: Meta = "convex",
        loss: LossChoice = "squared",
        cv: Folds | None = None,
        time_limit: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        progress: bool = True,
    ) -> None:
        self.learners = learners
        self.meta = meta
        self.loss = loss
        self.cv = cv
        self.time_limit = time_limit
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.progress = progress

    def predict_proba(self, X: Matrix, offset: ArrayLike | None = None) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array or DataFrame of shape (n_rows, n_columns)
        offset : array of shape (n_rows,) or float, optional
            Required if, and only if, ``fit`` had one.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            Columns follow ``classes_``.
        """
        mean = self._predict_mean(X, offset)
        return mean if mean.ndim == 2 else np.column_stack([1 - mean, mean])

    def predict(self, X: Matrix, offset: ArrayLike | None = None) -> Array:
        """Return the most probable label for each row. Arguments are as in `predict_proba`."""
        most_probable = self.predict_proba(X, offset).argmax(axis=1)
        return self.classes_[most_probable]

    def score(
        self,
        X: Matrix,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """Return the weighted accuracy of ``predict(X, offset=offset)`` for ``y``."""
        return float(accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight))

    def _read_task(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> Task:
        features = read_features(self, X, fitting=True)
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None.")
        labels = column_or_1d(y, warn=True)
        if len(labels) != len(features) or pd.isna(labels).any():
            raise ValueError("y needs a label, and no NaN, for each row of X. Remove other rows.")
        if labels.dtype == object and len({type(label) for label in labels}) == 1:
            labels = labels if isinstance(labels[0], str) else np.array(labels.tolist())
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        n_classes = len(self.classes_)
        if n_classes < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}; at least 2 are needed.")
        if n_classes > _MOST_CLASSES:
            raise ValueError(
                f"y has {n_classes:,} classes, over the limit of {_MOST_CLASSES}. For a number, "
                "use SuperLearnerRegressor. Otherwise merge the rare classes."
            )
        if n_classes > 2 and offset is not None:
            raise ValueError(f"An offset needs two classes, but y has {n_classes}. Leave it out.")
        response = codes.astype(float) if n_classes == 2 else np.eye(n_classes)[codes]
        task = read_task(self, features, response, sample_weight, offset, get_family("binomial"))
        return replace(task, labels=self.classes_)

    def _read_response(self, y: Any) -> Array:
        codes = pd.Index(self.classes_).get_indexer(column_or_1d(y))
        codes = read_vector(codes, "y", len(self.cv_predictions_))
        return codes if len(self.classes_) == 2 else np.eye(len(self.classes_))[codes.astype(int)]
