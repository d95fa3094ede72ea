"""Filling in unknown times with the likeliest of many simulated ones: the first stage of HTS."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.dataset import Dataset
from dmptorch.data.events import Events
from dmptorch.data.graph import topology_of
from dmptorch.inference import factors
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.factors import Chances
from dmptorch.inference.groups import find_groups
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.process import Process
from dmptorch.models.simulation import independent_sources, run

_CELLS_AT_ONCE = 500_000  # times that are scored at once, which stay in the cache
_IMPOSSIBLE = 1e-30  # stands for a chance of 0, so that a completion with fewer impossible events wins


class Completer:
    """Keeps one completion of each distinct cascade. An unknown time starts at the end of its interval."""

    def __init__(self, model: Process, evidence: Evidence) -> None:
        self.model = model
        self.evidence = evidence
        self.groups = find_groups(topology_of(model.graph), evidence.known)
        examples, self.kind = evidence.data.events.kinds()
        distinct = evidence.take(examples).data
        self.ends = distinct.events.end
        self.first, self.last = distinct.bounds()
        self.times = self.last.copy()
        source_chance = evidence.weights(
            np.arange(distinct.num_nodes), np.array(0), self.first, self.last, self.ends[:, None]
        )
        self.starts, self.start = np.unique(np.column_stack([source_chance, self.ends]), axis=0, return_inverse=True)

    @torch.no_grad()
    def improve(self, samples: int, seed: int) -> int:
        """Try `samples` simulations for each cascade, and return how many still have an impossible event.

        Cascades with the same sources share their simulations. A simulated time outside its interval gives way to
        the current one.
        """
        scorers: dict[int, _Scorer] = {}
        impossible = 0
        uncertain = np.flatnonzero(~self.groups.known)
        for number, start in enumerate(self.starts):
            chance = start[:-1]
            end = int(start[-1])
            rng = np.random.default_rng([seed, number])
            if end not in scorers:
                scorers[end] = _Scorer(self.model, self.evidence, ~self.groups.settled, end)
            drawn = run(self.model, samples, *independent_sources(chance, samples, rng), end, int(rng.integers(2**62)))
            tried = _distinct_rows(drawn.bounds(uncertain)[0])
            tried = np.vstack([np.full(len(uncertain), -1, tried.dtype), tried]).T[:, None]  # -1 keeps the current
            rows = np.flatnonzero(self.start == number)
            pieces = min(len(rows), 1 + len(rows) * tried[0].size * len(chance) // _CELLS_AT_ONCE)
            for part in np.array_split(rows, pieces):
                first, last, now = (
                    array[part][:, uncertain].T[..., None] for array in (self.first, self.last, self.times)
                )
                times = np.repeat(self.times[part].T[..., None], tried.shape[2], axis=2)
                times[uncertain] = np.where((first <= tried) & (tried <= last), tried, now)
                score, possible = scorers[end](torch.from_numpy(times).flatten(1), chance)
                best = score.view(len(part), -1).argmax(dim=1).numpy()
                self.times[part] = times[:, np.arange(len(part)), best].T
                stuck = ~possible.view(len(part), -1).numpy()[np.arange(len(part)), best]
                impossible += int(np.isin(self.kind, part[stuck]).sum()) if stuck.any() else 0
        return impossible

    def completed(self) -> Dataset:
        cascade, node = np.nonzero(self.times < self.ends[:, None])
        time = self.times[cascade, node]
        data = self.evidence.data.with_events(Events.collect(cascade, node, time, time, self.ends).take(self.kind))
        return replace(data, hidden=data.hidden[:0])


def _distinct_rows(matrix: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}")
    return matrix[np.unique(rows.ravel(), return_index=True)[1]]


class _Scorer:
    """The complete log-likelihood of the nodes in a mask, for very many histories, from tables of their `factors`."""

    def __init__(self, model: Process, evidence: Evidence, receivers: np.ndarray, end: int) -> None:
        topology = topology_of(model.graph)
        setting = Setting(topology, structure_of(model), evidence)
        dynamics = setting.structure.inside(dynamics_of(model).cells.cpu())
        edges = np.flatnonzero(receivers[topology.target])
        self.nodes = np.flatnonzero(receivers)
        self.end = end
        table = factors.edge_table(Chances.of(dynamics, setting.edge_cells(edges)), end)
        self.before = table.total.flatten().float()
        self.pressure = (table.total - table.uncaused).flatten().float()
        self.source = torch.from_numpy(topology.source[edges])
        self.target = torch.from_numpy(topology.target[edges])
        self.row = torch.from_numpy(np.searchsorted(self.nodes, topology.target[edges]))
        self.offset = torch.arange(len(edges), dtype=torch.int32)[:, None] * (end + 1) ** 2
        self.outside = -Chances.of(dynamics, setting.background_cells(self.nodes)).failure.float()

    def __call__(self, times: Tensor, chance: np.ndarray) -> tuple[Tensor, Tensor]:
        """The score of each column of `times [N, B]`, and whether every event in it has a cause."""
        cell = (self.offset + times[self.target]).add_(times[self.source], alpha=self.end + 1)
        before, pressure = (
            table.index_select(0, cell.flatten()).view_as(cell) for table in (self.before, self.pressure)
        )
        own = times[self.nodes]
        start = torch.from_numpy(chance[self.nodes]).float()[:, None]
        struck = factors.chance_of_any(self.outside.repeat(1, own.shape[1]).index_add_(0, self.row, pressure))
        factor = torch.where(own == 0, start, (1 - start) * torch.where(own == self.end, 1, struck))
        waits = (self.outside * (own - 1).clamp_min(0)).sum(dim=0) if self.outside.any() else 0
        return before.sum(dim=0) - waits + (factor + _IMPOSSIBLE).log_().sum(dim=0), factor.amin(dim=0) > 0
