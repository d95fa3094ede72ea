#!/usr/bin/env python3
"""Measure speed, memory and error. With no names, list the benchmarks.

    python scripts/benchmark.py NAME... [--data FOLDER]

Each runs in a process of its own, so its peak memory is its own. Times are taken after a warm-up.
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
from pathlib import Path

from benchmarks import (
    contagion,
    decisions,
    fieldwork,
    inner_loops,
    kernels,
    likelihood,
    methods,
    networks,
    outbreaks,
    processes,
    regressions,
    scale,
    speed,
)

BENCHMARKS = {
    **kernels.BENCHMARKS,
    **inner_loops.BENCHMARKS,
    **speed.BENCHMARKS,
    **likelihood.BENCHMARKS,
    **methods.BENCHMARKS,
    **scale.BENCHMARKS,
    **networks.BENCHMARKS,
    **decisions.BENCHMARKS,
    **processes.BENCHMARKS,
    **outbreaks.BENCHMARKS,
    **regressions.BENCHMARKS,
    **contagion.BENCHMARKS,
    **fieldwork.BENCHMARKS,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--data", type=Path, help="the folder of public data that docs/performance.md describes")
    options = parser.parse_args()
    if not options.names or not set(options.names) <= set(BENCHMARKS):
        print(*(f"{name:18} {run.__doc__.splitlines()[0]}" for name, run in BENCHMARKS.items()), sep="\n")
        return 2 * bool(options.names)
    if len(options.names) > 1:
        data = ["--data", str(options.data)] if options.data else []
        return max(subprocess.call([sys.executable, __file__, name, *data]) for name in options.names)
    name = options.names[0]
    for line in BENCHMARKS[name](options.data):
        print(f"{name}: {line}", flush=True)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(f"{name}: peak memory {peak / (2**30 if sys.platform == 'darwin' else 2**20):.2f} GiB")
    return 0


if __name__ == "__main__":
    sys.exit(main())
