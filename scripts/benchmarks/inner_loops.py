"""How far the kernels' inner loops are from what the processor can do."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import numba
import numpy as np
import torch

import dmptorch as dt
from benchmarks.speed_jobs import partly_hidden
from benchmarks.timing import best_times
from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import choose_sources
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.fused import ROUGH, FusedPropagation
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Query
from dmptorch.kernels.chains import FREE_PORTS
from dmptorch.kernels.lanes import WIDE, WIDTH, splat, total
from dmptorch.models.base import aligned, dynamics_of, structure_of

_ROUNDS = 10**6
_CHAINS = 7  # of multiply-adds that do not wait for each other, the most that fit the registers of AVX2


@numba.njit
def _multiply_adds(rounds: int, x: float) -> float:
    a, b, c, d = splat(x, WIDE), splat(2 * x, WIDE), splat(3 * x, WIDE), splat(4 * x, WIDE)
    e, f, g = splat(5 * x, WIDE), splat(6 * x, WIDE), splat(7 * x, WIDE)
    for _ in range(rounds):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g = e * x + x, f * x + x, g * x + x
    return total(a + b + c + d + e + f + g)


def inner_loops(_: Path | None) -> Iterator[str]:
    """Each engine's time for an edge, a step and eight lanes, in vector multiply-adds at the processor's best rate."""
    torch.set_num_threads(1)
    (limit,) = best_times(lambda: _multiply_adds(_ROUNDS, 0.5))
    limit /= _ROUNDS * _CHAINS
    yield f"a multiply-add of {WIDTH} float64 lanes takes {limit * 1e9:.2f} ns"
    for horizon in (10, 100):
        graph, truth, seen = partly_hidden(nx.random_regular_graph(4, 100, seed=1), 0.25, 6 / horizon, 400, horizon)
        model, data, everyone = dt.SI(graph, truth), dataset_of(seen), np.ones(graph.num_nodes, dtype=bool)
        setting = Setting(
            topology_of(graph), structure_of(model), Evidence(data, choose_sources(data, None), data.summary)
        )
        dynamics = setting.structure.with_cells(dynamics_of(model).cells)
        messages, sampler = FusedPropagation(setting, everyone, ROUGH), Gibbs(setting, everyone)
        steps = sampler.regions.sizes[:, FREE_PORTS].sum() * horizon
        initial = torch.full((64, graph.num_nodes), 0.01, dtype=torch.float64)
        runs = {
            "a Gibbs sweep": (lambda s=sampler, d=dynamics: s.infer(d, Query(key=np.uint64(1), sweeps=20)), 20 * steps),
            "belief propagation, all sweeps": (lambda m=messages, d=dynamics: m.infer(d, Query()), steps),
            "DMP and its gradient": (
                lambda m=model, i=initial, t=horizon: m(i, t)[..., 1].sum().backward(),
                graph.num_edges * horizon * len(initial) / WIDTH,
            ),
        }
        for name, (run, count) in runs.items():
            each = best_times(run)[0] / count
            yield f"{horizon} steps, {name}: {each * 1e9:.1f} ns, or {each / limit:.0f} multiply-adds"


def path_sampler(_: Path | None) -> Iterator[str]:
    """A sweep of whole paths under SIS: 300 nodes of degree 6 over 60 steps, a tenth of them tested in each."""
    torch.set_num_threads(1)
    graph = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(300, 6, 0.2, seed=0))
    model = dt.SIS(graph, 0.04, recovery=0.12)
    tests = dt.simulate(model, 1, 60, initial=[0.2] * 300).draw_tests(0.1, 0.9, 0.99)
    data = aligned(model, dt.Cascades.from_tests(tests, 60, graph.labels, 0.9, 0.99))
    evidence = Evidence(data, choose_sources(data, 0.2), data.summary, by_components=True)
    components = Components(Setting(topology_of(graph), structure_of(model), evidence))
    sampler, dynamics = PathSampler(components, components.possible), dynamics_of(model)
    for name, counts in {"drawing": False, "drawing and counting": True}.items():
        query = Query(key=np.uint64(1), sweeps=50, counts=counts)
        (seconds,) = best_times(partial(sampler.infer, dynamics, query))
        yield f"{name}: {seconds / query.sweeps / 300 / 60 * 1e9:.0f} ns for a node and step"


BENCHMARKS = {"inner-loops": inner_loops, "path-sampler": path_sampler}
