"""The torch path on a GPU, against the kernels and the same path on the CPU."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

import dmptorch as dt
from benchmarks.timing import best_times

Task = Callable[[str, Tensor], Tensor]
"""From a back end and the couplings to some values."""


def regular(nodes: int, seed: int = 0) -> dt.Graph:
    return dt.Graph.from_networkx(nx.random_regular_graph(3, nodes, seed=seed))


def marginals() -> tuple[Task, int]:
    graph = regular(20_000)
    initial = torch.rand(32, graph.num_nodes, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) / 100

    def task(backend: str, alpha: Tensor) -> Tensor:
        return dt.SI(graph, backend=backend)(initial.to(alpha.device), 10, alpha=alpha)[..., -1]

    return task, graph.num_edges


def likelihood(process: Callable[..., dt.Process], hidden: int, count: int) -> tuple[Task, int]:
    graph = regular(100)
    seen = dt.simulate(process(graph, 0.3), count, 10, sources=[98, 99]).hide(range(hidden))
    return lambda backend, alpha: process(graph, backend=backend).log_prob(seen, alpha), graph.num_edges


def many_graphs() -> tuple[Task, int]:
    graphs = [regular(30, seed) for seed in range(64)]
    seen = [dt.simulate(dt.SI(graph, 0.3), 16, 6).hide(range(6)) for graph in graphs]
    batch = Batch.from_data_list(
        [Data(edge_index=graph.edge_index, num_nodes=30, cascades=own) for graph, own in zip(graphs, seen, strict=True)]
    )
    return lambda backend, alpha: dt.SI(backend=backend).log_prob(batch.cascades, alpha, graph=batch), batch.num_edges


TASKS = {
    "DMP, 20,000 nodes, 32 starts": marginals,
    "SI, 25 of 100 hidden, 2,000 cascades": partial(likelihood, dt.SI, 25, 2000),
    "SI, 80 of 100 hidden, 250 cascades": partial(likelihood, dt.SI, 80, 250),
    "SI, 64 graphs": many_graphs,
    "SIR, 25 of 100 hidden, 50 cascades": partial(likelihood, dt.SIR, 25, 50),
    "SIS, 10 of 100 hidden, 50 cascades": partial(likelihood, dt.SIS, 10, 50),
}


def step(task: Task, edges: int, backend: str, device: str) -> Tensor:
    """The values and then the gradient of their mean, on the CPU."""
    alpha = torch.full((edges,), 0.25, dtype=torch.float64, device=device, requires_grad=True)
    values = task(backend, alpha)
    values.mean().backward()
    return torch.cat([values.detach().flatten(), alpha.grad]).cpu()


def gpu(_: Path | None) -> Iterator[str]:
    """Values and gradients by the kernels, by torch on the CPU and by torch on a GPU, in float64."""
    if not torch.cuda.is_available():
        raise SystemExit("this needs a CUDA device")
    warnings.simplefilter("ignore", dt.FitWarning)
    yield f"{torch.cuda.get_device_name()}, and {torch.get_num_threads()} threads"
    for name, make in TASKS.items():
        own = partial(step, *make())
        runs = partial(own, "fused", "cpu"), partial(own, "scatter", "cpu"), partial(own, "scatter", "cuda")
        gap = (runs[0]() - runs[2]()).abs().max()
        times = "kernels {:.3f} s, torch {:.3f} s, GPU {:.3f} s".format(*best_times(*runs, repeats=1))
        yield f"{name}: {times}; the largest gap is {gap:.0e}"


BENCHMARKS = {"gpu": gpu}
