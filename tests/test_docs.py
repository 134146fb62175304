import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import superlearn
import twophase

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples_in(page):
    """Each Python block, with the text block right after it, or "" if there is none."""
    pattern = r"(?s)```python\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"))


@pytest.mark.filterwarnings("error::twophase.TwoPhaseWarning", "error::superlearn.LearnerWarning")
@pytest.mark.parametrize("page", list(filter(examples_in, PAGES)), ids=lambda page: page.name)
def test_each_example_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")  # pandas fits its tables to the terminal
    names = {}
    for code, shown in examples_in(page):
        exec(code, names)
        pyplot.close("all")
        printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]
        assert printed == shown.splitlines(), code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_output_follows_an_example(page):
    outputs = [shown for _, shown in examples_in(page) if shown]
    assert page.read_text(encoding="utf-8").count("```text") == len(outputs)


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
