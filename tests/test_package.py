import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from conftest import ROOT

import dmptorch as dt

LAYERS = ["data", "io", "kernels", "inference", "models", "drawing", "runtime", "fitting", "analysis", "cli"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    assert sorted(upwards) == [("dmptorch.data.cascades", f"dmptorch.io.{name}") for name in ("frames", "lab_tests")]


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
    needed = [*ROOT.glob("tests/*.py"), *ROOT.glob("tests/stored/*"), *PAGES, ROOT / "scripts" / "reference.py"]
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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


def test_the_reference_is_current_and_lists_every_public_name():
    """A change here is a change of the public interface. Run scripts/reference.py once it is meant."""
    assert (ROOT / "docs" / "reference.md").read_text() == runpy.run_path(ROOT / "scripts" / "reference.py")["page"]()
    assert set(dt.__all__) <= set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
