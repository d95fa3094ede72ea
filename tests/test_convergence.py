"""The diagnostics of chains, and what a result shows of them."""

import networkx as nx
import numpy as np
import pytest
from scipy import signal

import dmptorch as dt
from dmptorch.fitting.convergence import Convergence, Many, Rows, effective_size, r_hat

RING = dt.Graph.from_networkx(nx.cycle_graph(6))


def autoregressive(correlation, shape):
    return signal.lfilter([1], [1, -correlation], np.random.default_rng(0).standard_normal(shape), axis=1)


def test_the_effective_size_is_that_of_an_autoregression():
    assert effective_size(autoregressive(0.8, (4, 4000, 5))).mean() == pytest.approx(16_000 * 0.2 / 1.8, rel=0.15)


def test_chains_that_never_move_have_not_converged():
    stuck = np.broadcast_to(np.arange(4.0)[:, None, None], (4, 500, 1))
    assert "'alpha' has an R-hat" in Rows.of(["alpha"], stuck).faults[0]


def test_chains_that_differ_only_in_spread_have_not_converged():
    draws = autoregressive(0, (4, 1000, 1))
    assert not Rows.of(["alpha"], draws).faults
    draws[0] *= 3
    assert r_hat(draws) > 1.05


@pytest.mark.parametrize(("apart", "has_converged"), [(0, True), (8, True), (12, False)])
def test_one_in_a_hundred_of_many_values_may_be_unmixed(apart, has_converged):
    draws = autoregressive(0.3, (4, 100, 1000))
    draws[0, :, :apart] += 3
    found = Many.of(draws)
    assert np.flatnonzero(found.unmixed).tolist() == list(range(apart))
    assert (not found.faults("couplings")) == has_converged


@pytest.mark.parametrize(("correlation", "is_near"), [(0.9, True), (0.995, False)])
def test_chains_are_near_if_four_times_their_length_converges(correlation, is_near):
    draws = autoregressive(correlation, (4, 4000, 1))
    short, long = (Convergence(Rows.of(["alpha"], draws[:, :length]), {}) for length in (1000, 4000))
    assert short.faults
    assert short.is_near == is_near == (not long.faults)


def test_a_result_keeps_its_chains_and_their_diagnostics(tmp_path):
    seen = dt.simulate(dt.SI(RING, 0.3, background=0.03), 40, 6, sources="one").hide([0])
    model = dt.SI(RING, tied=["x", "y"] * 6, background=0.1)
    dt.fit(model, seen, dt.EM(draws=1), hidden_sources=True).save(tmp_path / "f")
    result = dt.load(tmp_path / "f")
    chains, table = result.chains, result.coefficients()
    assert set(chains) == {"alpha", "alpha[x]", "alpha[y]", "background"}
    assert chains["alpha"].shape == (4, chains["background"].shape[1], 12)
    np.testing.assert_allclose(chains["alpha"].mean(axis=(0, 1)), result.alpha, rtol=1e-5)
    np.testing.assert_allclose(chains["alpha"].std(axis=(0, 1)), result.stderr, rtol=1e-5)
    assert table.loc["background", "r_hat"] == r_hat(chains["background"][..., None])
    assert (table["r_hat"] < 1.01).all()
    assert (table["ess"] >= 400).all()


def test_a_fit_without_chains_has_none():
    result = dt.fit(dt.SI(RING, tied="all"), dt.simulate(dt.SI(RING, 0.3), 200, 5))
    assert result.chains is None
    assert "r_hat" not in result.coefficients()


def test_divergences_are_reported(monkeypatch):
    monkeypatch.setattr("dmptorch.fitting.stages.hamiltonian._DIVERGED", -1.0)
    monkeypatch.setattr("dmptorch.fitting.stages.chains._MOST_WORK", 1)
    monkeypatch.setattr("dmptorch.fitting.stages.chains._PATIENCE", 1)
    with pytest.warns(dt.ConvergenceWarning, match="of their trajectories diverged"):
        dt.fit(dt.SI(RING, dt.Regression("1")), dt.simulate(dt.SI(RING, 0.3), 50, 5), dt.EM(draws=1))
