"""A GNN learns couplings from cascades on many graphs with hidden nodes, and is scored on graphs that it never saw.

python scripts/examples/gnn.py && tensorboard --logdir runs
"""

from pathlib import Path

import networkx as nx
import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import SAGEConv
from torch_geometric.utils import scatter

import dmptorch as dt


class EdgeNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolution = SAGEConv(1, 8)
        self.head = nn.Linear(16, 1)

    def forward(self, batch: Batch) -> Tensor:
        """`[E]`, the coupling of each edge of the batch."""
        nodes = self.convolution(batch.x, batch.edge_index).tanh()
        source, target = batch.edge_index
        return self.head(torch.cat([nodes[source], nodes[target]], dim=1)).sigmoid()[:, 0]


def make_graph(seed: int) -> Data:
    """A coupling rises with the sender's feature, and falls with the mean feature around the receiver."""
    nodes = 20 + 2 * (seed % 10)
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, nodes, seed=seed))
    source, target = graph.edge_index
    features = torch.randn(nodes, 1)
    around = scatter(features[source], target, dim_size=nodes, reduce="mean")
    truth = torch.sigmoid(features[source] - around[target] - 1)[:, 0]
    cascades = dt.simulate(dt.SI(graph, truth), 40, horizon=5, seed=seed).hide(range(nodes // 5))
    return Data(x=features, edge_index=graph.edge_index, cascades=cascades, truth=truth)


def main(log_dir: Path = Path("runs/gnn"), epochs: int = 15) -> tuple[float, float]:
    """Returns the mean error of the couplings on new graphs: of the best constant, and of the GNN."""
    torch.manual_seed(0)
    loader = DataLoader([make_graph(seed) for seed in range(48)], batch_size=4, shuffle=True)
    validation = Batch.from_data_list([make_graph(seed) for seed in range(48, 60)])
    test = Batch.from_data_list([make_graph(seed) for seed in range(60, 72)])

    network = EdgeNet()
    process = dt.SI()  # one model, with no graph of its own

    def loss_of(batch: Batch) -> Tensor:
        return -process.log_prob(batch.cascades, network(batch), graph=batch).mean()

    optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    with SummaryWriter(log_dir) as log:
        for epoch in range(epochs):
            total = 0.0
            for batch in loader:
                loss = loss_of(batch)
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                schedule.step()
                total += loss.item()
            log.add_scalar("loss/train", total / len(loader), epoch)
            with torch.no_grad():
                log.add_scalar("loss/validation", loss_of(validation), epoch)
    return (test.truth - test.truth.median()).abs().mean().item(), (test.truth - network(test)).abs().mean().item()


if __name__ == "__main__":
    print("mean error on new graphs: {:.3f} by the best constant, {:.3f} by the GNN".format(*main()))
