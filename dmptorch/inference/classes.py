"""The DMP likelihood: cascades grouped by their sources, each group scored against its own marginals."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.statistics import Sources, misses_time_zero
from dmptorch.inference.packing import hand_over, into_packs, owners, starting_places
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.passes import FLOOR, Classes
from dmptorch.models.process import Process

_SCATTER_CELLS = 2_000_000
_WHOLE_GRAPH_STEPS = 3e8


def group(graph: Graph, cascades: Cascades, sources: Sources, notes: list[str]) -> Classes:
    """Group by the visible sources, by the nodes whose state at time 0 went unseen, and by the end.

    Each class goes to one rank. A hidden source would widen every light cone to the whole graph. Where that costs too
    much, the classes with a seen source do without, and ignore the events beyond their cone, as `notes` then say.
    """
    events, nodes, team = cascades._events, graph.num_nodes, cascades._team
    # A node that may or may not be a source starts from its prior; so does every node if time 0 was not watched.
    blurred = misses_time_zero(cascades)

    def classes(events: Events) -> tuple[Events, np.ndarray]:
        starts = events.where((events.first == 0) & (not blurred))
        examples, kind = starts.kinds()
        return starts.take(examples), kind

    def order(starts: Events) -> tuple[np.ndarray, np.ndarray]:
        return starts.end, starting_places(graph, starts)

    starts, kind = classes(events)
    if team.size > 1:
        (events,) = hand_over(team, owners(team, starts, order)[kind], events)
        starts, kind = classes(events)
    slot, end = into_packs(*order(starts))

    prior = np.where(cascades._visible, sources.visible * blurred, sources.hidden)
    everywhere = np.flatnonzero(prior)
    pack, lane = np.divmod(slot[starts.cascade], WIDTH)
    unseen = np.ones((len(end), WIDTH), dtype=bool)  # the classes that allow for unseen sources
    if len(everywhere) and not blurred and team.sum(int(end.sum())) * (graph.num_edges + nodes) > _WHOLE_GRAPH_STEPS:
        unseen[pack, lane] = False
        unseen &= np.bincount(slot, minlength=unseen.size).reshape(unseen.shape) > 0
        notes.append("on so large a graph, dmp-likelihood allowed for hidden sources only where no source was seen")
    wide = np.flatnonzero(unseen.any(axis=1))
    keys = np.union1d(pack * nodes + starts.node, (wide[:, None] * nodes + everywhere).ravel())
    chance = prior[keys % nodes, None] * unseen[keys // nodes]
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
    if not len(classes.end):
        return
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
