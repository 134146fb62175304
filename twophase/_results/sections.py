"""The sections of a report that are alike for every kind of analysis."""

import pandas as pd

from twophase._analysis.analysis import Analysis
from twophase._results.accuracy import accuracy_for_print, accuracy_table
from twophase._results.baseline import report_tables
from twophase._results.display import Block, Caption
from twophase._voice import HIDDEN
from twophase._words import listed

_MOST_COLUMNS = 6


def patients_section(analysis: Analysis) -> list[Block]:
    blocks: list[Block] = []
    for subject, table in report_tables(analysis).items():
        blocks += _fitted_to_a_page(subject, table, analysis)
    if (min_cell := analysis.target.voice.min_cell) > 1:
        blocks.append(
            f'Throughout, "{HIDDEN}" stands for a count of fewer than {min_cell} patients, or for '
            "a number that would give one away."
        )
    return blocks


def records_section(analysis: Analysis, level: float) -> list[Block]:
    table, is_whole = accuracy_table(analysis, level, is_in_words=True)
    blocks: list[Block] = []
    if len(table):
        caption = "Agreement of the records with the validated values, weighted to the cohort."
        blocks += [Caption(caption), accuracy_for_print(table)]
    if not is_whole:
        blocks.append("Agreement is left out wherever it would show a small count.")
    return blocks


def _fitted_to_a_page(subject: str, table: pd.DataFrame, analysis: Analysis) -> list[Block]:
    """With many arms, the cohort and the validated rows each get a table."""
    words = {"cohort": "the cohort", "validated": "the validated rows"}
    parts = list(dict.fromkeys(table.columns.get_level_values(0)))
    weighting = "Nothing is weighted."
    if analysis.design.weight is not None:
        weighting = "Percentages and means have the survey's weights, and counts have none."
    blocks: list[Block] = []
    for own in [[part] for part in parts] if table.shape[1] > _MOST_COLUMNS else [parts]:
        caption = f"{subject} of {listed(words[part] for part in own)}. {weighting}"
        blocks += [Caption(caption), table.loc[(table[own] != "-").any(axis=1), own]]
    return blocks
