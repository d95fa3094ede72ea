"""Gibbs sampling of the unknown times, which loops do not bias."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from dmptorch.data.events import Events
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.engines.base import Engine, Sampler, Setting, never_struck
from dmptorch.inference.engines.fused import ROUGH
from dmptorch.inference.engines.layout import lay_out
from dmptorch.inference.engines.passes import Pass, parameters_of
from dmptorch.inference.engines.regions import aligned
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import counting, gibbs, histories
from dmptorch.kernels.chains import DEGREE, FREE_NODES, FREE_PORTS, NODES, PORTS, Parameters, Stored
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import WIDTH
from dmptorch.kernels.moves import Room
from dmptorch.kernels.steady import sampling as steady

# In operations, for each node and port. One operation is one time of one port in a sweep, for all the lanes of a pack.
_COUNTING = 3
_JOINT_MOVES = 30  # of one lane
_CONTINUOUS_SWEEP = 25

_TIGHTLY_TIED = 12  # an edge's chance times the horizon, above which its two unknown times need joint moves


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
        """The fewest lanes of a pack that get joint moves in a sweep. One costs about as much as a short sweep.

        Where an edge tries alike in every step, single times mix without them, unless a source must change places.
        """
        structure = self.setting.structure
        is_steady = structure.possible.shape[1:] == (1, 1) and structure.possible.all() and not structure.continuous
        evidence = self.setting.evidence
        return int(not is_steady or (evidence.learns_sources and not evidence.sees_sources))

    def moved_lanes_under(self, dynamics: Dynamics) -> int:
        """`moved_lanes`, or more where a strong edge ties two unknown times together over a long horizon.

        Each of those can then move only a step or two from the other, so alone they would never cross the horizon.
        """
        topology = self.setting.topology
        is_unknown = ~self.setting.evidence.known
        ties = (is_unknown & self.receivers)[topology.target] & is_unknown[topology.source]
        horizon = self.regions.last_end
        hazard, *_ = dynamics.arrays()
        if dynamics.continuous or hazard[ties].max(initial=0) * horizon <= _TIGHTLY_TIED:
            return self.moved_lanes
        return int(np.clip(horizon // _JOINT_MOVES, 1, WIDTH))

    @cached_property
    def stored(self) -> Stored:
        packs, evidence, topology = self.regions.packs, self.setting.evidence, self.setting.topology
        events = evidence.true_events(evidence.records.events)
        return self.regions.stored._replace(
            occupied=(packs.member.reshape(-1, WIDTH) >= 0).sum(axis=1),
            seen_sources=self.regions.slot_weights(events.count_by_cascade(events.last == 0)[self.cascade]),
            sender=np.where(self.receivers[topology.target], topology.source, -1).astype(np.int64),
        )

    def parameters(self, dynamics: Dynamics) -> Parameters:
        """`dynamics` as the kernels take them."""
        return parameters_of(self.setting, dynamics, self.stored.sender)

    def first_times(self, dynamics: Dynamics, key: np.uint64) -> np.ndarray:
        """A chain's first state: a draw of belief propagation, or in continuous time the earliest history."""
        times = aligned(len(self.stored.node))
        times[:] = self.stored.earliest
        if not dynamics.continuous:
            Pass(self.setting, self.regions, ROUGH).draw(dynamics, key, times)
        return times

    def start_from(self, times: np.ndarray) -> None:
        """Go on from a copy of those `times`."""
        self.times = aligned(len(times))
        self.times[:] = times

    def scratch(self, moved_lanes: int) -> tuple[np.ndarray, Room | None]:
        """Of one thread, as `gibbs.sample` takes it."""
        nodes, ports, degree = (self.regions.largest[column] for column in (NODES, PORTS, DEGREE))
        structure = self.setting.structure
        _, rows, ages = structure.possible.shape
        times = 1 if structure.continuous else self.regions.horizon
        vectors = histories.vectors_needed(nodes, times, rows, ages)
        if is_steady := rows * ages == 1 and not structure.continuous:
            vectors = max(vectors, 2 + steady.vectors_needed(nodes, ports, degree, times))
        return np.empty(vectors * WIDTH), None if is_steady and not moved_lanes else Room.of(nodes, ports, rows * ages)

    def slot_weights(self, query: Query) -> np.ndarray:
        weights = query.weights_of(len(self.setting.evidence))[self.cascade] / self.chains
        return self.regions.slot_weights(weights)

    @cached_property
    def cells(self) -> np.ndarray:
        """The row of `counting.Counts.cells` for each of `Dynamics.cells`."""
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
        schedule = counting.Schedule(query.sweeps, not query.causes, self.moved_lanes_under(dynamics))

        def work(share: tuple[int, int]) -> counting.Counts:
            counts = counting.Counts.zeros(parameters, self.regions.horizon if query.marginals else 0)
            scratch = self.scratch(schedule.moved_lanes)
            gibbs.sample(self.stored, share, parameters, weights, self.times, schedule, query.key, *scratch, counts)
            return counts

        tasks = shares(len(self._costs), query.sweeps * self.cost / max(len(self._costs), 1))
        cells, _, marginals, totals = (sum(parts) for parts in zip(*in_threads(work, tasks), strict=True))
        successes, failures = torch.from_numpy(np.asarray(cells)[self.cells]).unbind(dim=1)
        found = Posterior(
            successes=successes,
            failures=failures,
            marginals=torch.from_numpy(marginals * self.receivers[:, None]) if query.marginals else None,
            uncaused=float(np.asarray(totals)[counting.UNCAUSED]),
            sourceless=float(np.asarray(totals)[counting.SOURCELESS]),
        )
        return found + never_struck(self.setting, self.receivers, dynamics, query)

    @cached_property
    def _costs(self) -> np.ndarray:
        sizes = self.regions.sizes.T
        nodes, ports, free = sizes[NODES], sizes[PORTS], sizes[FREE_NODES] + sizes[FREE_PORTS]
        structure = self.setting.structure
        _, rows, ages = structure.possible.shape
        sweep = _CONTINUOUS_SWEEP * rows if structure.continuous else self.regions.packs.end * ages
        return (nodes + ports) * _COUNTING * rows * ages + free * (sweep + _JOINT_MOVES * self.moved_lanes)

    @cached_property
    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """The chain and the node of each of the `times`, which broadcast. The chain is -1 in an empty lane."""
        chain = np.repeat(self.regions.packs.member.reshape(-1, WIDTH), self.regions.sizes[:, NODES], axis=0)
        return chain, self.stored.node[:, None]

    def _draws(self, times: np.ndarray) -> Events:
        """The present state of each chain, as exact events on the cascades' own clock."""
        packs, cascade = self.regions.packs, self.owners[0]
        row, lane = np.nonzero(cascade >= 0)
        time = (times[row, lane] - packs.lead).clip(min=0)
        return Events.collect(cascade[row, lane], self.stored.node[row], time, time, packs.events.end - packs.lead)
