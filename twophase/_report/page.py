"""The report: one self-contained HTML page, with nothing in it about any one row."""

import base64
import io
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from html import escape
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from twophase._display import Block, Caption, import_pyplot, to_html
from twophase._files import file_to_write, has_content, replace_file
from twophase._helpers import listed
from twophase._inference.analysis import Analysis
from twophase._report.agreement import accuracy_for_print, accuracy_table
from twophase._report.arms import ArmWords
from twophase._report.baseline import report_tables
from twophase._report.comparison import comparison_tables
from twophase._report.flow import flow_diagram
from twophase._report.methods import describe_methods
from twophase._report.review import ReviewRecord, count_set_aside
from twophase._report.words import HIDDEN, Figures, Words
from twophase._types import Remark

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 56rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #bbb; break-after: avoid }
section { overflow-x: auto }
table { border-collapse: collapse; margin: 1.2rem 0; min-width: 70%;
  font-size: 0.88rem; overflow-wrap: normal;
  font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.6rem; text-align: right; border-bottom: 1px solid #e2e2e2 }
td { white-space: nowrap }
tbody th { text-align: left; font-weight: normal; vertical-align: top; min-width: 7rem }
thead th[colspan] { text-align: center }
tr, figure { break-inside: avoid }
figure { margin: 1.5rem 0 }
caption, figcaption { text-align: left; font-size: 0.88rem; padding: 0.3rem 0 }
img { max-width: 100% }
.warnings p { border-left: 4px solid #b35900; padding-left: 0.7rem }
@media print { body { font-size: 10pt; margin: 0; max-width: none } table { font-size: 8pt }
  section { overflow: visible } }
"""
_PIXELS_PER_INCH = 96
# Nothing may be fetched or run, whatever text the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_COLUMNS = 6


def write_report(
    path: Any, words: Words, warnings: list[Remark], review: ReviewRecord | None
) -> None:
    file = file_to_write(path)
    if has_content(file) and not _is_report(file):
        raise ValueError(f"{path} exists, and is not a report. Choose another path, or delete it.")
    title, (sections, figures) = words.report_title(), _sections(words, warnings, review)
    body, tables, pictures = [f"<h1>{escape(title)}</h1>"], count(1), count(1)
    for heading, blocks in sections.items():
        images = "".join(_image(next(pictures), *pair) for pair in figures.get(heading, {}).items())
        body.append(f'<section class="{heading.lower()}"><h2>{heading}</h2>')
        body.append(f"{to_html(blocks, tables)}{images}</section>")
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style>",
    ]
    page = [
        "<!DOCTYPE html>",
        '<html lang="en"><head>',
        *head,
        "</head><body>",
        *body,
        "</body></html>",
    ]
    replace_file(file, "\n".join(page).encode())


def _sections(
    words: Words, warnings: list[Remark], review: ReviewRecord | None
) -> tuple[dict[str, list[Block]], Figures]:
    answer, figures = _safe_answer(words)
    sections: dict[str, list[Block]] = {"Answer": answer}
    sections["Warnings"] = [*dict.fromkeys(map(words.voice.retell, warnings))] or ["None."]
    sections["Patients"] = _patients(words)
    if not words.sample.is_complete:
        n_set_aside = 0 if review is None else sum(count_set_aside(review).values())
        draw = partial(flow_diagram, words, None, n_set_aside)
        figures["Patients"] = {"From the cohort to the validated rows.": draw}
    if words.analysis.sampling is not None and (records := _records(words)):
        sections["Records"] = records
    sections |= {heading: [] for heading in figures if heading not in sections}
    paragraphs, references = describe_methods(words, words.analysis.lead_method, review)
    sections["Methods"] = [*paragraphs]
    if references:
        sections["References"] = [*references]
    return sections, figures


def _safe_answer(words: Words) -> tuple[list[Block], Figures]:
    """An estimate that nothing corrects is a count, over a total that the report states."""
    sample, voice, lead = words.sample, words.voice, words.analysis.lead_method
    why = f"would give away a count of fewer than {voice.min_cell} patients."
    if words.is_counted(lead):
        n_rejected = (
            0 if sample.assumed is None else (sample.true.outcome[sample.charts] == 0).sum()
        )
        if words.shows_a_small_count(lead) or voice.is_small(n_rejected):
            checks = {k: v for k, v in words.figures().items() if k != "Answer"}
            return [f"The estimates are left out, since they {why}"], checks
    if not (words.has_naive and words.is_counted("naive") and words.shows_a_small_count("naive")):
        return words.answer(), words.figures()
    words = replace(words, hides_naive=True)
    return [
        *words.answer(),
        f"The uncorrected estimates are left out, since they {why}",
    ], words.figures()


def _is_report(file: Path) -> bool:
    with file.open("rb") as page:
        start = page.read(500)
    return start.startswith(b"<!DOCTYPE html>") and _POLICY.encode() in start


def _image(number: int, description: str, draw: Callable[[], Any]) -> str:
    figure, file = draw().figure, io.BytesIO()
    figure.savefig(file, format="png", dpi=170, metadata={"Software": None})
    import_pyplot().close(figure)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    caption = f"<figcaption><strong>Figure {number}.</strong> {escape(description)}</figcaption>"
    width = round(_PIXELS_PER_INCH * figure.get_figwidth())  # so that all have one size of type
    image = f'<img alt="{escape(description)}" width="{width}" src="{source}">'
    return f"<figure>{image}{caption}</figure>"


def _patients(words: Words) -> list[Block]:
    blocks: list[Block] = []
    for subject, table in report_tables(words).items():
        blocks += _fitted_to_a_page(subject, table, words.analysis)
    if isinstance(words, ArmWords):
        blocks += comparison_tables(words)
    if (min_cell := words.voice.min_cell) > 1:
        blocks.append(
            f'Throughout, "{HIDDEN}" stands for a count of fewer than {min_cell} patients, or for '
            "a number that would give one away."
        )
    return blocks


def _records(words: Words) -> list[Block]:
    table, is_whole = accuracy_table(words, words.lookup.default_level, is_in_words=True)
    blocks: list[Block] = []
    if len(table):
        caption = (
            "Agreement of the records with the validated values, weighted to the cohort. It uses "
            "no model, so it may differ from a corrected estimate of the same measure."
        )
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
