"""Under Lightning, one network learns each edge's coupling from its feature, and another each cascade's background.

pip install lightning && python scripts/examples/with_lightning.py && tensorboard --logdir runs
"""

from pathlib import Path

import lightning
import networkx as nx
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader

import dmptorch as dt


class Spread(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.coupling = nn.Sequential(nn.Linear(1, 1), nn.Sigmoid(), nn.Flatten(0))
        self.background = nn.Sequential(nn.Linear(1, 1), nn.Sigmoid())
        self.process = dt.SI()

    def loss(self, batch: Batch, name: str) -> Tensor:
        background = self.background(batch.publicity).expand(-1, batch.num_nodes)  # [cascades, nodes]
        alpha = self.coupling(batch.closeness)
        loss = -self.process.log_prob(batch.cascades, alpha, graph=batch, background_by_cascade=background).mean()
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=len(background))
        return loss

    def training_step(self, batch: Batch) -> Tensor:
        return self.loss(batch, "loss/train")

    def validation_step(self, batch: Batch) -> Tensor:
        return self.loss(batch, "loss/validation")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.2)


def make_graph(seed: int) -> Data:
    """With 20 cascades, of which half had publicity."""
    graph = dt.Graph.from_networkx(nx.random_regular_graph(3, 20, seed=seed))
    closeness, publicity = torch.randn(graph.num_edges, 1), torch.tensor([[-1.0], [1.0]])
    truth = (closeness[:, 0] - 1).sigmoid()
    models = [dt.SI(graph, truth, background=chance.item()) for chance in (publicity - 3).sigmoid()]
    halves = [dt.simulate(model, 10, horizon=5, seed=2 * seed + half) for half, model in enumerate(models)]
    return Data(
        edge_index=graph.edge_index,
        num_nodes=graph.num_nodes,
        closeness=closeness,
        publicity=publicity.repeat_interleave(10, dim=0),
        cascades=dt.collate(halves),
        truth=truth,
    )


def main(log_dir: Path = Path("runs/lightning"), epochs: int = 10) -> tuple[float, float]:
    """Returns the mean error of the couplings on new graphs: of the best constant, and of the network."""
    torch.manual_seed(0)
    train = DataLoader([make_graph(seed) for seed in range(48)], batch_size=4, shuffle=True)
    validation = DataLoader([make_graph(seed) for seed in range(48, 56)], batch_size=8)
    model, logger = Spread(), TensorBoardLogger(log_dir, name="", version="")
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, logger=logger, enable_checkpointing=False)
    trainer.fit(model, train, validation)
    test = Batch.from_data_list([make_graph(seed) for seed in range(56, 64)])
    error = (test.truth - model.coupling(test.closeness)).abs().mean().item()
    return (test.truth - test.truth.median()).abs().mean().item(), error


if __name__ == "__main__":
    print("mean error on new graphs: {:.3f} by the best constant, {:.3f} by the network".format(*main()))
