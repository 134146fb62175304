"""Describe a study's settings, so that a checkpoint can tell when they have changed."""

import hashlib
import inspect
import re
from collections.abc import Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

_CONSTANTS = (str, int, float, tuple, np.generic, np.ndarray, pd.DataFrame, pd.Series)


def describe(value: Any, seen: tuple[int, ...] = ()) -> Any:
    """A JSON description that is the same in a new process, and changes when the value does."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if id(value) in seen:
        return "..."
    inner = partial(describe, seen=(*seen, id(value)))
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=str)
    if isinstance(value, pd.DataFrame | pd.Series):
        return _digest(value.to_csv(index=False, lineterminator="\n"))
    if isinstance(value, np.ndarray):
        return _digest(repr(value.tolist()))
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return inner([value.__func__, value.__self__])
    if isinstance(value, FunctionType):
        return _describe_function(value, inner)
    if isinstance(value, type):
        return value.__qualname__
    if hasattr(value, "fingerprint"):
        return inner(value.fingerprint())
    if hasattr(value, "get_params"):
        return {type(value).__name__: inner(_changed_parameters(value))}
    if hasattr(value, "__dict__"):
        return {type(value).__name__: inner(vars(value))}
    return re.sub(r" at 0x\w+", "", repr(value))


def _changed_parameters(estimator: Any) -> dict[str, Any]:
    """Defaults are left out, so that a parameter added by a later release changes nothing."""
    defaults = inspect.signature(type(estimator)).parameters
    return {
        name: value
        for name, value in estimator.get_params(deep=False).items()
        if name not in defaults or repr(value) != repr(defaults[name].default)
    }


def _describe_function(function: FunctionType, inner: Any) -> Any:
    """Its name, its source, its defaults, and the constants that it reads from outside."""
    if function.__module__ == "twophase.datasets":
        return function.__name__
    try:
        source = inspect.getsource(function)
    except OSError:  # typed at a prompt
        constants = [c for c in function.__code__.co_consts if isinstance(c, _CONSTANTS)]
        source = repr([function.__code__.co_code, function.__code__.co_names, constants])
    outside = inspect.getclosurevars(function)
    read = {
        k: v
        for k, v in {**outside.globals, **outside.nonlocals}.items()
        if _is_setting(k, v, source)
    }
    defaults = [function.__defaults__, function.__kwdefaults__]
    return {function.__name__: [_digest(source), inner(defaults), inner(read)]}


def _is_setting(name: str, value: Any, source: str) -> bool:
    """Plain data that the function only reads. What it writes to, such as a log, is its state."""
    writes = rf"(?m)\b{name}\.(append|extend|update)\(|^\s*{name}(\[.*\])? [-+]?= "
    return isinstance(value, (*_CONSTANTS, list, dict)) and not re.search(writes, source)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
