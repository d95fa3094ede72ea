"""Slow, plain answers that share no code with the package."""

from collections import defaultdict
from itertools import product

import networkx as nx
import numpy as np

import dmptorch as dt


def random_graph(seed, nodes=6, edges=7, one_way=0.0):
    """Undirected, except that each reverse edge is left out with chance `one_way`."""
    rng = np.random.default_rng(seed)
    shape = nx.random_labeled_tree(nodes, seed=seed) if edges is None else nx.gnm_random_graph(nodes, edges, seed=seed)
    pairs = list(shape.edges) + [(j, i) for i, j in shape.edges if rng.random() >= one_way]
    return dt.Graph(np.array(pairs)[rng.permutation(len(pairs))].T, nodes)


def random_tree(seed, nodes=5, one_way=0.0):
    return random_graph(seed, nodes, None, one_way)


def couplings(graph, seed=0, low=0.1, high=0.9):
    return np.random.default_rng(seed).uniform(low, high, graph.num_edges)


def histories(graph, hazard, initial, horizon, background=0.0):
    """`{activation times: probability}`, by running the Markov chain on every state.

    `hazard` is `[E]` for SI, or a function of the edge, the step and the sender's age in steps.
    """
    chance_of = hazard if callable(hazard) else lambda edge, step, age: hazard[edge]
    nodes, edges = graph.num_nodes, graph.edge_index.T.tolist()
    states = {(horizon,) * nodes: 1.0}
    for t in range(horizon):
        following = defaultdict(float)
        for times, weight in states.items():
            escape = 1 - (np.ones(nodes) * background if t else np.array(initial, dtype=float))
            for edge, (k, i) in enumerate(edges):
                if times[k] < t:
                    escape[i] *= 1 - chance_of(edge, t, t - times[k])
            options = [
                [(time, 1.0)] if time < t else [(t, 1 - escape[i]), (horizon, escape[i])]
                for i, time in enumerate(times)
            ]
            for outcome in product(*([o for o in option if o[1] > 0] for option in options)):
                after, chances = zip(*outcome, strict=True)
                following[after] += weight * np.prod(chances)
        states = following
    return dict(states)


def marginals_of(distribution, horizon):
    times, weights = np.array(list(distribution)), np.array(list(distribution.values()))
    return np.stack([np.bincount(column, weights, horizon + 1) for column in times.T])


def paper_recursion(graph, alpha, initial, horizon, update=None):
    """The marginals `[N, T]` and their Jacobian `[N, T, E]`, by the paper's theta, phi, p and q.

    `update(t, alpha, marginal, slope)` gives new couplings after each step. The last ones are returned too.
    """
    edges, start = graph.edge_index.T.tolist(), 1 - np.asarray(initial)
    count = len(edges)

    def inactive(node, without, theta, p):
        into = [e for e, (k, i) in enumerate(edges) if i == node and k != without]
        slope = sum((p[e] * np.prod([theta[f] for f in into if f != e]) for e in into), np.zeros(count))
        return start[node] * np.prod(theta[into]), start[node] * slope

    def gather(pairs, theta, p):
        return map(np.array, zip(*(inactive(*pair, theta, p) for pair in pairs), strict=True))

    nodes = [(node, None) for node in range(graph.num_nodes)]
    theta, phi = np.ones(count), np.array([1 - start[k] for k, _ in edges])
    p, q = np.zeros((count, count)), np.zeros((count, count))
    values, slopes = [np.ones_like(start), start], [np.zeros((len(start), count))] * 2
    for t in range(1, horizon):
        before, before_slope = gather(edges, theta, p)
        theta, p = theta - alpha * phi, p - alpha[:, None] * q - np.diag(phi)
        after, after_slope = gather(edges, theta, p)
        phi, q = (
            (1 - alpha) * phi + before - after,
            (1 - alpha)[:, None] * q - np.diag(phi) + before_slope - after_slope,
        )
        value, slope = gather(nodes, theta, p)
        values.append(value)
        slopes.append(slope)
        if update:
            alpha = update(t, alpha, values[-2] - value, slopes[-2] - slope)
    return -np.diff(values, axis=0).T, -np.diff(slopes, axis=0).transpose(1, 0, 2), alpha


def assert_frequencies(observed, expected, draws, sigmas=5):
    """Frequencies over `draws` samples agree with probabilities."""
    expected = np.asarray(expected)
    slack = sigmas * np.sqrt(expected.clip(0, 1) * (1 - expected).clip(0, 1) / draws) + 2 / draws
    np.testing.assert_array_less(np.abs(np.asarray(observed) - expected), slack)


def observe(full, kind):
    """One of the ways of missing data, on cascades over at least 5 nodes with horizon 4."""
    if kind == "noise":
        return full.corrupt(dt.PoissonNoise(0.3)).hide([2]).truncate([3, 4] * (len(full) // 2))
    if kind == "mixed":
        return full.hide([1]).snapshots([0, 1, 3]).hide([3], cascades=slice(9)).truncate([4, 2] * (len(full) // 2))
    return full.hide([1, 2]) if kind == "hidden" else full.snapshots([0, 2] if kind == "snapshots" else [1, 3])


def posteriors(model, cascades, sources, hazard=None):
    """For each cascade, every complete history `[H, N]` and its joint probability with what was seen `[H]`.

    Whether a node is a source is given wherever it was seen, and otherwise follows `sources`.
    """
    horizon, nodes = cascades.horizon, cascades.num_nodes
    background = 0 if model.background is None else model.background.detach().numpy()
    table = histories(model.graph, hazard or model.alpha.detach().numpy(), [0.5] * nodes, horizon, background)
    times, given_sources = np.array(list(table)), np.array(list(table.values())) * 2**nodes
    prior = np.where(cascades._visible, sources.visible, sources.hidden)
    for first, last, end in zip(*cascades._bounds(), cascades._events.end, strict=True):
        recorded = np.arange(horizon + 1)[:, None]
        allowed = (first <= recorded) & (np.minimum(recorded, end) <= last)
        chance = prior if cascades.noise else np.where(last == 0, 1, np.where(first == 0, prior, 0))
        seen = cascades.noise._matrix(horizon) @ allowed if cascades.noise else allowed
        yield times, given_sources * (seen[times, range(nodes)] * np.where(times == 0, chance, 1 - chance)).prod(axis=1)


def exact_log_likelihood(model, cascades, sources, hazard=None):
    return sum(np.log(weights.sum()) for _, weights in posteriors(model, cascades, sources, hazard))
