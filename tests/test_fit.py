import numpy as np
import pytest
import torch
from oracles import couplings, random_tree
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dmptorch as dt
from dmptorch.fitting.auto import PRESETS

GRAPH = random_tree(3, nodes=8)
TRUTH = couplings(GRAPH)
methods = pytest.mark.parametrize("method", PRESETS)


@pytest.fixture(scope="module")
def full():
    return dt.simulate(dt.SI(GRAPH, TRUTH), 100_000, seed=1)


@methods
def test_recovers_the_couplings_and_leaves_the_model_alone(full, method):
    model = dt.SI(GRAPH)
    result = dt.fit(model, full, method)
    assert result.converged
    assert result.method == method
    assert dt.mean_error(GRAPH, result.alpha, TRUTH) < (0.02 if method in ("dmp", "dmp-star") else 0.006)
    assert (model.alpha == 0.5).all()
    assert not result.alpha.requires_grad


def test_mle_on_one_edge_is_successes_over_trials():
    cascades = dt.Cascades.from_times([[0, 1], [0, 3], [0, 5], [5, 5]], 5)
    result = dt.fit(dt.SI(dt.Graph([[0], [1]])), cascades, dt.MLE(tolerance=1e-7))
    assert result.alpha.item() == pytest.approx(2 / (1 + 3 + 4), abs=1e-6)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_start_on_a_bound_does_not_stick(full, start):
    assert dt.mean_error(GRAPH, dt.fit(dt.SI(GRAPH, start), full, "mle").alpha, TRUTH) < 0.006


@methods
def test_frozen_edges_keep_their_value(full, method):
    alpha = dt.fit(dt.SI(GRAPH, 0.3), full[:2000], method, freeze=[GRAPH.edges[1]]).alpha
    assert ((alpha - 0.3).abs() < 1e-12).nonzero().flatten().tolist() == [1]


def test_any_torch_optimizer(full):
    adam = dt.MLE(optimizer=lambda parameters: torch.optim.Adam(parameters, lr=0.05))
    fits = [dt.fit(dt.SI(GRAPH), full[:3000], method).alpha for method in (adam, "mle")]
    torch.testing.assert_close(*fits, rtol=0, atol=1e-4)


def test_a_users_own_loop(full):
    model, statistics = dt.SI(GRAPH), full.statistics()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(400):
        optimizer.zero_grad()
        dt.squared_error(model(statistics.initial, horizon=10), statistics).backward()
        optimizer.step()
    assert dt.mean_error(GRAPH, model.alpha, TRUTH) < 0.03


def test_float32(full):
    result = dt.fit(dt.SI(GRAPH).float(), full, "dmp-likelihood")
    assert result.alpha.dtype == torch.float32
    assert dt.mean_error(GRAPH, result.alpha, TRUTH) < 0.006


def test_stopping_short_is_reported(full):
    with pytest.warns(dt.ConvergenceWarning, match="raise max_iterations"):
        result = dt.fit(dt.SI(GRAPH), full, dt.DMP(max_iterations=2))
    assert not result.converged
    assert "did not converge" in result.notes[-1]


def test_edges_into_a_hidden_leaf_are_marked_and_not_scored():
    graph = dt.Graph.from_edges([("a", "b"), ("b", "c")])
    table = dt.fit(dt.SI(graph), dt.simulate(dt.SI(graph), 500).hide(["c"])).to_frame()
    assert table[~table["identifiable"]][["source", "target"]].values.tolist() == [["b", "c"]]
    assert dt.mean_error(graph, [0.5, 0.0, 0.5, 0.2], 0.5, hidden=["c"]) == pytest.approx(0.1)


def test_an_event_without_a_cause_is_named():
    cascades = dt.Cascades.from_times([[0, 1, 2], [0, 4, 2]], 4)
    with pytest.raises(dt.InputError, match="node 2 at time 2 in cascade 1"):
        dt.fit(dt.SI(dt.Graph([[0, 1], [1, 2]])), cascades, "mle")


@methods
def test_every_method_writes_the_same_tags(full, method, tmp_path):
    result = dt.fit(dt.SI(GRAPH), full[:2000], method, log_dir=tmp_path, truth=TRUTH)
    log = EventAccumulator(str(tmp_path)).Reload()
    tags = log.Tags()
    assert {"objective", "gradient_norm", "error", "final/error"} <= set(tags["scalars"])
    assert (tags["histograms"], sorted(tags["images"])) == (["couplings"], ["marginals", "network", "true_vs_learned"])
    assert log.PluginTagToContent("hparams")
    assert log.Scalars("error")[-1].value == pytest.approx(np.abs(result.alpha.numpy() - TRUTH).mean(), rel=1e-5)


def test_the_optimizer_for_many_couplings_finds_the_same_optimum(full, monkeypatch):
    expected = dt.fit(dt.SI(GRAPH), full[:3000], "dmp-likelihood")
    monkeypatch.setattr("dmptorch.fitting.dmp_likelihood._MANY_COUPLINGS", 0)
    found = dt.fit(dt.SI(GRAPH), full[:3000], "dmp-likelihood")
    assert len(found.history) != len(expected.history)
    torch.testing.assert_close(found.alpha, expected.alpha, rtol=0, atol=2e-3)
