"""Timing on a machine that is never quite idle."""

from __future__ import annotations

import time
from collections.abc import Callable


def best_times(*runs: Callable[[], object], repeats: int = 7) -> list[float]:
    """The least seconds that each takes. They take turns, so that a slow spell hits all alike."""
    best = [float("inf")] * len(runs)
    for _ in range(repeats + 1):
        for k, run in enumerate(runs):
            begun = time.perf_counter()
            run()
            best[k] = min(best[k], time.perf_counter() - begun)
    return best
