"""Two gloo ranks on loopback. Run as a script, this file is one of them."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
import torch
from oracles import couplings
from torch_geometric.data import Batch, Data

import dmptorch as dt
from dmptorch.cli.main import main
from dmptorch.fitting.preparation import prepare
from dmptorch.runtime.ranks import current_team

GRAPH = dt.Graph.from_networkx(nx.florentine_families_graph())
HIDDEN = ["Strozzi", "Albizzi", "Bischeri"]
METHODS = {
    "dmp": dt.DMP(max_iterations=10),
    "dmp-star-ml": dt.DMP(horizon=4, local_ml=True, correlations=True),
    "dmp-likelihood": "dmp-likelihood",
    "mle": dt.MLE(max_iterations=3),
    "em by messages": dt.EM(refine=False),
    "em by elimination": "auto",
}


def fits(divide):
    """The couplings, error bars and objective of many fits, to cascades of which `divide` gives this rank's."""
    full = dt.simulate(dt.SI(GRAPH, couplings(GRAPH)), 600, 5)
    seen, noisy = full.hide(HIDDEN), full[:100].corrupt(dt.PoissonNoise(0.1))
    cases = {name: (seen, method) for name, method in METHODS.items()}
    cases["em, complete"] = full, "em"
    cases["em, snapshots"] = full.truncate([4, 5] * 300).snapshots([0, 2, 4]), dt.EM(refine=False)
    cases["em, noise"] = noisy, dt.EM(refine=False, max_iterations=3)
    results = {name: dt.fit(dt.SI(GRAPH), divide(cascades), method) for name, (cascades, method) in cases.items()}
    recovering = dt.simulate(dt.SIR(GRAPH), 200, 4).hide(HIDDEN)
    results["sir"] = dt.fit(dt.SIR(GRAPH), divide(recovering), dt.DMPLikelihood(max_iterations=10))
    tested = recovering.without_recoveries().with_tests(recovering.draw_tests(0.3, 0.9, 0.9), 0.9, 0.9)
    results["sir, tests"] = dt.fit(dt.SIR(GRAPH), divide(tested), dt.EM(refine=False, max_iterations=3, starts=1))
    torch.manual_seed(current_team().rank)
    network = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Sigmoid()).double()
    computed = dt.SI(GRAPH, dt.Computed(network, torch.from_numpy(couplings(GRAPH))[:, None]))
    results["network"] = dt.fit(computed, divide(seen), dt.DMPLikelihood(max_iterations=3))
    return {name: (r.alpha, r.stderr, r.history[-1, 0]) for name, r in results.items()}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """What one process finds, the folder in which two ranks then worked, and what they printed."""
    with warnings.catch_warnings(action="ignore", category=dt.FitWarning):
        alone, folder = fits(lambda cascades: cascades), tmp_path_factory.mktemp("ranks")
    (folder / "g.txt").write_text("a b\nb c\nc d\n")
    graph = dt.read_graph(folder / "g.txt")
    cascades = dt.simulate(dt.SI(graph, 0.3), 900, 5, sources="one")
    for name, part in {"": cascades, "-0": cascades[:200], "-1": cascades[200:]}.items():
        part.to_frame().to_csv(folder / f"c{name}.csv", index=False)
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    children = [
        subprocess.Popen(
            [sys.executable, __file__], cwd=folder, env=environment | {"RANK": rank}, stderr=subprocess.PIPE, text=True
        )
        for rank in "01"
    ]
    try:
        errors = [child.communicate(timeout=120)[1] for child in children]
    finally:
        for child in children:
            child.kill()
    assert (folder / "1.pt").exists(), errors
    return alone, folder, errors


@pytest.mark.parametrize("division", ["same cascades", "own cascades", "all on one rank"])
@pytest.mark.slow
def test_two_ranks_match_one_process(ranks, division):
    alone, folder, _ = ranks
    found, other = (torch.load(folder / f"{rank}.pt")[division] for rank in range(2))
    for name, (alpha, stderr, objective) in alone.items():
        torch.testing.assert_close(found[name], other[name], rtol=0, atol=0)
        assert found[name][2].item() == pytest.approx(objective.item(), rel=1e-4), name
        if stderr is None:  # a tolerance on the gradient leaves flat directions open
            torch.testing.assert_close(found[name][0], alpha, rtol=0, atol=5e-3, msg=name)
        else:
            assert ((found[name][0] - alpha) / stderr).square().mean().sqrt() < 0.03, name  # em's tolerance
            torch.testing.assert_close(found[name][1], stderr, rtol=0.03, atol=0, msg=name)


@pytest.mark.slow
def test_each_rank_holds_half(ranks):
    assert [torch.load(ranks[1] / f"{rank}.pt")["held"] for rank in range(2)] == [50, 50]


@pytest.mark.slow
def test_the_command_writes_and_logs_once(ranks):
    _, folder, errors = ranks
    graph = dt.read_graph(folder / "g.txt")
    alone = dt.fit(dt.SI(graph), dt.read_cascades(folder / "c.csv")).alpha.tolist()
    assert pd.read_csv(folder / "same.csv")["alpha"].tolist() == pytest.approx(alone, abs=1e-8)
    assert pd.read_csv(folder / "parts.csv")["alpha"].tolist() == pytest.approx(alone, abs=0.01)
    assert (folder / "resumed.csv").read_text() == (folder / "parts.csv").read_text()
    assert len(list((folder / "logs").iterdir())) == 1
    assert "Result(" in errors[0]
    assert "Result(" not in errors[1]


@pytest.mark.slow
def test_ranks_that_differ_or_die_stop_with_a_reason(ranks):
    assert all("ranks 0 and 1 differ in their horizon (5 and 6)" in error for error in ranks[2])
    assert "rank 0 lost another rank" in ranks[2][0]


def trained(wrap, shares):
    """The weights of a network after three steps, in each of which it sees the graphs of those `shares`."""

    class Loss(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network, self.process = torch.nn.Linear(1, 1).double(), dt.SI()

        def forward(self, batch):
            return -self.process.log_prob(
                batch.cascades, self.network(batch.feature).sigmoid()[:, 0], graph=batch
            ).mean()

    torch.manual_seed(0)
    graphs = [dt.Graph.from_networkx(nx.wheel_graph(size)) for size in (4, 5, 6, 7)]
    items = [
        Data(
            edge_index=graph.edge_index,
            num_nodes=graph.num_nodes,
            feature=torch.randn(graph.num_edges, 1).double(),
            cascades=dt.simulate(dt.SI(graph, 0.2), 10, 4).hide([1]),
        )
        for graph in graphs
    ]
    loss = wrap(Loss())
    optimizer = torch.optim.SGD(loss.parameters(), lr=0.1)
    for _ in range(3):
        optimizer.zero_grad()
        loss(Batch.from_data_list(items[shares])).backward()
        optimizer.step()
    return [parameter.detach() for parameter in loss.parameters()]


@pytest.mark.slow
def test_distributed_data_parallel_takes_the_steps_of_one_process(ranks):
    for rank in range(2):
        found = torch.load(ranks[1] / f"{rank}.pt", weights_only=False)["data parallel"]
        torch.testing.assert_close(found, trained(lambda loss: loss, slice(None)))


def be_a_rank(rank):
    torch.distributed.init_process_group("gloo", Path("meeting").absolute().as_uri(), rank=rank, world_size=2)
    full = dt.simulate(dt.SI(GRAPH), 100)
    found = {
        "same cascades": fits(lambda cascades: cascades),
        "own cascades": fits(lambda cascades: cascades[70:] if rank else cascades[:70]),
        "all on one rank": fits(lambda cascades: cascades[: len(cascades) * rank]),
        "data parallel": trained(torch.nn.parallel.DistributedDataParallel, slice(rank, None, 2)),
        "held": len(prepare(dt.SI(GRAPH), full, None, None, 0, current_team()).data),
    }
    dt.fit(
        dt.SI(GRAPH), full[: 100 * rank].hide(HIDDEN), dt.HTS(samples=2, max_iterations=1), bootstrap=5, log_dir="hts"
    )
    parts = "c-{rank}.csv --horizon 5 --chunk-rows 500 --checkpoint kept --checkpoint-every 0 --resume --out"
    for line in ("c.csv --log-dir logs --out same.csv", f"{parts} parts.csv", f"{parts} resumed.csv"):
        assert main(f"fit {line} --graph g.txt".split()) == 0
    assert main(f"fit c.csv --graph g.txt --horizon {5 + rank}".split()) == 2
    torch.save(found, f"{rank}.pt")
    if rank:
        os._exit(1)
    dt.fit(dt.SI(GRAPH), full)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dt.FitWarning)
    be_a_rank(int(os.environ["RANK"]))
