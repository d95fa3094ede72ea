import ast
import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

import networkx as nx
import numpy as np
import pytest
from conftest import ROOT

import dmptorch as dt

LAYERS = ["data", "io", "kernels", "inference", "models", "drawing", "runtime", "fitting", "analysis", "cli"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = sorted((ROOT / "docs" / "reference").glob("*.md"))
LISTED = [name for page in REFERENCE for name in re.findall(r"^::: (dmptorch\.\S+)", page.read_text(), re.M)]


def imports():
    """Which module imports which, for type checking or inside functions too."""
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("dmptorch/*/**/*.py")}
    graph = nx.DiGraph()
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                named = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
                graph.add_edges_from((name, other) for other in named if other in modules)
    return graph


def test_a_part_imports_only_from_those_above_it():
    """But for the methods of `Cascades` that hand a table over to `io`."""
    upwards = [edge for edge in imports().edges if np.less(*(LAYERS.index(name.split(".")[1]) for name in edge))]
    assert sorted(upwards) == [
        ("dmptorch.data.cascades", f"dmptorch.io.{name}") for name in ("frames", "lab_tests", "stays")
    ]


def test_no_imports_go_in_a_circle():
    assert [sorted(part) for part in nx.strongly_connected_components(imports()) if len(part) > 1] == []


def test_type_checkers_see_every_public_name():
    listed = re.findall(r"from (dmptorch\S+) import (\w+) as", Path(dt.__file__).read_text())
    assert sorted(listed) == sorted((getattr(dt, name).__module__, name) for name in dt.__all__)


def test_the_packages_are_whole_and_answer_help_without_torch(tmp_path):
    shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "runs"))
    build = "from setuptools import build_meta; build_meta.build_sdist('..'); build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path / "source", check=True, capture_output=True)
    with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
        sources = {name.partition("/")[2] for name in sdist.getnames()}
    needed = [*ROOT.glob("tests/*.py"), *ROOT.glob("tests/stored/*"), *PAGES, *REFERENCE]
    assert {path.relative_to(ROOT).as_posix() for path in needed} <= sources
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    packed = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert packed == {
        "dmptorch/py.typed",
        "dmptorch/analysis/report.html",
        *(p.relative_to(ROOT).as_posix() for p in ROOT.glob("dmptorch/**/*.py")),
    }
    bare = [sys.executable, "-S", "-m", "dmptorch", "fit", "--help"]  # -S hides every installed package
    shown = subprocess.run(bare, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(wheel)}, capture_output=True)
    assert b"--hidden" in shown.stdout


@pytest.mark.parametrize("page", [*PAGES, *REFERENCE], ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_examples_run_and_the_links_lead_somewhere(page, command):
    """Python blocks run in order, as do the `sh` blocks; `console` blocks are slow or need outside files."""
    text, names = page.read_text(), {}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
            continue
        for line in block.replace("\\\n", " ").splitlines():
            if line.startswith("dmptorch "):
                command(line.removeprefix("dmptorch ").partition(" #")[0])
            else:
                subprocess.run(line, shell=True, check=True)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def members(item):
    """The public methods and properties of a class, with those that it inherits from the package's own classes."""
    owners = [owner for owner in getattr(item, "__mro__", ()) if owner.__module__.startswith("dmptorch.")]
    names = {name for owner in owners for name in vars(owner) if not name.startswith("_")} - {"extra_repr", "name"}
    found = (getattr(item, name) for name in sorted(names))
    return [each for each in found if inspect.isroutine(each) or isinstance(each, property | cached_property)]


def arguments(item):
    """The names that a caller can pass. A type with private fields, or without a public name, is only returned."""
    if inspect.isclass(item) and not (item.__name__ in dt.__all__ and inspect.isfunction(item.__init__)):
        return []
    names = [name for name in inspect.signature(item).parameters if name != "self"] if callable(item) else []
    return [] if any(name.startswith("_") for name in names) else names


def run_examples(item, names):
    """Returns the names that the examples of its docstring defined."""
    test = doctest.DocTestParser().get_doctest(item.__doc__, dict(names), str(item), None, None)
    assert doctest.DocTestRunner(verbose=False).run(test, clear_globs=False).failed == 0
    return test.globs


@pytest.fixture(scope="module")
def shared_objects():
    return run_examples(dt, {})


def test_the_reference_lists_every_public_name():
    assert {f"dmptorch.{name}" for name in (*dt.__all__, "plot")} <= set(LISTED)
    indexed = re.findall(r"`(\w+)", (ROOT / "docs" / "reference" / "index.md").read_text())
    assert {name.rpartition(".")[2] for name in LISTED} <= set(indexed)


@pytest.mark.parametrize("name", sorted(set(LISTED) - {"dmptorch.plot"}))  # test_plots.py runs its examples
def test_a_public_name_explains_its_arguments_and_has_an_example_that_runs(name, shared_objects, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item = resolve_name(name)
    assert ">>> " in item.__doc__
    for each in (item, *members(item)):
        assert each.__doc__, each
        explained = re.findall(r"^ +\**(\w+): ", each.__doc__, re.M)
        assert set(arguments(each)) <= set(explained), each
        run_examples(each, shared_objects)
