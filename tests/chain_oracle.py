"""Any compartment model as one Markov chain on all its joint states, written without the package."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np


class Law(NamedTuple):
    """A state is a letter, and a small letter is a later step of its capital. Nodes begin in the first."""

    states: str
    infections: list  # of (before, after, {sender: weight}); the background drives the first
    own: dict  # {state: {next state: chance}}
    sources: dict

    def entry(self, source):
        return np.array([1 - source] + [source * self.sources.get(state, 0) for state in self.states[1:]])

    def moves(self, joint, node, pressure, background, present):
        """The chances of a node's next state. `pressure[k, i]` is `-log(1 - alpha)`."""
        state, chances = self.states[joint[node]], np.zeros(len(self.states))
        for number, (before, after, weights) in enumerate(self.infections):
            if before == state:
                sent = [weights.get(self.states[each], 0) * present[k] for k, each in enumerate(joint)]
                chances[self.states.index(after)] += sent @ pressure[:, node] - np.log1p(-background) * (number == 0)
        spared = np.exp(-chances.sum())
        chances *= (1 - spared) / max(chances.sum(), 1e-300)
        own = self.own.get(state, {})
        for after, chance in (own | {state: 1 - sum(own.values())}).items():
            chances[self.states.index(after)] += spared * chance
        return chances


def posterior(law, graph, alpha, background, source, evidence, present=None):
    """The log-likelihood of `evidence [T, N, states]`, and the `[N, T, states]` chances given it."""
    steps, nodes, count = evidence.shape
    present = np.ones((steps, nodes), dtype=bool) if present is None else present
    pressure = np.zeros((nodes, nodes))
    pressure[tuple(graph.edge_index.numpy())] = -np.log1p(-np.asarray(alpha))
    joints = np.array(list(product(range(count), repeat=nodes)))
    seen = evidence[:, np.arange(nodes), joints].prod(axis=2)
    matrices = {}
    for step in range(1, steps):
        before, now = present[step - 1], present[step]
        if (key := (*before, *now)) not in matrices:
            rows = [
                [
                    law.moves(joint, i, pressure, background, before) if before[i] else law.entry(source)
                    for i in range(nodes)
                ]
                for joint in joints
            ]
            matrices[key] = np.array(rows)[:, np.arange(nodes), joints].prod(axis=2)
        matrices[step] = matrices[key]
    forward, backward = [law.entry(source)[joints].prod(axis=1) * seen[0]], [np.ones(len(joints))]
    for step in range(1, steps):
        forward.append(forward[-1] @ matrices[step] * seen[step])
        backward.insert(0, matrices[steps - step] @ (seen[steps - step] * backward[0]))
    chances = np.array(forward) * backward / forward[-1].sum()
    return np.log(forward[-1].sum()), np.einsum("tj,jnk->ntk", chances, np.eye(count)[joints]) * present.T[..., None]


def all_paths(law, graph, alpha, first, steps, background=0.0, ratios=None, own=None):
    """Each `[steps, N]` array of letters that can happen, with its chance.

    `first` gives each node's chances by letter. `ratios` scale the hazards on each, and `own` is `Law.own` by node.
    """
    nodes = graph.num_nodes
    ratios, present = np.ones(nodes) if ratios is None else np.asarray(ratios), np.ones(nodes)
    pressure = np.zeros((nodes, nodes))
    pressure[tuple(graph.edge_index.numpy())] = -np.log1p(-np.asarray(alpha))
    laws = [law if own is None else law._replace(own=own[node]) for node in range(nodes)]

    def joints(rows):
        options = [[(state, chance) for state, chance in enumerate(row) if chance > 0] for row in rows]
        return [(tuple(state for state, _ in each), np.prod([c for _, c in each])) for each in product(*options)]

    @cache
    def after(joint):
        outside = 1 - (1 - background) ** ratios
        return joints([laws[i].moves(joint, i, pressure * ratios, outside[i], present) for i in range(nodes)])

    paths = [((joint,), c) for joint, c in joints([[own.get(state, 0) for state in law.states] for own in first])]
    for _ in range(1, steps):
        paths = [((*path, joint), chance * c) for path, chance in paths for joint, c in after(path[-1])]
    return np.array(list(law.states))[[path for path, _ in paths]], np.array([chance for _, chance in paths])
