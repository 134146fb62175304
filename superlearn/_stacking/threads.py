"""One thread for a small fit, where more would only wait for each other."""

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from superlearn._data.features import Features
from superlearn._stacking.routing import is_from, parameters

_CELLS_FOR_THREADS = 200_000


def threads_for(features: Features, estimator: Any = None) -> AbstractContextManager[Any]:
    """LightGBM counts the cores itself, so a copy of it that names no number is told one."""
    if len(features) * features.n_columns > _CELLS_FOR_THREADS:
        return nullcontext()
    for part in [estimator, *parameters(estimator).values()]:
        if is_from(part, "lightgbm") and getattr(part, "n_jobs", 0) is None:
            part.set_params(n_jobs=1)
    return _open_mp(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _open_mp(n_modules: int) -> ThreadpoolController:
    """Finding the libraries is slow, and needed again only after an import."""
    return ThreadpoolController().select(user_api="openmp")
