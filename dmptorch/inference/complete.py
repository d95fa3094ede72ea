"""The likelihood of nodes whose own time and whose senders' times are known, from sufficient statistics."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.events import Events
from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.evidence import Evidence, flat_size
from dmptorch.inference.support import cannot_explain
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.ledger import Scoring
from dmptorch.kernels.sampling import Law
from dmptorch.kernels.trials import count_trials, record_starts
from dmptorch.models.process import Process

_CELLS_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Trials:
    """Counts over the cells of `Process._cells`. Activations with the same possible causes share a row."""

    failures: Tensor  # [cells]
    row: Tensor  # [entries]
    cell: Tensor  # [entries], a possible cause of its row
    count: Tensor  # [rows]
    rates: bool

    def log_likelihood(self, cells: Tensor) -> Tensor:
        """`sum failures * log(1 - h) + sum count * log(1 - prod(1 - h))` for the hazards `cells`.

        For rates it is `-sum failures * h + sum count * log(sum h)`.
        """
        limits = torch.finfo(cells.dtype)
        log_escape = -cells if self.rates else torch.log1p(-cells.clamp(max=1 - limits.eps))
        failures, row, cell, count = (t.to(cells.device) for t in (self.failures, self.row, self.cell, self.count))
        together = log_escape.new_zeros(len(count)).index_add(0, row, log_escape[cell])
        struck = -together if self.rates else -together.expm1()
        return (failures * log_escape).sum() + (count * (struck + limits.tiny**0.5).log()).sum()

    def evidence(self, law: Law, scoring: Scoring) -> Evidence:
        """Each activation is shared out among its possible causes."""
        cells = np.concatenate([law.hazard.ravel(), law.background])
        row, cell, count = self.row.numpy(), self.cell.numpy(), self.count.numpy()
        pressure = np.bincount(row, (cells if self.rates else -np.log1p(-cells.clip(max=1 - 1e-16)))[cell], len(count))
        struck = (pressure if self.rates else -np.expm1(-pressure)).clip(min=1e-300)
        share = cells[cell] / struck[row]
        successes = np.bincount(cell, count[row] * share, len(cells))
        trials = self.failures.numpy() + (0 if self.rates else np.bincount(cell, count[row], len(cells)))
        products = np.zeros(flat_size(scoring))
        if len(products):
            keep = scoring.parameter[cell] >= 0
            entries = np.sqrt(count * (1 if self.rates else 1 - struck))[row] * share * scoring.slope[cell, 0]
            shape = len(count), len(scoring.block)
            root = sparse.csr_array((entries[keep], (row[keep], scoring.parameter[cell[keep]])), shape)
            gram = (root.T @ root).tocoo()
            within = (gram.row >= gram.col) & (scoring.block[gram.row] == scoring.block[gram.col])
            products[scoring.row[gram.row[within]] + gram.col[within]] = gram.data[within]
        extra = (cells * trials - successes) * (1 if self.rates else 1 - cells)
        value = self.log_likelihood(torch.from_numpy(cells)).item()
        return Evidence(value, np.stack([successes, trials], axis=1), products, extra)


def count(model: Process, cascades: Cascades, receivers: np.ndarray, *, skip_uncaused: bool = False) -> Trials:
    """The trials aimed at the settled nodes in the mask `receivers`."""
    law, wiring, events = model._law(), model.graph._wiring, cascades._events
    possible, background = model._possible(), len(law.background) > 0
    size = possible.size + len(law.background)

    def work(share: tuple[int, int]) -> tuple[np.ndarray, list[tuple[Events, np.ndarray]]]:
        (low, high), counts, shared = share, np.zeros((2, size)), []
        out = np.empty(_CELLS_AT_ONCE + 4 * (len(wiring.twin) + len(receivers)), dtype=np.int32)
        while low < high:
            low, length, impossible = count_trials(
                wiring,
                events,
                (low, high),
                receivers,
                possible,
                background,
                model.continuous,
                skip_uncaused,
                *counts,
                out,
            )
            if impossible >= 0:
                raise cannot_explain(cascades, np.array([impossible]))
            starts = record_starts(out[:length])
            shared.append(_rows(out[starts], out[spans(starts + 1, out[starts])]).merged())
        return counts, shared

    counts, shared = np.zeros((2, size)), []
    for part in in_threads(work, shares(len(cascades), len(events.node) / max(len(cascades), 1), 200_000)):
        counts += part[0]
        shared += part[1]
    failures, successes = counts
    if background:
        failures[possible.size :] += receivers * (events.end - (not model.continuous)).sum()
    lone = np.flatnonzero(successes)
    shared.append((_rows(np.ones(len(lone), dtype=np.int64), lone), successes[lone]))
    rows, weights = Events.join([part[0] for part in shared]).merged(np.concatenate([part[1] for part in shared]))
    failed, row, cell, repeats = map(torch.from_numpy, (failures, rows.cascade, rows.node, weights))
    return Trials(failed, row.long(), cell.long(), repeats, model.continuous)


def _rows(sizes: np.ndarray, cells: np.ndarray) -> Events:
    """Sets of cells, held as `Events` for the sake of its hashing and slicing."""
    blank = np.zeros(len(cells), dtype=np.int8)
    return Events(pointers(sizes), cells, blank, blank, np.zeros(len(sizes), dtype=np.int8))
