"""Slow, plain answers that share no code with the package."""

from collections import defaultdict
from functools import cache
from itertools import product
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch
from scipy import stats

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


def noise_matrix(mean, horizon, events_only=False):
    """`[true, recorded]`, by adding up every error that has any weight."""
    latest, matrix = horizon - events_only, np.zeros((horizon + 1, horizon + 1))
    for true, size, sign in product(range(latest + 1), range(200), (-1, 1)):
        matrix[true, min(max(true + sign * size, 0), latest)] += _poisson(mean)[size] / 2
    matrix[horizon, horizon] += events_only
    return matrix


@cache
def _poisson(mean):
    return stats.poisson.pmf(np.arange(200), mean)


class Seen(NamedTuple):
    """Cascades for the package, and what the oracles need to know of them."""

    cascades: dt.Cascades
    likelihood: np.ndarray  # [M, N, T + 1], of each node's record given its true time
    start_seen: np.ndarray  # [M, N], whether it was seen to be a source or not


def look(full, hidden=(), at=None, ends=None, unseen=None, noise=None, events_only=False):
    """See complete cascades only in part. `unseen` is a node and the cascades in which it is hidden.

    A true time fits a record if it shows the same state at every look.
    """
    times, horizon = full.to_times().numpy(), full.horizon
    (count, nodes), matrix = times.shape, np.eye(horizon + 1)
    if noise is not None:
        rng, matrix = np.random.default_rng(0), noise_matrix(noise, horizon, events_only)
        times = np.array([[rng.choice(horizon + 1, p=matrix[time]) for time in row] for row in times])
    cascades = dt.Cascades.from_times(times, horizon).hide(hidden)
    looks = np.ones((count, nodes, horizon), dtype=bool)
    looks[:, list(hidden)] = False
    if noise is not None:
        cascades = cascades.assume_noise(dt.PoissonNoise(noise, events_only))
    if at is not None:
        cascades = cascades.snapshots(at)
        looks &= np.isin(np.arange(horizon), at)
    if unseen is not None:
        cascades = cascades.hide([unseen[0]], cascades=unseen[1])
        looks[unseen[1], unseen[0]] = False
    if ends is not None:
        cascades = cascades.truncate(ends)
        looks &= np.arange(horizon) < np.array(ends)[:, None, None]
    active = np.arange(horizon + 1)[:, None] <= np.arange(horizon)  # [time, look]
    fits = ((active == active[times][:, :, None]) | ~looks[:, :, None]).all(axis=3)
    # A node that is inactive at its first look was no source, which the package takes as seen.
    start_seen = (noise is None) & (fits[..., 0] != fits[..., 1:].any(axis=2))
    likelihood = fits @ matrix.T
    return Seen(cascades, likelihood, start_seen | (events_only & ~likelihood[..., :-1].any(axis=2)))


KINDS = ["hidden", "snapshots", "blind start", "mixed", "noise", "noise on events"]


def observe(full, kind):
    """One of the ways of missing data, on an even number of cascades over at least 5 nodes with horizon 4."""
    half = len(full) // 2
    ways = {
        "hidden": {"hidden": [1, 2]},
        "snapshots": {"at": [0, 2]},
        "blind start": {"at": [1, 3]},
        "mixed": {"hidden": [1], "at": [0, 1, 3], "unseen": (3, slice(9)), "ends": [4, 2] * half},
        "noise": {"hidden": [2], "noise": 0.3, "ends": [3, 4] * half},
        "noise on events": {"hidden": [2], "noise": 0.3, "events_only": True},
    }
    return look(full, **ways[kind])


def every_history(nodes, horizon):
    return np.array(list(product(range(horizon + 1), repeat=nodes)))


def step_chances(graph, hazard, outside, times, horizon):
    """`[H, N, T - 1]`, the chance of what each node does in each step of the histories `times [H, N]`.

    `hazard(step, age)` gives the `[H, E]` chances for the senders' ages, or is the `[E]` couplings of SI. `outside` is
    the background, or a function of the step that gives it. Gradients flow through both.
    """
    (source, target), times, chances = graph.edge_index, torch.as_tensor(times), []
    for step in range(1, horizon):
        age = step - times[:, source]
        tries = (hazard(step, age.clamp(min=1)) if callable(hazard) else hazard) * (age > 0)
        background = torch.as_tensor(outside(step) if callable(outside) else outside, dtype=torch.float64)
        struck = list(background.expand(times.shape).unbind(dim=1))
        for edge, node in enumerate(target.tolist()):
            struck[node] = struck[node] + (1 - struck[node]) * tries[:, edge]
        struck = torch.stack(struck, dim=1)
        chances.append(torch.where(times == step, struck, torch.where(times > step, 1 - struck, 1)))
    return torch.stack(chances, dim=2)


def joint_weights(graph, hazard, seen, source_chance, outside=0.0):
    """Every history `[H, N]`, and its joint probability `[M, H]` with what was seen of each cascade.

    Whether a node is a source is given wherever that was seen, and otherwise has `source_chance`.
    """
    _, nodes, size = seen.likelihood.shape
    times = every_history(nodes, size - 1)
    chance = np.broadcast_to(source_chance, nodes)[:, None]
    prior = np.where(seen.start_seen[..., None], 1, np.where(np.arange(size) == 0, chance, 1 - chance))
    of_records = (seen.likelihood * prior)[:, range(nodes), times].prod(axis=2)
    return times, torch.from_numpy(of_records) * step_chances(graph, hazard, outside, times, size - 1).prod(2).prod(1)


def exact_log_likelihood(model, seen, source_chance, hazard=None):
    """`[M]`, differentiable in the model's parameters. The default `hazard` is that of SI."""
    outside = 0.0 if model.background is None else model.background
    return joint_weights(model.graph, hazard or model.alpha, seen, source_chance, outside)[1].sum(dim=1).log()


def continuous_log_likelihood(model, visible, horizon, source_chance, points=60):
    """Of one cascade of ContinuousSI whose last two nodes are hidden, by the midpoint rule between the seen times."""
    cuts = np.unique([0, *visible, horizon])
    axes = []
    for offset in (0.4999, 0.5001):  # so that the two never tie
        inside = (cuts[:-1, None] + np.diff(cuts)[:, None] * (np.arange(points) + offset) / points).ravel()
        weight = np.append(np.repeat(np.diff(cuts) / points, points), 1) * (1 - source_chance)
        axes.append((np.array([0, *inside, horizon]), np.append(source_chance, weight)))
    (first, of_first), (second, of_second) = axes
    times = torch.tensor([[*visible, one, two] for one in first for two in second])
    (source, target), outside = model.graph.edge_index, 0.0 if model.background is None else model.background
    waits = (times[:, target] - times[:, source]).clamp(min=0)
    rates = torch.zeros_like(times).index_add(1, target, (waits > 0) * model.alpha) + outside
    density = rates.where((times > 0) & (times < horizon), 1).prod(dim=1)
    survival = (-waits @ model.alpha - (times * outside).sum(dim=1)).exp()
    return (density * survival @ torch.from_numpy(np.outer(of_first, of_second).ravel())).log()


def value_and_gradient(values, inputs, seed=0):
    """The values, and the gradient of their sum under unequal weights."""
    weights = torch.from_numpy(np.random.default_rng(seed).uniform(-1, 2, len(values)))
    return values.detach(), torch.autograd.grad(values @ weights, list(inputs), retain_graph=True)
