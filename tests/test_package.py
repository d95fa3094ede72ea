import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from conftest import ROOT

import dmptorch as dt

LAYERS = ["data", "io", "kernels", "models", "inference", "training", "estimators", "analysis", "cli"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_a_part_imports_only_from_those_above_it():
    for path in (ROOT / "dmptorch").glob("*/**/*.py"):
        part = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dmptorch."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(part), f"{path} imports {node.module}"


def test_type_checkers_see_every_public_name():
    imports = re.findall(r"from (dmptorch\S+) import (\w+) as", Path(dt.__file__).read_text())
    assert sorted(imports) == sorted((getattr(dt, name).__module__, name) for name in dt.__all__)


def test_the_wheel_is_whole_and_answers_help_without_torch(tmp_path):
    shutil.copytree(ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "runs"))
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path / "source", check=True, capture_output=True)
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
