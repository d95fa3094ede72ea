"""Statistics of pairs of neighbours."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import Unsuited
from dmptorch.data.events import Events
from dmptorch.data.labels import Labels
from dmptorch.data.statistics import Statistics, tally
from dmptorch.data.wiring import spans
from dmptorch.fitting.problem import Problem

_CELLS_AT_ONCE = 2_000_000  # cascades times pairs: 8 MB of times


class Pairs(NamedTuple):
    edges: torch.Tensor  # one edge for each pair of visible neighbours
    statistics: Statistics  # of the time at which the first of the two activates
    total: int  # the number of pairs, visible or not


def pair_statistics(problem: Problem, times: np.ndarray) -> Pairs:
    """In the bins that end at `times`, over all ranks."""
    topology, data = problem.topology, problem.data
    if data.noise is not None:
        raise Unsuited("pair correlations cannot allow for noise; leave out correlations")
    once = (topology.reverse < 0) | (topology.source < topology.target)
    edges = np.flatnonzero(once & data.visible[topology.source] & data.visible[topology.target])
    if not len(edges):
        raise Unsuited("no edge joins two visible nodes, so there is no pair to match; leave out correlations")
    ends = np.concatenate([topology.source[edges], topology.target[edges]])
    order = np.argsort(ends)
    ptr = np.searchsorted(ends[order], np.arange(topology.num_nodes + 1))
    parts: list[Statistics] = []  # at most one
    for block in data.events.blocks(1 + _CELLS_AT_ONCE // len(edges)):
        degree = np.diff(ptr)[block.node]
        cell = np.repeat(block.cascade, degree), order[spans(ptr[block.node], degree)] % len(edges)
        first, last = (np.repeat(block.end[:, None], len(edges), axis=1) for _ in range(2))
        np.minimum.at(first, cell, np.repeat(block.first, degree))
        np.minimum.at(last, cell, np.repeat(block.last, degree))
        unseen = np.repeat(block.says_nothing, degree)
        last[cell[0][unseen], cell[1][unseen]] = block.end[cell[0][unseen]]
        cascade, pair = np.nonzero(first < block.end[:, None])
        events = Events.collect(cascade, pair, first[cascade, pair], last[cascade, pair], block.end)
        part = tally(Dataset(events, data.horizon, Labels(range(len(edges)))), problem.sources, times)
        parts = [sum(parts, part)]
    own, *others = (part for held in problem.team.gather(parts) for part in held)
    return Pairs(torch.from_numpy(edges), sum(others, own), int(once.sum()))
