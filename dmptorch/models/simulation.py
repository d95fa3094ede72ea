"""Drawing cascades from a model."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from dmptorch.data.cascades import Cascades, as_cascades
from dmptorch.data.contacts import Starts, checked_starts
from dmptorch.data.dataset import Dataset, checked_horizon
from dmptorch.data.errors import FitWarning, InputError, numeric, whole
from dmptorch.data.events import Events
from dmptorch.data.graph import topology_of
from dmptorch.data.observations.noise import NoisyTimes
from dmptorch.data.sources import Sources
from dmptorch.data.topology import Topology
from dmptorch.data.wiring import pointers
from dmptorch.kernels import random, simulation
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.random import Stream
from dmptorch.models.base import calendar_cautions, dynamics_of
from dmptorch.models.couplings import in_range
from dmptorch.models.process import Process

_EVENTS_AT_ONCE = 1 << 20  # a few megabytes for each thread
_CASCADE_COST = 50  # of a typical one, in the units of `shares`


def simulate(
    model: Process,
    num_cascades: int,
    horizon: float = 10,
    *,
    sources: str | Iterable[Hashable] | None = None,
    initial: Any = None,
    start: Any = None,
    seed: int = 0,
) -> Cascades:
    """Draw complete cascades. A seed gives the same ones on any number of threads.

    By default each node is a source with probability `1/N`, as in the paper, so some cascades are empty.

    Args:
        sources: `"one"` for a single random source in each cascade, or the nodes that start every cascade.
        initial: each node's chance of being a source, `[N]` or `[num_cascades, N]`. With `sources="one"`, the
            `[N]` weights by which the source is drawn.
        start: the step of the model's `Contacts` at which the cascades begin, or one for each; by default 0.
    """
    if not isinstance(model, Process):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph, alpha)")
    count = whole("num_cascades", num_cascades, 1, 10**9)
    rng = np.random.default_rng(random.key(seed, Stream.SOURCES))
    horizon, _ = checked_horizon(horizon, model.continuous)
    cascade, node = _draw_sources(topology_of(model.graph), count, sources, initial, rng)
    if start is not None and model.calendar is None:
        raise InputError("start places cascades on a calendar, and the model has none; give it contacts=dt.Contacts")
    starts = None if model.calendar is None else checked_starts(0 if start is None else start, count)
    for caution in calendar_cautions(model, starts, np.full(count, horizon)):
        warnings.warn(caution, FitWarning, stacklevel=2)
    return as_cascades(run(model, count, cascade, node, horizon, seed, starts))


def _draw_sources(
    topology: Topology, count: int, sources: Any, initial: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The cascade and the node of each source."""
    nodes = topology.num_nodes
    if sources is not None and not isinstance(sources, str):
        if initial is not None:
            raise InputError("both a list of sources and initial are given; give one of them")
        chosen = topology.labels.locate(sources, "sources")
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
    nodes = chance.shape[-1]
    top = chance.max()
    cells = rng.choice(count * nodes, rng.binomial(count * nodes, top), replace=False, shuffle=False)
    cascade, node = np.divmod(cells, nodes)
    keep = rng.random(len(cells)) * top < np.broadcast_to(chance, (count, nodes))[cascade, node]
    return cascade[keep], node[keep]


def run(
    model: Process,
    count: int,
    cascade: np.ndarray,
    node: np.ndarray,
    horizon: Any,
    seed: int,
    starts: Starts | None = None,
) -> Dataset:
    """Simulate `count` cascades, in which each `node` is a source of its `cascade`."""
    course = np.tile(np.array([0, 1, 1], dtype=np.int32), (len(node), 1))
    return resume(model, cascade, node, course, np.ones(count, dtype=np.int64), horizon, seed, starts)


def resume(
    model: Process,
    cascade: np.ndarray,
    node: np.ndarray,
    course: np.ndarray,
    now: np.ndarray,
    horizon: Any,
    seed: int,
    starts: Starts | None,
) -> Dataset:
    """Simulate each cascade from its step `now` on, given the nodes that activated before, as in `Begun`."""
    topology, count = topology_of(model.graph), len(now)
    dynamics = dynamics_of(model).arrays()
    key = random.key(seed, Stream.SPREAD)
    order = np.argsort(cascade, kind="stable")
    begun = simulation.Begun(
        pointers(np.bincount(cascade, minlength=count)),
        node[order].astype(np.int32),
        course[order].astype(np.int32),
        now.astype(np.int64),
        np.zeros(count, dtype=np.int64) if starts is None else starts.times,
    )
    sizes = np.empty(count, dtype=np.int64)
    spread = simulation.spread_continuously if model.continuous else simulation.spread
    dtype = np.float64 if model.continuous else np.int32
    kept = 4 if len(dynamics.latent) else 3 if len(dynamics.recovery) else 2

    def work(share: tuple[int, int]) -> list[np.ndarray]:
        low, high = share
        found = []
        while low < high:
            room = min(_EVENTS_AT_ONCE, (high - low) * topology.num_nodes) + 4 * topology.num_nodes
            out = np.empty((4, room), dtype=dtype)
            done = spread(topology.wiring, dynamics, begun, low, horizon, key, out, sizes[low:high])
            found.append(out[:kept, : sizes[low : low + done].sum()].copy())
            low += done
        return found

    parts = [part for found in in_threads(work, shares(count, _CASCADE_COST)) for part in found]
    nodes, times, *later = (np.concatenate([part[row] for part in parts]) for row in range(kept))
    events = Events(pointers(sizes), nodes.astype(np.int32, copy=False), times, times, np.full(count, horizon, dtype))
    recoveries, onsets, *_ = [*(events._replace(first=t, last=t).where(t < horizon) for t in later), None, None]
    return Dataset(events, horizon, topology.labels, recoveries=recoveries, onsets=onsets, starts=starts)


def replicate(model: Process, data: Dataset, sources: Sources, count: int, seed: int) -> Events:
    """The records of `count` cascades that begin as the given ones did, in turn, with every node seen.

    Unseen sources come from their prior, and the times carry the data's noise or reporting.
    """
    rng = np.random.default_rng(random.key(seed, Stream.REPLICAS))
    events = data.events.take(np.arange(count) % len(data))
    chance = np.where(data.visible, 0.0, sources.hidden)
    known = events.where(events.last == 0)
    if data.noise is not None or not len(known.node):
        chance = sources.by_node(data.visible)
        known = known.where(known.node < 0)
    cascade, node = independent_sources(chance, count, rng)
    starts = data.starts and Starts(data.starts.times[np.arange(count) % len(data)]) if model.calendar else None
    drawn = run(
        model, count, np.append(known.cascade, cascade), np.append(known.node, node), data.horizon, seed, starts
    )
    if data.reports is not None:
        return data.reports.draw(drawn.events, rng)
    if data.noise is None:
        return drawn.events
    return NoisyTimes(data.noise, data.horizon).corrupt(drawn.events, drawn.visible, np.random.default_rng(seed))
