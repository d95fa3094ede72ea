"""The bootstrap of a few cascades on a graph of separate groups, against closed forms and replicated studies."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt
from dmptorch.data.cascades import as_cascades
from dmptorch.data.graph import topology_of
from dmptorch.models.base import aligned
from dmptorch.models.replication import Replica


def households(sizes):
    return dt.Graph.from_networkx(nx.disjoint_union_all([nx.complete_graph(size) for size in sizes]))


def first_members(graph):
    return np.unique(topology_of(graph).component, return_index=True)[1].tolist()


def pairs(count):
    """Node `i` can infect node `count + i`."""
    return dt.Graph(np.arange(2 * count).reshape(2, count))


def study(model, cascades=1, horizon=3, seed=0):
    return dt.simulate(model, cascades, horizon, sources=first_members(model.graph), seed=seed)


def binomial_stderr(chance, trials):
    return float(chance * (1 - chance) / trials) ** 0.5


def logistic(features):
    network = torch.nn.Sequential(torch.nn.Linear(features.shape[1], 1, bias=False), torch.nn.Sigmoid()).double()
    torch.nn.init.zeros_(network[0].weight)
    return dt.Computed(network, features.double())


@pytest.mark.parametrize("method", ["auto", "mle", "hts", "dmp", "dmp-likelihood"])
def test_a_tied_coupling_in_one_cascade_has_the_binomial_error(method):
    graph = pairs(300)
    result = dt.fit(dt.IC(graph, tied="all"), study(dt.IC(graph, 0.3)), method, bootstrap=60)
    assert result.stderr[0] == pytest.approx(binomial_stderr(result.alpha[0], 300), rel=0.25)
    assert "the bootstrap resampled the graph's 300 separate groups" in result.notes


@pytest.mark.parametrize("method", ["auto", "mle", "dmp-likelihood"])
def test_a_regression_on_nodes_has_the_error_of_a_log_odds_ratio(method):
    graph = pairs(400)
    people = pd.DataFrame({"child": np.arange(800) % 2})
    seen = study(dt.IC(graph, np.tile([0.3, 0.6], 200)))
    model = dt.IC(graph, dt.Regression("target_child", nodes=people, link="logit"))
    row = dt.fit(model, seen, method, bootstrap=60).coefficients().loc["target_child"]
    cells = np.bincount(2 * people["child"][400:] + (seen.to_times()[0, 400:] == 1).numpy())
    assert row["stderr"] == pytest.approx((1 / cells).sum() ** 0.5, rel=0.25)


@pytest.mark.parametrize("method", ["auto", "mle", "dmp"])
def test_a_module_has_the_binomial_error_on_each_kind_of_edge(method):
    graph = pairs(500)
    kind = (torch.arange(500) >= 100).long()
    model = dt.IC(graph, logistic(torch.eye(2)[kind]))
    result = dt.fit(model, study(dt.IC(graph, 0.3 + 0.3 * kind)), method, bootstrap=60)
    assert result.stderr[0] == pytest.approx(binomial_stderr(result.alpha[0], 100), rel=0.25)
    assert result.stderr[-1] == pytest.approx(binomial_stderr(result.alpha[-1], 400), rel=0.25)


def test_errors_match_the_spread_over_studies_of_households_that_differ():
    graph = households([3, 4, 5] * 40)
    household = topology_of(graph).component[topology_of(graph).source]

    def fit(seed, **options):
        alpha = np.random.default_rng(seed).choice([0.02, 0.4], 120)[household]
        seen = dt.simulate(dt.SI(graph, alpha, background=0.03), 1, 6, sources=first_members(graph)[::2], seed=seed)
        return dt.fit(dt.SI(graph, tied="all", background=0.02), seen, "mle", **options).coefficients()

    spread = np.std([fit(seed)["estimate"] for seed in range(180)], axis=0, ddof=1)
    stderr = np.mean([fit(seed, bootstrap=20)["stderr"] for seed in range(6)], axis=0)
    assert stderr == pytest.approx(spread, rel=0.25)


def test_few_groups_draw_among_their_own_cascades():
    """With two cascades, drawing two would give 0.71 of the error."""
    graph = dt.Graph.from_edges([(hub, 15 + 40 * hub + leaf) for hub in range(15) for leaf in range(40)], directed=True)
    model = dt.IC(graph, tied="all")
    results = [dt.fit(model, study(dt.IC(graph, 0.3), 2, seed=seed), "mle", bootstrap=30) for seed in range(6)]
    assert np.mean([each.stderr[0] for each in results]) == pytest.approx(binomial_stderr(0.3, 1200), rel=0.18)
    assert "the bootstrap resampled the cascades within each of the graph's 15 separate groups" in results[0].notes


def test_a_frozen_type_stays_and_a_rare_type_is_pointed_out():
    graph = pairs(102)
    model = dt.IC(graph, 0.4, tied=["rare"] * 2 + ["fixed"] * 20 + ["usual"] * 80)
    with pytest.warns(dt.FitWarning, match="1 of the couplings rest on under 20 .* on only 2"):
        result = dt.fit(model, study(model), "mle", freeze=range(2, 22), bootstrap=60)
    assert result.stderr[2] == 0
    assert [each.alpha[2].item() for each in result.sample(60)] == pytest.approx([0.4] * 60)
    assert result.stderr[-1] == pytest.approx(binomial_stderr(result.alpha[-1], 80), rel=0.25)


@pytest.mark.parametrize("observed", ["recoveries", "hidden", "tests", "calendar", "continuous"])
def test_a_replica_has_the_likelihood_of_the_groups_that_it_copies(observed):
    rng = np.random.default_rng(0)
    ends = households([2, 3, 3, 2]).edge_index.numpy()
    graph = dt.Graph(rng.permutation(10)[ends][:, rng.permutation(16)])
    alpha, recovery, background = (rng.uniform(0.1, 0.5, size) for size in (16, 10, 10))
    contacts = dt.Contacts(graph, rng.integers(16, size=60), rng.integers(5, size=60))
    model = dt.SIR(graph, alpha, recovery=recovery, background=background)
    if observed == "calendar":
        model = dt.SI(graph, alpha, background=background, contacts=contacts)
    if observed == "continuous":
        model = dt.ContinuousSI(graph, alpha, background=background)
    seen = study(model, 2, 4)
    if observed == "hidden":
        seen = seen.hide(sorted(set(range(10)) - set(first_members(graph)))[:2])
    if observed == "tests":
        seen = seen.without_recoveries().with_tests(seen.draw_tests(0.5, 0.9, 0.9), 0.9, 0.9)
    replica = Replica(topology_of(graph), np.array([2, 0, 3, 1, 1, 3, 0, 2]))
    copied = as_cascades(replica.data(aligned(model, seen), np.array([[0] * 4 + [1] * 4, [1] * 4 + [0] * 4])))
    total = model.log_prob(seen, hidden_sources=False).sum().item()
    assert replica.model(model).log_prob(copied, hidden_sources=False).tolist() == pytest.approx([total, total])


class Weighted(dt.Process):
    def __init__(self, graph):
        super().__init__(graph, tied="all")
        self.register_buffer("weight", torch.linspace(0.5, 1, graph.num_edges))

    def hazard(self, chance):
        return (chance * self.weight[:, None])[..., None]


MANY = households([3] * 30)
VARYING = dt.Regression("1", varying="source")


@pytest.mark.parametrize(
    ("model", "cascades", "message"),
    [
        (dt.SI(households([5]), tied="all"), 19, "needs 20 independent units, and the cascades number only 19;"),
        (dt.SI(households([3] * 19), tied="all"), 1, "separate groups with an event 19;"),
        (dt.SI(households([3] * 4), tied="all"), 4, "pairs of a cascade and a separate group with an event 16;"),
        (dt.SI(households([40] + [2] * 25), tied="all"), 1, "26, so unequal in size that they count as 5;"),
        (dt.SI(MANY), 1, "only 1; .* share no couplings, so tie them"),
        (dt.SI(MANY, tied=True), 3, "only 3; .* share no couplings"),
        (dt.SI(MANY, tied="all", background=np.full(90, 0.1)), 1, "share no background rates"),
        (dt.SI(MANY, VARYING), 1, "the model has random effects"),
        (Weighted(MANY), 1, "Weighted.weight has a value for each edge or node"),
    ],
)
def test_a_refusal_names_the_count_and_the_remedy(model, cascades, message):
    with pytest.raises(dt.InputError, match=f"{message}.*use the method 'em'"):
        dt.fit(model, study(model, cascades), bootstrap=5)


def test_groups_without_an_event_are_not_counted():
    model = dt.SI(MANY, tied="all")
    with pytest.raises(dt.InputError, match="separate groups with an event 3;"):
        dt.fit(model, dt.simulate(model, 1, 3, sources=[0, 3, 6]), bootstrap=5)


def test_cascades_of_different_lengths_are_not_exchanged():
    model = dt.SI(households([3] * 12), tied="all")
    with pytest.raises(dt.InputError, match="only 2, and the separate groups with an event 12;"):
        dt.fit(model, study(model, 2, 4).truncate([3, 4]), bootstrap=5)


def test_groups_that_share_one_source_are_not_independent():
    model = dt.SI(MANY, tied="all", background=0.1)
    with pytest.raises(dt.InputError, match="share each cascade's unknown start"):
        dt.fit(model, dt.simulate(model, 1, 5, sources=[0]).hide([0]), hidden_sources="one", bootstrap=5)
