"""One pass of belief propagation over some regions, by whichever of its two kernels suits them."""

from __future__ import annotations

import numpy as np

from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Setting
from dmptorch.inference.engines.regions import Regions, Share
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import chains, messages, propagation
from dmptorch.kernels.beliefs import Convergence
from dmptorch.kernels.chains import BOUNDARY, DEGREE, NODES, PORTS, SUREST, Parameters
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.region import Memory
from dmptorch.kernels.steady import folding
from dmptorch.kernels.steady import propagation as steady
from dmptorch.kernels.sums import Sums

_NO_TIMES = np.zeros((0, WIDTH))


class Pass:
    """Where the hazard is steady and records are exact, nodes of known time are folded into their neighbours.

    Strict convergence needs the other kernel, which tells when a floor or the range of a float has changed the answer.
    """

    def __init__(self, setting: Setting, regions: Regions, convergence: Convergence) -> None:
        self.setting = setting
        self.regions = regions
        self.convergence = convergence
        structure = setting.structure
        self.folds = structure.possible.shape[1:] == (1, 1) and not (
            convergence.strict or structure.by_cascade or setting.evidence.observation.errs
        )

    @property
    def vectors(self) -> int:
        """The memory of one thread."""
        largest, end = self.regions.largest, self.regions.last_end
        if self.folds:
            return folding.room_needed(largest, end)[1]
        _, rows, ages = self.setting.structure.possible.shape
        return messages.vectors_needed(largest[NODES], largest[PORTS], max(largest[DEGREE], 1), end, rows, ages)

    def infer(self, dynamics: Dynamics, query: Query, weights: np.ndarray) -> tuple[Posterior, np.ndarray]:
        """The sums, given the `weights` of the packed cascades, and their `[4, packed cascades]` outcomes."""
        outcomes = np.empty((4, len(self.regions.packs.member)))
        found = self._run(dynamics, query, weights, outcomes, _NO_TIMES, np.uint64(0))
        return found, outcomes[:, self.regions.slot]

    def draw(self, dynamics: Dynamics, key: np.uint64, times: np.ndarray) -> None:
        """Fill `times [nodes of all regions, WIDTH]` with rough draws from the posterior."""
        if len(times):
            self._run(dynamics, Query(), np.ones(len(self.regions.slot)), np.zeros((0, 0)), times, key)

    def _run(
        self,
        dynamics: Dynamics,
        query: Query,
        weights: np.ndarray,
        outcomes: np.ndarray,
        times: np.ndarray,
        key: np.uint64,
    ) -> Posterior:
        regions, packs, largest = self.regions, self.regions.packs, self.regions.largest
        weights = regions.slot_weights(weights)
        if self.folds:
            parameters = parameters_of(self.setting, dynamics, self.setting.topology.source)
            integers, vectors = folding.room_needed(largest, regions.last_end)
            has_cells = dynamics.background is not None, dynamics.source is not None

            def add(share: Share, sums: Sums) -> None:
                scratch = np.empty(integers, dtype=np.int32), np.empty((vectors + 1) * WIDTH)
                job = steady.Job(packs.wiring.ptr, packs.wiring.outgoing, *has_cells, self.convergence, *scratch)
                for stored, first, run in regions.stored_runs(share):
                    own = times[regions.ptr[first] :] if len(times) else times
                    steady.propagate(stored, first, run, parameters, weights, job, sums, outcomes, own, key)

        else:
            shared = None if dynamics.by_cascade else _hazards(dynamics)

            def add(share: Share, sums: Sums) -> None:
                hazards = shared or _hazards(dynamics.take(share[0]))
                memory = Memory.of(packs, largest[NODES], largest[PORTS], largest[BOUNDARY], self.vectors)
                rest = self.convergence, outcomes, regions.ptr, times, key
                propagation.propagate(packs, share, hazards, weights, memory, sums, *rest)

        return regions.total(add, dynamics, query)


def parameters_of(setting: Setting, dynamics: Dynamics, senders: np.ndarray) -> Parameters:
    """`dynamics` as the kernels on `Stored` regions take them. `senders` is as in that."""
    hazard, background, *_ = dynamics.arrays()
    parameters = Parameters.zeros(setting.topology.num_nodes, *hazard.shape)
    chains.set_hazards(senders.astype(np.int64, copy=False), dynamics.continuous, parameters, hazard.ravel())
    if len(background):
        parameters.background[:] = background if dynamics.continuous else background.clip(max=SUREST)
    chance = setting.evidence.source_chance if dynamics.source is None else dynamics.source.numpy()
    parameters.source_odds[:] = chance / (1 - chance.clip(max=SUREST))
    parameters.sourceless[0] = dynamics.sourceless
    return parameters


def _hazards(dynamics: Dynamics) -> propagation.Hazards:
    hazard, background, *_ = dynamics.arrays()
    return propagation.Hazards(
        chance=np.concatenate([np.zeros((1, *hazard.shape[1:])), hazard]),
        log_escape=np.log1p(-hazard.clip(max=np.nextafter(1, 0))),
        background=background.clip(max=SUREST),
        source=np.zeros(0) if dynamics.source is None else dynamics.source.numpy().clip(max=SUREST),
    )
