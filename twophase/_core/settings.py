"""The modelling choices of one analysis: as the caller gave them, and as they are then settled."""

from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, get_args

from superlearn import GAM, GLM, GLMNet, Mean, SuperLearnerRegressor
from twophase._helpers import as_list, as_seed, check_choice, check_count, check_level
from twophase._types import CrossFit, EemFit, ImputationFit, Interval, Learners, Nuisance, Seed

NUISANCES: tuple[str, ...] = get_args(Nuisance)
STACK_FOLDS = 5
_RELAXED = ("outcome", "outcome_imputation", "sampling")
USUAL_BOUND = 0.01  # of a propensity, and of the chance of staying uncensored
_MOST = {"n_folds": 50, "n_repeats": 200}
_TALL = 20_000  # rows; on so many, a lightly shrunk GLM adds nothing to the other two
_WIDE = 20  # columns; beyond this, all pairwise products are slow and too many to learn


@dataclass(frozen=True)
class Options:
    """The arguments of a call that name no column. Every signature takes its defaults from here."""

    learners: Learners = None
    methods: str | Sequence[str] | None = None
    level: float = 0.95
    cross_fit: CrossFit = "auto"
    n_folds: int = 5
    n_repeats: int = 1
    imputation_fit: ImputationFit = "weighted"
    eem_fit: EemFit = "auto"
    interval: Interval = "auto"
    refine_sampling: bool = False
    find_steps: bool | Literal["auto"] = "auto"
    propensity_bound: float | Literal["auto"] = "auto"
    n_jobs: int | None = None
    random_state: Seed = 0
    progress: bool = True

    def __post_init__(self) -> None:
        check_level(self.level)
        check_choice("cross_fit", self.cross_fit, get_args(CrossFit))
        check_choice("imputation_fit", self.imputation_fit, get_args(ImputationFit))
        check_choice("eem_fit", self.eem_fit, get_args(EemFit))
        check_choice("interval", self.interval, get_args(Interval))
        check_count("n_folds", self.n_folds, least=2)
        check_count("n_repeats", self.n_repeats, least=1)
        for name, most in _MOST.items():
            if (count := getattr(self, name)) > most:
                raise ValueError(f"{name} may be at most {most}, not {count}. Five or ten will do.")
        if self.find_steps not in (True, False, "auto"):
            raise ValueError(f"find_steps must be True, False or 'auto', not {self.find_steps!r}.")
        bound = self.propensity_bound
        if not (0 < float(bound) < 0.5 if isinstance(bound, Real) else bound == "auto"):
            raise ValueError(
                f"propensity_bound must be 'auto' or lie between 0 and 0.5, not {bound!r}."
            )

    def is_set(self, name: str) -> bool:
        """Whether the caller changed this option from its default."""
        return bool(getattr(self, name) != getattr(Options, name))

    @property
    def learners_by_key(self) -> Mapping[Any, Any]:
        return self.learners if isinstance(self.learners, Mapping) else {"default": self.learners}


@dataclass(frozen=True)
class Settings:
    """The options that decide the numbers, with every "auto" settled."""

    libraries: dict[str, list[Any] | None]  # None stands for the default
    cross_fit: str
    n_folds: int
    n_repeats: int
    imputation_fit: str
    eem_fit: str
    interval: str
    refine_sampling: bool
    propensity_bound: float | None  # None lets each arm have its own
    seed: int
    # What the default learners come with. A library of the caller's does without its own part.
    find_steps: bool  # add covariates for thresholds and waves
    add_level_shares: bool  # of each arm, for a category whose levels are shrunk
    add_log_probability: bool  # to Z, if Z does not explain κ
    leave_one_out: tuple[str, ...]  # the nuisances that need no random folds, unless they are large
    record_scores: tuple[str, ...]  # the nuisances that get them
    relaxed: tuple[str, ...]  # the nuisances whose shrinkage is undone
    scale_propensity: bool  # so that each arm's weights sum to the cohort
    impute_covariates: bool  # and fit g and m on every row, if the charts hold a confounder
    borrow_hazards: bool  # shrink them toward those of the records
    project_residual: bool  # regress on Z what the guess misses of χ, and not χ itself
    # For fits on very few charts. No argument sets these.
    plain_imputation: bool = False  # by one penalised GLM
    ridge: float = 0.0  # on a regression's coefficients, in rows' worth of information
    imagined_row: bool = False  # keeps the variance of a yes or no above zero
    thin_variance: bool = True  # take the implied variance from a subsample of a large cohort

    def library(
        self, nuisance: str, n_rows: int, n_columns: int, compact: list[int] | None
    ) -> list[Any]:
        if self.plain_imputation and nuisance.endswith("imputation"):
            return [GLM(alpha=1.0, columns=compact)]
        return self.libraries[nuisance] or default_library(n_rows, n_columns, compact)


def default_library(n_rows: int, n_columns: int, compact: list[int] | None = None) -> list[Any]:
    """``compact`` are the columns of the learner on the record scores, which comes last."""
    alpha = 1.0 if compact is None else 2.0  # beside that one, the other learners can shrink more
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
    if compact is not None:
        library.append(("glm_scores", GLM(alpha=1.0, columns=compact)))
    return library


def settle(options: Options) -> Settings:
    """Check the options, and decide every "auto". Nothing else asks whose learners they are."""
    chosen = options.learners_by_key
    for key in chosen:
        check_choice("A key of learners", key, (*NUISANCES, "default"))
    shared = _for_every_family(_library(chosen.get("default")))
    libraries = {name: _library(chosen[name]) if name in chosen else shared for name in NUISANCES}
    default = tuple(name for name, library in libraries.items() if library is None)
    on_x, on_z = (
        {"outcome", "propensity"},
        {"projection", "outcome_imputation", "treatment_imputation"},
    )
    is_in_sample = options.cross_fit == "none"
    automatic: dict[str, Any] = {
        "cross_fit": "variance" if are_smooth(libraries.values()) else "full",
        "eem_fit": "paper" if is_in_sample else "validated",
        "interval": "observed" if is_in_sample else "blended",
        "propensity_bound": None,
        "find_steps": on_x <= {*default},
    }
    given = {f.name: getattr(options, f.name) for f in fields(Settings) if hasattr(options, f.name)}
    given |= {name: value for name, value in automatic.items() if given[name] == "auto"}
    # Trees project χ itself too roughly.
    is_rough = given["cross_fit"] == "full" and not are_smooth([libraries["projection"]])
    return Settings(
        libraries=libraries,
        seed=as_seed(options.random_state),
        add_level_shares=on_x <= {*default},
        add_log_probability=on_z <= {*default},
        leave_one_out=default,
        record_scores=default,
        relaxed=tuple(name for name in default if name in _RELAXED),
        scale_propensity="propensity" in default,
        impute_covariates=on_x <= {*default},
        borrow_hazards="hazard" in default,
        project_residual="projection" in default or is_rough,
        **given,
    )


def are_smooth(libraries: Collection[list[Any] | None]) -> bool:
    """Full-sample fits are safe to use only when every learner is smooth and low-dimensional."""
    entries = [entry for library in libraries for entry in as_list(library)]
    learners = [entry[-1] if isinstance(entry, tuple | list) else entry for entry in entries]
    return all(type(learner) in (Mean, GLM, GAM) for learner in learners)


def _for_every_family(library: Any) -> Any:
    """A library that serves all the models cannot keep a family of its own."""
    library = deepcopy(library)
    for entry in library if isinstance(library, list) else []:
        learner = entry[-1] if isinstance(entry, tuple | list) else entry
        for part in [learner, *getattr(learner, "get_params", dict)().values()]:
            if isinstance(part, Mean | GLM | GAM | GLMNet | SuperLearnerRegressor):
                part.family = None
    return library


def _library(choice: Any) -> Any:
    if isinstance(choice, str):
        check_choice("learners, if given as text,", choice, ("paper", "fast", "thorough"))
        return [GLM(), GLM(interactions=True), GAM()] if choice == "paper" else choice
    if choice is None:
        return None
    if isinstance(choice, list | tuple) and not choice:
        raise ValueError(
            "learners must be a non-empty list of estimators, or None for the default."
        )
    return list(choice) if isinstance(choice, list | tuple) else [choice]
