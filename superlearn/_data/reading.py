"""Read X as the caller holds it: an array, a sparse matrix, or a pandas or polars frame."""

import warnings
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_bool_dtype, is_numeric_dtype
from scipy.sparse import issparse
from sklearn.utils.validation import validate_data

from superlearn._data.features import Column, Features
from superlearn._types import Array, LearnerWarning

_NUMERIC_KINDS = {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
_TEXT_KINDS = {"string", "categorical", "mixed", "mixed-integer", "bytes"}
_LEVELS_OF_AN_ID = 100
_NEEDS_VECTORS = "X holds texts, so each learner must be a Pipeline that starts with a vectorizer"
_TEXTS = (Column("text", is_skipped=True, problem=_NEEDS_VECTORS),)


def read_features(estimator: Any, X: Any, *, fitting: bool) -> Features:
    """Check X against the estimator; when fitting, record its columns and levels there."""
    if type(X).__module__.startswith("polars") and hasattr(X, "get_columns"):
        X = pd.DataFrame({column.name: _from_polars(column) for column in X.get_columns()})
    if _are_texts(X) if fitting else any(k.problem == _NEEDS_VECTORS for k in estimator._columns):
        return _read_texts(estimator, X)
    if fitting:
        is_frame = isinstance(X, pd.DataFrame) and X.size
        estimator._columns = _learn_columns(X, estimator) if is_frame else ()
    if estimator._columns:
        if not isinstance(X, pd.DataFrame):
            X = _as_frame(estimator, X)
        validate_data(estimator, X, reset=fitting, skip_check_array=True)
        _check_order(estimator._columns, X)
        features = _encode(X, estimator._columns)
    elif _needs_no_conversion(estimator, X, fitting):
        if fitting:
            estimator.n_features_in_ = X.shape[1]
        features = Features(X)
    else:
        checks = {"accept_sparse": "csr", "dtype": np.float64, "ensure_all_finite": False}
        features = Features(validate_data(estimator, X, reset=fitting, **checks))
    _check_finite(features)
    return features


def with_coded_columns(features: Features, columns: tuple[Column, ...]) -> Features:
    """An array, in which those of ``columns`` that have levels hold codes for them."""
    stored = np.array(features.values, order="F")
    for j, column in enumerate(columns):
        if column.levels is not None:
            codes = stored[:, j]
            stored[:, j] = np.where(np.isnan(codes), np.nan, column.levels.get_indexer(codes))
    return Features(stored, columns)


def learn_coded_columns(features: Features, positions: list[int]) -> tuple[Column, ...]:
    return tuple(
        Column(j, _by_frequency(features.values[:, j]).astype(float) if j in positions else None)
        for j in range(features.n_columns)
    )


def _from_polars(column: Any) -> Any:
    is_category = str(column.dtype).startswith(("Categorical", "Enum"))
    return pd.Categorical(column.to_list()) if is_category else column.to_numpy()


def _are_texts(X: Any) -> bool:
    is_flat = isinstance(X, list | tuple) or getattr(X, "ndim", len(getattr(X, "shape", ()))) == 1
    return is_flat and isinstance(next(iter(X), None), str | bytes | dict)


def _read_texts(estimator: Any, X: Any) -> Features:
    if not _are_texts(X):
        raise ValueError("The fit had texts, so X must be a list of texts here too.")
    if estimator._needed_columns() != set():
        raise ValueError(f"{_NEEDS_VECTORS}, such as TfidfVectorizer.")
    for name in ("n_features_in_", "feature_names_in_"):
        vars(estimator).pop(name, None)
    estimator._columns = _TEXTS
    return Features(np.zeros((len(X), 1)), _TEXTS, pd.Series(list(X), dtype=object))


def _learn_columns(frame: pd.DataFrame, estimator: Any) -> tuple[Column, ...]:
    needed, columns = estimator._needed_columns(), []
    may_need_all = getattr(estimator, "_may_need_all_columns", bool)()
    for j, (name, values) in enumerate(frame.items()):
        is_needed = needed is None or j in needed
        column = Column(name, is_skipped=True, dtype=values.infer_objects().dtype)
        try:
            if is_needed or may_need_all:
                column = Column(name, _levels(values), dtype=values.dtype)
        except ValueError as error:
            if is_needed:
                raise
            column = replace(column, problem=str(error))
        columns.append(column)
    return tuple(columns)


def _encode(frame: pd.DataFrame, columns: tuple[Column, ...]) -> Features:
    """A column that has come back as another type is given its old one, for the frame's readers."""
    stored, restored = np.zeros(frame.shape, order="F"), frame.copy(deep=False)
    for j, ((_, values), column) in enumerate(zip(frame.items(), columns, strict=True)):
        if column.is_skipped:
            _check_kind(column, values)
        elif column.levels is None:
            stored[:, j] = _numbers(values)
            if values.dtype != column.dtype and not is_numeric_dtype(values):
                restored.isetitem(j, stored[:, j].copy())
        else:
            stored[:, j] = _codes(values, column.levels)
            if values.dtype != column.dtype:
                restored.isetitem(j, _as_in_the_fit(values, stored[:, j], column))
    return Features(stored, columns, restored)


def _holds_numbers(dtype: Any) -> bool:
    return is_numeric_dtype(getattr(dtype, "categories", dtype))


def _check_kind(column: Column, values: pd.Series) -> None:
    """A Pipeline would take every code for a new level."""
    had_numbers = _holds_numbers(column.dtype)
    if had_numbers != _holds_numbers(values.infer_objects().dtype) and values.notna().any():
        kind = "numbers" if had_numbers else "text" if column.dtype.kind == "O" else column.dtype
        raise ValueError(
            f"Column {column.name!r} held {kind} in the fit. Give it as that here too."
        )


def _as_in_the_fit(values: pd.Series, codes: Array, column: Column) -> Any:
    assert column.levels is not None
    labels = np.append(column.levels, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]
    new, dtype = values[codes < 0].astype(object), column.dtype
    if _holds_numbers(dtype):
        new = pd.to_numeric(new, errors="coerce")
    labels[codes < 0] = new.map(str) if infer_dtype(column.levels) == "string" else new
    if isinstance(dtype, pd.CategoricalDtype):
        met = pd.Series([*dtype.categories, *labels[codes < 0]]).dropna().unique()
        dtype = pd.CategoricalDtype(met, dtype.ordered)
    return pd.Series(labels, dtype=object).astype(dtype).array


def _check_order(columns: tuple[Column, ...], frame: pd.DataFrame) -> None:
    """scikit-learn checks only names that are text."""
    names, given = [column.name for column in columns], list(frame.columns)
    if given != names and len(given) == len(names) and {*given} == {*names}:
        raise ValueError(f"X has the columns of the fit in another order. Put them as {names}.")


def _check_finite(features: Features) -> None:
    stored = features.stored
    with np.errstate(all="ignore"):
        if np.isfinite(stored.sum()):
            return
    if features.is_sparse:
        cells = stored.indices[np.isinf(stored.data)]
        is_infinite = np.bincount(cells, minlength=features.n_columns) > 0
    else:
        is_infinite = np.isinf(stored).any(axis=0)
    if is_infinite.any():
        raise ValueError(
            f"X has infinite values in column(s) {features.names_where(is_infinite)}. "
            "Correct them, or transform the column."
        )


def _as_frame(estimator: Any, X: Any) -> pd.DataFrame:
    X = X.toarray() if issparse(X) else X
    array = validate_data(estimator, X, reset=False, dtype=None, ensure_all_finite=False)
    return pd.DataFrame(array, columns=[column.name for column in estimator._columns])


def _needs_no_conversion(estimator: Any, X: Any, fitting: bool) -> bool:
    # scikit-learn's validation would take longer than fitting a small GLM.
    return (
        type(X) is np.ndarray
        and X.dtype == np.float64
        and X.ndim == 2
        and X.size > 0
        and not hasattr(estimator, "feature_names_in_")
        and (fitting or X.shape[1] == estimator.n_features_in_)
    )


def _levels(column: pd.Series) -> pd.Index | None:
    """A column's levels, most common first; None for a numeric column."""
    if is_bool_dtype(column) or is_numeric_dtype(column):
        return None
    kind = infer_dtype(column, skipna=True)
    if kind in _NUMERIC_KINDS:
        return None
    if kind not in _TEXT_KINDS:
        raise ValueError(
            f"Column {column.name!r} holds {kind} values. Convert them to numbers or categories."
        )
    levels = _by_frequency(column)
    is_number = pd.notna(pd.to_numeric(levels.to_numpy(), errors="coerce"))
    if kind != "categorical" and is_number.sum() > max(20, len(levels) / 2):
        words = f", and {list(levels[~is_number][:3])}" if not is_number.all() else ""
        raise ValueError(
            f"Column {column.name!r} holds numbers as text{words}. Convert it with "
            "pandas.to_numeric, or with .astype('category') if these are codes."
        )
    if len(levels) > max(_LEVELS_OF_AN_ID, len(column) / 2):
        raise ValueError(
            f"Column {column.name!r} has {len(levels):,} levels in {len(column):,} rows, as an ID "
            "or free text does. Drop it; or list your own learners: a Pipeline that reads it, "
            "and others with columns=."
        )
    return levels


def _by_frequency(column: Any) -> pd.Index:
    """Ties go to the level that appears first, so that the order does not depend on the labels."""
    codes, levels = pd.factorize(column)
    order = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")
    return pd.Index(np.asarray(levels, dtype=object)[order], dtype=object, tupleize_cols=False)


def _numbers(column: pd.Series) -> Array:
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: column {column.name!r}.")
    try:
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {column.name!r} was numeric in fit and must be numeric here: {error}"
        ) from error


def _codes(column: pd.Series, levels: pd.Index) -> Array:
    which, values = pd.factorize(column)
    places = levels.get_indexer(pd.Index(np.asarray(values, dtype=object), dtype=object))
    if (places < 0).any():
        by_spelling = pd.Series(range(len(levels))).groupby([*map(_spelling, levels)]).indices
        for k in np.flatnonzero(places < 0):
            same = by_spelling.get(_spelling(values[k]), [])
            same = [j for j in same if isinstance(levels[j], str) != isinstance(values[k], str)]
            if len(same) > 1:
                raise ValueError(
                    f"Column {column.name!r} has {values[k]}, which could be any of the levels "
                    f"{list(levels[same])}. Read it as text."
                )
            places[k] = same[0] if same else -1
    codes = np.append(places, np.nan)[which]
    if (unseen := codes < 0).any():
        warnings.warn(
            f"Column {column.name!r} has levels not met in fit: {list(values[places < 0][:5])}. "
            f"Their rows ({unseen.sum():,}) are predicted as the most common level, or as an "
            "average one where levels are shrunk.",
            LearnerWarning,
            stacklevel=2,
        )
    return codes


def _spelling(label: Any) -> str:
    """One for "01", 1 and 1.0, and for "TRUE" and True, since a CSV file forgets the type."""
    try:
        return str(Decimal(str(label)).normalize())
    except ArithmeticError:
        return str(label).casefold()
