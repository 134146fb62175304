"""The checked modelling choices of one analysis: libraries, cross-fitting and bounds."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from superlearn import GAM, GLM, Mean
from twophase._checks import as_seed, check_choice, check_count

NUISANCES = (
    "outcome",
    "propensity",
    "projection",
    "outcome_imputation",
    "treatment_imputation",
    "sampling",
    "hazard",
)
_TALL = 20_000  # rows; on so many, a lightly shrunk GLM adds nothing to the other two
_WIDE = 20  # columns; beyond this, all pairwise products are slow and too many to learn


@dataclass(frozen=True)
class Settings:
    """``chosen`` are the options that the caller set, and ``learner_keys`` the libraries."""

    libraries: dict[str, list[Any] | None]
    cross_fit: str
    n_folds: int
    n_repeats: int
    imputation_fit: str
    eem_fit: str
    interval: str
    refine_sampling: bool
    propensity_bound: float
    seed: int
    chosen: frozenset[str]
    learner_keys: tuple[str, ...]
    is_pilot: bool = False  # too few events for any but the plainest imputation

    def __post_init__(self) -> None:
        check_choice("cross_fit", self.cross_fit, ("variance", "full", "none"), also="auto")
        check_choice("imputation_fit", self.imputation_fit, ("weighted", "ratio"))
        check_choice("eem_fit", self.eem_fit, ("validated", "paper"), also="auto")
        check_choice("interval", self.interval, ("blended", "observed"), also="auto")
        check_count("n_folds", self.n_folds, least=2)
        check_count("n_repeats", self.n_repeats, least=1)
        if not isinstance(self.propensity_bound, Real) or not 0 < self.propensity_bound < 0.5:
            raise ValueError(
                f"propensity_bound must lie between 0 and 0.5, not {self.propensity_bound!r}."
            )

    def library(
        self, nuisance: str, n_rows: int, n_columns: int, few: list[int] | None = None
    ) -> list[Any]:
        if self.is_pilot and nuisance.endswith("imputation"):
            return [GLM(alpha=1.0, columns=few)]
        return self.libraries[nuisance] or default_library(n_rows, n_columns, few)


def default_library(n_rows: int, n_columns: int, few: list[int] | None = None) -> list[Any]:
    """``few`` are the columns of the compact learners. Record scores come after the others."""
    alpha = 1.0 if few is None else 2.0  # beside the compact learners, the rest can shrink more
    # Curves and products share a learner: an average of two cannot fit a surface with both.
    rich = GAM(
        alpha=alpha,
        lam=1.0,
        interactions=n_columns <= _WIDE,
        interaction_alpha=20.0,
        level_alpha="auto",
        columns=range(n_columns),
    )
    library: list[Any] = [Mean(), GLM(alpha=alpha, level_alpha="auto"), rich]
    if n_columns > _WIDE:  # such as many diagnosis codes
        library.append(("glm_shrunk", GLM(alpha=100.0, level_alpha="auto")))
        if n_rows >= _TALL:
            del library[1]
    if few is not None:
        # The scores already carry the records' curves, so a stiff GAM will do.
        stiff = GAM(
            alpha=1.0,
            lam=20.0,
            interactions=len(few) <= _WIDE,
            interaction_alpha=150.0,
            columns=few,
        )
        library += [("glm_scores", GLM(alpha=1.0, columns=few)), ("gam_scores", stiff)]
    return library


def read_settings(
    learners: Any,
    cross_fit: str,
    n_folds: int,
    n_repeats: int,
    interval: str,
    refine_sampling: bool,
    random_state: Any,
    imputation_fit: str = "weighted",
    eem_fit: str = "auto",
    propensity_bound: float = 0.01,
) -> Settings:
    libraries = _resolve_libraries(learners)
    is_papers = cross_fit == "none"
    is_chosen = {
        "cross_fit": cross_fit != "auto",
        "n_folds": n_folds != 5,
        "n_repeats": n_repeats != 1,
        "interval": interval != "auto",
        "refine_sampling": refine_sampling,
        "imputation_fit": imputation_fit != "weighted",
        "eem_fit": eem_fit != "auto",
        "propensity_bound": propensity_bound != 0.01,
    }
    by_key = learners if isinstance(learners, Mapping) else {"default": learners}
    return Settings(
        libraries=libraries,
        cross_fit=_resolve_cross_fit(cross_fit, libraries),
        n_folds=n_folds,
        n_repeats=n_repeats,
        imputation_fit=imputation_fit,
        eem_fit=("paper" if is_papers else "validated") if eem_fit == "auto" else eem_fit,
        interval=("observed" if is_papers else "blended") if interval == "auto" else interval,
        refine_sampling=refine_sampling,
        propensity_bound=propensity_bound,
        seed=as_seed(random_state),
        chosen=frozenset(name for name in is_chosen if is_chosen[name]),
        learner_keys=tuple(key for key, library in by_key.items() if library is not None),
    )


def _resolve_libraries(learners: Any) -> dict[str, list[Any] | None]:
    """A library for each nuisance; None stands for the default."""
    chosen = learners if isinstance(learners, Mapping) else {"default": learners}
    for name in chosen:
        check_choice("A key of learners", name, (*NUISANCES, "default"))
    return {name: _library(chosen.get(name, chosen.get("default"))) for name in NUISANCES}


def _resolve_cross_fit(cross_fit: str, libraries: dict[str, list[Any] | None]) -> str:
    """Full-sample fits are safe to use only when every learner is smooth and low-dimensional."""
    if cross_fit != "auto":
        return cross_fit
    entries = [entry for library in libraries.values() for entry in library or []]
    learners = [entry[-1] if isinstance(entry, tuple | list) else entry for entry in entries]
    return "variance" if all(type(learner) in (Mean, GLM, GAM) for learner in learners) else "full"


def _library(choice: Any) -> Any:
    if isinstance(choice, str):
        check_choice("learners, if given as text,", choice, ("paper", "thorough"))
        return [GLM(), GLM(interactions=True), GAM()] if choice == "paper" else choice
    if choice is None:
        return None
    if isinstance(choice, list | tuple) and not choice:
        raise ValueError(
            "learners must be a non-empty list of estimators, or None for the default."
        )
    return list(choice) if isinstance(choice, list | tuple) else [choice]
