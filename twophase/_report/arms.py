"""The effect of a treatment, in words, tables and plots."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from twophase._core.methods import parts_of
from twophase._core.target import Estimand, all_estimands
from twophase._display import Block, Caption, Report
from twophase._helpers import as_list, capitalised, listed
from twophase._inference.comparisons import no_difference_test
from twophase._inference.effects import NUMBERS, Effect, JointTest, tabulate
from twophase._inference.groups import read_groups
from twophase._inference.lookup import ArmLookup
from twophase._inference.problems import floor_in_words
from twophase._input.sample import UNNAMED_ARMS, Variables
from twophase._input.values import answer, are_yes_no, fold
from twophase._report import check_plots
from twophase._report.follow_up import FollowUpWords
from twophase._report.plots import forest
from twophase._report.text import describe_analysis, effect_table, with_interval
from twophase._report.words import METHOD_NAMES, Cite, Figures, Words
from twophase._targets.arms import OF_ONE_ARM
from twophase._targets.populations import AMONG_ONE_ARM
from twophase._types import Array, Axes, Label

_CONTRASTS = {
    "ate": "Average treatment effect",
    "risk_ratio": "Risk ratio",
    "odds_ratio": "Odds ratio",
}
_ESTIMATORS = ["onestep_imputation", "onestep_weighting", "eem", "tmle", "ensemble"]
_CHECKS = {
    "overlap": "The propensity scores of the validated rows in each arm, weighted to the cohort.",
    "balance": "Differences between the true arms, before and after propensity weighting.",
    "weights": "The sampling weights of the validated rows.",
}


class ArmWords(Words[ArmLookup]):
    def name_of(self, estimand: Estimand) -> str:
        if estimand.name in _CONTRASTS:
            return _CONTRASTS[estimand.name]
        if estimand.name not in AMONG_ONE_ARM:
            return f"{self._mean()} {self._if_all_had(estimand)}"
        return f"Effect on {self._patients(AMONG_ONE_ARM[estimand.name])}"

    @property
    def population(self) -> str:
        """That of the weights, unless it is everyone."""
        return self._patients(self.lookup.target.weighted_to)

    def title(self, estimand: Estimand) -> str:
        return super().title(estimand) + self._among()

    def about(self, names: Any, methods: Any = None) -> "ArmWords":
        return type(self)(self.lookup.about(names, methods), self.voice, self.hides_naive)

    def detail(self, estimand: Estimand) -> str:
        if not estimand.has_null or estimand.name in AMONG_ONE_ARM or self.arms == UNNAMED_ARMS:
            return ""
        return f"{self.arms[self.arm_of(estimand)]} against {self.arms[-1]}"

    def axis_label(self, estimand: Estimand) -> str:
        return self._scale_in_words(estimand) + self._among()

    def aim(self) -> str:
        covariates = [*map(self.voice.name, self.sample.roles.covariates)] or ["no covariate"]
        return f"{self._the_effect()}, adjusting for {listed(covariates)}"

    def report_title(self) -> str:
        return capitalised(self._the_effect())

    def models(self, method: str, cite: Cite) -> Iterator[str]:
        settings, predictions = self.analysis.settings, self.analysis.predictions
        if self.lookup.target.layout.population == "overlap":
            yield (
                "The overlap population weights each patient by how likely they were to be in "
                f"either arm ({cite('Li, Morgan and Zaslavsky 2018')})."
            )
        if settings.find_steps and self.sample.seen_covariates:
            yield "The covariates were searched for thresholds and waves that smooth models miss."
        if predictions.are_imputed and method != "naive":
            yield (
                "The propensity and outcome models were fitted on all rows, with the covariates "
                "that only the charts held imputed."
            )
        is_scaled = predictions.is_scaled and parts_of(method)[-1].approach == "weighting"
        is_scaled &= self.lookup.target.layout.population == "all"
        scaled = "scaled so that each arm's weights sum to the cohort, and " if is_scaled else ""
        floor = floor_in_words(predictions.floor, self.arms)
        yield f"Propensity scores were {scaled}bounded below at {floor}."

    def assumptions(self) -> list[str]:
        confounders = "A causal reading assumes that the covariates hold every confounder"
        if self.lookup.target.layout.population == "overlap":
            return [f"{confounders}."]
        who = "each such patient" if self._among() else "each patient"
        return [f"{confounders}, and that {who} could have been in any arm."]

    def answer(self) -> list[Block]:
        lead, lookup = self.analysis.lead_method, self.lookup
        labels = {lead: self.with_method(self.method_names["ensemble"], lead)}
        if self.has_naive:
            labels["naive"] = self.with_method("Uncorrected", "naive")
        estimands, blocks = lookup.estimands(self.lookup.target.headline), list[Block]()
        rows = [{label: lookup.effect(e, k) for k, label in labels.items()} for e in estimands]
        places = self.decimals((effects[labels[lead]] for effects in rows), estimands[0].is_ratio)
        for estimand, effects in zip(estimands, rows, strict=True):
            heading = ", ".join(filter(None, [self._heading(estimand), self.detail(estimand)]))
            blocks += [Caption(heading + self._among()), effect_table(effects, places)]
        if len(self.arms) > 2 and self.analysis.estimates[lead].has_interval:
            blocks.append(f"Test that all arms are alike: {lookup.joint_test(None)}.")
        blocks.append(describe_analysis(self))
        blocks += self._other_estimands(estimands[0], places)
        return blocks + (self._each_estimator(estimands, places) if self.voice.is_report else [])

    def figures(self) -> Figures:
        draw = partial(self.forest, self.lookup.target.headline, None, None, None)
        figures: Figures = {"Answer": {self.plot_caption("The effect"): draw}}
        if self.analysis.sampling is not None:
            has_covariates = self.sample.covariate_sources or self.sample.factor_sources
            applies = {"balance": has_covariates, "weights": not self.sample.is_complete}
            figures["Checks"] = {
                caption: partial(getattr(check_plots, kind), self, None)
                for kind, caption in _CHECKS.items()
                if applies.get(kind, True)
            }
        return figures

    def shows_a_small_count(self, method: str) -> bool:
        seen = self.sample.variables(recorded=method == "naive")
        return self.sample.is_yes_no and self._are_few(seen, self._counted_outcomes(seen)[:2])

    def events_are_few(self, recorded: bool) -> bool:
        seen = self.sample.variables(recorded)
        return self._are_few(seen, self._counted_outcomes(seen))

    def _are_few(self, seen: Variables, kinds: list[Array]) -> bool:
        return self.voice.is_small([(k & (arm == 1)).sum() for arm in seen.arms for k in kinds])

    def events_caption(self) -> str:
        level = f"{100 * self.lookup.default_level:g}%"
        who = "true arms" if self.sample.ineligible is None else "true arms of the eligible"
        return f"{self._events()} in the {who}, with {level} intervals. Nothing is adjusted."

    def forest(self, names: Any, methods: Any, arm: Label, ax: Axes | None) -> Axes:
        estimands = [each for name in as_list(names) for each in self.lookup.estimands(name, arm)]
        is_ratio, is_one_kind = estimands[0].is_ratio, len({each.name for each in estimands}) == 1
        if any(estimand.is_ratio != is_ratio for estimand in estimands):
            raise ValueError("Ratios need a log axis, so plot them apart from other estimands.")
        effects = [
            replace(
                self.lookup.effect(e, k), title=(is_one_kind and self.detail(e)) or self.title(e)
            )
            for e in estimands
            for k in self.plotted(methods)
        ]
        label = (
            self.axis_label(estimands[0]) if is_one_kind else "Ratio" if is_ratio else "Estimate"
        )
        has_null = any(estimand.has_null for estimand in estimands)
        return forest(effects, label, is_ratio, ax, has_null, self.method_names)

    def _other_estimands(self, headline: Estimand, places: int | None) -> list[Block]:
        """Those on one scale share their decimals, and the headline's scale has its ``places``."""
        pairs = [pair for pair in self._shown_effects() if pair[0].name != headline.name]
        if not (others := [each for each, _ in pairs]):
            return []
        by_scale = {_scale(headline): places}
        for scale in {_scale(each) for each in others} - {_scale(headline)}:
            alike = [effect for each, effect in pairs if _scale(each) == scale]
            by_scale[scale] = self.decimals(alike, is_ratio=scale[0])
        title = super().title  # the heading has the population
        tables = [effect_table({title(e): effect}, by_scale[_scale(e)]) for e, effect in pairs]
        table = pd.concat(tables).drop(columns="p")
        caption = Caption(self.with_method("Other estimands", self.analysis.lead_method))
        return [caption, table[~table.index.duplicated()]]

    def _shown_effects(self) -> list[tuple[Estimand, Effect]]:
        return [(each, self.effect(each, None)) for each in all_estimands(self.lookup.target)]

    def _each_estimator(self, estimands: list[Estimand], places: int | None) -> list[Block]:
        methods = [method for method in _ESTIMATORS if method in self.analysis.methods]
        if len(methods) < 2 or self.sample.is_complete:
            return []
        cells = [
            [with_interval(self.lookup.effect(e, k), places) for e in estimands] for k in methods
        ]
        rows = ["Ensemble" if method == "ensemble" else METHOD_NAMES[method] for method in methods]
        caption = f"The efficient estimators, with {100 * self.lookup.default_level:g}% intervals."
        return [Caption(caption), pd.DataFrame(cells, rows, list(map(self.title, estimands)))]

    def arm_of(self, estimand: Estimand) -> int:
        if estimand.name in OF_ONE_ARM:
            return OF_ONE_ARM.index(estimand.name)
        return 0 if estimand.arm is None else self.sample.arm_labels.index(estimand.arm)

    def _if_all_had(self, estimand: Estimand) -> str:
        arm = self.arm_of(estimand)
        if self.arms == UNNAMED_ARMS:
            return f"if {'none' if arm else 'all'} were treated"
        return f"if all had {self.arms[arm]}"

    def _scale_in_words(self, estimand: Estimand) -> str:
        own = {"ate": f"{self._mean()} difference", "mean": self._mean()}
        return own.get(estimand.name, self.name_of(estimand))

    def _patients(self, population: str) -> str:
        if population in ("all", "overlap"):
            return "" if population == "all" else "the overlap population"
        if self.arms == UNNAMED_ARMS:
            return "the treated" if population == "treated" else "the controls"
        return f"those who had {self.arms[0 if population == 'treated' else -1]}"

    def _among(self) -> str:
        patients = self._patients(self.lookup.target.layout.population)
        return patients and f", in {patients}"

    def _the_effect(self) -> str:
        treatment = self.sample.roles.treatment
        *others, reference = (self.voice.level(treatment, k) for k in self.sample.arm_labels)
        is_plain = are_yes_no([*others, reference]) and answer(fold(reference)) == 0
        arms = "" if is_plain else f" ({listed(others)} against {reference})"
        outcome = self._the_outcome() + self._among()
        return f"the effect of {self.voice.name(treatment)}{arms} on {outcome}"

    def _the_outcome(self) -> str:
        return self.outcome

    def _mean(self) -> str:
        return "Risk" if self.sample.is_yes_no else "Mean"

    def _heading(self, estimand: Estimand, link: str = "") -> str:
        treatment = self.voice.name(self.sample.roles.treatment)
        return f"{self.name_of(estimand)}{link} of {treatment} on {self.outcome}"

    def _events(self) -> str:
        return "Patients and events"

    def _counted_outcomes(self, seen: Variables) -> list[Array]:
        has_gaps = self.sample.roles.outcome in self.sample.roles.stray_gaps
        outcome = self.sample.seen_outcome if has_gaps else seen.outcome
        return [seen.is_seen & (outcome == k) for k in (0, 1)]


def _scale(estimand: Estimand) -> tuple[bool, bool]:
    return estimand.is_ratio, estimand.is_time


class SurvivalWords(FollowUpWords, ArmWords):
    def name_of(self, estimand: Estimand) -> str:
        if estimand.is_time:
            lived = f"restricted mean time to {self.length}"
            return f"Difference in {lived}" if estimand.has_null else capitalised(lived)
        if not estimand.has_null:
            return super().name_of(estimand)
        if estimand.name == "hazard_ratio":
            kind = "Hazard" if self.sample.roles.competing is None else "Cause-specific hazard"
            return f"{kind} ratio {self.deadline}"
        what = "Risk difference" if estimand.name == "ate" else super().name_of(estimand)
        return f"{what} {self.deadline}"

    def detail(self, estimand: Estimand) -> str:
        return self._if_all_had(estimand) if estimand.name == "rmst" else super().detail(estimand)

    def models(self, method: str, cite: Cite) -> Iterator[str]:
        yield from super().models(method, cite)
        yield from self.censoring("the treatment and the covariates", method, cite)
        yield (
            "Any hazard ratio is that of the adjusted risk curves, as a Cox model of the treatment "
            "alone would give it in a trial with full follow-up to the horizon."
        )

    def assumptions(self) -> list[str]:
        return [
            *super().assumptions(),
            "Given the treatment and the covariates, censoring was assumed to say nothing of the "
            "event.",
        ]

    def figures(self) -> Figures:
        figures = super().figures()
        figures["Answer"] |= self.curve_figure("Risk over time, in each arm.")
        return figures

    def _shown_effects(self) -> list[tuple[Estimand, Effect]]:
        shown = super()._shown_effects()
        if self.voice.is_report and "hazard_ratio" not in self.lookup.target.names:
            passing = ArmLookup(self.analysis, self.lookup.default_level)  # so its room is freed
            own = type(self)(passing, self.voice).about("hazard_ratio")
            shown += [(e, own.effect(e, None)) for e in own.lookup.estimands("hazard_ratio")]
        return shown

    def _scale_in_words(self, estimand: Estimand) -> str:
        return self.name_of(estimand)

    def _the_outcome(self) -> str:
        return self.the_risk()

    def _mean(self) -> str:
        return f"Risk {self.deadline}"

    def _heading(self, estimand: Estimand, link: str = ": the effect") -> str:
        return super()._heading(estimand, link)

    def _events(self) -> str:
        return f"Patients, events and person-time {self.deadline}"

    def _counted_outcomes(self, seen: Variables) -> list[Array]:
        """The events, the rest, and the later events, which the table of outcomes counts too."""
        assert seen.time is not None
        is_event, is_early = seen.outcome == 1, seen.time <= self.timed.horizon
        return [is_event & is_early, seen.is_seen & ~(is_event & is_early), is_event & ~is_early]


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Report):
    """The result of `Fit.subgroups`.

    Attributes
    ----------
    table : DataFrame
        For each level: ``n_rows``, ``n_validated``, ``estimate``, ``se``, ``ci_low``,
        ``ci_high`` and ``p_value``. With several arms, for each level and arm. A level that
        cannot be estimated is left empty, with a warning that says why.
    statistic, df, p_value
        The Wald test that every estimated level has the same effect.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    p_value: float
    _draw: Callable[[Any], Any]
    _titles: list[str]
    _test: JointTest

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each level's effect, under that of the whole cohort.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        return self._draw(ax)

    def _blocks(self) -> list[Block]:
        return [
            self.table.set_axis(self._titles),
            f"Test of no difference between the subgroups: {self._test}.",
        ]


def compare_subgroups(
    words: ArmWords, name: Any, estimands: list[Estimand], method: str, level: float
) -> tuple[Subgroups, list[str]]:
    """Return the subgroups, and any problems with them."""
    groups, remarks = read_groups(words.analysis, name, [method])
    problems: list[str] = [*remarks]
    cells = [(group, estimand) for group in groups for estimand in estimands]
    effects = [group.effect(estimand, method, level) for group, estimand in cells]
    index = pd.Index([group.label for group in groups], name=name)
    if len(estimands) > 1:
        index = pd.MultiIndex.from_product([index, [e.arm for e in estimands]], names=[name, "arm"])
    table = tabulate(effects, NUMBERS, index)
    table.insert(0, "n_rows", [group.n_rows for group, _ in cells])
    table.insert(1, "n_validated", [group.n_validated for group, _ in cells])
    if table["estimate"][[group.is_known for group, _ in cells]].isna().any():
        problems.append(
            f"The {estimands[0].name} is undefined in a subgroup whose risk is 0 or 1, or "
            "that has no recorded value."
        )
    members = [group for group in groups if group.is_known]
    test = no_difference_test(members, estimands, method)

    overall = [words.lookup.effect(estimand, method, level) for estimand in estimands]
    titles = ["All", *(words.voice.name_and_level(name, g.label) for g in groups)]
    if len(estimands) > 1:
        titles = [
            f"{title}, {words.detail(estimand)}" for title in titles for estimand in estimands
        ]
    shown = [replace(e, title=t) for e, t in zip(overall + effects, titles, strict=True)]
    first, label = estimands[0], words.axis_label(estimands[0])
    draw = partial(forest, shown, label, first.is_ratio, has_null=first.has_null)
    own_titles = titles[len(estimands) :]
    return Subgroups(table, test.statistic, test.df, test.p_value, draw, own_titles, test), problems
