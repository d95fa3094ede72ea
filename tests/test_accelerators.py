"""The engines in lanes, and the kernel of DMP, give the answers of the general engines."""

import networkx as nx
import numpy as np
import pytest
import torch
from oracles import couplings

import dmptorch as dt
from dmptorch.data.cascades import dataset_of
from dmptorch.data.graph import topology_of
from dmptorch.data.sources import Sources
from dmptorch.inference.components.plan import draft_plan
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.plan import Budget
from dmptorch.inference.posterior import Query
from dmptorch.models.base import dynamics_of, structure_of

GRAPH = dt.Graph.from_networkx(nx.petersen_graph())
ALPHA, HIDDEN = couplings(GRAPH, 0, 0.1, 0.5), range(5)  # those form a ring
MODELS = {
    "si": dt.SI(GRAPH, ALPHA),
    "background": dt.SI(GRAPH, ALPHA, background=0.02),
    "ic": dt.IC(GRAPH, ALPHA),
    "delayed": dt.DelayedSI(GRAPH, ALPHA, profile=[0.5, 2.0, 0.5]),
}
VIEWS = {"hidden": lambda full: full.hide(HIDDEN), "snapshots": lambda full: full.snapshots([0, 1, 3, 4]).hide([0])}


def posterior(model, seen, by_components, complete):
    data, structure = dataset_of(seen), structure_of(model)
    evidence = Evidence(data, Sources(0.1, 0.1), data.summary, by_components=by_components)
    plan = complete(draft_plan(Setting(topology_of(GRAPH), structure, evidence), precise=True))
    return plan.infer(structure.with_cells(dynamics_of(model).cells), Query(per_cascade=True))


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("name", MODELS)
def test_exact_sums_agree(name, view):
    model = MODELS[name]
    seen = VIEWS[view](dt.simulate(model, 12, 5, initial=np.full(10, 0.2)))
    lanes, general = (posterior(model, seen, each, lambda draft: draft.exact(1e10)) for each in (False, True))
    torch.testing.assert_close(lanes.per_cascade, general.per_cascade, rtol=0, atol=1e-9)
    cells = dynamics_of(model).cells.detach()  # engines may differ in which futile tries they count, but not in slope
    slopes = [(each.counts[0] / cells - each.counts[1] / (1 - cells))[cells > 0] for each in (lanes, general)]
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_bethe_estimates_agree(name):
    model, budget = MODELS[name], Budget(elimination=0, sampling=0)
    seen = dt.simulate(model, 12, 5, initial=np.full(10, 0.2)).hide(HIDDEN)
    lanes, general = (posterior(model, seen, each, lambda draft: draft.within(budget)) for each in (False, True))
    torch.testing.assert_close(lanes.per_cascade, general.per_cascade, rtol=0, atol=1e-5)


def test_marginals_agree():
    initial = torch.linspace(0, 0.3, 10, dtype=torch.float64)
    declared = dt.Compartments(GRAPH, ALPHA, transitions=[dt.Infection("S", "I", by="I")])
    torch.testing.assert_close(MODELS["si"](initial, 6), declared(initial, 6))
