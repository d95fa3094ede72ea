"""Chains against posteriors that quadrature gives, and what a result says of its parameters."""

import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings
from scipy import stats

import dmptorch as dt
from dmptorch.fitting.uncertainty import quantile_of

TRIANGLE = dt.Graph.from_networkx(nx.complete_graph(3))
RING = dt.Graph.from_networkx(nx.cycle_graph(6))
GRID = (np.arange(30) + 0.5) / 30


def moments(log_density, axes):
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    means = np.array([(weights * axis).sum() for axis in axes])
    return means, np.sqrt([(weights * axis**2).sum() for axis in axes] - means**2)


@pytest.mark.parametrize("process", ["SI", "IC", "contacts"])
def test_chains_give_the_posterior_of_two_types_of_edge(process):
    types = np.arange(6) % 2
    options = {"contacts": np.random.default_rng(0).choice([0, 1, 3], (6, 4))} if process == "contacts" else {}
    model = getattr(dt, process, dt.SI)(TRIANGLE, 0.3, tied=types, **options)
    seen = dt.simulate(model, 8, 5, initial=[0.4] * 3).hide([0])
    axes = np.meshgrid(GRID, GRID)
    alphas = torch.from_numpy(np.stack(axes).reshape(2, -1)[types].T).repeat_interleave(8, dim=0)
    every = dt.collate([seen] * len(GRID) ** 2)
    values = model.log_prob(every, hidden_sources=0.4, alpha_by_cascade=alphas).view(30, 30, 8).sum(dim=2).numpy()
    means, deviations = moments(values + sum(stats.beta(1.5, 3.5).logpdf(axis) for axis in axes), axes)
    result = dt.fit(model, seen, dt.EM(prior=dt.Prior(0.3, 5), draws=20_000), hidden_sources=0.4)
    np.testing.assert_allclose(result.alpha[:2], means, atol=0.006)
    np.testing.assert_allclose(result.stderr[:2], deviations, rtol=0.04)


@pytest.mark.slow
def test_chains_give_the_posterior_of_a_profile():
    graph = dt.Graph([[0], [1]])
    model = dt.DelayedSI(graph, 0.3, profile=[0.5, 1.5])
    seen = dt.simulate(model, 25, 5, sources=[0])
    delay = seen.to_times()[:, 1].numpy()[:, None, None]
    alpha, contrast = np.meshgrid(GRID, np.linspace(-8, 8, 400))  # the roots of the weights are 1 + t and 1 - t
    tilt = 0.7 * contrast / 2**0.5
    first = (1 + tilt) ** 2 / (1 + tilt**2)
    prior = stats.logistic.logpdf(contrast, scale=0.5**0.5)

    def escapes(steps):
        return (1 - alpha) ** (np.minimum(steps, 1) * first + np.maximum(steps - 1, 0) * (2 - first))

    means, deviations = moments(
        np.log(escapes(delay - 1) - (delay < 5) * escapes(delay)).sum(axis=0) + prior, [alpha, first]
    )
    table = dt.fit(
        dt.DelayedSI(graph, tied="all", profile=2), seen, dt.EM(prior=dt.Prior(0.5, 2), draws=4000)
    ).coefficients()
    np.testing.assert_allclose(table.loc[["alpha", "profile[1]"], "estimate"], means, rtol=0.04)
    np.testing.assert_allclose(table.loc[["alpha", "profile[1]"], "stderr"], deviations, rtol=0.06)


def test_chains_in_continuous_time_give_the_posterior_of_a_rate():
    """The time to cross a hidden node has an Erlang distribution."""
    graph = dt.Graph.from_edges([("a", "h"), ("h", "c")], directed=True)
    full = dt.simulate(dt.ContinuousSI(graph, 0.7), 12, 3.0, sources=["a"])
    times, rates = full.to_times()[:, 2:].numpy(), np.linspace(0.005, 4, 400)
    law = stats.gamma(2, scale=1 / rates)
    values = np.where(times < 3, law.logpdf(times), law.logsf(3)).sum(axis=0) + stats.gamma(2, scale=1 / 2).logpdf(
        rates
    )
    means, deviations = moments(values, [rates])
    result = dt.fit(dt.ContinuousSI(graph, tied="all"), full.hide(["h"]), dt.EM(prior=dt.Prior(1, 2), draws=20_000))
    assert [result.alpha[0], result.stderr[0]] == pytest.approx([means[0], deviations[0]], rel=0.03)


def test_a_fit_whose_chains_disagree_says_so(monkeypatch):
    monkeypatch.setattr("dmptorch.fitting.stages.chains._MOST_WORK", 1)
    monkeypatch.setattr("dmptorch.fitting.stages.chains._PATIENCE", 1)
    graph = dt.Graph.from_edges([("a", "h"), ("h", "c")], directed=True)
    seen = dt.simulate(dt.ContinuousSI(graph, [0.3, 3.0]), 2000, 10.0, sources=["a"]).hide(["h"])
    with pytest.warns(dt.ConvergenceWarning, match="have an R-hat of"):
        result = dt.fit(dt.ContinuousSI(graph), seen)
    assert not result.identifiable.any()


def test_far_quantiles_of_draws_are_not_too_near():
    law = stats.beta(3, 20)
    draws = law.rvs((1000, 50), random_state=0)
    assert (quantile_of(draws, 1 - 5e-6, False) > law.ppf(1 - 1e-4)).all()
    assert quantile_of(draws, 0.9, False).mean() == pytest.approx(law.ppf(0.9), rel=0.01)


@pytest.mark.parametrize("method", ["auto", "mle"])
def test_every_coefficient_has_the_spread_of_repeated_fits(method):
    types = ["home", "work"] * 6
    true = dt.DelayedSI(RING, [0.3, 0.1] * 6, profile=[0.5, 1.5], background=0.03)
    tables = []
    for seed in range(24):
        seen = dt.simulate(true, 600, 6, sources="one", seed=seed)
        tables.append(dt.fit(dt.DelayedSI(RING, tied=types, profile=2, background=0.1), seen, method).coefficients())
    assert tables[0].index.tolist() == ["alpha[home]", "alpha[work]", "background", "profile[1]", "profile[2]"]
    estimate, stderr, lower, upper = np.stack(tables).transpose(2, 0, 1)
    truth = [0.3, 0.1, 0.03, 0.5, 1.5]
    assert ((lower < truth) & (truth < upper)).mean() > 0.88
    np.testing.assert_allclose(stderr.mean(axis=0), estimate.std(axis=0, ddof=1), rtol=0.4)


def test_samples_keep_what_the_data_fix_and_the_couplings_leave_open():
    graph = dt.Graph.from_edges([("a", "h"), ("h", "c")], directed=True)
    seen = dt.simulate(dt.IC(graph, 0.6), 300, 3, sources=["a"]).hide(["h"])
    result = dt.fit(dt.IC(graph), seen, dt.EM(draws=2000))
    drawn = torch.stack([model.alpha.detach() for model in result.sample(500, seed=1)])
    assert drawn.prod(dim=1).std() == pytest.approx((0.36 * 0.64 / 300) ** 0.5, rel=0.3)
    torch.testing.assert_close(drawn.std(dim=0), result.stderr, rtol=0.15, atol=0)
    assert (result.stderr > 0.1).all()
    assert torch.equal(result.sample(1, seed=1)[0].alpha, drawn[0])
    with pytest.warns(dt.FitWarning, match="some of the 3,000 models are the same"):
        result.sample(3000)


@pytest.mark.parametrize("cascades", [10, 2000], ids=["chains", "an optimum"])
def test_draws_and_names_are_stored(cascades, tmp_path):
    seen = dt.simulate(dt.SI(RING, 0.3, background=0.02), cascades, 6, sources="one").hide([0])
    result = dt.fit(dt.SI(RING, tied=["x", "y", "z"] * 4, background=np.full(6, 0.1)), seen, freeze=[2])
    result.save(tmp_path / "f")
    loaded = dt.load(tmp_path / "f")
    assert loaded.coefficients().equals(result.coefficients())
    assert loaded.coefficients().loc["alpha[z]"].tolist()[:4] == [0.5, 0, 0.5, 0.5]
    assert torch.equal(loaded.sample(3)[2].background, result.sample(3)[2].background)


def test_without_joint_draws_a_sample_says_so(monkeypatch):
    monkeypatch.setattr("dmptorch.fitting.uncertainty._NUMBERS", 10)
    result = dt.fit(dt.SI(RING), dt.simulate(dt.SI(RING, couplings(RING)), 2000, 5))
    with pytest.warns(dt.FitWarning, match="no joint draws"):
        drawn = torch.stack([model.alpha.detach() for model in result.sample(400)])
    torch.testing.assert_close(drawn.std(dim=0), result.stderr, rtol=0.15, atol=0)


def test_a_pooled_method_gets_its_error_bars_from_the_bootstrap():
    seen = dt.simulate(dt.SIR(RING, 0.3, recovery=0.25), 500, 6, sources="one")
    with pytest.warns(dt.FitWarning, match="no error bars for"):
        assert dt.fit(dt.SIR(RING, tied="all"), seen, "dmp-likelihood").coefficients()["stderr"].isna().all()
    row = dt.fit(dt.SIR(RING, tied="all"), seen, "dmp-likelihood", bootstrap=12).coefficients().loc["recovery"]
    assert abs(row["estimate"] - 0.25) < 4 * row["stderr"] < 0.1


def test_the_bootstrap_of_a_tied_coupling_counts_all_its_edges():
    graph = dt.Graph(np.arange(400).reshape(2, 200))
    seen = dt.simulate(dt.IC(graph, 0.3), 600, 3, sources="one", initial=np.arange(400) < 200)
    stderr = dt.fit(dt.IC(graph, tied="all"), seen, bootstrap=40).stderr[0]
    assert stderr == pytest.approx((0.3 * 0.7 / 600) ** 0.5, rel=0.3)


@pytest.mark.parametrize("option", ["starts", "draws"])
def test_bad_options_are_refused(option):
    with pytest.raises(dt.InputError, match=option):
        dt.EM(**{option: 0})


class Fading(dt.Process):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.fade = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def hazard(self, chance):
        return chance[..., None] * self.fade.sigmoid() ** torch.arange(4)


def test_a_parameter_of_ones_own_process_enters_the_error_bars():
    seen = dt.simulate(Fading(RING, 0.4), 3000, 6, sources="one")
    result = dt.fit(Fading(RING, tied="all"), seen)
    table = result.coefficients()
    model = result.model

    def slope(point):
        model.fade.data.fill_(point[1])
        alpha = point[:1].clone().requires_grad_()
        of_alpha, of_fade = torch.autograd.grad(-model.log_prob(seen, alpha.expand(12)).sum(), [alpha, model.fade])
        return torch.stack([of_alpha[0], of_fade])

    assert len({each.fade.item() for each in result.sample(5)}) == 5
    centre = torch.tensor(table.loc[["alpha", "fade"], "estimate"].to_numpy())
    hessian = torch.stack(
        [(slope(centre + step) - slope(centre - step)) / 2e-5 for step in 1e-5 * torch.eye(2).double()]
    )
    np.testing.assert_allclose(table["stderr"], hessian.inverse().diagonal().sqrt(), rtol=0.08)
