"""A plain torch loop over a DataLoader, on a loopy graph with a quarter of its nodes hidden.

python scripts/examples/data_loader.py && tensorboard --logdir runs
"""

from pathlib import Path

import networkx as nx
import torch
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import dmptorch as dt


def main(log_dir: Path = Path("runs/data_loader"), epochs: int = 10) -> tuple[float, float]:
    """Returns the mean error of the couplings before and after training."""
    generator = torch.Generator().manual_seed(0)
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 40, seed=0))
    truth = torch.rand(graph.num_edges, generator=generator)
    seen = dt.simulate(dt.SI(graph, truth), 5000, horizon=6).hide(range(10))
    train, validation = seen.split(0.2)
    loader = DataLoader(train, batch_size=250, shuffle=True, generator=generator, collate_fn=dt.collate)

    model = dt.SI(graph)
    before = dt.mean_error(graph, model.alpha, truth)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)  # no weight decay: it would pull the couplings to 0.5
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(loader))
    with SummaryWriter(log_dir) as log:
        for epoch in range(epochs):
            total = 0.0
            for batch in loader:
                loss = -model.log_prob(batch).mean()
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                schedule.step()
                total += loss.item() * len(batch)
            log.add_scalar("loss/train", total / len(train), epoch)
            with torch.no_grad():
                log.add_scalar("loss/validation", -model.log_prob(validation).mean(), epoch)
    return before, dt.mean_error(graph, model.alpha, truth)


if __name__ == "__main__":
    print("mean error {:.3f} before, {:.3f} after".format(*main()))
