"""The interface of every engine."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmptorch.data.topology import Topology
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels.beliefs import Convergence
from dmptorch.kernels.sums import ScoreMap


class Kinds(NamedTuple):
    """Numbers that edges, or nodes, share if their chances are the same function of the parameters."""

    edge: np.ndarray
    node: np.ndarray


@dataclass(frozen=True, eq=False)
class Setting:
    """All that inference needs but the values of the parameters.

    Attributes:
        accelerated: whether Numba kernels may run. If not, all the work is done in torch, on the dynamics' device.
        kinds: if counts are wanted only in sums over each kind. Engines may then put those of like components on one.
    """

    topology: Topology
    structure: Structure
    evidence: Evidence
    accelerated: bool = True
    kinds: Kinds | None = None

    def take(self, cascades: np.ndarray) -> Setting:
        return replace(self, evidence=self.evidence.take(cascades))

    def edge_cells(self, edges: np.ndarray) -> np.ndarray:
        """`[edges, R, K]`, the numbers of their cells, or -1 for the edge -1."""
        _, rows, ages = self.structure.possible.shape
        edges = edges.astype(np.int64)[:, None, None]
        return np.where(edges < 0, -1, edges * rows * ages + np.arange(rows * ages).reshape(rows, ages))

    def background_cells(self, nodes: np.ndarray, steps: np.ndarray | int = 1) -> np.ndarray:
        """The number of each node's background cell in its step, or -1 if there is no background."""
        if not self.structure.has_background:
            return np.full_like(nodes, -1)
        if not (rows := self.structure.background_rows):
            return nodes + self.structure.possible.size
        return nodes * rows + np.clip(steps, 1, rows).astype(np.int64) - 1 + self.structure.possible.size

    @property
    def cell_nodes(self) -> Tensor:
        """`[C]`, the node that each cell belongs to or aims at."""
        of_hazards = np.repeat(self.topology.target, self.structure.possible.size // max(self.topology.num_edges, 1))
        others = self.structure.node_of_cells(self.topology.num_nodes, self.evidence.learns_sources)
        return torch.from_numpy(np.append(of_hazards, others))

    def source_cells(self, nodes: np.ndarray) -> np.ndarray:
        """The number of each node's cell as a source, or -1 if sources are not learned."""
        first = self.structure.first_cells["source"]
        return nodes + first if self.evidence.learns_sources else np.full_like(nodes, -1)


class Engine(ABC):
    """Computes the part of the likelihood that is about some receivers: the factors of the edges into them.

    Args:
        receivers: `[N]`, a mask of whole `Groups`, or of settled nodes.

    Attributes:
        notes: on an approximation of its own, which no other engine of a plan could remove.
    """

    notes: tuple[str, ...] = ()

    def __init__(self, setting: Setting, receivers: np.ndarray) -> None:
        self.setting = setting
        self.receivers = receivers

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        """Why this kind of engine cannot serve such dynamics, if it cannot."""
        if structure.scheme.reacts:
            return "a node reacts to its neighbours together"
        if structure.scheme.moves_on:
            return "a recovery stops all of a node's edges together"
        if structure.background_rows and not structure.continuous:
            return "the background varies by step or by cascade"
        return "unknown times must be whole steps" if structure.continuous else None

    @property
    @abstractmethod
    def cost(self) -> float:
        """The work of one pass over the cascades, in operations that the engine names, whatever the machine."""

    @abstractmethod
    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        """The posterior under `dynamics`, as `Structure.with_cells` gives them."""

    @property
    def bytes_needed(self) -> int:
        """The memory of one thread, if it can be large."""
        return 0

    def settling(self, convergence: Convergence) -> Engine:
        """The same engine with another `convergence`, if it passes messages."""
        return self


class Sampler(Engine):
    """An engine whose chains persist in `times` from one call to the next. Each moves them on by `query.sweeps`."""

    times: np.ndarray | None = None


@contextmanager
def recording_gradients() -> Iterator[None]:
    """Autograd works inside, even under `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def add_to_cells(total: Tensor, cells: np.ndarray, counts: Tensor, cascades: np.ndarray) -> None:
    """Add the `counts [*cells.shape, B]` to `total [C]` or `[M, C]`, leaving out the cell -1.

    Args:
        cascades: as in `Chances.of`.
    """
    real = np.flatnonzero(cells.ravel() >= 0)
    index = torch.from_numpy(cells.ravel()[real]).to(total.device)
    counts = counts.reshape(cells.size, counts.shape[-1])[real]
    if total.ndim == 1:
        total.index_add_(0, index, counts.sum(dim=1))
    else:
        rows = cascades[real // (cells.size // max(len(cells), 1) or 1)]
        total.index_put_((torch.from_numpy(rows).to(total.device), index[:, None]), counts, accumulate=True)


def never_struck(setting: Setting, receivers: np.ndarray, dynamics: Dynamics, query: Query) -> Posterior:
    """The terms of receivers that are no sources, and that nothing outside the graph ever strikes.

    An engine that visits only the nodes near events counts relative to these, and so pays nothing for the others.
    """
    evidence = setting.evidence
    if dynamics.background is None and dynamics.source is None and not evidence.lead:
        return Posterior()
    like = dynamics.hazard
    weights = like.new_tensor(query.weights_of(len(evidence)))
    values = torch.full_like(weights, receivers.sum() * evidence.lead * np.log1p(-evidence.onset))
    failures = torch.zeros_like(dynamics.cells)
    nodes = np.flatnonzero(receivers)
    if dynamics.background is not None:
        background = dynamics.background if dynamics.background.ndim > 1 else dynamics.background[:, None]
        rows = np.arange(background.shape[-1])
        in_rows = like.new_tensor(watched_in_rows(evidence, len(rows)))
        holds, weighted = like.new_tensor(evidence.holds(nodes)), in_rows * weights[:, None]
        pressures = pressure(background[..., nodes, :], dynamics.continuous)
        values = values - (in_rows * (holds[:, None] @ pressures)[:, 0]).sum(dim=1)
        if dynamics.by_cascade:
            trials = holds[..., None] * weighted[:, None]
        else:
            trials = holds.T @ (weighted if evidence.members else weighted.sum(dim=0, keepdim=True))
        failures[..., setting.background_cells(nodes[:, None], rows + 1)] = trials
    if dynamics.source is not None:
        values = values - pressure(dynamics.source[nodes], False).sum()
        failures[..., setting.source_cells(nodes)] = weights.sum()
    found = Posterior(weighted_sum(values, weights), values, torch.zeros_like(failures), failures)
    return replace(found, per_node=failed_by_node(setting, dynamics, failures)) if query.per_node else found


def weighted_sum(values: Tensor, weights: Tensor) -> float:
    """`values @ weights` would start torch's threads even for short vectors, which takes far longer than the sum."""
    return float((values * weights).sum())


def failed_by_node(setting: Setting, dynamics: Dynamics, failures: Tensor) -> Tensor:
    """`Posterior.per_node`, of some `[C]` failures."""
    cells, sources = dynamics.cells, setting.structure.first_cells["source"]
    pressures = torch.cat([pressure(cells[:sources], dynamics.continuous), pressure(cells[sources:], False)])
    return cells.new_zeros(setting.topology.num_nodes).index_add(0, setting.cell_nodes, -failures * pressures)


def watched_in_rows(evidence: Evidence, rows: int) -> np.ndarray:
    """`[M, rows]`, how long each row of a background can strike in each cascade."""
    steps = evidence.ends - evidence.lead - (not evidence.data.continuous)
    watched = (steps[:, None] - np.arange(rows)).clip(min=0)
    watched[:, :-1] = watched[:, :-1].clip(max=1)
    return watched


def pressure(chance: Tensor, continuous: bool) -> Tensor:
    """Minus the log chance that a trial fails, kept finite. A rate is its own pressure."""
    return chance if continuous else -torch.log1p(-chance.clamp(max=1 - torch.finfo(chance.dtype).eps / 2))


def block_products(score_map: ScoreMap, vectors: sparse.csr_array) -> Tensor:
    """The sum of the outer products of the rows of `vectors [rows, parameters]`, as flat blocks."""
    gram = (vectors.T @ vectors).tocoo()
    within = (gram.row >= gram.col) & (score_map.block[gram.row] == score_map.block[gram.col])
    products = np.zeros(score_map.flat_size)
    products[score_map.row[gram.row[within]] + gram.col[within]] = gram.data[within]
    return torch.from_numpy(products)


def with_curvature(posterior: Posterior, dynamics: Dynamics) -> Posterior:
    """Add the part of the curvature that products of scores miss, which is all of it on an edge that never fires."""
    cells = dynamics.cells
    successes, failures = posterior.counts
    return replace(posterior, curvature=(cells * failures - (1 - cells) * successes) * (1 - 2 * cells))
