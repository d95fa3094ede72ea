"""The part of a chain that draws what was not seen, given the parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import torch

from dmptorch.data.wiring import spans
from dmptorch.fitting.problem import Problem
from dmptorch.inference import support
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.quiet import Quiet
from dmptorch.inference.components.sampler import PathSampler
from dmptorch.inference.continuous import ContinuousGibbs, linked_cells
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import augmentation, counting
from dmptorch.kernels.augmentation import Links, State
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import scheme_of

_WARM_SWEEPS = 8  # which fit a chain's first history to its start
_WARM_SWEEPS_OF_PATHS = 32
_CALLS_FROM_PYTHON = 6e4  # operations, in the time that an iteration outside a kernel adds


class Histories(ABC):
    """One history of all cascades for each chain."""

    cost: float  # of a sweep
    overhead = 0.0

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def begin(self, dynamics: Dynamics, first: Dynamics) -> Posterior:
        """Add a chain that starts under `dynamics`, from a history that is drawn under `first`."""

    @abstractmethod
    def advance(
        self, chain: int, links: Links, state: State, rng: np.random.Generator, thinning: int, rows: np.ndarray
    ) -> None:
        """As `augmentation.advance`."""

    def _first_key(self, chain: int) -> np.uint64:
        return key(self.problem.seed, Stream.BURN_IN, chain)


def histories_of(problem: Problem) -> Histories:
    if problem.model.continuous and scheme_of(problem.model).moves_on:
        return _ContinuousCourses(problem)
    return (_Paths if problem.evidence.by_components or scheme_of(problem.model).moves_on else _Times)(problem)


class _Times(Histories):
    """A whole run of iterations is one kernel."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.sampler = Gibbs(problem.setting, np.ones(problem.topology.num_nodes, dtype=bool))
        self.cost = self.sampler.cost
        self.chains: list[augmentation.Sweep] = []

    def begin(self, dynamics: Dynamics, first: Dynamics) -> Posterior:
        sampler = self.sampler
        if not self.chains:
            self.first_times = sampler.first_times(first, key(self.problem.seed, Stream.BURN_IN))
            self.weights = sampler.slot_weights(Query())
        sampler.start_from(self.first_times)
        found = sampler.infer(dynamics, Query(key=self._first_key(len(self.chains)), sweeps=_WARM_SWEEPS))
        assert sampler.times is not None
        parameters = sampler.parameters(dynamics)
        moved_lanes = max(sampler.moved_lanes_under(dynamics), int(self.problem.source_chances is not None))
        lanes, room = sampler.scratch(moved_lanes)
        sweep = augmentation.Sweep(
            stored=sampler.stored,
            share=(0, len(sampler.stored.end)),
            parameters=parameters,
            weights=self.weights,
            times=sampler.times,
            schedule=counting.Schedule(sweeps=1, expected=False, moved_lanes=moved_lanes),
            key=np.uint64(0),
            lanes=lanes,
            room=room,
            counts=counting.Counts.zeros(parameters),
        )
        self.chains.append(sweep)
        return found

    def advance(
        self, chain: int, links: Links, state: State, rng: np.random.Generator, thinning: int, rows: np.ndarray
    ) -> None:
        sweep = self.chains[chain]
        sweep = sweep._replace(counts=sweep.counts._replace(cells=state.counts, totals=state.totals))
        augmentation.advance(sweep, links, state, rng, thinning, rows)


class _Stepwise(Histories):
    """Each iteration returns to Python between its sweep and its draw of the parameters."""

    overhead = _CALLS_FROM_PYTHON

    @abstractmethod
    def _sweep(
        self, chain: int, links: Links, state: State, cells: np.ndarray, sourceless: float, key: np.uint64
    ) -> None:
        """Move a history on under the links' `cells`, and add its trials to the state's counts and totals."""

    def advance(
        self, chain: int, links: Links, state: State, rng: np.random.Generator, thinning: int, rows: np.ndarray
    ) -> None:
        cascades, is_continuous = float(len(self.problem.data)), self.problem.model.continuous
        cells = np.empty(len(links.owner))
        sourceless = augmentation.set_cells(links, state, is_continuous, cells)
        for iteration in range(len(rows) * thinning):
            state.counts[:, 0], state.counts[:, 1], state.totals[:] = 0.0, links.failures, 0.0
            self._sweep(chain, links, state, cells, sourceless, rng.integers(2**63, dtype=np.uint64))
            sourceless = augmentation.update(
                links, state, cascades, is_continuous, rng, rows[iteration // thinning], cells
            )


class _Paths(_Stepwise):
    fixed: np.ndarray  # the dynamics' cells, for those that no chain draws

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.setting = problem.setting
        self.components = components = Components(self.setting)
        for contradiction in components.contradictions[:1].tolist():
            raise support.contradiction(problem.data, *contradiction)
        self.sampler = PathSampler(components, np.arange(len(components)))
        self.cost = self.sampler.cost
        self.chains: list[np.ndarray] = []

    def begin(self, dynamics: Dynamics, first: Dynamics) -> Posterior:
        self.sampler.times = None  # each chain draws its own, so that they can disagree on where a cascade began
        found = self.sampler.infer(dynamics, Query(key=self._first_key(len(self.chains)), sweeps=_WARM_SWEEPS_OF_PATHS))
        assert self.sampler.times is not None
        self.chains.append(self.sampler.times)
        self.fixed = dynamics.cells.numpy(force=True)
        quiet = Quiet(self.components).infer(dynamics, Query())
        self.quiet_failures: np.ndarray = quiet.counts[1].numpy()
        return found + quiet

    def _sweep(
        self, chain: int, links: Links, state: State, cells: np.ndarray, sourceless: float, key: np.uint64
    ) -> None:
        own, linked = self._shared_cells(links)
        values, history = self.fixed.copy(), self.chains[chain]
        values[own] = cells[linked]
        run = self.sampler.run(values, sourceless, history, Query(key=key, sweeps=1, causes=True))
        state.counts[:, 1] = 0.0
        state.counts[linked] = run.tally.counts[own]
        state.counts[linked, 1] += self.quiet_failures[own]
        state.totals[counting.UNCAUSED] = run.uncaused.sum()
        state.totals[counting.SOURCELESS] = np.count_nonzero(self.sampler.sources_in(history) == 0)

    def _shared_cells(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the cells that a chain draws, among those of the dynamics and among those of the links."""
        structure, nodes = self.setting.structure, links.nodes
        between = (
            len(links.owner) - links.hazards - 2 * nodes
        )  # the recoveries, and the shared chances if they are learned
        places = [
            (0, 0, links.hazards),
            (structure.first_cells["background"], links.hazards, nodes * structure.has_background),
            (structure.first_cells["recovery"], links.hazards + nodes, between),
            (structure.first_cells["source"], len(links.owner) - nodes, nodes * links.learns_sources),
        ]
        own, linked, sizes = np.array(places).T
        return spans(own, sizes), spans(linked, sizes)


class _ContinuousCourses(_Stepwise):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.sampler = ContinuousGibbs(problem.setting)
        self.cost = self.sampler.cost
        self.chains: list[np.ndarray] = []

    def begin(self, dynamics: Dynamics, first: Dynamics) -> Posterior:
        sampler = self.sampler
        rng = np.random.default_rng(self._first_key(len(self.chains)))
        self.chains.append(sampler.first_times(rng))
        rates = linked_cells(dynamics, self.problem.evidence.source_chance)
        for _ in range(_WARM_SWEEPS_OF_PATHS):
            counts, totals = np.zeros((len(rates), 2)), np.zeros(2)
            sampler.sweep(self.chains[-1], rates, 1.0, rng.integers(2**63, dtype=np.uint64), counts, totals)
        successes, failures = torch.from_numpy(counts).unbind(dim=1)
        return Posterior(successes=successes, failures=failures, sourceless=totals[counting.SOURCELESS])

    def _sweep(
        self, chain: int, links: Links, state: State, cells: np.ndarray, sourceless: float, key: np.uint64
    ) -> None:
        self.sampler.sweep(self.chains[chain], cells, sourceless, key, state.counts, state.totals)
