"""The ledger hands over a frame, and a study reads public effects."""

import ast
from pathlib import Path

import pytest

import twophase

ROOT = Path(twophase.__file__).parent
LEDGER, STUDIES = "twophase.design._review", "twophase.studies"
HELPERS = {f"twophase.{name}" for name in ("_types", "_helpers", "_files", "_display", "_version")}
SHARED = HELPERS | {"twophase._input.values", "twophase._input.frames"}


def files_of(module):
    path = ROOT.joinpath(*module.split(".")[1:])
    files = sorted(path.rglob("*.py")) if path.is_dir() else [path.with_suffix(".py")]
    assert files
    return files


def nodes_of(module):
    for path in files_of(module):
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports_of(module):
    """Each of our names that it imports, anywhere in its files, with the module that gives it."""
    found = set()
    for node in nodes_of(module):
        if isinstance(node, ast.Import):
            found |= {(alias.name, None) for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would pass unseen"
            found |= {(node.module, alias.name) for alias in node.names}
    return {(source, name) for source, name in found if source.split(".")[0] == "twophase"}


def imports_beyond_shared(module):
    return {
        (source, name)
        for source, name in imports_of(module)
        if source not in SHARED and not f"{source}.".startswith(f"{module}.")
    }


def private_reach(nodes):
    """The private attributes that are read of anything but ``self``, with a dot or by name."""
    found = set()
    for node in nodes:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            found.add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            found.add(str(getattr(node.args[1], "value", "")))
    return {name for name in found if name.startswith("_") and not name.endswith("__")}


@pytest.mark.parametrize("module", sorted(SHARED))
def test_what_is_shared_brings_nothing_else_with_it(module):
    assert imports_beyond_shared(module) == set()


def test_the_ledger_imports_only_helpers_and_the_reader_of_values():
    assert imports_beyond_shared(LEDGER) == set()


def test_a_study_imports_only_those_and_public_names():
    private = {
        (source, name)
        for source, name in imports_beyond_shared(STUDIES)
        if name not in (twophase.datasets if source == "twophase.datasets" else twophase).__all__
    }
    assert private == set()


@pytest.mark.parametrize("module", [STUDIES, "twophase._input.reviewed", "twophase._report.review"])
def test_no_private_attribute_of_a_fit_or_a_review_is_read(module):
    assert private_reach(nodes_of(module)) == set()


def test_the_ledger_reads_no_private_attribute_of_a_plan():
    assert private_reach(nodes_of(LEDGER)) <= {"_begin", "_files"}  # Review.load sets up its own


def test_a_private_attribute_would_be_seen():
    code = "fit._analysis; self.fit._target; getattr(plan, '_pool'); self._own; fit.__class__"
    assert private_reach(ast.walk(ast.parse(code))) == {"_analysis", "_target", "_pool"}
