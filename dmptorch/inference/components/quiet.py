"""The nodes that are no items. They surely never activate, so all their trials fail."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse

from dmptorch.inference.components.base import ComponentEngine, counted
from dmptorch.inference.components.layout import Components
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import failed_by_node, pressure, watched_in_rows
from dmptorch.inference.posterior import Posterior, Query


class Quiet(ComponentEngine):
    """It also answers for the cascades in which an item's own evidence is impossible."""

    def __init__(self, components: Components) -> None:
        super().__init__(components, np.zeros(0, dtype=np.int64))

    @property
    def costs(self) -> np.ndarray:
        return np.zeros(0)

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        setting, evidence, cells = self.setting, self.setting.evidence, dynamics.cells
        weights, nodes = query.weights_of(len(evidence)), np.arange(len(self.receivers))
        tally = self.blank_tally(cells.numel(), query)
        failures = tally.counts.reshape(-1, cells.shape[-1], 2)[..., 1]
        pressures = pressure(cells.detach().cpu().double(), False).numpy().reshape(len(failures), -1)
        values = (len(nodes) - self._is_item.sum(axis=1)) * evidence.lead * np.log1p(-evidence.onset)
        trials = []
        if dynamics.background is not None:
            rows = max(setting.structure.background_rows, 1)
            trials.append(
                (setting.background_cells(nodes[:, None], np.arange(rows) + 1), watched_in_rows(evidence, rows))
            )
        if dynamics.source is not None:
            trials.append((setting.source_cells(nodes)[:, None], np.ones((len(evidence), 1))))
        for cell, count in trials:  # [N, rows], and [M, rows] for each quiet node
            weighted, holds = count * weights[:, None], evidence.holds(nodes).astype(np.float64)
            if dynamics.by_cascade:
                is_quiet = (holds - self._is_item.toarray())[..., None]
                failures[:, cell] = is_quiet * weighted[:, None]
                values -= (is_quiet * pressures[:, cell] * count[:, None]).sum(axis=(1, 2))
            else:
                of_all = holds.T @ (weighted if evidence.members else weighted.sum(axis=0, keepdims=True))
                failures[0, cell] = of_all - self._is_item.T @ weighted
                values -= ((holds @ pressures[0, cell] - self._is_item @ pressures[0, cell]) * count).sum(axis=1)
        if query.states:
            tally.states[self._is_item.toarray() == 0, :, 0] = 1
        contradictions = self.components.contradictions
        values[contradictions[:, 0]] = -np.inf
        found = counted(tally, dynamics) + Posterior(
            log_likelihood=float(values[weights != 0] @ weights[weights != 0]),
            per_cascade=cells.new_tensor(values),
            contradictions=tuple(map(tuple, contradictions[:1].tolist())),
        )
        if not query.per_node:
            return found
        per_node = failed_by_node(setting, dynamics, found.counts[1])
        return replace(
            found, per_node=per_node.index_fill(0, torch.from_numpy(contradictions[:, 1]).long(), -torch.inf)
        )

    @cached_property
    def _is_item(self) -> sparse.csr_array:
        """`[M, N]`."""
        items, shape = self.components.items, (len(self.setting.evidence), len(self.receivers))
        return sparse.csr_array((np.ones(len(items)), (items["cascade"], items["node"])), shape)
