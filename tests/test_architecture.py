import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import superlearn
import twophase

PUBLIC_MODULES = [
    superlearn,
    twophase,
    twophase.datasets,
    twophase.design,
    twophase.studies,
    twophase.paper,
]


def imports_in(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.module, alias.name) for alias in node.names)


def imports_of(package):
    for path in Path(package.__file__).parent.rglob("*.py"):
        yield from imports_in(path)


def test_superlearn_knows_nothing_of_twophase():
    modules = {module.partition(".")[0] for module, _ in imports_of(superlearn)}
    assert "sklearn" in modules
    assert "twophase" not in modules


def test_twophase_fits_models_only_through_public_names_of_superlearn():
    found = list(imports_of(twophase))
    used = [(module, name) for module, name in found if module.startswith("superlearn")]
    assert used
    assert all(module == "superlearn" and name in superlearn.__all__ for module, name in used)
    assert not {module.partition(".")[0] for module, _ in found} & {"sklearn", "pygam"}


def test_import_loads_no_slow_or_optional_package():
    code = "import sys, twophase; print({'cvxpy', 'matplotlib', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("module", PUBLIC_MODULES, ids=lambda module: module.__name__)
def test_every_public_name_is_documented(module):
    for name in module.__all__:
        exported = getattr(module, name)
        assert exported.__doc__, name
        if inspect.isfunction(exported):
            assert "Examples\n" in exported.__doc__, name
            assert undocumented(exported) == set(), name
        if inspect.isclass(exported):
            own = [v for k, v in vars(exported).items() if k[0] != "_" and inspect.isfunction(v)]
            assert all(method.__doc__ for method in own), name


def undocumented(function):
    """Parameters that head no entry of the docstring's list."""
    section = re.search(r"(?s)Parameters\n-+\n(.*?)\n\n\w+\n-", inspect.getdoc(function))[1]
    heads = " ".join(line.partition(" : ")[0] for line in section.splitlines() if line[:1] != " ")
    return set(inspect.signature(function).parameters) - set(re.findall(r"\w+", heads))


# Each part may import from itself and from those before it.
LAYERS = {
    superlearn: ["_types", "_axes", "_data", "_learners", "_stacking", "__init__"],
    twophase: [
        *["_version", "_types", "_helpers", "_files", "_threads", "_display", "paper", "_input"],
        *["_core", "_targets", "_inference", "_report", "_results", "_run", "_estimate"],
        *["_regress", "_mean", "_quantile", "_accuracy", "datasets", "design", "studies"],
        *["__init__", "demo"],
    ],
}


@pytest.mark.parametrize("package", LAYERS, ids=lambda package: package.__name__)
def test_imports_point_one_way(package):
    root, order, graph = Path(package.__file__).parent, LAYERS[package], {}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        inner = [m for m, _ in imports_in(path) if m.startswith(f"{package.__name__}.")]
        graph[".".join([package.__name__, *parts])] = inner
        for module in inner:
            assert order.index(module.split(".")[1]) <= order.index(parts[0]), (path.name, module)
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph) > 10  # or CycleError


def test_the_core_reads_arrays_and_no_frame():
    modules = {module for module, _ in imports_of(twophase._core)}
    of_input = {module for module in modules if module.startswith("twophase._input")}
    assert of_input == {"twophase._input.sample", "twophase._input.design"}
    assert "pandas" not in modules
