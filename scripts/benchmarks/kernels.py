"""The fused kernels against stock torch, in float64 on a 3-regular graph."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import torch
from torch import Tensor

import dmptorch as dt
from benchmarks.timing import best_times
from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import Sources
from dmptorch.inference.dmp import classes
from dmptorch.inference.evidence import Evidence
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.passes import FLOOR
from dmptorch.models.process import class_log_likelihood


def stock_marginals(graph: dt.Graph, alpha: Tensor, initial: Tensor, horizon: int) -> Tensor:
    """The fastest plain form that we know: `[E, B]` messages, logarithms and `index_add`, with no care for zeros."""
    sender, receiver = graph.edge_index
    back = torch.arange(graph.num_edges).roll(graph.num_edges // 2)
    start = (1 - initial).T.contiguous()
    base = cavity = start[sender]
    theta, inactive = torch.ones_like(base), [torch.ones_like(start), start]
    for _ in range(horizon - 1):
        theta = theta.lerp(cavity, alpha[:, None])
        logs = theta.log()
        sums = torch.zeros_like(start).index_add(0, receiver, logs)
        cavity = base * (sums[sender] - logs[back]).exp()
        inactive.append(start * sums.exp())
    return -torch.stack([*inactive, torch.zeros_like(start)]).diff(dim=0).permute(2, 1, 0)


def regular(nodes: int) -> dt.SI:
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, nodes, seed=0))
    return dt.SI(graph, np.random.default_rng(0).uniform(0.05, 0.95, graph.num_edges))


def losses(model: dt.SI, initial: Tensor, horizon: int) -> tuple[Callable[[], Tensor], Callable[[], Tensor]]:
    """The stock and the fused DMP likelihood, with one cascade simulated for each row of `initial`."""
    cascades = dt.simulate(model, len(initial), horizon, initial=initial)
    dense = bool((initial > 0).all())
    if dense:  # no data give dense classes, so number the classes by distinct sources and then overwrite those
        marked = cascades.to_times().clamp(min=1)
        marked[:, :16] = 1 - (torch.arange(len(initial))[:, None] >> torch.arange(16)) % 2
        cascades = dt.Cascades.from_times(marked, horizon)
    data = dataset_of(cascades)
    groups, _ = classes.group(topology_of(model.graph), Evidence(data, Sources(0.0, 0.0), data.summary))
    times = cascades.to_times()
    if dense:
        packs, nodes = len(groups.end), model.graph.num_nodes
        chance = initial.view(packs, WIDTH, nodes).transpose(1, 2).reshape(-1, WIDTH).numpy()
        groups = groups._replace(
            source_ptr=np.arange(packs + 1) * nodes,
            source_node=np.tile(np.arange(nodes, dtype=np.int32), packs),
            source_chance=chance,
        )
        node, lane, first, _ = groups.event.T
        times = torch.full_like(times, horizon)
        times[np.repeat(np.arange(packs), np.diff(groups.event_ptr)) * WIDTH + lane, node] = torch.tensor(first).long()

    def stock() -> Tensor:
        marginals = stock_marginals(model.graph, model.alpha, initial, horizon)
        return (marginals.gather(2, times[..., None]) + FLOOR).log().sum()

    def fused() -> Tensor:
        return sum(class_log_likelihood(model, groups))

    results = [(value := loss(), torch.autograd.grad(value, model.couplings.raw)[0]) for loss in (stock, fused)]
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-4)
    return stock, fused


def dense_classes(model: dt.SI, count: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).uniform(0, 2e-3, (count, model.graph.num_nodes)))


def ratio(what: str, stock: Callable[[], object], fused: Callable[[], object], repeats: int = 7) -> str:
    torch.set_num_threads(1)
    slow, fast = best_times(stock, fused, repeats=repeats)
    return f"{what}: stock torch {slow * 1e3:.3f} ms, fused {fast * 1e3:.3f} ms, {slow / fast:.1f}x"


def with_gradient(forward: Callable[[], Tensor], weights: Tensor | None = None) -> Callable[[], None]:
    return lambda: forward().backward(weights)


def module(_: Path | None) -> Iterator[str]:
    """Forward and backward through the SI module, one thread."""
    for nodes, batch in ((96, 1), (30_000, 1), (1000, 512)):
        model = regular(nodes)
        initial, alpha = dense_classes(model, batch), model.alpha.detach().requires_grad_()
        runs = partial(stock_marginals, model.graph, alpha, initial, 10), partial(model, initial, 10)
        timed = (with_gradient(run, torch.rand_like(run())) for run in runs)
        yield ratio(f"N={nodes}, B={batch}, T=10", *timed, repeats=300 if nodes < 100 else 7)


def loss(_: Path | None) -> Iterator[str]:
    """The DMP likelihood and its gradient at N=1,000, one thread."""
    model = regular(1000)
    yield ratio("1,024 dense classes, T=10", *map(with_gradient, losses(model, dense_classes(model, 1024), 10)))
    yield ratio("1,000 single sources, T=5", *map(with_gradient, losses(model, torch.eye(1000).double(), 5)))


def threads(_: Path | None) -> Iterator[str]:
    """Two threads against one, on 1,024 dense classes."""
    model = regular(1000)
    initial = dense_classes(model, 1024)
    runs = {
        "loss": with_gradient(losses(model, initial, 10)[1]),
        "module": with_gradient(partial(model, initial, 10), torch.rand(1024, 1000, 11, dtype=torch.float64)),
    }
    for name, run in runs.items():
        one, two = best_times(*(lambda n=n, run=run: (torch.set_num_threads(n), run()) for n in (1, 2)), repeats=25)
        yield f"{name}: one thread {one * 1e3:.1f} ms, two {two * 1e3:.1f} ms, {one / two:.2f}x"


BENCHMARKS = {"module": module, "loss": loss, "threads": threads}
