"""One analysis: a target's models are fitted as its methods ask for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twophase._checks import check_choice
from twophase._corrections.doubt import Doubt
from twophase._corrections.estimates import Estimate, ensemble
from twophase._corrections.methods import METHODS
from twophase._corrections.scores import Scores
from twophase._data.columns import Columns
from twophase._data.frames import as_list
from twophase._data.sample import Sample
from twophase._nuisance.engine import Engine
from twophase._nuisance.settings import Settings
from twophase._progress import progress_bar
from twophase._sampling.design import Design
from twophase._targets.base import Models, Target
from twophase._threads import in_threads, one_blas_thread
from twophase._types import Array


@dataclass(frozen=True)
class Analysis:
    """Everything computed. ``estimates`` may hold more than the ``methods`` asked for."""

    columns: Columns
    target: Target
    design: Design
    settings: Settings
    methods: list[str]
    models: Any
    learner_weights: pd.DataFrame
    estimates: dict[str, Estimate]
    ensemble_weight: float
    problems: list[str]

    @property
    def sample(self) -> Sample:
        return self.target.sample

    @property
    def lead_method(self) -> str:
        """The ensemble, or else the first method with an interval that corrects for error."""
        ranked = sorted(self.methods, key=lambda m: (m == "naive") + 2 * m.startswith("plugin"))
        return "ensemble" if "ensemble" in self.methods else ranked[0]


def choose_methods(methods: Any, target: Target) -> list[str]:
    if methods is None:
        return [method for method in target.methods if not target.why_unavailable(method)]
    for method in as_list(methods) or [methods]:
        check_method(method, target, "Each of methods")
        if reason := target.why_unavailable(method):
            raise ValueError(f"The method {method!r} is not available: {reason}. Leave it out.")
    return list(dict.fromkeys(as_list(methods)))


def check_method(method: Any, target: Target, argument: str) -> None:
    """A method that the target lacks passes, if the target can say why."""
    if not (isinstance(method, str) and method in METHODS and target.why_unavailable(method)):
        check_choice(argument, method, target.methods)


def analyse(
    columns: Columns,
    target: Target,
    design: Design,
    settings: Settings,
    methods: list[str],
    problems: list[str],
    n_jobs: int | None,
    progress: bool,
) -> Analysis:
    wanted = set(methods)
    if "ensemble" in methods:
        wanted |= {m for m in ("eem", "onestep_imputation") if not target.why_unavailable(m)}
    if wanted - {"naive", "onestep_imputation", "plugin_imputation"}:
        wanted.add("ipw")  # costs no further fit, and the diagnostics compare against it
    estimates, weight = {}, np.nan
    with one_blas_thread(), progress_bar("Fitting", progress, unit=" models", leave=False) as bar:
        engine = Engine(target.sample, design, settings, n_jobs, bar.update)
        views = _Views(target.models(engine))
        # On a large cohort, one method's fits can run while another's predictions do.
        n_threads = n_jobs if engine.kept is not None and settings.cross_fit != "full" else None
        order = sorted(filter(wanted.__contains__, METHODS), key=lambda method: method != "naive")
        for method, (found, doubts) in zip(
            order, in_threads(views.run, order, n_threads), strict=True
        ):
            estimates[method], problems = found, problems + doubts
        if "ensemble" in methods:
            estimates["ensemble"], weight = estimates["eem"], 0.0
        if "ensemble" in methods and "onestep_imputation" in estimates:
            pair = estimates["onestep_imputation"], estimates["eem"]
            estimates["ensemble"], weight = ensemble(*pair, target.contrasts, n_threads)
    if not target.has_variance:
        estimates |= {k: v.without_variance() for k, v in estimates.items() if k != "naive"}
    models, table = views.fitted[0], engine.learner_weights()
    models.close()
    problems = list(dict.fromkeys(problems + _dropped(table)))
    return Analysis(
        columns, target, design, settings, methods, models, table, estimates, weight, problems
    )


class _Views:
    """The models behind the estimates, and those behind their variance: one for each split.

    The latter, and the ``core`` that gives the implied variance, cover the working rows alone.
    """

    def __init__(self, training: Models) -> None:
        engine = training.engine
        self.kept, self.is_full = engine.kept, training.settings.cross_fit == "full"
        owners: list[Any] = engine.splits if self.is_full else [0]
        self.fitted = [training.view(owner, is_whole=True) for owner in owners]
        self.core = self.fitted[0] if self.kept is None else training.view(owners[0])
        self.held_out = [] if self.is_full else [training.view(owner) for owner in engine.splits]
        self._moments: dict[bool, tuple[Array, Array]] = {}

    def run(self, method: str) -> tuple[Estimate, list[str]]:
        point = [METHODS[method](view) for view in self.fitted]
        design, means = self.fitted[0].design, np.mean([result.means for result in point], axis=0)
        scores = [result.scores for result in point if result.scores]
        if not scores:
            return Estimate(design, means, [], []), []
        spread = [METHODS[method](view) for view in self.held_out]
        problems = [result.problem for result in point if result.problem]
        settings = self.core.settings
        held_out = [s for result in spread or point if (s := result.left_out())]
        if settings.cross_fit == "none":
            held_out = scores
        elif spread and self.kept is not None:
            held_out = [s.within(scores[0], self.kept, self.core.design.known) for s in held_out]
        doubt = self._doubt(method, scores[0])
        return Estimate(
            design, means, scores, held_out, doubt, settings.interval == "observed"
        ), problems

    def _doubt(self, method: str, scores: Scores) -> Doubt | None:
        core, is_imputation = self.core, method == "onestep_imputation"
        if core.settings.interval != "blended" or method == "naive" or core.sample.is_complete:
            return None
        if is_imputation not in self._moments:
            self._moments[is_imputation] = core.moments([*self.held_out, core][0], is_imputation)
        projection, prob = (
            values if self.kept is None or values.shape[-1] == 1 else values[..., self.kept]
            for values in (scores.projection, scores.prob)
        )
        return Doubt(
            core.design,
            *self._moments[is_imputation],
            projection,
            prob,
            self.kept,
            core.target.unseen_errors,
        )


def _dropped(table: pd.DataFrame) -> list[str]:
    if not any(table["failure"]):
        return []
    return [
        f"The learner {learner!r} was left out of {rows['model'].nunique()} of the nuisance "
        f"models, {rows['model'].iloc[0]} among them. {rows['failure'].iloc[0]}."
        for learner, rows in table[table["failure"] != ""].groupby("learner", sort=False)
    ]
