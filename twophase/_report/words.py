"""The user's words, the counts that are hidden, and what every question's words have alike."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from twophase._core.target import Estimand
from twophase._display import Block
from twophase._helpers import as_list, capitalised
from twophase._inference.analysis import Analysis
from twophase._inference.comparisons import Quantity
from twophase._inference.effects import Effect, decimals
from twophase._inference.lookup import Lookup
from twophase._input.predictors import has_indicators, level_name
from twophase._input.sample import Sample, Variables, arms_in_words
from twophase._types import Array, Axes, Labels, Remark

HIDDEN = "hidden"
LookupT = TypeVar("LookupT", bound=Lookup, covariant=True)
# For some sections of the report: a function that draws each plot, by its caption.
Figures: TypeAlias = dict[str, dict[str, Callable[[], Axes]]]
Cite: TypeAlias = Callable[..., str]  # notes some works for the references, and names them

METHOD_NAMES = {
    "ensemble": "Corrected",
    "naive": "Uncorrected",
    "onestep_imputation": "One step, by imputation",
    "onestep_weighting": "One step, by weighting",
    "eem": "Efficiency maximisation",
    "tmle": "Targeted likelihood",
    "plugin_imputation": "Plug-in, by imputation",
    "plugin_weighting": "Plug-in, by weighting",
    "ipw": "Inverse probability weighting",
    "raking": "Corrected by raking",
    "onestep": "Corrected in one step",
}


@dataclass(frozen=True)
class Voice:
    """``labels`` has the words for columns, and for (column, level) pairs."""

    labels: Mapping[Any, str] = field(default_factory=dict)
    min_cell: int = 1
    is_report: bool = False

    def name(self, column: Any) -> str:
        return str(self.labels.get(column, column))

    def level(self, column: Any, level: Any) -> str:
        return str(self.labels.get((column, level), level))

    def name_and_level(self, column: Any, level: Any) -> str:
        return f"{self.name(column)}: {self.level(column, level)}"

    def is_small(self, counts: Any) -> bool:
        """Whether any of them is too small to show. Zero describes nobody."""
        counts = np.asarray(counts)
        return bool(((counts > 0) & (counts < self.min_cell)).any())

    def is_rare(self, count: float) -> bool:
        """Whether a level of so many charts, or of none, is better left unnamed."""
        return self.min_cell > 1 and count < self.min_cell

    def retell(self, remark: Remark) -> str:
        """In its public wording for a report, and with labels for the columns that it quotes."""
        sentence = remark.public if self.is_report else str(remark)
        quoted = {repr(k): f"'{v}'" for k, v in self.labels.items() if isinstance(k, str)}
        if not quoted:
            return sentence
        return re.sub("|".join(map(re.escape, quoted)), lambda found: quoted[found[0]], sentence)

    def as_prose(self, note: Remark) -> str:
        """For readers, who have no frame and so no columns."""
        return re.sub(r"^Column ", "The variable ", self.retell(note))


@dataclass(frozen=True)
class Words(Generic[LookupT]):
    lookup: LookupT
    voice: Voice = field(default_factory=Voice)
    hides_naive: bool = False

    @property
    def analysis(self) -> Analysis:
        return self.lookup.analysis

    @property
    def sample(self) -> Sample:
        return self.lookup.analysis.sample

    @property
    def outcome(self) -> str:
        return self.voice.name(self.sample.roles.outcome)

    @property
    def arms(self) -> list[str]:
        """The arms' own labels. Those of a yes/no treatment say nothing, unless they are named."""
        treatment, labels = self.sample.roles.treatment, self.sample.arm_labels
        return arms_in_words([self.voice.level(treatment, label) for label in labels])

    @property
    def columns(self) -> dict[str, str]:
        """The words for the key of each analysed column, and of each of its levels."""
        roles, voice, columns, words = self.sample.roles, self.voice, self.analysis.columns, {}
        names = [roles.outcome, roles.treatment, roles.time, *roles.covariates, *roles.records]
        for name in (name for name in names if name in columns.frame.columns):
            variable, words[str(name)] = columns[name], voice.name(name)
            if has_indicators(variable) or name in (*roles.categories, roles.treatment):
                for k, label in enumerate(variable.labels):
                    words[level_name(variable, k)] = voice.name_and_level(name, label)
        return words

    # Estimands

    def name_of(self, estimand: Estimand) -> str:
        """Say what it is."""
        return f"{capitalised(estimand.name.replace('_', ' '))} of {self.outcome}"

    def detail(self, estimand: Estimand) -> str:
        """Say which of several it is, such as a pair of arms."""
        return ""

    def title(self, estimand: Estimand) -> str:
        return ", ".join(filter(None, [self.name_of(estimand), self.detail(estimand)]))

    def title_of(self, quantity: Quantity) -> str:
        return self.title(quantity.sides[0][1])

    def effect(self, estimand: Estimand, method: str | None, level: float | None = None) -> Effect:
        return replace(self.lookup.effect(estimand, method, level), title=self.title(estimand))

    def decimals(self, effects: Iterable[Effect], is_ratio: bool = False) -> int | None:
        return decimals(list(effects), self.voice.is_report, is_ratio)

    # Methods

    @property
    def has_naive(self) -> bool:
        return "naive" in self.analysis.methods and not self.hides_naive

    @property
    def is_complete_data(self) -> bool:
        """Whether there was nothing to correct."""
        return self.sample.is_complete and self.sample.assumed is None

    @property
    def method_names(self) -> dict[str, str]:
        plain = dict.fromkeys(["ensemble", "raking", "onestep"], "Estimate")
        return METHOD_NAMES | plain if self.is_complete_data else METHOD_NAMES

    def plotted(self, methods: Any) -> list[Any]:
        """Return these methods; by default, the leading one and the naive one."""
        naive = ["naive"] if self.has_naive else []
        return as_list(methods) or list(dict.fromkeys([self.analysis.lead_method, *naive]))

    def plot_caption(self, subject: str) -> str:
        return subject + (", corrected and uncorrected." if len(self.plotted(None)) > 1 else ".")

    def with_method(self, words: str, method: str) -> str:
        """A report leaves the estimator to its methods."""
        return words if self.voice.is_report else f"{words} ({method})"

    def with_correction(self, heading: str) -> str:
        if (method := self.analysis.lead_method) == "naive":
            return f"{heading}, uncorrected"
        if self.is_complete_data:
            return heading
        return f"{heading}, corrected" + ("" if self.voice.is_report else f" by {method}")

    def is_counted(self, method: str) -> bool:
        """Whether its estimates are plain summaries of every row, in a report that hides counts."""
        return (self.sample.is_complete or method == "naive") and self.voice.min_cell > 1

    def curve_lines(self, seen: Variables) -> dict[Any, tuple[str, Array]]:
        """Give the name and the rows of each curve to draw, by its label in the table."""
        lines = zip(self.arms, seen.arms == 1, strict=True)
        return dict(zip(self.sample.arm_labels, lines, strict=True))

    # What each question says for itself

    def aim(self) -> str:
        """Say what was estimated, to follow "We estimated"."""
        raise NotImplementedError

    def report_title(self) -> str:
        return capitalised(self.aim())

    def models(self, method: str, cite: Cite) -> Iterable[str]:
        """Describe what is particular to this question's models."""
        return []

    def assumptions(self) -> list[str]:
        """State what this question needs, beyond a valid validation sample."""
        return []

    def answer(self) -> list[Block]:
        """Return what is printed, but for the warnings."""
        raise NotImplementedError

    def figures(self) -> Figures:
        raise NotImplementedError

    def shows_a_small_count(self, method: str) -> bool:
        """Whether a share in the answer, times its total, is a small count."""
        raise NotImplementedError


def read_labels(labels: Labels, analysis: Analysis) -> tuple[dict[Any, str], list[str]]:
    """Return the labels and any warning. A codebook may serve several frames, so none is refused.

    Levels that would read alike keep their own names too, in brackets.
    """
    if labels is None:
        return {}, []
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise TypeError(
            "labels must be a dict of text, as {'cd4': 'CD4 count', ('sex', 'F'): 'Women'}."
        )
    columns, read = analysis.columns, dict(labels)
    known = set(columns.frame.columns)
    for name in {key[0] for key in labels if isinstance(key, tuple) and key} & known:
        said = {(name, k): labels.get((name, k), str(k)) for k in columns[name].labels}
        counts = Counter(said.values())
        read |= {key: f"{words} ({key[1]})" for key, words in said.items() if counts[words] > 1}
        known |= said.keys()
    if unknown := [key for key in labels if key not in known]:
        return read, [f"labels= names {unknown}, which the data do not hold. Check the spelling."]
    return read, []
