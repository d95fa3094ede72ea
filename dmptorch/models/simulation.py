"""Drawing cascades from a model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dmptorch.data.cascades import Cascades, clock
from dmptorch.data.errors import InputError, numeric, whole
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources
from dmptorch.data.wiring import pointers
from dmptorch.kernels import random, sampling
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.models.couplings import in_range
from dmptorch.models.process import Process

_EVENTS_AT_ONCE = 1 << 20


def simulate(
    model: Process,
    num_cascades: int,
    horizon: float = 10,
    *,
    sources: str | Iterable[Hashable] | None = None,
    initial: Any = None,
    seed: int = 0,
) -> Cascades:
    """Draw complete cascades. A seed gives the same ones on any number of threads.

    By default each node is a source with probability `1/N`, as in the paper, so some cascades are empty.

    Args:
        sources: `"one"` for a single random source in each cascade, or the nodes that start every cascade.
        initial: each node's chance of being a source, `[N]` or `[num_cascades, N]`. With `sources="one"`, the
            `[N]` weights by which the source is drawn.
    """
    if not isinstance(model, Process):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph, alpha)")
    count, rng = whole("num_cascades", num_cascades, 1, 10**9), np.random.default_rng(random.key(seed, 0))
    horizon, _ = clock(horizon, model.continuous)
    return run(model, count, *_draw_sources(model.graph, count, sources, initial, rng), horizon, seed)


def _draw_sources(
    graph: Graph, count: int, sources: Any, initial: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cascade and the node of each source."""
    nodes = graph.num_nodes
    if sources is not None and not isinstance(sources, str):
        if initial is not None:
            raise InputError("both a list of sources and initial are given; give one of them")
        chosen = graph._labels.locate(sources, "sources")
        return np.repeat(np.arange(count), len(chosen)), np.tile(chosen, count)
    if sources not in (None, "one"):
        raise InputError(f"sources is {sources!r}; give 'one', or a list of nodes such as [{sources!r}]")
    chance = np.full(nodes, 1 / nodes) if initial is None else numeric("initial", initial).astype(np.float64)
    if chance.shape != (nodes,) and (sources or chance.shape != (count, nodes)):
        raise InputError(
            f"initial has shape {list(chance.shape)}; give [{nodes}], or [{count}, {nodes}] without sources="
        )
    in_range("initial", chance, rates=bool(sources))
    if not sources:
        return independent_sources(chance, count, rng)
    if not chance.any():
        raise InputError("initial is zero everywhere, so no source can be drawn; give some node a positive weight")
    return np.arange(count), rng.choice(nodes, count, p=chance / chance.sum())


def independent_sources(chance: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Bernoulli draws over `count` cascades, at a cost that follows the number of successes where they are rare."""
    nodes, top = chance.shape[-1], chance.max()
    cells = rng.choice(count * nodes, rng.binomial(count * nodes, top), replace=False, shuffle=False)
    cascade, node = np.divmod(cells, nodes)
    keep = rng.random(len(cells)) * top < np.broadcast_to(chance, (count, nodes))[cascade, node]
    return cascade[keep], node[keep]


def run(model: Process, count: int, cascade: np.ndarray, node: np.ndarray, horizon: Any, seed: int) -> Cascades:
    """Simulate `count` cascades, in which each `node` is a source of its `cascade`."""
    graph, law, key = model.graph, model._law(), random.key(seed, 1)
    ptr, sources = (
        pointers(np.bincount(cascade, minlength=count)),
        node[np.argsort(cascade, kind="stable")].astype(np.int32),
    )
    sizes = np.empty(count, dtype=np.int64)
    spread, dtype = (sampling.spread_continuously, np.float64) if model.continuous else (sampling.spread, np.int32)

    def work(share: tuple[int, int]) -> list[np.ndarray]:
        (low, high), found = share, []
        while low < high:
            out = np.empty((3, min(_EVENTS_AT_ONCE, (high - low) * graph.num_nodes) + 4 * graph.num_nodes), dtype=dtype)
            done = spread(graph._wiring, law, ptr[low:], sources, low, horizon, key, out, sizes[low:high])
            found.append(out[:, : sizes[low : low + done].sum()])
            low += done
        return found

    parts = [part for found in in_threads(work, shares(count, 50)) for part in found]
    nodes, times = (np.concatenate([part[row] for part in parts]) for row in (0, 1))
    events = Events(pointers(sizes), nodes.astype(np.int32, copy=False), times, times, np.full(count, horizon, dtype))
    drawn = Cascades(events, horizon, graph._labels)
    if not len(law.recovery):
        return drawn
    times = np.concatenate([part[2] for part in parts])
    return replace(drawn, recoveries=drawn._with(events._replace(first=times, last=times).where(times < horizon)))


def replicate(model: Process, cascades: Cascades, sources: Sources, count: int, seed: int) -> Cascades:
    """`count` complete cascades that begin as the given ones did, in turn. Unseen sources come from their prior."""
    rng = np.random.default_rng(random.key(seed, 2))
    events = cascades._events.take(np.arange(count) % len(cascades))
    chance = np.where(cascades._visible, 0.0, sources.hidden)
    known = events.where(events.last == 0)
    if cascades.noise is not None or not len(known.node):
        chance, known = np.where(cascades._visible, sources.visible, chance), known.where(known.node < 0)
    cascade, node = independent_sources(chance, count, rng)
    drawn = run(
        model,
        count,
        np.concatenate([known.cascade, cascade]),
        np.concatenate([known.node, node]),
        cascades.horizon,
        seed,
    )
    return drawn.without_recoveries()
