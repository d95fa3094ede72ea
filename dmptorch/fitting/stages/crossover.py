"""Comparing two optima part by part. On a large graph each is the better one in some places."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.fitting.prior import from_angles
from dmptorch.fitting.surface import Surface
from dmptorch.fitting.unknowns import Unknowns
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.random import Stream, key

_POINTS = 6  # of Gauss-Legendre quadrature
_OPERATIONS = 3e8  # of sampling, along one path
_SWEEPS = (4, 100)  # the fewest and the most in each third of the sampling at a point; the first is burn-in


class Gains(NamedTuple):
    """For each part, in nats."""

    mean: np.ndarray
    error: np.ndarray


def parts_around(unknowns: Unknowns, differs: np.ndarray) -> np.ndarray:
    """A part for each unknown. Those that differ and meet at a node share one, and every other joins the nearest."""
    topology, count = unknowns.problem.topology, len(unknowns)
    edge_cells = unknowns.structure.possible.size
    edge = np.arange(edge_cells) // (edge_cells // topology.num_edges)
    node = np.concatenate([topology.source[edge], topology.target[edge], unknowns.node_of_cells]) + count
    owner = np.concatenate([unknowns.parameter[:edge_cells], unknowns.parameter])

    def links(chosen: np.ndarray) -> sparse.csr_array:
        ends = owner[chosen].astype(np.int32), node[chosen].astype(np.int32)
        return sparse.csr_array((np.ones(chosen.sum()), ends), (count + topology.num_nodes,) * 2)

    label = csgraph.connected_components(links((owner >= 0) & differs[owner]), directed=False)[1]
    options = {"directed": False, "unweighted": True, "min_only": True, "return_predecessors": True}
    nearest = csgraph.dijkstra(links(owner >= 0), indices=np.flatnonzero(differs), **options)[2][:count]
    return np.unique(label[np.where(nearest < 0, differs.argmax(), nearest)], return_inverse=True)[1]


def gains_along(surface: Surface, start: np.ndarray, end: np.ndarray, part: np.ndarray) -> Gains:
    """How much the log-likelihood rises from the unknowns `start` to `end`, as the integral of its slope on a path.

    Distant parts add independently, so one path serves them all. Sampling gives slopes but no likelihood, so this also
    compares optima without the bias of belief propagation.
    """
    unknowns, plan, problem = surface.unknowns, surface.plan, surface.problem
    first, last = unknowns.angles(start), unknowns.angles(end)
    sweeps = 0
    if plan.sampler is not None:
        sweeps = int(np.clip(_OPERATIONS / (3 * _POINTS * max(plan.total(plan.sampler.cost), 1)), *_SWEEPS))
    gains = np.zeros((3 if sweeps else 1, part.max() + 1))
    for number, (place, weight) in enumerate(zip(*np.polynomial.legendre.leggauss(_POINTS), strict=True)):
        values = unknowns.inside(from_angles(first + (last - first) * (place + 1) / 2, unknowns.rates))
        for third, row in enumerate(gains):
            chain_key = key(problem.seed, Stream.RIVALS, number, third, problem.team.rank)

            def infer(dynamics: Dynamics, query: Query, chain_key: np.uint64 = chain_key) -> Posterior:
                return plan.counted(dynamics, Query(key=chain_key, sweeps=sweeps))

            row += weight / 2 * np.bincount(part, surface.slope(values, infer) * (last - first))
    if plan.sampler is not None:
        plan.sampler.times = None  # the chains suit the path's end
    return Gains(gains[-2:].mean(axis=0), np.ptp(gains[-2:], axis=0) / 2)
