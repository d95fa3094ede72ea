"""Posteriors with ridges, long tails and far optima, against quadrature of likelihoods written without the package."""

from itertools import pairwise, product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt


def chances(count):
    """Evenly spaced under Jeffreys' prior."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def assert_posterior(table, log_likelihood, tolerance):
    """Each row's mean, standard deviation and interval, in standard deviations."""
    weights, grid = np.exp(log_likelihood - log_likelihood.max()), chances(len(log_likelihood))
    for axis, (_, row) in enumerate(table.iterrows()):
        own = weights.sum(axis=1 - axis) / weights.sum()
        mean = own @ grid
        deviation = (own @ (grid - mean) ** 2) ** 0.5
        assert [row.estimate, row.stderr] == pytest.approx([mean, deviation], abs=tolerance * deviation)
        levels = np.interp([row.lower, row.upper], grid, own.cumsum() - own / 2)
        assert levels == pytest.approx([0.025, 0.975], abs=0.025)  # an interval near a bound takes it in


def visited_clique(nodes, alpha, recovery, cascades, gap):
    """The default fit of SIS to three visits, and the log-likelihood on a grid of `chances`."""
    states = np.array(list(product((0, 1), repeat=nodes)))

    def between_visits(alpha, recovery):
        infected = np.where(states, 1 - recovery, 1 - (1 - alpha) ** states.sum(axis=1, keepdims=True))
        return np.linalg.matrix_power(np.where(states, infected[:, None], 1 - infected[:, None]).prod(axis=2), gap)

    rng, visits, counts = np.random.default_rng(0), [np.ones(cascades, dtype=int)], np.zeros((len(states),) * 2)
    for _ in range(2):
        visits.append((between_visits(alpha, recovery).cumsum(axis=1)[visits[-1]] < rng.random((cascades, 1))).sum(1))
    for pair in pairwise(visits):
        np.add.at(counts, pair, 1)
    rows = [
        (cascade, node, gap * visit, "SI"[states[visits[visit][cascade], node]])
        for cascade, node, visit in product(range(cascades), range(nodes), range(3))
    ]
    seen = dt.Cascades.from_tests(pd.DataFrame(rows, columns=["cascade", "node", "time", "result"]), 2 * gap + 1)
    result = dt.fit(dt.SIS(dt.Graph.from_networkx(nx.complete_graph(nodes)), tied="all"), seen)
    is_seen = counts > 0
    grid = [
        [counts[is_seen] @ np.log(between_visits(a, r)[is_seen] + 1e-300) for r in chances(120)] for a in chances(120)
    ]
    assert result.converged
    return result.coefficients().loc[["alpha", "recovery"]], np.array(grid)


@pytest.mark.parametrize(("alpha", "recovery"), [(0.7, 0.95), (0.6, 0.8), (0.08, 0.11)])
def test_a_fast_process_is_told_from_a_slow_one(alpha, recovery):
    table, grid = visited_clique(3, alpha, recovery, 1000, 4)
    best = chances(len(grid))[list(np.unravel_index(grid.argmax(), grid.shape))]
    np.testing.assert_array_less(abs(table["estimate"] - best), table["stderr"] + 0.007)


@pytest.mark.parametrize(
    "study",
    [(3, 0.1, 0.15, 30, 14), pytest.param((5, 0.3, 0.3, 100, 10), marks=pytest.mark.slow)],
    ids=["bent", "long"],
)
def test_rare_visits_leave_the_whole_ridge_open(study):
    assert_posterior(*visited_clique(*study), tolerance=0.2)


def visited_every_other_step(network, alpha, recovery, cascades, prevalence, background=0.0):
    rng, links, rows = np.random.default_rng(0), nx.to_numpy_array(network), []
    carries = rng.random((cascades, len(links))) < prevalence
    for time in range(9):
        if time % 2 == 0:
            rows += [(*place, time, "SI"[int(state)]) for place, state in np.ndenumerate(carries)]
        escapes = (1 - background) * (1 - alpha) ** (carries @ links)
        carries = rng.random(carries.shape) < np.where(carries, 1 - recovery, 1 - escapes)
    return dt.Cascades.from_tests(pd.DataFrame(rows, columns=["cascade", "node", "time", "result"]), 9)


@pytest.mark.parametrize("learned", ["for each edge", "under stated priors", "as regressions"])
def test_the_fast_process_is_found_however_its_chances_are_learned(learned):
    network, people = nx.complete_graph(4), pd.DataFrame({"x": [0, 1, 0, 1]})
    graph, flat = dt.Graph.from_networkx(network), torch.distributions.Beta(1.0, 1.0)
    model, priors = {
        "for each edge": (dt.SIS(graph), None),
        "under stated priors": (dt.SIS(graph, tied="all"), {"alpha": flat, "recovery": flat}),
        "as regressions": (
            dt.SIS(graph, dt.Regression("target_x", nodes=people), recovery=dt.Regression("x", nodes=people)),
            None,
        ),
    }[learned]
    result = dt.fit(model, visited_every_other_step(network, 0.7, 0.95, 100, 0.5), priors=priors)
    assert [result.alpha.mean().item(), result.model.recovery.mean().item()] == pytest.approx([0.7, 0.95], abs=0.1)


@pytest.mark.parametrize("alpha", [None, dt.Regression("1")], ids=["tied", "regression"])
def test_a_fast_process_with_a_background_keeps_its_couplings(alpha):
    network = nx.complete_graph(4)
    given = {"tied": "all"} if alpha is None else {"alpha": alpha}
    model = dt.SIS(dt.Graph.from_networkx(network), background=0.01, **given)
    model = dt.fit(model, visited_every_other_step(network, 0.5, 0.9, 1500, 0.1, background=0.6)).model
    found = [each.mean().item() for each in (model.alpha, model.background, model.recovery)]
    assert found == pytest.approx([0.5, 0.6, 0.9], abs=0.06)


@pytest.mark.parametrize(
    ("alpha", "recovery"), [(0.05, 0.1), pytest.param(0.5, 0.95, marks=pytest.mark.slow)], ids=["slow", "fast"]
)
def test_chains_in_a_large_group_find_the_right_pace(alpha, recovery):
    network = nx.random_regular_graph(8, 60, seed=0)
    seen = visited_every_other_step(network, alpha, recovery, 5, 0.1)
    result = dt.fit(dt.SIS(dt.Graph.from_networkx(network), tied="all"), seen)
    table = result.coefficients().loc[["alpha", "recovery"]]
    assert result.converged
    np.testing.assert_array_less(abs(table["estimate"] - [alpha, recovery]), 3 * table["stderr"])


def test_chains_cross_the_ridge_between_couplings_and_thresholds():
    graph = dt.Graph([[0, 1], [2, 2]])
    seen = dt.simulate(dt.Threshold(graph, 0.1, thresholds=[0.6, 0.4]), 1500, 5, sources=[0, 1])
    alpha, first = np.meshgrid(chances(1000), chances(1000), indexing="ij")
    silent = (1 - alpha[..., None]) ** np.arange(5)
    waiting = silent**2 + 2 * silent * (1 - silent) * (1 - first[..., None])
    of_times = -np.diff(waiting, append=0)  # of the times 1 to 4, and of none
    grid = np.log(of_times + 1e-300) @ np.bincount(seen.to_times()[:, 2], minlength=6)[1:]
    result = dt.fit(dt.Threshold(graph, tied="all", thresholds=2), seen, dt.EM(draws=1500))
    assert result.converged
    assert_posterior(result.coefficients().loc[["alpha", "threshold[1]"]], grid, tolerance=0.15)
