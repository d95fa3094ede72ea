"""Kernels after an upgrade, without a cache, in a forked child, beside the user's Numba, and while the user waits."""

import ast
import gc
import io
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from typing import NamedTuple

import numba
import numpy as np
import pytest
from conftest import ROOT

from dmptorch.data import waiting
from dmptorch.kernels import compiler, jit
from dmptorch.kernels.borrowing import borrowed

PROBE = {
    "data/probe.py": "OFFSET = 1\n",
    "kernels/probe_helper.py": """
from dmptorch.data.probe import OFFSET
from dmptorch.kernels.jit import helper

@helper
def shift(x):
    return 10 * x + OFFSET
""",
    "kernels/probe.py": """
from dmptorch.kernels.jit import kernel
from dmptorch.kernels.probe_helper import shift

@kernel
def probe(x):
    return shift(x)
""",
}
CALL = "from dmptorch.kernels.probe import probe; print(probe(2), sum(probe.stats.cache_hits.values()))"

FULL_DISK = """
import os
from dmptorch.kernels.probe import probe
replace = os.replace
def replace_only_the_index(draft, path):
    if not path.endswith(".nbi"):
        raise OSError("no space left")
    replace(draft, path)
os.replace = replace_only_the_index
try:
    probe(2)
except OSError as error:
    print(error)
"""

INVERT = """
import numpy as np
from dmptorch.kernels.blocks import invert
out = np.empty((1, 1, 1))
invert(np.full((1, 1, 1), 4.0), np.ones((1, 1)), np.zeros((1, 1)), out)
print(round(out.item(), 6))
"""

DATA_LOADER = """
import networkx as nx, torch, dmptorch as dt
torch.set_num_threads(2)
model = dt.SI(dt.Graph.from_networkx(nx.cycle_graph(30)), 0.3)
def draw(seeds):
    torch.set_num_threads(2)
    return len(dt.simulate(model, 5000, 5, seed=seeds[0]))
torch.ones(10**6).exp()
draw([0])
print(*torch.utils.data.DataLoader([1, 2], num_workers=1, collate_fn=draw, multiprocessing_context="fork", timeout=120))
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


@pytest.fixture
def install(tmp_path, monkeypatch):
    """A folder with a copy of the package, whose kernel `probe` calls a helper that reads a constant of `data`."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    shutil.copytree(ROOT / "dmptorch", tmp_path / "dmptorch", ignore=shutil.ignore_patterns("__pycache__"))
    for name, source in PROBE.items():
        (tmp_path / "dmptorch" / name).write_text(source)
    return tmp_path


def edit(install, name, old, new):
    path = install / "dmptorch" / name
    path.write_text(path.read_text().replace(old, new))


def uncached_kernel(source, **names):
    """The function `probe` of the source. It has no file, so it is compiled anew."""
    names["__name__"] = "made.up"
    exec(source, names)
    return jit.kernel(names["probe"])


def test_a_kernel_is_cached_until_a_file_that_it_uses_changes(install):
    assert [python(CALL, install), python(CALL, install)] == ["21 0", "21 1"]
    edit(install, "kernels/probe_helper.py", "10", "100")
    assert python(CALL, install) == "201 0"
    edit(install, "data/probe.py", "1", "33")
    assert python(CALL, install) == "233 0"


def test_a_failed_write_after_an_upgrade_leaves_no_old_code_to_load(install):
    assert python(CALL, install) == "21 0"
    edit(install, "kernels/probe.py", "shift(x)", "-shift(x)")
    assert python(FULL_DISK, install) == "no space left"
    assert python(CALL, install) == "-21 0"


def test_a_process_that_is_upgraded_while_it_runs_caches_nothing(install):
    begin = "import dmptorch.kernels.blocks; open('dmptorch/data/probe.py', 'w').write('OFFSET = 33')\n"
    assert python(begin + CALL, install) == "53 0"
    assert not list(install.rglob("*.nbc"))


def test_the_digest_follows_the_version_of_numba(monkeypatch):
    before = compiler.source_digest()
    monkeypatch.setattr(numba, "__version__", "0.0")
    assert compiler.source_digest.__wrapped__() != before


def test_the_digest_covers_every_module_that_a_kernel_imports():
    """It finds them by their lines `from dmptorch.module import`."""
    for path in ROOT.glob("dmptorch/kernels/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("dmptorch") for alias in node.names), path
            elif isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("dmptorch")):
                assert (node.level, node.col_offset) == (0, 0), path


def test_the_cache_goes_where_numba_is_told_to_keep_it(install):
    assert python(CALL, install, NUMBA_CACHE_DIR=str(install / "elsewhere")) == "21 0"
    assert [path.relative_to(install).parts[0] for path in install.rglob("*.nbc")] == ["elsewhere"]


@pytest.mark.skipif(sys.platform != "linux", reason="the home folder's cache is elsewhere")
def test_a_read_only_install_caches_in_the_home_folder_or_not_at_all(install):
    """A file in a folder's place stops root too, which permissions would not."""
    (install / "dmptorch" / "kernels" / "__pycache__").touch()
    (install / "blocked").touch()
    assert python(CALL, install, XDG_CACHE_HOME=str(install / "blocked")) == "21 0"
    assert not list(install.rglob("*.nbc"))
    assert python(CALL, install, XDG_CACHE_HOME=str(install / "home")) == "21 0"
    assert list((install / "home").rglob("*.nbc"))


def test_kernels_run_although_numba_is_told_not_to_compile(tmp_path):
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert [python(INVERT, ROOT, **settings) for _ in ("compiled", "loaded")] == ["0.25", "0.25"]


def test_compiling_leaves_the_settings_as_they_were_even_if_it_fails():
    def settings():
        return numba.config.OPT, numba.config.DISABLE_JIT, numba.config.CACHE_DIR, gc.isenabled()

    before = settings()
    assert uncached_kernel("def probe(x): return twice(x)", twice=jit.helper(lambda x: 2 * x))(21) == 42
    with pytest.raises(numba.TypingError):
        uncached_kernel("def probe(x): return wrong(x)", wrong=jit.helper(lambda x: x.missing))(21)
    assert settings() == before


def test_only_the_compiling_of_a_kernel_is_announced(monkeypatch):
    shown = []

    @contextmanager
    def record(what, nests):
        shown.append(what)
        yield

    monkeypatch.setattr(compiler, "waiting", record)
    numba.njit(lambda x: x)(1)
    probe = uncached_kernel("def probe(x): return twice(x)", twice=jit.helper(lambda x: 2 * x))
    assert [probe(1), probe(2)] == [2, 4]
    assert shown == ["compiling up.probe, once for this installation"]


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


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
@pytest.mark.parametrize(("code", "expected"), [(FORK, "3"), (DATA_LOADER, "5000 5000")], ids=["fork", "DataLoader"])
def test_a_forked_child_uses_threads_after_its_parent_did(code, expected):
    assert python(code, ROOT, OMP_NUM_THREADS="2") == expected


def test_work_in_threads_may_itself_ask_for_threads():
    code = "import torch; from dmptorch.kernels.jit import in_threads; torch.set_num_threads(2)\n"
    code += "print(sum(in_threads(lambda n: sum(in_threads(abs, [n, -n])), range(9))), torch.get_num_threads())"
    assert python(code, ROOT) == "72 2"


class Inner(NamedTuple):
    table: np.ndarray
    flag: bool


class Outer(NamedTuple):
    offset: int
    inner: Inner
    row: np.ndarray


def test_a_borrowed_tuple_reaches_a_helper_whole():
    def write(outer, place):
        outer.inner.table[place, 1] = outer.row[place] + outer.offset * outer.inner.flag

    source = "def probe(given):\n    outer = borrowed(given)\n    for k in range(len(outer.row)): write(outer, k)"
    table = np.zeros((3, 2))
    uncached_kernel(source, borrowed=borrowed, write=jit.helper(write))(Outer(10, Inner(table, True), np.arange(3.0)))
    assert table.tolist() == [[0, 10], [0, 11], [0, 12]]
