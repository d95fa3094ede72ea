"""The same jobs under the first release and under the present code, one after the other. They need the git history."""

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
from statistics import geometric_mean

RELEASE = "effed37"
_ROOT = Path(__file__).resolve().parents[2]
_JOBS = Path(__file__).with_name("release_jobs.py")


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


def _job(package: Path, *job: object) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return json.loads(_python(package, folder, "-P", _JOBS, *job))


def _both(*job: object) -> tuple[list[float], list[float]]:
    return _job(_release(), *job), _job(_ROOT, *job)


def fits(_: Path | None) -> Iterator[str]:
    """Five default fits on one thread, against the release."""
    ratios = []
    for name in ("regular", "half hidden", "large", "long", "hubs"):
        old, new = _both("default_fit", name)
        ratios.append(old[0] / new[0])
        yield f"{name}: {new[0]:.1f} s, {ratios[-1]:.1f} times faster; error {new[1]:.4f}, and was {old[1]:.4f}"
    yield f"{geometric_mean(ratios):.1f} times faster in the geometric mean"


def propagation(_: Path | None) -> Iterator[str]:
    """A pass of belief propagation on 100 nodes, half of them hidden, over 10 steps, against the release."""
    old, new = _both("propagation")
    yield f"{new[0] * 1e6:.1f} µs a cascade, {old[0] / new[0]:.1f} times faster"


def one_cascade(_: Path | None) -> Iterator[str]:
    """Belief propagation on one cascade of 30,000 nodes and 40 steps, against the release and on two threads."""
    (old, new), two = _both("one_cascade", 1), _job(_ROOT, "one_cascade", 2)
    yield f"{new[0]:.1f} s, {old[0] / new[0]:.1f} times faster; two threads are {new[0] / two[0]:.2f} times faster"


def year(_: Path | None) -> Iterator[str]:
    """Two passes of belief propagation on 55,000 edges over 365 steps, a quarter of the nodes hidden."""
    found = _job(_ROOT, "year")
    yield f"{found[0]:.1f} s, and {found[-1]:.2f} GiB more memory"


def cliques(_: Path | None) -> Iterator[str]:
    """The default fit of 1,000 cascades on cliques, a quarter of the nodes hidden, and a pass of belief propagation."""
    for nodes in (100, 200, 300):
        whole, one = _job(_ROOT, "clique", nodes), _job(_ROOT, "clique_pass", nodes)
        each = one[0] * 1e9 / nodes / (nodes - 1)
        yield f"{nodes} nodes: a fit {whole[0]:.1f} s; a pass {each:.0f} ns an edge and cascade"


def long_noise(_: Path | None) -> Iterator[str]:
    """Four noisy events in 10,000 steps."""
    seconds, added = _job(_ROOT, "noise")
    yield f"{seconds:.2f} s, and {added:.2f} GiB more memory"


def million(_: Path | None) -> Iterator[str]:
    """A million edges and a million cascades with one visible source each, against the release."""
    code = (
        "from functools import partial; from benchmarks import scale; "
        "print(scale.apart(partial(scale.sparse_graph, 10**6), 'auto', 10**6, 7).text)"
    )
    for name, package in {"release": _release(), "now": _ROOT}.items():
        with tempfile.TemporaryDirectory() as folder:
            path = os.pathsep.join([str(package), str(package / "scripts")])
            yield f"{name}: {_python(package, folder, '-c', code, PYTHONPATH=path).strip()}"


def first_run(_: Path | None) -> Iterator[str]:
    """With nothing compiled: the demo against the release, and the README's small fit against its later runs."""

    def seconds(package: Path, folder: str, compiled: str, *command: str) -> float:
        begun = time.perf_counter()
        _python(package, folder, "-m", "dmptorch", *command, NUMBA_CACHE_DIR=str(Path(folder, compiled)))
        return time.perf_counter() - begun

    with tempfile.TemporaryDirectory() as folder:
        old, new, again = (seconds(p, folder, name, "demo") for p, name in [(_release(), "a"), *[(_ROOT, "b")] * 2])
        yield f"the demo: {new:.0f} s, {old / new:.1f} times faster; later runs take {again:.0f} s"
        Path(folder, "network.txt").write_text("ann bo\nbo cy\ncy dee\nbo dee\n")
        for command in ("simulate --cascades 5000 --out cascades.csv", "fit cascades.csv --out edges.csv"):
            first, later = (
                seconds(_ROOT, folder, command[:3], *command.split(), "--graph", "network.txt") for _ in "12"
            )
            yield f"{command.split()[0]} on four nodes: {first:.1f} s, {first / later:.2f} times its later runs"


BENCHMARKS = {
    "release-fits": fits,
    "release-messages": propagation,
    "release-million": million,
    "one-cascade": one_cascade,
    "year": year,
    "cliques": cliques,
    "long-noise": long_noise,
    "first-run": first_run,
}
