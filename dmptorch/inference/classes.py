"""The DMP likelihood: cascades grouped by their sources, each group scored against its own marginals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources, misses_time_zero
from dmptorch.data.wiring import pointers, spans
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.passes import FLOOR, Classes
from dmptorch.models.process import Process

_SCATTER_CELLS = 2_000_000


def neighbourly_order(graph: Graph) -> np.ndarray:
    """A rank for each node, such that runs of `WIDTH` ranks lie close together and so share a light cone.

    It is the depth-first order of a breadth-first forest, in which a run is mostly one small subtree.
    """
    nodes = graph.num_nodes
    links = sparse.csr_array(
        (np.ones(len(graph._wiring.twin)), graph._wiring.neighbor, graph._wiring.ptr), (nodes, nodes)
    )
    roots = np.unique(csgraph.connected_components(links, directed=False)[1], return_index=True)[1]
    above = sparse.csr_array((np.ones(len(roots)), (np.zeros_like(roots), roots)), (1, nodes))
    rooted = sparse.block_array([[links, None], [above, sparse.csr_array((1, 1))]], format="csr")
    order = csgraph.depth_first_order(csgraph.breadth_first_tree(rooted, nodes), nodes, return_predecessors=False)
    return np.argsort(order[1:])


def starting_places(graph: Graph, events: Events) -> np.ndarray:
    """The `neighbourly_order` of each cascade's earliest node."""
    nodes = np.int64(graph.num_nodes)
    earliest = np.full(len(events.end), (np.iinfo(np.int64).max // nodes - 1) * nodes)
    np.minimum.at(
        earliest, events.cascade, np.ceil(events.first).astype(np.int64) * nodes + neighbourly_order(graph)[events.node]
    )
    return earliest % nodes


def into_packs(end: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A slot for each item, and the end of each pack of `WIDTH` slots. A pack has one end and nearby places."""
    order = np.lexsort((place, end))
    ends, sizes = np.unique(end, return_counts=True)
    packs = -(-sizes // WIDTH)
    slot = np.empty(len(end), dtype=np.int64)
    slot[order] = spans(pointers(packs)[:-1] * WIDTH, sizes)
    return slot, np.repeat(ends, packs).astype(np.int64)


def group(graph: Graph, cascades: Cascades, sources: Sources) -> Classes:
    """Group by the visible sources, by the nodes whose state at time 0 went unseen, and by the end."""
    events, nodes = cascades._events, graph.num_nodes
    # A node that may or may not be a source starts from its prior; so does every node if time 0 was not watched.
    blurred = misses_time_zero(cascades)
    starts = events.where((events.first == 0) & (not blurred))
    examples, kind = starts.kinds()
    starts = starts.take(examples)
    slot, end = into_packs(starts.end, starting_places(graph, starts))

    prior = np.where(cascades._visible, sources.visible * blurred, sources.hidden)
    everywhere = np.flatnonzero(prior)
    pack, lane = np.divmod(slot[starts.cascade], WIDTH)
    keys = np.union1d(pack * nodes + starts.node, (np.arange(len(end))[:, None] * nodes + everywhere).ravel())
    chance = np.repeat(prior[keys % nodes, None], WIDTH, axis=1)
    chance[np.searchsorted(keys, pack * nodes + starts.node), lane] = np.where(starts.last == 0, 1, sources.visible)

    rows, counts = _distinct_rows(np.repeat(slot[kind], np.diff(events.ptr)), events.node, events.first, events.last)
    pack, lane = np.divmod(rows[0], WIDTH)
    return Classes(
        end=end,
        size=np.bincount(slot[kind], minlength=len(end) * WIDTH).astype(np.float64),
        source_ptr=np.searchsorted(keys, np.arange(len(end) + 1) * nodes),
        source_node=(keys % nodes).astype(np.int32),
        source_chance=chance,
        event_ptr=np.searchsorted(pack, np.arange(len(end) + 1)),
        event=np.stack([rows[1], lane, rows[2], rows[3]], axis=1, dtype=np.int32),
        event_count=counts.astype(np.float64),
        visible=cascades._visible.astype(np.float64),
    )


def _distinct_rows(*columns: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    shape = [int(column.max(initial=0)) + 1 for column in columns]
    keys, counts = np.unique(np.ravel_multi_index(columns, shape), return_counts=True)
    return np.unravel_index(keys, shape), counts


def log_likelihood(model: Process, classes: Classes) -> Iterator[Tensor]:
    """The sum of count times log marginal, in terms that can each be differentiated and freed in turn."""
    alpha = model.alpha
    if model._fuses(alpha):
        yield model._plan.log_likelihood(classes, model._filter(alpha, int(classes.end.max())))
        return
    at_once = max(1, _SCATTER_CELLS // (WIDTH * (model.graph.num_edges + len(classes.visible)) * classes.end.max()))
    for end in np.unique(classes.end).tolist():
        packs = np.flatnonzero(classes.end == end)
        for low in packs[::at_once].tolist():
            yield _from_marginals(model, classes, low, min(low + at_once, packs[-1] + 1), end)


def _from_marginals(model: Process, classes: Classes, low: int, high: int, end: int) -> Tensor:
    def rows(ptr: np.ndarray) -> tuple[slice, np.ndarray]:
        return slice(ptr[low], ptr[high]), np.repeat(np.arange(high - low), np.diff(ptr[low : high + 1]))

    initial = np.zeros((high - low, WIDTH, len(classes.visible)))
    part, pack = rows(classes.source_ptr)
    initial[pack, :, classes.source_node[part]] = classes.source_chance[part]
    marginals = model(torch.from_numpy(initial).flatten(0, 1), end)
    part, pack = rows(classes.event_ptr)
    node, lane, first, last = classes.event[part].T.astype(np.int64)
    row, count = pack * WIDTH + lane, classes.event_count[part]
    quiet = classes.size[low * WIDTH : high * WIDTH, None] * classes.visible
    np.subtract.at(quiet, (row, node), count)
    times = np.arange(end + 1)
    within = marginals.new_tensor((first[:, None] <= times) & (times <= last[:, None]))
    chance = (marginals[row, node] * within).sum(dim=1)
    return (chance.new_tensor(count) * (chance + FLOOR).log()).sum() + (
        chance.new_tensor(quiet) * (marginals[..., end] + FLOOR).log()
    ).sum()
