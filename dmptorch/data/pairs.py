"""Statistics of pairs of neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import Unsuited
from dmptorch.data.events import Events
from dmptorch.data.graph import Graph
from dmptorch.data.labels import Labels
from dmptorch.data.statistics import Sources, Statistics, common_times, tally
from dmptorch.data.wiring import spans


class Pairs(NamedTuple):
    edges: torch.Tensor  # one edge for each pair of visible neighbours
    statistics: Statistics  # of the time at which the first of the two activates
    total: int  # the number of pairs, visible or not


def pair_statistics(graph: Graph, cascades: Cascades) -> Pairs:
    if cascades.noise is not None:
        raise Unsuited("pair correlations cannot allow for noise; leave out correlations")
    once = (graph._reverse < 0) | (graph._source < graph._target)
    edges = np.flatnonzero(once & cascades._visible[graph._source] & cascades._visible[graph._target])
    if not len(edges):
        raise Unsuited("no edge joins two visible nodes, so there is no pair to match; leave out correlations")
    ends = np.concatenate([graph._source[edges], graph._target[edges]])
    order = np.argsort(ends)
    ptr, times, total = np.searchsorted(ends[order], np.arange(graph.num_nodes + 1)), common_times(cascades), None
    for block in cascades._events.blocks(1 + 2_000_000 // len(edges)):
        degree = np.diff(ptr)[block.node]
        cell = np.repeat(block.cascade, degree), order[spans(ptr[block.node], degree)] % len(edges)
        first, last = (np.repeat(block.end[:, None], len(edges), axis=1) for _ in range(2))
        np.minimum.at(first, cell, np.repeat(block.first, degree))
        np.minimum.at(last, cell, np.repeat(block.last, degree))
        unseen = np.repeat((block.first == 0) & (block.last == block.event_end), degree)
        last[cell[0][unseen], cell[1][unseen]] = block.end[cell[0][unseen]]
        cascade, pair = np.nonzero(first < block.end[:, None])
        events = Events.collect(cascade, pair, first[cascade, pair], last[cascade, pair], block.end)
        part = tally(Cascades(events, cascades.horizon, Labels(range(len(edges)))), Sources(0, 0), times=times)
        total = part if total is None else total + part
    own, *others = (part for part in cascades._team.gather(total) if part is not None)
    return Pairs(torch.from_numpy(edges), sum(others, own), int(once.sum()))
