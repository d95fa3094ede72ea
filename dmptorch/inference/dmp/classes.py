"""The DMP likelihood: cascades grouped by their sources, each group scored against its own marginals."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.topology import Topology
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.packing import into_packs, starting_places
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.passes import FLOOR, Classes

_SCATTER_CELLS = 2_000_000  # edges times steps times classes at once: autograd keeps about twenty such tensors
_WHOLE_GRAPH_STEPS = 3e8  # edges times steps times packs in one evaluation, of which a fit takes about a hundred


def group(topology: Topology, evidence: Evidence, total: Callable[[float], float] = float) -> tuple[Classes, list[str]]:
    """Group by the visible sources, by the nodes whose state at time 0 went unseen, and by the end.

    A hidden source would widen every light cone to the whole graph. Where that costs too much, in the `total` over all
    processes, the classes with a seen source do without. They ignore the events beyond their cone, as a note then says.
    """
    events = evidence.data.events
    visible = evidence.data.visible
    sources = evidence.sources
    nodes = topology.num_nodes
    # A node that may or may not be a source starts from its prior; so does every node if time 0 was not watched.
    blurred = evidence.whole.before_first_look > 0
    starts = events.where((events.first == 0) & (not blurred))
    examples, kind = starts.kinds()
    starts = starts.take(examples)
    slot, end = into_packs(starts.end, starting_places(topology, starts))

    prior = np.where(visible, sources.visible * blurred, sources.hidden)
    everywhere = np.flatnonzero(prior)
    pack, lane = np.divmod(slot[starts.cascade], WIDTH)
    unseen = np.ones((len(end), WIDTH), dtype=bool)  # the classes that allow for unseen sources
    notes = []
    if len(everywhere) and not blurred and total(float(end.sum())) * (topology.num_edges + nodes) > _WHOLE_GRAPH_STEPS:
        unseen[pack, lane] = False
        unseen &= np.bincount(slot, minlength=unseen.size).reshape(unseen.shape) > 0
        notes.append("on so large a graph, dmp-likelihood allowed for hidden sources only where no source was seen")
    wide = np.flatnonzero(unseen.any(axis=1))
    keys = np.union1d(pack * nodes + starts.node, (wide[:, None] * nodes + everywhere).ravel())
    chance = prior[keys % nodes, None] * unseen[keys // nodes]
    chance[np.searchsorted(keys, pack * nodes + starts.node), lane] = np.where(starts.last == 0, 1, sources.visible)

    rows, counts = _distinct_rows(np.repeat(slot[kind], np.diff(events.ptr)), events.node, events.first, events.last)
    pack, lane = np.divmod(rows[0], WIDTH)
    classes = Classes(
        end=end,
        size=np.bincount(slot[kind], minlength=len(end) * WIDTH).astype(np.float64),
        source_ptr=np.searchsorted(keys, np.arange(len(end) + 1) * nodes),
        source_node=(keys % nodes).astype(np.int32),
        source_chance=chance,
        event_ptr=np.searchsorted(pack, np.arange(len(end) + 1)),
        event=np.stack([rows[1], lane, rows[2], rows[3]], axis=1, dtype=np.int32),
        event_count=counts.astype(np.float64),
        visible=visible.astype(np.float64),
    )
    return classes, notes


def _distinct_rows(*columns: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    shape = [int(column.max(initial=0)) + 1 for column in columns]
    keys, counts = np.unique(np.ravel_multi_index(columns, shape), return_counts=True)
    return np.unravel_index(keys, shape), counts


def from_marginals(dmp: Callable[[Tensor, int], Tensor], classes: Classes, num_edges: int) -> Iterator[Tensor]:
    """The sum of count times log marginal, in terms that can each be differentiated and freed in turn.

    This is the reference for `FusedDMP.log_likelihood`. `dmp` maps initial conditions and a horizon to marginals.
    """
    at_once = max(1, _SCATTER_CELLS // (WIDTH * (num_edges + len(classes.visible)) * classes.end.max()))
    for end in np.unique(classes.end).tolist():
        packs = np.flatnonzero(classes.end == end)
        for low in packs[::at_once].tolist():
            yield _term(dmp, classes, low, min(low + at_once, packs[-1] + 1), end)


def _term(dmp: Callable[[Tensor, int], Tensor], classes: Classes, low: int, high: int, end: int) -> Tensor:
    def rows(ptr: np.ndarray) -> tuple[slice, np.ndarray]:
        return slice(ptr[low], ptr[high]), np.repeat(np.arange(high - low), np.diff(ptr[low : high + 1]))

    initial = np.zeros((high - low, WIDTH, len(classes.visible)))
    part, pack = rows(classes.source_ptr)
    initial[pack, :, classes.source_node[part]] = classes.source_chance[part]
    marginals = dmp(torch.from_numpy(initial).flatten(0, 1), end)
    part, pack = rows(classes.event_ptr)
    node, lane, first, last = classes.event[part].T.astype(np.int64)
    row = pack * WIDTH + lane
    count = classes.event_count[part]
    quiet = classes.size[low * WIDTH : high * WIDTH, None] * classes.visible
    np.subtract.at(quiet, (row, node), count)
    times = np.arange(end + 1)
    within = marginals.new_tensor((first[:, None] <= times) & (times <= last[:, None]))
    chance = (marginals[row, node] * within).sum(dim=1)
    return (chance.new_tensor(count) * (chance + FLOOR).log()).sum() + (
        chance.new_tensor(quiet) * (marginals[..., end] + FLOOR).log()
    ).sum()
