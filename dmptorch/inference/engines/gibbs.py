"""Gibbs sampling of the unknown times, which loops do not bias."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from dmptorch.data.events import Events
from dmptorch.data.wiring import pointers
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.engines.base import Engine, Sampler, Setting, never_struck
from dmptorch.inference.engines.fused import draw_from_messages
from dmptorch.inference.engines.layout import lay_out
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import chains, gibbs, histories, reach
from dmptorch.kernels.chains import SUREST, Parameters, Stored
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.moves import Room

# In operations, for each node and port. One operation is one time of one port in a sweep, for all the lanes of a pack.
_COUNTING = 3
_JOINT_MOVES = 30  # of one lane
_CONTINUOUS_SWEEP = 25


class Gibbs(Sampler):
    """Redraws each unknown time in turn, given all the others. It gives counts, marginals and draws, but no likelihood.

    Where one time cannot move alone, a node also moves together with its descendants. In continuous time, Metropolis
    steps take the place of the draws. The chains persist from one call to the next, and each call moves them on by
    `query.sweeps`.

    Args:
        chains: for each cascade.
    """

    def __init__(self, setting: Setting, receivers: np.ndarray, chains: int = 1) -> None:
        super().__init__(setting, receivers)
        self.cascade = np.repeat(np.arange(len(setting.evidence)), chains)
        self.chains = chains
        self.regions = lay_out(setting.take(self.cascade), receivers, merge=False).regions

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if structure.by_cascade:
            return "the sampler needs couplings that are the same in all cascades"
        return Engine.refusal(replace(structure, continuous=False))

    @property
    def cost(self) -> float:
        """Of one sweep, in the operations of `Regions.cost`."""
        return float(self._costs.sum())

    @property
    def moved_lanes(self) -> int:
        """The lanes of a pack that get joint moves in a sweep. One costs about as much as the sweep itself.

        Where an edge tries alike in every step, single times mix without them, unless a source must change places.
        """
        structure = self.setting.structure
        is_steady = structure.possible.shape[1:] == (1, 1) and structure.possible.all() and not structure.continuous
        evidence = self.setting.evidence
        return int(not is_steady or (evidence.learns_sources and not evidence.sees_sources))

    @cached_property
    def stored(self) -> Stored:
        nodes, ports, _ = self._sizes.T
        stored = self._blank(pointers(nodes), int(ports.sum()))
        self._store(stored)
        return stored

    def parameters(self, dynamics: Dynamics) -> Parameters:
        """`dynamics` as the kernels take them."""
        hazard, background, *_ = dynamics.arrays()
        parameters = Parameters.zeros(len(self.receivers), *hazard.shape)
        chains.set_hazards(self.stored, parameters, hazard.ravel())
        if len(background):
            parameters.background[:] = background if dynamics.continuous else background.clip(max=SUREST)
        chance = self.setting.evidence.source_chance if dynamics.source is None else dynamics.source.numpy()
        parameters.source_odds[:] = chance / (1 - chance.clip(max=SUREST))
        parameters.sourceless[0] = dynamics.sourceless
        return parameters

    def first_times(self, dynamics: Dynamics, key: np.uint64) -> np.ndarray:
        """A chain's first state: a draw of belief propagation, or in continuous time the earliest history."""
        times = _aligned(len(self.stored.node))
        times[:] = self.stored.earliest if dynamics.continuous else draw_from_messages(self.regions, dynamics, key)
        return times

    def start_from(self, times: np.ndarray) -> None:
        """Go on from a copy of those `times`."""
        self.times = _aligned(len(times))
        self.times[:] = times

    def room(self) -> Room:
        """The scratch of one thread."""
        nodes, ports, _ = self._sizes.max(axis=0, initial=0).tolist()
        _, rows, ages = self.setting.structure.possible.shape
        times = 1 if self.setting.structure.continuous else self.regions.horizon
        return Room.of(nodes, ports, rows * ages, histories.vectors_needed(nodes, times, rows, ages))

    def slot_weights(self, query: Query) -> np.ndarray:
        weights = np.zeros(len(self.regions.packs.member))
        weights[self.regions.slot] = query.weights_of(len(self.setting.evidence))[self.cascade] / self.chains
        return weights

    @cached_property
    def cells(self) -> np.ndarray:
        """The row of `gibbs.Counts.cells` for each of `Dynamics.cells`."""
        structure, nodes = self.setting.structure, len(self.receivers)
        present = [True, structure.has_background, self.setting.evidence.learns_sources]
        return np.flatnonzero(np.repeat(present, [structure.possible.size, nodes, nodes]))

    def infer(self, dynamics: Dynamics, query: Query) -> Posterior:
        assert query.key is not None
        if self.times is None:
            self.times = self.first_times(dynamics, ~query.key)
        found = self._sweep(dynamics, query) if query.sweeps else Posterior()
        draws = self._draws(self.times) if query.draws else None
        return replace(found, log_likelihood=0.0, per_cascade=None, draws=draws)

    def _sweep(self, dynamics: Dynamics, query: Query) -> Posterior:
        parameters = self.parameters(dynamics)
        weights = self.slot_weights(query)
        schedule = gibbs.Schedule(query.sweeps, not query.causes, self.moved_lanes)

        def work(share: tuple[int, int]) -> gibbs.Counts:
            counts = gibbs.Counts.zeros(parameters, self.regions.horizon if query.marginals else 0)
            gibbs.sample(self.stored, share, parameters, weights, self.times, schedule, query.key, self.room(), counts)
            return counts

        tasks = shares(len(self._costs), query.sweeps * self.cost / max(len(self._costs), 1))
        cells, _, marginals, totals = (sum(parts) for parts in zip(*in_threads(work, tasks), strict=True))
        successes, failures = torch.from_numpy(np.asarray(cells)[self.cells]).unbind(dim=1)
        found = Posterior(
            successes=successes,
            failures=failures,
            marginals=torch.from_numpy(marginals * self.receivers[:, None]) if query.marginals else None,
            uncaused=float(np.asarray(totals)[gibbs.UNCAUSED]),
            sourceless=float(np.asarray(totals)[gibbs.SOURCELESS]),
        )
        return found + never_struck(self.setting, self.receivers, dynamics, query)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self._store(self._blank(np.zeros(len(self.regions.packs.end) + 1, dtype=np.int64), 0))

    @cached_property
    def _costs(self) -> np.ndarray:
        nodes, ports, free = self._sizes.T
        structure = self.setting.structure
        _, rows, ages = structure.possible.shape
        sweep = _CONTINUOUS_SWEEP * rows if structure.continuous else self.regions.packs.end * ages
        return (nodes + ports) * _COUNTING * rows * ages + free * (sweep + _JOINT_MOVES * self.moved_lanes)

    def _store(self, stored: Stored) -> np.ndarray:
        nodes = len(self.receivers)
        sizes = np.empty((len(stored.end), 3), dtype=np.int64)
        chains.store(self.regions.packs, reach.blank(nodes), np.full((3, nodes), -1), stored, sizes)
        return sizes

    def _blank(self, node_ptr: np.ndarray, ports: int) -> Stored:
        packs, evidence, topology = self.regions.packs, self.setting.evidence, self.setting.topology
        nodes = int(node_ptr[-1])
        earliest, latest = _aligned(nodes), _aligned(nodes)
        earliest[:] = latest[:] = np.repeat(packs.end, np.diff(node_ptr))[:, None]
        events = evidence.true_events(evidence.records.events)
        seen_sources = np.zeros(len(packs.member))
        seen_sources[self.regions.slot] = events.count_by_cascade(events.last == 0)[self.cascade]
        return Stored(
            node_ptr=node_ptr,
            node=np.empty(nodes, dtype=np.int32),
            earliest=earliest,
            latest=latest,
            record=np.full((nodes * evidence.observation.errs, WIDTH), -1, dtype=np.int32),
            likelihood=packs.records.likelihood,
            port_ptr=np.zeros(nodes + 1, dtype=np.int64),
            port=np.empty((ports, 3), dtype=np.int32),
            end=packs.end.astype(np.float64),
            occupied=(packs.member.reshape(-1, WIDTH) >= 0).sum(axis=1),
            seen_sources=seen_sources,
            receiver=self.receivers.astype(np.uint8),
            sender=np.where(self.receivers[topology.target], topology.source, -1),
            lead=evidence.lead,
            onset=evidence.onset,
            continuous=self.setting.structure.continuous,
        )

    def _draws(self, times: np.ndarray) -> Events:
        """The present state of each chain, as exact events on the cascades' own clock."""
        packs = self.regions.packs
        cascade = np.repeat(packs.member.reshape(-1, WIDTH), self._sizes[:, 0], axis=0)
        row, lane = np.nonzero(cascade >= 0)
        time = (times[row, lane] - packs.lead).clip(min=0)
        return Events.collect(cascade[row, lane], self.stored.node[row], time, time, packs.events.end - packs.lead)


def _aligned(rows: int) -> Any:
    """An empty `[rows, WIDTH]` array, each row of which a kernel can load as one vector."""
    buffer = np.empty((rows + 1) * WIDTH)
    start = -buffer.ctypes.data % (WIDTH * buffer.itemsize) // buffer.itemsize
    return buffer[start : start + rows * WIDTH].reshape(rows, WIDTH)
