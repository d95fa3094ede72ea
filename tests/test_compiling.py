"""Kernels after an upgrade, in a forked child, under Numba's switches, and while the user waits."""

import io
import os
import shutil
import subprocess
import sys
import time
import warnings

import networkx as nx
import numba
import pytest
import torch
from conftest import ROOT

import dmptorch as dt
from dmptorch.data import waiting
from dmptorch.kernels import ahead
from dmptorch.kernels.steady import propagation

INVERT = """
import numpy as np
from dmptorch.kernels.blocks import invert
out = np.empty((1, 1, 1))
invert(np.full((1, 1, 1), 4.0), np.ones((1, 1)), np.zeros((1, 1)), out)
"""

FORK = """
import os, signal, torch
torch.set_num_threads(2)
torch.ones(10**6).exp()
if not os.fork():
    signal.alarm(60)
    from dmptorch.kernels.jit import in_threads
    print(sum(in_threads(abs, [-1, -2])), flush=True)
    os._exit(0)
os.wait()
"""


def python(code, folder, **settings):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=os.environ | settings, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode().strip()


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_a_file_that_it_calls_changes(tmp_path):
    shutil.copytree(ROOT / "dmptorch", tmp_path / "dmptorch", ignore=shutil.ignore_patterns("__pycache__"))
    code = INVERT + "print(sum(invert.stats.cache_hits.values()))"
    hits = [python(code, tmp_path), python(code, tmp_path)]
    with open(tmp_path / "dmptorch" / "kernels" / "lanes.py", "a") as source:
        source.write("# changed\n")
    assert [*hits, python(code, tmp_path)] == ["0", "1", "0"]


def test_kernels_run_although_numba_is_told_not_to_compile(tmp_path):
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(INVERT + "print(out.item().__round__(6))", ROOT, **settings) == "0.25"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_forked_child_uses_threads_after_its_parent_did():
    assert python(FORK, ROOT, OMP_NUM_THREADS="2") == "3"


@pytest.mark.parametrize(("is_terminal", "is_silenced"), [(True, False), (True, True), (False, False)])
def test_a_wait_shows_on_a_terminal_alone(is_terminal, is_silenced, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(waiting, "_DELAY", 0.01)
    monkeypatch.setattr(waiting, "_TICK", 0.01)
    is_shown = is_terminal and not is_silenced
    with waiting.silence(is_silenced), waiting.waiting("compiling"):
        for _ in range(3000 if is_shown else 20):
            if not stream.getvalue():
                time.sleep(0.01)
    assert ("compiling [00:" in stream.getvalue()) == is_shown


def test_the_kernels_that_are_compiled_ahead_are_those_that_a_fit_calls(monkeypatch):
    asked = {}
    monkeypatch.setattr(ahead, "begin", lambda kernel, *given: asked.update({kernel: tuple(map(numba.typeof, given))}))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    propagation.compile_ahead()
    graph = dt.Graph.from_networkx(nx.random_regular_graph(4, 30, seed=1))
    seen = dt.simulate(dt.SI(graph, 0.3), 1500, 6, sources=[29]).hide(range(15))
    with warnings.catch_warnings(action="ignore"):
        dt.fit(dt.SI(graph), seen, dt.EM(sweeps=4))
    assert len(asked) == 2
    assert all(signature in kernel.overloads for kernel, signature in asked.items())


def test_work_in_threads_may_itself_ask_for_threads():
    code = "import torch; from dmptorch.kernels.jit import in_threads; torch.set_num_threads(2)\n"
    code += "print(sum(in_threads(lambda n: sum(in_threads(abs, [n, -n])), range(9))), torch.get_num_threads())"
    assert python(code, ROOT) == "72 2"
