"""The chances of a process as tensors, looked up for many items and steps at once."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from dmptorch.data.wiring import spans
from dmptorch.inference.components.items import find
from dmptorch.inference.components.layout import Components
from dmptorch.inference.factors import LOG_ZERO, Chances, logarithm


class LogChances:
    """Arguments named `items` are rows of the table of items, which broadcast with the other arguments.

    Attributes:
        process: the tables of the automaton, without chances.
        logs: of each cell, and last of a trial that never succeeds. Gradients in them are expected counts.
        like: a tensor of their type, on their device.
    """

    def __init__(self, components: Components, cells: Tensor) -> None:
        self.process, self.like = components.process(np.zeros(0)), cells.detach()
        chances = pad(self.like.flatten(), (0, 1))
        self.logs = Chances(
            *(part.clamp_min(LOG_ZERO).requires_grad_() for part in (chances.log(), (-chances).log1p()))
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        """A mask or an index, on the device."""
        return torch.tensor(values if values.dtype == bool else values.astype(np.int64), device=self.like.device)

    def of_cells(self, items: np.ndarray, cell: np.ndarray) -> Chances:
        """The cell -1 never succeeds."""
        index = self.tensor(np.where(cell < 0, -1, items["first_cell"] + cell))
        return Chances(*(part[index] for part in self.logs))

    def of_arcs(self, items: np.ndarray, arcs: np.ndarray) -> Tensor:
        """The log weight of the evidence after each of a list of arcs, and of its move's own trials."""
        moves = self.process.moves[arcs["move"]]
        count = (moves["last_trial"] - moves["first_trial"]).astype(np.int64)
        trials, arc = self.process.trials[spans(moves["first_trial"], count)], np.repeat(np.arange(len(arcs)), count)
        success, failure = self.of_cells(items[arc], trials["cell"] + trials["stride"] * items["node"][arc])
        outcomes = success.where(self.tensor(trials["succeeds"] > 0), failure)
        evidence = logarithm(np.ascontiguousarray(arcs["weight"]), self.like)
        return evidence + scatter(outcomes, self.tensor(arc), len(arcs))

    def of_background(self, items: np.ndarray, step: np.ndarray) -> Chances:
        process, rows = self.process, self.process.background_rows
        cell = process.background + items["node"].astype(np.int64) * rows + (step - process.lead).clip(1, rows) - 1
        return self.of_cells(items, np.where((process.background >= 0) & (step >= process.background_from), cell, -1))

    def of_tries(
        self, items: np.ndarray, edge: np.ndarray, step: np.ndarray, infection: np.ndarray | int, role: np.ndarray
    ) -> tuple[Chances, Tensor]:
        """The chances of a try along an edge, which may be -1, by a sender in that role; and the number of tries."""
        process, edge = self.process, edge.astype(np.int64)
        column, shared = process.column[infection, role], process.infections["cell"][infection]
        own = (edge * process.rows + np.minimum(step, process.rows) - 1) * process.columns + column
        is_tried = (edge >= 0) & (column >= 0)
        tries = is_tried.astype(np.int64)
        if len(process.contact_ptr):
            listed = np.repeat(np.arange(len(process.contact_ptr) - 1), np.diff(process.contact_ptr))
            moment = items["start"] + step
            place = find((listed << 32) + process.contact_step, (edge << 32) + moment)
            tries *= (moment >= 0) * np.append(process.contact_tries, 0)[place]
        cell = np.where(is_tried, np.where(shared >= 0, shared, own), -1)
        return self.of_cells(items, cell), self.like.new_tensor(tries)

    def along_edges(self, items: np.ndarray, edge: np.ndarray, role: np.ndarray) -> tuple[Tensor, Tensor]:
        """The chances that an edge first transmits in each step, and that it has not through that step.

        Both are `[edges, T + 1]`, for senders in the roles `[edges, T]`. With `n` tries, a step's hazard is
        `(p + q)^n - q^n`. Its slopes in `log p` and `log q` then count the single tries.
        """
        (success, failure), count = self.of_tries(items[:, None], edge[:, None], np.arange(role.shape[1]), 0, role)
        pressure = torch.logaddexp(success - failure, torch.zeros_like(success))
        hazard = (count * torch.logaddexp(success, failure)).exp() * -(-count * pressure).expm1()
        survival = pad(count * failure, (1, 1)).cumsum(dim=1).exp()
        return survival[:, :-1] * pad(hazard, (0, 1)), survival[:, 1:]

    def of_arrivals(self, items: np.ndarray) -> Tensor:
        """`[items, states]`, the logarithm of `arrivals.chance_of_state`."""
        process = self.process
        yields, resists = self.of_cells(items[:, None], process.thresholds + np.arange(process.levels - 1))
        resisted = pad(resists.cumsum(dim=1), (1, 0))
        by_state = torch.stack([resisted, resisted + pad(yields, (0, 1))], dim=2).flatten(1)
        return pad(by_state, (0, process.arrival_states - 2 * process.levels))


def scatter(values: Tensor, index: Tensor, size: int, reduce: str = "sum") -> Tensor:
    from torch_geometric.utils import scatter as of_pyg  # importing PyG takes seconds

    return of_pyg(values, index, dim=0, dim_size=size, reduce=reduce)


def log_scatter(logs: Tensor, index: Tensor, size: int) -> Tensor:
    """The sums of `scatter`, with the values and the sums as logarithms."""
    top = scatter(logs.detach(), index, size, "max")
    return (top + safe_log(scatter((logs - top[index]).exp(), index, size))).clamp_min(LOG_ZERO)


def safe_log(weights: Tensor) -> Tensor:
    """At 0 it is `LOG_ZERO`, with the slope 0."""
    is_positive = weights >= torch.finfo(weights.dtype).tiny
    return weights.where(is_positive, 1.0).log().where(is_positive, LOG_ZERO)
