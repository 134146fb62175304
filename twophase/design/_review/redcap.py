"""REDCap's data dictionary for a review's form, and the columns that its exports add."""

import csv
import io
import math
import re
import unicodedata
from typing import Any

from twophase._input.values import answer, fold
from twophase.design._review.cells import FORMULA_STARTS, Table, header_key
from twophase.design._review.form import LOST, STATUS, Question
from twophase.design._review.ledger import Setup

REVIEWER = "reviewer"
_FORM = "chart_review"
_COLUMNS = {
    "variable": "Variable / Field Name",
    "form": "Form Name",
    "section": "Section Header",
    "type": "Field Type",
    "label": "Field Label",
    "choices": "Choices, Calculations, OR Slider Labels",
    "note": "Field Note",
    "validation": "Text Validation Type OR Show Slider Number",
    "low": "Text Validation Min",
    "high": "Text Validation Max",
    "identifier": "Identifier?",
    "logic": "Branching Logic (Show field only if...)",
    "required": "Required Field?",
    "alignment": "Custom Alignment",
    "number": "Question Number (surveys only)",
    "matrix": "Matrix Group Name",
    "ranking": "Matrix Ranking?",
    "annotation": "Field Annotation",
}
_LONGEST_NAME = 80  # REDCap's limit is 100, and a suffix may follow
_OWN_COLUMNS = {"redcap_repeat_instrument", "redcap_repeat_instance", "redcap_event_name"}
_OWN_COLUMNS |= {"repeat instrument", "repeat instance", "event name"}  # in a labelled export
_COMPLETE, _UNFINISHED = {2, "complete"}, {0, "incomplete", 1, "unverified", None}


def variable_names(setup: Setup) -> dict[str, str]:
    """REDCap wants lower-case letters, digits and single underscores, and a letter first."""
    names: dict[str, str] = {}
    for name in [setup.id, *setup.form.fields]:
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        variable = "_".join(re.findall(r"[a-z0-9]+", letters))[:_LONGEST_NAME].rstrip("_")
        if not variable[:1].isalpha() or variable.startswith("redcap_"):
            variable = f"field_{variable}".rstrip("_")
        others = [other for other in [setup.id, *setup.form.fields] if other != name]
        taken = [*others, *names.values(), STATUS, f"{_FORM}_complete"]
        while header_key(variable) in map(header_key, taken):
            variable += f"_{len(names)}"
        names[name] = variable
    return names


def unclear_flags(setup: Setup) -> dict[str, tuple[str, str]]:
    """A checked number or date cannot be a word, so it gets a yes/no field: its name and label."""
    variables, flags = variable_names(setup), {}
    for name, question in setup.form.questions.items():
        if question.unclear is not None and question.kind != "choice":
            flag = f"{variables[name]}_unclear"
            while flag in variables.values():
                flag += "_flag"
            flags[name] = flag, f"{question.field.label or name}: the chart does not say"
    return flags


def write_dictionary(setup: Setup) -> bytes:
    variables, flags = variable_names(setup), unclear_flags(setup)
    rows = [{"variable": variables[setup.id], "type": "text", "label": setup.id, "identifier": "y"}]
    for name, question in setup.form.questions.items():
        conditions = [
            _condition(variables[parent], setup.form.questions[parent], wanted)
            for parent, wanted in setup.form.conditions[name].items()
        ]
        if name in flags:
            flag, label = flags[name]
            logic = " and ".join(conditions)
            rows.append({"variable": flag, "type": "yesno", "label": label, "logic": logic})
            conditions.append(f"[{flag}] <> '1'")
        row = {"variable": variables[name], "label": question.field.label or name}
        row |= {
            "logic": " and ".join(conditions),
            "required": "y" if question.field.required else "",
        }
        rows.append(row | _kind_of_answer(name, question))
    note = "Choose this only if the chart cannot be had."
    choices = f"{LOST}, {LOST}"
    rows.append(
        {"variable": STATUS, "type": "radio", "label": STATUS, "choices": choices, "note": note}
    )
    if REVIEWER not in variables.values():
        rows.append(
            {"variable": REVIEWER, "type": "text", "label": REVIEWER, "annotation": "@USERNAME"}
        )
    text = io.StringIO()
    writer = csv.DictWriter(text, list(_COLUMNS), restval="")
    writer.writerow(_COLUMNS)
    for row in rows:
        writer.writerow(row | {"form": _FORM, "label": _as_text(row["label"])})
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _kind_of_answer(name: str, question: Question) -> dict[str, str]:
    if question.kind == "text":
        return {"type": "notes", "identifier": "y"}
    if question.kind == "date":
        limits = {"low": question.low, "high": question.high}
        return {"type": "text", "validation": "date_ymd", "identifier": "y"} | limits
    if question.kind == "number":
        limits = {"low": question.low, "high": question.high}
        written = {key: _number(limit) for key, limit in limits.items() if math.isfinite(limit)}
        return {"type": "text", "validation": "number"} | written
    if odd := [value for value in question.choices if re.search(r"[|\r\n]", str(value))]:
        raise ValueError(
            f"REDCap cannot offer the values {odd} of {name!r}: it separates choices by | or a new "
            "line. Word them without."
        )
    choices = " | ".join(f"{code}, {value}" for code, value in question.codes.items())
    return {"type": "radio", "choices": _as_text(choices)}


def _number(value: float) -> str:
    return str(int(value)) if value.is_integer() else format(value, ".15f").rstrip("0")


def _as_text(cell: str) -> str:
    """A space keeps a spreadsheet from running the cell; REDCap would show an apostrophe."""
    return f" {cell}" if cell.startswith(FORMULA_STARTS) else cell


def _condition(variable: str, parent: Question, wanted: list[Any]) -> str:
    tests = [f"[{variable}] = '{code}'" for code, value in parent.codes.items() if value in wanted]
    return tests[0] if len(tests) == 1 else f"({' or '.join(tests)})"


def has_own_columns(header: list[Any]) -> bool:
    """Whether a patient may have several rows, for repeated forms or events."""
    return not _OWN_COLUMNS.isdisjoint(map(fold, header))


def completion_columns(header: list[Any], rows: Table, positions: dict[str, int]) -> dict[str, int]:
    """For each of our columns, the one that says whether its form is complete: the next such."""
    ours, candidates = [], []
    for k, title in enumerate(str(fold(cell)) for cell in header):
        is_labelled = re.fullmatch(r"complete\?(\.\d+)?", title) is not None  # pandas numbers twins
        if k in positions.values() or not (is_labelled or title.endswith("_complete")):
            continue
        states = {fold(row[k]) for row in rows}
        if title == f"{_FORM}_complete":
            ours.append(k)
        # A worklist may have gained a column such as "doses_complete", and a cohort a yes/no one.
        is_likely = STATUS not in positions and states & (_COMPLETE | {"incomplete"})
        is_sure = k in ours or is_labelled or has_own_columns(header) or is_likely
        if is_sure and states <= _COMPLETE | _UNFINISHED:
            candidates.append(k)
    columns = {}
    for name, position in positions.items():
        if following := [k for k in candidates if k in ours] or [
            k for k in candidates if k > position
        ]:
            columns[name] = following[0]
    return columns


def is_complete(cell: Any) -> bool:
    return fold(cell) in _COMPLETE


def is_ticked(cell: Any) -> bool:
    return answer(fold(cell)) == 1
