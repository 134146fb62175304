"""One analysis: learn, correct, and keep what the results will show."""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from twophase._analysis.correcting import correct_all
from twophase._analysis.learning import Learnt, learn
from twophase._checks import check_choice
from twophase._corrections.estimates import Estimate, ensemble
from twophase._corrections.methods import METHODS
from twophase._data.cohort import Cohort
from twophase._data.columns import Columns
from twophase._data.frames import as_list
from twophase._data.sample import Sample
from twophase._nuisance.engine import make_fitter
from twophase._nuisance.log import Fitted, dropped_learners
from twophase._nuisance.sampling import Sampling, count_bounded
from twophase._nuisance.settings import Settings
from twophase._progress import progress_bar
from twophase._sampling.design import Design
from twophase._targets.base import Predictions, Target
from twophase._threads import one_blas_thread
from twophase._types import Array, Remark

TargetT = TypeVar("TargetT", bound=Target, covariant=True)


@dataclass(frozen=True)
class Analysis(Generic[TargetT]):
    """Everything computed. ``estimates`` may hold more than the ``methods`` asked for."""

    cohort: Cohort
    target: TargetT
    design: Design
    settings: Settings
    methods: list[str]
    estimates: dict[str, Estimate]
    ensemble_weight: float
    sampling: Sampling[Array] | None  # None if no method corrects
    predictions: Predictions
    log: list[Fitted]
    problems: list[Remark]

    @property
    def columns(self) -> Columns:
        return self.cohort.columns

    @property
    def sample(self) -> Sample:
        return self.target.sample

    @property
    def lead_method(self) -> str:
        """The ensemble, or else the first method with an interval that corrects for error."""
        if "ensemble" in self.methods:
            return "ensemble"
        return min(self.methods, key=lambda name: (name.startswith("plugin"), name == "naive"))

    @property
    def prob(self) -> Array:
        """Each row's chance of being validated."""
        if self.sampling is None:
            raise ValueError("This needs a corrected method. Add one to methods=.")
        return self.sampling.validated

    @property
    def validated_weights(self) -> Array:
        known = self.design.known
        return self.design.mass[known] / self.prob[known]

    def of_other(
        self, target: Target, methods: list[str], **changed_settings: Any
    ) -> "Analysis[Target]":
        """Another target on the same cohort. Its sample may have other rows as the eligible."""
        sample, settings = target.sample, replace(self.settings, **changed_settings)
        design = replace(self.design, validated=sample.validated, ineligible=sample.ineligible)
        return analyse(self.cohort, target, design, settings, methods)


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
    cohort: Cohort,
    target: TargetT,  # type: ignore[misc]
    design: Design,
    settings: Settings,
    methods: list[str],
    n_jobs: int | None = None,
    progress: bool = False,
) -> Analysis[TargetT]:
    needed = _with_parts(methods, target)
    is_blended = settings.interval == "blended" and not target.sample.is_complete
    with one_blas_thread(), progress_bar("Fitting", progress, unit=" models", leave=False) as bar:
        fitter = make_fitter(target.sample, design, settings, n_jobs, bar.update)
        learnt = learn(target, fitter, needed, is_blended)
        estimates, problems = correct_all(learnt, needed)
        sampling, predictions = _predictions(target, learnt)
        del learnt
        weight = np.nan
        if "ensemble" in methods:
            estimates["ensemble"], weight = estimates["eem"], 0.0
            if imputation := estimates.get("onestep_imputation"):
                estimates["ensemble"], weight = ensemble(
                    imputation, estimates["eem"], target.contrasts
                )
    if not target.has_variance:
        estimates |= {
            k: replace(v, has_variance=False) for k, v in estimates.items() if k != "naive"
        }
    return Analysis(
        cohort=cohort,
        target=target,
        design=design,
        settings=settings,
        methods=methods,
        estimates=estimates,
        ensemble_weight=weight,
        sampling=sampling,
        predictions=predictions,
        log=fitter.log,
        problems=list(dict.fromkeys(problems + dropped_learners(fitter.log))),
    )


def _with_parts(methods: list[str], target: Target) -> list[str]:
    """The ensemble's parts are needed too. So is "ipw", for the diagnostics, where it is free."""
    needed = set(methods) - {"ensemble"}
    if "ensemble" in methods:
        needed |= {m for m in ("eem", "onestep_imputation") if not target.why_unavailable(m)}
    if any(METHODS[name].approach == "weighting" for name in needed):
        needed.add("ipw")
    return [name for name in METHODS if name in needed]


def _predictions(target: Target, learnt: Learnt) -> tuple[Sampling[Array] | None, Predictions]:
    view = learnt.views.estimate[0]
    own = target.predictions(view, view.predict_all(learnt.nuisances))
    if learnt.sampling is None:
        return None, own
    sampling = view.predict_all(learnt.sampling)
    columns = {"sampling_prob": sampling.validated}
    if sampling.obtained is not None:
        columns["obtained_prob"] = sampling.obtained
    if view.eligible is not None:
        columns["eligible_prob"] = view.eligible
    columns |= own.columns
    for kind, projection in learnt.projections.items():
        rows = zip(target.columns, view.predict(projection), strict=True)
        columns |= {f"projection_{kind}_{name}": values for name, values in rows}
    bounded = own.bounded | count_bounded(sampling, view)
    return sampling, replace(own, columns=columns, bounded=bounded)
