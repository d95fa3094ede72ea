"""A GNN feeds the couplings. It trains on one graph, and then predicts the couplings of another."""

import networkx as nx
import torch
from torch import Tensor, nn
from torch_geometric.nn import SAGEConv

import dmptorch as dt


class EdgeNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolution, self.head = SAGEConv(1, 4), nn.Linear(8, 1)

    def forward(self, features: Tensor, edge_index: Tensor) -> Tensor:
        nodes = self.convolution(features, edge_index).tanh()
        return self.head(torch.cat([nodes[edge_index[0]], nodes[edge_index[1]]], dim=1)).sigmoid()


def world(nodes: int, seed: int) -> tuple[dt.Graph, Tensor, Tensor]:
    """A coupling rises with the sender's feature, and falls with the mean feature around the receiver."""
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, nodes, seed=seed))
    features, (source, target) = torch.randn(nodes, 1, dtype=torch.float64), graph.edge_index
    around = torch.zeros_like(features).index_add(0, target, features[source]) / 3
    return graph, features, torch.sigmoid(features[source] - around[target] - 1)[:, 0]


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    graph, features, truth = world(200, seed=0)
    cascades = dt.simulate(dt.SI(graph, truth), 2000, horizon=5, sources="one")
    model = dt.SI(graph, dt.Computed(EdgeNet().double(), features, graph.edge_index))
    trained = dt.fit(model, cascades, dt.EM(tolerance=0.1)).model.couplings.network

    other, features, truth = world(100, seed=1)
    return dt.mean_error(other, truth.mean(), truth), dt.mean_error(
        other, trained(features, other.edge_index)[:, 0], truth
    )


if __name__ == "__main__":
    print("mean error on the unseen graph: {:.3f} by the best constant, {:.3f} by the GNN".format(*main()))
