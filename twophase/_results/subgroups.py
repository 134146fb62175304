"""Effects within the levels of one column, from scores that are already fitted."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from twophase._core.target import Estimand
from twophase._display import Block, Report
from twophase._inference.analysis import Analysis
from twophase._inference.effects import NUMBERS, JointTest, measure, tabulate, wald_test
from twophase._inference.groups import Group, joint_covariance, read_groups
from twophase._report.plots import forest
from twophase._targets.arms import Arms
from twophase._types import Array, Axes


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
        test = JointTest(self.statistic, self.df, self.p_value)
        return [
            self.table.set_axis(self._titles),
            f"Test of no difference between the subgroups: {test}.",
        ]


def compare_subgroups(
    analysis: Analysis[Arms], name: Any, estimands: list[Estimand], method: str, level: float
) -> tuple[Subgroups, list[str]]:
    """The subgroups, and any problems with them."""
    groups, remarks = read_groups(analysis, name, [method])
    problems: list[str] = [*remarks]
    cells = [(group, estimand) for group in groups for estimand in estimands]
    effects = [group.effect(estimand, method, level) for group, estimand in cells]
    index = pd.Index([group.label for group in groups], name=name)
    if len(estimands) > 1:
        index = pd.MultiIndex.from_product([index, [e.arm for e in estimands]], names=[name, "arm"])
    table = tabulate(effects, NUMBERS, index)
    table.insert(0, "n_rows", [group.n_rows for group, _ in cells])
    table.insert(1, "n_validated", [group.n_validated for group, _ in cells])
    estimated = table[[group.is_known for group, _ in cells]]
    if estimated["estimate"].isna().any():
        problems.append(
            f"The {estimands[0].name} is undefined in a subgroup whose risk is outside (0, 1), or "
            "that has no recorded value."
        )
    members = [group for group in groups if group.is_known]
    test = _test_of_no_difference(members, estimands, method, estimated["se"].to_numpy())

    overall = [
        measure(analysis.estimates[method], estimand, method, level) for estimand in estimands
    ]
    voice = analysis.target.voice
    titles = ["All", *(f"{voice.name(name)}: {voice.level(name, g.label)}" for g in groups)]
    if len(estimands) > 1:
        titles = [f"{title}, {estimand.detail}" for title in titles for estimand in estimands]
    shown = [replace(e, title=t) for e, t in zip(overall + effects, titles, strict=True)]
    first, label = estimands[0], analysis.target.axis_label(estimands[0])
    draw = partial(forest, shown, label, first.is_ratio, has_null=first.has_null)
    own_titles = titles[len(estimands) :]
    return Subgroups(table, test.statistic, test.df, test.p_value, draw, own_titles), problems


def _test_of_no_difference(
    members: list[Group], estimands: list[Estimand], method: str, se: Array
) -> JointTest:
    if len(members) < 2:
        return JointTest(np.nan, 0, np.nan)
    design, means = members[0].analysis.design, [group.estimate(method).means for group in members]
    values = [estimand.value_at(own) for own in means for estimand in estimands]
    spread = joint_covariance([(g, e) for g in members for e in estimands], method, se)
    contrast = np.kron(np.diff(np.eye(len(members)), axis=0), np.eye(len(estimands)))
    # Each level's variance rests on its own clusters, so the test has no more freedom than any.
    freedom = min(design.degrees_of_freedom(group.rows) for group in members) + len(contrast) - 1
    return wald_test(
        contrast @ values, contrast @ spread @ contrast.T, min(freedom, design.degrees_of_freedom())
    )
