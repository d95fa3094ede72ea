"""A plain torch loop over a DataLoader of cascades. Each is scored against the marginals from its own source."""

import networkx as nx
import torch
from torch.utils.data import DataLoader

import dmptorch as dt


def main() -> tuple[float, float]:
    generator = torch.Generator().manual_seed(0)
    graph = dt.Graph.from_networkx(nx.balanced_tree(2, 3))
    truth = torch.rand(graph.num_edges, generator=generator)
    cascades = dt.simulate(dt.SI(graph, truth), 4000, horizon=6, sources="one")
    loader = DataLoader(cascades.to_times(), batch_size=200, shuffle=True, generator=generator)

    model = dt.SI(graph)
    before = dt.mean_error(graph, model.alpha, truth)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(6):
        for times in loader:
            marginals = model(times == 0, horizon=6)
            loss = -(marginals.gather(2, times[..., None]) + 1e-12).log().mean()
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return before, dt.mean_error(graph, model.alpha, truth)


if __name__ == "__main__":
    print("mean error {:.3f} before, {:.3f} after".format(*main()))
