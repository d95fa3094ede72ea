"""A caution about loops of hidden nodes.

Strongly coupled hidden nodes act as one unknown time. Belief propagation counts the evidence on that time again on each
round of a loop, and the error grows with the number of loops and of steps. Sampling corrects an estimate, but starts
from the optimum that belief propagation chose, and takes its error bars from it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dmptorch.data.errors import some
from dmptorch.data.topology import Topology
from dmptorch.fitting.problem import Problem
from dmptorch.inference.plan import Plan

# These come from comparing fits with the exact likelihood, on cliques only. Three hidden nodes misled a fit over 100
# steps. Over 12 steps or fewer, five did, and three did not.
_FEW_STEPS = 12
_DENSE = 4  # hidden neighbours of each node, from which a fit over few steps is warned of
_STRONG = 0.1  # the fitted coupling from which such a neighbour counts
_ROWS_AT_ONCE = 500  # of the squared adjacency matrix, which is dense around a hub


def cautions_about_hidden_loops(problem: Problem, plan: Plan) -> list[str]:
    """After a fit whose error bars come from belief propagation."""
    if plan.sampler is None or problem.evidence.by_components:
        return []
    topology, hidden = problem.topology, plan.sampler.receivers & ~problem.data.visible
    edges = hidden[topology.source] & hidden[topology.target]
    if problem.data.horizon > _FEW_STEPS:
        nodes = on_short_loops(links_of(topology, edges))
    else:
        hazard = problem.dynamics(plan.setting.structure).hazard.numpy(force=True)
        nodes = in_core(links_of(topology, edges & (hazard.max(axis=(-2, -1)) >= _STRONG)), _DENSE)
    if not len(nodes):
        return []
    return [
        f"the hidden nodes {some(problem.data.labels.take(nodes))} form short loops among themselves, so the fit may "
        "have missed the best optimum, and the couplings around them can be far outside their intervals; check them "
        "with dt.EM(draws=1000)"
    ]


def links_of(topology: Topology, edges: np.ndarray) -> sparse.csr_array:
    """The symmetric adjacency matrix of the edges in a mask."""
    ends, size = (topology.source[edges], topology.target[edges]), topology.num_nodes
    directed = sparse.csr_array((np.ones(edges.sum()), ends), shape=(size, size))
    return (directed + directed.T).minimum(1).tocsr()


def on_short_loops(links: sparse.csr_array) -> np.ndarray:
    """The nodes that lie on a loop of three or four."""
    candidates = in_core(links, 2)
    is_found = np.zeros(links.shape[0], dtype=bool)
    for low in range(0, len(candidates), _ROWS_AT_ONCE):
        nodes = candidates[low : low + _ROWS_AT_ONCE]
        paths = (links[nodes] @ links + links[nodes]).tocoo()  # of one or two links
        is_found[nodes[paths.row[(paths.data > 1) & (paths.col != nodes[paths.row])]]] = True
    return np.flatnonzero(is_found)


def in_core(links: sparse.csr_array, degree: int) -> np.ndarray:
    """The largest set of nodes that each have at least so many neighbours in it."""
    nodes = np.arange(links.shape[0])
    while not (stays := links.sum(axis=1) >= degree).all():
        nodes, links = nodes[stays], links[stays][:, stays]
    return nodes
