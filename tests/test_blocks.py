"""Blocks of every kind in one fit, and posteriors that are far from normal, against quadrature and exact curvature."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, stats

import dmptorch as dt
from dmptorch.fitting.blocks.tally import Tally

EDGE = dt.Graph([[0], [1]])
RING = dt.Graph.from_networkx(nx.cycle_graph(6))


def quantiles(grid, log_density, levels):
    weights = np.exp(log_density - log_density.max())
    return np.interp(levels, weights.cumsum() / weights.sum(), grid)


@pytest.mark.parametrize("missed", [0, 1, 5])
def test_a_likelihood_that_is_flat_above_some_value_is_integrated(missed):
    """The receiver is seen once, 30 steps on. The grid is even in the angle, where Jeffreys' prior is flat."""
    seen = dt.Cascades.from_times([[0, 1]] * (40 - missed) + [[0, 31]] * missed, 31).snapshots([0, 30])
    grid = np.sin(np.linspace(0, np.pi / 2, 20_000)[1:-1]) ** 2
    expected = quantiles(grid, stats.binom.logpmf(missed, 40, (1 - grid) ** 30), [0.025, 0.975])
    result = dt.fit(dt.SI(EDGE, tied="all"), seen)
    np.testing.assert_allclose(torch.cat(result.interval()), expected, rtol=0.08)
    drawn = torch.cat([model.alpha.detach() for model in result.sample(1000)])
    assert drawn.mean() == pytest.approx(result.alpha.item(), rel=0.01)


def test_an_edge_that_the_data_bound_only_from_below_has_a_wide_interval():
    graph = dt.Graph(np.stack([np.zeros(20, dtype=int), np.arange(1, 21)]))
    truth = np.append(0.6, np.linspace(0.005, 0.02, 19))
    seen = dt.simulate(dt.SI(graph, truth), 400, 101, sources=[0]).snapshots([0, 100])
    lower, upper = dt.fit(dt.SI(graph), seen).interval()
    assert 0.03 < lower[0] < 0.6 < upper[0]


@pytest.mark.parametrize("is_rate", [False, True])
def test_drawn_causes_have_the_expected_counts(is_rate):
    causes = sparse.csr_array(np.array([[1.0, 1, 0], [0, 2, 1], [0, 0, 1]]))
    tally = Tally(np.ones(3), causes, np.array([40_000.0, 30_000, 100]), np.full(3, is_rate))
    pressures = np.array([0.2, 1.0, 0.05])
    drawn = tally.drawn_counts(pressures, np.random.default_rng(0))
    np.testing.assert_allclose(drawn, tally.expected_counts(pressures), rtol=0.05)
    chance = pressures[0] / 1.2 if is_rate else np.expm1(-0.2) / np.expm1(-1.2)
    assert tally.expected_counts(pressures)[0][0] == pytest.approx(40_000 * chance)


def test_free_couplings_beside_a_regression_as_background_are_covered():
    graph, nodes = dt.Graph.from_networkx(nx.cycle_graph(20)), pd.DataFrame({"x": np.linspace(-1, 1, 20)})
    truth, effects = np.random.default_rng(0).uniform(0.1, 0.5, 40), {"Intercept": -3.5, "x": 1.0}
    outside = dt.Regression("x", nodes=nodes, coefficients=effects)
    seen = dt.simulate(dt.SI(graph, truth, background=outside), 1000, 6, sources="one")
    result = dt.fit(dt.SI(graph, background=dt.Regression("x", nodes=nodes)), seen)
    assert 0.6 < np.mean(((result.alpha.numpy() - truth) / result.stderr.numpy()) ** 2) < 1.5
    table = result.coefficients()
    assert ((table["estimate"] - list(effects.values())).abs() < 3 * table["stderr"]).all()


class PowerLaw(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
        self.power = torch.nn.Parameter(torch.tensor(-1.0, dtype=torch.float64))

    def forward(self, distance):
        return -(-self.level.exp() * distance**self.power).expm1()


def test_a_small_module_has_the_rows_of_the_regression_that_it_equals(tmp_path):
    distance = torch.linspace(1, 4, 12, dtype=torch.float64)
    seen = dt.simulate(dt.SI(RING, 0.5 / distance**1.5), 500, 5, sources="one").hide([0])
    edges = pd.DataFrame(RING.edges, columns=["source", "target"]).assign(d=distance.log().numpy())
    regression, module = (
        dt.fit(dt.SI(RING, couplings), seen, hidden_sources=True)
        for couplings in (dt.Regression("d", edges=edges), dt.Computed(PowerLaw(), distance))
    )
    assert module.coefficients().index.tolist() == ["level", "power"]
    np.testing.assert_allclose(module.coefficients(), regression.coefficients().iloc[:, :4], rtol=0.02)
    torch.testing.assert_close(module.stderr, regression.stderr, rtol=0.05, atol=0)
    module.save(tmp_path / "f")
    for loaded in (dt.load(tmp_path / "f"), dt.load(tmp_path / "f", couplings=module.model.couplings)):
        drawn = torch.stack([model.alpha.detach() for model in loaded.sample(300)])
        torch.testing.assert_close(drawn.std(dim=0), module.stderr, rtol=0.2, atol=0)


def test_the_sensitivity_of_each_kind_of_test_is_a_row():
    """A source is surely active, so its tests are binomial trials of their sensitivity."""
    results = {"swab": [True] * 45 + [False] * 15, "saliva": [True] * 24 + [False] * 36}
    tests = pd.concat(
        pd.DataFrame({"cascade": range(60), "node": 0, "time": 1, "result": own, "kind": kind})
        for kind, own in results.items()
    )
    seen = dt.simulate(dt.SI(EDGE, 0.3), 60, 4, sources=[0]).with_tests(tests, sensitivity="learned")
    table = dt.fit(dt.SI(EDGE, tied="all"), seen).coefficients()
    for kind, own in results.items():
        law = stats.beta(sum(own) + 0.5, 60.5 - sum(own))
        expected = [law.mean(), law.std(), *law.interval(0.95)]
        assert table.loc[f"sensitivity[{kind}]"].tolist()[:4] == pytest.approx(expected, rel=0.01)


def test_the_draws_of_a_vague_background_have_the_mean_of_the_estimate():
    seen = dt.simulate(dt.SI(RING, 0.3), 30, 5, sources="one")
    with pytest.warns(dt.FitWarning, match="only bound it from above"):
        result = dt.fit(dt.SI(RING, tied="all", background=dt.Regression("1")), seen)
    drawn = np.mean([model.background[0].item() for model in result.sample(1000)])
    assert drawn == pytest.approx(result.model.background[0].item(), rel=0.2)
