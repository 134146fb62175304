"""A review's fields together: which are asked on a chart, and what the answers come to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, Literal

from twophase.design._review.cells import header_key, is_blank, is_same
from twophase.design._review.fields import Field, Question, plain

STATUS, LOST = "status", "unobtainable"  # the one question that every form has, and its answer

# "undecided": the field that it depends on is missing or disputed.
State = Literal["answered", "unclear", "not asked", "missing", "undecided", "disputed"]


@dataclass(frozen=True)
class Findings:
    """What the answers for one chart come to. ``values`` has those that count, unclear or not."""

    values: dict[str, Any]
    states: dict[str, State]
    is_whole: bool

    def fields_that_are(self, state: State) -> list[str]:
        return [name for name, its_state in self.states.items() if its_state == state]


class Form:
    """``conditions`` has, for each field, the values that others must have for it to be asked."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self.questions = {name: Question(field) for name, field in fields.items()}
        self.conditions = {name: self._conditions_of(name) for name in fields}
        self.fields = {
            name: replace(field, only_if=self.conditions[name]) if field.only_if else field
            for name, field in fields.items()
        }
        try:
            self._order = list(TopologicalSorter(self.conditions).static_order())
        except CycleError as error:
            raise ValueError(
                f"The fields {error.args[1][1:]} depend on each other, so none could be asked "
                "first. Remove an only_if=."
            ) from None

    @classmethod
    def of(cls, fields: Any) -> "Form":
        """From the caller's dict."""
        is_named = isinstance(fields, Mapping) and all(isinstance(name, str) for name in fields)
        if not is_named or not fields:
            raise ValueError(
                "fields must be a dict by name, as {'event': [0, 1], 'cd4': (0, 3000)}."
            )
        read = {}
        for name, given in fields.items():
            try:
                read[name] = given if isinstance(given, Field) else Field(given)
                if any(map(is_blank, Question(read[name]).values)):
                    raise ValueError("An empty cell is no answer. Give that value a name.")
            except ValueError as error:
                raise ValueError(f"Check the field {name!r}. {error}") from None
        for name, label in ((name, field.label) for name, field in read.items() if field.label):
            others = [text for k, field in read.items() if k != name for text in (k, field.label)]
            if header_key(label) in map(header_key, filter(None, others)):
                raise ValueError(f"The label of {name!r} is another field's too. Word it apart.")
        return cls(read)

    def is_note(self, name: str) -> bool:
        return name in self.questions and self.questions[name].kind == "text"

    def describe_condition(self, name: str) -> str:
        return " and ".join(
            f"{parent} is {' or '.join(map(repr, wanted))}"
            for parent, wanted in self.conditions[name].items()
        )

    def resolve(self, answers: Mapping[str, list[Any]]) -> Findings:
        """``answers`` has everyone's, by field. Notes that differ are joined, not disputed."""
        values: dict[str, Any] = {}
        states: dict[str, State] = {}
        for name in self._order:
            question, given = self.questions[name], answers.get(name, [])
            if self.is_note(name) and given:
                given = ["\n".join(dict.fromkeys(given))]
            state = self._state_if_not_asked(name, values, states)
            if state in ("not asked", "unclear"):
                states[name] = state
            elif any(not is_same(value, given[0]) for value in given[1:]):
                states[name] = "disputed"
            elif state or not given:
                states[name] = state or "missing"
            else:
                values[name] = given[0]
                states[name] = "unclear" if given[0] == question.unclear else "answered"
        is_open = any(
            state == "disputed"
            or (state == "missing" and self.fields[name].required)
            or (state == "undecided" and answers.get(name))
            for name, state in states.items()
        )
        return Findings(values, states, bool(values) and not is_open)

    def not_asked(self, findings: Findings, names: Any) -> list[str]:
        """Those of ``names`` that the other answers rule out."""
        return [
            name
            for name in names
            if name not in findings.values and findings.states.get(name) in ("not asked", "unclear")
        ]

    def _state_if_not_asked(
        self, name: str, values: dict[str, Any], states: dict[str, State]
    ) -> State | None:
        unmet = {
            states[parent]
            for parent, wanted in self.conditions[name].items()
            if values.get(parent) not in wanted
        }
        if unmet & {"answered", "not asked"}:
            return "not asked"
        if "unclear" in unmet:
            return "unclear"
        return "undecided" if unmet else None

    def _conditions_of(self, name: str) -> dict[str, list[Any]]:
        conditions = {}
        for parent, wanted in (self.questions[name].field.only_if or {}).items():
            question = self.questions.get(parent)
            if question is None or question.kind != "choice":
                raise ValueError(
                    f"The field {name!r} depends on {parent!r}, which must be another field with "
                    "a list of values. Reviewers do not see the cohort's columns."
                )
            listed = wanted if isinstance(wanted, list | tuple | set) else [wanted]
            try:
                chosen = [question.read(plain(value)) for value in listed]
            except ValueError as error:
                raise ValueError(f"In only_if= of {name!r}, {parent} {error}.") from None
            if not chosen or None in chosen:
                raise ValueError(f"In only_if= of {name!r}, {parent} must be {question}.")
            conditions[parent] = [value for value in question.choices if value in chosen]
        return conditions
