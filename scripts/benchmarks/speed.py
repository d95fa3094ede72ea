"""The time and the memory of whole fits, each in a process of its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path

RELEASE = "b943067"
_ROOT = Path(__file__).resolve().parents[2]
_JOBS = Path(__file__).with_name("speed_jobs.py")


@cache
def _release() -> Path:
    """Its package and scripts, unpacked once. Its compiled kernels stay beside them."""
    folder = Path(tempfile.gettempdir(), f"dmptorch-benchmark-{RELEASE}")
    if not (folder / "dmptorch").exists():
        folder.mkdir(exist_ok=True)
        packed = subprocess.check_output(["git", "-C", _ROOT, "archive", RELEASE, "dmptorch", "scripts"])
        subprocess.run(["tar", "x", "-C", folder], input=packed, check=True)
    return folder


def _python(package: Path, folder: str, *arguments: object, **settings: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(package)} | settings
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True, stderr=subprocess.DEVNULL)


def _job(*job: object) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return json.loads(_python(_ROOT, folder, "-P", _JOBS, *job))


def fits(_: Path | None) -> Iterator[str]:
    """Five default fits on one thread."""
    for name in ("regular", "half hidden", "large", "long", "hubs"):
        seconds, error, *_ = _job("default_fit", name)
        yield f"{name}: {seconds:.1f} s, error {error:.4f}"


def propagation(_: Path | None) -> Iterator[str]:
    """A pass of belief propagation on 100 nodes, half of them hidden, over 10 steps."""
    yield f"{_job('propagation')[0] * 1e6:.1f} µs a cascade"


def one_cascade(_: Path | None) -> Iterator[str]:
    """Five Newton steps on one cascade of 30,000 nodes and 40 steps, on one thread and on two."""
    one, two = (_job("one_cascade", threads)[0] for threads in (1, 2))
    yield f"{one:.1f} s; two threads are {one / two:.2f} times faster"


def year(_: Path | None) -> Iterator[str]:
    """Two passes of belief propagation on 55,000 edges over 365 steps, a quarter of the nodes hidden."""
    found = _job("year")
    yield f"{found[0]:.1f} s, and {found[-1]:.2f} GiB more memory"


def cliques(_: Path | None) -> Iterator[str]:
    """The default fit of 1,000 cascades on cliques, a quarter of the nodes hidden, and a pass of belief propagation."""
    for nodes in (100, 200, 300):
        whole, one = _job("clique", nodes), _job("clique_pass", nodes)
        each = one[0] * 1e9 / nodes / (nodes - 1)
        yield f"{nodes} nodes: a fit {whole[0]:.1f} s; a pass {each:.0f} ns an edge and cascade"


def long_noise(_: Path | None) -> Iterator[str]:
    """Four noisy events in 10,000 steps."""
    seconds, added = _job("noise")
    yield f"{seconds:.2f} s, and {added:.2f} GiB more memory"


def million(_: Path | None) -> Iterator[str]:
    """A million edges and a million cascades with one visible source each, beside the last release, from git."""
    code = (
        "from functools import partial; from benchmarks import scale; "
        "print(scale.apart(partial(scale.sparse_graph, 10**6), 'auto', 10**6, 7).text)"
    )
    for name, package in {"release": _release(), "now": _ROOT}.items():
        with tempfile.TemporaryDirectory() as folder:
            path = os.pathsep.join([str(package), str(package / "scripts")])
            yield f"{name}: {_python(package, folder, '-c', code, PYTHONPATH=path).strip()}"


def first_run(_: Path | None) -> Iterator[str]:
    """The demo and a small fit, with nothing compiled and in a later run."""

    def seconds(folder: str, compiled: str, *command: str) -> float:
        begun = time.perf_counter()
        _python(_ROOT, folder, "-m", "dmptorch", *command, NUMBA_CACHE_DIR=str(Path(folder, compiled)))
        return time.perf_counter() - begun

    with tempfile.TemporaryDirectory() as folder:
        first, later = (seconds(folder, "demo", "demo") for _ in "12")
        yield f"the demo: {first:.0f} s; later runs take {later:.0f} s"
        Path(folder, "network.txt").write_text("ann bo\nbo cy\ncy dee\nbo dee\n")
        for command in ("simulate --cascades 5000 --out cascades.csv", "fit cascades.csv --out edges.csv"):
            first, later = (seconds(folder, command[:3], *command.split(), "--graph", "network.txt") for _ in "12")
            yield f"{command.split()[0]} on four nodes: {first:.1f} s, {first / later:.2f} times its later runs"


BENCHMARKS = {
    "fits": fits,
    "messages": propagation,
    "release-million": million,
    "one-cascade": one_cascade,
    "year": year,
    "cliques": cliques,
    "long-noise": long_noise,
    "first-run": first_run,
}
