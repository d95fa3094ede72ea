"""Filling in unknown times with the likeliest of many simulated ones: the first stage of HTS."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.statistics import Sources
from dmptorch.inference import local
from dmptorch.inference.groups import Groups
from dmptorch.models.process import Process
from dmptorch.models.simulation import independent_sources, run

_CELLS_AT_ONCE = 500_000
_IMPOSSIBLE = 1e-30  # stands for a chance of 0, so that a completion with fewer impossible events wins


class Completer:
    """Keeps one completion of each distinct cascade. An unknown time starts at the end of its interval."""

    def __init__(self, model: Process, cascades: Cascades, sources: Sources, groups: Groups) -> None:
        self.model, self.groups = model, groups
        examples, self.kind = cascades._events.kinds()
        self.cascades, self.distinct = cascades, cascades._with(cascades._events.take(examples))
        self.first, self.last = self.distinct._bounds()
        self.times = self.last.copy()
        prior = sources.by_node(cascades)
        chance = np.column_stack([np.where(self.last == 0, 1, (self.first == 0) * prior), self.distinct._events.end])
        self.starts, self.start = np.unique(chance, axis=0, return_inverse=True)

    @torch.no_grad()
    def improve(self, samples: int, seed: int) -> int:
        """Try `samples` simulations for each cascade, and return how many still have an impossible event.

        Cascades with the same sources share their simulations. A simulated time outside its interval gives way to
        the current one.
        """
        scorers, impossible = dict[int, _Scorer](), 0
        uncertain = np.flatnonzero(~self.groups.known)
        for number, start in enumerate(self.starts):
            chance, end, rng = start[:-1], int(start[-1]), np.random.default_rng([seed, number])
            if end not in scorers:
                scorers[end] = _Scorer(self.model, ~self.groups.settled, end)
            drawn = run(self.model, samples, *independent_sources(chance, samples, rng), end, int(rng.integers(2**62)))
            tried = _distinct_rows(drawn._bounds(uncertain)[0])
            tried = np.vstack([np.full(len(uncertain), -1, tried.dtype), tried]).T[:, None]  # -1 keeps the current
            rows = np.flatnonzero(self.start == number)
            for part in np.array_split(
                rows, min(len(rows), 1 + len(rows) * tried[0].size * len(chance) // _CELLS_AT_ONCE)
            ):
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

    def completed(self) -> Cascades:
        end = self.distinct._events.end
        cascade, node = np.nonzero(self.times < end[:, None])
        time = self.times[cascade, node]
        events = Events.collect(cascade, node, time, time, end).take(self.kind)
        return replace(self.cascades, _events=events, _hidden=self.cascades._hidden[:0])


def _distinct_rows(matrix: np.ndarray) -> np.ndarray:
    rows = np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}")
    return matrix[np.unique(rows.ravel(), return_index=True)[1]]


class _Scorer:
    """The complete log-likelihood of the nodes in a mask, for a batch of cascades."""

    def __init__(self, model: Process, receivers: np.ndarray, end: int) -> None:
        law, graph = model._law(), model.graph
        edges, self.nodes, self.end = np.flatnonzero(receivers[graph._target]), np.flatnonzero(receivers), end
        table = local.log_survival(torch.from_numpy(law.hazard[edges]), end).flatten(0, 2)
        self.before, self.during = table[:, 0].float(), (table[:, 1] - table[:, 0]).float()
        self.source, self.target = (torch.from_numpy(ends[edges]) for ends in (graph._source, graph._target))
        self.row = torch.from_numpy(np.searchsorted(self.nodes, graph._target[edges]))
        self.offset = torch.arange(len(edges), dtype=torch.int32)[:, None] * (end + 1) ** 2
        outside = law.background[self.nodes] if len(law.background) else np.zeros(len(self.nodes))
        self.outside = torch.from_numpy(np.log1p(-outside.clip(max=1 - 1e-9))).float()[:, None]

    def __call__(self, times: Tensor, chance: np.ndarray) -> tuple[Tensor, Tensor]:
        """The score of each column of `times [N, B]`, and whether every event in it has a cause."""
        cell = (self.offset + times[self.target]).add_(times[self.source], alpha=self.end + 1)
        before, during = (table.index_select(0, cell.flatten()).view_as(cell) for table in (self.before, self.during))
        own, start = times[self.nodes], torch.from_numpy(chance[self.nodes]).float()[:, None]
        struck = -self.outside.repeat(1, own.shape[1]).index_add_(0, self.row, during).expm1_()
        factor = torch.where(own == 0, start, (1 - start) * torch.where(own == self.end, 1, struck))
        waits = (self.outside * (own - 1).clamp_min(0)).sum(dim=0) if self.outside.any() else 0
        return before.sum(dim=0) + waits + (factor + _IMPOSSIBLE).log_().sum(dim=0), factor.amin(dim=0) > 0
