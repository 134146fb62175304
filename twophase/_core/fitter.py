"""The fitter: it fits a regression once on every training set, and returns a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit

from superlearn import Stacks, fit_stacks
from twophase._core.settings import STACK_FOLDS, Settings, are_smooth, default_library
from twophase._core.views import Model, Split, T, View, Views, make_views, split_rows
from twophase._helpers import UNVALIDATED_ROWS
from twophase._input.design import Design
from twophase._input.sample import Sample, free_arms, is_binary
from twophase._threads import in_threads, once
from twophase._types import Approach, Array, Remark, StackFamily

WINSOR = 0.01  # of a continuous record, at each end
_EDGE, _LINK_EDGE = 1e-3, 1e-9
_MOST_LEFT_OUT = 25_000  # rows; with more, random folds add no noise that matters
_FITTED_ROWS = 250_000
_BLOCK_ROWS, _BLOCK_CELLS = 2**15, 2**21  # a larger block would miss the cache


@dataclass(frozen=True)
class Regression:
    """Responses to regress on the same features: Z, X, or X as the records have it.

    Arrays have the working rows on their last axis. ``response`` has a row for each of ``names``.
    It and ``weight`` may have a leading axis of training sets. The fitter adds survey weights.
    """

    library: str  # a key of learners=
    label: str
    response: Array
    family: StackFamily
    given: Literal["Z", "X", "X*"]
    rows: Array | None  # to fit on, if not all
    names: tuple[str, ...] = ("",)
    weight: Array | None = None
    # Further features. Predictions set the ``varied`` ones to each row of ``cases`` in turn.
    varied: Array | None = None
    cases: Array | None = None
    extra_features: Model | None = None
    offset: Model | None = None
    base: Model | None = None  # is added to the predictions
    # For a hazard, a row enters once for each case: its response and offset, or NaN if absent.
    periods: Array | None = None
    learners: list[Any] | None = None  # in place of the library's
    approach: Approach | None = None  # if it serves only one

    @property
    def titles(self) -> list[str]:
        details = [", ".join(filter(None, [self.label, name])) for name in self.names]
        return [f"{self.library} ({detail})" if detail else self.library for detail in details]

    def features(self, sample: Sample) -> tuple[Array, Array]:
        """The plain columns, and the codes of the categories with many levels."""
        if self.given == "Z":
            return sample.phase_one, sample.phase_one_factors
        variables = sample.variables(recorded=self.given == "X*")
        return variables.covariates, variables.factors

    def compact_columns(self, sample: Sample) -> list[int] | None:
        """The plain columns that the learner on the record scores sees too; None if it is left out.

        It serves the fits on validated rows, which are too few to carry every column.
        """
        if self.given == "X*" or self.learners:
            return None
        if self.rows is not None:
            return sample.record_columns if self.given == "Z" else sample.unseen_covariates
        # Shrunk levels leave some confounding, which the record scores take up.
        return [] if self.given == "X" and sample.factor_sources else None


@dataclass(frozen=True)
class Fitted:
    library: str
    label: str
    approach: Approach | None
    has_own_learners: bool
    has_record_scores: bool
    has_random_folds: bool
    titles: list[str]
    learners: list[str]
    weights: Array  # by title and learner
    failures: dict[str, str]


def dropped_learners(log: list[Fitted]) -> list[Remark]:
    failures: dict[str, dict[str, str]] = {}  # by learner and model
    for fitted in log:
        for learner, why in fitted.failures.items():
            failures.setdefault(learner, {}).update(dict.fromkeys(fitted.titles, why))
    return [
        Remark(
            f"The learner {learner!r} was left out of {len(own)} of the nuisance models, "
            f"{min(own)} among them. {own[min(own)]}.",
            f"The learner {learner!r} failed, and was left out of some models.",
        )
        for learner, own in sorted(failures.items())
    ]


@dataclass(frozen=True)
class _Score:
    stacks: Stacks
    family: StackFamily
    average_arms: Array  # at which the outcome is predicted


@dataclass(frozen=True, eq=False)
class RecordScores:
    """The recorded treatment and outcome, regressed on the covariates, on the scale of the link.

    They use no validated value, so one fit serves every fold.
    """

    scores: list[_Score]
    n_jobs: int | None

    def __len__(self) -> int:
        return sum(len(score.stacks.weights) for score in self.scores)

    def __call__(self, view: View) -> Array:
        parts = _seen_covariates(view.sample)
        return np.vstack([self._link(score, parts) for score in self.scores])

    def _link(self, score: _Score, parts: list[Array]) -> Array:
        mean = predict_cases(score.stacks, score.average_arms[None], parts, None, self.n_jobs)[:, 0]
        return mean if score.family == "gaussian" else logit(np.clip(mean, _EDGE, 1 - _EDGE))


def fit_record_scores(
    sample: Sample, design: Design, seed: int, n_jobs: int | None
) -> RecordScores:
    covariates = _seen_covariates(sample)
    if sample.is_complete or not any(map(len, covariates)):
        return RecordScores([], n_jobs)
    no_arms = np.empty((0, len(sample)))
    seen_arms = None if sample.seen_arms is None else free_arms(sample.seen_arms)
    problems = [
        (no_arms, seen_arms),
        (no_arms if seen_arms is None else seen_arms, sample.seen_outcome),
    ]

    def fit(problem: tuple[Array, Array | None]) -> _Score | None:
        arms, response = problem
        if response is None:
            return None
        seen = ~np.isnan(np.vstack([arms, response]).sum(axis=0))
        rows = design.in_order(seen)
        if not design.own_folds(rows).any():
            return None
        features, response = _stacked([arms, *covariates], rows), response[..., rows]
        family: StackFamily = "binomial" if is_binary(response) else "gaussian"
        if family == "gaussian":
            response = np.clip(response, *np.quantile(response, [WINSOR, 1 - WINSOR]))
        stacks = fit_stacks(
            default_library(int(seen.sum()), len(features)),
            features.T,
            response.T,
            **inner_folds(design, rows, seed),
            categorical=range(len(features) - len(sample.true.factors), len(features)),
            family=family,
            sample_weight=design.mass[rows],
            n_jobs=n_jobs,
        )
        return _Score(stacks, family, design.mean(np.nan_to_num(arms), seen))

    scores = in_threads(fit, problems, n_jobs)
    return RecordScores([score for score in scores if score], n_jobs)


def inner_folds(
    design: Design,
    rows: Array,
    seed: int,
    strata: Array | None = None,
    is_penalised: bool = True,
    n_folds: int = STACK_FOLDS,
) -> dict[str, Any]:
    """The arguments of `fit_stacks` that say how it tests its learners on these rows."""
    if is_penalised and len(rows) <= _MOST_LEFT_OUT:
        return {"folds": design.own_folds(rows), "refit": False}
    strata = np.zeros(len(design)) if strata is None else strata
    return {"folds": design.folds(strata, n_folds, seed, rows)}


def _stacked(parts: list[Array], rows: Array) -> Array:
    """These rows of all the parts, as one array and without a copy of the other rows."""
    return np.concatenate([part.take(rows, axis=1) for part in parts])


def _seen_covariates(sample: Sample) -> list[Array]:
    covariates, unseen = sample.true.covariates, sample.unseen_covariates
    return [np.delete(covariates, unseen, axis=0) if unseen else covariates, sample.true.factors]


@dataclass(frozen=True, eq=False)
class RegressionModel:
    """Called with a view, it gives a row of predictions for each response and each case."""

    request: Regression
    record_scores: RecordScores | None
    n_jobs: int | None
    stacks: Stacks  # of the first training set
    by_training_set: Array
    shift: Array | None  # on the link's scale, of a row's predictions when it is left out

    def __call__(self, view: View) -> Array:
        values, family = self._predicted(view), self.request.family
        if view.leaves_out and self.shift is not None:
            shift = self.shift.repeat(len(values) // len(self.shift), axis=0)
            values = from_link(to_link(values, family) + shift, family)
        return values + self.request.base(view) if self.request.base else values

    def _predicted(self, view: View) -> Array:
        working, kept = view.select(self.by_training_set), view.split.kept
        if kept is None or not view.is_cohort:
            return working
        # No fit has seen the rows outside the working ones, so any training set may predict them.
        values = _predict([self.stacks], self.request, view, self.record_scores, self.n_jobs)[0]
        values[:, kept] = working
        return values


def to_link(mean: Array, family: StackFamily) -> Array:
    return logit(mean.clip(_LINK_EDGE, 1 - _LINK_EDGE)) if family == "binomial" else mean


def from_link(linear: Array, family: StackFamily) -> Array:
    return expit(linear) if family == "binomial" else linear


@dataclass(frozen=True)
class Fitter:
    """Every cross-fitted model comes from `regress`. ``log`` lists what has been fitted."""

    views: Views
    n_jobs: int | None
    record_scores: Callable[[], RecordScores]  # fitted for the first regression that needs them
    on_fit: Callable[[], Any]
    log: list[Fitted] = field(default_factory=list)
    relaxed: set[tuple[str, Approach | None]] = field(default_factory=set)  # by library

    @property
    def view(self) -> View:
        """The working rows, with every training set's predictions."""
        return self.views.training

    @property
    def sample(self) -> Sample:
        return self.view.sample

    @property
    def split(self) -> Split:
        return self.view.split

    @property
    def settings(self) -> Settings:
        return self.split.settings

    def each(self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Whole models are shared among threads on a large cohort, if the learners are built in."""
        is_worth_it = self.split.kept is not None and are_smooth(self.settings.libraries.values())
        return in_threads(work, items, self.n_jobs if is_worth_it else None)

    def with_chances(self, validated: Model, eligible: Model | None) -> "Fitter":
        return replace(self, views=make_views(self.split, validated, eligible))

    def only(self, rows: Array, settings: Settings) -> "Fitter":
        """One that may use the true values of these of the cohort's rows alone."""
        return replace(self, views=make_views(self.split.only(rows, settings), None), log=[])

    def relaxes(self, request: Regression) -> bool:
        """Say whether this model's shrinkage is to be undone, and note it if so."""
        if is_wanted := request.library in self.settings.relaxed:
            self.relaxed.add((request.library, request.approach))
        return is_wanted

    def regress(self, request: Regression) -> RegressionModel:
        compact, scores = request.compact_columns(self.sample), None
        is_wanted = compact is not None and request.library in self.settings.record_scores
        if is_wanted and len(self.record_scores()):
            scores = self.record_scores()
        parts = _features(request, self.view, scores)
        parts = parts if request.varied is None else [request.varied, *parts]
        n_features = sum(map(len, parts))
        plain, factors = request.features(self.sample)
        n_columns = n_features - (len(scores) if scores else 0)
        n_leading = n_columns - len(plain) - len(factors)
        if scores and compact is not None:
            own = [n_leading + j for j in compact]
            compact = [*range(n_leading), *own, *range(n_columns, n_features)]
        n_rows = len(self.sample) if request.rows is None else int(request.rows.sum())
        library = request.learners or self.settings.library(
            request.library, n_rows, n_columns, compact if scores else None
        )
        fit = partial(
            self._fit, request, library, parts, range(n_columns - len(factors), n_columns)
        )
        try:
            fitted, shifts = zip(*map(fit, range(len(self.split.train))), strict=True)
        except ValueError as error:
            title = request.titles[0]
            raise ValueError(f"The {title} model could not be fitted. {error}") from error
        predictions = _predict(fitted, request, self.view, scores, self.n_jobs)
        note = Fitted(
            request.library,
            request.label,
            request.approach,
            request.learners is not None,
            bool(scores),
            not self._is_penalised(request) or n_rows > _MOST_LEFT_OUT,
            request.titles,
            fitted[0].learner_names,
            np.mean([stacks.weights for stacks in fitted], axis=0),
            {name: why for stacks in fitted for name, why in stacks.failures.items()},
        )
        self.log.append(note)
        self.on_fit()
        return RegressionModel(request, scores, self.n_jobs, fitted[0], predictions, shifts[0])

    def _is_penalised(self, request: Regression) -> bool:
        return request.library in self.settings.leave_one_out and not request.learners

    def _fit(
        self,
        request: Regression,
        library: list[Any],
        parts: list[Array],
        factors: range,
        number: int,
    ) -> tuple[Stacks, Array | None]:
        """On one training set. If it is the only one, how far its rows pull their predictions."""
        split, design, seed = self.split, self.split.design, self.split.seeds[number]
        rows = design.in_order(
            split.train[number] & (True if request.rows is None else request.rows)
        )
        n_folds = STACK_FOLDS if split.holders else self.settings.n_folds
        testing = inner_folds(
            design, rows, seed, split.strata, self._is_penalised(request), n_folds
        )
        place, case = np.arange(len(rows)), np.zeros(len(rows), dtype=int)
        if request.periods is not None:
            place, case = np.nonzero(~np.isnan(request.periods[0][:, rows].T))
        if len(place) > _FITTED_ROWS:
            some = np.random.default_rng(seed).random(len(place)) < _FITTED_ROWS / len(place)
            place, case = place[some], case[some]
        rows, testing["folds"] = rows[place], testing["folds"][place]

        def by_stack(values: Array) -> Array:
            shape = len(split.train), len(request.names), len(rows)
            return np.broadcast_to(values[..., rows], shape)[number].T

        X, offset = _stacked(parts, rows).T, None
        if request.periods is not None and request.cases is not None:
            X[:, : request.cases.shape[1]] = request.cases[case]
            y, offset = request.periods[:, case, rows]
        else:
            y = by_stack(request.response)
            offset = self.view.predict(request.offset)[rows] if request.offset else None
        weight = design.mass if request.weight is None else design.mass * request.weight
        stacks = fit_stacks(
            library,
            X,
            y,
            **testing,
            categorical=factors,
            family=request.family,
            loss="squared" if request.periods is None else "log",
            sample_weight=by_stack(weight),
            offset=offset,
            n_jobs=self.n_jobs,
            random_state=seed,
        )
        # Hazards only stand in for censored outcomes, which a left-out row must keep.
        if split.holders or request.periods is not None:
            return stacks, None
        own, left_out = (
            to_link(mean.T, request.family) for mean in (stacks.predict(X, offset), stacks.held_out)
        )
        shift = np.zeros((len(request.names), len(design)))
        shift[:, rows] = np.nan_to_num(left_out - own)
        return stacks, shift


def make_fitter(
    sample: Sample,
    design: Design,
    settings: Settings,
    n_jobs: int | None = None,
    on_fit: Callable[[], Any] = lambda: None,
) -> Fitter:
    split = split_rows(sample, design, settings, UNVALIDATED_ROWS)
    scores = once(partial(fit_record_scores, split.sample, split.design, split.seed, n_jobs))
    return Fitter(make_views(split, None), n_jobs, scores, on_fit)


def _features(request: Regression, view: View, scores: RecordScores | None) -> list[Array]:
    """All but the varied ones."""
    extra_features = [view.predict(request.extra_features)] if request.extra_features else []
    return [
        *extra_features,
        *request.features(view.sample),
        *([view.predict(scores)] if scores else []),
    ]


def _predict(
    fitted: Sequence[Stacks],
    request: Regression,
    view: View,
    scores: RecordScores | None,
    n_jobs: int | None,
) -> Array:
    """By training set, response or case, and row."""
    parts = _features(request, view, scores)
    cases = np.empty((1, 0)) if request.cases is None else request.cases
    offset = view.predict(request.offset) if request.offset else None
    each = [predict_cases(stacks, cases, parts, offset, n_jobs) for stacks in fitted]
    values = each[0] if len(each) == 1 else np.concatenate(each)
    return values.reshape(-1, len(request.names) * len(cases), values.shape[-1])


def predict_cases(
    stacks: Stacks, cases: Array, parts: list[Array], offset: Array | None, n_jobs: int | None
) -> Array:
    """By stack, case and row. The features are each of ``cases`` in turn, and then the ``parts``.

    Rows with an unseen feature get NaN.
    """
    n_rows, n_varied = parts[-1].shape[1], cases.shape[1]
    values = np.empty((len(stacks.weights), len(cases), n_rows))

    size = min(_BLOCK_ROWS, 1 + _BLOCK_CELLS // (1 + sum(map(len, parts))))

    def fill(start: int) -> None:
        rows = slice(start, start + size)
        block = values[..., rows]
        varied = np.zeros((n_varied, block.shape[-1]))
        features = np.concatenate([varied, *(part[:, rows] for part in parts)])
        seen: Array | slice = slice(None)
        if (gaps := np.isnan(features).any(axis=0)).any():
            seen, features, block[...] = ~gaps, features[:, ~gaps], np.nan
        own_offset = None if offset is None else offset[rows][seen]
        for k, case in enumerate(cases):
            features[:n_varied] = case[:, None]
            block[:, k, seen] = stacks.predict(features.T, own_offset).T

    in_threads(fill, range(0, n_rows, size), n_jobs)
    return values
