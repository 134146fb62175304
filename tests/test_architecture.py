import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import superlearn
import twophase

PUBLIC_MODULES = [superlearn, twophase, twophase.datasets, twophase.design, twophase.studies]


def imports_of(package):
    for path in Path(package.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((alias.name, None) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((node.module, alias.name) for alias in node.names)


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
            assert all(p in exported.__doc__ for p in inspect.signature(exported).parameters), name
        if inspect.isclass(exported):
            own = [v for k, v in vars(exported).items() if k[0] != "_" and inspect.isfunction(v)]
            assert all(method.__doc__ for method in own), name
