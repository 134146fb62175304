import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import superlearn
import twophase

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks_in(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def python_in(page):
    return blocks_in(page, "python")


@pytest.mark.filterwarnings("error::twophase.TwoPhaseWarning", "error::superlearn.LearnerWarning")
@pytest.mark.parametrize("page", list(filter(python_in, PAGES)), ids=lambda page: page.name)
def test_examples_run_without_error_or_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(python_in(page)), {})
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert [shown for shown in blocks_in(page, "text") if shown not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (superlearn, twophase, twophase.datasets, twophase.studies, twophase.design):
        assert [name for name in module.__all__ if f"`{name}`" not in text] == []


def test_the_citation_and_the_changes_are_of_this_release():
    release = twophase.__version__
    assert f"\nversion: {release}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {release}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.rst"))
    listed = set(re.findall(r"(?m)^\.\. auto\w+:: ([\w.]+)", text))
    assert {"superlearn", "twophase.datasets"} <= listed
    names = {*twophase.__all__, *twophase.studies.__all__, *twophase.design.__all__}
    assert names - listed == {"datasets", "design", "paper", "studies"}
