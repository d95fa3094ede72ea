import os
import shlex
import warnings
from pathlib import Path

import compiling
import pytest
import torch
from hypothesis import settings

from dmptorch.cli.main import main

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tests run side by side; those about threads set their own


@pytest.fixture(scope="session", autouse=True)
def _kernels(tmp_path_factory):
    """Left alone, every worker would compile every kernel, which takes longer than many of the tests."""
    for job in compiling.JOBS if "PYTEST_XDIST_WORKER" in os.environ else ():
        try:
            (tmp_path_factory.getbasetemp().parent / job.__name__).mkdir()
        except FileExistsError:
            continue
        with warnings.catch_warnings(action="ignore"):
            job()


@pytest.fixture
def data():
    """The folder of public data, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data are absent")
    return folder


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the CLI in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            code = main(shlex.split(line))
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run
