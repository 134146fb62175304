"""An outcome with several classes, whose record is a label or a probability for each class."""

from dataclasses import replace
from typing import Any

import numpy as np

from twophase._input.cohort import MOST_GROUPS, Cohort
from twophase._input.frames import Columns
from twophase._input.predictors import check_categories
from twophase._input.proxies import ROUNDING
from twophase._input.roles import Roles
from twophase._input.values import UNSURE, Variable
from twophase._types import Blocks, Remark


def has_classes(cohort: Cohort) -> bool:
    """Plain numbers stay a mean, and yes and no a prevalence, even beside 'unsure'."""
    columns, roles = cohort.recoded, cohort.roles
    outcome = columns[roles.outcome]
    if not outcome.is_category or outcome.is_yes_no or roles.event is not None:
        return False
    if outcome.has_numbers:
        return True
    if {level.answer if level.key not in UNSURE else 0 for level in outcome.levels} == {0, 1}:
        return False
    if roles.outcome_proxy is None or not columns[roles.outcome_proxy].has_numbers:
        return True
    # A flag or a score is the record of a yes or no, which event= can name.
    return len(outcome.levels) > 2 and all(level.answer is None for level in outcome.levels)


def with_classes(cohort: Cohort, scored: list[Any] | None = None) -> Cohort:
    """``scored`` are the classes whose probabilities the proxies hold, in their order."""
    columns, roles = cohort.recoded, cohort.roles
    outcome = columns[roles.outcome]
    if outcome.is_category:
        check_categories(outcome)
    if outcome.has_more_levels(MOST_GROUPS):
        raise ValueError(
            f"Column {outcome.name!r} has over {MOST_GROUPS} classes. Merge the rare ones."
        )
    if scored is None:
        unseen = _unseen_labels(columns, roles)
    else:
        unseen, proxies = _in_order(columns, roles, scored)
        roles = replace(roles, outcome_proxy=proxies[0], other_proxies=proxies[1:])
    problems = list(cohort.problems)
    if unseen:
        problem = (
            f"No validated row of {outcome.name!r} has the classes {unseen} of its record, so "
            "their shares are about zero. If they are other spellings, spell them alike."
        )
        problems.append(Remark(problem, "The record has classes that no validated row has."))
    roles = replace(roles, classes=[*outcome.labels, *unseen])
    return replace(cohort, roles=roles, problems=problems)


def read_classes(columns: Columns, roles: Roles) -> Blocks:
    """An indicator of each class, for the outcome and for a label; or the probabilities."""
    classes, blocks = Variable.of(roles.classes, "exact"), {}
    for variable in (columns[name] for name in (roles.outcome, *roles.outcome_proxies)):
        name = variable.name
        if roles.other_proxies and name != roles.outcome:
            blocks[name] = {str(name): variable.numbers().clip(0, 1)}
            continue
        places = variable.positions_in(classes)
        blocks[name] = {
            f"{name}={label}": variable.by_level(place == code for place in places)
            for label, code in zip(roles.classes, classes.codes, strict=True)
        }
    return blocks


def _unseen_labels(columns: Columns, roles: Roles) -> list[Any]:
    if roles.outcome_proxy is None:
        return []
    outcome, proxy = columns[roles.outcome], columns[roles.outcome_proxy]
    if proxy.has_more_levels(MOST_GROUPS) or (
        {*proxy.positions_in(outcome)} == {None} and outcome.levels
    ):
        raise ValueError(
            f"Column {proxy.name!r} has labels such as {proxy.labels[:6]}, but the classes of "
            f"{outcome.name!r} are {outcome.labels[:6]}. Spell them alike, give a "
            "probability for each class as {class: column}, or pass it in auxiliary=."
        )
    places = zip(proxy.labels, proxy.positions_in(outcome), strict=True)
    return [label for label, place in places if place is None]


def _in_order(columns: Columns, roles: Roles, scored: list[Any]) -> tuple[list[Any], list[Any]]:
    """The classes that no row has; and the columns of probabilities, with theirs last."""
    outcome, places = columns[roles.outcome], []
    for label, name in zip(scored, roles.outcome_proxies, strict=True):
        places.append(outcome.find(label))
        values = columns[name].numbers()
        if (rows := (values < -ROUNDING) | (values > 1 + ROUNDING)).any():
            raise ValueError(
                f"Column {name!r} must hold probabilities, but is outside 0 to 1 on "
                f"{columns[name].describe(rows)}. Rescale it, or pass it in auxiliary=."
            )
    found = [place for place in places if place is not None]
    if sorted(found) != list(range(len(outcome.levels))) or len(scored) < 2:
        raise ValueError(
            f"proxy= must have one column for each class of {outcome.name!r}, which are "
            f"{outcome.labels}, but it has them for {scored}."
        )
    order = np.argsort([np.inf if place is None else place for place in places], kind="stable")
    return [scored[k] for k in order[len(found) :]], [roles.outcome_proxies[k] for k in order]
