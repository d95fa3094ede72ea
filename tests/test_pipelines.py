"""`log_prob` among the tools of a training pipeline."""

import numpy as np
import pytest
import torch
from oracles import couplings, random_graph, random_tree, value_and_gradient
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader

import dmptorch as dt

GRAPHS = [random_tree(0), random_graph(1, nodes=5, edges=8, one_way=0.1), random_graph(2, nodes=7, edges=9)]
PROCESSES = {
    "si": dt.SI,
    "ic": dt.IC,
    "delayed": lambda *given, **more: dt.DelayedSI(*given, profile=[1, 2], **more),
    "sir": lambda *given, **more: dt.SIR(*given, recovery=0.3, **more),
    "sis": lambda *given, **more: dt.SIS(*given, recovery=0.3, **more),
}
VIEWS = {
    "complete": lambda full: full,
    "hidden": lambda full: full.hide([1, 2]),
    "snapshots": lambda full: full.snapshots([0, 2, 3]),
    "late reports": lambda full: full.without_recoveries().reported([0.5, 0.5], 0.8),
}


def items_of(process=dt.SI, view=VIEWS["hidden"], **options):
    return [
        Data(
            edge_index=graph.edge_index,
            num_nodes=graph.num_nodes,
            alpha=torch.from_numpy(couplings(graph, number)),
            cascades=view(dt.simulate(process(graph, 0.4, **options), 3 + number, 4, seed=number)),
        )
        for number, graph in enumerate(GRAPHS)
    ]


@pytest.mark.parametrize("backend", ["fused", "scatter"])
@pytest.mark.parametrize("background", [None, 0.05])
@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("name", PROCESSES)
def test_a_batch_gives_what_each_graph_gives_alone(name, view, background, backend):
    process = PROCESSES[name]
    batch = Batch.from_data_list(items := items_of(process, VIEWS[view], background=background))
    alpha = batch.alpha.requires_grad_()
    alone = [
        process(graph, background=background).log_prob(item.cascades, own)
        for graph, item, own in zip(GRAPHS, items, alpha.split([graph.num_edges for graph in GRAPHS]), strict=True)
    ]
    together = process(background=background, backend=backend).log_prob(batch.cascades, alpha, graph=batch)
    found, expected = (value_and_gradient(values, [alpha]) for values in (together, torch.cat(alone)))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("backend", ["fused", "scatter"])
@pytest.mark.parametrize("name", ["si", "sir"])
def test_a_background_for_each_cascade_equals_one_cascade_at_a_time(name, backend):
    model = PROCESSES[name](GRAPHS[1], 0.3, backend=backend)
    seen = dt.simulate(PROCESSES[name](GRAPHS[1], 0.3, background=0.1), 6, 4).hide([1, 2])
    background = (0.2 * torch.rand(6, 5, generator=torch.Generator().manual_seed(0)).double()).requires_grad_()
    together = model.log_prob(seen, background_by_cascade=background)
    alone = torch.cat([model.log_prob(seen[k], background=background[k]) for k in range(6)])
    torch.testing.assert_close(*(value_and_gradient(each, [background]) for each in (together, alone)))
    with pytest.raises(dt.InputError, match=r"background_by_cascade is .* shape \[6, 5\]"):
        model.log_prob(seen, background_by_cascade=background[:2])


def test_a_chance_too_small_for_a_float_keeps_its_logarithm():
    """Each of 60 edges in a row transmits at its first try."""
    graph = dt.Graph(np.stack([np.arange(60), np.arange(1, 61)]))
    seen = dt.Cascades.from_times(np.arange(61)[None], 61).hide(range(1, 60))
    alpha = torch.full((60,), 1e-8, dtype=torch.float64, requires_grad=True)
    value = dt.SI(graph).log_prob(seen, alpha, hidden_sources=False).sum()
    assert value.item() == pytest.approx(60 * np.log(1e-8))
    torch.testing.assert_close(torch.autograd.grad(value, alpha)[0], 1 / alpha)


def test_a_model_without_a_graph_has_only_the_parameters_that_it_uses():
    assert not list(dt.SI().parameters())
    batch, model = Batch.from_data_list(items_of()), dt.SIR(background=0.1)
    model.log_prob(batch.cascades, batch.alpha, graph=batch).sum().backward()
    assert [parameter.grad is not None for parameter in model.parameters()] == [True, True]


def test_cascades_survive_workers_and_moves():
    (batch,) = DataLoader(items_of(), batch_size=3, num_workers=1)
    direct = Batch.from_data_list(items_of())
    values = [dt.SI().log_prob(each.cascades, each.alpha, graph=each) for each in (batch.to("cpu"), direct)]
    torch.testing.assert_close(*values)


def test_functional_gradients_of_a_batch():
    batch = Batch.from_data_list(items_of())

    def total(alpha):
        return dt.SI().log_prob(batch.cascades, alpha, graph=batch).sum()

    torch.testing.assert_close(
        torch.func.grad(total)(batch.alpha), torch.autograd.functional.jacobian(total, batch.alpha)
    )


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("view", ["complete", "hidden", "snapshots"])
@pytest.mark.parametrize(
    "process", [*PROCESSES.values(), dt.SEIR, dt.SIRS, dt.Threshold, dt.Rumour], ids=lambda process: process.__name__
)
def test_a_gpu_gives_what_the_cpu_gives(process, view):
    batch, found = Batch.from_data_list(items_of(process, VIEWS[view], background=0.05)).pin_memory(), []
    for device in ("cpu", "cuda"):
        moved, model = batch.clone().to(device), process(background=0.05).to(device)
        alpha = moved.alpha.requires_grad_()
        values = model.log_prob(moved.cascades, alpha, graph=moved)
        assert values.device.type == device
        found.append([values, *torch.autograd.grad(values.sum(), [alpha, *model.parameters()])])
    torch.testing.assert_close(*found, rtol=0, atol=1e-5, check_device=False)
