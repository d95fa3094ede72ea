"""Priors that a user states by row, against closed forms and quadrature."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch import distributions as laws

import dmptorch as dt

EDGE = dt.Graph([[0], [1]])
RING = dt.Graph.from_networkx(nx.cycle_graph(6))


def trials(hits, count):
    """One try of the edge in each cascade."""
    return dt.Cascades.from_times([[0, 1]] * hits + [[0, 2]] * (count - hits), 2)


def moments(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (laws.Beta(2.0, 18.0), stats.beta(2, 18)),
        (laws.Uniform(0.1, 0.4), stats.uniform(0.1, 0.3)),
        (laws.Normal(0.0, 0.1), stats.norm(0, 0.1)),
        (laws.LogNormal(-2.0, 0.5), stats.lognorm(0.5, scale=np.exp(-2))),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_prior_on_a_coupling_gives_the_posterior_of_quadrature(prior, reference):
    grid = np.linspace(1e-4, 1 - 1e-4, 5000)
    mean, deviation = moments(grid, stats.binom.logpmf(5, 12, grid) + reference.logpdf(grid))
    result = dt.fit(dt.SI(EDGE, tied="all"), trials(5, 12), priors={"alpha": prior})
    row = result.coefficients().loc["alpha"]
    assert row["estimate"] == pytest.approx(mean, abs=0.15 * deviation)
    assert row["stderr"] == pytest.approx(deviation, rel=0.1)
    assert result.stderr.item() == pytest.approx(row["stderr"])


def test_a_prior_on_a_coefficient_gives_the_posterior_of_quadrature():
    grid = np.linspace(-6, 3, 5000)
    mean, deviation = moments(
        grid, stats.binom.logpmf(9, 30, -np.expm1(-np.exp(grid))) + stats.norm.logpdf(grid, -2, 0.3)
    )
    model = dt.SI(EDGE, dt.Regression("1"))
    row = dt.fit(model, trials(9, 30), priors={"Intercept": laws.Normal(-2.0, 0.3)}).coefficients().loc["Intercept"]
    assert row[["estimate", "stderr"]].tolist() == pytest.approx([mean, deviation], rel=0.05)


def test_a_number_fixes_its_row_as_freezing_does():
    seen = dt.simulate(dt.SIR(RING, 0.3, recovery=0.4), 300, 6, sources="one").without_recoveries()
    frozen = dt.SIR(RING, tied="all", recovery=0.2)
    frozen.recoveries.requires_grad_(False)
    result = dt.fit(dt.SIR(RING, tied="all"), seen, priors={"recovery": 0.2})
    assert result.coefficients().loc["recovery"].tolist()[:4] == pytest.approx([0.2, 0, 0.2, 0.2], abs=1e-7)
    assert result.alpha[0] == pytest.approx(dt.fit(frozen, seen).alpha[0].item(), abs=0.1 * result.stderr[0].item())


def test_a_fixed_coefficient_is_an_offset():
    nodes = pd.DataFrame({"x": [0.0, 1, 0, 1, 0, 1]})
    seen = dt.simulate(dt.SI(RING, 0.2), 400, 4, sources="one")
    result = dt.fit(dt.SI(RING, dt.Regression("target_x", nodes=nodes)), seen, priors={"target_x": 0})
    assert result.coefficients().loc["target_x", ["estimate", "stderr"]].tolist() == [0, 0]
    tied = dt.fit(dt.SI(RING, tied="all"), seen)
    torch.testing.assert_close(result.alpha, tied.alpha, rtol=0.005, atol=0)
    torch.testing.assert_close(result.stderr, tied.stderr, rtol=0.03, atol=0)


def test_an_offset_far_from_0_is_made_up_for_by_the_intercept():
    nodes = pd.DataFrame({"x": np.linspace(11, 12, 6)})
    truth = dt.SI(RING, dt.Regression("target_x", nodes=nodes, coefficients={"Intercept": -13, "target_x": 1}))
    seen = dt.simulate(truth, 400, 4, sources="one")
    result = dt.fit(dt.SI(RING, dt.Regression("target_x", nodes=nodes)), seen, priors={"target_x": 1})
    assert ((result.alpha - truth.alpha).abs() < 3 * result.stderr).all()


def test_priors_that_cannot_hold_are_refused():
    with pytest.raises(dt.InputError, match="both freeze and priors name 'alpha'"):
        dt.fit(dt.SI(EDGE, tied="all"), trials(5, 12), freeze=[0], priors={"alpha": 0.2})
    with pytest.raises(dt.InputError, match="or a bootstrap"):
        dt.fit(dt.SI(EDGE, tied="all"), trials(5, 40), bootstrap=10, priors={"alpha": 0.2})
    with pytest.raises(dt.InputError, match=r"fixes 'latent\[sd\]' at 0, which no learned law"):
        dt.fit(dt.SEIR(EDGE, tied="all", latent=2.0), dt.Cascades.from_times([[0, 4]], 6), priors={"latent[sd]": 0})


def test_one_type_of_edge_can_be_fixed_while_the_other_is_learned():
    seen = dt.simulate(dt.SI(RING, [0.3, 0.1] * 6), 500, 5, sources="one")
    result = dt.fit(dt.SI(RING, tied=["home", "work"] * 6), seen, priors={"alpha[work]": 0.1})
    assert result.alpha[1] == pytest.approx(0.1)
    assert result.stderr[1] == 0
    assert abs(result.alpha[0] - 0.3) < 3 * result.stderr[0] < 0.05


@pytest.mark.parametrize("prior", [3.0, laws.Normal(3.0, 0.01)], ids=["fixed", "narrow"])
def test_the_mean_of_a_duration_takes_a_prior(prior):
    seen = dt.simulate(dt.SEIR(EDGE, 0.6, latent=2.0, infectious=[1]), 100, 10, sources=[0]).without_recoveries()
    model = dt.SEIR(EDGE, tied="all", latent=2.0, infectious=[1])
    table = dt.fit(model, seen, dt.EM(refine=False), priors={"latent[mean]": prior}).coefficients()
    assert table.loc["latent[mean]", "estimate"] == pytest.approx(3.0, abs=0.02)
    assert table.loc["latent[mean]", "stderr"] < 0.012 < table.loc["latent[sd]", "stderr"]


def test_the_last_of_two_shares_is_the_complement_of_the_first():
    seen = dt.simulate(dt.Threshold(RING, 0.5, thresholds=[0.6, 0.4]), 100, 5, initial=[0.3] * 6)
    result = dt.fit(dt.Threshold(RING, tied="all", thresholds=2), seen, priors={"threshold[2]": 0.3})
    assert result.model.thresholds.tolist() == pytest.approx([0.7, 0.3])


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"alfa": 0.1}, "'alfa', which is no row .* choose from 'alpha'"),
        ({"alpha": 1.5}, "fixes 'alpha' at 1.5; give a number from 0 to 1"),
        ({"alpha": "flat"}, "the prior of 'alpha' is 'flat'"),
        ({"alpha": laws.Poisson(1.0)}, "continuous distribution of one number"),
        ({"alpha": laws.Beta(torch.ones(2), torch.ones(2))}, "continuous distribution of one number"),
        ({"alpha": laws.Uniform(2.0, 3.0)}, "mass between 0 and 1"),
        ({"alpha": 0}, "about 5 of the cascades' trials are impossible"),
        ({"alpha": 1}, "about 7 of the cascades' trials are impossible"),
        ({"alpha": laws.TransformedDistribution(laws.Beta(2.0, 2.0), laws.AffineTransform(0, 0.3))}, "declares its"),
        ([0.1], "give a dict"),
    ],
)
@pytest.mark.parametrize("torch_checks", [True, False])
def test_bad_priors_are_refused(priors, message, torch_checks, monkeypatch):
    monkeypatch.setattr(laws.Distribution, "_validate_args", torch_checks)  # which importing torch's compiler turns off
    with pytest.raises(dt.InputError, match=message):
        dt.fit(dt.SI(EDGE, tied="all"), trials(5, 12), priors=priors)


def test_other_methods_refuse_priors_and_do_not_ignore_them():
    with pytest.raises(dt.InputError, match="priors need the method 'em'"):
        dt.fit(dt.SI(EDGE, tied="all"), trials(5, 12), "mle", priors={"alpha": 0.2})


def test_a_checkpoint_of_other_priors_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "c", "checkpoint_every": 0, "resume": True}
    dt.fit(dt.SI(EDGE, tied="all"), trials(5, 12), priors={"alpha": laws.Beta(2.0, 3.0)}, **options)
    with pytest.raises(dt.InputError, match="from a fit with other"):
        dt.fit(dt.SI(EDGE, tied="all"), trials(5, 12), priors={"alpha": laws.Beta(2.0, 4.0)}, **options)
