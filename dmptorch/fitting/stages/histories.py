"""The part of a chain that draws what was not seen, given the parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from dmptorch.fitting.problem import Problem
from dmptorch.inference.courses.base import chances_of, flat_chances
from dmptorch.inference.courses.gibbs import CourseGibbs
from dmptorch.inference.courses.layout import lay_out
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.engines.base import Sampler, never_struck
from dmptorch.inference.engines.gibbs import Gibbs
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.kernels import augmentation, gibbs
from dmptorch.kernels.augmentation import Links, State
from dmptorch.kernels.random import Stream, key
from dmptorch.models.base import recovers

_WARM_SWEEPS = 8  # which fit a chain's first history to its start
_WARM_SWEEPS_OF_COURSES = 32
_CALLS_FROM_PYTHON = 4e4  # operations, in the time that an iteration outside a kernel adds


class Histories(ABC):
    """One history of all cascades for each chain."""

    sampler: Sampler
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

    def _warm(self, dynamics: Dynamics, chain: int, sweeps: int) -> Posterior:
        return self.sampler.infer(dynamics, Query(key=key(self.problem.seed, Stream.BURN_IN, chain), sweeps=sweeps))


def histories_of(problem: Problem) -> Histories:
    return (_Courses if problem.evidence.by_courses or recovers(problem.model) else _Times)(problem)


class _Times(Histories):
    """A whole run of iterations is one kernel."""

    sampler: Gibbs

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.sampler = Gibbs(problem.setting, np.ones(problem.topology.num_nodes, dtype=bool))
        self.chains: list[augmentation.Times] = []

    def begin(self, dynamics: Dynamics, first: Dynamics) -> Posterior:
        sampler = self.sampler
        if not self.chains:
            self.first_times = sampler.first_times(first, key(self.problem.seed, Stream.BURN_IN))
            self.weights = sampler.slot_weights(Query())
        sampler.start_from(self.first_times)
        found = self._warm(dynamics, len(self.chains), _WARM_SWEEPS)
        assert sampler.times is not None
        parameters = sampler.parameters(dynamics)
        self.chains.append(
            augmentation.Times(sampler.times, parameters, np.zeros_like(parameters.sent), sampler.room())
        )
        return found

    def advance(
        self, chain: int, links: Links, state: State, rng: np.random.Generator, thinning: int, rows: np.ndarray
    ) -> None:
        schedule = gibbs.Schedule(1, False, max(self.sampler.moved_lanes, int(links.learns_sources)))
        augmentation.advance(
            self.sampler.stored, self.weights, links, state, self.chains[chain], schedule, rng, thinning, rows
        )


class _Courses(Histories):
    sampler: CourseGibbs
    fixed: np.ndarray  # the cells, for those that no chain draws
    overhead = _CALLS_FROM_PYTHON

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.setting = problem.setting
        self.sampler = CourseGibbs(lay_out(self.setting))
        self.chains: list[np.ndarray] = []

    def begin(self, dynamics: Dynamics, first: Dynamics) -> Posterior:
        self.sampler.times = None  # each chain draws its own, so that they can disagree on where a cascade began
        found = self._warm(dynamics, len(self.chains), _WARM_SWEEPS_OF_COURSES)
        assert self.sampler.times is not None
        self.chains.append(self.sampler.times[0])
        self.fixed = flat_chances(dynamics)
        return found + never_struck(self.setting, self.sampler.receivers, dynamics, Query())

    def advance(
        self, chain: int, links: Links, state: State, rng: np.random.Generator, thinning: int, rows: np.ndarray
    ) -> None:
        sampler, courses, cascades = self.sampler, self.chains[chain], len(self.setting.evidence)
        own, linked = self._shared_cells(links)
        everything, weights, query = np.arange(len(sampler.layout)), np.ones(cascades), Query(sweeps=1)
        cells, values = self.fixed.copy(), np.empty(len(links.owner))
        sourceless = augmentation.set_cells(links, state, False, values)
        for iteration in range(len(rows) * thinning):
            cells[own] = values[linked]
            chances = chances_of(cells, sourceless)
            output = sampler.blank_output(chances, np.zeros((0,) * 4))
            sampler.sweep(everything, courses, chances, weights, query, rng.integers(2**63, dtype=np.uint64), output)
            state.counts[:, 0], state.counts[:, 1] = 0.0, links.failures
            state.counts[linked] += output.counts[own]
            state.totals[gibbs.UNCAUSED] = output.uncaused.sum()
            state.totals[gibbs.SOURCELESS] = cascades - np.count_nonzero(sampler.sources_in(courses))
            sourceless = augmentation.update(
                links, state, float(cascades), False, rng, rows[iteration // thinning], values
            )

    def _shared_cells(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the cells that a chain draws, among those of the dynamics and among those of the links."""
        structure, nodes = self.setting.structure, np.arange(links.nodes)
        places = {
            "background": (structure.has_background, links.hazards),
            "recovery": ("recovery" in structure.sizes, links.hazards + links.nodes),
            "source": (links.learns_sources, len(links.owner) - links.nodes),
        }
        pairs = [(structure.first_cells[name] + nodes, first + nodes) for name, (has, first) in places.items() if has]
        own, linked = zip((np.arange(links.hazards),) * 2, *pairs, strict=True)
        return np.concatenate(own), np.concatenate(linked)
