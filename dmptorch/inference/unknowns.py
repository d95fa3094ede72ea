"""The free couplings and background rates of a model, as one vector.

Scores and information are in units of trials: in the coordinate `x` with `dx = d alpha / sqrt(variance of a trial)`,
one fully seen trial carries information 1.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.inference.blocks import MAX_BLOCK, Blocks, cluster
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.prior import to_angles, trial_variance
from dmptorch.kernels.ledger import Scoring
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process

_NEAREST = 1e-10  # to a bound
_SMALLEST_BLOCK = 16
_CASCADES_PER_PARAMETER = 12  # a block estimated from fewer cascades would understate its information


class Information(NamedTuple):
    """The log-likelihood's slope and curvature, the latter as `scale * products * scale + diag(added)`."""

    score: np.ndarray
    complete: np.ndarray  # the diagonal if nothing were missing
    products: np.ndarray
    scale: np.ndarray
    added: np.ndarray


class Unknowns:
    """Numbered block by block.

    Args:
        free: gives the mask of a module's entries that may move.
        known: `[N]`, the nodes whose times are always known.
        exposure: about how many cascades try a typical edge.
    """

    def __init__(self, model: Process, free: Callable[[Bounded], Tensor], known: np.ndarray, exposure: float) -> None:
        self.model, self.rates, graph = model, model.continuous, model.graph
        self.modules = [module for module in (model.couplings, model.outside) if isinstance(module, Bounded)]
        self.starts = np.cumsum([0, *(module.raw.numel() for module in self.modules)])
        shape = model._possible().shape
        edge_owner, node_owner = np.full(shape, -1), np.zeros(0, dtype=np.int64)
        for module, start in zip(self.modules, self.starts.tolist(), strict=False):
            owner = module.spread(start + torch.arange(module.raw.numel()).view(module.raw.shape)).numpy()
            if module is model.outside:
                node_owner = owner
            else:
                owner = owner.reshape(shape[0], -1, 1)
                edge_owner[:] = owner[:, np.arange(shape[1]).clip(max=owner.shape[1] - 1)]
        owner = np.concatenate([edge_owner.ravel(), node_owner])
        receiver = np.concatenate([np.repeat(graph._target, shape[1] * shape[2]), np.arange(len(node_owner))])
        movable = np.flatnonzero(np.concatenate([np.zeros(0), *(free(m).numpy().ravel() for m in self.modules)]))
        home = np.zeros(self.starts[-1] + 1, dtype=np.int64)
        home[owner] = receiver
        # Receivers merge where a hidden sender or a shared value links them.
        source, target = graph._source, graph._target
        links = [np.stack([source, target])[:, mask & ~known[source]] for mask in (~known[target], known[target])]
        shared = (owner >= 0) & (home[owner] != receiver)
        links.append(np.unique(np.stack([home[owner[shared]], receiver[shared]]), axis=1))
        most = int(np.clip(exposure / _CASCADES_PER_PARAMETER, _SMALLEST_BLOCK, MAX_BLOCK))
        label = cluster(np.bincount(home[movable], minlength=graph.num_nodes), np.hstack(links), most)
        self.blocks = Blocks(label[home[movable]])
        self.entry = movable[self.blocks.order]  # each unknown's place among the modules' entries
        number = np.full(len(home), -1)
        number[self.entry] = np.arange(len(self.entry))
        self.parameter, self.edge_cells = number[owner], edge_owner.size

    def __len__(self) -> int:
        return len(self.entry)

    def of(self, module: Bounded) -> np.ndarray:
        """The numbers of the unknowns in a module, in the order of its entries."""
        low, high = self.starts[self.modules.index(module) :][:2]
        numbers = np.flatnonzero((low <= self.entry) & (self.entry < high))
        return numbers[np.argsort(self.entry[numbers])]

    def _entries(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(module.values().numpy(force=True).ravel() for module in self.modules)])

    def read(self) -> np.ndarray:
        return self.inside(self._entries()[self.entry])

    def inside(self, values: np.ndarray) -> np.ndarray:
        nearest = max(_NEAREST, *(torch.finfo(module.raw.dtype).eps for module in self.modules), 0.0)
        return values.clip(nearest, np.inf if self.rates else 1 - nearest)

    def write(self, values: np.ndarray) -> None:
        entries, moved = np.zeros(self.starts[-1]), np.zeros(self.starts[-1], dtype=bool)
        entries[self.entry], moved[self.entry] = values, True
        for module, low, high in zip(self.modules, self.starts, self.starts[1:], strict=False):
            module.assign(*(torch.from_numpy(array[low:high]).view(module.raw.shape) for array in (entries, moved)))

    def angles(self, values: np.ndarray) -> np.ndarray:
        return to_angles(values, self.rates)

    @torch.no_grad()
    def scoring(self) -> Scoring:
        """Each hazard depends on one unknown at most."""
        with torch.enable_grad():
            alpha = self.model.alpha.detach().requires_grad_()
            hazards = self.model._cells(alpha)
            pull = torch.ones_like(hazards, requires_grad=True)
            (back,) = torch.autograd.grad(hazards, alpha, pull, create_graph=True)
            (change,) = torch.autograd.grad(back.sum(), pull)
        cells, slope = (tensor.double().numpy(force=True) for tensor in (hazards, change))
        slope[self.edge_cells :] = 1
        values, variance = np.append(self.read(), 0.5)[self.parameter], trial_variance(cells, self.rates)
        slope = np.divide(slope, variance, out=np.zeros_like(cells), where=variance > 0)
        slope *= np.sqrt(trial_variance(values, self.rates)) * (self.parameter >= 0)
        parameter = np.where(slope > 0, self.parameter, -1)
        return Scoring(parameter, np.stack([slope, -slope * cells], axis=1), self.blocks.block, self.blocks.row)

    def information(self, scoring: Scoring, evidence: Evidence) -> Information:
        def gathered(values: np.ndarray) -> np.ndarray:
            return np.bincount(scoring.parameter + 1, values, len(self) + 1)[1:]

        up, down = scoring.slope.T
        complete = gathered(evidence.counts[:, 1] * -down * (up if self.rates else up + down))
        own = evidence.products[self.blocks.diagonal]
        wanted = np.minimum(np.maximum(own + gathered(evidence.extra * up**2), own / 2), complete).clip(min=0)
        scale = np.sqrt(np.minimum(wanted, own) / own.clip(min=1e-300))
        score = gathered((evidence.counts * scoring.slope).sum(axis=1))
        return Information(score, complete, evidence.products, scale, (wanted - own).clip(min=0))
