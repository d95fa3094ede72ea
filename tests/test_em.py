import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import couplings, joint_weights, look, observe, random_graph, random_tree
from scipy import integrate, stats

import dmptorch as dt
from dmptorch.fitting import prior as priors

RING = dt.Graph.from_networkx(nx.cycle_graph(6))
TRUTH = couplings(RING)


def covered(result, truth):
    lower, upper = result.interval(0.95)
    return (lower.numpy() <= truth) & (truth <= upper.numpy())


def test_on_one_edge_it_is_the_beta_posterior():
    seen = dt.Cascades.from_times([[0, 1], [0, 3], [0, 5]], 5)
    result = dt.fit(dt.SI(dt.Graph([[0], [1]])), seen, dt.EM(prior=dt.Prior(0.2, 5), tolerance=1e-6))
    posterior = stats.beta(2 + 1, 6 + 4)
    found = [value.item() for value in (result.alpha, result.stderr, *result.interval(0.9))]
    assert found == pytest.approx([posterior.mean(), posterior.std(), *posterior.interval(0.9)], rel=0.03)


def test_an_edge_that_never_fires_is_known_to_be_weak():
    result = dt.fit(
        dt.SI(dt.Graph([[0, 1], [1, 2]])), dt.Cascades.from_times([[0, 2, 4]] * 500, 4).hide([2], cascades=[0])
    )
    assert result.interval()[1][1] < 0.012
    assert result.identifiable.all()


@pytest.mark.parametrize("kind", ["hidden", "snapshots", "mixed", "noise"])
@pytest.mark.slow
def test_without_a_prior_it_finds_the_exact_maximum(kind):
    seen = observe(dt.simulate(dt.SI(RING, TRUTH), 3000, 4, initial=[0.25] * 6), kind).cascades
    methods = "mle", dt.EM(prior=None, tolerance=0.003, starts=1)
    exact, em = (dt.fit(dt.SI(RING), seen, method, hidden_sources=0.25) for method in methods)
    assert em.history[-1, 0].item() == pytest.approx(exact.history[-1, 0].item(), abs=0.02)


def test_standard_errors_match_the_exact_hessian():
    model = dt.SI(RING, TRUTH)
    seen = dt.simulate(model, 20_000, 5, initial=[0.25, 0.15, 0.25, 0.25, 0.15, 0.25]).hide([1, 4])
    result = dt.fit(dt.SI(RING), seen, hidden_sources=0.15)

    def gradient(alpha):
        return torch.func.grad(lambda a: -model.log_prob(seen, a, 0.15).sum())(alpha)

    hessian = torch.stack(
        [
            (gradient(result.alpha + step) - gradient(result.alpha - step)) / 2e-5
            for step in 1e-5 * torch.eye(12).double()
        ]
    )
    expected = hessian.inverse().diagonal().sqrt()
    torch.testing.assert_close(result.stderr, expected, rtol=0.1, atol=0)


def test_intervals_cover_the_truth():
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 200, seed=0))
    truth = couplings(graph, low=0, high=1)
    seen = dt.simulate(dt.SI(graph, truth), 1000, 6, sources="one", initial=np.arange(200) >= 40).hide(range(40))
    assert 0.9 < covered(dt.fit(dt.SI(graph), seen, dt.EM(refine=False)), truth).mean() < 0.985


def test_sampling_removes_the_bias_on_a_dense_graph():
    graph = dt.Graph.from_networkx(nx.complete_graph(9))
    truth = couplings(graph, low=0.02, high=0.4)
    seen = dt.simulate(dt.SI(graph, truth), 8000, 6).hide(range(3)).snapshots([0, 1, 2, 3, 5])
    rough, refined = (
        dt.fit(dt.SI(graph), seen, m) for m in (dt.EM(refine=False, starts=1), dt.EM(sweeps=20, starts=1))
    )
    assert "Gibbs" in " ".join(refined.notes)
    assert dt.mean_error(graph, refined.alpha, truth) < 0.8 * dt.mean_error(graph, rough.alpha, truth)


def test_what_the_data_cannot_tell_is_marked():
    """`b` is a hidden leaf and `e` never activates. With one snapshot, only a product of the chain's two shows."""
    graph = dt.Graph.from_edges([("a", "b"), ("a", "h"), ("h", "c"), ("a", "d"), ("e", "a")], directed=True)
    seen = dt.simulate(dt.SI(graph, 0.6), 5000, 3, sources=["a"]).hide(["b", "h"])
    result = dt.fit(dt.SI(graph), seen)
    assert result.identifiable.tolist() == [False, False, False, True, False]
    assert (result.alpha[1] * result.alpha[2]).item() == pytest.approx(0.36, abs=0.03)
    assert (result.stderr[~result.identifiable] > 5 * result.stderr[3]).all()


@pytest.mark.parametrize("kind", ["small", "two kinds"])
def test_the_learned_prior_helps(kind):
    graph, rng = dt.Graph.from_networkx(nx.random_regular_graph(3, 400, seed=0)), np.random.default_rng(0)
    truth = rng.uniform(0, 0.1, graph.num_edges) + 0.75 * (kind == "two kinds") * (rng.random(graph.num_edges) < 0.3)
    seen = dt.simulate(dt.SI(graph, truth), 600, 6, sources="one")
    fits = [dt.fit(dt.SI(graph), seen, dt.EM(prior=prior)) for prior in ("learned", dt.Prior(0.5, 2), None)]
    learned, *others = (dt.mean_error(graph, fit.alpha, truth) for fit in fits)
    assert learned < 0.8 * min(others)
    assert (np.array(fits[0].prior.weight) > 0.01).sum() == (1 if kind == "small" else 2)


@pytest.mark.parametrize("rates", [False, True])
def test_a_mixtures_posterior_equals_its_integral(rates):
    prior, (s, n) = dt.Prior([0.1, 0.7], [20, 6], [3, 1]), (2.0, 6.0)
    parts = (
        [stats.gamma(2, scale=1 / 20), stats.gamma(4.2, scale=1 / 6)]
        if rates
        else [stats.beta(2, 18), stats.beta(4.2, 1.8)]
    )

    def integral(power, top=20 if rates else 1):
        rest = (lambda x: np.exp(-n * x)) if rates else (lambda x: (1 - x) ** (n - s))
        return integrate.quad(lambda x: x ** (s + power) * rest(x) * (3 * parts[0].pdf(x) + parts[1].pdf(x)), 0, top)[0]

    posterior = priors.ConjugatePosterior(prior, np.array([s]), np.array([n]), rates)
    assert posterior.mean[0] == pytest.approx(integral(1) / integral(0))
    assert posterior.variance[0] + posterior.mean[0] ** 2 == pytest.approx(integral(2) / integral(0))
    assert integral(0, posterior.quantile(0.8)[0]) / integral(0) == pytest.approx(0.8, abs=1e-3)


def test_bootstrap_errors_agree_with_the_likelihoods():
    seen = dt.simulate(dt.SI(RING, TRUTH), 3000)
    plain = dt.fit(dt.SI(RING), seen, "dmp-likelihood")
    assert plain.stderr is None
    with pytest.raises(dt.InputError, match="bootstrap=30"):
        plain.interval()
    ratio = dt.fit(dt.SI(RING), seen, "mle", bootstrap=60).stderr / dt.fit(dt.SI(RING), seen, "mle").stderr
    assert 0.9 < ratio.mean() < 1.15


def test_a_bootstrap_gives_the_spread_of_a_method_without_error_bars():
    def fit(seed, **options):
        return dt.fit(dt.SI(RING), dt.simulate(dt.SI(RING, TRUTH), 1500, 5, seed=seed), "dmp-likelihood", **options)

    spread = torch.stack([fit(seed).alpha for seed in range(30)]).std(dim=0)
    assert 0.8 < (fit(0, bootstrap=30).stderr / spread).mean() < 1.25


@pytest.mark.parametrize(("cascades", "prior", "sampler"), [(1500, None, "Gibbs sweeps"), (30, "learned", "chains")])
def test_a_seed_gives_the_same_fit_on_any_number_of_threads(threads, cascades, prior, sampler):
    graph = dt.Graph.from_networkx(nx.complete_graph(10))
    seen, fits = dt.simulate(dt.SI(graph, 0.15), cascades, 6).hide(range(6)), []
    for count in (1, 3):
        threads(count)
        fits.append(dt.fit(dt.SI(graph), seen, dt.EM(sweeps=8, prior=prior, starts=1), hidden_sources=0.1))
    assert sampler in " ".join(fits[0].notes)
    torch.testing.assert_close(fits[0].alpha, fits[1].alpha, rtol=0, atol=0)


def test_a_fit_leaves_torchs_threads_alone(monkeypatch, threads):
    threads(2)
    calls = []
    monkeypatch.setattr(torch, "set_num_threads", calls.append)
    dt.fit(dt.SI(RING), dt.simulate(dt.SI(RING, TRUTH), 200, 4).hide([0]))
    monkeypatch.undo()
    assert not calls


@pytest.mark.parametrize(("engine", "slack"), [("messages", 1e-9), ("elimination", 1e-9), ("sampling", 0.02)])
def test_reconstruction_equals_enumeration(engine, slack, monkeypatch):
    graph = random_tree(2) if engine == "messages" else random_graph(1, nodes=5, edges=8)
    if engine == "sampling":
        monkeypatch.setattr("dmptorch.analysis.outbreak._SUMMED", 0)
    alpha = couplings(graph, high=0.6)
    model = dt.SI(graph, alpha)
    seen = look(dt.simulate(model, 6, 4, sources=[0]), hidden=[1, 2, 3])
    times, joint = joint_weights(graph, torch.from_numpy(alpha), seen, 0.0)
    every = dt.reconstruct(model, seen.cascades)
    assert any(found.notes for found in every) == (engine == "sampling")
    for found, weights in zip(every, joint.numpy() / joint.numpy().sum(axis=1, keepdims=True), strict=True):
        np.testing.assert_allclose(found.times, np.einsum("h,hnt->nt", weights, np.eye(5)[times]), atol=slack)
        source, target = graph.edge_index.numpy()
        trying = alpha * ((times[:, source] < times[:, target]) & (times[:, target] < 4))
        struck = np.stack([1 - (1 - trying[:, target == node]).prod(axis=1) for node in target], axis=1)
        np.testing.assert_allclose(found.transmitted, weights @ (trying / struck.clip(1e-30)), atol=slack)


def test_reconstruct_from_the_command_line(command, tmp_path):
    (tmp_path / "e.csv").write_text("source,target,alpha\na,h,0.9\nh,c,0.1\nc,d,0.5\n")
    (tmp_path / "c.csv").write_text("cascade,node,time\nflu,a,0\nflu,c,5\n")
    (tmp_path / "h.txt").write_text("h\n")
    command("reconstruct e.csv c.csv --cascade flu --hidden h.txt --out who.csv")
    table = pd.read_csv("who.csv", index_col="node")
    assert table.loc["h", ["active", "time", "infector"]].tolist() == [1, 1, "a"]
    assert table["infector"].isna().tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    "make", [lambda: dt.Prior(0, 2), lambda: dt.Prior([0.1, 0.2], [1, 2, 3]), lambda: dt.EM(prior="flat")]
)
def test_bad_priors_are_refused(make):
    with pytest.raises(dt.InputError, match="prior"):
        make()


def test_auto_past_its_budget_thins_the_cascades_on_hubs_and_else_takes_dmp(monkeypatch):
    monkeypatch.setattr("dmptorch.fitting.auto._MOST_OPERATIONS", 2000)
    ring, hubs = (dt.Graph.from_networkx(shape) for shape in (nx.cycle_graph(30), nx.wheel_graph(30)))
    on_ring, on_hubs = (
        dt.simulate(dt.SI(graph, 0.2), 4000, 5, sources="one", initial=np.arange(30) % 4 > 0).hide(range(0, 30, 4))
        for graph in (ring, hubs)
    )
    with pytest.warns(dt.FitWarning, match=r"only one cascade in \d+") as caught:
        thinned = dt.fit(dt.SI(hubs), on_hubs)
    stride = int(str(caught[0].message).split()[6].rstrip(","))
    assert torch.equal(thinned.alpha, dt.fit(dt.SI(hubs), on_hubs[::stride], "em").alpha)
    assert dt.fit(dt.SI(ring), on_ring).method == "dmp-likelihood"
    with pytest.warns(dt.FitWarning, match="has hubs"):
        dt.fit(dt.SI(hubs), on_hubs, "dmp-likelihood")
