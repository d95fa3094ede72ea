"""The torch references of the engines over components, against the kernels."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import dmptorch as dt
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import Sources
from dmptorch.inference.components.exact import Blocks, Exact
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.propagation import BeliefPropagation
from dmptorch.inference.components.reference.exact import ReferenceExact
from dmptorch.inference.components.reference.propagation import ReferencePropagation
from dmptorch.inference.dynamics import Structure
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Query
from dmptorch.kernels.beliefs import Convergence
from dmptorch.models.base import aligned, dynamics_of, scheme_of, structure_of

GRAPHS = {"tree": nx.balanced_tree(2, 3), "loops": nx.lollipop_graph(3, 2)}
GRAPHS["loops"].add_edges_from(nx.cycle_graph(range(4, 10)).edges)
SILENT = [
    dt.Infection("S", "E", by={"A": 0.5, "I": 1.0}),
    dt.Progression("E", {"A": 0.3, "I": 0.7}, chance=0.6),
    dt.Progression("I", "R", chance=0.4),
    dt.Progression("S", "R", chance=0.05),
]
RIVALS = [
    dt.Infection("S", "A", by="A"),
    dt.Infection("S", "B", by={"B": 0.7}),
    dt.Progression("A", "S", chance=0.3),
    dt.Progression("B", "A", chance=0.2),
]
END = 6
SOURCES = Sources(0.1, 0.0)


def process(name, graph, **options):
    rng = np.random.default_rng(0)
    alpha = rng.uniform(0.2, 0.6, (graph.num_edges, 3) if name == "steps" else graph.num_edges)
    options = {"background": 0.02} | options
    if name == "contacts":
        tries = rng.integers(0, 3, (graph.num_edges, 12))
        options["contacts"] = dt.Contacts(graph, *np.nonzero(tries), tries[tries > 0], num_steps=12)
    if name == "silent":
        return dt.Compartments(graph, alpha, transitions=SILENT, sources={"A": 0.4, "I": 0.6}, **options)
    if name == "seir":
        return dt.SEIR(graph, alpha, latent=[0.7, 0.3], infectious=1.5, **options)
    if name == "rivals":
        return dt.Compartments(graph, alpha, transitions=RIVALS, sources={"A": 0.5, "B": 0.5}, **options)
    if name == "thresholds":
        return dt.Threshold(graph, alpha, thresholds=[0.5, 0.3, 0.2], **options)
    return {"si": dt.SI, "ic": dt.IC, "rumour": dt.Rumour, "sis": dt.SIS, "sirs": dt.SIRS}.get(name, dt.SIR)(
        graph, alpha, **options
    )


def laid_out(model, cascades, sources, by_cascade=False, learns=False):
    data, dynamics, structure = aligned(model, cascades), dynamics_of(model), structure_of(model)
    if by_cascade:
        scale = torch.linspace(0.5, 1, len(data), dtype=torch.float64)[:, None, None, None]
        dynamics = replace(dynamics, hazard=dynamics.hazard * scale)
        structure = Structure.of(scheme_of(model), dynamics, structure.possible)
    dynamics = structure.with_cells(dynamics.cells)
    if learns:
        dynamics = replace(dynamics, source=torch.full((data.num_nodes,), 0.1, dtype=torch.float64))
    evidence = Evidence(data, sources, data.whole, learns, by_components=True, for_likelihood=True)
    return Components(Setting(topology_of(model.graph), structure, evidence)), dynamics


def assert_engines_agree(model, cascades, sources=SOURCES, tolerance=1e-8, **options):
    components, dynamics = laid_out(model, cascades, sources, **options)
    query = Query(weights=np.linspace(0.5, 2, len(cascades)), per_cascade=True)
    expected = BeliefPropagation(components, components.possible, Convergence(1e-12, 1000, True)).infer(dynamics, query)
    found = ReferencePropagation(components, components.possible).infer(dynamics, query)
    assert found.unsettled == 0
    assert found.uncaused == pytest.approx(expected.uncaused, abs=tolerance)
    for name in ("per_cascade", "successes", "failures"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=tolerance, atol=tolerance)
    return components, found


def observed(model, way):
    start = {"start": [0, 3, 1] * 4} if model.calendar is not None else {}
    cascades = dt.simulate(model, 12, END, sources="one", seed=1, **start)
    if way == "all":
        return cascades
    if way == "hidden":
        return cascades.hide([1, 2, 4, 5, 6, 7, 8]).truncate([END, END - 1] * 6)
    if way == "snapshots":
        return cascades.without_recoveries().snapshots([0, 2, 5])
    frame = cascades.draw_tests(0.3, sensitivity=0.8, specificity=0.9, seed=0)
    return cascades.hide(model.graph.labels).with_tests(frame, 0.8, 0.9)


@pytest.mark.parametrize("way", ["hidden", "snapshots", "tests"])
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("name", ["si", "ic", "sir", "seir", "silent", "steps", "contacts", "thresholds", "rumour"])
def test_it_equals_the_kernel(name, graph, way):
    model = process(name, dt.Graph.from_networkx(GRAPHS[graph]))
    components, _ = assert_engines_agree(model, observed(model, way))
    assert components.size.max() > 1
    if way == "hidden":
        ports = components.tables.ports
        assert name in ("silent", "thresholds") or (ports["neighbour"] < 0).any()
    if way == "tests":
        assert components.loop_density.any() == (graph == "loops")


@pytest.mark.parametrize("name", ["si", "contacts"])
def test_with_chances_by_cascade_and_known_senders(name):
    model = process(name, dt.Graph.from_networkx(GRAPHS["loops"]))
    components, found = assert_engines_agree(model, observed(model, "hidden"), by_cascade=True)
    ports = components.tables.ports
    assert ((ports["neighbour"] >= 0) & (ports["twin"] < 0)).any()
    assert found.successes.ndim == 2


def test_with_learned_sources():
    model = process("sir", dt.Graph.from_networkx(GRAPHS["tree"]))
    assert_engines_agree(model, observed(model, "hidden"), learns=True)


@pytest.mark.parametrize("background", [None, 0.02])
def test_with_a_lead(background):
    model = process("si", dt.Graph.from_networkx(GRAPHS["tree"]), background=background)
    cascades = observed(model, "hidden").from_first_event()
    components, _ = assert_engines_agree(model, cascades, Sources(0.1, 0.0, lead=2))
    assert components.setting.evidence.lead


@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_impossible_cascades_are_those_of_the_kernel(alpha):
    model = dt.SI(dt.Graph.from_networkx(nx.path_graph(4)), alpha)
    cascades = dt.Cascades.from_times([[0, 1, 2, 3], [0, 1, 2, 5], [0, END, END, END]], END).hide([1, 2])
    scatter = dt.SI(model.graph, alpha, backend="scatter")
    tests = {"node": [1], "time": [1], "result": ["positive"], "cascade": [0]}
    cascades = cascades.with_tests(pd.DataFrame(tests), 0.9, 0.9)
    with pytest.warns(dt.FitWarning):
        values = [each.log_prob(cascades, hidden_sources=False) for each in (model, scatter)]
    torch.testing.assert_close(*values)
    values[1].sum().backward()
    assert scatter.couplings.raw.grad.isfinite().all()


@pytest.mark.parametrize("alpha", [1e-9, 0.3, 0.999])
def test_it_keeps_its_digits_at_a_hub(alpha):
    model = dt.SIR(dt.Graph.from_networkx(nx.star_graph(400)), alpha, recovery=0.3)
    alpha = model.alpha[0].item()  # as it is stored
    times = np.where(np.arange(401) % 3, 3, END)
    times[1] = 0
    cascades = dt.Cascades.from_times([times], END).hide([0]).snapshots([0, 3, 5])
    terms = [  # the hub activates at `time`, and then tries in so many steps
        np.log(alpha * ((1 - alpha) * 0.7) ** (time - 1) * 0.7 ** (tries - 1) * (0.3 if time + tries < 5 else 1))
        + 266 * np.log(-np.expm1(min(tries, 3 - time) * np.log1p(-alpha)))
        + 133 * tries * np.log1p(-alpha)
        for time in (1, 2)
        for tries in range(1, END - time)
    ]
    components, dynamics = laid_out(model, cascades, Sources(0.0, 0.0))
    found = ReferencePropagation(components, components.possible).infer(dynamics, Query())
    assert components.degree.max() > 250
    assert found.log_likelihood == pytest.approx(np.logaddexp.reduce(terms), rel=1e-12)
    if alpha < 0.9:  # beyond that, the kernel's product of the failed tries underflows
        assert_engines_agree(model, cascades, Sources(0.0, 0.0), tolerance=1e-9)


PROCESSES = ["si", "ic", "sir", "seir", "silent", "steps", "contacts", "thresholds", "rumour", "sis", "sirs", "rivals"]


def assert_exact_engines_agree(model, cascades, sources=SOURCES, **options):
    components, dynamics = laid_out(model, cascades, sources, **options)
    dynamics = replace(components.setting.structure.inside(dynamics.cells), source=dynamics.source)
    blocks, query = Blocks.of(components), Query(weights=np.linspace(0.5, 2, len(cascades)), per_cascade=True)
    expected, found = (kind(blocks, components.possible).infer(dynamics, query) for kind in (Exact, ReferenceExact))
    assert components.size.max() > 1
    assert found.uncaused == pytest.approx(expected.uncaused, abs=1e-9)
    torch.testing.assert_close(found.per_cascade, expected.per_cascade, rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(found.score(dynamics), expected.score(dynamics), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("way", ["hidden", "tests"])
@pytest.mark.parametrize("name", PROCESSES)
def test_the_exact_reference_equals_the_kernel(name, way):
    model = process(name, dt.Graph.from_networkx(nx.complete_graph(3) if way == "tests" else nx.lollipop_graph(3, 2)))
    cascades = observed(model, way) if way == "tests" else observed(model, "all").hide([0, 2]).truncate([END, 4] * 6)
    assert_exact_engines_agree(model, cascades)


@pytest.mark.parametrize("options", [{"by_cascade": True}, {"learns": True}, {"sources": Sources(0.1, 0.0, lead=2)}])
@pytest.mark.parametrize("name", ["si", "thresholds"])
def test_the_exact_reference_in_other_settings(name, options):
    model = process(name, dt.Graph.from_networkx(nx.lollipop_graph(3, 2)), background=None if name == "si" else 0.02)
    cascades = observed(model, "all").hide([0, 2])
    assert_exact_engines_agree(model, cascades.from_first_event() if "sources" in options else cascades, **options)


def test_the_exact_reference_with_stays():
    model = process("sis", dt.Graph.from_networkx(nx.complete_graph(3)))
    stays = pd.DataFrame({"cascade": [0, 0, 1], "node": [0, 1, 2], "enter": [0, 2, 1], "leave": [3, 5, 4]})
    tests = pd.DataFrame({"cascade": [0, 0, 1, 1], "node": [0, 1, 2, 0], "time": [2, 4, 3, 5], "result": "positive"})
    assert_exact_engines_agree(model, dt.Cascades.from_tests(tests, END, range(3), 0.8, 0.9).with_stays(stays))


@pytest.mark.parametrize("network", [nx.path_graph(7), nx.lollipop_graph(3, 4)], ids=["tree", "loop"])
@pytest.mark.parametrize("name", PROCESSES)
def test_the_scatter_back_end_gives_every_process_the_same_answer_without_the_kernels(monkeypatch, name, network):
    graph = dt.Graph.from_networkx(network)
    cascades = observed(process(name, graph), "all").hide([0, 2])
    found = []
    for backend in ("fused", "scatter"):
        model = process(name, graph, backend=backend)
        values = model.log_prob(cascades)
        found.append([values, *torch.autograd.grad(values.sum(), [p for p in model.parameters() if p.requires_grad])])
        for kernel in (Exact, BeliefPropagation):
            monkeypatch.setattr(kernel, "infer", None)
    torch.testing.assert_close(*found)
