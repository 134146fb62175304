"""The words for one analysis."""

from collections.abc import Mapping
from typing import Any

from twophase._inference.analysis import Analysis
from twophase._input.predictors import has_indicators, level_name
from twophase._types import Labels


def check_labels(labels: Labels, analysis: Analysis) -> list[str]:
    """A codebook may serve several frames, so a label of no column is only a warning."""
    if labels is None:
        return []
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise TypeError(
            "labels must be a dict of text, as {'cd4': 'CD4 count', ('sex', 'F'): 'Women'}."
        )
    if unknown := [key for key in labels if not _is_known(key, analysis)]:
        return [f"labels= names {unknown}, which the data do not hold. Check the spelling."]
    return []


def _is_known(key: Any, analysis: Analysis) -> bool:
    names = list(analysis.columns.frame.columns)
    if key in names:
        return True
    if not isinstance(key, tuple) or len(key) != 2 or key[0] not in names:
        return False
    return key[1] in analysis.columns[key[0]].labels


def column_words(analysis: Analysis) -> dict[str, str]:
    """For the key of each analysed column, and of each of its levels."""
    roles, voice, words = analysis.sample.roles, analysis.target.voice, {}
    names = [roles.outcome, roles.treatment, roles.time, *roles.covariates, *roles.records]
    for name in (name for name in names if name in analysis.columns.frame.columns):
        variable, words[str(name)] = analysis.columns[name], voice.name(name)
        if has_indicators(variable) or name in (*roles.categories, roles.treatment):
            for k, label in enumerate(variable.labels):
                words[level_name(variable, k)] = f"{voice.name(name)}: {voice.level(name, label)}"
    return words
