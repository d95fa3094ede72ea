from collections import Counter

import numpy as np
import pytest
import torch
from oracles import assert_frequencies, couplings, histories, random_graph

import dmptorch as dt


@pytest.mark.parametrize("background", [None, 0.1])
def test_whole_histories_have_the_right_probabilities(background):
    graph, draws = random_graph(0, nodes=4, edges=5, one_way=0.2), 200_000
    alpha = couplings(graph)
    alpha[:2] = 0, 1
    drawn = dt.simulate(dt.SI(graph, alpha, background=background), draws, horizon=4)
    counts = Counter(map(tuple, drawn.to_times().tolist()))
    expected = histories(graph, alpha, [0.25] * 4, 4, background or 0)
    assert set(counts) <= set(expected)
    assert_frequencies([counts[times] / draws for times in expected], list(expected.values()), draws)


def test_long_waits_are_geometric():
    times = dt.simulate(dt.SI(dt.Graph([[0], [1]]), 0.1), 100_000, 30, sources=[0]).to_times()[:, 1]
    assert_frequencies(np.bincount(times)[1:] / 100_000, [*(0.1 * 0.9 ** np.arange(29)), 0.9**29], 100_000)


def test_sources():
    model = dt.SI(dt.Graph.from_edges([("a", "b"), ("b", "c")]))
    one = dt.simulate(model, 30_000, sources="one").to_times() == 0
    assert (one.sum(dim=1) == 1).all()
    assert_frequencies(one.double().mean(dim=0), [1 / 3] * 3, 30_000)
    assert ((dt.simulate(model, 5, sources=["c"]).to_times() == 0) == torch.tensor([False, False, True])).all()
    assert torch.equal(dt.simulate(model, 3, initial=torch.eye(3)).to_times() == 0, torch.eye(3).bool())


def test_the_seed_alone_decides(threads):
    model, state = dt.SI(random_graph(0, 30, 50)), torch.get_rng_state()
    first = dt.simulate(model, 5000, seed=4).to_times()
    threads(3)
    assert torch.equal(dt.simulate(model, 5000, seed=4).to_times(), first)
    assert not torch.equal(dt.simulate(model, 5000, seed=5).to_times(), first)
    assert torch.equal(torch.get_rng_state(), state)
