"""How well flags and scores tell a yes/no outcome. Every column of χ is linear in that outcome."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Self, get_args

import numpy as np

from twophase._core.calibration import fit_risk, matched
from twophase._core.fitter import Fitter, Regression
from twophase._core.target import Estimand, Evidence, Moments, Needs, Scores, Target, YesNo, column
from twophase._core.views import Model, T, View, true_outcome
from twophase._helpers import check_choice
from twophase._input.sample import Sample
from twophase._input.screens import Screen
from twophase._targets.agreement import BLOCK, MEASURES, measure_of, two_by_two
from twophase._targets.means import group_codes, outcome_record, score_features, with_groups
from twophase._types import AccuracyMethod, Approach, Array, Remark

_PLANNED = ["sensitivity", "ppv"]
_LEAST_FOR_AUC = 10
WHY_ONLY_PPV = (
    "only flagged rows were read, and they cannot show how many cases the record misses. For the "
    "other measures, read some rows that are not flagged."
)


@dataclass(frozen=True)
class Nuisances(Generic[T]):
    placed: T  # each score's placements
    risk: T | None = None  # E[Y | Z]
    matched: list[T] | None = None  # the same, matched to the charts of each record's flags


class Accuracy(Target):
    methods = get_args(AccuracyMethod)
    has_final_guess = True

    def __init__(self, sample: Sample, screens: list[Screen], only_positives: bool) -> None:
        super().__init__(with_flags(sample, screens))
        self.screens, self.only_positives = screens, only_positives
        self.labels = [screen.name for screen in screens]
        self._count_flags(group=0)  # without groups, everyone is in the first
        self.sample = replace(self.sample, notes=(*sample.notes, *self._describe_gaps()))
        self.columns = ("outcome", *(f"{part}_{k}" for k in self.labels for part in BLOCK))
        self.contrasts = np.eye(len(self.columns))[:1]
        offered = [name for name in MEASURES if any(s.reports(name) for s in screens)]
        self.names = ["ppv"] if only_positives else [*offered, "prevalence"]
        self.planned = [name for name in _PLANNED if name in self.names] or ["auc"]

    def fit(self, fitter: Fitter, needs: Needs) -> dict[Approach, Nuisances[Model]]:
        if not needs.guess:
            return {"weighting": Nuisances(place_scores)}
        if self.sample.outcome_always_seen:
            every: list[Model] = [true_outcome] * len(self.screens)
            return {"weighting": Nuisances(place_scores, true_outcome, every)}
        true, rows = fitter.sample.true.outcome, fitter.sample.validated
        request = Regression("outcome_imputation", "", true, "binomial", "Z", rows)
        if scored := [k for k, s in enumerate(self.screens) if s.is_probability and s.is_score]:
            request = replace(request, extra_features=partial(score_features, scored))
        risk = fit_risk(fitter, request)
        own = [matched(fitter, risk, partial(cells, k)) for k in range(len(self.screens))]
        return {"weighting": Nuisances(place_scores, risk, own)}

    def scores(self, view: View, nuisances: Nuisances[Array]) -> Scores:
        sample, known, placed = view.sample, view.design.known, nuisances.placed
        chi = np.zeros((len(self.columns), len(sample)))
        chi[:, known] = columns_at(
            [true_outcome(view)[:, known]] * len(placed), sample, placed, known
        )
        if nuisances.matched is None:
            return Scores(chi)
        return Scores(chi, columns_at(nuisances.matched, sample, placed))

    def moments(self, view: View, nuisances: Nuisances[Array]) -> Moments | None:
        assert nuisances.risk is not None
        assert nuisances.matched is not None
        spread = np.sqrt(nuisances.risk * (1 - nuisances.risk))
        mean = columns_at(nuisances.matched, view.sample, nuisances.placed)
        return Moments(mean, (spread * slopes(view.sample, nuisances.placed))[None])

    def binary_parts(self, view: View, nuisances: Nuisances[Array]) -> list[YesNo]:
        """In the cells that the flags and the likelier answer make together."""
        if nuisances.risk is None or self.sample.outcome_always_seen:
            return []
        sample, known = view.sample, view.design.known
        risk = nuisances.risk[0, known]
        kinds = [*(cells(k, view)[known] for k in range(len(self.screens))), risk > 0.5]
        cell = np.unique(kinds, axis=1, return_inverse=True)[1].ravel()
        # A wrong answer is likeliest where the model has most doubt, as near a threshold.
        doubt = view.design.mass[known] / view.prob[known] * (risk * (1 - risk) + 1e-12)
        totals = [np.bincount(cell, doubt * row) for row in slopes(sample, nuisances.placed, known)]
        typical = np.array(totals) / np.bincount(cell, doubt)
        return [YesNo(sample.true.outcome[known], typical[:, cell], cell)]

    def estimands(self, name: str) -> list[Estimand]:
        check_choice("estimand", name, [*MEASURES, "prevalence"])
        if self.only_positives and name != "ppv":
            raise ValueError(f"There is no {name}: {WHY_ONLY_PPV}")
        if name == "prevalence":
            return [Estimand(name, partial(column, 0), is_risk=True)]
        are_several, estimands = len(self.screens) > 1, []
        for k, screen in enumerate(self.screens):
            if screen.has(name):
                is_known = MEASURES[name].is_shown_by(self._tables[k], self._unread[k])
                arm = screen.name if are_several else None
                estimands.append(measure_of(name, 1 + k * len(BLOCK), arm, is_known))
        if not estimands:
            raise ValueError(self.screens[0].why_not(name))
        return estimands

    def on(self, sample: Sample, groups: Array | None = None, group: int = 0) -> Self:
        target = copy(self)
        target.sample = with_groups(sample, groups)
        target._count_flags(group)
        return target

    def evidence(self) -> Evidence:
        problems = []
        for screen, (rows, _), unread in zip(self.screens, self._census, self._unread, strict=True):
            problems += [
                f"No row that {screen.name!r} {'flags' if flag else 'leaves unflagged'} was read, "
                "so the measures that need such charts are undefined. Review some."
                for flag in unread
                if flag or not self.only_positives
            ]
            if not self.only_positives and not rows[0]:
                problems.append(
                    f"Column {screen.name!r} flags every row, so its sensitivity is 1 by "
                    "construction. Check its threshold, and keep the unflagged rows in the data."
                )
        fewest = int(min((table[:2] + table[2:]).min() for table in self._tables))
        if not fewest and not self.only_positives:
            where = " where a record is present" * any(rows[2] for rows, _ in self._census)
            problems.append(
                f"The charts all give one answer{where}, so some measures are undefined."
            )
        remarks = [Remark(problem) for problem in problems]
        if 0 < fewest < _LEAST_FOR_AUC and "auc" in self.names:
            problem = (
                f"Too few charts: the rarer answer is on only {fewest}, and the interval of an AUC "
                f"needs {_LEAST_FOR_AUC}. It may be too narrow."
            )
            remarks.append(Remark(problem, "Too few charts: an AUC's interval may be too narrow."))
        return Evidence(super().evidence().events, True, True, self.only_positives, remarks)

    def _count_flags(self, group: int) -> None:
        """For each record: the group's rows and charts by flag, the two-by-two table of its
        eligible charts, and the flags with no chart."""
        sample, inside = self.sample, group_codes(self.sample) == group
        records, charts = sample.values["flags"].values(), inside & sample.validated
        self._census = [
            [np.bincount(flags[rows], minlength=3) for rows in (inside, inside & sample.was_read)]
            for flags in records
        ]
        outcome = sample.true.outcome[charts]
        self._tables = [np.sum(two_by_two(outcome, flags[charts]), axis=1) for flags in records]
        self._unread = [
            {k for k in (0, 1) if rows[k] and not read[k]} for rows, read in self._census
        ]

    def _describe_gaps(self) -> list[Remark]:
        return [
            Remark(
                f"The measures of {name!r} leave out the {rows[2]:,} rows on which it is missing "
                "or unsure. The prevalence is that of all rows.",
                f"The measures of {name!r} leave out the rows on which it is missing or unsure.",
            )
            for name, (rows, _) in zip(self.labels, self._census, strict=True)
            if rows[2]
        ]


def with_flags(sample: Sample, screens: list[Screen]) -> Sample:
    """Each is 0, 1, or 2 for a gap."""
    flags = (screen.flag(outcome_record(sample, k)) for k, screen in enumerate(screens))
    codes = {k: np.nan_to_num(flag, nan=2).astype(np.int8) for k, flag in enumerate(flags)}
    return replace(sample, values=sample.values | {"flags": codes})


def cells(position: int, view: View) -> Array:
    """A number for each group and flag of one record."""
    return 3 * (group_codes(view.sample) + 1) + view.sample.values["flags"][position]


def columns_at(
    outcomes: list[Array], sample: Sample, placed: Array, rows: Array | slice = slice(None)
) -> Array:
    """χ on these rows, if the outcome were this for each record."""
    columns = np.empty((1 + len(outcomes) * len(BLOCK), outcomes[0].shape[1]))
    columns[0] = outcomes[0]
    for k, (y,) in enumerate(outcomes):
        flags, score = sample.values["flags"][k][rows], outcome_record(sample, k)[rows]
        as_case, as_other = placed[k][:, rows]
        error = np.where(flags == 2, 0.0, y * (1 - 2 * score) + score**2)
        block = [*two_by_two(y, flags), y * as_case, (1 - y) * as_other, error]
        np.stack(block, out=columns[1 + k * len(BLOCK) :][: len(BLOCK)])
    return columns


def slopes(sample: Sample, placed: Array, rows: Array | slice = slice(None)) -> Array:
    """How χ moves as the outcome goes from no to yes."""
    ones = np.ones((1, len(sample)))[:, rows]
    no, yes = (columns_at([y] * len(placed), sample, placed, rows) for y in (0 * ones, ones))
    return yes - no


def place_scores(view: View) -> Array:
    """For each record, what each row adds to its group's AUC as a case, and as a non-case."""
    sample, known = view.sample, view.known
    records, codes = outcome_record(sample), group_codes(sample)
    weight, is_case = view.design.mass[known] / view.prob[known], sample.true.outcome[known] == 1
    placed = np.zeros((len(records), 2, len(sample)))
    for own, score in zip(placed, records, strict=True):
        for code in range(codes.max() + 1):
            inside = (codes == code) & ~np.isnan(score)
            rows, read = slice(None) if inside.all() else inside, inside[known]
            own[:, rows] = _placements(score[rows], score[known][read], is_case[read], weight[read])
    return placed


def _placements(score: Array, read: Array, is_case: Array, weight: Array) -> Array:
    """The weighted share of the other class's ``read`` scores that a score is on the right side of
    (DeLong et al. 1988). Each is less half of the charts' own AUC, which the two would count twice.
    """
    if not is_case.any() or is_case.all():
        return np.full((2, len(score)), 0.25)
    values, which = np.unique(read, return_inverse=True)
    # For each class, its share below the first value, at it with a tie counting half, and so on.
    halves = [np.bincount(which, weight * kind).repeat(2) / 2 for kind in (is_case, ~is_case)]
    cases, others = (np.append(0.0, half.cumsum() / half.sum()) for half in halves)
    area = np.average(others[2 * which + 1], weights=weight * is_case)
    place = np.searchsorted(values, score)
    place = 2 * place + (np.append(values, np.nan)[place] == score)
    return (np.array([others, 1 - cases]) - area / 2).take(place, axis=1)
