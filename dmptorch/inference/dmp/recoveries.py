"""The likelihood of seen recoveries, given the activations."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.events import Events
from dmptorch.kernels.passes import FLOOR


class Durations:
    """How often each node activated within one interval and recovered within another, or not before the end."""

    def __init__(self, events: Events, recovered: Events) -> None:
        events = events.where(events.last < events.event_end)
        end = events.event_end
        here, there = events.shared(recovered)
        first, last = end.copy(), end.copy()
        first[here], last[here] = recovered.first[there], recovered.last[there]
        table = np.stack([events.node, events.first, events.last, first, np.where(last < end, last, -1)])
        shape = (table.max(axis=1, initial=0) + 2).tolist()
        keys, count = np.unique(np.ravel_multi_index(table + 1, shape), return_counts=True)
        self.rows = torch.from_numpy(np.stack(np.unravel_index(keys, shape)) - 1)
        self.count = torch.from_numpy(count)

    def log_likelihood(self, recovery: Tensor, marginals: Tensor) -> Tensor:
        """The pooled `marginals [N, T + 1]` weigh the times within an interval of activation."""
        node, early, late, first, last = self.rows.to(recovery.device)[..., None]
        times = early + torch.arange(int((late - early).max()) + 1 if len(node) else 1, device=recovery.device)
        weight = (marginals[node, times.minimum(late)] + FLOOR) * (times <= late)
        stay = 1 - recovery[node]
        within = stay ** (first - 1 - times).clamp_min(0) - (last >= 0) * stay ** (last - times).clamp_min(0)
        return ((weight * within).sum(dim=1) / weight.sum(dim=1) + FLOOR).log() @ self.count.to(recovery)
