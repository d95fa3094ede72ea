"""What every sampler of times adds up, and how it is asked to."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.kernels.chains import Chain, Parameters
from dmptorch.kernels.jit import helper
from dmptorch.kernels.lanes import Pointer, Vec, address, load, total

UNCAUSED, SOURCELESS = range(2)
"""In `Counts.totals`: the activations that only the leak explains, and the cascades without a source."""


class Counts(NamedTuple):
    """What a run of packs adds up. Failures outside the graph are relative to a node that never activates."""

    cells: np.ndarray  # [E R K + 2 N, 2], successes and failures of the hazards, the background and the sources
    sent: np.ndarray  # [N, R, K], scratch: the failures of an edge whose receiver never activates
    marginals: np.ndarray  # [N, T] or empty
    totals: np.ndarray

    @classmethod
    def zeros(cls, parameters: Parameters, times: int = 0) -> Counts:
        nodes = len(parameters.sent)
        cells = np.zeros((parameters.chance[1:].size + 2 * nodes, 2))
        return cls(cells, np.zeros_like(parameters.sent), np.zeros((nodes, times)), np.zeros(2))


class Schedule(NamedTuple):
    sweeps: int
    expected: bool  # whether an activation is shared out among its possible causes, or one of them is drawn
    moved_lanes: int  # in each sweep, that also get the joint moves of `moves`


@helper
def count_sources(chain: Chain, seen: Pointer, sources: Pointer) -> None:
    """Write how many `sources` each lane has, with those that were `seen`."""
    sources[0] = load(seen)
    for i in range(chain.nodes):
        sources[0] = sources[0] + (chain.time[i] == 0.0) * (chain.latest[i] > 0.0)


@helper
def add_marginals(chain: Chain, marginals: Pointer, times: int, weight: Vec) -> None:
    """Add the present histories to `marginals [N, times]`."""
    for t in range(0 if chain.continuous else min(times, int(chain.end))):
        for i in range(chain.nodes):
            marginals[chain.node[i] * times + t] += total((chain.time[i] == t) * weight)


@helper
def add_unheard(senders: np.ndarray, counts: Counts) -> None:
    """Give each edge the failures in `sent`, to which its own were relative."""
    cells = counts.sent.size // len(counts.sent)
    for edge in range(len(senders)):
        for cell in range(cells if senders[edge] >= 0 else 0):
            address(counts.cells)[2 * (edge * cells + cell) + 1] += address(counts.sent)[senders[edge] * cells + cell]
