import networkx as nx
import numpy as np
import pytest
import torch
from oracles import (
    assert_frequencies,
    couplings,
    histories,
    joint_weights,
    look,
    noise_matrix,
    paper_recursion,
    random_graph,
    random_tree,
)
from scipy import stats
from settings import setting_of

import dmptorch as dt
from dmptorch.data.observations.noise import NoisyTimes
from dmptorch.data.sources import Sources
from dmptorch.fitting.paper.completion import Completer
from dmptorch.fitting.paper.pairs import pair_statistics
from dmptorch.fitting.preparation import prepare

TREE = random_tree(3, nodes=6)
TRUTH = couplings(TREE)


@pytest.fixture(scope="module")
def full():
    return dt.simulate(dt.SI(TREE, TRUTH), 200_000, seed=2)


def error(cascades, method):
    return dt.mean_error(TREE, dt.fit(dt.SI(TREE), cascades, method).alpha, TRUTH, cascades.hidden)


@pytest.mark.parametrize("way", [{"hidden": [1, 2]}, {"at": [0, 2, 3]}])
def test_hts_completes_with_the_likeliest_history(way):
    graph = random_graph(1, nodes=5, edges=6)
    model = dt.SI(graph, couplings(graph, low=0.3, high=0.7))
    seen = look(dt.simulate(model, 25, 4), **way)
    completer = Completer(model, setting_of(model, seen.cascades, Sources(0.2, 0.2)).evidence)
    assert completer.improve(5000, seed=0) == 0
    times, joint = joint_weights(graph, model.alpha.detach(), seen, 0.2)
    for chosen, weights in zip(completer.completed().bounds()[0], joint.numpy(), strict=True):
        assert weights[(times == chosen).all(axis=1)].item() == pytest.approx(weights.max(), rel=1e-4)


def test_hts_learns_from_hidden_nodes_and_snapshots(full):
    assert error(full[:3000].hide([4]), "hts") < 0.15
    assert error(full[:3000].snapshots([0, 2, 4, 6]), dt.HTS(samples=100)) < 0.15


def test_dmp_star_stops_at_the_shortest_cycle():
    model = dt.SI(dt.Graph.from_networkx(nx.lollipop_graph(2, 3)))
    ring = dt.SI(dt.Graph.from_networkx(nx.cycle_graph(4)))
    assert "first 10 steps" in dt.fit(model, dt.simulate(model, 500), "dmp-star").notes[0]
    seen = dt.simulate(ring, 500)
    fits = dt.fit(ring, seen, "dmp-star"), dt.fit(ring, seen.truncate(4), "dmp")
    torch.testing.assert_close(fits[0].alpha, fits[1].alpha, rtol=0, atol=0.02)


def test_local_ml_freezes_the_edges_between_visible_nodes_at_their_counts():
    seen = dt.Cascades.from_times([[0, 1, 2], [0, 3, 5], [0, 5, 5], [5, 1, 0]], 5).hide([2])
    result = dt.fit(dt.SI(dt.Graph([[0, 2], [1, 1]])), seen, "dmp-ml", hidden_sources=0.25)
    assert result.alpha[0].item() == pytest.approx(2 / 8, abs=1e-3)


def test_pooled_dmp_warns_on_loops_with_hidden_nodes():
    model = dt.SI(dt.Graph.from_networkx(nx.cycle_graph(4)))
    with pytest.warns(dt.FitWarning, match="constant guess"):
        dt.fit(model, dt.simulate(model, 500).hide([0]), "dmp")


def test_an_online_sweep_follows_the_papers_equations(full):
    statistics, start = full.statistics(), couplings(TREE, 5)
    seen = statistics.marginals.numpy()

    def update(t, alpha, values, slopes):
        return (alpha + 5.0 * (seen[:, t] - values) @ slopes).clip(0, 1)

    *_, expected = paper_recursion(TREE, start, statistics.initial.numpy(), 10, update)
    with pytest.warns(dt.ConvergenceWarning):
        result = dt.fit(dt.SI(TREE, start), full, dt.DMP(solver="online", max_iterations=0))
    np.testing.assert_allclose(result.alpha, expected, atol=1e-12)


def test_the_solvers_agree(full):
    fits = [dt.fit(dt.SI(TREE), full, dt.DMP(solver=solver)) for solver in ("gradient", "gauss-newton", "online")]
    torch.testing.assert_close(fits[1].alpha, fits[0].alpha, rtol=0, atol=2e-3)
    torch.testing.assert_close(fits[2].alpha, fits[0].alpha, rtol=0, atol=2e-2)
    assert len(fits[1].history) < len(fits[0].history)


def test_the_snapshot_objective_compares_drops_between_uneven_times(full):
    at, model, times = [0, 1, 4, 8], dt.SI(TREE), full.to_times()
    statistics = full.hide([2]).snapshots(at).statistics()
    marginals = model(statistics.initial, 10)
    gap = torch.stack([(times > t).double().mean(dim=0) - marginals[:, t + 1 :].sum(dim=1) for t in at]).diff(dim=0)
    assert dt.squared_error(marginals, statistics).item() == pytest.approx(
        gap[:, [0, 1, 3, 4, 5]].square().sum().item() / 2
    )
    assert error(full.snapshots(at), "dmp") < 0.04


def test_pairs_are_exact_on_trees():
    graph = random_tree(1, one_way=0.4)
    alpha, initial = couplings(graph), np.linspace(0.1, 0.5, 5)
    expected = np.zeros((graph.num_edges, 4, 2, 2))
    for times, chance in histories(graph, alpha, initial, 4).items():
        for edge, (k, i) in enumerate(graph.edges):
            for t in range(4):
                expected[edge, t, int(times[k] <= t), int(times[i] <= t)] += chance
    np.testing.assert_allclose(dt.SI(graph, alpha).pairs(initial, 4).detach(), expected, atol=1e-12)


def test_the_printed_derivative_of_ss_has_a_spurious_factor():
    """On `0 -> 1 -> 2`, SS of the last two at step 1 is `s^2 theta_01`, and `p = -(1 - s)`."""
    s, model = 0.8, dt.SI(dt.Graph([[0, 1], [1, 2]]))
    alpha = torch.tensor([0.3, 0.6], dtype=torch.float64, requires_grad=True)
    both = model.pairs([1 - s] * 3, 2, alpha=alpha)[1, 1, 0, 0]
    without_the_factor = -(1 - s) / (1 - 0.3 * (1 - s)) * both.item()
    assert torch.autograd.grad(both, alpha)[0][0].item() == pytest.approx(without_the_factor)


def test_pair_statistics_and_their_objective(full):
    pairs, times = pair_statistics(prepare(dt.SI(TREE), full.hide([0]), None, None, 0), np.arange(10)), full.to_times()
    for edge, row in zip(pairs.edges, pairs.statistics.marginals, strict=True):
        earlier = times[:, TREE.edge_index[:, edge]].amin(dim=1)
        np.testing.assert_allclose(row, np.bincount(earlier, minlength=11) / len(full), atol=1e-12)
    assert error(full, dt.DMP(correlations=True)) < 0.02


def test_noise_is_a_signed_poisson_error():
    recorded = dt.Cascades.from_times(np.full((100_000, 1), 10), 20).corrupt(dt.PoissonNoise(0.7)).to_times()
    size = np.abs(np.arange(21) - 10)
    expected = stats.poisson.pmf(size, 0.7) / np.where(size, 2, 1)
    assert_frequencies(np.bincount(recorded[:, 0], minlength=21) / 100_000, expected, 100_000)


@pytest.mark.parametrize("events_only", [False, True])
@pytest.mark.parametrize(("mean", "horizon"), [(0, 3), (0.01, 30), (0.7, 1), (0.7, 12), (60, 25)])
def test_the_likelihood_of_a_noisy_record_is_right_in_its_tails_too(mean, horizon, events_only):
    noisy, times = NoisyTimes(dt.PoissonNoise(mean, events_only), horizon), np.arange(horizon + 1)
    expected = noise_matrix(mean, horizon, events_only)
    np.testing.assert_allclose(noisy.likelihood(times[:, None], times, times, np.array(horizon)), expected, rtol=1e-9)
    np.testing.assert_allclose(noisy.matrix().toarray(), expected, rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize("method", ["dmp", "dmp-likelihood", dt.DMP(horizon=6)])
def test_allowing_for_noise_removes_its_bias(full, method):
    noisy = full.corrupt(dt.PoissonNoise(0.5))
    assert error(noisy, method) < 0.04


def test_the_command_reaches_every_option(command, tmp_path):
    (tmp_path / "g.txt").write_text("a b\nb c\n")
    command("simulate --graph g.txt --out c.csv --alpha 0.4")
    for flags in ("dmp --solver gauss-newton --correlations --dmp-horizon 4", "hts --samples 20 --snapshots 0,2,4"):
        assert ", converged after" in command(f"fit c.csv --graph g.txt --method {flags}").err
    command("simulate --graph g.txt --out n.csv --noise 0.1")
    assert ", converged after" in command("fit n.csv --graph g.txt --noise 0.1 --method mle").err
    assert "not an option of mle" in command("fit c.csv --graph g.txt --method mle --samples 3", status=2).err


def test_noise_over_a_long_horizon_needs_no_square_matrix():
    noise = dt.PoissonNoise(0.5)
    matrix = NoisyTimes(noise, 10_000).matrix()
    assert matrix.nnz < 40 * 10_001
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    graph = dt.Graph.from_networkx(nx.path_graph(4))
    short, long = (dt.Cascades.from_times([[0, 3, 7, 12]], horizon).assume_noise(noise) for horizon in (60, 10_000))
    assert (
        dt.Cascades.from_times([[5000] * 4000], 10_000).corrupt(noise).to_times() - 5000
    ).abs().double().mean() == pytest.approx(0.5, abs=0.05)
    torch.testing.assert_close(*(dt.SI(graph, 0.3).log_prob(each, hidden_sources=0.1) for each in (short, long)))
