"""Several graphs at once: a PyG Batch is one graph of several components, here with one coupling for each."""

import networkx as nx
import torch
from torch_geometric.data import Batch, Data

import dmptorch as dt


def main() -> tuple[float, float]:
    parts = [dt.Graph.from_networkx(shape) for shape in (nx.path_graph(8), nx.star_graph(5), nx.cycle_graph(12))]
    batch = Batch.from_data_list([Data(edge_index=part.edge_index, num_nodes=part.num_nodes) for part in parts])
    graph, owner = dt.Graph.from_pyg(batch), batch.batch[batch.edge_index[0]]
    truth = torch.tensor([0.2, 0.7, 0.35])[owner]
    cascades = dt.simulate(dt.SI(graph, truth), 2000, horizon=6).hide(batch.ptr[:-1])  # the first node of each

    result = dt.fit(dt.SI(graph, tied=owner), cascades)
    return dt.mean_error(graph, 0.5, truth), dt.mean_error(graph, result.alpha, truth)


if __name__ == "__main__":
    print("mean error {:.3f} before, {:.3f} after".format(*main()))
