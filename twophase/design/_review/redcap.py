"""REDCap's data dictionary for a review's form, and the columns that its exports add."""

import csv
import io
import re
import unicodedata
from math import isfinite
from typing import Any, NamedTuple

from numpy import format_float_positional

from twophase._input.values import fold
from twophase.design._review.cells import FORMULA_STARTS, header_key, lasting_label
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
_RESERVED = "action case catch class continue document elements enum event_id focus instance new"
_RESERVED += (
    f" hidden_edit_flag return submit super switch throw {_FORM}_complete {_FORM}_timestamp"
)
_LABELLED_STATUS = "complete?"
_OWN_HEADERS = re.compile("(redcap )?(repeat (instrument|instance)|event name|data access group)")
_COMPLETE, _UNFINISHED = {2, "complete"}, {0, "incomplete", 1, "unverified", None}


class Flag(NamedTuple):
    """A checked number or date cannot be a word, so a yes/no beside it says that it is unclear."""

    field: str


def variable_names(setup: Setup) -> dict[str, str]:
    """REDCap wants lower-case letters, digits and single underscores, and a letter first."""
    names: dict[str, str] = {}
    for name in [setup.id, *setup.form.fields]:
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        variable = "_".join(re.findall(r"[a-z0-9]+", letters))[:_LONGEST_NAME].rstrip("_")
        if not variable[:1].isalpha() or variable.startswith("redcap_"):
            variable = f"field_{variable}".rstrip("_")
        others = [other for other in [setup.id, *setup.form.fields] if other != name]
        taken = [*others, *names.values(), STATUS, *_RESERVED.split()]
        while header_key(variable) in map(header_key, taken):
            variable += f"_{len(names)}"
        names[name] = variable
    return names


def _unclear_flags(setup: Setup) -> dict[str, tuple[str, str]]:
    """Each flag's name and label, by its field."""
    variables, flags = variable_names(setup), {}
    for name, question in setup.form.questions.items():
        if question.unclear is not None and question.kind != "choice":
            flag = f"{variables[name]}_unclear"
            while flag in variables.values():
                flag += "_flag"
            flags[name] = flag, f"{question.field.label or name}: the chart does not say"
    return flags


def headers(setup: Setup) -> dict[str, Any]:
    """What each header may stand for. A name outranks a label, and a label a name in REDCap."""
    labels = {name: _label(name, field.label) for name, field in setup.form.fields.items()}
    spellings: list[tuple[Any, str]] = [*variable_names(setup).items()]
    spellings += [(Flag(k), text) for k, texts in _unclear_flags(setup).items() for text in texts]
    spellings += [(name, re.sub("<[^ <>][^<>]*>", "", label)) for name, label in labels.items()]
    spellings += labels.items()
    spellings += [(name, name) for name in (REVIEWER, STATUS, setup.id, *setup.form.fields)]
    return {header_key(text): name for name, text in spellings if text}


def _label(name: str, label: str | None) -> str:
    """The field's own, unless an export would have that header for something else."""
    key = header_key(label or STATUS)
    is_taken = key in (STATUS, REVIEWER, _LABELLED_STATUS) or _OWN_HEADERS.fullmatch(key)
    return name if is_taken or label is None else label


def write_dictionary(setup: Setup) -> bytes:
    variables, flags = variable_names(setup), _unclear_flags(setup)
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
        row = {"variable": variables[name], "label": _label(name, question.field.label)}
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
        writer.writerow(row | {"form": _FORM, "label": _as_text(lasting_label(row["label"]))})
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _kind_of_answer(name: str, question: Question) -> dict[str, str]:
    if question.kind == "text":
        return {"type": "notes", "identifier": "y"}
    if question.kind == "date":
        limits = {"low": question.low, "high": question.high}
        return {"type": "text", "validation": "date_ymd", "identifier": "y"} | limits
    if question.kind == "number":
        limits = {"low": question.low, "high": question.high}
        written = {
            k: format_float_positional(v, trim="-") for k, v in limits.items() if isfinite(v)
        }
        return {"type": "text", "validation": "number"} | written
    if odd := [value for value in question.choices if re.search(r"[|\r\n]", str(value))]:
        raise ValueError(
            f"REDCap cannot offer the values {odd} of {name!r}: it separates choices by | or a new "
            "line. Word them without."
        )
    choices = " | ".join(
        f"{code}, {lasting_label(str(value))}" for code, value in question.codes.items()
    )
    return {"type": "radio", "choices": _as_text(choices)}


def _as_text(cell: str) -> str:
    """A space keeps a spreadsheet from running the cell; REDCap would show an apostrophe."""
    return f" {cell}" if cell.startswith(FORMULA_STARTS) else cell


def _condition(variable: str, parent: Question, wanted: list[Any]) -> str:
    tests = [f"[{variable}] = '{code}'" for code, value in parent.codes.items() if value in wanted]
    return tests[0] if len(tests) == 1 else f"({' or '.join(tests)})"


class Forms:
    """An export's forms, each of which ends with its status. A plain sheet is one endless form.

    ``keys`` are the headers, ``names`` what ours stand for, and ``cells`` those filled, by column.
    """

    def __init__(
        self, keys: dict[int, str], names: dict[int, Any], cells: dict[int, list[Any]], setup: Setup
    ) -> None:
        others = {k: key for k, key in keys.items() if k not in names}
        fields = [k for k, name in names.items() if name in setup.form.fields]
        single = [k for k in fields if [*names.values()].count(names[k]) == 1]
        self._own = next((k for k in others if others[k] == header_key(f"{_FORM}_complete")), None)
        ends = [k for k, key in others.items() if key == _LABELLED_STATUS or k == self._own]
        known = set(map(header_key, setup.columns))
        for k in sorted(others.keys() - {*ends}, reverse=True):
            states = set(map(fold, cells.get(k, [])))
            is_status = others[k].endswith(" complete") and states <= _COMPLETE | _UNFINISHED
            # No form is empty, so a yes/no just before a status is the form's last field.
            is_field = others[k] in known or (k + 1 in ends and not states & _COMPLETE)
            if (
                is_status
                and states
                and not is_field
                and not min(single or [k]) < k < (self._own or 0)
            ):
                ends.append(k)
        self._ends = sorted(ends)
        self._ours = {self._end_of(k) for k in single}
        self.own_columns = {*ends, *(k for k, key in others.items() if _OWN_HEADERS.fullmatch(key))}

    def _end_of(self, column: int) -> int | None:
        return next((end for end in self._ends if end > column), None)

    def is_ours(self, column: int) -> bool:
        return not self._ours or self._end_of(column) in self._ours

    def unfinished(self, column: int, row: dict[int, Any]) -> int | None:
        """The column of the status that holds this cell back, if any does."""
        end = self._end_of(column) or self._own
        return None if end is None or fold(row.get(end)) in _COMPLETE else end
