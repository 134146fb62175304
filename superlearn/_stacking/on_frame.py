"""A fitted learner that was given encoded columns, and still takes the caller's frame."""

from typing import Any

from sklearn.base import BaseEstimator

from superlearn._data.reading import read_features
from superlearn._stacking.adapters import Adapter

_TAKE_X = "predict predict_proba predict_log_proba decision_function score apply transform"


class _Stack(BaseEstimator):
    """What the stack learnt of the columns."""


class OnFrame:
    """Every attribute is that of ``fitted``, whose ``feature_names_in_`` name its importances."""

    def __init__(self, adapter: Adapter, read: dict[str, Any]) -> None:
        self.fitted, self._input, self._reader = adapter.estimator, adapter.input, _Stack()
        self._reader.__dict__.update(read)

    def __getattr__(self, name: str) -> Any:
        if "fitted" not in vars(self) or (name.startswith("__") and "sklearn" not in name):
            raise AttributeError(name)  # so that it is pickled and copied as itself
        own = getattr(self.fitted, name)
        if name not in _TAKE_X.split():
            return own

        def on_frame(X: Any, *more: Any, **options: Any) -> Any:
            features = read_features(self._reader, X, fitting=False)
            return own(self._input.of(features), *more, **options)

        on_frame.__name__ = name  # by which scikit-learn's scorers know it
        return on_frame

    def __getitem__(self, step: Any) -> Any:
        return self.fitted[step]

    def __repr__(self) -> str:
        return repr(self.fitted)
