import json

import lottery
import numpy as np
import pandas as pd
import pytest
from lots.checks import check_table, is_refusal
from lots.study import run_study
from lots.traits import draw_traits

import twophase


def seeds_for_every_kind(least):
    """The first seeds, and then each that brings a new call and outcome, or level of a trait."""
    seen = set()
    for seed in range(400):
        traits = draw_traits(seed).shown()
        kinds = {*traits.items(), (traits["call"], traits["outcome"])}
        if seed < least or kinds - seen:
            yield seed
        seen |= kinds


@pytest.mark.parametrize("seed", list(seeds_for_every_kind(24)))
def test_a_random_study_passes_the_checks_that_need_no_truth(seed):
    study = run_study(seed, with_truth=False)
    assert (study["faults"], study["declined"], study["refusal"]) == ([], [], "")


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ((0.1, 0.2, 0.4, 0.01), "outside its interval"),
        ((0.9, 0.7, 1.1, 0.01), "outside 0 and 1"),
        ((0.2, 0.0, 0.4, 0.01), "holds the null"),
        ((0.2, 0.1, 0.4, 0.06), "leaves out the null"),
    ],
)
def test_each_check_can_fail(row, fault):
    table = pd.DataFrame([row], columns=["estimate", "ci_low", "ci_high", "p_value"])
    (found,) = check_table(table, is_share=True, null=0.0)
    assert fault in found


def test_only_the_packages_own_value_error_is_a_refusal():
    with pytest.raises(ValueError, match="nowhere") as ours:
        twophase.mean(pd.DataFrame({"y": [1.0]}), "nowhere")
    with pytest.raises(ValueError, match="broadcast") as theirs:
        np.ones(2) + np.ones(3)
    assert is_refusal(ours.value)
    assert not is_refusal(theirs.value)


def test_the_options_meet():
    traits = pd.DataFrame(draw_traits(seed).shown() for seed in range(600))
    for other in ("call", "sampling", "cohort", "where", "lost"):
        assert pd.crosstab(traits["eligible"], traits[other]).to_numpy().all()


def test_a_run_resumes_after_a_cut_line_and_scores_what_it_kept(tmp_path, monkeypatch):
    def study(seed):
        ran.append(seed)
        answer = {"truth": -0.5, "estimate": seed, "ci_low": seed - 1.96, "ci_high": seed + 1.96}
        return {"seed": seed, "refusal": "", "answers": {"default": answer | {"se": 1}}}

    ran, path = [], tmp_path / "lottery.jsonl"
    path.write_text(json.dumps(study(0)) + '\n{"seed": 1, "refu')
    monkeypatch.setattr(lottery, "run_study", study)
    lottery.run(range(3), path, n_jobs=1)
    figures = lottery.figures(lottery.scored(lottery.run(range(4), path, n_jobs=1)))
    assert ran == [0, 1, 2, 3]
    assert (figures["coverage %"], figures["bias / SE"]) == (50, 2.0)
