"""The ledger of a chart review, from the first draw to the analysis."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, overload
from uuid import uuid4

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twophase._display import Block, Report
from twophase._files import file_to_write, has_content, replace_file
from twophase._helpers import as_list, as_seed, check_level, warn
from twophase._types import STATUS_COLUMN, FilePath, Frame, Label, Seed
from twophase.design._review.agreement import (
    agreement_table,
    disagreement_table,
    history_table,
    preview_table,
)
from twophase.design._review.answers import Recording, read_change, retract, spelled
from twophase.design._review.cells import id_text
from twophase.design._review.cohort import Records, check_unchanged, log_refresh, renew_check
from twophase.design._review.data import (
    analysis_frame,
    check_columns,
    implausible_dates,
)
from twophase.design._review.drawing import WavePlan, draw_by_chances, draw_wave
from twophase.design._review.form import Allowed, Field, Form, dump_field
from twophase.design._review.ledger import Ledger, Setup
from twophase.design._review.redcap import REVIEWER, headers, write_dictionary
from twophase.design._review.saving import clean_backups, describe_leftovers, save_ledger
from twophase.design._review.stored import read_ledger
from twophase.design._review.worklists import (
    paths_for,
    read_team,
    still_to_read,
    write_worklists,
)


class Review(Report):
    """Keeps track of who was drawn for chart review, with what probability, and what was found.

    Parameters
    ----------
    cohort : pandas or polars DataFrame
        The phase-one data, with one row for each patient.
    id : column name
        Identifies the patient. It may be the frame's index.
    fields : dict
        What reviewers record. Each has a list of allowed values, a (low, high) range, or a `Field`.

    Examples
    --------
    >>> from twophase.design import first_wave
    >>> cohort = pd.DataFrame({"mrn": range(100), "event_ehr": [0, 0, 0, 1] * 25})
    >>> review = Review(cohort, id="mrn", fields={"event": [0, 1]})
    >>> drawn = review.draw(first_wave(review.data, outcome_proxy="event_ehr", budget=20), 0)
    >>> review.record(pd.DataFrame({"mrn": drawn[:5], "event": "no"})).to_dict()
    {'drawn': 20, 'reviewed': 5, 'unobtainable': 0, 'pending': 15}
    """

    def __init__(self, cohort: Frame, id: str, fields: Mapping[str, Field | Allowed]) -> None:
        form, records = Form.of(fields), Records.of(cohort, id)
        self._begin(Ledger(Setup(uuid4().hex, id, form, records.digests(), records.ids)), records)

    def _begin(self, ledger: Ledger, records: Records) -> None:
        check_columns(records, ledger.setup)
        self._ledger, self._records = ledger, records
        self._files: list[Path] = []  # loaded from or saved to
        self._is_rerun = False

    @property
    def data(self) -> pd.DataFrame:
        """The eligible cohort, indexed and sorted by ID, ready for `twophase.estimate`.

        It gains the fields, ``selected``, ``sampling_prob`` over all waves so far,
        ``review_status`` and, if a field can be unclear, ``review_unclear``. An unclear or
        disputed answer is a gap. Editing the frame changes nothing in the review.

        Its ``attrs`` name the design's columns under "review_design", and count the patients that
        `mark_ineligible` took, by reason, under "set_aside". An analysis can do without them.
        """
        return analysis_frame(self._records, self._ledger)

    @property
    def waves(self) -> pd.DataFrame:
        """For each wave: its seed, and how many charts are drawn, reviewed, lost and pending.

        Columns for the disputed and the withdrawn follow, if there are any.
        """
        waves, counts = self._ledger.waves, self._count(list(self._ledger.charts))
        rows = [
            {"seed": wave["seed"]} | dict.fromkeys(counts, 0) | self._count(wave["drawn"])
            for wave in waves
        ]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="wave"), ["seed", *counts])

    def mark_ineligible(self, ids: Label | Iterable[Label], reason: str = "") -> None:
        """Set patients aside whose charts cannot be reviewed. Do so before their first wave.

        They leave `data`, so estimates describe the eligible patients alone. A warning says so.
        """
        ledger = self._ledger
        keys = sorted(set(self._find(ids)) - ledger.ineligible.keys())
        if ledger.prob[ledger.places(keys)].any():
            raise ValueError(
                "Eligibility must be settled before the first wave, or it would bias the sample. "
                "Record a drawn chart that cannot be read as 'unobtainable'."
            )
        if keys:
            ledger.add("ineligible", ids=keys, reason=str(reason))
        warn(self._eligibility())

    def draw(
        self,
        plan: WavePlan | ArrayLike | Mapping[Any, float],
        random_state: Seed = None,
        *,
        drawn: Iterable[Label] | None = None,
    ) -> pd.Index:
        """Draw a wave, and enter it in the ledger.

        Parameters
        ----------
        plan : Plan, Series, column name or float
            From `first_wave` on `data`, or from `next_wave` on a fit of it. Or your own design:
            each patient's chance in this wave, as a Series by ID. Those who were drawn before need
            the chance that they would have had.
        random_state : int, optional
            The same cohort, plan and seed draw the same charts. Without it, a seed is chosen and
            recorded.
        drawn : list of IDs, optional
            With your own chances: this wave's patients, if the draw was made elsewhere.

        Returns
        -------
        Index
            The IDs that were drawn, but for any patient who has withdrawn.
        """
        seed, keys = as_seed(random_state), None if drawn is None else self._find(drawn)
        if not isinstance(plan, WavePlan):
            return draw_by_chances(plan, keys, seed, self._records, self._ledger)
        if keys is not None:
            raise ValueError("A plan draws its own charts. Pass drawn= with the chances it had.")
        return draw_wave(plan, seed, self._records, self._ledger)

    @overload
    def worklist(self, path: FilePath) -> None: ...

    @overload
    def worklist(
        self, path: FilePath, *, reviewers: Sequence[str], double: float = 0.0
    ) -> dict[str, Path]: ...

    def worklist(
        self, path: FilePath, *, reviewers: Sequence[str] | None = None, double: float = 0.0
    ) -> dict[str, Path] | None:
        """Write the pending charts, in random order and without the records, for the reviewers.

        Parameters
        ----------
        path : path that ends in .xlsx or .csv
            A file that holds answers which are not yet recorded is never overwritten. Any other
            that was typed in is kept as a numbered backup, such as ``wave1.backup-1.xlsx``.
        reviewers : list of names, optional
            Deal the charts among them. Each gets a file, such as ``wave1_ana.xlsx``.
        double : float, default 0
            The share of the charts, chosen at random, that two reviewers read.

        Returns
        -------
        dict or None
            With ``reviewers``, each one's path.
        """
        team = read_team(self._ledger, reviewers, double)
        paths = paths_for(Path(path), team)
        write_worklists(self._ledger, paths or {None: Path(path)}, team, double)
        return dict(zip(as_list(reviewers), paths.values(), strict=True)) or None

    def redcap_dictionary(self, path: FilePath) -> None:
        """Write the fields as a REDCap data dictionary. `record` reads that project's exports.

        The path ends in .csv. Another file there is kept as a numbered backup, with a warning.
        """
        if Path(path).suffix.lower() != ".csv":
            raise ValueError(f"REDCap reads a dictionary from a .csv file, not from {path}.")
        file, content = file_to_write(path), write_dictionary(self._ledger.setup)
        is_other = has_content(file) and file.read_bytes() != content
        if backup := replace_file(file, content, back_up=is_other):
            warn([f"{path} held something else, and is kept as {backup.name}."])

    def record(
        self, sheet: Frame | FilePath, *, reviewer: str | None = None, dayfirst: bool | None = None
    ) -> pd.Series:
        """Enter the reviewers' answers. Nothing is entered unless all is well.

        A chart with gaps stays pending, unless its ``status`` is "unobtainable". Recording the
        same sheet again undoes no correction. A warning names every cell that is not taken.

        Parameters
        ----------
        sheet : path or DataFrame
            The worklist as it came back, in CSV or Excel, or an export from REDCap.
        reviewer : str, optional
            Who read these charts. By default, whoever the file was written for, or each row's
            entry in a column ``reviewer``.
        dayfirst : bool, optional
            Whether 03/04/2021 is in April. Needed only if the sheet's other dates do not tell.

        Returns
        -------
        Series
            How many charts are now drawn, reviewed, unobtainable and pending; and disputed and
            withdrawn, if any are.

        Raises
        ------
        ValueError
            Lists every bad cell: an unknown ID, or an answer that is not allowed, has two
            readings, or was changed or cleared.
        """
        recording = Recording(self._ledger, sheet, reviewer, dayfirst)
        problems = recording.check() + implausible_dates(self._records, self._ledger, recording.new)
        recording.enter()
        warn(problems)
        return pd.Series(self._count(list(self._ledger.charts)), name="charts")

    def preview(
        self, sheet: Frame | FilePath, *, reviewer: str | None = None, dayfirst: bool | None = None
    ) -> pd.DataFrame:
        """List what `record` would enter, and change nothing. It refuses and warns as that does.

        It has ``id``, ``field``, the answer that counts ``before``, and the sheet's, ``after``.
        """
        recording = Recording(self._ledger, sheet, reviewer, dayfirst)
        warn(recording.check() + implausible_dates(self._records, self._ledger, recording.new))
        return preview_table(self._ledger, recording.new, self._cohort_ids([*self._ledger.charts]))

    def retract(
        self,
        sheet: Frame | FilePath | None = None,
        reason: str = "",
        *,
        reviewer: str | None = None,
    ) -> pd.Series:
        """Take back answers, which stay in the `history`. It returns counts, as `record` does.

        Parameters
        ----------
        sheet : path or DataFrame, optional
            All that was ever recorded from this path, or the readings that this frame holds.
        reason : str, optional
        reviewer : str, optional
            All of this reviewer's answers; with ``sheet``, only those in it.
        """
        retract(self._ledger, sheet, reviewer, str(reason))
        return pd.Series(self._count(list(self._ledger.charts)), name="charts")

    def add_field(self, name: str, field: Field | Allowed) -> None:
        """Add a question. Charts that were read without it are pending again, if it is required."""
        old = self._ledger.setup
        field = Form.of(old.form.fields | {name: field}).fields[name]
        if name in old.form.added and old.form.fields[name] == field:
            return
        takes_column = isinstance(field.otherwise, str) and field.otherwise in self._records.frame
        setup = replace(old, form=old.form.with_field(name, field, takes_column))
        check_columns(self._records, setup)
        if not headers(old).items() <= headers(setup).items() or name == REVIEWER:
            raise ValueError(f"A sheet's header for {name!r} already means another. Rename it.")
        self._ledger.add("field", name=name, field=dump_field(field), takes_column=takes_column)

    def correct(
        self, id: Label, values: Mapping[str, Any], reason: str = "", *, reviewer: str | None = None
    ) -> None:
        """Change what was recorded for one chart. The ledger keeps the old values too.

        Parameters
        ----------
        id : ID
        values : dict
            New answers by field; None empties one. The chart is then no longer unobtainable,
            unless ``values`` has ``"status": "unobtainable"``.
        reason : str, optional
        reviewer : str, optional
            Change this reviewer's answers alone, and leave the other's.
        """
        (key,), name = self._find([id]), spelled(reviewer, dict(self._ledger.spellings))
        changes = read_change(self._ledger, key, values, name, is_ruling=False)
        self._ledger.add_answers("correction", key, changes, reviewer=name, reason=str(reason))

    def disagreements(self) -> pd.DataFrame:
        """List the questions that have two different answers, and no ruling yet.

        The table has ``id``, ``field``, and a column for each reviewer with their answer.
        """
        keys = [key for key, chart in self._ledger.charts.items() if chart.disputed]
        return disagreement_table(self._ledger, self._cohort_ids(keys))

    def adjudicate(
        self, id: Label, values: Mapping[str, Any], reason: str = "", *, by: str | None = None
    ) -> None:
        """Rule on a chart's disagreements. The ledger keeps each reviewer's answers too.

        Parameters
        ----------
        id : ID
        values : dict
            The answers that count, by field. Where one reviewer could not obtain a chart that
            another read, give ``"status"`` as "reviewed" or "unobtainable".
        reason : str, optional
        by : str, optional
            Who ruled, for the log.
        """
        (key,), judge = self._find([id]), None if by is None else str(by)
        changes = read_change(self._ledger, key, values, None, is_ruling=True)
        self._ledger.add_answers("ruling", key, changes, by=judge, reason=str(reason))

    def agreement(self, *, level: float = 0.95) -> pd.DataFrame:
        """Measure how well the reviewers agreed on the charts that two of them read.

        It takes their answers as first recorded, before any correction or ruling.

        Returns
        -------
        DataFrame
            For each ``field`` but free text: the ``n`` charts on which both answered, the share in
            ``agreement``, and Cohen's ``kappa`` with ``ci_low`` and ``ci_high``. For numbers and
            dates, ``kappa`` is Lin's concordance correlation, and ``measure`` says so.
        """
        check_level(level)
        return agreement_table(self._ledger, level)

    def history(self) -> pd.DataFrame:
        """List every answer that was read, corrected, ruled or retracted, in the order of the log.

        It has ``id``, ``field``, ``value``, ``kind``, ``by``, ``at`` and ``reason``, and free text.
        """
        return history_table(self._ledger, self._cohort_ids(list(self._ledger.charts)))

    def withdraw(self, ids: Label | Iterable[Label], reason: str = "") -> list[Path]:
        """Erase these patients' answers for good, here and in the backups that we made.

        The next `save` erases them from the file itself. A drawn patient stays as a lost chart, so
        that the others' probabilities still hold. From now on the cohort may lack their rows.

        The ``reason`` is kept, so it should tell nothing of the chart.

        Returns
        -------
        list of Path
            The sheets and other copies that may still hold their answers. A warning names them.
        """
        keys = set(self._find(ids))
        if new := sorted(keys - self._ledger.withdrawn):
            self._ledger.add("withdrawal", ids=new, reason=str(reason))
        leftovers = clean_backups(self._ledger, keys, self._files)
        warn(describe_leftovers(leftovers))
        return leftovers

    def refresh(self, cohort: Frame) -> None:
        """Take a new extract of the cohort, with added rows or corrected columns.

        Old rows keep their probabilities. New rows need a wave before `data` can be analysed:
        `first_wave` on `data` then plans one for them alone. Only those who withdrew may be gone.
        """
        records = Records.of(cohort, self._ledger.setup.id)
        check_columns(records, self._ledger.setup)
        renew_check(self._records, self._ledger)  # so that a withdrawn row's absence is no change
        problems = log_refresh(records, self._ledger)
        self._records = records
        warn(problems)

    def save(self, path: FilePath) -> None:
        """Write the ledger as one JSON file, and take in what others have saved there.

        A file that holds this review is merged with it, or refused if it has another draw of a
        wave. Another study's is never merged: it is kept as a numbered backup, or refused. A crash
        or a full disk leaves the old file whole. A review that was set up again adds to the file,
        but never takes in its work: use `load`.
        """
        file = file_to_write(path)
        is_own_file = file in self._files
        saved = save_ledger(self._ledger, self._records, file, is_own_file)
        # A script that is run again must go on as it did the first time, or it would draw anew.
        self._is_rerun |= saved.relation == "rerun"
        problems = list(saved.problems)
        if saved.merged is not None and not self._is_rerun:
            self._ledger = saved.merged
        if not is_own_file:
            self._files.append(file)
        withdrawn = self._ledger.withdrawn
        if withdrawn and (saved.problems or len(self._files) > 1):
            problems += describe_leftovers(clean_backups(self._ledger, withdrawn, self._files))
        warn(problems)

    @classmethod
    def load(cls, path: FilePath, cohort: Frame, *, refresh: bool = False) -> Self:
        """Open a saved review.

        Parameters
        ----------
        path : path
        cohort : pandas or polars DataFrame
            The same patients and values, in any order. It may have gained columns, and may lack
            patients who have withdrawn.
        refresh : bool, default False
            Take ``cohort`` as a new extract, as `refresh` does.
        """
        review, ledger = object.__new__(cls), read_ledger(Path(path))
        records = Records.of(cohort, ledger.setup.id)
        warn(log_refresh(records, ledger) if refresh else check_unchanged(records, ledger))
        has_grown = len(ledger.ids) > len(ledger.setup.ids)
        review._begin(ledger, records if has_grown else records.in_order_of(ledger.ids))
        review._files.append(Path(os.path.realpath(path)))
        return review

    def _blocks(self) -> list[Block]:
        ledger = self._ledger
        count = len(self._records.without(ledger.ineligible).ids)
        blocks: list[Block] = [
            f"A review of {', '.join(ledger.form.fields)} in {count:,} patients."
        ]
        blocks += [*self._eligibility(), self.waves if ledger.waves else "No wave is drawn."]
        owed = Counter(name for key in ledger.assigned for name in still_to_read(ledger, key))
        if ledger.is_new.any() and (count := self.data[STATUS_COLUMN].eq("new").sum()):
            blocks.append(f"{count:,} new patients need a wave before they can be analysed.")
        if owed:
            listed = ", ".join(f"{name} {count:,}" for name, count in sorted(owed.items()))
            blocks.append(f"Charts still to read: {listed}.")
        return blocks

    def _eligibility(self) -> list[str]:
        if not (count := len(self._ledger.ineligible)):
            return []
        return [
            f"{count:,} of {len(self._ledger.ids):,} patients are ineligible for review, and are "
            "left out of the data. Estimates describe the eligible patients alone, not the whole "
            "cohort."
        ]

    def _count(self, keys: list[str]) -> dict[str, int]:
        tally = Counter(self._ledger.charts[key].status for key in keys)
        rarer = [status for status in ("disputed", "withdrawn") if tally[status]]
        shown = ["reviewed", "unobtainable", "pending", *rarer]
        return {"drawn": len(keys)} | {status: tally[status] for status in shown}

    def _cohort_ids(self, keys: list[str]) -> dict[str, Any]:
        """The IDs as the cohort has them, and in its order."""
        rows = self._records.ids.isin(keys)
        return dict(zip(self._records.ids[rows], self._records.frame.index[rows], strict=True))

    def _find(self, ids: Any) -> list[str]:
        given = as_list(ids)
        if any(isinstance(value, bool | np.bool_) for value in given):
            raise ValueError("Pass the patients' IDs, as review.data.index[mask], and not a mask.")
        keys = [self._ledger.find_id(id_text(value)) or "" for value in given]
        if unknown := [value for value, key in zip(given, keys, strict=True) if not key]:
            raise ValueError(f"The IDs {unknown[:10]} are not in the cohort. Check them.")
        return keys
