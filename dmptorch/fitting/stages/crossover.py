"""Comparing two optima part by part. On a large graph each is the better one in some places."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dmptorch.fitting.blocks.values import Values
from dmptorch.fitting.surface import Surface
from dmptorch.inference.plan import Plan
from dmptorch.inference.posterior import Query
from dmptorch.kernels.random import Stream, key

_TEMPER = 2.0  # nats that count as one between optima, since their widths are left out
_POINTS = 6  # of Gauss-Legendre quadrature
_OPERATIONS = 3e8  # of sampling, along one path
_SWEEPS = (4, 100)  # the fewest and the most in each third of the sampling at a point; the first is burn-in


class Gains(NamedTuple):
    """For each part, in nats."""

    mean: np.ndarray
    error: np.ndarray

    @property
    def doubt(self) -> np.ndarray:
        """The scale of a gain `g`, in nats: the odds of the two optima are taken as `exp(g / doubt)`."""
        return np.hypot(_TEMPER, self.error)


def parts_around(values: Values, differs: np.ndarray) -> np.ndarray:
    """A part for each value. Those that differ and meet at a node share one, and every other joins the nearest."""
    topology, count = values.problem.topology, len(values)
    edge_cells = values.structure.possible.size
    sender = np.repeat(topology.source, edge_cells // topology.num_edges)
    node = np.concatenate([sender, values.receivers()]) + count
    owner = np.concatenate([values.owner[:edge_cells], values.owner])

    def links(chosen: np.ndarray) -> sparse.csr_array:
        ends = owner[chosen].astype(np.int32), node[chosen].astype(np.int32)
        return sparse.csr_array((np.ones(chosen.sum()), ends), (count + topology.num_nodes,) * 2)

    label = csgraph.connected_components(links((owner >= 0) & differs[owner]), directed=False)[1]
    options = {"directed": False, "unweighted": True, "min_only": True, "return_predecessors": True}
    nearest = csgraph.dijkstra(links(owner >= 0), indices=np.flatnonzero(differs), **options)[2][:count]
    return np.unique(label[np.where(nearest < 0, differs.argmax(), nearest)], return_inverse=True)[1]


def gains_along(surface: Surface, start: np.ndarray, end: np.ndarray, part: np.ndarray, effort: int = 1) -> Gains:
    """How much the log-likelihood rises from the place `start` to `end`, as the integral of its slope on a path.

    Distant parts add independently, so one path serves them all. Sampling gives slopes but no likelihood, so this also
    compares optima without the bias of belief propagation. The `effort` multiplies its points and sweeps.
    """
    parameters, likelihood, problem = surface.parameters, surface.likelihood, surface.problem
    first, last = parameters.angles(start), parameters.angles(end)
    sweeps = 0
    if likelihood.samplers:
        sweeps = effort * int(np.clip(_OPERATIONS / (3 * _POINTS * max(likelihood.sampling_cost, 1)), *_SWEEPS))
    gains = np.zeros((3 if sweeps else 1, part.max() + 1))
    for number, (position, weight) in enumerate(zip(*np.polynomial.legendre.leggauss(effort * _POINTS), strict=True)):
        place = parameters.from_angles(first + (last - first) * (position + 1) / 2)
        for third, row in enumerate(gains):
            query = Query(key=key(problem.seed, Stream.RIVALS, number, third, problem.team.rank), sweeps=sweeps)
            row += weight / 2 * np.bincount(part, surface.score(place, Plan.counted, query) * (last - first))
    for sampler in likelihood.samplers:
        sampler.times = None  # the chains suit the path's end
    return Gains(gains[-2:].mean(axis=0), np.ptp(gains[-2:], axis=0) / 2)
