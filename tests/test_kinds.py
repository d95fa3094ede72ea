"""Couplings that are either weak or strong, where the posterior comes from one optimum."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import stats

import dmptorch as dt
from dmptorch.fitting.prior import ConjugatePosterior

KINDS = dt.Prior([0.02, 0.9], [200, 50], [0.7, 0.3])


def study(seed, hides=True):
    rng = np.random.default_rng(seed)
    graph = dt.Graph.from_networkx(nx.connected_watts_strogatz_graph(80, 4, 0.2, seed=seed))
    truth = np.where(rng.random(graph.num_edges) < 0.3, 0.9, 0.02)
    cascades = dt.simulate(dt.SI(graph, truth), 150, 10, initial=[0.025] * 80, seed=seed)
    seen = cascades.hide(rng.choice(80, 40 * hides, replace=False).tolist())
    return dt.fit(dt.SI(graph), seen, dt.EM(refine=False, starts=1), hidden_sources=0.025), truth


def test_doubt_mixes_the_prior_into_the_posterior():
    successes, trials = np.array([0.0, 0.0]), np.array([20.0, 20.0])
    posterior = ConjugatePosterior(KINDS, successes, trials, False, np.array([0.0, 0.2]))
    weak = stats.beta(4, 216)
    assert posterior.mean == pytest.approx([weak.mean(), 0.8 * weak.mean() + 0.2 * (0.7 * 0.02 + 0.3 * 0.9)])
    assert posterior.quantile(0.97) == pytest.approx([weak.ppf(0.97), stats.beta(45, 5).median()], abs=1e-3)


def test_an_edge_of_the_wrong_kind_has_a_wide_interval(tmp_path):
    wrong, inside, far_inside = [], [], []
    for seed in range(4):
        result, truth = study(seed)
        wrong.append(np.abs(result.alpha.numpy() - truth) > 0.5)
        for found, level in ((inside, 0.95), (far_inside, 0.9999)):
            lower, upper = (end.numpy() for end in result.interval(level))
            found.append((lower <= truth) & (truth <= upper))
    assert np.sum(wrong) > 20
    assert np.mean(inside) > 0.95
    assert np.mean(far_inside) > 0.998
    result.save(tmp_path / "fit")
    assert torch.equal(dt.load(tmp_path / "fit").stderr, result.stderr)


def test_known_times_leave_no_doubt():
    result, truth = study(0, hides=False)
    assert result.stderr[truth < 0.5].median() < 0.012
    assert not result._uncertainty.doubt.any()
