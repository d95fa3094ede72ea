"""The engines over components, against the enumeration of all histories."""

from functools import cache
from typing import NamedTuple

import course_oracle as oracle
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_frequencies, couplings

import dmptorch as dt
from dmptorch.analysis.outbreak import Outbreaks
from dmptorch.inference.components.exact import Blocks, Exact
from dmptorch.inference.components.particles import ParticleFilter
from dmptorch.inference.components.propagation import BeliefPropagation
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.components.wavefronts import wavefronts
from dmptorch.inference.engines.fused import PRECISE
from dmptorch.inference.posterior import Query
from dmptorch.kernels.automata.tally import ERROR, VALUE
from dmptorch.models.base import aligned

END = 5
GRAPHS = {
    "tree": dt.Graph([[0, 1, 1, 2, 1], [1, 0, 2, 1, 3]]),
    "loops": dt.Graph([[0, 1, 1, 2, 2, 0, 2, 3, 3], [1, 0, 2, 1, 0, 2, 3, 2, 0]]),
}
PROCESSES = ("sir", "seir", "si", "delayed", "sir-contacts", "seir-steps", "threshold", "threshold-contacts", "rumour")
OBSERVATIONS = ("tests", "times", "recoveries", "reports")
TESTS = [(0, 1, "negative"), (2, 2, "positive"), (3, 4, "positive"), (3, 4, "negative"), (1, 0, "negative")]
DELAY, REPORTED, SOURCE, START = [0.2, 0.5, 0.3], 0.7, 0.15, 3
THRESHOLDS = [0.5, 0.3, 0.2]


def process(name, graph, backend="auto", alpha=None, background=0.03):
    """A model, and its law for the oracle."""
    alpha = couplings(graph, 1, 0.2, 0.7) if alpha is None else alpha
    law = oracle.Law(graph.edge_index.T.tolist(), lambda edge, step, age: alpha[edge], background=background or 0)
    options = {"backend": backend, "background": background}
    if name == "si":
        return dt.SI(graph, alpha, **options), law
    if name == "delayed":
        profile = [0.5, 2.0, 0.5]
        law = law._replace(hazard=lambda edge, step, age: 1 - (1 - alpha[edge]) ** profile[min(age, 3) - 1])
        return dt.DelayedSI(graph, alpha, profile=profile, **options), law
    rng = np.random.default_rng(0)
    if name.endswith("contacts"):
        tries = rng.integers(0, 3, (graph.num_edges, 12))
        options["contacts"] = dt.Contacts(graph, *np.nonzero(tries), tries[tries > 0], num_steps=12)
        law = law._replace(hazard=lambda edge, step, age: 1 - (1 - alpha[edge]) ** tries[edge, START + step])
    if name == "seir-steps":
        by_step = alpha[:, None] * rng.uniform(0.3, 1, (graph.num_edges, 3))
        alpha, law = by_step, law._replace(hazard=lambda edge, step, age: by_step[edge, min(step, 3) - 1])
    if name.startswith("threshold"):
        return dt.Threshold(graph, alpha, thresholds=THRESHOLDS, **options), law._replace(thresholds=THRESHOLDS)
    if name == "rumour":
        return dt.Rumour(graph, alpha, stifling=0.35, **options), law._replace(stifling=0.35)
    if name.startswith("sir"):
        return dt.SIR(graph, alpha, recovery=0.3, **options), law._replace(infectious=oracle.geometric(0.3, 9))
    durations = {"latent": [0.7, 0.3], "infectious": [0.2, 0.0, 0.8]}
    return dt.SEIR(graph, alpha, **durations, **options), law._replace(**durations)


@cache
def all_histories(name, graph, end=END, background=0.03):
    return oracle.enumerate_histories(process(name, GRAPHS[graph], background=background)[1], 4, end, SOURCE)


class Case(NamedTuple):
    seen: dt.Cascades
    histories: np.ndarray
    weight: np.ndarray
    carried: np.ndarray


def case(name, graph, observation, end=END, background=0.03):
    """Something seen in the first `END` steps, and the weight of each history with it."""
    histories, weight, carried = all_histories(name, graph, end, background)
    time, _, recovery = histories.clip(max=END).transpose(2, 0, 1)
    frame = pd.DataFrame(TESTS, columns=["node", "time", "result"])
    weight = weight * oracle.likelihood_of_tests(histories, END, TESTS, 0.85, 0.95)
    if observation == "tests":
        seen = dt.Cascades.from_tests(frame, END, range(4), 0.85, 0.95)
    elif observation == "reports":
        seen = dt.Cascades.from_times([[0, END, 4, 3]], END).assume_reporting(DELAY, REPORTED)
        weight = weight * oracle.likelihood_of_reports(time, [0, END, 4, 3], END, DELAY, REPORTED)
        weight = weight / SOURCE / (1 - SOURCE) ** 3
    else:
        seen = dt.Cascades.from_times([[0, END, 3, END]], END).hide([1])
        weight = weight * (time[:, [0, 2, 3]] == [0, 3, END]).all(axis=1) / SOURCE / (1 - SOURCE) ** 2
    if observation == "recoveries" and ("ir" in name or name == "rumour"):
        seen = seen.with_recoveries(dt.Cascades.from_times([[4, END, END, END]], END).hide([1, 2]))
        weight = weight * (recovery[:, 0] == 4)
    seen = seen if observation == "tests" else seen.with_tests(frame, 0.85, 0.95)
    return Case(seen.starting_at(START), histories, weight, carried)


def state_chances(histories, weight, names):
    states = oracle.states_of(histories, END)
    return np.stack([np.tensordot(weight, states == "SEIR".index(name), 1) for name in names], axis=-1) / weight.sum()


@pytest.mark.parametrize("observation", OBSERVATIONS)
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", PROCESSES)
def test_the_likelihood_and_the_posterior_equal_enumeration(name, graph, observation):
    model, _ = process(name, GRAPHS[graph])
    seen, histories, weight, carried = case(name, graph, observation)
    assert model.log_prob(seen, hidden_sources=SOURCE).item() == pytest.approx(np.log(weight.sum()), abs=1e-10)
    found = dt.reconstruct(model, seen, 0, hidden_sources=SOURCE)
    assert found.notes == ()
    np.testing.assert_allclose(found.states, state_chances(histories, weight, found.state_names), atol=1e-10)
    np.testing.assert_allclose(found.sources, weight @ (histories[..., 0] == 0) / weight.sum(), atol=1e-10)
    np.testing.assert_allclose(found.transmitted, weight @ carried / weight.sum(), atol=1e-10)


@pytest.mark.parametrize(("graph", "backend"), [("tree", "fused"), ("tree", "scatter"), ("loops", "fused")])
@pytest.mark.parametrize("name", [*PROCESSES, "learned"])
def test_the_gradient_is_the_slope_of_the_value(name, graph, backend):
    if name == "learned":
        model = dt.SEIR(GRAPHS[graph], 0.4, backend=backend, latent=1.3, infectious=1.5, background=0.03)
    else:
        model, _ = process(name, GRAPHS[graph], backend)
    seen = [case("seir" if name == "learned" else name, graph, observation).seen for observation in OBSERVATIONS]
    weights = torch.tensor([1.0, 0.5, 2.0, -1.0], dtype=torch.float64)

    def value():
        return model.log_prob(seen, hidden_sources=SOURCE) @ weights

    if name != "learned":
        exact = [np.log(case(name, graph, observation).weight.sum()) for observation in OBSERVATIONS]
        assert value().item() == pytest.approx(exact @ weights.numpy(), abs=1e-8)
    value().backward()
    for parameter in model.parameters():
        step = 1e-5 * torch.randn(parameter.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        with torch.no_grad():
            parameter += step
            above = value()
            parameter -= 2 * step
            below = value()
            parameter += step
        assert (above - below).item() / 2 == pytest.approx((parameter.grad * step).sum().item(), rel=1e-5, abs=1e-12)


def plan_of(model, seen):
    outbreaks = Outbreaks(model, aligned(model, seen), SOURCE, seed=0)
    return outbreaks.draft.components, outbreaks.dynamics


@pytest.mark.parametrize("observation", OBSERVATIONS)
@pytest.mark.parametrize("name", PROCESSES)
def test_belief_propagation_equals_the_exact_engine_on_a_tree(name, observation):
    components, dynamics = plan_of(process(name, GRAPHS["tree"])[0], case(name, "tree", observation).seen)
    engines = (
        Exact(Blocks.of(components), components.possible),
        BeliefPropagation(components, components.possible, PRECISE),
    )
    for query in (Query(), Query(states=True)):
        exact, found = (engine.infer(dynamics, query) for engine in engines)
        assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-11)
        if query.states:
            torch.testing.assert_close(found.states, exact.states, atol=1e-11, rtol=0)
        else:
            torch.testing.assert_close(found.score(dynamics), exact.score(dynamics), atol=1e-9, rtol=0, equal_nan=True)


@pytest.mark.parametrize("causes", [False, True])
@pytest.mark.parametrize(
    ("name", "observation"),
    [
        ("sir-contacts", "tests"),
        ("sir-contacts", "recoveries"),
        ("seir", "reports"),
        ("delayed", "tests"),
        ("threshold-contacts", "tests"),
        ("rumour", "tests"),
    ],
)
def test_sampling_is_unbiased_on_loops(name, observation, causes):
    components, dynamics = plan_of(process(name, GRAPHS["loops"])[0], case(name, "loops", observation).seen)
    exact = Exact(Blocks.of(components), components.possible).infer(dynamics, Query(states=True))
    sampler = PathSampler(components, components.possible, chains=8)
    found = sampler.infer(dynamics, Query(states=True, key=np.uint64(0), sweeps=6000, causes=causes))
    torch.testing.assert_close(found.states, exact.states, atol=0.015, rtol=0)
    torch.testing.assert_close(found.counts, exact.counts, atol=0.03, rtol=0.02)


@pytest.mark.parametrize("name", PROCESSES)
def test_the_particle_filter_finds_the_likelihood_within_its_error(name):
    seen, _, weight, _ = case(name, "loops", "tests")
    components, dynamics = plan_of(process(name, GRAPHS["loops"])[0], seen)
    simulator, misses = ParticleFilter(components, components.hashes), []
    for seed in range(30):
        given = components.possible, np.array([1e6]), 500.0, 0.0, np.uint64(seed), components.histories(0)
        (found,) = simulator.estimate(dynamics, *given)
        misses.append((found[VALUE] - np.log(weight.sum())) / found[ERROR])
    assert abs(np.mean(misses)) < 0.7
    assert 0.5 < np.std(misses) < 1.5


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", ["sir-contacts", "seir", "si", "threshold", "rumour"])
def test_histories_have_the_joint_posterior_and_valid_trees(name, graph):
    model, _ = process(name, GRAPHS[graph], background=None)
    seen, histories, weight, _ = case(name, graph, "tests", background=None)
    drawn = dt.reconstruct(model, seen, 0, hidden_sources=SOURCE).sample(4000)
    courses = np.array([[each.times, each.onsets, each.recoveries] for each in drawn]).transpose(0, 2, 1)
    for one, two in ((0, 2), (1, 3), (2, 3)):
        pairs = [each[:, one, 0] * (END + 1) + each[:, two, 0] for each in (courses, histories)]
        expected = np.bincount(pairs[1], weight, (END + 1) ** 2) / weight.sum()
        assert_frequencies(np.bincount(pairs[0], minlength=len(expected)) / len(drawn), expected, len(drawn))
    assert_frequencies(
        state_chances(courses, np.ones(len(drawn)), "SEIR"), state_chances(histories, weight, "SEIR"), 4000
    )
    for history in drawn[:200]:
        for node, infector in enumerate(history.infectors.tolist()):
            assert (infector >= 0) == (0 < history.times[node] < END)
            assert infector < 0 or history.onsets[infector] < history.times[node] <= history.recoveries[infector]
        assert set(history.to_networkx().edges) <= set(model.graph.edges)
        assert len(history.to_frame()) == len(history.to_networkx())


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", ["sir", "seir", "si", "threshold", "rumour"])
def test_one_source_is_the_mixture_over_its_candidates(name, graph):
    model, _ = process(name, GRAPHS[graph], background=None)
    seen, histories, weight, _ = case(name, graph, "tests", background=None)
    weight = weight * ((histories[..., 0] == 0).sum(axis=1) == 1) / (4 * SOURCE * (1 - SOURCE) ** 3)
    assert model.log_prob(seen, hidden_sources="one").item() == pytest.approx(np.log(weight.sum()))
    found = dt.reconstruct(model, seen, 0, hidden_sources="one")
    np.testing.assert_allclose(found.states, state_chances(histories, weight, found.state_names), atol=1e-9)
    sources = np.array([each.times == 0 for each in found.sample(1000)])
    assert (sources.sum(axis=1) == 1).all()
    assert_frequencies(sources.mean(axis=0), found.sources, 1000)
    alpha = model.alpha.detach().requires_grad_()
    assert torch.autograd.gradcheck(lambda alpha: model.log_prob(seen, alpha, "one"), alpha, fast_mode=True)


@pytest.mark.parametrize(
    ("name", "observation"),
    [
        ("seir-steps", "reports"),
        ("seir-steps", "tests"),
        ("sir-contacts", "recoveries"),
        ("delayed", "times"),
        ("threshold", "times"),
        ("rumour", "times"),
    ],
)
def test_a_forecast_equals_enumeration_over_a_longer_horizon(name, observation):
    model, _ = process(name, GRAPHS["loops"])
    seen, histories, weight, _ = case(name, "loops", observation, END + 1 + (name == "delayed"))
    steps = 1 + (name == "delayed")
    found = dt.forecast(model, seen, steps, hidden_sources=SOURCE)
    for chances, end in ((found.present, END), (found.active, END + steps)):
        np.testing.assert_allclose(chances[0], weight @ (histories[..., 0] < end) / weight.sum(), atol=1e-10)
    sizes = np.bincount((histories[..., 0] < END + steps).sum(axis=1), weight, 5) / weight.sum()
    simulated = found.sizes[0, -1].numpy()
    assert_frequencies(np.bincount(simulated, minlength=5) / len(simulated), sizes, 2000)  # draws of the present


@pytest.mark.parametrize("name", PROCESSES)
def test_simulation_and_dmp_equal_enumeration(name):
    model, _ = process(name, GRAPHS["tree"])
    histories, weight, _ = all_histories(name, "tree")
    initial, start = torch.full((4,), SOURCE, dtype=torch.float64), {"start": START} if "contacts" in name else {}
    expected = np.stack([np.bincount(column, weight, END + 1) for column in histories[..., 0].T])
    for backend in ("auto", "scatter"):
        model.backend = backend
        np.testing.assert_allclose(model(initial, END, **start).detach(), expected, atol=1e-12)
    drawn = dt.simulate(model, 20_000, END, initial=initial, **start)
    assert_frequencies(
        np.stack([np.bincount(column, minlength=END + 1) for column in drawn.to_times().T]) / 20_000, expected, 20_000
    )
    states = state_chances(histories, weight, "SEIR")
    tests = drawn.draw_tests(0.5, 0.9, 0.8).assign(positive=lambda tests: tests["result"] == "positive")
    positive = tests.groupby(["node", "time"])["positive"].mean().to_numpy().reshape(4, END)
    assert_frequencies(positive, 0.2 + 0.7 * states[..., 2], 9000)
    if "ir" in name or name == "rumour":
        own = states if "seir" in name else states[..., [0, 2, 3]]
        np.testing.assert_allclose(model.states(initial, END, **start).detach(), own, atol=1e-12)


@pytest.mark.parametrize("background", [None, 0.05])
def test_counting_seen_recoveries_equals_inferring_them(background):
    model, _ = process("sir", GRAPHS["loops"], background=background)
    seen = dt.simulate(model, 60, 6, seed=2).truncate(np.random.default_rng(0).integers(2, 7, 60))
    useless = pd.DataFrame({"cascade": [], "node": [], "time": [], "result": []})
    found = []
    for cascades in (seen, seen.with_tests(useless)):
        values = model.log_prob(cascades)
        found.append(torch.cat([values, *torch.autograd.grad(values.sum(), list(model.parameters()))]))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_value_does_not_depend_on_its_batch_or_on_whose_couplings_it_has(graph):
    model, _ = process("sir", GRAPHS[graph])
    seen = dt.simulate(model, 12, 6, seed=3).without_recoveries().hide([2]).snapshots([0, 2, 5])
    values = model.log_prob(seen)
    torch.testing.assert_close(torch.cat([model.log_prob(seen[[k]]) for k in range(12)]), values)
    alpha = torch.rand(12, model.graph.num_edges, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    alpha.requires_grad_()
    together = model.log_prob(seen, alpha_by_cascade=alpha)
    apart = torch.cat([model.log_prob(seen[[k]], alpha[k]) for k in range(12)])
    torch.testing.assert_close(together, apart)
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), alpha)[0] for each in (together, apart)))


@pytest.mark.parametrize("backend", ["fused", "scatter"])
def test_a_hub_and_a_long_wait_keep_their_digits(backend):
    """The hub stays infectious to the end without a transmission, or recovers at some step before."""
    leaves, end, alpha, recovery = 400, 30, 0.6, 0.1
    star = dt.Graph.from_edges([(0, leaf) for leaf in range(1, leaves + 1)])
    seen = dt.Cascades.from_times([[0] + [end] * leaves], end)
    steps = np.arange(1, end)
    terms = np.log(recovery) * (steps < end - 1) + (steps - 1) * np.log1p(-recovery) + steps * leaves * np.log1p(-alpha)
    value = dt.SIR(star, alpha, backend=backend, recovery=recovery).log_prob(seen)
    assert value.item() == pytest.approx(np.logaddexp.reduce(terms))


@pytest.mark.parametrize("unseen", [0, 3], ids=["alone", "on a tree"])
def test_the_failures_of_a_hub_do_not_underflow(unseen):
    """The hub stays infectious, and none of its 2,000 seen neighbours is ever infected."""
    model = dt.SIR(dt.Graph.from_networkx(nx.star_graph(2000 + unseen)), 0.5, recovery=0.1)
    tests = pd.DataFrame({"node": [0], "time": [9], "result": ["I"]})
    seen = dt.Cascades.from_times([[0] + [10] * (2000 + unseen)], 10).hide(range(1, 1 + unseen)).with_tests(tests)
    assert model.log_prob(seen, hidden_sources=False).item() == pytest.approx(9 * (2000 * np.log(0.5) + np.log(0.9)))


@pytest.mark.parametrize("process", [dt.SIR, dt.Rumour, dt.Threshold])
def test_threads_share_a_large_component_and_do_not_change_its_posterior(process, monkeypatch):
    model = process(dt.Graph.from_networkx(nx.random_regular_graph(3, 30, seed=0)), 0.3)
    tests = dt.simulate(model, 1, END, sources=[0, 9]).draw_tests(0.2, 0.9, 0.95)
    outbreaks = Outbreaks(model, aligned(model, dt.Cascades.from_tests(tests, END, range(30), 0.9, 0.95)), SOURCE, 0)
    components = outbreaks.draft.components
    monkeypatch.setattr("dmptorch.inference.components.propagation.LARGE", 0)
    monkeypatch.setattr("dmptorch.inference.components.wavefronts._LEAST_SHARE", 0)
    assert max(map(len, wavefronts(components, 0, 1.0, 3))) == 3

    def posterior(threads):
        monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
        return BeliefPropagation(components, components.possible, PRECISE).infer(outbreaks.dynamics, Query(states=True))

    alone, shared = posterior(1), posterior(3)
    assert torch.equal(alone.states, shared.states)
    assert alone.log_likelihood == shared.log_likelihood


def test_the_mean_of_messages_that_keep_moving_is_a_posterior(monkeypatch):
    model, seen = dt.SIR(dt.Graph.from_networkx(nx.cycle_graph(8)), 0.3), pd.DataFrame(TESTS[:3])
    seen = dt.Cascades.from_tests(seen.set_axis(["node", "time", "result"], axis=1), END, range(8), 0.9, 0.95)
    outbreaks = Outbreaks(model, aligned(model, seen), SOURCE, 0)
    components = outbreaks.draft.components

    def posterior():
        return BeliefPropagation(components, components.possible, PRECISE).infer(outbreaks.dynamics, Query(states=True))

    settled = posterior()
    monkeypatch.setattr("dmptorch.inference.components.propagation.LARGE", 0)
    monkeypatch.setattr("dmptorch.inference.components.propagation._TOLERANCE_IF_LARGE", (-1.0, -1.0))
    moving = posterior()
    assert moving.unsettled
    for name in ("states", "activations", "counts", "log_likelihood"):
        torch.testing.assert_close(getattr(moving, name), getattr(settled, name), rtol=0, atol=1e-4)
