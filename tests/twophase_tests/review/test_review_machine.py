"""Three users draw, record, correct, retract, add fields and save in any order, beside a model.

In the model, a copy is a few sets that only grow, and saving takes their unions.
"""

import tempfile
import warnings
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from reviews import draw, patients, sheet

from twophase.design import Review, first_wave

FIELDS = {"dose": (0, 10**6)}
LATER = ["seen", "signed"]
USERS, CHARTS = st.integers(0, 2), st.integers(0, 2)
COHORTS = [patients(12), patients(20)]


@dataclass
class Model:
    waves: list = field(default_factory=list)
    is_refreshed: bool = False
    said: set = field(default_factory=set)  # of (ID, value, reviewer)
    replaced: set = field(default_factory=set)
    retracted: set = field(default_factory=set)
    withdrawn: set = field(default_factory=set)
    added: set = field(default_factory=set)  # fields
    ticked: set = field(default_factory=set)  # of (ID, added field)

    def standing(self, key):
        answers = self.said - self.replaced - self.retracted
        return {each for each in answers if each[0] == key and key not in self.withdrawn}

    def union(self, other):
        return Model(
            max(self.waves, other.waves, key=len).copy(),
            self.is_refreshed or other.is_refreshed,
            self.said | other.said,
            self.replaced | other.replaced,
            self.retracted | other.retracted,
            self.withdrawn | other.withdrawn,
            self.added | other.added,
            self.ticked | other.ticked,
        )


def check(review, model):
    drawn = [key for wave in model.waves for key in wave]
    data = review.data
    assert {*data} & {*LATER} == model.added
    assert data.index[data["selected"]].tolist() == sorted(drawn)
    for key in drawn:
        values = [value for _, value, _ in model.standing(key)]
        is_whole = all((key, name) in model.ticked for name in model.added)
        status = ["pending", "reviewed" if is_whole else "pending", "disputed"][min(len(values), 2)]
        assert data.loc[key, "review_status"] == ("withdrawn" if key in model.withdrawn else status)
        assert data.loc[[key], "dose"].dropna().tolist() == (values if len(values) == 1 else [])


class Team(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "review.json")
        review = Review(COHORTS[0], "mrn", FIELDS)
        self.disk = Model([draw(review, 4)])
        review.save(self.path)
        self.reviews, self.models = [None] * 3, [None] * 3
        self.last_value = 700_000
        for user in range(3):
            self.load(user)

    def teardown(self):
        self.folder.cleanup()

    def chart(self, user, number):
        waves = self.models[user].waves
        return waves[min(number, len(waves) - 1)][number]

    def unique_value(self):
        self.last_value += 1
        return self.last_value + 0.5

    @rule(user=USERS)
    def load(self, user):
        self.reviews[user] = Review.load(self.path, COHORTS[self.disk.is_refreshed])
        self.models[user] = deepcopy(self.disk)

    @rule(user=USERS, seed=st.integers(0, 1))
    def refresh_and_draw(self, user, seed):
        review, model = self.reviews[user], self.models[user]
        if not model.is_refreshed:
            review.refresh(COHORTS[1])
            plan = first_wave(review.data, outcome_proxy="flag", budget=4)
            model.waves.append(review.draw(plan, seed).tolist())
            model.is_refreshed = True

    @rule(user=USERS, number=CHARTS, reviewer=st.sampled_from(["ana", "ben"]))
    def record(self, user, number, reviewer):
        key, value, model = self.chart(user, number), self.unique_value(), self.models[user]
        answers = sheet([key], FIELDS, dose=value)
        has_read = any(
            each[0] == key and each[2] == reviewer for each in model.said - model.retracted
        )
        if has_read and key not in model.withdrawn:
            with pytest.raises(ValueError, match="was recorded as"):
                self.reviews[user].record(answers, reviewer=reviewer)
        else:
            previewed = self.reviews[user].preview(answers, reviewer=reviewer)
            assert previewed["after"].tolist() == [value] * (key not in model.withdrawn)
            answers.to_csv(path := self.path.with_name(f"{int(value)}_.csv"), index=False)
            self.reviews[user].record(path, reviewer=reviewer)
            model.said.add((key, value, reviewer))

    @rule(user=USERS, reviewer=st.sampled_from(["ana", "ben"]), is_one_sheet=st.booleans())
    def retract(self, user, reviewer, is_one_sheet):
        review, model = self.reviews[user], self.models[user]
        said = sorted(each for each in model.said - model.retracted if each[2] == reviewer)
        if not (said := [each for each in said if each[0] not in model.withdrawn]):
            with pytest.raises(ValueError, match="No answer that counts"):
                review.retract(reviewer=reviewer)
        elif is_one_sheet:
            review.retract(self.path.with_name(f"{int(said[0][1])}_.csv"), "a reason")
            model.retracted.add(said[0])
        else:
            review.retract(reviewer=reviewer)
            model.retracted.update(said)

    @rule(user=USERS, name=st.sampled_from(LATER), number=CHARTS)
    def add_a_field_and_answer_it(self, user, name, number):
        key, model = self.chart(user, number), self.models[user]
        self.reviews[user].add_field(name, [0, 1])
        self.reviews[user].record(sheet([key], [name], **{name: 1}))
        model.added.add(name)
        model.ticked.add((key, name))

    @rule(user=USERS, number=CHARTS, call=st.sampled_from(["correct", "adjudicate"]))
    def change(self, user, number, call):
        key, value, model = self.chart(user, number), self.unique_value(), self.models[user]
        if model.standing(key):
            getattr(self.reviews[user], call)(key, {"dose": value}, "a reason")
            model.replaced |= model.standing(key)
            model.said.add((key, value, None))

    @rule(user=USERS)
    def record_old_sheets_again(self, user):
        for key, value, reviewer in sorted(
            self.models[user].said - self.models[user].retracted, key=str
        ):
            if reviewer is not None:
                self.reviews[user].record(sheet([key], FIELDS, dose=value), reviewer=reviewer)

    @rule(user=USERS)
    def withdraw(self, user):
        self.reviews[user].withdraw([key := self.chart(user, 0)])
        self.models[user].withdrawn.add(key)

    @rule(user=USERS)
    def save(self, user):
        review, model = self.reviews[user], self.models[user]
        model.withdrawn |= self.disk.withdrawn
        if any(a != b for a, b in zip(model.waves, self.disk.waves, strict=False)):
            with pytest.raises(ValueError, match="cannot be merged"):
                review.save(self.path)
            return
        review.save(self.path)
        self.disk = self.disk.union(model)
        if model.is_refreshed == self.disk.is_refreshed:
            self.models[user] = deepcopy(self.disk)

    @rule()
    def set_up_again(self):
        if any(self.disk.standing(key) for wave in self.disk.waves for key in wave):
            draw(again := Review(COHORTS[0], "mrn", FIELDS), 4)
            again.save(self.path)

    @invariant()
    def every_copy_matches_its_model(self):
        for review, model in zip(self.reviews, self.models, strict=True):
            check(review, model)
        check(Review.load(self.path, COHORTS[self.disk.is_refreshed]), self.disk)

    @invariant()
    def the_file_holds_all_that_was_said_but_of_those_who_withdrew(self):
        text = self.path.read_text()
        for key, value, _ in self.disk.said:
            assert (str(value) in text) == (key not in self.disk.withdrawn)


def test_users_in_any_order():
    examples = 8 * settings().max_examples
    with warnings.catch_warnings(action="ignore"):
        run_state_machine_as_test(
            Team, settings=settings(max_examples=examples, stateful_step_count=30)
        )
